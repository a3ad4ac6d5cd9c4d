"""Today's market, resolved once."""

import copy
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any, TypeVar
from unicodedata import normalize

from engine.core.arrays import Array
from engine.instruments.claim import Claim
from engine.market import correlation as correlations
from engine.market.clock import Clock, Horizon
from engine.market.correlation import Correlation
from engine.market.currency_pairs import pair_advice
from engine.market.factors import Factor
from engine.market.models.hull_white import STILL, HullWhite
from engine.market.terms import MarketTerms
from engine.market.underlyings import OF_RATE, CashDividend, listed_currency, underlyings
from engine.market.unit_slips import market_slips
from engine.schema.errors import nearest, quoted, refuse
from engine.schema.results import Notice

T = TypeVar("T")

_OF_VOLATILITY = ":volatility"


class Market:
    """The curves, the underlyings and their correlation. Any `warnings` on the terms are appended.

    It values in one `currency`: `discount` is that currency's curve, and paths are risk-neutral
    for those who count in it. At first that is the market's own, `home`.
    """

    def __init__(
        self,
        terms: MarketTerms,
        warnings: list[Notice],
        horizon: float | date | None = None,
        correlation: Array | None = None,
    ) -> None:
        self.terms, self.clock = terms, Clock(terms)
        self.horizon = Horizon(0.0, None, 0.0) if horizon is None else self.clock.horizon(horizon)
        self.assets = underlyings(terms, self.clock)
        self.currency = self.home = len(terms.ids)
        self.discount, self._views = self.assets[self.home].yields, {self.home: self}
        self.shift_times: tuple[float, ...] = ()
        """The times at which shocks to curves are held. With only one, all such are parallel.
        Whoever knows the shocks sets this before any position is resolved."""
        self.shifted_in_scenarios = False
        """Whether a list of scenarios has such shocks, and not only a stress or a Greek's bump."""
        self.fitted_at_horizon = False
        """Whether scenarios give whole curves at the horizon, to which rate models are then
        fitted."""
        self.moving_curves: tuple[int, ...] = ()
        """The curves whose models move them under claims that are not on rates."""
        self.quanto_bumps: dict[int, float] = {}
        """What is added to a currency's volatility in quantos' drifts, to find their vegas."""
        self.interim_times: tuple[float, ...] = ()
        """Any times before the horizon at which claims are valued too, to find their thetas."""
        self._places: dict[str, int] = {}
        self._made: dict[Hashable, Any] = {}
        for place, asset in enumerate(self.assets[: self.home]):
            if (first := self._places.setdefault(asset.id, place)) != place:
                detail = f"{quoted(asset.id)} is already the id of {self.assets[first].pointer}"
                raise refuse(f"{asset.pointer}/id", detail)
            if asset.surface:
                warnings += asset.surface.calendar_arbitrage(partial(self.forward, place))
        warnings += market_slips(terms)
        self.factor_pairs = self._factor_pairs()
        stated = correlations.stated_correlation(terms) if correlation is None else correlation
        self.correlation = self.price_correlation(stated, warnings)

    def in_currency(self, currency: int) -> "Market":
        """Return the same market, valuing in that currency."""
        if currency not in self._views:
            view = copy.copy(self)
            view.currency, view.discount = currency, self.assets[currency].yields
            self._views[currency] = view
        return self._views[currency]

    def once(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """Return `make(self, *arguments)`, which is made once for all the positions that ask."""
        if (key := (make, self.currency, *arguments)) not in self._made:
            self._made[key] = make(self, *arguments)
        made: T = self._made[key]
        return made

    def _factor(self, name: str, where: str) -> Factor:
        name = normalize("NFC", name)
        if name not in self._places and name.endswith(_OF_VOLATILITY):
            return Factor("volatility_scale", self.place(name.removesuffix(_OF_VOLATILITY), where))
        if (curve := self.named_curve(name, where)) is not None:
            if self.assets[curve].model is STILL:
                raise refuse(where, "names a curve, which moves only if it has a rate_model")
            return Factor("price", curve)
        return Factor("price", self.place(name, where))

    def _factor_pairs(self) -> dict[tuple[Factor, Factor], float]:
        """Return the single correlations that the terms set, in their order."""
        pairs: dict[tuple[Factor, Factor], float] = {}
        for place, pair in enumerate(self.terms.correlations):
            where = f"/market/correlations/{place}/between"
            named = (self._factor(name, f"{where}/{i}") for i, name in enumerate(pair.between))
            first, second = sorted(named)
            if first == second:
                raise refuse(where, "names the same factor twice")
            if (first, second) in pairs:
                raise refuse(where, "names a pair that is already set")
            pairs[first, second] = pair.value
        return pairs

    def price_correlation(self, entries: float | Array, warnings: list[Notice]) -> Correlation:
        """Return the prices' correlation, from these entries and the pairs that the terms set."""
        pairs, stated = self.factor_pairs.items(), Correlation(entries, len(self.terms.assets))
        rows = {(a.asset, b.asset): value for (a, b), value in pairs if a.kind == b.kind == "price"}
        return stated.with_pairs(rows, len(self.assets)).validated(self.terms, warnings)

    def has_asset(self, name: str) -> bool:
        return name in self._places

    def is_currency(self, asset: int) -> bool:
        return len(self.terms.assets) <= asset <= self.home

    def is_curve(self, asset: int) -> bool:
        return asset > self.home

    def curve_of(self, currency: int) -> int:
        """Return the index of a currency's curve as an asset."""
        return currency + len(self.terms.currencies) + 1

    def named_curve(self, name: str, where: str) -> int | None:
        """Return the curve with a name such as "USD:rate", or None for any other name."""
        if name in self._places or not name.endswith(OF_RATE):
            return None
        return self.curve_of(listed_currency(self.terms, name.removesuffix(OF_RATE), where))

    def rate_model(self, curve: int) -> HullWhite:
        model = self.assets[curve].model
        assert isinstance(model, HullWhite)
        return model

    def require_rate_model(self, curve: int, reason: str) -> None:
        if self.assets[curve].model is STILL:
            raise refuse(self.assets[curve].pointer, f"is required for {reason}")

    def moving_curves_of(self, assets: Sequence[int]) -> list[int]:
        """Return those of the `moving_curves` that a claim on these assets is valued on."""
        if not self.moving_curves or self.is_curve(assets[0]):
            return []
        currencies = {self.currency, *(self.assets[asset].currency for asset in assets), *assets}
        return [curve for curve in self.moving_curves if self.assets[curve].currency in currencies]

    def valuation_times(self, maturity: float) -> tuple[float, ...]:
        """Return the times, in order, at which a claim with that maturity is valued while alive."""
        times = {0.0, *self.interim_times, self.horizon.years}
        return tuple(sorted(time for time in times if time < maturity))

    @property
    def shifts_curves(self) -> bool:
        """Whether a claim that is not on rates may be valued on other curves than today's."""
        return bool(self.shift_times or self.moving_curves)

    @property
    def scenarios_move_curves(self) -> bool:
        """Whether such a claim may be valued on other curves at the horizon."""
        return self.shifted_in_scenarios or bool(self.moving_curves)

    def with_shifted_curves(self, shocks: Mapping[int, Array]) -> "Market":
        """Return the market that one lane's shocks make, by currency. It values only today."""
        curves = {c: self.assets[c].yields.shifted(self.shift_times, shocks[c]) for c in shocks}
        other = copy.copy(self.in_currency(self.home))
        other.assets = list(self.assets)
        for place, asset in enumerate(self.assets):
            currency = asset.currency if asset.futures or self.is_curve(place) else place
            if currency in curves:
                other.assets[place] = replace(asset, yields=curves[currency])
        other.discount, other.horizon = other.assets[self.home].yields, Horizon(0.0, None, 0.0)
        other.shift_times = other.moving_curves = other.interim_times = ()
        other._views, other._made = {self.home: other}, {}
        return other.in_currency(self.currency)

    def with_shift_times(self, times: tuple[float, ...]) -> "Market":
        """Return a copy for shocks at these times, which is of use for claims on rates alone."""
        other = copy.copy(self.in_currency(self.home))
        other.shift_times, other._views, other._made = times, {self.home: other}, {}
        return other

    def place(self, name: str, where: str) -> int:
        """Return an asset's or another currency's index, or refuse the field that names it."""
        if name in self._places:
            return self._places[name]
        if name == self.terms.currency:
            raise refuse(where, f"{quoted(name)} is the market's own currency, whose price is 1")
        hint = pair_advice(self.terms, name) or nearest(name, self._places, likeness=0)
        raise refuse(where, f"no asset is called {quoted(name)}{hint}")

    def require_volatility(self, asset: int, reason: str) -> None:
        """Refuse the market if that is a currency whose volatility it leaves out."""
        currencies, place = self.terms.currencies, asset - len(self.terms.assets)
        if 0 <= place < len(currencies) and currencies[place].volatility is None:
            raise refuse(f"{self.assets[asset].pointer}/volatility", f"is required for {reason}")

    def carry(self, asset: int, start: float, end: float) -> float:
        """Return the log of a price's expected growth in its currency, before cash dividends."""
        underlying = self.assets[asset]
        rates = self.assets[underlying.currency].yields
        return underlying.yields.log_factor(start, end) - rates.log_factor(start, end)

    def quanto_drift(self, asset: int) -> float:
        """Return the drift of a price's Brownian motion, which is 0 in the asset's own currency."""
        if (own := self.assets[asset].currency) == self.currency:
            return 0.0
        _, paid, quoted_in = self.correlation.matrix([asset, self.currency, own])[0]
        deviations = (
            math.sqrt(self.assets[c].model.variance_today) + self.quanto_bumps.get(c, 0.0)
            for c in (self.currency, own)
        )
        return float(paid * next(deviations) - quoted_in * next(deviations))

    def dividends(self, asset: int, start: float, end: float) -> Sequence[CashDividend]:
        """Return the cash dividends after `start`, up to and with `end`."""
        return [each for each in self.assets[asset].dividends if start < each.time <= end]

    def escrow(self, asset: int, start: float, end: float) -> float:
        """Return the part of the price at `start` that those dividends will pay out."""
        paid = self.dividends(asset, start, end)
        return sum(amount * math.exp(-self.carry(asset, start, time)) for time, amount in paid)

    def forward(self, asset: int, date: float) -> float:
        """Return today's forward price in the asset's own currency, which is kept above zero."""
        spot = self.assets[asset].spot
        return max(spot - self.escrow(asset, 0, date), 1e-12 * spot) * math.exp(
            self.carry(asset, 0, date)
        )

    def knots(self, asset: int) -> set[float]:
        """Return the times at which the rate or the asset's carry changes."""
        underlying = self.assets[asset]
        curves = self.discount, underlying.yields, self.assets[underlying.currency].yields
        return {time for curve in curves for time in curve.knots}

    def grows_in_proportion(self, assets: Sequence[int], end: float) -> bool:
        """Return whether their growth up to then is free of cash dividends and of quanto drift."""
        return not any(self.quanto_drift(a) or self.dividends(a, 0, end) for a in assets)

    def has_constant_carry(self, asset: int, end: float) -> bool:
        """Return whether the carry is one number up to then, in every scenario and stress too."""
        if self.moving_curves_of([asset]):
            return False
        return min([*self.knots(asset), *self.shift_times[:-1]], default=math.inf) >= end

    def is_lognormal(self, assets: tuple[int, ...]) -> bool:
        """Return whether all these assets have a constant volatility."""
        return all(self.assets[asset].model.lognormal for asset in assets)

    def total_variance(self, asset: int, years: float, volatility: float | None = None) -> float:
        """Return the expected variance of the log price, at a claim's own `volatility` if given."""
        if volatility is None:
            return self.assets[asset].model.total_variance(years)
        return volatility**2 * years

    def volatility(self, asset: int, own: float | None) -> float:
        """Return a claim's `own` volatility, or if it has none that of the asset's model today."""
        return math.sqrt(self.assets[asset].model.variance_today) if own is None else own

    def largest_variance(self, claim: Claim) -> float:
        """Return the largest of its assets' total variances up to its maturity."""
        return max(self.total_variance(a, claim.maturity, claim.volatility) for a in claim.assets)
