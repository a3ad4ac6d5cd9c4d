"""What an American is worth over the Bermudan that stands in for it under a trained rule.

Under GBM the grid gives both values. Under Heston the grid is run at half, once and one and a half
times the mean volatility, and twice the largest difference near the spot is allowed for.
"""

import math

import numpy as np

from engine.core.arrays import Array
from engine.pricers.exercise.optimal import OptimalHolder
from engine.pricers.exercise.stopping_problem import StoppingProblem


def _premiums(problem: StoppingProblem, volatility: float, spots: Array) -> tuple[Array, float]:
    """At each spot, and the grids' error."""
    right = problem.right._replace(volatility=volatility)
    american, bermudan = (
        OptimalHolder(problem.market, right._replace(continuous=continuous), 0.0)
        for continuous in (True, False)
    )
    error = american.error(spots[0]) + bermudan.error(spots[0])
    return np.maximum(american.value(0.0, spots) - bermudan.value(0.0, spots), 0.0), error


def continuous_premium(problem: StoppingProblem) -> tuple[float, float]:
    """An estimate, and the most that it is taken to be."""
    volatility = math.sqrt(problem.variances[0, 0])
    reach = min(volatility * math.sqrt(problem.times[-1]), 1.0)
    spots = problem.today[0, 0] * np.exp(reach * np.array([0, -0.4, -0.2, 0.2, 0.4]))
    premiums, error = _premiums(problem, volatility, spots)
    most = premiums[0]
    if problem.stochastic:
        others = (_premiums(problem, share * volatility, spots)[0] for share in (0.5, 1.5))
        most = 2 * np.max([premiums, *others])
    return float(premiums[0]), float(most + error)
