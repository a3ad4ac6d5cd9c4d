"""Ordinary inputs that break risk software, each with the right behaviour.

`ACCEPTED` and `REFUSED` are run in-process under every method, over HTTP and through the command
line. A check takes the result as JSON. The truths here come from SciPy, not from the engine.
"""

import json
import math
from collections.abc import Callable
from typing import NamedTuple

import pytest
from scipy.stats import norm

HORIZON = 10 / 252
VAR, ES = {"type": "var", "level": 0.99}, {"type": "es", "level": 0.975}
PUT = {
    "type": "european",
    "asset": "A",
    "option": "put",
    "strike": 95,
    "maturity": 0.25,
    "quantity": 1,
}
CALL = {**PUT, "option": "call", "strike": 100}
STOCK = {"type": "stock", "asset": "A", "quantity": 1}
DOWN_OUT = {**CALL, "type": "barrier", "kind": "down_out", "barrier": 98}
FELLER_BROKEN = {"type": "heston", "v0": 0.04, "kappa": 0.5, "theta": 0.04, "xi": 1, "rho": -0.7}
ROUNDED = [[1, 0.91, 0.7], [0.91, 1, 0.33], [0.7, 0.33, 1]]


class Accepted(NamedTuple):
    name: str
    body: bytes
    check: Callable[[dict], None]


class Refused(NamedTuple):
    name: str
    body: bytes
    pointer: str
    words: str


def about_the_input(result):
    """Return the warnings, less the one that any option with a fixed volatility gets."""
    return [notice for notice in result["warnings"] if notice["code"] != "volatility_held_fixed"]


def asset(name="A", spot=100, volatility=0.2, **fields):
    return {"id": name, "spot": spot, "model": {"type": "gbm", "volatility": volatility}, **fields}


def request(*portfolio, rate=0.03, assets=None, market=None, **fields):
    return {
        "market": {"rate": rate, "assets": assets or [asset()], **(market or {})},
        "portfolio": list(portfolio),
        "horizon": "10d",
        "measures": [VAR, ES],
        "accuracy": {"relative": 0.03},
        "seed": 1,
        **fields,
    }


def body(*portfolio, **fields):
    return json.dumps(request(*portfolio, **fields), ensure_ascii=False).encode()


def black_scholes(sign, spot, strike, years, rate=0.03, volatility=0.2, dividend=0.0):
    deviation, forward = volatility * years**0.5, spot * math.exp((rate - dividend) * years)
    d = math.log(forward / strike) / deviation + deviation / 2
    paid = forward * norm.cdf(sign * d) - strike * norm.cdf(sign * (d - deviation))
    return sign * math.exp(-rate * years) * paid


def spot_quantile(probability, years=HORIZON, rate=0.03, volatility=0.2):
    drift = (rate - volatility**2 / 2) * years
    return 100 * math.exp(drift + volatility * years**0.5 * norm.ppf(probability))


def put_var(rate=0.03, volatility=0.2, dividend=0.0, maturity=0.25, strike=95):
    spot = spot_quantile(0.99, HORIZON, rate - dividend, volatility)
    today = black_scholes(-1, 100, strike, maturity, rate, volatility, dividend)
    return today - black_scholes(-1, spot, strike, maturity - HORIZON, rate, volatility, dividend)


def holds(measure, truth):
    """The bounds, with their noise widened by half: about 3.5 standard errors, plus bias."""
    estimate, slack = measure["estimate"], 1e-9 * abs(truth) + 1e-12
    margin = abs(measure["upper" if truth > estimate else "lower"] - estimate)
    noise = max(margin - measure["bias_bound"], 0)
    assert abs(truth - estimate) <= margin + noise / 2 + slack, (measure, truth)


def gives(*, value=None, var=None, warning=None, tolerance=1e-9):
    def check(result):
        if value is not None:
            slack = tolerance * abs(value) + 4 * result["portfolio_value_standard_error"] + 1e-12
            assert result["portfolio_value"] == pytest.approx(value, abs=slack)
        if var is not None:
            holds(result["measures"][0], var)
        assert all(measure["converged"] for measure in result["measures"])
        codes = [notice["code"] for notice in about_the_input(result)]
        assert codes == ([warning] if warning else [])

    return check


def certain(loss, value=None):
    def check(result):
        gives(value=value)(result)
        for measure in result["measures"]:
            assert measure["lower"] == measure["estimate"] == measure["upper"]
        assert result["measures"][0]["estimate"] == pytest.approx(loss, abs=1e-10)

    return check


