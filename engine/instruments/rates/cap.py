"""Caps and floors on a floating rate."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from engine.instruments.claim import Claim
from engine.instruments.rates.claims import Caplets
from engine.instruments.rates.product import Floating, Leg, RateResolver, payments
from engine.schema.fields import AsNumber, DecimalBelow, Rate

NormalVolatility = Annotated[
    Annotated[float, Field(ge=0), AsNumber, DecimalBelow(0.2)] | None,
    Field(description="Bachelier's: 0.01 is 100 basis points a year. Default: by the rate_model."),
]


class CapOrFloor(Floating):
    rate_fields: ClassVar[tuple[str, ...]] = ("strike", "spread", "current_fixing")
    sign: ClassVar[float]

    strike: Rate
    normal_volatility: NormalVolatility = None

    def resolve(self, market: RateResolver) -> Claim:  # type: ignore[override]
        basics, periods = self.basics(market, self.normal_volatility), self.floating_periods(market)
        rows, known = np.array([periods.times[:-1], periods.times[1:], periods.accruals]), None
        strike = self.strike - self.spread
        if (fixing := self.fixing(market, periods)) is not None:
            amount = periods.accruals[:1] * max(self.sign * (fixing - strike), 0.0)
            rows, known = rows[:, 1:], payments(basics, periods.times[1:2], amount)
        if self.normal_volatility is None and (rows[0] > 0).any():
            market.require_rate_model(basics[1])
        return Caplets(*basics, self.sign, strike, rows, known)

    def legs(self, market: RateResolver) -> list[Leg]:
        leg = self.floating_leg(market, self.floating_periods(market), 1.0)
        paid = np.maximum(self.sign * (leg.rates - self.strike), 0.0) * leg.periods.accruals
        return [leg._replace(amounts=paid)]


class Cap(CapOrFloor):
    """In each period, pays the floating rate's excess over the strike."""

    sign: ClassVar[float] = 1.0

    type: Literal["cap"]


class Floor(CapOrFloor):
    """In each period, pays the strike's excess over the floating rate."""

    sign: ClassVar[float] = -1.0

    type: Literal["floor"]
