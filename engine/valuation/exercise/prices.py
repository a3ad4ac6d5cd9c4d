"""Today's prices of Americans and Bermudans, with bounds."""

import math
from collections.abc import Callable

import numpy as np

from engine.book.book import Book
from engine.book.holdings import Holding
from engine.book.requests import Request
from engine.core.rounds import Rounds
from engine.instruments.exercisable import Exercisable
from engine.schema.results import PositionPrice
from engine.valuation.exact import known_today
from engine.valuation.exercise.allocation import sample
from engine.valuation.exercise.bracket import PrimalDual, bound_block, trained_holder

_NEGLIGIBLE = 1e-7  # Heuristic: an error below this share of the spot or strike has converged.


def _when_optimal(
    book: Book, holding: Holding, value: float, error: float, relative: float, name: str
) -> PositionPrice:
    """Return the price, from the whole position's value and a bound on its error."""
    claim, weight = holding.claim, holding.weight
    assert isinstance(claim, Exercisable)
    right, spot = claim.right, book.market.assets[claim.assets[0]].spot
    intrinsic = max(right.sign * (spot - right.strike), 0.0) if right.exercises[0] == 0 else 0.0
    ends = max(abs(value) - error, abs(weight) * intrinsic), abs(value) + error
    lower, upper = sorted(math.copysign(end, weight) for end in ends)
    return PositionPrice(
        id=name,
        estimate=value,
        lower=min(lower, value),
        upper=max(upper, value),
        standard_error=0.0,
        converged=error
        <= max(relative * abs(value), _NEGLIGIBLE * abs(weight) * max(spot, right.strike)),
        valuation="closed_form",
    )


def exercise_prices(
    request: Request, book: Book, name: Callable[[int], str]
) -> Rounds[tuple[dict[int, PositionPrice], list[int]]]:
    """Return the prices by position, and the samples that each position under a rule took."""
    ruled = [PrimalDual(request, each) for each in book.positions if trained_holder(each)]
    yield from sample(ruled, bound_block)
    prices = {each.holding.position: each.price(name(each.holding.position)) for each in ruled}
    optimal = [h for h in book.positions if isinstance(h.claim, Exercisable) and not h.claim.rule]
    errors = np.zeros(len(optimal))
    values = known_today(book.market, optimal, errors).tolist()
    for holding, value, error in zip(optimal, values, errors.tolist(), strict=True):
        named = name(holding.position)
        prices[holding.position] = _when_optimal(
            book, holding, value, error, request.relative, named
        )
    return prices, [each.spent.samples for each in ruled]
