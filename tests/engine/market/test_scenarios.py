"""Simulated scenarios have the law that the manual states."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from benchmarks.desk import black
from benchmarks.generated_books import generated
from engine import InvalidRequest, RiskRequest, estimate
from engine.core.kernels.random import Stream
from engine.jobs.risk.solve import prepare
from engine.market.factors import Factor
from tests.engine.support import METHODS, assert_holds, assert_matches
from tests.ordinary_inputs import HORIZON, PUT, STOCK, asset, request

LANES = 200_000
RISKS = {
    "A": {"volatility": 1.0, "correlation": -0.7},
    "B": {"volatility": 0.5, "correlation": 0.2},
}
MOVING = [asset(name, volatility_risk=risk) for name, risk in RISKS.items()]


def student(freedom=5):
    return {"type": "student_t", "degrees_of_freedom": freedom}


def scenarios(*positions, **changes):
    model = prepare(RiskRequest(**request(*positions, **changes))).scenario_model(0)
    return model.states(Stream(1).normals(model.dimension, LANES))


def logs(**market):
    """Return the logs of the prices of A and B, and then of their volatility factors."""
    found = scenarios(
        PUT, {**PUT, "asset": "B"}, assets=MOVING, market={"correlation": 0.4, **market}
    )
    scales = [found.shock(Factor("volatility_scale", place)) for place in (0, 1)]
    return np.array([found.log_spot(0), found.log_spot(1), *np.log(scales)])


def implied_correlations():
    a, b = -0.7, 0.2
    between = 0.4 * (a * b + math.sqrt((1 - a * a) * (1 - b * b)))
    return np.array(
        [
            [1, 0.4, a, 0.4 * b],
            [0.4, 1, 0.4 * a, b],
            [a, 0.4 * a, 1, between],
            [0.4 * b, b, between, 1],
        ]
    )


def test_volatility_factors_have_a_mean_of_one_and_the_stated_correlations():
    found, error = logs(), 4 / math.sqrt(LANES)
    assert np.corrcoef(found) == pytest.approx(implied_correlations(), abs=error)
    assert found[2:].std(axis=1) == pytest.approx(np.array([1, 0.5]) * HORIZON**0.5, rel=error)
    assert np.exp(found[2:]).mean(axis=1) == pytest.approx(1, abs=error * HORIZON**0.5)


def test_a_single_pair_changes_that_correlation_alone():
    expected = implied_correlations()
    expected[2, 3] = expected[3, 2] = 0.5
    expected[1, 2] = expected[2, 1] = -0.1
    pairs = [(["B:volatility", "A:volatility"], 0.5), (["B", "A:volatility"], -0.1)]
    found = logs(correlations=[{"between": names, "value": value} for names, value in pairs])
    assert np.corrcoef(found) == pytest.approx(expected, abs=4 / math.sqrt(LANES))
    prices = logs(correlations=[{"between": ["B", "A"], "value": -0.3}])[:2]
    assert np.corrcoef(prices)[0, 1] == pytest.approx(-0.3, abs=4 / math.sqrt(LANES))


@pytest.mark.parametrize(
    ("between", "value", "pointer", "words"),
    [
        (["A", "C"], 0.1, "/market/correlations/0/between/1", "no asset is called 'C'"),
        (["A", "A"], 0.1, "/market/correlations/0/between", "same factor twice"),
        (["A"], 0.1, "/market/correlations/0/between", "at least 2"),
        (
            ["A", "B:volatility"],
            0.1,
            "/market/correlations/0/between",
            "'B' has no volatility_risk",
        ),
        (["B", "A:volatility"], 0.9, "/market/correlations", "not positive semidefinite"),
    ],
)
def test_a_bad_pair_is_refused(between, value, pointer, words):
    market = {"correlations": [{"between": between, "value": value}]}
    with pytest.raises(InvalidRequest, match=words) as caught:
        estimate(request(PUT, assets=[MOVING[0], asset("B")], market=market))
    assert caught.value.errors[0].pointer == pointer


def test_volatility_risk_under_heston_is_refused_by_name():
    heston = {"type": "heston", "v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.3, "rho": -0.5}
    with pytest.raises(InvalidRequest, match="volatility_risk: applies only under gbm"):
        estimate(request(PUT, assets=[{**MOVING[0], "model": heston}]))


@pytest.mark.parametrize("freedom", [2.1, 5, 1000])
@pytest.mark.parametrize("level", [0.99, 0.9999])
def test_a_share_s_var_is_a_quantile_of_the_capped_t(freedom, level):
    def beyond(x):
        cap = (freedom - 2) / 100
        scaled = lambda u: stats.norm.cdf(-x * (stats.chi2.ppf(u, freedom) / (freedom - 2)) ** 0.5)  # noqa: E731
        capped = stats.chi2.cdf(cap, freedom)
        rest = integrate.quad(scaled, capped, 1, points=[capped + 1e-4, capped + 1e-2])[0]
        return capped * stats.norm.cdf(-x / 10) + rest

    measures = [{"type": "var", "level": level}]
    changes = {"distribution": student(freedom), "accuracy": {"relative": 0.01}}
    (found,) = estimate(request(STOCK, measures=measures, **changes)).measures
    quantile = optimize.brentq(lambda x: beyond(x) - (1 - level), 0.1, 60)
    assert_holds(found, 100 - 100 * math.exp(0.01 * HORIZON - 0.2 * HORIZON**0.5 * quantile))


def test_importance_sampling_reaches_a_loss_that_only_the_fat_tail_has():
    """The put is twelve deviations out of the money, among thirty names that hedge themselves."""
    strike = 100 * math.exp(-12 * 0.2 * HORIZON**0.5)
    names = [f"N{place}" for place in range(30)]
    book = [{**PUT, "strike": strike, "maturity": HORIZON, "quantity": -1000}]
    book += [{**STOCK, "asset": name, "quantity": 1e-6} for name in names]
    changes = {"assets": [asset(), *map(asset, names)], "distribution": student(), "rate": 0}
    changes |= {
        "measures": [{"type": "expected_excess", "threshold": 1}],
        "accuracy": {"relative": 0.05},
    }
    result = estimate(request(*book, **changes))
    squares = stats.chi2.ppf(stats.norm.cdf(normals := np.linspace(-8, 5, 20_001)), 5)
    deviations = 0.2 * HORIZON**0.5 * np.minimum(np.sqrt(3 / squares), 10)
    forwards = 100 * np.exp((deviations**2 - 0.04 * HORIZON) / 2)
    paid = 1000 * black(forwards, strike - 1e-3, deviations, -1)
    assert_holds(result.measures[0], np.trapezoid(paid * stats.norm.pdf(normals), normals))
    assert result.work.scenarios < 10**6  # Plain sampling would need some 10^8.


def test_heston_s_motions_are_scaled_and_its_drifts_are_not():
    """Euler's scheme on the stated equations, with both motions multiplied by the scale."""
    model = {"type": "heston", "v0": 0.09, "kappa": 2, "theta": 0.06, "xi": 0.4, "rho": -0.6}
    found = scenarios(
        PUT, assets=[{**asset(), "model": model}], distribution=student(), horizon=0.1
    )
    rng, variance, log_price, step = np.random.default_rng(0), 0.09, math.log(100), 0.1 / 50
    scale = np.minimum(np.sqrt(3 / rng.chisquare(5, LANES)), 10)
    for _ in range(50):
        price, own = (
            scale * np.sqrt(np.maximum(variance, 0) * step) * rng.standard_normal((2, LANES))
        )
        log_price = log_price + (0.03 - np.maximum(variance, 0) / 2) * step + price
        variance = (
            variance + 2 * (0.06 - np.maximum(variance, 0)) * step + 0.4 * (0.8 * own - 0.6 * price)
        )
    for ours, euler in ((found.log_spot(0), log_price), (found.variance(0, 0.1), variance)):
        for level in (0.01, 0.1, 0.5, 0.9, 0.99):
            error = math.sqrt(2 * level * (1 - level) / LANES)
            assert (ours < np.quantile(euler, level)).mean() == pytest.approx(level, abs=4 * error)


