"""A digital option."""

from typing import Literal

from engine.instruments.position import Option, Resolver
from engine.instruments.terminal import Terminal
from engine.schema.fields import Amount, Name


class Digital(Option):
    """Pays `payout` in cash if it ends strictly in the money."""

    type: Literal["digital"]
    asset: Name
    payout: Amount = 1.0

    def resolve(self, market: Resolver) -> Terminal:
        basics = self.basics(market, market.asset(self.asset))
        return Terminal(*basics, self.strike, self.sign, step=self.payout)
