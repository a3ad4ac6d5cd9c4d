"""Nested inner sampling: fresh paths in every scenario, for each unit of the book.

A unit is a run of vanilla rows or a bundle, whose holdings share their paths. Its sample is a
gain: the payoff discounted to the horizon, less today's value accrued to then. Where today's
value is unknown, payoffs from paths that start today stand in for it.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from engine.book.book import Holding
from engine.core.arrays import Array, Indices
from engine.core.kernels.elementary import fill_quantiles, flat
from engine.core.kernels.random import Stream
from engine.market.market import Market
from engine.market.paths import MarketState
from engine.valuation import fused_gbm, milstein
from engine.valuation.alias_table import Alias
from engine.valuation.bundles import Bundle, bundled
from engine.valuation.exact import known_today
from engine.valuation.fused_gbm import ANTITHETIC_PAIR, DELTA, FROM_TODAY, MIRRORED, SHARED_PATH

_LANES = 2**15
_CALL_SECONDS = 4e-4
"""Python's own work in sampling a bundle, however few the lanes."""
_NORMALS = 2**19
_GOLDEN = (5**0.5 - 1) / 2


def _lattice(samples: Indices, count: int, shifts: Array) -> Array:
    """Pairs of normals, evenly spread over `count` samples and shifted at random in each scenario.

    The first normal of a path sets the last prices of all its assets together.
    """
    points = np.array([samples * _GOLDEN, samples / count])[:, :, np.newaxis] + shifts
    points -= np.floor(points)
    normals = np.empty(points.size)
    fill_quantiles(np.clip(points.ravel(), 1e-15, 1 - 1e-15), normals)
    return normals.reshape(2, -1)


