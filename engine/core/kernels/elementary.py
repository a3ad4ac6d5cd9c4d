"""exp, log and the normal distribution as branch-free polynomials.

LLVM vectorises these, where it would call libm one number at a time. `exp` and `log` are good to
about 1e-14, relative, and the normal functions to 1e-12. The degrees are enough for that.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import chebyshev
from scipy import special

from engine.core.arrays import Array
from engine.core.kernels.compile import inline, kernel


def _bit_cast(source: Any, target: Any) -> Any:
    """Return a Numba intrinsic that reads the bits of a `source` value as a `target` one."""

    def typed(_context: Any, _value: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typed)


to_bits = _bit_cast(types.float64, types.uint64)
from_bits = _bit_cast(types.uint64, types.float64)


def _interpolant(function: Callable[..., Any], degree: int) -> tuple[float, ...]:
    """Return the coefficients of the Chebyshev interpolant on [-1, 1], highest power first."""
    return tuple(map(float, chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree))[::-1]))


def _quantile_ratio(t: Array) -> Array:
    """Return quantile(u) / (2u - 1), where -log(4u(1 - u)) = (t + 1) * _CENTRAL / 2."""
    centred = np.sqrt(-np.expm1(-(t + 1) * _CENTRAL / 2))
    return math.sqrt(2) * special.erfinv(centred) / centred


def _tail_ratio(t: Array) -> Array:
    """Return P(Z > x) exp(x^2 / 2) (x + 4), where t = (4 - x) / (4 + x). The 4 is a heuristic."""
    x = 4 * (1 - t) / (1 + t)
    return special.erfcx(x / math.sqrt(2)) * (x + 4) / 2


_CENTRAL = 6.25  # The quantile is a polynomial in -log(4u(1 - u)) up to here: 99.9% of points.
_CENTRAL_HALF_WIDTH = 0.4995  # The same limit on |u - 1/2|, sqrt(1 - exp(-6.25)) / 2, rounded down.
_NEWTON_STEPS = 5  # Beyond that, each step doubles the correct digits of a start within 20%.
_QUANTILE = _interpolant(_quantile_ratio, 22)
_TAIL = _interpolant(_tail_ratio, 22)
_EXP = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_QUICK_EXP = _interpolant(lambda t: 2 ** (t / 2), 7)
_ATANH = tuple(2 / power for power in range(17, 0, -2))
_LN2_HIGH = 0.693145751953125  # It has so few bits that its integer multiples are exact.
_LN2_LOW = 1.4286068203094173e-06
_MANTISSA_BITS = np.uint64(52)
_TWO_52 = 2.0**52  # Adding it to a whole number puts that number in the mantissa's lowest bits.


def _typed_polynomial(_context: Any, coefficients: Any, _x: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_value(arguments[0], k) for k in reversed(range(len(coefficients)))]
        power, fused = arguments[1], ["contract"]
        while len(terms) > 1:
            terms = [
                builder.fadd(low, builder.fmul(high, power, flags=fused), flags=fused)
                for low, high in zip(terms[::2], terms[1::2], strict=False)
            ] + terms[len(terms) // 2 * 2 :]
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(coefficients, types.float64), generate


polynomial: Callable[[tuple[float, ...], float], float] = intrinsic(_typed_polynomial)
"""A polynomial's value, highest power first, by Estrin's scheme: Horner's steps cannot overlap."""


@inline
def exp(x: float) -> float:
    """Return exp(x), or 0 from -708 down. It is held constant above 709, short of overflow."""
    clipped = min(max(x, -708.0), 709.0)
    twos = np.rint(clipped * (1 / math.log(2)))
    rest = clipped - twos * _LN2_HIGH - twos * _LN2_LOW
    scale: float = from_bits(to_bits(twos + (_TWO_52 + 1023)) << _MANTISSA_BITS)
    return polynomial(_EXP, rest) * scale if x > -708.0 else 0.0


