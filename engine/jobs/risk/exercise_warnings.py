"""The warnings that an option is best exercised today, or may well be before the horizon."""

from collections.abc import Iterator

from engine.book.holdings import Holding
from engine.core.rounds import Round, Rounds, gather_items, item_task, pack
from engine.instruments.chain import AmericanChain
from engine.instruments.exercisable import Unexercised
from engine.jobs.risk.portfolio import Portfolio
from engine.pricers.closed_forms.american_chain import solved
from engine.pricers.exercise.optimal import OptimalHolder, optimal_holder
from engine.schema.results import Notice
from engine.valuation.costs import STILL, closed_form_cost

_LIKELY = 3.0  # Standard deviations of the price. It is a heuristic choice.
_TODAY = "Exercise today is optimal, so from today it is taken to be "
_SOON = (
    "It may well be exercised by the horizon. That is decided once a trading day, "
    "and it is then cash; exercise within the day would give other figures."
)
_UNMOVED = (
    "Its holder may well exercise before the horizon, at a dividend or on an exercise date. That "
    "is decided at today's implied volatility and curve, as the scenarios move them only at the "
    "horizon. A holder who saw them move earlier would give other figures."
)
_WARNINGS = {
    "delivered": ("exercised_today", _TODAY + "the shares and the strike."),
    "paid": ("exercised_today", _TODAY + "cash, and adds no risk."),
    "near": ("daily_exercise", _SOON),
    "unmoved": ("exercise_before_moves", _UNMOVED),
}


def _decides_before_moves(portfolio: Portfolio, holder: OptimalHolder) -> bool:
    """Return whether scenarios move volatility or rates after a decision that may matter."""
    market, right, moves = portfolio.market, holder.right, portfolio.moves
    if not (moves.curves or (moves.volatilities and market.is_lognormal((holder.asset,)))):
        return False
    if right.continuous:
        due = right.sign > 0 and bool(market.dividends(holder.asset, 0.0, portfolio.horizon))
    else:
        due = any(0 < time < portfolio.horizon for time in holder.looks)
    return due and holder.within_reach(_LIKELY, portfolio.first_precision.refinements)


def _findings(portfolio: Portfolio, holding: Holding) -> Iterator[tuple[int, str]]:
    """Yield positions, each with the name of one of the `_WARNINGS`."""
    refinements = portfolio.first_precision.refinements
    if isinstance(holding.claim, AmericanChain):
        chain = solved(portfolio.market.in_currency(holding.currency), holding.claim)
        yield from ((position, "delivered") for position in chain.exercised_today(refinements))
    elif holder := optimal_holder(holding.claim):
        right = holder.right
        if holder.is_exercised_today(refinements):
            yield holding.position, "delivered" if right.physical else "paid"
        elif right.continuous and not right.physical and holder.within_reach(_LIKELY, refinements):
            yield holding.position, "near"
        if _decides_before_moves(portfolio, holder):
            yield holding.position, "unmoved"


@item_task
def exercise_block(portfolio: Portfolio, _: None, row: int) -> list[tuple[int, str]]:
    return [*_findings(portfolio, portfolio.book.chained_holdings[row])]


def exercise_warnings(portfolio: Portfolio) -> Rounds[list[Notice]]:
    """Return the warnings about exercise. The grids that they take serve the rest of the job."""
    rows, costs = [], []
    for row, holding in enumerate(portfolio.book.chained_holdings):
        claim = holding.claim
        # Of an option in two parts, only one need be asked.
        asked = optimal_holder(claim) and not isinstance(claim, Unexercised)
        if asked or isinstance(claim, AmericanChain):
            cost = closed_form_cost(portfolio.market, holding, STILL, portfolio.first_precision)
            rows.append(row)
            costs.append(2 * cost.solving + cost.call)
    work = Round(exercise_block, pack(rows, costs), None, sum(costs), essential=True)
    notices = []
    for findings in (yield from gather_items(work)) or []:
        for position, name in findings:
            code, detail = _WARNINGS[name]
            notices.append(Notice(code=code, detail=detail, pointer=f"/portfolio/{position}"))
    return notices
