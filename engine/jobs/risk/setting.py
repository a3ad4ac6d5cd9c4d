"""A risk request, resolved: its book, and where its scenarios come from."""

import math
from dataclasses import dataclass

from engine.book import shocks
from engine.book.book import Book
from engine.book.history import DailyChanges, SortedHistory
from engine.book.rate_shifts import moving_curves, shift_times, shifts_in_scenarios
from engine.book.requests import RiskRequest
from engine.book.windows import Window, completed_market
from engine.market.factors import Factor, Shocks
from engine.market.market import Market
from engine.market.scenarios.historical import ScenarioList
from engine.market.scenarios.law import Law, stated_law
from engine.schema.errors import pointer, quoted, refuse
from engine.schema.limits import MAX_PATH_POINTS
from engine.schema.results import Notice

_HOLDING_FIXED = "To leave the risk of rates out, set hold_rates_fixed to true"


@dataclass(frozen=True)
class Setting:
    """Scenarios are those of the list if there is one, and are otherwise drawn from the law."""

    request: RiskRequest
    book: Book
    law: Law
    scenario_list: ScenarioList | None
    stresses: Shocks
    window: Window | None
    """The part of the request's history that is behind the list or the law."""
    warnings: list[Notice]

    def moves_curve(self, curve: int) -> bool:
        """Return whether the scenarios move a curve, given by its index as an asset."""
        market = self.book.market
        if self.scenario_list is None:
            return market.rate_model(curve).volatility > 0
        return Factor("rate", market.assets[curve].currency) in self.scenario_list.shocks


def _check_path_points(book: Book) -> None:
    dates, assets = set[float](), set[int]()
    for holding in book.representatives:
        if early := [time for time in holding.claim.dates if 0 < time < book.horizon]:
            dates.update(early)
            assets.update(holding.claim.assets)
    if len(dates) * len(assets) > MAX_PATH_POINTS:
        raise refuse(
            "/portfolio",
            f"{len(dates)} dates before the horizon on {len(assets)} assets is over the limit "
            f"of {MAX_PATH_POINTS} for their product; round times to whole days",
        )


def check_factors_move(request: RiskRequest, book: Book, listed: ScenarioList | None) -> None:
    """Refuse scenarios that would hold still an exchange rate, or a curve with rate products.

    The request may accept such a curve, by `hold_rates_fixed`.
    """
    market = book.market
    for asset in {a for claim in book.observed for a in claim.assets} if listed is None else ():
        market.require_volatility(asset, "simulated scenarios")
    if request.hold_rates_fixed:
        return
    for curve in book.curves:
        currency = market.assets[curve].currency
        if listed is None:
            reason = f"simulated scenarios of rate products; or give a history. {_HOLDING_FIXED}"
            market.require_rate_model(curve, reason)
        elif Factor("rate", currency) not in listed.shocks:
            where = "/history/rates" if request.history else "/scenarios/rate_shifts"
            name = quoted(market.assets[currency].id)
            detail = f"has none for {name}, whose curve the portfolio depends on. {_HOLDING_FIXED}"
            raise refuse(where, detail)


def _days_of_history(exact: float, window: Window, warnings: list[Notice]) -> int:
    """Return how many daily changes make a scenario: the trading days to the horizon."""
    days, changes = max(round(exact), 1), window.changes.shape[1]
    if days > changes:
        detail = f"has {changes} daily changes to use, too few for a horizon of {days} days"
        raise refuse("/history", detail + window.history.why_short())
    if not math.isclose(days, exact, rel_tol=1e-6):
        detail = f"It is {exact:.4g} trading days, so each scenario is the sum of {days} changes."
        warnings.append(Notice(code="horizon_rounded", detail=detail, pointer="/horizon"))
    return days


def resolve(request: RiskRequest) -> Setting:
    """Return the request resolved, or raise `InvalidRequest`."""
    terms, warnings = request.market, list[Notice]()
    window: Window | None = None
    if request.history:
        history = SortedHistory(request.history)
        changes = DailyChanges(history, terms, request.portfolio)
        window = Window(changes, changes.changes.shape[1])
        terms = completed_market(terms, history, window)
    freedom, method = (
        request.distribution.degrees_of_freedom,
        request.history and request.history.method,
    )
    fitted = window and method == "fitted" and "correlation" not in terms.model_fields_set
    correlation = window.price_correlation(len(terms.ids)) if window and fitted else None
    market = Market(terms, warnings, request.horizon, correlation)
    market.fitted_at_horizon = bool(request.scenarios or (window and method != "fitted"))
    market.moving_curves = moving_curves(request, market)
    market.shift_times = shift_times(request, market)
    market.shifted_in_scenarios = shifts_in_scenarios(request)
    book = Book(request, market, warnings)
    _check_path_points(book)
    stresses, listed = shocks.stresses(request.stress or [], book), None
    make_law = window.law if window and method == "fitted" else stated_law
    law = make_law(market, freedom, warnings)
    if request.scenarios:
        listed = shocks.scenario_list(request.scenarios, book, warnings)
    elif window and method != "fitted":
        days = _days_of_history(market.horizon.trading_days, window, warnings)
        listed = window.scenarios(market, days, rescaled=method == "filtered")
    for kind, asset in window.history.factors if window else ():
        if kind == "volatility_scale" and market.is_currency(asset):
            where = pointer("history", "volatilities", market.assets[asset].id)
            shocks.check_no_quanto(book, asset, where)
    check_factors_move(request, book, listed)
    if listed and freedom:
        detail = "It was not used: only simulated scenarios, and a fitted history's, have one."
        warnings.append(Notice(code="distribution_unused", detail=detail, pointer="/distribution"))
    return Setting(request, book, law, listed, stresses, window, warnings)
