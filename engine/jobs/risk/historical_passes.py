"""One pass over a list of scenarios: its blocks, and the sum of what they find."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array, Indices, Mask
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import BLOCK_SECONDS, block_seconds
from engine.jobs.risk.historical_blocks import (
    HistoricalBlock,
    HistoricalLosses,
    HistoricalSizes,
    scenario_model,
)
from engine.jobs.risk.portfolio import Portfolio
from engine.jobs.risk.subbooks import Subbook, rows_of, smallest_subbooks, subbooks
from engine.measures.replicates import bias_from_change
from engine.measures.scenario_losses import LossEstimates
from engine.pricers.priced import BookErrors

MOST_NORMALS = 2**22
_LEAST_LANES, _MOST_LANES = 8, 2**13
"""A block draws its inner paths once for all its lanes, and its bridges for a whole range."""
_MOST_HELD = 2**22
"""The most values that a block holds at once, when it keeps its holdings apart."""


class Totals(NamedTuple):
    """What a pass found: the wanted losses, and the book's value today with its standard error."""

    estimates: LossEstimates
    value: float
    value_error: float


def loss_shape(portfolio: Portfolio, sizes: HistoricalSizes) -> tuple[int, int]:
    """Return the losses' replicates, and the scenarios times each one's bridges."""
    assert portfolio.setting.scenario_list
    count = len(portfolio.setting.scenario_list.probabilities)
    return (sizes.replicates, sizes.bridges * count) if sizes.bridges else (1, count)


