"""Lays out the work for a request's Greeks, which any process does alike.

The book is resolved again, since a claim is made for one horizon and one kind of shock: to be aged
and to have its prices bumped, and to have its curves shifted.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from engine.book.book import Book
from engine.book.holdings import Holding
from engine.book.requests import PricingRequest
from engine.core.rounds import batches
from engine.instruments.position import Position
from engine.instruments.terminal import Held
from engine.instruments.vanilla import Vanilla
from engine.market.market import Market
from engine.market.state import Today
from engine.pricers.priced import Precision
from engine.valuation import bumps
from engine.valuation.bumps import Bump, Bumps
from engine.valuation.bundles import Bundle, bundled
from engine.valuation.costs import Moves, closed_form_cost, learning_seconds
from engine.valuation.exact import formula_of
from engine.valuation.revaluation import call_seconds, path_seconds

_EXACT_AGEING, _LEAST_AGEING = 1e-7, 2.0**-29
"""The years by which an exact formula's claim is aged for its theta, and the least for any."""
_NUMERICAL_SHARE, _SIMULATED_SHARE = 2.0**-9, 0.04
"""A numerical pricer's claim is aged by about this share of the wait for its next date, and a
simulated one by at most this share of its life."""
_RESTATING_SECONDS = 2e-3
_MOST_HOLDINGS, _MOST_NUMERICAL = 256, 16


class Work(NamedTuple):
    """Holdings that share their bumps, and are valued after each of their `ages` too."""

    market: Market
    holdings: list[Holding]
    steps: tuple[Bump, ...]
    ages: tuple[float, ...] = ()
    """With two, the theta is of second order, and what the first changes bounds its bias."""
    bundle: Bundle | None = None
    restated: bool = False
    """Whether each lane is a market of its own, for formulas that need a flat curve."""
    variants: tuple["Work", ...] = ()
    """For a quanto's vega in a currency: the same work in each lane's own market."""

    @property
    def lanes(self) -> int:
        """One for today, four for each price, and two for each vega, rho and dv01."""
        return 1 + sum(4 if s.factor.kind == "price" else 2 + 2 * len(s.times) for s in self.steps)

    def seconds(self, paths: int, precision: Precision) -> float:
        if self.variants:
            return sum(each.seconds(paths, precision) for each in self.variants)
        learning = sum(learning_seconds(self.market, holding) for holding in self.holdings)
        if self.bundle:
            like = Today(self.market, Bumps(self.market, self.steps).shocks)
            aged = len(self.ages) * path_seconds(self.bundle)
            calls = call_seconds(self.bundle) * (1 + len(self.ages))
            return learning + calls + paths * (path_seconds(self.bundle, self.lanes, like) + aged)
        if self.restated:
            return self.lanes * _RESTATING_SECONDS
        moves = Moves.of_factors((step.factor for step in self.steps), at_horizon=False)
        costs = (closed_form_cost(self.market, each, moves, precision) for each in self.holdings)
        seconds = sum(cost.seconds(self.lanes) + (1 + len(self.ages)) * cost.call for cost in costs)
        return 1e-3 + seconds + learning


def _unbumped(market: Market, holding: Holding) -> Work:
    bundle = None if formula_of(market, holding) else bundled(market, [holding], 0.0)[0]
    return Work(market, [holding], (), bundle=bundle)


def _is_numerical(market: Market, holding: Holding) -> bool:
    formula = formula_of(market, holding)
    return bool(formula and not formula.exact)


def _numerical_ageing(market: Market, holding: Holding) -> float:
    """Return the years to age a holding by. It is a power of two, so that many share it."""
    wait = bumps.first_wait(market, holding.claim)
    return max(_NUMERICAL_SHARE * 2.0 ** math.floor(math.log2(wait)), _LEAST_AGEING)


def _ages(market: Market, holding: Holding) -> tuple[float, ...]:
    claim = holding.claim
    if isinstance(claim, Held) or not claim.maturity or market.is_curve(claim.assets[0]):
        return ()
    if _is_numerical(market, holding) and market.interim_times:
        return (*market.interim_times, market.horizon.years)
    if formula_of(market, holding):
        return (min(_EXACT_AGEING, _numerical_ageing(market, holding)),)
    drops = (each for asset in claim.assets for each in market.dividends(asset, 0, claim.maturity))
    wait = min([bumps.first_wait(market, claim), *(each.time for each in drops)])
    ageing = min(_SIMULATED_SHARE * claim.maturity, wait / 5)
    # Its theta may change fast as a date that decides its fate comes near.
    return (ageing / 2, ageing) if claim.is_abrupt else (ageing,)


def _as_valued(terms: Position, holding: Holding) -> Position:
    """Return a position as its Greeks take it: with its volatility found, and by closed form."""
    changes: dict[str, float | None] = {"valuation": None} if terms.valuation else {}
    if isinstance(terms, Vanilla) and terms.price is not None:
        changes |= {"price": None, "volatility": holding.claim.volatility}
    return terms.model_copy(update=changes) if changes else terms


