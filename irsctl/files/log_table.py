"""A log of probes from a table with one probe in each row."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.cells import is_blank, reading, whole_number
from irsctl.files.columns import mostly, select_columns, titles, words_of
from irsctl.files.messages import label, listing
from irsctl.files.options import LogOptions
from irsctl.files.pattern_columns import find_index_columns, find_pattern_columns, pattern_reader
from irsctl.files.pattern_shape import PatternShape
from irsctl.files.power_columns import condition_notes, find_power_columns
from irsctl.files.power_units import as_dbm
from irsctl.files.readings import Readings
from irsctl.files.table import Row, Table, TornRow
from irsctl.text import quote

_RECEIVER_NAME = re.compile(r"(receiver|rx|user|ue)( ?(id|name|no|number|index|idx))?")


def read_log_table(
    table: Table, shape: PatternShape, options: LogOptions, notes: list[str]
) -> list[Readings]:
    limits.require_probes(len(table.rows), shape.elements)
    if options.probe_axis:
        raise BadInput("a table has one probe in each row, so --probe-axis does not apply")
    patterns = select_columns(table, options.patterns, "--patterns")
    patterns = patterns or _find_patterns(table, shape, options)
    power = select_columns(table, options.power, "--power")
    receiver = _receiver_column(table, options, [*patterns, *power])
    power = power or find_power_columns(table, {*patterns, *receiver})
    limits.require(len(power), limits.RECEIVERS, "receivers")
    taken = {*patterns, *receiver, *power}
    if len(taken) < len(patterns) + len(receiver) + len(power):
        raise BadInput("a column would be read twice; check --patterns, --power and --receiver")
    unused = sorted(set(range(len(table.names))) - taken)
    notes.append(
        f"read {'indices' if options.codebook else 'patterns'} from {titles(table, patterns)}; "
        + "".join(f"receivers from {table.title(column)}; " for column in receiver)
        + f"received power from {titles(table, power)}"
        + (f"; did not use {titles(table, unused)}" if unused else "")
    )

    read_probe = _probe_reader(table, patterns, shape, options)
    by_receiver = defaultdict(list)
    for row in table.rows:
        try:
            found = read_probe(row), _powers(table, row, power)
            by_receiver[_receiver(table, row, receiver)].append(found)
        except TornRow as fault:
            table.torn[row.line] = str(fault)
    limits.require(len(by_receiver) * len(power), limits.RECEIVERS, "receivers")
    notes += table.report(sum(map(len, by_receiver.values())))
    notes += condition_notes(table, taken)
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
            series[full] = as_dbm(column, name, options.power_unit, notes)
        parts.append(Readings(probes, series))
    return parts


def _find_patterns(table: Table, shape: PatternShape, options: LogOptions) -> list[int]:
    if options.codebook:
        return find_index_columns(table)
    if found := find_pattern_columns(table, shape):
        return found
    raise BadInput(
        f"found neither hex nor the states of {shape.elements} elements in columns "
        f"{listing(table.names)}; give --patterns, or --codebook if they are indices"
    )


def _receiver_column(table: Table, options: LogOptions, taken: list[int]) -> list[int]:
    """Return the one column that names each row's receiver, if there is one."""
    if options.receiver:
        found = select_columns(table, [options.receiver], "--receiver")
    else:
        found = [
            column
            for column, name in enumerate(table.names)
            if column not in taken
            and _RECEIVER_NAME.fullmatch(words_of(name))
            and not re.search("[0-9]", name)
            and mostly(table, column, _is_label)
        ]
    if len(found) > 1:
        raise BadInput(f"{titles(table, found)} may each name the receiver; give --receiver one")
    return found


def _is_label(cell: str) -> bool:
    number = whole_number(cell)
    return reading(cell) is None or (number is not None and number >= 0)


def _refuse_lookalikes(receivers: Iterable[str]) -> None:
    """A slip in a name would split one receiver's readings in two."""
    seen: dict[str, str] = {}
    for name in receivers:
        plain = name.casefold().replace(" ", "").rstrip(".")
        if (other := seen.setdefault(plain, name)) != name:
            raise BadInput(f"the receivers {listing([other, name])} look alike; spell each one way")


def _probe_reader(
    table: Table, columns: list[int], shape: PatternShape, options: LogOptions
) -> Callable[[Row], NDArray[Any]]:
    if options.codebook:
        return lambda row: np.array([table.whole_number(row, column) for column in columns])
    return pattern_reader(table, columns, shape)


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
