"""The market at one time, where scenario models hand over to pricing.

In every array the last axis runs over lanes (one scenario or path each), or has length 1.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Self

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.elementary import exp_of, log_of
from engine.instruments.claim import BarrierWindow, Cashflow, Fixings, Regime
from engine.market.curves import interpolation_weights
from engine.market.factors import EVERY_SHOCK, IMPLIED_VOLATILITY, Factor, FactorKind, Shocks
from engine.market.market import Market

ONE = np.ones(1)
_MANY_DATES = 32  # Beyond this, arrays are quicker than a loop.
LEAST_SHARE = 1e-12
"""What is left of a price whose dividends would take all of it, since its logarithm is needed."""


def column(values: Iterable[float]) -> Array:
    return np.fromiter(values, np.float64)[:, np.newaxis]


def by_date(values: Array, ndim: int) -> Array:
    """Return `values`, whose first axis runs over dates, with new axes after that up to `ndim`."""
    return values.reshape(len(values), *[1] * (ndim - values.ndim), *values.shape[1:])


class MarketState(ABC):
    """Today, a stress or a scenario, with its past: a `Path` that ends at `time`."""

    def __init__(self, market: Market, time: float, shocks: Shocks | None = None) -> None:
        self.market, self.time, self.shocks = market, time, shocks or {}
        kinds = {"rate" if factor.kind == "short_rate" else factor.kind for factor in self.shocks}
        self.shocked = kinds - {"price"}
        """The kinds of factor, beside prices, that differ from today's. Any curve's is `rate`."""

    @abstractmethod
    def spot(self, asset: int, time: float) -> Array: ...

    @abstractmethod
    def variance(self, asset: int, time: float) -> Array: ...

    @abstractmethod
    def survival(self, window: BarrierWindow) -> Array: ...

    @abstractmethod
    def total(self, fixings: Fixings) -> Array: ...

    def touched(self, windows: Sequence[BarrierWindow]) -> Indices:
        """Return how many were touched, of windows that differ only in level, the nearest first."""
        return np.asarray(sum(self.survival(window) == 0 for window in windows), dtype=np.intp)

    def total_parts(self, fixings: Fixings) -> tuple[Array, Array, Array]:
        return self.total(fixings), 0 * ONE, 0 * ONE

    def in_regime(self, regime: Regime) -> Array:
        return regime.factor(self)

    @property
    def curves(self) -> "MarketState":
        """The state whose shocks to curves hold along this path."""
        return self

    @property
    def fitted(self) -> "MarketState":
        """The state on this path to whose curves and volatilities the rate models are fitted."""
        return self if self.market.fitted_at_horizon or not self.time else Today(self.market)

    def short_rate(self, curve: int, time: float) -> Array:
        """Return the state of a curve's model, at a time after it was `fitted`."""
        return self.log_spot(curve)

    def rate_variance(self, curve: int, start: float, end: Array | float) -> Array:
        """Return the variance of that state between two times, shape (..., lanes or 1)."""
        model = self.market.rate_model(curve)
        volatility = self.fitted.implied_volatility(curve, model.volatility * ONE)
        return np.multiply.outer(model.unit_variance(start, end), volatility**2)

    def state_variance(self, curve: int, time: float) -> Array:
        """Return the variance that the state has had since it was `fitted`, on the way to `time`.

        Up to a scenario's horizon, it accrues on the scenarios' clock, as the state itself does.
        """
        horizon = self.market.horizon
        if self.fitted.time or not (self.in_scenario and horizon.variance_clock):
            return self.rate_variance(curve, self.fitted.time, time)
        in_scenario = self.rate_variance(curve, 0.0, horizon.variance_years(time))
        return in_scenario + self.rate_variance(curve, horizon.years, max(time, horizon.years))

    @property
    def in_scenario(self) -> bool:
        """Whether its path to the horizon is a real-world one, and not one of a pricing model."""
        return self.time > 0

    def log_bonds(
        self, curve: int, time: float, dates: Array, numeraire: float | None = None
    ) -> Array:
        market, fitted = self.market, self.fitted
        yields, horizon = market.assets[curve].yields, market.horizon.years
        parts = [(yields.logs(dates) - yields.log_factor(0.0, time))[:, np.newaxis]]
        if (shock := fitted.shock(Factor("rate", market.assets[curve].currency))) is not None:
            # On the way to a listed scenario, its shift builds up evenly.
            start, share = min(time, fitted.time), min(time / fitted.time, 1) if fitted.time else 1
            weights = interpolation_weights(market.shift_times, np.append(dates, time) - start)
            parts.append(np.tensordot(share * (weights[:-1] - weights[-1]), shock, 1))
        if time > fitted.time and (model := market.rate_model(curve)).volatility:
            state = self.short_rate(curve, time)
            variance = self.state_variance(curve, time)
            if numeraire is not None and time > horizon:
                drift = model.loading(horizon, numeraire) * self.rate_variance(curve, horizon, time)
                state = state - drift
            parts.append(model.log_shifts(horizon, time, dates, state, variance))
        return reduce(np.add, (by_date(part, max(each.ndim for each in parts)) for part in parts))

    def accruals(self, dates: Sequence[float]) -> Array:
        factors = self.curves.in_currency(self.market.currency).discounts(dates)
        return np.asarray(factors / factors[-1])

    def shock(self, factor: Factor) -> Array | None:
        return self.shocks.get(factor)

    def require(self, time: float, *allowed: FactorKind) -> None:
        """Raise unless it suits a valuation made for that time, which allows for these shocks."""
        if self.time != time:
            raise NotImplementedError(f"this valuation is for time {time}, not for {self.time}")
        if unexpected := self.shocked.difference(allowed):
            raise NotImplementedError(f"this valuation would ignore shocks of {sorted(unexpected)}")

    def require_simulated(self, time: float) -> None:
        """Raise unless its shocks are only those that simulated scenarios have."""
        kinds: list[FactorKind] = ["rate"] if self.market.moving_curves else []
        self.require(time, "volatility_scale", *kinds)

    def spots(self, asset: int, times: Sequence[float], unit: float = 1.0) -> Array:
        return np.array(np.broadcast_arrays(*(self.spot(asset, time) for time in times))) / unit

    def log_spot(self, asset: int) -> Array:
        return log_of(self.spot(asset, self.time))

    def in_currency(self, currency: int) -> Self:
        """Return the same state, valuing in that currency."""
        if currency == self.market.currency:
            return self
        view = copy.copy(self)
        view.market = self.market.in_currency(currency)
        return view

    def fx_growth(self, currency: int) -> Array:
        """Return a currency's exchange rate over today's."""
        if currency == self.market.home:
            return ONE
        return self.spot(currency, self.time) / self.market.assets[currency].spot

    @property
    def curve_lanes(self) -> int:
        """The number of lanes that shocks to curves have, or 1."""
        if "rate" not in self.shocked:
            return 1
        market = self.market
        currencies = range(len(market.terms.assets), market.home + 1)
        factors = [Factor("rate", currency) for currency in currencies]
        factors += [Factor("short_rate", curve) for curve in market.moving_curves]
        shocks = map(self.shock, factors)
        return max((shock.shape[-1] for shock in shocks if shock is not None), default=1)

    def rate_shift(self, currency: int, dates: Sequence[float] | Array) -> Array | None:
        """Return any change in the log of the discount factors to these dates: (dates, ...)."""
        market, now = self.market, self.time
        if (shock := self.shock(Factor("rate", currency))) is not None:
            waits = np.maximum(np.subtract(dates, now), 0.0)
            return np.tensordot(interpolation_weights(market.shift_times, waits), shock, 1)
        curve = market.curve_of(currency)
        if not market.is_currency(currency) or curve not in market.moving_curves:
            return None
        if (states := self.shock(Factor("short_rate", curve))) is None:
            return None
        variance = self.state_variance(curve, now)
        return market.rate_model(curve).log_shifts(
            now, now, np.maximum(dates, now), states, variance
        )

    def carry_shift(self, asset: int, dates: Sequence[float] | Array) -> Array | None:
        """Return any change in the log of a price's expected growth to these dates."""
        if "rate" not in self.shocked or self.market.is_curve(asset):
            return None
        if self.market.assets[asset].futures:
            return None
        rates, yields = (
            self.rate_shift(c, dates) for c in (self.market.assets[asset].currency, asset)
        )
        return yields if rates is None else (0.0 if yields is None else yields) - rates

    def discounts(self, dates: Sequence[float]) -> Array:
        """Return the value now of 1 paid on each date, or its interest since: (dates, ...)."""
        self.require(self.time, *EVERY_SHOCK)
        curve = self.market.discount
        if len(dates) > _MANY_DATES:
            factors = np.exp(curve.logs(np.asarray(dates)) - curve.log_factor(0.0, self.time))
        else:
            factors = np.array([curve.factor(self.time, date) for date in dates])
        if (shift := self.rate_shift(self.market.currency, dates)) is None:
            return factors[:, np.newaxis]
        return by_date(factors, shift.ndim) * np.exp(shift)

    def discount(self, date: float) -> Array | float:
        if "rate" in self.shocked:
            return np.asarray(self.discounts([date])[0])
        self.require(self.time, *EVERY_SHOCK)
        return self.market.discount.factor(self.time, date)

    def carries(self, asset: int, dates: Sequence[float] | Array) -> Array:
        """Return the log of a price's expected growth to each date, before cash dividends."""
        if len(dates) > _MANY_DATES:
            own, times = self.market.assets[asset], np.asarray(dates)
            logs = own.yields.logs(times) - self.market.assets[own.currency].yields.logs(times)
            logs -= self.market.carry(asset, 0.0, self.time)
        else:
            logs = np.array([self.market.carry(asset, self.time, date) for date in dates])
        shift = self.carry_shift(asset, dates)
        return logs[:, np.newaxis] if shift is None else by_date(logs, shift.ndim) + shift

    def escrows(self, asset: int, dates: Sequence[float] | Array) -> Array:
        """Return the part of the price now that cash dividends up to each date will pay out."""
        if not (paid := self.market.dividends(asset, self.time, max(dates))):
            return np.zeros((len(dates), 1))
        times, amounts = np.transpose(paid)
        due = (times <= np.asarray(dates)[:, np.newaxis]) * amounts
        return np.tensordot(due, np.exp(-self.carries(asset, times)), 1)

    def forwards(self, asset: int, dates: Sequence[float]) -> Array:
        """Return the forward prices in the asset's own currency, shape (dates, lanes or 1)."""
        spot = self.spot(asset, self.time)
        if self.market.assets[asset].dividends:
            spot = np.maximum(spot - self.escrows(asset, dates), LEAST_SHARE * spot)
        return np.exp(self.carries(asset, dates)) * spot

    def present_value(self, cashflows: Iterable[Cashflow], weight: float = 1.0) -> Array:
        """Return `weight` times the cashflows' value now, those already paid with interest."""
        total = None
        for flow in cashflows:
            value = weight * self.discount(flow.date) * flow.amount
            total = value if total is None else total + value
        return 0 * ONE if total is None else total

    def held(self, asset: int, since: float) -> Iterator[Cashflow]:
        if self.market.assets[asset].futures:
            # A future ties up no cash, so the price that is paid for it comes straight back.
            yield Cashflow(since, self.spot(asset, since))
            yield Cashflow(self.time, self.spot(asset, self.time) - self.spot(asset, since))
            return
        yields = self.market.assets[asset].yields  # A yield is reinvested in the asset.
        for time, amount in self.market.dividends(asset, since, self.time):
            yield Cashflow(time, amount * yields.factor(time, since) * ONE)
        yield Cashflow(self.time, yields.factor(self.time, since) * self.spot(asset, self.time))

    def keeps_todays_drift(self, asset: int) -> bool:
        # A quanto's drift is in proportion to its volatility.
        quanto = self.shocks_volatility(asset) and self.market.quanto_drift(asset)
        return not (quanto or "rate" in self.shocked)

    def shocks_volatility(self, asset: int) -> bool:
        return any(self.shock(Factor(kind, asset)) is not None for kind in IMPLIED_VOLATILITY)

    def implied_volatility(self, asset: int, unshocked: Array) -> Array:
        """Return the volatilities to value at, given what they would be without the shocks."""
        scale, shift = (self.shock(Factor(kind, asset)) for kind in IMPLIED_VOLATILITY)
        scaled = unshocked if scale is None else unshocked * scale
        return scaled if shift is None else np.maximum(scaled + shift, 0.0)

    def pricing_variance(self, asset: int, volatility: float | None = None) -> Array:
        """Return the variance that valuation starts from, for a claim with that own volatility."""
        if self.market.assets[asset].model.lognormal:
            variance = ONE * self.market.total_variance(asset, 1.0, volatility)
        else:
            variance = self.variance(asset, self.time)
        if self.shocks_volatility(asset):
            return self.implied_volatility(asset, np.sqrt(variance)) ** 2
        return variance

    def take(self, lanes: Indices) -> "MarketState":
        """Return the state in these lanes, which may repeat."""
        return _Selection(self, lanes)


