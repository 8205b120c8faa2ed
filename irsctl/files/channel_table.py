"""Channels from a table, where states, users and elements run along rows or columns."""

import cmath
import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.cells import complex_number, real_number
from irsctl.files.channel_roles import ROLE_AXES, Channels, choose_roles, choose_users
from irsctl.files.messages import label, listing
from irsctl.files.options import AXES, ChannelOptions
from irsctl.files.table import Row, Table, TornRow
from irsctl.model.channel import LARGEST_AMPLITUDE, USERS, Complex
from irsctl.text import counted, quote

_PART = re.compile(r"^(re|im)(?:al|ag)?(?![a-z])|(?<![a-z])(re|im)(?:al|ag)?$")
_SPELLINGS = {"cascaded": "c"}

Places = NDArray[np.int64]


class _Quantity(NamedTuple):
    """One complex value a row: its numbers in the header, and its one or two columns."""

    numbers: tuple[int, ...]
    columns: dict[str, int]


def read_channel_table(
    table: Table, elements: int, options: ChannelOptions, warnings: list[str]
) -> Channels:
    if not table.has_header:
        return _read_bare(table, elements, options, warnings)
    if options.axes:
        raise BadInput("its header names the axes, so --axes does not apply")
    lowered = [name.lower().removesuffix("s") + "s" for name in table.names]
    keys = {axis: lowered.index(axis) for axis in AXES if axis in lowered}
    stems = {name: _stem(name) for name in options.names.values()}

    def find(name: str) -> str | None:
        spellings = (name, _SPELLINGS.get(name, name))
        return next((n for n in spellings if _quantities(table, stems.get(n, n))), None)

    names = choose_roles(options, find, table.names, "column")
    quantities = {role: _quantities(table, stems.get(n, n)) for role, n in names.items()}
    rows, labels, values = _read_rows(table, list(keys.values()), quantities)
    warnings += table.report(len(rows))

    along_rows = dict(zip(keys, labels.T, strict=True))
    _add_implied_axis(table, along_rows, quantities, len(rows))
    places = {role: _places(role, quantities[role], along_rows, table) for role in quantities}
    known = places["r" if "r" in names else "cascaded"]
    axes = {axis: np.unique(known[axis]) for axis in AXES}
    if len(axes["elements"]) != elements or np.ptp(axes["elements"]) != elements - 1:
        found = f"numbered {axes['elements'][0]} to {axes['elements'][-1]}"
        found = f"{counted(len(axes['elements']), 'element')}, {found}"
        raise BadInput(f"it has {found}; expected surface.elements = {elements}, with no gap")
    limits.require(math.prod(map(len, axes.values())), limits.ARRAY_VALUES, "values")
    users = choose_users(len(axes["users"]), len(axes["states"]), options, "the table has")
    arrays = {role: _gather(role, values[role], places[role], axes, rows) for role in names}
    arrays = {role: a if role == "g" else a[:, list(users)] for role, a in arrays.items()}
    whole = _whole_states(arrays, axes, users, bool(table.torn), warnings)
    how = f"columns {listing(list(names.values()))}"
    return Channels({role: a[whole] for role, a in arrays.items()}, len(axes["users"]), users, how)


def _stem(name: str) -> str:
    return re.sub(r"[\W_]+", " ", name.lower()).strip()


def _quantities(table: Table, stem: str) -> list[_Quantity]:
    """Find the columns named like c0_12_re, Re(c[0][12]) or c_0_12."""
    found: dict[tuple[int, ...], dict[str, int]] = {}
    for column, name in enumerate(table.names):
        part = _PART.search(words := _stem(name))
        rest = _PART.sub("", words, count=1).strip()
        if not rest.startswith(stem) or not re.fullmatch(r"( ?[0-9]{1,9}+)*", rest[len(stem) :]):
            continue
        columns = found.setdefault(tuple(map(int, rest[len(stem) :].split())), {})
        if columns.setdefault(part[1] or part[2] if part else "whole", column) != column:
            raise BadInput(f"{table.title(column)} is there twice")
    for columns in found.values():
        if set(columns) not in ({"whole"}, {"re", "im"}):
            title = table.title(next(iter(columns.values())))
            raise BadInput(f"{title} needs exactly one real and one imaginary part")
    return [_Quantity(*item) for item in found.items()]


def _read_rows(
    table: Table, keys: list[int], quantities: dict[str, list[_Quantity]]
) -> tuple[list[Row], Places, dict[str, Complex]]:
    """Return the sound rows, their keys (rows, keys), and each role's values (rows, quantities)."""
    rows: list[Row] = []
    labels = np.empty((len(table.rows), len(keys)), np.int64)
    values = {role: np.empty((len(table.rows), len(q)), complex) for role, q in quantities.items()}
    for row in table.rows:
        try:
            labels[len(rows)] = [table.whole_number(row, column) for column in keys]
            for role, block in values.items():
                block[len(rows)] = [_value(table, row, q.columns) for q in quantities[role]]
            rows.append(row)
        except TornRow as fault:
            table.torn[row.line] = str(fault)
    return rows, labels[: len(rows)], {role: block[: len(rows)] for role, block in values.items()}


def _value(table: Table, row: Row, columns: dict[str, int]) -> complex:
    total = 0j
    for part, column in columns.items():
        cell = row.cells[column]
        value = complex_number(cell) if part == "whole" else real_number(cell)
        if value is None:
            raise TornRow(f"{table.title(column)} holds {quote(cell)}, not a number")
        if not cmath.isfinite(value) or max(abs(value.real), abs(value.imag)) > LARGEST_AMPLITUDE:
            fault = "beyond the limit of 3.4e38" if cmath.isfinite(value) else "not finite"
            raise BadInput(f"line {row.line}, {table.title(column)}: {quote(cell)} is {fault}")
        total += value * 1j if part == "im" else value
    return total


