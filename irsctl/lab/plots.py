"""Pictures of beams, sweeps and optimisations."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from irsctl.figures import COLOURS, new_figure
from irsctl.lab.steering import Reflector, describe
from irsctl.model.channel import Patterns, Real
from irsctl.model.geometry import Bearing
from irsctl.model.layout import Layout

if TYPE_CHECKING:
    from irsctl.lab.bench import Optimum

_FLOOR_DB = -30
_GAIN = "Gain over a perfect reflector (dB)"
_POWER = "Received power (dBm)"
_ANGLE_LABELS = "Azimuth (degrees)", "Elevation (degrees)"
_ANGLE_TICKS = range(-90, 91, 30)
_MOST_BEAMS_DRAWN = 400


def draw_beam(reflector: Reflector, pattern: Patterns, target: Bearing, layout: Layout) -> Figure:
    """The pattern, its gain in all directions, and a cut through the target."""
    figure = new_figure(5.4)
    axes = figure.subplot_mosaic([["pattern", "sky"], ["cut", "cut"]], height_ratios=(4, 3))
    title = f"Modelled beam from {describe(reflector.source)} to {describe(target)}"
    figure.suptitle(title, wrap=True)
    _draw_pattern(axes["pattern"], pattern, layout, len(reflector.phase_states.reflection))

    sky, angles = axes["sky"], np.linspace(-90, 90, 181)
    gain_db = reflector.gain_db(pattern, angles, angles[:, None], target.distance_m)
    image = sky.pcolormesh(angles, angles, gain_db, vmin=_FLOOR_DB, vmax=0, rasterized=True)
    sky.plot(*target[:2], "o", ms=12, mfc="none", mec="white")
    sky.set(xlabel=_ANGLE_LABELS[0], ylabel=_ANGLE_LABELS[1], aspect="equal")
    sky.set(title="All directions; the target is ringed", xticks=_ANGLE_TICKS, yticks=_ANGLE_TICKS)
    figure.colorbar(image, label=_GAIN)

    cut, angles = axes["cut"], np.linspace(-90, 90, 721)
    cut.plot(angles, reflector.gain_db(pattern, angles, *target[1:]), color=COLOURS[0])
    cut.axvline(target.azimuth_deg, color=COLOURS[1], ls="--", label="Target")
    cut.set(xlabel=_ANGLE_LABELS[0], ylabel=_GAIN, title="At the target's elevation")
    cut.set(xlim=(-90, 90), ylim=(_FLOOR_DB - 10, 1), xticks=_ANGLE_TICKS)
    cut.grid()
    cut.legend()
    return figure


def draw_codebook(reflector: Reflector, patterns: Patterns, targets: Sequence[Bearing]) -> Figure:
    """Each beam's cut through its target, as one row."""
    figure = new_figure(4.4)
    axes, angles = figure.subplots(), np.linspace(-90, 90, 361)
    drawn = np.arange(0, len(targets), -(-len(targets) // _MOST_BEAMS_DRAWN))
    aims = np.array(targets)[drawn]
    along = int(np.ptp(aims[:, 0]) == 0)  # the azimuth, unless only the elevation changes
    rows = np.empty((len(drawn), len(angles)))
    for fixed in np.unique(aims[:, 1 - along]):
        cut, chosen = (fixed, angles) if along else (angles, fixed), aims[:, 1 - along] == fixed
        rows[chosen] = reflector.gain_db(patterns[drawn[chosen]], cut[0], cut[1], aims[0, 2])
    image = axes.pcolormesh(angles, drawn, rows, vmin=_FLOOR_DB, vmax=0, rasterized=True)
    axes.plot(aims[:, along], drawn, ".", color="red", ms=4, label="Target")
    axes.set(xlabel=_ANGLE_LABELS[along], ylabel="Entry", xticks=_ANGLE_TICKS)
    axes.set_title(f"{len(targets)} modelled beams from {describe(reflector.source)}")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower right")
    figure.colorbar(image, label=_GAIN)
    return figure


def _draw_pattern(axes: Axes, pattern: Patterns, layout: Layout, states: int) -> None:
    grid = np.full(layout.shape, np.nan)
    grid[layout.row, layout.column] = pattern
    colours = colormaps["cividis" if states == 2 else "twilight"].resampled(states + (states > 2))
    aspect = max(1, layout.shape[1] / layout.shape[0] / 8)  # keeps a long row visible
    limits = (-0.5, colours.N - 0.5)
    image = axes.imshow(grid, colours, clim=limits, aspect=aspect, interpolation="nearest")
    axes.set(title="The pattern, seen from the front", xlabel="Column", ylabel="Row")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    bar = axes.figure.colorbar(image, label="State", ticks=MaxNLocator(integer=True))
    bar.ax.set_ylim(-0.5, states - 0.5)


def draw_sweep(power_dbm: Real, angles: Real | None, best: int) -> Figure:
    """Power, shape (P, K), against the angle that changes, against both, or against the entry."""
    changing = [] if angles is None else [a for a in (0, 1) if np.ptp(angles[:, a])]
    if angles is not None and len(changing) == 2:
        return _draw_sweep_map(power_dbm, angles, best)
    figure = new_figure(3.6)
    axes, x, label = figure.subplots(), np.arange(float(len(power_dbm))), "Entry"
    if angles is not None and changing:
        x, label = angles[:, changing[0]], f"Aimed {_ANGLE_LABELS[changing[0]].lower()}"
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    order = np.argsort(x, kind="stable")
    for user, powers in enumerate(power_dbm.T):
        axes.plot(x[order], powers[order], ".-", **_style(user))
    axes.axvline(x[best], color="black", ls="--", lw=1, label=f"Best: entry {best}")
    axes.set(xlabel=label, ylabel=_POWER, title=f"Sweep of {len(x)} patterns")
    axes.grid()
    figure.legend(loc="outside right upper")
    return figure


def _draw_sweep_map(power_dbm: Real, angles: Real, best: int) -> Figure:
    users = power_dbm.shape[1]
    columns = math.ceil(math.sqrt(users))
    rows = -(-users // columns)
    figure = new_figure(0.6 + rows * min(5.2 / columns, 3.6))
    (x, column), (y, row) = (np.unique(values, return_inverse=True) for values in angles.T)
    for user, powers in enumerate(power_dbm.T):
        axes = figure.add_subplot(rows, columns, user + 1, title=f"Receiver {user}")
        image: ScalarMappable
        if len(x) * len(y) <= 2 * len(angles):
            grid = np.full((len(y), len(x)), np.nan)
            grid[row, column] = powers
            image = axes.pcolormesh(x, y, grid, rasterized=True)
        else:
            image = axes.scatter(angles[:, 0], angles[:, 1], c=powers)
        axes.plot(*angles[best], "o", ms=10, mfc="none", mec="red")
        axes.set_xlabel("Aimed azimuth (degrees)" * (user + columns >= users))
        axes.set_ylabel("Aimed elevation (degrees)" * (user % columns == 0))
        figure.colorbar(image, label=_POWER * (user % columns == columns - 1 or user == users - 1))
    figure.suptitle(f"Sweep of {len(angles)} patterns; the best, entry {best}, is ringed")
    return figure


def draw_optimum(result: "Optimum", layout: Layout, states: int) -> Figure:
    """Every reading in turn, and the pattern that is left on the surface."""
    figure = new_figure(3.2)
    readings, picture = figure.subplots(1, 2, width_ratios=(3, 2))
    last = len(result.power_dbm) - 1
    for user, powers in enumerate(result.power_dbm.T):
        style, ends = _style(user), (result.before_dbm[user], result.after_dbm[user])
        style["label"] += f": {result.gain_db[user]:+.1f} ± {result.gain_error_db[user]:.1f} dB"
        readings.plot(powers, ".", ms=3, **style)
        readings.plot((0, last), ends, "o", ms=8, mfc="none", color=style["color"])
    readings.set(xlabel="Reading", ylabel=_POWER, title="Ringed: all off, and the chosen pattern")
    readings.grid()
    figure.legend(loc="outside lower left", ncols=min(len(result.gain_db), 4))
    _draw_pattern(picture, result.patterns[0], layout, states)
    return figure


def _style(user: int) -> dict[str, Any]:
    colour = COLOURS[user] if user < len(COLOURS) else colormaps["tab20b"](2 * user % 20)
    return {"color": colour, "label": f"Receiver {user}"}
