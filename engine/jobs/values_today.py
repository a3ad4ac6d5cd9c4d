"""The round that values holdings today by closed form, so that no one step solves a whole book."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from engine.book.holdings import Holding
from engine.core.arrays import Indices
from engine.core.rounds import Round, Rounds, block_task, gather, pack
from engine.market.market import Market
from engine.pricers.priced import BookErrors, Precision
from engine.valuation.costs import STILL, closed_form_cost
from engine.valuation.exact import Valued, known_today

_WORTH_A_ROUND = 0.02
"""Less work than this, in seconds, is done at once."""


class HasHoldings(Protocol):
    @property
    def market(self) -> Market: ...

    @property
    def holdings(self) -> list[Holding]: ...


@block_task
def closed_form_block(prepared: HasHoldings, precision: Precision, rows: Indices) -> Valued:
    holdings = [prepared.holdings[row] for row in rows.tolist()]
    return known_today(prepared.market, holdings, precision)


def values_today(
    prepared: HasHoldings, rows: Sequence[int], precision: Precision, *, essential: bool
) -> Rounds[Valued | None]:
    """Return what `known_today` does for the holdings in these rows, or None if time ran out."""
    market, holdings = prepared.market, prepared.holdings
    costs = [closed_form_cost(market, holdings[row], STILL, precision).seconds(1) for row in rows]
    if sum(costs) < _WORTH_A_ROUND:
        return closed_form_block(prepared, precision, np.array(rows, np.intp))
    blocks = [np.array(block, np.intp) for block in pack(rows, costs)]
    parts = yield from gather(Round(closed_form_block, blocks, precision, sum(costs), essential))
    if parts is None:
        return None
    values = np.concatenate([part.values for part in parts])
    return Valued(values, BookErrors.joined([part.errors for part in parts]))
