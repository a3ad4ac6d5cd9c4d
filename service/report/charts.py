"""The report's charts, as SVG data URIs. No caller's text is drawn into them."""

import base64
import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from engine.book.backtests import BacktestResult
from engine.schema.results import RiskResult
from service.figures import Row, measure_name, number

WIDTH_INCHES = 9.6
MOST_PANELS, MANY_DAYS, RASTER_DPI = 3, 500, 200
INK, FAINT, BLUE, PALE_BLUE = "#1c2733", "#66727f", "#2f6690", "#a9c4da"
MARK_COLOURS = ("#b3261e", "#c77700", "#6a3d9a", "#1b7f5c", "#8c564b", "#c2378e")


def distribution(result: RiskResult) -> str | None:
    """The histogram of losses, with each VaR and ES and its bounds marked."""
    edges, probabilities = np.array(result.histogram.edges), result.histogram.probabilities
    if not probabilities or not np.all(np.diff(edges) > 0):
        return None
    figure = Figure(figsize=(WIDTH_INCHES, 2.9), layout="constrained")
    axes = figure.subplots()
    axes.stairs(probabilities / np.diff(edges), edges, fill=True, color=PALE_BLUE)
    marked = [measure for measure in result.measures if measure.type in ("var", "es")]
    for measure, colour in zip(marked, MARK_COLOURS, strict=False):
        label = f"{measure_name(measure)}:  {Row('', measure).numbers[0]}"
        style = "solid" if measure.type == "var" else "dashed"
        axes.axvspan(measure.lower, measure.upper, color=colour, alpha=0.15, linewidth=0)
        axes.axvline(measure.estimate, color=colour, linestyle=style, linewidth=1.4, label=label)
    if marked:
        figure.legend(loc="outside upper right", ncols=3, frameon=False, labelcolor=INK)
    _style(axes, "Loss at the horizon")
    axes.spines["left"].set_visible(False)
    axes.set_yticks([])
    axes.set_ylabel("Probability density", color=FAINT)
    return _data_uri(figure)


def convergence(result: RiskResult) -> str | None:
    """The first measures' estimates and bounds after each round."""
    if len(result.convergence) < 2:
        return None
    measures = result.measures[:MOST_PANELS]
    rounds = range(1, len(result.convergence) + 1)
    figure = Figure(figsize=(WIDTH_INCHES, 2.3), layout="constrained")
    for index, axes in enumerate(figure.subplots(1, len(measures), squeeze=False)[0]):
        path = [checkpoint.measures[index] for checkpoint in result.convergence]
        lower, upper = [point.lower for point in path], [point.upper for point in path]
        axes.fill_between(rounds, lower, upper, color=PALE_BLUE, alpha=0.6, linewidth=0)
        axes.plot(rounds, [point.estimate for point in path], "o-", color=BLUE, markersize=4)
        axes.set_title(measure_name(measures[index]), loc="left", fontsize=10, color=INK)
        _style(axes, "Round")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return _data_uri(figure)


def backtest(result: BacktestResult) -> str:
    """Each day's loss against its VaR, with the exceptions marked."""
    dates = np.array([day.date for day in result.series], dtype="datetime64[D]")
    var, losses = np.array([(day.var, day.loss) for day in result.series]).T
    marked = np.array([day.exception for day in result.series])
    figure = Figure(figsize=(WIDTH_INCHES, 3.6), layout="constrained")
    axes = figure.subplots()
    # Thousands of points as vectors would make the page megabytes long.
    dots: dict[str, Any] = {
        "linestyle": "none",
        "marker": "o",
        "markeredgewidth": 0,
        "rasterized": True,
    }
    size = 2 if len(dates) > MANY_DAYS else 4
    axes.plot(dates, losses, color=PALE_BLUE, markersize=size, label="Loss", **dots)
    axes.plot(dates, var, color=BLUE, label=f"VaR {100 * result.level:.8g}%", linewidth=1)
    label = f"Exceptions: {result.exceptions:,}"
    axes.plot(
        dates[marked],
        losses[marked],
        color=MARK_COLOURS[0],
        markersize=size + 2,
        label=label,
        **dots,
    )
    figure.legend(loc="outside upper right", ncols=3, frameon=False, labelcolor=INK)
    _style(axes, "", dated=True)
    return _data_uri(figure)


def _style(axes: Axes, label: str, *, dated: bool = False) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(FAINT)
    axes.tick_params(colors=FAINT, labelsize=9)
    axes.set_xlabel(label, color=FAINT)
    for axis in [axes.yaxis] if dated else [axes.xaxis, axes.yaxis]:
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(round(value, 12))))


def _data_uri(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=RASTER_DPI, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
