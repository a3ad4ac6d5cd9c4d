"""A what-if in a finite list of scenarios: the caller's own, or a history's."""

from dataclasses import replace

from engine.core.kernels.sobol import REPLICATES
from engine.core.rounds import Rounds
from engine.core.subjobs import if_in_time, within
from engine.jobs.risk.historical import HistoricalSimulation
from engine.jobs.risk.solve import measured
from engine.jobs.what_if.prepared import BookBeforeTrades
from engine.jobs.what_if.trial import EstimateAndBounds, Findings, Trial, ends, run_on
from engine.measures.listed_changes import listed_change

_SECONDS, _BRIDGES = 0.3, 2
"""The cost of a trade's inner paths, and each replicate's bridges if only the trade needs them."""


def _in_the_book_s_scenarios(trial: Trial, book: BookBeforeTrades) -> Rounds[Findings]:
    goal, rounding = book.portfolio.goal, book.portfolio.rounding
    trade, book_sizes = HistoricalSimulation(trial.trade), book.listed.sizes
    before, results = book.scenario_losses, book.results
    sizes = replace(trade.sizes, bridges=_BRIDGES * trade.sizes.bridges)
    if sizes.bridges and book_sizes.bridges:
        sizes = replace(book_sizes, replicates=REPLICATES, precision=sizes.precision)
        if book_sizes.replicates < REPLICATES:
            # The few bridges of a hurried first estimate cannot be drawn again for the trade.
            again = HistoricalSimulation(book.portfolio).in_one_pass(sizes, _SECONDS)
            before = yield from run_on("book", again)
            results = [before.result(measure, goal, rounding) for measure in goal.measures]
    change = yield from run_on("trade", trade.in_one_pass(sizes, _SECONDS))
    shape = max(before.losses.shape, change.losses.shape)
    before, change = before.spread_to(shape), change.spread_to(shape)
    after, rows = before + change, []
    for measure, first in zip(goal.measures, results, strict=True):
        second = after.result(measure, goal, rounding)
        difference = listed_change(measure, (first, second), (before, after), change)
        rows.append((ends(first), ends(second), ends(difference)))
    return Findings(rows, len(trade.probabilities), trade.value)


def findings(trial: Trial, book: BookBeforeTrades) -> Rounds[Findings]:
    """Return a trade's findings, narrowed if need be by a risk job on the book with the trade."""
    found = yield from _in_the_book_s_scenarios(trial, book)
    if trial.settled(found):
        return found
    job = within(measured(trial.after), trial.trade.goal.seconds / 2)
    after = yield from if_in_time(run_on("after", job))
    return _narrowed(found, [*map(ends, after.measures)]) if after else found


def _narrowed(found: Findings, afters: list[EstimateAndBounds]) -> Findings:
    """Return the findings with these figures after the trade, wherever they are the tighter."""
    rows = []
    for (before, old, change), new in zip(found.figures, afters, strict=True):
        after = min(old, new, key=lambda figure: figure[2] - figure[1])
        lower, upper = max(change[1], after[1] - before[2]), min(change[2], after[2] - before[1])
        estimate = after[0] - before[0]
        rows.append((before, after, (estimate, min(lower, estimate), max(upper, estimate))))
    return replace(found, figures=rows)