class BookSampler:
    """See `engine.estimators.problem.InnerSampler`."""

    def __init__(
        self,
        market: Market,
        holdings: Sequence[Holding],
        horizon: float,
        *,
        loss_per_gain: float,
        positions: int,
        independent: bool = True,
        step_halvings: int = 0,
    ) -> None:
        """`positions` is how many payoffs make one inner sample."""
        self.horizon, self.loss_per_gain = horizon, loss_per_gain
        rows = sorted(
            (h for h in holdings if fused_gbm.is_vanilla(market, h)), key=lambda h: h.claim.assets
        )
        others = [h for h in holdings if not fused_gbm.is_vanilla(market, h)]
        terms = fused_gbm.terms_of(market, rows, horizon)
        self.assets, places = np.unique(fused_gbm.assets_of(terms), return_inverse=True)
        self.terms = fused_gbm.with_assets(terms, places)
        if independent:
            self.run_lengths = np.ones(len(rows), dtype=np.intp)
            self.bundles = [Bundle(market, [holding], horizon, step_halvings) for holding in others]
        else:
            self.run_lengths = np.array(
                [len(list(run)) for _, run in groupby(places)], dtype=np.intp
            )
            self.bundles = bundled(market, others, horizon, step_halvings)
        self.runs = len(self.run_lengths)
        self.run_starts = np.cumsum(self.run_lengths) - self.run_lengths
        self.leaders = [rows[start] for start in self.run_starts] + [
            b.holdings[0] for b in self.bundles
        ]
        """The first holding of each unit."""
        counts = [len(bundle.holdings) for bundle in self.bundles]
        today = known_today(market, [h for bundle in self.bundles for h in bundle.holdings])
        self.centres = np.array([part.sum() for part in np.split(today, np.cumsum(counts))[:-1]])
        self.centres /= market.discount.factor(0, horizon)
        self.approximate = any(bundle.approximate for bundle in self.bundles)
        self.sizes = np.append(self._by_run(fused_gbm.sizes(terms)), np.full(len(counts), np.nan))
        self._jumps = self._by_run(np.array([getattr(h.claim, "step", 0) != 0 for h in rows])) > 0
        work = self._by_run(
            np.array([4 * milstein.WORK if h.route == "discretised" else 1 for h in rows])
        )
        self._shares = np.append(self.run_lengths, counts) / positions
        # The work of a plain sample, of each further payoff, and of a path from today.
        self._work = np.array(
            [(2.2e-9 + 1.8e-9 * w, 1e-9 * w, 3.5e-9) for w in work]
            + [
                (
                    b.path_seconds + b.payoff_seconds + _CALL_SECONDS / _LANES,
                    b.payoff_seconds + b.path_seconds * b.approximate,
                    b.control_path.seconds,
                )
                for b in self.bundles
            ]
        )

    def _by_run(self, by_row: Array) -> Array:
        return (
            np.add.reduceat(by_row.astype(np.float64), self.run_starts)
            if self.runs
            else np.zeros(0)
        )

    def controls(self, wanted: int) -> Indices:
        mirrored, wanted = wanted & MIRRORED, wanted & FROM_TODAY if wanted & SHARED_PATH else 0
        smooth = wanted & ~DELTA
        unknown = np.where(np.isnan(self.centres), smooth or SHARED_PATH | ANTITHETIC_PAIR, smooth)
        return np.append(np.where(self._jumps, smooth, wanted), unknown).astype(np.intp) | mirrored

    @staticmethod
    def _from_today(controls: Indices) -> Indices:
        return (controls & SHARED_PATH) + (controls & ANTITHETIC_PAIR) // ANTITHETIC_PAIR

    def seconds(self, controls: Indices) -> Array:
        plain, payoff, control_path = self._work.T
        each = plain + self._from_today(controls) * (payoff + control_path)
        seconds: Array = each * np.where(controls & MIRRORED, 1.7, 1)
        return seconds

    def inner_samples(self, controls: Indices) -> Array:
        return self._shares * (1 + self._from_today(controls)) * (1 + controls // MIRRORED)

    def given(
        self, scenarios: MarketState, lanes: int, *, coarse: bool = False
    ) -> "ScenarioSampler":
        return ScenarioSampler(self, scenarios, lanes, coarse=coarse)


class ScenarioSampler:
    """See `engine.estimators.problem.InnerLosses`."""

    def __init__(
        self, book: BookSampler, scenarios: MarketState, lanes: int, *, coarse: bool
    ) -> None:
        self._book, self._scenarios, self._lanes, self._coarse = book, scenarios, lanes, coarse
        spots = [flat(scenarios.spot(int(asset), book.horizon), (lanes,)) for asset in book.assets]
        self._spots = np.array(spots).reshape(-1, lanes)

    def _bundle_gains(
        self, unit: int, rows: Indices, mode: int, stream: Stream, leading: Array | None = None
    ) -> Array:
        """One sample a lane. `leading` gives the first normals of the lead-in and the future."""
        place = unit - self._book.runs
        bundle, gains = self._book.bundles[place], np.zeros(len(rows))
        size = max(min(_NORMALS // bundle.dimension, _LANES // 2), 256)
        for first in range(0, len(rows), size):
            chosen = rows[first : first + size]
            pasts = [self._scenarios.take(chosen)]
            if mode & SHARED_PATH:
                lead = stream.normals(bundle.control_path.dimension, len(chosen))
                if leading is not None:
                    lead[0] = leading[0, first : first + size]
                leads = [lead, -lead] if mode & ANTITHETIC_PAIR else [lead]
                pasts += [bundle.from_today(normals, coarse=self._coarse) for normals in leads]
            future = stream.normals(bundle.dimension, len(chosen))
            if leading is not None:
                future[0] = leading[1, first : first + size]
            futures = [future, -future] if mode & MIRRORED else [future]
            for normals in futures:
                value, *from_today = bundle.values(pasts, normals, stream, coarse=self._coarse)
                value -= (
                    sum(from_today) / len(from_today) if from_today else self._book.centres[place]
                )
                gains[first : first + size] += value / len(futures)
        return gains

    def _bundle_mean(
        self, unit: int, rows: Indices, count: int, mode: int, stream: Stream, *, even: bool = False
    ) -> Array:
        total, step = np.zeros(len(rows)), max(_LANES // len(rows), 1)
        shifts = stream.uniforms(2, 1, len(rows)) if even and count > 1 else None
        for done in range(0, count, step):
            samples = np.arange(done, min(done + step, count))
            leading = None if shifts is None else _lattice(samples, count, shifts)
            gains = self._bundle_gains(unit, np.tile(rows, len(samples)), mode, stream, leading)
            total += gains.reshape(-1, len(rows)).sum(axis=0)
        return total / count

    def _add_runs(
        self,
        runs: Indices,
        slots: Indices,
        counts: Indices,
        controls: Indices,
        spots: Array,
        stream: Stream,
        out: Array,
    ) -> None:
        book = self._book
        starts = book.run_starts[runs]
        units = np.column_stack(
            [starts, starts + book.run_lengths[runs], counts[runs], controls[runs], slots]
        )
        fused_gbm.add_mean_gains(book.terms, units, spots, stream.state, out)

    def mean(
        self,
        rows: Indices,
        counts: Indices,
        controls: Indices,
        stream: Stream,
        *,
        even: bool = False,
    ) -> Array:
        book, gains = self._book, np.zeros((1, len(rows)))
        if book.runs and len(rows):
            runs, spots = np.arange(book.runs), self._spots.take(rows, axis=1)
            self._add_runs(runs, 0 * runs, counts, controls, spots, stream, gains)
        for unit in range(book.runs, len(controls) if len(rows) else 0):
            gains += self._bundle_mean(
                unit, rows, int(counts[unit]), int(controls[unit]), stream, even=even
            )
        losses: Array = book.loss_per_gain * gains[0]
        return losses

    def by_unit(self, units: Indices, controls: Indices, stream: Stream, count: int = 1) -> Array:
        book, gains = self._book, np.zeros((len(units), self._lanes))
        slots = np.flatnonzero(units < book.runs)
        if len(slots):
            self._add_runs(
                units[slots],
                slots,
                np.full(len(controls), count),
                controls,
                self._spots,
                stream,
                gains,
            )
        for slot in np.flatnonzero(units >= book.runs):
            unit = int(units[slot])
            gains[slot] = self._bundle_mean(
                unit, np.arange(self._lanes), count, int(controls[unit]), stream
            )
        return book.loss_per_gain * gains

    def subsampled(
        self, rows: Indices, count: int, controls: Indices, alias: Alias, stream: Stream
    ) -> Array:
        book, spots = self._book, np.ascontiguousarray(self._spots.T)
        table = (alias["cutoffs"], alias["choices"], alias["weights"])
        # Bundles are sampled one by one, so they need many draws at a time.
        lanes = _LANES * (16 if book.bundles else 1)
        span, step = max(lanes // count, 1), min(count, lanes)
        total = np.zeros(len(rows))
        for first in range(0, len(rows), span):
            part = rows[first : first + span]
            for done in range(0, count, step):
                drawn = np.repeat(part, min(step, count - done))
                gains, picks = np.zeros(len(drawn)), np.empty(len(drawn), dtype=np.intp)
                fused_gbm.add_subsampled_gains(
                    book.terms, controls, table, spots, drawn, stream.state, gains, picks
                )
                if book.bundles:
                    order = np.argsort(
                        picks.astype(np.min_scalar_type(len(controls))), kind="stable"
                    )
                    units, starts = np.unique(picks[order], return_index=True)
                    for unit, chosen in zip(
                        units.tolist(), np.split(order, starts[1:]), strict=True
                    ):
                        if unit >= book.runs:
                            sampled = self._bundle_gains(
                                unit, drawn[chosen], int(controls[unit]), stream
                            )
                            gains[chosen] = alias["weights"][unit] * sampled
                total[first : first + span] += gains.reshape(len(part), -1).sum(axis=1)
        exposure = (
            fused_gbm.delta_exposure(book.terms, controls[: book.runs], self._spots)[rows]
            if book.runs
            else 0.0
        )
        return book.loss_per_gain * (total / count + exposure)
