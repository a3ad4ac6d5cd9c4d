"""Values one piece of work under its bumps, and differences those values into Greeks."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from engine.book.book import Book
from engine.book.holdings import Holding
from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.random import Key
from engine.instruments.rates.periods import DAYS_A_YEAR
from engine.jobs.greeks.work import Sensitivities, Work
from engine.market.market import Market
from engine.market.state import Jumped, MarketState, Today
from engine.measures.replicates import critical_value, standard_error, step_bias
from engine.pricers.exercise.optimal import optimal_holder
from engine.pricers.priced import Precision
from engine.valuation import bumps
from engine.valuation.bumps import Bump, Bumps, Difference
from engine.valuation.bundles import Bundle
from engine.valuation.exact import ExactBook, Valued
from engine.valuation.revaluation import revalue

_ROUNDING = 4e-15


@record
class Finding:
    """One holding's part in a Greek."""

    row: int
    """The holding's place in its work."""
    name: str
    factor: str | None
    time: float | None
    estimate: float
    margin: float
    of_pricer: float
    """The part of the margin that a finer grid would cut."""


class _Values(NamedTuple):
    """Holdings' values in some lanes."""

    replicates: Array
    """Its shape is (usual and doubled step, holdings, lanes, replicates or 1)."""
    errors: Array
    changes: Array
    """Each value's error, and its change from a coarser grid. Both are (holdings, lanes)."""

    @classmethod
    def of(cls, found: Valued) -> "_Values":
        shape = found.values.shape
        errors, changes = (
            np.broadcast_to(a, shape) for a in (found.errors.bound, found.errors.changes)
        )
        return cls(np.array([found.values, found.values])[..., np.newaxis], errors, changes)

    @classmethod
    def side_by_side(cls, parts: list["_Values"]) -> "_Values":
        """Return them with their lanes end to end."""
        replicates, errors, changes = zip(*parts, strict=True)
        return cls(np.concatenate(replicates, axis=2), np.hstack(errors), np.hstack(changes))


