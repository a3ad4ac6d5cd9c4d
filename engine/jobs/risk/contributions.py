"""Euler contributions: each part's mean loss in the scenarios at VaR, or beyond it for ES.

The method that estimated the total picks those scenarios; the parts are then revalued in them
afresh, so contributions work alike under every method. A regression of each part on the total
moves the sample's mean on to the reported figure, and so makes the parts add up to it.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import Payload, Round, Rounds, attempt, block_task, require
from engine.estimators.importance_sampling import QUARTERS, Proposal, Scenarios
from engine.estimators.nesting.scheme import Cost, cost_of
from engine.estimators.outer_sampling import batch_size, drawer_for
from engine.jobs.risk.portfolio import Portfolio
from engine.market.paths import MarketState, Today
from engine.measures.figures import AtLevel
from engine.measures.replicates import critical_value, jackknife_error, leave_one_out
from engine.schema.measures import ValueAtRisk
from engine.schema.results import Contribution, MeasureResult
from engine.valuation import revaluation
from engine.valuation.bundles import bundled
from engine.valuation.exact import ExactBook, known_today
from engine.valuation.fused_gbm import FROM_TODAY

_BATCHES = 16
_LEAST_BATCHES = 4
"""Those that run whatever the time."""
_WINDOW = 1.25
"""VaR's scenarios are those whose tail probability is within this factor of its own."""
_SECONDS = 0.1
"""The most counted work a batch, on picking scenarios and again on revaluing them."""


def keys_of(portfolio: Portfolio) -> tuple[list[str], Indices]:
    """The parts' names, in order of first appearance, and each position's part."""
    request, assets = portfolio.request, portfolio.market.assets
    places: dict[str, int] = {}
    slots = []
    for terms, holding in zip(request.portfolio, portfolio.book.positions, strict=True):
        if request.contributions == "asset":
            key = "+".join(assets[asset].id for asset in holding.claim.assets)
        elif request.contributions == "book":
            key = terms.book or "(no book)"
        else:
            key = terms.id or f"/portfolio/{holding.position}"
        slots.append(places.setdefault(key, len(places)))
    return list(places), np.array(slots, dtype=np.intp)


class _Parts:
    """Each part's loss in given scenarios. Nothing is netted, as parts may offset each other."""

    def __init__(self, portfolio: Portfolio, step_halvings: int) -> None:
        self._portfolio, (self.keys, self._slots) = portfolio, keys_of(portfolio)
        market, holdings = portfolio.market, portfolio.book.holdings
        exact = [holding for holding in holdings if not portfolio.is_simulated(holding)]
        simulated = [holding for holding in holdings if portfolio.is_simulated(holding)]
        self._exact, self._exact_slots = (
            ExactBook(market, exact, portfolio.horizon),
            self._slots[[h.position for h in exact]],
        )
        self._inner = (
            portfolio.repricer(simulated, step_halvings, independent=True) if simulated else None
        )
        self._modes = (
            self._inner.controls(FROM_TODAY) if self._inner else np.zeros(0, dtype=np.intp)
        )
        today = known_today(market, holdings)
        self._unpriced = bundled(
            market,
            (h for h, value in zip(holdings, today, strict=True) if math.isnan(value)),
            0.0,
            step_halvings,
        )
        amounts = np.nan_to_num(today) * [portfolio.today_factor(holding) for holding in holdings]
        self._offsets = np.bincount(
            self._slots[[h.position for h in holdings]], amounts, len(self.keys)
        )
        self.exact_seconds = self._exact.seconds + 5e-9 * len(holdings)
        self.sample = Cost(0.0, 0.0)
        if self._inner:
            self.sample = Cost(
                float(self._inner.seconds(self._modes).sum()),
                float(self._inner.inner_samples(self._modes).sum()),
            )
        self.today = Cost(
            sum(map(revaluation.path_seconds, self._unpriced)),
            sum(map(revaluation.path_payoffs, self._unpriced)) / portfolio.simulated_positions,
        )
        """Of one path in every replicate, for the values today that have no closed form."""

    def offsets(self, key: Key, paths: int) -> Array:
        """What today's values add to each part's loss."""
        offsets, today = self._offsets.astype(np.float64), Today(self._portfolio.market)
        for index, bundle in enumerate(self._unpriced):
            sums, weight = revaluation.revalue(
                bundle, today, 1, (*key, index), 0, paths, apart=True
            )
            values = (
                sums[0, :, 0].sum(axis=1)
                / weight.sum()
                * self._portfolio.today_factor(bundle.holdings[0])
            )
            np.add.at(
                offsets, self._slots[[holding.position for holding in bundle.holdings]], values
            )
        return offsets

    def losses(self, scenarios: MarketState, lanes: int, samples: int, stream: Stream) -> Array:
        """Shape (parts, lanes), without the `offsets`."""
        losses = np.zeros((len(self.keys), lanes))
        self._exact.by_slot(scenarios, self._exact_slots, losses)
        losses *= self._portfolio.loss_per_gain
        if self._inner:
            units = self._inner.given(scenarios, lanes).by_unit(
                np.arange(len(self._modes)), self._modes, stream, samples
            )
            for holding, unit in zip(self._inner.leaders, units, strict=True):
                losses[self._slots[holding.position]] += unit
        return losses


