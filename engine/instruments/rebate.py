"""The rebate of a barrier option."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from engine.instruments.claim import BarrierWindow, Cashflow, Claim, Jump, Path, State

_STEPS = 12
"""The time of a continuous touch is known to one of so many steps, which are shortest at first.
Half is paid at each end of its step, which gets the interest right to about 1e-5 of the rebate."""


@dataclass(frozen=True, slots=True)
class Rebate(Claim):
    """Pays `amount` at the first touch or, if not `at_touch`, at maturity if there was none."""

    window: BarrierWindow
    amount: float
    at_touch: bool
    since: float | None = None
    """If given, it pays only for a first touch after this time."""

    @property
    def _looks(self) -> tuple[float, ...]:
        window = self.window.between(self.since or 0.0, self.maturity)
        if window.dates is not None:
            return tuple(sorted({window.start, *window.dates}))
        steps = _STEPS if self.at_touch and window.end - window.start > 1 / _STEPS else 1
        shares = ((step / steps) ** 2 for step in range(steps))
        return (*(window.start + (window.end - window.start) * s for s in shares), window.end)

    @property
    def dates(self) -> tuple[float, ...]:
        return (self.window.start, *(self.window.dates or ()), *self._looks, self.maturity)

    @property
    def barriers(self) -> tuple[BarrierWindow, ...]:
        return (self.window,) if self.window.dates is None else ()

    @property
    def is_abrupt(self) -> bool:
        return True

    @property
    def kinks(self) -> tuple[float, ...]:
        return (self.window.level,)

    @property
    def unbounded(self) -> bool:
        return False

    @property
    def cost_seconds(self) -> float:
        return 6e-9 * (len(self._looks) if self.at_touch else 1)

    def typical_payment(self, moves: Sequence[float]) -> float:
        return abs(self.amount)

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        window, looks = self.window, self._looks
        if not self.at_touch:
            yield Cashflow(self.maturity, self.amount * path.survival(window))
            return
        alive = path.survival(window.between(window.start, looks[0]))
        if self.since is None:
            yield Cashflow(looks[0], self.amount * (1 - alive))
        for before, after in pairwise(looks):
            days = (before, after) if window.dates is None else (after,)
            touched = alive * (1 - path.survival(window.between(days[0], after)))
            yield from (Cashflow(day, self.amount / len(days) * touched) for day in days)
            alive = alive - touched

    def state(self, horizon: float) -> State | None:
        if self.window.start > horizon:
            return State(self.assets)
        unpaid = self.since == horizon or not self.at_touch
        return State(self.assets, self.window.between(0.0, horizon)) if unpaid else None

    def jumps(self, horizon: float) -> tuple[Jump, ...]:
        if self.window.start >= horizon or self.since:
            return ()
        gained = self.amount if self.at_touch else -self.amount
        return (Jump(self.window.level, min(self.maturity, horizon), True, gained),)

    def split(self, horizon: float) -> list[Claim]:
        if not (self.at_touch and self.window.start <= horizon < self.maturity):
            return [self]
        paid = replace(self, maturity=horizon, window=self.window.between(0.0, horizon))
        return [paid, replace(self, since=horizon)]
