"""Pseudo-random numbers: xoshiro256++ (Blackman and Vigna) in independent lanes, and Box-Muller."""

import math
import zlib
from functools import cached_property

import numpy as np

from engine.core.arrays import Array, Words
from engine.core.kernels.compile import inline, kernel
from engine.core.kernels.elementary import from_bits, log, polynomial, to_bits

LANES = 256  # Generators that advance together, so that their loop vectorises. A heuristic size.
Key = tuple[int | str, ...]
"""The name of a stream: the request's seed, then whatever sets this use apart from every other."""

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(5, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(6, -1, -1))
"""Taylor series, good to 1e-11 within pi / 4 of zero, which no sample could tell from exact."""


def random_words(key: Key, count: int) -> Words:
    """Return `count` random 64-bit words that depend only on `key`."""
    # Two words a part and the length first, so that no two keys share their entropy.
    parts = [zlib.crc32(part.encode()) if isinstance(part, str) else int(part) for part in key]
    entropy = [len(parts)] + [word for part in parts for word in divmod(part, 2**32)]
    return np.random.PCG64(np.random.SeedSequence(entropy)).random_raw(count)


@inline
def _rotated(word: np.uint64, places: int) -> np.uint64:
    return (word << np.uint64(places)) | (word >> np.uint64(64 - places))


@inline
def next_word(state: Words, lane: int) -> np.uint64:
    """Advance one lane of `state`, shape (4 * LANES,), and return its 64 random bits."""
    a, b = state[lane], state[LANES + lane]
    c, d = state[2 * LANES + lane] ^ a, state[3 * LANES + lane]
    word: np.uint64 = _rotated(a + d, 23) + a
    d ^= b
    state[lane] = a ^ d
    state[LANES + lane] = b ^ c
    state[2 * LANES + lane] = c ^ (b << np.uint64(17))
    state[3 * LANES + lane] = _rotated(d, 45)
    return word


@inline
def to_uniform(word: np.uint64) -> float:
    """Return the top 52 bits of `word` as a number strictly between 0 and 1."""
    between_one_and_two: float = from_bits((word >> np.uint64(12)) | to_bits(1.0))
    return between_one_and_two - (1 - 2.0**-53)


@kernel
def draw_uniforms(state: Words, out: Array) -> None:
    """Fill `out`, shape (LANES,), with uniforms in (0, 1), and advance `state`."""
    for lane in range(LANES):
        out[lane] = to_uniform(next_word(state, lane))


@kernel
def draw_normals(state: Words, out: Array) -> None:
    """Fill `out`, shape (2 * LANES,), with standard normals, and advance `state`."""
    # A word makes two normals. Its top 40 bits give the radius, which reaches 7.5; 22 give an
    # angle in a quarter of the circle; and two reflect that on to the other three quarters.
    # The loops are short, so that the processor overlaps the latencies of successive lanes.
    for lane in range(LANES):
        out[LANES + lane] = from_bits(next_word(state, lane))
    for lane in range(LANES):
        top = to_bits(out[LANES + lane]) & ~np.uint64(2**24 - 1)
        out[lane] = math.sqrt(-2 * log(to_uniform(top) + 2.0**-41))
    for lane in range(LANES):
        word = to_bits(out[LANES + lane])
        centred = to_uniform(word >> np.uint64(2) << np.uint64(42)) + (2.0**-23 - 0.5)
        angle = centred * (math.pi / 2)
        radius = from_bits(to_bits(out[lane]) ^ (word << np.uint64(63)))
        sine = radius * angle * polynomial(_SINE, angle * angle)
        cosine = radius * polynomial(_COSINE, angle * angle)
        swapped = (word & np.uint64(2)) == 0
        out[lane] = sine if swapped else cosine
        out[LANES + lane] = cosine if swapped else sine


@kernel
def _fill(state: Words, out: Array, normal: bool) -> None:
    for row in range(out.shape[0]):
        if normal:
            draw_normals(state, out[row])
        else:
            draw_uniforms(state, out[row])


class Stream:
    """A sequence of standard normals and uniforms in (0, 1) that depends only on a key."""

    def __init__(self, *key: int | str) -> None:
        self._key = key

    @cached_property
    def state(self) -> Words:
        return random_words(self._key, 4 * LANES)

    def normals(self, *shape: int) -> Array:
        return self._draw(shape, 2 * LANES, normal=True)

    def uniforms(self, *shape: int) -> Array:
        return self._draw(shape, LANES, normal=False)

    def _draw(self, shape: tuple[int, ...], width: int, *, normal: bool) -> Array:
        size = math.prod(shape)
        out = np.empty((-(-size // width), width))
        _fill(self.state, out, normal)
        return out.reshape(-1)[:size].reshape(shape)
