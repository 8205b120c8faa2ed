"""The logs of patterns and received powers that `fit` reads."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.arrays import ArrayFile, held
from irsctl.files.codebooks import CodebookFile, read_codebook
from irsctl.files.columns import as_dbm, choose_columns, pattern_reader
from irsctl.files.limits import label, listing, naming
from irsctl.files.opening import open_input
from irsctl.files.options import LogOptions, ProbeAxis
from irsctl.files.patterns import PatternShape, as_patterns, flatten_grids
from irsctl.files.tables import Row, Table, TornRow, is_blank, reading, whole_number
from irsctl.model.channel import Patterns, Real
from irsctl.model.layout import Indices
from irsctl.text import counted, printable, quote


class Readings(NamedTuple):
    probes: NDArray[Any]  # patterns, (probes, N), or indices into a codebook, (probes, boards)
    power_dbm: dict[str, Real]  # by receiver's name, shape (probes,), with NaN for no reading


def _join_readings(parts: Sequence[Readings]) -> tuple[Patterns, Real]:
    """Return every probe once. A pattern's nth showing in one part meets its nth in the others."""
    rows: dict[tuple[bytes, int], int] = {}
    series = []
    for part in parts:
        shown: Counter[bytes] = Counter()
        place = []
        for pattern in map(np.ndarray.tobytes, part.probes):
            shown[pattern] += 1
            place.append(rows.setdefault((pattern, shown[pattern]), len(rows)))
        series += [(place, values) for values in part.power_dbm.values()]
        limits.require(len(rows), limits.PROBES, "probes")
    limits.require(len(rows) * len(series), limits.ARRAY_VALUES, "probes times receivers")
    power = np.full((len(rows), len(series)), np.nan)
    for receiver, (place, values) in enumerate(series):
        power[place, receiver] = values
    patterns = np.frombuffer(b"".join(pattern for pattern, _ in rows), np.uint8)
    return patterns.reshape(len(rows), -1).copy(), power


class ProbeLog(NamedTuple):
    patterns: Patterns  # (probes, elements)
    power_dbm: Real  # (probes, K), with NaN where a receiver has no reading
    receivers: list[str]  # K different names, safe to print as plain text
    notes: list[str]  # what was skipped and what was assumed, likewise


def read_log(
    paths: Sequence[Path], elements: int, state_count: int, options: LogOptions
) -> ProbeLog:
    """Read one log, or several that are joined on their patterns. Raises BadInput."""
    if options.first_index is not None and options.codebook is None:
        raise BadInput("--first-index needs --codebook")
    codes = {complex(value): state for state, value in enumerate(options.states)}
    if options.states and not len(options.states) == len(codes) == state_count:
        raise BadInput(f"--states takes {state_count} different values, one for each state")
    shape = PatternShape(elements, state_count, options.layout, None, options.ideal, codes)
    notes: list[str] = []
    parts: list[Readings] = []
    receivers: list[str] = []
    for path, prefix in zip(paths, _prefixes(paths), strict=True):
        with naming(path, notes) as own, open_input(path) as content:
            if isinstance(content, ArrayFile):
                found = [_read_arrays(content, replace(shape, notes=own), options, own)]
            else:
                table = content.table(lambda ends: _read_table(ends, shape, options, []))
                found = _read_table(table, shape, options, own)
        names = [name for part in found for name in part.power_dbm]
        if len(paths) > 1:
            names = [prefix] if len(names) == 1 else [f"{prefix}:{name}" for name in names]
        receivers += map(printable, names)
        parts += found
        limits.require(len(receivers), limits.RECEIVERS, "receivers")
        rows = sum(len(part.probes) for part in parts)
        limits.require(rows * elements, limits.LOG_STATES, "states in all logs")
    if options.codebook:
        parts = _look_up(parts, options.codebook, shape, options, notes)
    patterns, power = _join_readings(parts)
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


