import numpy as np
import pytest

from benchmarks import baselines
from benchmarks.books import hedged_options
from engine import estimate
from tests.engine.desk_support import TWO
from tests.engine.support import METHODS, assert_holds
from tests.ordinary_inputs import CALL, PUT, STOCK, request


@pytest.fixture(scope="module")
def exact_contributions():
    book = hedged_options(10, assets=3, spread=0.5, routes=(0.3, 0.7, 0))
    parts = baselines.NumpyBook(book).position_losses(baselines.sobol_normals(3, 2**19, 0))
    ranked = parts[np.argsort(-parts.sum(axis=1))]
    tails = ranked[4743:5743], ranked[:13107]
    return book, [(tail.mean(axis=0), tail.std(axis=0) / len(tail) ** 0.5) for tail in tails]


@pytest.mark.parametrize("method", METHODS)
def test_contributions_match_exact_revaluation(exact_contributions, method):
    book, truths = exact_contributions
    changes = {
        "method": {"type": method},
        "contributions": "position",
        "accuracy": {"relative": 0.05},
        "seed": 1,
    }
    for found, (means, errors) in zip(estimate({**book, **changes}).measures, truths, strict=True):
        assert [part.key for part in found.contributions] == [
            f"/portfolio/{place}" for place in range(10)
        ]
        assert sum(part.estimate for part in found.contributions) == pytest.approx(found.estimate)
        for part, mean, error in zip(found.contributions, means, errors, strict=True):
            assert_holds(part, mean, error)


@pytest.mark.parametrize(("by", "keys"), [("book", ["long", "(no book)"]), ("asset", ["A", "B"])])
def test_a_hedges_contribution_is_negative(by, keys):
    book = {**STOCK, "book": "long"}, {**PUT, "asset": "B", "strike": 50}
    result = estimate(request(*book, assets=TWO, market={"correlation": 0.8}, contributions=by))
    for measure in result.measures:
        stock, hedge = measure.contributions
        assert [stock.key, hedge.key] == keys
        assert hedge.upper < 0 < measure.estimate < stock.lower


def test_offsetting_positions_keep_their_own_contributions():
    asian = {**CALL, "type": "asian", "fixings": 3, "maturity": 0.03}
    for rest in ([], [STOCK]):
        result = estimate(
            request(asian, {**asian, "quantity": -1}, *rest, contributions="position")
        )
        parts = result.measures[1].contributions
        assert sum(part.estimate for part in parts) == pytest.approx(
            result.measures[1].estimate, abs=1e-9
        )
        assert_holds(parts[0], -parts[1].estimate, parts[1].upper - parts[1].estimate)
    assert parts[0].lower > 0.5
