"""How far to bump each risk factor for a holding's Greeks, and how to difference the values.

A bump is a share of the distance over which the value changes its shape. For a closed form it is so
small that the difference is the derivative. Under simulation it is wide, which smooths any jump in
the payoff, and a difference of higher order takes out the bias of that. The shares are heuristic.

Just before a date on which a holder decides, the value all but has a kink. Its shape then changes
over the price's deviation until that date, and not until the maturity.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from engine.book.holdings import Holding
from engine.book.rate_shifts import as_shock
from engine.core.arrays import Array
from engine.instruments.barrier import BarrierClaim
from engine.instruments.claim import Claim
from engine.instruments.exercisable import Exercisable
from engine.instruments.rebate import Rebate
from engine.instruments.terminal import Held, Terminal
from engine.market.factors import Factor, Shocks
from engine.market.market import Market
from engine.market.state import MarketState
from engine.market.terms import CurveTerms, MarketTerms
from engine.pricers.exercise.optimal import optimal_holder
from engine.valuation.exact import formula_of

POINT, BASIS_POINT = 0.01, 1e-4
_EXACT, _ON_A_GRID, _SIMULATED, _JUMPING = 0.004, 0.1, 0.15, 0.3
"""A price's bump, as a share of its scale. Other factors get a third of it."""
_NUMERICAL_SLOPE = 0.01
"""The share for another factor under a numerical pricer, whose value may bend abruptly."""
_LEAST_SCALE, _LINEAR_SCALE, _RATE_SCALE = 1e-4, 0.1, 0.01
_STENCIL_REACH = 2.2  # In bumps, with a margin.
_ERROR_SLOPE = 4
"""A pricer's error is taken to change by so many times itself over one scale."""
_CENTRAL, _ONE_SIDED = (0, -1, 1, -2, 2), (0, 1, 2, 3, 4)
_NEUTRAL = {"price": 1.0, "volatility_shift": 0.0, "rate": 0.0}


class Bump(NamedTuple):
    """One factor's bump, of size `scale * share`, which for a price is relative.

    It goes to one `side` only if a barrier or zero lies close on the other.
    """

    factor: Factor
    scale: float
    share: float
    side: int = 0
    times: tuple[float, ...] = ()
    """For a curve, those of its times that the holding depends on."""
    smooth: bool = True
    """Whether the second derivative is continuous, as it is not at an exercise boundary."""


class Difference(NamedTuple):
    """A Greek as `weights` on the values in a bump's lanes."""

    name: str
    factor: str | None
    time: float | None
    weights: Array
    check: Array
    """These weights give a bound on its bias, to which `relative` adds a share of the Greek."""
    relative: float
    per_error: float
    """What it may be off by, for each unit of the pricer's error."""


def _rounded(scale: float) -> float:
    """Return a power of two below it, so that many holdings share their bumps."""
    return 2.0 ** math.floor(math.log2(max(scale, _LEAST_SCALE)))


def first_wait(market: Market, claim: Claim) -> float:
    """Return the time to the next date on which a claim's value may change its shape.

    For an American under optimal exercise that is its next dividend or its maturity. The times at
    which a rebate's integral is taken do not count.
    """
    if isinstance(claim, Exercisable) and claim.right.continuous and claim.rule is None:
        paid = market.dividends(claim.assets[0], 0.0, claim.maturity)
        return paid[0].time if paid else claim.maturity
    if isinstance(claim, BarrierClaim | Rebate) and claim.barriers:
        return claim.window.start or claim.maturity
    return next((time for time in sorted(claim.dates) if time > 0), 0.0)


def _share(market: Market, holding: Holding) -> float:
    claim, formula = holding.claim, formula_of(market, holding)
    if formula or not claim.maturity:
        return _ON_A_GRID if formula and not formula.exact else _EXACT
    jumps = (claim.is_abrupt and not claim.barriers) or (isinstance(claim, Terminal) and claim.step)
    return _JUMPING if jumps else _SIMULATED


def _slope_bump(market: Market, holding: Holding, factor: Factor, scale: float) -> Bump:
    """Return the bump of a volatility or a curve, given its `scale` far from any decision."""
    claim, formula = holding.claim, formula_of(market, holding)
    if isinstance(claim, Exercisable):
        scale *= min(2 * math.sqrt(first_wait(market, claim) / claim.maturity), 1.0)
    if formula and not formula.exact:
        return Bump(factor, _rounded(scale), _NUMERICAL_SLOPE, smooth=False)
    return Bump(factor, _rounded(scale), _share(market, holding) / 3)


