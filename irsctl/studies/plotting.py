"""Drawing a study: a column for each subplot, and a row for each quantity."""

import textwrap
from collections.abc import Iterable
from operator import attrgetter
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Picture
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from irsctl.figures import COLOURS, PAGE_WIDTH_IN, new_figure
from irsctl.model.channel import Real
from irsctl.studies.figure import Estimates, Figure, Quantity, Series, Subplot

_SHAPES = ("o", "-"), ("s", "--"), ("^", ":")
_LABELS = {
    "lagrangian": "Sum rate, as the Lagrangian\n(bit/s/Hz)",
    "achieved": "Sum rate\n(bit/s/Hz)",
    "realised": "Realised sum rate\n(bit/s/Hz)",
    "noma_difference": "Difference from\nNOMA (bit/s/Hz)",
    "safe_goodput": "Goodput\n(bit/s/Hz)",
    "safe_outage": "Outage\nprobability",
}
_GEOMETRIES = {"paper": "Paper's geometry", "blocked": "Blocked"}
_FIRST_ROW_IN, _OTHER_ROW_IN, _AROUND_ROWS_IN, _ONE_COLUMN_IN = 1.8, 1.1, 1.1, 5.0
_CAPTION_LINE_IN, _LETTERS_PER_IN = 0.125, 17.8
_COINCIDE = 0.03  # of a panel's height, which is about a marker's
_LEAST_SPAN = 0.01  # so that rounding errors do not fill a panel


def draw(figure: Figure, estimates: Estimates, conditions: str) -> Picture:
    """Subplots with the same curves stand side by side in a band, under one legend."""
    by_legend: dict[tuple[str, ...], list[Subplot]] = {}
    for subplot in figure.subplots:
        by_legend.setdefault(tuple(map(_name, subplot.series)), []).append(subplot)
    bands = list(by_legend.values())
    ordered = [subplot for band in bands for subplot in band]
    tags = [f"({letter})" * (len(ordered) > 1) for letter in ascii_lowercase[: len(ordered)]]

    width = PAGE_WIDTH_IN if len(ordered) > len(bands) else _ONE_COLUMN_IN
    key = "Bars are 95% confidence intervals, and differences are taken on the same states. "
    key += "Where curves coincide, their markers take turns."
    caption = " ".join(filter(None, (conditions, figure.remark, key)))
    caption += _out_of_reach(zip(tags, ordered, strict=True), estimates)
    lines = textwrap.wrap(caption, round(width * _LETTERS_PER_IN))
    heights = [sum(_row_heights(band)) + _AROUND_ROWS_IN for band in bands]
    picture = new_figure(0.3 + sum(heights) + _CAPTION_LINE_IN * len(lines), width)
    picture.suptitle(figure.title)
    picture.supxlabel("\n".join(lines), x=0.01, ha="left", color="0.25")
    parts = picture.subfigures(len(bands), squeeze=False, height_ratios=heights)
    for band, part in zip(bands, parts[:, 0], strict=True):
        _draw_band(part, band, [tags.pop(0) for _ in band], estimates)
    return picture


def _row_heights(band: list[Subplot]) -> list[float]:
    return [_FIRST_ROW_IN] + [_OTHER_ROW_IN] * (len(band[0].shown) - 1)


def _out_of_reach(tagged: Iterable[tuple[str, Subplot]], estimates: Estimates) -> str:
    """Say why curves are short or absent, as nothing is drawn for an infeasible point."""
    absent, any_missing = [], False
    for tag, subplot in tagged:
        gaps = {s: np.isnan(subplot.curve(s, "sum_rate", estimates)[:, 1]) for s in subplot.series}
        any_missing |= any(gap.any() for gap in gaps.values())
        if names := [_name(series) for series, gap in gaps.items() if gap.all()]:
            absent.append(f" In {tag or 'this figure'} that is everywhere for: {'; '.join(names)}.")
    return any_missing * " Curves stop where the minimum rate is out of reach." + "".join(absent)


