"""Euler contributions: each part's mean loss in the scenarios at VaR, or beyond it for ES.

The method that estimated the total picks those scenarios; the parts are then revalued in them
afresh, so contributions work alike under every method. A regression of each part on the total
moves the sample's mean on to the reported figure, and so makes the parts add up to it.
"""

from collections.abc import Sequence

import numpy as np
from pydantic_core import to_json

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import Round, Rounds, attempt, batches, block_task, require
from engine.estimators.importance_sampling import QUARTERS, Proposal, ProposalSampler, batch_size
from engine.estimators.levels import Cost
from engine.estimators.nesting.scheme import InnerMeans
from engine.estimators.outer_sampling import Sampling
from engine.estimators.problem import Layer, ModelChoice, Precomputed, Setup
from engine.jobs.risk.parts import part_names, part_valuer
from engine.jobs.risk.portfolio import Portfolio
from engine.measures.figures import AtLevel
from engine.measures.replicates import critical_value, jackknife_error, leave_one_out
from engine.schema.errors import refuse
from engine.schema.limits import MAX_CONTRIBUTION_BYTES
from engine.schema.measures import ValueAtRisk
from engine.schema.results import Contribution, MeasureResult
from engine.valuation.revaluation import path_payoffs, path_seconds

_BATCHES, _LEAST_BATCHES = 16, 4
"""The independent batches whose spread gives the bounds, and those that run whatever the time."""
_WINDOW, _LEAST_KEPT = 1.25, 0.25
"""VaR's scenarios are within this factor of its tail probability; this share always stays."""
_STAGE_SECONDS = 0.1
"""A batch's most cost on each of picking scenarios, revaluing them, and today's values."""
_COUNTS, _SAMPLES, _REVALUED, _TODAY_PATHS = (16, 1024), (2, 32), (32, 2048), (4, 64)
"""The least and the most of each size in `ContributionSizes`, as time allows. All are heuristic."""
_USUAL_REVALUED = 256
_CONTRIBUTION_BYTES, _ELEMENTS = 95, 2**22
"""A contribution's JSON without its key, and the parts times scenarios that are held at once."""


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


def check_size(portfolio: Portfolio) -> None:
    """Refuse contributions that would make the result too large to store and to send."""
    if portfolio.request.contributions:
        names = list(dict.fromkeys(part_names(portfolio)))
        tails = sum(isinstance(measure, AtLevel) for measure in portfolio.request.measures)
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


def _thinned(shares: Array, most: int, offset: float) -> Array:
    """Return the shares after systematic resampling to no more than so many scenarios."""
    if np.count_nonzero(shares) <= most:
        return shares
    picks = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(most) + offset) / most)
    return np.bincount(picks, minlength=len(shares)) / most


