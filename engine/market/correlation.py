"""The correlation of the risk factors' Brownian motions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import flat
from engine.market.terms import MarketTerms
from engine.schema.errors import refuse
from engine.schema.results import Notice

_WHERE = "/market/correlation"
_ROUNDING = 1e-9  # A heuristic allowance for rounding in a caller's matrix.
_ZERO_EIGENVALUE = 1e-14  # For each row, a heuristic margin over the rounding in an eigenvalue.
_MOST_STEPS, _DIAGONAL_TOLERANCE = 200, 1e-7  # A heuristic stopping rule for the repair.
_checking_only = ContextVar("checking_only", default=False)


@contextmanager
def repairs_put_off() -> Iterator[None]:
    """Within this, a matrix to be repaired is left as it is: that is slow, and is never refused."""
    token = _checking_only.set(True)
    try:
        yield
    finally:
        _checking_only.reset(token)


def matrix_power(matrix: Array, power: float) -> Array:
    """Return a power of a symmetric matrix, with negative and negligible eigenvalues made zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = np.where(values > _ZERO_EIGENVALUE * len(matrix), values, 0.0)
    powers = np.power(kept, power, out=np.zeros_like(kept), where=kept > 0)
    return np.asarray((vectors * powers) @ vectors.T)


def nearest_correlation(matrix: Array) -> Array:
    """Return the nearest correlation matrix (Frobenius), by L-BFGS on Malick's dual problem."""
    from scipy.optimize import minimize  # It is slow to import, and seldom needed.

    def dual(diagonal: Array) -> tuple[float, Array]:
        values, vectors = np.linalg.eigh(matrix + np.diag(diagonal))
        kept = np.maximum(values, 0.0)
        return kept @ kept / 2 - diagonal.sum(), vectors**2 @ kept - 1

    options: Any = {"maxiter": _MOST_STEPS, "gtol": _DIAGONAL_TOLERANCE, "ftol": 0}
    found = minimize(dual, np.zeros(len(matrix)), method="L-BFGS-B", jac=True, options=options)
    definite = matrix_power(matrix + np.diag(found.x), 1)
    scale = np.sqrt(np.diag(definite))
    return np.asarray(definite / np.outer(scale, scale))


def _checked_matrix(rows: list[list[float]], size: int) -> Array:
    """Return `rows` as a matrix, or refuse unless it is symmetric with a unit diagonal."""
    if len(rows) != size:
        raise refuse(_WHERE, f"has {len(rows)} rows for {size} assets")
    for index, row in enumerate(rows):
        if len(row) != size:
            raise refuse(f"{_WHERE}/{index}", f"has {len(row)} entries for {size} assets")
        if abs(row[index] - 1) > _ROUNDING:
            raise refuse(f"{_WHERE}/{index}/{index}", "is on the diagonal, so it must be 1")
    matrix = np.array(rows)
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING)[:1]:
        raise refuse(f"{_WHERE}/{i}/{j}", f"differs from {_WHERE}/{j}/{i}, which is {rows[j][i]:g}")
    return np.asarray((matrix + matrix.T) / 2)


def _block_mixer(matrix: Array) -> Callable[[Array], Array]:
    """Return a function that multiplies by the matrix's square root, a diagonal block at a time."""
    last_column = np.maximum.accumulate([np.flatnonzero(row)[-1] for row in matrix])
    ends = np.flatnonzero(last_column == np.arange(len(matrix))) + 1
    blocks = [slice(start, end) for start, end in pairwise([0, *ends])]
    roots = [matrix_power(matrix[block, block], 0.5) for block in blocks]

    def mix(normals: Array) -> Array:
        mixed = np.empty(normals.shape)
        for block, root in zip(blocks, roots, strict=True):
            np.matmul(root, normals[..., block, :], out=mixed[..., block, :])
        return mixed

    return mix


@kernel
def _mix_evenly(own: float, common: float, normals: Array, out: Array) -> None:
    """Fill `out`, (dates, factors, lanes), with shares of each normal and of their mean."""
    factors, shared = normals.shape[1], np.empty(normals.shape[2])
    for date in range(len(normals)):
        shared[:] = 0.0
        for row in normals[date]:
            for i in range(len(row)):
                shared[i] += common / factors * row[i]
        for factor in range(factors):
            row, mixed = normals[date, factor], out[date, factor]
            for i in range(len(row)):
                mixed[i] = own * row[i] + shared[i]


