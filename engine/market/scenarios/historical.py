"""The caller's scenarios: a finite list of states, each reached by Brownian bridges."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from engine.core.arrays import Array, Indices
from engine.instruments.claim import Claim
from engine.instruments.exercisable import Exercisable
from engine.market.dividends import dropped
from engine.market.factors import Factor, Shocks
from engine.market.market import Market
from engine.market.models.asset_model import Track
from engine.market.paths import Continued
from engine.market.simulator import Simulator
from engine.market.state import ONE, Jumped, MarketState, Today


class ScenarioList(NamedTuple):
    """The factors at the horizon, and the probabilities, with one entry for each scenario."""

    shocks: Shocks
    probabilities: Array
    bridge_variances: Mapping[int, float]
    """Each asset's variance a year on the way there, which the end points do not show."""


def _sees_a_steady_drift(market: Market, claim: Claim) -> bool:
    """Return whether the claim takes the way to a listed scenario to be a straight line.

    Claims on a curve do. So does an American within a single trading day, where its holder's only
    decision is the one just before a dividend.
    """
    if market.is_curve(claim.assets[0]):
        return True
    american = isinstance(claim, Exercisable) and claim.rule is None and claim.right.continuous
    return american and claim.maturity >= market.horizon.years and market.horizon.trading_days <= 1


def needs_path(market: Market, claims: Sequence[Claim]) -> bool:
    """Return whether any claim needs a random path to the horizon."""
    horizon = market.horizon.years
    return any(
        any(0 < time < horizon for time in claim.dates)
        or any(window.start < min(horizon, window.end) for window in claim.barriers)
        for claim in claims
        if not (market.fitted_at_horizon and _sees_a_steady_drift(market, claim))
    )


class HistoricalScenarios(Simulator):
    """Joins today to each scenario's end, along a path for the claims that look at one."""

    samples_extremes: ClassVar[bool] = True
    real_world: ClassVar[bool] = True
    follows_models: ClassVar[bool] = False

    def __init__(
        self, market: Market, claims: Sequence[Claim], horizon: float, step_halvings: int
    ) -> None:
        claims = [claim for claim in claims if not market.is_curve(claim.assets[0])]
        super().__init__(market, claims, 0.0, horizon, step_halvings)
        self.needs_bridges = needs_path(market, claims)

    def states(
        self, scenarios: ScenarioList, rows: Indices, bridges: Array, *, doubled_step: bool = False
    ) -> MarketState:
        """Return the scenarios at `rows`, given normals of shape (dimension - factors, rows)."""
        shocks = {factor: values[..., rows] for factor, values in scenarios.shocks.items()}

        if not self.needs_bridges:
            return Jumped(self.market, self.end, shocks)

        def pinned(asset: int, times: Array, drifts: Array, motions: list[Array]) -> Track:
            underlying, growth = self.market.assets[asset], shocks.get(Factor("price", asset), ONE)
            variance, years = (
                ONE * scenarios.bridge_variances.get(asset, 0.0),
                self.clock.variance_years(times),
            )
            # The factors are zero, so the motion ends where it began.
            logs = np.sqrt(variance) * motions[0] + np.outer(years / years[-1], np.log(growth))
            today = np.full((len(times), 1), underlying.model.variance_today)
            track = Track.of_constant_variance(years, logs, variance)._replace(variance=today)
            paid, price = self.market.dividends(asset, 0.0, self.end), underlying.spot * growth
            return (
                dropped(track, times, [(time, amount / price) for time, amount in paid])
                if paid
                else track
            )

        normals = np.vstack([np.zeros((self.factors, len(rows))), bridges])
        leg = self._leg(normals, pinned, doubled_step=doubled_step)
        return Continued(Today(self.market), leg, shocks)
