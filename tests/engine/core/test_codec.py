import numpy as np
import pytest

from engine.core import codec


def test_the_codec_keeps_every_bit_and_refuses_objects():
    table = np.random.default_rng(0).normal(size=(3, 5)).T
    back = codec.decode(codec.encode({"a": [table, None, 0.1], "b": {"c": np.arange(0)}}))
    assert (back["a"][0] == table).all()
    assert (back["a"][1:], back["b"]["c"].shape) == ([None, 0.1], (0,))
    with pytest.raises(TypeError):
        codec.encode({"a": np.array([object()])})
