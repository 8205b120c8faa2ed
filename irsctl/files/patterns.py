"""Patterns as people give them: by name, in hex, as lists of states, or in a file."""

import io
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.packing import pack_states, packed_size, unpack_states
from irsctl.config.surface import SurfaceTable
from irsctl.errors import BadInput, ConfigError
from irsctl.files.arrays import ArrayFile, held
from irsctl.files.limits import label
from irsctl.files.opening import content_of, is_array_file, open_input
from irsctl.files.options import ProbeAxis
from irsctl.files.tables import HEX_WORD, TextFile, TornRow, real_number, split_lines, whole_number
from irsctl.model.channel import Patterns, Real
from irsctl.model.layout import Indices, Layout
from irsctl.text import counted, quote


def to_hex(pattern: Patterns, bits: int) -> str:
    return "0x" + pack_states(pattern, bits).hex().upper()


def _unpack_hex(digits: str, elements: int, bits: int) -> Patterns:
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
    """The patterns that a surface takes, and how one file spells them."""

    elements: int
    state_count: int
    layout: Layout | None = None
    notes: list[str] | None = None  # what was assumed of the spelling; without it, nothing is
    ideal: bool = False  # whether phases name states
    codes: Mapping[complex, int] | None = None  # the state for each value, unless they are states
    hex_digits: int = 0  # the length of a whole word, if shorter ones lack their leading zeros

    def for_values(self, values: NDArray[Any]) -> Self:
        """Return the spelling of a file with these states, which may be given as their phases."""
        found, count = np.unique(values), self.state_count
        if self.codes or not self.ideal or self.notes is None or not (abs(found) <= 360).all():
            return self
        if np.isin(found, range(count)).all():
            return self
        phases = {"degrees": (found, 360.0), "radians": (found, 2 * np.pi)}
        if np.iscomplexobj(found) or np.allclose(abs(found), 1):
            phases = {"reflections": (np.angle(found), 2 * np.pi)}
        for name, (phase, turn) in phases.items():
            states = np.round(phase / turn * count).astype(int)
            if np.allclose(states * turn / count, phase, rtol=0, atol=0.01) and phase.any():
                codes = {value: m % count for value, m in zip(found.tolist(), states, strict=True)}
                shown = ", ".join(f"{v:.4g} as state {m}" for v, m in list(codes.items())[:8])
                self.notes.append(f"took the patterns to be {name}: {shown}; see --states")
                return replace(self, codes=codes)
        return self

    def for_cells(self, cells: Iterable[str], *, bare_hex: bool) -> Self:
        """Return the spelling of a file with these cells of hex or states."""
        words = {word for cell in set(cells) for word in _LIST_MARKS.split(cell) if word}
        in_hex = [m[1] if m else w for w in words if (m := HEX_WORD.fullmatch(w)) or bare_hex]
        if not in_hex:
            return self.for_values(np.array([n for n in map(real_number, words) if n is not None]))
        whole = max(map(len, in_hex))
        short = [word for word in in_hex if len(word) < whole]
        # A few short words may be torn, unless the first digits vary so much that 0 is missed.
        varied = len({word[:1] for word in in_hex}) >= 8 and all(whole - len(w) < 3 for w in short)
        unpadded = short == ["0"] or len(short) > 2 or (short and varied)
        if not unpadded or any(word[:1] == "0" != word for word in in_hex) or self.notes is None:
            return self
        count = counted(len(short), "short hex word")
        self.notes.append(f"put zeros before {count}, as no word has leading zeros")
        return replace(self, hex_digits=whole)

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
            read: Callable[[str, int], Patterns] = self._from_list
            if bare_hex or any(marked):
                read = self._from_hex
                cells = [m[1] if m else word for m, word in zip(marked, words, strict=True)]
            return self.join([*map(read, cells, map(len, self.boards(len(cells))))])
        except _NoSuchState:
            raise
        except ValueError as error:
            raise TornRow(str(error)) from None

    def from_entries(self, entries: list[list[str]], noun: str, bare_hex: bool = False) -> Patterns:
        """Return shape (entries, N), from the cells of each. A bad one is an error."""
        spelled = self.for_cells((cell for cells in entries for cell in cells), bare_hex=bare_hex)
        patterns = np.empty((len(entries), self.elements), np.uint8)
        for place, cells in enumerate(entries):
            try:
                patterns[place] = spelled.from_text(cells, bare_hex=bare_hex)
            except (TornRow, BadInput) as fault:
                raise BadInput(f"{noun} {place}: {fault}") from None
        return patterns

    def checked(self, values: NDArray[Any]) -> Patterns:
        states = values
        if self.codes:
            found, places = np.unique(values, return_inverse=True)
            states = np.array([self.codes.get(value, -1) for value in found.tolist()])[places]
        # Not a torn row: states that count from 1 would spoil the rows that do pass.
        whole = np.floor(states.real, dtype=float)
        if (wrong := (states != whole) | (whole < 0) | (whole >= self.state_count)).any():
            known = "those of --states" if self.codes else f"0 to {self.state_count - 1}"
            remedy = "" if self.notes is None else ". --states gives each state's value in the file"
            fault = f"{values[wrong][0].item():g} is not a state; they are {known}"
            raise _NoSuchState(fault + remedy)
        return states.real.astype(np.uint8)

    def number(self, cell: str) -> float | None:
        return real_number(cell) if self.codes else whole_number(cell)

    def join(self, parts: Sequence[Patterns]) -> Patterns:
        """Return shape (..., N), from each board's patterns in its own order."""
        whole = np.empty((*parts[0].shape[:-1], self.elements), np.uint8)
        for part, elements in zip(parts, self.boards(len(parts)), strict=True):
            whole[..., elements] = part
        return whole

    def _from_hex(self, digits: str, size: int) -> Patterns:
        bits = (self.state_count - 1).bit_length()
        if digits and 4 * self.hex_digits == size * bits:
            digits = digits.rjust(self.hex_digits, "0")
        states = _unpack_hex(digits, size, bits)
        return (replace(self, codes=None) if self.codes else self).checked(states)

    def _from_list(self, cell: str, size: int) -> Patterns:
        words = [word for word in _LIST_MARKS.split(cell) if word]
        # Digits without separators are states only where a state cannot have two.
        if len(words) == 1 and self.state_count <= 10:
            words = list(words[0])
        states = [self.number(word) for word in words]
        if len(states) != size or None in states:
            raise ValueError(f"{quote(cell)} is not hex after 0x, or {counted(size, 'state')}")
        return self.checked(np.array(states))


