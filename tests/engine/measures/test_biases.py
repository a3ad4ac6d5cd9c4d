import numpy as np
import pytest
from scipy.special import ndtri

from benchmarks.books import only
from engine import estimate
from engine.measures.biases import grid_error
from engine.measures.sketch import Distribution, accumulate, bins_of, width
from engine.schema.measures import ExpectedShortfall, ValueAtRisk
from tests.engine.support import assert_matches


@pytest.mark.parametrize("kind", [ValueAtRisk, ExpectedShortfall])
@pytest.mark.parametrize("last", [2.0, 2.4, 30.0])
def test_a_bin_too_wide_for_its_quantile_is_in_the_bounds(kind, last):
    """The 1% tail of a standard normal begins at 2.326, and its mean is 2.665."""
    losses, edges = ndtri((np.arange(10**5) + 0.5) / 10**5), np.array([0, 1.5, last])
    sketch, zeros = np.zeros((1, width(edges))), np.zeros(len(losses), dtype=np.intp)
    accumulate(bins_of(edges, losses), zeros, losses, np.ones(len(losses)), sketch)
    found = Distribution(edges, sketch[0])
    error = found.quantile(0.01) - 2.326 if kind is ValueAtRisk else found.shortfall(0.01) - 2.665
    measure = kind(type="var" if kind is ValueAtRisk else "es", level=0.99)
    assert abs(error) <= grid_error(measure, found, np.full(3, 1e-5))


@pytest.mark.parametrize(
    ("name", "method", "widest"),
    [
        ("long-put", "nested", 1.0),
        ("long-put", "mlmc", 0.2),
        ("straddle", "nested", 0.8),
        ("straddle", "mlmc", 0.6),
    ],
)
def test_inner_noise_next_to_the_largest_loss_is_bounded(name, method, widest):
    """The bounds are nearly all bias, and wide: here it hardly falls with more inner samples."""
    book, truths = only(name, "var", "es", valuation="simulation", method={"type": method}, seed=1)
    assert_matches(
        estimate({**book, "budget": {"inner_samples": 3 * 10**7}}), truths, relative=widest
    )
