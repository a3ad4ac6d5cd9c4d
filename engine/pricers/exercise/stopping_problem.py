"""A stopping problem: risk-neutral states on the exercise dates, and what stopping pays.

States have shape (rows, lanes): a row for each asset's price, then one for each stochastic
variance. A `date` is a place in `times`.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from engine.core.arrays import Array, Mask
from engine.core.kernels.elementary import exp_of
from engine.core.kernels.random import Stream
from engine.core.rounds import batches
from engine.instruments.claim import Path
from engine.instruments.exercisable import Right
from engine.market.market import Market
from engine.market.models.gbm import lognormal_growth
from engine.market.state import LEAST_SHARE, ONE, column

# These numbers are heuristic choices. The batch sizes also fix which normals a path gets.
_STEP_SHARE = 0.25  # Of a model's longest step.
_SOFTMAX_DECAY = 1.4  # For each deviation by which an asset is off the `max` or `min`.
_BATCH, _STEPS_AT_ONCE = 4096, 8
_COMMON_SCATTER, _OWN_SCATTER = 0.3, 0.2  # Of starting log prices, in deviations to maturity.
_STRIKE_RAMP = 3  # Half the starts stay, 1 / this move part of the way to the strike, the rest all.
_FAR_SHARE, _FAR_SCATTER = 0.1, 0.3  # This share of log prices get this much more deviation.
_VARIANCE_LIFT, _VARIANCE_SCATTER = 0.1, 0.7  # A share of the mean, and a deviation of the log.


class Rule(Protocol):
    """A stopping rule. `cost_seconds` is for one decision."""

    cost_seconds: float
    learned: Any
    """All that training found, as data from which another process can make the same rule."""

    def stops(self, date: int, states: Array, payoff: Array) -> Mask:
        """Return which lanes exercise. It is asked only before maturity, and in the money."""


class StoppingProblem:
    """A Bermudan in a market. `cost_seconds` is for one path from one date to the next."""

    def __init__(self, market: Market, right: Right) -> None:
        self.market, self.right, self.times = market, right, right.exercises
        self.last, self.assets = len(self.times) - 1, right.underlying.assets
        self._models = [market.assets[asset].model for asset in self.assets]
        self.stochastic = [i for i, model in enumerate(self._models) if model.stochastic_variance]
        """The places, among the assets, of those whose variance has a row."""
        self.stepped = [i for i, model in enumerate(self._models) if not model.exact_steps]
        """The places of those that need time steps between dates."""
        self.size = len(self.assets)
        self.rows = self.size + len(self.stochastic)
        self.weights = np.array(right.underlying.weights)[:, np.newaxis]
        self.summed = right.underlying.combination == "sum" or self.size == 1
        self.gaps = np.diff(self.times, prepend=0.0).tolist()  # The years leading up to each date.
        self._longest_step = _STEP_SHARE * min(model.longest_step for model in self._models)
        self.steps = sum(map(self._substeps, self.gaps)) if self.stepped else len(self.times)
        work = 10 * self.size + 30 * len(self.stepped)
        self.cost_seconds = 1e-9 * (12 + work * self.steps / len(self.times))

    @cached_property
    def discounts(self) -> list[float]:
        return [self.market.discount.factor(0, time) for time in self.times]

    @cached_property
    def today(self) -> Array:
        spots = [self.market.assets[asset].spot for asset in self.assets]
        variances = [self._models[place].variance_today for place in self.stochastic]
        return np.array(spots + variances)[:, np.newaxis]

    @cached_property
    def variances(self) -> Array:
        """Return each asset's mean variance a year, up to maturity, with shape (assets, 1)."""
        years, own = self.times[-1], self.right.volatility
        return np.array([[self.market.total_variance(a, years, own) / years] for a in self.assets])

    @cached_property
    def carries(self) -> Array:
        """Return the log of each price's expected growth into each date: (dates, assets, 1)."""
        spans = zip((0.0, *self.times), self.times, strict=False)
        own = np.array([[[self.market.carry(a, *span)] for a in self.assets] for span in spans])
        quantos = column(map(self.market.quanto_drift, self.assets)) * np.sqrt(self.variances)
        return np.asarray(own + np.multiply.outer(self.gaps, quantos))

    @cached_property
    def escrows(self) -> Array | None:
        """Return what dividends make of each row, today and on each date: (1 + dates, rows, 1)."""
        if not any(self.market.dividends(asset, 0, self.times[-1]) for asset in self.assets):
            return None
        found = np.zeros((1 + len(self.times), self.rows, 1))
        for row, time in zip(found, (0.0, *self.times), strict=True):
            row[: self.size, 0] = [self.market.escrow(a, time, self.times[-1]) for a in self.assets]
        return found

    def net(self, date: int, states: Array) -> Array:
        """Return the states on `date`, or today for -1, less the dividends still to come."""
        if self.escrows is None:
            return states
        return np.asarray(np.maximum(states - self.escrows[date + 1], LEAST_SHARE * states))

    @cached_property
    def correlation(self) -> Array:
        return self.market.correlation.matrix(self.assets)

    @cached_property
    def mix(self) -> Callable[[Array], Array]:
        return self.market.correlation.mixer(self.assets)

    @cached_property
    def strike_ratio(self) -> float:
        """Return the factor on every price that would put the option at the money, or else 1."""
        level = float(self.level(self.today)[0])
        long_only = level > 0 and self.right.strike > 0 and self.weights.min() >= 0
        return self.right.strike / level if long_only else 1.0

    @cached_property
    def normal_volatility(self) -> float:
        """Return roughly the index's standard deviation over a year, at the money. It is not 0."""
        amounts = self.weights * self.today[: self.size] * self.strike_ratio
        moves = (amounts * np.sqrt(self.variances))[:, 0]
        if self.summed:
            deviation = math.sqrt(max(float(moves @ self.correlation @ moves), 0.0))
        else:
            deviation = abs(self.level(self.today)[0]) * self.strike_ratio
            deviation *= math.sqrt(self.variances.mean())
        return max(deviation, 1e-9 * float(np.abs(amounts).max()), 1e-100)

    def deviation(self, time: float = 0.0) -> float:
        """Return roughly the index's standard deviation, in money, from `time` to maturity."""
        return self.normal_volatility * math.sqrt(self.times[-1] - time)

    def level(self, states: Array) -> Array:
        amounts = self.weights * states[: self.size]
        level: Array = self.right.underlying.combine.reduce(amounts, axis=0)
        return level

    def payoff(self, states: Array) -> Array:
        """Return what exercise pays in each state, not discounted."""
        return np.maximum(self.right.sign * (self.level(states) - self.right.strike), 0.0)

    def softmax(self, states: Array, time: float) -> Array:
        """Return a weight for each asset: 1 if it sets a `max` or `min`, less the further off."""
        gaps = np.abs(self.weights * states[: self.size] - self.level(states))
        return exp_of(gaps * (-_SOFTMAX_DECAY / self.deviation(time)))

    def observed(self, path: Path, date: int) -> list[Array]:
        """Return the rows of the states that a path has on `date`."""
        time = self.times[date]
        variances = [path.variance(self.assets[place], time) for place in self.stochastic]
        return [path.spot(asset, time) for asset in self.assets] + variances

    def start(self, lanes: int) -> Array:
        return self.today.repeat(lanes, axis=1)

    def scattered(self, count: int, seed: int) -> Array:
        """Return states around today's, some of them moved towards the strike, and a few far
        off."""
        stream, size = Stream(seed, "training starts"), self.size
        deviation = np.minimum(np.sqrt(self.variances * self.times[-1]), 1.0)
        towards, far = stream.uniforms(2, count)
        common, own = stream.normals(count), stream.normals(size, count)
        logs = deviation * (_COMMON_SCATTER * common + _OWN_SCATTER * own)
        ramp = np.clip(_STRIKE_RAMP * towards - _STRIKE_RAMP / 2, 0, 1)
        logs += math.log(self.strike_ratio) * ramp
        logs += _FAR_SCATTER * (far < _FAR_SHARE) * stream.normals(count)
        states = self.start(count)
        states[:size] *= np.exp(logs)
        variances = states[size:] + _VARIANCE_LIFT * self.variances[self.stochastic]
        states[size:] = variances * np.exp(
            _VARIANCE_SCATTER * stream.normals(len(variances), count)
        )
        return states

    def innovations(self, date: int, before: Array, after: Array) -> Array:
        """Return the prices' moves into `date`, less their means: shape (assets, lanes)."""
        before, after = self.net(date - 1, before), self.net(date, after)
        return np.asarray(after[: self.size] * np.exp(-self.carries[date]) - before[: self.size])

    def _substeps(self, years: float) -> int:
        """Return an even number of time steps, so that they can be doubled in length."""
        return 2 * max(math.ceil(years / (2 * self._longest_step) - 1e-9), 1)

    def log_growth(self, date: int, normals: Array) -> Array:
        """Return GBM assets' log returns into `date`, from correlated normals (assets, lanes)."""
        return lognormal_growth(ONE, self.carries[date], normals, self.variances * self.gaps[date])

    def step(
        self, date: int, states: Array, stream: Stream, *, doubled_step: bool = False
    ) -> Array:
        """Return the states on `date`, from those on the date before or, for the first, today.

        `doubled_step` follows the same Brownian path in half as many time steps.
        """
        if not (self.gaps[date] and states.shape[1]):
            return states
        grown = self._grown(date, self.net(date - 1, states), stream, doubled_step)
        return grown if self.escrows is None else grown + self.escrows[date + 1]

    def _grown(self, date: int, states: Array, stream: Stream, doubled_step: bool) -> Array:
        years, lanes = self.gaps[date], states.shape[1]
        if not self.stepped:
            normals = self.mix(stream.normals(self.size, lanes))
            return states * exp_of(self.log_growth(date, normals))
        steps = self._substeps(years)
        for part in batches(steps, _STEPS_AT_ONCE):
            count = part.stop - part.start
            motions = np.zeros((count + 1, self.rows, lanes))
            for step in range(count):
                moves = stream.normals(self.rows, lanes) * math.sqrt(years / steps)
                moves[: self.size] = self.mix(moves[: self.size])
                np.add(motions[step], moves, out=motions[step + 1])
            times = self.times[date] + years * (np.arange(part.start, part.stop + 1) / steps - 1)
            states = self._evolved(states, times[:: 1 + doubled_step], motions[:: 1 + doubled_step])
        return states

    def _evolved(self, states: Array, times: Array, motions: Array) -> Array:
        """Return the states after Brownian `motions`, shape (times, rows, lanes), by each model."""
        after = states.copy()
        own_rows = dict(zip(self.stochastic, range(self.size, self.rows), strict=True))
        for place, (asset, model) in enumerate(zip(self.assets, self._models, strict=True)):
            row, keep = own_rows.get(place), [0, -1] if model.lognormal else slice(None)
            carry = np.array([self.market.carry(asset, times[0], time) for time in times[keep]])
            carry += (
                self.market.quanto_drift(asset)
                * self.variances[place] ** 0.5
                * (times[keep] - times[0])
            )
            used = [motions[keep, each] for each in (place, row) if each is not None]
            track = model.evolve(
                times[keep], carry, used, states[row] if row else self.variances[place]
            )
            after[place] *= exp_of(track.log_growth[-1])
            if row:
                after[row] = track.variance[-1]
        return after

    def step_errors(self, paths: int, *key: int | str) -> Array:
        """Return what each path's discounted European payoff gains from steps twice as long."""
        errors = np.zeros(paths)
        for batch, part in enumerate(batches(paths, _BATCH)):
            for sign in (1, -1):
                stream, states = Stream(*key, batch), self.start(part.stop - part.start)
                for date in range(len(self.times)):
                    states = self.step(date, states, stream, doubled_step=sign > 0)
                errors[part] += sign * self.discounts[-1] * self.payoff(states)
        return errors

    def training_paths(self, count: int, seed: int, starts: Array | None = None) -> Array:
        """Return states (dates, rows, count). Fewer paths are the first of more, in any market."""
        paths = np.empty((len(self.times), self.rows, count))
        for batch, part in enumerate(batches(count, _BATCH)):
            stream, states = Stream(seed, "training", batch), self.start(_BATCH)
            size = part.stop - part.start
            if starts is not None:
                states[:, :size] = starts[:, part]
            for date in range(len(self.times)):
                states = self.step(date, states, stream)
                paths[date, :, part] = states[:, :size]
        return paths
