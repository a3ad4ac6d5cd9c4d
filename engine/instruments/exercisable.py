"""The claim behind Americans and Bermudans: a right, and a holder who decides when to use it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from engine.instruments.basket import BasketClaim, Index
from engine.instruments.claim import Cashflow, Claim, Path, Shares
from engine.instruments.terminal import Terminal
from engine.schema.rules import PricingRule


class Right(NamedTuple):
    """The right to be paid `sign * (underlying - strike)` once."""

    underlying: Index
    strike: float
    sign: float
    volatility: float | None
    exercises: tuple[float, ...]
    """The exercise dates in order, none in the past. The last is the maturity."""
    continuous: bool = False
    """Whether every time between them is an exercise date too."""
    physical: bool = False
    """Whether exercise delivers the underlying, which is then held to the horizon."""

    @property
    def maturity(self) -> float:
        return self.exercises[-1]

    @property
    def on_one_price(self) -> bool:
        return self.underlying.weights == (1.0,)

    def at_maturity(self) -> Claim:
        """Return the European option on the same terms."""
        basics = (self.underlying.assets, self.maturity, self.volatility, self.strike, self.sign)
        if self.on_one_price:
            return Terminal(*basics, hinge=1.0)
        return BasketClaim(*basics, self.underlying)


class Holder(Protocol):
    """Decides when to exercise. It is cheap to make, and solves or trains when first asked."""

    @property
    def dates(self) -> tuple[float, ...]: ...

    @property
    def cost_seconds(self) -> float: ...

    def cashflows(self, path: Path) -> Iterator[Cashflow]: ...

    def deliveries(self, path: Path, before: float) -> Iterator[Shares]: ...


@dataclass(frozen=True, slots=True)
class Exercisable(Claim):
    """A right, exercised by a trained `rule` or, if that is None, optimally."""

    right: Right
    rule: PricingRule | None
    holder: Holder = field(compare=False, repr=False)

    @property
    def dates(self) -> tuple[float, ...]:
        return self.holder.dates

    @property
    def cost_seconds(self) -> float:
        return self.holder.cost_seconds

    @property
    def kinks(self) -> tuple[float, ...]:
        return (self.right.strike,) if self.right.on_one_price else ()

    @property
    def unbounded(self) -> bool:
        return self.right.at_maturity().unbounded

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        return self.holder.cashflows(path)

    def deliveries(self, path: Path, before: float) -> Iterator[Shares]:
        return self.holder.deliveries(path, before)

    def split(self, horizon: float) -> list[Claim]:
        if self.rule is not None or not self.dates[0] <= horizon < self.maturity:
            return [self]
        terms = self.assets, self.maturity, self.volatility, self.right, None, self.holder
        return [Unexercised(*terms, horizon), EarlyExercise(*terms)]


@dataclass(frozen=True, slots=True)
class Unexercised(Exercisable):
    """An option under optimal exercise, supposing that it is not exercised before the `horizon`.

    Its value then depends on no path, so it can be tabulated.
    """

    horizon: float

    @property
    def dates(self) -> tuple[float, ...]:
        return tuple(time for time in self.holder.dates if time > self.horizon)


@dataclass(frozen=True, slots=True)
class EarlyExercise(Exercisable):
    """What exercise up to the horizon adds to an `Unexercised`: in most scenarios, nothing."""
