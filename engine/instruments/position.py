"""The terms that positions share, and what they may ask while they resolve."""

from abc import abstractmethod
from datetime import date
from typing import TYPE_CHECKING, Annotated, Literal, Protocol

from pydantic import Field

from engine.instruments.claim import Claim
from engine.schema.fields import Amount, AsNumber, AsWord, Name, Strike, Terms, Time, Volatility
from engine.schema.rules import PricingRule

if TYPE_CHECKING:
    from engine.instruments.exercisable import Right

Valuation = Annotated[Literal["auto", "simulation", "discretised"], AsWord]


class Resolver(Protocol):
    """The market as one position sees it. A `field` is a path within that position."""

    @property
    def horizon(self) -> float: ...

    def asset(self, name: str, field: str = "asset") -> int: ...

    def spot(self, asset: int) -> float: ...

    def dividend_yield(self, asset: int) -> float: ...

    def years(self, time: float | date, field: str) -> float:
        """Return the years from today, which are negative in the past."""

    def maturity(self, time: float | date) -> float:
        """Return the years to a maturity, and refuse one in the past."""

    def schedule(
        self, dates: int | list[float | date], maturity: float, field: str
    ) -> tuple[float, ...]:
        """Return the times in order, and refuse any after the maturity."""

    def own_volatility(self, volatility: float | None, assets: tuple[int, ...]) -> float | None: ...

    def exercisable(self, right: "Right", rule: PricingRule | None) -> Claim:
        """Return the claim of one who holds the right, and follows the rule if there is one."""

    def fault(self, field: str, detail: str) -> Exception: ...

    def warn(self, code: str, detail: str) -> None: ...


class Position(Terms):
    quantity: Amount = Field(description="Negative is short.")
    id: Name | None = None
    book: Name | None = None
    multiplier: Annotated[float, Field(gt=0, le=1e12), AsNumber] = 1.0
    valuation: Valuation | None = None

    @property
    def asset_names(self) -> list[str]:
        """The ids of the assets that it names."""
        single = getattr(self, "asset", None)
        return [single] if single else getattr(self, "assets", None) or []

    @abstractmethod
    def resolve(self, market: Resolver) -> Claim: ...


class Option(Position):
    option: Annotated[Literal["call", "put"], AsWord]
    strike: Strike
    maturity: Time
    volatility: Volatility | None = Field(
        None, description="Its own implied volatility. The asset's still drives the scenarios."
    )

    @property
    def sign(self) -> float:
        return 1.0 if self.option == "call" else -1.0

    def basics(self, market: Resolver, *assets: int) -> tuple[tuple[int, ...], float, float | None]:
        """Return the three fields that every claim begins with."""
        maturity = market.maturity(self.maturity)
        return assets, maturity, market.own_volatility(self.volatility, assets)
