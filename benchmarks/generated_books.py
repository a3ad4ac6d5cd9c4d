"""Books drawn from a seed, with true figures that share no code with the engine.

They measure coverage on books that nobody chose, so never tune the engine on them.

A truth takes three steps: `horizon_states` turns uniforms into states of the market, `book_value`
values the book in each by closed form, and `figures` measures the losses. A `market` says how
the first is done: `generated` has fixed volatilities and normal returns, `moving` has volatility
risk, `student` has Student's t with five degrees of freedom, and `both` has both.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import chi2, qmc, sem

MARKETS = ("generated", "moving", "student", "both")
SCRAMBLES, POINTS, TILT = 8, 2**17, 4
VAR_LEVEL, ES_LEVEL, THRESHOLD_LEVEL = 0.99, 0.975, 0.95


class State(NamedTuple):
    """One asset at one time. A field is a number, or has shape (scenarios,)."""

    time: float
    spot: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    volatility_scale: np.ndarray = 1.0
    """Multiplies the implied volatility of every option on the asset."""


def draw_book(seed):
    """Return a request, without measures, for a few positions on one or two GBM assets.

    All its barriers are on the first asset and on one side of its spot, so that one extreme of one
    Brownian bridge decides them. Each asset has a linear position, so that the loss has no atom.
    """
    rng = np.random.default_rng(seed)
    horizon, side = float(rng.choice([1, 10, 21])) / 252, str(rng.choice(["down", "up"]))
    assets = [
        {
            "id": name,
            "spot": rng.uniform(20, 200),
            "drift": rng.uniform(-0.1, 0.2),
            "dividend_yield": rng.uniform(0, 0.05),
            "model": {"type": "gbm", "volatility": rng.uniform(0.1, 0.5)},
        }
        for name in "AB"[: rng.integers(1, 3)]
    ]

    def position(kind, asset):
        spot, volatility = asset["spot"], asset["model"]["volatility"]
        maturity = horizon + rng.uniform(0.02, 1.5) * (rng.random() < 0.85)
        deviation = volatility * maturity**0.5
        size = float(rng.choice([-1, 1])) * rng.lognormal(0, 0.7) * 100 / spot
        terms = {"type": kind, "asset": asset["id"], "quantity": size}
        if kind != "stock":
            terms |= {"maturity": maturity, "strike": spot * rng.lognormal(0, 0.7 * deviation)}
        if kind in ("stock", "forward"):
            return {**terms, "quantity": size / 4}
        terms["option"] = str(rng.choice(["call", "put"]))
        if kind == "digital":
            terms["payout"] = spot * deviation
        if kind == "barrier":
            distance = rng.uniform(0.2, 1.5) * deviation * (1 if side == "up" else -1)
            terms["kind"] = f"{side}_{rng.choice(['in', 'out'])}"
            terms["barrier"] = spot * float(np.exp(distance))
        if rng.random() < 0.3:
            terms["volatility"] = volatility * rng.uniform(0.8, 1.3)
        return terms

    portfolio = [position(str(rng.choice(["stock", "forward"])), asset) for asset in assets]
    portfolio += [
        position(kind, assets[0 if kind == "barrier" else rng.integers(len(assets))])
        for kind in rng.choice(["european", "digital", "barrier"], rng.integers(1, 6)).tolist()
    ]
    market = {"rate": rng.uniform(-0.01, 0.08), "correlation": rng.uniform(-0.8, 0.9)}
    return {"market": {**market, "assets": assets}, "portfolio": portfolio, "horizon": horizon}


def with_market(request, market, seed):
    """Return the request with the volatility risk or the distribution that `market` stands for."""
    rng, assets = np.random.default_rng([seed, 1]), request["market"]["assets"]
    if market in ("moving", "both"):
        for asset in assets:
            risk = {"volatility": rng.uniform(0.3, 1.5), "correlation": rng.uniform(-0.9, 0.3)}
            asset["volatility_risk"] = risk
    if market in ("student", "both"):
        request["distribution"] = {"type": "student_t", "degrees_of_freedom": 5}
    return request


def horizon_states(request, uniforms):
    """Return each asset's real-world `State`, by id, from uniforms of shape (6, scenarios).

    The lowest and the highest price each have their exact law, but not their joint one.
    """
    market, years, scale = request["market"], request["horizon"], 1.0
    if freedom := request.get("distribution", {}).get("degrees_of_freedom"):
        scale = np.minimum(np.sqrt((freedom - 2) / _chi_squared(uniforms[3], freedom)), 10)

    def motions(pair):
        first, own, rho = *ndtri(pair), market["correlation"]
        return scale * years**0.5 * np.array([first, rho * first + (1 - rho**2) ** 0.5 * own])

    states = {}
    for asset, z, u in zip(
        market["assets"], motions(uniforms[:2]), motions(uniforms[4:]), strict=False
    ):
        volatility = asset["model"]["volatility"]
        move = (asset["drift"] - volatility**2 / 2) * years + volatility * z
        reach = np.sqrt(move**2 - 2 * (scale * volatility) ** 2 * years * np.log(uniforms[2]))
        prices = asset["spot"] * np.exp([move, (move - reach) / 2, (move + reach) / 2])
        nu, rho = asset.get("volatility_risk", {"volatility": 0, "correlation": 0}).values()
        ratio = np.exp(nu * (rho * z + (1 - rho**2) ** 0.5 * u) - nu**2 * years / 2)
        states[asset["id"]] = State(years, *prices, ratio)
    return states


def _chi_squared(uniforms, freedom):
    """Return quantiles by interpolation, which is good to 1e-6 and a hundred times as quick."""
    nodes = np.linspace(-6.5, 6.5, 4001)
    return np.exp(np.interp(ndtri(uniforms), nodes, np.log(chi2.ppf(ndtr(nodes), freedom))))


def _mean_payoff(terms, forward, deviation, low=0.0, high=np.inf):
    """Return an option's mean payoff, counting only final prices between `low` and `high`."""
    sign, strike = (1 if terms["option"] == "call" else -1), terms["strike"]
    low, high = (max(low, strike), high) if sign > 0 else (low, min(high, strike))
    if low >= high:
        return 0.0
    with np.errstate(divide="ignore"):
        start, end = (np.log(level / forward) / deviation + deviation / 2 for level in (low, high))
    chance = ndtr(-start) - ndtr(-end)
    if terms["type"] == "digital":
        return terms["payout"] * chance
    return sign * (forward * (ndtr(deviation - start) - ndtr(deviation - end)) - strike * chance)


