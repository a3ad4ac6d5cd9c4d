"""What a trade does to a book, against exact figures and against two risk jobs."""

import math

import pytest

from benchmarks.desk import listed_options
from benchmarks.structured import with_barriers
from engine import InvalidRequest, RiskRequest, estimate, what_if
from engine.book.trades import Trade
from engine.jobs.executor import run
from engine.jobs.job import tried_on
from engine.jobs.what_if.prepared import PreparedBook
from tests.engine import rates_support
from tests.engine.market_support import HESTON
from tests.engine.support import METHODS, assert_holds, half_width
from tests.ordinary_inputs import CALL, DOWN_OUT, ES, PUT, STOCK, VAR, asset, put_var, request

ASSETS = [asset(), asset("B", 50, 0.3)]
POSITIONS = [
    PUT | {"id": "put", "quantity": -10},
    STOCK | {"id": "stock", "asset": "B", "quantity": 8},
]
BOOK = request(*POSITIONS, assets=ASSETS, market={"correlation": 0.4}, accuracy={"relative": 0.01})
ASIAN = PUT | {"type": "asian", "fixings": 12, "quantity": -6}
MOVES = [math.sin(day) / 12 for day in range(203)]
LISTED = {"scenarios": {"returns": {"A": MOVES, "B": MOVES[::-1]}}}
TRADES = {
    "european": CALL | {"quantity": 3},
    "american": PUT | {"type": "american", "strike": 110, "quantity": -3},
    "barrier": DOWN_OUT | {"barrier": 93, "quantity": 4},
    "asian": ASIAN,
    "hedge that moves the tail": STOCK | {"quantity": -12},
    "larger than the book": CALL | {"quantity": -500},
}


def assert_agrees(book, result, after):
    """Each figure holds that of a risk job of its own."""
    fields = {"seed": 2, "accuracy": {"relative": book["accuracy"]["relative"] / 2}, "method": None}
    for found, *truths in zip(
        result.measures, *(estimate(each | fields).measures for each in (book, after)), strict=True
    ):
        errors, width = [half_width(each) / 2 for each in truths], 2 * book["accuracy"]["relative"]
        size = max(abs(each.estimate) for each in truths)
        for figure, truth, error in zip((found.before, found.after), truths, errors, strict=True):
            assert_holds(figure, truth.estimate, error, within=width * size)
        assert_holds(
            found.change,
            truths[1].estimate - truths[0].estimate,
            math.hypot(*errors),
            within=width * size,
        )
        assert found.change.estimate == pytest.approx(found.after.estimate - found.before.estimate)


def with_added(book, *positions):
    return book | {"portfolio": [*book["portfolio"], *positions]}


def test_a_small_trade_s_change_is_exact_in_proportion_and_far_tighter_than_either_figure():
    (var,) = what_if(request(PUT, measures=[VAR]), add=[PUT | {"quantity": 0.01}]).measures
    assert_holds(var.before, put_var(), within=0.01 * put_var())
    assert_holds(var.change, 0.01 * put_var(), within=half_width(var.before) / 50)


@pytest.mark.parametrize("source", [{}, LISTED], ids=["simulated", "listed"])
@pytest.mark.parametrize("name", TRADES)
def test_a_trade_agrees_with_two_risk_jobs(name, source):
    book = BOOK | source
    assert_agrees(book, what_if(book, add=[TRADES[name]]), with_added(book, TRADES[name]))


@pytest.mark.parametrize("source", [{}, LISTED], ids=["simulated", "listed"])
def test_a_trade_and_a_book_that_both_watch_the_path_see_the_same_one(source):
    book = with_added(BOOK | source, TRADES["barrier"] | {"quantity": 40}) | {
        "accuracy": {"relative": 0.03}
    }
    hedge = TRADES["barrier"] | {"quantity": -40, "barrier": 93.01}
    assert_agrees(book, what_if(book, add=[hedge]), with_added(book, hedge))


@pytest.mark.parametrize("method", METHODS)
def test_a_simulated_book_under_every_method(method):
    book = with_added(BOOK, ASIAN) | {"method": {"type": method}, "accuracy": {"relative": 0.05}}
    result = what_if(book, add=[TRADES["european"]], remove=["stock"])
    assert_agrees(book, result, book | {"portfolio": [POSITIONS[0], ASIAN, TRADES["european"]]})


@pytest.mark.parametrize(
    "changes",
    [
        {"distribution": {"type": "student_t", "degrees_of_freedom": 5}},
        {"market": BOOK["market"] | {"assets": [asset() | {"model": HESTON}, ASSETS[1]]}},
        {
            "market": BOOK["market"]
            | {"assets": [a | {"volatility_risk": {"volatility": 1}} for a in ASSETS]}
        },
        {"market": BOOK["market"] | {"rate_model": rates_support.MODEL}},
        {
            "measures": [
                {"type": "loss_probability", "threshold": 40},
                {"type": "expected_excess", "threshold": 40},
                {"type": "second_moment"},
            ]
        },
    ],
    ids=["student", "heston", "volatility", "rates", "measures"],
)
def test_other_models_and_measures(changes):
    book, trade = (
        BOOK | {"accuracy": {"relative": 0.03}} | changes,
        CALL | {"asset": "B", "strike": 50, "quantity": -9},
    )
    assert_agrees(book, what_if(book, add=[trade, CALL]), with_added(book, trade, CALL))


