"""The global bases of Broadie, Du and Moallemi, and their two-pass weighted fit.

The whole simulated loss is regressed on functions of single state variables, with one inner
sample in each real-world scenario (equation 5). The second pass refits the same samples with the
weights N(sqrt(k) (fit - c) / Gamma) of equation 21, so that the fit is best where the tail is.

That equation is the posterior mean of Theorem 2's weight f'(L)^2 for the expected excess. We take
the same mean for a tranche, the mean and the second moment. VaR, ES and loss probability have no
such f', so they share the expected excess's weight, at the lowest of their thresholds. Several
measures' weights are added, each scaled to the same mean.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import laguerre

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.elementary import flat, normal_cdf_of
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import power_of_two
from engine.core.rounds import BLOCK_SECONDS, Round, Rounds, batches, block_task, gather
from engine.estimators.problem import Layer, ModelChoice, NestedProblem, Setup
from engine.measures import figures
from engine.measures.sketch import Sample
from engine.schema.measures import Mean, SecondMoment, Tranche
from engine.schema.methods import Regression

MOST_FUNCTIONS = 3000
_DEGREES = {"polynomial": 2, "laguerre": 4}
"""The defaults: the paper's quadratics, and as many functions as Longstaff and Schwartz use."""
_MOST_HINGES, _HINGE_REACH = 8, 5
"""A variable's hinges, all within so many of its deviations."""
_LAGUERRE_SCALES = (0.1, 0.5)
"""The least and the most that one deviation moves a Laguerre function's argument from 1."""
_LEAST_SAMPLES, _FIRST_SAMPLES, _THRESHOLD_SCENARIOS = 64, 2**15, 2**13
_BATCH_ELEMENTS, _LEAST_BATCH = 2**20, 256


@record
class StateVariable:
    """One axis of one group, with the prices at which its functions bend."""

    group: int
    axis: int
    can_knock_out: bool
    hinges: tuple[float, ...] = ()


@record
class TailWeight:
    """The second pass's weight on a scenario, as a function of the first pass's loss."""

    threshold: float
    """The lowest loss that a measure depends on."""
    first_pass_error: float
    """The paper's Gamma / sqrt(k), which we take to be the first pass's standard error."""
    bands: list[tuple[float, float]]
    """The ranges of loss in which some measure's f' is 1."""
    squared: bool
    """Whether the second moment is a measure, so that there is an f' of 2 L too."""
    scales: Array | None = None
    floor: float = 0.0
    """With no weight outside the tail, a noisy fit could swing back up there and invent one."""

    def terms(self, losses: Array) -> Array:
        """Return each f'(L)^2, averaged over the first pass's error: shape (terms, scenarios)."""
        error = self.first_pass_error
        ends = normal_cdf_of((losses - np.reshape(self.bands, (-1, 2, 1))) / error)
        return np.vstack([ends[:, 0] - ends[:, 1], *[losses**2 + error**2] * self.squared])

    def of(self, losses: Array) -> Array:
        assert self.scales is not None
        return self.scales @ self.terms(losses) + self.floor


@record
class BasisFit:
    """A basis, and the coefficients of the latest pass over its training `samples`."""

    kind: str
    degree: int
    variables: list[StateVariable]
    samples: int = 0
    coefficients: Array | None = None
    weight: TailWeight | None = None

    @property
    def size(self) -> int:
        return 1 + sum(v.can_knock_out + self.degree * (1 + len(v.hinges)) for v in self.variables)

    def functions(self, problem: NestedProblem, scenarios: Any, lanes: int) -> Iterator[Array]:
        """Yield the paper's Phi: each basis function in every scenario, shape (lanes,)."""
        yield np.ones(lanes)
        for variable in self.variables:
            group = problem.groups[variable.group]
            axis, (points, alive) = group.axes[variable.axis], group.coordinates(scenarios, lanes)
            x, factor = axis.deviations(points[variable.axis]), np.ones(lanes)
            if axis.kind == "price":
                x = np.expm1(x * axis.deviation) / axis.deviation
            if variable.can_knock_out:
                yield (factor := alive)
            if self.kind == "laguerre":
                # They take the variable over its typical value, as in Longstaff and Schwartz.
                ratio = np.maximum(1 + x * np.clip(axis.deviation, *_LAGUERRE_SCALES), 0.0)
                polynomials = laguerre.lagvander(ratio, self.degree - 1).T
                yield from factor * np.exp(-ratio / 2) * polynomials
                continue
            hinges = [(at * math.exp(-axis.centre) - 1) / axis.deviation for at in variable.hinges]
            for shape in (x, *(np.maximum(x - at, 0.0) for at in hinges)):
                power = factor
                for _ in range(self.degree):
                    yield (power := power * shape)

    def direct_losses(
        self, problem: NestedProblem, setup: Setup, scenarios: Any, lanes: int
    ) -> Array:
        """Return the scenarios' direct losses, with this fit in place of the splines."""
        assert self.coefficients is not None
        (losses,) = problem.model(replace(setup, fit=None)).direct(scenarios, lanes, [Layer.FIT])
        functions = self.functions(problem, scenarios, lanes)
        for coefficient, values in zip(self.coefficients, functions, strict=True):
            losses += coefficient * values
        return losses

    def report(self) -> dict[str, Any]:
        """Return the fields that it adds to a result's `method`."""
        found = {"basis": self.kind, "design": "scattered", "degree": self.degree}
        found |= {"basis_functions": self.size, "training_scenarios": self.samples}
        if self.weight:
            gamma = self.weight.first_pass_error * math.sqrt(self.samples)
            found |= {"weight_threshold": self.weight.threshold, "gamma": gamma}
        return found


