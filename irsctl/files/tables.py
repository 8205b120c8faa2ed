"""A text file as a header and rows of cells, without its titles, comments and torn rows."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import IO, NamedTuple

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.limits import label
from irsctl.text import counted, decode_text, quote

# All of the word, so that a slip in it is refused and not cut off.
HEX_WORD = re.compile(r"(?<![\w.])[!#]?0[xX](\w*)")
_REAL = r"(?:(?:[0-9]++(?:[.,][0-9]*+)?|[.,][0-9]++)(?:e[+-]?[0-9]++)?|inf(?:inity)?|nan)"
_NUMBER = re.compile(rf"[+-]?{_REAL}", re.I | re.A)
_COMPLEX = re.compile(rf"(?:([+-]?{_REAL}) ?(?=[+-]))?([+-]{{0,2}}) ?({_REAL})\*?[ij]", re.I | re.A)
_DECIBELS = re.compile(r" ?dBm?$", re.I)
_NO_READING = frozenset(["", "nan", "na", "n/a", "#n/a", "none", "null", "-", "--"])
_TRUTH = {"true": 1, "false": 0}


def real_number(cell: str) -> float | None:
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def whole_number(cell: str) -> int | None:
    value = real_number(cell)
    if value is None:
        return _TRUTH.get(cell.lower())
    return int(value) if value.is_integer() and abs(value) < 2**53 else None


def complex_number(cell: str) -> complex | None:
    """Read 1.5, 1+2j, (1+2j) or 1+2i."""
    if cell.startswith("(") and cell.endswith(")"):
        cell = cell[1:-1].strip()
    cell = cell.replace(",", ".")
    if match := _COMPLEX.fullmatch(cell):
        return complex(float(match[1] or 0), (-1) ** match[2].count("-") * float(match[3]))
    return real_number(cell)


def is_complex(cell: str) -> bool:
    return real_number(cell) is None and complex_number(cell) is not None


def reading(cell: str) -> float | None:
    """Read a power, which is NaN if the cell says that there is none."""
    return math.nan if is_blank(cell) else real_number(_DECIBELS.sub("", cell))


def complex_reading(cell: str) -> complex | None:
    """Read a gain, which is NaN if the cell says that there is none."""
    if is_blank(cell):
        return math.nan
    # A spreadsheet may put a negative number in brackets, as Python does a complex one.
    return None if re.fullmatch(r"\([^ijIJ]*\)", cell) else complex_number(cell)


def is_blank(cell: str) -> bool:
    return cell.lower() in _NO_READING


def is_prefixed_hex(cell: str) -> bool:
    return HEX_WORD.match(cell) is not None


def is_value(cell: str) -> bool:
    """Tell data from the words of a title or header."""
    if is_blank(cell):
        return False
    return (
        reading(cell) is not None
        or is_prefixed_hex(cell)
        or cell.lower() in _TRUTH
        or complex_number(cell) is not None
        or re.fullmatch(r"[\[(]?[0-9][0-9 ,;]*[\])]?|[0-9][0-9a-fA-F]{3,}", cell) is not None
    )


SPACES = " "

_QUOTED = re.compile(r'"[^"]*+"')
_PADDED = re.compile(r"(?<=[,;])\t")
# A unit in brackets stays with the name before it.
_WORD = re.compile(r'"([^"]*+)"|(\S+(?: [(\[][A-Za-z]+[)\]])?)')


def _likely_separators(lines: Sequence[str]) -> list[str]:
    """Return the separators that most lines hold, likeliest first."""
    numeric = [line for line in lines if re.search("[0-9]", line)]
    bare = [_PADDED.sub("", _QUOTED.sub("x", line)).strip(" ") for line in numeric]
    found = [mark for mark in "\t;|," if 2 * sum(mark in line for line in bare) > len(bare)]
    with_commas = [line for line in bare if "," in line]
    if found == [","] and 2 * sum(map(_has_only_decimal_commas, with_commas)) > len(with_commas):
        return [SPACES]
    # A short table may have more titles than rows.
    return found or [SPACES, *(mark for mark in "\t;|," if any(mark in line for line in bare))]


def _split_cells(line: str, separator: str) -> list[str]:
    """Split one line alone, so that a torn quote cannot swallow the lines after it."""
    if separator == SPACES:
        return [(quoted or word).strip() for quoted, word in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return [cell.strip().removeprefix('"').removesuffix('"') for cell in line.split(separator)]
    return [cell.strip() for cell in cells]


def _has_only_decimal_commas(line: str) -> bool:
    words = line.split()
    return len(words) > 1 and all(
        word.strip(",") == word and complex_number(word) is not None
        for word in words
        if "," in word
    )


_GLANCE_BYTES = 1 << 18
_SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 400_000
_MOST_EXPLAINED = 10
# Neither hex after ! or #, nor a spreadsheet's #N/A or #REF!, is a comment.
_COMMENT = re.compile(r'\s*+"?(?:[#!](?!0[xX]|N/A|[A-Z/0]++[!?])|%|//|```)')
_TRAILING_COMMENT = re.compile(r"\s#\s.*")
_EMPTY = re.compile(r'[\s,;|"]*+')
_UNIT = re.compile(r"[(\[].*[)\]]|dBm?|m?W|[mun]?s|[kMG]?Hz|deg|-|")
_RESPELLED = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


Lines = list[tuple[int, str]]  # each with its number, from 1


class Row(NamedTuple):
    line: int
    cells: list[str]


class TornRow(Exception):
    """A row cannot be read; the message says why."""


@dataclass
class Table:
    """Rows of equal length. Without a header, `names` are the columns' numbers, from 1."""

    names: list[str]
    has_header: bool
    rows: list[Row] = field(default_factory=list)
    torn: dict[int, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    unread: int = 0  # of a large file's ends: a low estimate of the rows between them

    def title(self, column: int) -> str:
        return f"column {label(self.names[column] or str(column + 1))}"

    def whole_number(self, row: Row, column: int) -> int:
        if (number := whole_number(cell := row.cells[column])) is None:
            raise TornRow(f"{self.title(column)} holds {quote(cell)}, not a whole number")
        return number

    def sample(self, column: int) -> list[str]:
        """Return the cells that are not blank in some rows from all over the table."""
        step = len(self.rows) // 100 + 1 | 1
        cells = [row.cells[column] for row in self.rows[::step]]
        if all(map(is_blank, cells)):
            cells = [row.cells[column] for row in self.rows]
        return [cell for cell in cells if not is_blank(cell)]

    def report(self, kept: int) -> list[str]:
        """Return warnings about torn rows, unless so few were `kept` that the reading is wrong."""
        lines = sorted(self.torn)
        if len(lines) > kept:
            fault = f"line {lines[0]}: {self.torn[lines[0]]}"
            rows = f"{len(lines) + kept} rows{' at its ends' * bool(self.unread)}"
            raise BadInput(f"{len(lines)} of {rows} cannot be read; {fault}")
        warnings = [f"skipped line {n}: {self.torn[n]}" for n in lines[:_MOST_EXPLAINED]]
        if rest := lines[_MOST_EXPLAINED:]:
            warnings.append(f"also skipped these lines: {', '.join(map(str, rest))}")
        return warnings + self.doubts


class _Layout(NamedTuple):
    separator: str
    width: int
    names: list[str] | None
    first_line: int
    clean: float  # the share of cells that are one value each


class TextFile:
    def __init__(self, file: IO[bytes], size: int) -> None:
        limits.require(size, limits.TEXT_BYTES, "bytes of text")
        self._file, self.size = file, size
        head = file.read(_GLANCE_BYTES)
        # Enough lines to find the header among, however long they are.
        while _count_lines(head) < 8 and len(head) < min(size, 8 * limits.LINE_CHARACTERS):
            head += file.read(len(head)) or b"\n"
        self._head, self.start = head, decode_text(head)
        if sum(c < " " and c not in "\t\n\f\x1b" for c in self.start[:256]) > 4:
            raise BadInput("not an .npz, .mat or text file")

    def text(self) -> str:
        self._file.seek(0)
        return decode_text(self._file.read(self.size))

    def table(self, judge: Callable[[Table], object]) -> Table:
        """Return the table. Of a large file, `judge` may first refuse the first and last rows."""
        if self.size > 2 * len(self._head):
            self._file.seek(0)
            count = 0
            while chunk := self._file.read(1 << 22):
                count += _count_lines(chunk)
            limits.require(count, limits.LINES, "lines")
            first = split_lines(self.start)[:-1]
            self._file.seek((self.size - len(self._head)) // 4 * 4)
            last = split_lines(decode_text(self._head[:4] + self._file.read()))[1:-1]
            lines = [*enumerate(first, 1), *enumerate(last, count - len(last) + 1)]
            if _content(lines[: len(first)])[7:]:
                ends = _parse(lines, count)
                ends.unread = int(0.99 * (count - len(lines)) * len(ends.rows) / len(lines))
                judge(ends)
        text = self.text()
        table = _parse([*enumerate(split_lines(text), 1)], count := text.count("\n") + 1)
        if len(table.rows) > 1 and table.rows[-1].line == count and text[-1].isalnum():
            _check_unfinished_row(table)
        return table


def _count_lines(data: bytes) -> int:
    return data.count(b"\n") or data.count(b"\r")


def _content(lines: Lines) -> Lines:
    return [
        (number, _TRAILING_COMMENT.sub("", line) if "#" in line and '"' not in line else line)
        for number, line in lines
        if not _EMPTY.fullmatch(line) and not _COMMENT.match(line)
    ]


def _parse(lines: Lines, count: int) -> Table:
    """Return the table in these of a file's `count` lines."""
    sample = _first_lines(content := _content(lines))
    separators = _likely_separators([line for _, line in sample])
    layouts = [found for mark in separators if (found := _layout(sample, lines, mark))]
    if not layouts:
        raise BadInput("it has no rows of values")
    # A separator may also stand within cells. The right one leaves the most of them as values.
    layout = max(layouts, key=lambda found: (bool(found.names) and found.width > 1, found.clean))
    limits.require(layout.width * count * len(content) // len(lines), limits.CELLS, "cells")
    numbers = [str(column + 1) for column in range(layout.width)]
    table = Table(layout.names or numbers, layout.names is not None)
    for number, line in content:
        if number >= layout.first_line:
            _add_row(table, Row(number, _split_cells(line, layout.separator)))
    if not table.rows:
        table.report(0)
        raise BadInput("it has no rows of values")
    return table


def respelled(text: str) -> str:
    """Return plain characters for a word processor's or an East Asian keyboard's."""
    for written, meant in _RESPELLED.items():
        text = text.replace(written, meant)
    if re.search("[\uff01-\uff5e]", text):
        text = text.translate(_FULL_WIDTH)
    return text


def split_lines(text: str) -> list[str]:
    limits.require(text.count("\n"), limits.LINES, "lines")
    lines = respelled(text).split("\n")
    limits.require(max(map(len, lines)), limits.LINE_CHARACTERS, "characters in one line")
    return lines


def _first_lines(content: Lines) -> Lines:
    characters = 0
    for count, (_, line) in enumerate(content[:_SAMPLE_LINES]):
        characters += len(line)
        if characters > _SAMPLE_CHARACTERS and count >= 6:
            return content[:count]
    return content[:_SAMPLE_LINES]


def _layout(sample: Lines, lines: Lines, separator: str) -> _Layout | None:
    rows = [Row(number, _split_cells(line, separator)) for number, line in sample]
    limits.require(max((len(row.cells) for row in rows), default=0), limits.COLUMNS, "columns")
    data = [row for row in rows if any(map(is_value, row.cells))]
    if not data:
        return None
    lengths = Counter(len(row.cells) for row in data)
    length = max(lengths, key=lambda n: (lengths[n], n))
    data = [row for row in data if len(row.cells) == length]
    values = [[is_value(cell) for cell in row.cells] for row in data]
    usual = [i for i, column in enumerate(zip(*values, strict=True)) if 2 * sum(column) > len(data)]
    whole = (row for row, has in zip(data, values, strict=True) if all(has[i] for i in usual))
    first = next(whole, data[0])
    filled = Counter(len(_trimmed(row.cells)) for row in data).most_common(1)[0][0]
    widths = range(filled, length + 1)
    cells = [cell for row in data[:20] for cell in row.cells[:filled]]
    clean = sum(is_value(c) and not re.search("[xX].*[,;|\t]", c) for c in cells) / len(cells)

    above = [row for row in rows if row.line < first.line]
    if header := _header(above, widths) or _commented_header(lines, first, separator, widths):
        return _Layout(separator, len(header.cells), header.cells, header.line + 1, clean)
    start = next(filter(_is_torn_row, above), first)
    width = max(len(_trimmed(row.cells)) for row in data)
    return _Layout(separator, width, None, start.line, clean)


def _is_torn_row(row: Row) -> bool:
    """With no header to end the titles, a bad first row must not pass for one."""
    return is_value(row.cells[0]) or 2 * sum(map(is_value, row.cells)) > len(row.cells)


def _header(above: list[Row], widths: range) -> Row | None:
    fitting = [Row(n, _trimmed(cells)) for n, cells in above if _names(_trimmed(cells), widths)]
    worded = [row for row in fitting if not any(map(is_value, row.cells))] or fitting
    named = [row for row in worded if not all(map(_UNIT.fullmatch, row.cells))] or worded
    if not named:
        return None
    header = named[-1]
    below = next((row for row in above if row.line > header.line), None)
    if below is None or not all(map(_UNIT.fullmatch, below.cells)):
        return header
    units = below.cells + [""] * len(header.cells)
    names = [f"{name} {unit}".strip(" -") for name, unit in zip(header.cells, units, strict=False)]
    return Row(below.line, names)


def _commented_header(lines: Lines, first: Row, separator: str, widths: range) -> Row | None:
    """numpy.savetxt writes its header as a comment."""
    for number, line in lines[: first.line - 1][:-4:-1]:
        if mark := _COMMENT.match(line):
            cells = _trimmed(_split_cells(line[mark.end() :].strip(" "), separator))
            if len(cells) > 1 and _names(cells, widths):
                return Row(number, cells)
    return None


def _names(cells: list[str], widths: range) -> bool:
    """Tell whether these could name the columns. pandas names them by counting."""
    numbers = [cell for cell in cells if is_value(cell)]
    countings = [[str(start + i) for i in range(len(numbers))] for start in (0, 1)]
    words = sum(not is_blank(cell) for cell in cells) - len(numbers)
    return (
        len(cells) in widths
        and (not numbers or (len(numbers) > 1 and numbers in countings))
        and (words > 0 or cells[0] == "")
    )


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _add_row(table: Table, row: Row) -> None:
    width = len(table.names)
    cells = row.cells[:width]
    if len(cells) < width or any(row.cells[width:]):
        count = len(_trimmed(row.cells))
        table.torn[row.line] = f"it has {counted(count, 'cell')}; expected {width}"
    elif not table.has_header or cells[0] not in table.names or set(cells) != set(table.names):
        table.rows.append(Row(row.line, cells))
    elif cells != table.names:  # the same header again is only a run appended to the file
        raise BadInput(f"line {row.line} puts the columns in another order; split the file there")


def _check_unfinished_row(table: Table) -> None:
    """A writer that was stopped may leave a last value that is cut short, yet still a number."""
    line, cells = table.rows[-1]
    lengths = [len(row.cells[-1]) for row in table.rows[-200:-1] if row.cells[-1]]
    fault = "it has no line end, and its last value is shorter than others"
    if len(lengths) >= 8 and 0 < len(cells[-1]) < min(lengths) - 1:
        table.torn[table.rows.pop().line] = fault
    elif 0 < len(cells[-1]) < max(lengths, default=0):
        table.doubts.append(f"line {line} was read, but may be cut short: {fault}")
