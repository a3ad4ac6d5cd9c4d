"""Exercise rules as a request names them, and the limits, chosen and not derived, on their size."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from engine.schema.fields import AsWhole, AsWord, Terms, faults

MAX_RULE_DATES = 400
MAX_RULE_STEPS = 40_000
"""The limit on time steps to maturity, times the prices and variances on each."""
MAX_REPLICATIONS = 4096
MAX_TRAINING_POINTS = 2**25
"""The limit on training paths, times exercise dates, times the prices and variances on each."""
MAX_MESH_WEIGHTS = 10**9
"""The limit on a mesh's training paths squared, times exercise dates."""

RuleType = Literal["longstaff_schwartz", "tsitsiklis_van_roy", "mesh"]


class RuleTerms(Terms):
    type: Annotated[RuleType, AsWord]
    training_paths: Annotated[int, Field(ge=100, le=MAX_TRAINING_POINTS), AsWhole] | None = None


class PricingRule(RuleTerms):
    """The trained rule by which a position is exercised."""

    estimator: Annotated[Literal["plain", "quasi_control", "multilevel"], AsWord] | None = Field(
        None,
        description="How a pricing job finds a mesh rule's value. Default: quasi_control.",
    )

    @model_validator(mode="after")
    def _mesh_only(self) -> Self:
        if self.type != "mesh" and self.estimator not in (None, "plain"):
            raise faults({"estimator": f"{self.estimator} applies only to a rule of type mesh"})
        return self
