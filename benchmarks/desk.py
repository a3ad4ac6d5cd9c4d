"""Books of an equity desk's size, drawn from a seed, and the unit that their cost is stated in."""

import numpy as np
from scipy.special import ndtr

from benchmarks.timing import best_of

EXPIRY_DAYS = (30, 58, 93, 121, 184, 275, 366, 730)
MEASURES = [{"type": "var", "level": 0.99}, {"type": "es", "level": 0.975}]


def black(forward, strike, deviation, sign):
    """Return the undiscounted price of a call (`sign` 1) or a put (-1)."""
    first = sign * (np.log(forward / strike) / deviation + deviation / 2)
    return sign * (forward * ndtr(first) - strike * ndtr(first - sign * deviation))


def unit_seconds():
    """Return the time of Black's formula for 5,000 options in 20,000 scenarios, one at a time."""
    forwards = 100 * np.random.default_rng(0).lognormal(0, 0.06, 20_000)
    strikes = np.linspace(80, 120, 250)
    return 20 * best_of(3, lambda: [black(forwards, strike, 0.2, 1).sum() for strike in strikes])


def listed_options(positions=5000, assets=100, *, kind="european", seed=0):
    """Return a ten-day request for long and short options, each at its own point of a skew."""
    rng = np.random.default_rng(seed)
    spots, volatilities = 10 ** rng.uniform(1.2, 2.8, assets), rng.uniform(0.18, 0.5, assets)
    market = [
        {
            "id": f"S{place}",
            "spot": spot,
            "dividend_yield": rng.uniform(0, 0.03),
            "model": {"type": "gbm", "volatility": volatility},
        }
        for place, (spot, volatility) in enumerate(zip(spots, volatilities, strict=True))
    ]
    owners, years = rng.integers(assets, size=positions), rng.choice(EXPIRY_DAYS, positions) / 365
    portfolio = [
        {
            "type": kind,
            "asset": f"S{owner}",
            "option": "call" if rng.random() < 0.5 else "put",
            "maturity": life,
            "strike": spots[owner] * np.exp(away * volatilities[owner] * life**0.5),
            "volatility": round(volatilities[owner] * (1 - 0.15 * away), 4),
            "quantity": int(rng.integers(1, 50) * rng.choice([-1, 1])),
            "multiplier": 100,
        }
        for owner, life, away in zip(owners, years, rng.normal(0, 0.7, positions), strict=True)
    ]
    terms = {"rate": 0.04, "assets": market, "correlation": 0.45}
    return {"market": terms, "portfolio": portfolio, "horizon": "10d", "measures": MEASURES}


def with_another_rate(market, attempt):
    """Return the market with its rates a hair higher, so that nothing solved before serves it."""
    rate, nudge = market["rate"], 1e-12 * attempt
    if isinstance(rate, dict):
        return market | {"rate": rate | {"zero_rates": [r + nudge for r in rate["zero_rates"]]}}
    return market | {"rate": rate + nudge}


def with_moving_volatility(request, volatility=1.0, correlation=-0.7):
    risk = {"volatility_risk": {"volatility": volatility, "correlation": correlation}}
    assets = [asset | risk for asset in request["market"]["assets"]]
    return {**request, "market": {**request["market"], "assets": assets}}


def in_own_scenarios(request, count=1001, seed=0):
    """Return the request over one day, in fat-tailed scenarios of prices and volatilities."""
    rng, assets = np.random.default_rng(seed), request["market"]["assets"]
    common, returns, shifts = rng.standard_t(4, count), {}, {}
    for asset in assets:
        volatility = asset["model"]["volatility"]
        move = volatility * (common + rng.standard_t(4, count)) / (2 * 252**0.5)
        relative = np.clip(rng.normal(-2 * move, 0.03), -0.4, 1)
        returns[asset["id"]] = np.expm1(move).tolist()
        shifts[asset["id"]] = (volatility * relative).tolist()
    scenarios = {"returns": returns, "volatility_shifts": shifts}
    return {**request, "horizon": "1d", "scenarios": scenarios}


def with_history(request, days=1000, seed=0):
    """Return the request over one day, with a history whose daily changes are such scenarios."""
    returns = in_own_scenarios(request, days, seed)["scenarios"]["returns"]
    prices = {name: np.cumprod([100, *np.add(1, each)]).tolist() for name, each in returns.items()}
    dates = np.busday_offset("2020-01-02", np.arange(days + 1)).astype(str).tolist()
    return {**request, "horizon": "1d", "history": {"dates": dates, "prices": prices}}
