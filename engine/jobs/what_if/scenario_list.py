"""A what-if in a finite list of scenarios: the caller's own, or a history's."""

import math
from dataclasses import replace

from engine.core.kernels.sobol import REPLICATES
from engine.core.rounds import block_task, run_within
from engine.jobs.risk.historical import HistoricalSimulation
from engine.jobs.risk.portfolio import Portfolio
from engine.jobs.risk.setting import resolve
from engine.jobs.risk.solve import measured
from engine.jobs.what_if.trial import EstimateAndBounds, Findings, Trial, ends
from engine.measures.listed_changes import listed_change

_SECONDS, _BRIDGES = 0.3, 2
"""The cost of a trade's inner paths, and each replicate's bridges if only the trade needs them."""


def in_the_book_s_scenarios(trial: Trial) -> Findings:
    book, trade = trial.prepared.historical, HistoricalSimulation(trial.trade)
    before, results, sizes = (
        book.losses,
        book.results,
        replace(trade.sizes, bridges=_BRIDGES * trade.sizes.bridges),
    )
    if sizes.bridges and book.sizes.bridges:
        sizes = replace(book.sizes, replicates=REPLICATES, precision=sizes.precision)
        if book.sizes.replicates < REPLICATES:
            # The few bridges of a hurried first estimate cannot be drawn again for the trade.
            before = run_within(book.in_one_pass(sizes, _SECONDS), book.portfolio, math.inf)
            results = [
                before.result(m, book.goal, book.portfolio.rounding) for m in book.goal.measures
            ]
    change = run_within(trade.in_one_pass(sizes, _SECONDS), trial.trade, math.inf)
    shape = max(before.losses.shape, change.losses.shape)
    before, change = before.spread_to(shape), change.spread_to(shape)
    after, rows = before + change, []
    for measure, first in zip(book.goal.measures, results, strict=True):
        second = after.result(measure, book.goal, book.portfolio.rounding)
        difference = listed_change(measure, (first, second), (before, after), change)
        rows.append((ends(first), ends(second), ends(difference)))
    return Findings(rows, len(book.probabilities), trade.value)


@block_task
def after_block(trial: Trial, _: None, __: int) -> list[EstimateAndBounds]:
    """Return the measures of a risk job on the book with the trade."""
    after = Portfolio(resolve(trial.after))
    return [*map(ends, run_within(measured(after), after, after.goal.seconds / 2).measures)]


def narrowed(found: Findings, afters: list[EstimateAndBounds]) -> Findings:
    """Return the findings with these figures after the trade, wherever they are the tighter."""
    rows = []
    for (before, old, change), new in zip(found.figures, afters, strict=True):
        after = min(old, new, key=lambda figure: figure[2] - figure[1])
        lower, upper = max(change[1], after[1] - before[2]), min(change[2], after[2] - before[1])
        estimate = after[0] - before[0]
        rows.append((before, after, (estimate, min(lower, estimate), max(upper, estimate))))
    return replace(found, figures=rows)
