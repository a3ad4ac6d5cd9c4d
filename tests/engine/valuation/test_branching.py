import math

import numpy as np
import pytest

from engine import PricingRequest
from engine.core.kernels.random import Stream
from engine.jobs.pricing import Pricing
from engine.valuation.exercise.branching import Calibration, difference
from engine.valuation.exercise.walker import Walker
from tests.engine.exercise_support import asset, bermudan


class Fixed:
    """Stops on one date, if in the money."""

    cost_seconds = 1e-8

    def __init__(self, date):
        self.date = date

    def stops(self, date, states, paid):
        return np.full(len(paid), date == self.date)


@pytest.mark.parametrize("replications", [1, 20])
def test_the_difference_of_two_fixed_dates_is_that_of_two_forwards(replications):
    position = bermudan(4, option="call", strike=0, valuation="simulation")
    request = {"market": {"rate": 0.05, "assets": [asset(0.3, 0.2)]}, "portfolio": [position]}
    holder = Pricing(PricingRequest.model_validate(request)).book.positions[0].claim.holder
    walker = Walker(holder.problem, Stream(1))
    sums = difference(walker, (Fixed(0), Fixed(2)), 50_000, replications)
    truth = 100 * (math.exp(-0.2 * 0.25) - math.exp(-0.2 * 0.75))
    assert sums.mean == pytest.approx(truth, abs=4 * math.sqrt(sums.variance / sums.paths))
    assert sums.samples == 50_000 * replications


def test_calibration_gives_the_paper_s_replications_and_gain():
    """Its Table 2: R = 97.037 and a variance ratio of 0.067, from unrounded inputs."""
    table = Calibration(between=0.044, within=19.536, trunk_seconds=36.23, branch_seconds=1.728)
    assert table.best_replications == pytest.approx(97, abs=1)
    assert 1 / table.gain(97) == pytest.approx(0.067, abs=0.001)


def test_a_rule_never_branches_from_itself():
    """Called directly, since a comparison of equal rules simulates nothing."""
    position = bermudan(strike=110, rule={"type": "longstaff_schwartz", "training_paths": 1000})
    request = {"market": {"rate": 0.05, "assets": [asset()]}, "portfolio": [position]}
    holder = Pricing(PricingRequest.model_validate(request)).book.positions[0].claim.holder
    rule = holder.rule(holder.spec)
    same, other = (
        difference(Walker(holder.problem, Stream(1)), (rule, second), 10_000, 20)
        for second in (rule, Fixed(2))
    )
    assert (same.mean, same.variance, same.branched, same.samples) == (0, 0, 0, 10_000)
    assert other.branched > 1000