def _draw_band(part: SubFigure, band: list[Subplot], tags: list[str], estimates: Estimates) -> None:
    first = band[0]
    grid = part.subplots(
        len(first.shown), len(band), sharex="col", squeeze=False, height_ratios=_row_heights(band)
    )
    for subplot, tag, column in zip(band, tags, grid.T, strict=True):
        for quantity, axes in zip(subplot.shown, column, strict=True):
            _draw_panel(axes, subplot, quantity, estimates)
        geometry = _GEOMETRIES.get(subplot.setting) if "\n" not in subplot.title else None
        title = (",\n" if len(band) > 2 else ", ").join(filter(None, (geometry, subplot.title)))
        column[0].set_title(f"{tag} {title[:1].upper()}{title[1:]}".strip(), loc="left")
        _draw_x_axis(column[-1], subplot)
    labels = _LABELS | {
        "sum_rate": _LABELS[first.points[0].measurement.kind],
        "difference": f"Difference from\n{first.baseline}\n(bit/s/Hz)",
    }
    for quantity, axes in zip(first.shown, grid[:, 0], strict=True):
        axes.set_ylabel(labels[quantity])
    part.align_ylabels()
    _draw_legend(part, first.series)


def _draw_legend(part: SubFigure, series: list[Series]) -> None:
    """Give each colour a column."""
    columns: dict[int, list[Line2D]] = {}
    for each in series:
        columns.setdefault(each.colour, []).append(
            Line2D([], [], label=_name(each), **_style(each))
        )
    rows, blank = max(map(len, columns.values())), Line2D([], [], label=" ", visible=False)
    handles = [h for column in columns.values() for h in (column + rows * [blank])[:rows]]
    part.legend(handles=handles, loc="outside lower center", ncols=len(columns), handlelength=3)


def _draw_x_axis(axes: Axes, subplot: Subplot) -> None:
    x = np.unique([point.x for point in subplot.points])
    axes.set_xlabel(subplot.x_label)
    if subplot.logarithmic:
        axes.set_xscale("log")
        axes.set_xlim(x[0] / 1.2, x[-1] * 1.2)
        ticks = x if len(x) <= 6 else [value for value in x if f"{value:e}"[:3] in ("1.0", "3.0")]
        axes.set_xticks(ticks, [f"{value:g}" for value in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        margin = 0.04 * np.ptp(x) or 1
        axes.set_xlim(x[0] - margin, x[-1] + margin)
        whole = bool((x == x.round()).all())
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5], integer=whole))


def _draw_panel(axes: Axes, subplot: Subplot, quantity: Quantity, estimates: Estimates) -> None:
    curves = {series: subplot.curve(series, quantity, estimates) for series in subplot.series}
    if quantity.endswith("difference"):
        axes.axhline(0, color="0.4", linewidth=0.6)
        other = attrgetter("baseline" if quantity == "difference" else "noma")
        apart = {p.series for p in subplot.points if other(p) not in (p.measurement, None)}
        curves = {series: curve for series, curve in curves.items() if series in apart}
    for series, (x, mean, half_width) in ((s, curve.T) for s, curve in curves.items()):
        axes.vlines(x, mean - half_width, mean + half_width, COLOURS[series.colour], lw=0.7)
        axes.update_datalim(np.column_stack((x, mean)))
    axes.autoscale_view()
    low, high = axes.get_ylim()
    if high - low < _LEAST_SPAN:
        low, high = axes.set_ylim((low + high - _LEAST_SPAN) / 2, (low + high + _LEAST_SPAN) / 2)
    for number, (series, curve) in reversed(list(enumerate(curves.items()))):
        turns = _turns(list(curves.values()), number, _COINCIDE * (high - low))
        axes.plot(*curve.T[:2], **_style(series, marker=""))
        axes.plot(*curve[turns].T[:2], **_style(series, linestyle="", zorder=3))
    if quantity.endswith(("outage", "goodput")):
        axes.set_ylim(bottom=0)
    axes.grid()


def _turns(curves: list[Real], own: int, distance: float) -> list[int]:
    """Return the points at which a curve shows its marker. Curves that meet take turns."""
    shown = []
    for i, (x, y, _) in enumerate(curves[own]):
        near = [n for n, c in enumerate(curves) if (abs(c[c[:, 0] == x, 1] - y) <= distance).any()]
        if near and near[i % len(near)] == own:
            shown.append(i)
    return shown or list(range(len(curves[own])))


def _name(series: Series) -> str:
    return series.legend or series.label


def _style(series: Series, **changes: object) -> dict[str, Any]:
    marker, line = _SHAPES[series.shape]
    look = {"color": COLOURS[series.colour], "marker": marker, "linestyle": line}
    return look | {"markerfacecolor": "white" if series.shape else look["color"]} | changes