def always_a_gain(result):
    gives(var=100 - spot_quantile(0.01, HORIZON, 1.0, 0.01))(result)
    assert result["measures"][0]["upper"] < 0
    assert result["measures"][1]["upper"] < 0


def loses_the_premium(result):
    premium = black_scholes(1, 100, 108, HORIZON)
    gives(var=premium)(result)
    holds(result["measures"][1], premium)
    assert result["measures"][1]["estimate"] >= result["measures"][0]["estimate"]


def never_reached(result):
    for measure in result["measures"]:
        assert measure["lower"] == 0
        assert measure["estimate"] <= measure["upper"]
        assert 0 < measure["upper"] < 0.05


def touched_on_the_way(result):
    # Only a knock-out loses the whole premium, so its chance is that of touching the barrier.
    drift, level, deviation = (0.03 - 0.02) * HORIZON, math.log(0.98), 0.2 * HORIZON**0.5
    mirrored = math.exp(2 * drift * level / deviation**2) * norm.cdf((level + drift) / deviation)
    holds(result["measures"][0], norm.cdf((level - drift) / deviation) + mirrored)


def echoes(*keys):
    def check(result):
        assert [part["key"] for part in result["measures"][0]["contributions"]] == list(keys)

    return check


def repaired(result):
    (notice,) = about_the_input(result)
    assert (notice["code"], notice["pointer"]) == ("correlation_repaired", "/market/correlation")
    assert "largest change is 0.00" in notice["detail"]


def far_apart_scales():
    # Perfectly correlated twins of one put, so that the book is 200 + 600 of it.
    assets = [asset("tiny", 2e-5), asset("huge", 6e4)]
    tiny = {**PUT, "asset": "tiny", "strike": 1.9e-5, "quantity": 1e9}
    huge = {**PUT, "asset": "huge", "strike": 57e3}
    return body(tiny, huge, assets=assets, market={"correlation": 1})


def twins(correlation):
    second = {**STOCK, "asset": "B", "quantity": correlation}
    assets = [asset(drift=0.02), asset("B", drift=0.02)]
    return body(STOCK, second, assets=assets, market={"correlation": correlation})


def opposed_var():
    move = 0.2 * HORIZON**0.5 * norm.ppf(0.99)
    return 200 * math.sinh(move)


def asian(**fields):
    return {**CALL, "type": "asian", "average": "arithmetic", **fields}


AS_CLEAN = gives(value=black_scholes(-1, 100, 95, 0.25), var=put_var())
THREE = [asset(), asset("B"), asset("C")]
ON_THREE = [{**STOCK, "asset": name} for name in "ABC"]
ODD_IDS = ["Société Générale", "株式", "<script>alert(1)</script>"]
SETTLED = black_scholes(-1, 100, 100, 0.02)
ONE_YEAR_CALL = {**CALL, "strike": 102, "maturity": 1}
DATED = {"valuation_date": "2027-01-04"}
UNREACHED = [
    {"type": "loss_probability", "threshold": 50, "tolerance": 0.01},
    {"type": "expected_excess", "threshold": 50, "tolerance": 0.04},
]

