"""An American option."""

from typing import Literal

from engine.instruments.claim import Claim
from engine.instruments.position import Resolver
from engine.instruments.vanilla import Vanilla


class American(Vanilla):
    """A call or put that may be exercised at any time from today to its maturity."""

    type: Literal["american"]

    @property
    def is_physical(self) -> bool:
        return self.settlement == "physical" or not (self.settlement or self.quanto)

    def resolve(self, market: Resolver) -> Claim:
        return market.exercisable(self.right(market, continuous=True), None)
