"""The histories and curves of an import, matched to the names that its positions use."""

import calendar
from collections.abc import Iterable, Sequence
from datetime import date
from itertools import pairwise
from typing import Any

from engine.book.scenario_terms import EVERY_ASSET, History
from engine.schema.errors import nearest, quoted, refuse
from service.files.curves import Curves, curves_by_date, read_curves
from service.files.histories import (
    Levels,
    Series,
    as_exchange_rate,
    dated_tables,
    labelled,
    series_in,
)
from service.files.options import File, Files, Reading
from service.files.symbols import key

_WINDOW: int = History.model_fields["window"].default
_COVERED = 0.9
"""A book with no rate product gets moving curves only if they have this share of its dates."""


class MarketData:
    """The series for these `assets` and `currencies`, and the curves by currency."""

    def __init__(
        self, files: Files, reading: Reading, home: str, assets: list[str], currencies: list[str]
    ) -> None:
        self._reading, self._home, self.given = reading, home, bool(files.history)
        self.curves: dict[str, Curves] = {}
        self._offered = self._series(files.history, "history")
        self.prices = self._prices(assets, currencies)
        for label in (file.label for file in files.history if file.label):
            if key(label) not in map(key, [*self.prices, *self.curves]):
                reading.say(f"No position is on {quoted(label)}.", "history_unused")
                self.prices |= self._matching(self._offered, [label])
        offered = self._series(files.volatility_history, "volatility_history")
        self.volatilities = self._matching(offered, [*assets, *currencies])
        self.proxies: dict[str, str] = {}
        self._assign_volatility_proxy(offered, assets)
        self.curves |= {file.label or home: read_curves(file, reading) for file in files.curve}

    def _series(self, files: Iterable[File], role: str) -> list[Series]:
        found = []
        for file in files:
            series = []
            for dated in dated_tables(file, role, self._reading):
                if role == "history" and (curves := curves_by_date(dated, self._reading)):
                    self.curves[file.label or self._home] = curves
                else:
                    series += series_in(dated, self._home, self._reading)
            if file.label and len(series) == 1 and key(series[0].name) != key(file.label):
                series = [as_exchange_rate(series[0], file.label, self._home) or series[0]]
            found += labelled(series, file.label)
        return found

    def _read(self, name: str, series: Sequence[Series]) -> Levels:
        """Return one name's levels, which may be spread over several files."""
        levels = Levels()
        for each in series:
            for day, level in each.read().items():
                if levels.setdefault(day, level) != level:
                    raise each.place.fault(f"{quoted(name)} already has another level on {day}")
        if len(levels) < 2:
            raise series[0].place.fault(f"{quoted(name)} needs a level on at least two dates")
        if others := [each.name for each in series if each.name != name]:
            self._reading.say(f"The series {quoted(others[0])} was taken for {quoted(name)}.")
        return levels

    def _matching(self, offered: list[Series], names: list[str]) -> dict[str, Levels]:
        by_key: dict[str, list[Series]] = {}
        for series in offered:
            by_key.setdefault(key(series.name), []).append(series)
        alike = {name: by_key[key(name)] for name in names if key(name) in by_key}
        return {
            name: self._read(name, [each for each in series if each.name == name] or series)
            for name, series in alike.items()
        }

    def _prices(self, assets: list[str], currencies: list[str]) -> dict[str, Levels]:
        found, offered = self._matching(self._offered, [*assets, *currencies]), self._offered
        for name in (name for name in currencies if name not in found):
            if pairs := [*filter(None, (as_exchange_rate(s, name, self._home) for s in offered))]:
                found[name] = self._read(name, pairs[:1])
        unnamed = [s for s in offered if s.unnamed and key(s.name) not in map(key, found)]
        if len(assets) == len(unnamed) == 1 and assets[0] not in found:
            found[assets[0]] = self._read(assets[0], [unnamed[0]._replace(name=assets[0])])
            detail = (
                f"{unnamed[0].place.file} names no asset, and was taken for {quoted(assets[0])}"
            )
            self._reading.say(f"{detail}. NAME=FILE says so for certain.", "series_assumed")
        return found

    def _assign_volatility_proxy(self, offered: list[Series], assets: list[str]) -> None:
        """Lend the one series of volatilities that is no asset's own to all that have none."""
        spare = [each for each in offered if key(each.name) not in map(key, self.volatilities)]
        if len(spare) == 1 and any(name not in self.volatilities for name in assets):
            name = self.proxies[EVERY_ASSET] = spare[0].name.replace(EVERY_ASSET, "every asset")
            self.volatilities[name] = self._read(spare[0].name, spare)
            detail = "moves the implied volatilities of every underlying that has none of its own"
            self._reading.say(f"The series {quoted(name)} {detail}.")
        elif spare:
            names = ", ".join(quoted(each.name) for each in spare[:5])
            self._reading.say(f"No position is on these volatilities: {names}.", "history_unused")

    @property
    def last_day(self) -> date | None:
        days = [max(each) for each in self.prices.values()]
        return max(days or [max(c.days) for c in self.curves.values() if c.days], default=None)

    def last_price(self, name: str, today: date) -> tuple[date, float] | None:
        known = self.prices.get(name, {}).items()
        return max(((day, level) for day, level in known if day <= today), default=None)

    def _moving_curves(self, needed: set[str], days: list[date]) -> dict[str, dict[date, Any]]:
        found = {}
        for currency, curves in self.curves.items():
            rows, recent = curves.zero_rates() if len(curves.days) > 1 else {}, days[-_WINDOW:]
            if rows and (
                currency in needed or sum(d in rows for d in recent) >= _COVERED * len(recent)
            ):
                found[currency] = rows
            elif rows:
                detail = "does not cover the dates of the prices, so the curve does not move"
                self._reading.say(f"{curves.place} {detail}.", "history_unused")
        return found

    def _trading_days(self) -> list[date]:
        """Return the prices' dates, less weekends that only repeat the day before."""
        series = self.prices.values()
        days = sorted({day for levels in series for day in levels})
        filled = {
            day
            for before, day in pairwise(days)
            if day.weekday() >= calendar.SATURDAY
            and all(s.get(day) == s.get(before) for s in series)
        }
        if filled:
            self._reading.say(
                f"{len(filled):,} weekend days repeat the last prices, and were left out."
            )
        return [day for day in days if day not in filled]

    def history(self, names: list[str], rate_risks: set[str], today: date) -> dict[str, Any] | None:
        """Return a request's history up to today, for these names and currencies' curves."""
        moves_curves = rate_risks and not names and any(c.days[1:] for c in self.curves.values())
        if not (self.given or moves_curves):
            if self.volatilities:
                raise refuse("/volatility_history", "needs a --history of prices beside it")
            return None
        for name in (name for name in names if name not in self.prices):
            hint = nearest(name, (each.name for each in self._offered))
            detail = f"has no prices for {quoted(name)}{hint}. Give them with --history NAME=FILE"
            raise refuse("/history", detail)
        days = self._trading_days()
        rates = self._moving_curves(rate_risks, [day for day in days if day <= today])
        days = days or sorted({day for rows in rates.values() for day in rows})
        if later := sum(day > today for day in days):
            self._reading.say(f"The history's {later:,} dates after {today} were left out.")
        if len(days := days[: len(days) - later]) < 2:
            raise refuse("/history", f"has fewer than two dates up to {today}; check --date")
        found: dict[str, Any] = {"dates": [day.isoformat() for day in days]}
        for field, series in (("prices", self.prices), ("volatilities", self.volatilities)):
            found[field] = {name: [*map(levels.get, days)] for name, levels in series.items()}
        found["volatility_proxies"] = self.proxies
        found["rates"] = {
            currency: {"times": self.curves[currency].times, "zero_rates": [*map(rows.get, days)]}
            for currency, rows in rates.items()
        }
        return {field: content for field, content in found.items() if content}
