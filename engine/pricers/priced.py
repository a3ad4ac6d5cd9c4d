"""Values with their pricer's errors, and how those errors add up over a book.

A grid's error has a smooth part, which cancels between long and short options, and an erratic part,
which depends on where a strike or a boundary falls between two nodes. The first is measured on the
book, as the change in the book's value from grids half as fine. The second is taken as independent
from one contract to another. Either estimate is about three times the error, so the larger serves.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array, Indices, add_rows, sums_at
from engine.core.codec import record
from engine.core.rounds import BLOCK_SECONDS

_NONE = np.zeros(1)
LEAST_REFINEMENTS, MOST_REFINEMENTS = -1, 4


@record
class Precision:
    """How much work a numerical pricer does."""

    refinements: int = 0
    """Each one makes grids twice as fine. A large book under a short time cap starts at -1."""
    in_each_scenario: bool = False
    """Whether each scenario's volatility and curve are solved for, and not interpolated."""

    def refined(self) -> "Precision":
        return Precision(self.refinements + 1, self.in_each_scenario)


USUAL_PRECISION = Precision()


def affordable_precision(seconds: Callable[[Precision], float], allowed: float) -> Precision:
    """Return the usual precision or, if its `seconds` are more than is allowed, a rougher one."""
    if seconds(USUAL_PRECISION) <= max(allowed, BLOCK_SECONDS):
        return USUAL_PRECISION
    return Precision(LEAST_REFINEMENTS)


class Priced(NamedTuple):
    """Values and three measures of their error. The arrays broadcast together."""

    values: Array
    bounds: Array = _NONE
    """Bounds on errors of unknown sign that many contracts may share, which add in full.
    The part of a value that exercise adds has negative ones, where it cancels the value if held."""
    changes: Array = _NONE
    """The values less those from a grid half as fine."""
    scatter: Array = _NONE
    """The size of such changes nearby, which one change may fall short of by chance."""

    @classmethod
    def zeros(cls, *shape: int) -> "Priced":
        return cls(*np.zeros((len(cls._fields), *shape)))

    @classmethod
    def stacked(cls, rows: Sequence["Priced"]) -> "Priced":
        """Return the rows as one, whose arrays have shape (rows, lanes or 1)."""
        fields = zip(*rows, strict=True)
        return cls(*(np.array(np.broadcast_arrays(*field)) for field in fields))

    @property
    def has_errors(self) -> bool:
        """Whether any were given, as an exact formula gives none."""
        return not (self.bounds is self.changes is self.scatter is _NONE)

    @property
    def errors(self) -> Array:
        """A bound on the error of each value by itself."""
        return np.maximum(self.bounds, 0.0) + np.maximum(np.abs(self.changes), self.scatter)

    def times(self, factors: Array | float) -> "Priced":
        sizes = np.abs(factors)
        return Priced(
            self.values * factors, self.bounds * sizes, self.changes * factors, self.scatter * sizes
        )

    def plus(self, other: "Priced") -> "Priced":
        """Return the sum of two parts of one contract's value."""
        return Priced(*map(np.add, self, other))

    def put(self, places: Indices | int | slice | tuple[int, Indices], found: "Priced") -> None:
        """Write other values and their errors into these places."""
        for field, source in zip(self, found, strict=True):
            field[places] = source


@record
class BookErrors:
    """The pricers' errors in a weighted sum of contracts. The three arrays broadcast together."""

    bounds: Array
    changes: Array
    squared_scatter: Array

    @classmethod
    def zeros(cls, *shape: int) -> "BookErrors":
        return cls(*np.zeros((3, *shape)))

    @classmethod
    def joined(cls, parts: Sequence["BookErrors"]) -> "BookErrors":
        """Return them end to end, along their first axis."""
        return cls(
            np.concatenate([part.bounds for part in parts]),
            np.concatenate([part.changes for part in parts]),
            np.concatenate([part.squared_scatter for part in parts]),
        )

    @classmethod
    def of(cls, weights: Array, found: Priced) -> "BookErrors":
        """Return those of a sum of contracts, whose rows in `found` have these weights."""

        def summed(factors: Array, errors: Array) -> Array:
            return factors @ np.broadcast_to(errors, (len(factors), errors.shape[-1]))

        return cls(
            summed(np.abs(weights), found.bounds),
            summed(weights, found.changes),
            summed(weights**2, found.scatter**2),
        )

    @property
    def bound(self) -> Array:
        """A bound on the error of the sum."""
        measured = np.maximum(np.abs(self.changes), np.sqrt(self.squared_scatter))
        return np.asarray(np.maximum(self.bounds, 0.0) + measured)

    def add_by_part(self, parts: Indices, weights: Array, found: Priced) -> None:
        """Add each contract's errors to the row of its part."""
        weighted = found.times(weights[:, np.newaxis])
        add_rows(self.bounds, parts, weighted.bounds)
        add_rows(self.changes, parts, weighted.changes)
        add_rows(self.squared_scatter, parts, weighted.scatter**2)

    def plus(self, other: "BookErrors") -> "BookErrors":
        """Return the errors of the two sums together."""
        return BookErrors(
            self.bounds + other.bounds,
            self.changes + other.changes,
            self.squared_scatter + other.squared_scatter,
        )

    def at(self, places: Indices | slice | int) -> "BookErrors":
        """Return those at these places on the last axis."""
        return BookErrors(
            self.bounds[..., places], self.changes[..., places], self.squared_scatter[..., places]
        )

    def times(self, factors: Array | float) -> "BookErrors":
        return BookErrors(
            self.bounds * np.abs(factors),
            self.changes * factors,
            self.squared_scatter * np.square(factors),
        )

    def by_part(self, parts: Indices, count: int) -> "BookErrors":
        """Return these contracts' errors gathered into so many parts, shape (count, 1)."""
        fields = self.bounds, self.changes, self.squared_scatter
        return BookErrors(*(sums_at(parts, each, count)[:, np.newaxis] for each in fields))

    def total(self) -> "BookErrors":
        """Return the errors of the sum over the first axis."""
        return BookErrors(
            self.bounds.sum(axis=0), self.changes.sum(axis=0), self.squared_scatter.sum(axis=0)
        )
