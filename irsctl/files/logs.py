"""The logs of patterns and received powers that `fit` reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.indices import look_up
from irsctl.files.log_arrays import read_log_arrays
from irsctl.files.log_table import read_log_table
from irsctl.files.messages import naming
from irsctl.files.opening import open_input
from irsctl.files.options import LogOptions
from irsctl.files.pattern_shape import PatternShape
from irsctl.files.readings import Readings, join_readings
from irsctl.files.table import read_table
from irsctl.model.channel import Patterns, Real
from irsctl.text import counted, printable

__all__ = ["LogOptions", "ProbeLog", "read_log"]


@dataclass(frozen=True)
class ProbeLog:
    """Attributes:
    patterns: shape (probes, elements).
    power_dbm: shape (probes, K), with NaN where a receiver has no reading.
    receivers: K different names, safe to print as plain text.
    notes: what was skipped and what was assumed, likewise.
    """

    patterns: Patterns
    power_dbm: Real
    receivers: list[str]
    notes: list[str]


def read_log(
    paths: Sequence[Path], elements: int, state_count: int, options: LogOptions
) -> ProbeLog:
    """Read one log, or several that are joined on their patterns. Raises BadInput."""
    if not paths:
        raise BadInput("no log was given")
    if options.first_index is not None and options.codebook is None:
        raise BadInput("--first-index needs --codebook")
    shape = PatternShape(elements, state_count, options.layout)
    notes: list[str] = []
    parts: list[Readings] = []
    receivers: list[str] = []
    for path, prefix in zip(paths, _prefixes(paths), strict=True):
        with naming(path, notes) as own, open_input(path) as content:
            if isinstance(content, str):
                found = read_log_table(read_table(content), shape, options, own)
            else:
                found = [read_log_arrays(content, shape, options, own)]
        names = [name for part in found for name in part.power_dbm]
        if len(paths) > 1:
            names = [prefix] if len(names) == 1 else [f"{prefix}:{name}" for name in names]
        receivers += map(printable, names)
        parts += found
        limits.require(len(receivers), limits.RECEIVERS, "receivers")
        rows = sum(len(part.probes) for part in parts)
        limits.require(rows * elements, limits.LOG_STATES, "states in all logs")
    if options.codebook:
        parts = look_up(parts, options.codebook, shape, options, notes)
    patterns, power = join_readings(parts)
    heard = ~np.isnan(power).all(axis=1)
    if not heard.all():
        notes.append(f"left out {counted(int(np.sum(~heard)), 'probe')} with no reading")
    patterns, power = patterns[heard], power[heard]
    for name, missing in zip(receivers, np.isnan(power).sum(axis=0), strict=True):
        if missing:
            notes.append(f"receiver {name} has no reading for {missing} of {len(power)} probes")
    return ProbeLog(patterns, power, receivers, list(dict.fromkeys(notes)))


def _prefixes(paths: Sequence[Path]) -> list[str]:
    if len({path.resolve() for path in paths}) < len(paths):
        raise BadInput("the same log was given twice")
    stems = [path.stem for path in paths]
    return stems if len(set(stems)) == len(stems) else [str(path) for path in paths]
