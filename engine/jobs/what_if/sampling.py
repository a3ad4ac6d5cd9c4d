"""Losses of a book and of a trade, apart, in scenarios that they share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import BLOCK_SECONDS, Rounds, batches, essential_seconds, pack
from engine.core.subjobs import if_in_time, within
from engine.estimators.auto import choose
from engine.estimators.importance_sampling import QUARTERS, Proposal, ProposalSampler, batch_size
from engine.estimators.nesting.scheme import Allocation, InnerMeans
from engine.estimators.pilot import run_pilot
from engine.estimators.problem import DirectLosses, Layer, ModelChoice, Setup
from engine.jobs.risk.portfolio import Portfolio
from engine.market.scenarios.scenario_model import ScenarioModel
from engine.market.state import MarketState
from engine.measures.changes import Errors, SampledLosses

_SUBSAMPLED_DRAWS = 16
"""Multilevel sampling starts with few draws, so a plain mean takes so many times more."""
_FIRST_SCENARIOS = 2**11
"""About how many scenarios the pilots and the first estimate take. No time cap stops them."""
_STAGE_SHARE = 1 / 6
"""The share of the time cap for each of four stages: fitting and checking, for book and trade."""


@record
class Valuation:
    """How a portfolio's loss is found in a scenario: its tables and fits, and any inner samples."""

    setup: Setup
    allocation: Allocation | None = None


def valuation_of(portfolio: Portfolio, *, refine: bool) -> Rounds[Valuation]:
    """Return the valuation that a short risk job on the portfolio arrives at.

    Closed forms need that job only to `refine` their tables and grids.
    """
    routes = {holding.route for holding in portfolio.simulated}
    if not (routes or refine):
        precomputed = yield from portfolio.precompute(0, 0, 0)
        assert precomputed
        return Valuation(Setup(ModelChoice(), precomputed))
    seconds, method = _STAGE_SHARE * portfolio.goal.seconds, portfolio.request.method
    choosing = choose(
        portfolio, method, simulated=bool(routes), discretised="discretised" in routes
    )
    driver = (yield from within(choosing, seconds)).driver
    assessment = yield from if_in_time(within(driver.converge(), seconds))
    sampling = assessment.sampling if assessment else driver.sampling
    if allocation := sampling.plan.allocation if sampling.plan else None:
        samples = allocation.samples * (_SUBSAMPLED_DRAWS if allocation.alias else 1)
        allocation = replace(allocation, samples=samples)
    lane_seconds = essential_seconds(portfolio.goal.seconds) / _FIRST_SCENARIOS
    return cheaper(portfolio, Valuation(sampling.setup, allocation), lane_seconds)


