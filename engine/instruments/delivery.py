"""Physical settlement: what it adds to an option or a forward that is settled in cash."""

from collections.abc import Iterator
from dataclasses import dataclass

from engine.instruments.claim import BarrierWindow, Cashflow, Claim, Path


@dataclass(frozen=True, slots=True)
class Delivery(Claim):
    """Buys at the market price the shares that `contract` delivers, and sells them at `maturity`.

    That is the horizon. Trading at the market price is worth nothing beforehand.
    """

    contract: Claim

    @property
    def dates(self) -> tuple[float, ...]:
        return (*(time for time in self.contract.dates if time < self.maturity), self.maturity)

    @property
    def barriers(self) -> tuple[BarrierWindow, ...]:
        return self.contract.barriers

    @property
    def is_option(self) -> bool:
        return False

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        for date, asset, count in self.contract.deliveries(path, self.maturity):
            yield Cashflow(date, -count * path.spot(asset, date))
            yield from (
                flow._replace(amount=count * flow.amount) for flow in path.held(asset, date)
            )
