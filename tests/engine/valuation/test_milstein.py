import pytest

from benchmarks.books import reference
from tests.engine.support import METHODS, assert_matches, run_case


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["single-put", "up-and-out"])
def test_time_stepping_is_unbiased(name, method):
    assert_matches(run_case(name, method, 0.1, "discretised"), reference(name)["measures"])
