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


def process(asset, rate, volatility=None, quote=None):
    ql.Settings.instance().evaluationDate = TODAY
    rates, yields = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, level, _DAYS))
        for level in (rate, asset.get("dividend_yield", 0.0))
    )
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
            _BARRIERS[terms["kind"]], terms["barrier"], 0, payoff(terms), exercise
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