def cheaper(portfolio: Portfolio, valuation: Valuation, seconds: float) -> Valuation:
    """Return the valuation, with fewer inner samples if a scenario would cost more than that."""
    while (allocation := valuation.allocation) and allocation.samples > 1:
        if Part(portfolio, valuation, "").cost_seconds <= seconds:
            break
        valuation = replace(
            valuation, allocation=replace(allocation, samples=allocation.samples // 2)
        )
    return valuation


class Part:
    """A book or a trade, which can be valued in any scenario that shows all that it observes."""

    def __init__(self, portfolio: Portfolio, valuation: Valuation, name: str) -> None:
        self.valuation, self._model, self._name = valuation, portfolio.model(valuation.setup), name
        common = valuation.setup.precomputed.errors
        bias = common.table_bias + common.step_bias + common.pricer_bias + portfolio.rounding
        self.errors = Errors(bias, common.today)

    @property
    def cost_seconds(self) -> float:
        inner, allocation = self._model.inner, self.valuation.allocation
        sampling = (
            allocation.cost(inner, allocation.samples).seconds if inner and allocation else 0.0
        )
        return (self._model.cost_seconds + 2 * sampling) * (1 + self._model.approximate)

    @property
    def call_seconds(self) -> float:
        """What its losses cost at all, however few the scenarios."""
        inner, allocation = self._model.inner, self.valuation.allocation
        call = allocation.call_seconds(inner) if inner and allocation else 0.0
        return (self._model.call_seconds + call) * (1 + self._model.approximate)

    def _inner_means(
        self, states: MarketState, lanes: int, key: Key, *, doubled_step: bool = False
    ) -> Array:
        """Return two independent means in each scenario, or zeros if nothing is nested."""
        inner, allocation = self._model.inner, self.valuation.allocation
        if not (inner and allocation):
            return np.zeros((2, 1))
        given = inner.given(states, lanes, doubled_step=doubled_step)
        means = InnerMeans(inner, given, allocation, Stream(*key, self._name))
        return means.mean(np.tile(np.arange(lanes), 2), allocation.samples).reshape(2, lanes)

    def plain(self, states: MarketState, lanes: int, key: Key) -> Array:
        (direct,) = self._model.direct(states, lanes, [Layer.FIT])
        return np.asarray(direct + self._inner_means(states, lanes, key).mean(axis=0))

    def losses(
        self, states: MarketState, doubled: MarketState | None, lanes: int, key: Key
    ) -> SampledLosses:
        """Return them by replicate. `doubled` is the same scenarios with longer steps, if any."""
        model, fitted = self._model, self.valuation.setup.fit is not None
        layers = [Layer.FIT, Layer.WITH_BIAS, Layer.PER_REPLICATE] if fitted else [Layer.FIT]
        found = model.direct_with_errors(states, lanes, layers)
        direct, *variants = found.by_layer
        means, step = self._inner_means(states, lanes, key), None
        losses = direct + means.mean(axis=0)
        if doubled or model.approximate:
            (coarse,) = model.direct(doubled or states, lanes, [Layer.DOUBLED_STEP])
            inner = self._inner_means(doubled or states, lanes, key, doubled_step=True)
            step = coarse + inner.mean(axis=0) - losses
        biases = [each for each in (found.table_errors, found.pricer_errors) if each is not None]
        if fitted:
            biases.append(np.abs(variants[0] - direct))
        bias = np.sum(biases, axis=0) if biases else None
        noise = variants[1] - direct if fitted else None
        half = (means[0] - means[1]) / 2 if model.inner else None
        errors = (
            None if each is None else each.reshape(REPLICATES, -1)
            for each in (bias, noise, step, half)
        )
        return SampledLosses(losses.reshape(REPLICATES, -1), *errors)


class Batches(NamedTuple):
    """Batches of scenarios, each as its (start, count): in order, and gathered into blocks."""

    spans: list[tuple[int, int]]
    blocks: list[list[tuple[int, int]]]
    cost_seconds: float


class SummedLosses:
    """The `LossModel` of some parts' sum, in the scenarios of one model.

    For a pilot it is also the problem, with the goal of the `book`.
    """

    inner = None

    def __init__(self, model: ScenarioModel, parts: Sequence[Part], book: Portfolio) -> None:
        self._model, self.parts, self._seed = model, parts, book.goal.seed
        self.goal, self._tilt = book.goal, book.request.method.importance_sampling
        self.call_seconds = sum(part.call_seconds for part in parts)
        self.dimension, self.factors, self.approximate = (
            model.dimension,
            model.factors,
            model.approximate,
        )
        self.directions, self.cost_seconds = (
            model.directions,
            sum(part.cost_seconds for part in parts),
        )

    def model(self, setup: Setup) -> "SummedLosses":
        return self

    def in_batches(self, drawn: int, wanted: int, proposals: int = 1) -> Batches:
        """Cut each replicate's further scenarios, from each of so many proposals, into batches."""
        in_a_block = max(BLOCK_SECONDS, self.call_seconds) / (REPLICATES * self.cost_seconds)
        size = power_of_two(max(min(in_a_block, batch_size(self)) / proposals, QUARTERS))
        parts = batches(wanted - drawn, size, drawn)
        spans = [(part.start, part.stop - part.start) for part in parts]
        costs = [
            self.call_seconds + proposals * count * REPLICATES * self.cost_seconds
            for _, count in spans
        ]
        return Batches(spans, pack(spans, costs), sum(costs))

    def scenarios(self, normals: Array, *, doubled_step: bool = False) -> MarketState:
        return self._model.states(normals, doubled_step=doubled_step)

    def direct(self, scenarios: MarketState, lanes: int, layers: Sequence[Layer]) -> list[Array]:
        return [
            np.sum(
                [part.plain(scenarios, lanes, (self._seed, "pilot")) for part in self.parts],
                axis=0,
            )
        ]

    def direct_with_errors(
        self, scenarios: MarketState, lanes: int, layers: Sequence[Layer]
    ) -> DirectLosses:
        raise NotImplementedError("each part shows its own errors")

    def proposal(self) -> Rounds[Proposal]:
        """Return the importance sampling that a pilot finds. Its blocks take this object."""
        problem: Any = self
        setup = self.parts[0].valuation.setup
        return (yield from run_pilot(problem, setup, None, 0.0, self._tilt)).proposal

    def draw(self, proposals: Sequence[Proposal], start: int, count: int) -> tuple[Array, Array]:
        """Return so many scenarios of each replicate from each proposal, weighted as one
        mixture."""
        samplers = (
            ProposalSampler(p, self, (self._seed, "what if", i)) for i, p in enumerate(proposals)
        )
        drawn = [each.draw(start, count)[0].reshape(-1, REPLICATES, count) for each in samplers]
        normals = np.concatenate(drawn, axis=2).reshape(self.dimension, -1)
        along = self.directions.along(normals)
        density = sum(np.array(p.quarters) @ p.ratios(along, p.quarters) for p in proposals)
        return normals, np.reshape(QUARTERS * len(proposals) / density, (REPLICATES, -1))

    def losses(self, normals: Array, start: int) -> list[SampledLosses]:
        """Return each part's losses in the scenarios that begin at that `start`."""
        states, key = self.scenarios(normals), (self._seed, "inner", start)
        doubled = self.scenarios(normals, doubled_step=True) if self.approximate else None
        return [part.losses(states, doubled, normals.shape[1], key) for part in self.parts]
