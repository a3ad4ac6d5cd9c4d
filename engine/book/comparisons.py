"""The request to compare two exercise rules, and its result."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from engine.book.requests import Request
from engine.instruments.bermudan import BermudanTerms
from engine.market.terms import MarketTerms
from engine.schema.fields import Amount, AsNumber, AsWhole, AsWord
from engine.schema.results import Outcome, RuleDifference
from engine.schema.rules import MAX_REPLICATIONS, RuleTerms


class ComparedOption(BermudanTerms):
    """A Bermudan position, whose type and quantity may be left out."""

    type: Annotated[Literal["bermudan"], AsWord] = "bermudan"
    quantity: Amount = 1.0


class ComparedRule(RuleTerms):
    market: MarketTerms | None = Field(
        None, description="The market that it is trained under. Default: the request's."
    )


class ExerciseComparisonRequest(Request):
    """What an option earns under the first rule, less what it earns under the second."""

    kind: ClassVar[str] = "exercise_comparison"

    market: MarketTerms
    option: ComparedOption
    rules: list[ComparedRule] = Field(json_schema_extra={"minItems": 2, "maxItems": 2})
    replications: Annotated[int, Field(ge=2, le=MAX_REPLICATIONS), AsWhole] | None = Field(
        None, description="Branches where the rules disagree. Default: chosen from a pilot."
    )
    tolerance: Annotated[float, Field(gt=0, le=1e30), AsNumber] | None = Field(
        None, description="A half-width that is enough, whatever `accuracy.relative` asks."
    )


class ExerciseComparisonResult(Outcome):
    difference: RuleDifference
    replications: int = Field(description="Branches from each path on which the rules disagree.")
    gain: float = Field(description="Plain sampling's variance over this one's, at equal work.")
    disagreement: float = Field(description="The probability that they stop on different dates.")
