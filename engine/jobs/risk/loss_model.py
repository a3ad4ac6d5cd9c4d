"""A portfolio's direct loss in simulated scenarios: closed forms, tables and fitted groups."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES
from engine.estimators.importance_sampling import batch_size
from engine.estimators.problem import DirectLosses, Layer, Setup
from engine.market.directions import Directions
from engine.market.state import MarketState
from engine.pricers.priced import BookErrors
from engine.valuation.exact import ExactBook
from engine.valuation.groups import Group
from engine.valuation.inner_sampler import BookSampler
from engine.valuation.ladders import Ladder
from engine.valuation.tables import Lookup, Table

if TYPE_CHECKING:
    from engine.jobs.risk.portfolio import Portfolio

_FIRST_LAYER = np.zeros(1, dtype=np.intp)
_LOOKUP_CALL = 1e-4


class PortfolioLosses:
    """The `LossModel` of a portfolio under one setup."""

    def __init__(self, portfolio: "Portfolio", setup: Setup) -> None:
        self._portfolio, self._setup = portfolio, setup
        self._scenarios = model = portfolio.scenario_model(setup.choice.step_halvings)
        self.dimension, self.factors = model.dimension, model.factors
        self.approximate = model.approximate

    @property
    def directions(self) -> Directions:
        return self._scenarios.directions

    @cached_property
    def inner(self) -> BookSampler | None:
        return self._portfolio.inner_sampler(self._setup.choice)

    @cached_property
    def _untabulated(self) -> tuple[int, ...]:
        return tuple(at for at, table in enumerate(self._setup.precomputed.tables) if not table)

    @cached_property
    def _book(self) -> ExactBook:
        return self._portfolio.direct_book(self._untabulated, self._setup.precomputed.refinements)

    @property
    def call_seconds(self) -> float:
        precomputed, fit = self._setup.precomputed, self._setup.fit
        direct = self._portfolio.direct_cost(self._untabulated, precomputed.refinements)
        tables = len(precomputed.tables) + (len(fit.tables) if fit else 0)
        return direct.call + _LOOKUP_CALL * tables

    @property
    def cost_seconds(self) -> float:
        precomputed, fit = self._setup.precomputed, self._setup.fit
        axes = sum((table.values.ndim - 1) ** 2 for table in precomputed.tables if table)
        axes += 3 * sum(table.ndim - 1 for table in fit.tables) if fit else 0
        direct = self._portfolio.direct_cost(self._untabulated, precomputed.refinements)
        calls = self.call_seconds / (REPLICATES * batch_size(self))
        total = 5e-8 + self._scenarios.cost_seconds + direct.lane + 5e-9 * axes + calls
        return total * (1.2 if self.approximate else 1.0)

    def scenarios(self, normals: Array, *, doubled_step: bool = False) -> MarketState:
        return self._scenarios.states(normals, doubled_step=doubled_step)

    def _tables(self) -> Iterator[tuple[Group | Ladder, Table]]:
        pairs = zip(self._portfolio.exact_groups, self._setup.precomputed.tables, strict=True)
        return ((group, table) for group, table in pairs if table)

    def _by_layer(
        self, scenarios: MarketState, lanes: int, layers: Sequence[Layer], values: Array
    ) -> list[Array]:
        """Return the direct losses, given the `values` of the holdings that have no table."""
        portfolio, setup = self._portfolio, self._setup
        # Linear claims were brought forward on today's curve, unless a model moves that.
        scenarios.require_simulated(portfolio.horizon)
        for currency, value in setup.precomputed.foreign_values.items():
            values += value * portfolio.currency_gain(scenarios, currency)
        for group, table in self._tables():
            if isinstance(group, Ladder):
                group.add(table.values, scenarios, values)
            else:
                Lookup(group, table.values, scenarios, lanes).add(_FIRST_LAYER, values)
        gains = [values.copy() for _ in layers]
        if fit := setup.fit:
            rows = [at + np.arange(REPLICATES if at == Layer.PER_REPLICATE else 1) for at in layers]
            for index, tables in zip(setup.choice.fitted, fit.tables, strict=True):
                lookup = Lookup(portfolio.groups[index], tables, scenarios, lanes)
                for layer, row, gain in zip(layers, rows, gains, strict=True):
                    # Holding one layer constant shows how much rests on extrapolation.
                    lookup.add(row, gain, extrapolate=layer != Layer.WITH_BIAS)
            for row, gain in zip(rows, gains, strict=True):
                for currency, centres in fit.centres.items():
                    gain -= centres[row].repeat(lanes // len(row)) * scenarios.fx_growth(currency)
        return [portfolio.loss_per_gain * gain + setup.precomputed.offset for gain in gains]

    def direct(self, scenarios: MarketState, lanes: int, layers: Sequence[Layer]) -> list[Array]:
        return self._by_layer(scenarios, lanes, layers, self._book.total(scenarios, lanes))

    def direct_with_errors(
        self, scenarios: MarketState, lanes: int, layers: Sequence[Layer]
    ) -> DirectLosses:
        precomputed, factor = self._setup.precomputed, self._portfolio.loss_per_gain
        found = self._book.total_with_errors(scenarios, lanes)
        errors, misses = found.errors, np.zeros(lanes)
        for group, table in self._tables():
            if isinstance(group, Group) and table.misses is not None:
                Lookup(group, table.misses, scenarios, lanes).add(_FIRST_LAYER, misses)
            if isinstance(group, Group) and table.pricer_errors is not None:
                lookup = Lookup(group, table.pricer_errors, scenarios, lanes)
                errors = errors.plus(lookup.pricer_errors())
        in_loss = errors.times(factor).plus(BookErrors(*precomputed.errors_today))
        return DirectLosses(
            self._by_layer(scenarios, lanes, layers, found.values),
            abs(factor) * misses if precomputed.has_misses else None,
            in_loss.bound if self._portfolio.has_pricer_errors else None,
        )
