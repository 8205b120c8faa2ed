"""A network analyser's sweeps, one file to a pattern: Touchstone, or its own export as CSV."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from io import BytesIO, StringIO
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.columns import words_of
from irsctl.files.limits import label, listing, naming
from irsctl.files.options import LogOptions
from irsctl.files.tables import Table, TextFile, real_number
from irsctl.model.channel import Complex, Real
from irsctl.model.layout import Indices
from irsctl.text import counted, quote

TOUCHSTONE = re.compile(r"\.(s[0-9]+p|ts)", re.IGNORECASE)
_BLOCK_MARK = re.compile(r"^\W*(BEGIN|END)\b.*$", re.IGNORECASE | re.MULTILINE)
_PARAMETER = re.compile(r"(?<![A-Za-z])S_?([1-9]),?([1-9])(?![0-9])", re.IGNORECASE)
_PARTS = {
    "re": r"re|real",
    "im": r"im|imag\w*",
    "db": r"db|log ?mag\w*|mlog",
    "rad": r"rad\w*",
    "deg": r"deg\w*|ang\w*|phase?",
    "mag": r"mag\w*|lin\w*|mlin",
}
_HERTZ = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}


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
            hertz, traces = _read(path)
            if grid is None:
                grid, names = hertz, _chosen(list(traces), options)
                limits.require(len(files) * len(names) * len(grid), limits.ARRAY_VALUES, "values")
            if hertz.shape != grid.shape or not np.allclose(hertz, grid, rtol=1e-8, atol=0):
                first = label(next(iter(files.values())).name)
                raise BadInput(f"it has {described(hertz)}, but {first} has {described(grid)}")
            if absent := set(names) - set(traces):
                raise BadInput(f"it lacks {min(absent)}, which the files before it have")
            rows.append([traces[name] for name in names])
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
    through = sorted(name for name in found if name[1] != name[2])
    if "S21" in found or len({frozenset(name) for name in through}) == 1:  # S34 and S43 are one
        return ["S21"] if "S21" in found else through[-1:]
    raise BadInput(f"it has {listing(found)}; give --channel, with one for each receiver")


def _read(path: Path) -> tuple[Real, dict[str, Complex]]:
    with path.open("rb") as file:
        text = TextFile(file, path.stat().st_size).text()
    if TOUCHSTONE.fullmatch(path.suffix):
        hertz, traces = _from_touchstone(text, path)
    else:
        data = _BLOCK_MARK.sub("", text).encode()
        hertz, traces = _from_table(TextFile(BytesIO(data), len(data)).table(lambda ends: None))
    if not len(hertz) or not np.isfinite([hertz, *traces.values()]).all():
        raise BadInput("it has no points, or one that is not finite")
    if len(np.unique(hertz)) < len(hertz):
        raise BadInput("a frequency comes twice; expected one sweep")
    order = hertz.argsort()
    return hertz[order], {name: trace[order] for name, trace in traces.items()}


def _from_touchstone(text: str, path: Path) -> tuple[Real, dict[str, Complex]]:
    from skrf.io.touchstone import Touchstone  # slow to import; `Network` might unpickle the file

    if not re.search(r"^\s*#", text, re.MULTILINE):  # the defaults would misread most files
        raise BadInput("it lacks the line, such as # Hz S RI R 50, that gives its format")
    # Some programs write their own language's decimal commas.
    source = StringIO(text if re.search(r"(?m)^[^!#\n]*\.", text) else text.replace(",", "."))
    source.name = path.name
    try:
        with warnings.catch_warnings(action="ignore"):
            hertz, matrices = Touchstone(source).get_sparameter_arrays()
    except Exception as error:  # it passes on the error of whichever step is upset
        raise BadInput(f"not a whole Touchstone file: {quote(str(error))}") from None
    ports = range(min(matrices.shape[-1], 9))
    return hertz, {f"S{to + 1}{of + 1}": matrices[:, to, of] for to in ports for of in ports}


def _from_table(table: Table) -> tuple[Real, dict[str, Complex]]:
    if table.torn:
        raise BadInput(f"line {min(table.torn)}: {table.torn[min(table.torn)]}")

    def numbers(column: int) -> Real:
        values = [real_number(row.cells[column]) for row in table.rows]
        if None in values:
            line, cells = table.rows[values.index(None)]
            raise BadInput(f"line {line}: {table.title(column)} holds {quote(cells[column])}")
        return np.array(values)

    hertz: Real | None = None
    columns = defaultdict[str, dict[str, int]](dict)
    for column, name in enumerate(table.names):
        if found := _PARAMETER.search(name):
            words = words_of(name.replace(found[0], " "))
            kinds = (part for part, word in _PARTS.items() if re.search(rf"\b({word})\b", words))
            part = next(kinds, "")
            if columns[f"S{found[1]}{found[2]}"].setdefault(part, column) != column:
                raise BadInput(f"{table.title(column)} repeats a trace; export each one once")
        elif hertz is None and re.search("(?i)freq|hz|stimulus", name):
            unit = re.search("([kmg]?)hz", name.lower())
            hertz = numbers(column) * _HERTZ[unit[1] if unit else ""]
    traces: dict[str, Complex] = {}
    for name, parts in columns.items():
        own = {part: numbers(column) for part, column in parts.items() if part}
        size: Real | None = (
            10 ** (np.minimum(own["db"], 1000) / 20) if "db" in own else own.get("mag")
        )
        phase = np.radians(own["deg"]) if "deg" in own else own.get("rad")
        if {"re", "im"} <= own.keys():
            traces[name] = np.asarray(own["re"] + 1j * own["im"], np.complex128)
        elif size is not None and phase is not None:
            if size.min() < 0:
                raise BadInput(
                    f"{name} has a negative magnitude; if it is in dB, head it {name}(DB)"
                )
            traces[name] = (size * np.exp(1j * phase)).astype(np.complex128)
    if hertz is None or not traces:
        raise BadInput(
            "expected a column of frequencies, and a pair such as S21(DB) and S21(DEG), or "
            f"S21(REAL) and S21(IMAG); it has {listing(table.names)}"
        )
    return hertz, traces
