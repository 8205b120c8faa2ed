"""A study as data: which measurements it shows and how, and their estimates as curves."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from irsctl.model.channel import Real
from irsctl.studies.measurements import Estimate, Interval, Measurement

Estimates = Mapping[Measurement, Estimate]
# What is known of a point, by its name in the CSV file.
Quantity = Literal[
    "sum_rate", "difference", "noma_difference", "goodput", "outage", "safe_goodput", "safe_outage"
]


class Series(NamedTuple):
    """A curve. Those of one `colour` use the surface alike, and `shape` tells them apart."""

    label: str
    colour: int
    shape: int = 0
    legend: str = ""  # if it is not the label


class Point(NamedTuple):
    """Its measurements are all on the same states. `noma` differs in the scheme alone."""

    series: Series
    x: float
    measurement: Measurement
    baseline: Measurement
    noma: Measurement | None = None
    baseline_label: str = ""  # if it is not the subplot's

    def value(self, quantity: Quantity, estimates: Estimates) -> Interval:
        """Return the mean and its 95% half-width, or NaN where there is none."""
        own, found = estimates[self.measurement], None
        if quantity == "sum_rate":
            found = own.sum_rate()
        elif quantity == "difference":
            found = own.sum_rate(estimates[self.baseline])
        elif quantity == "noma_difference":
            found = own.sum_rate(estimates[self.noma]) if self.noma else None
        else:
            found = own.delivery(quantity)
        return found or (math.nan, math.nan)


@dataclass
class Subplot:
    """A column of a figure: each of the `shown` quantities against x."""

    x_name: str  # for the CSV
    x_label: str
    baseline: str
    points: list[Point]
    shown: tuple[Quantity, ...] = "sum_rate", "difference"
    title: str = ""
    logarithmic: bool = False
    overtaken: tuple[Series, ...] = ()  # the summary says where these drop below their baselines
    setting: str = ""

    @property
    def series(self) -> list[Series]:
        return list(dict.fromkeys(point.series for point in self.points))

    def curve(self, series: Series, quantity: Quantity, estimates: Estimates) -> Real:
        """Return rows of x, the mean and its half-width."""
        points = (point for point in self.points if point.series == series)
        return np.array([(point.x, *point.value(quantity, estimates)) for point in points])

    def crossing(self, series: Series, estimates: Estimates) -> float | None:
        """Return where a curve drops below its baseline for good, interpolated in log x."""
        x, lead, _ = self.curve(series, "difference", estimates).T
        ahead = np.flatnonzero(lead > 0)
        if len(ahead) == 0 or not (lead[ahead[-1] + 1 :] < 0).any():
            return None
        i = ahead[-1]
        return float(x[i] * (x[i + 1] / x[i]) ** (lead[i] / (lead[i] - lead[i + 1])))


@dataclass
class Figure:
    title: str
    subplots: list[Subplot]
    remark: str = ""  # for the caption
    users: str | None = None  # likewise, if they are not the configured ones
    has_the_receivers: bool = True  # the configured rate table and residual

    def points(self) -> list[Point]:
        return [point for subplot in self.subplots for point in subplot.points]

    def measurements(self) -> list[Measurement]:
        return [m for p in self.points() for m in (p.measurement, p.baseline, p.noma) if m]
