"""A picture of a run of any length: each user's rate and readings, and the power."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from irsctl.config import Config
from irsctl.errors import BadInput
from irsctl.figures import COLOURS, new_figure, save
from irsctl.model.channel import Real
from irsctl.model.plan import Decision, Users
from irsctl.model.readings import to_dbm
from irsctl.replay.replay import Replayed
from irsctl.storage.records import Probe

_TIME_BINS, _READING_BINS, _BATCH = 300, 3000, 4096
_MOST_DOTS = 80
_NOTHING = 1e-9  # bit/s/Hz
_LEVELS = np.append(_NOTHING, np.geomspace(1e-8, 1e5, 6000))  # each 0.5% above the last
_TIME_UNITS = ("h", 3600.0), ("min", 60.0), ("s", 1.0), ("ms", 1e-3)
_FAULT_COLOUR = COLOURS[3]
_Style = dict[str, Any]


class _Bins(NamedTuple):
    """B stretches along x, each of one row of C values or more. NaN stands for no value."""

    first_x: Real  # (B,)
    last_x: Real
    known: Real  # (B, C)
    total: Real
    lowest: Real
    highest: Real
    last: Real

    @property
    def mean(self) -> Real:
        return self.total / np.where(self.known, self.known, np.nan)


class _Series:
    """Rows at an x that never falls. Beyond `most`, neighbours are merged, extremes and all.

    Attributes:
        width: of a bin along x; 0 while each row has its own.
        tally: for each column, how many values lie up to each of `_LEVELS` and above the last.
    """

    def __init__(self, columns: int, most: int) -> None:
        self._most, self._rows = most, list[tuple[float, ...]]()
        self._bins = _Bins(*np.empty((2, 0)), *np.empty((5, 0, columns)))
        self.width, self.count = 0.0, 0
        self.tally = np.zeros((columns, len(_LEVELS)), np.int64)

    def add(self, x: float, *values: float) -> None:
        self._rows.append((x, *values))
        self.count += 1
        if len(self._rows) == _BATCH:
            self.bins()

    def bins(self) -> _Bins:
        rows, self._rows = np.reshape(self._rows, (-1, 1 + len(self.tally))), []
        x, values = rows[:, 0], rows[:, 1:]
        for tally, column in zip(self.tally, values.T, strict=True):
            tally += np.bincount(np.searchsorted(_LEVELS[:-1], column), minlength=len(tally))
        new = x, x, ~np.isnan(values), np.nan_to_num(values), values, values, values
        bins = _Bins(*(np.concatenate(pair) for pair in zip(self._bins, new, strict=True)))
        if self.width or len(bins.first_x) > self._most:
            # Powers of two, so that a bin never has to be split.
            self.width = 2 ** np.ceil(np.log2(max(bins.last_x[-1], 1e-9) / self._most))
            starts = np.flatnonzero(np.diff(bins.first_x // self.width, prepend=-1))
            ends = np.append(starts[1:], len(bins.first_x)) - 1
            rules = np.add, np.add, np.fmin, np.fmax
            merged = (f.reduceat(part, starts) for f, part in zip(rules, bins[2:6], strict=True))
            known, total, lowest, highest = merged
            spans = bins.first_x[starts], bins.last_x[ends]
            bins = _Bins(*spans, known, total, lowest, highest, bins.last[ends])
        self._bins = bins
        return bins

    def steps(self, lasting: float) -> tuple[Real, Real]:
        """Return where each step begins, shape (S,), and its mean, lowest and highest, (3, S, C).

        A bin's last row holds until the next bin. After a pause beyond `lasting` there is none.
        """
        bins = self.bins()
        pause = np.append(bins.first_x[1:] - bins.last_x[:-1], np.inf)
        held = np.where((pause > lasting)[:, None], np.nan, bins.last)
        own = np.array([bins.mean, bins.lowest, bins.highest])
        x = np.column_stack((bins.first_x, bins.last_x))
        values = np.stack((own, np.broadcast_to(held, own.shape)), axis=2)
        kept = np.column_stack((np.ones(len(x), bool), pause > self.width))
        return x[kept], values[:, kept]


class RunPlot:
    """It shows the recorded run, and with `compares` the replayed one beside it."""

    def __init__(self, config: Config, *, compares: bool) -> None:
        self._config, self._users = config, config.system.users
        # Each user's rate and the power; the targets of these; and whether the link failed.
        self._runs = [_Series(2 * self._users + 3, _TIME_BINS) for _ in range(1 + compares)]
        # Each user's reading, and on the last one before a decision, what that expects.
        self._readings = _Series(2 * self._users, _READING_BINS)
        self._first_ns = self._last_ns = self._elapsed_ns = 0
        self._titles: list[str] = []

    def add(self, replayed: Replayed) -> None:
        step = replayed.step
        decision, time_ns = step.decided.decision, step.decided.time_ns
        if not self._titles:
            self._first_ns = self._last_ns = time_ns
            self._titles = [_setting(step.config)]
            if len(self._runs) > 1:
                self._titles = [f"Recorded: {self._titles[0]}"]
                self._titles.append(f"What if: {_setting(replayed.config)}")
        self._elapsed_ns += max(time_ns - self._last_ns, 0)  # a clock may be set back
        self._last_ns, elapsed_s = time_ns, self._elapsed_ns / 1e9
        self._runs[0].add(elapsed_s, *_row(decision, step.config, step.missed))
        if len(self._runs) > 1:
            self._runs[1].add(elapsed_s, *_row(replayed.decision, replayed.config, replayed.missed))
        self._add_readings(step.probes, decision.gain_db)

    def save(self, path: Path, unfinished: Sequence[Probe]) -> None:
        if not self._titles:
            raise BadInput("no decisions, so there is nothing to plot")
        self._add_readings(unfinished, None)
        save(self.draw(), path)

    def draw(self) -> Figure:
        users, sounded, runs = self._users, self._readings.count > 0, len(self._runs)
        figure = new_figure(2.2 + users * min(max(3 / users, 0.46), 1.4))
        # A sounded run's decisions last for unequal times, so their distribution would mislead.
        widths = [3.0] * runs + [runs**0.5] * (not sounded)
        heights = [1.0] * users + [min(0.4 + users / 12, 1.5)]
        part: Figure | SubFigure = figure
        if sounded:
            halves = figure.add_gridspec(1, 2, width_ratios=(1, 0.3 + 0.7 * runs))
            self._draw_readings(figure.add_subfigure(halves[0]))
            part = figure.add_subfigure(halves[1])
        spacing = {"width_ratios": widths, "height_ratios": heights, "hspace": 0}
        grid = part.subplots(
            users + 1, len(widths), sharex="col", sharey="row", squeeze=False, gridspec_kw=spacing
        )
        for run in range(runs):
            self._draw_run(run, list(grid[:, run]))
        if not sounded:
            self._draw_distributions(list(grid[:, -1]))
        tops = np.max([run.bins().highest.max(axis=0) for run in self._runs], axis=0)
        tops = np.maximum(tops[: users + 1], tops[users + 1 : -1])
        tops[:users] = tops[:users].max() or 1
        tops *= [1.3 if users <= 4 else 1.6] * users + [1.1]  # room for a line of text
        names = [*_labels(users, "Rate\n(bit/s/Hz)"), "Power\n(W)"]
        for row, top, name in zip(grid, tops, names, strict=True):
            row[0].set(ylim=(-0.05 * top, top), ylabel=name)
        for axes in figure.axes:
            axes.grid()
            if users > 4:
                axes.yaxis.label.set(rotation=0, ha="right", va="center")
            axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=2))
        lines = {
            label: handle
            for axes in figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        if lines:
            figure.legend(lines.values(), lines, loc="outside lower center", ncols=3)
        start = datetime.fromtimestamp(self._first_ns / 1e9, UTC)
        count = f"{self._runs[0].count:,} decision{'s' * (self._runs[0].count > 1)}"
        figure.suptitle(f"{count} from {start:%Y-%m-%d %H:%M:%S} UTC")
        return figure

    def _add_readings(self, probes: Sequence[Probe], gain_db: Sequence[float] | None) -> None:
        """A missed reading has no place on a scale of dB, and neither has a gain of nothing."""
        sent_dbm, none = self._config.csi.probe_power_dbm, [np.nan] * self._users
        for probe in probes:
            values = probe.reading.reshape(self._users, -1)
            read_dbm = np.where(np.nan_to_num(values).any(axis=1), to_dbm(values, sent_dbm), np.nan)
            expected_dbm = np.add(gain_db if gain_db and probe is probes[-1] else none, sent_dbm)
            expected_dbm[np.isinf(expected_dbm)] = np.nan
            self._readings.add(self._readings.count, *read_dbm, *expected_dbm)

    def _draw_run(self, run: int, column: list[Axes]) -> None:
        series, users, colour, csi = self._runs[run], self._users, COLOURS[run], self._config.csi
        x, (mean, lowest, highest) = series.steps(np.inf if csi.sounds else csi.stale_after_s)
        unit, size = next((u for u in _TIME_UNITS if x[-1] >= 3 * u[1]), ("s", 1.0))
        x, bins = x / size, series.bins()
        means = bins.total.sum(axis=0) / series.count
        merged = bool((bins.known > 1).any())
        for row, axes in enumerate(column):
            if merged:
                band: _Style = {"color": colour, "alpha": 0.25, "lw": 0, "step": "post"}
                label = "Lowest to highest decision" * (not run)
                axes.fill_between(x, lowest[:, row], highest[:, row], label=label, **band)
            label = f"Mean over {series.width / size:.2g} {unit}" * (merged and not run)
            axes.step(x, mean[:, row], where="post", color=colour, lw=0.8, label=label)
            # A decision with a pause on both sides has no line to show it.
            alone = np.isnan(np.append(mean[1:, row], np.nan)) & (np.diff(x, append=x[-1]) == 0)
            dotted = alone | (series.count <= _MOST_DOTS)
            axes.plot(x[dotted], mean[dotted, row], ".", color=colour, ms=3)
            if np.nanmax(target := highest[:, users + 1 + row]):
                label = "Minimum rate, or average power limit"
                ends: _Style = {"marker": "_", "ms": 12} if series.count == 1 else {}
                axes.step(x, target, "k--", where="post", lw=0.7, label=label, **ends)
            if row < users:
                _note(axes, _rate_summary(means[row], series.tally[row, 0] / series.count))
            if x[-1]:
                axes.set_xlim(-0.01 * x[-1], 1.01 * x[-1])
        if (failed := bins.highest[:, -1] > 0).any():
            label = "The surface did not acknowledge"
            marks: _Style = {"transform": column[-1].get_xaxis_transform(), "color": _FAULT_COLOUR}
            column[-1].vlines(bins.first_x[failed] / size, 0, 0.3, label=label, zorder=3, **marks)
        column[0].set_title(self._titles[run] + "\nRates in bit/s/Hz" * (users > 4))
        column[-1].set_xlabel(f"Time ({unit})")

    def _draw_distributions(self, column: list[Axes]) -> None:
        for row, axes in enumerate(column):
            for series, colour in zip(self._runs, COLOURS, strict=False):
                taken = np.flatnonzero(series.tally[row])
                percent = 100 * np.cumsum(series.tally[row, taken]) / series.count
                axes.step([0, *percent], _LEVELS[[taken[0], *taken]], color=colour)
            axes.set(xlim=(0, 100), xticks=(0, 50, 100))
        column[0].set_title("Distribution")
        column[-1].set_xlabel("Percentile")

    def _draw_readings(self, figure: SubFigure) -> None:
        users, bins = self._users, self._readings.bins()
        column = figure.subplots(users, sharex=True, squeeze=False, gridspec_kw={"hspace": 0})[:, 0]
        x, mean, each = bins.first_x, bins.mean, int(max(self._readings.width, 1))
        for user, axes in enumerate(column):
            if each > 1:
                low, high, label = bins.lowest[:, user], bins.highest[:, user], "Range of readings"
                axes.fill_between(x, low, high, color="0.8", lw=0, label=label)
            label = "Reading" if each == 1 else f"Mean of {each:,} readings"
            axes.plot(x, mean[:, user], ".", color="0.3", ms=1.5, label=label)
            if bins.known[:, users + user].any():
                label = "Expected of the chosen pattern"
                axes.plot(x, mean[:, users + user], "D", color=COLOURS[2], ms=2.5, label=label)
            axes.set_ylabel(_labels(users, "Received\n(dBm)")[user])
        column[0].xaxis.set_major_locator(MaxNLocator(4, integer=True))
        column[0].set_title("Readings of the probes" + ", in dBm" * (users > 4))
        column[-1].set_xlabel("Reading")


def _row(decision: Decision, config: Config, missed: Users) -> tuple[float, ...]:
    rates = (0.0 if user in missed else rate for user, rate in enumerate(decision.rate))
    targets = *config.system.min_rates, config.system.average_power_w
    return *rates, sum(decision.power_w), *targets, decision.surface != "confirmed" or bool(missed)


def _setting(config: Config) -> str:
    system = config.system
    band = f",\n{system.subcarriers:,} subcarriers" * (system.subcarriers > 1)
    if system.users == 1:
        return f"{system.adjustment.capitalize()} adjustment{band}"
    scheme = "ofdma" if band and system.scheme == "fdma" else system.scheme
    return f"{scheme.upper()}, {system.adjustment}{band}"


def _labels(users: int, quantity: str) -> list[str]:
    """Many users leave no room for the quantity, so the title then names it."""
    if users == 1:
        return [quantity.replace("\n", " ")]
    return [f"User {user}" + f"\n{quantity}" * (users <= 4) for user in range(users)]


def _rate_summary(mean: float, unserved: float) -> str:
    percent = f"{100 * unserved:.{3 if unserved > 0.99 else 2}g}"
    return f"mean {mean:.3g}" + f"; zero in {percent}% of decisions" * bool(unserved)


def _note(axes: Axes, text: str) -> None:
    place: _Style = {"xycoords": "axes fraction", "xytext": (3, -2), "textcoords": "offset points"}
    axes.annotate(text, (0, 1), va="top", fontsize=7, **place).set_in_layout(False)
