"""Milstein steps: the randomised levels leave no bias, and a step has strong order one.

One step serves both the bundles of any claims and the fused kernels.
"""

import math

import numpy as np
import pytest
from scipy.special import ndtri

from benchmarks.books import reference
from engine import PricingRequest, estimate, price
from engine.core.kernels.milstein import LIMIT_LEVEL
from engine.core.kernels.random import Stream
from engine.jobs.pricing import Pricing
from engine.market.state import Today
from engine.valuation import fused_gbm
from engine.valuation.milstein import Milstein
from tests.engine.support import METHODS, assert_holds, assert_matches, run_case
from tests.ordinary_inputs import PUT, asset, black_scholes, request

RATE, VOLATILITY, STRIKE, HORIZON = 0.03, 0.49, 50, 1 / 252
MARKET = {"rate": RATE, "assets": [asset(volatility=VOLATILITY)]}
FAR_PUT = {**PUT, "strike": STRIKE, "maturity": 1, "valuation": "discretised"}
"""One step covers its year, and cannot take the price under 39."""
VALUE = black_scholes(-1, 100, STRIKE, 1, RATE, VOLATILITY)


def one_step_bias():
    shock = VOLATILITY * ndtri((np.arange(10**5) + 0.5) / 10**5)
    final = 100 * math.exp(RATE) * (1 + shock + (shock**2 - VOLATILITY**2) / 2)
    return abs(math.exp(-RATE) * np.maximum(STRIKE - final, 0).mean() - VALUE)


def test_the_levels_remove_one_step_s_bias_from_a_price():
    book = {"market": MARKET, "portfolio": [FAR_PUT], "accuracy": {"relative": 0.02}, "seed": 1}
    (found,) = price(book).positions
    assert one_step_bias() > 10 * found.standard_error
    assert_holds(found, VALUE)


NO_CONTROLS = dict.fromkeys(("shared_path", "antithetic_pair", "delta_control"), False)


@pytest.mark.parametrize(
    "method",
    [
        {"type": "regression", "anchor": False},
        {"type": "kernel", "anchor": False},
        {"type": "nested", "controls": False},
        {"type": "mlmc", "subsampling": False, **NO_CONTROLS},
        {"type": "mlmc", "subsampling": True, **NO_CONTROLS},
    ],
    ids=["regression", "kernel", "nested", "mlmc", "subsampled"],
)
def test_the_levels_remove_one_step_s_bias_from_a_loss(method):
    """Anchors and controls are off, as they would cancel the bias. The first two use bundles."""
    measures = [{"type": "mean", "tolerance": one_step_bias() / 8}]
    halves = [{**FAR_PUT, "quantity": 0.5, "strike": STRIKE + gap} for gap in (-0.01, 0.01)]
    changes = {"horizon": HORIZON, "discount_loss": True, "measures": measures, "method": method}
    (found,) = estimate(request(*halves, assets=MARKET["assets"], **changes)).measures
    assert one_step_bias() > 10 * found.standard_error + found.bias_bound
    assert_holds(found, 0.0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["single-put", "up-and-out"])
def test_time_steps_work_with_each_method_s_controls(name, method):
    assert_matches(run_case(name, method, 0.1, "discretised"), reference(name)["measures"])


@pytest.fixture(scope="module")
def share():
    """The market, and a holding that pays the final price."""
    forward = {"type": "forward", "asset": "A", "strike": 0, "maturity": 1, "quantity": 1}
    book = {"market": MARKET, "portfolio": [forward], "valuation": "discretised"}
    pricing = Pricing(PricingRequest.model_validate(book))
    return pricing.market, pricing.holdings[0]


def assert_mean_square_falls(ratio, larger, smaller):
    """By `ratio`, to four standard errors. Euler's scheme is unbiased too, but would fail this."""
    squares = np.square([larger, smaller])
    means = squares.mean(axis=1)
    error = math.hypot(*(squares.std(axis=1) / means)) / math.sqrt(len(larger))
    assert error < 0.1
    assert math.log(means[0] / means[1]) == pytest.approx(math.log(ratio), abs=4 * error)


def test_a_bundle_s_steps_have_strong_order_one(share):
    market, holding = share
    scheme = Milstein(market, [holding.claim], 0.0)
    normals = Stream(1).normals(scheme.model(3).dimension, 4096)
    coarse, fine, exact = (
        scheme.path(Today(market), normals, level, 3).log_spot(0).ravel()
        for level in (2, 3, LIMIT_LEVEL)
    )
    assert_mean_square_falls(4**2, coarse - exact, fine - exact)


@pytest.mark.parametrize(
    "starts", [(100.0, 0.0, 0.0), (0.0, 100.0, 100.0)], ids=["scenario", "control"]
)
def test_the_fused_kernel_s_levels_have_strong_order_one(share, starts):
    market, holding = share
    (row,), state = fused_gbm.terms_of(market, [holding], 0.0), Stream(1).state

    def differences(level):
        """Between that level and the one below."""
        chance = sum(8.0**-lower for lower in range(1, level)) + 8.0**-level / 2
        draws = (
            fused_gbm._level_correction(row, starts, 1.0, 1.0, state, chance) for _ in range(4096)
        )
        return np.fromiter(draws, float) / 8**level

    assert_mean_square_falls(4**2, differences(3), differences(4))


def test_the_fused_kernel_s_first_step_errs_by_the_cube_of_its_deviation():
    normals = np.random.default_rng(0).standard_normal(2**15)

    def errors(deviation):
        drift = -(deviation**2) / 2
        stepped = [fused_gbm._milstein(drift, deviation, 1.0, normal) for normal in normals]
        return stepped - np.exp(drift + deviation * normals)

    assert_mean_square_falls(4**6, errors(0.04), errors(0.01))
