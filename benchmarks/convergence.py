"""Error against the budget of inner samples, beside the published figures."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.books import only
from benchmarks.gaussian import PLAIN
from benchmarks.tables import show
from benchmarks.timing import best_of, on_one_core
from engine.jobs.warm_up import warm_up

PICTURE = Path(__file__).parent.parent / "docs" / "convergence.png"
METHODS = ("nested", "mlmc", "kernel", "regression")
BUDGETS = (10**4, 10**5, 10**6, 10**7)
PUBLISHED = {"nested": (16.98, 8.94), "jackknife": (8.32, 3.27), "regression": (3.09, 2.04)}
"""Relative RMSE in percent on `up-and-out`, at 10^5 and 10^6 inner samples."""
QUADRATIC = {"single-put": ("none", 10**8), "hedged-barriers": ("barriers", 4 * 10**6)}
"""The hinges in the basis of Broadie, Du and Moallemi, and a budget that reaches its floor."""


def errors(name, kinds, method, samples, seeds):
    """Each measure's relative RMSE in percent, and how often the bounds held."""
    request, truths = only(
        name,
        *kinds,
        valuation="simulation",
        method=method,
        budget={"inner_samples": samples, "seconds": 600},
    )
    truth = np.array([measure["value"] for measure in truths])
    results = [on_one_core(request, seed=seed).measures for seed in range(seeds)]
    lower, estimate, upper = np.transpose(
        [[(m.lower, m.estimate, m.upper) for m in r] for r in results], (2, 0, 1)
    )
    rmse = 100 * np.sqrt(((estimate / truth - 1) ** 2).mean(axis=0))
    return rmse.tolist(), float(((lower <= truth) & (truth <= upper)).mean())


def draw(found):
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for method, row in found.items():
        axes.loglog(BUDGETS, row, "o-", label=method)
    for (name, row), marker in zip(PUBLISHED.items(), "x+*", strict=True):
        axes.loglog(BUDGETS[1:3], row, f"k{marker}:", label=f"published {name}")
    axes.set(
        xlabel="Inner samples",
        ylabel="Relative RMSE, %",
        title="Loss probability of three up-and-out calls",
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(PICTURE, dpi=100)


def up_and_out(pool):
    jobs = {
        method: [
            pool.submit(
                errors,
                "up-and-out",
                ["loss_probability"],
                {"type": method},
                k,
                30 if k > 10**6 else 60,
            )
            for k in BUDGETS
        ]
        for method in METHODS
    }
    found = {method: [job.result()[0][0] for job in row] for method, row in jobs.items()}
    draw(found)
    yield from ((f"`{method}`", *row) for method, row in found.items())
    yield from ((f"published {name}", "", *map(str, row), "") for name, row in PUBLISHED.items())


def mixed(pool):
    kinds, methods = ["loss_probability", "expected_excess", "second_moment"], METHODS[2:]
    jobs = [
        pool.submit(errors, "mixed-200", kinds, {"type": method}, 10**5, 10) for method in methods
    ]
    yield from (
        (f"`{method}`", *job.result()[0]) for method, job in zip(methods, jobs, strict=True)
    )
    yield "published best", 2.3, 2.9, 1.0


def small_budgets(pool):
    kinds, budgets = ["loss_probability"], (4000, 16_000, 64_000, 256_000)
    jobs = {
        m: [pool.submit(errors, "heston", kinds, {"type": m}, k, 60) for k in budgets]
        for m in METHODS[2:]
    }
    yield from ((f"`{m}`", *(job.result()[0][0] for job in row)) for m, row in jobs.items())


def bias_floors(pool):
    jobs = {
        (name, weighted): [
            pool.submit(
                errors,
                name,
                ["expected_excess"],
                {
                    "type": "regression",
                    "basis": "polynomial",
                    "hinges": hinges,
                    "weighted": weighted,
                },
                k,
                20 if k < floor_at else 4,
            )
            for k in (10**4, 10**5, 10**6, floor_at)
        ]
        for name, (hinges, floor_at) in QUADRATIC.items()
        for weighted in (False, True)
    }
    for (name, weighted), row in jobs.items():
        rmse, held = zip(*(job.result() for job in row), strict=True)
        yield (
            name,
            "weighted" if weighted else "plain",
            *((error[0] / 100) ** 2 for error in rmse),
            f"{np.mean(held):.0%}",
        )


def smoothing_cost():
    """Four assets with three calls each, as in section 6.1 of Hong, Juneja and Liu."""
    names = list("ABCD")
    request = {
        "market": {
            "rate": 0.05,
            "correlation": 0.3,
            "assets": [
                {
                    "id": name,
                    "spot": 100,
                    "drift": 0.08,
                    "model": {"type": "gbm", "volatility": 0.3},
                }
                for name in names
            ],
        },
        "portfolio": [
            {
                "type": "european",
                "asset": name,
                "option": "call",
                "strike": strike,
                "maturity": 1,
                "quantity": 1,
            }
            for name in names
            for strike in (90, 100, 110)
        ],
        "horizon": 0.02,
        "measures": [{"type": "loss_probability", "threshold": 30}],
        "valuation": "simulation",
    }
    plain = {**PLAIN, "inner_samples": 64, "scenarios": 10**6 // 64}
    drawing = best_of(5, lambda: on_one_core(request, method=plain))
    whole = best_of(
        5, lambda: on_one_core(request, method={"type": "kernel"}, budget={"inner_samples": 10**6})
    )
    yield drawing, whole, whole / drawing


def main():
    warm_up()
    with ProcessPoolExecutor() as pool:
        show(
            "Relative RMSE (%) of the loss probability on `up-and-out`",
            ("", "10^4", "10^5", "10^6", "10^7"),
            up_and_out(pool),
        )
        show(
            "Relative RMSE (%) on `mixed-200` at 10^5",
            ("", "loss probability", "expected excess", "second moment"),
            mixed(pool),
        )
        header = ("", "4,000", "16,000", "64,000", "256,000")
        show("Relative RMSE (%) of the loss probability on `heston`", header, small_budgets(pool))
        header = ("book", "fit", "10^4", "10^5", "10^6", "10^8 or 4 10^6", "bounds held")
        show("Relative MSE of the expected excess, quadratic basis", header, bias_floors(pool))
    show(
        "`kernel` on four assets at 10^6",
        ("drawing that many samples, s", "the whole job, s", "ratio"),
        smoothing_cost(),
    )


if __name__ == "__main__":
    main()
