"""What must hold for any valid request.

Bounds are in order by construction. Checking that is a smoke test, for a crash or a NaN, and says
nothing of whether they hold the truth.
"""

import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from engine import estimate, price
from tests.engine.support import METHODS

SEEDED = {
    "derandomize": True,
    "deadline": None,
    "database": None,
    "suppress_health_check": list(HealthCheck),
}
HORIZON = 0.04
LEVELS = [{"type": kind, "level": level} for level in (0.8, 0.9, 0.99) for kind in ("var", "es")]
OTHERS = [
    {"type": "loss_probability", "threshold": 1},
    {"type": "expected_excess", "threshold": -1},
    {"type": "tranche", "attachment": 0, "detachment": 2},
    {"type": "mean"},
    {"type": "second_moment"},
]


def one_of(*values):
    return st.sampled_from(values)


def fixed(required, **optional):
    return st.fixed_dictionaries(
        {
            name: value if isinstance(value, st.SearchStrategy) else st.just(value)
            for name, value in required.items()
        },
        optional=optional,
    )


MODELS = st.one_of(
    fixed({"type": "gbm", "volatility": one_of(0.2, 0, 1e-6, 0.6, 4.9)}),
    fixed(
        {
            "type": "heston",
            "v0": one_of(0.04, 0, 1),
            "kappa": one_of(2, 0, 20),
            "theta": one_of(0.04, 0, 0.5),
            "xi": one_of(0.5, 0, 2),
            "rho": one_of(-0.7, -1, 0, 1),
        }
    ),
)


@st.composite
def books(draw):
    spots = {name: draw(one_of(100, 2e-5, 6e4)) for name in "AB"}
    assets = [
        draw(
            fixed(
                {"id": name, "spot": spot, "model": MODELS},
                drift=one_of(-0.5, 1.5),
                dividend_yield=one_of(0.05, -0.2),
            )
        )
        for name, spot in spots.items()
    ]
    portfolio = []
    for name in draw(st.lists(one_of("A", "B"), min_size=1, max_size=3)):
        level = one_of(*(spots[name] * ratio for ratio in (1, 0.9, 1.02, 1e-3, 30)))
        terms = {
            "quantity": one_of(1, -2, 0, 1e9),
            "maturity": one_of(0.3, 0, 1e-6, 0.02, HORIZON, 0.04001, 1),
            "strike": level | st.just(0),
        }
        option, single = {**terms, "option": one_of("call", "put")}, {"asset": name}
        kinds = one_of("down_out", "down_in", "up_out", "up_in")
        portfolio.append(
            draw(
                st.one_of(
                    fixed({"type": "european", **option, **single}),
                    fixed({"type": "stock", "quantity": terms["quantity"], **single}),
                    fixed({"type": "forward", **terms, **single}),
                    fixed({"type": "digital", **option, **single}),
                    fixed(
                        {"type": "barrier", "kind": kinds, "barrier": level, **option, **single},
                        breached=st.booleans(),
                    ),
                    fixed(
                        {
                            "type": "asian",
                            "average": one_of("arithmetic", "geometric"),
                            "fixings": one_of(1, 9),
                            **option,
                            **single,
                        },
                        past_fixings=st.lists(level, max_size=2),
                    ),
                    fixed(
                        {
                            "type": "basket",
                            "assets": ["A", "B"],
                            "underlying": one_of("sum", "max", "min"),
                            **option,
                        },
                        weights=st.just([1, -1]),
                    ),
                )
            )
        )
    market = draw(
        fixed(
            {"rate": one_of(0.03, 0, -0.05, 0.9), "assets": assets}, correlation=one_of(0.5, 1, -1)
        )
    )
    valuation = draw(one_of("auto", "simulation", "discretised"))
    return {"market": market, "portfolio": portfolio, "valuation": valuation, "seed": 1}


def risk(book, method, measures, **changes):
    # A loose tolerance ends each job after its first round, and not by the clock.
    loose = [{**measure, "tolerance": 1e300} for measure in measures]
    changes = {"accuracy": {"relative": 0.5}, "budget": {"inner_samples": 100_000}, **changes}
    return estimate(
        {**book, "horizon": HORIZON, "measures": loose, "method": {"type": method}, **changes}
    )


@settings(max_examples=120, **SEEDED)
@given(books(), one_of(*METHODS), one_of(None, None, "position"), st.booleans())
def test_figures_are_finite_and_in_order(book, method, contributions, own):
    scenarios = (
        {
            "returns": {"A": [-1, 0, 0.1], "B": [0.3, 0, -0.1]},
            "volatility_shifts": {"A": [0.1, 0, 0]},
        }
        if own and method == "auto"
        else None
    )
    stress = [{"name": "x", "returns": {"A": -1, "B": 2}}] if own else None
    result = risk(
        book,
        method,
        LEVELS + OTHERS,
        contributions=contributions,
        scenarios=scenarios,
        stress=stress,
    )
    json.dumps(result.model_dump(mode="json"), allow_nan=False)
    for measure in result.measures:
        assert measure.lower <= measure.estimate <= measure.upper
    values_at_risk, shortfalls = (
        [m.estimate for m in result.measures[first:6:2]] for first in (0, 1)
    )
    assert values_at_risk == sorted(values_at_risk)
    assert all(es >= var for var, es in zip(values_at_risk, shortfalls, strict=True))


@settings(max_examples=30, **SEEDED)
@given(books(), one_of(*METHODS), one_of(0.125, 1024))
def test_scaling_the_quantities_scales_var_and_es(book, method, factor):
    larger = {
        **book,
        "portfolio": [
            {**terms, "quantity": factor * terms["quantity"] / 1e3} for terms in book["portfolio"]
        ],
    }
    smaller = {
        **book,
        "portfolio": [
            {**terms, "quantity": terms["quantity"] / 1e3} for terms in book["portfolio"]
        ],
    }
    for scaled, plain in zip(
        risk(larger, method, LEVELS).measures, risk(smaller, method, LEVELS).measures, strict=True
    ):
        assert scaled.estimate == pytest.approx(factor * plain.estimate, rel=1e-6, abs=1e-80)


@settings(max_examples=60, **SEEDED)
@given(books())
def test_prices_are_finite_and_bounded(book):
    result = price({**book, "budget": {"inner_samples": 20_000}})
    json.dumps(result.model_dump(mode="json"), allow_nan=False)
    assert len(result.positions) == len(book["portfolio"])
    for position in result.positions:
        assert position.lower <= position.estimate <= position.upper
