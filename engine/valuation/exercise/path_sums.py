"""Sums over independent test paths, which blocks return and algorithms add up."""

from dataclasses import asdict, dataclass, fields

import numpy as np

from engine.core.arrays import Array
from engine.core.rounds import Payload


@dataclass(frozen=True)
class PathSums:
    paths: int = 0
    total: float = 0.0
    squares: float = 0.0
    samples: int = 0
    """Payoffs simulated, on paths and on their branches."""
    seconds: float = 0.0
    """Counted work, that on branches included."""
    branched: int = 0
    """Points at which paths branched."""
    branches: int = 0
    branch_seconds: float = 0.0
    within: float = 0.0
    """The variances between the branches of each path, added up."""
    excess: float = 0.0
    """By how much `total` would have been greater with half the branches."""

    @classmethod
    def of(cls, values: Array, seconds: float) -> "PathSums":
        return cls(len(values), float(values.sum()), float(values @ values), len(values), seconds)

    def __add__(self, other: "PathSums") -> "PathSums":
        return PathSums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def payload(self) -> Payload:
        return {name: np.array(value).item() for name, value in asdict(self).items()}

    @property
    def mean(self) -> float:
        return self.total / self.paths

    @property
    def replications(self) -> int:
        return round(self.branches / self.branched) if self.branched else 1

    @property
    def variance(self) -> float:
        """Of one path."""
        return max(self.squares - self.total * self.mean, 0.0) / max(self.paths - 1, 1)
