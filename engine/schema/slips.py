"""Warnings about a number that is valid, but more likely written in the wrong unit.

The number is always used as given. The thresholds are heuristic: each lies beyond what a desk
brings, and short of the slips that people make.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from engine.schema.results import Notice

HIGH_VOLATILITY = 2.0
_USUAL_RATES = (-0.05, 0.2)
_HIGH_RATE_CURRENCIES = {"ARS", "EGP", "GHS", "NGN", "PKR", "RUB", "TRY", "UAH"}
_MOST_WHOLE_YEARS, _MOST_NORMAL_VOLATILITY = 10, 0.05


def slip(where: str, detail: str, code: str = "suspect_unit") -> Notice:
    return Notice(code=code, detail=detail, pointer=where)


def usual_rates(currency: str | None) -> tuple[float, float]:
    return (_USUAL_RATES[0], 1) if currency in _HIGH_RATE_CURRENCIES else _USUAL_RATES


def in_percent(
    values: Iterable[float | None], usual: tuple[float, float], where: str
) -> Iterator[Notice]:
    """Yield one warning if any of these decimals is outside the usual range."""
    odd = (value for value in values if value is not None and not usual[0] <= value <= usual[1])
    if (value := next(odd, None)) is not None:
        meant = f"For {value:g}%, write {value / 100:.10g}."
        yield slip(where, f"{value:g} was used as given, which is {100 * value:.10g}%. {meant}")


def in_days(time: object, where: str, most: float = _MOST_WHOLE_YEARS) -> Iterator[Notice]:
    """Yield a warning if a time is so many whole years that it may be a count of days."""
    if isinstance(time, float) and time > most and time.is_integer():
        meant = f"For {time:g} days, write {time / 365:.4g} or a date."
        yield slip(where, f"It was read as {time:g} years. {meant}")


def high_volatility(volatility: float, where: str) -> Iterator[Notice]:
    if volatility > HIGH_VOLATILITY:
        meant = f"For {volatility:g}%, write {volatility / 100:.10g}."
        detail = f"A volatility of {volatility:.0%} was used as given. {meant}"
        yield slip(where, detail, "high_volatility")


def implied_volatility(volatility: float, where: str) -> Iterator[Notice]:
    """Yield a warning for a quote that is high, or is the 0 of a system that had none."""
    yield from high_volatility(volatility, where)
    if not volatility:
        yield slip(where, "A volatility of 0 was used as given. If it is missing, leave it out.")


def normal_volatility(volatility: float, where: str) -> Iterator[Notice]:
    if volatility > _MOST_NORMAL_VOLATILITY:
        detail = f"It was used as given: {1e4 * volatility:,.0f} basis points a year."
        yield slip(where, f"{detail} It is of the rate itself, and not lognormal or in percent.")


def looks_like_a_share(level: Any, spot: Any) -> Any:
    return (level >= 0.5) & (level <= 1.5) & (spot > 30)


def looks_like_cents(level: Any, spot: Any) -> Any:
    return (level >= 50 * spot) & (level <= 150 * spot)


def far_level(level: float, spot: float, where: str) -> Iterator[Notice]:
    """Yield a warning if a strike or a barrier looks like a share of the spot, or is in cents."""
    if looks_like_a_share(level, spot):
        meant = f"For {level:.0%} of the spot, write {level * spot:.6g}."
        yield slip(where, f"{level:g} was used as a price, beside a spot of {spot:g}. {meant}")
    elif looks_like_cents(level, spot):
        detail = f"{level:g} was used as given, beside a spot of {spot:g}."
        yield slip(where, f"{detail} Is it in percent, or in cents?")
