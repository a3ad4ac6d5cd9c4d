"""Holdings: weighted claims, each with its currency and the way it will be valued."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal, NamedTuple

from engine.instruments.claim import Claim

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


def netted(holdings: Iterable[Holding]) -> list[Holding]:
    """Return one holding for each distinct claim, route and currency, less those that cancel."""
    alike: dict[tuple[Claim, Route, int], list[Holding]] = defaultdict(list)
    for holding in holdings:
        alike[holding.claim, holding.route, holding.currency].append(holding)
    merged = []
    for same in alike.values():
        weight = math.fsum(holding.weight for holding in same)
        if abs(weight) > 1e-15 * abs(same[0].weight):
            merged.append(same[0] if len(same) == 1 else same[0]._replace(weight=weight))
    return merged
