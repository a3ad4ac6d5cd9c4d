"""Many plain options on one asset as one claim, so that a large book is valued by array."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.core.arrays import Array, Indices
from engine.instruments.claim import Cashflow, Claim, Path, State


@dataclass(frozen=True, eq=False)
class Options:
    """Columns with an entry for each option, in order of maturity. All outlive the horizon."""

    positions: Indices
    maturities: Array
    strikes: Array
    signs: Array
    volatilities: Array
    weights: Array

    def take(self, rows: Indices | slice) -> "Options":
        return Options(*(getattr(self, name)[rows] for name in self.__dataclass_fields__))

    @cached_property
    def expiries(self) -> tuple[list[float], Indices]:
        """The distinct maturities, and the row at which each begins, with one more for the end."""
        dates, starts = np.unique(self.maturities, return_index=True)
        return dates.tolist(), np.append(starts, len(self.maturities))


@dataclass(frozen=True, slots=True)
class Chain(Claim):
    """Europeans under GBM, which are only ever valued by closed form."""

    options: Options
    sharpest_option: Claim

    @property
    def count(self) -> int:
        return len(self.options.weights)

    @property
    def sharpest(self) -> Claim:
        return self.sharpest_option

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        raise NotImplementedError("a chain is not simulated")


@dataclass(frozen=True, slots=True)
class AmericanChain(Chain):
    """Americans that deliver shares, supposing that none is exercised before it is valued."""


@dataclass(frozen=True, slots=True)
class ChainExercise(Chain):
    """What exercise on these `looks` changes in an `AmericanChain`'s value at the horizon."""

    looks: tuple[float, ...]

    @property
    def dates(self) -> tuple[float, ...]:
        return (*self.looks, self.maturity)

    def state(self, horizon: float) -> State | None:
        return None
