import pytest

from engine import estimate
from tests.ordinary_inputs import STOCK, request


@pytest.mark.parametrize(
    ("changes", "code", "pointer"),
    [
        ({"horizon": 10}, "long_horizon", "/horizon"),
        ({"stress": [{"name": "up", "returns": {"A": 20}}]}, "large_return", "/stress/0/returns/A"),
        ({"scenarios": {"returns": {"A": [100, 101]}}}, "large_return", "/scenarios/returns/A"),
        (
            {"contributions": "book", "measures": [{"type": "second_moment"}]},
            "contributions_unused",
            "/contributions",
        ),
    ],
)
def test_a_likely_slip_is_run_as_given_with_a_warning(changes, code, pointer):
    warning = estimate(request(STOCK, **changes)).warnings[0]
    assert (warning.code, warning.pointer) == (code, pointer)
