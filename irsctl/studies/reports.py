"""A study's results as a CSV file, pictures and a few lines of text."""

import csv
import io
import math
from collections.abc import Iterator
from pathlib import Path

from irsctl.errors import BadInput
from irsctl.figures import save
from irsctl.storage.writing import PICTURES, check_output, write_whole
from irsctl.studies.figure import Estimates, Figure, Quantity
from irsctl.studies.measurements import Measurement, Optimum, config_of
from irsctl.studies.setting import Setting

CSV_VERSION = 1
_NOTICEABLE = 0.02
# Columns that only some studies fill. They follow all those of the first release.
_FURTHER: tuple[Quantity, ...] = "noma_difference", "goodput", "outage"
_FURTHER += "safe_goodput", "safe_outage"


def prepare_folder(folder: Path, names: list[str]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot use {folder} as the output folder: {error.strerror}") from None
    for name in names:
        for suffix in "csv", *PICTURES:
            check_output(folder / f"{name}.{suffix}")


def write_reports(
    folder: Path, name: str, figure: Figure, estimates: Estimates, setting: Setting
) -> str:
    """Write NAME.csv, .png, .pdf and .svg, and return the summary."""
    from irsctl.studies.plotting import draw  # matplotlib is slow to import

    text = io.StringIO()
    csv.writer(text).writerows(_rows(figure, estimates, setting.config.sim.seed))
    with write_whole(folder / f"{name}.csv") as file:
        file.write(text.getvalue().encode())
    picture = draw(
        figure, estimates, setting.caption(figure.users, receivers=figure.has_the_receivers)
    )
    for ending in PICTURES:
        save(picture, folder / f"{name}.{ending}")
        picture.set_layout_engine(None)  # laying out again would take longer than drawing
    heading = f"{folder / name}.png and .csv: {figure.title}"
    return "\n".join([heading, *_remarks(figure, estimates)])


def _rows(figure: Figure, estimates: Estimates, seed: int) -> Iterator[list[object]]:
    """Yield the header, and then a row for each point."""
    means = {m: e.means() for m in figure.measurements() if (e := estimates[m]).batches is not None}
    users = max([2, *(len(row) - 2 for row in means.values())])
    yield [
        *("panel", "series", "x_name", "x", "feasible", "sum_rate", "sum_rate_ci95"),
        *(f"rate_{user}" for user in range(users)),
        *("power_w", "baseline", "difference", "difference_ci95", "states", "seed", "version"),
        *("setting", "sum_rate_kind"),
        *(f"{quantity}{ending}" for quantity in _FURTHER for ending in ("", "_ci95")),
    ]
    for number, subplot in enumerate(figure.subplots):
        for point in subplot.points:
            own = point.measurement
            _, *rates, power_w = means.get(own, [math.nan] * 2)
            absent = [math.nan] * (users - len(rates))
            yield [
                *(number, point.series.label, subplot.x_name, f"{point.x:g}"),
                "true" if own in means else "false",
                *map(_cell, (*point.value("sum_rate", estimates), *rates, *absent, power_w)),
                point.baseline_label or subplot.baseline,
                *map(_cell, point.value("difference", estimates)),
                *(own.states, seed, CSV_VERSION, subplot.setting, own.kind),
                *(_cell(part) for name in _FURTHER for part in point.value(name, estimates)),
            ]


def _cell(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.8g}"


def _misses_a_limit(measurement: Measurement, estimates: Estimates) -> bool:
    if not isinstance(measurement, Optimum) or estimates[measurement].batches is None:
        return False
    if measurement.unplanned_db is not None:  # its misses are the finding
        return False
    system = config_of(measurement.tables).system
    _, *rates, power_w = estimates[measurement].means()
    short = any(r < (1 - _NOTICEABLE) * m for r, m in zip(rates, system.min_rates, strict=True))
    return bool(short or power_w > (1 + _NOTICEABLE) * system.average_power_w)


def _remarks(figure: Figure, estimates: Estimates) -> Iterator[str]:
    points = figure.points()
    if len(points) == 1 and (rate := estimates[points[0].measurement].sum_rate()):
        yield f"  {points[0].series.label}: {rate[0]:.4f} +- {rate[1]:.4f} bit/s/Hz"
        yield "  that is the Lagrangian, which charges any miss of a limit at its multiplier"
    if infeasible := sum(estimates[point.measurement].batches is None for point in points):
        yield f"  {infeasible} of {len(points)} points are infeasible"
    if missed := sum(_misses_a_limit(point.measurement, estimates) for point in points):
        yield (
            f"  {missed} points miss a minimum rate or the power by over {_NOTICEABLE:.0%}, "
            "which sum_rate allows for; more states bring them closer"
        )
    discarded = {m.plan(): estimates[m].discarded_solves for m in figure.measurements()}
    if count := sum(discarded.values()):
        yield f"  {count} convex solves failed or were inaccurate; they were not used"
    for subplot in figure.subplots:
        for series in subplot.overtaken:
            if (x := subplot.crossing(series, estimates)) is not None:
                place = f"{subplot.x_name} = {x:.2g}" + ", when blocked" * (
                    subplot.setting == "blocked"
                )
                yield f"  {subplot.baseline} overtakes {series.label} at {place}"
