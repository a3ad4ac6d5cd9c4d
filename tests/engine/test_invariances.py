"""One figure asked for in two ways, on mixed books. `benchmarks.invariances` is the long form."""

import pytest

from benchmarks.invariances import CHECKS

WIDEST = {"methods": 0.06, "trading": 0.05, "contributions": 0.05}
USUALLY = 0.03
"""The most for the two half-widths together, as a share of the book's risk."""


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_both_ways_agree(check, seed):
    pairs = list(check(seed))
    assert pairs
    for pair in pairs:
        assert pair.agrees, pair
        assert pair.width <= WIDEST.get(check.__name__, USUALLY), pair
