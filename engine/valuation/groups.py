"""Holdings grouped by the state they depend on (Hong, Juneja and Liu, section 5).

A group's value at the horizon is one function of a few coordinates: each asset's log price, its
volatility if that is stochastic, and the part of a running average that the price leaves
unexplained. A barrier that may already have been touched is a knock_out, which multiplies it.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np

from engine.book.book import Holding, netted
from engine.core.arrays import Array, Indices
from engine.core.kernels import splines
from engine.core.kernels.elementary import flat, log_of
from engine.instruments.claim import BarrierWindow, Fixings, State
from engine.market.market import Market
from engine.market.paths import ONE, MarketState
from engine.valuation.fused_gbm import is_vanilla

MOST_DIMENSIONS = 3
_UNREACHABLE = 8.5


class Axis(NamedTuple):
    kind: Literal["price", "volatility", "average"]
    asset: int
    low: float
    high: float
    centre: float
    deviation: float
    """Of the coordinate in real-world scenarios, roughly."""
    smoothness: float
    """The shortest distance over which the value can change its shape."""
    warp: float | None = None
    """For a fat-tailed variable: nodes are even within this of the centre, and thin out beyond."""

    def _straightened(self, values: Array) -> Array:
        if self.warp is None:
            return values
        ratio = (values - self.centre) / self.warp
        return self.warp * np.copysign(log_of(np.abs(ratio) + np.sqrt(ratio * ratio + 1)), ratio)

    @property
    def _ends(self) -> list[float]:
        ends: list[float] = self._straightened(np.array([self.low, self.high])).tolist()
        return ends

    @property
    def length(self) -> float:
        """Of the axis, were the nodes spaced everywhere as they are at the centre."""
        return self._ends[1] - self._ends[0]

    def coordinates(self, values: Array) -> Array:
        """From 0 at `low` to 1 at `high`."""
        first, last = self._ends
        shifted = self._straightened(values) - first
        shifted *= 1 / (last - first)
        return shifted

    def values(self, coordinates: Array) -> Array:
        straight = self._ends[0] + coordinates * self.length
        return (
            straight
            if self.warp is None
            else self.centre + self.warp * np.sinh(straight / self.warp)
        )

    def deviations(self, coordinates: Array) -> Array:
        """How far from the centre these coordinates are."""
        return (self.values(coordinates) - self.centre) / self.deviation


def _price_range(
    market: Market, asset: int, horizon: float, volatility: float | None, reach: float
) -> tuple[float, float, float, float]:
    """Low, high, centre and deviation of the log price, over real and risk-neutral scenarios."""
    underlying = market.assets[asset]
    deviation = math.sqrt(underlying.model.total_variance(horizon))
    highest = underlying.model.volatility_range(horizon, reach)[1] * math.sqrt(horizon)
    widest = max(
        (deviation + max(highest, deviation)) / 2, (volatility or 0) * math.sqrt(horizon), 1e-7
    )
    real, neutral = (market.carry(asset, 0, horizon, real_world=real) for real in (True, False))
    start = math.log(underlying.spot)
    low = start + min(real, neutral) - widest * (reach + widest / 2)
    # Higher up, because the second moment of a price is decided there.
    high = start + max(real, neutral) + widest * (reach + min(1.5 * widest, 6))
    return low, high, start + real - deviation**2 / 2, max(deviation, widest / 4)


@lru_cache(maxsize=8)
def _open(lanes: int) -> Array:
    return np.ones(lanes)


class Nodes(MarketState):
    """States of a group made up from its coordinates, all with the knock_out open."""

    def __init__(self, group: "Group", coordinates: Sequence[Array]) -> None:
        self.time, self._group = group.horizon, group
        self._values = {
            (axis.kind, axis.asset): axis.values(coordinate)
            for axis, coordinate in zip(group.axes, coordinates, strict=True)
        }

    def log_spot(self, asset: int) -> Array:
        return self._values["price", asset]

    def spot(self, asset: int, time: float) -> Array:
        return np.exp(self.log_spot(asset))

    def variance(self, asset: int, time: float) -> Array:
        volatility = self._values.get(("volatility", asset))
        if volatility is None:
            return self._group.market.assets[asset].model.variance_today * ONE
        return volatility**2

    def survival(self, window: BarrierWindow) -> Array:
        return ONE

    def total(self, fixings: Fixings) -> Array:
        mean = self._values["average", fixings.asset] + self._group.lag * self.log_spot(
            fixings.asset
        )
        return len(fixings.times) * (mean if fixings.geometric else np.exp(mean))


class Group:
    def __init__(
        self, market: Market, state: State, holdings: list[Holding], horizon: float, reach: float
    ) -> None:
        """The coordinates cover `reach` standard deviations each way."""
        self.market, self.state, self.holdings = market, state, holdings
        self.horizon, self._reach = horizon, reach
        stochastic = sum(market.assets[asset].model.stochastic_variance for asset in state.assets)
        self.dimensions = len(state.assets) + stochastic + (state.fixings is not None)
        self.lag = float(np.mean(state.fixings.times)) / horizon if state.fixings else 0.0
        """The regression of the running log average on the log price."""

    @cached_property
    def volatility(self) -> float | None:
        """Of the risk-neutral paths under which the group's mean is its value today."""
        first = self.holdings[0]
        mixed = first.route == "closed_form" or _mixes_volatilities(self.market, first)
        return None if mixed else first.claim.volatility

    @cached_property
    def axes(self) -> list[Axis]:
        market, horizon, knock_out = self.market, self.horizon, self.state.knock_out
        axes = []
        for asset in self.state.assets:
            low, high, centre, deviation = _price_range(
                market, asset, horizon, self.volatility, self._reach
            )
            if knock_out:
                level = math.log(knock_out.level)
                low, high = (
                    (min(low, level - deviation), min(high, level))
                    if knock_out.up
                    else (max(low, level), max(high, level + deviation))
                )
            smoothness = min(1.0, *(self._smoothness(holding, asset) for holding in self.holdings))
            model = market.assets[asset].model
            fat = model.stochastic_variance and high - low > 4 * self._reach * deviation
            axes.append(
                Axis(
                    "price",
                    asset,
                    low,
                    high,
                    centre,
                    deviation,
                    smoothness,
                    2 * deviation if fat else None,
                )
            )
            if model.stochastic_variance:
                low, high = model.volatility_range(horizon, self._reach)
                centre, above = (
                    model.volatility_range(horizon, 0)[0],
                    model.volatility_range(horizon, 1)[1],
                )
                high, deviation = max(high, low + 1e-7), max(above - centre, 1e-8)
                axes.append(
                    Axis("volatility", asset, low, high, centre, deviation, max(centre, deviation))
                )
        if self.state.fixings:
            axes.append(self._average_axis(self.state.fixings, axes[0]))
        return axes

    @cached_property
    def _independence(self) -> float:
        """The spread of the assets' least variable mix: correlated ones move little apart."""
        least = np.linalg.eigvalsh(self.market.correlation.matrix(self.state.assets))[0]
        return math.sqrt(max(float(least), 0.0))

    def _smoothness(self, holding: Holding, asset: int) -> float:
        """The spread of the log price over a typical wait for the claim's remaining dates."""
        claim, model = holding.claim, self.market.assets[asset].model
        waits = [time - self.horizon for time in claim.dates if time > self.horizon]
        wait = waits[0] if claim.barriers else waits[len(waits) // 3]
        spread = math.sqrt(self.market.total_variance(asset, wait, claim.volatility))
        if model.stochastic_variance:
            # The value is sharpest where the variance has fallen.
            low, usual = (model.volatility_range(self.horizon, reach)[0] for reach in (1, 0))
            spread *= max(low / max(usual, 1e-100), 0.25)
        return max(spread * self._independence * claim.open_share(self.horizon), 1e-9)

    def _average_axis(self, fixings: Fixings, price: Axis) -> Axis:
        elapsed = np.array(fixings.times) / self.horizon
        overlap = float(elapsed @ (2 * np.arange(len(elapsed))[::-1] + 1)) / len(elapsed) ** 2
        share = math.sqrt(max(overlap - self.lag**2, 0.0))
        half = (price.high - price.low) / 2
        centre = (1 - self.lag) * math.log(self.market.assets[fixings.asset].spot)
        convexity = 0.0 if fixings.geometric else min(half**2 * elapsed.var() / 2, half)
        low, high = centre - share * half - 1e-7, centre + share * half + convexity + 1e-7
        deviation = max(share * price.deviation, 1e-8)
        return Axis("average", fixings.asset, low, high, centre, deviation, price.smoothness)

    def coordinates(self, history: MarketState, lanes: int) -> tuple[Array, Array]:
        """Each lane's point, shape (dimensions, lanes), and its knock_out."""
        points = np.empty((self.dimensions, lanes))
        for point, axis in zip(points, self.axes, strict=True):
            if axis.kind == "volatility":
                value = np.sqrt(history.variance(axis.asset, self.horizon))
            else:
                value = history.log_spot(axis.asset)
            if axis.kind == "average" and (fixings := self.state.fixings):
                mean = history.total(fixings) / len(fixings.times)
                value = (mean if fixings.geometric else log_of(mean)) - self.lag * value
            point[:] = axis.coordinates(value)
        return points, self.knock_out(history, lanes)

    def knock_out(self, history: MarketState, lanes: int) -> Array:
        window = self.state.knock_out
        return flat(history.survival(window), (lanes,)) if window else _open(lanes)

    def grid(self, nodes: Sequence[int]) -> list[Array]:
        """Evenly spaced coordinates, which broadcast to shape `nodes`."""
        return list(np.meshgrid(*(np.linspace(0, 1, n) for n in nodes), indexing="ij", sparse=True))


class Lookup:
    """A group's tables at some scenarios. The tables have shape (layers, coefficients...)."""

    def __init__(self, group: Group, tables: Array, history: MarketState, lanes: int) -> None:
        self._group, self._tables, self._history, self._lanes = group, tables, history, lanes

    @cached_property
    def _place(self) -> tuple[Array, Array]:
        return self._group.coordinates(self._history, self._lanes)

    def add(self, layers: Indices, out: Array, *, extrapolate: bool = True) -> None:
        """The lanes are split evenly among the `layers`."""
        group, tables, slope = self._group, self._tables, float(extrapolate)
        if group.dimensions == len(layers) == 1:
            # The commonest case, spared the passes that make coordinates.
            axis, knock_out = group.axes[0], group.knock_out(self._history, self._lanes)
            points = flat(self._history.log_spot(axis.asset), out.shape)
            splines.add_curve(
                tables[layers[0]], (axis.low, axis.high), points, knock_out, slope, out
            )
        else:
            sizes = np.array(tables.shape[1:], dtype=np.intp)
            splines.add_lookups(tables.reshape(-1), sizes, layers, *self._place, slope, out)


def _mixes_volatilities(market: Market, holding: Holding) -> bool:
    return holding.route == "simulation" and is_vanilla(market, holding)


def _reachable(market: Market, knock_out: BarrierWindow, volatility: float | None) -> bool:
    low, high, _, _ = _price_range(market, knock_out.asset, knock_out.end, volatility, _UNREACHABLE)
    return high >= math.log(knock_out.level) if knock_out.up else low <= math.log(knock_out.level)


def grouped(
    market: Market, holdings: Iterable[Holding], horizon: float, reach: float
) -> tuple[list[Group], list[Holding]]:
    """The groups that can be tabulated, and the holdings left over."""
    alike: dict[tuple[State, Hashable], list[Holding]] = defaultdict(list)
    rest = []
    pieces = (
        holding._replace(claim=claim, weight=holding.weight * weight)
        for holding in holdings
        for weight, claim in holding.claim.pieces()
    )
    for holding in netted(pieces):
        claim = holding.claim
        state = claim.state(horizon)
        if state is None:
            rest.append(holding)
            continue
        if state.knock_out and not _reachable(market, state.knock_out, claim.volatility):
            state = state._replace(knock_out=None)
        mixed = holding.route == "closed_form" or _mixes_volatilities(market, holding)
        alike[state, None if mixed else ("own", claim.volatility)].append(holding)
    groups = [Group(market, state, same, horizon, reach) for (state, _), same in alike.items()]
    rest += [h for group in groups if group.dimensions > MOST_DIMENSIONS for h in group.holdings]
    return [group for group in groups if group.dimensions <= MOST_DIMENSIONS], rest
