"""The portfolio, resolved once: weighted claims, each with the way it will be valued."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Literal, NamedTuple

from engine.book.requests import PortfolioRequest
from engine.book.resolver import PositionResolver
from engine.instruments.claim import Claim
from engine.instruments.terminal import Terminal
from engine.market.market import Market
from engine.pricers.closed_forms import formula_for
from engine.schema.errors import FieldError, InvalidRequest, quoted
from engine.schema.limits import MAX_ERRORS
from engine.schema.results import Notice

Route = Literal["closed_form", "simulation", "discretised"]

_SKEWED, _TOO_SKEWED = 0.5, 2.0
"""The variances of the log price beyond which a sample mean of the price has skewed errors, and
beyond which bounds made from its spread may not hold. Both are heuristic."""
_MOST_GROWTH = 30.0
"""Rates may compound to exp of this, so that squared amounts stay within floating point."""


class Holding(NamedTuple):
    """So many units of a claim, from the `position` at that place in the request."""

    position: int
    claim: Claim
    weight: float
    route: Route
    horizon: float
    """The claim was resolved for this one horizon, at which a stock is sold, for instance."""

    def require(self, time: float) -> None:
        """Raise unless the claim can be valued at that time."""
        if time and time != self.horizon:
            raise NotImplementedError(f"this claim was resolved for {self.horizon}, not for {time}")

    def is_simulated(self, time: float) -> bool:
        """Return whether its value at that time takes inner samples."""
        return self.route != "closed_form" and self.claim.maturity > time

    def pieces(self) -> list["Holding"]:
        return [self._replace(claim=c, weight=self.weight * w) for w, c in self.claim.pieces()]


def netted(holdings: Iterable[Holding]) -> list[Holding]:
    """Return one holding for each distinct claim and route, without those that cancel."""
    alike: dict[tuple[Claim, Route], list[Holding]] = defaultdict(list)
    for holding in holdings:
        alike[holding.claim, holding.route].append(holding)
    merged = []
    for same in alike.values():
        weight = math.fsum(holding.weight for holding in same)
        if abs(weight) > 1e-15 * abs(same[0].weight):
            merged.append(same[0]._replace(weight=weight))
    return merged


def check_growth(claim: Claim, resolver: PositionResolver) -> None:
    """Refuse a claim so long that rates or yields would overflow."""
    market, years = resolver.market, claim.maturity
    carries = [market.carry(asset, 0, years) for asset in claim.assets]
    if max(map(abs, [market.discount.log_factor(0, years), *carries])) > _MOST_GROWTH:
        detail = f"rates and yields compound by then beyond the limit of exp({_MOST_GROWTH:g})"
        raise resolver.fault("maturity", detail)


class Book:
    """A request's positions as claims, which can be valued today and at this one horizon."""

    def __init__(
        self, request: PortfolioRequest, market: Market, horizon: float, warnings: list[Notice]
    ) -> None:
        self.market, self.horizon, self._warnings = market, horizon, warnings
        self.positions: list[Holding] = []
        """One holding for each position, as it is stated."""
        errors: list[FieldError] = []
        ids: dict[str, int] = {}
        seed = request.seed or 0
        for index, terms in enumerate(request.portfolio):
            valuation, where = terms.valuation or request.valuation, f"/portfolio/{index}"
            resolver = PositionResolver(market, horizon, where, warnings, valuation, seed)
            try:
                if terms.id is not None and (first := ids.setdefault(terms.id, index)) != index:
                    detail = f"{quoted(terms.id)} is already the id of /portfolio/{first}"
                    raise resolver.fault("id", detail)
                claim = terms.resolve(resolver)
                check_growth(claim, resolver)
            except InvalidRequest as fault:
                errors += fault.errors
                if len(errors) >= MAX_ERRORS:
                    break
                continue
            route = self._route(claim, valuation)
            weight = terms.quantity * terms.multiplier
            self.positions.append(Holding(index, claim, weight, route, horizon))
        if errors:
            raise InvalidRequest(errors)
        self.holdings = [part for position in self.positions for part in self._parts(position)]
        """The positions, with what is linear in a simulated option taken out of it."""

    def _route(self, claim: Claim, valuation: str) -> Route:
        if not claim.assets:
            raise NotImplementedError("every valuation starts from a claim's assets")
        cash = isinstance(claim, Terminal) and not (claim.hinge or claim.step or claim.shares)
        known = cash or (isinstance(claim, Terminal) and claim.maturity <= self.horizon)
        if known or (valuation == "auto" and formula_for(self.market, claim)):
            return "closed_form"
        milstein = valuation == "discretised" and self.market.is_lognormal(claim.assets)
        return "discretised" if milstein else "simulation"

    def _parts(self, holding: Holding) -> list[Holding]:
        """Return it so that an option is simulated from the side of its strike with less noise.

        The two sides differ by shares and cash, whose mean needs no model.
        """
        market, claim, asset = self.market, holding.claim, holding.claim.assets[0]
        if holding.route == "closed_form":
            return [holding]
        variance = market.largest_variance(claim)
        if not isinstance(claim, Terminal):
            if variance > _TOO_SKEWED and claim.unbounded:
                detail = (
                    "Its payoff may be so skewed (the log price has a variance of "
                    f"{variance:.2g} by maturity) that simulation's bounds are too narrow."
                )
                where = f"/portfolio/{holding.position}"
                self._warnings.append(Notice(code="skewed_payoff", detail=detail, pointer=where))
            return [holding]
        if not (claim.hinge or claim.step):
            return [holding._replace(route="closed_form") if variance > _SKEWED else holding]
        forward = market.assets[asset].spot * math.exp(market.carry(asset, 0, claim.maturity))
        side = -1.0 if variance > _SKEWED or forward > claim.strike else 1.0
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
