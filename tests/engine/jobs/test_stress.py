import pytest

from engine import estimate
from tests.engine.desk_support import OPTIONS, TWO, quantlib_losses
from tests.engine.support import assert_holds
from tests.ordinary_inputs import CALL, DOWN_OUT, request


def test_stresses_are_quantlibs_revaluation():
    asian = {**CALL, "type": "asian", "average": "arithmetic", "fixings": 6, "maturity": 180 / 365}
    returns, shifts = {"A": [-0.2, 0.05, 0], "B": [0, 0.1, 0]}, {"A": [0.15, 0, -0.05]}
    stress = [
        {
            "name": name,
            "returns": {a: row[i] for a, row in returns.items()},
            "volatility_shifts": {"A": shifts["A"][i]},
        }
        for i, name in enumerate(["crash", "rally", "calm"])
    ]
    for book in (OPTIONS, [*OPTIONS, asian]):
        result = estimate(request(*book, assets=TWO, stress=stress))
        assert [loss.name for loss in result.stress] == ["crash", "rally", "calm"]
        for found, expected in zip(
            result.stress, quantlib_losses(book, TWO, returns, shifts, 0).sum(axis=1), strict=True
        ):
            assert_holds(found, expected, within=0.003 * abs(expected))
            assert (found.lower == found.upper) == (book is OPTIONS)


def test_a_stress_through_a_barrier_knocks_the_option_out():
    result = estimate(request(DOWN_OUT, stress=[{"name": "dip", "returns": {"A": -0.03}}]))
    assert result.stress[0].estimate == pytest.approx(result.portfolio_value)
