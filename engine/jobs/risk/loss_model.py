"""A portfolio's direct loss in simulated scenarios: closed forms, tables and fitted groups."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES
from engine.estimators.problem import Layer, Setup
from engine.market.directions import Directions
from engine.market.state import MarketState
from engine.valuation.exact import ExactBook
from engine.valuation.inner_sampler import BookSampler
from engine.valuation.ladders import Ladder
from engine.valuation.tables import Lookup

if TYPE_CHECKING:
    from engine.jobs.risk.portfolio import Portfolio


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
    def _book(self) -> ExactBook:
        tables = enumerate(self._setup.precomputed.tables)
        return self._portfolio.direct_book(tuple(index for index, table in tables if table is None))

    @property
    def has_layers(self) -> bool:
        setup = self._setup
        return bool(setup.fit) or setup.precomputed.has_error_layers or not self._book.exact

    @property
    def cost_seconds(self) -> float:
        precomputed, fit = self._setup.precomputed, self._setup.fit
        axes = sum((table.ndim - 1) ** 2 for table in precomputed.tables if table is not None)
        axes += 3 * sum(table.ndim - 1 for table in fit.tables) if fit else 0
        total = 5e-8 + self._scenarios.cost_seconds + self._book.cost_seconds + 5e-9 * axes
        return total * (1.2 if self.approximate else 1.0)

    def scenarios(self, normals: Array, *, doubled_step: bool = False) -> MarketState:
        return self._scenarios.states(normals, doubled_step=doubled_step)

    def direct(self, scenarios: MarketState, lanes: int, layers: Sequence[Layer]) -> list[Array]:
        portfolio, setup, first = self._portfolio, self._setup, np.zeros(1, dtype=np.intp)
        # Linear claims were brought forward on today's curve, unless a model moves that.
        scenarios.require_simulated(portfolio.horizon)
        bias = np.zeros(lanes * (Layer.WITH_BIAS in layers))
        exact = self._book.total(scenarios, lanes, bias if len(bias) else None)
        for currency, value in setup.precomputed.foreign_values.items():
            exact += value * portfolio.currency_gain(scenarios, currency)
        for group, table in zip(portfolio.exact_groups, setup.precomputed.tables, strict=True):
            if table is None:
                continue
            if isinstance(group, Ladder):
                group.add(table, scenarios, exact)
            else:
                lookup = Lookup(group, table, scenarios, lanes)
                lookup.add(first, exact)
                if len(table) > 1 and len(bias):
                    lookup.add(first + 1, bias)
        gains = [exact + (bias if layer == Layer.WITH_BIAS else 0.0) for layer in layers]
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
