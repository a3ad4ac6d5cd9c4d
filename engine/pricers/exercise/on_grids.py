"""An American's or a Bermudan's values and exercise regions, from grids.

One grid at the option's own volatility gives its value today and at the horizon, and where to
exercise on the way. For scenarios that move volatility, another is solved at many volatilities at
once, and the premium over the European is interpolated between them. A few markets, as in a stress,
are each solved for.
"""

import math
from collections.abc import Iterator

import numpy as np

from engine.core.arrays import Array, Indices
from engine.pricers.exercise import grid_tables
from engine.pricers.exercise.carry import Rates
from engine.pricers.exercise.grid import Grid, Solution, solve
from engine.pricers.exercise.grid_scheme import LANES_AT_ONCE
from engine.pricers.exercise.grid_tables import PremiumTable, VolatilityLanes, black_puts
from engine.pricers.exercise.option_terms import CurveShifts, OptionTerms, Outlook
from engine.pricers.priced import Priced

Regions = list[tuple[float, float]]
"""For each look, the least and the greatest price at which to exercise."""
NOWHERE = (math.inf, 0.0)

# These are heuristic. `benchmarks.exercise_prices` checks the prices that result.
_TOLERANCE = 5e-5  # In strikes, on the change on doubling: about three times the error.
_FULL_DEVIATION, _LEAST_SHARE = 0.2, 0.2  # Below this sigma sqrt(T) it shrinks, down to this share.
_TABLE_SLACK = 4  # A table of many volatilities may be off by so many tolerances.
_LEAST_VOLATILITY, _MOST_VOLATILITY = 1e-3, 20.0  # No such table goes further.
_WIDEST_RATIO = 4  # Volatilities that are further apart than this do not share their nodes.
_TABLE_RATIO = grid_tables.HIGHEST_SHARE / grid_tables.LOWEST_SHARE
_MOST_VEGA = 0.4
_SETTLED_DEVIATIONS = 7
"""Once the price has drifted up by so many deviations, the put has been exercised or never is."""
_SETTLED_SHARE = 1e-3  # Its tolerance, over its variance over its drift, which is about its value.


def european(terms: OptionTerms, now: float, spots: Array, volatilities: Array) -> Array:
    """Return the value of the European on the same terms. Both arrays have one shape."""
    outlook = terms.outlook(now, volatilities)
    put_spots, count = terms.as_put(spots, outlook.escrow)
    deviations = volatilities * math.sqrt(terms.maturity - now)
    return count * outlook.discount * black_puts(put_spots * outlook.growth, deviations)


def _in_effect(terms: OptionTerms, now: float, volatility: float) -> tuple[OptionTerms, float]:
    """Return the terms to solve for values up to `now`, and the tolerance.

    An American whose price drifts away fast has a short life in effect. A grid for its whole life
    could not resolve the little that it is worth near the strike.
    """
    share = volatility * math.sqrt(terms.maturity - now) / _FULL_DEVIATION
    usual = terms, _TOLERANCE * min(max(share, _LEAST_SHARE), 1.0)
    if terms.exercises is not None or terms.dividends:
        return usual
    forwards = terms.put_rates.forwards()
    quanto = abs(terms.quanto_drift) * volatility
    drift = min(rate - income for rate, income in forwards) - quanto - volatility**2 / 2
    if drift <= 0 or min(forwards)[0] <= quanto:
        return usual
    life = max((_SETTLED_DEVIATIONS * volatility / drift) ** 2, 1e-9)
    if 2 * life > terms.maturity - now:
        return usual
    times = np.array([*(time for time in terms.rates.times if time < now + life), now + life])
    short = terms._replace(rates=Rates.of_arrays(times, *terms.rates.at(times)))
    return short, min(_SETTLED_SHARE * volatility**2 / drift, _LEAST_SHARE * _TOLERANCE)


def _read(
    terms: OptionTerms,
    solution: Solution,
    kept: int,
    outlook: Outlook,
    spots: Array,
    lanes: Indices,
) -> Priced:
    put_spots, count = terms.as_put(spots, outlook.escrow)
    found = grid_tables.read_lanes(solution, kept, put_spots * outlook.growth, lanes)
    return found.times(count * outlook.discount)


def _alike(volatilities: Array) -> Iterator[slice]:
    """Yield runs of these increasing volatilities that can be solved together."""
    first = 0
    while first < len(volatilities):
        reach = np.searchsorted(volatilities, _WIDEST_RATIO * volatilities[first], side="right")
        last = min(int(reach), first + LANES_AT_ONCE)
        yield slice(first, last)
        first = last


def distinct_markets(volatilities: Array, shifts: CurveShifts | None) -> tuple[Indices, Indices]:
    """Return a lane for each distinct market, by volatility, and each lane's place among them."""
    keys = volatilities
    if shifts is not None:
        # One number stands for each lane's curves, so that they are quick to tell apart.
        weights = np.sqrt(np.arange(2, len(shifts.times) + 2))
        keys = volatilities + 1j * (weights @ (shifts.interest + math.pi * shifts.yields))
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    return firsts, places


def in_each_market(
    terms: OptionTerms,
    now: float,
    spots: Array,
    volatilities: Array,
    shifts: CurveShifts | None,
    refinements: int,
) -> Priced:
    """Return the values from grids that are solved for each lane's volatility and curves."""
    firsts, places = distinct_markets(volatilities, shifts)
    found = Priced.zeros(len(spots))
    for run in _alike(volatilities[firsts]):
        chosen = firsts[run]
        solved, tolerance = _in_effect(terms, now, float(volatilities[chosen[-1]]))
        if shifts is not None:
            solved = terms
        markets = solved.markets(now, volatilities[chosen], shifts and shifts.take(chosen))
        outlook = solved.outlook_in(markets)
        targets = solved.as_put(spots[chosen], outlook.escrow)[0] * outlook.growth
        solution = solve(solved.put(now, markets, targets), tolerance, refinements)
        lanes = np.flatnonzero((run.start <= places) & (places < run.stop))
        columns = places[lanes] - run.start
        found.put(lanes, _read(solved, solution, 0, outlook.take(columns), spots[lanes], columns))
    return found