def _price_scale(market: Market, claim: Claim, asset: int) -> float:
    """Return the change in the log price over which the value changes its shape."""
    if not claim.is_option or asset not in claim.assets:
        return _LINEAR_SCALE
    first, last = (
        math.sqrt(market.total_variance(asset, years, claim.volatility))
        for years in (first_wait(market, claim), claim.maturity)
    )
    if isinstance(claim, Exercisable):
        return min(first, last / 2, 1.0)
    spot = market.assets[asset].spot
    away = min((abs(math.log(kink / spot)) for kink in claim.kinks if kink > 0), default=last / 4)
    return min(max(first, min(away, last)) if claim.is_abrupt else max(first, last / 2), 1.0)


def _clear_of(market: Market, bump: Bump, levels: Sequence[float]) -> Bump:
    """Return a price's bump, to one side if it would cross one of these levels."""
    spot = market.assets[bump.factor.asset].spot
    room = min((level / spot - 1 for level in levels), key=abs, default=math.inf)
    if abs(room) < _STENCIL_REACH * bump.share * bump.scale:
        return bump._replace(side=-int(math.copysign(1, room)))
    return bump


def clear_of_boundary(market: Market, holding: Holding, bump: Bump, refinements: int) -> Bump:
    """Return the bump, kept from crossing an American's exercise boundary, where gamma jumps."""
    holder = optimal_holder(holding.claim)
    if holder and holder.right.continuous and bump.factor == Factor("price", holder.asset):
        return _clear_of(market, bump, holder.boundary_today(refinements))
    return bump


def price_bumps(market: Market, holding: Holding) -> Iterator[Bump]:
    claim, share = holding.claim, _share(market, holding)
    for asset in (a for a in dict.fromkeys([*claim.assets, holding.currency]) if a < market.home):
        bump = Bump(Factor("price", asset), _rounded(_price_scale(market, claim, asset)), share)
        barriers = [each.level for each in claim.barriers if each.asset == asset and not each.start]
        yield _clear_of(market, bump, barriers)


def quanto_currencies(market: Market, holding: Holding) -> set[int]:
    """Return the currencies whose volatilities are in the drift of a holding's assets."""
    local = market.in_currency(holding.currency)
    quoted_in = {market.assets[a].currency for a in holding.claim.assets if local.quanto_drift(a)}
    return (
        {holding.currency, *quoted_in} - {market.home}
        if quoted_in and holding.claim.maturity
        else set()
    )


def quanto_bump(market: Market, currency: int) -> Bump:
    scale = _rounded(market.volatility(currency, None))
    return Bump(Factor("volatility_shift", currency), scale, _ON_A_GRID / 3)


def volatility_bumps(market: Market, holding: Holding) -> Iterator[Bump]:
    claim = holding.claim
    exposed = claim.is_option or quanto_currencies(market, holding)
    for asset in claim.assets if exposed and claim.maturity else ():
        volatility = market.volatility(asset, claim.volatility)
        bump = _slope_bump(market, holding, Factor("volatility_shift", asset), volatility)
        yield bump._replace(side=int(volatility < _LEAST_SCALE))


def curve_times(market: Market, currency: int) -> list[float]:
    """Return the times of a currency's curve, or none if it is one rate."""
    rates = [*(each.rate for each in market.terms.currencies), market.terms.rate]
    rate = rates[currency - len(market.terms.assets)]
    return [market.clock.years(t, "") for t in rate.times] if isinstance(rate, CurveTerms) else []


def rate_bumps(market: Market, holding: Holding) -> Iterator[Bump]:
    claim = holding.claim
    if isinstance(claim, Held) or not claim.maturity:
        return
    scale = _RATE_SCALE / 8
    if not market.is_curve(claim.assets[0]):
        scale = min(_price_scale(market, claim, claim.assets[0]) / claim.maturity, 4 * _RATE_SCALE)
    named = {holding.currency, *claim.assets, *(market.assets[a].currency for a in claim.assets)}
    for currency in sorted(filter(market.is_currency, named)):
        times = market.once(curve_times, currency)
        count = sum(time < claim.maturity for time in times) + 1
        bump = _slope_bump(market, holding, Factor("rate", currency), scale)
        yield bump._replace(times=tuple(times[:count]))


