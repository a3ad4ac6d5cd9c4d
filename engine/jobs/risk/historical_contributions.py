"""Each part's mean loss in those of a list's scenarios that are behind VaR and ES."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import BLOCK_SECONDS, Round, Rounds, gather, surely_within
from engine.jobs.risk.contributions import reconciled, tail_weights, thinned
from engine.jobs.risk.historical import HistoricalSimulation
from engine.jobs.risk.historical_blocks import HistoricalSizes, historical_parts_block
from engine.jobs.risk.historical_passes import Pass
from engine.jobs.risk.parts import distinct_part_names
from engine.jobs.risk.subbooks import smallest_subbooks, whole_book
from engine.measures import figures
from engine.measures.replicates import critical_value, standard_error
from engine.schema.measures import ValueAtRisk
from engine.schema.results import MeasureResult

_LEAST_LANES = 16
"""Under a short time cap, a measure's tail is sampled, but with no fewer lanes than this."""


class _Parts(NamedTuple):
    """By measure and part: the mean loss, and what its bounds are made from."""

    replicates: Array
    """Each replicate's mean, along the last axis."""
    spreads: Array
    """At least the loss's standard deviation among the measure's scenarios."""
    pricer_errors: Array


def _tail_shares(run: HistoricalSimulation) -> dict[int, Array]:
    """Return the weight on each loss, for each measure that has contributions."""
    losses, weights, shares = run.losses.losses, run.losses.weights, {}
    for place, (measure, found) in enumerate(zip(run.goal.measures, run.results, strict=True)):
        if isinstance(measure, ValueAtRisk):
            # Any scenario within VaR's bounds may be the one that sets it.
            share = (weights * ((found.lower <= losses) & (losses <= found.upper))).ravel()
            shares[place] = share / share.sum()
        elif isinstance(measure, figures.AtLevel):
            shares[place] = tail_weights(losses.ravel(), weights.ravel(), 0, 1 - measure.level)
    return shares


def _pass(run: HistoricalSimulation, sizes: HistoricalSizes, shares: Array) -> Pass:
    wanted = (shares.sum(axis=0) > 0).reshape(run.losses.losses.shape)
    return Pass(run.portfolio, sizes, wanted, by_part=True)


def _parts(
    run: HistoricalSimulation, work: Pass, shares: Array, *, essential: bool, reserve: float = 0.0
) -> Rounds[_Parts | None]:
    shape = run.losses.losses.shape
    by_scenario = np.array([work.by_scenario(share.reshape(shape)) for share in shares])
    blocks = [
        replace(
            block,
            shares=(shares if block.on_path else by_scenario).take(work.places(block), axis=1),
        )
        for block in work.blocks()
    ]
    task = historical_parts_block
    summaries = yield from gather(Round(task, blocks, work.sizes, work.seconds, essential, reserve))
    if summaries is None:
        return None
    run.inner_samples += work.inner_samples
    by_subbook: dict[bytes, list[int]] = {}
    for place, block in enumerate(blocks):
        by_subbook.setdefault(block.rows[:1].tobytes(), []).append(place)
    size = len(shares), len(distinct_part_names(run.portfolio))
    found = _Parts(np.zeros((*size, REPLICATES)), np.zeros(size), np.zeros(size))
    for places in by_subbook.values():
        parts, sums = summaries[places[0]].parts, sum(summaries[at].sums for at in places)
        replicates, squares = np.asarray(sums)[..., :-1], np.asarray(sums)[..., -1]
        found.replicates[:, parts] += replicates
        found.spreads[:, parts] += np.sqrt(np.maximum(squares - replicates.mean(axis=-1) ** 2, 0.0))
        found.pricer_errors[:, parts] += sum(summaries[at].pricer_errors for at in places)
    return found


def _usual_sizes(run: HistoricalSimulation) -> HistoricalSizes:
    """Return those behind the measures, with no more paths than a block has the time for."""
    sizes = run.sizes
    parts = smallest_subbooks(run.portfolio, sizes.step_halvings, sizes.precision, by_part=True)
    dearest = max(
        (part.cost.path + _LEAST_LANES * part.cost.lane_path for part in parts), default=0
    )
    most = power_of_two(max(2 * BLOCK_SECONDS / max(dearest, 1e-9), 2))
    return replace(sizes, paths=min(sizes.paths, most))


def _hurried(
    run: HistoricalSimulation, sizes: HistoricalSizes, shares: Array, seconds: float
) -> tuple[Pass, Array]:
    """Return a pass that fits in those seconds as far as it can, and the shares that it takes."""
    sizes = replace(sizes, precision=run.portfolio.first_precision)
    lanes = int(np.count_nonzero(shares, axis=1).max())
    sampled = shares
    while (work := _pass(run, sizes, sampled)).seconds > seconds:
        if lanes > _LEAST_LANES * sizes.paths:
            lanes //= 2
            sampled = np.array([thinned(share, lanes, 1 / 2) for share in shares])
        elif sizes.paths > 2:
            sizes = replace(sizes, paths=sizes.paths // 2)
        else:
            break
    return work, sampled


def least_seconds(run: HistoricalSimulation) -> float:
    """Return about the least that contributions can cost: that of setting every part up."""
    if not run.portfolio.request.contributions:
        return 0.0
    parts = smallest_subbooks(run.portfolio, 0, run.sizes.precision, by_part=True)
    return whole_book(parts).cost.seconds(_LEAST_LANES, paths=2)


def with_contributions(run: HistoricalSimulation, seconds: float) -> Rounds[list[MeasureResult]]:
    """Return the run's results with contributions, which have those `seconds` kept for them."""
    results, by_measure = list(run.results), _tail_shares(run)
    if not by_measure:
        return results
    shares = sampled = np.array(list(by_measure.values()))
    sizes = _usual_sizes(run)
    work = _pass(run, sizes, shares)
    room = surely_within(seconds)
    found = yield from _parts(run, work, shares, essential=work.seconds <= room, reserve=seconds)
    if found is None:
        work, sampled = _hurried(run, sizes, shares, room)
        found = yield from _parts(run, work, sampled, essential=True)
    assert found
    names, critical = distinct_part_names(run.portfolio), critical_value(run.goal.confidence)
    for row, place in enumerate(by_measure):
        total, share, replicates = results[place], sampled[row], found.replicates[row]
        is_a_sample = bool(sizes.bridges) or not np.array_equal(share, shares[row])
        spreads = found.spreads[row] * (total.lower < total.upper or is_a_sample)
        if total.type != "var":
            spreads *= np.sqrt(share @ share) * is_a_sample
        parts = replicates.mean(axis=1)
        # What time steps get wrong is not known by part, so each may have it all.
        of_bridges = run.losses.bridge_step_margins(run.goal.measures[place]).max()
        steps = (share @ run.losses.estimates.step_biases.ravel() + of_bridges) * (parts != 0)
        margins = critical * np.hypot(standard_error(replicates), spreads)
        margins += found.pricer_errors[row] + steps
        contributions = reconciled(names, parts, margins, total.estimate)
        results[place] = total.model_copy(update={"contributions": contributions})
    return results
