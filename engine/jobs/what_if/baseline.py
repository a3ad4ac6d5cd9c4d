"""A book's simulated scenarios with its loss in each, which every trade on it is compared with."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.elementary import flat
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import (
    Round,
    Rounds,
    block_task,
    essential_seconds,
    gather_items,
    item_task,
)
from engine.core.subjobs import delegated
from engine.estimators.importance_sampling import Proposal
from engine.jobs.risk.portfolio import Portfolio
from engine.jobs.what_if.sampling import Part, SummedLosses, Valuation, valuation_of
from engine.market.state import AtHorizon, MarketState
from engine.measures.changes import Figure, Figures, SampledLosses

_FIRST_COUNT, _MOST_COUNT, _LEAST_COUNT = 512, 4096, 16
"""Scenarios in each replicate."""
_NOISE_SHARE = 0.6
"""The book's noise is brought under this share of its target, to leave room for a trade's."""
_MOST_KEPT, _CAP_SHARE = 2**23, 1 / 4
"""The numbers that are kept of the scenarios, and the share of the time cap that they may cost."""


@record
class Baseline:
    """The weights and the losses have shape (replicates, scenarios)."""

    valuation: Valuation
    proposal: Proposal
    batches: list[tuple[int, int]]
    """The (start, count) of each batch, from which its scenarios can be drawn again."""
    weights: Array
    losses: SampledLosses

    def figures(self, portfolio: Portfolio) -> list[Figure]:
        goal = portfolio.goal
        return [*map(Figures(self.losses, self.weights, goal.confidence).of, goal.measures)]


@block_task
def book_alone(portfolio: Portfolio, valuation: Valuation, _: None) -> SummedLosses:
    """Return the model of the book's loss, in its own scenarios."""
    model = portfolio.scenario_model(valuation.setup.choice.step_halvings)
    return SummedLosses(model, [Part(portfolio, valuation, "book")], portfolio)


@item_task
def baseline_block(
    portfolio: Portfolio, shared: tuple[Valuation, Proposal], batch: tuple[int, int]
) -> tuple[Array, SampledLosses]:
    """Return the weights and the losses in a (start, count) of scenarios."""
    valuation, proposal = shared
    model = book_alone(portfolio, valuation, None)
    normals, weights = model.draw([proposal], *batch)
    (losses,) = model.losses(normals, batch[0])
    return weights, losses


def _is_too_noisy(portfolio: Portfolio, baseline: Baseline) -> bool:
    goal = portfolio.goal
    return any(
        figure.above > _NOISE_SHARE * goal.target(measure, figure.estimate, portfolio.rounding)
        for measure, figure in zip(goal.measures, baseline.figures(portfolio), strict=True)
    )


def sampled_baseline(portfolio: Portfolio) -> Rounds[Baseline]:
    """Return a book's baseline, with scenarios enough for its accuracy if the cap allows."""
    valuation = yield from valuation_of(portfolio, refine=True)
    model, cap = book_alone(portfolio, valuation, None), portfolio.goal.seconds
    proposal = yield from delegated(model.proposal(), book_alone, valuation)

    def count_within(seconds: float) -> int:
        count = seconds / (REPLICATES * model.cost_seconds)
        return power_of_two(np.clip(count, _LEAST_COUNT, _MOST_COUNT))

    most = count_within(_CAP_SHARE * cap)
    drawn, wanted = 0, min(_FIRST_COUNT, count_within(essential_seconds(cap)))
    spans, found = list[tuple[int, int]](), list[tuple[Array, SampledLosses]]()
    while True:
        more = model.in_batches(drawn, wanted)
        shared = valuation, proposal
        work = Round(baseline_block, more.blocks, shared, more.cost_seconds, essential=not drawn)
        if (summaries := (yield from gather_items(work))) is None:
            break
        spans, found = spans + more.spans, found + summaries
        weights, losses = zip(*found, strict=True)
        baseline = Baseline(
            valuation, proposal, spans, np.hstack(weights), SampledLosses.joined(losses)
        )
        drawn, wanted = wanted, 2 * wanted
        if wanted > most or not _is_too_noisy(portfolio, baseline):
            break
    return baseline


def _by_replicate(parts: Iterable[Array], lanes: list[int]) -> Array:
    """Return batches of lanes as one, in which each replicate's lanes are together."""
    pairs = zip(parts, lanes, strict=True)
    split = [flat(a, (*a.shape[:-1], n)).reshape(*a.shape[:-1], REPLICATES, -1) for a, n in pairs]
    return np.concatenate(split, axis=-1).reshape(*split[0].shape[:-2], -1)


class BaselineScenarios:
    """What a process makes from a `Baseline`, to try trades in its scenarios."""

    def __init__(self, portfolio: Portfolio, baseline: Baseline) -> None:
        self._portfolio, self.baseline = portfolio, baseline
        self.part = Part(portfolio, baseline.valuation, "book")
        self.model = portfolio.scenario_model(baseline.valuation.setup.choice.step_halvings)
        self.figures = baseline.figures(portfolio)
        claims = portfolio.book.observed
        self._assets = sorted({asset for claim in claims for asset in claim.assets})

    def _drawn_again(self) -> Iterator[MarketState]:
        summed = book_alone(self._portfolio, self.baseline.valuation, None)
        for start, count in self.baseline.batches:
            yield summed.scenarios(summed.draw([self.baseline.proposal], start, count)[0])

    @cached_property
    def states(self) -> AtHorizon | None:
        """The scenarios without their paths, unless they are too large to keep."""
        ends = []
        for states in self._drawn_again():
            if self.baseline.weights.size * (len(self._assets) + len(states.shocks)) > _MOST_KEPT:
                return None
            ends.append(self._ends(states))
        return self._joined(ends, [REPLICATES * count for _, count in self.baseline.batches])

    def _ends(self, states: MarketState) -> AtHorizon:
        market = self._portfolio.market
        stochastic = (a for a in self._assets if market.assets[a].model.stochastic_variance)
        variances = {asset: states.variance(asset, states.time).copy() for asset in stochastic}
        return AtHorizon(
            market, {a: states.log_spot(a) for a in self._assets}, variances, states.shocks
        )

    def _joined(self, ends: list[AtHorizon], lanes: list[int]) -> AtHorizon:
        logs = {a: _by_replicate((each.logs[a] for each in ends), lanes) for a in ends[0].logs}
        variances = {
            a: _by_replicate((each.variances[a] for each in ends), lanes) for a in ends[0].variances
        }
        shocks = {
            f: _by_replicate((each.shocks[f] for each in ends), lanes) for f in ends[0].shocks
        }
        return AtHorizon(self._portfolio.market, logs, variances, shocks)
