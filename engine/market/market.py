"""The market, resolved once."""

import math
from dataclasses import dataclass
from datetime import date

from engine.market.correlation import Correlation
from engine.market.models.model import Model
from engine.market.terms import MarketTerms
from engine.schema.errors import nearest, quoted, refuse
from engine.schema.results import Notice


@dataclass(frozen=True)
class Discount:
    """The only thing that knows the rate curve is flat."""

    flat_rate: float

    def log_factor(self, start: float, end: float) -> float:
        return -self.flat_rate * (end - start)

    def factor(self, start: float, end: float) -> float:
        """The value at `start` of 1 paid at `end`; if that is earlier, what it has accrued to."""
        return math.exp(self.log_factor(start, end))


@dataclass(frozen=True)
class Underlying:
    id: str
    spot: float
    drift: float | None
    dividend_yield: float
    model: Model


class Market:
    def __init__(self, terms: MarketTerms, warnings: list[Notice]) -> None:
        self.discount = Discount(terms.rate)
        self.valuation_date = terms.valuation_date
        self.assets = [
            Underlying(asset.id, asset.spot, asset.drift, asset.dividend_yield, asset.model)
            for asset in terms.assets
        ]
        self._places: dict[str, int] = {}
        for place, asset in enumerate(self.assets):
            if (first := self._places.setdefault(asset.id, place)) != place:
                detail = f"{quoted(asset.id)} is already the id of /market/assets/{first}"
                raise refuse(f"/market/assets/{place}/id", detail)
            if asset.model.variance_today > 4:
                detail = f"A volatility of {asset.model.variance_today**0.5:.0%} was used as given."
                where = f"/market/assets/{place}/model"
                warnings.append(Notice(code="high_volatility", detail=detail, pointer=where))
        self.correlation = Correlation(terms, warnings)

    def place(self, name: str, where: str) -> int:
        if name not in self._places:
            hint = nearest(name, self._places, likeness=0)
            raise refuse(where, f"no asset is called {quoted(name)}{hint}")
        return self._places[name]

    def years(self, time: float | date, where: str) -> float:
        """From today, ACT/365F. Rounded, so that 3/50 and 0.06 are the same date."""
        if isinstance(time, date):
            if self.valuation_date is None:
                raise refuse(where, "is a date, so market.valuation_date is needed")
            time = (time - self.valuation_date).days / 365
        return snap(time)

    def carry(self, asset: int, start: float, end: float, *, real_world: bool = False) -> float:
        """The log of the price's expected growth."""
        underlying = self.assets[asset]
        if real_world and underlying.drift is not None:
            return underlying.drift * (end - start)
        return -self.discount.log_factor(start, end) - underlying.dividend_yield * (end - start)

    def total_variance(self, asset: int, years: float, volatility: float | None = None) -> float:
        """The expected variance of the log price, at a position's own volatility if it has one."""
        if volatility is None:
            return self.assets[asset].model.total_variance(years)
        return volatility**2 * years


def snap(years: float) -> float:
    """Round off the last few bits, so that times which differ only by arithmetic are equal."""
    return round(years, 13)
