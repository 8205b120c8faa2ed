"""A picture of a run of any length: rates, power and the link."""

import itertools
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from irsctl.config import Config
from irsctl.errors import BadInput
from irsctl.model.plan import Decision, Users
from irsctl.replay.replay import Replayed
from irsctl.storage.writing import PICTURES, file_kind, write_whole

_BINS = 200
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"
# A run's columns: the power, its limit, the unconfirmed share, and each user's rate and minimum.
_POWER, _LIMIT, _UNCONFIRMED, _USERS = range(4)


class RunPlot:
    """Sums decisions into bins, which double in width whenever they are all full.

    It shows the recorded run, and with `compares` the replayed one beside it.
    """

    def __init__(self, users: int, *, compares: bool) -> None:
        self._sums = np.zeros((_BINS, 1 + compares, _USERS + 2 * users))
        self._width, self._count, self._first_index = 1, 0, 0
        self._first_ns = self._last_ns = 0
        self._titles: list[str] = []

    def add(self, replayed: Replayed) -> None:
        step, sums = replayed.step, self._sums
        runs = [(step.decided.decision, step.config, step.missed)]
        if sums.shape[1] == 2 and replayed.decision:
            runs.append((replayed.decision, replayed.config, replayed.missed))
        if self._count == 0:
            self._first_index, self._first_ns = step.decided.number, step.decided.time_ns
            self._titles = [
                f"{name}: {config.system.scheme.upper()}, {config.system.adjustment}"
                for name, (_, config, _) in zip(("Recorded", "What if"), runs, strict=False)
            ]
        if self._count == self._width * _BINS:
            sums[: _BINS // 2] = sums[::2] + sums[1::2]
            sums[_BINS // 2 :] = 0
            self._width *= 2
        sums[self._count // self._width] += [_row(*run) for run in runs]
        self._count, self._last_ns = self._count + 1, step.decided.time_ns

    def save(self, path: Path) -> None:
        if self._count == 0:
            raise BadInput("no decisions, so there is nothing to plot")
        with write_whole(path) as file:
            self._draw().savefig(file, format=file_kind(path, *PICTURES), dpi=120)

    def _draw(self) -> Figure:
        edges = np.append(np.arange(0, self._count, self._width), self._count)
        means = self._sums[: len(edges) - 1] / np.diff(edges)[:, None, None]
        x = edges.astype(float) + self._first_index
        figure = Figure(figsize=(6 + 4 * len(self._titles), 7.5), layout="constrained")
        grid = figure.subplots(
            3, len(self._titles), sharex=True, sharey="row", squeeze=False, height_ratios=(3, 2, 1)
        )
        for run, (rates, power, link) in enumerate(grid.T):
            series = means[:, run].T
            line = {"baseline": None, "linewidth": 1.2}
            users = (len(series) - _USERS) // 2
            for user, (rate, minimum) in enumerate(series[_USERS:].reshape(users, 2, -1)):
                colour, style = _COLOURS[user % len(_COLOURS)], "-:"[user // len(_COLOURS)]
                rates.stairs(rate, x, color=colour, label=f"User {user}", ls=style, **line)
                if minimum.any():
                    label = "its minimum" if users <= 4 else None
                    dashes = {"ls": (4 * user, (4, 4))}  # in turns, as the minimums often coincide
                    rates.stairs(minimum, x, color=colour, label=label, **line, **dashes)
            power.stairs(series[_POWER], x, color="#009E73", label="Spent", **line)
            power.stairs(series[_LIMIT], x, color="black", label="Average limit", ls="--", **line)
            link.stairs(100 * series[_UNCONFIRMED], x, color="#CC79A7", fill=True)
            rates.set_title(self._titles[run])
            link.set(xlabel="Decision index", ylim=(0, 100), xlim=(x[0], x[-1]))
            link.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            link.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        labels = "Rate (bit/s/Hz)", "Power (W)", "Unconfirmed (%)"
        for row, label in zip(grid, labels, strict=True):
            row[0].set_ylabel(label)
            row[0].set_ylim(0, row[0].get_ylim()[1] * (1.05 if row[0] is grid[1, 0] else 1))
            for axes in row:
                axes.grid(alpha=0.3)
        for axes in grid[:2, -1]:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + (users > 8))
        bins = f"; each step is the mean of {self._width:,}" if self._width > 1 else ""
        span = f"{_clock(self._first_ns)} to {_clock(self._last_ns)} UTC"
        figure.suptitle(f"{self._count:,} decisions, {span}{bins}")
        return figure


def _row(decision: Decision, config: Config, missed: Users) -> tuple[float, ...]:
    system, unconfirmed = config.system, decision.surface != "confirmed"
    rates = (0.0 if user in missed else rate for user, rate in enumerate(decision.rate))
    users = itertools.chain(*zip(rates, system.min_rates, strict=True))
    return sum(decision.power_w), system.average_power_w, unconfirmed, *users


def _clock(time_ns: int) -> str:
    return f"{datetime.fromtimestamp(time_ns / 1e9, UTC):%Y-%m-%d %H:%M:%S}"
