"""A request's history: sorted, joined on shared dates, checked, and turned into daily changes."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from engine.book.needs import needs
from engine.book.rate_shifts import as_shock
from engine.book.scenario_terms import EVERY_ASSET, History
from engine.book.suspicious_moves import split_warnings, stale_warnings
from engine.core.arrays import Array
from engine.core.kernels.elementary import exp_of
from engine.instruments.position import Position
from engine.market.factors import Factor, Shocks
from engine.market.market import Market
from engine.market.terms import MarketTerms
from engine.market.underlyings import OF_RATE, currency_place
from engine.schema.errors import nearest, pointer, quoted, refuse
from engine.schema.fields import day_of
from engine.schema.results import Notice

_LEAST_IN_POINTS = 3.0
"""A series of volatilities whose median is this much is in points: 300% is rarer than 3%."""
_LONG_GAP = 7
"""The calendar days that no weekend with its holidays is longer than."""
_WEEKEND = 4
_CHANGE_OF_UNIT = np.log(10)
"""No implied volatility changes by so much in a day: the VIX has at most doubled."""
_DATES_SHOWN = 5


class Series(NamedTuple):
    """One column of the history, oldest first, with NaN for a missing day."""

    field: str
    name: str
    levels: Array

    @property
    def pointer(self) -> str:
        return pointer("history", self.field, self.name)

    @property
    def known(self) -> Array:
        return self.levels[~np.isnan(self.levels)]


class SortedHistory:
    """The series in order of date, with volatilities as decimals."""

    def __init__(self, terms: History) -> None:
        self.terms, days = terms, np.array([day.toordinal() for day in terms.dates])
        self._order = np.argsort(days, kind="stable")
        self.days = days[self._order]
        for place in self._order[1:][np.diff(self.days) == 0][:1]:
            first = terms.dates.index(terms.dates[place])
            detail = f"{terms.dates[place]} is already at /history/dates/{first}"
            raise refuse(f"/history/dates/{place}", detail)
        for borrower, lender in terms.volatility_proxies.items():
            if lender not in terms.volatilities:
                hint = nearest(lender, terms.volatilities, likeness=0)
                where = pointer("history", "volatility_proxies", borrower)
                raise refuse(where, f"history.volatilities has no {quoted(lender)}{hint}")

    def _series(self, field: str, name: str) -> Series:
        levels = np.array(getattr(self.terms, field)[name], dtype=np.float64)[self._order]
        series = Series(field, name, levels)
        if len(series.known) < 2:
            raise refuse(series.pointer, "needs a level on at least two dates")
        return series

    def prices(self, asset: str) -> Series | None:
        return self._series("prices", asset) if asset in self.terms.prices else None

    def rates(self, currency: str) -> list[Series]:
        """Return a series for each time of the currency's curve, or none if it has no history."""
        if (curve := self.terms.rates.get(currency)) is None:
            return []
        rows = [row or [None] * len(curve.times) for row in curve.zero_rates]
        return [
            Series("rates", currency, each) for each in np.array(rows, np.float64)[self._order].T
        ]

    def volatilities(
        self, asset: str, *, borrowed: bool = True, as_any: bool = True
    ) -> Series | None:
        """Return the asset's own series or, if it may be `borrowed`, that of its proxy.

        Only `as_any` asset, which a currency is not, may it borrow the series for `"*"`.
        """
        proxies = self.terms.volatility_proxies if borrowed else {}
        own = asset in self.terms.volatilities
        name = asset if own else proxies.get(asset, proxies.get(EVERY_ASSET) if as_any else None)
        if name is None:
            return None
        series = self._series("volatilities", name)
        in_points = np.median(series.known) >= _LEAST_IN_POINTS
        return series._replace(levels=series.levels / 100) if in_points else series


