"""The warning that a book's rate risk is mostly of a kind that one factor cannot show."""

import math

import numpy as np

from engine.core.arrays import Array
from engine.core.rounds import Round, Rounds, block_task, essential_if_quick, gather, pack
from engine.jobs.risk.portfolio import Portfolio
from engine.market.factors import Factor
from engine.market.state import Today
from engine.schema.errors import quoted
from engine.schema.results import Notice
from engine.valuation.costs import shifting_seconds
from engine.valuation.exact import ExactBook

_TIMES = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30])
_TWIST = 0.5 * (1 - 2 * np.exp(-_TIMES / 5))
"""A stylised change of slope in the zero rates, beside a move of 1 in their level. It turns at
about three and a half years, and is smaller than the level's as a second principal component is."""
_DEVIATIONS = 2.33


@block_task
def slope_block(portfolio: Portfolio, curve: int, rows: list[int]) -> Array:
    """Return these holdings' values: today, with the model's factor up and down, and twisted."""
    market, horizon = portfolio.market.with_shift_times(tuple(_TIMES.tolist())), portfolio.horizon
    model = market.rate_model(curve)
    level = model.loading(0.0, _TIMES)
    twist = _TWIST * _TIMES * np.mean(level / _TIMES)
    shifts = (
        _DEVIATIONS
        * model.volatility
        * math.sqrt(horizon)
        * np.array([0 * level, level, -level, twist, -twist])
    )
    holdings = [portfolio.holdings[row] for row in rows]
    shocked = Today(market, {Factor("rate", market.assets[curve].currency): shifts.T})
    return ExactBook(market, holdings, 0.0).total(shocked, len(shifts))


def slope_warnings(portfolio: Portfolio) -> Rounds[list[Notice]]:
    """Return a warning for each curve that a model moves, if a twist would cost the book more."""
    market, found = portfolio.market, []
    curves = filter(market.is_curve, {holding.claim.assets[0] for holding in portfolio.holdings})
    modelled = [] if market.fitted_at_horizon else filter(portfolio.setting.moves_curve, curves)
    for curve in sorted(modelled):
        rows = [row for row, h in enumerate(portfolio.holdings) if h.claim.assets[0] == curve]
        costs = [shifting_seconds(market, portfolio.holdings[row], 5) for row in rows]
        blocks = [*pack(rows, costs)]
        work = essential_if_quick(Round(slope_block, blocks, curve, sum(costs)))
        if (parts := (yield from gather(work))) is None:
            detail = (
                "The figures leave out any twist of the curve, and there was no time to size it."
            )
            found.append(
                Notice(code="slope_risk", detail=detail, pointer=market.assets[curve].pointer)
            )
            continue
        values = np.sum(parts, axis=0)
        level, slope = np.abs(values[1:] - values[0]).reshape(2, 2).max(axis=1)
        if slope > level + portfolio.rounding:
            detail = (
                f"One factor moves the whole of {quoted(market.assets[curve].id)} together, but "
                f"this "
                f"book's risk is mostly in its slope: a twist changes the value by about "
                f"{slope:,.3g}, "
                f"and an equally likely move of the model's by {level:,.3g}. The figures leave the "
                "twist out. To include it, give a history with rates."
            )
            found.append(
                Notice(code="slope_risk", detail=detail, pointer=market.assets[curve].pointer)
            )
    return found
