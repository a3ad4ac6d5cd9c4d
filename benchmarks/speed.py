"""Time to a given accuracy on one core: `auto` against baselines and against each named method.

python -m benchmarks.speed [FILE], where FILE is a book of Europeans to use for the generated one.
"""

import json
import sys
from pathlib import Path

import numpy as np
import QuantLib as ql

from benchmarks import baselines, quantlib
from benchmarks.books import case, hedged_options, only
from benchmarks.gaussian import PLAIN
from benchmarks.tables import show
from benchmarks.timing import best_of, on_one_core
from engine.jobs.warm_up import warm_up

SEEDS = range(1, 4)
CAP = 8.0


def typical(request, **changes):
    """The run of median time."""
    runs = sorted(
        (on_one_core(request, seed=seed, **changes) for seed in SEEDS),
        key=lambda r: r.work.cpu_seconds,
    )
    assert all(measure.converged for result in runs for measure in result.measures)
    return runs[len(runs) // 2]


def quantlib_scenario(request):
    """Seconds to reprice every option in one scenario."""
    market = request["market"]
    quotes = {asset["id"]: ql.SimpleQuote(asset["spot"]) for asset in market["assets"]}
    sources = {
        a["id"]: quantlib.process(a, market["rate"], quote=quotes[a["id"]])
        for a in market["assets"]
    }
    options = [
        quantlib.instrument(
            {**terms, "maturity": max(round(365 * terms["maturity"]), 1) / 365},
            sources[terms["asset"]],
        )
        for terms in request["portfolio"]
    ]

    def reprice():
        for _ in range(50):
            for quote in quotes.values():
                quote.setValue(quote.value() * 1.0001)
            sum(option.NPV() for option in options)

    return best_of(3, reprice) / 50


def against_revaluation(request):
    request = {
        **request,
        "measures": [m for m in request["measures"] if m["type"] in ("var", "es")],
    }
    ours, book = typical(request, accuracy={"relative": 0.0025}), baselines.NumpyBook(request)
    size, seeds, assets = 2**13, range(32), len(book.spots)

    def needed(samples):
        """The scenarios that the baseline needs, from the spread of its estimates in small runs."""
        found = [
            [baselines.figure(losses, m) for m in request["measures"]]
            for losses in map(book.losses, samples)
        ]
        return (
            size
            * np.max(1.96 * np.std(found, axis=0, ddof=1) / np.mean(found, axis=0) / 0.0025) ** 2
        )

    samples = [np.random.default_rng(seed).standard_normal((size, assets)) for seed in seeds]
    random, sobol = (
        needed(samples),
        needed(baselines.sobol_normals(assets, size, seed) for seed in seeds),
    )
    each, seconds = best_of(3, lambda: book.losses(samples[0])) / size, ours.work.cpu_seconds
    yield "`auto`", ours.work.scenarios, seconds, 1.0
    for name, scenarios, cost in [
        ("NumPy closed forms, random scenarios", random, each),
        ("NumPy closed forms, Sobol scenarios", sobol, each),
        ("NumPy closed forms, on only as many scenarios as `auto` drew", ours.work.scenarios, each),
        ("A loop over QuantLib options, random scenarios", random, quantlib_scenario(request)),
    ]:
        yield name, round(scenarios), scenarios * cost, round(scenarios * cost / seconds)


def plain_nested_seconds(request, truths, samples):
    """At the best inner size, from the bias and variance measured at `samples` inner samples.

    The half-width is theta / N plus 1.96 sqrt(v / L), and the time is L N. That is least when the
    bias is a third of the half-width.
    """
    result = on_one_core(request, method={**PLAIN, "inner_samples": samples, "scenarios": 2**13})
    each, times = result.work.cpu_seconds / result.work.inner_samples, []
    for found, truth in zip(result.measures, truths, strict=True):
        target = 0.01 * abs(truth["value"])
        inner = max(3 * abs(found.estimate - truth["value"]) * samples / target, 1)
        times.append((inner, 2**13 * (1.96 * found.standard_error / (2 / 3 * target)) ** 2))
    return each * max(inner * scenarios for inner, scenarios in times)


def against_nesting():
    for name, samples in (("hedged-barriers", 256), ("mixed-200", 16)):
        request, truths = only(
            name,
            "var",
            "es",
            "loss_probability",
            "expected_excess",
            "second_moment",
            valuation="simulation",
        )
        ours, plain = (
            typical(request).work.cpu_seconds,
            plain_nested_seconds(request, truths, samples),
        )
        yield name, ours, plain, round(plain / ours)


def against_named(book):
    cases = {
        name: case(name, valuation="simulation")
        for name in ("single-put", "up-and-out", "hedged-barriers", "mixed-200")
    }
    for name, request in {**cases, "1,000 options": book}.items():
        ours, named = typical(request).work.cpu_seconds, {}
        for method in ("regression", "kernel", "nested", "mlmc"):
            result = on_one_core(request, method={"type": method}, budget={"seconds": CAP})
            if all(measure.converged for measure in result.measures):
                quick = result.work.cpu_seconds < 2 * ours
                result = typical(request, method={"type": method}) if quick else result
                named[method] = result.work.cpu_seconds
            else:
                named[method] = f"over {CAP:g}"
        best = min(seconds for seconds in named.values() if isinstance(seconds, float))
        yield name, ours, *named.values(), ours / best


def far_tails(book):
    for name, request in {
        "hedged-barriers": case("hedged-barriers", valuation="simulation"),
        "mixed-200": case("mixed-200", valuation="simulation"),
        "1,000 options": book,
    }.items():
        near, far = (
            typical(request, measures=[{"type": "var", "level": level}]).work.cpu_seconds
            for level in (0.99, 0.999)
        )
        yield name, near, far, far / near


def main(book=None):
    warm_up()
    book = book or hedged_options(1000)
    show(
        "VaR and ES of 1,000 options to 0.25%",
        ("", "scenarios", "CPU s", "times `auto`'s"),
        against_revaluation(book),
    )
    show(
        "All by simulation, to 1%",
        ("book", "`auto`, s", "plain `nested` (extrapolated), s", "ratio"),
        against_nesting(),
    )
    header = (
        "book",
        "`auto`",
        "`regression`",
        "`kernel`",
        "`nested`",
        "`mlmc`",
        "`auto` over the best",
    )
    show("CPU seconds to 1%, by method", header, against_named(book))
    show("VaR to 1%", ("book", "at 99%, s", "at 99.9%, s", "ratio"), far_tails(book))


if __name__ == "__main__":
    main(*(json.loads(Path(name).read_text()) for name in sys.argv[1:]))