_parts = lru_cache(maxsize=2)(_Parts)


def tail_weights(losses: Array, weights: Array, beyond: float, within: float) -> Array:
    """Each scenario's share of the tail from `beyond` to `within`. Ties share alike."""
    _, places = np.unique(-losses, return_inverse=True)
    masses = np.bincount(places, weights) / weights.sum()
    reached = np.cumsum(masses)
    overlap = np.clip(reached, beyond, within) - np.clip(reached - masses, beyond, within)
    shares: Array = (overlap / np.maximum(masses, 1e-300))[places] * weights
    shares /= shares.sum()
    return shares


def _centred(shares: Array, gaps: Array) -> Array:
    """Those no further from VaR on one side than on the other, where the loss may have jumped."""
    within = gaps[shares > 0]
    reach = max(
        min(-within.min(), within.max()), np.quantile(np.abs(within), 0.25, method="higher")
    )
    kept: Array = shares * (np.abs(gaps) <= reach)
    return kept / float(kept.sum())


def _thinned(shares: Array, most: int, offset: float) -> Array:
    """Systematic resampling, to no more than so many scenarios."""
    if np.count_nonzero(shares) <= most:
        return shares
    picks = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(most) + offset) / most)
    return np.bincount(picks, minlength=len(shares)) / most


@block_task
def contribution_block(portfolio: Portfolio, shared: Payload, block: Payload) -> Payload:
    """One independent batch: for each measure, moments of the total and the parts in its tail."""
    setup, key = shared["setup"], (portfolio.goal.seed, "contributions", block["batch"])
    model, proposal, stream = portfolio.model(setup), Proposal(**setup["proposal"]), Stream(*key)
    source, size = (
        Scenarios(proposal, model, key),
        min(batch_size(model), shared["count"]),
    )
    starts, lanes = range(0, shared["count"], size), REPLICATES * size
    drawn = []
    for start in starts:
        normals, weights = source.draw(start, size)
        total = np.zeros(lanes)
        if not shared["riskless"]:
            scenarios = model.scenarios(normals)
            (total,) = model.direct(setup, scenarios, lanes, ["main"])
            if drawer := drawer_for(model, setup, scenarios, lanes, stream):
                total = total + drawer.mean(np.arange(lanes), shared["picking_samples"])
        drawn.append([total, weights])
    totals, weights = np.concatenate(drawn, axis=1)
    offset, most = float(stream.uniforms(1)[0]), shared["most"]
    gaps, tails = totals - np.array(shared["figures"])[:, np.newaxis], []
    for (beyond, within), gap in zip(shared["windows"], gaps, strict=True):
        tail = tail_weights(totals, weights, beyond, within)
        tails.append(_centred(tail, gap) if beyond else tail)
    shares = np.array([_thinned(tail, most, offset) for tail in tails])
    parts = _parts(portfolio, setup["refinement"])
    offsets, sums = (
        parts.offsets(key, shared["today_paths"]),
        np.zeros((2, len(shares), len(parts.keys))),
    )
    for place, start in enumerate(starts):
        span = slice(place * lanes, (place + 1) * lanes)
        if len(chosen := np.flatnonzero(shares[:, span].any(axis=0))):
            scenarios = model.scenarios(source.draw(start, size)[0].take(chosen, axis=1))
            losses = parts.losses(scenarios, len(chosen), shared["samples"], stream).T + offsets
            share = shares[:, span][:, chosen]
            sums += [share @ losses, (share * gaps[:, span][:, chosen]) @ losses]
    return {
        "parts": sums,
        "total": np.array([(shares * gaps).sum(axis=1), (shares * gaps**2).sum(axis=1)]),
    }


def reconciled(
    keys: Sequence[str], parts: Array, margins: Array, total: float
) -> list[Contribution]:
    """What the parts leave of the total goes to those least certain, and into their bounds."""
    doubt = (margins + 1e-9 * np.abs(parts) + 1e-300) / (
        margins.max() + 1e-9 * np.abs(parts).max() + 1e-300
    )
    moves = (total - parts.sum()) * doubt**2 / (doubt @ doubt)
    rows = zip(keys, (parts + moves).tolist(), (margins + np.abs(moves)).tolist(), strict=True)
    return [
        Contribution(key=key, estimate=part, lower=part - margin, upper=part + margin)
        for key, part, margin in rows
    ]


