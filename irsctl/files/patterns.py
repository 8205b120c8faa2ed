"""Patterns as people give them: by name, in hex, as lists of states, or in a file."""

import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.packing import pack_states, packed_size, unpack_states
from irsctl.config.surface import SurfaceTable
from irsctl.errors import BadInput, ConfigError
from irsctl.files.arrays import ArrayFile
from irsctl.files.limits import label
from irsctl.files.tables import HEX_WORD, TornRow, whole_number
from irsctl.model.channel import Patterns, Real
from irsctl.model.layout import Indices, Layout
from irsctl.text import counted, decode_text, quote


def to_hex(pattern: Patterns, bits: int) -> str:
    return "0x" + pack_states(pattern, bits).hex().upper()


def from_hex(words: Sequence[str], layout: Layout, bits: int) -> Patterns:
    """Return shape (N,), from the digits of the whole surface, or of each panel in its own order.

    Raises ValueError if they do not fit.
    """
    parts = layout.elements_of
    if len(words) == 1 and len(parts) > 1:
        parts = [np.arange(len(layout.row))]
    if len(words) != len(parts):
        each = f", or one for each of its {len(parts)} panels" if len(parts) > 1 else ""
        raise ValueError(f"{len(words)} hex patterns; expected one for the surface{each}")
    pattern = np.empty(len(layout.row), np.uint8)
    for digits, elements in zip(words, parts, strict=True):
        pattern[elements] = unpack_hex(digits, len(elements), bits)
    return pattern


