"""Sums over independent test paths, which blocks return and algorithms add up."""

from dataclasses import astuple

from engine.core.arrays import Array
from engine.core.codec import record


@record
class PathSums:
    """The count, sum and sum of squares of one outcome a path, and what those paths cost."""

    paths: int = 0
    total: float = 0.0
    squares: float = 0.0
    samples: int = 0  # Payoffs simulated, on paths and on their branches.
    cost_seconds: float = 0.0  # That of the branches included.
    branched: int = 0  # Points at which paths branched.
    branches: int = 0
    branch_seconds: float = 0.0
    within: float = 0.0  # The variances between the branches of each path, added up.
    inner_bias: float = 0.0  # By how much `total` would be greater with half the branches.

    @classmethod
    def of(cls, outcomes: Array, cost_seconds: float) -> "PathSums":
        paths = len(outcomes)
        return cls(paths, float(outcomes.sum()), float(outcomes @ outcomes), paths, cost_seconds)

    def __add__(self, other: "PathSums") -> "PathSums":
        return PathSums(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def mean(self) -> float:
        return self.total / self.paths

    @property
    def replications(self) -> int:
        return round(self.branches / self.branched) if self.branched else 1

    @property
    def variance(self) -> float:
        """Return the sample variance of one path's outcome."""
        return max(self.squares - self.total * self.mean, 0.0) / max(self.paths - 1, 1)
