"""Models of an asset's price. A model turns Brownian motions into a track of observations."""

from typing import Annotated

from pydantic import Field

from engine.market.models.gbm import Gbm
from engine.market.models.heston import Heston
from engine.schema.fields import AsTagged

AnyModel = Annotated[Gbm | Heston, Field(discriminator="type"), AsTagged]