def _sizes(
    portfolio: Portfolio, setup: Payload, tails: int, allowance: float, seconds: float
) -> tuple[Payload, Cost]:
    """How much one batch should draw, and what that costs at most.

    Its budget is split in three: picking scenarios, revaluing them, and today's values.
    """
    model, parts = portfolio.model(setup), _parts(portfolio, setup["refinement"])
    third = Cost(min(seconds / (3 * _LEAST_BATCHES), _SECONDS), allowance / (3 * _BATCHES))

    def affordable(cost: Cost, least: int, most: int) -> float:
        """`least` overrules the seconds, but not the inner samples."""
        in_time = max(third.seconds / max(cost.seconds, 1e-12), least)
        return min(in_time, most, third.inner_samples / max(cost.inner_samples, 1e-9))

    picking, picking_samples = Cost(0.0, 0.0), 0
    if model.inner and "plan" in setup:
        picking_samples = setup["plan"]["samples"]
        while (
            picking := cost_of(model.inner, setup["plan"], picking_samples)
        ).inner_samples * REPLICATES * 16 > third.inner_samples and picking_samples > 1:
            picking_samples //= 2
    outer = model.seconds(setup) if "baseline" in setup else 1e-5
    point = Cost(REPLICATES * (outer + picking.seconds), REPLICATES * picking.inner_samples)
    count = max(power_of_two(affordable(point, 16, 1024)), QUARTERS)
    sample = parts.sample
    samples = max(
        int(affordable(Cost(32 * sample.seconds, 256 * tails * sample.inner_samples), 2, 16)), 1
    )
    lane = Cost(parts.exact_seconds + samples * sample.seconds, samples * sample.inner_samples)
    most = max(int(affordable(lane, 32, 2048) / tails), 4)
    paths = max(power_of_two(affordable(parts.today, 4, 64)), 2)
    sizes = {
        "count": count,
        "picking_samples": picking_samples,
        "samples": samples,
        "most": most,
        "today_paths": paths,
    }
    total = np.array([count, tails * most, paths]) @ np.array([point, lane, parts.today])
    # The scenarios are drawn a second time to be revalued.
    return sizes, Cost(total[0] + count * REPLICATES * outer, total[1])


def with_contributions(
    portfolio: Portfolio,
    setup: Payload | None,
    results: list[MeasureResult],
    allowance: float,
    seconds: float,
) -> Rounds[tuple[list[MeasureResult], float]]:
    """`setup` is the study's, or None for a riskless book. Also returns the inner samples spent."""
    tails = {place: m for place, m in enumerate(portfolio.goal.measures) if isinstance(m, AtLevel)}
    if not tails:
        return results, 0.0
    riskless = setup is None
    if setup is None:
        setup = {"fitted": [], "refinement": 0, "independent": True}
        setup["proposal"] = vars(Proposal.plain(portfolio.model(setup)))
    sizes, cost = _sizes(portfolio, setup, len(tails), allowance, seconds)
    windows = [
        [(1 - m.level) / _WINDOW, (1 - m.level) * _WINDOW]
        if isinstance(m, ValueAtRisk)
        else [0.0, 1 - m.level]
        for m in tails.values()
    ]
    figures = [results[place].estimate for place in tails]
    shared = {"setup": setup, "riskless": riskless, "windows": windows, "figures": figures, **sizes}
    blocks = [{"batch": batch} for batch in range(_BATCHES)]
    first, rest = blocks[:_LEAST_BATCHES], blocks[_LEAST_BATCHES:]
    batches = yield from require(
        Round(contribution_block, first, shared, len(first) * cost.seconds)
    )
    more = yield from attempt(Round(contribution_block, rest, shared, len(rest) * cost.seconds))
    batches += filter(None, more)
    # The first row has all the batches, and each other row leaves one out.
    parts, total = (
        np.concatenate([[np.mean(each, axis=0)], leave_one_out(np.array(each))])
        for each in ([batch[name] for batch in batches] for name in ("parts", "total"))
    )
    gap = total[:, 0, :, np.newaxis]
    variance = total[:, 1, :, np.newaxis] - gap**2
    varies = variance > np.maximum(100 * portfolio.rounding**2, 1e-10 * gap**2)
    slopes = np.where(
        varies, (parts[:, 1] - gap * parts[:, 0]) / np.where(varies, variance, 1.0), 0.0
    )
    moved = parts[:, 0] - slopes * gap
    noise = critical_value(portfolio.goal.confidence, len(batches)) * jackknife_error(moved[1:])
    results, keys = list(results), keys_of(portfolio)[0]
    for row, place in enumerate(tails):
        result = results[place]
        margins = np.hypot(noise[row], slopes[0, row] * (result.upper - result.lower) / 2)
        found = reconciled(keys, moved[0, row], margins, result.estimate)
        results[place] = result.model_copy(update={"contributions": found})
    return results, len(batches) * cost.inner_samples
