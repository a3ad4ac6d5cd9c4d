"""The risk measures that a request may ask for."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from engine.schema.fields import AsNumber, AsTagged, Number, Terms, faults

_HIGHEST_LEVEL = 0.999999


def _check_level(level: float) -> float:
    """Return a valid level, or raise with a guess at what was meant: a percentage or a tail."""
    if 0.5 <= level <= _HIGHEST_LEVEL:
        return level
    meant = level / 100 if 50 <= level < 100 else 1 - level if 0 < level < 0.5 else 0.99
    raise ValueError(
        f"a level is a probability from 0.5 to {_HIGHEST_LEVEL}; did you mean {meant:.10g}?"
    )


Level = Annotated[
    float,
    AsNumber,
    AfterValidator(_check_level),
    Field(json_schema_extra={"minimum": 0.5, "maximum": _HIGHEST_LEVEL}),
]


class Measure(Terms):
    tolerance: Annotated[float, Field(gt=0), AsNumber] | None = Field(
        None, description="An absolute half-width to reach, in place of the relative accuracy."
    )


class ValueAtRisk(Measure):
    """The least loss y with P(L <= y) >= level."""

    type: Literal["var"]
    level: Level


class ExpectedShortfall(Measure):
    """The mean of the worst 1 - level of losses, in the Acerbi-Tasche form."""

    type: Literal["es"]
    level: Level


class LossProbability(Measure):
    """P(L > threshold)."""

    type: Literal["loss_probability"]
    threshold: Number


class ExpectedExcess(Measure):
    """E[max(L - threshold, 0)]."""

    type: Literal["expected_excess"]
    threshold: Number


class Tranche(Measure):
    """E[min(max(L, attachment), detachment) - attachment]."""

    type: Literal["tranche"]
    attachment: Number
    detachment: Number

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.detachment <= self.attachment:
            raise faults({"detachment": "must be above the attachment"})
        return self


class Mean(Measure):
    """E[L]."""

    type: Literal["mean"]


class SecondMoment(Measure):
    """E[L^2]."""

    type: Literal["second_moment"]


AnyMeasure = Annotated[
    ValueAtRisk
    | ExpectedShortfall
    | LossProbability
    | ExpectedExcess
    | Tranche
    | Mean
    | SecondMoment,
    Field(discriminator="type"),
    AsTagged,
]
