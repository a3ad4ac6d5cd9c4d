"""Choosing the parts of a study: as the request names them, or the quickest for this book."""

import math
from typing import NamedTuple

import numpy as np

from engine.estimators.fitter import Fitter
from engine.estimators.kernel import Smoother
from engine.estimators.mlmc import MANY_UNITS, MultilevelScheme
from engine.estimators.nested import NestedScheme
from engine.estimators.problem import Problem
from engine.estimators.regression import Splines
from engine.estimators.scheme import Scheme, cost_of
from engine.estimators.study import Study
from engine.rounds import Rounds
from engine.schema.methods import AnyMethod, Auto, Kernel, Multilevel, Nested, Regression
from engine.valuation.tables import resolving_nodes

_TOO_SHARP = 40_000
"""Nodes that a group's shape would need, beyond which nested sampling values it better."""


class Choice(NamedTuple):
    study: Study
    method: str
    reason: str


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _shared_paths() -> NestedScheme:
    """For groups with many dimensions, where a path costs far more than a payoff."""
    return NestedScheme(Nested(type="nested", independent_repricing=False))


def _as_named(
    problem: Problem, method: AnyMethod, *, discretised: bool
) -> tuple[Fitter | None, Scheme]:
    most = method.max_dimensions if isinstance(method, Kernel) else math.inf
    match method:
        case Nested():
            return None, NestedScheme(method)
        case Multilevel():
            return None, MultilevelScheme(method, discretised=discretised)
    groups = [index for index, group in enumerate(problem.groups) if group.dimensions <= most]
    if not groups:
        return None, _shared_paths()
    if isinstance(method, Kernel):
        return Smoother(problem, groups, method), _shared_paths()
    assert isinstance(method, Regression)
    return Splines(problem, groups, method), _shared_paths()


def _subsampling_pays(study: Study) -> bool:
    """Whether even the fewest samples of every position are far more than the noise calls for."""
    inner, scheme, pilot = study.model.inner, study.scheme, study.pilot
    if inner is None or scheme is None or len(scheme.plan["modes"]) < MANY_UNITS:
        return False
    noise = float(np.average(pilot.noise, weights=pilot.weights)) / pilot.signal
    seconds = cost_of(inner, scheme.plan, scheme.plan["samples"]).seconds
    return noise < 0.05 and seconds > 10 * pilot.outer_seconds


def choose(
    problem: Problem, method: AnyMethod, *, simulated: bool, discretised: bool
) -> Rounds[Choice]:
    """A study that has had its pilot."""
    tilt = method.importance_sampling
    if not simulated:
        study = Study(problem, None, None, tilt=tilt)
        yield from study.prepare()
        reason = "No position needs inner simulation, so each scenario is revalued in full."
        return Choice(study, "full_revaluation", reason)
    if not isinstance(method, Auto):
        study = Study(problem, *_as_named(problem, method, discretised=discretised), tilt=tilt)
        yield from study.prepare()
        if isinstance(method, Nested | Multilevel) or study.scheme is None:
            return Choice(study, method.type, "The request names this method.")
        if study.fitter is None:
            reason = (
                f"The request names {method.type}, but every group has too many dimensions to fit."
            )
            return Choice(study, "nested", reason)
        reason = (
            "The request names this method; groups with too many dimensions use nested sampling."
        )
        return Choice(study, method.type, reason)

    smooth = [
        index
        for index, group in enumerate(problem.groups)
        if group.dimensions == 1 or math.prod(resolving_nodes(group, 1.0)) <= _TOO_SHARP
    ]
    fitter = Splines(problem, smooth, Regression(type="regression")) if smooth else None
    study = Study(problem, fitter, _shared_paths(), tilt=tilt)
    yield from study.prepare()
    rest = "have too many dimensions to fit, and use nested sampling"
    if _subsampling_pays(study):
        study.scheme = MultilevelScheme(Multilevel(type="mlmc"), discretised=discretised)
        study.setup["independent"] = True
        yield from study.run_pilot()
        rest = "are too many to sample each, and use multilevel sub-sampling"
    if fitter is None:
        assert study.scheme is not None
        return Choice(study, study.scheme.name, f"The simulated positions {rest}.")
    most = max(problem.groups[index].dimensions for index in smooth)
    fitted = f"{_counted(len(smooth), 'group')} of at most {_counted(most, 'state variable')}"
    if study.scheme is None:
        reason = f"The simulated positions form {fitted}, which splines fit quickest."
    else:
        reason = f"Splines fit {fitted}; the other simulated positions {rest}."
    return Choice(study, "regression", reason)
