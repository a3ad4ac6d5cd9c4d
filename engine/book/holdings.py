"""Holdings: weighted claims, each with its currency and the way it will be valued."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal, NamedTuple, cast

from engine.instruments.claim import Claim
from engine.instruments.rates.claims import Payments

Route = Literal["closed_form", "simulation", "discretised"]


class Holding(NamedTuple):
    """So many units of a claim, from the `position` at that place in the request.

    The claim pays in `currency`. The `weight` includes today's exchange rate, so that a value
    needs only the rate's growth since to be in the market's own currency.
    """

    position: int
    claim: Claim
    weight: float
    route: Route
    horizon: float
    """The claim was resolved for this one horizon, at which a stock is sold, for instance."""
    currency: int

    def require(self, time: float) -> None:
        """Raise unless the claim can be valued at that time."""
        if time and time != self.horizon:
            raise NotImplementedError(f"this claim was resolved for {self.horizon}, not for {time}")

    def is_simulated(self, time: float) -> bool:
        """Return whether its value at that time takes inner samples."""
        return self.route != "closed_form" and self.claim.maturity > time

    def pieces(self) -> list["Holding"]:
        return [self._replace(claim=c, weight=self.weight * w) for w, c in self.claim.pieces()]


def _by_date(holdings: list[Holding]) -> Holding | None:
    """Return holdings of known payments as one, which has each date once."""
    if len(holdings) == 1:
        return holdings[0] if holdings[0].weight else None
    size = sum(abs(holding.weight) for holding in holdings) or 1.0
    claims = [cast(Payments, holding.claim) for holding in holdings]
    claim = Payments.netted(claims, [holding.weight / size for holding in holdings])
    return holdings[0]._replace(claim=claim, weight=size) if claim else None


def netted(holdings: Iterable[Holding]) -> list[Holding]:
    """Return one holding for each distinct claim, route and currency, less those that cancel."""
    alike: dict[tuple[Claim, Route, int], list[Holding]] = defaultdict(list)
    flows: dict[tuple[int, bool], list[Holding]] = defaultdict(list)
    for holding in holdings:
        if isinstance(claim := holding.claim, Payments):
            flows[holding.currency, bool(claim.times.min() <= holding.horizon)].append(holding)
        else:
            alike[claim, holding.route, holding.currency].append(holding)
    merged = [*filter(None, map(_by_date, flows.values()))]
    for same in alike.values():
        weight = math.fsum(holding.weight for holding in same)
        if abs(weight) > 1e-15 * abs(same[0].weight):
            merged.append(same[0] if len(same) == 1 else same[0]._replace(weight=weight))
    return merged
