"""What an American is worth over the Bermudan that stands in for it under a trained rule.

Under GBM the grid gives both values. Under Heston the grid is run at half, once and one and a half
times the mean volatility, and twice the largest difference near the spot is allowed for.
"""

import math

import numpy as np

from engine.core.arrays import Array
from engine.pricers.exercise.one_asset import OneAssetOption
from engine.pricers.exercise.stopping_problem import StoppingProblem

# These are heuristic choices, so under Heston the allowance is not a proven bound.
_MOVES = np.array([0, -0.4, -0.2, 0.2, 0.4])  # Of the log spot, in deviations to maturity.
_VOLATILITY_FACTORS, _SAFETY = (0.5, 1.5), 2


def _premiums(problem: StoppingProblem, volatility: float, spots: Array) -> tuple[Array, float]:
    """Return the American less the Bermudan at each spot, and the grids' error at the first."""
    american, bermudan = (
        OneAssetOption.of(problem.market, problem.right._replace(continuous=continuous)).held(
            0.0, spots, np.full(1, volatility)
        )
        for continuous in (True, False)
    )
    intrinsic = problem.payoff(spots[np.newaxis])
    premiums = np.maximum(american.values, intrinsic) - np.maximum(bermudan.values, intrinsic)
    return np.maximum(premiums, 0.0), float(american.errors[0] + bermudan.errors[0])


def continuous_premium(problem: StoppingProblem) -> tuple[float, float]:
    """Return an estimate of the premium on one unit today, and the most that it is taken to be."""
    volatility = math.sqrt(problem.variances[0, 0])
    deviation = min(volatility * math.sqrt(problem.times[-1]), 1.0)
    spots = problem.today[0, 0] * np.exp(deviation * _MOVES)
    premiums, error = _premiums(problem, volatility, spots)
    most = premiums[0]
    if problem.stepped:
        others = (_premiums(problem, k * volatility, spots)[0] for k in _VOLATILITY_FACTORS)
        most = _SAFETY * np.max([premiums, *others])
    return float(premiums[0]), float(most + error)
