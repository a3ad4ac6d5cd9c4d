"""A pricing job's Greeks: differences of closed forms, or of values along common paths.

The book is resolved twice more, since a claim is made for one horizon and one kind of shock: once
to be aged and to have its prices bumped, and once to have its curves shifted.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from engine.book.book import Book
from engine.book.holdings import Holding
from engine.book.requests import PricingRequest
from engine.core.arrays import Array
from engine.core.kernels.sobol import power_of_two
from engine.core.rounds import Round, Rounds, batches, item_task, pack, require
from engine.instruments.rates.periods import DAYS_A_YEAR
from engine.instruments.terminal import Held
from engine.market.market import Market
from engine.market.state import Jumped, MarketState, Today
from engine.measures.replicates import critical_value, standard_error
from engine.pricers.exercise.optimal import is_exercised_today
from engine.schema.results import Greek
from engine.valuation import bumps
from engine.valuation.bumps import Bump, Bumps, Difference
from engine.valuation.bundles import Bundle, bundled
from engine.valuation.exact import ExactBook, formula_of, known_today, shocked_seconds
from engine.valuation.revaluation import path_seconds, revalue, step_bias

_GRID_AGEING, _EXACT_AGEING, _SIMULATED_AGEING = 1e-3, 1e-7, 0.04
"""The years by which a claim is aged for its theta; the last is a share of the time it has left."""
_COST_RATIO, _LEAST_SECONDS, _PATHS = 2.5, 0.05, (16, 2**20)
"""Simulated Greeks take so many times the cost of the prices, or these seconds if that is more."""
_ROUNDING, _MOST_HOLDINGS, _GRID_SECONDS = 4e-15, 256, 0.05
_ORDER = ("delta", "gamma", "vega", "theta", "rho", "dv01")
Key = tuple[str, str | None, float | None]
Finding = tuple[int, str, str | None, float | None, float, float]
"""A position, a Greek's name, factor and time, and a part of its estimate and of its margin."""


class _Work(NamedTuple):
    """Holdings that share their bumps, and are aged by `ageing` years unless that is 0."""

    market: Market
    holdings: list[Holding]
    steps: tuple[Bump, ...]
    ageing: float
    bundle: Bundle | None = None
    restated: bool = False
    """Whether each lane is a market of its own, for grids that cannot take shifted curves."""
    variants: tuple["_Work", ...] = ()
    """For a quanto's vega in a currency: the same work in each lane's own market."""

    @property
    def lanes(self) -> int:
        """One for today, four for each price, and two for each vega, rho and dv01."""
        return 1 + sum(4 if s.factor.kind == "price" else 2 + 2 * len(s.times) for s in self.steps)

    @property
    def ages(self) -> tuple[float, ...]:
        """A simulated claim's theta may change fast as a date that decides its fate comes near."""
        abrupt = self.bundle and any(holding.claim.is_abrupt for holding in self.holdings)
        return (self.ageing / 2, self.ageing) if abrupt else (self.ageing,)

    def seconds(self, paths: int) -> float:
        if self.variants:
            return sum(each.seconds(paths) for each in self.variants)
        if self.restated:
            return _GRID_SECONDS * self.lanes * len(self.holdings)
        if self.bundle is None:
            return 3e-4 + sum(shocked_seconds(self.market, h, self.lanes) for h in self.holdings)
        like = Today(self.market, Bumps(self.market, self.steps[:1]).shocks)
        each = path_seconds(self.bundle, self.lanes, like) + bool(self.ageing) * len(
            self.ages
        ) * path_seconds(self.bundle)
        return paths * each


def _unbumped(market: Market, holding: Holding) -> _Work:
    bundle = None if formula_of(market, holding) else bundled(market, [holding], 0.0)[0]
    return _Work(market, [holding], (), 0.0, bundle)


def _ageing(market: Market, holding: Holding) -> float:
    claim, formula = holding.claim, formula_of(market, holding)
    if isinstance(claim, Held) or not claim.maturity or market.is_curve(claim.assets[0]):
        return 0.0
    if formula:
        return _EXACT_AGEING if formula.exact else _GRID_AGEING
    drops = [
        each.time for asset in claim.assets for each in market.dividends(asset, 0, claim.maturity)
    ]
    return min(_SIMULATED_AGEING * claim.maturity, min([bumps.first_wait(claim), *drops]) / 5)


