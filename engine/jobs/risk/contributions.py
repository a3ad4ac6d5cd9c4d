"""Euler contributions: each part's mean loss in the scenarios at VaR, or beyond it for ES.

The method that estimated the total picks those scenarios; the parts are then revalued in them
afresh, so contributions work alike under every method. A regression of each part on the total
moves the sample's mean on to the reported figure, and so makes the parts add up to it.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from pydantic_core import to_json

from engine.core.arrays import Array, Indices
from engine.core.codec import encode, record
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import (
    BLOCK_SECONDS,
    Round,
    Rounds,
    batches,
    block_task,
    gather,
    gather_items,
    pack,
)
from engine.estimators.importance_sampling import QUARTERS, Proposal, ProposalSampler, batch_size
from engine.estimators.levels import Cost
from engine.estimators.nesting.scheme import InnerMeans
from engine.estimators.outer_sampling import Sampling
from engine.estimators.problem import Layer, ModelChoice, Precomputed, Setup
from engine.jobs.risk.parts import PartSums, PartValuer, distinct_part_names
from engine.jobs.risk.portfolio import Portfolio
from engine.jobs.risk.subbooks import Subbook, rows_of, smallest_subbooks, whole_book
from engine.market.state import MarketState
from engine.measures.figures import AtLevel
from engine.measures.replicates import critical_value, jackknife_error, leave_one_out
from engine.schema.errors import refuse
from engine.schema.limits import MAX_CONTRIBUTION_BYTES
from engine.schema.measures import ValueAtRisk
from engine.schema.results import Contribution, MeasureResult
from engine.valuation.bundles import bundled
from engine.valuation.exact import unpriced
from engine.valuation.fused_gbm import FROM_TODAY
from engine.valuation.revaluation import path_payoffs

_BATCHES, _IN_A_ROUND = 16, 4
"""The independent batches whose spread gives the bounds, and how many are revalued together. The
first so many run whatever the time."""
_WINDOW, _LEAST_KEPT = 1.25, 0.25
"""VaR's scenarios are within this factor of its tail probability; this share always stays."""
_STAGE_SECONDS = 0.1
"""A batch's most cost on each of picking scenarios, revaluing them, and today's values."""
_COUNTS, _SAMPLES, _REVALUED, _TODAY_PATHS = (16, 1024), (2, 32), (32, 2048), (4, 64)
"""The least and the most of each size in `ContributionSizes`, as time allows. All are heuristic."""
_USUAL_REVALUED = 256
_CONTRIBUTION_BYTES = 95  # A contribution's JSON, without its key.
_ELEMENTS, _ROWS_AT_ONCE = 2**22, 2**9
"""The most normals, or holdings times scenarios, that a block holds, and the most holdings."""
_NORMAL_SECONDS = 1e-8


@record
class ContributionSizes:
    """How much one batch draws."""

    count: int
    picking_samples: int
    """The scenarios in each replicate to pick the tail from, and the inner samples in each."""
    revalued: int
    samples: int
    """The most scenarios that are revalued for a measure, and the inner samples in each."""
    today_paths: int


@record
class ContributionPlan:
    """What the batches share. For each VaR or ES there is its figure and its window."""

    sampling: Sampling
    sizes: ContributionSizes
    figures: list[float]
    windows: list[tuple[float, float]]
    riskless: bool


def _tails(portfolio: Portfolio) -> dict[int, AtLevel]:
    """Return the measures that have contributions, by their places."""
    return {at: m for at, m in enumerate(portfolio.request.measures) if isinstance(m, AtLevel)}


def check_size(portfolio: Portfolio) -> None:
    """Refuse contributions that would make the result too large to store and to send."""
    if portfolio.request.contributions:
        names = distinct_part_names(portfolio)
        tails = len(_tails(portfolio))
        size = tails * (len(to_json(names)) + _CONTRIBUTION_BYTES * len(names))
        if size > MAX_CONTRIBUTION_BYTES:
            raise refuse(
                "/contributions",
                f"of {len(names):,} parts to {tails} measures would take {size // 2**20} MiB, "
                f"over the limit of {MAX_CONTRIBUTION_BYTES // 2**20}; group them by book",
            )


