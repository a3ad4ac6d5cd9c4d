"""The caller's own scenarios, stresses and contributions."""

import math

import numpy as np
import pytest

from benchmarks import baselines, quantlib
from benchmarks.books import hedged_options
from engine import InvalidRequest, estimate
from tests.engine.support import METHODS, assert_holds
from tests.ordinary_inputs import CALL, DOWN_OUT, FELLER_BROKEN, PUT, STOCK, asset, request

RNG = np.random.default_rng(0)
RETURNS = {name: np.round(RNG.standard_t(4, 200) * 0.02, 2).tolist() for name in "AB"}  # with ties
SHIFTS = {"A": (RNG.normal(size=200) * 0.02).tolist()}
TWO, WEEK = [asset(), asset("B", 50, 0.3)], 7 / 365
LEVELS = [{"type": kind, "level": level} for level in (0.9, 0.95, 0.987) for kind in ("var", "es")]


def by_hand(losses, weights, measure):
    ranked, level, reached = (
        sorted(zip(losses, weights / weights.sum(), strict=True)),
        measure["level"],
        0.0,
    )
    for loss, weight in ranked:
        reached += weight
        if reached >= level - 1e-12:
            beyond = sum(w * other for other, w in ranked if other > loss)
            at = sum(w for other, w in ranked if other <= loss) - level
            return loss if measure["type"] == "var" else (beyond + loss * at) / (1 - level)
    raise AssertionError


@pytest.mark.parametrize(
    "weights", [None, (0.97 ** np.arange(200) * (np.arange(200) % 7 > 0)).tolist()]
)
def test_historical_figures_of_a_stock_book_are_plain_arithmetic(weights):
    book = {**STOCK, "quantity": 3}, {**STOCK, "asset": "B", "quantity": -4}
    result = estimate(
        request(
            *book,
            assets=TWO,
            measures=LEVELS,
            scenarios={"returns": RETURNS, "weights": weights},
            contributions="asset",
        )
    )
    losses = np.round(-300 * np.array(RETURNS["A"]) + 200 * np.array(RETURNS["B"]), 9)
    for found, measure in zip(result.measures, LEVELS, strict=True):
        assert found.estimate == pytest.approx(
            by_hand(losses, np.array(weights or [1.0] * 200), measure), abs=1e-9
        )
        assert found.lower == found.estimate == found.upper
        assert found.history_uncertainty.lower <= found.estimate <= found.history_uncertainty.upper
        assert sum(part.estimate for part in found.contributions) == pytest.approx(found.estimate)
    assert sum(
        result.histogram.probabilities
    ) + result.histogram.below + result.histogram.above == pytest.approx(1)
    assert "/measures/4" in [w.pointer for w in result.warnings if w.code == "few_tail_scenarios"]


def quantlib_losses(book, assets, returns, shifts, elapsed):
    """Shape (scenarios, positions)."""

    def value(terms, change, shift, years):
        underlying = next(each for each in assets if each["id"] == terms["asset"])
        model = underlying["model"]
        if model["type"] == "heston":
            model = {**model, "v0": (math.sqrt(model["v0"]) + shift) ** 2}
        else:
            terms = {**terms, "volatility": terms.get("volatility", model["volatility"]) + shift}
        moved = {**underlying, "spot": underlying["spot"] * (1 + change), "model": model}
        return terms["quantity"] * quantlib.price(
            {**terms, "maturity": terms["maturity"] - years}, moved, 0.03
        )

    count = len(returns["A"])
    return np.array(
        [
            [
                value(t, 0, 0, 0)
                - value(t, returns[t["asset"]][i], shifts.get(t["asset"], [0] * count)[i], elapsed)
                for t in book
            ]
            for i in range(count)
        ]
    )


OPTIONS = [
    {**PUT, "maturity": 0.2, "quantity": -5, "volatility": 0.25},
    {**CALL, "type": "digital", "payout": 10, "maturity": 0.4},
    {**CALL, "asset": "B", "strike": 52, "maturity": 0.2, "quantity": 3},
]


