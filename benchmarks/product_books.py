"""Books of each kind of equity product, drawn from a seed, with figures from NumPy and QuantLib.

Each function returns a request and its true measures. Nothing is observed before the horizon, so
the book's value there is tabulated against the state, and read in a million scenarios.
"""

import numpy as np
import QuantLib as ql
from scipy.fft import dct
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.signal import fftconvolve
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from benchmarks import quantlib
from benchmarks.desk import black
from benchmarks.generated_books import from_normals

DAY, SPOT, REACH = 1 / 365, 100.0, 6.5
"""A table reaches so many deviations from the spot."""


class Draw:
    """A market of one or two assets, and the terms of options in it."""

    def __init__(self, seed, names="A", days=(1, 14, 30)):
        self.rng = rng = np.random.default_rng([seed, 4])
        self.rate, self.correlation = rng.uniform(0.005, 0.07), rng.uniform(-0.5, 0.8)
        self.days = int(rng.choice(days))
        self.horizon = self.days * DAY
        self.assets = [
            {"id": name, "spot": SPOT, "drift": rng.uniform(-0.1, 0.2)}
            | {"dividend_yield": rng.uniform(0, 0.05)}
            | {"model": {"type": "gbm", "volatility": rng.uniform(0.15, 0.45)}}
            for name in names
        ]
        self.volatilities = np.array([asset["model"]["volatility"] for asset in self.assets])
        self.carries = self.rate - np.array([asset["dividend_yield"] for asset in self.assets])

    def options(self, kind, spread=0.5):
        """Yield one to four options, each with the sign of its payoff."""
        for _ in range(self.rng.integers(1, 5)):
            maturity, sign = (
                (self.days + self.rng.integers(20, 500)) * DAY,
                self.rng.choice([-1, 1]),
            )
            strike = SPOT * self.rng.lognormal(0, spread * self.volatilities[0] * maturity**0.5)
            terms = {"type": kind, "asset": "A", "option": "call" if sign > 0 else "put"}
            size = self.rng.choice([-1, 1]) * self.rng.lognormal(0, 0.5)
            yield terms | {"strike": strike, "maturity": maturity, "quantity": size}, sign

    def dates(self, terms):
        """Return evenly spaced dates up to an option's maturity, all after the horizon."""
        count = self.rng.integers(2, 9)
        return np.linspace(self.horizon, terms["maturity"], count + 1)[1:].tolist()

    def nodes(self, count, asset=0):
        return np.linspace(-REACH, REACH, count) * self.volatilities[asset] * self.horizon**0.5

    def moves(self, normals):
        """Return each asset's real-world log return."""
        rho, drifts = self.correlation, np.array([asset["drift"] for asset in self.assets])
        mixed = np.array([normals[0], rho * normals[0] + (1 - rho**2) ** 0.5 * normals[-1]])
        means = (drifts - self.volatilities**2 / 2) * self.horizon
        return (means + self.volatilities * self.horizon**0.5 * mixed[: len(drifts)].T).T

    def request(self, book, **market):
        market = {
            "rate": self.rate,
            "correlation": self.correlation,
            "assets": self.assets,
        } | market
        return {"market": market, "portfolio": book, "horizon": self.horizon}

    def on_one_price(self, book, value, count):
        """`value(terms, now, logs)` is that of one unit at those log returns."""
        nodes = self.nodes(count)
        today, later = (
            sum(terms["quantity"] * value(terms, now, logs) for terms in book)
            for now, logs in ((0.0, np.zeros(1)), (self.horizon, nodes))
        )
        table = CubicSpline(nodes, today - later)
        return from_normals(self.request(book), lambda normals: table(self.moves(normals)[0]), 1)


def _sign(terms):
    return 1 if terms["option"] == "call" else -1


def asians(seed):
    """The average over the price is independent of the price, so one sample of it serves all."""
    draw = Draw(seed)
    volatility, carry, book = draw.volatilities[0], draw.carries[0], []
    for terms, _ in draw.options("asian"):
        terms |= {
            "fixings": draw.dates(terms),
            "average": draw.rng.choice(["arithmetic", "geometric"]),
        }
        book.append(terms | ({"strike": "average"} if draw.rng.random() < 0.2 else {}))

    def value(terms, now, logs):
        waits = np.subtract(terms["fixings"], now)
        sizes, axes = np.linalg.eigh(np.minimum.outer(waits, waits))
        normals = ndtri(qmc.Sobol(len(waits), rng=seed).random(2**18) + 2**-31)
        paths = (
            volatility * normals @ (axes * sizes**0.5)[:, ::-1].T
            + (carry - volatility**2 / 2) * waits
        )
        ratios = np.exp(paths.mean(1)) if terms["average"] == "geometric" else np.exp(paths).mean(1)
        spots, sign = SPOT * np.exp(logs), _sign(terms)
        if terms["strike"] == "average":
            paid = spots * np.maximum(sign * (np.exp(paths[:, -1]) - ratios), 0).mean()
        else:
            paid = np.array(
                [np.maximum(sign * (s * ratios - terms["strike"]), 0).mean() for s in spots]
            )
        return np.exp(-draw.rate * waits[-1]) * paid

    return draw.on_one_price(book, value, 61)