class _Selection(MarketState):
    def __init__(self, whole: MarketState, lanes: Indices) -> None:
        super().__init__(whole.market, whole.time)
        self.shocked, self._whole, self._lanes = whole.shocked, whole, lanes

    @property
    def in_scenario(self) -> bool:
        return self._whole.in_scenario

    def _pick(self, values: Array) -> Array:
        return values if values.shape[-1] == 1 else values.take(self._lanes, axis=-1)

    def spot(self, asset: int, time: float) -> Array:
        return self._pick(self._whole.spot(asset, time))

    def log_spot(self, asset: int) -> Array:
        return self._pick(self._whole.log_spot(asset))

    def short_rate(self, curve: int, time: float) -> Array:
        return self._pick(self._whole.short_rate(curve, time))

    def variance(self, asset: int, time: float) -> Array:
        return self._pick(self._whole.variance(asset, time))

    def survival(self, window: BarrierWindow) -> Array:
        return self._pick(self._whole.survival(window))

    def in_regime(self, regime: Regime) -> Array:
        return self._pick(self._whole.in_regime(regime))

    def total(self, fixings: Fixings) -> Array:
        return self._pick(self._whole.total(fixings))

    def shock(self, factor: Factor) -> Array | None:
        shock = self._whole.shock(factor)
        return None if shock is None else self._pick(shock)