def unit_value(terms, asset, rate, state):
    """Return the value of one unit of a position in `state`."""
    if terms["type"] == "stock":
        return state.spot * np.exp(asset["dividend_yield"] * state.time)
    years, carry = terms["maturity"] - state.time, rate - asset["dividend_yield"]
    growth, discount = np.exp(carry * years), np.exp(-rate * years)
    if terms["type"] == "forward":
        return discount * (state.spot * growth - terms["strike"])
    volatility = terms.get("volatility", asset["model"]["volatility"]) * state.volatility_scale
    deviation = np.maximum(volatility * years**0.5, 1e-12)
    vanilla = _mean_payoff(terms, state.spot * growth, deviation)
    if terms["type"] != "barrier":
        return discount * vanilla
    level, up = terms["barrier"], terms["kind"].startswith("up")
    live, alive = (
        ((0.0, level), state.highest < level) if up else ((level, np.inf), state.lowest > level)
    )
    # The method of images: less the same claim from the spot's reflection in the barrier.
    direct, image = (
        _mean_payoff(terms, spot * growth, deviation, *live)
        for spot in (state.spot, level**2 / state.spot)
    )
    # The cap binds only at a vanishing volatility, where the image is worth nothing.
    exponent = np.log(level / state.spot) * (2 * carry / volatility**2 - 1)
    out = alive * (direct - np.exp(np.minimum(exponent, 25)) * image)
    return discount * (out if terms["kind"].endswith("out") else vanilla - out)


def book_value(request, states):
    market = request["market"]
    assets = {asset["id"]: asset for asset in market["assets"]}
    return sum(
        terms["quantity"]
        * unit_value(terms, assets[terms["asset"]], market["rate"], states[terms["asset"]])
        for terms in request["portfolio"]
    )


def value_today(request):
    assets = request["market"]["assets"]
    return book_value(request, {asset["id"]: State(0.0, *[asset["spot"]] * 3) for asset in assets})


def figures(losses, weights, threshold):
    """Return VaR, ES, and the probability and the mean excess of a loss over `threshold`."""
    var, start = np.quantile(losses, [VAR_LEVEL, ES_LEVEL], weights=weights, method="inverted_cdf")
    beyond, excess = (
        np.average(np.maximum(losses - at, 0), weights=weights) for at in (start, threshold)
    )
    return (
        var,
        start + beyond / (1 - ES_LEVEL),
        np.average(losses > threshold, weights=weights),
        excess,
    )


def weighted_losses(request, uniforms):
    """Return losses and their weights. Under Student's t, large scales are drawn more often."""
    weights = np.ones(uniforms.shape[1])
    if "distribution" in request:
        weights, uniforms[3] = (
            TILT * uniforms[3] ** (TILT - 1),
            np.maximum(uniforms[3] ** TILT, 1e-10),
        )
    return value_today(request) - book_value(request, horizon_states(request, uniforms)), weights


@cache
def generated(seed, market="generated"):
    """Return a request, and each of its measures with its true `value` and `standard_error`."""
    request = with_market(draw_book(seed), market, seed)
    # Half a step of Sobol's grid keeps the uniforms off zero.
    points = (qmc.Sobol(6, rng=each).random(POINTS).T + 2**-31 for each in range(SCRAMBLES))
    return with_truths(request, [weighted_losses(request, uniforms) for uniforms in points])


def from_normals(request, losses, dimension):
    """Return the same, given the function from normals of shape (dimension, scenarios) to
    losses."""
    points = (qmc.Sobol(dimension, rng=each).random(POINTS).T + 2**-31 for each in range(SCRAMBLES))
    return with_truths(request, [(losses(ndtri(each)), np.ones(POINTS)) for each in points])


def with_truths(request, samples):
    """Return the same, from each scramble's losses and their weights."""
    losses, weights = samples[0]
    threshold = float(np.quantile(losses, THRESHOLD_LEVEL, weights=weights, method="inverted_cdf"))
    measures = [
        {"type": "var", "level": VAR_LEVEL},
        {"type": "es", "level": ES_LEVEL},
        {"type": "loss_probability", "threshold": threshold},
        {"type": "expected_excess", "threshold": threshold},
    ]
    found = np.array([figures(*sample, threshold) for sample in samples])
    truths = [
        {**measure, "value": value, "standard_error": error}
        for measure, value, error in zip(measures, found.mean(axis=0), sem(found), strict=True)
    ]
    return {**request, "measures": measures}, truths
