"""The market in a request."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from engine.market.models import AnyModel
from engine.schema import fields
from engine.schema.fields import AsNumber, DecimalBelow, Name, Price, Rate, Terms, by_shape
from engine.schema.limits import MAX_ASSETS, MAX_FACTOR_PAIRS

# A matrix written by a program may hold 1.0000000000000002.
_Entry = Annotated[float, Field(ge=-1 - 1e-9, le=1 + 1e-9), AsNumber]
_Row = Annotated[list[_Entry], Field(max_length=MAX_ASSETS)]


class VolatilityRisk(Terms):
    """A lognormal factor on every implied volatility of an asset, in simulated scenarios."""

    volatility: Annotated[float, Field(ge=0), AsNumber, DecimalBelow(10)] = Field(
        description="Of the factor, a year. The VIX's is about 1."
    )
    correlation: fields.Coefficient = Field(0.0, description="With the asset's own price.")


class Asset(Terms):
    id: Name
    spot: Price | None = Field(None, description="Required, unless it has a history.")
    drift: Annotated[float, AsNumber, DecimalBelow(2)] | None = Field(
        None, description="Real-world growth of the price. Default: rate less dividend yield."
    )
    dividend_yield: Rate = 0.0
    model: AnyModel | None = Field(None, description="Required, unless it has a history.")
    volatility_risk: VolatilityRisk | None = None

    @model_validator(mode="after")
    def _gbm_only(self) -> Self:
        if self.volatility_risk and self.model and not self.model.lognormal:
            detail = f"applies only under gbm; a {self.model.type} model moves its own volatility"
            raise fields.faults({"volatility_risk": detail})
        return self


class FactorCorrelation(Terms):
    """The correlation of two risk factors, in place of what the other fields imply."""

    between: list[Annotated[str, Field(min_length=1, max_length=300)]] = Field(
        min_length=2, max_length=2, description='Two names, such as "A" and "B:volatility".'
    )
    value: fields.Coefficient


class Normal(Terms):
    """Scenarios driven by Brownian motions."""

    degrees_of_freedom: ClassVar[None] = None

    type: Literal["normal"] = "normal"


class StudentT(Terms):
    """Scenarios in which every Brownian motion is multiplied by one common random scale."""

    type: Literal["student_t"]
    degrees_of_freedom: Annotated[float, Field(gt=2, le=1e6), AsNumber]


Distribution = Annotated[Normal | StudentT, Field(discriminator="type"), fields.AsTagged]


class MarketTerms(Terms):
    rate: Rate = Field(description="Continuously compounded, as a decimal.")
    valuation_date: fields.Date | None = None
    assets: list[Asset] = Field(min_length=1, max_length=MAX_ASSETS)
    correlation: Annotated[
        Annotated[fields.Coefficient, Tag("(single)")]
        | Annotated[list[_Row], Field(max_length=MAX_ASSETS), Tag("(list)")],
        Discriminator(by_shape),
    ] = Field(0.0, description="One number for every pair, or a matrix in the order of assets.")
    correlations: list[FactorCorrelation] = Field([], max_length=MAX_FACTOR_PAIRS)
    repair_correlation: fields.Flag = False
