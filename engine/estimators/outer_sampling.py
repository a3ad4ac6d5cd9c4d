"""The blocks that draw scenarios and fill sketches."""

from collections import defaultdict
from typing import Any

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import Payload, block_task
from engine.estimators.fitting import bases
from engine.estimators.importance_sampling import Proposal, Scenarios
from engine.estimators.nesting.scheme import SCHEMES, Entry, InnerMeans
from engine.estimators.problem import LossModel, NestedProblem
from engine.measures import sketch

TWIN_EVERY = 4
"""One batch of scenarios in so many is run again with coarser time steps and other fits."""


def batch_size(model: LossModel) -> int:
    """Scenarios of each replicate to draw at once: few enough to stay near the cache."""
    return power_of_two(np.clip(2**22 / (REPLICATES * model.dimension), 4, 512))


def drawer_for(
    model: LossModel,
    setup: Payload,
    scenarios: Any,
    lanes: int,
    stream: Stream,
    *,
    coarse: bool = False,
) -> InnerMeans | None:
    if model.inner is None:
        return None
    return InnerMeans(
        model.inner, model.inner.given(scenarios, lanes, coarse=coarse), setup["plan"], stream
    )


class _Recorder:
    """Turns batches of scenarios into one block's summary."""

    def __init__(self, problem: NestedProblem, setup: Payload, block: Payload) -> None:
        self._problem, self._setup, self._block = problem, setup, block
        self._model, self._edges = problem.model(setup), setup["edges"]
        shape = (REPLICATES, sketch.width(self._edges))
        self.sketches: dict[str, Array] = defaultdict(lambda: np.zeros(shape))
        self.grain = np.zeros((2, len(self._edges) + 1))
        self.totals: dict[str, float] = defaultdict(float)

    def add(self, normals: Array, weights: Array, start: int, *, twin: bool, varied: bool) -> None:
        """`twin` adds the coarser time steps, and `varied` the fit's other layers."""
        setup, model, lanes = self._setup, self._model, len(weights)
        first_stratum, rows = self._block["first_stratum"], np.arange(lanes)
        replicates = rows // (lanes // REPLICATES)
        key = (self._problem.goal.seed, "inner", setup["epoch"], self._block["stratum"], start)
        scenarios = model.scenarios(normals)
        layers = ["main", "own", "rough"] if varied else ["main"]
        direct, *variants = model.direct(setup, scenarios, lanes, layers)
        plain = direct
        entries: list[Entry] = []
        if drawer := drawer_for(model, setup, scenarios, lanes, Stream(*key)):
            plain, entries = SCHEMES[setup["scheme"]].entries(
                drawer, direct, self._block["stratum"]
            )
            self.totals["seconds"] += drawer.seconds
            self.totals["draws"] += drawer.draws
            self.totals["inner_samples"] += drawer.inner_samples
        if "basis" in setup and first_stratum:
            fitted = bases.predict(self._problem, setup, scenarios, lanes)
            entries.append(Entry("reported", rows, plain + (fitted - direct), 1.0))
        if twin:
            coarse = model.scenarios(normals, coarse=True)
            (rough,) = model.direct(setup, coarse, lanes, ["coarse"])
            entries.append(
                Entry("steps", rows, rough + self._twin(coarse, rows, key, coarse=True), 1.0)
            )
            entries.append(
                Entry("steps", rows, direct + self._twin(scenarios, rows, key, coarse=False), -1.0)
            )
            self.totals["twin_count"] += lanes // REPLICATES
        bins = sketch.bins_of(self._edges, plain)
        sketch.accumulate(bins, replicates, plain, weights, self.sketches["base"])
        self.grain += [np.bincount(bins, w, len(self._edges) + 1) for w in (weights, weights**2)]
        if varied:
            own, rough = (variant - direct for variant in variants)
            entries.append(Entry("own", rows, plain + own, 1.0))
            for name, amounts in (
                ("unvaried", plain),
                ("own_change", own),
                ("rough_change", rough),
            ):
                sketch.accumulate(bins, replicates, amounts, weights, self.sketches[name])
            self.totals["varied_count"] += lanes // REPLICATES
        for name, chosen, losses, coefficient, instead in entries:
            sketch.accumulate(
                sketch.bins_of(self._edges, losses),
                replicates[chosen],
                losses if instead is None else instead,
                weights[chosen] * coefficient,
                self.sketches[name],
            )
        self.totals["count"] += lanes // REPLICATES

    def _twin(
        self, scenarios: Any, rows: Any, key: tuple[Any, ...], *, coarse: bool
    ) -> Array | float:
        """The inner part of the loss, from the same normals whichever the step."""
        drawer = drawer_for(
            self._model, self._setup, scenarios, len(rows), Stream(*key, "twin"), coarse=coarse
        )
        if drawer is None:
            return 0.0
        losses = drawer.mean(rows, self._setup["plan"]["samples"])
        self.totals["inner_samples"] += drawer.inner_samples
        return losses


@block_task
def scenario_block(problem: NestedProblem, setup: Payload, block: Payload) -> Payload:
    """Sketch each replicate's scenarios `start` to `start + count` of one stratum."""
    model, proposal = problem.model(setup), Proposal(**setup["proposal"])
    key = (problem.goal.seed, "scenarios", setup["epoch"], block["stratum"])
    source, recorder = Scenarios(proposal, model, key), _Recorder(problem, setup, block)
    size, end = batch_size(model), block["start"] + block["count"]
    for start in range(block["start"], end, size):
        normals, weights = source.draw(start, min(size, end - start))
        checked = block["first_stratum"] and start // size % TWIN_EVERY == 0
        varied = checked and bool(setup["fitted"] or setup["baseline"].get("layered"))
        recorder.add(normals, weights, start, twin=checked and model.approximate, varied=varied)
    totals = {"inner_samples": 0.0, **recorder.totals}
    return {"sketches": dict(recorder.sketches), "grain": recorder.grain, "totals": totals}
