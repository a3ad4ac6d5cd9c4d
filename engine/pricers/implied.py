"""The volatility at which a European or an American is worth a given price."""

import math
from collections.abc import Callable

import numpy as np

from engine.core.kernels.compile import kernel
from engine.instruments.exercisable import Right
from engine.market.clock import JUST_BEFORE
from engine.market.market import Market
from engine.pricers.exercise.one_asset import OneAssetOption
from engine.schema.fields import MAX_VOLATILITY

_MOST_STEPS = 100
_ROUNDING = 1e-12
"""Prices that differ by this share of the spot and the strike are the same."""
_ERROR_SHARE = 1e-3
"""An American's price is matched to this share of the pricer's own error."""
_UNDERFLOW = 1e-100
"""Near underflow a price and its derivative have too few digits for Newton's step."""
_FLOOR_DATES, _LEAST_VOLATILITY = 256, 1e-5


class NoVolatility(ValueError):
    """A price that no volatility gives. The text says why."""


@kernel
def _time_value(forward: float, strike: float, deviation: float) -> tuple[float, float]:
    """Return the undiscounted price of the side that is out of the money, and its derivative."""
    first, side = (
        math.log(forward / strike) / deviation + deviation / 2,
        1.0 if forward < strike else -1.0,
    )
    shares = math.erfc(-side * first / math.sqrt(2)) / 2
    cash = math.erfc(side * (deviation - first) / math.sqrt(2)) / 2
    return side * (forward * shares - strike * cash), forward * math.exp(
        -first * first / 2
    ) / math.sqrt(2 * math.pi)


@kernel
def _black_deviation(
    forward: float, strike: float, time_value: float, most: float
) -> tuple[float, float]:
    """Return the deviation, up to `most`, at that time value, and the price's derivative in it."""
    low, high = 0.0, most
    deviation = min(
        math.sqrt(2 * abs(math.log(forward / strike))) + 2.5 * time_value / forward, most
    )
    for _ in range(_MOST_STEPS):
        value, slope = _time_value(forward, strike, deviation)
        if abs(value - time_value) <= 1e-14 * time_value or high - low < 1e-15 * high:
            break
        low, high = (deviation, high) if value < time_value else (low, deviation)
        # Newton's method on the logarithm, which is nearly straight far out of the money.
        deviation -= math.log(max(value, 1e-300) / time_value) * value / max(slope, 1e-300)
        if value < _UNDERFLOW * forward or not low < deviation < high:
            deviation = (low + high) / 2
    return deviation, slope


def _check_range(price: float, floor: float, ceiling: float, rounding: float) -> None:
    if price <= floor + rounding:
        where = "below" if price < floor - rounding else "at"
        raise NoVolatility(
            f"{price:g} is {where} the floor of {floor:.6g}, which is its value at no volatility"
        )
    if price >= ceiling:
        raise NoVolatility(
            f"{price:g} is over {ceiling:.6g}, its value at a volatility of {MAX_VOLATILITY:.0%}"
        )


def _american_floor(market: Market, right: Right) -> float:
    """Return the most that exercise on a date chosen today is worth."""
    asset = right.underlying.assets[0]
    drops = [
        time - JUST_BEFORE * k
        for time, _ in market.dividends(asset, 0, right.maturity)
        for k in (0, 1)
    ]
    times = [*np.linspace(0, right.maturity, _FLOOR_DATES).tolist(), *drops]
    gains = (
        right.sign * (market.forward(asset, t) - right.strike) * market.discount.factor(0, t)
        for t in times
    )
    return max(0.0, *gains)


def _root(excess: Callable[[float], tuple[float, float]], start: float, slope: float) -> float:
    """Return where an increasing `excess` is zero to within its tolerance, by the secant method."""
    low, high, volatility, last = 0.0, float(MAX_VOLATILITY), start, None
    for _ in range(_MOST_STEPS):
        value, tolerance = excess(volatility)
        if abs(value) <= tolerance or high - low < 1e-9:
            break
        low, high = (volatility, high) if value < 0 else (low, volatility)
        slope = slope if last is None else (value - last[1]) / (volatility - last[0])
        last, volatility = (volatility, value), volatility - value / max(slope, 1e-300)
        if not low < volatility < high:
            volatility = (low + high) / 2
    return volatility


def _american(
    market: Market, right: Right, price: float, start: float, slope: float
) -> tuple[float, bool]:
    """Return what `implied_volatility` does, from the European's volatility and vega."""
    asset, option = right.underlying.assets[0], OneAssetOption.of(market, right)
    spots = np.array([market.assets[asset].spot])
    intrinsic, rounding = (
        max(right.sign * (spots[0] - right.strike), 0.0),
        _ROUNDING * (spots[0] + right.strike),
    )

    def excess(volatility: float, over: float = price) -> tuple[float, float]:
        found = option.held(0.0, spots, np.array([volatility]))
        tolerance = rounding + _ERROR_SHARE * float(found.errors[0])
        return max(float(found.values[0]), intrinsic) - over, tolerance

    if price > intrinsic + rounding:
        if boundary := option.boundary(start):
            count, other = (right.strike, spots[0]) if right.sign < 0 else (spots[0], right.strike)
            found = boundary.implied_volatility(other / count, price / count, start, slope / count)
            if not math.isnan(found):
                return found, True
        volatility = _root(excess, start, slope)
        if _LEAST_VOLATILITY < volatility < MAX_VOLATILITY - _LEAST_VOLATILITY:
            return volatility, True
    floor = _american_floor(market, right)
    if intrinsic and max(floor - price, abs(price - intrinsic)) <= rounding:
        high, low = math.sqrt(market.total_variance(asset, 1.0, right.volatility)), 0.0
        if excess(high)[0] <= rounding:
            return high, False
        while high - low > _LEAST_VOLATILITY:
            middle = (low + high) / 2
            low, high = (middle, high) if excess(middle)[0] <= rounding else (low, middle)
        return low, False
    _check_range(price, floor, excess(MAX_VOLATILITY - _LEAST_VOLATILITY, 0.0)[0], rounding)
    raise NoVolatility(f"{price:g} is too close to the floor of {floor:.6g} to give a volatility")


def implied_volatility(market: Market, right: Right, price: float) -> tuple[float, bool]:
    """Return the volatility, and whether the price fixes it. Raise `NoVolatility` if none fits.

    An American at its intrinsic value is worth that at any low volatility. It then keeps the one
    that it would have had, or takes the highest that fits if that is lower.
    """
    asset, root, strike = right.underlying.assets[0], math.sqrt(right.maturity), right.strike
    if not (root and strike):
        raise NoVolatility(
            f"gives no volatility, as the option has no {'strike' if root else 'time left'}"
        )
    forward, discount = (
        market.forward(asset, right.maturity),
        market.discount.factor(0, right.maturity),
    )
    floor, rounding = (
        discount * max(right.sign * (forward - strike), 0.0),
        _ROUNDING * (forward + strike),
    )
    most, time_value = MAX_VOLATILITY * root, max(price - floor, rounding) / discount
    deviation, slope = _black_deviation(forward, strike, time_value, most)
    if right.continuous:
        return _american(market, right, price, deviation / root, slope * discount * root)
    _check_range(price, floor, floor + discount * _time_value(forward, strike, most)[0], rounding)
    return deviation / root, True
