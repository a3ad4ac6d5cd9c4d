"""Holdings grouped by the state they depend on (Hong, Juneja and Liu, section 5).

A group's value at the horizon is one function of a few coordinates: each asset's log price, its
volatility and its curve if those move, and the part of a running average that the price leaves
unexplained. It is multiplied by 0 where a knock-out barrier has been touched, and by the factor of
its regime.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property, lru_cache

import numpy as np

from engine.book.holdings import Holding, netted
from engine.core.arrays import Array
from engine.core.kernels.elementary import flat, log_of
from engine.core.kernels.splines import even
from engine.instruments.claim import BarrierWindow, Fixings, Regime, State
from engine.market.factors import Factor
from engine.market.ranges import Range, log_price_range
from engine.market.scenarios.scenario_model import FactorRanges
from engine.market.state import ONE, MarketState
from engine.valuation.axes import Axis
from engine.valuation.fused_gbm import is_exactly_fused

MOST_DIMENSIONS = 3
_UNREACHABLE = 8.5
"""A barrier as rare as so many normal deviations, 1e-17, counts as untouched at the horizon."""
_SCALE_SMOOTHNESS = 0.8
"""The change in log volatility over which an option's value changes its shape (heuristic)."""
_RATE_SMOOTHNESS = 0.1
"""The same, at most, for the short rate under an option that is not on rates."""
_LEAST_VOLATILITY_SHARE = 0.25
"""Nodes resolve the value at a volatility one deviation down, but at no less than this share."""

_ones = lru_cache(maxsize=8)(np.ones)


def _price_range(
    scenarios: FactorRanges, asset: int, date: float, volatility: float | None, reach: float
) -> Range:
    """Return the log price's range over scenarios and risk-neutral paths at that volatility."""
    market, real = scenarios.market, scenarios.range(Factor("price", asset), date, reach)
    forward = math.log(market.forward(asset, date))
    neutral = log_price_range(market.assets[asset].model, forward, date, reach, volatility or 0)
    low, high = min(real.low, neutral.low), max(real.high, neutral.high)
    return real._replace(low=low, high=high, deviation=max(real.deviation, neutral.deviation))


