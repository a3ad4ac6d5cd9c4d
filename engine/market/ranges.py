"""Where a risk factor may lie on some date, which is what a table must cover."""

import math
from typing import NamedTuple

from engine.market.models.asset_model import AssetModel

_SECOND_MOMENT_SHIFT, _MOST_SHIFT = 1.5, 6
"""A price's second moment is decided 2 - 1/2 variances up, so the range goes that much higher."""
_FAT = 2
"""A range this many times as wide as a normal variable's counts as fat-tailed."""


class Range(NamedTuple):
    """The ends of a factor's range, with its typical value and rough standard deviation."""

    low: float
    high: float
    centre: float
    deviation: float
    fat_tailed: bool = False
    degrees_of_freedom: float | None = None
    """Those of Student's t, if the factor's tails are like that distribution's."""


def log_price_range(
    model: AssetModel, mean: float, date: float, reach: float, volatility: float = 0.0
) -> Range:
    """Return a diffusion's range, to `reach` deviations, at no less than that `volatility`.

    `mean` is the log of the expected price.
    """
    deviation = math.sqrt(model.total_variance(date))
    highest = model.volatility_range(date, reach)[1] * math.sqrt(date)
    widest = max((deviation + max(highest, deviation)) / 2, volatility * math.sqrt(date), 1e-7)
    low = mean - widest * (reach + widest / 2)
    high = mean + widest * (reach + min(_SECOND_MOMENT_SHIFT * widest, _MOST_SHIFT))
    scale = max(deviation, widest / 4)
    fat_tailed = not model.lognormal and high - low > _FAT * 2 * reach * scale
    return Range(low, high, mean - deviation**2 / 2, scale, fat_tailed)
