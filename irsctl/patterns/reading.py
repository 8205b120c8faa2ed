"""From what a user typed to a checked pattern."""

import io
import os
import zipfile
import zlib
from collections.abc import Sequence

import numpy as np

from irsctl.config.surface import SurfaceTable
from irsctl.errors import ConfigError
from irsctl.model.channel import Patterns
from irsctl.model.layout import Layout
from irsctl.patterns.hexadecimal import HEX_WORD, from_hex
from irsctl.patterns.named import NAMES, named_pattern
from irsctl.patterns.text_file import Candidates, patterns_in_array, patterns_in_text
from irsctl.text import decode_text, quote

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
