import pytest

from engine import InvalidRequest, estimate
from tests.engine.desk_support import OPTIONS, RETURNS, TWO
from tests.ordinary_inputs import request


@pytest.mark.parametrize(
    ("changes", "pointer", "words"),
    [
        ({"scenarios": {"returns": {"A": [0.1]}}}, "/scenarios/returns", "'B'"),
        (
            {"scenarios": {"returns": {"A": [0.1], "B": [0.1, 0.2]}}},
            "/scenarios/returns/B",
            "'B' has 2",
        ),
        (
            {"scenarios": {"returns": {**RETURNS, "a/b": [0.1]}}},
            "/scenarios/returns/a~1b",
            "no asset",
        ),
        ({"scenarios": {"returns": RETURNS, "weights": [1]}}, "/scenarios/weights", "1 entries"),
        ({"scenarios": {"returns": RETURNS, "weights": [0] * 200}}, "/scenarios/weights", "zero"),
        ({"scenarios": {"returns": {"A": [-20], "B": [0]}}}, "/scenarios/returns/A/0", "-1"),
        ({"stress": [{"name": "x", "returns": {"C": 0.1}}]}, "/stress/0/returns/C", "no asset"),
        (
            {"stress": [{"name": "x", "volatility_shifts": {"A": -0.3}}]},
            "/stress/0/volatility_shifts/A",
            "below zero",
        ),
        ({"stress": [{"name": "x"}, {"name": "x"}]}, "/stress/1/name", "already"),
    ],
)
def test_bad_scenarios_are_refused_by_name(changes, pointer, words):
    with pytest.raises(InvalidRequest) as refusal:
        estimate(request(*OPTIONS, assets=TWO, **changes))
    assert refusal.value.errors[0].pointer == pointer
    assert words in refusal.value.errors[0].detail
