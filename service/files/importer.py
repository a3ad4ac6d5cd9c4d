"""Puts a risk request together from positions, market data and options, and checks it."""

import math
import re
from datetime import UTC, date, datetime
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from engine.book.book import condensed, payment_currency
from engine.book.requests import RiskRequest
from engine.book.resolver import PositionResolver
from engine.jobs.reader import read_request, validate
from engine.market.market import Market
from engine.schema.errors import FieldError, InvalidRequest, quoted, refuse
from engine.schema.fields import TRADING_DAYS
from engine.schema.results import Notice
from service.files.market_data import MarketData
from service.files.numbers import read_number
from service.files.options import Files, Options, Reading
from service.files.positions import read_positions
from service.files.rows import Entry, Holdings
from service.files.symbols import key

MEASURES = [{"type": "var", "level": 0.99}, {"type": "es", "level": 0.975}]
VOLATILITY_ASSUMED = "volatility_assumed"
"""The warning that a request can be priced, but that its risk rests on a made-up volatility."""
_STAND_IN_VOLATILITY, _RECENT_DAYS, _REALISED_DAYS, _LEAST_POINTS = 0.3, 10, 250, 3
_MOST_CONTRIBUTIONS, _MOST_NOTICES = 1000, 50
_ON_RATES = {"bond", "swap", "cap", "floor", "swaption"}
_CURRENCIES = re.findall(
    r"\w+", "USD EUR GBP JPY CHF CAD AUD NZD SEK NOK DKK PLN CZK HUF HKD SGD CNY CNH MXN ZAR"
)


class Imported(BaseModel):
    request: dict[str, Any] = Field(description="A risk request, ready to post.")
    warnings: list[Notice] = Field(description="What was read, inferred and assumed.")


def _named_numbers(entries: list[str], option: str, default: str | None = None) -> dict[str, float]:
    """Return the numbers of an option that is written NAME=NUMBER, by the `key` of each name."""
    found = {}
    for entry in entries:
        name, _, text = entry.rpartition("=")
        if not (name := name.strip() or default or ""):
            raise refuse(f"/{option}", f"{quoted(entry)} must be written NAME=NUMBER")
        try:
            found[key(name)] = read_number(text.strip(), None if "," in text else "point")
        except ValueError as error:
            raise refuse(f"/{option}", str(error).partition(". Settle")[0]) from None
    return found


def _rate_models(entries: list[str], home: str) -> dict[str, dict[str, Any]]:
    """Return the field for each currency's model, by the `key` of its name."""
    found = {}
    for entry in entries:
        name, _, text = entry.rpartition("=")
        if len(parts := text.split(",")) != 2:
            detail = "must be a mean reversion and a volatility, as in 0.03,0.01"
            raise refuse("/rate_model", f"{quoted(entry)} {detail}")
        reversion, volatility = (_named_numbers([p], "rate_model", home)[key(home)] for p in parts)
        model = {"type": "hull_white", "mean_reversion": reversion, "volatility": volatility}
        found[key(name.strip() or home)] = {"rate_model": model}
    return found


def _is_inverse(rate: float, spot: float) -> bool:
    """Return whether an exchange rate is far from the spot, and close to one over it."""
    return spot > 0 and abs(math.log(rate / spot)) > max(4 * abs(math.log(rate * spot)), 0.1)


