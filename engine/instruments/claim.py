"""A claim: one unit of a position, with its dates in years from today and its assets by index."""

from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from engine.core.arrays import Array
from engine.core.kernels.payoffs import CompiledPayoff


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
    """A price level, monitored between two times: continuously, or only on some `dates`."""

    asset: int
    level: float
    up: bool
    start: float
    end: float
    dates: tuple[float, ...] | None = None

    def between(self, start: float, end: float) -> "BarrierWindow":
        """Return the part of it from one time to another, both included."""
        start, end, dates = max(start, self.start), min(end, self.end), self.dates
        if dates is not None:
            dates = dates[bisect_left(dates, start) : bisect_right(dates, end)]
        return BarrierWindow(self.asset, self.level, self.up, start, end, dates)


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


class Regime(Hashable, Protocol):
    """What has become of a claim by some `time`, as a factor on the value of what is left of it."""

    @property
    def time(self) -> float: ...

    def factor(self, path: "Path") -> Array: ...


class Path(Protocol):
    """What a claim may observe, along many paths at once. The arrays broadcast together."""

    def spot(self, asset: int, time: float) -> Array: ...

    def spots(self, asset: int, times: Sequence[float], unit: float = 1.0) -> Array:
        """Return the prices at increasing times, over `unit`, with shape (times, ...)."""

    def variance(self, asset: int, time: float) -> Array: ...

    def survival(self, window: BarrierWindow) -> Array:
        """Return whether the level went untouched: 0 or 1, or a probability given the dates."""

    def total(self, fixings: Fixings) -> Array: ...

    def total_parts(self, fixings: Fixings) -> tuple[Array, Array, Array]:
        """Return the total before the path's last leg, the price then, and the growths' total."""

    def in_regime(self, regime: Regime) -> Array:
        """Return the regime's factor, which a state that is made up for a table takes as 1."""

    def accruals(self, dates: Sequence[float]) -> Array:
        """Return what 1 paid on each date is worth on the last, shape (dates, ...)."""

    def log_bonds(
        self, curve: int, time: float, dates: Array, numeraire: float | None = None
    ) -> Array:
        """Return the log prices at that time of 1 paid on these later dates, shape (dates, ...).

        After the horizon, the path is one under the measure of the bond that matures at
        `numeraire`.
        """

    def held(self, asset: int, since: float) -> Iterator[Cashflow]:
        """Yield what one share pays if it is held from then to the path's end, and sold there."""

    def keeps_todays_drift(self, asset: int) -> bool:
        """Return whether the price is expected to grow as it is in today's market."""


class State(NamedTuple):
    """All that a claim's value at the horizon depends on.

    That is its assets' prices and variances, the total of any `fixings` so far, a factor of 0 if
    the barrier of `knock_out` has been touched, and the factor of any `regime`.
    """

    assets: tuple[int, ...]
    knock_out: BarrierWindow | None = None
    fixings: Fixings | None = None
    regime: Regime | None = None


@dataclass(frozen=True, slots=True)
class Claim:
    """A right to cashflows. Equal claims are interchangeable, so long and short ones net off.

    It is abstract, but no `ABC`, whose checks of an instance's type are several times slower.
    """

    assets: tuple[int, ...]
    maturity: float
    """The date of its last cashflow."""
    volatility: float | None
    """Its own implied volatility, if it has one."""
    is_compiled: ClassVar[bool] = False
    """Whether it has a kernel, which makes a fit on a grid several times quicker."""

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        """Yield everything that it pays from today on, along paths that run to its maturity."""
        raise NotImplementedError

    def summed(self, path: Path, weights: Array) -> Array | None:
        """Return its one cashflow summed by `weights` (replicates, paths), if it has a quick way.

        The paths start from the nodes of a grid.
        """
        return self.compiled(path).sums(weights) if self.is_compiled else None

    def compiled(self, path: Path) -> CompiledPayoff:
        """Return its one cashflow, at maturity and before any regime's factor, if `is_compiled`."""
        raise NotImplementedError("this claim has no kernel")

    @property
    def dates(self) -> tuple[float, ...]:
        """Every time at which it looks at the path, or pays."""
        return (self.maturity,)

    @property
    def count(self) -> int:
        """How many contracts it stands for."""
        return 1

    @property
    def sharpest(self) -> "Claim":
        """The one of those whose value bends the most sharply."""
        return self

    @property
    def barriers(self) -> tuple[BarrierWindow, ...]:
        """Those that are monitored continuously."""
        return ()

    @property
    def is_abrupt(self) -> bool:
        """Whether its value may jump on its next date, and not only bend."""
        return bool(self.barriers)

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

    def split(self, horizon: float) -> list["Claim"]:
        """Return claims that add up to this one: what it pays by then, and the rest by regime."""
        return [self]

    def pieces(self) -> list[tuple[float, "Claim"]]:
        """Return weighted claims that add up to this one, and are likelier to have a `state`."""
        return [(1.0, self)]


def with_options(claims: Iterable[Claim], time: float) -> set[int]:
    """Return the assets whose implied volatilities at that time matter to these claims."""
    return {
        a for claim in claims if claim.maturity > time and claim.is_option for a in claim.assets
    }
