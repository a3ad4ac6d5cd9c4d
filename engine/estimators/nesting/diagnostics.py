"""Our additions to the papers: variants of an estimate that show its bias."""

import numpy as np

from engine.core.arrays import Array, Indices
from engine.estimators.levels import Sketch
from engine.estimators.nesting.scheme import Entry

Terms = list[tuple[Array, float]]
"""Losses, each with the coefficient of its sketch in a linear combination."""

_JACKKNIFE_BIAS_SHARE = 0.6
"""Halving the samples adds three times a bias of order 1 / N^2, and 1.8 times one of order
1 / N^(3/2), which is all that Gordy and Juneja prove. This share of the change covers both."""


def halving(halves: Array, whole: Array, scale: float = 1.0) -> Terms:
    """Return what using either half of the samples, shape (2, scenarios), adds to the estimate."""
    return [(halves[0], scale / 2), (halves[1], scale / 2), (whole, -scale)]


def jackknife_correction(jackknife: Terms) -> Terms:
    """Return the plain estimate less its jackknife: in the limit, what halving the samples adds."""
    (whole, sections), *left_out = jackknife
    return [(whole, 1.0 - sections), *((losses, -coefficient) for losses, coefficient in left_out)]


def jackknife_bias(quarters: Array) -> Terms:
    """Return about what is left of the bias after a jackknife of two sections.

    `quarters` has shape (4, scenarios). The terms are the jackknife of half the samples less ours.
    """
    halves = (quarters[::2] + quarters[1::2]) / 2
    change = [(halves.mean(axis=0), -2.0), *((half, 1.5) for half in halves)]
    change += [(quarter, -0.25) for quarter in quarters]
    return [(losses, _JACKKNIFE_BIAS_SHARE * coefficient) for losses, coefficient in change]


def crossed(rows: Indices, halves: Array, coefficient: Array | float) -> list[Entry]:
    """Return entries that hold, in the bin of each half's loss, its excess over the other's."""
    pairs = zip(halves, halves[::-1], strict=True)
    return [Entry(Sketch.CROSSED, rows, one, coefficient / 2, one - other) for one, other in pairs]


def level_difference(rows: Indices, means: Array, parts: int) -> list[Entry]:
    """Return what splitting `means`, shape (rows, batches), into `parts` does to an estimate."""
    fewer, halves = (np.reshape(means, (len(rows), n, -1)).mean(axis=2) for n in (parts, 2))
    return [
        Entry(Sketch.FEWER, rows.repeat(parts), fewer.ravel(), 1 / parts),
        Entry(Sketch.FEWER, rows, halves.mean(axis=1), -1.0),
        *crossed(rows, halves.T, 1.0),
    ]