class _Import:
    def __init__(self, files: Files, options: Options) -> None:
        self.options, self.reading = options, Reading(options)
        self.held: Holdings = read_positions(files.positions, self.reading)
        self.portfolio = [entry.terms for entry in self.held.entries]
        named = [n for p in self.portfolio for n in p.get("assets") or [p.get("asset")] if n]
        self.home = self._home(named)
        paid_in = [p.get("currency") or p.get("quanto", {}).get("currency") for p in self.portfolio]
        paid_in += [facts.get("currency") for facts in self.held.assets.values()]
        shares = {p["asset"] for p in self.portfolio if p["type"] in ("stock", "american")}
        paid_in += [name for name in named if name in _CURRENCIES and name not in shares]
        self.currencies = [c for c in dict.fromkeys(paid_in) if c and c != self.home]
        self.assets = [name for name in dict.fromkeys(named) if name not in self.currencies]
        self.data = MarketData(files, self.reading, self.home, self.assets, self.currencies)
        self._spots = _named_numbers(options.spot, "spot")
        self._rates = _named_numbers(options.rate, "rate", self.home)
        self._volatilities = _named_numbers(options.volatility, "volatility")
        self._models = _rate_models(options.rate_model, self.home)
        known = {*map(key, [*self.assets, *self.currencies, self.home])}
        for name in sorted(
            {*self._spots, *self._rates, *self._volatilities, *self._models} - known
        ):
            self.reading.say(f"No position is on {quoted(name)}, which an option names.", "unused")
        self.today = self._valuation_date()

    def _home(self, underlyings: list[str]) -> str:
        at_par = [name for name, rate in self.held.exchange_rates.items() if rate == 1]
        stated = {self.held.assets.get(name, {}).get("currency") for name in underlyings}
        stated |= {p.get("currency") for p in self.portfolio if p["type"] in (*_ON_RATES, "cash")}
        # A table whose every row names one currency is taken to be in it.
        alone = [*filter(None, stated)] if len(stated) == 1 else []
        found = self.held.currency or next(iter(at_par or alone), "USD")
        if self.options.currency and self.options.currency != found:
            base, rates = self.options.currency, self.held.exchange_rates | {found: 1.0}
            self.held.exchange_rates = {
                c: r / rates[base] for c, r in rates.items() if base in rates
            }
            for terms in self.portfolio if self.held.currency or at_par else ():
                terms |= (
                    {"currency": terms.get("currency", found)} if terms["type"] == "cash" else {}
                )
        return self.options.currency or found

    def _valuation_date(self) -> date:
        if self.options.date:
            return self.options.date
        today, last = datetime.now(UTC).astimezone().date(), self.data.last_day
        priced = any("spot" in facts for facts in self.held.assets.values())
        expiries = (p.get("maturity") for p in self.portfolio)
        expired = any(isinstance(each, str) and each < today.isoformat() for each in expiries)
        day, source = today, "today, as the files give none"
        if self.held.as_of:
            day, source = self.held.as_of, "from the positions"
        elif last and (expired or not priced or (today - last).days <= _RECENT_DAYS):
            day, source = last, "the history's last"
        self.reading.say(f"The valuation date is {day}, {source}; --date sets another.")
        return day

    def _rate(self, currency: str) -> float | dict[str, Any]:
        if key(currency) in self._rates:
            return self._rates[key(currency)]
        if currency in self.data.curves:
            return self.data.curves[currency].on(self.today, self.reading)
        option = "--rate" if currency == self.home else f"--rate {currency}=RATE"
        detail = f"The {currency} interest rate was taken as 0. Give {option}, or --curve."
        self.reading.say(detail, "rate_assumed")
        return 0.0

    def _spot(self, name: str, in_file: float | None, missing: list[FieldError]) -> float:
        last = self.data.last_price(name, self.today)
        if (spot := self._spots.get(key(name), in_file)) is not None:
            if last and name in self.currencies and _is_inverse(last[1], spot):
                detail = (
                    f"its rate for {quoted(name)} is {last[1]:g}, where the spot is {spot:g}. If "
                    f"it "
                    f"is quoted the other way round, call that series {self.home}{name}"
                )
                missing.append(FieldError(pointer="/history", detail=detail))
            return spot
        if last:
            old = (self.today - last[0]).days > _RECENT_DAYS
            detail = f"The price of {quoted(name)} is {last[1]:g}, its history's on {last[0]}."
            self.reading.say(detail, "old_price" if old else "inferred")
            return last[1]
        detail = (
            f"{quoted(name)} has no price, as the file holds none of it. Give --spot {name}=PRICE, "
            "a --history of it, or a row for it with a price and a quantity of 0"
        )
        missing.append(FieldError(pointer="/spot", detail=detail))
        return math.nan

    def _known_volatility(self, name: str) -> float | None:
        """Return the volatility that an option, the file or the name's own implied series gives."""
        stated = self._volatilities.get(key(name), self.held.assets.get(name, {}).get("volatility"))
        quotes = [
            (d, x) for d, x in self.data.volatilities.get(name, {}).items() if d <= self.today
        ]
        if stated is None and quotes:
            in_points = np.median([quote for _, quote in quotes]) >= _LEAST_POINTS
            return max(quotes)[1] / (100 if in_points else 1)
        return stated

    def _volatility(self, name: str, implied: dict[str, float]) -> float:
        if (known := self._known_volatility(name)) is not None:
            return known
        if name in implied:
            detail = f"{implied[name]:.1%}, that of its option nearest the money"
            self.reading.say(f"The volatility of {quoted(name)} is {detail}.")
            return round(implied[name], 6)
        prices = [
            x for day, x in sorted(self.data.prices.get(name, {}).items()) if day <= self.today
        ]
        if len(changes := np.diff(np.log(prices))[-_REALISED_DAYS:]):
            return round(math.sqrt(TRADING_DAYS * np.mean(changes**2)), 6)
        detail = (
            f"Nothing gives the volatility of {quoted(name)}, so {_STAND_IN_VOLATILITY:.0%} stands "
            f"in. For its risk, give a --history of it, or --volatility {name}=VOLATILITY."
        )
        self.reading.say(detail, VOLATILITY_ASSUMED)
        return _STAND_IN_VOLATILITY

    def _market(self) -> dict[str, Any]:
        """Return the market, with a stand-in for each volatility."""
        missing, assets, stand_in = list[FieldError](), [], _STAND_IN_VOLATILITY
        for name in self.assets:
            facts = self.held.assets.get(name, {})
            asset = {"id": name, "spot": self._spot(name, facts.get("spot"), missing)}
            asset |= {
                n: facts[n]
                for n in ("dividend_yield", "currency")
                if facts.get(n, self.home) != self.home
            }
            assets.append(asset | {"model": {"type": "gbm", "volatility": stand_in}})
        rates = self.held.exchange_rates
        currencies = [
            {
                "id": c,
                "spot": self._spot(
                    c, rates.get(c) or self.held.assets.get(c, {}).get("spot"), missing
                ),
            }
            | {"rate": self._rate(c), "volatility": stand_in}
            | self._models.get(key(c), {})
            for c in self.currencies
        ]
        if missing:
            raise InvalidRequest(missing)
        calendar = "XNYS" if self.home == "USD" else "WEEKDAYS"
        self.reading.say(f"Figures are in {self.home}, and trading days are those of {calendar}.")
        market = {"valuation_date": self.today.isoformat(), "calendar": calendar}
        market_data = {"rate": self._rate(self.home), "assets": assets, "currencies": currencies}
        return market | {"currency": self.home} | self._models.get(key(self.home), {}) | market_data

    def _implied(self, request: RiskRequest) -> dict[str, float]:
        """Return each asset's volatility nearest the money, and set aside prices with none."""
        market, nearest = Market(request.market, []), dict[str, tuple[float, float]]()
        for place, (terms, entry) in enumerate(
            zip(request.portfolio, self.held.entries, strict=True)
        ):
            if entry.terms["type"] not in ("american", "european"):
                continue
            where, notices = f"/portfolio/{place}", list[Notice]()
            local = market.in_currency(payment_currency(market, terms, where)[0])
            try:
                claim = terms.resolve(PositionResolver(local, 0.0, where, notices))
            except InvalidRequest as refusal:
                if (error := refusal.errors[0]).pointer == f"{where}/price":
                    self._set_price_aside(entry, error.detail, where)
                continue
            if {"price", "volatility"} & entry.terms.keys() and not notices:
                asset, volatility = market.assets[claim.assets[0]], claim.volatility
                away = abs(math.log(max(entry.terms["strike"], 1e-300) / asset.spot))
                found = away, _STAND_IN_VOLATILITY if volatility is None else volatility
                nearest[asset.id] = min(found, nearest.get(asset.id, found))
        return {name: volatility for name, (_, volatility) in nearest.items()}

    def _set_price_aside(self, entry: Entry, cause: str, where: str) -> None:
        del entry.terms["price"]
        detail = (
            f"{entry.place('price')}: {cause}. It is valued at its underlying's volatility "
            "instead, so the book's value differs from the statement's. A stale price, or a "
            "dividend or a rate that was not given, can cause this."
        )
        self.reading.say(detail, "price_unmatched", where)

    def _located(self, error: FieldError) -> FieldError:
        """Return an error of the request as one of the file or the option that is behind it."""
        if match := re.match(r"/portfolio/(\d+)(?:/(\w+))?", error.pointer):
            place = self.held.entries[int(match[1])].place(match[2])
            return place.fault(f"{match[2] or 'it'} {error.detail}").errors[0]
        if match := re.match(r"/market/(assets|currencies)/(\d+)/?(.*)", error.pointer):
            name = (self.assets if match[1] == "assets" else self.currencies)[int(match[2])]
            detail = f"the {match[3].rpartition('/')[2]} of {quoted(name)} {error.detail}"
            option = "/rate_model" if match[3].startswith("rate_model") else "/positions"
            return FieldError(pointer=option, detail=detail)
        return FieldError(pointer=error.pointer.removeprefix("/market"), detail=error.detail)

    def request(self) -> dict[str, Any]:
        market, names = self._market(), [*self.assets, *self.currencies]
        found = {"market": market, "portfolio": self.portfolio, "horizon": self.options.horizon}
        many = len(self.portfolio) > _MOST_CONTRIBUTIONS
        found |= {"measures": MEASURES, "contributions": "asset" if many else "position"}
        rate_risks = {
            p.get("currency", self.home) for p in self.portfolio if p["type"] in _ON_RATES
        }
        history = self.data.history(names, rate_risks, self.today)
        if history is None and len(names) > 1:
            detail = "With no --history, the underlyings are taken to be uncorrelated"
            self.reading.say(f"{detail}, which usually understates risk.", "correlation_assumed")
        try:
            implied = self._implied(validate(RiskRequest, found))
            for asset in market["assets"]:
                asset["model"]["volatility"] = self._volatility(asset["id"], implied)
            for currency in market["currencies"]:
                currency["volatility"] = self._volatility(currency["id"], implied)
            read_request(RiskRequest, found := found | ({"history": history} if history else {}))
        except InvalidRequest as refusal:
            raise InvalidRequest([*map(self._located, refusal.errors)]) from None
        return found


def import_files(files: Files, options: Options) -> Imported:
    """Return a valid risk request with what was inferred, or raise `InvalidRequest`."""
    work = _Import(files, options)
    request = work.request()
    return Imported(request=request, warnings=condensed(work.reading.notices, _MOST_NOTICES))
