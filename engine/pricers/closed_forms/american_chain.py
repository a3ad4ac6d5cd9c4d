"""A chain of Americans: their value if held, and what exercise on the way changes in that.

Options that have a boundary are valued together, by one kernel. Any other is valued as it would be
outside a chain, and so is every option at a refined precision.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import flat
from engine.core.rounds import batches
from engine.instruments.basket import Index
from engine.instruments.chain import Chain, Options
from engine.instruments.exercisable import Exercisable, Right
from engine.market.market import Market
from engine.market.shifted_markets import on_each_curve
from engine.market.state import MarketState
from engine.pricers.closed_forms import american
from engine.pricers.closed_forms.chain import volatility_shocks
from engine.pricers.exercise.boundary import add_held
from engine.pricers.exercise.one_asset import OneAssetOption
from engine.pricers.exercise.optimal import OptimalHolder, daily_looks, exercised_unit
from engine.pricers.priced import BookErrors, Precision, Priced

_AT_ONCE = 16
"""So many of the options that the kernel leaves out are held in memory together."""


class SolvedChain:
    """A chain's options, with arrays for those that have a boundary."""

    def __init__(self, market: Market, asset: int, options: Options) -> None:
        self._market, self._asset, self._every = market, asset, options
        alike, found = dict[tuple[float, float], OneAssetOption](), []
        columns = (options.maturities, options.signs, options.volatilities)
        for row, (maturity, sign, volatility) in enumerate(np.transpose(columns).tolist()):
            if (maturity, sign) not in alike:
                alike[maturity, sign] = OneAssetOption.of(market, self._right(row))
            found.append(alike[maturity, sign].boundary(volatility))
        self._places = np.flatnonzero([each is not None for each in found])
        self._boundaries, self._options = [*filter(None, found)], options.take(self._places)
        self._others = [row for row, each in enumerate(found) if each is None]
        own = self._options
        facts = np.reshape(
            [(b.lowest, *b.errors) for b in self._boundaries],
            (len(own.signs), -1 if len(own.signs) else 1),
        )
        self._terms = np.column_stack(
            [own.weights, own.volatilities, own.signs, own.strikes, facts]
        )
        self._rows = dict[float, Array]()
        self._holders = dict[int, OptimalHolder]()

    def _right(self, row: int) -> Right:
        every = self._every
        terms = every.strikes, every.signs, every.volatilities, every.maturities
        strike, sign, volatility, maturity = (float(each[row]) for each in terms)
        index, continuous, physical = Index((self._asset,), (1.0,), "sum"), True, True
        return Right(index, strike, sign, volatility, (0.0, maturity), continuous, physical)

    def _holder(self, row: int) -> OptimalHolder:
        if row not in self._holders:
            market = self._market
            self._holders[row] = OptimalHolder(market, self._right(row), market.horizon.years)
        return self._holders[row]

    def _claim(self, row: int) -> Exercisable:
        holder = self._holder(row)
        right = holder.right
        return Exercisable((self._asset,), right.maturity, right.volatility, right, None, holder)

    @cached_property
    def _grown(self) -> Array:
        """For each look, the growth of the strike to the horizon, and the shares sold and kept."""
        market, looks = self._market, self._market.once(daily_looks)
        late = physical = True
        units = (market.once(exercised_unit, self._asset, t, late, physical) for t in looks)
        return np.array([(unit.strike, unit.sold, unit.kept) for unit in units])

    @cached_property
    def _levels(self) -> Array:
        """The price at or beyond which each option is exercised on each look."""
        own, looks = self._options, np.array(self._market.once(daily_looks))
        pairs = zip(self._boundaries, own.volatilities.tolist(), strict=True)
        puts = np.reshape(
            [each.spots(looks, volatility) for each, volatility in pairs], (-1, len(looks))
        )
        return np.asarray(own.strikes[:, np.newaxis] * puts ** -own.signs[:, np.newaxis])

    def exercised_today(self, refinements: int) -> list[int]:
        """Return the positions for which that is best."""
        own, spot = self._options, self._market.assets[self._asset].spot
        now = (own.signs * (spot - self._levels[:, 0]) >= 0) & (
            own.signs * (spot - own.strikes) > 0
        )
        others = [row for row in self._others if self._holder(row).is_exercised_today(refinements)]
        return sorted([*own.positions[now].tolist(), *self._every.positions[others].tolist()])

    def _by_boundaries(self, state: MarketState, *, exercise: bool) -> tuple[Priced, list[int]]:
        """Return the sum over the options that their boundaries serve, and the other rows."""
        asset, now = self._asset, state.time
        if not self._boundaries:
            return Priced(np.zeros(1)), [*range(len(self._every.weights))]
        inputs = state.spot(asset, now), *volatility_shocks(state, asset)
        lanes = max(map(len, inputs))
        spots, scale, shift = (flat(each, (lanes,)) for each in inputs)
        out, prices, levels, grown = np.zeros((2, lanes)), *np.zeros((3, 0, 0))
        if exercise:
            # A shock moves the exercise region at the horizon, which the values already allow for.
            looks, grown, levels = self._market.once(daily_looks), self._grown, self._levels
            looks = looks[:-1] if state.shocks_volatility(asset) else looks
            prices = np.array([flat(state.spot(asset, time), (lanes,)) for time in looks])
        if now not in self._rows:
            self._rows[now] = np.array([each.rows(now) for each in self._boundaries])
        market, path = (spots, scale, shift), (prices, levels, grown)
        left_out = self._places[add_held(self._rows[now], self._terms, market, path, out)]
        return Priced(out[0], out[1]), [*self._others, *left_out.tolist()]

    def _on_shifted_curves(self, state: MarketState, precision: Precision) -> Priced:
        """Return the values today, from a chain for each of the state's curves."""
        asset = self._asset
        inputs = state.spot(asset, 0.0), *volatility_shocks(state, asset)
        found = Priced.zeros(max(*map(len, inputs), state.curve_lanes))
        for lanes, shifted in on_each_curve(state, asset, len(found.values)):
            same = shifted.market is state.market
            chain = self if same else SolvedChain(shifted.market, asset, self._every)
            found.put(lanes, chain.added(shifted, precision, exercise=False))
        return found

    def added(self, state: MarketState, precision: Precision, *, exercise: bool) -> Priced:
        """Return the value if all are held or, with `exercise`, what that adds."""
        if exercise and not state.time:
            return Priced(np.zeros(1))
        if "rate" in state.shocked and precision.refinements <= 0:
            return self._on_shifted_curves(state, precision)
        found, rows = Priced(np.zeros(1)), [*range(len(self._every.weights))]
        if precision.refinements <= 0:
            found, rows = self._by_boundaries(state, exercise=exercise)
        formula = american.exercise_values if exercise else american.held_values
        values, errors = found.values, BookErrors(found.bounds, np.zeros(1), np.zeros(1))
        for part in batches(len(rows), _AT_ONCE):
            more = formula([*map(self._claim, rows[part])], state, precision)
            weights = self._every.weights[rows[part]]
            values = values + weights @ more.values
            errors = errors.plus(BookErrors.of(weights, more))
        return Priced(values, errors.bounds, errors.changes, np.sqrt(errors.squared_scatter))


def solved(market: Market, chain: Chain) -> SolvedChain:
    return market.once(SolvedChain, chain.assets[0], chain.options)


def held_values(claims: Sequence[Chain], state: MarketState, precision: Precision) -> Priced:
    chains = (solved(state.market, claim) for claim in claims)
    return Priced.stacked([each.added(state, precision, exercise=False) for each in chains])


def exercise_values(claims: Sequence[Chain], state: MarketState, precision: Precision) -> Priced:
    chains = (solved(state.market, claim) for claim in claims)
    return Priced.stacked([each.added(state, precision, exercise=True) for each in chains])