def _read_table(
    table: Table, shape: PatternShape, options: LogOptions, notes: list[str]
) -> list[Readings]:
    limits.require_probes(len(table.rows) + table.unread, shape.elements)
    if options.probe_axis:
        raise BadInput("a table has one probe in each row, so --probe-axis does not apply")
    patterns, receiver, power = choose_columns(table, shape, options, notes)
    spelled = None if options.codebook else replace(shape, notes=notes)
    read_probe = pattern_reader(table, patterns, spelled)
    by_receiver = defaultdict(list)
    for row in table.rows:
        try:
            found = read_probe(row), _powers(table, row, power)
            by_receiver[_receiver(table, row, receiver)].append(found)
        except TornRow as fault:
            table.torn[row.line] = str(fault)
    limits.require(len(by_receiver) * len(power), limits.RECEIVERS, "receivers")
    notes += table.report(sum(map(len, by_receiver.values())))
    if table.unread:  # a receiver may have no reading in the rows at hand
        return []
    _refuse_lookalikes(by_receiver)

    names = [table.names[column] for column in power]
    if not table.has_header or len(set(names)) < len(names) or "" in names:
        names = [
            f"{name if table.has_header else ''} column {column + 1}".strip()
            for name, column in zip(names, power, strict=True)
        ]
    parts = []
    for who in sorted(by_receiver, key=lambda name: (whole_number(name) or 0, name)):
        probes, values = map(np.array, zip(*by_receiver[who], strict=True))
        series = {}
        for name, column in zip(names, values.T, strict=True):
            full = f"{who}:{name}" if who and len(names) > 1 else who or name
            series[full] = as_dbm(column, name, options, notes)
        parts.append(Readings(probes, series))
    return parts


def _refuse_lookalikes(receivers: Iterable[str]) -> None:
    """A slip in a name would split one receiver's readings in two."""
    seen: dict[str, str] = {}
    for name in receivers:
        plain = name.casefold().replace(" ", "").rstrip(".")
        if (other := seen.setdefault(plain, name)) != name:
            raise BadInput(f"the receivers {listing([other, name])} look alike; spell each one way")


def _powers(table: Table, row: Row, columns: list[int]) -> list[float]:
    values = []
    for column in columns:
        if (value := reading(row.cells[column])) is None:
            raise TornRow(f"{table.title(column)} holds {quote(row.cells[column])}, not a power")
        values.append(value)
    if all(value != value for value in values):
        raise TornRow("it has no reading")
    return values


def _receiver(table: Table, row: Row, columns: list[int]) -> str:
    if not columns:
        return ""
    if is_blank(cell := row.cells[columns[0]]):
        raise TornRow(f"{label(table.names[columns[0]])} names no receiver")
    number = whole_number(cell)
    return unicodedata.normalize("NFC", cell) if number is None else str(number)


_DOCUMENTED = ["patterns"], ["power_dbm"]


