"""The claim behind Americans and Bermudans: a right, and a holder who decides when to use it."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from engine.core.arrays import Array
from engine.instruments.basket import BasketClaim, Index
from engine.instruments.claim import Claim, Path, State
from engine.instruments.terminal import Terminal
from engine.schema.rules import PricingRule


class Right(NamedTuple):
    """To be paid `sign * (underlying - strike)` once."""

    underlying: Index
    strike: float
    sign: float
    volatility: float | None
    exercises: tuple[float, ...]
    """In order, none in the past. The last is the maturity."""
    continuous: bool = False
    """Whether every time between them is an exercise date too."""

    @property
    def maturity(self) -> float:
        return self.exercises[-1]

    @property
    def on_one_price(self) -> bool:
        return self.underlying.weights == (1.0,)

    def at_maturity(self) -> Claim:
        """The European option on the same terms."""
        basics = (self.underlying.assets, self.maturity, self.volatility, self.strike, self.sign)
        return (
            Terminal(*basics, hinge=1.0)
            if self.on_one_price
            else BasketClaim(*basics, self.underlying)
        )


class Holder(Protocol):
    """Cheap to make: it solves or trains when it is first asked for a payoff."""

    @property
    def dates(self) -> tuple[float, ...]: ...

    @property
    def cost_seconds(self) -> float: ...

    def payoff(self, path: Path) -> Array: ...


@dataclass(frozen=True, slots=True)
class Exercisable(Claim):
    right: Right
    rule: PricingRule | None
    """None if exercise is optimal."""
    holder: Holder = field(compare=False, repr=False)

    @property
    def dates(self) -> tuple[float, ...]:
        return self.holder.dates

    @property
    def seconds(self) -> float:
        """Counted work for one payoff."""
        return self.holder.cost_seconds

    @property
    def kinks(self) -> tuple[float, ...]:
        return (self.right.strike,) if self.right.on_one_price else ()

    @property
    def unbounded(self) -> bool:
        return self.right.at_maturity().unbounded

    def payoff(self, path: Path) -> Array:
        return self.holder.payoff(path)

    def state(self, horizon: float) -> State | None:
        return State(self.assets) if self.right.exercises[0] > horizon else None
