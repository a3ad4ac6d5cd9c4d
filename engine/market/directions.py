"""Unit directions among a scenario's normals, along which a rare move may hold a large loss.

The first are the factors themselves. But a correlated asset moves little with its own factor, and
any asset moves little with it by an early date. So the rest are assets' own motions: each a few
terms of the normals after they have been correlated.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.compile import kernel


@kernel
def _fill_motions(mixed: Array, rows: Indices, loadings: Array, out: Array) -> None:
    for motion in range(len(out)):
        total = out[motion]
        total[:] = 0.0
        for term in range(len(rows)):
            row, loading = mixed[rows[term, motion]], loadings[term, motion]
            for i in range(len(total) if loading else 0):
                total[i] += loading * row[i]


class Directions:
    """The first `factors` coordinate axes, followed by one direction for each of `motions`.

    A motion maps rows of the correlated normals to loadings. `mix`, which must be linear and
    symmetric, correlates the first `mixed` rows. The factor `scale_row` multiplies all the others.
    """

    def __init__(
        self,
        factors: int,
        motions: Sequence[Mapping[int, float]] = (),
        mix: Callable[[Array], Array] = lambda normals: normals,
        mixed: int = 0,
        scale_row: int | None = None,
    ) -> None:
        self._factors, self._mix, self._mixed = factors, mix, mixed
        self.count, self.scale_row = factors + len(motions), scale_row
        shape = (max(map(len, motions), default=0), len(motions))
        self._rows, self._loadings = np.zeros(shape, dtype=np.intp), np.zeros(shape)
        for column, motion in enumerate(motions):
            self._rows[: len(motion), column] = list(motion)
            self._loadings[: len(motion), column] = list(motion.values())
        self._loadings /= np.linalg.norm(self._loadings, axis=0)

    def along(self, normals: Array) -> Array:
        """Return each lane's projection on each direction, in deviations, shape (count, lanes)."""
        if self.count == self._factors:
            return normals[: self._factors]
        out = np.empty((self.count, normals.shape[1]))
        out[: self._factors] = normals[: self._factors]
        mixed = np.ascontiguousarray(self._mix(normals[: self._mixed]))
        _fill_motions(mixed, self._rows, self._loadings, out[self._factors :])
        return out

    def _units(self, chosen: Indices) -> Array:
        """Return each lane's chosen direction, as far down the normals as any reaches."""
        lanes, on_axis = np.arange(len(chosen)), chosen < self._factors
        units = np.zeros((max(self._mixed, self._factors), len(chosen)))
        if not on_axis.all():
            motions = chosen[~on_axis] - self._factors
            for rows, loadings in zip(self._rows, self._loadings, strict=True):
                units[rows[motions], lanes[~on_axis]] += loadings[motions]
            units = self._mix(units)
        units[chosen[on_axis], lanes[on_axis]] = 1.0
        return units

    def push(self, normals: Array, chosen: Indices, amounts: Array) -> None:
        """Move each lane, in place, by its amount in its `chosen` direction."""
        units = self._units(chosen)
        normals[: len(units)] += units * amounts

    def stretch(self, normals: Array, chosen: Indices, factor: float) -> None:
        """Multiply, in place, each lane's projection on its `chosen` direction."""
        units = self._units(chosen)
        units *= (factor - 1) * np.einsum("ij,ij->j", units, normals[: len(units)])
        normals[: len(units)] += units
