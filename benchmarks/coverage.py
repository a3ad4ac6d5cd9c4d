"""How often the 95% intervals hold the true figure, with the stopping rule on.

python -m benchmarks.coverage [seeds] [cases] [methods], with commas in the lists. A case is a name
in tests/cases, the absolute path of another such pair of files without their endings, a book of
`benchmarks.rare_losses` or `benchmarks.true_notes`, `hedged-swap`, or `KIND-N` for the book of that
kind which is drawn from seed N. `KIND` alone stands for its usual books, and `drawn` for all those.

Exits with an error if a cell, or a pool of cells, holds the truth significantly too seldom.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import binom

from benchmarks import product_books, rate_books
from benchmarks.books import only
from benchmarks.generated_books import MARKETS, generated
from benchmarks.rare_losses import RARE
from benchmarks.tables import show
from benchmarks.true_notes import NOTES, drawn_note, true_note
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
SEEDS, FIRST_SEED = 400, 2000
"""Never tune the engine on the seeds from there on."""
LARGE = {"mixed-200": 10}
"""Each with its own, smaller number of seeds."""
SLOW = {("heston", "kernel"), ("long-put", "kernel"), ("straddle", "mlmc")}
FEW_SEEDS = {("straddle", "mlmc"): 30}
KINDS = {market: partial(generated, market=market) for market in MARKETS} | {
    "asians": product_books.asians,
    "baskets": product_books.baskets,
    "dated": product_books.dated_options,
    "americans": product_books.americans,
    "stochastic": product_books.under_heston,
    "currencies": product_books.in_two_currencies,
    "notes": drawn_note,
    "rates": rate_books.rate_products,
}
"""Those of `MARKETS` are simulated. The rest are valued as the engine chooses."""
GENERATED = {f"{kind}-{book}": 20 for kind in KINDS for book in range(100, 120)}
"""Many books with few seeds each, so that it is their pool that says something."""
MOST_INNER_SAMPLES = 2 * 10**7
"""For a note or a drawn book, whose expected excess may be next to nothing. Bounds must hold at a
cap."""
CONFIDENCE = 0.95
FALSE_ALARM = 0.01
"""The most chance that a study of sound intervals fails."""


def kind_of(name):
    """Return the kind of a generated book, or None for any other."""
    return kind if (kind := name.partition("-")[0]) in KINDS else None


def accuracy(name, method):
    """Looser where every scenario needs inner samples, so that the study takes minutes."""
    nested = method in ("nested", "mlmc") or name == "basket"
    slow = (
        not (name in SMALL or name in (*NOTES, "hedged-swap") or kind_of(name))
        or (name, method) in SLOW
    )
    return (0.2 if nested else 0.04) * (2.5 if slow else 1)


def book(name, method):
    """Return a case's request, and its true measures."""
    if name in RARE:
        return RARE[name]()
    if kind := kind_of(name):
        request, truths = KINDS[kind](int(name.removeprefix(f"{kind}-")))
    elif name == "hedged-swap":
        request, truths = rate_books.hedged_swap()
    elif name in NOTES:
        request, truths = true_note(name)
    else:
        request, truths = only(name, *MEASURES)
    options = {
        "valuation": "auto"
        if name == "hedged-swap" or kind not in (None, *MARKETS)
        else "simulation",
        "method": {"type": method},
        "accuracy": {"relative": accuracy(name, method)},
    }
    if kind or name in NOTES:
        options["budget"] = {"inner_samples": MOST_INNER_SAMPLES}
    return {**request, **options}, truths


def trials(name, method, seeds):
    """Whether each interval held, its half-width and its error: shape (3, seeds, measures)."""
    request, truths = book(name, method)
    truth = np.array([measure["value"] for measure in truths])
    found = [run(RiskRequest(**request, seed=seed), threads=1) for seed in seeds]
    lower, estimate, upper = np.transpose(
        [[(m.lower, m.estimate, m.upper) for m in r.measures] for r in found], (2, 0, 1)
    )
    seconds = np.mean([result.work.cpu_seconds for result in found])
    return np.array(
        [(lower <= truth) & (truth <= upper), (upper - lower) / 2, estimate - truth]
    ), seconds


