"""A pattern as a picture for the terminal, seen from the front."""

import colorsys
import itertools

import numpy as np
from rich.console import Console
from rich.text import Text

from irsctl.model.channel import Patterns
from irsctl.model.layout import Indices, Layout

_MARGIN = 5
_RULER_STEP = 8
_EMPTY = -1  # a place without an element


def print_picture(console: Console, states: dict[int, int], layout: Layout, bits: int) -> None:
    """Draw the elements whose state is given, by their number. Wide surfaces come in strips."""
    narrowest, room = (1 if bits <= 4 else 3), max(console.width - _MARGIN, 3 * _RULER_STEP)
    width = max(narrowest, 2) if 2 * layout.shape[1] <= room else narrowest
    strip = room // width // _RULER_STEP * _RULER_STEP
    if width * layout.shape[1] <= room:
        strip = layout.shape[1]
    plain = console.options.ascii_only
    strips: dict[int, dict[int, Text]] = {}
    for element, state in sorted(states.items()):
        row, (number, column) = int(layout.row[element]), divmod(int(layout.column[element]), strip)
        line = strips.setdefault(number, {}).setdefault(row, Text(f"{row:{_MARGIN - 1}} "))
        line.pad_right(_MARGIN + column * width - len(line))
        line.append_text(_cell(state, bits, width, plain))
    for number, lines in sorted(strips.items()):
        columns = range(number * strip, min((number + 1) * strip, layout.shape[1]), _RULER_STEP)
        ruler = "".join(f"{column:<{_RULER_STEP * width}}" for column in columns)
        console.print(Text("\n" + " " * _MARGIN + ruler.rstrip()), *lines.values(), sep="\n")
    key = "states in hex"
    if bits == 1:
        key = ", ".join(f"{_cell(state, 1, 1, plain)} is state {state}" for state in (0, 1))
    console.print(Text(f"\nSeen from the front; {key}."))


def fit_picture(
    console: Console, pattern: Patterns, layout: Layout, bits: int, width: int, height: int
) -> list[Text]:
    """Return a picture and its caption that fit the room, with as much detail as that allows."""
    plain, height = console.options.ascii_only, max(height - 1, 1)
    coloured = not plain and not console.no_color and console.color_system in ("256", "truecolor")
    digits = -(-bits // 4)
    row, column = layout.row - layout.row.min(), layout.column - layout.column.min()
    size = f"{row.max() + 1} x {column.max() + 1}"
    if not row.any():  # one long row goes on several lines
        fold = max(width // (digits + 1) // _RULER_STEP, 1) * _RULER_STEP
        while column.max() >= fold * height and fold + _RULER_STEP <= width:
            fold += _RULER_STEP
        size += f", {fold} a line" * bool(column.max() >= fold)
        row, column = np.divmod(column, fold)
    rows, columns = int(row.max()) + 1, int(column.max()) + 1
    for step in itertools.count(1):
        down, across = -(-rows // step), -(-columns // step)
        cell = min(width // across, digits + 1)
        as_digits = down <= height and cell >= digits
        if as_digits or (coloured and down <= 2 * height and cell) or down == across == 1:
            break
    grid = _sample(pattern, row, column, step, (down, across))
    if as_digits or not coloured:
        cells = {state: _cell(state, bits, cell, plain) for state in set(pattern.tolist())}
        lines = [Text().join(cells.get(s, Text(" " * cell)) for s in line) for line in grid]
    else:
        lines = _half_blocks(grid, bits)
    return [*lines, Text(size if step == 1 else f"{size}; 1 in {step**2} shown", style="dim")]


def _sample(
    pattern: Patterns, row: Indices, column: Indices, step: int, shape: tuple[int, int]
) -> list[list[int]]:
    grid, kept = np.full(shape, _EMPTY), (row % step == 0) & (column % step == 0)
    grid[row[kept] // step, column[kept] // step] = pattern[kept]
    return [line.tolist() for line in grid]


def _half_blocks(grid: list[list[int]], bits: int) -> list[Text]:
    """Draw two rows on each line."""

    def block(upper: int, lower: int) -> tuple[str, str]:
        if upper == _EMPTY:
            return (" ", "") if lower == _EMPTY else ("▄", _colour(lower, bits))
        below = "" if lower == _EMPTY else f" on {_colour(lower, bits)}"
        return "▀", _colour(upper, bits) + below

    pairs = itertools.zip_longest(grid[::2], grid[1::2], fillvalue=[_EMPTY] * len(grid[0]))
    return [Text.assemble(*map(block, upper, lower)) for upper, lower in pairs]


def _cell(state: int, bits: int, width: int, plain: bool) -> Text:
    if bits == 1:
        off, on = ".#" if plain else "·█"
        return Text(on * width if state else off.ljust(width))
    digits = f"{state:0{-(-bits // 4)}x}".ljust(width)
    return Text(digits, style=f"black on {_colour(state, bits)}")


def _colour(state: int, bits: int) -> str:
    if bits == 1:
        return "grey93" if state else "grey27"
    red, green, blue = (round(255 * c) for c in colorsys.hsv_to_rgb(state / (1 << bits), 0.45, 1))
    return f"rgb({red},{green},{blue})"