ACCEPTED = [
    Accepted(
        "every scenario is a gain",
        body(STOCK, assets=[asset(volatility=0.01, drift=1.0)]),
        always_a_gain,
    ),
    Accepted(
        "an atom at the premium",
        body({**CALL, "strike": 108, "maturity": HORIZON}),
        loses_the_premium,
    ),
    Accepted("offsetting positions", body(PUT, {**PUT, "quantity": -1}), certain(0, 0)),
    Accepted(
        "put-call parity",
        body({**CALL, "strike": 95}, {**PUT, "quantity": -1}, {**STOCK, "quantity": -1}),
        certain(95 * math.exp(-0.0075) * math.expm1(0.03 * HORIZON), -95 * math.exp(-0.0075)),
    ),
    Accepted("no loss passes the threshold", body(PUT, measures=UNREACHED), never_reached),
    Accepted(
        "volatility 1.5",
        body(PUT, assets=[asset(volatility=1.5)]),
        gives(var=put_var(volatility=1.5)),
    ),
    Accepted(
        "maturity inside the horizon",
        body({**PUT, "strike": 100, "maturity": 0.02, "quantity": -1}),
        gives(
            value=-SETTLED,
            var=(100 - spot_quantile(0.01, 0.02)) * math.exp(0.03 * (HORIZON - 0.02)) - SETTLED,
        ),
    ),
    Accepted(
        "maturity at the horizon",
        body({**PUT, "strike": 100, "maturity": HORIZON, "quantity": -1}),
        gives(var=100 - spot_quantile(0.01) - black_scholes(-1, 100, 100, HORIZON)),
    ),
    Accepted(
        "half a day to expiry",
        body({**CALL, "maturity": 0.5 / 365}),
        gives(value=black_scholes(1, 100, 100, 0.5 / 365)),
    ),
    Accepted(
        "maturity today",
        body({**PUT, "strike": 103, "maturity": 0}, discount_loss=True),
        certain(0, 3),
    ),
    Accepted(
        "dates",
        body({**PUT, "maturity": "2027-03-18"}, market=DATED, horizon="2027-01-11"),
        gives(value=black_scholes(-1, 100, 95, 73 / 365)),
    ),
    Accepted(
        "spot beyond a knock-out",
        body({**DOWN_OUT, "barrier": 101}),
        gives(value=0, var=0, warning="barrier_breached"),
    ),
    Accepted(
        "breached knock-in",
        body({**PUT, "type": "barrier", "kind": "up_in", "barrier": 130, "breached": True}),
        AS_CLEAN,
    ),
    Accepted(
        "barrier touched before the horizon",
        body(
            {**DOWN_OUT, "strike": 0, "maturity": 0.05, "quantity": 1},
            measures=[{"type": "loss_probability", "threshold": 30}],
        ),
        touched_on_the_way,
    ),
    Accepted(
        "zero volatility",
        body(ONE_YEAR_CALL, rate=0.05, assets=[asset(volatility=0, dividend_yield=0.02)]),
        gives(value=0.99447, tolerance=1e-5),
    ),
    Accepted(
        "zero rate",
        body(PUT, rate=0),
        gives(value=black_scholes(-1, 100, 95, 0.25, 0), var=put_var(0)),
    ),
    Accepted("negative rate", body(PUT, rate=-0.01), gives(var=put_var(-0.01))),
    Accepted(
        "rate equal to the yield",
        body(PUT, assets=[asset(dividend_yield=0.03)]),
        gives(var=put_var(dividend=0.03)),
    ),
    Accepted(
        "strike 0", body({**CALL, "strike": 0}), gives(value=100, var=100 - spot_quantile(0.01))
    ),
    Accepted("correlation 1", twins(1), gives(var=2 * (100 - spot_quantile(0.01, rate=0.02)))),
    Accepted("correlation -1", twins(-1), gives(var=opposed_var())),
    Accepted(
        "repaired correlation",
        body(*ON_THREE, assets=THREE, market={"correlation": ROUNDED, "repair_correlation": True}),
        repaired,
    ),
    Accepted(
        "Feller condition broken",
        # The price is QuantLib's AnalyticHestonEngine's.
        body(
            {**PUT, "maturity": 1, "quantity": -1},
            assets=[{**asset(), "model": FELLER_BROKEN}],
            accuracy={"relative": 0.1},
        ),
        gives(value=-3.083830450, tolerance=1e-7),
    ),
    Accepted(
        "an Asian with some fixings past",
        # Half the average is fixed at 90, so this is half a call struck at 110.
        body(asian(fixings=1, past_fixings=[90]), accuracy={"relative": 0.1}),
        gives(value=black_scholes(1, 100, 110, 0.25) / 2),
    ),
    Accepted(
        "an Asian with all fixings past",
        body(asian(fixings=[], past_fixings=[104, 108]), discount_loss=True),
        certain(0, 6 * math.exp(-0.0075)),
    ),
    Accepted(
        "multiplier",
        body({**PUT, "multiplier": 100}),
        gives(value=100 * black_scholes(-1, 100, 95, 0.25), var=100 * put_var()),
    ),
    Accepted(
        "scales far apart",
        far_apart_scales(),
        gives(value=800 * black_scholes(-1, 100, 95, 0.25), var=800 * put_var()),
    ),
    Accepted("capitals and spaces", body({**PUT, "option": " Put ", "type": "EUROPEAN"}), AS_CLEAN),
    Accepted("numbers as strings", body({**PUT, "strike": "95.0", "maturity": " 0.25"}), AS_CLEAN),
    Accepted("nulls", body({**PUT, "volatility": None, "multiplier": None}, budget=None), AS_CLEAN),
    Accepted("byte-order mark", body(PUT).decode().encode("utf-8-sig"), AS_CLEAN),
    Accepted("UTF-16", body(PUT).decode().encode("utf-16"), AS_CLEAN),
    Accepted(
        "odd ids",
        body(*({**PUT, "id": name} for name in ODD_IDS), contributions="position"),
        echoes(*ODD_IDS),
    ),
]


