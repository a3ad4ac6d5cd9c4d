"""Unit directions among a scenario's normals, along which a rare move may hold a large loss.

The first are the factors themselves. But a correlated asset moves little with its own factor, and
any asset moves little with it by an early date. So the rest are assets' own motions: each a few
terms of the normals after they have been correlated.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from engine.core.arrays import Array, Indices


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
        mixed = self._mix(normals[: self._mixed])
        terms = zip(self._rows, self._loadings, strict=True)
        motions = sum(mixed[rows] * loadings[:, np.newaxis] for rows, loadings in terms)
        return np.vstack([normals[: self._factors], motions])

    def push(self, normals: Array, chosen: Indices, amounts: Array) -> None:
        """Move each lane, in place, by its amount in its `chosen` direction."""
        on_axis = chosen < self._factors
        normals[chosen[on_axis], np.flatnonzero(on_axis)] += amounts[on_axis]
        if len(lanes := np.flatnonzero(~on_axis)):
            motions, added = chosen[lanes] - self._factors, np.zeros((self._mixed, len(lanes)))
            for rows, loadings in zip(self._rows, self._loadings, strict=True):
                added[rows[motions], np.arange(len(lanes))] += loadings[motions] * amounts[lanes]
            normals[: self._mixed, lanes] += self._mix(added)
