"""A digital option."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from engine.instruments.position import Option, Resolver
from engine.instruments.terminal import Terminal
from engine.schema.fields import Amount, AssetId

_VEGA_STEP = 1e-4
"""The share of the volatility over which a vega is taken, which is then good to about 1e-8."""


@dataclass(frozen=True, slots=True)
class SkewedDigital(Terminal):
    """A digital on a surface whose volatility has this `slope` in the strike."""

    slope: float = 0.0

    def flat_and_skew(self, volatility: float) -> tuple[Terminal, list[tuple[float, Terminal]]]:
        """Return it without the slope, and weighted Europeans whose vega makes up the rest."""
        flat = Terminal(
            self.assets, self.maturity, self.volatility, self.strike, self.sign, step=self.step
        )
        weight = -self.sign * self.step * self.slope / (2 * _VEGA_STEP * volatility)
        european = replace(flat, hinge=1.0, step=0.0)
        return flat, [
            (side * weight, replace(european, volatility=volatility * (1 + side * _VEGA_STEP)))
            for side in (1, -1)
        ]


class Digital(Option):
    """Pays `payout` in cash if it ends strictly in the money."""

    follows_smile: ClassVar[bool] = True
    can_deliver: ClassVar[bool] = False

    type: Literal["digital"]
    asset: AssetId
    payout: Amount = 1.0

    def resolve(self, market: Resolver) -> Terminal:
        asset = market.asset(self.asset)
        basics = self.basics(market, asset)
        if self.volatility is None and (slope := market.slope(asset, self.strike, basics[1])):
            return SkewedDigital(*basics, self.strike, self.sign, step=self.payout, slope=slope)
        return Terminal(*basics, self.strike, self.sign, step=self.payout)
