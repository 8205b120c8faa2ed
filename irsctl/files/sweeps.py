"""A network analyser's sweeps, one file to a pattern."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.limits import label, listing, naming
from irsctl.files.options import LogOptions
from irsctl.files.traces import (
    TOUCHSTONE,
    USUAL_TRACE,
    Trace,
    ports_of,
    read_traces,
    same_frequencies,
)
from irsctl.model.channel import Complex, Real
from irsctl.model.layout import Indices
from irsctl.text import counted

_LARGEST_VALUE = 1e30  # SCPI's not-a-number and infinities, about 9.9e37, lie beyond


class Sweeps(NamedTuple):
    numbers: Indices  # in the files' names, shape (P,), rising
    hertz: Real  # (F,)
    channels: dict[str, Complex]  # by S-parameter, shape (P, F)


def read_sweeps(paths: Sequence[Path], options: LogOptions, notes: list[str]) -> Sweeps:
    """Read files, or those in one folder."""
    with naming(paths[0] if paths[0].is_dir() else paths[0].parent, notes) as own:
        files = _numbered(_in_folder(paths[0], options, own) if paths[0].is_dir() else paths)
    grid, names, rows = None, list[str](), list[list[Complex]]()
    for path in files.values():
        with naming(path, notes):
            traces = read_traces(path, options.pairs)
            names = names or _chosen(list(traces), options)
            if absent := set(names) - set(traces):
                raise BadInput(f"it lacks {min(absent)}, which the files before it have")
            rows.append([])
            for name in names:
                hertz, values = _in_order(name, traces[name])
                grid = hertz if grid is None else grid
                limits.require(len(files) * len(names) * len(grid), limits.ARRAY_VALUES, "values")
                if not same_frequencies(hertz, grid):
                    first = label(next(iter(files.values())).name)
                    raise BadInput(f"it has {described(hertz)}, but {first} has {described(grid)}")
                rows[-1].append(values)
    assert grid is not None
    notes.append(f"read {listing(names)} from {counted(len(files), 'sweep')} of {described(grid)}")
    channels = dict(zip(names, np.array(rows).swapaxes(0, 1), strict=True))
    return Sweeps(np.array(list(files)), grid, channels)


def described(hertz: Real) -> str:
    span = f"from {hertz.min() / 1e9:.9g} to {hertz.max() / 1e9:.9g} GHz"
    return f"{counted(len(hertz), 'point')} {span}"


def _in_folder(folder: Path, options: LogOptions, notes: list[str]) -> list[Path]:
    codebook = options.codebook and options.codebook.resolve()
    listed = [
        path
        for path in sorted(folder.iterdir())
        if path.is_file() and not path.name.startswith((".", "~")) and path.resolve() != codebook
    ]
    named = [path for path in listed if re.search("[0-9]", path.stem)]
    found = [path for path in named if TOUCHSTONE.fullmatch(path.suffix)]
    found = found or [path for path in named if path.suffix.lower() == ".csv"]
    if not found:
        raise BadInput("it has no Touchstone or CSV files with numbers in their names")
    if others := sorted(path.name for path in {*listed} - {*found}):
        notes.append(f"did not read {listing(others)}")
    return found


def _numbered(paths: Sequence[Path]) -> dict[int, Path]:
    """Return the files in order of the one number that differs between their names."""
    numbers = [[int(word) for word in re.findall("[0-9]{1,15}", path.stem)] for path in paths]
    for path, own in zip(paths, numbers, strict=True):
        if not own or len(own) != len(numbers[0]):
            names = listing(list(dict.fromkeys([paths[0].name, path.name])))
            raise BadInput(f"{names}: name all files alike, with the number of each one's pattern")
    columns = list(zip(*numbers, strict=True))
    varying = [column for column in columns if len(set(column)) > 1] or columns[-1:]
    # Beside a time or a frequency, the pattern's number is the one that counts up.
    counting = {own for own in varying if len(set(own)) == len(own) == max(own) - min(own) + 1}
    if len(varying) > 1 and len(counting) != 1:
        names = listing([paths[0].name, paths[-1].name])
        raise BadInput(f"{names}: several numbers vary in these names; keep only the pattern's")
    files: dict[int, Path] = {}
    for number, path in zip(counting.pop() if counting else varying[0], paths, strict=True):
        if (other := files.setdefault(number, path)) is not path:
            raise BadInput(f"{listing([other.name, path.name])} are both for pattern {number}")
    return dict(sorted(files.items()))


def _chosen(found: list[str], options: LogOptions) -> list[str]:
    if names := [name.strip().upper() for text in options.channel for name in text.split(",")]:
        if absent := set(names) - set(found):
            raise BadInput(f"--channel: there is no {label(min(absent))}; it has {listing(found)}")
        return list(dict.fromkeys(names))
    if USUAL_TRACE in found:
        return [USUAL_TRACE]
    through = sorted(name for name in found if len(ports_of(name)) > 1)
    if len(set(map(ports_of, through))) == 1:  # S34 and S43 are one
        return through[-1:]
    raise BadInput(f"it has {listing(found)}; give --channel, with one for each receiver")


def _in_order(name: str, trace: Trace) -> Trace:
    """Only the traces that are used need be whole."""
    hertz, values = trace
    if (wrong := ~(np.isfinite(hertz) & (np.abs(values) < _LARGEST_VALUE))).any():
        raise BadInput(f"point {wrong.argmax() + 1} of {name} is not finite")
    if len(np.unique(hertz)) < len(hertz):
        raise BadInput("a frequency comes twice; expected one sweep")
    order = hertz.argsort()
    return Trace(hertz[order], values[order])