def with_strike(text):
    return body(PUT).replace(b'"strike": 95', b'"strike": ' + text)


REFUSED = [
    Refused("level 99", body(PUT, measures=[{**VAR, "level": 99}]), "/measures/0/level", "0.99?"),
    Refused(
        "level 0.01", body(PUT, measures=[{**VAR, "level": 0.01}]), "/measures/0/level", "0.99?"
    ),
    Refused(
        "volatility 20",
        body(PUT, assets=[asset(volatility=20)]),
        "/market/assets/0/model/volatility",
        "write 0.2",
    ),
    Refused("rate 5", body(PUT, rate=5), "/market/rate", "write 0.05"),
    Refused(
        "maturity in the past",
        body(PUT, {**PUT, "maturity": -0.1}),
        "/portfolio/1/maturity",
        "in the past",
    ),
    Refused(
        "a past date",
        body({**PUT, "maturity": "2026-12-31"}, market=DATED),
        "/portfolio/0/maturity",
        "in the past",
    ),
    Refused(
        "a date with no valuation date",
        body({**PUT, "maturity": "2027-03-18"}),
        "/portfolio/0/maturity",
        "valuation_date",
    ),
    Refused(
        "indefinite correlation",
        body(*ON_THREE, assets=THREE, market={"correlation": ROUNDED}),
        "/market/correlation",
        "least eigenvalue is -0.00",
    ),
    Refused(
        "unknown asset",
        body({**PUT, "asset": "APPL"}, assets=[asset("MSFT"), asset("AAPL")]),
        "/portfolio/0/asset",
        "'AAPL'",
    ),
    Refused(
        "duplicate asset ids",
        body(PUT, assets=[asset(), asset()]),
        "/market/assets/1/id",
        "already",
    ),
    Refused(
        "duplicate position ids",
        body({**PUT, "id": "x"}, {**CALL, "id": "x"}),
        "/portfolio/1/id",
        "already",
    ),
    Refused("cvar", body(PUT, measures=[{**VAR, "type": "cvar"}]), "/measures/0/type", "is 'es'"),
    Refused("a foreign field", body({**PUT, "isin": "x"}), "/portfolio/0/isin", "option, strike"),
    Refused("a tenor", body({**PUT, "maturity": "3m"}), "/portfolio/0/maturity", "number of years"),
    Refused(
        "a return in percent",
        body(PUT, stress=[{"name": "fall", "returns": {"A": -20}}]),
        "/stress/0/returns/A",
        "write -0.2",
    ),
    Refused("empty portfolio", body(), "/portfolio", "empty"),
    Refused("misspelt field", body({**DOWN_OUT, "barier": 90}), "/portfolio/0/barier", "'barrier'"),
    Refused(
        "misspelt type",
        body({**PUT, "type": "europian"}),
        "/portfolio/0/type",
        "name is 'european'",
    ),
    Refused(
        "a negative barrier", body({**DOWN_OUT, "barrier": -1}), "/portfolio/0/barrier", "greater"
    ),
    Refused("NaN", with_strike(b"NaN"), "/portfolio/0/strike", "finite"),
    Refused("Infinity", with_strike(b"Infinity"), "/portfolio/0/strike", "finite"),
    Refused("1e999", with_strike(b"1e999"), "/portfolio/0/strike", "finite"),
    Refused("true for a number", with_strike(b"true"), "/portfolio/0/strike", "must be a number"),
    Refused(
        "a field given twice",
        with_strike(b'95, "strike": 96'),
        "/portfolio/0/strike",
        "more than once",
    ),
    Refused("decimal comma", with_strike(b'"95,5"'), "/portfolio/0/strike", "ambiguous"),
    Refused(
        "slashed date",
        body({**PUT, "maturity": "03/04/2027"}, market=DATED),
        "/portfolio/0/maturity",
        "YYYY-MM-DD",
    ),
]
