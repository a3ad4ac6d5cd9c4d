"""The value of an American or a Bermudan on one GBM asset, and where to exercise it.

An American comes from its `Boundary` where that is accurate. All else comes from grids: Bermudans,
cash dividends, quantos, rates that are not positive, and extreme volatilities. So does any option
whose precision has been refined, since a grid can be made finer and a boundary cannot.
"""

import math
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import flat
from engine.instruments.exercisable import Right
from engine.market.market import Market
from engine.pricers.exercise import on_grids
from engine.pricers.exercise.boundary import VOLATILITY_RATIO, Boundary, option_values
from engine.pricers.exercise.carry import Rates
from engine.pricers.exercise.on_grids import NOWHERE, BetweenVolatilities, OwnGrid, Regions
from engine.pricers.exercise.option_terms import CurveShifts, OptionTerms
from engine.pricers.priced import USUAL_PRECISION, Precision, Priced

FEW_MARKETS = 32
"""Today, so many distinct volatilities or curves are each solved for."""
_LOWEST_SHARE, _LEAST_USUAL = 0.32, 0.02
"""The first boundary serves from this share of the asset's volatility, which is at least so much,
to 2.56 times it. That holds nearly every option in nearly every scenario."""
_LEAST_BY_BOUNDARY, _MOST_BY_BOUNDARY, _MOST_BOUNDARY_ERROR = 1e-3, 20.0, 1e-4


@lru_cache(maxsize=2**14)
def _boundary(rates: Rates, lowest: float) -> Boundary | None:
    """Return the boundary from that volatility up, or None if the grid must be used."""
    in_range = lowest >= _LEAST_BY_BOUNDARY and lowest * VOLATILITY_RATIO <= _MOST_BY_BOUNDARY
    if not in_range or min(rates.forwards())[0] <= 1e-9:
        return None
    boundary = Boundary(rates, lowest)
    return boundary if boundary.errors[-1] <= _MOST_BOUNDARY_ERROR else None


