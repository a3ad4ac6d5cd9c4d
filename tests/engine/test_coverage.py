"""A slice of the coverage study: intervals hold the truth as often as they claim."""

import numpy as np
import pytest

from benchmarks.coverage import too_seldom, trials
from benchmarks.generated_books import generated, value_today
from benchmarks.rare_losses import RARE
from engine import estimate
from tests.engine.support import assert_matches

CELLS = [
    ("single-put", "auto"),
    ("single-put", "nested"),
    ("up-and-out", "kernel"),
    ("far-tail", "mlmc"),
    ("near-barrier", "regression"),
    ("strangle", "auto"),
    ("straddle", "auto"),
    ("long-put", "nested"),
]


@pytest.mark.parametrize(
    ("cells", "seeds"),
    [(CELLS, range(1000, 1060)), ([(name, "auto") for name in RARE], range(40))],
    ids=["reference books", "rare losses"],
)
def test_coverage_in_each_cell_and_pooled(cells, seeds):
    held = {cell: trials(*cell, seeds)[0][0] for cell in cells}
    counts = {cell: each.sum(axis=0) for cell, each in held.items()}
    assert too_seldom(held, level=0.005) == [], counts


def test_the_pool_finds_a_shortfall_that_no_cell_shows():
    nine_in_ten = np.arange(60)[:, np.newaxis] % 10 > 0
    assert too_seldom(dict.fromkeys(CELLS, nine_in_ten), level=0.005) == [
        ("reference books", "all")
    ]


@pytest.mark.parametrize("seed", range(4))
def test_a_generated_book_matches_its_truth(seed):
    request, truths = generated(seed)
    result = estimate({**request, "seed": 1})
    assert result.portfolio_value == pytest.approx(value_today(request), rel=1e-9)
    assert_matches(result, truths)
