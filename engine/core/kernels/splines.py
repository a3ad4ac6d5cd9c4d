"""Tables: uniform cubic B-splines in one to three dimensions, continued linearly outside.

A point's coordinates run from 0 to 1 across the table. With n nodes an axis has n + 2
coefficients. A `slope` of 0 rather than 1 holds the table constant outside its range.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg import solve_banded

from engine.core.arrays import Array, Indices
from engine.core.kernels.compile import inline, kernel

Weights = tuple[float, float, float, float]
_ABSENT_AXIS = (0, (1.0, 0.0, 0.0, 0.0))  # The cell and weights on an axis that a table lacks.
_CHUNK = 512  # Lanes at once, so that the scratch arrays stay in cache. The size is a heuristic.


@inline
def _locate(coordinate: float, size: int, slope: float) -> tuple[int, Weights]:
    """Return the index of the first of the four coefficients at a point, and their weights."""
    place = coordinate * (size - 3)
    inside = min(max(place, 0.0), size - 3.0)
    cell = min(int(inside), size - 4)
    t, beyond = inside - cell, slope * (place - inside) / 2
    s = 1 - t
    first, last = s * s * (s / 6 - beyond), t * t * (t / 6 + beyond)
    second = 2 / 3 + t * t * (t / 2 - 1) - t * beyond
    return cell, (first, second, 1 - first - second - last, last)


@inline
def _weighted_sum(values: Array, first: int, weights: Weights) -> float:
    at = np.uint64(first)  # unsigned, to spare the test for a negative index
    total: float = weights[0] * values[at] + weights[1] * values[at + np.uint64(1)]
    total += weights[2] * values[at + np.uint64(2)] + weights[3] * values[at + np.uint64(3)]
    return total


@inline
def _add_weighted(values: Array, first: int, amount: float, weights: Weights) -> None:
    at = np.uint64(first)
    values[at] += amount * weights[0]
    values[at + np.uint64(1)] += amount * weights[1]
    values[at + np.uint64(2)] += amount * weights[2]
    values[at + np.uint64(3)] += amount * weights[3]


@kernel
def _as_cubics(table: Array, slope: float, out: Array) -> None:
    """Fill `out` with each cell's cubic, lowest power first, and a linear cell at each end."""
    cells = len(table) - 3
    for cell in range(cells + 1):
        a, b, c = table[cell], table[cell + 1], table[cell + 2]
        at = 4 * (cell + 1)
        out[at], out[at + 1], out[at + 2], out[at + 3] = (a + 4 * b + c) / 6, (c - a) / 2, 0, 0
        if cell < cells:
            out[at + 2], out[at + 3] = (a + c) / 2 - b, (table[cell + 3] - a) / 6 + (b - c) / 2
    out[4 * cells + 5] *= slope
    out[0], out[1], out[2], out[3] = out[4] - slope * out[5], slope * out[5], 0, 0


@kernel
def add_curve(
    table: Array, ends: tuple[float, float], points: Array, factors: Array, slope: float, out: Array
) -> None:
    """Add to `out` `factors` times a one-dimensional table, spanning `ends`, at `points`."""
    cells = len(table) - 3
    cubics, starts, offsets = np.empty(4 * cells + 8), np.empty(_CHUNK, np.int32), np.empty(_CHUNK)
    _as_cubics(table, slope, cubics)
    low, scale = ends[0], cells / (ends[1] - ends[0])
    for first in range(0, len(out), _CHUNK):
        last = first + _CHUNK
        point, total, factor = points[first:last], out[first:last], factors[first:last]
        # This loop can be vectorised only if it is kept apart from the look-ups.
        for i in range(len(total)):
            place = (point[i] - low) * scale + 1
            cell = np.floor(min(max(place, 0.0), cells + 1.0))
            starts[i], offsets[i] = np.int32(4 * cell), place - cell
        for i in range(len(total)):
            at, t = np.uint64(starts[i]), offsets[i]
            high = cubics[at + np.uint64(2)] + t * cubics[at + np.uint64(3)]
            total[i] += factor[i] * (cubics[at] + t * (cubics[at + np.uint64(1)] + t * high))


@kernel
def add_lookups(
    tables: Array,
    sizes: Indices,
    layers: Indices,
    points: Array,
    factors: Array,
    slope: float,
    out: Array,
) -> None:
    """Add to `out`, (lanes,), `factors` times a table at `points`, (dimensions, lanes).

    `tables` holds tables of shape `sizes` end to end. The lanes are split evenly among `layers`,
    which say which table each part takes.
    """
    size, last, each = sizes.prod(), sizes[-1], len(out) // len(layers)
    if len(sizes) == 1:
        for part, layer in enumerate(layers):
            lanes = slice(part * each, (part + 1) * each)
            table = tables[layer * size : (layer + 1) * size]
            add_curve(table, (0.0, 1.0), points[0][lanes], factors[lanes], slope, out[lanes])
        return
    starts = np.repeat(layers * size, each)
    for i in range(len(out)):
        cell, weights = _locate(points[-1, i], last, slope)
        row, across = _locate(points[-2, i], sizes[-2], slope)
        plane, through = _locate(points[0, i], sizes[0], slope) if len(sizes) == 3 else _ABSENT_AXIS
        total = 0.0
        for depth in range(4 if len(sizes) == 3 else 1):
            first = starts[i] + ((plane + depth) * sizes[-2] + row) * last + cell
            face = across[0] * _weighted_sum(tables, first, weights)
            face += across[1] * _weighted_sum(tables, first + last, weights)
            face += across[2] * _weighted_sum(tables, first + 2 * last, weights)
            face += across[3] * _weighted_sum(tables, first + 3 * last, weights)
            total += through[depth] * face
        out[i] += factors[i] * total


