"""The loss in any market state, whole or split into the parts that contributions name.

Simulated scenarios and the caller's own come here alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from engine.book.holdings import Holding
from engine.core.arrays import Array, Indices
from engine.core.codec import record
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES
from engine.estimators.problem import ModelChoice
from engine.jobs.risk.portfolio import Portfolio
from engine.jobs.risk.subbooks import holdings_of
from engine.market.state import MarketState, Today
from engine.pricers.priced import BookErrors, Precision
from engine.valuation.bundles import Bundle, bundled, payoff_error
from engine.valuation.exact import ExactBook, Valued, known_today, unpriced
from engine.valuation.fused_gbm import FROM_TODAY
from engine.valuation.inner_sampler import BookSampler
from engine.valuation.revaluation import BundleSums, revalue


class Values(NamedTuple):
    """Estimates of each part's value or loss in some states."""

    replicates: Array
    """Its shape is (usual and doubled step, parts, lanes, replicates or 1)."""
    unseen: Array
    """For each lane, a further standard error of the parts' sum."""


def part_names(portfolio: Portfolio) -> list[str]:
    """Return the name of each position's part."""
    request, assets = portfolio.request, portfolio.market.assets
    if request.contributions == "asset":
        return ["+".join(assets[a].id for a in h.claim.assets) for h in portfolio.book.positions]
    if request.contributions == "book":
        return [terms.book or "(no book)" for terms in request.portfolio]
    return [terms.id or f"/portfolio/{place}" for place, terms in enumerate(request.portfolio)]


def _part_places(portfolio: Portfolio) -> tuple[list[str], Indices]:
    names = part_names(portfolio)
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}
    return list(places), np.array([places[name] for name in names], np.intp)


def distinct_part_names(portfolio: Portfolio) -> list[str]:
    return portfolio.built(_part_places)[0]


@record
class PartSums:
    """Some parts' losses, summed over scenarios by each measure's shares."""

    parts: Indices
    """Their places among the `distinct_part_names`."""
    sums: Array
    """Its shape is (measures, parts, ...)."""
    pricer_errors: Array
    """Bounds on what the pricers' errors add to those sums, shape (measures, parts)."""


