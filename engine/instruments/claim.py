"""A claim: one unit of a position, with its dates in years from today and its assets by index."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from engine.core.arrays import Array


class Cashflow(NamedTuple):
    """An amount paid on one date, along each path, in the currency of its position."""

    date: float
    amount: Array


class Shares(NamedTuple):
    """The shares that exercise on one date would deliver, along each path. Negative is given up."""

    date: float
    asset: int
    units: Array


class BarrierWindow(NamedTuple):
    """A price level, monitored continuously between two times."""

    asset: int
    level: float
    up: bool
    start: float
    end: float


class Fixings(NamedTuple):
    """Prices to be added up, or their logarithms if `geometric`."""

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
        """Return whether the level went untouched: 0 or 1, or a probability given the dates."""

    def total(self, fixings: Fixings) -> Array: ...

    def held(self, asset: int, since: float) -> Iterator[Cashflow]:
        """Yield what one share pays if it is held from then to the path's end, and sold there."""

    def keeps_todays_drift(self, asset: int) -> bool:
        """Return whether the price is expected to grow as it is in today's market."""


class State(NamedTuple):
    """All that a claim's value at the horizon depends on.

    That is its assets' prices and variances, the total of any `fixings` so far, and a factor of 0
    if the barrier of `knock_out` has been touched.
    """

    assets: tuple[int, ...]
    knock_out: BarrierWindow | None = None
    fixings: Fixings | None = None


@dataclass(frozen=True, slots=True)
class Claim(ABC):
    """A right to cashflows. Equal claims are interchangeable, so long and short ones net off."""

    assets: tuple[int, ...]
    maturity: float
    """The date of its last cashflow."""
    volatility: float | None
    """Its own implied volatility, if it has one."""

    @abstractmethod
    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        """Yield everything that it pays from today on, along paths that run to its maturity."""

    @property
    def dates(self) -> tuple[float, ...]:
        """Every time at which it looks at the path, or pays."""
        return (self.maturity,)

    @property
    def barriers(self) -> tuple[BarrierWindow, ...]:
        return ()

    @property
    def kinks(self) -> tuple[float, ...]:
        """The prices of its one asset at which the payoff bends or jumps."""
        return ()

    @property
    def unbounded(self) -> bool:
        """Whether the payoff can grow without limit as prices rise."""
        return True

    @property
    def is_option(self) -> bool:
        """Whether its value depends on volatility."""
        return True

    @property
    def cost_seconds(self) -> float:
        """The cost of its cashflows along one path."""
        return 2e-9 * (1 + len(self.assets))

    def state(self, horizon: float) -> State | None:
        """Return what its value then depends on, or None if that is more than a `State` holds."""
        return State(self.assets) if min(self.dates) > horizon and not self.barriers else None

    def typical_payment(self, moves: Sequence[float]) -> float:
        """Return roughly what it pays when it pays, if its assets typically move by so much."""
        return max(moves)

    def jumps(self, horizon: float) -> tuple[Jump, ...]:
        """Return the discontinuities in its value at the horizon."""
        return ()

    def deliveries(self, path: Path, before: float) -> Iterator[Shares]:
        """Yield what physical settlement delivers before that time."""
        raise NotImplementedError("this claim is settled in cash")

    def unfixed_share(self, horizon: float) -> float:
        """Return how much later prices still count, beside those seen by the horizon: at most 1."""
        return 1.0

    def pieces(self) -> list[tuple[float, "Claim"]]:
        """Return weighted claims that add up to this one, and are likelier to have a `state`."""
        return [(1.0, self)]


def with_options(claims: Iterable[Claim], time: float) -> set[int]:
    """Return the assets whose implied volatilities at that time matter to these claims."""
    return {
        a for claim in claims if claim.maturity > time and claim.is_option for a in claim.assets
    }
