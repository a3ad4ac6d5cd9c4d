"""Which method `auto` picks, and that its figures hold."""

import numpy as np
import pytest

from benchmarks.books import case, reference
from engine import estimate
from tests.engine.support import assert_holds, assert_matches
from tests.ordinary_inputs import PUT, asset, request


def wide_book(baskets):
    names = [f"A{place}" for place in range(20)]
    basket = {"type": "basket", "assets": names, "option": "put", "maturity": 0.5, "quantity": -1}
    asian = {
        "type": "asian",
        "asset": "A1",
        "option": "call",
        "strike": 100,
        "maturity": 0.5,
        "fixings": 26,
        "quantity": 2,
    }
    portfolio = [
        {**PUT, "asset": "A0"},
        asian,
        *({**basket, "strike": 1900 + place} for place in range(baskets)),
    ]
    return request(*portfolio, assets=[asset(name) for name in names], market={"correlation": 1})


@pytest.mark.parametrize("method", ["auto", "kernel"])
def test_a_wide_basket_is_nested_in_the_same_run(method):
    """Twenty identical assets move as one, so the basket is twenty puts on it."""
    book = wide_book(1)
    result = estimate({**book, "method": {"type": method}, "accuracy": {"relative": 0.04}})
    assert result.method.type == ("regression" if method == "auto" else "kernel")
    assert result.method.nested["inner_samples"] >= 4
    assert "nested sampling" in result.method.reason
    book["portfolio"][2] = {**PUT, "asset": "A2", "maturity": 0.5, "quantity": -20}
    for found, same in zip(
        result.measures, estimate({**book, "accuracy": {"relative": 0.005}}).measures, strict=True
    ):
        assert_holds(found, same.estimate, same.standard_error)


def test_auto_subsamples_hundreds_of_wide_baskets():
    """Four identical assets move as one, so each basket is four puts on it."""
    assets, maturities = [asset(name) for name in "ABCD"], np.linspace(0.2, 1, 400).tolist()
    basket = {
        "type": "basket",
        "assets": list("ABCD"),
        "option": "put",
        "strike": 440,
        "quantity": -1,
    }
    changes = {"assets": assets, "market": {"correlation": 1}, "accuracy": {"relative": 0.1}}
    result = estimate(request(*({**basket, "maturity": m} for m in maturities), **changes))
    assert (result.method.type, result.method.subsampling) == ("mlmc", True)
    puts = ({**PUT, "strike": 110, "maturity": m, "quantity": -4} for m in maturities)
    for found, same in zip(result.measures, estimate(request(*puts)).measures, strict=True):
        assert_holds(found, same.estimate, same.standard_error)


@pytest.mark.parametrize(
    ("samples", "method", "widest"), [(16_000, "kernel", 0.4), (500_000, "regression", 0.12)]
)
def test_auto_smooths_when_the_budget_is_too_small_for_a_grid(samples, method, widest):
    result = estimate(
        case("heston", valuation="simulation", budget={"inner_samples": samples}, seed=1)
    )
    assert result.method.type == method
    assert_matches(result, reference("heston")["measures"], relative=widest)
