"""The rebate of a barrier option."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from engine.instruments.claim import BarrierWindow, Cashflow, Claim, Jump, Path, State

_NODES, _FEW_NODES, _SHORT_YEARS = 12, 5, 1 / 12
"""The interest on a rebate is the integral over time of the chance that it has been paid. That is
taken by Gauss's rule in the cube root of time, since near the barrier most touches come at once."""


@cache
def _gauss_rule(nodes: int) -> tuple[list[float], list[float]]:
    """Return the shares of a window at which to look, and what each step pays at its later end."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    roots = (points + 1) / 2
    looks, paid = np.array([0, *roots**3, 1]), np.append(0, np.cumsum(1.5 * roots**2 * weights))
    return looks[:-1].tolist(), np.clip((paid - looks[:-1]) / np.diff(looks), 0, 1).tolist()


@dataclass(frozen=True, slots=True)
class Rebate(Claim):
    """Pays `amount` at the first touch or, if not `at_touch`, at maturity if there was none."""

    window: BarrierWindow
    amount: float
    at_touch: bool
    since: float | None = None
    """If given, it pays only for a first touch after this time."""

    @property
    def rule(self) -> tuple[list[float], list[float]]:
        """The `_gauss_rule` for what is left of its window."""
        window = self.window.between(self.since or 0.0, self.maturity)
        return _gauss_rule(_NODES if window.end - window.start > _SHORT_YEARS else _FEW_NODES)

    @property
    def _looks(self) -> tuple[float, ...]:
        window = self.window.between(self.since or 0.0, self.maturity)
        if window.dates is not None:
            return tuple(sorted({window.start, *window.dates}))
        shares = self.rule[0] if self.at_touch else [0.0]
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
        for step, (before, after) in enumerate(pairwise(looks)):
            first, late = (before, self.rule[1][step]) if window.dates is None else (after, 1.0)
            touched = alive * (1 - path.survival(window.between(first, after)))
            shares = (before, 1 - late), (after, late)
            yield from (
                Cashflow(day, self.amount * share * touched) for day, share in shares if share
            )
            alive = alive - touched

    def state(self, horizon: float) -> State | None:
        if self.window.start > horizon:
            return State(self.assets)
        unpaid = self.since == horizon or not self.at_touch
        return State(self.assets, self.window.between(0.0, horizon)) if unpaid else None

    def jumps(self, horizon: float) -> tuple[Jump, ...]:
        if self.window.start > horizon or self.since:
            return ()
        gained = self.amount if self.at_touch else -self.amount
        return (Jump(self.window.level, min(self.maturity, horizon), True, gained),)

    def split(self, horizon: float) -> list[Claim]:
        if not (self.at_touch and self.window.start <= horizon < self.maturity):
            return [self]
        paid = replace(self, maturity=horizon, window=self.window.between(0.0, horizon))
        return [paid, replace(self, since=horizon)]
