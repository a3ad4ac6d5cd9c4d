"""The warning that scenarios hold a curve fixed under rate products, with what that may hide."""

from collections.abc import Iterator, Mapping

import numpy as np

from engine.book.rate_shifts import as_shock
from engine.core.arrays import Array
from engine.core.rounds import Round, Rounds, block_task, pack, require
from engine.jobs.risk.portfolio import Portfolio
from engine.market.factors import Factor
from engine.market.state import Today
from engine.schema.errors import quoted
from engine.schema.results import Notice
from engine.valuation.costs import shifting_seconds
from engine.valuation.exact import ExactBook

_SHIFTS = np.array([0.0, 0.01, -0.01])
"""What is added to every zero rate: nothing, and then 100 basis points each way."""
_ONE_TIME = (1.0,)
"""A shift that is held at only one time is parallel."""

ShiftLosses = Mapping[int, Array]
"""By curve, what its rate products lose from the rise and from the fall."""


@block_task
def fixed_rates_block(portfolio: Portfolio, curve: int, rows: list[int]) -> Array:
    """Return what the holdings in these rows lose from the curve's rise and from its fall."""
    market = portfolio.market.with_shift_times(_ONE_TIME)
    factor = Factor("rate", market.assets[curve].currency)
    shifted = Today(market, {factor: as_shock(market, _ONE_TIME, _SHIFTS[np.newaxis])})
    holdings = [portfolio.holdings[row] for row in rows]
    values = ExactBook(market, holdings, 0.0).total(shifted, len(_SHIFTS))
    return np.asarray(values[0] - values[1:])


def shift_losses(portfolio: Portfolio) -> Rounds[ShiftLosses]:
    """Return the losses on each curve that `hold_rates_fixed` leaves still in the scenarios."""
    if not portfolio.request.hold_rates_fixed:
        return {}
    rows_by_curve: dict[int, list[int]] = {}
    for row, holding in enumerate(portfolio.holdings):
        asset = holding.claim.assets[0]
        if portfolio.market.is_curve(asset) and not portfolio.setting.moves_curve(asset):
            rows_by_curve.setdefault(asset, []).append(row)
    losses = {}
    for curve, rows in sorted(rows_by_curve.items()):
        holdings = (portfolio.holdings[row] for row in rows)
        costs = [shifting_seconds(portfolio.market, each, len(_SHIFTS)) for each in holdings]
        parts = yield from require(Round(fixed_rates_block, pack(rows, costs), curve, sum(costs)))
        losses[curve] = np.sum(parts, axis=0)
    return losses


def _worse_direction(losses: Array) -> str:
    rise, fall = losses.tolist()
    direction = "rises" if rise >= fall else "falls"
    loss = round(max(rise, fall), 2)
    outcome = "gain" if loss < 0 else "lose"
    return (
        f"{outcome} {abs(loss):,.2f} if it {direction} by 100 basis points today, "
        "which is the worse direction"
    )


def fixed_rates_warnings(
    portfolio: Portfolio, losses: ShiftLosses, subject: str = "Its rate products"
) -> Iterator[Notice]:
    """Yield a warning for each curve of `losses`. The `subject` names what loses them."""
    remedy = "a rate_model"
    if portfolio.setting.scenario_list:
        remedy = "history.rates" if portfolio.request.history else "scenarios.rate_shifts"
    for curve in sorted(losses):
        detail = (
            f"The curve {quoted(portfolio.market.assets[curve].id)} does not move in the "
            f"scenarios, so the figures and their bounds leave that risk out. {subject} "
            f"{_worse_direction(losses[curve])}. To include it, give {remedy}."
        )
        yield Notice(code="rates_held_fixed", detail=detail, pointer="/hold_rates_fixed")
