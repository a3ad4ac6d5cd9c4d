"""An Asian option on the average of discrete fixings."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Discriminator, Field, Tag, WithJsonSchema

from engine.core.arrays import Array
from engine.core.kernels.elementary import exp_of
from engine.core.kernels.payoffs import hinge_sums
from engine.instruments.claim import Cashflow, Claim, Fixings, Path, State
from engine.instruments.position import Option, Resolver
from engine.instruments.terminal import Terminal
from engine.schema.fields import AssetId, AsWord, Price, Schedule, Strike, schedule_length
from engine.schema.limits import MAX_FIXINGS


def _by_word(value: object) -> str:
    return "(object)" if isinstance(value, str) and value.strip().isalpha() else "(single)"


# In the schema it is an enum, since a generated client takes a const to rule out any number.
_Average = Annotated[
    Literal["average"], AsWord, WithJsonSchema({"type": "string", "enum": ["average"]})
]
StrikeOrAverage = Annotated[
    Annotated[Strike, Tag("(single)")] | Annotated[_Average, Tag("(object)")],
    Discriminator(_by_word),
]


@dataclass(frozen=True, slots=True)
class AsianClaim(Claim):
    """An option on the mean of `count` fixings: those to come, and past ones with a known total.

    With no `strike`, it is an option on the last price, struck at that mean.
    """

    strike: float | None
    sign: float
    fixings: Fixings
    past_total: float
    count: int

    @property
    def dates(self) -> tuple[float, ...]:
        return (*self.fixings.times, self.maturity)

    @property
    def kinks(self) -> tuple[float, ...]:
        return () if self.strike is None else (self.strike,)

    @property
    def unbounded(self) -> bool:
        return self.sign > 0 or self.strike is None

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        mean = (self.past_total + path.total(self.fixings)) / self.count
        average = exp_of(mean) if self.fixings.geometric else mean
        if self.strike is None:
            excess = path.spot(self.assets[0], self.maturity) - average
        else:
            excess = average - self.strike
        yield Cashflow(self.maturity, np.maximum(self.sign * excess, 0.0))

    def summed(self, path: Path, weights: Array) -> Array | None:
        if self.strike is None or self.fixings.geometric:
            return None
        seen, spot, growth = path.total_parts(self.fixings)
        if growth.shape[-1] != weights.size or seen.shape[-1] > 1 or spot.shape[-1] > 1:
            return None
        offsets = self.sign * ((self.past_total + seen) / self.count - self.strike)
        return hinge_sums(offsets, self.sign / self.count * spot, growth, weights)

    def unfixed_share(self, horizon: float) -> float:
        seen = bisect_right(self.fixings.times, horizon) * (self.strike is not None)
        return min((len(self.fixings.times) - seen) / max(seen, 1), 1.0)

    def state(self, horizon: float) -> State:
        observed = tuple(time for time in self.fixings.times if time <= horizon)
        return State(self.assets, None, self.fixings._replace(times=observed) if observed else None)


class Asian(Option):
    """A call or put on the average price, or on the last price and struck at the average."""

    can_deliver: ClassVar[bool] = False

    type: Literal["asian"]
    asset: AssetId
    strike: StrikeOrAverage  # type: ignore[assignment]
    average: Annotated[Literal["arithmetic", "geometric"], AsWord] = "arithmetic"
    fixings: Schedule
    past_fixings: list[Price] = Field(
        [], max_length=MAX_FIXINGS, description="Prices already observed, averaged with the rest."
    )

    @property
    def date_count(self) -> int:
        return schedule_length(self.fixings)

    def _has_todays_fixing(self, market: Resolver, asset: int, elapsed: int, today: int) -> bool:
        """Return whether `past_fixings` ends with the price of a fixing that is dated today."""
        past = self.past_fixings
        if elapsed or not past:
            return len(past) == elapsed + today
        # With no past dates listed, the count does not tell.
        included = len(past) == today or past[-1] == market.spot(asset)
        taken = "the last of past_fixings" if included else "the spot, beside all of past_fixings"
        detail = f"Today's fixing was taken to be {taken}. List the past dates to settle it."
        market.warn("fixing_today", detail)
        return included

    def resolve(self, market: Resolver) -> Claim:
        asset = market.asset(self.asset)
        strike = None if isinstance(self.strike, str) else self.strike
        maturity, level = (
            market.maturity(self.maturity),
            market.spot(asset) if strike is None else strike,
        )
        basics = (
            (asset,),
            maturity,
            market.own_volatility(self.volatility, (asset,), level, maturity),
        )
        schedule = market.schedule(self.fixings, basics[1], "fixings")
        past = list(self.past_fixings)
        elapsed, today = sum(time < 0 for time in schedule), schedule.count(0.0)
        if elapsed and len(past) not in (elapsed, elapsed + today):
            raise market.fault(
                "past_fixings",
                f"has {len(past)} prices, but {elapsed} of the fixing dates are in the past",
            )
        if today and not self._has_todays_fixing(market, asset, elapsed, today):
            past += [market.spot(asset)] * today
        times = tuple(time for time in schedule if time > 0)
        count = len(past) + len(times)
        if not count:
            raise market.fault("fixings", "an average needs at least one fixing, past or future")
        geometric = self.average == "geometric"
        total = math.fsum(map(math.log, past) if geometric else past)
        if not times:
            average = math.exp(total / count) if geometric else total / count
            if strike is None:
                return Terminal(*basics, average, self.sign, hinge=1.0)
            paid = max(self.sign * (average - strike), 0.0)
            return Terminal((asset,), basics[1], None, cash=paid)
        fixings = Fixings(asset, times, geometric)
        return AsianClaim(*basics, strike, self.sign, fixings, total, count)