class Correlation:
    """A matrix, or one correlation for each two of the first `size` factors.

    Any factors beyond those are independent of everything.
    """

    def __init__(self, entries: float | Array, size: int = 0) -> None:
        self._entries, self._size = (
            entries,
            len(entries) if isinstance(entries, np.ndarray) else size,
        )

        self._block_mixer = lru_cache(maxsize=4)(lambda factors: _block_mixer(self.matrix(factors)))

    def matrix(self, factors: Sequence[int]) -> Array:
        rows = np.array(factors, dtype=np.intp)
        matrix: Array = 1.0 * (rows == rows[:, np.newaxis])
        inside = np.flatnonzero(rows < self._size)
        block = np.ix_(inside, inside)
        if isinstance(self._entries, np.ndarray):
            matrix[block] = self._entries[np.ix_(rows[inside], rows[inside])]
        else:
            matrix[block] = self._entries + (1 - self._entries) * matrix[block]
        return matrix

    def independent(self, factors: Sequence[int]) -> bool:
        if len(inside := [factor for factor in factors if factor < self._size]) < 2:
            return True
        if isinstance(self._entries, np.ndarray):
            return bool(np.count_nonzero(self.matrix(inside)) == len(inside))
        return self._entries == 0

    def mixer(self, factors: Sequence[int]) -> Callable[[Array], Array]:
        """Return a function that correlates independent normals of shape (..., factors, lanes).

        It applies the symmetric square root, so that each normal stays closest to its own factor.
        """
        if self.independent(factors):
            return lambda normals: normals
        if isinstance(self._entries, np.ndarray) or max(factors) >= self._size:
            return self._block_mixer(tuple(factors))
        own = np.sqrt(1 - self._entries)
        common = np.sqrt(max(1 + (len(factors) - 1) * self._entries, 0.0)) - own

        def mix(normals: Array) -> Array:
            mixed, shape = np.empty(normals.shape), (-1, *normals.shape[-2:])
            if normals.size:
                _mix_evenly(own, common, flat(normals).reshape(shape), mixed.reshape(shape))
            return mixed

        return mix

    def with_pairs(self, pairs: Mapping[tuple[int, int], float], size: int) -> "Correlation":
        """Return it with these pairs set, of which none has a factor beyond the first `size`."""
        if not pairs:
            return self
        matrix = self.matrix(range(size))
        for (first, second), value in pairs.items():
            matrix[first, second] = matrix[second, first] = value
        return Correlation(matrix)

    def validated(self, terms: MarketTerms, warnings: list[Notice]) -> "Correlation":
        """Return it if it is positive semidefinite. If not, repair it on request, or refuse it."""
        entries, size, where = self._entries, self._size, _WHERE + "s" * bool(terms.correlations)
        if size < 2 or (terms.repair_correlation and _checking_only.get()):
            return self
        if is_matrix := isinstance(entries, np.ndarray):
            with suppress(np.linalg.LinAlgError):
                np.linalg.cholesky(entries + _ROUNDING * np.eye(size))
                return self
        least = float(np.linalg.eigvalsh(entries)[0] if is_matrix else 1 + (size - 1) * entries)
        if least >= -_ROUNDING:
            return self
        if not terms.repair_correlation:
            raise refuse(
                where,
                f"is not positive semidefinite: its least eigenvalue is {least:.4g}. "
                "Set repair_correlation to true to use the nearest valid matrix",
            )
        valid = nearest_correlation(entries) if isinstance(entries, np.ndarray) else 1 / (1 - size)
        change = float(np.abs(valid - entries).max())
        detail = f"The nearest valid correlation was used; the largest change is {change:.4g}."
        warnings.append(Notice(code="correlation_repaired", detail=detail, pointer=where))
        return Correlation(valid, size)


def stated_correlation(terms: MarketTerms) -> float | Array:
    """Return the `correlation` field, with the shape of any matrix checked."""
    given = terms.correlation
    return _checked_matrix(given, len(terms.assets)) if isinstance(given, list) else given