@pytest.mark.parametrize("method", ["closed form", *METHODS])
@pytest.mark.parametrize(("market", "seed"), [("moving", 1), ("student", 3), ("both", 1)])
def test_a_generated_book_matches_its_truth(market, seed, method):
    book, truths = generated(seed, market)
    changes = {"accuracy": {"relative": 0.1 if method in ("nested", "mlmc") else 0.04}, "seed": 1}
    if method != "closed form":
        changes |= {"valuation": "simulation", "method": {"type": method}}
    assert_matches(estimate(book | changes), truths)


@pytest.mark.parametrize("valuation", ["simulation", "discretised"])
@pytest.mark.parametrize(
    "method",
    [{"type": name} for name in METHODS] + [{"type": "mlmc", "subsampling": True}],
    ids=[*METHODS, "subsampled"],
)
def test_a_calendar_spread_s_risk_is_its_vega(method, valuation):
    """The price stands still, so the loss is a function of the one volatility factor."""
    assets = [asset(volatility=0, volatility_risk={"volatility": 1.5})]
    legs = [(1.0, 0.3, -1), (0.25, 0.2, 1)]
    book = [
        {**PUT, "maturity": years, "volatility": own, "quantity": size} for years, own, size in legs
    ]
    changes = {
        "measures": [{"type": "var", "level": 0.99}],
        "method": method,
        "valuation": valuation,
        "accuracy": {"relative": 0.1},
    }
    (found,) = estimate(request(*book, assets=assets, rate=0, **changes)).measures
    scale = math.exp(1.5 * HORIZON**0.5 * stats.norm.ppf(0.99) - 1.5**2 * HORIZON / 2)

    def value(now, ratio):
        return sum(
            n * black(100, 95, own * ratio * (years - now) ** 0.5, -1) for years, own, n in legs
        )

    assert_holds(found, value(0, 1) - value(HORIZON, scale))


def test_contributions_split_the_volatility_risk_too():
    book = [{**PUT, "quantity": -1, "id": "put"}, {**STOCK, "quantity": -0.25, "id": "hedge"}]
    changes = {"measures": [{"type": "es", "level": 0.975}], "contributions": "position"}
    (found,) = estimate(request(*book, assets=MOVING[:1], rate=0, **changes)).measures
    z, u = np.random.default_rng(0).standard_normal((2, 2**21)) * HORIZON**0.5
    spot = 100 * np.exp(0.2 * z - 0.02 * HORIZON)
    deviation = 0.2 * np.exp(-0.7 * z + 0.51**0.5 * u - HORIZON / 2) * (0.25 - HORIZON) ** 0.5
    parts = np.array(
        [black(spot, 95, deviation, -1) - black(100, 95, 0.1, -1), 0.25 * (spot - 100)]
    )
    tail = parts[:, parts.sum(axis=0) > np.quantile(parts.sum(axis=0), 0.975)]
    for part, losses in zip(found.contributions, tail, strict=True):
        assert_holds(part, losses.mean(), 2 * stats.sem(losses), within=0.1 * found.estimate)