class _NoSuchState(BadInput):
    pass


def flatten_grids(file: ArrayFile, name: str, shape: PatternShape, axis: ProbeAxis | None) -> None:
    """Make a stack of pictures of the surface a matrix of patterns."""
    if len(size := file.shape(name)) != 3 or 1 in size:
        return
    layout = shape.layout if shape.layout and 1 not in shape.layout.shape else None
    grids = {ProbeAxis.FIRST: size[1:], ProbeAxis.LAST: size[:2]}
    ends = [end for end, grid in grids.items() if math.prod(grid) == shape.elements]
    ends = [end for end, grid in grids.items() if grid == layout.shape] if layout else ends
    if len(ends) != 1 and axis not in ends:
        grid = " x ".join(map(str, layout.shape)) if layout else f"{shape.elements} elements"
        fault = "give --probe-axis first or last" if ends else f"expected grids of {grid}"
        raise BadInput(f"{label(name)} has shape {size}; {fault}")
    last = (axis if len(ends) > 1 else ends[0]) == ProbeAxis.LAST
    values = np.moveaxis(file.read(name), -1 if last else 0, 0)
    values = values[:, layout.row, layout.column] if layout else values.reshape(len(values), -1)
    if not layout and shape.notes is not None:
        shape.notes.append(f"read each grid of {label(name)} row by row")
    file.variables[name] = held(values.T if last else values)


