"""Shifts of zero rates, as the shocks that market states hold.

A shift is interpolated as a curve is: time times shift is linear between its times. So a request's
shifts can all be held, exactly, at the union of their times.
"""

from collections.abc import Iterator, Sequence
from datetime import date

import numpy as np

from engine.book.needs import needs
from engine.book.requests import RiskRequest
from engine.book.scenario_terms import OwnScenarios, Stress
from engine.core.arrays import Array
from engine.instruments.rates.product import RateProduct
from engine.market.clock import snap
from engine.market.curves import interpolation_weights
from engine.market.factors import Factor
from engine.market.market import Market
from engine.market.underlyings import listed_currency
from engine.schema.errors import pointer, refuse
from engine.schema.limits import MAX_CURVE_TIMES

_PARALLEL = [1.0]
"""With one time, whichever it is, a shift is the same at every time."""


def as_shock(market: Market, times: Sequence[float], shifts: Array) -> Array:
    """Return the shock from shifts of shape (times, lanes)."""
    return -(interpolation_weights(times, market.shift_times) * times) @ shifts


def _times(terms: OwnScenarios | Stress, market: Market, where: str) -> list[float]:
    """Return the tenors of the shifts, which in a scenario run from the horizon."""
    if not terms.rate_times:
        return _PARALLEL
    start = market.horizon.years if isinstance(terms, OwnScenarios) else 0.0
    tenors: list[float | date] = [
        snap(
            market.clock.years(time, f"{where}/rate_times/{place}") - start * isinstance(time, date)
        )
        for place, time in enumerate(terms.rate_times)
    ]
    return market.clock.times(tenors, f"{where}/rate_times", "the horizon" if start else "today")


def shift_times(request: RiskRequest, market: Market) -> tuple[float, ...]:
    """Return the union of the times at which the request shifts curves, or none if it does not."""
    stated: dict[str, OwnScenarios | Stress | None] = {"/scenarios": request.scenarios}
    stated |= {f"/stress/{place}": stress for place, stress in enumerate(request.stress or [])}
    grids = [
        _times(each, market, where) for where, each in stated.items() if each and each.rate_shifts
    ]
    if request.history and request.history.method != "fitted":
        grids += [curve.times for curve in request.history.rates.values()]
    times = sorted({time for grid in grids if len(grid) > 1 for time in grid})
    if len(times) > MAX_CURVE_TIMES:
        raise refuse(
            "/stress", f"shifts rates at {len(times)} times, over the limit of {MAX_CURVE_TIMES}"
        )
    return tuple(times or _PARALLEL * bool(grids))


def rate_shocks(
    terms: OwnScenarios | Stress, market: Market, *path: str | int
) -> Iterator[tuple[Factor, Array, str]]:
    """Yield each currency's shock, with one lane for each scenario, and its pointer."""
    times = _times(terms, market, pointer(*path))
    for name, stated in terms.rate_shifts.items():
        where = pointer(*path, "rate_shifts", name)
        factor = Factor("rate", listed_currency(market.terms, name, where))
        rows = stated if isinstance(terms, OwnScenarios) and isinstance(stated, list) else [stated]
        shifts = np.empty((len(times), len(rows)))
        for lane, row in enumerate(rows):
            if isinstance(row, list) and (terms.rate_times is None or len(row) != len(times)):
                detail = f"has {len(row)} entries for {len(terms.rate_times or [])} rate_times"
                raise refuse(where + f"/{lane}" * isinstance(terms, OwnScenarios), detail)
            shifts[:, lane] = row
        yield factor, as_shock(market, times, shifts), where


def moving_curves(request: RiskRequest, market: Market) -> tuple[int, ...]:
    """Return the curves that a model moves under those positions that are not rate products."""
    curves = [
        c for c in range(market.home + 1, len(market.assets)) if market.rate_model(c).volatility
    ]
    if market.fitted_at_horizon or not curves:
        return ()
    others = [terms for terms in request.portfolio if not isinstance(terms, RateProduct)]
    names = needs(market.terms, others, fitted=False)[2]
    return tuple(c for c in curves if market.assets[market.assets[c].currency].id in names)


def shifts_in_scenarios(request: RiskRequest) -> bool:
    """Return whether the request has a list of scenarios that shifts a curve."""
    history, own = request.history, request.scenarios
    return bool(
        (own and own.rate_shifts) or (history and history.rates and history.method != "fitted")
    )