def tail_weights(losses: Array, weights: Array, beyond: float, within: float) -> Array:
    """Return each scenario's share of the tail between two probabilities. Ties share alike."""
    _, places = np.unique(-losses, return_inverse=True)
    masses = np.bincount(places, weights) / weights.sum()
    reached = np.cumsum(masses)
    overlap = np.clip(reached, beyond, within) - np.clip(reached - masses, beyond, within)
    shares: Array = (overlap / np.maximum(masses, 1e-300))[places] * weights
    return shares / float(shares.sum())


def _centred(shares: Array, gaps: Array) -> Array:
    """Return the shares, no further from VaR on one side than on the other, where loss may jump."""
    within = gaps[shares > 0]
    least = np.quantile(np.abs(within), _LEAST_KEPT, method="higher")
    kept: Array = shares * (np.abs(gaps) <= max(min(-within.min(), within.max()), least))
    return kept / float(kept.sum())


def thinned(shares: Array, most: int, offset: float) -> Array:
    """Return the shares after systematic resampling to no more than so many scenarios."""
    if np.count_nonzero(shares) <= most:
        return shares
    picks = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(most) + offset) / most)
    return np.bincount(picks, minlength=len(shares)) / most


@record
class Picked:
    """The scenarios that one batch picked, by their lanes among all that it drew."""

    batch: int
    lanes: Indices
    moments: Array
    """Each measure's shares, and their products with the gaps, shape (2, measures, lanes)."""
    gaps: Array
    """Each measure's mean gap from its figure, and the mean square, shape (measures, 2)."""


def _key(portfolio: Portfolio, batch: int) -> Key:
    return portfolio.goal.seed, "contributions", batch


def _drawn(
    portfolio: Portfolio, plan: ContributionPlan, batch: int
) -> Iterator[tuple[Array, Array]]:
    """Yield a batch's normals and weights, in parts that stay near the cache."""
    model = portfolio.model(plan.sampling.setup)
    source = ProposalSampler(plan.sampling.proposal, model, _key(portfolio, batch))
    size = min(batch_size(model), plan.sizes.count)
    return (source.draw(start, size) for start in range(0, plan.sizes.count, size))


def _total_losses(
    portfolio: Portfolio, plan: ContributionPlan, normals: Array, stream: Stream
) -> Array:
    """Return the book's loss in each scenario, by the method that estimated the total."""
    sampling, lanes = plan.sampling, normals.shape[1]
    if plan.riskless:
        return np.zeros(lanes)
    model = portfolio.model(sampling.setup)
    scenarios = model.scenarios(normals)
    (total,) = model.direct(scenarios, lanes, [Layer.FIT])
    if model.inner and sampling.plan:
        given = model.inner.given(scenarios, lanes)
        inner = InnerMeans(model.inner, given, sampling.plan.allocation, stream)
        total += inner.mean(np.arange(lanes), plan.sizes.picking_samples)
    return total


@block_task
def picking_block(portfolio: Portfolio, plan: ContributionPlan, numbers: list[int]) -> list[Picked]:
    """Return each of these batches' scenarios in the tails. They are valued side by side."""
    stream, drawn = Stream(*_key(portfolio, numbers[0])), []
    for parts in zip(*(_drawn(portfolio, plan, batch) for batch in numbers), strict=True):
        normals, weights = map(np.hstack, zip(*parts, strict=True))
        totals = _total_losses(portfolio, plan, normals, stream)
        drawn.append(np.reshape([totals, weights], (2, len(numbers), -1)))
    by_batch = zip(
        numbers, *np.concatenate(drawn, axis=2), stream.uniforms(len(numbers)), strict=True
    )
    return [_picked(plan, *each) for each in by_batch]


def _picked(
    plan: ContributionPlan, batch: int, totals: Array, weights: Array, offset: float
) -> Picked:
    """Return a batch's scenarios in each measure's tail. The `offset` is for thinning them."""
    gaps = totals - np.array(plan.figures)[:, np.newaxis]
    shares = np.empty((len(plan.figures), len(totals)))
    for share, gap, (beyond, within) in zip(shares, gaps, plan.windows, strict=True):
        tail = tail_weights(totals, weights, beyond, within)
        share[:] = thinned(_centred(tail, gap) if beyond else tail, plan.sizes.revalued, offset)
    moments, picked = np.array([shares, shares * gaps]), np.flatnonzero(shares.any(axis=0))
    return Picked(batch, picked, moments.take(picked, axis=2), (moments * gaps).sum(axis=2).T)


