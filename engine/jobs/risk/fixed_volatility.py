"""The warning that scenarios hold some implied volatilities fixed, with what that may hide."""

import numpy as np

from engine.core.arrays import Array
from engine.core.rounds import Round, Rounds, essential_if_quick, gather, item_task, pack
from engine.instruments.claim import with_options
from engine.jobs.risk.portfolio import Portfolio
from engine.jobs.risk.stress import exact_losses, exact_ranges
from engine.market.factors import IMPLIED_VOLATILITY, Factor
from engine.market.state import Today
from engine.schema.errors import quoted
from engine.schema.results import Notice
from engine.valuation.revaluation import MANY_BUNDLES, call_seconds, path_seconds, revalue

_SCALES = np.array([1.0, 1.1, 0.9])
_PATHS, _FEW_PATHS = 16, 4
"""In each replicate, for what has no closed form. Shared paths then give about two digits, and so
do fewer where many bundles' errors average out."""
_ASSETS_NAMED = 3


def _fixed_assets(portfolio: Portfolio) -> list[int]:
    """Return the assets with options alive at the horizon, whose volatility no scenario moves."""
    listed, claims = portfolio.setting.scenario_list, (h.claim for h in portfolio.holdings)

    def moves(asset: int) -> bool:
        if listed is None:
            stochastic = portfolio.market.assets[asset].model.stochastic_variance
            return stochastic or portfolio.scenario_model(0).moves_implied_volatility(asset)
        scale, shift = (listed.shocks.get(Factor(kind, asset)) for kind in IMPLIED_VOLATILITY)
        return bool((scale is not None and np.any(scale != 1)) or np.any(shift))

    return [asset for asset in sorted(with_options(claims, portfolio.horizon)) if not moves(asset)]


def _paths(portfolio: Portfolio) -> int:
    return _FEW_PATHS if len(portfolio.unpriced_bundles(0)) >= MANY_BUNDLES else _PATHS


def _shocked(portfolio: Portfolio, assets: list[int]) -> Today:
    return Today(portfolio.market, {Factor("volatility_scale", a): _SCALES for a in assets})


@item_task
def fixed_volatility_block(
    portfolio: Portfolio, assets: list[int], bundle: int | tuple[int, int]
) -> Array:
    """Return the losses from a rise and a fall, of a bundle or a range of closed forms."""
    shocked = _shocked(portfolio, assets)
    if isinstance(bundle, tuple):
        return exact_losses(
            portfolio, shocked, len(_SCALES), portfolio.first_precision, bundle
        ).values
    key, paths = (portfolio.goal.seed, "fixed volatility", bundle), range(_paths(portfolio))
    sums = revalue(portfolio.unpriced_bundles(0)[bundle], shocked, len(_SCALES), key, paths)
    values = sums.replicates[0, 0].mean(axis=-1)
    return np.asarray(values[0] - values[1:])


def _outcome(loss: float, rounding: float) -> str:
    size = float(f"{abs(loss):.4g}") if abs(loss) > rounding else 0.0
    return f"{'gains' if loss < 0 and size else 'loses'} {size:,.15g}"


def fixed_volatility_warnings(portfolio: Portfolio) -> Rounds[list[Notice]]:
    """Return the warning, if there is cause for it."""
    if not (assets := _fixed_assets(portfolio)):
        return []
    fixed, bundles = set(assets), enumerate(portfolio.unpriced_bundles(0))
    moved = {i: each for i, each in bundles if fixed.intersection(each.holdings[0].claim.assets)}
    shocked, precision = _shocked(portfolio, assets), portfolio.first_precision
    ranges, costs = exact_ranges(portfolio, shocked, len(_SCALES), precision)
    costs += [
        _paths(portfolio) * len(_SCALES) * path_seconds(bundle) + call_seconds(bundle)
        for bundle in moved.values()
    ]
    items: list[int | tuple[int, int]] = [*ranges, *moved]
    blocks = pack(items, costs)
    work = Round(fixed_volatility_block, blocks, assets, sum(costs))
    parts = yield from gather(essential_if_quick(work))
    effect = ""
    if parts:
        losses = np.sum([part for block in parts for part in block], axis=0)
        rise, fall = (_outcome(loss, portfolio.rounding) for loss in losses)
        effect = (
            f" If it rises by a tenth today, the book {rise}; if it falls by a tenth, the book "
            f"{fall}."
        )
    names = ", ".join(quoted(portfolio.market.assets[a].id) for a in assets[:_ASSETS_NAMED])
    names += f" and {len(assets) - _ASSETS_NAMED} more" * (len(assets) > _ASSETS_NAMED)
    remedy, where = "each asset a volatility_risk", portfolio.market.assets[assets[0]].pointer
    if assets[0] >= len(portfolio.market.terms.assets):
        remedy = "scenarios or a history in which it moves"
    if portfolio.request.history:
        remedy, where = "history.volatilities or volatility_proxies", "/history"
    elif portfolio.request.scenarios:
        remedy, where = "scenarios.volatility_returns", "/scenarios"
    detail = (
        f"Implied volatility on {names} does not move in the scenarios, so the figures and their "
        f"bounds leave that risk out.{effect} To include it, give {remedy}."
    )
    return [Notice(code="volatility_held_fixed", detail=detail, pointer=where)]
