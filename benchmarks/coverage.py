"""How often the 95% intervals hold the true figure, with the stopping rule on.

python -m benchmarks.coverage [seeds] [cases] [methods], with commas in the lists. A case is a name
in tests/cases, or the absolute path of another such pair of files without their endings.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.books import only
from benchmarks.tables import show
from engine import RiskRequest
from engine.jobs.executor import run

MEASURES = ("var", "es", "loss_probability", "expected_excess")
METHODS = ("auto", "regression", "kernel", "nested", "mlmc")
SMALL = (
    "single-put",
    "up-and-out",
    "hedged-barriers",
    "strangle",
    "near-barrier",
    "far-tail",
    "long-put",
    "straddle",
    "heston",
    "basket",
)
SEEDS = 400
LARGE = {"mixed-200": 10}
"""Each with its own, smaller number of seeds."""
SLOW = {("heston", "kernel"), ("long-put", "kernel"), ("straddle", "mlmc")}
FEW_SEEDS = {("straddle", "mlmc"): 30}


def accuracy(name, method):
    """Looser where every scenario needs inner samples, so that the study takes minutes."""
    nested = method in ("nested", "mlmc") or name == "basket"
    slow = name not in SMALL or (name, method) in SLOW
    return (0.2 if nested else 0.04) * (2.5 if slow else 1)


def trials(name, method, seeds):
    """Whether each interval held, its half-width and its error: shape (3, seeds, measures)."""
    options = {
        "valuation": "simulation",
        "method": {"type": method},
        "accuracy": {"relative": accuracy(name, method)},
    }
    request, truths = only(name, *MEASURES, **options)
    truth = np.array([measure["value"] for measure in truths])
    found = [run(RiskRequest(**request, seed=seed), threads=1) for seed in seeds]
    lower, estimate, upper = np.transpose(
        [[(m.lower, m.estimate, m.upper) for m in r.measures] for r in found], (2, 0, 1)
    )
    seconds = np.mean([result.work.cpu_seconds for result in found])
    return np.array(
        [(lower <= truth) & (truth <= upper), (upper - lower) / 2, estimate - truth]
    ), seconds


def row(name, method, seeds):
    (held, half, error), seconds = trials(name, method, range(seeds))
    ratio = half.mean(axis=0) / np.sqrt((error**2).mean(axis=0))
    coverage = " ".join(f"{100 * share:.1f}" for share in held.mean(axis=0))
    return (
        Path(name).name,
        method,
        seeds,
        coverage,
        " ".join(f"{r:.1f}" for r in ratio),
        f"{seconds:.3f}",
    )


def main(seeds=SEEDS, cases=(*SMALL, *LARGE), methods=METHODS):
    cells = [
        (name, method, min(LARGE.get(name, seeds), FEW_SEEDS.get((name, method), seeds), seeds))
        for name in cases
        for method in methods
    ]
    header = (
        "book",
        "method",
        "seeds",
        "coverage %, by measure",
        "half-width / RMSE",
        "CPU s a run",
    )
    with ProcessPoolExecutor() as pool:
        show("Coverage of 95% intervals", header, pool.map(row, *zip(*cells, strict=True)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *(names.split(",") for names in sys.argv[2:]))
