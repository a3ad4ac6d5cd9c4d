"""A rate product's schedule and cashflows, as a pricing result shows them."""

import numpy as np

from engine.book.resolver import PositionResolver
from engine.instruments.rates.product import RateProduct
from engine.market.market import Market
from engine.schema.results import ScheduledPayment

MAX_CASHFLOWS = 500_000
_MEANINGS = {"30/360": "30/360 bond basis", "ACT/ACT": "ACT/ACT ISDA"}


def scheduled_payments(terms: RateProduct, market: Market) -> list[ScheduledPayment]:
    """Return them leg by leg. The market must value in the product's currency."""
    resolver, found = PositionResolver(market, 0.0, "", []), []
    for name, periods, rates, amounts, day_count in terms.legs(resolver):
        starts, ends = periods.times[:-1], periods.times[1:]
        amounts = terms.quantity * terms.multiplier * amounts
        rows = np.column_stack(
            [starts, ends, periods.accruals, rates, amounts, resolver.discounts(ends)]
        )
        found += [
            ScheduledPayment(
                leg=name,
                start=start,
                end=end,
                start_date=periods.date_of(start, resolver.close),
                end_date=periods.date_of(end, resolver.close),
                day_count=periods.today and _MEANINGS.get(day_count, day_count),
                accrual=accrual,
                rate=rate,
                amount=amount,
                discount_factor=factor,
            )
            for start, end, accrual, rate, amount, factor in rows.tolist()
        ]
    return found
