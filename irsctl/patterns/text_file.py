"""Patterns in text: lines of hex, lines of states, or one grid of states."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from irsctl.model.channel import Patterns, Real
from irsctl.model.layout import Layout
from irsctl.patterns.hexadecimal import HEX_WORD, from_hex
from irsctl.text import quote

# Only the chosen one of a file's patterns is worked out.
Candidates = Sequence[Callable[[], Patterns | Real]]

# Neither a board's reply, #0X..., nor a spreadsheet's #N/A or #REF! is a comment.
_COMMENT = re.compile(r"(#(?!0X|N/A|[A-Z/0]+[!?])|%|//|```).*")
_NO_VALUE = re.compile(r"#|[-+]?(nan|inf|n/?a)$", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_BETWEEN_JSON_ROWS = re.compile(r"[]}]\s*,\s*[\[{]")
_QUOTED_DECIMAL_COMMA = re.compile(r'"(\d+),(\d+)"')
_DECORATION = str.maketrans("[]\"'", "    ")


def patterns_in_text(text: str, layout: Layout, bits: int) -> Candidates:
    """Return the patterns, each of shape (N,). Raises ValueError, naming the line at fault."""
    lines = [
        (number, row.strip())
        for number, line in enumerate(text.split("\n"), 1)
        for row in _BETWEEN_JSON_ROWS.split(_COMMENT.sub("", line))
    ]
    in_hex = [(n, words) for n, line in lines if (words := HEX_WORD.findall(line))]
    if not in_hex:
        return _in_numbers(lines, layout, bits)
    for number, line in lines:  # passing over such a line would shift the patterns after it
        if not HEX_WORD.search(line) and re.search(r"[0-9a-fA-F]{16}", line):
            raise ValueError(f"line {number}: hex digits without 0x before them")
    return [partial(_from_hex_line, *line, layout, bits) for line in in_hex]


def _from_hex_line(number: int, words: list[str], layout: Layout, bits: int) -> Patterns:
    try:
        return from_hex(words, layout, bits)
    except ValueError as error:
        raise ValueError(f"line {number}: {error}") from None


def _in_numbers(lines: list[tuple[int, str]], layout: Layout, bits: int) -> Candidates:
    elements, rows = len(layout.row), list[list[str]]()
    # Digits without separators are states only where a state cannot have two.
    runs = {elements, layout.shape[1]} if bits <= 3 else set()
    for number, line in lines:
        cells = _cells(line, runs)
        slips = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        if not cells or (not rows and _is_heading(cells, slips)):
            continue
        if slips:
            found = quote(slips[0]) if slips[0] else "an empty cell"
            raise ValueError(f"line {number}: {found} is not a state")
        if rows and len(cells) != len(rows[0]):
            raise ValueError(f"line {number}: {len(cells)} states, after {len(rows[0])} above")
        rows.append(cells)
    if not rows:
        raise ValueError("it holds no pattern; expected hex after 0x, or states as numbers")
    return patterns_in_array(np.array(rows, np.float64), layout)


def _is_heading(cells: list[str], slips: list[str]) -> bool:
    """A title may hold a number, but a row of states with a slip in it must not pass for one."""
    words = [slip for slip in slips if slip and not _NO_VALUE.match(slip)]
    return 2 * len(words) >= sum(map(bool, cells))


def _cells(line: str, runs: set[int]) -> list[str]:
    line = _QUOTED_DECIMAL_COMMA.sub(r"\1.\2", line)
    line = line.translate(_DECORATION).strip().rstrip(",;| \t")
    if line.isdecimal() and len(line) in runs:
        return list(line)
    if re.search(r"[;|\t]", line):  # a comma within such a cell is a decimal comma
        return [cell.strip().replace(",", ".") for cell in re.split(r"[;|\t]", line)]
    return re.split(r"\s*,\s*|\s+", line) if line else []


def patterns_in_array(values: Real, layout: Layout) -> Candidates:
    """Return the patterns in a picture of the surface, or in rows of N states."""
    elements = len(layout.row)
    if values.shape == layout.shape:
        values = values[layout.row, layout.column]
    elif values.size == elements and (1 in layout.shape or max(values.shape) == elements):
        values = values.ravel()
    if values.shape[-1:] != (elements,):
        found, (rows, columns) = " x ".join(map(str, values.shape)), layout.shape
        grid = f"a grid of {rows} x {columns}, or " if rows > 1 else ""
        raise ValueError(
            f"it holds {found} numbers; expected {grid}{elements} states in each row, "
            "with no numbering of rows or columns"
        )
    return [row.copy for row in values.reshape(-1, elements)]