def restated(state: MarketState, lane: int) -> MarketTerms:
    """Return the terms of the market in which the curves are as one lane has shifted them."""
    market, times = state.market, np.array(state.market.shift_times)
    terms, rates = market.terms, list[float | CurveTerms]()
    for currency in range(len(terms.assets), market.home + 1):
        shift = state.shocks.get(Factor("rate", currency), np.zeros((1, lane + 1)))[:, lane]
        zeros = (-(market.assets[currency].yields.logs(times) + shift) / times).tolist()
        rates.append(CurveTerms(times=times.tolist(), zero_rates=zeros))
    others = [
        c.model_copy(update={"rate": r}) for c, r in zip(terms.currencies, rates, strict=False)
    ]
    return terms.model_copy(update={"rate": rates[-1], "currencies": others})


@cache
def _stencil(offsets: tuple[int, ...], order: int, points: int) -> Array:
    """Return the weights for a derivative of that order, from the first so many `offsets`."""
    powers = np.vander(offsets[:points], increasing=True).T
    weights = np.linalg.solve(powers, math.factorial(order) * np.eye(points)[order])
    return np.pad(weights, (0, len(offsets) - points))


def _of_price(market: Market, step: Bump) -> tuple[Array, list[Difference]]:
    asset, found = market.assets[step.factor.asset], []
    offsets = tuple(step.side * k for k in _ONE_SIDED) if step.side else _CENTRAL
    at_a_grid_s_edge = step.side and step.share == _ON_A_GRID
    size = step.scale * step.share * (1.5 if at_a_grid_s_edge else 0.5 if step.side else 1)
    # Where the value is smooth, the gap from the lower order is several times the bias.
    bias_multiple = 1.5 if step.side else 0.25 if step.share >= _SIMULATED else 1.0
    for order, name in enumerate(("delta", "gamma"), 1):
        high, low = (
            _stencil(offsets, order, n) / (size * asset.spot) ** order
            for n in (5, 3 + abs(step.side))
        )
        per_error = (_ERROR_SLOPE / (step.scale * asset.spot)) ** order
        if at_a_grid_s_edge:
            per_error = float(np.abs(high).sum())  # The pricer's error changes fast there.
        found.append(
            Difference(name, asset.id, None, high, bias_multiple * (high - low), 0.0, per_error)
        )
    return 1 + size * np.array(offsets), found


def _slope(step: Bump, name: str, factor: str, time: float | None, unit: float) -> Difference:
    offsets, size = (_ONE_SIDED if step.side else _CENTRAL)[:3], step.scale * step.share
    first, second = (unit * _stencil(offsets, order, 3) / size for order in (1, 2))
    per_error = unit * _ERROR_SLOPE / step.scale
    # A slope that only rises or falls lies between the differences on its two sides.
    check = step.share * second if step.smooth else second / 2
    return Difference(name, factor, time, first, check, step.share**2, per_error)


def _lanes(market: Market, step: Bump) -> Iterator[tuple[Array, list[Difference]]]:
    """Yield shocks whose first lane is today's market, each with the Greeks that it gives."""
    name = market.assets[step.factor.asset].id
    sizes = step.scale * step.share * np.array((_ONE_SIDED if step.side else _CENTRAL)[:3])
    if step.factor.kind == "price":
        yield _of_price(market, step)
    elif step.factor.kind == "volatility_shift":
        factor = name if market.is_curve(step.factor.asset) else f"{name}:volatility"
        yield sizes, [_slope(step, "vega", factor, None, POINT)]
    else:
        curve, times = (
            market.assets[market.curve_of(step.factor.asset)].id,
            market.once(curve_times, step.factor.asset),
        )
        yield as_shock(market, [1.0], sizes[np.newaxis]), [_slope(step, "rho", curve, None, POINT)]
        for place, time in enumerate(step.times):
            shock = as_shock(market, times, np.outer(np.eye(len(times))[place], sizes))
            yield shock, [_slope(step, "dv01", curve, time, BASIS_POINT)]


class Bumps:
    """Shocks for all these steps, in which lane 0 is today's market, and the Greeks that follow."""

    def __init__(self, market: Market, steps: Sequence[Bump]) -> None:
        parts = [(step.factor, *part) for step in steps for part in _lanes(market, step)]
        self.lanes = 1 + sum(shock.shape[-1] - 1 for _, shock, _ in parts)
        self.differences: list[Difference] = []
        shocks, first = dict[Factor, Array](), 1
        for factor, shock, differences in parts:
            lanes = [0, *range(first, first := first + shock.shape[-1] - 1)]
            neutral = np.full((*shock.shape[:-1], self.lanes), _NEUTRAL[factor.kind])
            shocks.setdefault(factor, neutral)[..., lanes] = shock
            for each in differences:
                weights, check = np.zeros((2, self.lanes))
                weights[lanes], check[lanes] = each.weights, each.check
                self.differences.append(each._replace(weights=weights, check=check))
        self.shocks: Shocks = shocks
