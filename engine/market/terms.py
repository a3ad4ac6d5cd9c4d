"""The market in a request."""

from typing import Annotated

from pydantic import Discriminator, Field, Tag

from engine.market.models import AnyModel
from engine.schema import fields
from engine.schema.fields import AsNumber, DecimalBelow, Name, Price, Rate, Terms, by_shape
from engine.schema.limits import MAX_ASSETS

# A matrix written by a program may hold 1.0000000000000002.
_Entry = Annotated[float, Field(ge=-1 - 1e-9, le=1 + 1e-9), AsNumber]
_Row = Annotated[list[_Entry], Field(max_length=MAX_ASSETS)]


class Asset(Terms):
    id: Name
    spot: Price
    drift: Annotated[float, AsNumber, DecimalBelow(2)] | None = Field(
        None, description="Real-world growth of the price. Default: rate less dividend yield."
    )
    dividend_yield: Rate = 0.0
    model: AnyModel


class MarketTerms(Terms):
    rate: Rate = Field(description="Continuously compounded, as a decimal.")
    valuation_date: fields.Date | None = None
    assets: list[Asset] = Field(min_length=1, max_length=MAX_ASSETS)
    correlation: Annotated[
        Annotated[fields.Coefficient, Tag("(single)")]
        | Annotated[list[_Row], Field(max_length=MAX_ASSETS), Tag("(list)")],
        Discriminator(by_shape),
    ] = Field(0.0, description="One number for every pair, or a matrix in the order of assets.")
    repair_correlation: fields.Flag = False