@kernel
def _scatter(sizes: Indices, layers: Indices, points: Array, amounts: Array, out: Array) -> None:
    for i in range(len(amounts)):
        cell, weights = _locate(points[-1, i], sizes[-1], 1.0)
        row, across = _locate(points[-2, i], sizes[-2], 1.0) if len(sizes) > 1 else _ABSENT_AXIS
        plane, through = _locate(points[0, i], sizes[0], 1.0) if len(sizes) > 2 else _ABSENT_AXIS
        sums, last = out[layers[i]], sizes[-1]
        for depth in range(4 if len(sizes) > 2 else 1):
            amount = amounts[i] * through[depth]
            first = ((plane + depth) * sizes[-2] + row) * last + cell if len(sizes) > 1 else cell
            _add_weighted(sums, first, amount * across[0], weights)
            if len(sizes) > 1:
                _add_weighted(sums, first + last, amount * across[1], weights)
                _add_weighted(sums, first + 2 * last, amount * across[2], weights)
                _add_weighted(sums, first + 3 * last, amount * across[3], weights)


def basis_sums(nodes: Sequence[int], layers: Indices, points: Array, amounts: Array) -> Array:
    """Return sums of `amounts` times each basis function, shape (layers, coefficients).

    `layers`, (lanes,), says which row each of `points` adds to, and must end with its largest.
    """
    sizes = np.array(nodes, dtype=np.intp) + 2
    out = np.zeros((int(layers[-1]) + 1, int(sizes.prod())))
    _scatter(sizes, layers, np.ascontiguousarray(points), amounts, out)
    return out


def design(nodes: Sequence[int], points: Array) -> Array:
    """Return every basis function at every point, shape (lanes, coefficients)."""
    lanes = points.shape[1]
    return basis_sums(nodes, np.arange(lanes), points, np.ones(lanes))


@lru_cache(maxsize=128)
def interpolation(nodes: int) -> Array:
    """Return the matrix, (nodes + 2, nodes), from values to a not-a-knot spline's coefficients."""
    system = np.zeros((nodes + 2, nodes + 2))
    system[1:-1] = design([nodes], np.linspace(0, 1, nodes)[np.newaxis])
    if nodes >= 5:
        system[0, :5] = system[-1, -5:] = 1, -4, 6, -4, 1
    else:
        system[0, :4] = system[-1, -4:] = 1, -3, 3, -1
    bands = [np.pad(system.diagonal(k), (max(k, 0), max(-k, 0))) for k in range(4, -5, -1)]
    inverse = solve_banded((4, 4), bands, np.eye(nodes + 2)[:, 1:-1])
    # Entries fall off so fast that they would soon be subnormal, which is slow to multiply.
    return np.ascontiguousarray(np.where(np.abs(inverse) > 1e-30, inverse, 0.0))


@lru_cache(maxsize=256)
def even(nodes: int) -> Array:
    """Return the nodes' coordinates, which must not be written to."""
    return np.linspace(0, 1, nodes)


@lru_cache(maxsize=128)
def resampling(nodes: int, to: int) -> Array:
    """Return the matrix from a spline's coefficients to its values at `to` evenly spaced nodes."""
    return design([nodes], np.linspace(0, 1, to)[np.newaxis])


def along(matrix: Array, values: Array, axis: int) -> Array:
    """Return `values` with `matrix` applied to one axis."""
    axis, shape = axis % values.ndim, values.shape
    if axis == values.ndim - 1:
        return (values.reshape(-1, shape[-1]) @ matrix.T).reshape(*shape[:-1], -1)
    lines = values.reshape(math.prod(shape[:axis]), shape[axis], -1)
    return (matrix @ lines).reshape(*shape[:axis], -1, *shape[axis + 1 :])


def through(values: Array, dimensions: int) -> Array:
    """Return the coefficients of the spline through `values`, whose last axes run over nodes."""
    for axis in range(-dimensions, 0):
        values = along(interpolation(values.shape[axis]), values, axis)
    return np.ascontiguousarray(values)


@lru_cache(maxsize=128)
def _halving(nodes: int) -> Array:
    half = (nodes + 1) // 2
    return resampling(half, nodes) @ interpolation(half)


def from_alternate_nodes(values: Array, axis: int) -> Array:
    """Return `values` as interpolated from every other node of `axis`, whose length is odd."""
    return along(
        _halving(values.shape[axis]), values[(slice(None),) * axis + (slice(None, None, 2),)], axis
    )
