"""The logs of patterns and readings that `fit` reads."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits, responses
from irsctl.files.arrays import ArrayFile, held
from irsctl.files.codebooks import CodebookFile, read_codebook
from irsctl.files.columns import as_dbm, choose_columns, pattern_reader
from irsctl.files.limits import label, listing, naming
from irsctl.files.opening import open_input
from irsctl.files.options import LogOptions, ProbeAxis
from irsctl.files.own_logs import read_own_log
from irsctl.files.parts import Part, join, without_silent
from irsctl.files.patterns import PatternShape, as_patterns, flatten_grids
from irsctl.files.responses import channel_columns, channel_reader
from irsctl.files.sweeps import described, read_sweeps
from irsctl.files.tables import Row, Table, TornRow, is_blank, reading, whole_number
from irsctl.files.traces import TOUCHSTONE
from irsctl.model.channel import MAX_SUBCARRIERS
from irsctl.model.layout import Indices
from irsctl.model.readings import Readings
from irsctl.text import counted, printable, quote


class ProbeLog(NamedTuple):
    readings: Readings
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
    parts: list[Part] = []
    receivers: list[str] = []
    if options.channel and (options.power or options.power_unit):
        raise BadInput("give either --channel, or --power and --power-unit")
    loose = len(paths) > 1 and all(TOUCHSTONE.fullmatch(path.suffix) for path in paths)
    sweeps, paths = (paths, [paths[0].parent]) if loose else (None, paths)
    for path, prefix in zip(paths, _prefixes(paths), strict=True):
        if path.is_dir():
            found = [_read_folder(sweeps or [path], options, notes)]
        else:
            found = _read_file(path, shape, options, notes)
        found = [_within_band(part, options, notes) for part in found]
        names = [name for part in found for name in part.series]
        if len(paths) > 1:
            names = [prefix] if len(names) == 1 else [f"{prefix}:{name}" for name in names]
        receivers += map(printable, names)
        parts += found
        limits.require(len(receivers), limits.RECEIVERS, "receivers")
        rows = sum(len(part.probes) for part in parts)
        limits.require(rows * elements, limits.LOG_STATES, "states in all logs")
    if options.codebook:
        parts = _look_up(parts, options.codebook, shape, options, notes, paths[0].is_dir())
    readings = without_silent(join(parts, options.sent_dbm), receivers, notes)
    return ProbeLog(readings, receivers, list(dict.fromkeys(notes)))


def _read_file(
    path: Path, shape: PatternShape, options: LogOptions, notes: list[str]
) -> list[Part]:
    with naming(path, notes) as own:
        ours = read_own_log(path, shape, options, own)
    if ours:
        return [ours]
    with naming(path, notes) as own, open_input(path) as content:
        if isinstance(content, ArrayFile):
            return [_read_arrays(content, replace(shape, notes=own), options, own)]
        table = content.table(lambda ends: _read_table(ends, shape, options, []))
        return _read_table(table, shape, options, own)


def _read_folder(paths: Sequence[Path], options: LogOptions, notes: list[str]) -> Part:
    if options.codebook is None:
        raise BadInput("sweeps need --codebook, with the pattern for each file's number")
    if options.power or options.power_unit or options.patterns or options.receiver:
        raise BadInput("sweeps take --channel, as in S21, and no options for columns or powers")
    numbers, hertz, channels = read_sweeps(paths, options, notes)
    return Part(numbers[:, None], channels, hertz)


def _within_band(part: Part, options: LogOptions, notes: list[str]) -> Part:
    if options.band_ghz:
        if part.hertz is None:
            raise BadInput("--band needs sweeps, or a channel with an array frequency_hz")
        low, high = np.multiply(options.band_ghz, [1e9 - 1e-3, 1e9 + 1e-3])
        if not (kept := (part.hertz >= low) & (part.hertz <= high)).any():
            raise BadInput(f"--band, in GHz, takes none of the {described(part.hertz)}")
        series = {name: values[:, kept] for name, values in part.series.items()}
        notes.append(f"kept {described(part.hertz[kept])}")
        part = part._replace(series=series, hertz=part.hertz[kept])
    for values in part.series.values():
        limits.require(values[0].size, MAX_SUBCARRIERS, "subcarriers, which --band can narrow")
    return part


def _prefixes(paths: Sequence[Path]) -> list[str]:
    if len({path.resolve() for path in paths}) < len(paths):
        raise BadInput("the same log was given twice")
    stems = [path.stem for path in paths]
    return stems if len(set(stems)) == len(stems) else [str(path) for path in paths]


def _read_table(
    table: Table, shape: PatternShape, options: LogOptions, notes: list[str]
) -> list[Part]:
    limits.require_probes(len(table.rows) + table.unread, shape.elements)
    if options.probe_axis:
        raise BadInput("a table has one probe in each row, so --probe-axis does not apply")
    channel = channel_columns(table, options)
    patterns, receiver, power = choose_columns(table, shape, options, notes, channel)
    read = channel_reader(table, channel) if channel else partial(_powers, table, columns=power)
    spelled = None if options.codebook else replace(shape, notes=notes)
    read_probe = pattern_reader(table, patterns, spelled)
    by_receiver = defaultdict(list)
    for row in table.rows:
        try:
            found = read_probe(row), read(row)
            by_receiver[_receiver(table, row, receiver)].append(found)
        except TornRow as fault:
            table.torn[row.line] = str(fault)
    limits.require(len(by_receiver) * (1 if channel else len(power)), limits.RECEIVERS, "receivers")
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
        if channel:
            parts.append(Part(probes, responses.by_receiver(values, who or "channel", options)))
            continue
        series = {}
        for name, column in zip(names, values.T, strict=True):
            full = f"{who}:{name}" if who and len(names) > 1 else who or name
            series[full] = as_dbm(column, name, options, notes)
        parts.append(Part(probes, series))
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
) -> Part:
    if options.receiver:
        raise BadInput("arrays have one receiver in each column, so --receiver does not apply")
    patterns = _names(file, options.patterns or _DOCUMENTED[0], "--patterns")
    if options.channel or (
        file.find("channel") and not options.power and not file.find("power_dbm")
    ):
        return _read_channel(file, patterns, shape, options, notes)
    if "channel" in file.names and not options.power:
        notes.append("read power_dbm; to fit the complex readings, give --channel channel")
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
        return Part(_as_indices(blocks, listing(patterns)), series)
    return Part(as_patterns(blocks, listing(patterns), shape), series)


def _read_channel(
    file: ArrayFile, patterns: list[str], shape: PatternShape, options: LogOptions, notes: list[str]
) -> Part:
    names = [
        file.require(name.strip(), "Give --channel NAME")
        for text in options.channel or ["channel"]
        for name in text.split(",")
    ]
    blocks = []
    for name in patterns:
        if not options.codebook:
            flatten_grids(file, name, shape, options.probe_axis)
        rows, columns = file.matrix_shape(name)
        turned = (
            rows != columns
            and rows not in file.shape(names[0])[:1]
            and columns in file.shape(names[0])
        )
        turned &= options.codebook is not None or len(patterns) > 1 or rows == shape.elements
        if rows == columns > 1:
            turned = options.probe_axis == ProbeAxis.LAST
            notes += (
                []
                if options.probe_axis
                else ["took each row of patterns as a probe; see --probe-axis"]
            )
        limits.require_probes(columns if turned else rows, shape.elements)
        blocks.append(file.matrix(name).T if turned else file.matrix(name))
    if len({len(block) for block in blocks}) > 1:
        raise BadInput(f"{listing(patterns)} have different numbers of probes")
    series: dict[str, NDArray[Any]] = {}
    for name in names:
        values = responses.array_of(file, name, len(blocks[0]))
        series |= responses.by_receiver(values, name, options)
    hertz = responses.frequencies_in(file, next(iter(series.values())).shape[1])
    if options.codebook:
        return Part(_as_indices(blocks, listing(patterns)), series, hertz)
    return Part(as_patterns(blocks, listing(patterns), shape), series, hertz)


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
    parts: list[Part],
    path: Path,
    shape: PatternShape,
    options: LogOptions,
    notes: list[str],
    whole: bool,
) -> list[Part]:
    """Return the readings with patterns in place of their indices, which may have to be `whole`."""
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
        for part in parts if whole else ():
            if len(gaps := np.setdiff1d(ids, part.probes)):
                lacking = listing([str(number) for number in gaps])
                raise BadInput(f"it has {numbering}, but there is no sweep for {lacking}")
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
