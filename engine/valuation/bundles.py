"""Inner simulation of any claim under any model. Claims that need the same paths share them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from engine.book.book import Holding
from engine.core.arrays import Array
from engine.core.kernels.random import Stream
from engine.market.market import Market
from engine.market.paths import Continued, Leg, MarketState, Today
from engine.market.simulator import Simulator
from engine.valuation import milstein


class Bundle:
    """Holdings with the same assets, volatility, route and dates, valued at time `now`."""

    def __init__(
        self, market: Market, holdings: Sequence[Holding], now: float, step_halvings: int = 0
    ) -> None:
        self.market, self.holdings, self._now, self._refinement = (
            market,
            holdings,
            now,
            step_halvings,
        )
        self._claims = [holding.claim for holding in holdings]
        first = holdings[0].claim
        self._volatility = first.volatility
        self._weights = [h.weight * market.discount.factor(now, first.maturity) for h in holdings]
        self._milstein = None
        if holdings[0].route == "discretised":
            self._milstein = milstein.Milstein(market, self._claims, now)
            self._future = self._milstein.simulator(0)
        else:
            self._future = Simulator(
                market, self._claims, now, first.maturity, step_halvings=step_halvings
            )
        self.dimension, self.approximate = self._future.dimension, self._future.approximate
        work = 3 * milstein.WORK if self._milstein else 1
        watched = (len(self._future.times) - 1) * len({w for c in self._claims for w in c.barriers})
        self.path_seconds = work * self._future.seconds
        self.payoff_seconds = work * (sum(claim.seconds for claim in self._claims) + 8e-9 * watched)

    @cached_property
    def control_path(self) -> Simulator:
        """Of risk-neutral histories from today to `now`."""
        return Simulator(self.market, self._claims, 0.0, self._now, step_halvings=self._refinement)

    def from_today(self, normals: Array, *, coarse: bool = False) -> MarketState:
        today = Today(self.market)
        leg = self.control_path.leg(normals, today, volatility=self._volatility, coarse=coarse)
        return Continued(today, leg)

    def values(
        self,
        pasts: Sequence[MarketState],
        normals: Array,
        stream: Stream,
        *,
        coarse: bool = False,
        apart: bool = False,
    ) -> list[Array]:
        """One discounted payoff a lane after each of `pasts`, all along the same paths.

        Each result is the holdings' sum, or with `apart` has a first axis over the holdings.
        """

        def paid(past: MarketState, leg: Leg) -> Array:
            path = Continued(past, leg)
            lanes = leg.track(self._claims[0].assets[0]).log_growth[-1]
            parts = (
                w * claim.payoff(path) for w, claim in zip(self._weights, self._claims, strict=True)
            )
            if apart:
                return np.array(np.broadcast_arrays(lanes, *parts)[1:])
            return sum(parts, np.zeros(lanes.shape))

        if self._milstein:
            return self._milstein.values(paid, pasts, normals, stream)
        legs: list[Leg] = []
        for past in pasts:
            # With constant variance, growth does not depend on the past.
            reusable = legs and not self.approximate and not self._shifted(pasts)
            legs.append(
                legs[0]
                if reusable
                else self._future.leg(normals, past, volatility=self._volatility, coarse=coarse)
            )
        return [paid(past, leg) for past, leg in zip(pasts, legs, strict=True)]

    def _shifted(self, pasts: Sequence[MarketState]) -> bool:
        assets = self._claims[0].assets
        return any(past.volatility_shift(a) is not None for past in pasts for a in assets)


def bundled(
    market: Market, holdings: Iterable[Holding], now: float, step_halvings: int = 0
) -> list[Bundle]:
    alike = defaultdict(list)
    for holding in holdings:
        claim = holding.claim
        future = tuple(sorted({time for time in claim.dates if time > now}))
        alike[claim.assets, claim.volatility, holding.route, future].append(holding)
    return [Bundle(market, same, now, step_halvings) for same in alike.values()]