class OneAssetOption:
    """One unit of the option. It keeps what it has solved.

    It is valued at the `times` at its own `volatility`, and may be exercised on the `looks`.
    """

    def __init__(
        self,
        terms: OptionTerms,
        spot: float,
        volatility: float,
        usual_volatility: float,
        times: tuple[float, ...],
        looks: tuple[float, ...] = (),
    ) -> None:
        self.terms, self._spot, self._volatility = terms, spot, volatility
        self._usual_volatility, self._times, self._looks = usual_volatility, times, looks
        self._own_grids: dict[int, OwnGrid] = {}
        self._tables: dict[tuple[float, int], BetweenVolatilities] = {}

    @classmethod
    def of(cls, market: Market, right: Right, looks: tuple[float, ...] = ()) -> "OneAssetOption":
        asset = right.underlying.assets[0]
        return cls(
            OptionTerms.of(market, right),
            market.assets[asset].spot,
            market.volatility(asset, right.volatility),
            max(market.volatility(asset, None), _LEAST_USUAL),
            market.valuation_times(right.maturity),
            looks,
        )

    def shifted(self, shifts: CurveShifts) -> "OneAssetOption":
        """Return the option on the first lane's curves, to be valued at the time of the shifts."""
        terms, now = self.terms.shifted(shifts), float(shifts.times[0])
        return OneAssetOption(terms, self._spot, self._volatility, self._usual_volatility, (now,))

    @cached_property
    def has_boundary(self) -> bool:
        """Whether its terms are of the kind that a boundary can serve."""
        terms = self.terms
        return terms.exercises is None and not (terms.dividends or terms.quanto_drift)

    @cached_property
    def _never_pays(self) -> bool:
        return self.has_boundary and self.terms.put_rates.never_pay

    def _boundary_place(self, volatilities: Array) -> Array:
        """Return which boundary serves each volatility: 0 for the first, -1 for the one below."""
        ratios = np.maximum(volatilities, 1e-9) / (_LOWEST_SHARE * self._usual_volatility)
        return np.asarray(np.floor(np.log(ratios) / math.log(VOLATILITY_RATIO)))

    def boundary(self, volatility: float) -> Boundary | None:
        """Return the put's boundary for volatilities near this one, or None if it takes a grid."""
        if not self.has_boundary:
            return None
        first = _LOWEST_SHARE * self._usual_volatility
        place = math.floor(math.log(max(volatility, 1e-9) / first, VOLATILITY_RATIO))
        return _boundary(self.terms.put_rates, first * VOLATILITY_RATIO**place)

    def _own_grid(self, refinements: int) -> OwnGrid:
        if refinements not in self._own_grids:
            self._own_grids[refinements] = OwnGrid(
                self.terms, self._spot, self._volatility, self._times, self._looks, refinements
            )
        return self._own_grids[refinements]

    def _between_volatilities(self, now: float, refinements: int) -> BetweenVolatilities:
        if (found := self._tables.get((now, refinements))) is None:
            found = BetweenVolatilities(self.terms, now, self._spot, self._volatility, refinements)
            # A job that has refined them has no more use for coarser tables, which are large.
            kept = {key: each for key, each in self._tables.items() if key[0] != now}
            self._tables = kept | {(now, refinements): found}
        return found

    def _on_grids(
        self, now: float, spots: Array, volatilities: Array, precision: Precision
    ) -> Priced:
        refinements = precision.refinements
        if now in self._times and (volatilities == self._volatility).all():
            return self._own_grid(refinements).at(now, spots)
        few = not now and len(np.unique(volatilities)) <= FEW_MARKETS
        if few or precision.in_each_scenario:
            return on_grids.in_each_market(self.terms, now, spots, volatilities, None, refinements)
        return self._between_volatilities(now, refinements).at(spots, volatilities)

    def _by_boundary(self, now: float, spots: Array, volatilities: Array) -> Priced | None:
        """Return the values, or None unless one boundary serves all these volatilities."""
        if not (boundary := self.boundary(volatilities[0])):
            return None
        option = boundary, self.terms.sign, self.terms.strike
        values, errors = option_values([option], now, spots, volatilities[np.newaxis])
        return None if math.isnan(errors[0, 0]) else Priced(values[0], errors[0])

    def _bracketed(self, now: float, spots: Array, volatilities: Array) -> Priced:
        """Return the middle of what it can be worth, at volatilities far from its asset's.

        Exercise of the put adds at most the interest on the strike, less any negative yield.
        """
        put_spots, count = self.terms.as_put(spots, 0.0)
        european = on_grids.european(self.terms, now, spots, volatilities)
        lower = np.maximum(european, count * (1 - put_spots))
        _, interest, yields = np.diff(self.terms.put_rates.after(now))
        gain = np.maximum(interest, 0).sum() + put_spots * np.expm1(np.maximum(-yields, 0).sum())
        upper = np.maximum(european + count * gain, lower)
        return Priced((upper + lower) / 2, (upper - lower) / 2)

    def _by_boundaries(
        self, now: float, spots: Array, volatilities: Array, precision: Precision
    ) -> Priced:
        """Return the values from as many boundaries as it takes, or else from grids."""
        if found := self._by_boundary(now, spots, volatilities):
            return found
        found, places = Priced.zeros(len(spots)), self._boundary_place(volatilities)
        for place in np.unique(places).tolist():
            lanes = np.flatnonzero(places == place)
            some = now, spots[lanes], volatilities[lanes]
            interpolated = now and not precision.in_each_scenario
            if abs(place) > 1 and interpolated and (some[2] != self._volatility).any():
                found.put(lanes, self._bracketed(*some))
            else:
                found.put(lanes, self._by_boundary(*some) or self._on_grids(*some, precision))
        return found

    def held(
        self, now: float, spots: Array, volatilities: Array, precision: Precision = USUAL_PRECISION
    ) -> Priced:
        """Return the values at `now` of holding on, or for an American of the better choice."""
        lanes = (max(len(spots), len(volatilities)),)
        spots, volatilities = flat(spots, lanes), flat(volatilities, lanes)
        if self._never_pays:
            return Priced(on_grids.european(self.terms, now, spots, volatilities))
        if self.has_boundary and precision.refinements <= 0:
            return self._by_boundaries(now, spots, volatilities, precision)
        refinements = self.grid_refinements(precision.refinements)
        return self._on_grids(now, spots, volatilities, replace(precision, refinements=refinements))

    def grid_refinements(self, refinements: int) -> int:
        """Return its grid's refinements. A boundary's first one is to the usual grid.

        That is no more accurate for one option, but its errors can be measured on the book.
        """
        return refinements - 1 if self.has_boundary and refinements > 0 else refinements

    def regions(self, refinements: int) -> tuple[Regions, Regions]:
        """Return where to exercise on each look, and the same by a coarser solution if any."""
        if self._never_pays:
            regions = [NOWHERE] * len(self._looks)
        elif refinements <= 0 and (boundary := self.boundary(self._volatility)):
            highest = boundary.spots(np.array(self._looks), self._volatility).tolist()
            regions = [on_grids.region_of_prices(self.terms, 0.0, high) for high in highest]
        else:
            return self._own_grid(self.grid_refinements(refinements)).regions()
        return regions, regions
