"""A bond with a fixed coupon."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from engine.core.arrays import Array
from engine.instruments.claim import Claim
from engine.instruments.rates.periods import Periods
from engine.instruments.rates.product import Leg, RateProduct, RateResolver, payments
from engine.schema.fields import AsNumber, Rate, Time, faults

_LEAST_PRICE, _NEWTON_STEPS, _MOST_SPREAD = 2, 60, 5.0


class Bond(RateProduct):
    """Pays its coupons, and its face value at maturity. `quantity` is the face value."""

    rate_fields: ClassVar[tuple[str, ...]] = ("coupon", "spread")

    type: Literal["bond"]
    coupon: Rate = Field(0.0, description="A year.")
    start: Time | None = Field(None, description="Needed only for a short first period.")
    spread: Rate | None = Field(None, description="Over the curve, continuously compounded.")
    price: Annotated[float, Field(gt=0, le=1e4), AsNumber] | None = Field(
        None, description="Clean, for 100 of face value, in place of `spread`."
    )

    @model_validator(mode="after")
    def _priced_one_way(self) -> Self:
        if self.price is not None and self.spread is not None:
            raise faults({"price": "does not go with spread; give only one of them"})
        if self.price is not None and self.price < _LEAST_PRICE:
            meant = f"for {self.price:g} of par, write {100 * self.price:g}"
            raise faults({"price": f"is for 100 of face value: {meant}"})
        return self

    def _periods(self, market: RateResolver) -> Periods:
        return market.periods(self.start, self.maturity, self.frequency, self.day_count)

    def _implied_spread(
        self, market: RateResolver, times: Array, amounts: Array, price: float
    ) -> float:
        accrued = 0.0
        if market.years(self.start or 0.0, "start") < 0 or self.start is None:
            accrued = self.coupon * market.accrued(self._periods(market), self.day_count)
        values, spread = amounts * market.discounts(times), 0.0
        for _ in range(_NEWTON_STEPS):
            each = values * np.exp(-spread * times)
            if abs(excess := np.log(max(each.sum(), 1e-300) / (price / 100 + accrued))) < 1e-14:
                return spread
            spread = np.clip(
                spread + excess * each.sum() / (each @ times), -_MOST_SPREAD, _MOST_SPREAD
            )
        raise market.fault("price", f"needs a spread beyond the limit of {_MOST_SPREAD:.0%}")

    def resolve(self, market: RateResolver) -> Claim:  # type: ignore[override]
        basics, periods = self.basics(market), self._periods(market)
        times, amounts = periods.times[1:], self.coupon * periods.accruals
        amounts[-1] += 1
        spread = (
            self._implied_spread(market, times, amounts, self.price) if self.price else self.spread
        )
        waits = np.maximum([times, times - market.horizon], 0.0)
        return payments(basics, times, amounts * np.exp(-(spread or 0.0) * waits))

    def legs(self, market: RateResolver) -> list[Leg]:
        periods = self._periods(market)
        rates, last = np.full(len(periods.accruals), self.coupon), periods.times[[-1, -1]]
        principal = Periods(last, np.zeros(1), periods.today)
        return [
            Leg("fixed", periods, rates, rates * periods.accruals, self.day_count),
            Leg("principal", principal, np.zeros(1), np.ones(1), self.day_count),
        ]
