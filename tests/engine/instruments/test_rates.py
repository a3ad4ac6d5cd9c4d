"""The prices and schedules of rate products, against QuantLib and worked cases."""

from datetime import date

import pytest

from benchmarks import quantlib_rates
from benchmarks.quantlib import TODAY, curve
from engine import InvalidRequest
from tests.engine.rates_support import (
    BERMUDAN,
    BOND,
    CAP,
    CURVE,
    EUROPEAN,
    MODEL,
    PRODUCTS,
    SEASONED,
    SOON,
    SWAP,
    market,
    priced,
)
from tests.engine.support import assert_holds

NORMAL = {"normal_volatility": 0.008}
NEGATIVE = CURVE | {"zero_rates": [-0.008, -0.006, -0.005, -0.002, 0.001]}
PLAIN = {"type": "swap", "side": "payer", "fixed_rate": 0.04, "quantity": 1e6, "frequency": 2}


@pytest.mark.parametrize("rate", [CURVE, NEGATIVE], ids=["positive", "negative"])
@pytest.mark.parametrize(
    "terms",
    [
        *(BOND | {"day_count": name} for name in quantlib_rates.DAY_COUNTS),
        BOND | {"spread": 0.013, "start": "2026-11-03", "day_count": "ACT/ACT ICMA"},
        BOND | {"maturity": "2030-08-31", "day_count": "30/360 US"},
        SWAP,
        SEASONED | {"side": "receiver"},
        SWAP | {"start": "2028-03-02", "fixed_rate": -0.002, "float_day_count": "ACT/ACT"},
        CAP,
        CAP | {"strike": -0.005, "spread": 0.001},
        PRODUCTS["floor"],
        CAP | NORMAL,
        PRODUCTS["floor"] | NORMAL | {"strike": -0.004},
        EUROPEAN,
        PRODUCTS["expiring"],
        EUROPEAN | {"fixed_rate": 0.001, "side": "receiver"},
        EUROPEAN | NORMAL,
        EUROPEAN | NORMAL | {"fixed_rate": -0.001, "side": "receiver"},
    ],
)
def test_a_closed_form_is_quantlib_s(terms, rate):
    found = priced(terms, market=market(rate))
    assert found.estimate == pytest.approx(quantlib_rates.price(terms, rate, MODEL), abs=1e-8)
    assert found.lower == found.upper


@pytest.mark.parametrize(
    ("terms", "model"),
    [
        (BERMUDAN, MODEL),
        (
            BERMUDAN | SOON | {"side": "receiver"},
            MODEL | {"mean_reversion": 0.3, "volatility": 0.02},
        ),
        (
            BERMUDAN | {"maturity": "2056-01-15", "fixed_rate": 0.05},
            MODEL | {"mean_reversion": 0.01},
        ),
    ],
)
def test_a_bermudan_s_bounds_hold_quantlib_s_price(terms, model):
    coarse, fine = (quantlib_rates.by_integration(terms, CURVE, model, n) for n in (256, 512))
    on_grid = priced(terms, market=market(model=model))
    assert on_grid.lower - abs(fine - coarse) <= fine <= on_grid.upper + abs(fine - coarse)
    assert on_grid.upper - on_grid.lower < 2e-3 * fine
    ruled = priced(terms, market=market(model=model), valuation="simulation")
    assert ruled.valuation == "trained_rule"
    assert_holds(ruled, fine)


def test_a_bermudan_with_one_date_that_matters_is_the_european():
    european = priced(EUROPEAN | {"fixed_rate": 0.0, "maturity": "2031-01-15"}).estimate
    certain = BERMUDAN | {"fixed_rate": 0.0, "maturity": "2031-01-15"}
    found = priced(
        certain | {"exercises": BERMUDAN["exercises"][:2]},
        market=market(model=MODEL | {"volatility": 0}),
    )
    assert found.estimate == pytest.approx(european, rel=2e-3)


def test_a_bond_s_price_is_clean_and_for_100():
    accrued = quantlib_rates.bond(BOND, curve(CURVE)).accruedAmount()
    assert priced(BOND | {"price": 97.25}).estimate == pytest.approx((97.25 + accrued) / 100)


def test_a_past_fixing_is_used_and_a_missing_one_is_named():
    swap = PLAIN | {"fixed_rate": 0.03, "start": -0.25, "maturity": 0.75}
    found = priced(swap | {"current_fixing": 0.04}, market={"rate": 0.03})
    assert found.estimate == pytest.approx(5073.19, abs=0.005)
    with pytest.raises(InvalidRequest, match=r"current_fixing: is required.* on 2026-10-15"):
        priced(SEASONED | {"current_fixing": None})


@pytest.mark.parametrize(
    ("day_count", "amount", "echo"),
    [
        ("ACT/360", 20_444.44, "ACT/360"),
        ("act/365", 20_164.38, "ACT/365F"),
        ("30/360 US", 20_000.00, "30/360 US"),
        ("30/360", 20_333.33, "30/360 bond basis"),
        ("30E/360", 20_222.22, "30E/360"),
    ],
)
def test_day_counts(day_count, amount, echo):
    swap = PLAIN | {"start": "2027-02-28", "maturity": "2027-08-31", "day_count": day_count}
    fixed, _ = priced(swap, cashflows=True).cashflows
    assert (fixed.amount, fixed.day_count) == (pytest.approx(-amount, abs=0.005), echo)


def test_a_stub_comes_first_and_the_cashflows_add_up_to_the_value():
    swap = PLAIN | {"start": "2027-01-15", "maturity": "2028-03-15", "day_count": "ACT/360"}
    first = priced(swap, cashflows=True).cashflows[0]
    assert (first.end_date, first.amount) == (date(2027, 3, 15), pytest.approx(-6555.56, abs=0.005))
    for terms in (swap, SEASONED, BOND):
        found = priced(terms, cashflows=True)
        assert sum(c.amount * c.discount_factor for c in found.cashflows) == pytest.approx(
            found.estimate
        )


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (SWAP | {"frequency": 5}, "frequency: is the payments a year"),
        (SWAP | {"fixed_rate": 4}, "write 0.04"),
        (SWAP | {"start": "2035-01-01"}, "start: must be before"),
        (SWAP | {"start": "2028-01-15", "current_fixing": 0.04}, "no period has begun"),
        (SWAP | {"currency": "EUR"}, "no currency is called"),
        (BOND | {"price": 0.98}, "write 98"),
        (BERMUDAN | NORMAL, "normal_volatility: applies only"),
        (EUROPEAN | {"exercises": ["2033-12-01"]}, "no period of the swap starts"),
        (EUROPEAN | {"exercises": ["2026-01-15"]}, "all in the past"),
        (CAP, "/market/rate_model: is required"),
    ],
)
def test_refusals(terms, words):
    with pytest.raises(InvalidRequest, match=words):
        priced(terms, market=market(model=None))


def test_a_maturity_later_on_the_valuation_date_is_refused_by_name():
    with pytest.raises(InvalidRequest, match="maturity: is today"):
        priced(BOND | {"maturity": f"{TODAY.ISO()}T18:00"})


def test_a_day_that_thirty_360_does_not_count_shows_the_floating_rate():
    terms = SWAP | {"maturity": "2031-10-31", "float_day_count": "30/360"}
    found = priced(terms, market=market(0.04, valuation_date="2026-10-30"), cashflows=True)
    stub = next(each for each in found.cashflows if each.leg == "floating")
    assert (stub.rate, stub.amount) == pytest.approx((0.04, 0.04 / 365), rel=1e-3)