def kind(options: Regression) -> str | None:
    """Return the global basis that the options ask for, if any."""
    if options.basis is None:
        return "polynomial" if options.weighted or options.degree or options.hinges else None
    return None if options.basis == "spline" else options.basis


def basis_for(problem: NestedProblem, fitted: Sequence[int], options: Regression) -> BasisFit:
    """Return the basis that the options ask for, on each state variable of these groups."""
    name = kind(options) or "polynomial"
    variables: dict[object, StateVariable] = {}
    kinks: dict[object, set[float]] = defaultdict(set)
    for index in fitted:
        group = problem.groups[index]
        window, claims = group.state.knock_out, [holding.claim for holding in group.holdings]
        # A barrier that is watched only at the horizon is a function of the price, not a state.
        window = window if window and (window.start < window.end or window.dates) else None
        event = (window, group.state.regime) if window or group.state.regime else None
        levels = [level for claim in claims for level in claim.kinks]
        if options.hinges == "barriers":
            levels = [barrier.level for claim in claims for barrier in claim.barriers]
        for place, axis in enumerate(group.axes):
            key = (axis.kind, axis.asset, event, axis.kind == "average" and group.state.fixings)
            variables.setdefault(key, StateVariable(index, place, event is not None))
            if axis.kind == "price" and name == "polynomial" and options.hinges != "none":
                near = _HINGE_REACH * axis.deviation
                kinks[key] |= {at for at in levels if at and abs(math.log(at) - axis.centre) < near}
    for each, prices in kinks.items():
        hinges = sorted(prices)[:: max(math.ceil(len(prices) / _MOST_HINGES), 1)]
        variables[each] = replace(variables[each], hinges=tuple(hinges))
    return BasisFit(name, options.degree or _DEGREES[name], list(variables.values()))


@record
class BasisPass:
    """What the blocks of one pass share."""

    setup: Setup
    basis: BasisFit


@block_task
def basis_block(problem: NestedProblem, shared: BasisPass, scenarios: tuple[int, int]) -> Array:
    """Return the normal equations of a (start, stop) of training scenarios, the loss's row last."""
    setup, basis, (start, stop) = shared.setup, shared.basis, scenarios
    model, sampler = problem.model(setup), problem.fitted_sampler(setup.choice)
    stream, controls = Stream(problem.goal.seed, "basis", start), sampler.controls(0)
    sums, once = np.zeros((basis.size + 1, basis.size + 1)), np.ones_like(controls)
    size = max(power_of_two(_BATCH_ELEMENTS / (basis.size + model.dimension)), _LEAST_BATCH)
    for batch in batches(stop - start, size):
        lanes = batch.stop - batch.start
        states = model.scenarios(stream.normals(model.dimension, lanes))
        inner = sampler.given(states, lanes)
        loss = inner.mean(np.arange(lanes), once, controls, stream, stratified=False)
        functions = basis.functions(problem, states, lanes)
        rows = np.array([*(flat(values, (lanes,)) for values in functions), loss])
        if basis.weight:
            rows *= np.sqrt(basis.weight.of(basis.direct_losses(problem, setup, states, lanes)))
        sums += rows @ rows.T
    return sums


