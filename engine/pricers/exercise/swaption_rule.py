"""A Bermudan swaption as a stopping problem, for the trained rules and their dual bounds.

A state has two rows: the value of the swap that exercise would enter, and the model's own state.
Both are under the measure of the bond that pays at the swap's end, and in units of that bond.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import exp_of
from engine.core.kernels.random import Stream
from engine.instruments.basket import Index
from engine.instruments.claim import Cashflow, Path, State
from engine.instruments.exercisable import Exercisable, Right
from engine.instruments.rates.claims import JUST_AFTER, SwapRight
from engine.market.market import Market
from engine.market.state import MarketState
from engine.pricers.exercise.stopping_problem import StoppingProblem
from engine.pricers.exercise.trained import TrainedHolder, default_spec
from engine.schema.rules import PricingRule

_SCATTER = 0.4
"""Of the states that training starts from, in deviations to the last exercise (heuristic)."""
_RULE = PricingRule(type="longstaff_schwartz")


class SwaptionProblem(StoppingProblem):
    """The option to be paid the first row of the state."""

    def __init__(self, market: Market, swaption: SwapRight) -> None:
        index = Index(swaption.assets, (1.0,), "sum")
        super().__init__(market, Right(index, 0.0, 1.0, None, swaption.exercises))
        self.swaption, self.model, self.rows = swaption, market.rate_model(swaption.assets[0]), 2
        self.cost_seconds = 1e-9 * (15 + 3 * swaption.swaps[0].size)

    @cached_property
    def _flows(self) -> list[tuple[Array, Array]]:
        """For each date, its swap's amounts at a state of 0, and their logs' slopes in the
        state."""
        found, end, curve = [], self.swaption.end, self.market.discount
        for time, swap in zip(self.times, self.swaption.swaps, strict=True):
            slopes = self.model.loading(time, end) - self.model.loading(time, swap.times)
            logs = curve.logs(swap.times) - curve.log_factor(0, end)
            logs -= slopes**2 * self.model.total_variance(time) / 2
            found.append((swap.amounts[0] * np.exp(logs), slopes))
        return found

    def _states(self, date: int, drivers: Array) -> Array:
        amounts, slopes = self._flows[date]
        return np.array([amounts @ exp_of(np.outer(slopes, drivers)), drivers])

    @cached_property
    def discounts(self) -> list[float]:
        return [self.market.discount.factor(0, self.swaption.end)] * len(self.times)

    @cached_property
    def today(self) -> Array:
        return self._states(0, np.zeros(1))

    @cached_property
    def normal_volatility(self) -> float:
        (amounts, slopes), years = self._flows[len(self.times) // 2], self.times[-1]
        return max(
            abs(float(amounts @ slopes)) * math.sqrt(self.model.total_variance(years) / years),
            1e-12,
        )

    def step(
        self, date: int, states: Array, stream: Stream, *, doubled_step: bool = False
    ) -> Array:
        if not states.shape[1]:
            return states
        end = self.times[date]
        deviation = self.model.volatility * np.sqrt(
            self.model.unit_variance(end - self.gaps[date], end)
        )
        return self._states(date, states[1] + deviation * stream.normals(states.shape[1]))

    def scattered(self, count: int, seed: int) -> Array:
        deviation = math.sqrt(self.model.total_variance(self.times[-1]))
        return self._states(
            0, _SCATTER * deviation * Stream(seed, "training starts").normals(count)
        )

    def innovations(self, date: int, before: Array, after: Array) -> Array:
        return np.asarray(after[1:] - before[1:])

    def observed(self, path: Path, date: int) -> list[Array]:
        assert isinstance(path, MarketState)
        time, curve = self.times[date], self.assets[0]
        # It lacks the two measures' small drift up to the horizon. That only shifts what the rule
        # sees, and any rule is valid.
        driver = path.short_rate(curve, time) if time > path.fitted.time else np.zeros(1)
        return [self.swaption.intrinsic(path, date, deflated=True), driver]


class SwaptionHolder(TrainedHolder):
    """Its cashflows are values at the horizon, which paths from there on give samples of."""

    problem: SwaptionProblem

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        swaption, before = self.problem.swaption, np.empty(0)
        horizon, end = swaption.horizon, max(swaption.end, swaption.horizon)
        bond = np.exp(path.log_bonds(swaption.assets[0], horizon, np.array([end]))[0])
        for date, states, alive, earned in self._exercises(path):
            if self.problem.times[date] <= horizon:
                yield Cashflow(horizon, (earned > 0) * swaption.exercised(path, date, horizon))
            else:
                if date and self.problem.times[date - 1] > horizon:
                    gains = self.hedge.gains(date, before, states).reshape(alive.shape)
                    earned = earned - alive * gains / self.problem.discounts[date]
                yield Cashflow(horizon, bond * earned)
            before = states


@dataclass(frozen=True, slots=True)
class SimulatedBermudan(Exercisable):
    swaption: SwapRight

    @classmethod
    def of(cls, market: Market, swaption: SwapRight, seed: int) -> "SimulatedBermudan":
        problem, horizon = SwaptionProblem(market, swaption), swaption.horizon
        holder = SwaptionHolder(problem, default_spec(problem, _RULE.type), seed, horizon)
        holder.cost_seconds += len(problem.times) * problem.cost_seconds
        last = max(swaption.exercises[-1], horizon + JUST_AFTER)
        return cls(swaption.assets, last, None, problem.right, _RULE, holder, swaption)

    @property
    def dates(self) -> tuple[float, ...]:
        looks = (time for time in self.swaption.dates if time < self.maturity)
        return tuple(sorted({*looks, self.swaption.horizon, self.maturity}))

    @property
    def kinks(self) -> tuple[float, ...]:
        return ()

    @property
    def is_abrupt(self) -> bool:
        return True

    def state(self, horizon: float) -> State | None:
        return State(self.assets) if self.swaption.exercises[0] > horizon else None
