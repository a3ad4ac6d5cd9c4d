"""Warnings about a valid risk request that may not say what its sender meant."""

from collections.abc import Iterator

from engine.book.book import Book
from engine.book.move_slips import move_slips
from engine.book.requests import RiskRequest
from engine.measures.figures import tails
from engine.schema.fields import TradingDays
from engine.schema.results import Notice

_SHORT_DATED = 30 / 365


def _calendar_warnings(request: RiskRequest, book: Book) -> Iterator[Notice]:
    if not isinstance(request.horizon, TradingDays) or request.market.calendar:
        return
    soon = book.horizon + _SHORT_DATED
    if request.market.valuation_date and any(
        h.claim.is_option and h.claim.maturity < soon for h in book.representatives
    ):
        detail = (
            "A trading day was taken as 1/252 of a year, which misstates the decay of options that "
            "expire soon, most of all over a weekend. Give market.calendar to count the days."
        )
        yield Notice(code="no_calendar", detail=detail, pointer="/horizon")


def input_warnings(request: RiskRequest, book: Book) -> Iterator[Notice]:
    yield from _calendar_warnings(request, book)
    horizon = request.horizon
    if type(horizon) is float and horizon.is_integer():
        detail = f'It was read in years. For trading days, write "{horizon:g}d".'
        yield Notice(code="long_horizon", detail=detail, pointer="/horizon")
    yield from move_slips(request, book.market)
    if request.contributions and not tails(request.measures):
        detail = "Only var and es have contributions, and the request has neither."
        yield Notice(code="contributions_unused", detail=detail, pointer="/contributions")