def unpack_hex(digits: str, elements: int, bits: int) -> Patterns:
    """Return shape (elements,), from one word's digits. Raises ValueError if they do not fit."""
    if slip := re.search(r"[^0-9a-fA-F]", digits):
        raise ValueError(f"{quote(slip[0])}, at digit {slip.start() + 1}, is not a hex digit")
    fewest, most = -(-elements * bits // 4), 2 * packed_size(elements, bits)
    if len(digits) not in (fewest, most):
        raise ValueError(
            f"{len(digits)} hex digits; {elements} elements with bits = {bits} take {most}"
        )
    packed = bytes.fromhex(digits.ljust(most, "0"))
    pattern = unpack_states(packed, elements, bits)
    if pack_states(pattern, bits) != packed:
        raise ValueError("bits are set beyond the last element; the filling zeros go at the end")
    return pattern


NAMES = ("off", "on", "checker", "rows", "columns", "corner", "ramp", "random")


def named_pattern(name: str, layout: Layout, states: int) -> Patterns:
    """Return shape (N,). Marked elements take the middle state, which opposes state 0."""
    row, column = layout.row, layout.column
    if name == "ramp":
        return (column % states).astype(np.uint8)
    if name == "random":
        return np.random.default_rng(0).integers(states, size=len(row), dtype=np.uint8)
    marked = {
        "off": row < 0,
        "on": row >= 0,
        "checker": (row + column) % 2 == 1,
        "rows": row % 2 == 1,
        "columns": column % 2 == 1,
        # Not square, so that every turn or mirroring shows.
        "corner": (row < layout.shape[0] / 4) & (column < layout.shape[1] / 2),
    }[name]
    return np.where(marked, states // 2, 0).astype(np.uint8)


_LIST_MARKS = re.compile(r"""[\s,;\[\]()'"]+""")


@dataclass(frozen=True)
class PatternShape:
    elements: int
    state_count: int
    layout: Layout | None = None

    def boards(self, count: int) -> list[Indices]:
        """Return the elements of each board, for a pattern given in `count` parts."""
        panels = self.layout.elements_of if self.layout else []
        if count > 1 and len(panels) > 1:
            if count != len(panels):
                raise BadInput(f"a pattern in {count} parts does not fit {len(panels)} panels")
            return panels
        if count == 0 or self.elements % count:
            raise BadInput(f"a pattern in {count} parts does not fit {self.elements} elements")
        size, columns = self.elements // count, self.layout.shape[1] if self.layout else 1
        if count > 1 and columns < size < columns**2:  # as rows they would be flat strips
            raise BadInput(
                f"a pattern in {count} parts may be of boards side by side or one above the "
                "other; describe them in [[surface.panels]]"
            )
        return list(np.arange(self.elements).reshape(count, -1))

    def from_text(self, cells: Sequence[str], *, bare_hex: bool) -> Patterns:
        """Read hex words, or cells that list states. Raises TornRow."""
        words = [word for cell in cells for word in _LIST_MARKS.split(cell) if word]
        marked = [HEX_WORD.fullmatch(word) for word in words]
        try:
            if bare_hex or any(marked):
                parts = [m[1] if m else word for m, word in zip(marked, words, strict=True)]
                return self.join([self._from_hex(*pair) for pair in self._paired(parts)])
            return self.join([self._from_list(*pair) for pair in self._paired(cells)])
        except _NoSuchState:
            raise
        except ValueError as error:
            raise TornRow(str(error)) from None

    def checked(self, states: NDArray[Any]) -> Patterns:
        # Not a torn row: states that count from 1 would spoil the rows that do pass.
        wrong = (
            (states < 0) | (states >= self.state_count) | (states != np.floor(states, dtype=float))
        )
        if wrong.any():
            found = quote(states[wrong][0].item())
            raise _NoSuchState(f"{found} is not a state; they are 0 to {self.state_count - 1}")
        return states.astype(np.uint8)

    def join(self, parts: Sequence[Patterns]) -> Patterns:
        """Return shape (..., N), from each board's patterns in its own order."""
        whole = np.empty((*parts[0].shape[:-1], self.elements), np.uint8)
        for part, elements in zip(parts, self.boards(len(parts)), strict=True):
            whole[..., elements] = part
        return whole

    def _paired(self, parts: Sequence[str]) -> list[tuple[str, int]]:
        return list(zip(parts, map(len, self.boards(len(parts))), strict=True))

    def _from_hex(self, digits: str, size: int) -> Patterns:
        return self.checked(unpack_hex(digits, size, (self.state_count - 1).bit_length()))

    def _from_list(self, cell: str, size: int) -> Patterns:
        words = [word for word in _LIST_MARKS.split(cell) if word]
        # Digits without separators are states only where a state cannot have two.
        if len(words) == 1 and self.state_count <= 10:
            words = list(words[0])
        states = [whole_number(word) for word in words]
        if len(states) != size or None in states:
            raise ValueError(f"{quote(cell)} is not hex after 0x, or {counted(size, 'state')}")
        return self.checked(np.array(states))


class _NoSuchState(BadInput):
    pass


def matrix_shape(file: ArrayFile, name: str) -> tuple[int, int]:
    """Return rows and columns, with a vector as one column."""
    shape = file.shape(name)
    if len(shape) > 2 or 0 in shape:
        raise BadInput(f"{label(name)} has shape {shape}; expected one or two axes, not empty")
    rows, columns, *_ = *shape, 1, 1
    return rows, columns


def read_matrix(file: ArrayFile, name: str) -> NDArray[Any]:
    return file.read(name).reshape(matrix_shape(file, name))


def as_patterns(blocks: Sequence[NDArray[Any]], names: str, shape: PatternShape) -> Patterns:
    """Return shape (rows, N), from one array with a pattern in each row, or one per board."""
    try:
        if all(block.dtype.kind in "SU" for block in blocks):
            return np.array([_from_text(n, row, shape) for n, row in enumerate(np.hstack(blocks))])
        if any(block.dtype.kind not in "biuf" for block in blocks):
            raise BadInput("expected states as whole numbers, or hex")
        found = [block.shape[1] for block in blocks]
        if found != [len(board) for board in shape.boards(len(blocks))]:
            raise BadInput(
                f"a pattern has {' + '.join(map(str, found))} values; expected the states of "
                f"{shape.elements} elements, or indices with --codebook"
            )
        return shape.join([shape.checked(block) for block in blocks])
    except BadInput as error:
        raise BadInput(f"{names}: {error}") from None


def _from_text(number: int, row: NDArray[Any], shape: PatternShape) -> Patterns:
    cells = [cell.decode("latin-1") if isinstance(cell, bytes) else cell for cell in row.tolist()]
    try:
        return shape.from_text(cells, bare_hex=False)
    except TornRow as fault:
        raise BadInput(f"pattern {number}: {fault}") from None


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


MAX_FILE_BYTES = 4 << 20
_TOO_LARGE = "more than 4 MiB, the limit for a pattern file; save the wanted pattern by itself"


def read_pattern(words: Sequence[str], index: int | None, table: SurfaceTable) -> Patterns:
    """Return shape (N,), from a name, hex, or pattern `index` of a file. Raises ConfigError."""
    layout, bits, states = table.layout(), table.state_bits, table.state_count
    try:
        values = _choose(_candidates(words, layout, bits, states), index)
        wrong = ~np.isin(values, range(states))
        if wrong.any():
            element = np.argmax(wrong)
            place = f"row {layout.row[element]}, column {layout.column[element]}"
            raise ValueError(f"{place} has {values[element]:g}; states are 0 to {states - 1}")
    except ValueError as error:
        raise ConfigError(f"pattern {quote(' '.join(words))}: {error}") from None
    return values.astype(np.uint8)


def _candidates(words: Sequence[str], layout: Layout, bits: int, states: int) -> Candidates:
    in_hex = [HEX_WORD.fullmatch(word) for word in " ".join(words).split()]
    if in_hex and all(in_hex):
        return [lambda: from_hex([match[1] for match in in_hex if match], layout, bits)]
    if len(words) > 1:
        raise ValueError("expected one name or file; only hex can be given per panel")
    if (name := words[0].lower()) not in NAMES:
        return _in_file(_read(words[0]), layout, bits)
    if os.path.isfile(words[0]):
        raise ValueError(f"both a test pattern and a file; write ./{words[0]} for the file")
    return [lambda: named_pattern(name, layout, states)]


def _choose(candidates: Candidates, index: int | None) -> np.ndarray:
    count = len(candidates)
    if count == 0:
        raise ValueError("it holds no pattern")
    if (index is None and count > 1) or (index or 0) >= count:
        raise ValueError(f"patterns in it: {count}; choose with --index, from 0 to {count - 1}")
    return candidates[index or 0]()


def _read(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        names = ", ".join(NAMES)
        raise ValueError(f"no such file, and neither hex after 0x nor one of {names}") from None
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(_TOO_LARGE)
    return data


def _in_file(data: bytes, layout: Layout, bits: int) -> Candidates:
    if data.startswith(b"PK"):
        data = _patterns_of_archive(data)
    if not data.startswith(np.lib.format.MAGIC_PREFIX):
        text = decode_text(data)
        if "\0" in text:
            raise ValueError("not text, .npy or .npz; save it as CSV")
        return patterns_in_text(text, layout, bits)
    try:
        values = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception:  # numpy passes on the errors of whichever parser a bad header upsets
        raise ValueError("a damaged NumPy array, or one of objects") from None
    if values.dtype.kind not in "biuf":
        raise ValueError(f"an array of {values.dtype}; expected states, as whole numbers")
    return patterns_in_array(np.atleast_1d(values).astype(np.float64), layout)


def _patterns_of_archive(data: bytes) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open("patterns.npy") as member:
            data = member.read(MAX_FILE_BYTES + 1)
    except KeyError:
        raise ValueError("no array named patterns; save a spreadsheet as CSV") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError):
        raise ValueError("a damaged .npz file") from None
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(_TOO_LARGE)
    return data
