"""The report's charts, as SVG data URIs. No caller's text is drawn into them."""

import base64
import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from engine.schema.results import RiskResult
from service.figures import Row, measure_name, number

WIDTH_INCHES = 9.6
MOST_PANELS = 3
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


def _style(axes: Axes, label: str) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(FAINT)
    axes.tick_params(colors=FAINT, labelsize=9)
    axes.set_xlabel(label, color=FAINT)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(round(value, 12))))


def _data_uri(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
