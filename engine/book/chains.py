"""Gathers a large book's plain options into chains: arrays of the options on one asset.

An asset gets one claim for its Europeans, and two for its Americans.

Only an option that would raise no error and no warning of its own is taken, so its position need
never be resolved. A few from each chain are, and stand for the rest in the book's checks.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from engine.book.holdings import Holding
from engine.book.requests import RiskRequest
from engine.core.arrays import Array, Indices, Mask, transposed
from engine.core.rounds import batches
from engine.instruments.american import American
from engine.instruments.chain import AmericanChain, Chain, ChainExercise, Options
from engine.instruments.european import European
from engine.instruments.terminal import Terminal
from engine.market.market import Market
from engine.pricers.exercise.holders import never_pays
from engine.pricers.exercise.optimal import daily_looks
from engine.schema import slips
from engine.schema.errors import InvalidRequest
from engine.schema.limits import MAX_YEARS

LEAST_IN_A_BOOK, LEAST_IN_A_CHAIN = 200, 8
_MOST_EUROPEANS, _MOST_AMERICANS = 2048, 64
"""A longer chain is cut, since no block can take only a part of one."""


class Chains(NamedTuple):
    holdings: list[Holding]
    taken: Mask
    """Which positions they hold."""
    extremes: list[int]
    """Each chain's positions with the first and the last maturity, and the lowest volatility."""


def _years(market: Market, maturity: Any) -> float:
    """Return the years to a maturity that is ordinary and beyond the horizon, or else NaN."""
    try:
        years = market.clock.years(maturity, "")
    except InvalidRequest:
        return math.nan
    plain = market.horizon.years < years <= MAX_YEARS and not any(slips.in_days(maturity, ""))
    return years if plain else math.nan


def columns(terms: Sequence[Any], *names: str) -> Callable[..., Array]:
    """Return a function for one of these fields of them all.

    It gives NaN for None or, with a `meaning`, that of each distinct value.
    """
    found = transposed(map(itemgetter(*names), map(vars, terms)), len(names))

    def column(name: str, meaning: Any = None) -> Array:
        values = found[names.index(name)]
        if meaning:
            values = list(map({value: meaning(value) for value in set(values)}.__getitem__, values))
        return np.array(values, dtype=np.float64)

    return column


def _candidates(request: RiskRequest, market: Market) -> tuple[Options, Indices, Mask]:
    """Return the plain options, each one's asset, and whether it may be exercised early."""
    by_formula = ("auto", None) if request.valuation == "auto" else ("auto",)
    places = [
        place
        for place, each in enumerate(request.portfolio)
        if (type(each) is European or (type(each) is American and each.settlement != "cash"))
        and each.price is None
        and each.quanto is None
        and each.valuation in by_formula
    ]
    names = "asset", "volatility", "strike", "maturity", "type", "option", "quantity", "multiplier"
    column = columns(list(map(request.portfolio.__getitem__, places)), *names)
    named = column("asset", lambda n: market.place(n, "") if market.has_asset(n) else -1)
    assets, stated = named.astype(np.intp), market.assets[: len(market.terms.assets)]
    assets[assets >= len(stated)] = -1
    # An asset of -1 finds the last row, which rules the option out.
    facts = [
        (
            a.spot,
            math.sqrt(a.model.variance_today),
            a.model.lognormal,
            not a.surface,
            not a.dividends,
        )
        for a in stated
    ]
    spots, usual, lognormal, flat, no_dividends = np.array([*facts, (1, 0, 0, 0, 0)])[assets].T
    own, strikes = column("volatility"), column("strike")
    maturities = column("maturity", lambda maturity: _years(market, maturity))
    volatilities = np.where(np.isnan(own), np.where(flat > 0, usual, np.nan), own)
    early = column("type", lambda kind: kind == "american") > 0
    plain = (lognormal > 0) & (maturities > 0) & (strikes > 1e-6 * spots)
    plain &= (volatilities >= slips.LEAST_VOLATILITY) & (volatilities <= slips.HIGH_VOLATILITY)
    plain &= ~slips.is_far_level(strikes, spots)
    plain &= ~early | ((no_dividends > 0) & (not market.scenarios_move_curves))
    signs = column("option", lambda side: 1 if side == "call" else -1)
    weights = column("quantity") * column("multiplier")
    options = Options(np.array(places, np.intp), maturities, strikes, signs, volatilities, weights)
    rows = np.flatnonzero(plain)
    rows = rows[np.lexsort((maturities[rows], assets[rows]))]
    return options.take(rows), assets[rows], early[rows]


def _may_cancel(options: Options) -> bool:
    """Return whether they might make a riskless book, which is recognised option by option."""
    # This is a checksum, whose irrational factor lets only equal contracts cancel.
    amounts = options.weights * np.sqrt(options.strikes + math.pi * options.maturities)
    return bool(abs(amounts.sum()) <= 1e-12 * np.abs(amounts).sum())


def _holdings(market: Market, asset: int, options: Options, early: bool) -> Iterator[Holding]:
    horizon, currency = market.horizon.years, market.assets[asset].currency
    # Its weights add up to 1 in size, so that the holding's says how large it is.
    size = float(np.abs(options.weights).sum()) or 1.0
    options = Options(**vars(options) | {"weights": options.weights / size})
    row = np.argmin(options.volatilities**2 * (options.maturities - horizon))
    sharpest = Terminal((asset,), options.maturities[row], options.volatilities[row], hinge=1.0)
    terms = (asset,), float(options.maturities[-1]), None, options, sharpest
    looks = market.once(daily_looks)
    weight = size * market.assets[asset].unit * market.assets[currency].spot
    for claim in (
        (AmericanChain(*terms), ChainExercise(*terms, looks)) if early else [Chain(*terms)]
    ):
        yield Holding(int(options.positions[0]), claim, weight, "closed_form", horizon, currency)


def chains_of(request: RiskRequest, market: Market) -> Chains:
    found = Chains([], np.zeros(len(request.portfolio), np.bool_), [])
    if len(request.portfolio) < LEAST_IN_A_BOOK or not market.horizon.years:
        return found
    every, assets, early = _candidates(request, market)
    starts = np.flatnonzero(np.diff(assets, prepend=-1, append=-1)).tolist()
    for rows in map(slice, starts, starts[1:]):
        asset, options, exercisable = int(assets[rows.start]), every.take(rows), early[rows]
        if len(exercisable) < LEAST_IN_A_CHAIN or _may_cancel(options):
            continue
        local = market.in_currency(market.assets[asset].currency)
        for row in np.flatnonzero(exercisable).tolist():
            terms = asset, float(options.maturities[row]), float(options.signs[row])
            exercisable[row] = not local.once(never_pays, *terms)
        for kind in np.unique(exercisable).tolist():
            alike = np.flatnonzero(exercisable == kind)
            for part in batches(len(alike), _MOST_AMERICANS if kind else _MOST_EUROPEANS):
                found.holdings.extend(_holdings(market, asset, options.take(alike[part]), kind))
        found.taken[options.positions] = True
        found.extremes.extend(
            options.positions[[0, -1, int(options.volatilities.argmin())]].tolist()
        )
    return found
