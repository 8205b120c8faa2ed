"""The tables that `irsctl demo` and `irsctl sim` end with."""

from collections.abc import Mapping, Sequence

import numpy as np
from rich import box
from rich.table import Table

from irsctl.simulation.sounding_demo import Row
from sim_backend.judge import Score

_COLUMNS = (
    "Planned\nsum",
    "Realised\nsum",
    "\nuser 0",
    "\nuser 1",
    "Power\nmW",
    "Latency\nms",
    "p99\nms",
    "\nStates",
)
_SOUNDING_COLUMNS = (
    "\nUser",
    "\nProbes",
    "Model\nerror, dB",
    "All\noff",
    "Sounded\npattern",
    "Best grouped\npattern",
)
_NONE = "-"


def score_table(scores: Mapping[str, Score]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    table.add_column("Rates in\nbit/s/Hz", no_wrap=True)
    for column in _COLUMNS:
        table.add_column(column, justify="right", overflow="fold")
    for name, score in scores.items():
        table.add_row(name, *_cells(score))
    return table


def sounding_table(rows: Sequence[Row]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    table.add_column("\nUsers")
    for column in _SOUNDING_COLUMNS:
        table.add_column(column, justify="right")
    for name, user, probes, *levels in rows:
        table.add_row(name, str(user), str(probes), *(f"{level:.2f}" for level in levels))
    return table


def _cells(score: Score) -> list[str]:
    cells = [f"{sum(score.mean(score.planned_total)):.3f}"]
    if score.realised_total is None:
        cells += [_NONE] * 3
    else:
        realised = score.mean(score.realised_total)
        cells += [f"{rate:.3f}" for rate in (sum(realised), *realised)]
    cells.append(f"{score.power_total_w / score.decided * 1e3:#.4g}")
    if score.latency_ms:
        cells += [f"{ms:.2f}" for ms in np.percentile(score.latency_ms, (50, 99))]
    else:
        cells += [_NONE] * 2
    return [*cells, str(score.decided)]
