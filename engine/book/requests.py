"""The requests for risk and for prices."""

from typing import Annotated, ClassVar, Literal

from pydantic import BeforeValidator, Field

from engine.instruments import AnyPosition
from engine.instruments.position import Valuation
from engine.market.terms import MarketTerms
from engine.schema import fields, limits
from engine.schema.fields import AsNumber, AsWhole, AsWord, DecimalBelow, Flag, Horizon, Name, Terms
from engine.schema.measures import AnyMeasure, Level
from engine.schema.methods import AnyMethod, Auto

DEFAULT_RELATIVE = 0.01


def _read_return(value: object) -> float:
    if -100 <= (number := fields.read_number(value)) < -1:
        raise ValueError(f"must be at least -1: for {number:g}%, write {number / 100:g}")
    return number


_Return = Annotated[float, Field(ge=-1, le=1e3), BeforeValidator(_read_return)]
_Shift = Annotated[float, AsNumber, DecimalBelow(5)]
_Series = Field(min_length=1, max_length=limits.MAX_SCENARIOS)
_Seconds = Annotated[float, Field(gt=0, le=limits.MAX_SECONDS), AsNumber]
_InnerSamples = Annotated[
    int, Field(ge=limits.MIN_INNER_SAMPLES, le=limits.MAX_INNER_SAMPLES), AsWhole
]


class Accuracy(Terms):
    relative: Annotated[float, Field(ge=1e-9), AsNumber, DecimalBelow(1)] | None = Field(
        None, description="Half-width over estimate. Default: 0.01."
    )
    confidence: Level = 0.95


class Budget(Terms):
    seconds: _Seconds = 60
    inner_samples: _InnerSamples | None = Field(
        None, description="A cap; without `accuracy.relative`, the amount to spend."
    )


class Request(Terms):
    """What every kind of request holds."""

    kind: ClassVar[str]

    market: MarketTerms
    accuracy: Accuracy = Accuracy()
    budget: Budget = Budget()
    seed: Annotated[int, Field(ge=0, lt=2**64), AsWhole] | None = None

    @property
    def relative(self) -> float:
        return self.accuracy.relative or DEFAULT_RELATIVE

    @property
    def spends_budget(self) -> bool:
        """Whether the inner samples are an amount to spend, rather than a cap."""
        return self.budget.inner_samples is not None and self.accuracy.relative is None


class PortfolioRequest(Request):
    portfolio: list[AnyPosition] = Field(min_length=1, max_length=limits.MAX_POSITIONS)
    valuation: Valuation = "auto"


class PricingRequest(PortfolioRequest):
    """Today's value of each position."""

    kind: ClassVar[str] = "prices"


class OwnScenarios(Terms):
    """The caller's scenarios: for each asset, one entry a scenario."""

    returns: dict[Name, Annotated[list[_Return], _Series]] = Field(
        description="Simple returns over the horizon."
    )
    volatility_shifts: dict[Name, Annotated[list[_Shift], _Series]] = Field(default_factory=dict)
    weights: Annotated[list[Annotated[float, Field(ge=0, le=1e30), AsNumber]], _Series] | None = (
        None
    )


class Stress(Terms):
    """An instantaneous shock. Assets that it does not name stay as they are."""

    name: Name
    returns: dict[Name, _Return] = Field(default_factory=dict)
    volatility_shifts: dict[Name, _Shift] = Field(default_factory=dict)


class RiskRequest(PortfolioRequest):
    """Measures of the loss between today and the horizon."""

    kind: ClassVar[str] = "risk"

    horizon: Horizon
    measures: list[AnyMeasure] = Field(min_length=1, max_length=limits.MAX_MEASURES)
    method: AnyMethod = Auto()
    discount_loss: Flag = False
    contributions: Annotated[Literal["position", "asset", "book"], AsWord] | None = None
    scenarios: OwnScenarios | None = None
    stress: Annotated[list[Stress], Field(max_length=limits.MAX_STRESSES)] | None = None
