"""Nested inner sampling: fresh paths in every scenario, for each unit of the book.

A unit is a run of rows in the fused kernels, or a bundle; its holdings share their paths. Its
sample is a gain: the cashflows valued at the horizon, less today's value accrued to then. Where
today's value is unknown, the cashflows of control paths that start today stand in for it. A gain
accrues in its own currency, and is then converted at the scenario's exchange rate.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby

import numpy as np

from engine.book.holdings import Holding
from engine.core.arrays import Array, Indices
from engine.core.kernels import milstein
from engine.core.kernels.elementary import fill_quantiles, flat
from engine.core.kernels.random import Stream
from engine.core.rounds import batches
from engine.market.market import Market
from engine.market.state import ONE, MarketState, Today
from engine.valuation import fused_gbm
from engine.valuation.alias_table import AliasTable
from engine.valuation.bundles import Bundle, bundled
from engine.valuation.exact import known_today
from engine.valuation.fused_gbm import ANTITHETIC_PAIR, DELTA, FROM_TODAY, MIRRORED, SHARED_PATH

_LANES, _LEAST_LANES, _NORMALS = 2**15, 256, 2**18
"""The samples and the normals that are drawn at once, to stay near the cache."""
_BUNDLE_DRAWS = 16 * _LANES
"""Bundles are sub-sampled one by one, so they need many draws at a time."""
_GOLDEN = (5**0.5 - 1) / 2


def _lattice(samples: Indices, count: int, shifts: Array) -> Array:
    """Return pairs of normals, evenly spread over `count` samples and shifted in each scenario."""
    points = np.array([samples * _GOLDEN, samples / count])[:, :, np.newaxis] + shifts
    points -= np.floor(points)
    normals = np.empty(points.size)
    fill_quantiles(np.clip(points.ravel(), 1e-15, 1 - 1e-15), normals)
    return normals.reshape(2, -1)


def _control_paths(controls: Indices) -> Indices:
    return (controls & SHARED_PATH) + (controls & ANTITHETIC_PAIR) // ANTITHETIC_PAIR


class BookSampler:
    """An `InnerSampler` of some holdings. One inner sample is `positions` payoffs."""

    def __init__(
        self,
        market: Market,
        holdings: Sequence[Holding],
        horizon: float,
        step_halvings: int,
        *,
        loss_per_gain: float,
        positions: int,
        independent: bool,
        shocked: bool = False,
    ) -> None:
        """If scenarios are `shocked` in volatility or rates, a control shares no path with them."""
        self.horizon, self.loss_per_gain = horizon, loss_per_gain
        rows = [h for h in holdings if fused_gbm.is_fused(market, h)]
        others = [h for h in holdings if not fused_gbm.is_fused(market, h)]
        rows.sort(key=lambda holding: holding.claim.assets)
        self.terms = fused_gbm.terms_of(market, rows, horizon)
        self.assets, places = fused_gbm.renumber_assets(self.terms)
        if independent:
            self.run_lengths = np.ones(len(rows), dtype=np.intp)
            self.bundles = [Bundle(market, [holding], horizon, step_halvings) for holding in others]
        else:
            self.run_lengths = np.array([len(list(run)) for _, run in groupby(places)], np.intp)
            self.bundles = bundled(market, others, horizon, step_halvings)
        self.runs = len(self.run_lengths)
        self.run_starts = np.cumsum(self.run_lengths) - self.run_lengths
        self.first_holdings = [rows[start] for start in self.run_starts]
        self.first_holdings += [bundle.holdings[0] for bundle in self.bundles]
        counts = [len(bundle.holdings) for bundle in self.bundles]
        today = known_today(market, [h for bundle in self.bundles for h in bundle.holdings]).values
        self.centres = np.array([part.sum() for part in np.split(today, np.cumsum(counts))[:-1]])
        """Each bundle's value today, accrued to the horizon, or NaN."""
        self.centres /= [bundle.market.discount.factor(0, horizon) for bundle in self.bundles]
        self.sizes = np.append(self._by_run(fused_gbm.sizes(self.terms)), [np.nan] * len(counts))
        self._jumps = self._by_run(fused_gbm.jumps(self.terms)) > 0
        self._shares = np.append(self.run_lengths, counts) / positions
        steps = self._by_run([4 * milstein.WORK if h.route == "discretised" else 1 for h in rows])
        costs = [(2.2e-9 + 1.8e-9 * work, 1e-9 * work, 3.5e-9) for work in steps]
        for b in self.bundles:
            shared = b.shares_paths(Today(market)) and not shocked
            further = b.payoff_seconds + (0.0 if shared else b.path_seconds)
            plain = b.path_seconds + b.payoff_seconds + b.call_seconds / _LANES
            costs.append((plain, further, b.control_path.cost_seconds))
        self._costs = np.array(costs).T
        """Each unit's cost of a plain sample, of each further payoff, and of a control path."""

    def _by_run(self, by_row: Array | Sequence[float]) -> Array:
        values = np.array(by_row, np.float64)
        return np.add.reduceat(values, self.run_starts) if self.runs else values

    def controls(self, wanted: int) -> Indices:
        mirrored, wanted = wanted & MIRRORED, wanted & FROM_TODAY if wanted & SHARED_PATH else 0
        smooth = wanted & ~DELTA
        unknown = np.where(np.isnan(self.centres), smooth or SHARED_PATH | ANTITHETIC_PAIR, smooth)
        return np.append(np.where(self._jumps, smooth, wanted), unknown).astype(np.intp) | mirrored

    def cost_seconds(self, controls: Indices) -> Array:
        plain, payoff, control_path = self._costs
        each = plain + _control_paths(controls) * (payoff + control_path)
        return np.asarray(each * np.where(controls & MIRRORED, 1.7, 1))

    def call_seconds(self, controls: Indices) -> Array:
        each_start = np.append(np.zeros(self.runs), [each.call_seconds for each in self.bundles])
        return np.asarray(each_start * (1 + _control_paths(controls)))

    def inner_samples(self, controls: Indices) -> Array:
        return self._shares * (1 + _control_paths(controls)) * (1 + controls // MIRRORED)

    def given(
        self, scenarios: MarketState, lanes: int, *, doubled_step: bool = False
    ) -> "ScenarioSampler":
        return ScenarioSampler(self, scenarios, lanes, doubled_step)


class ScenarioSampler:
    """The `InnerLosses` of a book in given scenarios."""

    def __init__(self, book: BookSampler, scenarios: MarketState, lanes: int, doubled_step: bool):
        self._book, self._scenarios, self._lanes = book, scenarios, lanes
        self._doubled = doubled_step
        if book.runs:
            scenarios.require(book.horizon, "volatility_scale")  # The kernels know no other shock.
        spots = [flat(scenarios.spot(int(asset), book.horizon), (lanes,)) for asset in book.assets]
        self._spots = np.array(spots).reshape(-1, lanes)
        self._scales = np.zeros((len(spots), 0))
        if any(map(scenarios.shocks_volatility, assets := book.assets.tolist())):
            scales = (scenarios.implied_volatility(asset, ONE) for asset in assets)
            self._scales = np.array([flat(scale, (lanes,)) for scale in scales])

    def _bundle_gains(
        self, unit: int, rows: Indices, controls: int, stream: Stream, leading: Array | None = None
    ) -> Array:
        """Return one sample a row. `leading` has the first normals of control path and future."""
        place, doubled = unit - self._book.runs, self._doubled
        bundle, centre = self._book.bundles[place], self._book.centres[place]
        gains = np.zeros(len(rows))
        size = max(min(_NORMALS // bundle.dimension, _LANES // 2), _LEAST_LANES)
        size //= 2 if controls & MIRRORED else 1
        for part in batches(len(rows), size):
            starts, count = [self._scenarios.take(rows[part])], part.stop - part.start
            if controls & SHARED_PATH:
                control = stream.normals(bundle.control_path.dimension, count)
                if leading is not None:
                    control[0] = leading[0, part]
                pair = [control, -control] if controls & ANTITHETIC_PAIR else [control]
                starts += [bundle.from_today(normals, doubled_step=doubled) for normals in pair]
            future = stream.normals(bundle.dimension, count)
            if leading is not None:
                future[0] = leading[1, part]
            exchange = starts[0].fx_growth(bundle.market.currency)
            if controls & MIRRORED:
                # Both sides go in one call, since a call has a cost of its own.
                twice = np.tile(np.arange(count), 2)
                starts, future = (
                    [start.take(twice) for start in starts],
                    np.hstack([future, -future]),
                )
            value, *from_today = bundle.values(starts, future, stream, doubled_step=doubled)
            value -= sum(from_today) / len(from_today) if from_today else centre
            gains[part] = exchange * value.reshape(-1, count).mean(axis=0)
        return gains

    def _bundle_mean(
        self, unit: int, rows: Indices, count: int, controls: int, stream: Stream, stratified: bool
    ) -> Array:
        total = np.zeros(len(rows))
        shifts = stream.uniforms(2, 1, len(rows)) if stratified and count > 1 else None
        for part in batches(count, max(_LANES // len(rows), 1)):
            samples = np.arange(part.start, part.stop)
            leading = None if shifts is None else _lattice(samples, count, shifts)
            gains = self._bundle_gains(unit, np.tile(rows, len(samples)), controls, stream, leading)
            total += gains.reshape(-1, len(rows)).sum(axis=0)
        return total / count

    def _runs(self, runs: Indices, counts: Indices, controls: Indices, slots: Indices) -> Indices:
        """Return these runs as the rows that `fused_gbm.add_mean_gains` takes."""
        starts, lengths = self._book.run_starts[runs], self._book.run_lengths[runs]
        return np.column_stack([starts, starts + lengths, counts[runs], controls[runs], slots])

    def mean(
        self, rows: Indices, counts: Indices, controls: Indices, stream: Stream, *, stratified: bool
    ) -> Array:
        book, gains = self._book, np.zeros((1, len(rows)))
        if book.runs and len(rows):
            runs = self._runs(np.arange(book.runs), counts, controls, np.zeros(book.runs, np.intp))
            spots = self._spots.take(rows, axis=1)
            scales = self._scales.take(rows, axis=1) if self._scales.size else self._scales
            fused_gbm.add_mean_gains(book.terms, runs, spots, scales, stream.state, gains)
        for unit in range(book.runs, len(controls) if len(rows) else 0):
            gains += self._bundle_mean(unit, rows, counts[unit], controls[unit], stream, stratified)
        return np.asarray(book.loss_per_gain * gains[0])

    def by_unit(self, units: Indices, controls: Indices, stream: Stream, count: int = 1) -> Array:
        book, gains, rows = self._book, np.zeros((len(units), self._lanes)), np.arange(self._lanes)
        if len(slots := np.flatnonzero(units < book.runs)):
            runs = self._runs(units[slots], np.full(len(controls), count), controls, slots)
            fused_gbm.add_mean_gains(
                book.terms, runs, self._spots, self._scales, stream.state, gains
            )
        for slot in np.flatnonzero(units >= book.runs):
            unit = units[slot]
            gains[slot] = self._bundle_mean(unit, rows, count, controls[unit], stream, False)
        return book.loss_per_gain * gains

    @cached_property
    def _by_scenario(self) -> tuple[Array, Array]:
        return np.ascontiguousarray(self._spots.T), np.ascontiguousarray(self._scales.T)

    def _draws(self, rows: Indices, controls: Indices, alias: AliasTable, stream: Stream) -> Array:
        """Return one random unit's gain over its probability, for each row."""
        book, table = self._book, (alias.cutoffs, alias.choices, alias.weights)
        gains, picks = np.zeros(len(rows)), np.empty(len(rows), dtype=np.intp)
        fused_gbm.add_subsampled_gains(
            book.terms, controls, table, *self._by_scenario, rows, stream.state, gains, picks
        )
        if book.bundles:
            order = np.argsort(picks.astype(np.min_scalar_type(len(controls))), kind="stable")
            units, starts = np.unique(picks[order], return_index=True)
            for unit, chosen in zip(units.tolist(), np.split(order, starts[1:]), strict=True):
                if unit >= book.runs:
                    sampled = self._bundle_gains(unit, rows[chosen], controls[unit], stream)
                    gains[chosen] = alias.weights[unit] * sampled
        return gains

    def subsampled(
        self, rows: Indices, count: int, controls: Indices, alias: AliasTable, stream: Stream
    ) -> Array:
        book, total = self._book, np.zeros(len(rows))
        lanes = _BUNDLE_DRAWS if book.bundles else _LANES
        for part in batches(len(rows), max(lanes // count, 1)):
            for some in batches(count, lanes):
                drawn = rows[part].repeat(some.stop - some.start)
                gains = self._draws(drawn, controls, alias, stream)
                total[part] += gains.reshape(part.stop - part.start, -1).sum(axis=1)
        total /= count
        if book.runs:
            total += fused_gbm.delta_exposure(book.terms, controls[: book.runs], self._spots)[rows]
        return book.loss_per_gain * total
