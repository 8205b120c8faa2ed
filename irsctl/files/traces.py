"""One sweep of a network analyser, as Touchstone or as its own export in CSV."""

import re
from collections import defaultdict
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files.columns import mostly, words_of
from irsctl.files.limits import listing
from irsctl.files.options import PairFormat
from irsctl.files.tables import Table, TextFile, complex_number, is_blank, is_complex, real_number
from irsctl.files.touchstone import HERTZ, from_pairs, read_touchstone
from irsctl.model.channel import Real
from irsctl.text import quote

TOUCHSTONE = re.compile(r"\.(?:s([0-9]+)p|ts)", re.IGNORECASE)
USUAL_TRACE = "S21"

_PARTS = {
    "re": r"re|real",
    "im": r"im|imag\w*",
    "db": r"db|log ?mag\w*|mlog",
    "rad": r"rad\w*",
    "deg": r"deg\w*|ang\w*|phase?|ph|arg",
    "mag": r"mag\w*|lin\w*|mlin|abs",
}
_PAIRS = {PairFormat.RI: ("re", "im"), PairFormat.DB: ("db", "deg"), PairFormat.MA: ("mag", "deg")}
_PREFIX = r"re|real|im|imag|db|(?:log|lin)?mag|abs|ang|angle|arg|ph|phase|deg|rad|"
# S21, S_21, S2,1 or S(2,1). It stands apart from other letters, but for its part's, as in ReS21.
_PARAMETER = re.compile(
    rf"(?<![a-z])(?P<part>{_PREFIX})S_?[(\[]?"
    r"(?:(?P<to>[1-9])(?P<of>[1-9])|(?P<far>[1-9][0-9]?),(?P<near>[1-9][0-9]?))(?![0-9])",
    re.IGNORECASE,
)
_FREQUENCY = re.compile("freq|hz|stimulus", re.IGNORECASE)
_BLOCK_MARK = re.compile(r"[^\w!#]*(BEGIN|END)\b", re.IGNORECASE)
_DESCRIPTION = re.compile(r'\s*"?!\s*(DATA UNIT|FREQ UNIT|DATA)\s+(.*)', re.IGNORECASE)


class Trace(NamedTuple):
    hertz: Real
    values: NDArray[Any]


def trace_name(to: int, of: int) -> str:
    """Ports count from 1."""
    return f"S{to}{of}" if max(to, of) < 10 else f"S{to}_{of}"


def ports_of(name: str) -> frozenset[str]:
    return frozenset(name[1:].split("_") if "_" in name else name[1:])


def same_frequencies(one: Real, other: Real) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-8, atol=0, equal_nan=True)


def read_traces(path: Path, pairs: PairFormat | None) -> dict[str, Trace]:
    """Return the S-parameters by name. `pairs` is for columns whose names do not say."""
    with path.open("rb") as file:
        text = TextFile(file, path.stat().st_size).text()
    if not (ending := TOUCHSTONE.fullmatch(path.suffix)):
        return _from_tables(list(_tables(text)), pairs)
    hertz, matrices = read_touchstone(text, int(ending[1] or 0))
    return {
        trace_name(to + 1, of + 1): Trace(hertz, matrices[:, to, of])
        for to, of in np.ndindex(matrices.shape[1:])
    }


def _tables(text: str) -> Iterator[Table]:
    """Yield each block between BEGIN and END, or else the whole text, with its columns named."""
    lines = text.split("\n")
    marks = [
        (n, mark[1].upper()) for n, line in enumerate(lines) if (mark := _BLOCK_MARK.match(line))
    ]
    begins = [number for number, word in marks if word == "BEGIN"]
    described: dict[str, list[str]] = {}
    above, earlier = 0, None
    for start in begins if len(begins) > 1 else [-1]:
        later = (number for number, _ in marks if number > start >= 0)
        end = next(later, len(lines))
        for found in filter(None, map(_DESCRIPTION.match, lines[above:end])):
            described[found[1].upper()] = re.split(r"\s*[,;\t]\s*", found[2].strip(' ,;\t"'))
        own = ["" if _BLOCK_MARK.match(line) else line for line in lines[start + 1 : end]]
        own = ["" if _DESCRIPTION.match(line) else line for line in own]
        data = "\n".join([""] * (start + 1) + own + [""] * (end < len(lines))).encode()
        table = TextFile(BytesIO(data), len(data)).table(lambda ends: None)
        if table.torn:
            raise BadInput(f"line {min(table.torn)}: {table.torn[min(table.torn)]}")
        if not table.has_header:
            _name_columns(table, _described_names(described) or earlier or [])
        above, earlier = end, table.names if table.has_header else None
        yield table


def _described_names(described: dict[str, list[str]]) -> list[str]:
    """A FieldFox has no header, but names its columns and their units in comments."""
    if "DATA" not in described:
        return []
    frequency, *names = described["DATA"]
    units = described.get("DATA UNIT", [""])
    units = units if len(units) == len(names) else units[:1] * len(names)
    return [
        " ".join([frequency, *described.get("FREQ UNIT", [])]),
        *(
            name if _part_of(name) not in ("", "mag") else f"{name} {unit}"
            for name, unit in zip(names, units, strict=True)
        ),
    ]