class Group:
    """Holdings with one `state` and currency, whose axes cover `reach` normal deviations each way.

    Its value is at today's exchange rate.
    """

    def __init__(
        self, scenarios: FactorRanges, state: State, holdings: list[Holding], reach: float
    ) -> None:
        self.market, self.horizon = (
            scenarios.market.in_currency(holdings[0].currency),
            scenarios.end,
        )
        self.state, self.holdings, self._scenarios, self.reach = state, holdings, scenarios, reach
        self._volatilities = {a: f for a in state.assets if (f := _volatility_factor(scenarios, a))}
        self._curves = self.market.moving_curves_of(state.assets)
        moving = len(self._volatilities) + len(self._curves)
        self.dimensions = len(state.assets) + moving + (state.fixings is not None)
        self.lag = float(np.mean(state.fixings.times)) / self.horizon if state.fixings else 0.0
        """The slope of the running log average on the log price."""
        mixed = _mixes_volatilities(scenarios, holdings[0])
        self.volatility = None if mixed else holdings[0].claim.volatility
        """The own volatility of the risk-neutral paths whose mean is the group's value today."""

    @property
    def is_martingale(self) -> bool:
        """Whether the risk-neutral mean of its table is its value today.

        A rate model puts its convexity in the table. Risk-neutral paths have none of it under an
        option that is not on rates, and on a calendar they have another amount than scenarios do.
        """
        on_rates = self.market.is_curve(self.state.assets[0])
        return not (self._curves or (on_rates and self.market.horizon.variance_clock))

    @cached_property
    def axes(self) -> list[Axis]:
        axes = []
        for asset in self.state.assets:
            axes.append(self._price_axis(asset))
            if factor := self._volatilities.get(asset):
                found = self._scenarios.range(factor, self.horizon, self.reach)
                stochastic = max(found.centre, found.deviation)
                smoothness = stochastic if factor.kind == "volatility" else _SCALE_SMOOTHNESS
                axes.append(Axis.of(factor, found, smoothness))
        for curve in self._curves:
            found = self._scenarios.range(Factor("price", curve), self.horizon, self.reach)
            axes.append(Axis.of(Factor("short_rate", curve), found, self._rate_smoothness(curve)))
        if self.state.fixings:
            axes.append(self._average_axis(self.state.fixings, axes[0]))
        return (
            [axis.thinned() for axis in axes] if len(self.state.assets) == MOST_DIMENSIONS else axes
        )

    def _price_axis(self, asset: int) -> Axis:
        found = _price_range(self._scenarios, asset, self.horizon, self.volatility, self.reach)
        low, high, deviation = found.low, found.high, found.deviation
        if (window := self.state.knock_out) and window.dates is None:
            level = math.log(window.level)
            low = min(low, level - deviation) if window.up else max(low, level)
            high = min(high, level) if window.up else max(high, level + deviation)
        smoothness = min(1.0, *(self._smoothness(holding, asset) for holding in self.holdings))
        return Axis.of(Factor("price", asset), found._replace(low=low, high=high), smoothness)

    @cached_property
    def _independence(self) -> float:
        """The spread of the assets' least variable mix, since correlated ones move little apart."""
        if len(self.state.assets) == 1:
            return 1.0
        least = np.linalg.eigvalsh(self.market.correlation.matrix(self.state.assets))[0]
        return math.sqrt(max(float(least), 0.0))

    def _smoothness(self, holding: Holding, asset: int) -> float:
        """Return the log price's spread over a typical wait for the claim's remaining dates."""
        claim, model = holding.claim.sharpest, self.market.assets[asset].model
        waits = [time - self.horizon for time in claim.dates if time > self.horizon]
        # An average has the variance of a price a third of the way through its dates.
        wait = waits[0] if claim.is_abrupt else waits[len(waits) // 3]
        spread = math.sqrt(self.market.total_variance(asset, wait, claim.volatility))
        if model.stochastic_variance:
            low, usual = (model.volatility_range(self.horizon, reach)[0] for reach in (1, 0))
            spread *= max(low / max(usual, 1e-100), _LEAST_VOLATILITY_SHARE)
        elif factor := self._volatilities.get(asset):
            deviation = self._scenarios.range(factor, self.horizon, self.reach).deviation
            spread *= max(math.exp(-deviation), _LEAST_VOLATILITY_SHARE)
        return max(spread * self._independence * claim.unfixed_share(self.horizon), 1e-9)

    def _rate_smoothness(self, curve: int) -> float:
        """Return the change in a curve's state that moves a forward by its price's smoothness."""
        model = self.market.rate_model(curve)
        changes = (
            self._smoothness(holding, asset) / model.loading(self.horizon, holding.claim.maturity)
            for holding in self.holdings
            for asset in self.state.assets
        )
        return min(_RATE_SMOOTHNESS, *map(float, changes))

    def _average_axis(self, fixings: Fixings, price: Axis) -> Axis:
        elapsed = np.array(fixings.times) / self.horizon
        variance = float(elapsed @ (2 * np.arange(len(elapsed))[::-1] + 1)) / len(elapsed) ** 2
        share, half = math.sqrt(max(variance - self.lag**2, 0.0)), (price.high - price.low) / 2
        centre = (1 - self.lag) * math.log(self.market.assets[fixings.asset].spot)
        convexity = 0.0 if fixings.geometric else min(half**2 * elapsed.var() / 2, half)
        spot = self.market.assets[fixings.asset].spot
        drop = -math.log1p(-min(self.market.escrow(fixings.asset, 0, self.horizon) / spot, 0.9))
        reach = share * half + drop + 1e-7
        low, high = centre - reach, centre + reach + convexity
        deviation = max(share * price.deviation, drop / 2, 1e-8)
        warp = (
            price.warp * deviation / price.deviation
            if price.warp and price.degrees_of_freedom
            else None
        )
        return price._replace(
            kind="average", low=low, high=high, centre=centre, deviation=deviation, warp=warp
        )

    def coordinates(self, state: MarketState, lanes: int) -> tuple[Array, Array]:
        """Return each lane's point, shape (dimensions, lanes), and whether it is `alive`."""
        points = np.empty((self.dimensions, lanes))
        for point, axis in zip(points, self.axes, strict=True):
            if axis.kind == "volatility":
                value = np.sqrt(state.pricing_variance(axis.asset))
            elif axis.kind == "volatility_scale":
                value = log_of(state.implied_volatility(axis.asset, ONE))
            elif axis.kind == "short_rate":
                moved = state.shock(Factor("short_rate", axis.asset))
                value = 0 * ONE if moved is None else moved
            else:
                value = state.log_spot(axis.asset)
            if axis.kind == "average" and (fixings := self.state.fixings):
                mean = state.total(fixings) / len(fixings.times)
                value = (mean if fixings.geometric else log_of(mean)) - self.lag * value
            point[:] = axis.coordinates(value)
        return points, self.alive(state, lanes)

    def alive(self, state: MarketState, lanes: int) -> Array:
        """Return each lane's factor on the table. Raise if the state has a shock with no axis."""
        state.require_simulated(self.horizon)
        window, regime = self.state.knock_out, self.state.regime
        alive = flat(state.survival(window), (lanes,)) if window else _ones(lanes)
        return alive * state.in_regime(regime) if regime else alive

    def grid(self, nodes: Sequence[int]) -> list[Array]:
        """Return evenly spaced coordinates, which broadcast to shape `nodes`."""
        ones = [(1,) * count for count in reversed(range(len(nodes)))]
        return [even(n).reshape(*ones[-1 - at], n, *ones[at]) for at, n in enumerate(nodes)]


class Nodes(MarketState):
    """States of a group made up from its coordinates, with no barrier touched."""

    def __init__(self, group: Group, coordinates: Sequence[Array]) -> None:
        pairs = zip(group.axes, coordinates, strict=True)
        self._group, self._values = group, {(a.kind, a.asset): a.values(at) for a, at in pairs}
        logs = self._values.items()
        scales = {Factor(k, a): np.exp(at) for (k, a), at in logs if k == "volatility_scale"}
        for (kind, curve), states in self._values.items():
            if kind == "short_rate":
                scales[Factor(kind, curve)] = states
        super().__init__(group.market, group.horizon, scales)

    def fx_growth(self, currency: int) -> Array:
        return ONE

    def log_spot(self, asset: int) -> Array:
        return self._values["price", asset]

    def spot(self, asset: int, time: float) -> Array:
        # A claim that looks further back has misstated its `state`.
        self.require_simulated(time)
        return np.exp(self.log_spot(asset))

    def variance(self, asset: int, time: float) -> Array:
        volatility = self._values.get(("volatility", asset))
        if volatility is None:
            return self.market.assets[asset].model.variance_today * ONE
        return volatility**2

    def survival(self, window: BarrierWindow) -> Array:
        return ONE

    def in_regime(self, regime: Regime) -> Array:
        return ONE

    def total(self, fixings: Fixings) -> Array:
        explained = self._group.lag * self.log_spot(fixings.asset)
        mean = self._values["average", fixings.asset] + explained
        return len(fixings.times) * (mean if fixings.geometric else np.exp(mean))


def _volatility_factor(scenarios: FactorRanges, asset: int) -> Factor | None:
    if scenarios.market.assets[asset].model.stochastic_variance:
        return Factor("volatility", asset)
    return Factor("volatility_scale", asset) if scenarios.moves_implied_volatility(asset) else None


def _mixes_volatilities(scenarios: FactorRanges, holding: Holding) -> bool:
    """Return whether it can share a group with holdings of other own volatilities."""
    return holding.route == "closed_form" or is_exactly_fused(scenarios.market, holding)


def _reachable(scenarios: FactorRanges, window: BarrierWindow, volatility: float | None) -> bool:
    found = _price_range(scenarios, window.asset, window.end, volatility, _UNREACHABLE)
    level = math.log(window.level)
    return found.high >= level if window.up else found.low <= level


def grouped(
    scenarios: FactorRanges, holdings: Iterable[Holding], reach: float
) -> tuple[list[Group], list[Holding]]:
    """Return the groups that can be tabulated, and the holdings left over."""
    alike: dict[tuple[State, Hashable], list[Holding]] = defaultdict(list)
    rest = []
    for holding in netted(piece for whole in holdings for piece in whole.pieces()):
        claim, state = holding.claim, holding.claim.state(scenarios.end)
        if state is None:
            rest.append(holding)
            continue
        if state.knock_out and not _reachable(scenarios, state.knock_out, claim.volatility):
            state = state._replace(knock_out=None)
        mixed = _mixes_volatilities(scenarios, holding)
        # The paths that anchor a fit must escrow the same dividends for all of its claims.
        escrowed = [len(scenarios.market.dividends(a, 0, claim.maturity)) for a in claim.assets]
        paths = "any" if mixed else (claim.volatility, *escrowed)
        alike[state, (holding.currency, paths)].append(holding)
    groups = [Group(scenarios, state, same, reach) for (state, _), same in alike.items()]
    rest += [h for group in groups if group.dimensions > MOST_DIMENSIONS for h in group.holdings]
    return [group for group in groups if group.dimensions <= MOST_DIMENSIONS], rest
