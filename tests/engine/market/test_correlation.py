import numpy as np
import pytest
from scipy.special import ndtr

from benchmarks import baselines
from engine import estimate
from tests.engine.support import assert_holds
from tests.ordinary_inputs import PUT, asset, black_scholes, request


@pytest.mark.parametrize("correlation", [0.5, 0.95, 0.995])
def test_a_spread_between_correlated_assets(correlation):
    """Margrabe's formula; the value bends over distances that shrink as the assets move closer."""
    horizon, volatility = 10 / 252, 0.2 * (2 - 2 * correlation) ** 0.5
    first, own = baselines.sobol_normals(2, 2**18, 0).T
    normals = np.array([first, correlation * first + (1 - correlation**2) ** 0.5 * own])
    a, b = 100 * np.exp(0.01 * horizon + 0.2 * horizon**0.5 * normals)
    deviation = volatility * (0.15 - horizon) ** 0.5
    distance = np.log(a / b) / deviation + deviation / 2
    losses = (
        a * ndtr(distance)
        - b * ndtr(distance - deviation)
        - black_scholes(1, 100, 100, 0.15, 0, volatility)
    )
    terms = {
        "type": "basket",
        "assets": ["A", "B"],
        "weights": [1, -1],
        "option": "call",
        "strike": 0,
        "maturity": 0.15,
        "quantity": -1,
    }
    book = request(terms, assets=[asset(), asset("B")], market={"correlation": correlation})
    for found, measure in zip(estimate(book).measures, book["measures"], strict=True):
        assert found.converged
        assert_holds(found, baselines.figure(losses, measure), 1e-3 * found.estimate)


def test_barriers_on_twin_assets_are_touched_together():
    knock = {**PUT, "type": "barrier", "kind": "down_out", "option": "call", "barrier": 97}
    twin = {**knock, "asset": "B", "quantity": -1}
    measures = [{"type": "second_moment", "tolerance": 1e-3}]
    book = request(
        knock, twin, assets=[asset(), asset("B")], market={"correlation": 1}, measures=measures
    )
    assert estimate(book).measures[0].upper < 1e-6