def _name_columns(table: Table, names: list[str]) -> None:
    if len(names) == len(table.names):
        table.names, table.has_header = names, True


def _part_of(name: str) -> str:
    words = words_of(_PARAMETER.sub(r" \g<part> ", name))
    return next((part for part, word in _PARTS.items() if re.search(rf"\b({word})\b", words)), "")


def _from_tables(tables: list[Table], pairs: PairFormat | None) -> dict[str, Trace]:
    pieces = defaultdict[str, defaultdict[str, list[Trace]]](lambda: defaultdict(list))
    for table in tables:
        named = (column for column, name in enumerate(table.names) if _is_frequency(name))
        frequency = next(named, None) if table.has_header else 0
        if frequency is None:
            continue
        unit = re.search("[kmg]?hz", table.names[frequency].lower())
        hertz = _numbers(table, frequency, "") * HERTZ[unit[0] if unit else "hz"]
        for (name, part), column in _columns(table, frequency, pairs).items():
            pieces[name][part].append(Trace(hertz, _numbers(table, column, part)))
    joined = {name: _joined(name, parts) for name, parts in pieces.items()}
    if not (traces := {name: trace for name, trace in joined.items() if trace}):
        raise BadInput(
            "expected a column of frequencies, and a pair such as S21(DB) and S21(DEG), or "
            f"S21(REAL) and S21(IMAG); it has {listing(tables[0].names)}"
        )
    return traces


def _is_frequency(name: str) -> bool:
    return bool(_FREQUENCY.search(name)) and not _PARAMETER.search(name)


def _columns(table: Table, frequency: int, pairs: PairFormat | None) -> dict[tuple[str, str], int]:
    """Return the column of each part of each trace."""
    traces = defaultdict[str, list[int]](list)
    for column, title in enumerate(table.names):
        if found := _PARAMETER.search(title):
            ports = found["to"] or found["far"], found["of"] or found["near"]
            traces[trace_name(*map(int, ports))].append(column)
    if not traces and len(table.names) == 3:  # one trace, which is the one that the user chose
        traces[USUAL_TRACE] = [column for column in range(3) if column != frequency]
    columns: dict[tuple[str, str], int] = {}
    for name, own in traces.items():
        parts = [_part_of(table.names[column]) for column in own]
        if parts == [""] and mostly(table, own[0], is_complex):
            parts = ["complex"]
        elif parts == ["", ""]:
            parts = _unnamed_pair(table, own, pairs)
        for column, part in zip(own, parts, strict=True):
            if part and columns.setdefault((name, part), column) != column:
                raise BadInput(f"{table.title(column)} repeats a trace; export each one once")
    return columns


def _unnamed_pair(table: Table, columns: list[int], pairs: PairFormat | None) -> list[str]:
    names = listing([table.names[column] for column in columns])
    if not _numbers(table, columns[1], "").any():
        raise BadInput(
            f"the second of the columns {names} is all zeros, so the trace has no phase; "
            "export it in a polar or Smith format, or as Touchstone"
        )
    if pairs is None:
        raise BadInput(
            f"the columns {names} do not say what they hold; give --pairs ri for real and "
            "imaginary parts, db for dB and degrees, or ma for magnitude and degrees"
        )
    return list(_PAIRS[pairs])


def _numbers(table: Table, column: int, part: str) -> NDArray[Any]:
    read = complex_number if part == "complex" else real_number
    values = [np.nan if is_blank(cell := row.cells[column]) else read(cell) for row in table.rows]
    if None in values:
        line, cells = table.rows[values.index(None)]
        raise BadInput(f"line {line}: {table.title(column)} holds {quote(cells[column])}")
    return np.array(values)


def _joined(name: str, parts: dict[str, list[Trace]]) -> Trace | None:
    """Return a trace, or None if it lacks a part. Blocks may hold its parts or its segments."""
    hertz, own = {}, {}
    for part, blocks in parts.items():
        hertz[part], own[part] = map(np.concatenate, zip(*blocks, strict=True))
    if "complex" in own:
        return Trace(hertz["complex"], own["complex"])
    if "rad" in own and "deg" not in own:
        hertz["deg"], own["deg"] = hertz["rad"], np.degrees(own["rad"])
    for pairs, (first, second) in _PAIRS.items():
        if {first, second} <= own.keys():
            if not same_frequencies(hertz[first], hertz[second]):
                raise BadInput(f"the two parts of {name} are at different frequencies")
            if pairs == PairFormat.MA and (own[first] < 0).any():
                remedy = f"if it is in dB, head it {name}(DB)"
                raise BadInput(f"{name} has a negative magnitude; {remedy}")
            return Trace(hertz[first], from_pairs(own[first], own[second], pairs))
    return None
