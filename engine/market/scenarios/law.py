"""The parameters of simulated scenarios: as a request states them, or as fitted to a history."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from engine.core.arrays import Array
from engine.market.correlation import Correlation
from engine.market.factors import Factor
from engine.market.market import Market
from engine.market.models.asset_model import AssetModel
from engine.market.terms import VolatilityRisk
from engine.schema.errors import quoted, refuse
from engine.schema.results import Notice


@dataclass(frozen=True)
class Law:
    """How the real world moves. Valuation keeps to the market's own models and correlation."""

    models: Sequence[AssetModel]
    correlation: Correlation
    """Its first rows are the assets' prices."""
    volatility_risks: Mapping[int, VolatilityRisk]
    volatility_rows: Mapping[int, int] | None
    """Each volatility factor's row of `correlation`, if the request sets a pair that has one."""
    degrees_of_freedom: float | None


def _joint_matrix(prices: Array, risks: Mapping[int, VolatilityRisk]) -> Array:
    """Return the correlation of the prices' motions Z, and then of W = rho Z + sqrt(1 - rho^2) U.

    The U are correlated as the prices are, and are independent of every Z.
    """
    assets = [*range(len(prices)), *risks]
    on_price = np.array([1.0] * len(prices) + [risk.correlation for risk in risks.values()])
    on_own = np.sqrt(1 - on_price**2)
    shared = np.outer(on_price, on_price) + np.outer(on_own, on_own)
    return np.asarray(prices[np.ix_(assets, assets)] * shared)


def law_of(
    market: Market,
    models: Sequence[AssetModel],
    correlation: Correlation,
    risks: Mapping[int, VolatilityRisk],
    degrees_of_freedom: float | None,
    warnings: list[Notice],
) -> Law:
    """Return the law with these parameters, and with the market's correlations of volatilities."""
    size = len(market.assets)
    volatility_rows = {asset: size + place for place, asset in enumerate(risks)}

    def row(factor: Factor, place: int) -> int:
        if factor.kind != "price" and factor.asset not in risks:
            detail = f"{quoted(market.assets[factor.asset].id)} has no volatility_risk to correlate"
            raise refuse(f"/market/correlations/{place}/between", detail)
        return factor.asset if factor.kind == "price" else volatility_rows[factor.asset]

    pairs = {
        (row(first, place), row(second, place)): value
        for place, ((first, second), value) in enumerate(market.factor_pairs.items())
        if not first.kind == second.kind == "price"
    }
    if not pairs:
        return Law(models, correlation, risks, None, degrees_of_freedom)
    joint, rows = _joint_matrix(correlation.matrix(range(size)), risks), size + len(risks)
    correlation = Correlation(joint).with_pairs(pairs, rows).validated(market.terms, warnings)
    return Law(models, correlation, risks, volatility_rows, degrees_of_freedom)


def stated_risks(market: Market) -> dict[int, VolatilityRisk]:
    """Return the `volatility_risk` of each asset that has one."""
    risks = enumerate(asset.volatility_risk for asset in market.terms.assets)
    return {asset: risk for asset, risk in risks if risk}


def stated_law(market: Market, degrees_of_freedom: float | None, warnings: list[Notice]) -> Law:
    """Return the law in which each asset follows the model that it is valued under."""
    models, risks = [asset.model for asset in market.assets], stated_risks(market)
    return law_of(market, models, market.correlation, risks, degrees_of_freedom, warnings)