@pytest.mark.parametrize("valuation", ["auto", "simulation", "discretised"])
def test_historical_figures_of_an_option_book_are_quantlibs_revaluation(valuation):
    assets = [asset(), {**asset("B", 50), "model": FELLER_BROKEN}]
    shifts = {**SHIFTS, "B": SHIFTS["A"][::-1]}
    changes = {"horizon": WEEK, "valuation": valuation, "contributions": "position"}
    scenarios = {"returns": RETURNS, "volatility_shifts": shifts}
    result = estimate(
        request(*OPTIONS, assets=assets, measures=LEVELS[:2], scenarios=scenarios, **changes)
    )
    parts = quantlib_losses(OPTIONS, assets, RETURNS, shifts, WEEK)
    for found, measure in zip(result.measures, LEVELS, strict=False):
        assert_holds(found, by_hand(parts.sum(axis=1), np.ones(200), measure), 1e-8)
        assert (found.lower == found.upper) == (valuation == "auto")
    worst = parts[np.argsort(parts.sum(axis=1))[-20:]].mean(axis=0)
    for part, expected in zip(result.measures[1].contributions, worst, strict=True):
        assert_holds(part, expected, 1e-8)


def test_a_barrier_is_bridged_to_the_scenarios_end_point():
    measures = [{"type": "loss_probability", "threshold": 1.0}]
    (found,) = estimate(
        request(DOWN_OUT, measures=measures, scenarios={"returns": {"A": [0.01, 0.02]}})
    ).measures
    touches = [
        math.exp(-2 * math.log(100 / 98) * math.log(end / 98) / (0.04 * 10 / 252))
        for end in (101, 102)
    ]
    assert found.converged
    assert_holds(found, np.mean(touches))


@pytest.mark.parametrize(
    ("changes", "pointer", "words"),
    [
        ({"scenarios": {"returns": {"A": [0.1]}}}, "/scenarios/returns", "'B'"),
        (
            {"scenarios": {"returns": {"A": [0.1], "B": [0.1, 0.2]}}},
            "/scenarios/returns/B",
            "'B' has 2",
        ),
        (
            {"scenarios": {"returns": {**RETURNS, "a/b": [0.1]}}},
            "/scenarios/returns/a~1b",
            "no asset",
        ),
        ({"scenarios": {"returns": RETURNS, "weights": [1]}}, "/scenarios/weights", "1 entries"),
        ({"scenarios": {"returns": RETURNS, "weights": [0] * 200}}, "/scenarios/weights", "zero"),
        ({"scenarios": {"returns": {"A": [-20], "B": [0]}}}, "/scenarios/returns/A/0", "-1"),
        ({"stress": [{"name": "x", "returns": {"C": 0.1}}]}, "/stress/0/returns/C", "no asset"),
        (
            {"stress": [{"name": "x", "volatility_shifts": {"A": -0.3}}]},
            "/stress/0/volatility_shifts/A",
            "below zero",
        ),
        ({"stress": [{"name": "x"}, {"name": "x"}]}, "/stress/1/name", "already"),
    ],
)
def test_bad_scenarios_are_refused_by_name(changes, pointer, words):
    with pytest.raises(InvalidRequest) as refusal:
        estimate(request(*OPTIONS, assets=TWO, **changes))
    assert refusal.value.errors[0].pointer == pointer
    assert words in refusal.value.errors[0].detail


