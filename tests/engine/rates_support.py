"""Rate products with real dates, and the market that they are valued in."""

from benchmarks.quantlib import TODAY
from engine import estimate, price

DAY = 1 / 365
MODEL = {"type": "hull_white", "mean_reversion": 0.05, "volatility": 0.01}
CURVE = {"times": [91 * DAY, 1, 3, 7, 20], "zero_rates": [0.045, 0.04, 0.035, 0.038, 0.042]}
BOND = {"type": "bond", "coupon": 0.05, "start": "2026-01-20", "maturity": "2036-01-20"}
BOND |= {"frequency": 2, "day_count": "30/360"}
LEGS = {"frequency": 1, "float_frequency": 4, "day_count": "30E/360", "float_day_count": "ACT/360"}
SWAP = {"type": "swap", "side": "payer", "fixed_rate": 0.037, "maturity": "2034-01-15", **LEGS}
SEASONED = SWAP | {"start": "2025-01-15", "current_fixing": 0.047, "spread": 0.001}
CAP = {"type": "cap", "strike": 0.04, "start": "2027-01-12", "maturity": "2031-01-12"}
CAP |= {"frequency": 4, "day_count": "ACT/360"}
EUROPEAN = SWAP | {"type": "swaption", "start": "2029-01-15", "exercises": ["2029-01-15"]}
BERMUDAN = EUROPEAN | {"exercises": [f"{year}-01-15" for year in range(2029, 2034)]}
SOON = {"start": "2027-01-15", "exercises": [f"{year}-01-15" for year in range(2027, 2034)]}
PRODUCTS = {
    "bond": BOND,
    "swap": SEASONED,
    "cap": CAP,
    "floor": CAP | {"type": "floor", "start": "2026-10-12", "current_fixing": 0.03},
    "european": EUROPEAN,
    "expiring": EUROPEAN | SOON | {"exercises": ["2027-01-15"], "side": "receiver"},
    "bermudan": BERMUDAN | {"side": "receiver"},
    "exercisable": BERMUDAN | SOON | {"fixed_rate": 0.02},
}
"""All but the two that start in 2029 pay, fix or may be exercised by the end of January."""


def market(rate=CURVE, model=MODEL, **fields):
    return {"rate": rate, "rate_model": model, "valuation_date": TODAY.ISO(), **fields}


def book(*positions, **fields):
    portfolio = [{"quantity": 1, **terms} for terms in positions]
    return {"market": market(), "portfolio": portfolio, "seed": 1, **fields}


def priced(*positions, **fields):
    return price(book(*positions, **fields)).positions[0]


def risk(*positions, horizon="2027-01-29", measures=({"type": "es", "level": 0.975},), **fields):
    return estimate(book(*positions, horizon=horizon, measures=list(measures), **fields))
