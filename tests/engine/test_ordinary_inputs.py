import pytest

from engine import InvalidRequest, RiskRequest, estimate
from engine.jobs.reader import parse_json, read_request
from tests.ordinary_inputs import ACCEPTED, REFUSED


@pytest.mark.parametrize("case", ACCEPTED, ids=lambda case: case.name)
def test_accepted(case):
    case.check(estimate(read_request(RiskRequest, case.body)).model_dump(mode="json"))


@pytest.mark.parametrize("method", ["auto", "nested", "regression", "kernel", "mlmc"])
@pytest.mark.parametrize("case", ACCEPTED, ids=lambda case: case.name)
def test_accepted_by_simulation(case, method):
    request = parse_json(case.body)
    request.update(valuation="simulation", method={"type": method}, accuracy={"relative": 0.1})
    case.check(estimate(request).model_dump(mode="json"))


@pytest.mark.parametrize("case", REFUSED, ids=lambda case: case.name)
def test_refused(case):
    with pytest.raises(InvalidRequest) as refusal:
        read_request(RiskRequest, case.body)
    (error,) = refusal.value.errors
    assert error.pointer == case.pointer
    assert case.words in error.detail
