import numpy as np
import pytest

from benchmarks import baselines
from benchmarks.books import hedged_options
from engine import estimate
from engine.jobs.risk import contributions
from tests.engine.desk_support import TWO
from tests.engine.support import METHODS, assert_holds, half_width
from tests.ordinary_inputs import CALL, PUT, STOCK, request


@pytest.fixture
def residuals(monkeypatch):
    """For each measure, what the parts leave of the total before they are made to add up to it."""
    seen, reconciled = [], contributions.reconciled

    def watched(keys, parts, margins, total):
        seen.append((total - parts.sum(), np.linalg.norm(margins)))
        return reconciled(keys, parts, margins, total)

    monkeypatch.setattr(contributions, "reconciled", watched)
    return seen


def assert_little_is_left(residuals, measures):
    """No more than the parts' noise explains, and under a tenth of the total."""
    for (residual, margin), measure in zip(residuals, measures, strict=True):
        assert abs(residual) <= min(2 * margin, abs(measure.estimate) / 10) + 1e-9


@pytest.fixture(scope="module")
def exact_contributions():
    book = hedged_options(10, assets=3, spread=0.5, routes=(0.3, 0.7, 0))
    parts = baselines.NumpyBook(book).position_losses(baselines.sobol_normals(3, 2**19, 0))
    ranked = parts[np.argsort(-parts.sum(axis=1))]
    tails = ranked[4743:5743], ranked[:13107]
    return book, [(tail.mean(axis=0), tail.std(axis=0) / len(tail) ** 0.5) for tail in tails]


@pytest.mark.parametrize("method", METHODS)
def test_contributions_match_exact_revaluation(exact_contributions, residuals, method):
    book, truths = exact_contributions
    changes = {
        "method": {"type": method},
        "contributions": "position",
        "accuracy": {"relative": 0.05},
        "seed": 1,
    }
    measures = estimate({**book, **changes}).measures
    assert_little_is_left(residuals, measures)
    for found, (means, errors) in zip(measures, truths, strict=True):
        assert [part.key for part in found.contributions] == [
            f"/portfolio/{place}" for place in range(10)
        ]
        assert sum(part.estimate for part in found.contributions) == pytest.approx(found.estimate)
        # Inner noise blurs which scenarios lie in VaR's narrow window.
        widest = 0.75 if found.type == "var" and method in ("nested", "mlmc") else 0.2
        for part, mean, error in zip(found.contributions, means, errors, strict=True):
            assert_holds(part, mean, error, within=widest * found.estimate)


@pytest.mark.parametrize(("by", "keys"), [("book", ["long", "(no book)"]), ("asset", ["A", "B"])])
def test_a_hedges_contribution_is_negative(by, keys):
    book = {**STOCK, "book": "long"}, {**PUT, "asset": "B", "strike": 50}
    result = estimate(request(*book, assets=TWO, market={"correlation": 0.8}, contributions=by))
    for measure in result.measures:
        stock, hedge = measure.contributions
        assert [stock.key, hedge.key] == keys
        assert hedge.upper < 0 < measure.estimate < stock.lower


def test_offsetting_positions_keep_their_own_contributions(residuals):
    asian = {**CALL, "type": "asian", "fixings": 3, "maturity": 0.03}
    for rest in ([], [STOCK]):
        residuals.clear()
        result = estimate(
            request(asian, {**asian, "quantity": -1}, *rest, contributions="position")
        )
        parts = result.measures[1].contributions
        assert_little_is_left(residuals, result.measures)
        assert_holds(parts[0], -parts[1].estimate, half_width(parts[1]) / 2, within=0.15)
    assert parts[0].lower > 0.5
