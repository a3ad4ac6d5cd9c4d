"""Inner samples a second on one core, beside NumPy and QuantLib."""

import numpy as np
import QuantLib as ql

from benchmarks import quantlib
from benchmarks.books import case, hedged_options, only
from benchmarks.gaussian import PLAIN
from benchmarks.tables import show
from benchmarks.timing import best_of, on_one_core
from engine.jobs.warm_up import warm_up

INNER, SCENARIOS = 512, 2**17


def numpy_nested(scenarios):
    """The single put's nested estimate, in blocks that fit the cache, with no temporaries."""
    rng, horizon, years = np.random.Generator(np.random.SFC64(1)), 1 / 52, 0.25 - 1 / 52
    spots = 100 * np.exp(0.06 * horizon + 0.2 * horizon**0.5 * rng.standard_normal(scenarios))
    block, values = np.empty((32, INNER)), np.empty(scenarios)
    for first in range(0, scenarios, 32):
        rng.standard_normal(out=block)
        block *= 0.2 * years**0.5
        block += 0.01 * years
        np.exp(block, out=block)
        block *= -spots[first : first + 32, np.newaxis]
        block += 95
        values[first : first + 32] = np.maximum(block, 0, out=block).mean(axis=1)
    return np.quantile(values, 0.01)


def quantlib_paths(paths):
    request = case("single-put")
    source = quantlib.process(request["market"]["assets"][0], request["market"]["rate"])
    option = ql.VanillaOption(
        quantlib.payoff(request["portfolio"][0]), ql.EuropeanExercise(quantlib.TODAY + 84)
    )
    option.setPricingEngine(
        ql.MCEuropeanEngine(source, "pseudorandom", timeSteps=1, requiredSamples=paths, seed=1)
    )
    return option.NPV()


def subsampled_evaluation():
    """Seconds for each draw of a position, with all three controls, in a whole `mlmc` job."""
    book = hedged_options(1000, routes=(0, 1, 0))
    results = [
        on_one_core(book, method={"type": "mlmc"}, budget={"inner_samples": 300_000})
        for _ in range(3)
    ]
    # A draw evaluates three payoffs, and an inner sample is one payoff of every position.
    draws = results[0].work.inner_samples * len(book["portfolio"]) / 3
    return min(result.work.cpu_seconds for result in results) / draws


def main():
    warm_up()
    method = {**PLAIN, "inner_samples": INNER, "scenarios": SCENARIOS}
    request = only("single-put", "var", valuation="simulation", method=method)[0]
    ours = best_of(5, lambda: on_one_core(request)) / (INNER * SCENARIOS)
    blocked = best_of(5, lambda: numpy_nested(SCENARIOS // 4)) / (INNER * SCENARIOS // 4)
    paths = best_of(3, lambda: quantlib_paths(10**6)) / 10**6
    drawn = subsampled_evaluation()
    rows = [
        ("`nested`, a put, the whole job", 1e9 * ours, blocked / ours, paths / ours),
        ("Blocked NumPy, the same put", 1e9 * blocked, 1.0, paths / blocked),
        ("QuantLib `MCEuropeanEngine`, one path", 1e9 * paths, blocked / paths, 1.0),
        ("`mlmc`, one sub-sampled draw with controls", 1e9 * drawn, "", paths / drawn),
    ]
    show("One inner sample", ("", "ns", "times NumPy's speed", "times QuantLib's"), rows)


if __name__ == "__main__":
    main()
