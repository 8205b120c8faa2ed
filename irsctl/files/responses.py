"""A log's complex readings: an array, or columns of a table. Each receiver's are (probes, F)."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.arrays import ArrayFile
from irsctl.files.columns import mostly, select_columns, titles, words_of
from irsctl.files.limits import label
from irsctl.files.options import LogOptions
from irsctl.files.tables import Row, Table, TornRow, complex_reading, is_complex
from irsctl.model.channel import LARGEST_AMPLITUDE, MAX_USERS, Complex, Real
from irsctl.text import quote

_NAME = re.compile(r"channel( (re|real|im|imag))?")
_IMAGINARY, _REAL = re.compile(r"\b(im|imag)\b"), re.compile(r"\b(re|real)\b")
_SHAPES = "(probes, receivers) or (probes, receivers, subcarriers)"


def by_receiver(values: NDArray[Any], name: str, options: LogOptions) -> dict[str, Complex]:
    """Check readings of shape (probes[, K][, F]), and name their receivers."""
    shape, subcarriers = values.shape, options.subcarriers
    if values.dtype.kind != "c":
        remedy = "expected complex gains; for powers, give --power"
        raise BadInput(f"{label(name)} holds values of type {values.dtype}; {remedy}")
    if values.ndim < 3:
        values = values.reshape(len(values), -1, 1)
        if values.shape[1] == subcarriers:
            values = values.mT
    receivers, band = values.shape[1], values.shape[-1]
    other_band = subcarriers not in (None, band) and not options.band_ghz
    # More receivers than any system has are likelier to be subcarriers, on the wrong axis.
    could_be_a_band = receivers > max(MAX_USERS, band)
    has_band_axis_of_one = len(shape) >= 3 and band == 1
    if values.ndim > 3 or other_band or (could_be_a_band and not has_band_axis_of_one):
        given = f", and system.subcarriers = {subcarriers}" if subcarriers else ""
        remedy = "; for one receiver's band, set system.subcarriers" * (
            len(shape) < 3 and not given
        )
        raise BadInput(f"{label(name)} has shape {shape}{given}; expected {_SHAPES}{remedy}")
    limits.require(values.shape[1], limits.RECEIVERS, "receivers")
    if (np.abs(values) > LARGEST_AMPLITUDE).any():
        raise BadInput(f"{label(name)} holds a value beyond 3.4e38; write NaN for a missed reading")
    each = values.swapaxes(0, 1).astype(np.complex128)
    return {f"{name}[{user}]" if len(each) > 1 else name: own for user, own in enumerate(each)}


def array_of(file: ArrayFile, name: str, probes: int) -> NDArray[Any]:
    """Return an array with its probes first."""
    shape = file.shape(name)
    if shape[:1] == (probes,) and 0 not in shape:
        return file.read(name)
    if len(shape) == 2 and shape[1] == probes and shape[0]:
        return file.read(name).T
    raise BadInput(f"{label(name)} has shape {shape}; expected {_SHAPES}, with {probes} probes")


def frequencies_in(file: ArrayFile, count: int) -> Real | None:
    if not (name := file.find("frequency_hz")):
        return None
    hertz = file.read(name).ravel()
    if hertz.dtype.kind not in "iuf" or len(np.unique(hertz[np.isfinite(hertz)])) != count:
        raise BadInput(f"{label(name)} must hold {count} different numbers, one per subcarrier")
    return hertz.astype(np.float64)


def channel_columns(table: Table, options: LogOptions) -> list[int]:
    """Return the columns of complex readings, if any. A `channel` may also be Wi-Fi's number."""
    if options.channel or options.power:
        return select_columns(table, options.channel, "--channel")
    named = [c for c, name in enumerate(table.names) if _NAME.fullmatch(words_of(name))]
    paired = any(_IMAGINARY.search(words_of(table.names[column])) for column in named)
    if paired:
        return [column for column in named if words_of(table.names[column]) != "channel"]
    return named if any(mostly(table, column, is_complex) for column in named) else []


def channel_layout(
    table: Table, columns: Sequence[int]
) -> tuple[list[int], list[list[int | None]]]:
    """Return the shape that the numbers in the names give, and each value's one or two columns."""
    places: dict[tuple[int, ...], list[int | None]] = {}
    for order, column in enumerate(columns):
        name = table.names[column]
        place = tuple(map(int, re.findall("[0-9]{1,9}", name))) if table.has_header else (order,)
        pair, part = places.setdefault(place, [None, None]), bool(_IMAGINARY.search(words_of(name)))
        if pair[part] is not None:
            raise BadInput(f"{table.title(column)} has the same numbers as another of the channel")
        pair[part] = column
    shape = [len(set(axis)) for axis in zip(*places, strict=False)]
    halves = any(
        real is None or (imaginary is None and _REAL.search(words_of(table.names[real])))
        for real, imaginary in places.values()
    )
    if (
        halves
        or len(set(map(len, places))) > 1
        or len(shape) > 2
        or math.prod(shape) != len(places)
    ):
        raise BadInput(
            f"{titles(table, columns)} must be one for each receiver and subcarrier, as in "
            "channel_0_12, or pairs that end in _re and _im"
        )
    return shape, [places[place] for place in sorted(places)]


def channel_reader(table: Table, columns: Sequence[int]) -> Callable[[Row], Complex]:
    """Return what reads a row, or raises TornRow."""
    shape, pairs = channel_layout(table, columns)

    def number(row: Row, column: int | None) -> complex:
        if column is None:
            return 0
        if (value := complex_reading(cell := row.cells[column])) is None:
            raise TornRow(f"{table.title(column)} holds {quote(cell)}, not a number")
        return value

    return lambda row: np.reshape(
        [number(row, re) + 1j * number(row, im) for re, im in pairs], shape
    )