class Today(MarketState):
    """The market now, or just after instantaneous shocks."""

    def __init__(self, market: Market, shocks: Shocks | None = None) -> None:
        super().__init__(market, 0.0, shocks)

    def spot(self, asset: int, time: float) -> Array:
        growth = self.shocks.get(Factor("price", asset), ONE) if time == self.time else ONE
        return self.market.assets[asset].spot * growth

    def variance(self, asset: int, time: float) -> Array:
        return self.market.assets[asset].model.variance_today * ONE

    def survival(self, window: BarrierWindow) -> Array:
        survival = ONE
        for time in (window.end,) if window.dates is None else window.dates:
            spot = self.spot(window.asset, time)
            survival = survival * (spot < window.level if window.up else spot > window.level)
        return survival

    def total(self, fixings: Fixings) -> Array:
        spot = self.spot(fixings.asset, self.time)
        return len(fixings.times) * (np.log(spot) if fixings.geometric else spot)


class Jumped(Today):
    """The market at a later time, to which prices have drifted steadily, less their dividends."""

    def __init__(self, market: Market, time: float, shocks: Shocks) -> None:
        super().__init__(market, shocks)
        self.time = time

    def spot(self, asset: int, time: float) -> Array:
        spot = super().spot(asset, self.time if time else time)
        if paid := self.market.dividends(asset, 0.0, time):
            left = np.maximum(spot - sum(each.amount for each in paid), LEAST_SHARE * spot)
        else:
            left = spot
        if time in (0.0, self.time):
            return left
        done, whole = self.market.horizon.variance_years(np.array([time, self.time]))
        return np.asarray(left * (spot / self.market.assets[asset].spot) ** (done / whole - 1))


class AtHorizon(Jumped):
    """Simulated scenarios without their paths: each asset's log price and variance at the end."""

    def __init__(
        self,
        market: Market,
        logs: Mapping[int, Array],
        variances: Mapping[int, Array],
        shocks: Shocks,
    ) -> None:
        super().__init__(market, market.horizon.years, shocks)
        self.logs, self.variances = logs, variances

    def log_spot(self, asset: int) -> Array:
        return self.logs[asset]

    def spot(self, asset: int, time: float) -> Array:
        return (
            exp_of(self.logs[asset])
            if time and asset != self.market.home
            else self.market.assets[asset].spot * ONE
        )

    def variance(self, asset: int, time: float) -> Array:
        return (
            self.variances[asset]
            if time and asset in self.variances
            else super().variance(asset, time)
        )