class Sensitivities:
    """The work for a request's Greeks, which any process lays out alike."""

    def __init__(self, request: PricingRequest) -> None:
        portfolio = [
            p.model_copy(update={"valuation": None}) if p.valuation else p
            for p in request.portfolio
        ]
        self._request = request.model_copy(update={"portfolio": portfolio, "valuation": "auto"})
        self.confidence, self.seed = request.accuracy.confidence, request.seed or 0

    def _holdings(
        self, horizon: float, *, shifted: bool, quanto_bumps: dict[int, float] | None = None
    ) -> tuple[Market, list[Holding]]:
        market = Market(self._request.market, [], horizon)
        currencies = range(len(market.terms.assets), market.home + 1) if shifted else ()
        times = sorted({time for each in currencies for time in bumps.curve_times(market, each)})
        market.shift_times, market.fitted_at_horizon = tuple(times or [1.0] * shifted), True
        market.quanto_bumps.update(quanto_bumps or {})
        book = Book(self._request, market, [])
        return market, [part for position in book.positions for part in book.parts(position)]

    def _quanto_work(self, market: Market, holdings: list[Holding]) -> Iterator[_Work]:
        currencies = [bumps.quanto_currencies(market, holding) for holding in holdings]
        for currency in sorted(set().union(*currencies)):
            bump = bumps.quanto_bump(market, currency)
            sizes = Bumps(market, [bump]).shocks[bump.factor].tolist()
            lanes = [(market, holdings)] + [
                self._holdings(_GRID_AGEING, shifted=False, quanto_bumps={currency: size})
                for size in sizes[1:]
            ]
            for row in (row for row, each in enumerate(currencies) if currency in each):
                variants = tuple(_unbumped(own, theirs[row]) for own, theirs in lanes)
                yield variants[0]._replace(steps=(bump,), variants=variants)

    @cached_property
    def work(self) -> list[_Work]:
        alike: dict[tuple[Market, tuple[Bump, ...], float, bool], list[Holding]] = defaultdict(list)
        plain, holdings = self._holdings(_GRID_AGEING, shifted=False)
        simulated = {h.position for h in holdings if h.claim.maturity and not formula_of(plain, h)}
        # Prices and theta come from the plain market, and rates from one whose curves can shift.
        for holding in holdings:
            steps, by_paths = [*bumps.price_bumps(plain, holding)], holding.position in simulated
            # Prices share their paths, unless a volatility is bumped beside them.
            steps += [] if by_paths else bumps.volatility_bumps(plain, holding)
            alike[plain, tuple(steps), _ageing(plain, holding), by_paths].append(holding)
        found = [*self._quanto_work(plain, holdings)]
        unshifted = {h.position: h for h in holdings if h.position not in simulated}
        market, holdings = self._holdings(_EXACT_AGEING, shifted=True)
        for holding in holdings:
            if holding.position in unshifted and not formula_of(market, holding):
                stepped = tuple(bumps.rate_bumps(plain, unshifted[holding.position]))
                found.append(_Work(market, [holding], stepped, 0.0, restated=True))
                continue
            steps = (
                [*bumps.volatility_bumps(market, holding)] if holding.position in simulated else []
            )
            steps += bumps.rate_bumps(market, holding)
            ageing = _EXACT_AGEING * market.is_curve(holding.claim.assets[0])
            alike[market, tuple(steps), ageing, not formula_of(market, holding)].append(holding)
        for (market, stepped, ageing, by_paths), same in alike.items():
            if stepped and by_paths:
                found += [
                    _Work(market, [*b.holdings], stepped, ageing, b)
                    for b in bundled(market, same, 0.0)
                ]
            elif stepped:
                found += [
                    _Work(market, same[at], stepped, ageing)
                    for at in batches(len(same), _MOST_HOLDINGS)
                ]
        return found

    def _values(
        self, work: _Work, place: int, state: MarketState, lanes: int, paths: int
    ) -> tuple[Array, Array]:
        """Return values (usual and doubled step, holdings, lanes, replicates or 1), and errors."""
        market, holdings, _, _, bundle, restated, variants = work
        if variants:
            found, bounds = zip(
                *(self._values(v, place, Today(v.market), 1, paths) for v in variants), strict=True
            )
            return np.concatenate(found, axis=2), np.hstack(bounds)
        if restated:
            return self._restated_values(holdings[0], state, lanes)
        if state.time:
            holdings = [holding._replace(horizon=state.time) for holding in holdings]
        if bundle:
            bundle = Bundle(market, holdings, state.time) if state.time else bundle
            sums = revalue(
                bundle, state, lanes, (self.seed, "greeks", place), range(paths), apart=True
            )
            return sums.replicates, sums.unseen(bundle, self.confidence, apart=True)
        values, errors = np.zeros((2, len(holdings), lanes))
        ExactBook(market, holdings, state.time).add_by_part(
            state, np.arange(len(values)), values, errors
        )
        return np.array([values, values])[..., np.newaxis], errors

    def _restated_values(
        self, holding: Holding, state: MarketState, lanes: int
    ) -> tuple[Array, Array]:
        values, errors = np.zeros((2, 1, lanes))
        for lane in range(lanes):
            terms, position = bumps.restated(state, lane), self._request.portfolio[holding.position]
            request = self._request.model_copy(update={"market": terms, "portfolio": [position]})
            book = Book(request, market := Market(terms, []), [])
            values[:, lane] = known_today(market, book.parts(book.positions[0]), errors[:, lane])
        return np.array([values, values])[..., np.newaxis], errors

    def _theta(self, work: _Work, lanes: int) -> Difference:
        """Return it for values whose last lanes are aged by the work's `ages`."""
        weights, check = np.zeros((2, lanes + len(work.ages)))
        weights[[0, -1]] = np.array([-1, 1]) / (work.ageing * DAYS_A_YEAR)
        if len(work.ages) > 1:
            # This makes it second order, and what it changes bounds the bias that is left.
            check[[0, -2, -1]] = np.array([-2, 4, -2]) / (work.ageing * DAYS_A_YEAR)
        claims = [holding.claim for holding in work.holdings]
        left = min(
            bumps.first_wait(c) if c.is_abrupt and work.bundle is None else c.maturity
            for c in claims
        )
        return Difference(
            "theta",
            None,
            None,
            weights + check,
            check,
            2 * work.ageing / left,
            2 / (left * DAYS_A_YEAR),
        )

    def findings(self, place: int, paths: int) -> Iterator[Finding]:
        work = self.work[place]
        bumped = Bumps(work.market, work.steps)
        values, errors = self._values(
            work, place, Today(work.market, bumped.shocks), bumped.lanes, paths
        )
        differences, critical = bumped.differences, critical_value(self.confidence)
        if work.ageing:
            states = (Jumped(work.market, age, {}) for age in work.ages)
            aged = np.concatenate(
                [self._values(work, place, s, 1, paths)[0] for s in states], axis=2
            )
            # An option that is best exercised today stays worth what that pays.
            held = [not is_exercised_today(holding.claim) for holding in work.holdings]
            aged = np.where(np.reshape(held, (-1, 1, 1)), aged, values[:, :, :1])
            values, differences = (
                np.concatenate([values, aged], axis=2),
                [*differences, self._theta(work, bumped.lanes)],
            )
        sizes, error = np.abs(values[0]).mean(axis=-1), errors.max(axis=1)
        for name, factor, time, weights, check, relative, per_error in differences:
            used = slice(len(weights))
            found, gaps = (
                np.tensordot(values[:, :, used], each, (2, 0)) for each in (weights, check)
            )
            estimates, bias = found[0].mean(axis=-1), np.abs(gaps[0].mean(axis=-1))
            margins = critical * standard_error(found[0]) + step_bias(found) + bias
            margins += relative * np.abs(estimates) + per_error * error
            margins += _ROUNDING * (sizes[:, used] + _exposures(work)) @ np.abs(weights)
            for holding, estimate, margin in zip(
                work.holdings, estimates.tolist(), margins.tolist(), strict=True
            ):
                yield holding.position, name, factor, time, estimate, margin


