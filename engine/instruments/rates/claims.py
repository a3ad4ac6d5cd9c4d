"""The claims behind rate products, for a notional of 1.

Cash that is paid before the horizon buys the bond that matures there. Each claim's `maturity` is
after the horizon, however early it ends, so that its closed form values what it has paid too.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from engine.core.arrays import Array, Mask
from engine.core.kernels.elementary import exp_of
from engine.core.rounds import batches
from engine.instruments.claim import Cashflow, Claim, Path, State

JUST_AFTER = 1e-9
_ELEMENTS = 2**17
"""The dates times lanes that are discounted at once, to stay in the cache."""


def deposited(path: Path, curve: int, start: float, end: float, now: float) -> Array:
    """Return the value `now` of 1 that was lent from `start` to `end`, and after that to now."""
    log_value = -path.log_bonds(curve, start, np.array([end]))[0]
    if end != now:
        last = path.log_bonds(curve, min(end, now), np.array([max(end, now)]))[0]
        log_value = log_value + (last if end > now else -last)
    return np.asarray(np.exp(log_value))


@dataclass(frozen=True, slots=True)
class RateClaim(Claim):
    """A claim on a curve, which is always valued by closed form. Its arrays follow from `key`."""

    horizon: float
    key: Hashable

    @property
    def observed(self) -> Iterable[float]:
        """The times up to the horizon at which it looks at the curve."""
        raise NotImplementedError

    @property
    def dates(self) -> tuple[float, ...]:
        early = {time for time in self.observed if 0 < time < self.horizon}
        return tuple(sorted({*early, *self.expiries, self.maturity}))

    @property
    def expiries(self) -> Iterable[float]:
        """The times from the horizon on at which its value may bend sharply."""
        return ()

    @property
    def size(self) -> int:
        """How many bonds it takes to value it."""
        raise NotImplementedError

    def state(self, horizon: float) -> State | None:
        return None if self.dates[0] <= horizon else State(self.assets)

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        raise NotImplementedError("it is never simulated")

    def _subset(self, chosen: Mask) -> Self:
        raise NotImplementedError

    def _early_and_late(self, early: Mask) -> list[tuple[float, Claim]]:
        if early.all() or not early.any():
            return [(1.0, self)]
        parts = enumerate(map(self._subset, (early, ~early)))
        return [(1.0, replace(part, key=(self.key, place))) for place, part in parts]


@dataclass(frozen=True, slots=True)
class Payments(RateClaim):
    """Known amounts. A floating coupon is 1 lent from its fixing to its payment, less 1 then."""

    times: Array = field(compare=False, repr=False)
    amounts: Array = field(compare=False, repr=False)
    """Its shape is (today and at the horizon, payments). The two differ by a bond's spread."""
    lent_until: Array = field(compare=False, repr=False)
    """For a fixing up to the horizon, the end of its period. Otherwise it is 0."""

    @property
    def is_option(self) -> bool:
        return False

    @property
    def observed(self) -> Iterable[float]:
        early = self.times <= self.horizon
        return [*self.times[early].tolist(), *self.lent_until[early].tolist()]

    @property
    def size(self) -> int:
        return len(self.times)

    def _subset(self, chosen: Mask) -> Self:
        times, lent = self.times[chosen], self.lent_until[chosen]
        return replace(self, times=times, amounts=self.amounts[:, chosen], lent_until=lent)

    def pieces(self) -> list[tuple[float, Claim]]:
        return self._early_and_late(self.times <= self.horizon)

    def value(self, path: Path, now: float) -> Array:
        """Return the value today or at the horizon, with that of whatever has been paid."""
        curve, amounts, early = self.assets[0], self.amounts[int(now > 0)], self.times <= now
        total = np.zeros(1)
        rows = np.column_stack([self.times[early], self.lent_until[early], amounts[early]])
        for time, until, amount in rows.tolist():
            total = total + amount * deposited(path, curve, time, until or now, now)
        times, amounts = self.times[~early], amounts[~early]
        lanes = path.log_bonds(curve, now, times[:1]).size if len(times) > 100 else 1
        for part in batches(len(times), max(_ELEMENTS // lanes, 16)):
            total = total + np.tensordot(
                amounts[part], exp_of(path.log_bonds(curve, now, times[part])), 1
            )
        return total

    @classmethod
    def netted(cls, claims: Sequence["Payments"], weights: Sequence[float]) -> "Payments | None":
        """Return the weighted claims as one amount a date, or None if they all cancel."""
        times = np.concatenate([claim.times for claim in claims])
        lent = np.concatenate([claim.lent_until for claim in claims])
        amounts = np.hstack([claim.amounts for claim in claims])
        amounts *= np.repeat(weights, [len(claim.times) for claim in claims])
        # A complex number pairs the time with the loan's end, so that `unique` compares both.
        distinct, places = np.unique(
            times + 1j * lent if lent.any() else times, return_inverse=True
        )
        sums = np.array([np.bincount(places, row, len(distinct)) for row in amounts])
        kept = (np.abs(sums) > 1e-15 * np.bincount(places, np.abs(amounts[1]), len(distinct))).any(
            axis=0
        )
        last = max(claims, key=lambda claim: claim.maturity)
        whole = replace(
            last, key=object(), times=distinct.real, amounts=sums, lent_until=distinct.imag
        )
        return whole._subset(kept) if kept.any() else None


@dataclass(frozen=True, slots=True)
class Caplets(RateClaim):
    """Options on floating coupons: calls if `sign` is 1. `volatility` is normal, if it is given."""

    sign: float
    strike: float
    periods: Array = field(compare=False, repr=False)
    """Its shape is (start, end and accrual, caplets)."""
    known: Payments | None = field(compare=False, repr=False)
    """The payment of a period that is already fixed."""

    @property
    def is_option(self) -> bool:
        return bool((self.periods[0] > self.horizon).any())

    @property
    def observed(self) -> Iterable[float]:
        return [*self.periods[:2].ravel().tolist(), *(self.known.observed if self.known else ())]

    @property
    def is_abrupt(self) -> bool:
        return True

    @property
    def expiries(self) -> Iterable[float]:
        return map(float, self.periods[0, self.periods[0] > self.horizon][:1])

    @property
    def size(self) -> int:
        return 4 * len(self.periods[0]) + 1

    def _subset(self, chosen: Mask) -> Self:
        return replace(
            self, periods=self.periods[:, chosen[1:]], known=self.known if chosen[0] else None
        )

    def pieces(self) -> list[tuple[float, Claim]]:
        early = np.append(True, self.periods[0] <= self.horizon)
        return self._early_and_late(early) if self.dates[0] < self.horizon else [(1.0, self)]


@dataclass(frozen=True, slots=True)
class SwapRight(RateClaim):
    """The right to enter one of the `swaps`, on its date among the `exercises`."""

    exercises: tuple[float, ...]
    physical: bool
    swaps: tuple[Payments, ...] = field(compare=False, repr=False)
    annuity: Payments = field(compare=False, repr=False)
    """The first swap's fixed leg at a rate of 1, which a normal volatility needs."""

    @property
    def is_option(self) -> bool:
        return self.exercises[-1] > self.horizon or not self.horizon

    @property
    def is_abrupt(self) -> bool:
        return True

    @property
    def observed(self) -> Iterable[float]:
        early = [
            s for s, time in zip(self.swaps, self.exercises, strict=True) if time <= self.horizon
        ]
        return [
            *self.exercises,
            *(time for swap in early * self.physical for time in swap.observed),
        ]

    @property
    def expiries(self) -> Iterable[float]:
        return (time for time in self.exercises if time >= self.horizon)

    @property
    def size(self) -> int:
        return 100 * len(self.exercises) if len(self.exercises) > 1 else 8 * self.swaps[0].size

    @property
    def end(self) -> float:
        """The swaps' last payment."""
        return float(self.swaps[0].times.max())

    def intrinsic(self, path: Path, exercise: int, *, deflated: bool = False) -> Array:
        """Return the swap's value on that exercise date, in cash or in bonds that pay at the
        end."""
        swap, time = self.swaps[exercise], self.exercises[exercise]
        logs = path.log_bonds(self.assets[0], time, np.append(swap.times, self.end), self.end)
        return np.tensordot(swap.amounts[0], exp_of(logs[:-1] - logs[-1] * deflated), 1)

    def exercised(self, path: Path, exercise: int, now: float) -> Array:
        """Return what exercise on that date has come to by `now`."""
        if self.physical:
            return self.swaps[exercise].value(path, now)
        growth = deposited(path, self.assets[0], self.exercises[exercise], now, now)
        return self.intrinsic(path, exercise) * growth