class Pass:
    """The blocks that value the `wanted` losses, as one part or `by_part`.

    A subbook that does not depend on the path is valued once in a scenario, for all its bridges.
    """

    def __init__(
        self, portfolio: Portfolio, sizes: HistoricalSizes, wanted: Mask, *, by_part: bool = False
    ) -> None:
        self.sizes, self._wanted, self._by_part = sizes, wanted, by_part
        self._model = scenario_model(portfolio, sizes.step_halvings)
        self._bridges = max(sizes.bridges, 1)
        self._wanted_scenarios = self.by_scenario(wanted) > 0
        parts = smallest_subbooks(portfolio, sizes.step_halvings, sizes.precision, by_part=by_part)
        self._subbooks: list[tuple[Subbook, bool]] = []
        for on_path in (False, True):
            some = [part for part in parts if (part.on_path and sizes.bridges > 0) == on_path]
            if some or not (parts or on_path):
                gathered = subbooks(some, self._lanes(on_path), sizes.paths)
                self._subbooks += [(subbook, on_path) for subbook in gathered]
        self.seconds = sum(self._seconds(*each) for each in self._subbooks)
        payoffs = (book.cost.payoffs * self._lanes(on_path) for book, on_path in self._subbooks)
        self.inner_samples = sizes.paths * sum(payoffs)

    def by_scenario(self, values: Array | Mask) -> Array:
        """Return the sums over each scenario's bridges, of values in the shape of the losses."""
        return np.asarray(values.reshape(len(values), -1, self._bridges).sum(axis=(0, 2)))

    def _lanes(self, on_path: bool) -> int:
        return int((self._wanted if on_path else self._wanted_scenarios).sum())

    def _repeats_for_steps(self, on_path: bool) -> int:
        return 2 if on_path and self._model.approximate and not self._by_part else 1

    def _lane_seconds(self, subbook: Subbook, on_path: bool, paths: int) -> float:
        seconds = subbook.cost.lane_seconds(paths) + self._model.cost_seconds * on_path + 1e-8
        return seconds * self._repeats_for_steps(on_path)

    def _seconds(self, subbook: Subbook, on_path: bool) -> float:
        lanes = self._lanes(on_path) * self._lane_seconds(subbook, on_path, self.sizes.paths)
        return subbook.cost.setup_seconds(self.sizes.paths) + lanes

    def _ranges(self, on_path: bool) -> Iterator[tuple[int, int, Indices]]:
        """Yield ranges of scenarios as (start, count, the lanes that are wanted in it).

        They depend on nothing that changes between passes, so that bridges stay the same.
        """
        count, step = len(self._wanted_scenarios), _MOST_LANES
        if on_path:
            lanes = min(_MOST_LANES, MOST_NORMALS / max(self._model.dimension, 1))
            step = max(int(lanes / (len(self._wanted) * self._bridges)), 1)
        for start in range(0, count, step):
            wanted = self._wanted_scenarios[start : start + step]
            if on_path:
                wanted = self._wanted[:, start * self._bridges : (start + step) * self._bridges]
            if wanted.any():
                yield start, min(step, count - start), np.flatnonzero(wanted)

    def _blocks_of(self, subbook: Subbook, on_path: bool) -> Iterator[HistoricalBlock]:
        cost, paths, rows = subbook.cost, self.sizes.paths, rows_of(subbook)
        fewest = cost.path + min(_LEAST_LANES, self._lanes(on_path)) * cost.lane_path
        repeats = min(power_of_two(max(paths * fewest / BLOCK_SECONDS, 1)), paths // 2)
        repeats = 1 if self._by_part else repeats
        # Lanes are not cut so fine that setting up would take most of each block.
        aim = max(
            block_seconds(self.seconds), min(cost.setup_seconds(paths // repeats), BLOCK_SECONDS)
        )
        most = max(aim / self._lane_seconds(subbook, on_path, paths // repeats), _LEAST_LANES)
        if self._by_part:
            most = min(most, max(_MOST_HELD / (len(rows) * (REPLICATES if cost.payoffs else 4)), 1))
        for start, count, chosen in self._ranges(on_path):
            for part in np.array_split(chosen, max(round(len(chosen) / most), 1)):
                for repeat in range(repeats):
                    yield HistoricalBlock(rows, on_path, start, count, part, repeat, repeats)

    def blocks(self) -> list[HistoricalBlock]:
        return [block for each in self._subbooks for block in self._blocks_of(*each)]

    def places(self, block: HistoricalBlock) -> Indices:
        """Return a block's lanes: among all the losses if it is on a path, else among scenarios."""
        if not block.on_path:
            return block.start + block.chosen
        replicates, within = np.divmod(block.chosen, block.count * self._bridges)
        return np.asarray(replicates * self._wanted.shape[1] + block.start * self._bridges + within)

    def totals(
        self, blocks: Sequence[HistoricalBlock], summaries: Sequence[HistoricalLosses]
    ) -> Totals:
        """Return the subbooks' sum. Their paths are independent, so their variances add."""
        by_lane = np.zeros((_SUMS, self._wanted.size))
        by_scenario = np.zeros((_SUMS, len(self._wanted_scenarios)))
        today: dict[tuple[bytes, int], tuple[float, float]] = {}
        for block, found in zip(blocks, summaries, strict=True):
            share, sums = 1 / block.repeats, by_lane if block.on_path else by_scenario
            places = self.places(block)
            for row, amounts in zip(sums, _addends(found, share), strict=True):
                row[places] += amounts
            today[block.rows[:1].tobytes(), block.repeat] = (
                share * found.value,
                share**2 * found.value_variance,
            )
        by_lane = by_lane.reshape(_SUMS, *self._wanted.shape)
        by_lane += by_scenario.repeat(self._bridges, axis=1)[:, np.newaxis]
        losses, variances, step_changes, step_variances, bridge_changes, *of_pricers = by_lane
        estimates = LossEstimates(
            losses=losses,
            errors=np.sqrt(variances),
            step_biases=bias_from_change(step_changes, step_variances),
            pricer_errors=BookErrors(*of_pricers).bound,
            bridge_changes=bridge_changes,
        )
        value, variance = np.sum([*today.values()], axis=0).tolist()
        return Totals(estimates, value, math.sqrt(variance))


_SUMS = 8


def _addends(found: HistoricalLosses, share: float) -> tuple[Array, ...]:
    """Return the `_SUMS` amounts that a block adds, if it has that share of its subbook's paths."""
    pricers = found.pricer_errors
    return (
        share * found.losses,
        share**2 * found.variances,
        share * found.step_changes,
        share**2 * found.step_variances,
        share * found.bridge_changes,
        share * pricers.bounds,
        share * pricers.changes,
        share * pricers.squared_scatter,
    )
