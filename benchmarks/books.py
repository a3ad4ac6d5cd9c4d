"""The books that tests and benchmarks run on."""

import json
from pathlib import Path

import numpy as np
from scipy.special import ndtr

CASES = Path(__file__).parent.parent / "tests" / "cases"


def case(name, **changes):
    return {**json.loads((CASES / f"{name}.json").read_text()), **changes}


def reference(name):
    """Today's value, and each measure's true `value` with that figure's own `standard_error`."""
    return json.loads((CASES / f"{name}.reference.json").read_text())


def only(name, *types, **changes):
    """A case with just these types of measure, and their references."""
    request, truths = case(name, **changes), reference(name)["measures"]
    kept = [place for place, measure in enumerate(request["measures"]) if measure["type"] in types]
    request["measures"] = [request["measures"][place] for place in kept]
    return request, [truths[place] for place in kept]


def hedged_options(size, *, seed=0, routes=(0.3, 0.7, 0.0), spread=3.0, assets=16):
    """Delta-neutral Europeans, drawn as in section 5.1 of Giles and Haji-Ali.

    `routes` gives the shares valued by closed form, simulation and time-stepping, and `spread`
    the standard deviation of the logarithm of the positions' sizes.
    """
    rng, rate = np.random.default_rng(seed), 0.05
    spots, drifts, volatilities = rng.uniform(
        [[90], [0.05], [0.01]], [[110], [0.15], [0.4]], (3, assets)
    )
    owners = np.append(np.arange(assets).repeat(2), rng.integers(assets, size=size - 2 * assets))
    calls = np.append(np.tile([True, False], assets), rng.random(size - 2 * assets) < 0.5)
    maturities, strikes = rng.uniform(0.03, 5, size), rng.uniform(80, 120, size)
    deviations = volatilities[owners] * np.sqrt(maturities)
    distance = (np.log(spots[owners] / strikes) + rate * maturities) / deviations + deviations / 2
    deltas, weights = ndtr(distance) - ~calls, rng.lognormal(0, spread, size)
    call_delta, put_delta = (
        np.bincount(owners, weights * deltas * side) for side in (calls, ~calls)
    )
    weights *= np.where(calls, -put_delta[owners] / call_delta[owners], 1.0)
    # Short, so that the losses have a long tail.
    weights /= -weights.sum()
    valuations = rng.choice(["auto", "simulation", "discretised"], size, p=routes)
    columns = (
        column.tolist() for column in (owners, calls, strikes, maturities, weights, valuations)
    )
    return {
        "market": {
            "rate": rate,
            "correlation": 0.04,
            "assets": [
                {
                    "id": f"A{i}",
                    "spot": spot,
                    "drift": drift,
                    "model": {"type": "gbm", "volatility": vol},
                }
                for i, (spot, drift, vol) in enumerate(
                    np.transpose([spots, drifts, volatilities]).tolist()
                )
            ],
        },
        "portfolio": [
            {
                "type": "european",
                "asset": f"A{owner}",
                "option": "call" if call else "put",
                "strike": strike,
                "maturity": maturity,
                "quantity": weight,
                "valuation": valuation,
            }
            for owner, call, strike, maturity, weight, valuation in zip(*columns, strict=True)
        ],
        "horizon": 0.02,
        "discount_loss": True,
        "measures": [{"type": "var", "level": 0.99}, {"type": "es", "level": 0.975}],
    }


def by_closed_form(request):
    return {
        **request,
        "portfolio": [{**terms, "valuation": "auto"} for terms in request["portfolio"]],
    }