@inline
def quick_exp(x: float) -> float:
    """Return exp(x) for x under 709, to a relative 1e-10, which is ample in a random sample."""
    power = max(x * (1 / math.log(2)), -1020.0)
    twos = np.rint(power)
    scale: float = from_bits(to_bits(twos + (_TWO_52 + 1023)) << _MANTISSA_BITS)
    return polynomial(_QUICK_EXP, 2 * (power - twos)) * scale


@inline
def log(x: float) -> float:
    """Return log(x), for a positive x that is not subnormal."""
    # The exponent is offset so that the mantissa falls in [sqrt(1/2), sqrt(2)).
    exponent = (to_bits(x) + (to_bits(1.0) - to_bits(math.sqrt(0.5)))) >> _MANTISSA_BITS
    mantissa = from_bits(to_bits(x) - (exponent << _MANTISSA_BITS) + to_bits(1.0))
    twos: float = from_bits(exponent | to_bits(_TWO_52)) - (_TWO_52 + 1023)
    ratio: float = (mantissa - 1) / (mantissa + 1)
    return twos * math.log(2) + ratio * polynomial(_ATANH, ratio * ratio)


@inline
def weighted_tail(log_weight: float, x: float) -> float:
    """Return exp(log_weight) P(Z > |x|), even where the first factor alone would overflow."""
    size = min(abs(x), 1e100)
    inverse = 1 / (size + 4)
    return exp(log_weight - 0.5 * size * size) * inverse * polynomial(_TAIL, (4 - size) * inverse)


@inline
def normal_cdf(x: float) -> float:
    tail = weighted_tail(0.0, x)
    return 1 - tail if x > 0 else tail


@kernel
def _far_quantile(u: float) -> float:
    """Return the normal quantile of a `u` near 0 or 1, by Newton's method on the tail's log."""
    tail = min(u, 1 - u)
    x = math.sqrt(-2 * math.log(tail))
    for _ in range(_NEWTON_STEPS):
        beyond = 0.5 * math.erfc(x / math.sqrt(2))
        x += math.log(beyond / tail) * beyond * math.sqrt(2 * math.pi) * math.exp(0.5 * x * x)
    return x if u > 0.5 else -x


@kernel
def fill_quantiles(uniforms: Array, out: Array) -> None:
    """Fill `out` with the standard normal quantiles of `uniforms`, shape (n,), each in (0, 1)."""
    for i in range(out.size):
        out[i] = -log(4 * uniforms[i] * (1 - uniforms[i])) * (2 / _CENTRAL) - 1
    for i in range(out.size):
        out[i] = (2 * uniforms[i] - 1) * polynomial(_QUANTILE, out[i])
    for i in range(out.size):
        if abs(uniforms[i] - 0.5) > _CENTRAL_HALF_WIDTH:
            out[i] = _far_quantile(uniforms[i])


@kernel
def _fill_exp(x: Array, out: Array) -> None:
    for i in range(x.size):
        out[i] = exp(x[i])


@kernel
def _fill_log(x: Array, out: Array) -> None:
    for i in range(x.size):
        out[i] = log(max(x[i], 1e-300))


@kernel
def _fill_normal_cdf(x: Array, out: Array) -> None:
    for i in range(x.size):
        out[i] = normal_cdf(x[i])


def flat(values: Array | float, shape: tuple[int, ...] | None = None) -> Array:
    """Return `values`, broadcast to `shape`, as the writable float64 vector that kernels take."""
    array = np.asarray(values, dtype=np.float64)
    if shape is not None and array.shape != shape:
        array = np.full(shape, array)
    return array.ravel() if array.flags.writeable else array.flatten()


def _elementwise(fill: Callable[[Array, Array], None]) -> Callable[[Array], Array]:
    """Return a function that applies the kernel `fill` to an array of any shape."""

    def apply(x: Array) -> Array:
        out = np.empty(np.shape(x))
        fill(flat(x), out.reshape(-1))
        return out

    return apply


exp_of = _elementwise(_fill_exp)
log_of = _elementwise(_fill_log)
normal_cdf_of = _elementwise(_fill_normal_cdf)