@block_task
def weight_block(problem: NestedProblem, shared: BasisPass, first_pass_error: float) -> TailWeight:
    """Return the second pass's weight, with its thresholds and scales from the first pass."""
    model, lanes = problem.model(shared.setup), _THRESHOLD_SCENARIOS
    measures = problem.goal.measures
    states = model.scenarios(Stream(problem.goal.seed, "threshold").normals(model.dimension, lanes))
    losses = shared.basis.direct_losses(problem, shared.setup, states, lanes)
    sample = Sample(losses, np.ones(lanes))
    starts = [float(sample.quantile(tail)) for tail in figures.tails(measures)]
    starts += figures.thresholds([m for m in measures if not isinstance(m, Tranche)])
    bands = [(m.attachment, m.detachment) for m in measures if isinstance(m, Tranche)]
    bands += [(min(starts), math.inf)] if starts else []
    lowest = min((low for low, _ in bands), default=float(sample.losses[0]))
    bands += [(-math.inf, math.inf) for m in measures if isinstance(m, Mean)]
    squared = any(isinstance(m, SecondMoment) for m in measures)
    weight = TailWeight(lowest, max(first_pass_error, problem.rounding), bands, squared)
    means = weight.terms(sample.losses).mean(axis=1)
    means[: len(bands)] = np.maximum(means[: len(bands)], 1 / lanes)
    floor = min(first_pass_error / (sample.deviation + problem.rounding), 1) ** 2 + 1e-9
    return replace(weight, scales=means[: len(bands)].min(initial=1.0) / means, floor=floor)


def least_squares(sums: Array, samples: int) -> tuple[Array, float]:
    """Return equation 5's coefficients, and the fit's standard error averaged over scenarios."""
    scale = np.sqrt(np.diag(sums)[:-1])
    scale[scale == 0] = 1
    gram = sums[:-1, :-1] / np.outer(scale, scale)
    # Directions that the samples say nothing of are left out.
    solution, _, rank, _ = np.linalg.lstsq(gram, sums[:-1, -1] / scale, rcond=1e-12)
    residual = max(sums[-1, -1] - solution / scale @ sums[:-1, -1], 0.0) / samples
    return solution / scale, math.sqrt(residual * rank / samples)


class GlobalRegression:
    """Runs the one or two passes, again whenever more training samples are called for."""

    def __init__(self, problem: NestedProblem, options: Regression) -> None:
        self._problem, self._options, self.inner_samples = problem, options, 0.0
        self._samples, self._first_pass_error = _FIRST_SAMPLES, math.inf
        self._fitted: BasisFit | None = None
        self._choice: ModelChoice | None = None

    def reduce_variance(self, deviation: float) -> bool:
        """Train further, unless the noise is already so small that the gap must be the basis's."""
        if noisy := self._first_pass_error >= self._problem.goal.relative * deviation / 4:
            self._samples *= 4
        return noisy

    def fit(self, setup: Setup, allowance: float, *, essential: bool) -> Rounds[BasisFit | None]:
        """Return the fitted basis, or None if the time or the inner samples ran out."""
        if self._fitted and (self._fitted.samples, self._choice) == (self._samples, setup.choice):
            return self._fitted
        problem, sampler = self._problem, self._problem.fitted_sampler(setup.choice)
        each = float(sampler.inner_samples(plain := sampler.controls(0)).sum())
        if essential and (problem.goal.spends_budget or self._samples * each > allowance):
            self._samples = max(int(allowance / each), _LEAST_SAMPLES)
        elif self._samples * each > allowance:
            return None
        samples = self._samples
        basis = replace(basis_for(problem, setup.choice.fitted, self._options), samples=samples)
        seconds = problem.model(setup).cost_seconds + sampler.cost_seconds(plain).sum()
        seconds += basis.size * (5e-9 + 5e-11 * basis.size)
        step = max(power_of_two(BLOCK_SECONDS / seconds), 4 * basis.size)
        blocks = [(part.start, part.stop) for part in batches(samples, step)]
        for weighted in [False, True][: 1 + self._options.weighted]:
            if weighted:
                shared, cost = BasisPass(setup, basis), _THRESHOLD_SCENARIOS * seconds
                weighting = Round(weight_block, [self._first_pass_error], shared, cost, essential)
                if not (found := (yield from gather(weighting))):
                    return None
                basis = replace(basis, weight=found[0])
            # The second pass draws the same samples again, which is cheaper than keeping them.
            work = Round(basis_block, blocks, BasisPass(setup, basis), samples * seconds, essential)
            if not (parts := (yield from gather(work))):
                return None
            coefficients, error = least_squares(np.sum(parts, axis=0), samples)
            basis = replace(basis, coefficients=coefficients)
            if not weighted:
                self._first_pass_error = error
        self.inner_samples += samples * each
        self._fitted, self._choice = basis, setup.choice
        return basis
