"""Autocallable notes with an observation near the horizon, and their true figures."""

from functools import cache

import numpy as np
from scipy.interpolate import RectBivariateSpline

from benchmarks.generated_books import from_normals
from benchmarks.structured import Quadrature

RATE, VOLATILITY, HORIZON = 0.03, 0.3, 10 / 252
NOTES = {
    "note-observed-before": ([74], HORIZON - 1 / 252),
    "note-observed-after": ([74], HORIZON + 1 / 252),
    "note-observed-later": ([74], 0.2),
    "note-near-its-call": ([98], HORIZON + 1 / 252),
    "worst-of-note": ([78, 85], HORIZON - 2 / 252),
}
"""Each one's spots, of initial prices of 100, and its next observation."""


def note_request(spots, first):
    dates, names = [first + quarter / 4 for quarter in range(4)], "AB"[: len(spots)]
    model = {"type": "gbm", "volatility": VOLATILITY}
    assets = [
        {"id": name, "spot": spot, "model": model} for name, spot in zip(names, spots, strict=True)
    ]
    note = {"type": "autocallable", "assets": [*names], "initial_prices": [100] * len(spots)}
    note |= {"observations": dates, "maturity": dates[-1], "call_level": 1, "coupon": 0.03}
    note |= {"coupon_level": 0.7, "memory": True, "missed_coupons": 2, "protection_level": 0.6}
    book = [note | {"quantity": 100 if max(spots) < 90 else -100}]
    return {"market": {"rate": RATE, "assets": assets}, "portfolio": book, "horizon": HORIZON}


@cache
def true_note(name):
    """Return a request, and each of its measures with its true `value` and `standard_error`."""
    return note_with_truths(*NOTES[name])


def drawn_note(seed):
    """Return the same for a note on one asset, with an observation anywhere in the next quarter."""
    rng = np.random.default_rng([seed, 3])
    return note_with_truths(
        [rng.uniform(62, 104)], rng.choice([HORIZON, 0.25]) * rng.uniform(0.1, 1)
    )


def note_with_truths(spots, first):
    request, logs, count = note_request(spots, first), np.log(spots) - np.log(100), len(spots)
    (note,) = request["portfolio"]
    grid = Quadrature(note, RATE, VOLATILITY, 1500 if count == 1 else 500)
    today = grid.value(0, 2, logs[:, np.newaxis]).item()
    nodes = [start + np.linspace(-0.4, 0.4, 2001 if count == 1 else 101) for start in logs]
    tables = {missed: grid.value(HORIZON, missed, nodes) for missed in (0, 2, 3)}

    def left(missed, at):
        if count == 1:
            return np.interp(at[0], nodes[0], tables[missed])
        return RectBivariateSpline(*nodes, tables[missed]).ev(*at)

    def losses(normals):
        early, drift = min(first, HORIZON), RATE - VOLATILITY**2 / 2
        then = logs[:, np.newaxis] + drift * early + VOLATILITY * early**0.5 * normals[:count]
        wait = HORIZON - early
        at, growth = (
            then + drift * wait + VOLATILITY * wait**0.5 * normals[count:],
            np.exp(RATE * wait),
        )
        value = left(2, at)
        if wait:
            value = growth * grid.observed(
                np.exp(then.min(axis=0)), 2, left(0, at) / growth, left(3, at) / growth
            )
        return note["quantity"] * (today - value)

    return from_normals(request, losses, 2 * count)