def _picked_normals(
    portfolio: Portfolio, plan: ContributionPlan, picked: Picked
) -> Iterator[Array]:
    """Draw a batch again, and yield the normals of the scenarios that it picked."""
    first = 0
    for normals, weights in _drawn(portfolio, plan, picked.batch):
        among = picked.lanes[(first <= picked.lanes) & (picked.lanes < first + len(weights))]
        yield normals.take(among - first, axis=1)
        first += len(weights)


class _LatestScenarios:
    """The scenarios of the round in hand, which a process draws again once for all its blocks."""

    def __init__(self, portfolio: Portfolio) -> None:
        self._portfolio, self._latest = portfolio, dict[bytes, MarketState]()

    def of(self, plan: ContributionPlan, picked: list[Picked]) -> MarketState:
        key = encode((plan.sampling.proposal, [(each.batch, each.lanes) for each in picked]))
        if (found := self._latest.get(key)) is None:
            parts = (_picked_normals(self._portfolio, plan, batch) for batch in picked)
            normals = np.hstack([*chain(*parts)])
            found = self._portfolio.model(plan.sampling.setup).scenarios(normals)
            self._latest = {key: found}
        return found


@block_task
def contribution_block(
    portfolio: Portfolio, shared: tuple[ContributionPlan, list[Picked]], rows: Indices
) -> list[PartSums]:
    """Return the parts of the subbook in those `rows`, for each batch."""
    plan, picked = shared
    setup, sizes = plan.sampling.setup, plan.sizes
    precision = portfolio.precision(setup.precomputed.refinements)
    valuer = PartValuer(portfolio, rows, setup.choice.step_halvings, precision, by_part=True)
    scenarios = portfolio.built(_LatestScenarios).of(plan, picked)
    moments, key = [batch.moments for batch in picked], _key(portfolio, picked[0].batch)
    return valuer.nested_losses(scenarios, moments, sizes.samples, key, sizes.today_paths)


def reconciled(
    keys: Sequence[str], parts: Array, margins: Array, total: float
) -> list[Contribution]:
    """Return the parts, with the total's remainder put in the least certain and their bounds."""
    scale = margins.max() + 1e-9 * np.abs(parts).max() + 1e-300
    variances = ((margins + 1e-9 * np.abs(parts) + 1e-300) / scale) ** 2
    moves = (total - parts.sum()) * variances / variances.sum()
    rows = zip(keys, (parts + moves).tolist(), (margins + np.abs(moves)).tolist(), strict=True)
    return [Contribution(key=k, estimate=at, lower=at - by, upper=at + by) for k, at, by in rows]


class _Work(NamedTuple):
    """The sizes of a batch, with what a round of batches costs to pick and to revalue."""

    sizes: ContributionSizes
    picking: Cost
    revaluing: Cost
    picked_together: int
    """The batches in a block that picks. There are several if the call costs more than one does."""
    blocks: list[Indices]
    """The rows of each subbook."""

    @property
    def seconds(self) -> float:
        return self.picking.seconds + self.revaluing.seconds