def test_a_swaption_on_a_swap_book():
    book = rates_support.book(
        rates_support.SEASONED, horizon="10d", measures=[VAR, ES], accuracy={"relative": 0.01}
    )
    trade = rates_support.PRODUCTS["bermudan"] | {"quantity": 1}
    assert_agrees(book, what_if(book, add=[trade]), with_added(book, trade))


def test_a_rare_large_loss_that_the_book_s_scenarios_miss_is_found():
    many = [asset(f"S{place}") for place in range(30)]
    book = request(
        *(STOCK | {"asset": a["id"]} for a in many),
        assets=many,
        measures=[ES],
        market={"correlation": 0.3},
    )
    trade = CALL | {"asset": "S7", "strike": 119, "maturity": 10 / 252, "quantity": -1e5}
    assert_agrees(book, what_if(book, add=[trade]), with_added(book, trade))


@pytest.mark.parametrize("source", [{}, LISTED], ids=["simulated", "listed"])
def test_removing_everything_leaves_no_risk(source):
    for found in what_if(BOOK | source, remove=["put", "stock"]).measures:
        assert found.after.lower <= 0 <= found.after.upper < 1e-3 * found.before.estimate
        assert found.converged


@pytest.mark.parametrize("correlation", [0.4, [[1, 0.4], [0.4, 1]]])
def test_an_asset_that_the_book_lacks(correlation):
    book, trade = (
        BOOK | {"market": BOOK["market"] | {"correlation": correlation}},
        STOCK | {"asset": "C", "quantity": 6},
    )
    pairs = [{"between": [name, "C"], "value": 0.4} for name in "AB"] if correlation != 0.4 else []
    result = what_if(book, add=[trade], assets=[asset("C")], correlations=pairs)
    assert ("correlation_assumed" in [w.code for w in result.warnings]) == (not pairs)
    assert_agrees(
        book,
        result,
        with_added(BOOK, trade) | {"market": BOOK["market"] | {"assets": [*ASSETS, asset("C")]}},
    )


def test_a_history_s_series_that_only_the_trade_needs():
    history = {"dates": ["2026-12-15", "2026-12-16", "2026-12-17"], "method": "plain"}
    history["prices"] = {"A": [100, 90, 99], "C": [50, 55, 44]}
    book = request(STOCK, history=history, horizon="1d", measures=[VAR])
    (var,) = what_if(book, add=[STOCK | {"asset": "C"}], assets=[{"id": "C"}]).measures
    assert (var.before.estimate, var.after.estimate) == pytest.approx((10, 5.6))


def test_figures_do_not_depend_on_what_a_process_has_kept():
    book = RiskRequest(**BOOK)
    warm, trades = (
        PreparedBook(book),
        [Trade(add=[TRADES[name]]) for name in ("american", "asian", "european")],
    )
    found = [run(tried_on(trade, book), book=warm).measures for trade in trades]
    assert found[::-1] == [
        run(tried_on(trade, book), book=PreparedBook(book)).measures for trade in trades[::-1]
    ]


@pytest.mark.parametrize(
    ("trade", "pointer"),
    [
        ({"remove": ["putt"]}, "/remove/0"),
        ({"remove": ["put", "put"]}, "/remove/1"),
        ({"add": [CALL | {"id": "put"}]}, "/add/0/id"),
        ({"add": [CALL, CALL | {"asset": "Z"}]}, "/add/1/asset"),
        ({"add": [CALL | {"maturity": -1}], "assets": [asset("C")]}, "/add/0/maturity"),
        ({"assets": [asset("B")]}, "/assets/0/id"),
    ],
)
def test_a_refusal_points_into_the_trade(trade, pointer):
    with pytest.raises(InvalidRequest) as refusal:
        what_if(BOOK, **trade)
    assert [error.pointer for error in refusal.value.errors] == [pointer]


def test_a_trade_that_shortens_the_history_says_so():
    days = [f"2026-12-{day:02}" for day in range(1, 11)]
    prices = {"A": [100 + 9 * move for move in MOVES[:10]], "B": [None] * 6 + [50, 51, 49, 50]}
    book = BOOK | {"horizon": "1d", "history": {"dates": days, "prices": prices, "window": 9}}
    alone = book | {"portfolio": POSITIONS[:1]}
    results = (
        what_if(alone, add=[STOCK]),
        what_if(alone, add=POSITIONS[1:]),
        what_if(book, remove=["stock"]),
    )
    warned = ["scenarios_changed" in [w.code for w in each.warnings] for each in results]
    assert warned == [False, True, True]


def test_a_trade_cannot_change_the_book_s_own_correlations():
    with pytest.raises(InvalidRequest, match="/correlations/0/between"):
        what_if(BOOK, correlations=[{"between": ["A", "B"], "value": 0}])


def test_barriers_on_both_sides_keep_the_accuracy_of_a_risk_job():
    """Longer time steps flip some paths' touches either way, which is noise and no bias."""
    book = with_barriers(listed_options(20, 2)) | {"seed": 1, "accuracy": {"relative": 0.03}}
    (_, tried), (_, alone) = what_if(book).measures, estimate(book).measures
    assert_holds(tried.before, alone.estimate, alone.standard_error, within=0.04 * alone.estimate)
