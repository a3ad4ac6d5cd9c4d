"""What a desk switches on, as functions from one risk request to another."""

import numpy as np

from benchmarks import desk

TODAY = np.datetime64("2027-01-08")
"""A Friday, so that the first day of a horizon spans a weekend."""
TENORS = [0.25, 1, 2, 5, 10, 30]
ZERO_RATES = np.array([0.042, 0.039, 0.037, 0.038, 0.04, 0.043])
HISTORY_DAYS = 500


def _with_market(request, **fields):
    return request | {"market": request["market"] | fields}


def _with_assets(request, change):
    return _with_market(request, assets=[*map(change, request["market"].get("assets", []))])


def volatility_of(asset):
    """Return an asset's volatility today, under either model."""
    model = asset["model"]
    return model["volatility"] if model["type"] == "gbm" else model["v0"] ** 0.5


def with_a_calendar(request):
    return _with_market(request, valuation_date=str(TODAY), calendar="XNYS")


def with_a_curve(request):
    return _with_market(request, rate={"times": TENORS, "zero_rates": ZERO_RATES.tolist()})


def with_cash_dividends(request, seed=0):
    """Return the request with each yield over 1% paid as quarterly cash, and the others as none."""
    rng = np.random.default_rng([seed, 11])

    def paying(asset):
        first_day = rng.integers(2, 91)
        amount = round(asset["spot"] * asset["dividend_yield"] / 4, 2)
        days = range(first_day, 740, 91) if asset["dividend_yield"] > 0.01 else []
        dividends = [{"time": int(day) / 365, "amount": amount} for day in days]
        return asset | {"dividend_yield": 0, "dividends": dividends}

    return _with_assets(request, paying)


def with_moving_volatility(request):
    """Return the request with moving implied volatilities. Heston's already move."""
    risk = {"volatility_risk": {"volatility": 0.8, "correlation": -0.6}}
    return _with_assets(request, lambda a: a | risk if a["model"]["type"] == "gbm" else a)


def with_fat_tails(request):
    return request | {"distribution": {"type": "student_t", "degrees_of_freedom": 5}}


def with_moving_rates(request):
    model = {"type": "hull_white", "mean_reversion": 0.05, "volatility": 0.01}
    return _with_market(request, rate_model=model)


def in_a_foreign_currency(request):
    """Return the request with every asset quoted in euros."""
    euro = {"id": "EUR", "spot": 1.1, "rate": 0.025, "volatility": 0.08}
    if model := request["market"].get("rate_model"):
        euro["rate_model"] = model
    quoted = _with_assets(request, lambda asset: asset | {"currency": "EUR"})
    return _with_market(quoted, currencies=[euro])


def with_shares(request, seed=0):
    """Return the request with a long or short holding of each asset."""
    rng = np.random.default_rng([seed, 12])
    shares = [
        {"type": "stock", "asset": asset["id"], "quantity": round(rng.normal(1500, 2500))}
        for asset in request["market"]["assets"]
    ]
    return request | {"portfolio": request["portfolio"] + shares}


def _levels(changes, last):
    """Return the levels that have these daily changes along their first axis, and end at `last`."""
    sums = np.concatenate([np.zeros_like(changes[:1]), np.cumsum(changes, axis=0)])
    return sums - sums[-1] + last


def in_a_history(request, seed=0):
    """Return the request over one day, in a history of all that its own model would have moved."""
    rng = np.random.default_rng([seed, 13])
    market = request["market"]
    common = rng.standard_t(4, HISTORY_DAYS)
    prices, volatilities = {}, {}
    for asset in market.get("assets", []):
        moves = (common + rng.standard_t(4, HISTORY_DAYS)) / (2 * 252**0.5)
        prices[asset["id"]] = np.exp(_levels(volatility_of(asset) * moves, np.log(asset["spot"])))
        if "volatility_risk" in asset:
            changes = rng.normal(-0.025 * common, 0.03)
            volatilities[asset["id"]] = np.exp(_levels(changes, np.log(volatility_of(asset))))
    for currency in market.get("currencies", []):
        changes = rng.normal(0, 0.005, HISTORY_DAYS)
        prices[currency["id"]] = np.exp(_levels(changes, np.log(currency["spot"])))
    history = {
        "dates": np.busday_offset(TODAY, np.arange(-HISTORY_DAYS, 1)).astype(str).tolist(),
        "prices": {name: levels.tolist() for name, levels in prices.items()},
        "volatilities": {name: levels.tolist() for name, levels in volatilities.items()},
        "rates": {},
    }
    for currency in [market | {"id": "USD"}, *market.get("currencies", [])]:
        if "rate_model" in currency:
            changes = rng.normal(3e-4 * common, 2e-4, (len(TENORS), HISTORY_DAYS)).T
            curves = {"times": TENORS, "zero_rates": _levels(changes, ZERO_RATES).tolist()}
            history["rates"][currency["id"]] = curves
    fixed = _with_assets(request, lambda asset: asset | {"volatility_risk": None})
    if "distribution" in request:
        history["method"] = "fitted"
    return fixed | {"horizon": "1d", "history": history}


def with_contributions(request):
    return request | {"contributions": "position"}


def with_stresses(request):
    """Return the request with five shocks to prices and volatilities, and to the home curve."""
    stresses = []
    for size in (-0.2, -0.1, -0.05, 0.05, 0.1):
        stress = {"name": f"{size:+.0%}", "rate_shifts": {"USD": size / 20}}
        if request["market"].get("assets"):
            stress |= {"returns": {"*": size}, "volatility_returns": {"*": -2 * size}}
        stresses.append(stress)
    return request | {"stress": stresses}


FEATURES = {
    "calendar": with_a_calendar,
    "curve": with_a_curve,
    "dividends": with_cash_dividends,
    "volatility": with_moving_volatility,
    "tails": with_fat_tails,
    "rates": with_moving_rates,
    "foreign": in_a_foreign_currency,
    "history": in_a_history,
    "contributions": with_contributions,
    "stresses": with_stresses,
}
"""In the order in which they must be applied, since a history has what the earlier ones move."""


def simulated_fund(positions=2000, seed=0):
    """Return listed Americans and their shares, with cash dividends and moving volatility."""
    options = desk.listed_options(positions, kind="american", seed=seed)
    paying = with_cash_dividends(with_shares(options, seed), seed)
    return with_moving_volatility(with_a_curve(with_a_calendar(paying)))


def fund(positions=2000, seed=0):
    """Return that book as an import makes it: in a history, and with contributions."""
    return with_contributions(in_a_history(simulated_fund(positions, seed), seed))
