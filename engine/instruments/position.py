"""The terms that positions share, and what they may ask while they resolve."""

from abc import abstractmethod
from collections.abc import Iterator
from datetime import date
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Protocol, Self

from pydantic import BeforeValidator, Field, model_validator

from engine.instruments.claim import Claim
from engine.schema import slips
from engine.schema.fields import (
    Amount,
    AsNumber,
    AssetId,
    AsWord,
    Name,
    Price,
    Strike,
    Terms,
    Time,
    Volatility,
    faults,
    read_word,
)
from engine.schema.results import Notice
from engine.schema.rules import PricingRule

if TYPE_CHECKING:
    from engine.instruments.exercisable import Right

Settlement = Annotated[Literal["cash", "physical"], AsWord]
Valuation = Annotated[Literal["auto", "simulation", "discretised"], AsWord]


class Resolver(Protocol):
    """The market as one position sees it. A `field` is a path within that position."""

    @property
    def horizon(self) -> float: ...

    def asset(self, name: str, field: str = "asset") -> int: ...

    def spot(self, asset: int) -> float: ...

    def forward(self, asset: int, maturity: float) -> float:
        """Return today's forward price, in the asset's own currency."""

    def least_correlation(self, assets: tuple[int, ...]) -> float:
        """Return the lowest between any two of them, or 0 for one asset."""

    def currency(self, name: str | None) -> int:
        """Return the index of a currency as an asset, by default the market's own."""

    def holding(self, asset: int) -> Claim:
        """Return the claim of one who holds a unit of the asset to the horizon."""

    def slope(self, asset: int, strike: float, maturity: float) -> float:
        """Return the derivative in the strike of the asset's implied volatility."""

    def implied_volatility(self, right: "Right", price: float) -> float:
        """Return the volatility at which the right is worth that price, or refuse the price."""

    def years(self, time: float | date, field: str) -> float:
        """Return the years from today, which are negative in the past."""

    def maturity(self, time: float | date) -> float:
        """Return the years to a maturity, and refuse one in the past."""

    def schedule(
        self, dates: int | list[float | date], maturity: float, field: str
    ) -> tuple[float, ...]:
        """Return the times in order, and refuse any after the maturity."""

    def own_volatility(
        self, volatility: float | None, assets: tuple[int, ...], strike: float, maturity: float
    ) -> float | None:
        """Return the stated volatility or else the surface's, or None if it is the model's."""

    def exercisable(self, right: "Right", rule: PricingRule | None) -> Claim:
        """Return the claim of one who holds the right, and follows the rule if there is one."""

    def fault(self, field: str, detail: str) -> Exception: ...

    def warn(self, code: str, detail: str) -> None: ...


class Quanto(Terms):
    """Pays `rate` units of another currency for each unit of the payoff."""

    currency: AssetId
    rate: Price = 1.0


class Position(Terms):
    quantity: Amount = Field(description="Negative is short.")
    id: Name | None = None
    book: Name | None = None
    multiplier: Annotated[float, Field(gt=0, le=1e12), AsNumber] = 1.0
    valuation: Valuation | None = None

    @property
    def is_physical(self) -> bool:
        """Whether settlement delivers the asset."""
        return False

    @property
    def date_count(self) -> int:
        """How many dates its schedule has, which is known before any is made."""
        return 0

    @property
    def asset_names(self) -> list[str]:
        """The ids of the assets that it names."""
        single = getattr(self, "asset", None)
        return [single] if single else getattr(self, "assets", None) or []

    @abstractmethod
    def resolve(self, market: Resolver) -> Claim: ...

    def unit_slips(self, spot: float, where: str) -> Iterator[Notice]:
        """Yield a warning for each term that may be in the wrong unit, given its asset's spot."""
        yield from ()


class Derivative(Position):
    quanto: Quanto | None = None


def check_deliverable(terms: Derivative, *, can_deliver: bool = True) -> None:
    """Refuse physical settlement of a position that has nothing to deliver."""
    if terms.is_physical and (terms.quanto or not can_deliver):
        kind = "a quanto" if terms.quanto else "this type of option"
        raise faults({"settlement": f"must be cash: {kind} has no shares to deliver"})


class OnVolatility(Derivative):
    """A position whose value depends on implied volatility."""

    follows_smile: ClassVar[bool] = False
    """Whether a surface says all that its value depends on."""

    maturity: Time
    volatility: Volatility | None = Field(
        None, description="Its own implied volatility. The asset's still drives the scenarios."
    )

    def unit_slips(self, spot: float, where: str) -> Iterator[Notice]:
        yield from slips.in_days(self.maturity, f"{where}/maturity")
        if self.volatility is not None:
            yield from slips.implied_volatility(self.volatility, f"{where}/volatility")


def _read_side(value: object) -> object:
    word = read_word(value)
    return {"c": "call", "p": "put"}.get(word, word) if isinstance(word, str) else word


class Option(OnVolatility):
    can_deliver: ClassVar[bool] = True

    option: Annotated[Literal["call", "put"], BeforeValidator(_read_side)]
    strike: Strike
    settlement: Settlement | None = Field(
        None, description="Default: physical for an American that is not a quanto, else cash."
    )

    @model_validator(mode="after")
    def _deliverable(self) -> Self:
        check_deliverable(self, can_deliver=self.can_deliver)
        return self

    @property
    def is_physical(self) -> bool:
        return self.settlement == "physical"

    def unit_slips(self, spot: float, where: str) -> Iterator[Notice]:
        yield from super().unit_slips(spot, where)
        if getattr(self, "asset", None) and isinstance(self.strike, float):
            yield from slips.far_level(self.strike, spot, f"{where}/strike")

    @property
    def sign(self) -> float:
        return 1.0 if self.option == "call" else -1.0

    def basics(
        self, market: Resolver, *assets: int, weight: float = 1.0
    ) -> tuple[tuple[int, ...], float, float | None]:
        """Return the three fields that every claim begins with, for an option on so many units."""
        maturity, strike = market.maturity(self.maturity), self.strike / (weight or 1.0)
        return assets, maturity, market.own_volatility(self.volatility, assets, strike, maturity)
