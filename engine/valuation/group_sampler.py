"""Inner samples of one group from any states, driven by given normals."""

import math
from functools import cached_property
from itertools import product

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES
from engine.market.models.pricing_model import PricingModel
from engine.market.state import ONE, MarketState, Today
from engine.valuation import fused_gbm
from engine.valuation.bundles import Bundle, bundled
from engine.valuation.exact import known_today, unpriced
from engine.valuation.groups import Group
from engine.valuation.revaluation import revalue

_COMPILED_GAIN = 8  # How much quicker a compiled payoff is on a grid than along one path.


class GroupSampler:
    """Samples a group's value at the horizon. One inner sample is `positions` payoffs."""

    def __init__(self, group: Group, step_halvings: int, positions: int) -> None:
        market, horizon = group.market, group.horizon
        self.group, self._step_halvings = group, step_halvings
        rows = [h for h in group.holdings if fused_gbm.is_exactly_fused(market, h)]
        others = [h for h in group.holdings if not fused_gbm.is_exactly_fused(market, h)]
        self._terms = fused_gbm.terms_of(market, rows, horizon)
        self._bundles = bundles = bundled(market, others, horizon, step_halvings)
        claims = [holding.claim for holding in others or rows[:1]]
        self.control_path = PricingModel(market, claims, 0.0, horizon, step_halvings)
        self.dimension = max([1, *(bundle.dimension for bundle in bundles)])
        self.approximate = any(bundle.approximate for bundle in bundles)
        self.inner_samples = len(group.holdings) * (1 + self.approximate) / positions
        """What one sample counts for in the budget, with its doubled-step twin if it has one."""
        twin = 1.5 if self.approximate else 1.0
        paths = sum(bundle.path_seconds for bundle in bundles) + 1.5e-9 * len(rows) + 5e-9
        payoffs = (
            sum(b.payoff_seconds / (_COMPILED_GAIN if b.is_compiled else 1) for b in bundles)
            + 4e-10 * len(rows)
            + 2e-9 * (not all(b.is_compiled for b in bundles) or bool(rows))
        )
        self.path_seconds, self.payoff_seconds = twin * paths, twin * payoffs
        self.is_compiled = not rows and all(bundle.is_compiled for bundle in bundles)
        """Whether a grid's samples are summed as they are made, and so need no memory."""
        deviation = math.sqrt(market.total_variance(group.state.assets[0], horizon))
        self.mean_above_today = fused_gbm.own_volatility_gap(self._terms, deviation)
        """What own volatilities put between the mean after the `control_path` and today's value."""

    @cached_property
    def _known_today(self) -> Array:
        return known_today(self.group.market, self.group.holdings).values

    @cached_property
    def unpriced_bundles(self) -> list[Bundle]:
        """The holdings whose value today has no closed form."""
        holdings = unpriced(self.group.market, self.group.holdings)
        return bundled(self.group.market, holdings, 0.0, self._step_halvings)

    def value_today(self, key: Key, paths: int) -> Array:
        """Return it accrued to the horizon, shape (usual and doubled step, replicates)."""
        today = Today(self.group.market)
        value = np.full((2, REPLICATES), np.nansum(self._known_today))
        for place, bundle in enumerate(self.unpriced_bundles):
            value += revalue(bundle, today, 1, (*key, place), range(paths)).replicates[:, 0, 0]
        return value / self.group.market.discount.factor(0, self.group.horizon)

    def from_today(self, normals: Array) -> MarketState:
        """Return the states at the end of the `control_path`."""
        today = Today(self.group.market)
        return self.control_path.evolve([today], normals, self.group.volatility)[0]

    def _fused(self, states: MarketState, normals: Array, weights: Array | None = None) -> Array:
        if not len(self._terms):
            return np.zeros(1)
        states.require(self.group.horizon, "volatility_scale")
        asset = self.group.state.assets[0]
        starts = states.spot(asset, states.time), states.implied_volatility(asset, ONE)
        if weights is not None:
            return fused_gbm.shared_sums(self._terms, *starts, normals[0], weights)
        return fused_gbm.shared_payoffs(self._terms, *starts, normals[0])

    def values(self, states: MarketState, normals: Array, stream: Stream) -> list[Array]:
        """Return one sample a lane and, if the group is `approximate`, one with doubled steps."""
        values = [self._fused(states, normals)] * (1 + self.approximate)
        for doubled, bundle in product(range(len(values)), self._bundles):
            used = normals[: bundle.dimension]
            (found,) = bundle.values([states], used, stream, doubled_step=bool(doubled))
            values[doubled] = values[doubled] + found
        return values

    def sums(
        self, nodes: MarketState, normals: Array, weights: Array, stream: Stream
    ) -> list[Array]:
        """Return what `values` does, summed over each replicate by `weights`."""
        sums = [self._fused(nodes, normals, weights)] * (1 + self.approximate)
        for doubled, bundle in product(range(len(sums)), self._bundles):
            used = normals[: bundle.dimension]
            sums[doubled] = sums[doubled] + bundle.sums(
                nodes, used, weights, stream, doubled_step=bool(doubled)
            )
        return sums
