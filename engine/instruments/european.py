"""A European option."""

from typing import Literal

from engine.instruments.claim import Claim
from engine.instruments.position import Resolver
from engine.instruments.terminal import Terminal
from engine.instruments.vanilla import Vanilla


class European(Vanilla):
    """A call or put, exercised at maturity."""

    type: Literal["european"]

    def resolve(self, market: Resolver) -> Claim:
        if self.price is not None:
            return self.right(market, continuous=False).at_maturity()
        basics = self.basics(market, market.asset(self.asset))
        return Terminal(*basics, self.strike, self.sign, hinge=1.0)
