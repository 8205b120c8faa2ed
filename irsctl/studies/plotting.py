"""Drawing a study."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Picture
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from irsctl.figures import new_figure
from irsctl.model.channel import Real
from irsctl.studies.figure import Curve, Figure, Series, Subplot, curves_of
from irsctl.studies.measurements import Estimate, Measurement

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#000000", "#E69F00", "#CC79A7"
# Curves often coincide, so the markers are hollow and differ in size.
_MARKERS = ("o", 4.5), ("s", 7.5), ("^", 4.5), ("o", 9), ("s", 5.5), ("^", 4)
_LINES = "-", "--", ":"
_KEY = "Bars are 95% confidence intervals; differences are taken on the same states."


def draw(figure: Figure, estimates: Mapping[Measurement, Estimate], caption: str) -> Picture:
    rows = len(figure.subplots)
    picture = new_figure(0.9 + 3.7 * rows, 11)
    picture.suptitle(figure.title, fontweight="bold")
    picture.supxlabel(textwrap.fill(f"{caption} {_KEY}", 170), fontsize=8)
    for subplot, (left, right) in zip(
        figure.subplots, picture.subplots(rows, 2, squeeze=False), strict=True
    ):
        _draw_subplot(subplot, curves_of(subplot, estimates), left, right)
    return picture


def _draw_subplot(subplot: Subplot, curves: list[Curve], left: Axes, right: Axes) -> None:
    right.axhline(0, color="grey", linewidth=0.8)
    for curve in curves:
        _draw_curve(left, curve, curve.rate)
        if not curve.is_baseline:
            _draw_curve(right, curve, curve.difference)
        if subplot.marks_crossing and (at := curve.crossing()) is not None:
            colour = _COLOURS[curve.series.colour]
            right.plot(at, 0, "*", color=colour, markersize=13, label=f"overtaken at {at:.2g}")
    left.set(title=subplot.title, ylabel="Sum rate (bit/s/Hz)")
    right.set(title=f"Difference from {subplot.baseline}", ylabel="Difference (bit/s/Hz)")
    _mark_infeasible(left, curves)
    x = np.concatenate([curve.x for curve in curves])
    for axes in left, right:
        axes.set_xlabel(subplot.x_label)
        axes.grid(alpha=0.3)
        if subplot.logarithmic:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        else:
            margin = 0.04 * np.ptp(x) or 1
            axes.set_xlim(x.min() - margin, x.max() + margin)
            whole = bool((x == x.round()).all())
            axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5], integer=whole))
    handles = [Line2D([], [], label=c.series.label, **_style(c.series)) for c in curves]
    handles += [*_labelled_lines(left), *_labelled_lines(right)]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    right.legend(handles=handles, fontsize=8, handlelength=4, **place)


def _labelled_lines(axes: Axes) -> list[Line2D]:
    return [line for line in axes.lines if not str(line.get_label()).startswith("_")]


def _style(series: Series) -> dict[str, Any]:
    marker, size = _MARKERS[series.colour]
    look = {"color": _COLOURS[series.colour], "linestyle": _LINES[series.style], "linewidth": 1.2}
    return look | {"marker": marker, "markersize": size, "markerfacecolor": "none"}


def _draw_curve(axes: Axes, curve: Curve, values: Real) -> None:
    series = curve.series
    axes.errorbar(curve.x, *values.T, capsize=2, elinewidth=0.8, **_style(series))


def _mark_infeasible(axes: Axes, curves: list[Curve]) -> None:
    """Put crosses in a strip below the curves, a line of it for each series that has any."""
    marked = [curve for curve in curves if np.isnan(curve.rate[:, 0]).any()]
    if not marked:
        return
    low, high = axes.get_ylim()
    line = 0.045 * (high - low)
    bottom = low - line * (len(marked) + 0.5)
    ticks = [tick for tick in axes.get_yticks() if low <= tick <= high]
    axes.axhspan(bottom, low, color="0.92", zorder=0)
    for row, curve in enumerate(marked):
        x = curve.x[np.isnan(curve.rate[:, 0])]
        y = np.full(len(x), low - line * (row + 0.75))
        axes.plot(x, y, "x", color=_COLOURS[curve.series.colour], markersize=5)
    axes.plot([], [], "x", color="0.3", label="minimum rate out of reach")
    axes.set_yticks(ticks if _any_feasible(curves) else [])
    axes.set_ylim(bottom, high)


def _any_feasible(curves: list[Curve]) -> bool:
    return any(np.isfinite(curve.rate[:, 0]).any() for curve in curves)
