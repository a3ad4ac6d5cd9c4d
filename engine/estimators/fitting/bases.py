"""The global bases of Broadie, Du and Moallemi, and their two-pass weighted fit.

The whole simulated loss is regressed on functions of single state variables, with one inner
sample in each real-world scenario (equation 5). The second pass refits the same samples with the
weights N(sqrt(k) (fit - c) / Gamma) of equation 21, so that the fit is best where the tail is.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import laguerre

from engine.core.arrays import Array
from engine.core.kernels.elementary import flat, normal_cdf_of
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import power_of_two
from engine.core.rounds import BLOCK_SECONDS, Payload, Round, Rounds, block_task, gather
from engine.estimators.problem import NestedProblem
from engine.measures import figures
from engine.measures.sketch import Sample
from engine.schema.methods import Regression

MOST_FUNCTIONS = 3000
_MOST_HINGES = 8
_FIRST_SAMPLES = 2**15


def kind(options: Regression) -> str | None:
    """The global basis that the options ask for, if any."""
    if options.basis is None:
        return "polynomial" if options.weighted or options.degree or options.hinges else None
    return None if options.basis == "spline" else options.basis


def variables(problem: NestedProblem, fitted: Sequence[int], options: Regression) -> list[Payload]:
    """Each distinct state variable: a group and axis that show it, and its hinge points."""
    shown: dict[object, Payload] = {}
    kinks: dict[object, set[float]] = defaultdict(set)
    for index in fitted:
        group = problem.groups[index]
        gate = group.state.knock_out
        # A gate that looks only at the horizon is a function of the price, not a state.
        gated = gate is not None and gate.start < gate.end
        for place, axis in enumerate(group.axes):
            name = (
                axis.kind,
                axis.asset,
                gate if gated else None,
                group.state.fixings if axis.kind == "average" else None,
            )
            shown.setdefault(name, {"group": index, "axis": place, "gated": gated})
            if axis.kind == "price" and kind(options) == "polynomial" and options.hinges != "none":
                for holding in group.holdings:
                    claim = holding.claim
                    levels = (
                        [w.level for w in claim.barriers]
                        if options.hinges == "barriers"
                        else claim.kinks
                    )
                    near = (
                        level
                        for level in levels
                        if abs(math.log(max(level, 1e-300)) - axis.centre) < 5 * axis.deviation
                    )
                    kinks[name].update(near)
    for key, variable in shown.items():
        levels = sorted(kinks[key])
        variable["hinges"] = levels[:: max(math.ceil(len(levels) / _MOST_HINGES), 1)]
    return list(shown.values())


def _degree(options: Regression) -> int:
    return options.degree or (2 if kind(options) == "polynomial" else 4)


def size(chosen: Sequence[Payload], options: Regression) -> int:
    return 1 + sum(int(v["gated"]) + _degree(options) * (1 + len(v["hinges"])) for v in chosen)


def _functions(
    problem: NestedProblem, basis: Payload, scenarios: Any, lanes: int
) -> Iterator[Array]:
    yield np.ones(lanes)
    for variable in basis["variables"]:
        group = problem.groups[variable["group"]]
        axis, (points, gate) = group.axes[variable["axis"]], group.coordinates(scenarios, lanes)
        x = axis.deviations(points[variable["axis"]])
        hinges = [
            (level * math.exp(-axis.centre) - 1) / axis.deviation for level in variable["hinges"]
        ]
        if axis.kind == "price":
            x = np.expm1(x * axis.deviation) / axis.deviation
        if variable["gated"]:
            yield gate
        factor = gate if variable["gated"] else 1.0
        if basis["kind"] == "laguerre":
            # On the variable over its typical value, as Longstaff and Schwartz use them.
            ratio = np.maximum(1 + x * min(max(axis.deviation, 0.1), 0.5), 0.0)
            yield from (
                factor * np.exp(-ratio / 2) * laguerre.lagvander(ratio, basis["degree"] - 1).T
            )
            continue
        for shape in (x, *(np.maximum(x - at, 0.0) for at in hinges)):
            power = factor * np.ones(lanes)
            for _ in range(basis["degree"]):
                power = power * shape
                yield power


def predict(problem: NestedProblem, setup: Payload, scenarios: Any, lanes: int) -> Array:
    """The direct loss, with the global fit in place of the splines."""
    basis = setup["basis"]
    (loss,) = problem.model(setup).direct(setup, scenarios, lanes, ["unfitted"])
    for coefficient, values in zip(
        basis["coefficients"], _functions(problem, basis, scenarios, lanes), strict=True
    ):
        loss += coefficient * values
    return loss


@block_task
def basis_block(problem: NestedProblem, setup: Payload, block: Payload) -> Payload:
    """The normal equations of some training scenarios: weighted, if there is a first pass."""
    model, basis, sampler = problem.model(setup), setup["basis"], problem.fitted_sampler(setup)
    stream, controls = Stream(problem.goal.seed, "basis", block["start"]), sampler.controls(0)
    terms = basis["size"]
    sums, batch = (
        np.zeros((terms + 1, terms + 1)),
        max(power_of_two(2**20 / (terms + model.dimension)), 256),
    )
    for first in range(0, block["count"], batch):
        lanes = min(batch, block["count"] - first)
        scenarios = model.scenarios(stream.normals(model.dimension, lanes))
        loss = sampler.given(scenarios, lanes).mean(
            np.arange(lanes), np.ones_like(controls), controls, stream
        )
        rows = np.array(
            [*(flat(f, (lanes,)) for f in _functions(problem, basis, scenarios, lanes)), loss]
        )
        if "threshold" in basis:
            distance = (predict(problem, setup, scenarios, lanes) - basis["threshold"]) / basis[
                "blur"
            ]
            # With no weight outside the tail, a noisy fit could swing back up there and invent one.
            rows *= np.sqrt(normal_cdf_of(distance) + basis["floor"])
        sums += rows @ rows.T
    return {"sums": sums}


@block_task
def threshold_block(problem: NestedProblem, setup: Payload, block: Payload) -> Payload:
    """The lowest loss that any measure depends on, according to the first pass."""
    model, lanes, measures = problem.model(setup), block["count"], problem.goal.measures
    scenarios = model.scenarios(
        Stream(problem.goal.seed, "threshold").normals(model.dimension, lanes)
    )
    sample = Sample(predict(problem, setup, scenarios, lanes), np.ones(lanes))
    levels = [float(sample.quantile(tail)) for tail in figures.tails(measures)]
    threshold = min([*levels, *figures.thresholds(measures)], default=float(sample.losses[0]))
    return {"threshold": threshold, "deviation": sample.deviation}


def _solve(sums: Array) -> tuple[Array, int]:
    """Least squares that ignores directions the samples say nothing of. Also gives the rank."""
    scale = np.sqrt(np.diag(sums)[:-1])
    scale[scale == 0] = 1
    gram = sums[:-1, :-1] / np.outer(scale, scale)
    solution, _, rank, _ = np.linalg.lstsq(gram, sums[:-1, -1] / scale, rcond=1e-12)
    return solution / scale, int(rank)


class GlobalFit:
    def __init__(self, problem: NestedProblem, options: Regression) -> None:
        self._problem, self._options = problem, options
        self._samples, self._blur = _FIRST_SAMPLES, math.inf
        self._fitted: Payload = {}
        self.inner_samples = 0.0

    def steady(self, deviation: float) -> bool:
        """Train further, unless the noise is already so small that the gap must be the basis's."""
        if self._blur < self._problem.goal.relative * deviation / 4:
            return False
        self._samples *= 4
        return True

    def fit(self, setup: Payload, allowance: float, *, essential: bool) -> Rounds[Payload | None]:
        problem, options = self._problem, self._options
        if self._fitted.get("samples") == self._samples:
            return self._fitted
        sampler = problem.fitted_sampler(setup)
        each = float(sampler.inner_samples(sampler.controls(0)).sum())
        if essential and (problem.goal.spends_budget or self._samples * each > allowance):
            self._samples = max(int(allowance / each), 64)
        elif self._samples * each > allowance:
            return None
        chosen = variables(problem, setup["fitted"], options)
        terms, samples = size(chosen, options), self._samples
        basis: Payload = {
            "kind": kind(options),
            "degree": _degree(options),
            "variables": chosen,
            "size": terms,
            "samples": samples,
        }
        seconds = problem.model(setup).seconds(setup) + sampler.seconds(sampler.controls(0)).sum()
        seconds += terms * (5e-9 + 5e-11 * terms)
        step = max(power_of_two(BLOCK_SECONDS / seconds), 4 * terms)
        blocks = [
            {"start": start, "count": min(step, samples - start)}
            for start in range(0, samples, step)
        ]
        for weighted in [False, True][: 1 + options.weighted]:
            if weighted:
                found = yield from gather(
                    Round(
                        threshold_block,
                        [{"count": 2**13}],
                        {**setup, "basis": basis},
                        2**13 * seconds,
                        essential,
                    )
                )
                if found is None:
                    return None
                basis = {
                    **basis,
                    "threshold": found[0]["threshold"],
                    "blur": max(self._blur, problem.rounding),
                    "floor": min(self._blur / (found[0]["deviation"] + problem.rounding), 1) ** 2
                    + 1e-9,
                }
            # The second pass draws the same samples again, which is cheaper than keeping them.
            parts = yield from gather(
                Round(basis_block, blocks, {**setup, "basis": basis}, samples * seconds, essential)
            )
            if parts is None:
                return None
            sums = np.sum([part["sums"] for part in parts], axis=0)
            coefficients, rank = _solve(sums)
            basis = {**basis, "coefficients": coefficients}
            if not weighted:
                # Gamma / sqrt(k): the standard error of the first pass, averaged over scenarios.
                residual = max(sums[-1, -1] - coefficients @ sums[:-1, -1], 0.0) / samples
                self._blur = math.sqrt(residual * rank / samples)
        self.inner_samples += samples * each
        self._fitted = basis
        return basis

    def report(self) -> Payload:
        fitted = self._fitted
        found = {
            "basis": fitted["kind"],
            "design": "scattered",
            "degree": fitted["degree"],
            "basis_functions": fitted["size"],
            "training_scenarios": fitted["samples"],
        }
        if "threshold" in fitted:
            found.update(
                weight_threshold=fitted["threshold"],
                gamma=fitted["blur"] * math.sqrt(fitted["samples"]),
            )
        return found
