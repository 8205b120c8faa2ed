"""Finding the columns that hold a table's patterns, and reading them."""

import functools
import re
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from irsctl.errors import BadInput
from irsctl.files.cells import is_prefixed_hex, whole_number
from irsctl.files.columns import mostly, numbers_of, titles, words_of
from irsctl.files.messages import listing
from irsctl.files.pattern_shape import PatternShape
from irsctl.files.table import Row, Table
from irsctl.model.channel import Patterns

_PATTERN_NAME = re.compile(r"pattern|code ?(word|book)|\b(code|beam|config\w*|hex|states?|mask)\b")
_BOARD_NAME = re.compile(r"\b(ris|irs|board|panel|tile)\b")
_INDEX_NAME = re.compile(r"\b(index|idx|id)\b")
_STATE_LIST = re.compile(r"[\[(]?([0-9]++[ ,;]++){2,}[0-9]++[\])]?|[0-9]{4,}")


def find_index_columns(table: Table) -> list[int]:
    """Return the columns of indices into a codebook, one per board."""
    for name in _PATTERN_NAME, _BOARD_NAME, _INDEX_NAME:
        named = [c for c, title in enumerate(table.names) if name.search(words_of(title))]
        found = [c for c in named if mostly(table, c, lambda cell: whole_number(cell) is not None)]
        if len({words_of(table.names[c]) for c in found}) == 1:
            return _in_order(table, found)
        if found:
            break
    raise BadInput(
        f"cannot tell which of {listing(table.names)} index the codebook; "
        "give --patterns, with one column per board"
    )


def find_pattern_columns(table: Table, shape: PatternShape) -> list[int]:
    """Return the columns of hex, of single states or of lists of states; none if in doubt."""
    everything = range(len(table.names))
    if in_hex := [c for c in everything if mostly(table, c, is_prefixed_hex)]:
        return _in_order(table, in_hex)
    if states := _state_columns(table, shape):
        return _in_order(table, states)
    named = [c for c in everything if _PATTERN_NAME.search(words_of(table.names[c]))]
    found = [c for c in named if _is_bare_hex(table, c) or mostly(table, c, _STATE_LIST.fullmatch)]
    if not table.has_header:
        found = [c for c in everything if mostly(table, c, lambda cell: _is_run(cell, shape))]
    return _in_order(table, found)


def pattern_reader(
    table: Table, columns: Sequence[int], shape: PatternShape
) -> Callable[[Row], Patterns]:
    """Return a function that reads a row's pattern, or raises TornRow."""
    single = len(columns) == shape.elements and not mostly(table, columns[0], is_prefixed_hex)
    bare_hex = not single and any(_is_bare_hex(table, column) for column in columns)
    number = functools.lru_cache(1024)(whole_number)

    def read(row: Row) -> Patterns:
        cells = [row.cells[column] for column in columns]
        try:
            if not single:
                return shape.from_text(cells, bare_hex=bare_hex)
            if None in (states := list(map(number, cells))):
                table.whole_number(row, columns[states.index(None)])
            return shape.checked(np.array(states))
        except BadInput as error:
            raise BadInput(f"line {row.line}: {error}") from None

    return read


def _state_columns(table: Table, shape: PatternShape) -> list[int]:
    # A little wider than the states, so that -1 and counting from 1 get their own message.
    near = range(-1, shape.state_count + 1)
    found = [
        column
        for column in range(len(table.names))
        if mostly(table, column, lambda cell: whole_number(cell) in near)
    ]
    families = defaultdict(list)
    for column in found:
        if re.search("[0-9]", table.names[column]):
            families[words_of(table.names[column])].append(column)
    fitting = [family for family in families.values() if len(family) == shape.elements]
    if len(fitting) == 1:
        return fitting[0]
    together = sorted(c for family in families.values() for c in family) or found
    fits = len(together) == shape.elements and len({len(f) for f in families.values()}) <= 1
    return together if fits else []


def _in_order(table: Table, columns: list[int]) -> list[int]:
    """Order columns by the numbers in their names, since some writers sort s10 before s2."""
    numbers = {c: numbers_of(table.names[c]) for c in columns}
    ordered = sorted(columns, key=numbers.__getitem__)
    one_family = len({words_of(table.names[c]) for c in columns}) == 1
    if ordered == columns or not one_family:
        return columns
    if any(len(found) != 1 for found in numbers.values()):
        raise BadInput(f"the order of {titles(table, columns)} is in doubt; give --patterns")
    return ordered


def _is_bare_hex(table: Table, column: int) -> bool:
    """Digits alone may be states or an index, so hex needs a letter or a name that says so."""
    cells = [cell for cell in table.sample(column) if re.fullmatch("[0-9a-fA-F]+", cell)]
    lettered = sum(not cell.isdigit() for cell in cells)
    return "hex" in table.names[column].lower() or 4 * lettered > len(table.sample(column))


def _is_run(cell: str, shape: PatternShape) -> bool:
    return _STATE_LIST.fullmatch(cell) is not None and len(cell) >= shape.elements