def baskets(seed):
    """Given the first asset's last price, the payoff is made of options on the second."""
    draw = Draw(seed, "AB")
    (first, second), rho, book = draw.volatilities, draw.correlation, []
    for terms, _ in draw.options("basket"):
        del terms["asset"]
        way = str(draw.rng.choice(["sum", "max", "min"]))
        book.append(
            terms
            | {"assets": ["A", "B"], "underlying": way, "weights": [0.5 if way == "sum" else 1] * 2}
        )
    normals = np.linspace(-7.5, 7.5, 1501)
    weights = np.exp(-(normals**2) / 2) / np.exp(-(normals**2) / 2).sum()

    def value(terms, now, logs):
        years, strike, sign = terms["maturity"] - now, terms["strike"], _sign(terms)
        starts = SPOT * terms["weights"][0] * np.exp(np.array(logs).T + draw.carries * years).T
        known = np.outer(starts[0], np.exp(first * years**0.5 * normals - first**2 * years / 2))
        lean = rho * second * years**0.5
        forward = np.outer(starts[1], np.exp(lean * normals - lean**2 / 2))
        known, deviation = known[:, np.newaxis], second * (years * (1 - rho**2)) ** 0.5

        def above(level):
            return black(forward, np.maximum(level, 1e-9), deviation, 1) - np.minimum(level, 0)

        if terms["underlying"] == "sum":
            call, mean = above(strike - known), known + forward
        elif terms["underlying"] == "max":
            call = np.maximum(known - strike, 0) + above(np.maximum(known, strike))
            mean = known + above(known)
        else:
            call, mean = above(strike) - above(np.maximum(known, strike)), forward - above(known)
        return np.exp(-draw.rate * years) * (call - (sign < 0) * (mean - strike)) @ weights

    nodes = [draw.nodes(41, asset) for asset in range(2)]
    today, later = (
        sum(terms["quantity"] * value(terms, now, logs) for terms in book)
        for now, logs in ((0.0, np.zeros((2, 1))), (draw.horizon, nodes))
    )
    table = RectBivariateSpline(*nodes, today - later, kx=5, ky=5)
    return from_normals(draw.request(book), lambda normals: table.ev(*draw.moves(normals)), 2)


def dated_options(seed):
    """Bermudans, and knock-outs with a rebate that are watched on set dates, by quadrature."""
    draw = Draw(seed)
    volatility, carry, book = draw.volatilities[0], draw.carries[0], []
    for terms, _ in draw.options("bermudan"):
        if draw.rng.random() < 0.4:
            book.append(terms | {"exercises": draw.dates(terms)})
            continue
        way, distance = draw.rng.choice([-1, 1]), draw.rng.uniform(0.3, 1.5)
        terms |= {"type": "barrier", "kind": "up_out" if way > 0 else "down_out"}
        terms["barrier"] = SPOT * np.exp(way * distance * volatility * terms["maturity"] ** 0.5)
        book.append(terms | {"monitoring": draw.dates(terms), "rebate": draw.rng.uniform(0, 3)})

    def value(terms, now, logs):
        dates, level = terms.get("exercises") or terms["monitoring"], terms.get("barrier", SPOT)
        step = volatility * terms["maturity"] ** 0.5 / 2000
        grid = np.log(level / SPOT) + step * np.arange(-23999.5, 24000)
        values = paid = np.maximum(_sign(terms) * (SPOT * np.exp(grid) - terms["strike"]), 0)
        for years in np.diff([now, *dates])[::-1]:
            if "barrier" in terms:
                touched = (SPOT * np.exp(grid) > level) == (terms["kind"] == "up_out")
                values = np.where(touched, terms["rebate"], values)
            else:
                values = np.maximum(values, paid)
            edges = step * np.arange(-16000.5, 16001) - (carry - volatility**2 / 2) * years
            chances = np.diff(ndtr(edges / (volatility * years**0.5)))
            values = np.exp(-draw.rate * years) * fftconvolve(values, chances[::-1], "same")
        return np.interp(logs, grid, values)

    return draw.on_one_price(book, value, 1001)