def as_patterns(blocks: Sequence[NDArray[Any]], names: str, shape: PatternShape) -> Patterns:
    """Return shape (rows, N), from one array with a pattern in each row, or one per board."""
    try:
        if all(block.dtype.kind in "SU" for block in blocks):
            return shape.from_entries(np.hstack(blocks).astype(str).tolist(), "pattern")
        if any(block.dtype.kind in "SU" for block in blocks):
            raise BadInput("expected either states or hex")
        found = [block.shape[1] for block in blocks]
        if found != [len(board) for board in shape.boards(len(blocks))]:
            raise BadInput(
                f"a pattern has {' + '.join(map(str, found))} values; expected the states of "
                f"{shape.elements} elements, or for `irsctl fit`, indices with --codebook"
            )
        shape = shape.for_values(np.hstack(blocks))
        return shape.join([shape.checked(block) for block in blocks])
    except (BadInput, UnicodeError) as error:
        raise BadInput(f"{names}: {error}") from None


# Only the chosen one of a file's patterns is worked out.
Candidates = Sequence[Callable[[], Patterns | Real]]

# Neither a board's reply, #0X..., nor a spreadsheet's #N/A or #REF! is a comment.
_COMMENT = re.compile(r"(#(?!0X|N/A|[A-Z/0]+[!?])|%|//|```).*")
_NO_VALUE = re.compile(r"#|[-+]?(nan|inf|n/?a)$", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_BETWEEN_JSON_ROWS = re.compile(r"[]}]\s*,\s*[\[{]")
_QUOTED_DECIMAL_COMMA = re.compile(r'"(\d+),(\d+)"')
_DECORATION = str.maketrans("[]\"'", "    ")


def _in_text(text: str, layout: Layout, bits: int) -> Candidates:
    """Return the patterns, each of shape (N,). Raises ValueError, naming the line at fault."""
    lines = [
        (number, row.strip())
        for number, line in enumerate(split_lines(text), 1)
        for row in _BETWEEN_JSON_ROWS.split(_COMMENT.sub("", line))
    ]
    in_hex = [(n, words) for n, line in lines if (words := HEX_WORD.findall(line))]
    if not in_hex:
        return _in_numbers(lines, layout, bits)
    for number, line in lines:  # passing over such a line would shift the patterns after it
        if not HEX_WORD.search(line) and re.search(r"[0-9a-fA-F]{16}", line):
            raise ValueError(f"line {number}: hex digits without 0x before them")
    return [partial(_from_hex, f"line {n}: ", words, layout, bits) for n, words in in_hex]


def _from_hex(place: str, words: list[str], layout: Layout, bits: int) -> Patterns:
    """Read the digits of the whole surface, or of each panel in its own order."""
    if len(words) not in (1, panels := len(layout.elements_of)):
        each = f", or one for each of its {panels} panels" if panels > 1 else ""
        raise ValueError(f"{place}{len(words)} hex patterns; expected one for the surface{each}")
    try:
        shape = PatternShape(len(layout.row), 1 << bits, layout)
        return shape.from_text([f"0x{word}" for word in words], bare_hex=True)
    except TornRow as fault:
        raise ValueError(f"{place}{fault}") from None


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
    return _in_array(np.array(rows, np.float64), layout)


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


def _in_array(values: NDArray[Any], layout: Layout) -> Candidates:
    """Return the patterns in a picture of the surface, or in rows of N states."""
    elements = len(layout.row)
    if values.shape == layout.shape:
        values = values[layout.row, layout.column]
    elif values.shape[1:] == layout.shape and values.shape[:2] != layout.shape:
        values = values[:, layout.row, layout.column]
    elif values.ndim == 3 and values.shape[:2] == layout.shape != values.shape[1:]:
        values = values[layout.row, layout.column].T
    elif values.size == elements and (1 in layout.shape or max(values.shape) == elements):
        values = values.ravel()
    if values.shape[-1:] != (elements,):
        found, (rows, columns) = " x ".join(map(str, values.shape)), layout.shape
        grid = f"a grid of {rows} x {columns}, or " if rows > 1 else ""
        raise ValueError(
            f"it holds {found} numbers; expected {grid}{elements} states in each row, "
            "with no numbering of rows or columns"
        )
    return [partial(row.astype, np.float64) for row in values.reshape(-1, elements)]


MAX_FILE_BYTES = 4 << 20
_TOO_LARGE = "more than 4 MiB, the limit for a pattern file; save the wanted pattern by itself"


def read_pattern(words: Sequence[str], index: int | None, table: SurfaceTable) -> Patterns:
    """Return shape (N,), from a name, hex, or pattern `index` of a file. Raises ConfigError."""
    layout, bits, states = table.layout(), table.state_bits, table.state_count
    try:
        values = _choose(_candidates(words, layout, bits, states), index)
        if (wrong := ~np.isin(values, range(states))).any():
            element = np.argmax(wrong)
            place = f"row {layout.row[element]}, column {layout.column[element]}"
            raise ValueError(f"{place} has {values[element]:g}; states are 0 to {states - 1}")
    except ValueError as error:
        raise ConfigError(f"pattern {quote(' '.join(words))}: {error}") from None
    return values.astype(np.uint8)


def _candidates(words: Sequence[str], layout: Layout, bits: int, states: int) -> Candidates:
    in_hex = [HEX_WORD.fullmatch(word) for word in " ".join(words).split()]
    if in_hex and all(in_hex):
        return [partial(_from_hex, "", [match[1] for match in in_hex if match], layout, bits)]
    if len(words) > 1:
        raise ValueError("expected one name or file; only hex can be given per panel")
    if (name := words[0].lower()) not in NAMES:
        return _in_file(Path(words[0]), layout, bits)
    if os.path.isfile(words[0]):
        raise ValueError(f"both a test pattern and a file; write ./{words[0]} for the file")
    return [lambda: named_pattern(name, layout, states)]


def _choose(candidates: Candidates, index: int | None) -> np.ndarray:
    if (count := len(candidates)) == 0:
        raise ValueError("it holds no pattern")
    if (index is None and count > 1) or (index or 0) >= count:
        raise ValueError(f"patterns in it: {count}; choose with --index, from 0 to {count - 1}")
    return candidates[index or 0]()


@contextmanager
def _opened(path: Path) -> Iterator[ArrayFile | TextFile]:
    """It may be a pipe. Of large files, only our kinds are read: arrays, and lists of hex."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        names = ", ".join(NAMES)
        raise ValueError(f"no such file, and neither hex after 0x nor one of {names}") from None
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    large = len(data) > MAX_FILE_BYTES
    if large and not (is_array_file(path) or (path.is_file() and data.startswith(b"0x"))):
        raise ValueError(_TOO_LARGE)
    with open_input(path) if large else content_of(io.BytesIO(data), path) as content:
        yield content


def _in_file(path: Path, layout: Layout, bits: int) -> Candidates:
    with _opened(path) as content:
        if isinstance(content, TextFile):
            return _in_text(content.text(), layout, bits)
        names = content.names
        name = names[0] if len(names) == 1 else content.find("pattern")
        name = content.find("patterns") or name or content.require("patterns", "Or save it alone")
        shape = content.shape(name)
        if math.prod(shape) > MAX_FILE_BYTES and shape[-1] != len(layout.row):
            raise ValueError(_TOO_LARGE)
        values = np.atleast_1d(content.read(name))
    if values.dtype.kind == "U":
        return _in_text("\n".join(values.ravel()), layout, bits)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"an array of {values.dtype}; expected states, as whole numbers")
    return _in_array(values, layout)