def _work(portfolio: Portfolio, sampling: Sampling, outer: float, whole_room: Cost) -> _Work:
    """Return how much a batch should draw, for a first round that fits in `whole_room`."""
    setup, tails = sampling.setup, len(_tails(portfolio))
    # A batch has three stages.
    room = Cost(
        min(whole_room.seconds / (3 * _IN_A_ROUND), _STAGE_SECONDS),
        whole_room.inner_samples / (3 * _BATCHES),
    )
    precision = portfolio.precision(setup.precomputed.refinements)
    parts = smallest_subbooks(portfolio, setup.choice.step_halvings, precision, by_part=True)
    whole, inner = whole_book(parts).cost, portfolio.inner_sampler(setup.choice)

    def affordable(cost: Cost, limits: tuple[int, int]) -> float:
        """Return how many of these fit. The lower limit overrules the time, but not the samples."""
        in_time = np.clip(room.seconds / max(cost.seconds, 1e-12), *limits)
        return min(float(in_time), room.inner_samples / max(cost.inner_samples, 1e-9))

    picking, picking_samples, call = Cost(), 0, 0.0
    if inner and sampling.plan:
        allocation, most = sampling.plan.allocation, room.inner_samples / (REPLICATES * _COUNTS[0])
        picking_samples = allocation.samples
        while allocation.cost(inner, picking_samples).inner_samples > most and picking_samples > 1:
            picking_samples //= 2
        picking, call = allocation.cost(inner, picking_samples), allocation.call_seconds(inner)
    # The normals are drawn again for the revaluing.
    redrawing = portfolio.model(setup).dimension * _NORMAL_SECONDS
    point = Cost(REPLICATES * (outer + picking.seconds), REPLICATES * picking.inner_samples)
    count = affordable(point._replace(seconds=point.seconds + REPLICATES * redrawing), _COUNTS)
    count = max(power_of_two(count), QUARTERS)
    each = _sample_cost(portfolio, setup.choice.step_halvings)
    sample = Cost(_REVALUED[0] * each.seconds, _USUAL_REVALUED * tails * each.inner_samples)
    samples = max(int(affordable(sample, _SAMPLES)), 1)
    lane = Cost(whole.lane + samples * each.seconds, samples * each.inner_samples)
    most_held = _ELEMENTS / (_IN_A_ROUND * max(portfolio.model(setup).dimension, _ROWS_AT_ONCE))
    revalued = max(int(min(affordable(lane, _REVALUED), most_held) / tails), 4)
    bundles = bundled(portfolio.market, unpriced(portfolio.market, portfolio.book.holdings), 0.0)
    path = Cost(whole.path, sum(map(path_payoffs, bundles)) / portfolio.simulated_positions)
    paths = max(power_of_two(affordable(path, _TODAY_PATHS)), 2)
    sizes = ContributionSizes(count, picking_samples, revalued, samples, paths)
    seconds, spent = np.array([tails * revalued, paths]) @ np.array([lane, path])
    seconds += count * REPLICATES * redrawing
    points = _IN_A_ROUND * count
    together = power_of_two(np.clip(call / (count * point.seconds), 1, _IN_A_ROUND))
    calls = call * _IN_A_ROUND / together
    return _Work(
        sizes,
        picking=Cost(points * point.seconds + calls, points * point.inner_samples),
        revaluing=Cost(_IN_A_ROUND * seconds + whole.setup, _IN_A_ROUND * spent),
        picked_together=together,
        blocks=[*_blocks(parts, _IN_A_ROUND * tails * revalued, sizes)],
    )


def _sample_cost(portfolio: Portfolio, step_halvings: int) -> Cost:
    """Return the cost of one inner sample of every simulated part."""
    simulated = [each for each in portfolio.book.holdings if each.is_simulated(portfolio.horizon)]
    if not simulated:
        return Cost()
    sampler = portfolio.book_sampler(simulated, ModelChoice(step_halvings))
    controls = sampler.controls(FROM_TODAY)
    return Cost(sampler.cost_seconds(controls).sum(), sampler.inner_samples(controls).sum())


def _blocks(parts: Sequence[Subbook], lanes: int, sizes: ContributionSizes) -> Iterator[Indices]:
    """Yield the rows of subbooks that each take about a block's time in so many lanes."""
    # An inner sample with its controls costs about three paths, of which `lane_path` has 32.
    per_lane, paths = 3 * sizes.samples / REPLICATES, _IN_A_ROUND * sizes.today_paths
    costs = (part.cost for part in parts)
    seconds = [cost.setup_seconds(paths) + lanes * cost.lane_seconds(per_lane) for cost in costs]
    seconds = [max(each, BLOCK_SECONDS / _ROWS_AT_ONCE) for each in seconds]
    for some in pack(parts, seconds, BLOCK_SECONDS):
        yield rows_of(whole_book(some))


