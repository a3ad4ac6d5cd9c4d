"""An American option."""

from typing import Literal

from engine.instruments.basket import Index
from engine.instruments.claim import Claim
from engine.instruments.exercisable import Right
from engine.instruments.position import Option, Resolver
from engine.schema.fields import Name


class American(Option):
    """A call or put that may be exercised at any time from today to its maturity."""

    type: Literal["american"]
    asset: Name

    def resolve(self, market: Resolver) -> Claim:
        assets, maturity, volatility = self.basics(market, market.asset(self.asset))
        index, ends = Index(assets, (1.0,), "sum"), tuple(sorted({0.0, maturity}))
        right = Right(index, self.strike, self.sign, volatility, ends, continuous=True)
        return market.exercisable(right, None)
