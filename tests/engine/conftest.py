import pytest

pytest.register_assert_rewrite("tests.ordinary_inputs", "tests.engine.support")
