"""A forward."""

from collections.abc import Iterator
from typing import Literal

from engine.instruments.position import Derivative, Resolver
from engine.instruments.terminal import Terminal
from engine.schema import slips
from engine.schema.fields import AssetId, Strike, Time
from engine.schema.results import Notice


class Forward(Derivative):
    """Pays the price at maturity less the strike."""

    type: Literal["forward"]
    asset: AssetId
    strike: Strike
    maturity: Time

    def resolve(self, market: Resolver) -> Terminal:
        assets = (market.asset(self.asset),)
        return Terminal(assets, market.maturity(self.maturity), None, shares=1.0, cash=-self.strike)

    def unit_slips(self, spot: float, where: str) -> Iterator[Notice]:
        yield from slips.in_days(self.maturity, f"{where}/maturity")
        yield from slips.far_level(self.strike, spot, f"{where}/strike")
