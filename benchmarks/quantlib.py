"""QuantLib's price of a position in a request: the independent truth for tests and benchmarks.

Times must be whole days of a 365-day year.
"""

import math

import QuantLib as ql

TODAY = ql.Date(4, 1, 2027)
_DAYS = ql.Actual365Fixed()
_BARRIERS = {
    "down_out": ql.Barrier.DownOut,
    "down_in": ql.Barrier.DownIn,
    "up_out": ql.Barrier.UpOut,
    "up_in": ql.Barrier.UpIn,
}


def date(years):
    assert abs(years * 365 - round(years * 365)) < 1e-6
    return TODAY + round(years * 365)


def curve(rate):
    """Return a number or a curve of zero rates as a handle, with the same interpolation as ours."""
    ql.Settings.instance().evaluationDate = TODAY
    if not isinstance(rate, dict):
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, _DAYS))
    factors = [math.exp(-r * t) for r, t in zip(rate["zero_rates"], rate["times"], strict=True)]
    found = ql.DiscountCurve([TODAY, *map(date, rate["times"])], [1.0, *factors], _DAYS)
    found.enableExtrapolation()
    return ql.YieldTermStructureHandle(found)


def with_finite_differences(terms, asset, rate, steps, nodes):
    """Return a European, an American or a Bermudan on such a grid, with any dividends escrowed."""
    source, end = process(asset, rate, terms.get("volatility")), date(terms["maturity"])
    exercise = {
        "european": lambda: ql.EuropeanExercise(end),
        "american": lambda: ql.AmericanExercise(TODAY, end),
        "bermudan": lambda: ql.BermudanExercise([*map(date, terms["exercises"])]),
    }[terms["type"]]()
    paid = [each for each in asset.get("dividends", []) if each["time"] <= terms["maturity"]]
    dividends = ql.DividendVector([date(d["time"]) for d in paid], [d["amount"] for d in paid])
    option, engine = ql.VanillaOption(payoff(terms), exercise), ql.FdBlackScholesVanillaEngine
    scheme = ql.FdmSchemeDesc.Douglas()
    option.setPricingEngine(
        engine(source, dividends, steps, nodes, 2, scheme, False, -1e99, engine.Escrowed)
    )
    return option


def on_a_grid(terms, asset, rate, size=800):
    """Return that option's price, without the first-order error in time that exercise causes."""
    fine, coarse = (
        with_finite_differences(terms, asset, rate, steps, size).NPV() for steps in (2 * size, size)
    )
    return 2 * fine - coarse


def process(asset, rate, volatility=None, quote=None):
    rates, yields = curve(rate), curve(asset.get("dividend_yield", 0.0))
    spot, model = ql.QuoteHandle(quote or ql.SimpleQuote(asset["spot"])), asset["model"]
    if model["type"] == "heston":
        return ql.HestonProcess(
            rates, yields, spot, *(model[k] for k in ("v0", "kappa", "theta", "xi", "rho"))
        )
    flat = ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility or model["volatility"], _DAYS)
    return ql.BlackScholesMertonProcess(spot, yields, rates, ql.BlackVolTermStructureHandle(flat))


def payoff(terms):
    side = ql.Option.Call if terms["option"] == "call" else ql.Option.Put
    if terms["type"] == "digital":
        return ql.CashOrNothingPayoff(side, terms["strike"], terms["payout"])
    return ql.PlainVanillaPayoff(side, terms["strike"])


def instrument(terms, source):
    exercise, heston = (
        ql.EuropeanExercise(date(terms["maturity"])),
        isinstance(source, ql.HestonProcess),
    )
    if terms["type"] == "barrier":
        option = ql.BarrierOption(
            _BARRIERS[terms["kind"]],
            terms["barrier"],
            terms.get("rebate", 0),
            payoff(terms),
            exercise,
        )
        engine = (
            ql.FdHestonBarrierEngine(ql.HestonModel(source), 400, 300, 100)
            if heston
            else ql.AnalyticBarrierEngine(source)
        )
    elif terms["type"] == "asian":
        count, past = terms["fixings"], terms.get("past_fixings", [])
        dates = [date(terms["maturity"] * (step + 1) / count) for step in range(count)]
        if terms.get("average") == "geometric":
            average, seen = ql.Average.Geometric, math.prod(past)
            engine = (
                ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine
                if heston
                else ql.AnalyticDiscreteGeometricAveragePriceAsianEngine
            )(source)
        else:
            average, seen, engine = ql.Average.Arithmetic, sum(past), ql.ChoiAsianEngine(source)
        option = ql.DiscreteAveragingAsianOption(
            average, seen, len(past), dates, payoff(terms), exercise
        )
    else:
        option = ql.VanillaOption(payoff(terms), exercise)
        engine = (
            ql.AnalyticHestonEngine(ql.HestonModel(source), 1e-11, 10**6)
            if heston
            else ql.AnalyticEuropeanEngine(source)
        )
    option.setPricingEngine(engine)
    return option


def price(terms, asset, rate):
    """Of one unit."""
    return instrument(terms, process(asset, rate, terms.get("volatility"))).NPV()
