"""Choosing a fitter and a scheme: as the request names them, or the quickest for this book."""

import math
from typing import NamedTuple

from engine.core.rounds import Rounds
from engine.estimators.driver import Driver
from engine.estimators.fitting.fitter import MOST_GROUPS, Fitter
from engine.estimators.fitting.kernel_smoothing import KernelFitter
from engine.estimators.fitting.regression import SplineFitter, is_rough, resolvable
from engine.estimators.nesting.mlmc import MultilevelScheme
from engine.estimators.nesting.nested import NestedScheme
from engine.estimators.nesting.scheme import Scheme
from engine.estimators.problem import InnerSampler, NestedProblem
from engine.schema.methods import AnyMethod, Auto, Kernel, Multilevel, Nested, Regression
from engine.valuation.groups import MOST_DIMENSIONS, Group

_MULTILEVEL_DRAWS = 400
"""What a multilevel scenario costs in draws, for each unit of inner noise over the loss's."""
_NESTED_SAMPLES = 2.5
"""What a nested scenario costs at the least, in samples of each unit."""
_PILOT_CALLS, _PILOT_SHARE = 2, 1 / 6
"""About how often a scheme's pilots call on every unit, and a spare one's share of the cap."""
_FIT_SHARE, _QUICK_FIT = 1 / 4, 0.5
"""There is no fit if the smallest takes over this share of the time cap, and over these seconds."""
_SIGNAL_TO_NOISE = 28
"""More than `nested` asks for, so that the bias bound is a small part of the width."""


class Choice(NamedTuple):
    """A driver that has had its pilot, with the method's name and why it was chosen."""

    driver: Driver
    method: str
    reason: str


def _shared_paths() -> NestedScheme:
    """Return the scheme for groups with many dimensions, where a path costs far more than a payoff.

    Gordy and Juneja's section 2.6 prefers independent repricing, which would simulate it for each.
    """
    options = Nested(type="nested", independent_repricing=False)
    return NestedScheme(options, signal_to_noise=_SIGNAL_TO_NOISE)


def _fittable(group: Group, most_dimensions: float) -> bool:
    """Student's tails make every axis several times as long, which three axes cannot afford."""
    fat_tailed = group.axes[0].degrees_of_freedom is not None
    return group.dimensions <= min(most_dimensions, MOST_DIMENSIONS - fat_tailed)


def _named(problem: NestedProblem, method: AnyMethod, *, discretised: bool) -> Rounds[Choice]:
    fitter: Fitter | None = None
    scheme: Scheme = _shared_paths()
    most = method.max_dimensions if isinstance(method, Kernel) else math.inf
    match method:
        case Nested():
            scheme = NestedScheme(method)
        case Multilevel():
            scheme = MultilevelScheme(method, discretised=discretised)
        case _ if groups := [i for i, g in enumerate(problem.groups) if _fittable(g, most)][
            :MOST_GROUPS
        ]:
            if isinstance(method, Kernel):
                fitter = KernelFitter(problem, groups, method)
            elif isinstance(method, Regression):
                fitter = SplineFitter(problem, groups, method)
    driver = Driver(problem, fitter, scheme, tilt=method.importance_sampling)
    yield from driver.prepare()
    if isinstance(method, Nested | Multilevel) or driver.scheme is None:
        return Choice(driver, method.type, "The request names this method.")
    if fitter is None:
        reason = f"The request names {method.type}, but every group has too many dimensions to fit."
        return Choice(driver, "nested", reason)
    reason = "The request names this method; groups with too many dimensions use nested sampling."
    return Choice(driver, method.type, reason)


def _affords_two_pilots(problem: NestedProblem, inner: InnerSampler | None) -> bool:
    if inner is None:
        return False
    seconds = _PILOT_CALLS * inner.call_seconds(inner.controls(0)).sum()
    return bool(seconds <= _PILOT_SHARE * problem.goal.seconds)


def _quickest(problem: NestedProblem, *, tilt: bool, discretised: bool) -> Rounds[Choice]:
    roughly = is_rough(problem)
    smooth = [
        index
        for index, group in enumerate(problem.groups)
        if _fittable(group, math.inf) and resolvable(group, roughly=roughly)
    ][:MOST_GROUPS]
    fitter: Fitter | None = None
    how = "Splines are the quickest fit to"
    if smooth:
        fitter = splines = SplineFitter(problem, smooth, Regression(type="regression"))
        if problem.goal.inner_samples < math.inf and not splines.affords_grids():
            fitter = KernelFitter(problem, smooth, Kernel(type="kernel"))
            how = "The budget is too small for a grid of splines, so kernels smooth"
    if hurried := bool(
        fitter and fitter.least_seconds > max(_FIT_SHARE * problem.goal.seconds, _QUICK_FIT)
    ):
        fitter = None
    driver = Driver(problem, fitter, _shared_paths(), tilt=tilt)
    inner = problem.inner_sampler(driver.setup.choice)
    nested_draws = _NESTED_SAMPLES * len(inner.sizes) if inner else 0
    # The multilevel pilot goes first, since its cost does not grow with the units.
    if many := nested_draws > _MULTILEVEL_DRAWS and _affords_two_pilots(problem, inner):
        driver.use(MultilevelScheme(Multilevel(type="mlmc"), discretised=discretised))
    yield from driver.prepare()
    rest = "cannot be fitted, and are so many that multilevel sub-sampling is quickest"
    if not many or nested_draws <= _MULTILEVEL_DRAWS * max(
        driver.pilot.mean_noise / driver.pilot.signal, 1
    ):
        cause = (
            "cannot be fitted within the time cap"
            if hurried
            else "are too wide or too sharp to fit"
        )
        rest = f"{cause}, and use nested sampling"
        if many:
            driver.use(_shared_paths())
            yield from driver.run_pilot()
    if fitter is None:
        assert driver.scheme is not None
        return Choice(driver, driver.scheme.name, f"The simulated positions {rest}.")
    most = max(problem.groups[index].dimensions for index in smooth)
    states = f"up to {most} state variables" if most > 1 else "one state variable"
    fitted = f"{len(smooth)} group{'s' * (len(smooth) > 1)} of positions on {states}"
    others = f"; the other simulated positions {rest}" if driver.scheme else ""
    return Choice(driver, fitter.name, f"{how} {fitted}{others}.")


def choose(
    problem: NestedProblem, method: AnyMethod, *, simulated: bool, discretised: bool
) -> Rounds[Choice]:
    """Choose a method's parts and run its pilot, given whether any position is of either kind."""
    tilt = method.importance_sampling
    if not simulated:
        driver = Driver(problem, None, None, tilt=tilt)
        yield from driver.prepare()
        reason = "No position needs inner simulation, so each scenario is revalued in full."
        return Choice(driver, "full_revaluation", reason)
    if isinstance(method, Auto):
        return (yield from _quickest(problem, tilt=tilt, discretised=discretised))
    return (yield from _named(problem, method, discretised=discretised))
