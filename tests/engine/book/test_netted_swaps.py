"""A large book's swaps, netted together, give what they give one by one."""

from datetime import date, timedelta
from typing import get_args

import numpy as np
import pytest

from engine import InvalidRequest, RiskRequest, estimate
from engine.book import netted_swaps
from engine.instruments.rates.periods import DayCount
from engine.jobs.risk.setting import resolve
from tests.engine.rates_support import MODEL, TODAY, book, market
from tests.engine.support import assert_holds, half_width

EURO = {"id": "EUR", "spot": 1.1, "rate": 0.02, "volatility": 0.1, "rate_model": MODEL}


def swaps(day_count):
    """They are seasoned, spot or forward, with stubs, and with years if there is no day count."""
    rng, today, found = np.random.default_rng(0), date.fromisoformat(TODAY.ISO()), []
    for _ in range(240):
        start = int(rng.choice([0, rng.integers(-900, 0), rng.integers(1, 60), rng.integers(900)]))
        days = start, max(start, 0) + int(rng.choice([rng.integers(5, 90), rng.integers(5, 9000)]))
        times = [str(today + timedelta(each)) if day_count else each / 365 for each in days]
        terms = dict(zip(["start", "maturity"], times, strict=True)) | {"type": "swap"}
        terms |= {"side": str(rng.choice(["payer", "receiver"])), "quantity": rng.normal(0, 1e6)}
        terms |= {"fixed_rate": rng.uniform(0.02, 0.06), "spread": float(rng.choice([0, 0.002]))}
        terms |= {"frequency": 2, "float_frequency": int(rng.choice([4, 12]))}
        terms |= {"currency": "EUR"} if rng.random() < 0.3 else {}
        terms |= (
            {"current_fixing": 0.045} if start < 0 or (not start and rng.random() < 0.5) else {}
        )
        found.append(terms | {"day_count": day_count or "ACT/365F"})
    return found


def request(positions, **fields):
    measures = [{"type": "es", "level": 0.6}]
    return book(
        *positions, market=market(currencies=[EURO]), horizon=0.11, measures=measures, **fields
    )


def both_ways(asked, monkeypatch):
    assert len(resolve(RiskRequest(**asked)).book.chained_holdings) <= 4
    netted = estimate(asked)
    monkeypatch.setattr(netted_swaps, "LEAST_IN_A_BOOK", 10**9)
    return netted, estimate(asked)


@pytest.mark.parametrize("day_count", [None, *get_args(DayCount)])
def test_values_and_losses_agree(day_count, monkeypatch):
    shifts = {"USD": [0.01, -0.02], "EUR": [-0.005, 0.003]}
    scenarios = {"rate_shifts": shifts, "returns": {"EUR": [0.01, -0.02]}}
    netted, plain = both_ways(request(swaps(day_count), scenarios=scenarios), monkeypatch)
    assert netted.portfolio_value == pytest.approx(plain.portfolio_value, abs=1e-5)
    assert netted.measures[0].estimate == pytest.approx(plain.measures[0].estimate, abs=1e-5)
    assert netted.warnings == plain.warnings


def test_simulated_figures_and_their_contributions_agree(monkeypatch):
    asked = request(swaps("ACT/360"), contributions="asset", accuracy={"relative": 0.05})
    (netted,), (plain,) = (each.measures for each in both_ways(asked, monkeypatch))
    assert_holds(netted, plain.estimate, half_width(plain) / 2)
    assert [each.key for each in netted.contributions] == [each.key for each in plain.contributions]


@pytest.mark.parametrize(
    ("change", "pointer"),
    [
        ({"start": "2026-02-01", "current_fixing": None}, "current_fixing"),
        (
            {"start": "2028-01-01", "maturity": "2029-01-01", "current_fixing": 0.04},
            "current_fixing",
        ),
        ({"start": "2030-01-01", "maturity": "2029-01-01"}, "start"),
        ({"currency": "GBP"}, "currency"),
    ],
)
def test_a_swap_among_many_gets_its_own_error(change, pointer):
    positions = swaps("30/360")
    positions[77] |= {"maturity": "2031-03-15"} | change
    with pytest.raises(InvalidRequest, match=f"/portfolio/77/{pointer}"):
        estimate(request(positions))


def test_a_swap_among_many_gets_its_own_warning():
    positions = swaps("30/360")
    positions[77]["fixed_rate"] = 0.9
    found = estimate(request(positions, accuracy={"relative": 0.2})).warnings
    assert "/portfolio/77/fixed_rate" in [each.pointer for each in found]