class Differencer:
    """Finds Greeks on so many `paths` from that `key`, or by closed forms at that `precision`."""

    def __init__(self, greeks: Sensitivities, key: Key, paths: int, precision: Precision) -> None:
        self._greeks, self._key, self._paths, self._precision = greeks, key, paths, precision

    def _values(self, work: Work, state: MarketState, lanes: int) -> _Values:
        if work.variants:
            return _Values.side_by_side(
                [self._values(v, Today(v.market), 1) for v in work.variants]
            )
        if work.restated:
            lanes_apart = (self._restated(work.holdings[0], state, lane) for lane in range(lanes))
            return _Values.side_by_side([*lanes_apart])
        holdings = (
            [_aged(each, state.time) for each in work.holdings] if state.time else work.holdings
        )
        if not work.bundle:
            book = ExactBook(work.market, holdings, state.time, self._precision)
            return _Values.of(book.by_holding(state, lanes))
        bundle = Bundle(work.market, holdings, state.time) if state.time else work.bundle
        sums = revalue(bundle, state, lanes, self._key, range(self._paths), apart=True)
        unseen = sums.unseen(bundle, self._greeks.confidence, apart=True)
        return _Values(sums.replicates, unseen, 0 * unseen)

    def _restated(self, holding: Holding, state: MarketState, lane: int) -> _Values:
        """Return the value of a holding's position in the market that one lane stands for."""
        terms, lanes = bumps.restated(state, lane), state.curve_lanes
        request = self._greeks.part_of_request([holding.position], lanes)
        request = request.model_copy(update={"market": terms})
        book = Book(request, market := Market(terms, []), [])
        parts = book.parts(book.positions[0])
        exact = ExactBook(market, parts, 0.0, self._precision)
        return _Values.of(exact.by_part(Today(market), 1, np.zeros(len(parts), np.intp), 1))

    def _aged_values(self, work: Work, bumped: _Values) -> _Values:
        """Return the values today and after each of the work's ages, given those under its bumps.

        Bumps to volatility take another grid than ageing does, so today's is then found again.
        """
        if work.bundle:
            today = _Values(
                bumped.replicates[:, :, :1], bumped.errors[:, :1], bumped.changes[:, :1]
            )
        else:
            today = self._values(work, Today(work.market), 1)
        later = (self._values(work, Jumped(work.market, age, {}), 1) for age in work.ages)
        aged = _Values.side_by_side([today, *later])
        for row, holding in enumerate(work.holdings):
            holder = optimal_holder(holding.claim)
            if holder and holder.is_exercised_today(self._precision.refinements):
                # It stays worth what that pays.
                aged.replicates[:, row] = today.replicates[:, row, :1]
                aged.changes[row] = today.changes[row, 0]
        return aged

    def findings(self, work: Work) -> Iterator[Finding]:
        """Yield its Greeks. Holdings next to their exercise boundaries take other bumps."""
        rows_by_steps: dict[tuple[Bump, ...], list[int]] = defaultdict(list)
        for row, holding in enumerate(work.holdings):
            clear = partial(bumps.clear_of_boundary, work.market, holding)
            rows_by_steps[
                tuple(clear(step, self._precision.refinements) for step in work.steps)
            ].append(row)
        for steps, rows in rows_by_steps.items():
            holdings = [work.holdings[row] for row in rows]
            yield from self._findings(work._replace(holdings=holdings, steps=steps), rows)

    def _findings(self, work: Work, rows: list[int]) -> Iterator[Finding]:
        bumped = Bumps(work.market, work.steps)
        values = self._values(work, Today(work.market, bumped.shocks), bumped.lanes)
        differences, error = bumped.differences, values.errors.max(axis=1)
        if work.ages:
            values = _Values.side_by_side([values, self._aged_values(work, values)])
            differences = [*differences, _theta(work, bumped.lanes)]
        sizes = np.abs(values.replicates[0]).mean(axis=-1) + _exposures(work)
        critical = critical_value(self._greeks.confidence)
        for each in differences:
            used = slice(len(each.weights))
            found = np.tensordot(values.replicates[:, :, used], each.weights, (2, 0))
            gaps = np.tensordot(values.replicates[0, :, used], each.check, (1, 0))
            estimates = found[0].mean(axis=-1)
            of_pricer = each.per_error * error + np.abs(values.changes[:, used] @ each.weights)
            margins = critical * standard_error(found[0]) + step_bias(found) + of_pricer
            margins += np.abs(gaps.mean(axis=-1)) + each.relative * np.abs(estimates)
            margins += _ROUNDING * sizes[:, used] @ np.abs(each.weights)
            for row, figures in zip(
                rows, np.transpose([estimates, margins, of_pricer]).tolist(), strict=True
            ):
                yield Finding(row, each.name, each.factor, each.time, *figures)


def _aged(holding: Holding, time: float) -> Holding:
    """Return the holding to be valued at that time. A holder has not exercised by then."""
    claim = holding.claim
    if optimal_holder(claim):
        claim = claim.split(holding.horizon)[0]
    return holding._replace(claim=claim, horizon=time)


def _theta(work: Work, lanes: int) -> Difference:
    """Return the theta of values that have so many bumped `lanes`, and then the aged ones."""
    weights, check = np.zeros((2, lanes + 1 + len(work.ages)))
    days = work.ages[-1] * DAYS_A_YEAR
    weights[[lanes, -1]] = np.array([-1, 1]) / days
    if len(work.ages) > 1:
        check[[lanes, -2, -1]] = np.array([-2, 4, -2]) / days
    wait = min(_theta_scale(work, holding) for holding in work.holdings)
    relative, per_error = 2 * work.ages[-1] / wait, 2 / (wait * DAYS_A_YEAR)
    return Difference("theta", None, None, weights + check, check, relative, per_error)


def _theta_scale(work: Work, holding: Holding) -> float:
    """Return the time over which a holding's theta changes by about itself."""
    claim = holding.claim
    if work.bundle is None and (claim.is_abrupt or optimal_holder(claim)):
        return bumps.first_wait(work.market, claim)
    return claim.maturity


def _exposures(work: Work) -> Array:
    """Return the size of the terms that each value is a difference of, shape (holdings, 1)."""
    return np.array(
        [[abs(h.weight) * work.market.assets[h.claim.assets[0]].spot] for h in work.holdings]
    )
