"""Today's prices of Americans and Bermudans, with bounds."""

from collections.abc import Callable

import numpy as np

from engine.book.book import Book
from engine.book.holdings import Holding
from engine.book.requests import Request
from engine.core.rounds import Rounds
from engine.instruments.exercisable import Exercisable
from engine.market.state import Today
from engine.pricers.exercise.optimal import OptimalHolder
from engine.schema.results import PositionPrice
from engine.valuation.exercise.allocation import sample
from engine.valuation.exercise.bracket import PrimalDual, bound_block, trained_holder

_NEGLIGIBLE = 1e-8  # Heuristic: an error below this share of the spot or strike has converged.


def _when_optimal(book: Book, holding: Holding, relative: float, name: str) -> PositionPrice:
    claim, weight = holding.claim, holding.weight
    assert isinstance(claim, Exercisable)
    holder = claim.holder
    assert isinstance(holder, OptimalHolder)
    today = Today(book.market.in_currency(holding.currency))
    spot = today.spot(holder.asset, 0.0)
    value, error = (float(each[0]) for each in holder.value(today, np.full(1, holder.volatility)))
    least = float(holder.intrinsic(spot)[0]) if holder.looks else 0.0
    lower, upper = sorted((weight * max(value - error, least), weight * (value + error)))
    return PositionPrice(
        id=name,
        estimate=weight * value,
        lower=lower,
        upper=upper,
        standard_error=0.0,
        converged=error <= max(relative * value, _NEGLIGIBLE * max(spot[0], claim.right.strike)),
        valuation="closed_form",
    )


def exercise_prices(
    request: Request, book: Book, name: Callable[[int], str]
) -> Rounds[tuple[dict[int, PositionPrice], list[int]]]:
    """Return the prices by position, and the samples that each position under a rule took."""
    ruled = [PrimalDual(request, each) for each in book.positions if trained_holder(each)]
    yield from sample(ruled, bound_block)
    prices = {each.holding.position: each.price(name(each.holding.position)) for each in ruled}
    for holding in book.positions:
        if isinstance(holding.claim, Exercisable) and (position := holding.position) not in prices:
            prices[position] = _when_optimal(book, holding, request.relative, name(position))
    return prices, [each.spent.samples for each in ruled]