class Sensitivities:
    """The work for the Greeks of a request, whose `positions` have been resolved."""

    def __init__(self, request: PricingRequest, positions: Sequence[Holding]) -> None:
        portfolio = [*map(_as_valued, request.portfolio, positions)]
        self.request = request.model_copy(update={"portfolio": portfolio, "valuation": "auto"})
        self.confidence, self.seed = request.accuracy.confidence, request.seed or 0

    def _market(self, horizon: float = _EXACT_AGEING) -> Market:
        market = Market(self.request.market, [], horizon)
        market.fitted_at_horizon = True
        return market

    def part_of_request(self, places: Sequence[int], copies: int = 1) -> PricingRequest:
        """Return the positions at these places, with the share of the time cap that one copy has.

        That share decides how long their grids may take.
        """
        whole, some = self.request, [self.request.portfolio[place] for place in places]
        seconds = whole.budget.seconds * len(some) / (len(whole.portfolio) * copies)
        budget = whole.budget.model_copy(update={"seconds": seconds})
        return whole.model_copy(update={"portfolio": some, "budget": budget})

    def _holdings(self, market: Market, places: Sequence[int] | None = None) -> list[Holding]:
        """Return the parts of the positions at these places, or of them all, in that market."""
        places = range(len(self.request.portfolio)) if places is None else places
        book = Book(self.part_of_request(places), market, [])
        parts = (part for position in book.positions for part in book.parts(position))
        return [part._replace(position=places[part.position]) for part in parts]

    def _quanto_work(self, market: Market, holdings: list[Holding]) -> Iterator[Work]:
        currencies = [bumps.quanto_currencies(market, holding) for holding in holdings]
        for currency in sorted(set().union(*currencies)):
            bump, lanes = bumps.quanto_bump(market, currency), [(market, holdings)]
            for size in Bumps(market, [bump]).shocks[bump.factor].tolist()[1:]:
                bumped = self._market()
                bumped.quanto_bumps[currency] = size
                lanes.append((bumped, self._holdings(bumped)))
            for row in (row for row, each in enumerate(currencies) if currency in each):
                variants = tuple(_unbumped(own, theirs[row]) for own, theirs in lanes)
                yield variants[0]._replace(steps=(bump,), variants=variants)

    def _aged_apart(
        self, plain: Market, holdings: list[Holding]
    ) -> Iterator[tuple[Market, Holding]]:
        """Yield each holding in the market that it is aged in.

        A grid keeps its values only at the times of its market, so each ageing has a market.
        """
        by_ageing: dict[float, list[int]] = defaultdict(list)
        ageings = {
            holding.position: _numerical_ageing(plain, holding)
            for holding in holdings
            if _is_numerical(plain, holding) and _ages(plain, holding)
        }
        yield from ((plain, each) for each in holdings if each.position not in ageings)
        for position, ageing in ageings.items():
            by_ageing[ageing].append(position)
        for ageing, places in by_ageing.items():
            market = self._market(ageing)
            market.interim_times = (market.horizon.years / 2,)
            yield from ((market, each) for each in self._holdings(market, places))

    @cached_property
    def work(self) -> list[Work]:
        plain = self._market()
        holdings = self._holdings(plain)
        simulated = {h.position for h in holdings if h.claim.maturity and not formula_of(plain, h)}
        found, apart = [*self._quanto_work(plain, holdings)], list[Work]()
        # Prices and theta come from markets with still curves, and rates from one with shifts.
        for market, holding in self._aged_apart(plain, holdings):
            steps = [*bumps.price_bumps(market, holding)]
            # Prices share their paths, unless a volatility is bumped beside them.
            if holding.position not in simulated:
                steps += bumps.volatility_bumps(market, holding)
            apart.append(Work(market, [holding], tuple(steps), _ages(market, holding)))
        unshifted = {h.position: h for h in holdings if h.position not in simulated}
        market = self._market()
        currencies = range(len(market.terms.assets), market.home + 1)
        times = sorted({time for each in currencies for time in bumps.curve_times(market, each)})
        market.shift_times = tuple(times or [1.0])
        for holding in self._holdings(market):
            if holding.position in unshifted and not formula_of(market, holding):
                same = unshifted[holding.position]
                steps = [*bumps.rate_bumps(plain, same)]
                # A bump at a time before its maturity bends the curve, which its formula forbids.
                if all(len(step.times) <= 1 for step in steps):
                    found.append(Work(market, [same], tuple(steps), restated=True))
                    continue
            steps = (
                [*bumps.volatility_bumps(market, holding)] if holding.position in simulated else []
            )
            steps += bumps.rate_bumps(market, holding)
            ages = (_EXACT_AGEING,) if market.is_curve(holding.claim.assets[0]) else ()
            apart.append(Work(market, [holding], tuple(steps), ages))
        return [*found, *_gathered(apart)]


def _gathered(apart: Sequence[Work]) -> Iterator[Work]:
    """Yield the work of single holdings, with those that can share their valuations together."""
    alike: dict[tuple[Market, tuple[Bump, ...], tuple[float, ...], str], list[Holding]]
    alike = defaultdict(list)
    for work in (each for each in apart if each.steps):
        (holding,) = work.holdings
        kind = "numerical" if _is_numerical(work.market, holding) else "exact"
        if holding.claim.maturity and not formula_of(work.market, holding):
            kind = "simulated"
        alike[work.market, work.steps, work.ages, kind].append(holding)
    for (market, steps, ages, kind), same in alike.items():
        if kind == "simulated":
            yield from (
                Work(market, [*b.holdings], steps, ages, b) for b in bundled(market, same, 0.0)
            )
        else:
            most = _MOST_NUMERICAL if kind == "numerical" else _MOST_HOLDINGS
            yield from (Work(market, same[at], steps, ages) for at in batches(len(same), most))