def _read_arrays(
    file: ArrayFile, shape: PatternShape, options: LogOptions, notes: list[str]
) -> Readings:
    if options.receiver:
        raise BadInput("arrays have one receiver in each column, so --receiver does not apply")
    patterns = _names(file, options.patterns or _DOCUMENTED[0], "--patterns")
    gain = [] if file.find("power_dbm") or not file.find("S21") else ["S21"]
    power = _names(file, options.power or gain or _DOCUMENTED[1], "--power")
    for name in () if options.codebook else patterns:
        flatten_grids(file, name, shape, options.probe_axis)
    if len({*patterns, *power}) < len(patterns) + len(power):
        raise BadInput("an array would be read twice; check --patterns and --power")
    shapes = {name: file.matrix_shape(name) for name in patterns + power}
    axis = options.probe_axis
    if axis is None and (patterns, power) == _DOCUMENTED and not options.codebook:
        probes, elements = shapes["patterns"]
        if elements == shape.elements and file.shape("power_dbm")[:-1] == (probes,):
            axis = ProbeAxis.FIRST
            if probes == elements:
                notes.append("took each row of patterns as a probe; see --probe-axis")
    probes = _probe_count(shapes, axis, None if options.codebook else shape.elements)
    limits.require_probes(probes, shape.elements)
    receivers = sum(shapes[name][0] * shapes[name][1] // probes for name in power)
    limits.require(receivers, limits.RECEIVERS, "receivers")

    def by_probe(name: str) -> NDArray[Any]:
        rows, columns = shapes[name]
        if rows == columns > 1 and axis is None:
            raise _ambiguous(shapes)
        turned = rows != probes or (rows == columns and axis == ProbeAxis.LAST)
        if turned and min(rows, columns) > 1:
            notes.append(f"took each column of {label(name)} as a probe")
        return file.matrix(name).T if turned else file.matrix(name)

    blocks = [by_probe(name) for name in patterns]
    series = {}
    for name in power:
        values = by_probe(name)
        if values.dtype.kind not in "iufc":
            raise BadInput(f"{label(name)} holds values of type {values.dtype}; expected powers")
        if values.shape[1] > 1 and name not in _DOCUMENTED[1]:
            one = f"if they are frequencies, take one, as in --power '{name}[0]'"
            notes.append(f"took {label(name)} as {values.shape[1]} receivers; {printable(one)}")
        for receiver, column in enumerate(values.T.astype(np.result_type(values, np.float64))):
            full = f"{name}[{receiver}]" if values.shape[1] > 1 else name
            series[full] = as_dbm(column, full, options, notes)
    if options.codebook:
        return Readings(_as_indices(blocks, listing(patterns)), series)
    return Readings(as_patterns(blocks, listing(patterns), shape), series)


def _names(file: ArrayFile, given: Sequence[str], option: str) -> list[str]:
    """Return the arrays that are named. NAME[1] is one line across the shorter axis of NAME."""
    names = []
    for text in (name.strip() for item in given for name in item.split(",")):
        part = re.fullmatch(r"(.+)\[([0-9]{1,9})\]", text) if not file.find(text) else None
        name = file.require(part[1] if part else text, f"Give {option} NAME")
        if part:
            values = file.matrix(name)
            values = values.T if len(values) > values.shape[1] else values
            if int(part[2]) >= len(values):
                raise BadInput(f"{option}: {label(name)} has parts 0 to {len(values) - 1}")
            file.variables[name := f"{name}[{part[2]}]"] = held(values[int(part[2])])
        names.append(name)
    return names


def _probe_count(
    shapes: dict[str, tuple[int, int]], axis: ProbeAxis | None, elements: int | None
) -> int:
    """Return the length that all arrays share. The first of them holds patterns."""
    shared = set.intersection(*(set(shape) for shape in shapes.values()))
    if not shared:
        raise BadInput(f"{_described(shapes)}: no axis of theirs has the same number of probes")
    first = next(iter(shapes.values()))
    if len(shared) > 1 and elements in first:
        return first[0] * first[1] // elements
    if len(shared - {1}) < 2:
        return max(shared)
    if axis is None:
        raise _ambiguous(shapes)
    return first[axis == ProbeAxis.LAST]


def _ambiguous(shapes: dict[str, tuple[int, int]]) -> BadInput:
    remedy = "give --probe-axis first or --probe-axis last"
    return BadInput(f"{_described(shapes)}: the probes' axis is ambiguous; {remedy}")


def _described(shapes: dict[str, tuple[int, int]]) -> str:
    return " and ".join(f"{label(name)} has shape {shape}" for name, shape in shapes.items())


def _as_indices(blocks: list[NDArray[Any]], names: str) -> NDArray[np.int64]:
    if all(block.dtype.kind in "iuf" for block in blocks):
        values = np.hstack(blocks, dtype=np.float64)
        if np.all((np.abs(values) < 2**53) & (values == np.floor(values))):
            return values.astype(np.int64)
    raise BadInput(f"{names} must hold whole numbers, as indices into the codebook")


def _look_up(
    parts: list[Readings], path: Path, shape: PatternShape, options: LogOptions, notes: list[str]
) -> list[Readings]:
    """Return the readings with patterns in place of their indices."""
    if len(counts := {part.probes.shape[1] for part in parts}) > 1:
        raise BadInput("the logs have different numbers of index columns; give --patterns")
    with naming(path, notes) as own:
        boards = shape.boards(counts.pop())
        if len({len(board) for board in boards}) > 1:
            raise BadInput("one codebook cannot serve panels of different sizes")
        each = shape if len(boards) == 1 else replace(shape, elements=len(boards[0]), layout=None)
        book = read_codebook(path, replace(each, notes=own), options.probe_axis)
        used = np.unique(np.concatenate([part.probes for part in parts]))
        ids = _ids(book, used, options.first_index)
        how = "their IDs" if book.ids and options.first_index is None else "position"
        numbering = f"{counted(len(ids), 'pattern')}, numbered {ids.min()} to {ids.max()} by {how}"
        if len(strangers := np.setdiff1d(used, ids)):
            raise BadInput(
                f"the log uses index {strangers[0]}, but this codebook has {numbering}; "
                "check that it is the right one, or give --first-index"
            )
        own.append(numbering)
    order = np.argsort(ids)
    entries = [order[np.searchsorted(ids[order], part.probes.T)] for part in parts]
    return [
        part._replace(probes=shape.join([book.patterns[board] for board in by_board]))
        for part, by_board in zip(parts, entries, strict=True)
    ]


def _ids(book: CodebookFile, used: Indices, first: int | None) -> Indices:
    count = len(book.patterns)
    if first is None and book.ids:
        return np.array(book.ids)
    if first is None:
        if used[0] > 0 and used[-1] < count:
            raise BadInput(
                f"the log's indices, {used[0]} to {used[-1]}, fit its {count} patterns whether "
                "they count from 0 or from 1; give --first-index 0 or --first-index 1"
            )
        first = int(used[0] > 0)
    return first + np.arange(count)
