"""The delta-gamma control's exact law, and the figures that rest on it."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from engine import estimate
from engine.estimators import pilot
from engine.estimators.quadratic_control import Quadratic, fitted_quadratic
from tests.engine.support import assert_holds, half_width
from tests.ordinary_inputs import PUT, STOCK, asset, request


def test_its_sketch_is_a_noncentral_chi_squared():
    """The sum of (z + 1/2) squared over six factors."""
    law, edges = stats.ncx2(6, 1.5), np.array([1.0, 5.0, 12.0, 30.0])
    sketch = Quadratic(1.5, np.ones(6), np.eye(6)).sketch(edges)
    ends = [0, *edges, np.inf]
    sums = [law.expect(lb=low, ub=high) for low, high in pairwise(ends)]
    assert sketch == pytest.approx([*np.diff(law.cdf(ends)), *sums, law.moment(2)], abs=1e-6)


def test_it_is_fitted_only_to_a_loss_that_it_explains():
    factors = np.random.default_rng(0).normal(size=(5, 1000))
    losses = 2 + factors[0] - 0.1 * factors[1] * factors[2]
    assert fitted_quadratic(factors, losses, 0.01).values(factors) == pytest.approx(losses)
    assert fitted_quadratic(factors, losses + (factors[3] > 0), 0.01) is None


@pytest.mark.parametrize("side", [1, -1])
def test_figures_agree_with_those_without_it(side, monkeypatch):
    names = "ABCDEF"
    book = [PUT | {"asset": name, "maturity": 1, "quantity": -3 * side} for name in names[1:]]
    assets = [asset(name, volatility=0.2 + place / 50) for place, name in enumerate(names)]
    asked = request(STOCK, *book, assets=assets, market={"correlation": 0.3})
    asked["measures"] = [*asked["measures"], {"type": "loss_probability", "threshold": 15}]
    asked["accuracy"] = {"relative": 0.004}
    controlled = estimate(asked)
    assert controlled.method.quadratic_control
    monkeypatch.setattr(pilot, "TIGHT_ACCURACY", 0)
    for found, plain in zip(controlled.measures, estimate(asked).measures, strict=True):
        assert_holds(found, plain.estimate, half_width(plain) / 2)