def _batch_means(
    portfolio: Portfolio, plan: ContributionPlan, work: _Work, numbers: range, *, essential: bool
) -> Rounds[list[tuple[Array, Array]]]:
    """Return each batch's means over the tails and their pricers' errors, or none if time ran out.

    The means have shape (2, measures, 1 + parts). The last axis has the total's gap from the
    figure, and then each part's loss. The first has those, and then their products with that gap.
    """
    blocks = [[*numbers[some]] for some in batches(len(numbers), work.picked_together)]
    picking = Round(picking_block, blocks, plan, work.picking.seconds, essential)
    if not (picked := (yield from gather_items(picking))):
        return []
    seconds = work.revaluing.seconds
    revaluing = Round(contribution_block, work.blocks, (plan, picked), seconds, essential)
    if (summaries := (yield from gather(revaluing))) is None:
        return []
    shape = len(picked), len(plan.figures), len(distinct_part_names(portfolio))
    sums, errors = np.zeros((*shape, 2)), np.zeros(shape)
    for summary in summaries:
        for place, found in enumerate(summary):
            sums[place][:, found.parts] += found.sums
            errors[place][:, found.parts] += found.pricer_errors
    means = (np.hstack([p.gaps[:, np.newaxis], s]) for p, s in zip(picked, sums, strict=True))
    return [(np.moveaxis(each, -1, 0), error) for each, error in zip(means, errors, strict=True)]


def _regressed(sums: Array, rounding: float) -> tuple[Array, Array, Array]:
    """Return the parts at the reported figures, their errors, and their slopes on those figures."""
    # The first row has all the batches, and each other row leaves one out.
    pooled = np.concatenate([[sums.mean(axis=0)], leave_one_out(sums)])
    means, products = pooled.swapaxes(0, 1)
    gap = means[..., :1]
    covariances = products - gap * means
    varies = covariances[..., :1] > np.maximum(100 * rounding**2, 1e-10 * gap**2)
    slopes = varies * covariances[..., 1:] / np.where(varies, covariances[..., :1], 1.0)
    parts = means[..., 1:] - slopes * gap
    return parts[0], jackknife_error(parts[1:]), slopes[0]


def first_round_seconds(portfolio: Portfolio, sampling: Sampling, room: Cost) -> float:
    """Return the cost of the batches that run whatever the time, which may be more than `room`."""
    if not (portfolio.request.contributions and _tails(portfolio)):
        return 0.0
    return _work(portfolio, sampling, portfolio.model(sampling.setup).cost_seconds, room).seconds


def with_contributions(
    portfolio: Portfolio, sampling: Sampling | None, results: list[MeasureResult], room: Cost
) -> Rounds[tuple[list[MeasureResult], float]]:
    """Return the results with contributions, and the inner samples spent, within about `room`.

    `sampling` is the one behind the results, or None for a riskless book.
    """
    goal, riskless = portfolio.goal, sampling is None
    if not (tails := _tails(portfolio)):
        return results, 0.0
    if sampling is None:
        setup = Setup(ModelChoice(), Precomputed())
        sampling = Sampling(setup, Proposal.plain(portfolio.model(setup)), np.zeros(0))
    outer = 1e-5 if riskless else portfolio.model(sampling.setup).cost_seconds
    work = _work(portfolio, sampling, outer, room)
    spans = [(1 - m.level, isinstance(m, ValueAtRisk)) for m in tails.values()]
    windows = [(tail / _WINDOW, tail * _WINDOW) if at else (0.0, tail) for tail, at in spans]
    totals = [results[place].estimate for place in tails]
    plan = ContributionPlan(sampling, work.sizes, totals, windows, riskless)
    done = list[tuple[Array, Array]]()
    for first in range(0, _BATCHES, _IN_A_ROUND):
        numbers = range(first, first + _IN_A_ROUND)
        more = yield from _batch_means(portfolio, plan, work, numbers, essential=not done)
        if not more:
            break
        done += more
    means, pricer_errors = map(np.array, zip(*done, strict=True))
    results, names = list(results), distinct_part_names(portfolio)
    critical = critical_value(goal.confidence, len(done))
    found = *_regressed(means, portfolio.rounding), pricer_errors.mean(axis=0)
    for place, parts, errors, slopes, biases in zip(tails, *found, strict=True):
        total = results[place]
        margins = np.hypot(critical * errors, slopes * (total.upper - total.lower) / 2) + biases
        contributions = reconciled(names, parts, margins, total.estimate)
        results[place] = total.model_copy(update={"contributions": contributions})
    spent = work.picking.inner_samples + work.revaluing.inner_samples
    return results, spent * len(done) / _IN_A_ROUND
