"""The pricing model, and the models of one asset's price that it is made of."""

from typing import Annotated

from pydantic import Field

from engine.market.models.gbm import Gbm
from engine.market.models.heston import Heston
from engine.schema.fields import AsTagged

AnyModel = Annotated[Gbm | Heston, Field(discriminator="type"), AsTagged]
