"""A forward."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from engine.instruments.position import Derivative, Resolver, Settlement, check_deliverable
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
    settlement: Settlement | None = Field(
        None, description="Default: cash. If physical, what it delivers is held to the horizon."
    )

    @model_validator(mode="after")
    def _deliverable(self) -> Self:
        check_deliverable(self)
        return self

    @property
    def is_physical(self) -> bool:
        return self.settlement == "physical"

    def resolve(self, market: Resolver) -> Terminal:
        assets = (market.asset(self.asset),)
        return Terminal(assets, market.maturity(self.maturity), None, shares=1.0, cash=-self.strike)

    def unit_slips(self, spot: float, where: str) -> Iterator[Notice]:
        yield from slips.in_days(self.maturity, f"{where}/maturity")
        yield from slips.far_level(self.strike, spot, f"{where}/strike")
