"""Books whose tails hide from a plain sample."""

import numpy as np
import pytest

from benchmarks.rare_losses import HORIZON, RARE, chance_below
from engine import estimate, price
from tests.engine.support import assert_holds, assert_matches
from tests.ordinary_inputs import CALL, DOWN_OUT, PUT, STOCK, asset, black_scholes, request

SHARES = {**STOCK, "quantity": 10}
ES = [{"type": "es", "level": 0.99}]


@pytest.mark.parametrize("name", RARE)
def test_a_rare_loss_is_not_missed(name):
    """`test_coverage` runs the same books over many seeds."""
    book, truths = RARE[name]()
    assert_matches(estimate({**book, "seed": 1}), truths)
    assert truths[0]["value"] > 1.05 * estimate(request(SHARES, measures=ES)).measures[0].upper


def test_a_rare_move_in_one_of_many_correlated_assets_is_not_missed():
    """The calls pay once in a million scenarios."""
    names = [f"A{place}" for place in range(50)]
    call = {**CALL, "asset": "A7", "strike": 121, "maturity": HORIZON, "quantity": -200_000}
    held = [{**STOCK, "asset": name} for name in names]
    market = {"assets": [asset(name) for name in names], "market": {"correlation": 0.8}}
    shares = estimate(request(*held, measures=ES, **market)).measures[0]
    # A payment dwarfs everything else, so ES gains the calls' mean payment over its tail of 1%.
    premium = 200_000 * black_scholes(1, 100, 121, HORIZON)
    found = estimate(request(call, *held, measures=ES, **market)).measures[0]
    assert_holds(found, shares.estimate + 99 * premium, shares.standard_error)


def test_a_payment_that_no_path_has_made_is_in_the_bounds():
    """Margrabe's formula, for the right to swap a share for one worth half as much."""
    swap = {"type": "basket", "assets": ["A", "B"], "weights": [1, -1], "option": "call"}
    swap |= {"strike": 0, "maturity": 0.5, "quantity": -1e6}
    assets, rise = [asset(spot=50), asset("B")], {"name": "rise", "returns": {"A": 0.02}}
    before, after = (black_scholes(1, spot, 100, 0.5, 0, 0.2) for spot in (50, 51))
    changes = {"market": {"correlation": 0.5}, "budget": {"inner_samples": 10**4}}
    changes["measures"] = [{"type": "mean", "tolerance": 1e9}]
    (found,) = estimate(request(swap, assets=assets, stress=[rise], **changes)).stress
    assert found.lower <= 1e6 * (after - before) <= found.upper


def test_a_jump_just_beyond_var_is_no_part_of_its_contributions():
    digital = {**PUT, "type": "digital", "maturity": HORIZON, "strike": 91, "payout": 30}
    assert 0.008 < chance_below(91, HORIZON) < 0.01
    book = request({**digital, "quantity": -1}, SHARES, contributions="position")
    premium = 30 * chance_below(91, HORIZON) * np.exp(-0.03 * HORIZON)
    assert_holds(estimate(book).measures[0].contributions[0], -premium, within=1e-12)


def test_a_rare_touch_decides_var_when_the_level_falls_between_two_scenarios():
    """The chance of a touch tips the 25% tail past the worst scenario, on to the next."""
    barrier = {**DOWN_OUT, "barrier": 91, "strike": 90}
    scenarios = {"returns": {"A": [-0.02, 0.01, 0.02, 0.03]}}
    between, off = (
        estimate(request(barrier, scenarios=scenarios, measures=[{"type": "var", "level": level}]))
        for level in (0.75, 0.8)
    )
    assert between.measures[0].upper >= off.measures[0].estimate
    assert "level_between_scenarios" in [warning.code for warning in between.warnings]
    assert off.measures[0].converged


def test_time_stepping_allows_for_corrections_not_yet_seen():
    digital = {**PUT, "type": "digital", "strike": 64, "payout": 1e6, "valuation": "discretised"}
    market, budget = {"rate": 0.03, "assets": [asset()]}, {"inner_samples": 50_000}
    truth = 1e6 * chance_below(64, 0.25) * np.exp(-0.03 * 0.25)
    book = {"market": market, "portfolio": [digital], "budget": budget, "seed": 1}
    assert_holds(price(book).positions[0], truth, within=2 * truth)


def test_a_rare_move_in_one_asset_is_not_missed():
    """One scenario in 30,000 exercises this put, and those make nearly all of its ES."""
    horizon, strike = 10 / 252, 85.3
    premium = black_scholes(-1, 100, strike, horizon)
    put = {**PUT, "asset": "A3", "strike": strike, "maturity": horizon, "quantity": -1}
    others = [{**put, "asset": f"A{place}", "strike": 50} for place in range(4, 12)]
    result = estimate(request(put, *others, assets=[asset(f"A{place}") for place in range(12)]))
    assert_holds(result.measures[1], premium * np.exp(0.03 * horizon) / 0.025 - premium)
    assert result.measures[1].converged
