"""A long portfolio that is read by column is read exactly as it is position by position."""

import json

import pytest

from benchmarks import desk
from engine import InvalidRequest, RiskRequest
from engine.instruments import in_bulk
from engine.jobs.reader import parse_json, validate

CHANGES = [
    {},
    {"strike": 90},
    {"strike": "90.5"},
    {"strike": True},
    {"strike": -1.0},
    {"strike": float("nan")},
    {"strike": 10**400},
    {"option": " Call "},
    {"option": "both"},
    {"maturity": "2027-03-19"},
    {"volatility": None},
    {"volatility": 20.0},
    {"id": ""},
    {"id": "x" * 5000},
    {"id": 7},
    {"type": "american"},
    {"type": ["european"]},
    {"stirke": 1.0},
]


def outcome(request):
    try:
        read = validate(RiskRequest, request)
    except InvalidRequest as error:
        return str(error)
    return read.model_dump_json(), read.model_dump_json(exclude_unset=True)


def many():
    request = json.loads(json.dumps(desk.listed_options(450, 3)))
    for place, position in enumerate(request["portfolio"]):
        position["id"] = f"trade {place}"
    return request


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: str(change)[:30])
@pytest.mark.parametrize("places", [[0], [301], range(450)], ids=["first", "one", "all"])
def test_both_ways_give_the_same_request_or_error(change, places, monkeypatch):
    request = many()
    for place in places:
        request["portfolio"][place] |= change
    by_column = outcome(request)
    monkeypatch.setattr(in_bulk, "_LEAST", 10**9)
    assert by_column == outcome(request)


@pytest.mark.parametrize("name", ["plain", "12:30", 'a": b'])
@pytest.mark.parametrize("colon", [":", " :"])
def test_a_repeated_key_is_found_among_many_positions(name, colon):
    request = many()
    request["portfolio"][5]["id"] = name
    text = json.dumps(request)
    assert parse_json(text.encode()) == request
    repeated = text.replace('"id": "trade 301"', f'"id": "trade 301", "strike"{colon} 1')
    with pytest.raises(InvalidRequest, match="/portfolio/301/strike: is given more than once"):
        parse_json(repeated.encode())
