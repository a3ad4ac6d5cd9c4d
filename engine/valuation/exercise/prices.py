"""Today's prices of the Americans and Bermudans that follow a trained rule, with bounds."""

from collections.abc import Callable

from engine.book.book import Book
from engine.book.requests import Request
from engine.core.rounds import Rounds
from engine.schema.results import PositionPrice
from engine.valuation.exercise.allocation import sample
from engine.valuation.exercise.bracket import PrimalDual, bound_block, trained_holder


def prices_under_rules(
    request: Request, book: Book, name: Callable[[int], str]
) -> Rounds[tuple[dict[int, PositionPrice], list[int]]]:
    """Return the prices by position, and the samples that each one took."""
    ruled = [PrimalDual(request, each) for each in book.positions if trained_holder(each)]
    yield from sample(ruled, bound_block)
    prices = {each.holding.position: each.price(name(each.holding.position)) for each in ruled}
    return prices, [each.spent.samples for each in ruled]
