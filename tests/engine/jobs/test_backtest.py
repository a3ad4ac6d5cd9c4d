"""Backtests: the statistics against published values, and each day against a risk job."""

import math

import numpy as np
import pytest
from scipy.stats import chi2_contingency

from benchmarks import histories
from benchmarks.backtests import MARKET, short
from engine import BacktestRequest, InvalidRequest, backtest, estimate
from engine.jobs.executor import execute
from engine.jobs.job import Job
from tests.engine.support import assert_holds
from tests.ordinary_inputs import PUT, STOCK

HISTORY = histories.made_up(401) | {"window": 100}
BOOK = [
    short("call", 100, 0.05),
    short("put", 95, 0.5),
    short("put", 80),
    {**STOCK, "quantity": 0.2},
]


def record(exceptions):
    dates = np.busday_offset("1950-01-02", np.arange(len(exceptions))).astype(str).tolist()
    days = zip(dates, exceptions, strict=True)
    return backtest(
        {
            "level": 0.99,
            "series": [{"date": d, "var": 1, "loss": 1 + int(e)} for d, e in days][::-1],
        }
    )


def of_book(book=BOOK, **changes):
    return {
        "level": 0.95,
        "market": MARKET,
        "portfolio": book,
        "history": HISTORY,
        "seed": 1,
    } | changes


@pytest.mark.parametrize(
    ("count", "days", "p_value", "zone"),
    [(0, 250, 0.024982, "green"), (5, 250, 0.161855, "amber"), (230, 20_000, 0.037315, "green")],
)
def test_kupiec_s_test(count, days, p_value, zone):
    """A loss equal to VaR is no exception."""
    result = record(np.arange(days) < count)
    assert (result.days, result.exceptions, result.zone) == (days, count, zone)
    assert result.expected_exceptions == days / 100
    assert result.kupiec_p_value == pytest.approx(p_value, abs=1e-6)


def test_the_zones_are_basel_s():
    zones = [record(np.arange(300) >= 300 - count).zone for count in (4, 5, 9, 10)]
    assert zones == ["green", "amber", "amber", "red"]


def test_christoffersen_s_test_is_the_g_test_of_the_transitions():
    exceptions = np.isin(np.arange(500), [10, 11, 12, 200, 300, 301, 499])
    table = np.zeros((2, 2))
    np.add.at(table, (exceptions[:-1] * 1, exceptions[1:] * 1), 1)
    truth = chi2_contingency(table, correction=False, lambda_="log-likelihood").pvalue
    assert record(exceptions).independence_p_value == pytest.approx(truth)


@pytest.mark.parametrize("exceptions", [[False] * 250, [True] * 250, [True], [False]])
def test_none_or_all_gives_numbers_and_says_what_was_not_tested(exceptions):
    result = record(exceptions)
    assert 0 <= result.kupiec_p_value <= result.independence_p_value == 1
    assert result.zone == ("red" if exceptions[0] else "green")
    assert "independence_untested" in [warning.code for warning in result.warnings]


@pytest.mark.parametrize("method", ["plain", "filtered"])
def test_a_closed_form_book_agrees_with_numpy(method):
    result = backtest(of_book(history=HISTORY | {"method": method}))
    changes = histories.daily_changes(HISTORY)
    var = histories.daily_var(BOOK, changes, 100, 0.95, filtered=method == "filtered")
    losses = histories.losses(BOOK, changes[:, 100:])
    assert [str(day.date) for day in result.series] == HISTORY["dates"][101:]
    assert [day.var for day in result.series] == pytest.approx(var, rel=1e-9)
    assert [day.loss for day in result.series] == pytest.approx(losses, abs=1e-10)
    assert result.exceptions == (losses > var).sum() > 0


def up_to(stop, method):
    series = {name: {"A": HISTORY[name]["A"][:stop]} for name in ("prices", "volatilities")}
    return HISTORY | series | {"dates": HISTORY["dates"][:stop], "method": method}


@pytest.mark.parametrize("method", ["filtered", "fitted"])
@pytest.mark.parametrize(
    "position",
    [
        {**PUT, "quantity": -1},
        {**PUT, "type": "american", "quantity": -1},
        {**PUT, "type": "asian", "fixings": 4, "quantity": -1},
        {**PUT, "type": "barrier", "kind": "up_out", "barrier": 101.5},
    ],
    ids=lambda position: position["type"],
)
def test_a_day_is_the_risk_job_on_the_window_before_it(position, method):
    shared = {"market": MARKET, "portfolio": [position], "accuracy": {"relative": 0.02}}
    if method == "fitted":
        shared["distribution"] = {"type": "student_t", "degrees_of_freedom": 5}
    day = backtest(shared | {"history": up_to(104, method), "level": 0.925, "seed": 1}).series[-1]
    shared |= {"horizon": "1d", "seed": 2}
    measures = [{"type": "var", "level": 0.925}]
    (found,) = estimate(shared | {"history": up_to(103, method), "measures": measures}).measures
    margin = (day.var_upper - day.var_lower) / 2 if day.var_upper else 0.0
    assert margin <= 0.02 * day.var
    assert_holds(found, day.var, margin / 2)
    history, measures = up_to(104, "plain") | {"window": 1}, [{"type": "mean", "tolerance": 0.002}]
    if position["type"] != "barrier":  # Its loss depends on the variance of the bridges too.
        (loss,) = estimate(shared | {"history": history, "measures": measures}).measures
        assert day.loss == pytest.approx(loss.estimate, abs=0.005)


def test_at_the_time_cap_the_latest_days_are_kept_and_the_rest_named():
    asian = {**PUT, "type": "asian", "fixings": 2}
    job = Job(BacktestRequest(**of_book([asian], history=up_to(150, "plain"))))
    result = execute(job.rounds(), job.prepared, deadline=-math.inf)
    assert 0 < result.days < 49
    assert str(result.series[-1].date) == HISTORY["dates"][149]
    assert "backtest_cut_short" in [warning.code for warning in result.warnings]


DAY = {"date": "2026-12-18", "var": 1, "loss": 0}


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"level": 0.99}, "/market: is required, unless series"),
        (of_book(series=[DAY]), "/history: does not go with series"),
        ({"level": 0.99, "series": [DAY, DAY]}, "/series/1/date: 2026-12-18 is already"),
        (of_book(history=HISTORY | {"window": 400}), "/history/window: .* none is left to test"),
    ],
)
def test_a_bad_request_is_refused(request_, words):
    with pytest.raises(InvalidRequest, match=words):
        backtest(request_)
