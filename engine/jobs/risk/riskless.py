"""Books whose loss is certain, recognised from their terms: no sample could prove it."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from engine.book.book import Holding, netted
from engine.core.kernels.random import Stream
from engine.instruments.terminal import Terminal
from engine.jobs.risk.portfolio import Portfolio
from engine.market.paths import Continued, MarketState, Today
from engine.pricers.closed_forms import formula_for
from engine.valuation.bundles import bundled
from engine.valuation.exact import ExactBook


def _exposures(portfolio: Portfolio, holding: Holding) -> Iterator[tuple[Hashable, float]]:
    """Amounts of distinct uncertain things, with calls written as puts and shares."""
    market, horizon = portfolio.market, portfolio.horizon
    for weight, claim in holding.claim.pieces():
        amount = weight * holding.weight
        still = all(market.total_variance(asset, horizon) == 0 for asset in claim.assets)
        certain = not claim.volatility or formula_for(market, claim) is not None
        if claim.maturity == 0 or (still and certain):
            continue
        if not isinstance(claim, Terminal):
            yield claim, amount
            continue
        shares = claim.shares
        if claim.sign > 0:
            claim, linear = claim.by_parity()
            shares = linear.shares
        volatility = claim.volatility if claim.maturity > horizon else None
        if claim.strike > 0:
            yield (
                ("hinge", claim.assets, claim.maturity, volatility, claim.strike),
                amount * claim.hinge,
            )
            yield (
                ("step", claim.assets, claim.maturity, volatility, claim.strike),
                amount * claim.step,
            )
        until = min(claim.maturity, horizon)
        growth = market.carry(claim.assets[0], until, claim.maturity) + market.discount.log_factor(
            until, claim.maturity
        )
        yield ("shares", claim.assets, until), amount * shares * math.exp(growth)


def _cancel(portfolio: Portfolio, holdings: list[Holding]) -> bool:
    amounts = defaultdict(list)
    for holding in holdings:
        for name, amount in _exposures(portfolio, holding):
            amounts[name].append(amount)
    return all(abs(math.fsum(parts)) <= 1e-14 * max(map(abs, parts)) for parts in amounts.values())


def is_riskless(portfolio: Portfolio) -> bool:
    # Asset by asset, so that an ordinary book is told at the first.
    by_assets = defaultdict(list)
    for holding in portfolio.holdings:
        by_assets[holding.claim.assets].append(holding)
    return all(_cancel(portfolio, holdings) for holdings in by_assets.values())


def _value(portfolio: Portfolio, history: MarketState) -> float:
    """Whatever has no closed form and does not cancel cannot move, so one path values it."""
    market, now = portfolio.market, history.time
    pieces = netted(
        Holding(holding.position, claim, weight * holding.weight, "simulation")
        for holding in portfolio.holdings
        for weight, claim in holding.claim.pieces()
    )
    exact: list[Holding] = []
    rest: list[Holding] = []
    for piece in pieces:
        known = piece.claim.maturity <= now or formula_for(market, piece.claim)
        (exact if known else rest).append(piece)
    value = float(ExactBook(market, exact, now).total(history, 1)[0])
    for bundle in bundled(market, rest, now):
        value += float(bundle.values([history], np.zeros((bundle.dimension, 1)), Stream(0))[0][0])
    return value


def certain_loss(portfolio: Portfolio) -> tuple[float, float]:
    """The value today, and the loss."""
    today, simulator = Today(portfolio.market), portfolio.scenario_simulator(0)
    scenario = Continued(today, simulator.leg(np.zeros((simulator.dimension, 1)), today))
    value = _value(portfolio, today)
    gain = _value(portfolio, scenario) - value * portfolio.accrual
    loss = portfolio.loss_per_gain * gain - portfolio.carry * value
    value, loss = (
        0.0 if abs(amount) < 10 * portfolio.rounding else amount for amount in (value, loss)
    )
    return value, loss
