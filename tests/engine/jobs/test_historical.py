"""Risk over the caller's own scenarios."""

import math

import numpy as np
import pytest

from engine import estimate
from tests.engine.desk_support import OPTIONS, RETURNS, SHIFTS, TWO, quantlib_losses
from tests.engine.support import assert_holds, half_width
from tests.ordinary_inputs import DOWN_OUT, FELLER_BROKEN, STOCK, asset, request

WEEK = 7 / 365
LEVELS = [{"type": kind, "level": level} for level in (0.9, 0.95, 0.987) for kind in ("var", "es")]


def by_hand(losses, weights, measure):
    ranked, level, reached = (
        sorted(zip(losses, weights / weights.sum(), strict=True)),
        measure["level"],
        0.0,
    )
    for loss, weight in ranked:
        reached += weight
        if reached >= level - 1e-12:
            beyond = sum(w * other for other, w in ranked if other > loss)
            at = sum(w for other, w in ranked if other <= loss) - level
            return loss if measure["type"] == "var" else (beyond + loss * at) / (1 - level)
    raise AssertionError


@pytest.mark.parametrize(
    "weights", [None, (0.97 ** np.arange(200) * (np.arange(200) % 7 > 0)).tolist()]
)
def test_historical_figures_of_a_stock_book_are_plain_arithmetic(weights):
    book = {**STOCK, "quantity": 3}, {**STOCK, "asset": "B", "quantity": -4}
    result = estimate(
        request(
            *book,
            assets=TWO,
            measures=LEVELS,
            scenarios={"returns": RETURNS, "weights": weights},
            contributions="asset",
        )
    )
    losses = np.round(-300 * np.array(RETURNS["A"]) + 200 * np.array(RETURNS["B"]), 9)
    for found, measure in zip(result.measures, LEVELS, strict=True):
        assert found.estimate == pytest.approx(
            by_hand(losses, np.array(weights or [1.0] * 200), measure), abs=1e-9
        )
        assert found.lower == found.estimate == found.upper
        # A smoke test only: the range is built around the estimate.
        assert found.history_uncertainty.lower <= found.estimate <= found.history_uncertainty.upper
        # Anything that the parts left of the total would be in their bounds.
        assert all(half_width(part) < 1e-9 for part in found.contributions)
    assert sum(
        result.histogram.probabilities
    ) + result.histogram.below + result.histogram.above == pytest.approx(1)
    assert "/measures/4" in [w.pointer for w in result.warnings if w.code == "few_tail_scenarios"]


@pytest.mark.parametrize("valuation", ["auto", "simulation", "discretised"])
def test_historical_figures_of_an_option_book_are_quantlibs_revaluation(valuation):
    assets = [asset(), {**asset("B", 50), "model": FELLER_BROKEN}]
    shifts = {**SHIFTS, "B": SHIFTS["A"][::-1]}
    changes = {"horizon": WEEK, "valuation": valuation, "contributions": "position"}
    scenarios = {"returns": RETURNS, "volatility_shifts": shifts}
    result = estimate(
        request(*OPTIONS, assets=assets, measures=LEVELS[:2], scenarios=scenarios, **changes)
    )
    parts = quantlib_losses(OPTIONS, assets, RETURNS, shifts, WEEK)
    for found, measure in zip(result.measures, LEVELS, strict=False):
        assert_holds(found, by_hand(parts.sum(axis=1), np.ones(200), measure), 1e-8)
        assert (found.upper - found.lower < 1e-4) == (valuation == "auto")
    worst = parts[np.argsort(parts.sum(axis=1))[-20:]].mean(axis=0)
    for part, expected in zip(result.measures[1].contributions, worst, strict=True):
        assert_holds(part, expected, 1e-8, within=0.03 * result.measures[1].estimate)


def test_a_barrier_is_bridged_to_the_scenarios_end_point():
    measures = [{"type": "loss_probability", "threshold": 1.0}]
    (found,) = estimate(
        request(DOWN_OUT, measures=measures, scenarios={"returns": {"A": [0.01, 0.02]}})
    ).measures
    touches = [
        math.exp(-2 * math.log(100 / 98) * math.log(end / 98) / (0.04 * 10 / 252))
        for end in (101, 102)
    ]
    assert found.converged
    assert_holds(found, np.mean(touches))


def test_only_the_scenarios_in_the_tail_get_more_paths():
    book = request(*OPTIONS, assets=TWO, measures=LEVELS[2:4], scenarios={"returns": RETURNS})
    simulated = {**book, "valuation": "simulation", "accuracy": {"relative": 1e-4}}
    tail = estimate(simulated)
    whole = estimate({**simulated, "measures": [*LEVELS[2:4], {"type": "mean", "tolerance": 1e3}]})
    assert tail.work.inner_samples < whole.work.inner_samples / 4
    for found, truth in zip(tail.measures, estimate(book).measures, strict=True):
        assert found.converged
        assert_holds(found, truth.estimate)
