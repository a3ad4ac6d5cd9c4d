"""The estimation methods and their options. An option left out is chosen by the engine."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from engine.schema.fields import AsNumber, AsTagged, AsWhole, AsWord, Flag, Terms, faults

_MAX_LEVEL_SAMPLES = 2**21  # A heuristic limit on one scenario's inner samples in the last level.
_Samples = Annotated[int, Field(ge=1, le=2**20), AsWhole]
_Positive = Annotated[float, Field(gt=0, le=1e30), AsNumber]


class Method(Terms):
    importance_sampling: Flag = Field(True, description="Draw more scenarios in the tail.")


class Auto(Method):
    """The quickest method for each group of positions."""

    type: Literal["auto"] = "auto"


class Nested(Method):
    """Nested simulation (Gordy and Juneja)."""

    type: Literal["nested"]
    inner_samples: _Samples | None = Field(None, description="Inner samples a scenario.")
    scenarios: Annotated[int, Field(ge=128, le=10**11), AsWhole] | None = Field(
        None, description="Rounded up to a multiple of 128."
    )
    independent_repricing: Flag = Field(True, description="Give each position its own paths.")
    allocation: Flag = Field(True, description="Share samples out by variance and cost.")
    controls: Flag = Field(
        True, description="Subtract paths from today, or mirror paths, where that helps."
    )
    jackknife: Flag = True
    sections: Annotated[int, Field(ge=2, le=32), AsWhole] = Field(
        2, description="Of the jackknife."
    )
    dynamic_allocation: Flag = Field(True, description="Stop early on scenarios far from the tail.")
    first_samples: _Samples | None = Field(None, description="Inner samples before that test.")
    margin: _Positive | None = Field(None, description="How far under the threshold is far.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in ("first_samples", "margin"):
            if getattr(self, name) and not self.dynamic_allocation:
                raise faults({name: "applies only with dynamic_allocation"})
        if self.inner_samples is None:
            return self
        if self.jackknife and self.inner_samples % self.sections:
            detail = f"must be a multiple of the {self.sections} jackknife sections"
            raise faults({"inner_samples": detail + ", unless jackknife is false"})
        if (self.first_samples or 0) >= self.inner_samples:
            raise faults({"first_samples": "must be under inner_samples"})
        return self


class Regression(Method):
    """Regression (Broadie, Du and Moallemi)."""

    type: Literal["regression"]
    basis: Annotated[Literal["spline", "polynomial", "laguerre"], AsWord] | None = Field(
        None,
        description="Default: spline, or polynomial if `weighted`, `degree` or `hinges` is given.",
    )
    design: Annotated[Literal["grid", "scattered"], AsWord] | None = Field(
        None,
        description="Where splines are trained: on a grid whose nodes share their inner paths, or "
        "on scattered scenarios with one path each. Default: grid, if the budget allows.",
    )
    anchor: Flag = Field(True, description="Shift each spline to agree with today's value.")
    degree: Annotated[int, Field(ge=1, le=8), AsWhole] | None = Field(
        None, description="Default: 2 for polynomial, 4 for laguerre."
    )
    hinges: Annotated[Literal["all", "barriers", "none"], AsWord] | None = Field(
        None, description="Of the polynomial basis. Default: all, at strikes and barriers."
    )
    weighted: Flag = Field(False, description="Add the second, weighted pass.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.basis == "spline" and (self.weighted or self.degree):
            name = "weighted" if self.weighted else "degree"
            raise faults({name: "applies to the polynomial and laguerre bases, not to splines"})
        if self.hinges and self.basis in ("spline", "laguerre"):
            raise faults({"hinges": "applies only to the polynomial basis"})
        return self


class Kernel(Method):
    """Kernel smoothing (Hong, Juneja and Liu)."""

    type: Literal["kernel"]
    form: Annotated[Literal["local_linear", "nadaraya_watson"], AsWord] = "local_linear"
    bandwidth: Annotated[float, Field(ge=0.01, le=10), AsNumber] | None = Field(
        None, description="For groups of one dimension, in standard deviations of the state."
    )
    neighbours: Annotated[int, Field(ge=4, le=512), AsWhole] | None = Field(
        None, description="For groups of more dimensions."
    )
    max_dimensions: Annotated[int, Field(ge=1, le=3), AsWhole] = Field(
        3, description="Groups with more are valued by nested sampling."
    )
    anchor: Flag = Field(True, description="Shift each surface to agree with today's value.")


class Multilevel(Method):
    """Multilevel Monte Carlo (Giles and Haji-Ali)."""

    type: Literal["mlmc"]
    antithetic_levels: Flag = Field(True, description="Make coarse estimates of the fine samples.")
    adaptive: Flag = Field(True, description="Algorithm 1; otherwise N0 4^level samples.")
    subsampling: Flag | None = Field(
        None, description="Evaluate one random position a draw. Default: from 64 positions."
    )
    delta_control: Flag = True
    antithetic_pair: Flag = Field(True, description="Two mirrored paths from today to the horizon.")
    shared_path: Flag = Field(True, description="Subtract paths from today, sharing the future.")
    base_samples: Annotated[int, Field(ge=2, le=4096), AsWhole] = Field(32, description="N0.")
    starting_level: Annotated[int, Field(ge=0, le=8), AsWhole] | None = None
    levels: Annotated[int, Field(ge=2, le=10), AsWhole] | None = Field(
        None, description="A fixed number of levels, in place of the bias test."
    )
    exponent: Annotated[float, Field(gt=1, lt=2), AsNumber] | None = Field(
        None, description="r. Default: 1.5, or 1.1 with discretised positions."
    )
    confidence_constant: Annotated[float, Field(gt=0, le=100), AsNumber] = Field(
        3, description="C."
    )

    @model_validator(mode="after")
    def _within_reach(self) -> Self:
        last = (self.starting_level or 0) + (self.levels or 2) - 1
        if self.base_samples * 4**last > _MAX_LEVEL_SAMPLES:
            detail = (
                f"level {last} would take up to {self.base_samples} x 4^{last} samples a scenario, "
                f"over the limit of {_MAX_LEVEL_SAMPLES}"
            )
            raise faults({"levels" if self.levels else "starting_level": detail})
        return self


AnyMethod = Annotated[
    Auto | Nested | Regression | Kernel | Multilevel, Field(discriminator="type"), AsTagged
]