class DailyChanges:
    """The changes in each factor that a portfolio needs, between the dates that all share.

    `changes` has shape (factors, days), and its column i runs from `dates[i]` to `dates[i + 1]`.
    They are of logarithms, except for a curve, which has a row of changes in level for each time.
    """

    def __init__(
        self, history: SortedHistory, market: MarketTerms, portfolio: Sequence[Position]
    ) -> None:
        self.terms, self._history, self._market = history.terms, history, market
        held, optioned, curves = needs(market, portfolio, fitted=self.terms.method == "fitted")
        needed: list[tuple[Factor, Series]] = []
        for place, name in enumerate(market.ids):
            if name not in held:
                continue
            if (prices := history.prices(name)) is None:
                hint = nearest(name, self.terms.prices)
                detail = f"has none for {quoted(name)}, which the portfolio depends on{hint}"
                raise refuse("/history/prices", detail)
            needed.append((Factor("price", place), prices))
            is_asset = place < len(market.assets)
            if name in optioned and (volatilities := history.volatilities(name, as_any=is_asset)):
                needed.append((Factor("volatility_scale", place), volatilities))
        currencies = [*market.ids[len(market.assets) :], market.currency]
        for curve, name in enumerate((each + OF_RATE for each in currencies), len(market.ids) + 1):
            if (
                name in optioned
                and name in self.terms.volatilities
                and self.terms.method != "fitted"
            ):
                series = history.volatilities(name, borrowed=False)
                needed += [(Factor("volatility_scale", curve), series)] if series else []
        for name in self.terms.rates:
            factor = Factor("rate", currency_place(market, name, pointer("history", "rates", name)))
            if name in curves and self.terms.method != "fitted":
                needed += [(factor, series) for series in history.rates(name)]
        self.factors, self.series = [pair[0] for pair in needed], [pair[1] for pair in needed]
        levels = np.array([series.levels for series in self.series]).reshape(-1, len(history.days))
        self._shared = ~np.isnan(levels).any(axis=0)
        if self._shared.sum() < 2:
            detail = "the series that the portfolio needs have fewer than two dates in common"
            raise refuse("/history/dates", detail)
        self.dates = [date.fromordinal(day) for day in history.days[self._shared].tolist()]
        self.dates_dropped = len(history.days) - len(self.dates)
        self._ratios = sum(factor.kind != "rate" for factor in self.factors)
        levels[: self._ratios] = np.log(levels[: self._ratios])
        self.changes = np.diff(levels[:, self._shared], axis=1)

    def shocks(self, market: Market, changes: Array) -> Shocks:
        """Return the shocks that apply `changes`, shape (factors, lanes), to today's market."""
        found = dict(zip(self.factors, exp_of(changes[: self._ratios]), strict=False))
        for factor in dict.fromkeys(self.factors[self._ratios :]):
            first = self.factors.index(factor)
            times = self.terms.rates[self.series[first].name].times
            found[factor] = as_shock(market, times, changes[first : first + len(times)])
        return found

    def _calendar_warnings(self, first: int) -> list[Notice]:
        days, found = self._history.days, []
        used = days >= self.dates[first].toordinal()
        if dropped := [*map(date.fromordinal, days[used & ~self._shared].tolist())]:
            shown = ", ".join(map(str, dropped[:_DATES_SHOWN])) + ", ..." * (
                len(dropped) > _DATES_SHOWN
            )
            detail = f"Of the dates in use, some series lacks {len(dropped)}, so all skip: {shown}."
            found.append(("dates_dropped", detail))
        gaps = np.diff(days[used & self._shared])
        if (usual := float(np.median(gaps))) > _WEEKEND:
            detail = f"Its dates are about {usual:g} days apart, but were used as daily ones."
            found.append(("history_gap", detail))
        elif gaps.max() > _LONG_GAP:
            end, count = self.dates[first + int(gaps.argmax()) + 1], (gaps > _LONG_GAP).sum()
            longest = f"the longest, of {gaps.max()} days, ends on {end}"
            detail = f"{count} of the daily changes span more than a week; {longest}."
            found.append(("history_gap", detail))
        age = (day_of(self._market.valuation_date or self.dates[-1]) - self.dates[-1]).days
        if age < 0:
            detail = f"Dates after the valuation date were used, up to {self.dates[-1]}."
            found.append(("history_in_future", detail))
        if age > _LONG_GAP:
            detail = (
                f"It ends {age:,} days before the valuation date, and so misses what is recent."
            )
            found.append(("old_history", detail))
        return [Notice(code=code, detail=text, pointer="/history/dates") for code, text in found]

    def warnings(self, first: int) -> list[Notice]:
        """Return what is worth checking in the changes from column `first` on."""
        found, terms = self._calendar_warnings(first), self.terms
        ends, rows = (
            self.dates[first + 1 :],
            {s.pointer: row for row, s in enumerate(self.series[: self._ratios])},
        )
        for where, row in rows.items():
            found += stale_warnings(self.changes[row, first:], where, ends)
            if self.factors[row].kind == "price":
                found += split_warnings(
                    self.changes[row, first:], self.series[row].name, where, ends
                )
            elif (sizes := np.abs(self.changes[row, first:])).max() > _CHANGE_OF_UNIT:
                times, day = np.exp(sizes.max()), ends[sizes.argmax()]
                detail = f"It changes {times:.0f} times over on {day}, as if its unit had changed."
                found.append(Notice(code="volatility_jump", detail=detail, pointer=where))
        if terms.rates and terms.method == "fitted":
            detail = "The rates were not used, since only a rate_model moves a fitted curve."
            found.append(Notice(code="history_unused", detail=detail, pointer="/history/rates"))
        ids = {*self._market.ids, *(s.name for s in self.series if s.name.endswith(OF_RATE))}
        for field, known in (
            ("volatilities", ids | set(terms.volatility_proxies.values())),
            ("volatility_proxies", ids | {EVERY_ASSET}),
        ):
            for name in (name for name in getattr(terms, field) if name not in known):
                detail = (
                    f"It was not used, as no asset is called {quoted(name)}{nearest(name, ids)}."
                )
                where = pointer("history", field, name)
                found.append(Notice(code="history_unused", detail=detail, pointer=where))
        return found
