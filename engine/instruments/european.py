"""A European option."""

from typing import Literal

from engine.instruments.position import Option, Resolver
from engine.instruments.terminal import Terminal
from engine.schema.fields import Name


class European(Option):
    """A call or put, exercised at maturity."""

    type: Literal["european"]
    asset: Name

    def resolve(self, market: Resolver) -> Terminal:
        basics = self.basics(market, market.asset(self.asset))
        return Terminal(*basics, self.strike, self.sign, hinge=1.0)
