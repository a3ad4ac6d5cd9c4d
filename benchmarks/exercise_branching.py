"""Tables 1, 3 and 5 of Dickmann and Schweizer. Work is counted, so no figure depends on a clock.

Our gains in Tables 3 and 5 are below the paper's because our mesh is cheaper: it is weighed only in
states that are in the money, and as matrix products. Our R is lower where v1 is smallest, since a
pilot cannot tell so small a v1 from zero, and takes it to be at least a tenth of its variance.
"""

import math
from itertools import pairwise

from threadpoolctl import threadpool_limits

import engine
from benchmarks.exercise_cases import max_call, max_call_market, misjudged_volatility
from benchmarks.tables import show
from engine.core.kernels.random import Stream
from engine.jobs.pricing import Pricing
from engine.pricers.exercise.trained import RuleSpec
from engine.valuation.exercise.branching import Calibration, difference
from engine.valuation.exercise.walker import Walker

TABLE_1 = {
    0.005: (0.011, 0.022, 272, 62.5),
    0.01: (0.026, 0.043, 176, 38.5),
    0.015: (0.043, 0.062, 129, 27.0),
    0.02: (0.066, 0.081, 103, 21.3),
}
"""The paper's difference, disagreement, R* and speed-up, by the error in the volatility."""
PAPER_COST_RATIO = 37.92 / 0.0124
"""A mesh path over a Tsitsiklis-Van Roy path, in the paper's Table 2."""
REPLICATIONS = 100  # As in the paper's Table 3. Any R above 1 gives estimates of v1 and v2.


def table_1():
    for error, (paper, disagreement, replications, gain) in TABLE_1.items():
        ours = engine.compare_exercise_rules(misjudged_volatility(error, seed=1))
        found = ours.difference
        yield (
            error,
            f"{found.estimate:.4f} ± {found.upper - found.estimate:.4f} ({paper})",
            f"{ours.disagreement:.3f} ({disagreement})",
            f"{ours.replications} ({replications})",
            f"{ours.gain:.1f} ({gain})",
        )


class Study:
    """An estimator's effort is its variance times its work, with paths shared out at their best."""

    def __init__(self, assets):
        request = {"market": max_call_market(assets), "portfolio": [max_call(assets)], "seed": 1}
        book = Pricing(engine.PricingRequest.model_validate(request)).book
        self.holder, self.walks, self.rows = book.positions[0].claim.holder, 0, []

    def _walker(self, hedged):
        self.walks += 1
        hedge = self.holder.hedge if hedged else None
        return Walker(self.holder.problem, Stream(1, "study", self.walks), hedge)

    def value(self, spec, paths, hedged=False):
        """Return the root of the effort of sampling one rule's value."""
        sums = self._walker(hedged).lower_bound(self.holder.rule(spec), paths)
        self._note(f"{spec.type} {spec.paths}", hedged, sums, sums.variance, "", "")
        return math.sqrt(sums.variance * sums.cost_seconds / paths)

    def step(self, finer, coarser, paths, hedged=False):
        """Return the root of the effort for a difference of rules, without branching and with."""
        rules = self.holder.rule(finer), self.holder.rule(coarser)
        sums = difference(self._walker(hedged), rules, paths, REPLICATIONS)
        found = Calibration.of(sums)
        best = found.best_replications
        name = f"{finer.type} {finer.paths} less {coarser.type} {coarser.paths}"
        variances = f"{found.between:.3g}, {found.within:.3g}"
        self._note(name, hedged, sums, variances, best, found.gain(best))
        return [math.sqrt(found.variance(r) * found.cost_seconds(r)) for r in (1, best)]

    def _note(self, name, hedged, sums, *figures):
        mean = f"{sums.mean:.3f} ± {1.96 * math.sqrt(sums.variance / sums.paths):.3f}"
        microseconds = 1e6 * (sums.cost_seconds - sums.branch_seconds) / sums.paths
        self.rows.append((name + ", hedged" * hedged, mean, microseconds, *figures))

    def show(self, title, plain, estimators):
        header = ["term", "mean", "counted µs a path", "variance, or v1, v2", "R", "gain"]
        show(f"{title}: terms", header, self.rows)
        rows = [(name, round((plain / root) ** 2, 1), paper) for name, root, paper in estimators]
        show(f"{title}: variance ratio over plain sampling", ["estimator", "ours", "paper"], rows)


def table_3():
    study, mesh, control = Study(3), RuleSpec("mesh", 2500), RuleSpec("tsitsiklis_van_roy", 100_000)
    plain, base = study.value(mesh, 100_000), study.value(control, 1_000_000)
    single, branched = study.step(mesh, control, 100_000)
    mesh_cost, control_cost = (row[2] for row in study.rows[:2])
    cheaper = base * math.sqrt(mesh_cost / control_cost / PAPER_COST_RATIO)
    best = study.holder.dual_spec
    usual = study.value(best, 1_000_000, True) + study.step(mesh, best, 100_000, True)[1]
    estimators = [
        ("quasi-control variate", base + single, 8.9),
        ("with branching", base + branched, 117),
        ("with branching, at the paper's ratio of costs", cheaper + branched, 117),
        ("as /v1/prices runs it", usual, ""),
    ]
    study.show("Table 3", plain, estimators)


def table_5():
    study, levels = Study(5), [RuleSpec("mesh", paths) for paths in (100, 1000, 10_000)]
    plain, base = study.value(levels[-1], 20_000), study.value(levels[0], 400_000)
    steps = [study.step(finer, coarser, 30_000) for coarser, finer in pairwise(levels)]
    single, branched = map(sum, zip(*steps, strict=True))
    estimators = [("multilevel", base + single, 3.9), ("with branching", base + branched, 19.6)]
    study.show("Table 5", plain, estimators)


def main() -> None:
    header = ["volatility error", "difference", "disagreement", "R", "gain"]
    show("Table 1, with the paper's figures in brackets", header, table_1())
    with threadpool_limits(1):
        table_3()
        table_5()


if __name__ == "__main__":
    main()
