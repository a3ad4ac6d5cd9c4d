"""What Europeans and Americans share: one asset, and a price that may stand for a volatility."""

from typing import ClassVar, Self

from pydantic import Field, model_validator

from engine.instruments.basket import Index
from engine.instruments.exercisable import Right
from engine.instruments.position import Option, Resolver
from engine.schema.fields import AssetId, Strike, faults


class Vanilla(Option):
    follows_smile: ClassVar[bool] = True

    asset: AssetId
    price: Strike | None = Field(None, description="Of one unit, in place of `volatility`.")

    @model_validator(mode="after")
    def _priced_one_way(self) -> Self:
        if self.price is not None and (self.volatility is not None or self.quanto):
            other = "quanto" if self.quanto else "volatility"
            raise faults({"price": f"does not go with {other}; give only one of them"})
        return self

    def right(self, market: Resolver, *, continuous: bool) -> Right:
        """Return the right to exercise at maturity or, if `continuous`, at any time up to it."""
        assets, maturity, volatility = self.basics(market, market.asset(self.asset))
        dates = (0.0, maturity) if continuous and maturity else (maturity,)
        index = Index(assets, (1.0,), "sum")
        right = Right(
            index, self.strike, self.sign, volatility, dates, continuous, self.is_physical
        )
        if self.price is None:
            return right
        return right._replace(volatility=market.implied_volatility(right, self.price))
