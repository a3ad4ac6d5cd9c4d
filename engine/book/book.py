"""The portfolio, resolved once: weighted claims, each with the way it will be valued."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from engine.book.chains import Chains, chains_of
from engine.book.holdings import Holding, Route
from engine.book.netted_swaps import add_netted_swaps
from engine.book.requests import PortfolioRequest, RiskRequest
from engine.book.resolver import PositionResolver
from engine.instruments.cash import Cash
from engine.instruments.claim import Claim
from engine.instruments.delivery import Delivery
from engine.instruments.digital import SkewedDigital
from engine.instruments.exercisable import Exercisable
from engine.instruments.future import FuturesClaim
from engine.instruments.position import Derivative, OnVolatility, Position
from engine.instruments.rates.claims import RateClaim
from engine.instruments.rates.product import RateProduct
from engine.instruments.terminal import Held, Terminal
from engine.market.market import Market
from engine.market.minor_units import denomination
from engine.market.underlyings import currency_place
from engine.pricers.closed_forms import formula_for, learner_for
from engine.pricers.learner import USUAL_SECONDS, Learner
from engine.schema.errors import FieldError, InvalidRequest, quoted, refuse
from engine.schema.limits import MAX_BOOK_DATES, MAX_ERRORS
from engine.schema.results import Notice

_SKEWED, _TOO_SKEWED = 0.5, 2.0
"""The variances of the log price beyond which a sample mean of the price has skewed errors, and
beyond which bounds made from its spread may not hold. Both are heuristic."""
_TRAINING_SHARE = 1 / 4
"""The share of the time cap that exercise rules may take to train, and grids to solve."""
_MOST_GROWTH = 30.0
"""Rates may compound to exp of this, so that squared amounts stay within floating point."""


def check_growth(claim: Claim, resolver: PositionResolver) -> None:
    """Refuse a claim so long that rates or yields would overflow."""
    market, years = resolver.market, claim.maturity
    carries = [market.carry(asset, 0, years) for asset in claim.assets]
    if max(map(abs, [market.discount.log_factor(0, years), *carries])) > _MOST_GROWTH:
        detail = f"rates and yields compound by then beyond the limit of exp({_MOST_GROWTH:g})"
        raise resolver.fault("maturity", detail)
    for asset in (a for a in claim.assets if market.assets[a].dividends):
        if market.escrow(asset, 0, years) >= market.assets[asset].spot:
            detail = f"are worth more than the spot by the maturity of {resolver.pointer}"
            raise refuse(f"{market.assets[asset].pointer}/dividends", detail)


def _named_currency(market: Market, name: str | None, where: str) -> tuple[int, float]:
    """Return the currency that a code stands for, and what a unit of that code is worth today."""
    currency = currency_place(market.terms, name, where)
    return currency, denomination(market.terms, name).size * market.assets[currency].spot


def payment_currency(market: Market, terms: Position, where: str) -> tuple[int, float]:
    """Return the currency that a position pays in, and what a unit of its payoff is worth today."""
    if isinstance(terms, RateProduct):
        return _named_currency(market, terms.currency, f"{where}/currency")
    if isinstance(terms, Cash):
        # It is a holding of its currency, whose price is in the market's own.
        return market.home, denomination(market.terms, terms.currency).size
    named = [market.place(name, where) for name in terms.asset_names if market.has_asset(name)]
    if isinstance(terms, Derivative) and (quanto := terms.quanto):
        paid_in, worth = _named_currency(market, quanto.currency, f"{where}/quanto/currency")
        quoted_in = {market.assets[asset].currency for asset in named}
        for currency in {paid_in, *quoted_in, *named} if quoted_in != {paid_in} else ():
            market.require_volatility(currency, f"the quanto at {where}")
        return paid_in, quanto.rate * worth
    units = {(market.assets[asset].currency, market.assets[asset].unit) for asset in named}
    if len(units) > 1:
        detail = "are in several currencies or units, so the position needs a quanto"
        raise refuse(f"{where}/assets", detail)
    paid_in, unit = next(iter(units), (market.home, 1.0))
    return paid_in, unit * market.assets[paid_in].spot


def _check_not_a_stock_of_futures(claim: Claim, resolver: PositionResolver) -> None:
    if isinstance(claim, Held) and (asset := resolver.market.assets[claim.assets[0]]).futures:
        detail = (
            f"{quoted(asset.id)} is a futures price, which cannot be held as a stock; "
            "write a position of type future"
        )
        raise resolver.fault("asset", detail)


def _check_volatilities(terms: OnVolatility, claim: Claim, resolver: PositionResolver) -> None:
    market = resolver.market
    for asset in claim.assets if claim.volatility is None or claim.barriers else ():
        market.require_volatility(asset, f"the option at {resolver.pointer}")
    if not terms.follows_smile and any(market.assets[asset].surface for asset in claim.assets):
        used = "the volatility at its strike" if len(claim.assets) == 1 else "its assets' models"
        used = used if terms.volatility is None else "its own volatility"
        resolver.warn(
            "smile_ignored", f"It is valued at {used}, though the whole smile affects it."
        )


def _check_dates(request: PortfolioRequest) -> None:
    if (dates := sum(terms.date_count for terms in request.portfolio)) > MAX_BOOK_DATES:
        detail = (
            f"has {dates:,} fixing and exercise dates in all, over the limit of {MAX_BOOK_DATES:,}"
        )
        raise refuse("/portfolio", detail)


class Book:
    """A request's positions as claims, which can be valued today and at this one horizon."""

    def __init__(self, request: PortfolioRequest, market: Market, warnings: list[Notice]) -> None:
        self.market, self.horizon, self._warnings = market, market.horizon.years, warnings
        _check_dates(request)
        self._request, self._known = request, dict[int, Holding]()
        places, self._skewed = range(len(request.portfolio)), set[int]()
        ids = [terms.id for terms in request.portfolio if terms.id is not None]
        if isinstance(request, RiskRequest) and len({*ids}) == len(ids):
            chains = chains_of(request, market)
            add_netted_swaps(request, market, chains)
        else:
            chains = Chains([], np.zeros(len(places), np.bool_), [])
        single = np.flatnonzero(~chains.taken).tolist()
        try:
            self.representatives = self._resolve(sorted({*single, *chains.extremes}))
            """The positions that are in no chain, and the extremes of those that are."""
        except InvalidRequest:
            self._resolve(places if chains.holdings else [])  # This names every one at fault.
            raise
        self.chained_holdings = self._in_parts(self._resolve(single)) + chains.holdings
        """What `holdings` add up to, with chains in place of their options."""
        self._chained = bool(chains.holdings)
        self.learners = self._learners(request.budget.seconds)

    @cached_property
    def positions(self) -> list[Holding]:
        """One holding for each position, as it is stated."""
        return (
            self._resolve(range(len(self._request.portfolio)))
            if self._chained
            else self.representatives
        )

    @cached_property
    def holdings(self) -> list[Holding]:
        """The positions, in the parts that are valued apart."""
        return self._in_parts(self.positions) if self._chained else self.chained_holdings

    @property
    def curves(self) -> list[int]:
        """The curves that its rate products are on, by their indices as assets."""
        assets = {holding.claim.assets[0] for holding in self.representatives}
        return sorted(filter(self.market.is_curve, assets))

    def position(self, place: int) -> Holding:
        return self._resolve([place])[0]

    def _resolve(self, places: Sequence[int]) -> list[Holding]:
        errors, ids = list[FieldError](), dict[str, int]()
        for index in places:
            name = self._request.portfolio[index].id
            try:
                if name is not None and (first := ids.setdefault(name, index)) != index:
                    detail = f"{quoted(name)} is already the id of /portfolio/{first}"
                    raise refuse(f"/portfolio/{index}/id", detail)
                if index not in self._known:
                    self._known[index] = self._resolved(self._request, index)
            except InvalidRequest as fault:
                errors += [error for error in fault.errors if error not in errors]
                if len(errors) >= MAX_ERRORS:
                    break
        if errors:
            raise InvalidRequest(errors)
        return [self._known[index] for index in places]

    def _in_parts(self, positions: list[Holding]) -> list[Holding]:
        request = self._request
        split = (part for each in positions for part in self._split(each, request))
        return [part for holding in split for part in self.parts(holding)] + [
            position._replace(claim=delivery, route="closed_form")
            for position in positions
            if request.portfolio[position.position].is_physical
            for delivery in filter(None, [self._delivery(position.claim)])
        ]

    def _learners(self, cap_seconds: float) -> list[list[Learner]]:
        """Return them with those of equal claims together, and their work fitted to the cap."""
        alike: dict[tuple[Claim, int], list[Learner]] = defaultdict(list)
        for _, claim, _, _, _, currency in self.chained_holdings:
            if learner := learner_for(self.market.in_currency(currency), claim):
                alike[claim, currency].append(learner)
        if alike and (seconds := _TRAINING_SHARE * cap_seconds / len(alike)) < USUAL_SECONDS:
            for learner in chain(*alike.values()):
                learner.hurry(seconds)
        return list(alike.values())

    def _split(self, position: Holding, request: PortfolioRequest) -> list[Holding]:
        """Return what it has paid by the horizon apart from what it is worth then."""
        if not self.horizon or len(claims := position.claim.split(self.horizon)) == 1:
            return [position]
        market = self.market.in_currency(position.currency)
        valuation = request.portfolio[position.position].valuation or request.valuation
        return [position._replace(claim=c, route=self._route(market, c, valuation)) for c in claims]

    @cached_property
    def observed(self) -> list[Claim]:
        """The claims, with one on each exchange rate and moving curve that their values need."""
        foreign = sorted(
            {holding.currency for holding in self.chained_holdings} - {self.market.home}
        )
        rates = [
            Terminal((currency,), self.horizon, None, shares=1.0)
            for currency in (*foreign, *self.market.moving_curves)
        ]
        return [*(holding.claim for holding in self.chained_holdings), *rates]

    def _resolved(self, request: PortfolioRequest, index: int) -> Holding:
        terms, where = request.portfolio[index], f"/portfolio/{index}"
        currency, rate = payment_currency(self.market, terms, where)
        market, valuation = self.market.in_currency(currency), terms.valuation or request.valuation
        resolver = PositionResolver(
            market, self.horizon, where, self._warnings, valuation, request.seed or 0
        )
        claim = terms.resolve(resolver)
        if not claim.assets:
            raise NotImplementedError("every valuation starts from a claim's assets")
        _check_not_a_stock_of_futures(claim, resolver)
        check_growth(claim, resolver)
        self._warnings += terms.unit_slips(market.assets[claim.assets[0]].spot, where)
        if isinstance(terms, OnVolatility):
            _check_volatilities(terms, claim, resolver)
        weight, route = (
            terms.quantity * terms.multiplier * rate,
            self._route(market, claim, valuation),
        )
        return Holding(index, claim, weight, route, self.horizon, currency)

    def _delivery(self, claim: Claim) -> Delivery | None:
        """Return what physical settlement adds to a claim's value at the horizon, if anything."""
        if isinstance(claim, Exercisable):
            delivers = claim.rule is not None and claim.dates[0] < self.horizon
        else:
            delivers = claim.maturity < self.horizon
        return Delivery(claim.assets, self.horizon, None, claim) if delivers else None

    def _route(self, market: Market, claim: Claim, valuation: str) -> Route:
        """Return how the claim is valued.

        A closed form serves under `auto`, and whatever is asked if the claim is only cash or has
        paid by the horizon. Milstein's steps need lognormal prices with a plain drift.
        """
        if isinstance(claim, RateClaim | FuturesClaim):
            return "closed_form"
        formula = formula_for(market, claim)
        cash = isinstance(claim, Terminal) and not (claim.hinge or claim.step or claim.shares)
        paid = isinstance(claim, Terminal) and claim.maturity <= self.horizon
        if (formula and (cash or valuation == "auto")) or (
            paid and (formula or not claim.maturity)
        ):
            return "closed_form"
        if valuation != "discretised" or not market.is_lognormal(claim.assets):
            return "simulation"
        alone = len(claim.assets) == 1 and market.has_constant_carry(
            claim.assets[0], claim.maturity
        )
        steady = alone or not claim.barriers
        plain = steady and market.grows_in_proportion(claim.assets, claim.maturity)
        return "discretised" if plain else "simulation"

    def parts(self, holding: Holding) -> list[Holding]:
        """Return it so that an option is simulated from the side of its strike with less noise.

        The two sides differ by shares and cash, whose mean needs no model. A digital on a surface
        is split into its flat part and its skew. A payoff that stays too skewed gets a warning.
        """
        market, claim = self.market.in_currency(holding.currency), holding.claim
        asset = claim.assets[0]
        if isinstance(claim, SkewedDigital):
            flat, skew = claim.flat_and_skew(
                math.sqrt(market.total_variance(asset, 1.0, claim.volatility))
            )
            exact = holding._replace(route="closed_form")
            rest = [
                exact._replace(claim=each, weight=holding.weight * weight) for weight, each in skew
            ]
            return [holding._replace(claim=flat), *rest]
        if holding.route == "closed_form":
            return [holding]
        variance = market.largest_variance(claim)
        if not isinstance(claim, Terminal) or market.quanto_drift(asset):
            if variance > _TOO_SKEWED and claim.unbounded and holding.position not in self._skewed:
                self._skewed.add(holding.position)
                detail = (
                    "Its payoff may be so skewed (the log price has a variance of "
                    f"{variance:.2g} by maturity) that simulation's bounds are too narrow."
                )
                where = f"/portfolio/{holding.position}"
                self._warnings.append(Notice(code="skewed_payoff", detail=detail, pointer=where))
            return [holding]
        if not (claim.hinge or claim.step):
            return [holding._replace(route="closed_form") if variance > _SKEWED else holding]
        side = (
            -1.0
            if variance > _SKEWED or market.forward(asset, claim.maturity) > claim.strike
            else 1.0
        )
        if claim.sign == side or not claim.hinge:
            return [holding]
        option, linear = claim.by_parity()
        return [holding._replace(claim=option), holding._replace(claim=linear, route="closed_form")]


def condensed(warnings: list[Notice], most: int = 20) -> list[Notice]:
    """Return at most so many warnings of each code, and then their count."""
    seen: Counter[str] = Counter()
    kept = []
    for warning in warnings:
        seen[warning.code] += 1
        if seen[warning.code] <= most:
            kept.append(warning)
    return kept + [
        Notice(code=code, detail=f"The same holds for {count - most} more.")
        for code, count in seen.items()
        if count > most
    ]