class PartValuer:
    """Values the holdings in some `rows`, as one part or `by_part`: see `holdings_of`."""

    def __init__(
        self,
        portfolio: Portfolio,
        rows: Indices,
        step_halvings: int,
        precision: Precision,
        *,
        by_part: bool,
    ) -> None:
        self._portfolio, self._step_halvings, self._by_part = portfolio, step_halvings, by_part
        market, horizon = portfolio.market, portfolio.horizon
        every = holdings_of(portfolio, by_part=by_part)
        self._holdings = [every[row] for row in rows.tolist()]
        self._first_row = int(rows[0]) if len(rows) else 0
        positions = [holding.position for holding in self._holdings]
        places = portfolio.built(_part_places)[1][positions] if by_part else [0] * len(positions)
        self.parts, own_places = np.unique(np.array(places, np.intp), return_inverse=True)
        """Its parts' places among the `distinct_part_names`."""
        self._count = max(len(self.parts), 1)
        self._places = dict(zip(positions, own_places.tolist(), strict=True))
        self._simulated = [h for h in self._holdings if h.is_simulated(horizon)]
        exact = [h for h in self._holdings if not h.is_simulated(horizon)]
        self._exact = ExactBook(market, exact, horizon, precision)
        self._exact_parts = self._parts(exact)
        self._known = known_today(market, self._holdings, precision)
        self._unpriced_bundles = bundled(
            market, unpriced(market, self._holdings), 0.0, step_halvings
        )
        self.today = cache(self._today)

    def _parts(self, holdings: Sequence[Holding]) -> Indices:
        return np.array([self._places[holding.position] for holding in holdings], np.intp)

    @cached_property
    def _horizon_bundles(self) -> list[Bundle]:
        portfolio = self._portfolio
        return bundled(portfolio.market, self._simulated, portfolio.horizon, self._step_halvings)

    @cached_property
    def _sampler(self) -> BookSampler:
        return self._portfolio.book_sampler(self._simulated, ModelChoice(self._step_halvings))

    def _exact_values(self, scenarios: MarketState, lanes: int) -> Valued:
        """Return the closed forms' values, shape (parts, lanes)."""
        if self._by_part:
            return self._exact.by_part(scenarios, lanes, self._exact_parts, self._count)
        found = self._exact.total_with_errors(scenarios, lanes)
        return Valued(found.values[np.newaxis], found.errors)

    def _errors_in_losses(self, later: BookErrors) -> BookErrors:
        """Return the pricers' errors in each part's loss, given those at the horizon."""
        errors = self._known.errors.times(np.ones(len(self._holdings)))
        if self._portfolio.payoff_errors:
            of_payoffs = [2 * payoff_error(self._portfolio.market, h) for h in self._holdings]
            errors = replace(errors, bounds=errors.bounds + of_payoffs)
        today = errors.by_part(self._parts(self._holdings), self._count)
        return today.plus(later.times(self._portfolio.loss_per_gain))

    def _revalued(
        self, bundle: Bundle, state: MarketState, lanes: int, key: Key, paths: int
    ) -> BundleSums:
        """Return its sums on paths of its own, which are the same today and at the horizon."""
        key = (*key, self._first_row, bundle.holdings[0].position)
        return revalue(bundle, state, lanes, key, range(paths), apart=self._by_part)

    def _on_shared_paths(
        self,
        state: MarketState,
        lanes: int,
        key: Key,
        paths: int,
        factor: Callable[[Holding], float],
    ) -> Values:
        """Return the simulated holdings' values, each times its `factor`."""
        replicates = REPLICATES if self._unpriced_bundles or self._simulated else 1
        values, unseen = np.zeros((2, self._count, lanes, replicates)), np.zeros(lanes)
        for bundle in self._horizon_bundles if state.time else self._unpriced_bundles:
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
        values, unseen = self._on_shared_paths(Today(self._portfolio.market), 1, key, paths, factor)
        amounts = np.nan_to_num(self._known.values) * [*map(factor, self._holdings)]
        known = np.bincount(self._parts(self._holdings), amounts, self._count)
        return Values(values + known[:, np.newaxis, np.newaxis], unseen)

    def losses(
        self, scenarios: MarketState, lanes: int, key: Key, paths: int
    ) -> tuple[Values, BookErrors]:
        """Return the losses along paths that the scenarios share with each other and with today."""
        today, exact = self.today(key, paths), self._exact_values(scenarios, lanes)
        later = self._on_shared_paths(scenarios, lanes, key, paths, _whole)
        values = later.replicates + exact.values[:, :, np.newaxis]
        losses = today.replicates + self._portfolio.loss_per_gain * values
        found = Values(losses, np.hypot(today.unseen, later.unseen))
        return found, self._errors_in_losses(exact.errors)

    def weighted_losses(
        self, scenarios: MarketState, shares: Array, key: Key, paths: int
    ) -> PartSums:
        """Return the same summed by `shares`, (measures, lanes): by replicate, and then squared.

        The sums have shape (measures, parts, replicates + 1).
        """
        lanes, factor = shares.shape[1], self._portfolio.loss_per_gain
        today = self.today(key, paths).replicates[0, :, 0]
        exact = self._exact_values(scenarios, lanes)
        means = factor * exact.values
        sums = (shares @ means.T)[..., np.newaxis] + np.multiply.outer(shares.sum(axis=1), today)
        for bundle in self._horizon_bundles:
            found = self._revalued(bundle, scenarios, lanes, key, paths)
            for part, losses in zip(
                self._parts(bundle.holdings), factor * found.replicates[0], strict=True
            ):
                sums[:, part] += shares @ losses
                means[part] += losses.mean(axis=-1)
        sums = np.dstack([sums, shares @ (means.T + today.mean(axis=-1)) ** 2])
        bounds = np.broadcast_to(self._errors_in_losses(exact.errors).bound, means.shape)
        return PartSums(self.parts, sums, shares @ bounds.T)

    def nested_losses(
        self,
        scenarios: MarketState,
        moments: Sequence[Array],
        samples: int,
        key: Key,
        today_paths: int,
    ) -> list[PartSums]:
        """Return, for each batch of scenarios, its losses summed by each of its two `moments`.

        The batches lie end to end in `scenarios`, and their inner samples are independent. A
        batch's moments have shape (2, measures, lanes), and the first are its scenarios' shares.
        Its sums have shape (measures, parts, 2).
        """
        portfolio, counts = self._portfolio, [each.shape[-1] for each in moments]
        lanes, paths = sum(counts), today_paths * len(counts)

        def by_lane(today: Values) -> Array:
            """Return the values from replicates that each batch has to itself."""
            replicates = np.broadcast_to(today.replicates[0, :, 0], (self._count, REPLICATES))
            means = replicates.reshape(self._count, len(counts), -1).mean(axis=-1)
            return np.asarray(means.repeat(counts, axis=1))

        exact = self._exact_values(scenarios, lanes)
        gains = exact.values
        for currency in sorted({h.currency for h in self._simulated} - {portfolio.market.home}):
            values = by_lane(self.today(key, paths, currency=currency))
            gains += values * portfolio.currency_gain(scenarios, currency)
        losses = portfolio.loss_per_gain * gains
        losses += by_lane(self.today(key, paths, beside_gains=True))
        if self._simulated:
            inner, stream = self._sampler.given(scenarios, lanes), Stream(*key, self._first_row)
            controls = self._sampler.controls(FROM_TODAY)
            by_unit = inner.by_unit(np.arange(len(controls)), controls, stream, samples)
            for part, unit in zip(self._parts(self._sampler.first_holdings), by_unit, strict=True):
                losses[part] += unit
        errors = self._errors_in_losses(exact.errors)
        bounds, ends = np.broadcast_to(errors.bound, losses.shape), np.cumsum(counts)[:-1]
        by_batch = zip(moments, np.hsplit(losses, ends), np.hsplit(bounds, ends), strict=True)
        return [
            PartSums(self.parts, np.moveaxis(weights @ own.T, 0, -1), weights[0] @ bound.T)
            for weights, own, bound in by_batch
        ]


def _whole(holding: Holding) -> float:
    return 1.0
