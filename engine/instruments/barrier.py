"""A barrier option, monitored continuously or on set dates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Literal

from pydantic import Field

from engine.core.arrays import Array
from engine.instruments.claim import BarrierWindow, Cashflow, Claim, Jump, Path, Shares, State
from engine.instruments.position import Option, Resolver
from engine.instruments.rebate import Rebate
from engine.instruments.terminal import Terminal
from engine.schema import slips
from engine.schema.fields import (
    AssetId,
    AsWord,
    Flag,
    Price,
    Schedule,
    Strike,
    Time,
    schedule_length,
)
from engine.schema.results import Notice


@dataclass(frozen=True, slots=True)
class BarrierClaim(Claim):
    """Pays what `vanilla` does if the barrier is never touched or, if it `knocks_in`, if it is."""

    vanilla: Terminal
    window: BarrierWindow
    knocks_in: bool
    rebate: Rebate | None = None

    @property
    def dates(self) -> tuple[float, ...]:
        return (
            *(self.rebate.dates if self.rebate else self.window.dates or ()),
            self.window.start,
            self.maturity,
        )

    @property
    def barriers(self) -> tuple[BarrierWindow, ...]:
        return (self.window,) if self.window.dates is None else ()

    @property
    def is_abrupt(self) -> bool:
        return True

    @property
    def kinks(self) -> tuple[float, ...]:
        return (self.vanilla.strike, self.window.level)

    @property
    def unbounded(self) -> bool:
        return self.vanilla.sign > 0 and (
            self.knocks_in or not self.window.up or self.window.end < self.maturity
        )

    def _live(self, path: Path) -> Array:
        survival = path.survival(self.window)
        return 1 - survival if self.knocks_in else survival

    def deliveries(self, path: Path, before: float) -> Iterator[Shares]:
        for shares in self.vanilla.deliveries(path, before):
            yield shares._replace(units=shares.units * self._live(path))

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        live = self._live(path)
        yield from (f._replace(amount=f.amount * live) for f in self.vanilla.cashflows(path))
        yield from self.rebate.cashflows(path) if self.rebate else ()

    def split(self, horizon: float) -> list[Claim]:
        return [replace(self, rebate=None), *self.rebate.split(horizon)] if self.rebate else [self]

    def state(self, horizon: float) -> State | None:
        if self.window.start > horizon:
            return State(self.assets)
        return None if self.knocks_in else State(self.assets, self.window.between(0.0, horizon))

    def jumps(self, horizon: float) -> tuple[Jump, ...]:
        if self.window.start > horizon:
            return ()
        level, side = self.window.level, 1.0 if self.knocks_in else -1.0
        intrinsic = max(self.vanilla.sign * (level - self.vanilla.strike), 0.0)
        return (Jump(level, min(self.maturity, horizon), True, side * intrinsic, side),)

    def pieces(self) -> list[tuple[float, Claim]]:
        if self.knocks_in and not self.rebate:
            return [(1.0, self.vanilla), (-1.0, replace(self, knocks_in=False))]
        return [(1.0, self)]


class Barrier(Option):
    """A European option that dies, or comes alive, if the price touches the barrier."""

    type: Literal["barrier"]
    asset: AssetId
    kind: Annotated[Literal["down_out", "down_in", "up_out", "up_in"], AsWord]
    barrier: Price
    monitoring_start: Time = 0.0
    monitoring: Schedule | None = Field(
        None, description="The dates on which it is observed. Default: continuously."
    )
    rebate: Strike = Field(
        0.0, description="A knock-out pays it at the touch, and an untouched knock-in at maturity."
    )
    breached: Flag = Field(
        False, description="Whether it was touched, and any rebate paid, before."
    )

    @property
    def date_count(self) -> int:
        return schedule_length(self.monitoring or 0)

    def _window(self, market: Resolver, asset: int, maturity: float) -> BarrierWindow | None:
        """Return when it is monitored, or None if all its dates are in the past."""
        start, up = (
            max(market.years(self.monitoring_start, "monitoring_start"), 0.0),
            self.kind.startswith("up"),
        )
        if start > maturity:
            raise market.fault("monitoring_start", "is after the maturity")
        if self.monitoring is None:
            return BarrierWindow(asset, self.barrier, up, start, maturity)
        if not self.monitoring:
            raise market.fault("monitoring", "needs at least one date; leave it out for continuous")
        dates = tuple(
            t for t in market.schedule(self.monitoring, maturity, "monitoring") if t >= start
        )
        return BarrierWindow(asset, self.barrier, up, dates[0], dates[-1], dates) if dates else None

    def resolve(self, market: Resolver) -> Claim:
        asset = market.asset(self.asset)
        basics, spot, knocks_in = (
            self.basics(market, asset),
            market.spot(asset),
            self.kind.endswith("in"),
        )
        vanilla, window = (
            Terminal(*basics, self.strike, self.sign, hinge=1.0),
            self._window(market, asset, basics[1]),
        )
        if self.breached:
            return vanilla if knocks_in else Terminal((asset,), 0.0, None)
        if window is None:
            return Terminal((asset,), basics[1], None, cash=self.rebate) if knocks_in else vanilla
        if window.start == 0 and (spot >= self.barrier if window.up else spot <= self.barrier):
            outcome = (
                "a European option" if knocks_in else "its rebate" if self.rebate else "worthless"
            )
            market.warn(
                "barrier_breached",
                f"The spot {spot:g} is at or beyond the barrier {self.barrier:g}, "
                f"so the position is {outcome}.",
            )
            return vanilla if knocks_in else Terminal((asset,), 0.0, None, cash=self.rebate)
        rebate = Rebate(*basics, window, self.rebate, not knocks_in) if self.rebate else None
        return BarrierClaim(*basics, vanilla, window, knocks_in, rebate)

    def unit_slips(self, spot: float, where: str) -> Iterator[Notice]:
        yield from super().unit_slips(spot, where)
        yield from slips.far_level(self.barrier, spot, f"{where}/barrier")
