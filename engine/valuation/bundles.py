"""Inner simulation of any claim under any model. Claims that need the same paths share them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from engine.book.holdings import Holding
from engine.core.arrays import Array
from engine.core.kernels import milstein
from engine.core.kernels.random import Stream
from engine.instruments.barrier import BarrierClaim
from engine.instruments.claim import Cashflow
from engine.instruments.rebate import Rebate
from engine.market.market import Market
from engine.market.models.pricing_model import PricingModel
from engine.market.state import MarketState, Today
from engine.pricers.closed_forms.rebate import simulation_error
from engine.valuation.exercise.bracket import trained_holder
from engine.valuation.milstein import Milstein


def summed(samples: Array, weights: Array) -> Array:
    """Return samples, (..., lanes or 1), summed over each replicate by `weights`."""
    if samples.shape[-1] == 1:
        return np.asarray(samples * weights.sum(axis=1))
    return np.asarray(np.vecdot(samples.reshape(*samples.shape[:-1], *weights.shape), weights))


def payoff_error(market: Market, holding: Holding) -> float:
    """Return a bound on what its payoff gets wrong on simulated paths, however many there are."""
    claim = holding.claim.rebate if isinstance(holding.claim, BarrierClaim) else holding.claim
    if holding.route == "closed_form" or not isinstance(claim, Rebate):
        return 0.0
    return abs(holding.weight) * market.in_currency(holding.currency).once(simulation_error, claim)


class Bundle:
    """Holdings with the same assets, volatility, route, currency and dates, valued at one `time`.

    Its values are at today's exchange rate.
    """

    def __init__(
        self, market: Market, holdings: Sequence[Holding], time: float, step_halvings: int = 0
    ) -> None:
        holdings[0].require(time)
        market = market.in_currency(holdings[0].currency)
        self.market, self.holdings, self._time = market, holdings, time
        self._halvings = step_halvings
        self._claims = claims = [holding.claim for holding in holdings]
        self._milstein, work = None, 1.0
        if holdings[0].route == "discretised":
            self._milstein, work = Milstein(market, claims, time), 3 * milstein.WORK
            self._model = self._milstein.model(0)
        else:
            self._model = PricingModel(market, claims, time, claims[0].maturity, step_halvings)
        self.dimension, self.approximate = self._model.dimension, self._model.approximate
        watched = (len(self._model.times) - 1) * len({w for c in claims for w in c.barriers})
        self.path_seconds = work * self._model.cost_seconds
        self.is_compiled = not self._milstein and all(claim.is_compiled for claim in claims)
        self.payoff_seconds = work * (sum(claim.cost_seconds for claim in claims) + 8e-9 * watched)
        self.call_seconds = 1e-4 + 2e-4 * len(claims[0].assets) + 5e-5 * len(claims)
        self.call_seconds += 1e-4 * sum(len(h.claim.dates) for h in holdings if trained_holder(h))
        """What its paths from one start cost, however few they are."""

    def shares_paths(self, state: MarketState) -> bool:
        """Return whether one path serves all the state's lanes."""
        return self._model.shares_paths([state])

    @cached_property
    def control_path(self) -> PricingModel:
        """The model of risk-neutral paths from today to the bundle's time."""
        return PricingModel(self.market, self._claims, 0.0, self._time, self._halvings)

    def from_today(self, normals: Array, *, doubled_step: bool = False) -> MarketState:
        """Return the states at the end of the `control_path`."""
        today, own = Today(self.market), self._claims[0].volatility
        return self.control_path.evolve([today], normals, own, doubled_step=doubled_step)[0]

    def sums(
        self,
        nodes: MarketState,
        normals: Array,
        weights: Array,
        stream: Stream,
        *,
        doubled_step: bool,
    ) -> Array:
        """Return the value at made-up `nodes`, summed by `weights` (replicates, paths) in each."""
        if self._milstein:
            return summed(self.values([nodes], normals, stream)[0], weights)
        own, total = self._claims[0].volatility, np.zeros(1)
        (path,) = self._model.evolve([nodes], normals, own, doubled_step=doubled_step)
        for _, claim, weight, *_ in self.holdings:
            if (quick := claim.summed(path, weights)) is not None:
                flows = [Cashflow(claim.maturity, quick)]
            else:
                flows = [
                    Cashflow(date, summed(paid, weights)) for date, paid in claim.cashflows(path)
                ]
            total = total + nodes.present_value(flows, weight)
        return total

    def values(
        self,
        starts: Sequence[MarketState],
        normals: Array,
        stream: Stream,
        *,
        doubled_step: bool = False,
        apart: bool = False,
    ) -> list[Array]:
        """Return one sample a lane of the value in each of `starts`, all along the same paths.

        Each result is the holdings' sum, or with `apart` has a first axis over the holdings.
        """

        def value(start: MarketState, path: MarketState, lanes: int) -> Array:
            parts = (start.present_value(h.claim.cashflows(path), h.weight) for h in self.holdings)
            if apart:
                return np.array(np.broadcast_arrays(np.zeros(lanes), *parts)[1:])
            return sum(parts, np.zeros(lanes))

        starts = [start.in_currency(self.market.currency) for start in starts]
        if self._milstein:
            return self._milstein.values(value, starts, normals, stream)
        own = self._claims[0].volatility
        paths = self._model.evolve(starts, normals, own, doubled_step=doubled_step)
        return [value(*pair, normals.shape[1]) for pair in zip(starts, paths, strict=True)]


def bundled(
    market: Market, holdings: Iterable[Holding], time: float, step_halvings: int = 0
) -> list[Bundle]:
    """Return the fewest bundles that hold these. Each own volatility takes one of its own."""
    alike = defaultdict(list)
    for holding in holdings:
        claim = holding.claim
        future = tuple(sorted({date for date in claim.dates if date > time}))
        alike[claim.assets, claim.volatility, holding.route, holding.currency, future].append(
            holding
        )
    return [Bundle(market, same, time, step_halvings) for same in alike.values()]
