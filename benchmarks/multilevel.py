"""What each technique of `mlmc` buys, on a book drawn as in Giles and Haji-Ali's section 5."""

import numpy as np

from benchmarks import gaussian
from benchmarks.books import by_closed_form, hedged_options
from benchmarks.tables import show
from benchmarks.timing import on_one_core
from engine.jobs.warm_up import warm_up

FULL = {"type": "mlmc", "importance_sampling": False}
WITHOUT = {
    "nothing": ({}, ""),
    "the delta control and the antithetic pair": (
        {"delta_control": False, "antithetic_pair": False},
        "about 40",
    ),
    "sub-sampling": ({"subsampling": False}, "over 10"),
    "adaptive sampling": ({"adaptive": False}, "2 to 7"),
    "antithetic level differences": ({"antithetic_levels": False}, ""),
}
COSTLY = ("the delta control and the antithetic pair", "sub-sampling")
"""These get two seeds, and the others ten."""


def one_percent_tail(book):
    """The book, asking for the probability of a loss over its 99% VaR."""
    var = on_one_core(by_closed_form(book), accuracy={"relative": 0.002}).measures[0].estimate
    return {**book, "measures": [{"type": "loss_probability", "threshold": var}]}


def work_to(book, method, relative, seeds):
    """Mean draws of a position, and CPU seconds, scaled by the square law to the target."""
    simulated = sum(terms["valuation"] != "auto" for terms in book["portfolio"])
    found = []
    for seed in range(seeds):
        result = on_one_core(
            book,
            method={**FULL, **method},
            accuracy={"relative": relative},
            budget={"seconds": 300},
            seed=seed,
        )
        (measure,) = result.measures
        scale = ((measure.upper - measure.lower) / 2 / (relative * measure.estimate)) ** 2
        payoffs = 2 if method.get("antithetic_pair") is False else 3
        found.append(
            [
                scale * result.work.inner_samples * simulated / payoffs,
                scale * result.work.cpu_seconds,
            ]
        )
    return np.mean(found, axis=0).tolist()


def techniques():
    book, full = one_percent_tail(hedged_options(1000)), None
    for name, (method, published) in WITHOUT.items():
        found = work_to(book, method, 0.12, 2 if name in COSTLY else 10)
        full = full or found
        yield name, found[0], found[1], found[0] / full[0], found[1] / full[1], published


def sizes():
    for size in (1000, 10_000, 100_000):
        draws, seconds = work_to(one_percent_tail(hedged_options(size, spread=0.0)), {}, 0.12, 8)
        yield size, draws, seconds


def rates():
    for adaptive in (True, False):
        levels = gaussian.by_level(adaptive=adaptive, inner_samples=3e10).details["levels"][1:]
        slopes = (
            np.polyfit(range(len(levels)), np.log2([level[k] for level in levels]), 1)[0]
            for k in ("variance", "cost")
        )
        yield "adaptive" if adaptive else "N0 4^l", *slopes


def main():
    warm_up()
    header = ("switched off", "draws", "CPU s", "draws, ratio", "time, ratio", "published")
    show("A 1% loss probability of 1,000 options, to 12%", header, techniques())
    show("The same with positions of like size", ("positions", "draws", "CPU s"), sizes())
    show(
        "Slopes by level on the Gaussian example",
        ("inner samples", "log2 variance", "log2 work"),
        rates(),
    )


if __name__ == "__main__":
    main()
