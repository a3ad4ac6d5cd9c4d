"""Payoffs that a kernel works out from arrays that broadcast together."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.core.arrays import Array, Indices
from engine.core.kernels.compile import summing_kernel
from engine.core.kernels.elementary import flat
from engine.core.rounds import batches

_ELEMENTS = 2**16  # Worked on at once, so that they stay in cache.

Fill = Callable[[NDArray[Any], Indices, NDArray[Any]], None]
"""Takes a `CompiledPayoff`'s values and some of its places, and fills a row for each of those."""


@summing_kernel
def _weighted_sums(amounts: NDArray[Any], weights: NDArray[Any], out: NDArray[Any]) -> None:
    replicates, each = weights.shape
    for row in range(len(amounts)):
        for replicate in range(replicates):
            part, weight, total = (
                amounts[row, replicate * each :],
                weights[replicate],
                np.float32(0),
            )
            for i in range(each):
                total += part[i] * weight[i]
            out[row, replicate] = total


@summing_kernel
def add_hinge_sums(
    offsets: Array, slopes: Array, growth: Array, weights: Array, out: Array
) -> None:
    """Add to `out`, (rows, replicates), the sums by `weights` of max(offset + slope * growth,
    0)."""
    replicates, each = weights.shape
    for replicate in range(replicates):
        part, weight = growth[replicate * each : (replicate + 1) * each], weights[replicate]
        for row in range(len(offsets)):
            offset, slope, total = offsets[row], slopes[row], 0.0
            for i in range(each):
                amount = offset + slope * part[i]
                total += weight[i] * (amount if amount > 0 else 0.0)
            out[row, replicate] += total


def hinge_sums(offsets: Array, slopes: Array, growth: Array, weights: Array) -> Array:
    """Return those sums for `offsets` and `slopes` of shape (..., 1), and `growth` (..., paths)."""
    shape = np.broadcast_shapes(offsets.shape, slopes.shape, (*growth.shape[:-1], 1))
    offsets, slopes = (flat(each, shape).reshape(shape) for each in (offsets, slopes))
    out = np.empty((*shape[:-1], len(weights)))
    growth = growth.reshape(*[1] * (len(shape) - growth.ndim), *growth.shape)
    for index in np.ndindex(growth.shape[:-1]):
        rows = tuple(
            at if size > 1 else slice(None) for at, size in zip(index, growth.shape, strict=False)
        )
        sums = np.zeros(out[rows].shape)
        add_hinge_sums(
            flat(offsets[rows]),
            flat(slopes[rows]),
            flat(growth[index]),
            weights,
            sums.reshape(-1, len(weights)),
        )
        out[rows] = sums
    return out


class CompiledPayoff(NamedTuple):
    """On a grid, each asset's prices have one row for each of its own nodes, and not for all."""

    fill: Fill
    values: Array
    """Its shape is (dates, the operands' rows end to end, lanes)."""
    places: Indices
    """For each row of the result, the row of each operand."""
    shape: tuple[int, ...]
    """That of the result, whose last axis is the lanes."""

    @classmethod
    def of(cls, fill: Fill, operands: Sequence[Sequence[Array]]) -> "CompiledPayoff":
        """Take each operand as arrays of shape (dates, ...), which follow one another in time."""
        shapes = [np.broadcast_shapes(*{each.shape[1:] for each in parts}) for parts in operands]
        shape, counts = np.broadcast_shapes(*shapes), [math.prod(own[:-1]) for own in shapes]
        values = np.empty((sum(map(len, operands[0])), sum(counts), shape[-1]))
        places, first = np.empty((*shape[:-1], len(operands)), dtype=np.intp), 0
        for column, (operand, own, count) in enumerate(zip(operands, shapes, counts, strict=True)):
            places[..., column] = np.arange(first, first + count).reshape(own[:-1])
            rows, date = values[:, first : first + count].reshape(len(values), *own[:-1], -1), 0
            for part in operand:
                padding = [1] * (rows.ndim - part.ndim)
                rows[date : (date := date + len(part))] = part.reshape(
                    len(part), *padding, *part.shape[1:]
                )
            first += count
        return cls(fill, values, places.reshape(-1, len(operands)), shape)

    def amounts(self) -> Array:
        out = np.empty((len(self.places), self.shape[-1]))
        self.fill(self.values, self.places, out)
        return out.reshape(self.shape)

    def sums(self, weights: Array) -> Array:
        """Return the amounts summed over each replicate's lanes, by `weights` (replicates, paths).

        They are made a few rows at a time, and in single precision, which is ample for a sample.
        """
        values, single = self.values.astype(np.float32), weights.astype(np.float32)
        sums = np.empty((len(self.places), len(weights)), np.float32)
        scratch = np.empty((max(_ELEMENTS // weights.size, 1), weights.size), np.float32)
        for rows in batches(len(self.places), len(scratch)):
            out = scratch[: rows.stop - rows.start]
            self.fill(values, self.places[rows], out)
            _weighted_sums(out, single, sums[rows])
        return sums.reshape(*self.shape[:-1], -1).astype(np.float64)
