"""Normals from independently scrambled copies of the Sobol sequence.

The direction numbers are Joe and Kuo's, as SciPy ships them. The scramble is Owen's nested one,
done by a hash in which each digit depends only on those before it (Laine and Karras). Unlike a
linear scramble it leaves errors close to normal, which the intervals rely on.
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from engine.core.arrays import Array
from engine.core.kernels.compile import inline, kernel
from engine.core.kernels.elementary import fill_quantiles
from engine.core.kernels.random import Key, Stream, random_words

REPLICATES = 32
"""The number of independent scrambles, whose spread gives a standard error. It is a heuristic."""
DIMENSIONS = 128
"""A heuristic limit, past which dimensions are pseudo-random: Sobol points gain little there."""
_BITS = 32


@cache
def directions() -> NDArray[np.uint32]:
    """Return the direction numbers, (DIMENSIONS, _BITS), with the leading digit in bit 0."""
    # Read from the file because importing scipy.stats takes longer than a small job.
    with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as file:
        polynomials, seeds = file["poly"][:DIMENSIONS].tolist(), file["vinit"][:DIMENSIONS].tolist()
    rows = [[1] * _BITS]
    for primitive, seed in zip(polynomials[1:], seeds[1:], strict=True):
        degree = primitive.bit_length() - 1
        row = seed[:degree]
        while len(row) < _BITS:
            number = row[-degree]
            for back in range(1, degree + 1):
                number ^= (primitive >> (degree - back) & 1) * row[-back] << back
            row.append(number)
        rows.append(row)
    flipped = [[int(f"{m:0{k + 1}b}"[::-1], 2) for k, m in enumerate(row)] for row in rows]
    return np.array(flipped, dtype=np.uint32)


def _typed_bit_reverse(_context: Any, _word: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitreverse(arguments[0])

    return types.uint32(types.uint32), generate


_bit_reverse: Any = intrinsic(_typed_bit_reverse)


@inline
def _scrambled(word: np.uint32, first: np.uint32, second: np.uint32, third: np.uint32) -> float:
    """Return a bit-reversed Sobol coordinate, scrambled by three seeds, as a uniform in (0, 1)."""
    word = np.uint32(word + first)
    word = np.uint32(word ^ word * np.uint32(0x6C50B47C))
    word = np.uint32(word * (second | np.uint32(1)))
    word = np.uint32(word ^ word * np.uint32(0xB82F1E52))
    word = np.uint32(word + third)
    word = np.uint32(word ^ word * np.uint32(0xC7AFE638))
    word = np.uint32(word ^ word * np.uint32(0x8D22F6E6))
    signed = np.int32(_bit_reverse(word) ^ np.uint32(1 << 31))  # AVX2 converts only signed integers
    return (float(signed) + (2.0**31 + 0.5)) * 2.0**-32


@kernel
def _fill(numbers: NDArray[np.uint32], seeds: NDArray[np.uint32], start: int, out: Array) -> None:
    """Fill `out`, (dimensions, lanes), with normals; `seeds` is (dimensions, replicates, 3)."""
    replicates = seeds.shape[1]
    count = out.shape[1] // replicates
    points = np.empty(count, np.uint32)
    uniforms = np.empty(out.shape[1])
    for dimension in range(seeds.shape[0]):
        point, gray = np.uint32(0), 0
        for i in range(count):
            changed = gray ^ (start + i) ^ ((start + i) >> 1)
            gray ^= changed
            bit = 0
            while changed:
                if changed & 1:
                    point ^= numbers[dimension, bit]
                changed >>= 1
                bit += 1
            points[i] = point
        for replicate in range(replicates):
            first, second, third = seeds[dimension, replicate]
            part = uniforms[replicate * count : (replicate + 1) * count]
            for i in range(count):
                part[i] = _scrambled(points[i], first, second, third)
        fill_quantiles(uniforms, out[dimension])


class Sobol:
    """A set of `REPLICATES` scrambles of the Sobol sequence, which depend only on a key."""

    def __init__(self, dimension: int, key: Key) -> None:
        self.dimension, self._key = dimension, key
        shape = (min(dimension, DIMENSIONS), REPLICATES, 3)
        self._seeds = random_words(key, int(np.prod(shape))).astype(np.uint32).reshape(shape)

    def normals(self, start: int, count: int) -> Array:
        """Return `count` points of each scramble as normals, (dimension, REPLICATES * count).

        Lane `replicate * count + i` holds that replicate's point `start + i`.
        """
        out = np.empty((self.dimension, REPLICATES * count))
        _fill(directions(), self._seeds, start, out)
        if self.dimension > DIMENSIONS:
            rest = out[DIMENSIONS:]
            rest[:] = Stream(*self._key, "padding", start).normals(*rest.shape)
        return out


def balanced(count: float) -> int:
    """Return `count` cut to three leading bits, and at least 1: at most three whole Sobol nets."""
    whole = max(int(count), 1)
    dropped = max(whole.bit_length() - 3, 0)
    return whole >> dropped << dropped


def power_of_two(count: float) -> int:
    """Return the largest power of two up to `count`, and at least 1."""
    return 1 << (max(int(count), 1).bit_length() - 1)
