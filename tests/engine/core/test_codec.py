import collections.abc
import dataclasses
import types
import typing

import numpy as np
import pytest

import engine
from engine.core import codec


def test_the_codec_keeps_every_bit_and_refuses_objects():
    table = np.random.default_rng(0).normal(size=(3, 5)).T
    back = codec.decode(codec.encode({"a": [table, None, 0.1], "b": {"c": np.arange(0)}}))
    assert (back["a"][0] == table).all()
    assert (back["a"][1:], back["b"]["c"].shape) == ([None, 0.1], (0,))
    with pytest.raises(TypeError):
        codec.encode({"a": np.array([object()])})


def an_example(kind):
    """Return a value of any type that a record's field has."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if dataclasses.is_dataclass(kind):
        concrete = next(iter(kind.__subclasses__()), kind)
        hints = typing.get_type_hints(concrete)
        return concrete(*(an_example(hints[field.name]) for field in dataclasses.fields(concrete)))
    if origin is typing.Literal:
        return arguments[0]
    if origin is dict:
        return {"key": an_example(arguments[1])}
    if origin is tuple:
        return tuple(an_example(each) for each in arguments if each is not ...)
    if origin in (list, collections.abc.Sequence):
        return [an_example(arguments[0])]
    if origin in (typing.Union, types.UnionType):
        return an_example(arguments[0])
    return {int: 3, float: 0.1, bool: True, str: "text"}.get(kind, np.arange(3.0))


@pytest.mark.parametrize("name", sorted(codec.RECORDS))
def test_every_record_comes_back_as_it_went(name):
    """Importing the engine registers them. `repr` tells a tuple from a list, and 3 from 3.0."""
    assert engine.estimate
    sent = an_example(codec.RECORDS[name])
    assert repr(codec.decode(codec.encode(sent))) == repr(sent)


def test_an_unregistered_type_is_neither_written_nor_built():
    @dataclasses.dataclass
    class Stranger:
        field: int

    with pytest.raises(TypeError, match="Stranger"):
        codec.encode(Stranger(1))
    with pytest.raises(KeyError, match="Stran"):
        codec.decode(codec.encode((1,)).replace(b"tuple", b"Stran"))
