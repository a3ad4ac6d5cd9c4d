"""A Bermudan option on one asset or several."""

from typing import Literal

from pydantic import Field

from engine.instruments.basket import Index, Members, OnIndex
from engine.instruments.claim import Claim
from engine.instruments.exercisable import Right
from engine.instruments.position import Resolver
from engine.schema.fields import AssetId, Schedule, schedule_length
from engine.schema.rules import PricingRule


class BermudanTerms(OnIndex):
    asset: AssetId | None = None
    assets: Members | None = None
    exercises: Schedule = Field(
        description="Dates in the past are ignored. The maturity is always an exercise date."
    )

    @property
    def date_count(self) -> int:
        return schedule_length(self.exercises)

    def _index(self, market: Resolver) -> Index:
        if self.assets is not None:
            if self.asset is not None:
                raise market.fault("asset", "give either asset or assets, not both")
            return Index.resolve(market, self.assets, self.weights, self.underlying)
        if self.asset is None:
            raise market.fault("asset", "is required, unless assets is given")
        if self.weights is not None:
            raise market.fault("weights", "goes with assets, not with asset")
        return Index((market.asset(self.asset),), (1.0,), "sum")

    def right(self, market: Resolver) -> Right:
        index = self._index(market)
        _, maturity, volatility = self.basics(market, *index.assets, weight=index.weights[0])
        if not self.exercises:
            raise market.fault("exercises", "needs at least one date")
        listed = market.schedule(self.exercises, maturity, "exercises")
        exercises = sorted({maturity, *(time for time in listed if time >= 0)})
        return Right(
            index, self.strike, self.sign, volatility, tuple(exercises), physical=self.is_physical
        )

    def resolve(self, market: Resolver) -> Claim:
        return market.exercisable(self.right(market), None)


class Bermudan(BermudanTerms):
    """A call or put that may be exercised on set dates: on one price, or as a basket is."""

    type: Literal["bermudan"]
    rule: PricingRule | None = Field(
        None, description="Default: optimal exercise on one GBM asset, else longstaff_schwartz."
    )

    def resolve(self, market: Resolver) -> Claim:
        return market.exercisable(self.right(market), self.rule)
