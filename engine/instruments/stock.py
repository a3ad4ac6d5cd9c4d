"""A stock."""

import math
from typing import Literal

from engine.instruments.position import Position, Resolver
from engine.instruments.terminal import Terminal
from engine.schema.fields import Name


class Stock(Position):
    """A holding of the asset, with its dividends reinvested in it."""

    type: Literal["stock"]
    asset: Name

    def resolve(self, market: Resolver) -> Terminal:
        asset = market.asset(self.asset)
        shares = math.exp(market.dividend_yield(asset) * market.horizon)
        return Terminal((asset,), market.horizon, None, shares=shares)
