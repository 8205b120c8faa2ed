"""A study as data: which measurements it shows and how, and their estimates as curves."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from irsctl.model.channel import Real
from irsctl.studies.measurements import Estimate, Measurement


class Series(NamedTuple):
    """A curve. Those of one `colour` belong together, and `style` tells them apart."""

    label: str
    colour: int
    style: int = 0


class Point(NamedTuple):
    series: Series
    x: float
    measurement: Measurement
    baseline: Measurement  # on the same states


@dataclass
class Subplot:
    """Sum rates against x, beside their differences from `baseline`."""

    title: str
    x_name: str  # for the CSV
    x_label: str
    baseline: str
    points: list[Point] = field(default_factory=list)
    logarithmic: bool = False
    marks_crossing: bool = False


@dataclass
class Figure:
    title: str
    subplots: list[Subplot]
    users: str | None = None  # for the caption, if they are not the configured ones

    def measurements(self) -> list[Measurement]:
        points = [point for subplot in self.subplots for point in subplot.points]
        return [m for point in points for m in (point.measurement, point.baseline)]


class Curve(NamedTuple):
    """`rate` and `difference` have shape (points, 2): the mean and its half-width, or NaN."""

    series: Series
    x: Real
    rate: Real
    difference: Real
    is_baseline: bool

    def crossing(self) -> float | None:
        """Return where the curve drops below its baseline for good, interpolated in log x."""
        lead = self.difference[:, 0]
        ahead = np.flatnonzero(lead > 0)
        if len(ahead) == 0 or not (lead[ahead[-1] + 1 :] < 0).any():
            return None
        i = ahead[-1]
        return float(self.x[i] * (self.x[i + 1] / self.x[i]) ** (lead[i] / (lead[i] - lead[i + 1])))


def curves_of(subplot: Subplot, estimates: Mapping[Measurement, Estimate]) -> list[Curve]:
    curves, missing = [], (math.nan, math.nan)
    for series in dict.fromkeys(point.series for point in subplot.points):
        points = [point for point in subplot.points if point.series == series]
        pairs = [(estimates[point.measurement], estimates[point.baseline]) for point in points]
        curves.append(
            Curve(
                series,
                np.array([point.x for point in points], np.float64),
                np.array([own.sum_rate() or missing for own, _ in pairs]),
                np.array([own.sum_rate(baseline) or missing for own, baseline in pairs]),
                all(point.measurement == point.baseline for point in points),
            )
        )
    return curves
