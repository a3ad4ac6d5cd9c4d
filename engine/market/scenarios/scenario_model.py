"""What valuation and the estimators may ask of a law of scenarios."""

from typing import Protocol

from engine.core.arrays import Array
from engine.market.directions import Directions
from engine.market.factors import Factor
from engine.market.market import Market
from engine.market.ranges import Range
from engine.market.state import MarketState


class FactorRanges(Protocol):
    """Where the market may be at the horizon, its `end`: all that a table needs to know."""

    market: Market
    end: float

    def range(self, factor: Factor, date: float, reach: float) -> Range:
        """Return a range left as rarely as `reach` normal deviations. A ratio's is of its log."""

    def moves_implied_volatility(self, asset: int) -> bool:
        """Return whether states have a `volatility_scale` for the asset."""


class ScenarioModel(FactorRanges, Protocol):
    """A map from independent standard normals to market states at the horizon."""

    dimension: int
    factors: int
    """How many leading normals decide most of a scenario."""
    approximate: bool
    cost_seconds: float

    @property
    def directions(self) -> Directions: ...

    def states(self, normals: Array, *, doubled_step: bool = False) -> MarketState:
        """Return one scenario for each lane of `normals`, shape (dimension, lanes)."""

    def probability(self, asset: int, date: float, low: float, high: float) -> float:
        """Return roughly the probability that the price is between these two on that date."""

    def moves(self, asset: int) -> bool:
        """Return whether any factor of the asset is uncertain at the horizon."""
