"""The request for a backtest of VaR, and its result."""

from datetime import date
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from engine.book.disclosures import Disclosures
from engine.book.requests import HoldRatesFixed, Positions, Request, RiskRequest
from engine.book.scenario_terms import History
from engine.instruments.position import Valuation
from engine.market.terms import Distribution, MarketTerms, Normal
from engine.schema.fields import TRADING_DAYS, Date, Number, Terms, TradingDays, faults
from engine.schema.limits import MAX_SCENARIOS
from engine.schema.measures import AnyMeasure, Level, ValueAtRisk
from engine.schema.results import AssetUsed, Figures, Outcome

_OF_A_BOOK = ("market", "portfolio", "history")
_OPTIONS_OF_A_BOOK = ("distribution", "valuation", "hold_rates_fixed")
Zone = Literal["green", "amber", "red"]


class RecordedDay(Terms):
    """One day of the caller's own record. A loss is positive."""

    date: Date
    var: Number
    loss: Number


class BacktestRequest(Disclosures, Request):
    """How often one-day losses exceeded VaR: in a `series`, or for a book over its history."""

    kind: ClassVar[str] = "backtest"

    level: Level
    series: Annotated[list[RecordedDay], Field(min_length=1, max_length=MAX_SCENARIOS)] | None = (
        None
    )
    market: MarketTerms | None = None
    portfolio: Positions | None = None
    history: History | None = None
    distribution: Distribution = Field(default_factory=Normal, description="Default: normal.")
    valuation: Valuation = "auto"
    hold_rates_fixed: HoldRatesFixed = False

    @model_validator(mode="after")
    def _a_series_or_a_book(self) -> Self:
        if self.series:
            extra = self.model_fields_set & {*_OF_A_BOOK, *_OPTIONS_OF_A_BOOK}
            wrong = dict.fromkeys(sorted(extra), "does not go with series; give one or the other")
        else:
            missing = [name for name in _OF_A_BOOK if getattr(self, name) is None]
            wrong = dict.fromkeys(missing, "is required, unless series is given")
        if self.budget.inner_samples:
            wrong["budget"] = "inner_samples does not apply to a backtest; give seconds"
        if wrong:
            raise faults(wrong)
        return self

    def risk_request(self) -> RiskRequest:
        """Return the request for the book's one-day VaR today."""
        shared = (*_OF_A_BOOK, *_OPTIONS_OF_A_BOOK, "accuracy", "budget", "seed")
        given = {name: getattr(self, name) for name in shared}
        measures: list[AnyMeasure] = [ValueAtRisk(type="var", level=self.level)]
        return RiskRequest.model_construct(
            horizon=TradingDays(1 / TRADING_DAYS), measures=measures, **given
        )


class BacktestDay(Figures):
    date: date
    var: float
    loss: float
    exception: bool
    var_lower: float | None = Field(None, description="With `var_upper`, if VaR was simulated.")
    var_upper: float | None = None
    loss_lower: float | None = Field(None, description="With `loss_upper`, if it is not exact.")
    loss_upper: float | None = None


class BacktestResult(Outcome):
    level: float
    days: int
    exceptions: int = Field(description="The days whose loss was strictly above VaR.")
    expected_exceptions: float
    kupiec_p_value: float = Field(description="Small if exceptions are too many or too few.")
    independence_p_value: float = Field(description="Christoffersen's: small if they cluster.")
    zone: Zone = Field(description="The Basel traffic light, over the last 250 days.")
    zone_exceptions: int = Field(description="The exceptions in those days.")
    series: list[BacktestDay]
    dates_dropped: int | None = Field(None, description="The dates that some needed series lacks.")
    assets: list[AssetUsed] | None = None
