"""The correlation of the risk factors' Brownian motions."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from engine.core.arrays import Array
from engine.market.terms import MarketTerms
from engine.schema.errors import refuse
from engine.schema.results import Notice

_WHERE = "/market/correlation"
_ROUNDING = 1e-9  # A heuristic allowance for rounding in a caller's matrix.
_ZERO_EIGENVALUE = 1e-14  # For each row, a heuristic margin over the rounding in an eigenvalue.
_MAX_PROJECTIONS, _DIAGONAL_TOLERANCE = 200, 1e-7  # A heuristic stopping rule for the repair.


def matrix_power(matrix: Array, power: float) -> Array:
    """Return a power of a symmetric matrix, with negative and negligible eigenvalues made zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = np.where(values > _ZERO_EIGENVALUE * len(matrix), values, 0.0)
    powers = np.power(kept, power, out=np.zeros_like(kept), where=kept > 0)
    return np.asarray((vectors * powers) @ vectors.T)


def nearest_correlation(matrix: Array) -> Array:
    """Return the nearest correlation matrix (Frobenius), by Higham's alternating projections."""
    current, correction = matrix.copy(), np.zeros_like(matrix)
    for _ in range(_MAX_PROJECTIONS):
        definite = matrix_power(current - correction, 1)
        correction = definite - (current - correction)
        current = definite.copy()
        np.fill_diagonal(current, 1.0)
        if np.abs(np.diag(definite) - 1).max() < _DIAGONAL_TOLERANCE:
            break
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


class Correlation:
    """One correlation for every pair of factors, or a matrix."""

    def __init__(self, entries: float | Array) -> None:
        self._entries = entries

    def matrix(self, assets: Sequence[int]) -> Array:
        if isinstance(self._entries, np.ndarray):
            return self._entries[np.ix_(assets, assets)]
        return self._entries + (1 - self._entries) * np.eye(len(assets))

    def independent(self, assets: Sequence[int]) -> bool:
        if len(assets) < 2:
            return True
        if isinstance(self._entries, np.ndarray):
            return bool(np.count_nonzero(self.matrix(assets)) == len(assets))
        return self._entries == 0

    def mixer(self, assets: Sequence[int]) -> Callable[[Array], Array]:
        """Return a function that correlates independent normals of shape (..., assets, lanes).

        It applies the symmetric square root, so that each normal stays closest to its own asset.
        """
        if self.independent(assets):
            return lambda normals: normals
        if isinstance(self._entries, np.ndarray):
            return _block_mixer(self.matrix(assets))
        own = np.sqrt(1 - self._entries)
        common = np.sqrt(max(1 + (len(assets) - 1) * self._entries, 0.0)) - own
        return lambda normals: own * normals + common * normals.mean(axis=-2, keepdims=True)


def valid_correlation(
    entries: float | Array, size: int, terms: MarketTerms, warnings: list[Notice]
) -> Correlation:
    """Return it if it is positive semidefinite. If not, repair it on request, or else refuse."""
    is_matrix, where = isinstance(entries, np.ndarray), _WHERE + "s" * bool(terms.correlations)
    least = float(np.linalg.eigvalsh(entries)[0] if is_matrix else 1 + (size - 1) * entries)
    if least >= -_ROUNDING:
        return Correlation(entries)
    if not terms.repair_correlation:
        raise refuse(
            where,
            f"is not positive semidefinite: its least eigenvalue is {least:.4g}. "
            "Set repair_correlation to true to use the nearest valid matrix",
        )
    repaired = nearest_correlation(entries) if isinstance(entries, np.ndarray) else 1 / (1 - size)
    change = float(np.abs(repaired - entries).max())
    detail = f"The nearest valid correlation was used; the largest change is {change:.4g}."
    warnings.append(Notice(code="correlation_repaired", detail=detail, pointer=where))
    return Correlation(repaired)


def stated_correlation(terms: MarketTerms) -> float | Array:
    """Return the `correlation` field, with the shape of any matrix checked."""
    given = terms.correlation
    return _checked_matrix(given, len(terms.assets)) if isinstance(given, list) else given


def with_pairs(
    entries: float | Array, size: int, pairs: Mapping[tuple[int, int], float]
) -> float | Array:
    """Return the entries with the correlations of these pairs of rows set."""
    if not pairs:
        return entries
    matrix = Correlation(entries).matrix(range(size))
    for (first, second), value in pairs.items():
        matrix[first, second] = matrix[second, first] = value
    return matrix
