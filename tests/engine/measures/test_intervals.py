from benchmarks.books import only
from benchmarks.gaussian import PLAIN
from engine import estimate


def test_the_bounds_reach_across_a_bias_far_larger_than_the_noise():
    method = {**PLAIN, "inner_samples": 256, "scenarios": 2**17}
    book, truths = only("single-put", "var", "es", valuation="simulation", method=method, seed=1)
    for found, truth in zip(estimate(book).measures, truths, strict=True):
        bias = found.estimate - truth["value"]
        assert bias > 10 * found.standard_error
        assert found.lower <= truth["value"]
        assert found.bias_bound < 4 * bias
