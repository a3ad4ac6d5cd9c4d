"""Knock-outs that are tabulated together have the risk that they have apart."""

import pytest

from engine import estimate
from engine.valuation import ladders
from tests.engine.support import assert_holds, half_width
from tests.ordinary_inputs import CALL, request

KINDS = {"down_out": -1, "down_in": -1, "up_out": 1, "up_in": 1}


@pytest.mark.parametrize("side", [1, -1])
def test_a_ladder_agrees_with_its_rungs(side, monkeypatch):
    book = [
        CALL
        | {"type": "barrier", "kind": kind, "barrier": 100 + way * (gap + place / 4)}
        | {"option": "put" if gap % 2 else "call", "quantity": side * (1 + place) * (-1) ** gap}
        for place, (kind, way) in enumerate(KINDS.items())
        for gap in (1, 2, 4, 7)
    ]
    asked, added = request(*book, accuracy={"relative": 0.004}), []
    add = ladders.Ladder.add
    monkeypatch.setattr(ladders.Ladder, "add", lambda *given: added.append(add(*given)))
    together = estimate(asked)
    assert added
    monkeypatch.setattr(ladders, "_LEAST_RUNGS", 10**9)
    for found, apart in zip(together.measures, estimate(asked).measures, strict=True):
        assert_holds(found, apart.estimate, half_width(apart) / 2)