def test_stresses_are_quantlibs_revaluation():
    asian = {**CALL, "type": "asian", "average": "arithmetic", "fixings": 6, "maturity": 180 / 365}
    returns, shifts = {"A": [-0.2, 0.05, 0], "B": [0, 0.1, 0]}, {"A": [0.15, 0, -0.05]}
    stress = [
        {
            "name": name,
            "returns": {a: row[i] for a, row in returns.items()},
            "volatility_shifts": {"A": shifts["A"][i]},
        }
        for i, name in enumerate(["crash", "rally", "calm"])
    ]
    for book in (OPTIONS, [*OPTIONS, asian]):
        result = estimate(request(*book, assets=TWO, stress=stress))
        assert [loss.name for loss in result.stress] == ["crash", "rally", "calm"]
        for found, expected in zip(
            result.stress, quantlib_losses(book, TWO, returns, shifts, 0).sum(axis=1), strict=True
        ):
            assert_holds(found, expected)
            assert (found.lower == found.upper) == (book is OPTIONS)


def test_a_stress_through_a_barrier_knocks_the_option_out():
    result = estimate(request(DOWN_OUT, stress=[{"name": "dip", "returns": {"A": -0.03}}]))
    assert result.stress[0].estimate == pytest.approx(result.portfolio_value)


@pytest.fixture(scope="module")
def exact_contributions():
    book = hedged_options(10, assets=3, spread=0.5, routes=(0.3, 0.7, 0))
    parts = baselines.NumpyBook(book).position_losses(baselines.sobol_normals(3, 2**19, 0))
    ranked = parts[np.argsort(-parts.sum(axis=1))]
    tails = ranked[4743:5743], ranked[:13107]
    return book, [(tail.mean(axis=0), tail.std(axis=0) / len(tail) ** 0.5) for tail in tails]


@pytest.mark.parametrize("method", METHODS)
def test_contributions_match_exact_revaluation(exact_contributions, method):
    book, truths = exact_contributions
    changes = {
        "method": {"type": method},
        "contributions": "position",
        "accuracy": {"relative": 0.05},
        "seed": 1,
    }
    for found, (means, errors) in zip(estimate({**book, **changes}).measures, truths, strict=True):
        assert [part.key for part in found.contributions] == [
            f"/portfolio/{place}" for place in range(10)
        ]
        assert sum(part.estimate for part in found.contributions) == pytest.approx(found.estimate)
        for part, mean, error in zip(found.contributions, means, errors, strict=True):
            assert_holds(part, mean, error)


@pytest.mark.parametrize(("by", "keys"), [("book", ["long", "(no book)"]), ("asset", ["A", "B"])])
def test_a_hedges_contribution_is_negative(by, keys):
    book = {**STOCK, "book": "long"}, {**PUT, "asset": "B", "strike": 50}
    result = estimate(request(*book, assets=TWO, market={"correlation": 0.8}, contributions=by))
    for measure in result.measures:
        stock, hedge = measure.contributions
        assert [stock.key, hedge.key] == keys
        assert hedge.upper < 0 < measure.estimate < stock.lower


def test_offsetting_positions_keep_their_own_contributions():
    asian = {**CALL, "type": "asian", "fixings": 3, "maturity": 0.03}
    for rest in ([], [STOCK]):
        result = estimate(
            request(asian, {**asian, "quantity": -1}, *rest, contributions="position")
        )
        parts = result.measures[1].contributions
        assert sum(part.estimate for part in parts) == pytest.approx(
            result.measures[1].estimate, abs=1e-9
        )
        assert_holds(parts[0], -parts[1].estimate, parts[1].upper - parts[1].estimate)
    assert parts[0].lower > 0.5


def test_only_the_scenarios_in_the_tail_get_more_paths():
    book = request(*OPTIONS, assets=TWO, measures=LEVELS[2:4], scenarios={"returns": RETURNS})
    simulated = {**book, "valuation": "simulation", "accuracy": {"relative": 1e-4}}
    tail = estimate(simulated)
    whole = estimate({**simulated, "measures": [*LEVELS[2:4], {"type": "mean", "tolerance": 1e3}]})
    assert tail.work.inner_samples < whole.work.inner_samples / 4
    for found, truth in zip(tail.measures, estimate(book).measures, strict=True):
        assert found.converged
        assert_holds(found, truth.estimate)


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
