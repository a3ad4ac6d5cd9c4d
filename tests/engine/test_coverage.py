"""A slice of the coverage study: intervals hold the truth as often as they claim."""

import pytest
from scipy.stats import binomtest

from benchmarks.coverage import trials


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("single-put", "auto"),
        ("single-put", "nested"),
        ("up-and-out", "kernel"),
        ("far-tail", "mlmc"),
        ("near-barrier", "regression"),
        ("strangle", "auto"),
        ("straddle", "auto"),
        ("long-put", "nested"),
    ],
)
def test_coverage(name, method):
    (held, _, _), _ = trials(name, method, range(1000, 1060))
    for hits in held.sum(axis=0):
        assert binomtest(int(hits), len(held), 0.95, alternative="less").pvalue > 0.005
