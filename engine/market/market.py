"""Today's market, resolved once.

Calendars and day counts end here and in the resolver: all else works in years from today.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import date

from engine.core.arrays import Array
from engine.instruments.claim import Cashflow, Claim
from engine.market.correlation import Correlation, stated_correlation, valid_correlation, with_pairs
from engine.market.factors import Factor
from engine.market.models.asset_model import AssetModel
from engine.market.terms import Asset, MarketTerms
from engine.schema.errors import nearest, quoted, refuse
from engine.schema.results import Notice

_DAYS_A_YEAR = 365
_OF_VOLATILITY = ":volatility"
_HIGH_VOLATILITY = 2.0
"""A volatility above this is more often a slip of the unit than meant."""


class Curve(ABC):
    """Today's discount curve."""

    @abstractmethod
    def log_factor(self, start: float, end: float) -> float: ...

    def factor(self, start: float, end: float) -> float:
        """Return the value at `start` of 1 paid at `end`; if that is earlier, with its interest."""
        return math.exp(self.log_factor(start, end))

    def constant_rate(self) -> float:
        """Return the one rate of a flat curve, for a pricer that is right under no other."""
        raise NotImplementedError("this valuation needs a flat curve")


@dataclass(frozen=True)
class FlatCurve(Curve):
    """One continuously compounded rate for every date."""

    rate: float

    def log_factor(self, start: float, end: float) -> float:
        return -self.rate * (end - start)

    def constant_rate(self) -> float:
        return self.rate


@dataclass(frozen=True)
class Underlying:
    """An asset, with its real-world `drift` if that differs from the risk-neutral one."""

    id: str
    spot: float
    drift: float | None
    model: AssetModel
    dividends: float | tuple[Cashflow, ...]
    """A yield, or amounts of cash."""

    @property
    def dividend_yield(self) -> float:
        """The yield. Every path and pricer takes growth to be in proportion to the price."""
        if isinstance(self.dividends, tuple):
            raise NotImplementedError("this valuation needs dividends that are a yield")
        return self.dividends


def _underlying(terms: Asset, place: int) -> Underlying:
    if terms.spot is None or terms.model is None:
        where = f"/market/assets/{place}/{'spot' if terms.spot is None else 'model'}"
        raise refuse(where, "is required, unless the request has a history of the asset's prices")
    return Underlying(terms.id, terms.spot, terms.drift, terms.model, terms.dividend_yield)


class Market:
    """The curve, the assets and their correlation. Any `warnings` on the terms are appended."""

    def __init__(self, terms: MarketTerms, warnings: list[Notice]) -> None:
        self.discount: Curve = FlatCurve(terms.rate)
        self.valuation_date = terms.valuation_date
        self.terms = terms
        self.assets = [_underlying(asset, place) for place, asset in enumerate(terms.assets)]
        self._places: dict[str, int] = {}
        for place, asset in enumerate(self.assets):
            if (first := self._places.setdefault(asset.id, place)) != place:
                detail = f"{quoted(asset.id)} is already the id of /market/assets/{first}"
                raise refuse(f"/market/assets/{place}/id", detail)
            if asset.model.variance_today > _HIGH_VOLATILITY**2:
                detail = f"A volatility of {asset.model.variance_today**0.5:.0%} was used as given."
                where = f"/market/assets/{place}/model"
                warnings.append(Notice(code="high_volatility", detail=detail, pointer=where))
        self.factor_pairs = self._factor_pairs()
        self.correlation = self.price_correlation(stated_correlation(terms), warnings)

    def _factor(self, name: str, where: str) -> Factor:
        if name not in self._places and name.endswith(_OF_VOLATILITY):
            return Factor("volatility_scale", self.place(name.removesuffix(_OF_VOLATILITY), where))
        return Factor("price", self.place(name, where))

    def _factor_pairs(self) -> dict[tuple[Factor, Factor], float]:
        """Return the single correlations that the terms set, in their order."""
        pairs: dict[tuple[Factor, Factor], float] = {}
        for place, pair in enumerate(self.terms.correlations):
            where = f"/market/correlations/{place}/between"
            named = (self._factor(name, f"{where}/{i}") for i, name in enumerate(pair.between))
            first, second = sorted(named)
            if first == second:
                raise refuse(where, "names the same factor twice")
            if (first, second) in pairs:
                raise refuse(where, "names a pair that is already set")
            pairs[first, second] = pair.value
        return pairs

    def price_correlation(self, entries: float | Array, warnings: list[Notice]) -> Correlation:
        """Return the prices' correlation, from these entries and the pairs that the terms set."""
        size, pairs = len(self.assets), self.factor_pairs.items()
        rows = {(a.asset, b.asset): value for (a, b), value in pairs if a.kind == b.kind == "price"}
        return valid_correlation(with_pairs(entries, size, rows), size, self.terms, warnings)

    def has_asset(self, name: str) -> bool:
        return name in self._places

    def place(self, name: str, where: str) -> int:
        """Return an asset's index, or refuse the field at `where` that names it."""
        if name not in self._places:
            hint = nearest(name, self._places, likeness=0)
            raise refuse(where, f"no asset is called {quoted(name)}{hint}")
        return self._places[name]

    def years(self, time: float | date, where: str) -> float:
        """Return the years from today by ACT/365F, rounded so that 3/50 and 0.06 are equal."""
        if isinstance(time, date):
            if self.valuation_date is None:
                raise refuse(where, "is a date, so market.valuation_date is needed")
            time = (time - self.valuation_date).days / _DAYS_A_YEAR
        return snap(time)

    def carry(self, asset: int, start: float, end: float) -> float:
        """Return the log of the price's risk-neutral expected growth between two times."""
        dividends = self.assets[asset].dividend_yield * (end - start)
        return -self.discount.log_factor(start, end) - dividends

    def is_lognormal(self, assets: tuple[int, ...]) -> bool:
        """Return whether all these assets have a constant volatility."""
        return all(self.assets[asset].model.lognormal for asset in assets)

    def total_variance(self, asset: int, years: float, volatility: float | None = None) -> float:
        """Return the expected variance of the log price, at a claim's own `volatility` if given."""
        if volatility is None:
            return self.assets[asset].model.total_variance(years)
        return volatility**2 * years

    def largest_variance(self, claim: Claim) -> float:
        """Return the largest of its assets' total variances up to its maturity."""
        return max(self.total_variance(a, claim.maturity, claim.volatility) for a in claim.assets)


def snap(years: float) -> float:
    """Round off the last few bits, so that times which differ only by arithmetic are equal."""
    return round(years, 13)
