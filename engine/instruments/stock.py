"""A stock."""

from typing import Literal

from engine.instruments.claim import Claim
from engine.instruments.position import Position, Resolver
from engine.schema.fields import AssetId


class Stock(Position):
    """A holding of the asset, with its dividend yield reinvested in it."""

    type: Literal["stock"]
    asset: AssetId

    def resolve(self, market: Resolver) -> Claim:
        return market.holding(market.asset(self.asset))
