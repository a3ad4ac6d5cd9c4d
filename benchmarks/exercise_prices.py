"""Prices with early exercise, against the published max-call intervals and against QuantLib."""

from itertools import product

import engine
from benchmarks.exercise_cases import PUBLISHED, max_call, max_call_market, quantlib_price
from benchmarks.tables import show


def max_calls():
    for assets, (low, high) in PUBLISHED.items():
        request = {"market": max_call_market(assets), "portfolio": [max_call(assets)], "seed": 1}
        result = engine.price({**request, "accuracy": {"relative": 0.0008}})
        (ours,) = result.positions
        width = ours.upper - ours.lower
        met = ours.lower <= high and ours.upper >= low and width <= high - low
        found = f"[{ours.lower:.3f}, {ours.upper:.3f}]", f"{width:.3f}"
        published = f"[{low}, {high}]", f"{high - low:.3f}"
        yield assets, *found, *published, "yes" if met else "NO", result.work.cpu_seconds


def americans():
    rates_and_yields = [(0.05, 0), (0.03, 0.03), (0.02, 0.15), (-0.01, -0.03), (-0.02, 0.01)]
    for rate, dividend_yield in rates_and_yields:
        errors = []
        for volatility in (0.1, 0.3, 0.8):
            model = {"type": "gbm", "volatility": volatility}
            asset = {"id": "A", "spot": 100, "dividend_yield": dividend_yield, "model": model}
            common = {"type": "american", "asset": "A", "quantity": 1}
            portfolio = [
                {**common, "option": option, "strike": strike, "maturity": days / 365}
                for option, strike, days in product(("call", "put"), (70, 100, 130), (7, 180, 1095))
            ]
            market = {"rate": rate, "assets": [asset]}
            result = engine.price({"market": market, "portfolio": portfolio})
            errors += [
                abs(ours.estimate - quantlib_price(terms, asset, rate)) / asset["spot"]
                for ours, terms in zip(result.positions, portfolio, strict=True)
            ]
        yield f"{rate:.0%}", f"{dividend_yield:.0%}", len(errors), f"{max(errors):.1e}"


def main() -> None:
    header = ["assets", "ours", "width", "published", "width", "overlaps, no wider", "CPU seconds"]
    show("Bermudan max-call", header, max_calls())
    header = ["rate", "yield", "options", "largest difference over the spot"]
    show("Americans against QuantLib (aim: 1e-4)", header, americans())


if __name__ == "__main__":
    main()
