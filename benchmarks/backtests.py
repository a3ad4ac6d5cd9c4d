"""The speed of a backtest, and how each kind of scenario fares on a real history.

python -m benchmarks.backtests [PRICES VOLATILITIES]. The two CSV files are the S&P 500 in Yahoo's
layout and the VIX in Cboe's. Without them only the speed is measured.
"""

import csv
import gzip
import sys
from datetime import date

import numpy as np
from scipy.special import ndtr

from benchmarks import histories
from benchmarks.histories import RATE
from benchmarks.tables import show
from benchmarks.timing import best_of
from engine import BacktestRequest, backtest
from engine.jobs.executor import run
from engine.jobs.reader import validate
from engine.jobs.warm_up import warm_up

MARKET = {
    "rate": RATE,
    "assets": [{"id": "A", "spot": 100, "model": {"type": "gbm", "volatility": 0.2}}],
}


def short(option, strike, maturity=0.25, quantity=-1):
    terms = {"option": option, "strike": strike, "maturity": maturity, "quantity": quantity}
    return {"type": "european", "asset": "A", **terms}


def speed():
    rng, history = np.random.default_rng(0), histories.made_up(5001)
    options = [
        short(
            str(rng.choice(["call", "put"])),
            rng.uniform(80, 120),
            rng.uniform(0.08, 2),
            rng.normal(),
        )
        for _ in range(100)
    ]
    request = {"market": MARKET, "portfolio": options, "history": history, "level": 0.99}
    ours, plain, changes = [], [], histories.daily_changes(history)
    seconds = best_of(5, lambda: ours.append(run(validate(BacktestRequest, request), threads=1)))
    baseline = best_of(1, lambda: plain.append(histories.daily_var(options, changes, 500)))
    gap = np.abs([day.var for day in ours[0].series] / plain[0] - 1).max()
    yield ours[0].days, seconds, baseline, baseline / seconds, f"{gap:.0e}"


def _closes(path, column):
    with (gzip.open if path.endswith(".gz") else open)(path, "rt") as file:
        rows = [{name.lower(): cell for name, cell in row.items()} for row in csv.DictReader(file)]

    def iso(text):
        month, day, year = map(int, text.split("/")) if "/" in text else (None,) * 3
        return date(year, month, day).isoformat() if year else text

    return {iso(row["date"]): float(row[column]) for row in rows}


def on_real_history(prices_path, volatilities_path):
    prices, volatilities = _closes(prices_path, "adj close"), _closes(volatilities_path, "close")
    dates = sorted(prices.keys() & volatilities.keys())
    fixed = {"dates": dates, "prices": {"A": [prices[day] for day in dates]}}
    moving = fixed | {"volatilities": {"A": [volatilities[day] for day in dates]}}
    delta = 2 * ndtr((RATE + 0.2**2 / 2) * 0.25 / (0.2 * 0.25**0.5)) - 1
    hedge = {"type": "stock", "asset": "A", "quantity": delta}
    books = [short("call", 100), short("put", 100), hedge], [short("put", 90)]
    student = {"distribution": {"type": "student_t", "degrees_of_freedom": 5}}
    for name, history, more in [
        ("`fitted`, normal, volatility fixed", fixed | {"method": "fitted"}, {}),
        ("`filtered`, volatility fixed", fixed, {}),
        ("`fitted`, normal", moving | {"method": "fitted"}, {}),
        ("`fitted`, Student-t(5)", moving | {"method": "fitted"}, student),
        ("`plain`", moving | {"method": "plain"}, {}),
        ("`filtered`", moving, {}),
    ]:
        cells = []
        for book in books:
            request = {"market": MARKET, "portfolio": book, "level": 0.99, "seed": 1}
            # Whatever the model assumes, the losses are those of the market in which both moved.
            real, modelled = (
                backtest(request | each)
                for each in ({"history": moving}, {"history": history} | more)
            )
            pairs = zip(modelled.series, real.series, strict=True)
            record = [{"date": a.date, "var": a.var, "loss": b.loss} for a, b in pairs]
            found = backtest({"level": 0.99, "series": record})
            cells += [f"{found.exceptions / found.days:.2%}", f"{found.kupiec_p_value:.2g}"]
        yield name, found.days, *cells


def main(*paths):
    warm_up()
    header = ("days", "ours, CPU s", "NumPy, CPU s", "ratio", "largest relative gap in VaR")
    show("A filtered backtest of 100 options, with a window of 500", header, speed())
    if paths:
        header = (
            "scenarios",
            "days",
            "hedged short straddle",
            "Kupiec's p",
            "short put",
            "Kupiec's p",
        )
        show("Exceptions to 99% VaR", header, on_real_history(*paths))


if __name__ == "__main__":
    main(*sys.argv[1:])
