"""The loss in any market state, whole or split into the parts that contributions name.

Simulated scenarios and the caller's own come here alike.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from engine.book.holdings import Holding
from engine.core.arrays import Array, Indices
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES
from engine.estimators.levels import Cost
from engine.estimators.problem import ModelChoice
from engine.jobs.risk.portfolio import Portfolio
from engine.market.state import MarketState, Today
from engine.valuation.bundles import Bundle, bundled
from engine.valuation.exact import ExactBook, known_today, unpriced
from engine.valuation.fused_gbm import FROM_TODAY
from engine.valuation.inner_sampler import BookSampler
from engine.valuation.revaluation import BundleSums, revalue


class Values(NamedTuple):
    """Estimates of each part's value or loss in some states."""

    replicates: Array
    """Its shape is (usual and doubled step, parts, lanes, replicates or 1)."""
    unseen: Array
    """For each lane, a further standard error of the parts' sum."""
    pricer_errors: Array | float = 0.0
    """For each lane, a bound on what the pricers' own errors add to that sum."""


def part_names(portfolio: Portfolio) -> list[str]:
    """Return the name of each position's part."""
    request, assets = portfolio.request, portfolio.market.assets
    if request.contributions == "asset":
        return ["+".join(assets[a].id for a in h.claim.assets) for h in portfolio.book.positions]
    if request.contributions == "book":
        return [terms.book or "(no book)" for terms in request.portfolio]
    return [terms.id or f"/portfolio/{place}" for place, terms in enumerate(request.portfolio)]