class OwnGrid:
    """The solution at the option's own `volatility`, with its values at a few `times`."""

    def __init__(
        self,
        terms: OptionTerms,
        spot: float,
        volatility: float,
        times: tuple[float, ...],
        looks: tuple[float, ...],
        refinements: int,
    ) -> None:
        self._times, self._looks, start = times, looks, times[0]
        self._volatility = np.full(1, volatility)
        self._terms, tolerance = _in_effect(terms, max((*times, *looks)), volatility)
        outlook = self._terms.outlook(start, self._volatility)
        target = self._terms.as_put(np.full(1, spot), outlook.escrow)[0] * outlook.growth
        markets = self._terms.markets(start, self._volatility)
        kept = tuple(time - start for time in times)
        put = self._terms.put(start, markets, target, looks, kept)
        self._dates, self._solution = put.dates, solve(put, tolerance, refinements)

    def at(self, now: float, spots: Array) -> Priced:
        outlook = self._terms.outlook(now, self._volatility)
        lanes = np.zeros(len(spots), np.intp)
        return _read(self._terms, self._solution, self._times.index(now), outlook, spots, lanes)

    def regions(self) -> tuple[Regions, Regions]:
        """Return where to exercise on each look, by the fine grid and by the coarse one."""
        outlooks = [self._terms.outlook(time, self._volatility) for time in self._looks]
        rows = np.searchsorted(self._dates, self._looks)

        def by(grid: Grid) -> Regions:
            return list(map(self._as_prices, grid.regions[rows].tolist(), outlooks))

        return by(self._solution.fine), by(self._solution.coarse)

    def _as_prices(self, forwards: list[float], outlook: Outlook) -> tuple[float, float]:
        growth = outlook.growth if isinstance(outlook.growth, float) else float(outlook.growth[0])
        low, high = forwards[0] / growth, forwards[1] / growth
        return region_of_prices(self._terms, low, high, float(outlook.escrow))


def region_of_prices(
    terms: OptionTerms, low: float, high: float, escrow: float = 0.0
) -> tuple[float, float]:
    """Return the prices at which to exercise, given the spots at which the put is exercised."""
    if low > high:
        return NOWHERE
    if terms.sign < 0:
        return terms.strike * low + escrow if low else 0.0, terms.strike * high + escrow
    return terms.strike / high + escrow, terms.strike / low + escrow if low else math.inf


class BetweenVolatilities:
    """The option's values at `now` at any volatility, from tables that are solved when needed.

    The first table is centred on the option's own volatility. Those beyond it serve only rare
    scenarios, so their grids are coarser.
    """

    def __init__(
        self, terms: OptionTerms, now: float, spot: float, volatility: float, refinements: int
    ) -> None:
        self._terms, self._now, self._spot, self._refinements = terms, now, spot, refinements
        self._centre = max(volatility, _LEAST_VOLATILITY)
        self._tables: dict[int, PremiumTable] = {}
        self._outlook = None if terms.quanto_drift else terms.outlook(now, np.zeros(1))

    def _table(self, place: int) -> PremiumTable:
        if place not in self._tables:
            terms, now = self._terms, self._now
            refinements = self._refinements - abs(place)
            lanes = VolatilityLanes(self._centre * _TABLE_RATIO**place, refinements)
            own = lanes.volatilities[[lanes.central_lane]]
            outlook, targets = terms.outlook(now, own), np.full(len(lanes.volatilities), np.nan)
            put_spot = terms.as_put(np.full(1, self._spot), outlook.escrow)[0]
            targets[lanes.central_lane] = (put_spot * outlook.growth)[0]
            put = terms.put(now, terms.markets(now, lanes.volatilities), targets)
            solution = solve(put, _TABLE_SLACK * _TOLERANCE, refinements)
            self._tables[place] = PremiumTable(solution, lanes, put.years)
        return self._tables[place]

    def _premiums(self, forwards: Array, volatilities: Array) -> Priced:
        lowest = self._centre * grid_tables.LOWEST_SHARE
        if volatilities.min() >= lowest and volatilities.max() <= lowest * _TABLE_RATIO:
            return self._table(0).at(forwards, volatilities)
        least = min(_LEAST_VOLATILITY, lowest)
        inside = np.clip(volatilities, least, _MOST_VOLATILITY)
        places = np.floor(np.log(inside / lowest) / math.log(_TABLE_RATIO))
        found = Priced.zeros(len(forwards))
        for place in np.unique(places).tolist():
            lanes = np.flatnonzero(places == place)
            found.put(lanes, self._table(int(place)).at(forwards[lanes], inside[lanes]))
        # No put changes by more than this for a unit of deviation, nor by more than its strike.
        beyond = np.abs(volatilities - inside) * math.sqrt(self._terms.maturity - self._now)
        return found._replace(bounds=np.minimum(_MOST_VEGA * beyond, 1.0))

    def at(self, spots: Array, volatilities: Array) -> Priced:
        outlook = self._outlook or self._terms.outlook(self._now, volatilities)
        put_spots, count = self._terms.as_put(spots, outlook.escrow)
        forwards = put_spots * outlook.growth
        premiums = self._premiums(forwards, volatilities)
        deviations = volatilities * math.sqrt(self._terms.maturity - self._now)
        whole = premiums._replace(values=premiums.values + black_puts(forwards, deviations))
        return whole.times(count * outlook.discount)
