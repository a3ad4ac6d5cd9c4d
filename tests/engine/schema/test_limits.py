import json

import pytest

from engine import InvalidRequest, RiskRequest
from engine.jobs.reader import read_request
from engine.market import correlation
from engine.schema import fields, limits
from tests.ordinary_inputs import PUT, ROUNDED, STOCK, THREE, VAR, asset, request

ASIAN = {**PUT, "type": "asian"}
EARLY = [
    {**PUT, "asset": f"A{place % 600}", "maturity": 1e-5 * (place + 1)} for place in range(900)
]


@pytest.mark.parametrize(
    ("build", "pointer", "limit"),
    [
        (
            lambda: request(*[STOCK] * (limits.MAX_POSITIONS + 1)),
            "/portfolio",
            limits.MAX_POSITIONS,
        ),
        (
            lambda: request(PUT, assets=[asset()] * (limits.MAX_ASSETS + 1)),
            "/market/assets",
            limits.MAX_ASSETS,
        ),
        (
            lambda: request({**ASIAN, "fixings": limits.MAX_FIXINGS + 1}),
            "/portfolio/0/fixings",
            limits.MAX_FIXINGS,
        ),
        (
            lambda: request({**ASIAN, "fixings": [0.1] * (limits.MAX_FIXINGS + 1)}),
            "/portfolio/0/fixings",
            limits.MAX_FIXINGS,
        ),
        (
            lambda: request(PUT, measures=[VAR] * (limits.MAX_MEASURES + 1)),
            "/measures",
            limits.MAX_MEASURES,
        ),
        (
            lambda: request(*[{**ASIAN, "fixings": 5000}] * 1001),
            "/portfolio",
            f"{limits.MAX_BOOK_DATES:,}",
        ),
        (
            lambda: request(*[STOCK] * 30_000, measures=[VAR] * 64, contributions="position"),
            "/contributions",
            limits.MAX_CONTRIBUTION_BYTES // 2**20,
        ),
        (
            lambda: request(PUT, scenarios={"returns": dict.fromkeys(map(str, range(20_001)))}),
            "/scenarios/returns",
            limits.MAX_NAMES,
        ),
        (lambda: request(PUT, budget={"seconds": 1e6}), "/budget/seconds", limits.MAX_SECONDS),
        (lambda: request(PUT, budget={"inner_samples": 1e14}), "/budget/inner_samples", "1e+13"),
        (lambda: request(PUT, horizon=11), "/horizon", limits.MAX_HORIZON_YEARS),
        (
            lambda: request(*EARLY, assets=[asset(f"A{place}") for place in range(600)]),
            "/portfolio",
            limits.MAX_PATH_POINTS,
        ),
    ],
)
def test_a_request_past_a_limit_is_refused_with_the_limit(build, pointer, limit):
    with pytest.raises(InvalidRequest) as refusal:
        read_request(RiskRequest, build())
    (error,) = refusal.value.errors
    assert error.pointer == pointer
    assert f"limit of {limit}" in error.detail


@pytest.mark.parametrize("depth", [limits.MAX_NESTING + 1, 100_000])
def test_deep_nesting_is_refused(depth):
    with pytest.raises(InvalidRequest, match=f"limit of {limits.MAX_NESTING} levels"):
        read_request(RiskRequest, b'{"market": ' + b"[" * depth + b"]" * depth + b"}")


@pytest.mark.parametrize(
    "body",
    [b"", b"[]", b"{", b'{"a": "\xff"}', b'{"\\ud800": 1}', b'{"seed": ' + b"9" * 5000 + b"}"],
)
def test_what_is_no_request_is_refused_in_printable_words(body):
    with pytest.raises(InvalidRequest) as refusal:
        read_request(RiskRequest, body)
    assert json.loads(refusal.value.errors[0].model_dump_json())["detail"]


def test_every_bad_position_is_named_at_once():
    with pytest.raises(InvalidRequest) as refusal:
        read_request(RiskRequest, request({**PUT, "asset": "Z"}, PUT, {**PUT, "maturity": -1}))
    assert [error.pointer for error in refusal.value.errors] == [
        "/portfolio/0/asset",
        "/portfolio/2/maturity",
    ]


@pytest.mark.parametrize(
    ("method", "field"),
    [
        ({"type": "mlmc", "levels": 10}, "levels"),
        ({"type": "mlmc", "starting_level": 8}, "starting_level"),
        ({"type": "nested", "dynamic_allocation": False, "margin": 1}, "margin"),
        ({"type": "regression", "basis": "laguerre", "hinges": "all"}, "hinges"),
    ],
)
def test_a_method_option_that_cannot_be_honoured_is_refused(method, field):
    with pytest.raises(InvalidRequest) as refusal:
        read_request(RiskRequest, request(PUT, method=method))
    assert refusal.value.errors[0].pointer == f"/method/{field}"


def test_reading_stops_once_there_are_more_errors_than_are_shown(monkeypatch):
    read, read_number = [], fields.read_number
    monkeypatch.setattr(fields, "read_number", lambda text: read.append(text) or read_number(text))
    returns = {f"A{place}": ["0,0139"] * 1000 for place in range(100)}
    with pytest.raises(InvalidRequest, match=r"/scenarios/returns/A0/0: .* ambiguous"):
        read_request(RiskRequest, request(PUT, scenarios={"returns": returns}))
    assert len(read) <= 2 * len(returns)


def test_validation_leaves_the_repair_of_a_correlation_to_the_job(monkeypatch):
    monkeypatch.setattr(correlation, "nearest_correlation", None)
    market = {"correlation": ROUNDED, "repair_correlation": True}
    assert read_request(RiskRequest, request(PUT, assets=THREE, market=market))