def _add_implied_axis(
    table: Table, along_rows: dict[str, Places], quantities: dict[str, list[_Quantity]], rows: int
) -> None:
    """Number the rows where no column does: as states, or as users if nothing else names those."""
    numbers = len(quantities.get("r", quantities.get("cascaded", []))[0].numbers)
    implied = "states"
    if "users" not in along_rows and numbers + ("elements" in along_rows) < 2:
        implied = "users"
        along_rows.setdefault("states", np.zeros(rows, np.int64))
    if implied in along_rows:
        return
    if table.torn and along_rows:
        line = min(table.torn)
        fault = f"line {line} is torn ({table.torn[line]})"
        raise BadInput(f"{fault}, and with no {implied[:-1]} column the rest cannot be matched up")
    seen: Counter[tuple[int, ...]] = Counter()
    counts = np.empty(rows, np.int64)
    for row in range(rows):
        key = tuple(column[row] for column in along_rows.values())
        counts[row] = seen[key]
        seen[key] += 1
    along_rows[implied] = counts


def _places(
    role: str, quantities: list[_Quantity], along_rows: dict[str, Places], table: Table
) -> dict[str, Places]:
    """Return each axis's labels, of shape (rows, 1) or (1, quantities)."""
    in_header = [axis for axis in ROLE_AXES[role] if axis not in along_rows]
    for quantity in quantities:
        if len(quantity.numbers) != len(in_header):
            wanted = " and then ".join(f"the {axis[:-1]}'s number" for axis in in_header)
            title = table.title(next(iter(quantity.columns.values())))
            raise BadInput(f"the name of {title} should hold {wanted or 'no number'}")
    numbers = np.array([quantity.numbers for quantity in quantities], np.int64)
    places = {axis: along_rows[axis][:, None] for axis in ROLE_AXES[role] if axis in along_rows}
    return places | {axis: numbers[None, :, i] for i, axis in enumerate(in_header)}


def _gather(
    role: str, values: Complex, places: dict[str, Places], axes: dict[str, Places], rows: list[Row]
) -> Complex:
    """Put each value in its place; places that get none hold NaN."""
    for axis, labels in places.items():
        if len(strangers := np.setdiff1d(labels, axes[axis])):
            raise BadInput(f"{role} has {axis[:-1]} {strangers[0]}, which the other columns lack")
    index = tuple(np.searchsorted(axes[axis], places[axis]) for axis in ROLE_AXES[role])
    array = np.full([len(axes[axis]) for axis in ROLE_AXES[role]], np.nan, complex)
    array[index] = values
    if (differs := (array[index] != values).any(axis=1)).any():
        same = " and ".join(axis[:-1] for axis in ROLE_AXES[role])
        line = rows[int(differs.argmax())].line
        raise BadInput(f"line {line} and a later one give different {role} for the same {same}")
    return array


def _whole_states(
    arrays: dict[str, Complex],
    axes: dict[str, Places],
    users: tuple[int, int],
    torn: bool,
    warnings: list[str],
) -> NDArray[np.bool_]:
    whole = np.ones(len(axes["states"]), bool)
    for role, array in arrays.items():
        whole &= ~np.isnan(array).reshape(len(array), -1).any(axis=1)
        if not whole.any() or not (torn or whole.all()):
            labels = axes | {"users": axes["users"][list(users)]}
            gap = zip(ROLE_AXES[role], np.argwhere(np.isnan(array))[0], strict=True)
            place = ", ".join(f"{axis[:-1]} {labels[axis][i]}" for axis, i in gap)
            raise BadInput(f"{label(role)} has no value for {place}")
    if not whole.all():
        lost = listing([str(state) for state in axes["states"][~whole]])
        warnings.append(f"left out the states that torn rows left incomplete: {lost}")
    return whole


def _read_bare(
    table: Table, elements: int, options: ChannelOptions, warnings: list[str]
) -> Channels:
    """Read complex cells, row by row, as two users' h and cascaded, with h as a first element."""
    if options.axes is None or options.names or not re.search("[ij]", str(table.rows[0].cells)):
        raise BadInput(
            f"no header names its {len(table.names)} columns; add one, such as "
            "state,user,h_re,h_im,c0_re,c0_im,... For complex cells such as 1+2j, with each "
            "user's h before its elements, --axes states,users,elements can give their order"
        )
    columns = [_Quantity((), {"whole": column}) for column in range(len(table.names))]
    rows, _, read = _read_rows(table, [], {"all": columns})
    values, per_state = read["all"], USERS * (1 + elements)
    if table.torn and (options.axes[0] != "states" or len(columns) != per_state):
        line = min(table.torn)
        raise BadInput(f"line {line} is torn ({table.torn[line]}), which would shift the rest")
    warnings += table.report(len(rows))
    sizes = {"states": values.size // per_state, "users": USERS, "elements": 1 + elements}
    shape = [sizes[axis] for axis in options.axes]
    if values.size % per_state or len(columns) not in (shape[2], shape[1] * shape[2]):
        wanted = f"{USERS} users with h and surface.elements = {elements}"
        raise BadInput(f"{len(rows)} rows of {len(columns)} values do not fit --axes for {wanted}")
    users = choose_users(USERS, sizes["states"], options, "the table has")
    csi = values.reshape(shape).transpose([options.axes.index(axis) for axis in AXES])
    csi = csi[:, list(users)]
    how = f"values in the order {','.join(options.axes)}"
    return Channels({"h": csi[..., 0], "cascaded": csi[..., 1:]}, USERS, users, how)
