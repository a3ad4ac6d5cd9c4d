"""The claim behind stocks, forwards, Europeans and digitals: a function of one final price."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from engine.core.arrays import Array
from engine.instruments.claim import Cashflow, Claim, Jump, Path, Shares


@dataclass(frozen=True, slots=True)
class Terminal(Claim):
    """Pays `shares * S + cash`, and `hinge * |S - strike| + step` more if in the money."""

    strike: float = 0.0
    sign: float = 1.0
    """It is 1 for a call, which is in the money above the strike, and -1 for a put."""
    hinge: float = 0.0
    step: float = 0.0
    shares: float = 0.0
    cash: float = 0.0

    @property
    def kinks(self) -> tuple[float, ...]:
        return (self.strike,) if self.hinge or self.step else ()

    @property
    def is_option(self) -> bool:
        return bool(self.hinge or self.step)

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        spot = path.spot(self.assets[0], self.maturity)
        moneyness = self.sign * (spot - self.strike)
        paid: Array = self.hinge * np.maximum(moneyness, 0.0)
        if self.step:
            paid += self.step * (moneyness > 0)
        if self.shares or self.cash:
            paid += self.shares * spot + self.cash
        yield Cashflow(self.maturity, paid)

    def deliveries(self, path: Path, before: float) -> Iterator[Shares]:
        if self.hinge:
            exercised = self.sign * (path.spot(self.assets[0], self.maturity) - self.strike) > 0
            yield Shares(
                self.maturity, self.assets[0], np.where(exercised, self.sign * self.hinge, 0.0)
            )
        if self.shares:
            yield Shares(self.maturity, self.assets[0], np.full(1, self.shares))

    def typical_payment(self, moves: Sequence[float]) -> float:
        return (abs(self.hinge) + abs(self.shares)) * moves[0] + abs(self.step)

    def jumps(self, horizon: float) -> tuple[Jump, ...]:
        if self.step and self.strike and 0 < self.maturity <= horizon:
            return (Jump(self.strike, self.maturity, False, self.sign * self.step),)
        return ()

    def by_parity(self) -> tuple["Terminal", "Terminal"]:
        """Return the option on the strike's other side, and the shares and cash that differ."""
        basics = self.assets, self.maturity, self.volatility, self.strike
        mirrored = Terminal(*basics, -self.sign, self.hinge, -self.step)
        shares = self.sign * self.hinge
        cash = self.cash + self.step - shares * self.strike
        linear = Terminal(self.assets, self.maturity, None, shares=self.shares + shares, cash=cash)
        return mirrored, linear


@dataclass(frozen=True, slots=True)
class Held(Terminal):
    """One unit, held to the horizon. Before that it is worth its price, whatever the rates."""
