"""Positions valued by closed form, by simulation and in time steps."""

import numpy as np
import pytest

from benchmarks import baselines
from benchmarks.books import by_closed_form, hedged_options
from engine import estimate
from tests.engine.support import METHODS, assert_holds
from tests.ordinary_inputs import HORIZON, PUT, VAR, black_scholes, put_var, request, spot_quantile


@pytest.mark.parametrize("method", METHODS)
def test_a_position_is_valued_at_its_own_volatility(method):
    today, horizon = black_scholes(-1, 100, 95, 0.25, volatility=0.35), 10 / 252
    spot = 100 * np.exp(0.01 * horizon + 0.2 * horizon**0.5 * 2.3263478740408408)
    truth = today - black_scholes(-1, spot, 95, 0.25 - horizon, volatility=0.35)
    unreachable = {"type": "barrier", "kind": "up_out", "barrier": 1e4}
    for terms in ({}, unreachable):
        changes = {"valuation": "simulation", "method": {"type": method}}
        assert_holds(
            estimate(request({**PUT, "volatility": 0.35, **terms}, **changes)).measures[0], truth
        )
    assert abs(truth - put_var()) > 0.3


@pytest.fixture(scope="module")
def hedged():
    book = hedged_options(200, routes=(0.3, 0.5, 0.2), spread=1.5)
    return book, baselines.numpy_figures(book, 2**16, scrambles=4)


@pytest.mark.parametrize("method", [*METHODS, "closed form"])
def test_exact_simulated_and_stepped_positions_in_one_book(hedged, method):
    book, (truths, errors) = hedged
    book = by_closed_form(book) if method == "closed form" else {**book, "method": {"type": method}}
    result = estimate(
        {
            **book,
            "accuracy": {
                "relative": {"nested": 0.12, "mlmc": 0.25, "kernel": 0.05}.get(method, 0.03)
            },
            "seed": 1,
        }
    )
    for found, truth, error in zip(result.measures, truths, errors, strict=True):
        assert_holds(found, truth, error)
    if method == "mlmc":
        assert (result.method.subsampling, result.method.exponent) == (True, 1.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_distant_payment_is_discounted(method):
    """At this rate, a payment left undiscounted would be half as large again."""
    rate, years = 0.08, 5
    today = black_scholes(-1, 100, 140, years, rate)
    later = black_scholes(-1, spot_quantile(0.99, HORIZON, rate), 140, years - HORIZON, rate)
    changes = {"valuation": "simulation", "method": {"type": method}, "measures": [VAR]}
    book = request({**PUT, "strike": 140, "maturity": years}, rate=rate, **changes)
    assert_holds(estimate(book).measures[0], today - later)
