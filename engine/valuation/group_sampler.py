"""Inner samples of one group from any states, driven by given normals."""

import math

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.random import Stream
from engine.market.paths import Continued, MarketState, Today
from engine.market.simulator import Simulator
from engine.valuation import fused_gbm
from engine.valuation.bundles import bundled
from engine.valuation.exact import known_today
from engine.valuation.groups import Group


class GroupSampler:
    def __init__(self, group: Group, step_halvings: int, positions: int) -> None:
        """`positions` is how many payoffs make one inner sample."""
        market, horizon, self.group = group.market, group.horizon, group
        fused = [
            h.route == "simulation" and fused_gbm.is_vanilla(market, h) for h in group.holdings
        ]
        rows = [h for h, is_fused in zip(group.holdings, fused, strict=True) if is_fused]
        others = [h for h, is_fused in zip(group.holdings, fused, strict=True) if not is_fused]
        self._terms = fused_gbm.terms_of(market, rows, horizon)
        self._bundles = bundled(market, others, horizon, step_halvings)
        claims = [holding.claim for holding in others or rows[:1]]
        self.control_path = Simulator(market, claims, 0.0, horizon, step_halvings=step_halvings)
        self.dimension = max([1, *(bundle.dimension for bundle in self._bundles)])
        self.approximate = any(bundle.approximate for bundle in self._bundles)
        self.inner_samples = len(group.holdings) * (1 + self.approximate) / positions
        """What one sample counts for in the budget, with its coarse twin if it has one."""
        twin = 1.5 if self.approximate else 1.0
        self.path_seconds = twin * (
            sum(b.path_seconds for b in self._bundles) + 1.5e-9 * len(rows) + 5e-9
        )
        self.payoff_seconds = twin * (
            sum(b.payoff_seconds for b in self._bundles) + 4e-10 * len(rows) + 2e-9
        )
        lead_deviation = math.sqrt(market.total_variance(group.state.assets[0], horizon))
        self.mean_above_today = fused_gbm.own_volatility_gap(self._terms, lead_deviation)
        """The mean after the `control_path`, less the value today, accrued."""

    def value_today(self) -> float:
        """Accrued to the horizon; NaN if it has no closed form."""
        group = self.group
        value = float(known_today(group.market, group.holdings).sum())
        return value / group.market.discount.factor(0, group.horizon)

    def from_today(self, normals: Array) -> MarketState:
        today = Today(self.group.market)
        return Continued(
            today, self.control_path.leg(normals, today, volatility=self.group.volatility)
        )

    def values(self, states: MarketState, normals: Array, stream: Stream) -> list[Array]:
        """One payoff a lane, and if the group is `approximate` the same with coarser steps."""
        fused: Array = np.zeros(1)
        if len(self._terms):
            spots = states.spot(self.group.state.assets[0], states.time)
            fused = fused_gbm.shared_payoffs(self._terms, spots, normals[0])
        return [
            sum(
                (
                    bundle.values([states], normals[: bundle.dimension], stream, coarse=coarse)[0]
                    for bundle in self._bundles
                ),
                fused,
            )
            for coarse in [False, True][: 1 + self.approximate]
        ]
