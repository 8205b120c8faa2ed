"""The file of patterns that a log's indices point into."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.arrays import ArrayFile
from irsctl.files.columns import find_pattern_columns, mostly, pattern_reader, titles, words_of
from irsctl.files.limits import label, listing
from irsctl.files.opening import open_input
from irsctl.files.options import ProbeAxis
from irsctl.files.patterns import PatternShape, as_patterns, flatten_grids
from irsctl.files.tables import Table, TornRow, whole_number
from irsctl.model.channel import Patterns
from irsctl.text import quote

_ID_NAME = re.compile(r"(pattern |code |beam )?(id|index|idx|no|nr|number)|pattern|unnamed|")
_PATTERN_KEYS = ("hex", "pattern", "states")
_JSON_START = re.compile(r'\s*+(\{|\[\s*+[\[{"])')


class CodebookFile(NamedTuple):
    patterns: Patterns  # (entries, elements of one board)
    ids: list[int] | None = None  # the entries' own numbers, if the file gives them


def read_codebook(path: Path, shape: PatternShape, axis: ProbeAxis | None) -> CodebookFile:
    with open_input(path) as content:
        if isinstance(content, ArrayFile):
            return _from_arrays(content, shape, axis)
        if path.suffix.lower() == ".json" or _JSON_START.match(content.start):
            limits.require(content.size, limits.JSON_BYTES, "bytes of JSON")
            return _from_json(content.text(), shape)
        quiet = replace(shape, notes=None if shape.notes is None else [])
        return _from_table(content.table(lambda ends: _from_table(ends, quiet)), shape)


def _from_arrays(file: ArrayFile, shape: PatternShape, axis: ProbeAxis | None) -> CodebookFile:
    name = file.names[0] if len(file.names) == 1 else file.find("codebook")
    name = name or file.require("patterns", "Name it patterns or codebook, or save it alone")
    flatten_grids(file, name, shape, axis)
    rows, columns = file.matrix_shape(name)
    values = file.matrix(name)
    if values.dtype.kind in "SU":
        turned = rows == 1
    elif rows == columns == shape.elements > 1:
        if axis is None:
            remedy = "give --probe-axis first if its rows are patterns, or --probe-axis last"
            raise BadInput(f"{label(name)} is square, so its axes are ambiguous; {remedy}")
        turned = axis == ProbeAxis.LAST
    else:
        turned = rows == shape.elements != columns
    values = values.T if turned else values
    limits.require_probes(len(values), shape.elements)
    return CodebookFile(as_patterns([values], label(name), shape))


def _from_table(table: Table, shape: PatternShape) -> CodebookFile:
    limits.require_probes(len(table.rows) + table.unread, shape.elements)
    _take_counting_header(table, shape)
    everything = list(range(len(table.names)))
    columns = find_pattern_columns(table, shape)
    if not table.has_header and not columns and len(everything) == shape.elements + 1:
        columns = everything[1:]  # a few IDs look like states too
    if not columns:
        raise BadInput(
            f"each of its patterns stands for {shape.elements} elements, but columns "
            f"{listing(table.names)} hold neither that many states nor hex"
        )
    numbered = [
        column
        for column in sorted(set(everything) - set(columns))
        if _ID_NAME.fullmatch(words_of(table.names[column]))
        and mostly(table, column, lambda cell: _id(cell) is not None)
    ]
    if len(numbered) > 1:
        raise BadInput(f"{titles(table, numbered)} may each number the patterns; keep only one")
    read = pattern_reader(table, columns, shape)
    patterns = []
    for row in table.rows:
        try:
            patterns.append(read(row))
        except TornRow as fault:
            table.torn[row.line] = str(fault)
    if table.torn:
        line = min(table.torn)
        raise BadInput(f"line {line}: {table.torn[line]}. Skipping it could shift the indices")
    ids = [row.cells[numbered[0]] for row in table.rows] if numbered else None
    return CodebookFile(np.array(patterns), _checked_ids(ids))


def _take_counting_header(table: Table, shape: PatternShape) -> None:
    """pandas heads columns 0, 1, 2 and so on, and taking that for a pattern shifts all others."""
    line, cells = table.rows[0]
    if table.has_header or len(cells) < 3 or cells != [str(n) for n in range(len(cells))]:
        return
    if len(cells) <= shape.state_count or len(table.rows) == 1:
        raise BadInput(f"line {line} may be a header or a pattern; head the columns s0,s1,...")
    del table.rows[0]


def _from_json(text: str, shape: PatternShape) -> CodebookFile:
    try:
        entries = json.loads(text, object_pairs_hook=_object, parse_float=_number)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"not valid JSON: {quote(str(error))}") from None
    if isinstance(entries, dict) and all(_id(key) is not None for key in entries):
        entries = [{"id": key} | _fields(entry) for key, entry in entries.items()]
    elif isinstance(entries, dict):
        lists = [value for value in entries.values() if isinstance(value, list)]
        entries = lists[0] if len(lists) == 1 else []
    if not entries or not isinstance(entries, list):
        raise BadInput("expected one list of patterns, or an object with their indices as keys")
    limits.require_probes(len(entries), shape.elements)
    entries = [_fields(entry) for entry in entries]
    values = [
        next((entry[key] for key in _PATTERN_KEYS if key in entry), None) for entry in entries
    ]
    for place, value in enumerate(values):
        if not isinstance(value, str | list):
            raise BadInput(
                f"entry {place}: expected a pattern under one of {listing(_PATTERN_KEYS)}"
            )
    bare_hex = all("hex" in entry for entry in entries)
    patterns = shape.from_entries([[str(value)] for value in values], "entry", bare_hex)
    ids = [str(entry.get("id", entry.get("index", ""))) for entry in entries]
    return CodebookFile(patterns, _checked_ids(ids if any(ids) else None))


def _number(text: str) -> float:
    """MATLAB writes large whole numbers as 1.0E+6."""
    return int(number) if (number := float(text)).is_integer() else number


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = {key.strip().lower(): value for key, value in pairs}
    if len(fields) < len(pairs):
        raise ValueError("an object has the same key twice")
    return fields


def _fields(entry: Any) -> dict[str, Any]:
    return entry if isinstance(entry, dict) else {"pattern": entry}


def _id(cell: str) -> int | None:
    return whole_number(cell.strip("[]():"))


def _checked_ids(cells: list[str] | None) -> list[int] | None:
    if cells is None:
        return None
    ids: dict[int, None] = {}
    for cell in cells:
        if (number := _id(cell)) is None or number in ids:
            raise BadInput(f"the ID {quote(cell)} is repeated, or is not a whole number")
        ids[number] = None
    return list(ids)
