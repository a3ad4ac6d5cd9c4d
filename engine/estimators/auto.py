"""Choosing the parts of a study: as the request names them, or the quickest for this book."""

import math
from typing import NamedTuple

import numpy as np

from engine.core.rounds import Rounds
from engine.estimators.driver import Driver
from engine.estimators.fitting.fitter import Fitter
from engine.estimators.fitting.kernel_smoothing import Smoother
from engine.estimators.fitting.regression import Splines, resolvable
from engine.estimators.nesting.mlmc import MultilevelScheme
from engine.estimators.nesting.nested import NestedScheme
from engine.estimators.nesting.scheme import Scheme
from engine.estimators.problem import NestedProblem
from engine.schema.methods import AnyMethod, Auto, Kernel, Multilevel, Nested, Regression

_MULTILEVEL_DRAWS = 400
"""What a multilevel scenario costs in draws, for each unit of inner noise over the loss's."""
_NESTED_SAMPLES = 2.5
"""What a nested scenario costs at the least, in samples of each unit."""


class Choice(NamedTuple):
    study: Driver
    method: str
    reason: str


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _shared_paths() -> NestedScheme:
    """For groups with many dimensions, where a path costs far more than a payoff.

    It takes more samples than `nested` would, so that the bias bound is a small part of the width.
    """
    return NestedScheme(Nested(type="nested", independent_repricing=False), settled=28)


def _as_named(
    problem: NestedProblem, method: AnyMethod, *, discretised: bool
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


def _subsampling_pays(study: Driver, units: int) -> bool:
    """Whether a multilevel scenario takes fewer draws than the fewest samples of every unit."""
    pilot = study.pilot
    noise = float(np.average(pilot.noise, weights=pilot.weights)) / pilot.signal
    return _MULTILEVEL_DRAWS * max(noise, 1) < _NESTED_SAMPLES * units


def choose(
    problem: NestedProblem, method: AnyMethod, *, simulated: bool, discretised: bool
) -> Rounds[Choice]:
    """A study that has had its pilot."""
    tilt = method.importance_sampling
    if not simulated:
        study = Driver(problem, None, None, tilt=tilt)
        yield from study.prepare()
        reason = "No position needs inner simulation, so each scenario is revalued in full."
        return Choice(study, "full_revaluation", reason)
    if not isinstance(method, Auto):
        study = Driver(problem, *_as_named(problem, method, discretised=discretised), tilt=tilt)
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

    smooth = [index for index, group in enumerate(problem.groups) if resolvable(group)]
    fitter: Fitter | None = None
    how = "Splines are the quickest fit to"
    if smooth:
        fitter = splines = Splines(problem, smooth, Regression(type="regression"))
        if problem.goal.inner_samples < math.inf and splines.starved():
            fitter = Smoother(problem, smooth, Kernel(type="kernel"))
            how = "The budget is too small for a grid of splines, so kernels smooth"
    study = Driver(problem, fitter, _shared_paths(), tilt=tilt)
    units = len(study.model.inner.sizes) if study.model.inner else 0
    # The multilevel pilot goes first, since its cost does not grow with the units.
    many = _NESTED_SAMPLES * units > _MULTILEVEL_DRAWS
    if many:
        study.use(MultilevelScheme(Multilevel(type="mlmc"), discretised=discretised))
    yield from study.prepare()
    rest = "cannot be fitted, and are so many that multilevel sub-sampling is quickest"
    if not (many and _subsampling_pays(study, units)):
        rest = "are too wide or too sharp to fit, and use nested sampling"
        if many:
            study.use(_shared_paths())
            yield from study.run_pilot()
    if fitter is None:
        assert study.scheme is not None
        return Choice(study, study.scheme.name, f"The simulated positions {rest}.")
    most = max(problem.groups[index].dimensions for index in smooth)
    states = f"up to {most} state variables" if most > 1 else "one state variable"
    fitted = f"{_counted(len(smooth), 'group')} of positions on {states}"
    others = f"; the other simulated positions {rest}" if study.scheme else ""
    return Choice(study, fitter.name, f"{how} {fitted}{others}.")
