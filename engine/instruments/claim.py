"""A claim: one unit of a position, with its dates in years and its assets by index."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from engine.core.arrays import Array


class BarrierWindow(NamedTuple):
    """A level that an asset must not touch between two times."""

    asset: int
    level: float
    up: bool
    start: float
    end: float


class Fixings(NamedTuple):
    """Prices to be added up: their logarithms if `geometric`."""

    asset: int
    times: tuple[float, ...]
    geometric: bool


class Jump(NamedTuple):
    """What a claim gains as its asset passes a level: by `time` if `touched`, or else at it."""

    level: float
    time: float
    touched: bool
    payment: float
    options: float = 0.0
    """How many options' time value it gains as well."""


class Path(Protocol):
    """What a claim may observe, along many paths at once. The arrays broadcast together."""

    def spot(self, asset: int, time: float) -> Array: ...

    def variance(self, asset: int, time: float) -> Array: ...

    def survival(self, window: BarrierWindow) -> Array:
        """Whether the level went untouched: 0 or 1, or a probability given the dates."""

    def total(self, fixings: Fixings) -> Array: ...


class State(NamedTuple):
    """All that a claim's value at the horizon depends on.

    That is its assets' prices and variances, the total of any `fixings` so far, and a factor of 0
    if the level of `knock_out` has been touched.
    """

    assets: tuple[int, ...]
    knock_out: BarrierWindow | None = None
    fixings: Fixings | None = None


@dataclass(frozen=True, slots=True)
class Claim(ABC):
    """Equal claims are interchangeable, so that long and short positions in one net off."""

    assets: tuple[int, ...]
    maturity: float
    volatility: float | None
    """Its own implied volatility, if it has one."""

    @property
    def dates(self) -> tuple[float, ...]:
        """Every time at which the payoff looks at the path."""
        return (self.maturity,)

    @property
    def barriers(self) -> tuple[BarrierWindow, ...]:
        return ()

    @property
    def kinks(self) -> tuple[float, ...]:
        """Prices of a single asset at which the payoff bends or jumps."""
        return ()

    @property
    def unbounded(self) -> bool:
        """Whether the payoff can grow without limit as prices rise."""
        return True

    @property
    def seconds(self) -> float:
        """The counted work of one payoff."""
        return 2e-9 * (1 + len(self.assets))

    @abstractmethod
    def payoff(self, path: Path) -> Array:
        """What it pays at maturity, with anything paid earlier accrued to then."""

    def state(self, horizon: float) -> State | None:
        """None if its value depends on more of the path than a `State` can hold."""
        return State(self.assets)

    def payment(self, moves: Sequence[float]) -> float:
        """Roughly what it pays when it pays, if its assets' prices typically move by so much."""
        return max(moves)

    def jumps(self, horizon: float) -> tuple[Jump, ...]:
        """In its value at the horizon."""
        return ()

    def open_share(self, horizon: float) -> float:
        """How much later prices still count, beside those seen by the horizon: at most 1."""
        return 1.0

    def pieces(self) -> list[tuple[float, "Claim"]]:
        """Weighted claims that add up to this one, and are likelier to have a `state`."""
        return [(1.0, self)]