def pools(cells):
    """Return the cells' trials joined by kind of book, and for generated books by method too.

    A pool has the last measures of each book, which leaves out the first of two VaRs.
    """
    joined = {}
    for (name, method), held in cells.items():
        if kind := kind_of(name):
            keys = [(f"{kind} books", method), ("all drawn books", method)]
        else:
            keys = [("rare losses" if name in RARE else "reference books", "all")]
        for key in keys:
            joined.setdefault(key, []).append(held)
    fewest = {key: min(held.shape[1] for held in parts) for key, parts in joined.items()}
    return {key: np.vstack([held[:, -fewest[key] :] for held in joined[key]]) for key in joined}


def too_seldom(cells, level):
    """Return the cells and the pools in which a measure's intervals fail a binomial test.

    `cells` maps (book, method) to whether each interval held, shape (seeds, measures). Measures are
    judged apart, since those of one run miss together. `level` is each test's significance.
    """
    return [
        key
        for key, held in (cells | pools(cells)).items()
        if binom.cdf(held.sum(axis=0).min(), len(held), CONFIDENCE) <= level
    ]


def _percentages(held):
    return " ".join(f"{100 * share:.1f}" for share in held.mean(axis=0))


def main(
    seeds=SEEDS, cases=(*SMALL, *LARGE, *RARE, *NOTES, "hedged-swap", "drawn"), methods=METHODS
):
    fewer, plan, cells, widths = LARGE | GENERATED, [], {}, {}
    sets = {kind: [name for name in GENERATED if kind_of(name) == kind] for kind in KINDS}
    for name in (
        each for case in cases for each in (sets | {"drawn": GENERATED}).get(case, [case])
    ):
        # Many of these are in closed form, which leaves a method nothing to do.
        unsimulated = name in (*RARE, "hedged-swap") or kind_of(name) not in (None, *MARKETS)
        for method in ["auto"] if unsimulated else methods:
            count = min(fewer.get(name, seeds), FEW_SEEDS.get((name, method), seeds), seeds)
            # Books that shared seeds would share scenarios, and a pool's trials would not be
            # independent.
            first = SEEDS * list(GENERATED).index(name) if name in GENERATED else FIRST_SEED
            plan.append((name, method, range(first, first + count)))

    def rows(results):
        for (name, method, _), ((held, half, error), seconds) in zip(plan, results, strict=True):
            cells[name, method] = held
            ratio = half.mean(axis=0) / np.sqrt((error**2).mean(axis=0))
            widths[name, method] = ratio[np.newaxis]
            ratios = " ".join(f"{r:.1f}" for r in ratio)
            yield Path(name).name, method, len(held), _percentages(held), ratios, f"{seconds:.3f}"

    header = ("book", "method", "seeds", "coverage %, by measure")
    with ProcessPoolExecutor() as pool:
        show(
            "Coverage of 95% intervals",
            (*header, "half-width / RMSE", "CPU s a run"),
            rows(pool.map(trials, *zip(*plan, strict=True))),
        )
    medians = {key: np.median(ratios, axis=0).max() for key, ratios in pools(widths).items()}
    pooled = (
        (*key, len(held), _percentages(held), medians[key]) for key, held in pools(cells).items()
    )
    show("Coverage, pooled", (*header, "median half-width / RMSE, worst measure"), pooled)
    tests = len(MEASURES) * (len(cells) + len(pools(cells)))
    if failed := too_seldom(cells, FALSE_ALARM / tests):
        sys.exit(f"The intervals hold the truth too seldom in {failed}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *(names.split(",") for names in sys.argv[2:]))