def _exposures(work: _Work) -> Array:
    """Return the size of the terms that each value is a difference of, shape (holdings, 1)."""
    return np.array(
        [[abs(h.weight) * work.market.assets[h.claim.assets[0]].spot] for h in work.holdings]
    )


class HasSensitivities(Protocol):
    @property
    def sensitivities(self) -> Sensitivities: ...


@item_task
def greeks_block(pricing: HasSensitivities, paths: int, place: int) -> list[Finding]:
    return [*pricing.sensitivities.findings(place, paths)]


def _summed(parts: dict[Key, list[tuple[float, float]]]) -> list[Greek]:
    found = []
    for name, factor, time in sorted(parts, key=lambda key: _ORDER.index(key[0])):
        at, by = (math.fsum(each) for each in zip(*parts[name, factor, time], strict=True))
        found.append(
            Greek(name=name, factor=factor, time=time, estimate=at, lower=at - by, upper=at + by)
        )
    return found


def greeks(
    sensitivities: Sensitivities, positions: int, pricing_seconds: float
) -> Rounds[tuple[Sequence[list[Greek]], list[Greek]]]:
    """Return each position's Greeks and their totals, given the cost of the simulated prices."""
    work = sensitivities.work
    each = sum(item.seconds(1) for item in work if item.bundle)
    affordable = max(_COST_RATIO * pricing_seconds, _LEAST_SECONDS) / max(each, 1e-9)
    paths = power_of_two(np.clip(affordable, *_PATHS))
    costs = [item.seconds(paths) + 1e-3 for item in work]
    blocks = yield from require(
        Round(greeks_block, pack(range(len(work)), costs), paths, sum(costs))
    )
    *own, total = [defaultdict[Key, list[tuple[float, float]]](list) for _ in range(positions + 1)]
    for position, name, factor, time, estimate, margin in (
        f for b in blocks for item in b for f in item
    ):
        for parts in (own[position], total):
            parts[name, factor, time].append((estimate, margin))
    return [*map(_summed, own)], _summed(total)
