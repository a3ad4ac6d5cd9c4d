import pytest

from engine import InvalidRequest
from tests.engine.exercise_support import HESTON, QUARTERS, asset, bermudan, priced


def test_past_dates_are_ignored_and_the_maturity_is_a_date():
    assert priced(bermudan([-0.5, *QUARTERS[:-1]]), asset()) == priced(bermudan(), asset())


@pytest.mark.parametrize(
    ("terms", "pointer"),
    [
        ({"asset": None}, "asset"),
        ({"assets": ["A"]}, "asset"),
        ({"asset": None, "assets": ["A", "Z"]}, "assets/1"),
        ({"weights": [1]}, "weights"),
        ({"exercises": 0}, "exercises"),
        ({"exercises": [0.5, 2]}, "exercises/1"),
        ({"exercises": 401, "asset": "H"}, "exercises"),
        ({"maturity": -1}, "maturity"),
        ({"maturity": 100, "asset": "H", "valuation": "simulation"}, "maturity"),
        ({"rule": {"type": "longstaf"}}, "rule/type"),
        ({"rule": {"type": "mesh"}, "asset": "H"}, "rule/type"),
        ({"rule": {"type": "mesh", "training_paths": 10**5}}, "rule/training_paths"),
        ({"rule": {"type": "longstaff_schwartz", "estimator": "multilevel"}}, "rule/estimator"),
    ],
)
def test_refusals_name_the_field(terms, pointer):
    with pytest.raises(InvalidRequest) as refusal:
        priced(bermudan(**terms), asset(), asset({**HESTON, "kappa": 20}, name="H"))
    assert [error.pointer for error in refusal.value.errors] == [f"/portfolio/0/{pointer}"]
