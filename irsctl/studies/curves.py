"""A panel's estimates as arrays to draw."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from irsctl.model.channel import Real
from irsctl.studies.figure import Panel, Series
from irsctl.studies.measurements import Estimate, Measurement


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


def curves_of(panel: Panel, estimates: Mapping[Measurement, Estimate]) -> list[Curve]:
    curves, missing = [], (math.nan, math.nan)
    for series in dict.fromkeys(point.series for point in panel.points):
        points = [point for point in panel.points if point.series == series]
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