class PartValuer:
    """Values a portfolio as one netted part or, with nothing netted, `by_part`."""

    def __init__(self, portfolio: Portfolio, step_halvings: int, by_part: bool) -> None:
        self._portfolio, self._step_halvings, self._by_part = portfolio, step_halvings, by_part
        market, horizon = portfolio.market, portfolio.horizon
        self.names, self._places = [""], np.zeros(len(portfolio.request.portfolio), np.intp)
        if by_part:
            names = part_names(portfolio)
            places = {name: place for place, name in enumerate(dict.fromkeys(names))}
            self.names, self._places = list(places), np.array([places[n] for n in names], np.intp)
        self._holdings = portfolio.book.holdings if by_part else portfolio.holdings
        self._simulated = [h for h in self._holdings if h.is_simulated(horizon)]
        exact = [h for h in self._holdings if not h.is_simulated(horizon)]
        self._exact, self._exact_parts = ExactBook(market, exact, horizon), self._parts(exact)
        self.exact_seconds = self._exact.cost_seconds + 5e-9 * len(self._holdings) * by_part
        known = known_today(market, self._holdings) if by_part else portfolio.today
        self.unpriced_bundles = bundled(market, unpriced(self._holdings, known), 0.0, step_halvings)
        self._known = np.nan_to_num(known)
        self.today = lru_cache(maxsize=2 + len(market.terms.currencies))(self._today)

    def _parts(self, holdings: Sequence[Holding]) -> Indices:
        return self._places[[holding.position for holding in holdings]]

    @cached_property
    def horizon_bundles(self) -> list[Bundle]:
        portfolio = self._portfolio
        return bundled(portfolio.market, self._simulated, portfolio.horizon, self._step_halvings)

    @cached_property
    def _sampler(self) -> BookSampler:
        return self._portfolio.book_sampler(self._simulated, ModelChoice(self._step_halvings))

    def _exact_values(
        self, scenarios: MarketState, lanes: int, errors: Array | None = None
    ) -> Array:
        if not self._by_part:
            return self._exact.total(scenarios, lanes, errors)[np.newaxis]
        values = np.zeros((len(self.names), lanes))
        self._exact.add_by_part(scenarios, self._exact_parts, values)
        return values

    def _revalued(
        self, bundle: Bundle, state: MarketState, lanes: int, key: Key, paths: int
    ) -> BundleSums:
        """Return its sums on paths that depend only on the key and on its first position."""
        first = bundle.holdings[0].position
        return revalue(bundle, state, lanes, (*key, first), range(paths), apart=self._by_part)

    def _on_shared_paths(
        self,
        state: MarketState,
        lanes: int,
        key: Key,
        paths: int,
        factor: Callable[[Holding], float],
    ) -> Values:
        """Return the simulated holdings' values, each times its `factor`."""
        replicates = REPLICATES if self.unpriced_bundles or self._simulated else 1
        values, unseen = np.zeros((2, len(self.names), lanes, replicates)), np.zeros(lanes)
        for bundle in self.horizon_bundles if state.time else self.unpriced_bundles:
            if not factor(bundle.holdings[0]):
                continue
            sums = self._revalued(bundle, state, lanes, key, paths)
            unseen = np.hypot(unseen, sums.unseen(bundle, self._portfolio.goal.confidence)[0])
            means = factor(bundle.holdings[0]) * sums.replicates.swapaxes(0, 1)
            for part, mean in zip(self._parts(bundle.holdings), means, strict=False):
                values[:, part] += mean
        return Values(values, unseen)

    def _today(
        self, key: Key, paths: int, *, beside_gains: bool = False, currency: int | None = None
    ) -> Values:
        """Return today's values, what they add to gains, or those simulated in a `currency`."""
        factor, horizon = (
            self._portfolio.today_factor if beside_gains else _whole,
            self._portfolio.horizon,
        )

        def in_currency(holding: Holding) -> float:
            return float(holding.currency == currency and holding.is_simulated(horizon))

        factor = factor if currency is None else in_currency
        values, unseen, _ = self._on_shared_paths(
            Today(self._portfolio.market), 1, key, paths, factor
        )
        amounts = self._known * [*map(factor, self._holdings)]
        known = np.bincount(self._parts(self._holdings), amounts, len(self.names))
        return Values(values + known[:, np.newaxis, np.newaxis], unseen)

    def losses(self, scenarios: MarketState, lanes: int, key: Key, paths: int) -> Values:
        """Return the losses along paths that the scenarios share with each other and with today."""
        today = self.today(key, paths)
        later = self._on_shared_paths(scenarios, lanes, key, paths, _whole)
        errors = np.full(lanes, self._portfolio.pricer_error)
        values = later.replicates + self._exact_values(scenarios, lanes, errors)[:, :, np.newaxis]
        losses = today.replicates + self._portfolio.loss_per_gain * values
        return Values(losses, np.hypot(today.unseen, later.unseen), errors)

    def weighted_losses(self, scenarios: MarketState, shares: Array, key: Key, paths: int) -> Array:
        """Return the same summed by `shares`, (measures, lanes): by replicate, and then squared.

        Its shape is (measures, parts, replicates + 1). Closed forms are spared the replicates.
        """
        lanes, factor = shares.shape[1], self._portfolio.loss_per_gain
        today = self.today(key, paths).replicates[0, :, 0]
        means = factor * self._exact_values(scenarios, lanes)
        sums = (shares @ means.T)[..., np.newaxis] + np.multiply.outer(shares.sum(axis=1), today)
        for bundle in self.horizon_bundles:
            found = self._revalued(bundle, scenarios, lanes, key, paths)
            for part, losses in zip(
                self._parts(bundle.holdings), factor * found.replicates[0], strict=True
            ):
                sums[:, part] += shares @ losses
                means[part] += losses.mean(axis=-1)
        return np.dstack([sums, shares @ (means.T + today.mean(axis=-1)) ** 2])

    def nested_losses(
        self,
        scenarios: MarketState,
        lanes: int,
        samples: int,
        stream: Stream,
        today: tuple[Key, int],
    ) -> Array:
        """Return the losses, (parts, lanes), from fresh samples and `today`'s key and paths."""
        portfolio, gains = self._portfolio, self._exact_values(scenarios, lanes)
        for currency in sorted({h.currency for h in self._simulated} - {portfolio.market.home}):
            values = self.today(*today, currency=currency).replicates[0].mean(axis=-1)
            gains += values * portfolio.currency_gain(scenarios, currency)
        losses = portfolio.loss_per_gain * gains
        losses += self.today(*today, beside_gains=True).replicates[0].mean(axis=-1)
        if self._simulated:
            inner = self._sampler.given(scenarios, lanes)
            controls = self._sampler.controls(FROM_TODAY)
            by_unit = inner.by_unit(np.arange(len(controls)), controls, stream, samples)
            for part, unit in zip(self._parts(self._sampler.first_holdings), by_unit, strict=True):
                losses[part] += unit
        return losses

    @property
    def sample_cost(self) -> Cost:
        """The cost of one of `nested_losses`' inner samples."""
        if not self._simulated:
            return Cost()
        sampler, controls = self._sampler, self._sampler.controls(FROM_TODAY)
        return Cost(sampler.cost_seconds(controls).sum(), sampler.inner_samples(controls).sum())


def _whole(holding: Holding) -> float:
    return 1.0


def part_valuer(portfolio: Portfolio, step_halvings: int, *, by_part: bool) -> PartValuer:
    return portfolio.built(PartValuer, step_halvings, by_part)
