"""A forward."""

from typing import Literal

from engine.instruments.position import Derivative, Resolver
from engine.instruments.terminal import Terminal
from engine.schema.fields import Name, Strike, Time


class Forward(Derivative):
    """Pays the price at maturity less the strike."""

    type: Literal["forward"]
    asset: Name
    strike: Strike
    maturity: Time

    def resolve(self, market: Resolver) -> Terminal:
        assets = (market.asset(self.asset),)
        return Terminal(assets, market.maturity(self.maturity), None, shares=1.0, cash=-self.strike)