def americans(seed):
    """Over one day, so that exercise is decided only today, when it does not pay, and then."""
    draw = Draw(seed, days=[1])
    book = [terms for terms, _ in draw.options("american", spread=0.2)]

    def value(terms, now, logs):
        quote = ql.SimpleQuote(SPOT)
        source = quantlib.process(draw.assets[0], draw.rate, quote=quote)
        exercise = ql.AmericanExercise(quantlib.TODAY, quantlib.date(terms["maturity"] - now))
        option = ql.VanillaOption(quantlib.payoff(terms), exercise)
        option.setPricingEngine(
            ql.QdFpAmericanEngine(source, ql.QdFpAmericanEngine.highPrecisionScheme())
        )
        return np.array([(quote.setValue(SPOT * np.exp(each)), option.NPV())[1] for each in logs])

    return draw.on_one_price(book, value, 41)


def under_heston(seed, steps=32):
    """Europeans. The variance takes small steps of Ninomiya and Victoir's second-order scheme."""
    draw = Draw(seed)
    (asset,), rng, step = draw.assets, draw.rng, draw.horizon / steps
    start, kappa, rho = draw.volatilities[0] ** 2, rng.uniform(1, 4), rng.uniform(-0.8, 0)
    theta = start * rng.uniform(0.7, 1.4)
    xi = rng.uniform(0.4, 1.3) * (2 * kappa * theta) ** 0.5
    model = {"type": "heston", "v0": start, "kappa": kappa, "theta": theta, "xi": xi, "rho": rho}
    asset["model"], book = model, [terms for terms, _ in draw.options("european")]

    def value(now, log, variance):
        moved = asset | {"spot": SPOT * np.exp(log), "model": model | {"v0": variance}}
        later = (terms | {"maturity": terms["maturity"] - now} for terms in book)
        return sum(terms["quantity"] * quantlib.price(terms, moved, draw.rate) for terms in later)

    reach, logs = REACH * xi * draw.horizon**0.5 / 2, 1.6 * draw.nodes(41)
    roots = np.linspace(max(start**0.5 - reach, 1e-3), start**0.5 + reach, 9)
    later = [[value(draw.horizon, log, root**2) for root in roots] for log in logs]
    table = RectBivariateSpline(logs, roots, value(0, 0, start) - np.array(later), kx=5, ky=5)

    def drifted(variance):
        level = theta - xi**2 / (4 * kappa)
        return level + (variance - level) * np.exp(-kappa * step / 2)

    def losses(normals):
        variance, total = start, 0.0
        for normal in dct(np.delete(normals, 1, axis=0), 3, axis=0, norm="ortho"):
            after = drifted((drifted(variance) ** 0.5 + xi * step**0.5 * normal / 2) ** 2)
            variance, total = after, total + step * (variance + after) / 2
        along = (variance - start - kappa * (theta * draw.horizon - total)) / xi
        move = asset["drift"] * draw.horizon - total / 2 + rho * along
        return table.ev(move + ((1 - rho**2) * total) ** 0.5 * normals[1], variance**0.5)

    return from_normals(draw.request(book), losses, steps + 1)


def in_two_currencies(seed):
    """Options on a foreign asset, quantos and options on the currency, with foreign cash."""
    draw = Draw(seed, "AX")
    (asset, currency), rng, exchange = draw.assets, draw.rng, draw.rng.uniform(0.5, 2)
    abroad, draw.volatilities[1] = currency["dividend_yield"], rng.uniform(0.05, 0.2)
    currency["drift"], (volatility, other) = draw.rate - abroad, draw.volatilities
    book = [
        terms
        | [
            {},
            {"quanto": {"currency": "USD"}},
            {"asset": "X", "strike": exchange, "multiplier": 100},
        ][rng.integers(3)]
        for terms, _ in draw.options("european")
    ]
    cash = {"type": "cash", "currency": "X", "quantity": rng.uniform(-50, 50)}

    def value(now, moves):
        spot, rate = SPOT * np.exp(moves[0]), exchange * np.exp(moves[1])
        total = cash["quantity"] * np.exp(abroad * now) * rate
        for terms in book:
            years, carry = terms["maturity"] - now, abroad - asset["dividend_yield"]
            under, size, paid = spot, volatility, np.exp(-draw.rate * years)
            if terms["asset"] == "X":
                under, size, carry, paid = rate, other, draw.rate - abroad, 100 * paid
            elif "quanto" in terms:
                carry -= draw.correlation * volatility * other
            else:
                paid = rate * np.exp(-abroad * years)
            price = black(
                under * np.exp(carry * years), terms["strike"], size * years**0.5, _sign(terms)
            )
            total = total + terms["quantity"] * paid * price
        return total

    market = {"assets": [asset | {"currency": "X"}], "correlation": 0}
    market["currencies"] = [{"id": "X", "spot": exchange, "rate": abroad, "volatility": other}]
    market["correlations"] = [{"between": ["A", "X"], "value": draw.correlation}]
    today, request = value(0, [0, 0]), draw.request([*book, cash], **market)
    return from_normals(
        request, lambda normals: today - value(draw.horizon, draw.moves(normals)), 2
    )
