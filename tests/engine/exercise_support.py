"""Americans and Bermudans, and the markets that they are priced in."""

from engine import price

HESTON = {"type": "heston", "v0": 0.04, "kappa": 1.5, "theta": 0.06, "xi": 0.7, "rho": -0.7}
QUARTERS = [days / 365 for days in (91, 182, 273, 365)]


def asset(volatility=0.25, dividend_yield=0.0, spot=100.0, name="A"):
    model = (
        volatility if isinstance(volatility, dict) else {"type": "gbm", "volatility": volatility}
    )
    return {"id": name, "spot": spot, "dividend_yield": dividend_yield, "model": model}


def american(option="put", strike=100.0, maturity=1.0, **terms):
    common = {"type": "american", "asset": "A", "quantity": 1}
    return {**common, "option": option, "strike": strike, "maturity": maturity, **terms}


def bermudan(exercises=QUARTERS, **terms):
    return american(type="bermudan", exercises=exercises, **terms)


def priced(position, *assets, rate=0.05, correlation=0.0, **fields):
    market = {"rate": rate, "assets": list(assets), "correlation": correlation}
    return price({"market": market, "portfolio": [position], "seed": 1, **fields}).positions[0]


def surely(relative):
    """Bounds of over three standard errors."""
    return {"relative": relative, "confidence": 0.999}
