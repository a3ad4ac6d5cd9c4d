"""Costly books are cut into short blocks, of which only a few outlast the time cap.

These tests read the model of costs and no clock. `benchmarks.cliffs` times the same kinds of book.
"""

import pytest

from benchmarks import cliffs, features, structured
from engine import RiskRequest
from engine.book.trades import Trade
from engine.jobs.executor import run
from engine.jobs.job import tried_on
from engine.jobs.what_if.prepared import PreparedBook
from tests.engine.rounds_support import assert_in_short_blocks, remotely

CAP = 10
COSTLY = {
    "Heston notes in a history": lambda: features.in_a_history(
        structured.under_heston(structured.autocallables(6))
    ),
    "Bermudan swaptions in a history": lambda: features.with_contributions(
        features.in_a_history(cliffs.rate_products(0.1))
    ),
    "notes with contributions": lambda: features.with_contributions(
        features.with_moving_volatility(structured.autocallables(30))
    ),
}


def out_of_time(rounds, block):
    return False


def capped(request):
    return RiskRequest(**request | {"budget": {"seconds": CAP}, "seed": 1})


@pytest.mark.parametrize("name", COSTLY)
def test_a_first_estimate_fits_in_the_cap(name):
    request = capped(COSTLY[name]())
    result, rounds = remotely(request, out_of_time)
    assert_in_short_blocks(rounds, CAP / 2)
    es = result.measures[1]
    assert 0 < es.lower < es.upper < 2 * es.estimate
    if request.contributions:
        assert all(part.upper - part.lower < es.estimate / 2 for part in es.contributions)


NOTES = structured.autocallables(12) | {"accuracy": {"relative": 0.1}}


def doubling_a_note(request):
    book = capped(request)
    return tried_on(Trade(add=request["portfolio"][:1]), book), book


@pytest.mark.parametrize(
    "request_", [NOTES, features.in_a_history(NOTES)], ids=["model", "history"]
)
def test_a_what_if_prepares_its_book_in_rounds_that_any_worker_can_run(request_):
    trial, book = doubling_a_note(request_)
    planner = PreparedBook(book)
    result, rounds = remotely(trial, books=(planner, PreparedBook(book)))
    assert len(rounds) > 2
    assert_in_short_blocks(rounds, CAP)
    assert planner.kept
    assert run(trial, book=planner).measures == result.measures


def test_a_preparation_that_the_cap_cut_short_is_used_but_not_kept():
    trial, book = doubling_a_note(NOTES | {"accuracy": {"relative": 0.01}})
    books = PreparedBook(book), PreparedBook(book)
    result, _ = remotely(trial, out_of_time, books)
    es = result.measures[1]
    assert 0 < es.change.lower < es.change.upper < es.before.estimate
    assert not any(each.kept for each in books)
