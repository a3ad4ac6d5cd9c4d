"""A barrier option, monitored continuously and with no rebate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Literal

from engine.core.arrays import Array
from engine.instruments.claim import BarrierWindow, Cashflow, Claim, Jump, Path, Shares, State
from engine.instruments.position import Option, Resolver
from engine.instruments.terminal import Terminal
from engine.schema.fields import AsWord, Flag, Name, Price, Time


@dataclass(frozen=True, slots=True)
class BarrierClaim(Claim):
    """Pays what `vanilla` does if the barrier is never touched or, if it `knocks_in`, if it is."""

    vanilla: Terminal
    window: BarrierWindow
    knocks_in: bool

    @property
    def dates(self) -> tuple[float, ...]:
        return (self.window.start, self.maturity)

    @property
    def barriers(self) -> tuple[BarrierWindow, ...]:
        return (self.window,)

    @property
    def kinks(self) -> tuple[float, ...]:
        return (self.vanilla.strike, self.window.level)

    @property
    def unbounded(self) -> bool:
        return self.vanilla.sign > 0 and (self.knocks_in or not self.window.up)

    def _live(self, path: Path) -> Array:
        survival = path.survival(self.window)
        return 1 - survival if self.knocks_in else survival

    def deliveries(self, path: Path, before: float) -> Iterator[Shares]:
        for shares in self.vanilla.deliveries(path, before):
            yield shares._replace(units=shares.units * self._live(path))

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        live = self._live(path)
        return (flow._replace(amount=flow.amount * live) for flow in self.vanilla.cashflows(path))

    def state(self, horizon: float) -> State | None:
        if self.window.start > horizon:
            return State(self.assets)
        return None if self.knocks_in else State(self.assets, self.window._replace(end=horizon))

    def jumps(self, horizon: float) -> tuple[Jump, ...]:
        if self.window.start >= horizon:
            return ()
        level, side = self.window.level, 1.0 if self.knocks_in else -1.0
        intrinsic = max(self.vanilla.sign * (level - self.vanilla.strike), 0.0)
        return (Jump(level, min(self.maturity, horizon), True, side * intrinsic, side),)

    def pieces(self) -> list[tuple[float, Claim]]:
        if self.knocks_in:
            return [(1.0, self.vanilla), (-1.0, replace(self, knocks_in=False))]
        return [(1.0, self)]


class Barrier(Option):
    """A European option that dies, or comes alive, if the price touches the barrier."""

    type: Literal["barrier"]
    asset: Name
    kind: Annotated[Literal["down_out", "down_in", "up_out", "up_in"], AsWord]
    barrier: Price
    monitoring_start: Time = 0.0
    breached: Flag = False

    def resolve(self, market: Resolver) -> Claim:
        asset = market.asset(self.asset)
        basics = self.basics(market, asset)
        vanilla = Terminal(*basics, self.strike, self.sign, hinge=1.0)
        start = max(market.years(self.monitoring_start, "monitoring_start"), 0.0)
        if start > vanilla.maturity:
            raise market.fault("monitoring_start", "is after the maturity")
        up, knocks_in = self.kind.startswith("up"), self.kind.endswith("in")
        spot = market.spot(asset)
        beyond = start == 0 and (spot >= self.barrier if up else spot <= self.barrier)
        if beyond and not self.breached:
            outcome = "a European option" if knocks_in else "worthless"
            market.warn(
                "barrier_breached",
                f"The spot {spot:g} is at or beyond the barrier {self.barrier:g}, "
                f"so the position is {outcome}.",
            )
        if beyond or self.breached:
            return vanilla if knocks_in else Terminal((asset,), 0.0, None)
        window = BarrierWindow(asset, self.barrier, up, start, vanilla.maturity)
        return BarrierClaim(*basics, vanilla, window, knocks_in)
