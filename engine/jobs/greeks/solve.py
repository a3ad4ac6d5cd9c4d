"""The rounds that find Greeks: one for them all, and more where a grid's error is too large."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from engine.core.codec import record
from engine.core.kernels.sobol import power_of_two
from engine.core.rounds import Round, Rounds, attempt, item_task, pack
from engine.jobs.greeks.differences import Differencer, Finding
from engine.jobs.greeks.work import Sensitivities, Work
from engine.pricers.priced import MOST_REFINEMENTS, USUAL_PRECISION, Precision, affordable_precision
from engine.schema.results import Greek
from engine.valuation.costs import is_refinable

_COST_RATIO, _LEAST_SECONDS, _PATHS = 2.5, 0.05, (16, 2**20)
"""Simulated Greeks take so many times the cost of the prices, or these seconds if that is more."""
_FEWEST_PATHS, _CAP_SHARE = 2, 1 / 2
"""Under a short time cap they have fewer paths, so as to take no more than this share of it."""
_TARGETS, _NEGLIGIBLE, _REFINING_SHARE = 2, 0.02, 1 / 6
"""A grid is refined while its error in a Greek is over so many times the accuracy that was asked.
For a Greek that may be zero, this share of the first grid's error will do. Each refinement may take
this share of the time cap."""
_ORDER = ("delta", "gamma", "vega", "theta", "rho", "dv01")
_Name = tuple[str, str | None, float | None]


class HasSensitivities(Protocol):
    @property
    def sensitivities(self) -> Sensitivities: ...


@record
class GreeksItem:
    """The work at one place, or only its holding in one `row`."""

    place: int
    row: int | None = None

    def of(self, works: Sequence[Work]) -> Work:
        work = works[self.place]
        return work if self.row is None else work._replace(holdings=[work.holdings[self.row]])


@item_task
def greeks_block(
    pricing: HasSensitivities, effort: tuple[int, Precision], item: GreeksItem
) -> list[Finding]:
    greeks = pricing.sensitivities
    differencer = Differencer(greeks, (greeks.seed, "greeks", item.place), *effort)
    return [*differencer.findings(item.of(greeks.work))]


_Findings = dict[tuple[int, int, _Name], Finding]
"""By the work's place, the holding's row in it, and the Greek."""


def _found(
    works: Sequence[Work],
    items: list[GreeksItem],
    paths: int,
    precision: Precision,
    *,
    essential: bool,
) -> Rounds[_Findings]:
    """Return the findings of those items that there was time for."""
    costs = [item.of(works).seconds(paths, precision) for item in items]
    blocks, found = pack(items, costs), {}
    summaries = yield from attempt(
        Round(greeks_block, blocks, (paths, precision), sum(costs), essential)
    )
    for block, summary in zip(blocks, summaries, strict=True):
        for item, findings in zip(block, summary or [], strict=False):
            for each in findings:
                row = each.row if item.row is None else item.row
                found[item.place, row, (each.name, each.factor, each.time)] = each
    return found


def _refined(greeks: Sensitivities, first: _Findings, precision: Precision) -> Rounds[_Findings]:
    """Return the findings, with finer grids for the holdings that need them and have the time."""
    works, best, request = greeks.work, dict(first), greeks.request

    def is_rough(key: tuple[int, int, _Name]) -> bool:
        work, found = works[key[0]], best[key]
        if abs(found.estimate) <= found.of_pricer <= _NEGLIGIBLE * first[key].of_pricer:
            return False
        aim = _TARGETS * request.relative * abs(found.estimate)
        plain = not (work.bundle or work.variants)
        return (
            found.of_pricer > aim
            and plain
            and is_refinable(work.market, work.holdings[key[1]], precision)
        )

    while (precision := precision.refined()).refinements <= MOST_REFINEMENTS:
        items = [GreeksItem(*at) for at in sorted({key[:2] for key in best if is_rough(key)})]
        seconds = sum(item.of(works).seconds(0, precision) for item in items)
        if not items or seconds > _REFINING_SHARE * request.budget.seconds:
            break
        finer = yield from _found(works, items, 0, precision, essential=False)
        best |= {key: each for key, each in finer.items() if each.margin < best[key].margin}
    return best


def _summed(parts: dict[_Name, list[Finding]]) -> list[Greek]:
    found = []
    for name, factor, time in sorted(parts, key=lambda key: _ORDER.index(key[0])):
        at = math.fsum(each.estimate for each in parts[name, factor, time])
        by = math.fsum(each.margin for each in parts[name, factor, time])
        found.append(
            Greek(name=name, factor=factor, time=time, estimate=at, lower=at - by, upper=at + by)
        )
    return found


def _paths(works: Sequence[Work], pricing_seconds: float, cap: float) -> int:
    simulated = [work for work in works if work.bundle]
    each = (
        sum(w.seconds(1, USUAL_PRECISION) - w.seconds(0, USUAL_PRECISION) for w in simulated) + 1e-9
    )
    wanted = np.clip(max(_COST_RATIO * pricing_seconds, _LEAST_SECONDS) / each, *_PATHS)
    return power_of_two(max(min(wanted, _CAP_SHARE * cap / each), _FEWEST_PATHS))


def greeks(
    sensitivities: Sensitivities, pricing_seconds: float
) -> Rounds[tuple[Sequence[list[Greek]], list[Greek]]]:
    """Return each position's Greeks and their totals, given the cost of the simulated prices."""
    works, request = sensitivities.work, sensitivities.request
    cap = request.budget.seconds
    paths = _paths(works, pricing_seconds, cap)
    precision = affordable_precision(
        lambda each: sum(work.seconds(0, each) for work in works if not work.bundle),
        _CAP_SHARE * cap,
    )
    items = [*map(GreeksItem, range(len(works)))]
    first = yield from _found(works, items, paths, precision, essential=True)
    own = [defaultdict[_Name, list[Finding]](list) for _ in request.portfolio]
    total = defaultdict[_Name, list[Finding]](list)
    for (place, row, name), found in (yield from _refined(sensitivities, first, precision)).items():
        own[works[place].holdings[row].position][name].append(found)
        total[name].append(found)
    return [*map(_summed, own)], _summed(total)