@block_task
def contribution_block(portfolio: Portfolio, plan: ContributionPlan, batch: int) -> Array:
    """Return one batch's means over each measure's tail, shape (2, measures, 1 + parts).

    The last axis has the total's gap from the figure, and then each part's loss. The first has
    those, and then their products with that gap.
    """
    sampling, sizes, key = plan.sampling, plan.sizes, (portfolio.goal.seed, "contributions", batch)
    model, stream = portfolio.model(sampling.setup), Stream(*key)
    source = ProposalSampler(sampling.proposal, model, key)
    size = min(batch_size(model), sizes.count)
    starts, lanes, drawn = range(0, sizes.count, size), REPLICATES * size, []
    for start in starts:
        (normals, weights), total = source.draw(start, size), np.zeros(lanes)
        if not plan.riskless:
            scenarios = model.scenarios(normals)
            (total,) = model.direct(scenarios, lanes, [Layer.FIT])
            if model.inner and sampling.plan:
                given = model.inner.given(scenarios, lanes)
                inner = InnerMeans(model.inner, given, sampling.plan.allocation, stream)
                total += inner.mean(np.arange(lanes), sizes.picking_samples)
        drawn.append([total, weights])
    (totals, weights), offset = np.concatenate(drawn, axis=1), float(stream.uniforms(1)[0])
    gaps = totals - np.array(plan.figures)[:, np.newaxis]
    shares = np.empty((len(plan.figures), len(totals)))
    for share, gap, (beyond, within) in zip(shares, gaps, plan.windows, strict=True):
        tail = tail_weights(totals, weights, beyond, within)
        share[:] = _thinned(_centred(tail, gap) if beyond else tail, sizes.revalued, offset)
    valuer = part_valuer(portfolio, sampling.setup.choice.step_halvings, by_part=True)
    today = key, sizes.today_paths
    moments, sums = np.array([shares, shares * gaps]), np.zeros((2, len(shares), len(valuer.names)))
    for start, span in zip(starts, np.split(moments, len(starts), axis=2), strict=True):
        if not len(wanted := np.flatnonzero(span[0].any(axis=0))):
            continue
        normals = source.draw(start, size)[0]
        for chosen in (
            wanted[part] for part in batches(len(wanted), max(_ELEMENTS // len(valuer.names), 1))
        ):
            scenarios = model.scenarios(normals.take(chosen, axis=1))
            losses = valuer.nested_losses(scenarios, len(chosen), sizes.samples, stream, today)
            sums += span[:, :, chosen] @ losses.T
    return np.dstack([(moments * gaps).sum(axis=2), sums])


def reconciled(
    keys: Sequence[str], parts: Array, margins: Array, total: float
) -> list[Contribution]:
    """Return the parts, with the total's remainder put in the least certain and their bounds."""
    scale = margins.max() + 1e-9 * np.abs(parts).max() + 1e-300
    variances = ((margins + 1e-9 * np.abs(parts) + 1e-300) / scale) ** 2
    moves = (total - parts.sum()) * variances / variances.sum()
    rows = zip(keys, (parts + moves).tolist(), (margins + np.abs(moves)).tolist(), strict=True)
    return [Contribution(key=k, estimate=at, lower=at - by, upper=at + by) for k, at, by in rows]


def _sizes(
    portfolio: Portfolio, sampling: Sampling, outer: float, tails: int, room: Cost
) -> tuple[ContributionSizes, Cost]:
    """Return how much a batch should draw, and its cost, given the `room` for each stage."""
    choice = sampling.setup.choice
    valuer = part_valuer(portfolio, choice.step_halvings, by_part=True)
    inner = portfolio.inner_sampler(choice)

    def affordable(cost: Cost, limits: tuple[int, int]) -> float:
        """Return how many of these fit. The lower limit overrules the time, but not the samples."""
        in_time = np.clip(room.seconds / max(cost.seconds, 1e-12), *limits)
        return min(float(in_time), room.inner_samples / max(cost.inner_samples, 1e-9))

    picking, picking_samples = Cost(), 0
    if inner and sampling.plan:
        allocation, most = sampling.plan.allocation, room.inner_samples / (REPLICATES * _COUNTS[0])
        picking_samples = allocation.samples
        while allocation.cost(inner, picking_samples).inner_samples > most and picking_samples > 1:
            picking_samples //= 2
        picking = allocation.cost(inner, picking_samples)
    point = Cost(REPLICATES * (outer + picking.seconds), REPLICATES * picking.inner_samples)
    count, each = max(power_of_two(affordable(point, _COUNTS)), QUARTERS), valuer.sample_cost
    sample = Cost(_REVALUED[0] * each.seconds, _USUAL_REVALUED * tails * each.inner_samples)
    samples = max(int(affordable(sample, _SAMPLES)), 1)
    lane = Cost(valuer.exact_seconds + samples * each.seconds, samples * each.inner_samples)
    revalued, bundles = max(int(affordable(lane, _REVALUED) / tails), 4), valuer.unpriced_bundles
    payoffs = sum(map(path_payoffs, bundles)) / portfolio.simulated_positions
    path = Cost(sum(map(path_seconds, bundles)), payoffs)
    paths = max(power_of_two(affordable(path, _TODAY_PATHS)), 2)
    seconds, spent = np.array([count, tails * revalued, paths]) @ np.array([point, lane, path])
    # The scenarios are drawn a second time to be revalued.
    cost = Cost(seconds + count * REPLICATES * outer, spent)
    return ContributionSizes(count, picking_samples, revalued, samples, paths), cost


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


def with_contributions(
    portfolio: Portfolio, sampling: Sampling | None, results: list[MeasureResult], room: Cost
) -> Rounds[tuple[list[MeasureResult], float]]:
    """Return the results with contributions, and the inner samples spent, within about `room`.

    `sampling` is the one behind the results, or None for a riskless book.
    """
    goal, riskless = portfolio.goal, sampling is None
    if not (tails := {place: m for place, m in enumerate(goal.measures) if isinstance(m, AtLevel)}):
        return results, 0.0
    if sampling is None:
        setup = Setup(ModelChoice(), Precomputed())
        sampling = Sampling(setup, Proposal.plain(portfolio.model(setup)), np.zeros(0))
    outer = 1e-5 if riskless else portfolio.model(sampling.setup).cost_seconds
    seconds = min(room.seconds / (3 * _LEAST_BATCHES), _STAGE_SECONDS)
    stage = Cost(seconds, room.inner_samples / (3 * _BATCHES))
    sizes, cost = _sizes(portfolio, sampling, outer, len(tails), stage)
    spans = [(1 - m.level, isinstance(m, ValueAtRisk)) for m in tails.values()]
    windows = [(tail / _WINDOW, tail * _WINDOW) if at else (0.0, tail) for tail, at in spans]
    totals = [results[place].estimate for place in tails]
    plan = ContributionPlan(sampling, sizes, totals, windows, riskless)
    first, rest = range(_LEAST_BATCHES), range(_LEAST_BATCHES, _BATCHES)
    means = yield from require(Round(contribution_block, first, plan, len(first) * cost.seconds))
    more = yield from attempt(Round(contribution_block, rest, plan, len(rest) * cost.seconds))
    means += [batch for batch in more if batch is not None]
    results, names = list(results), list(dict.fromkeys(part_names(portfolio)))
    critical = critical_value(goal.confidence, len(means))
    found = _regressed(np.array(means), portfolio.rounding)
    for place, parts, errors, slopes in zip(tails, *found, strict=True):
        total = results[place]
        margins = np.hypot(critical * errors, slopes * (total.upper - total.lower) / 2)
        contributions = reconciled(names, parts, margins, total.estimate)
        results[place] = total.model_copy(update={"contributions": contributions})
    return results, len(means) * cost.inner_samples
