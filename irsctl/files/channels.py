"""The files of channels that `solve` reads: named arrays, or a table."""

import cmath
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.arrays import ArrayFile
from irsctl.files.limits import label, listing, naming
from irsctl.files.opening import open_input
from irsctl.files.options import AXES, NO_DIRECT_PATH, ChannelOptions
from irsctl.files.tables import Row, Table, TornRow, complex_number, read_table, real_number
from irsctl.model.channel import (
    LARGEST_AMPLITUDE,
    Complex,
    as_numbers,
    check_state_count,
    check_values,
    join_states,
)
from irsctl.text import counted, quote

ROLE_AXES = {"h": AXES[:2], "cascaded": AXES, "g": ("states", "elements"), "r": AXES}


USERS = 2


class _Found(NamedTuple):
    """Attributes:
    arrays: linear amplitude gains by role, with `ROLE_AXES`, for the two chosen users.
    users_in_file: how many there were to choose from.
    users: the two that were chosen.
    how: how the file was read, unless it had the documented layout.
    """

    arrays: dict[str, NDArray[np.inexact]]
    users_in_file: int
    users: tuple[int, int]
    how: str | None


def _choose_roles(
    options: ChannelOptions, find: Callable[[str], str | None], present: Sequence[str], noun: str
) -> dict[str, str]:
    """Return the file's name for h, and for cascaded or for g and r."""
    given = options.names
    separate = bool(given.keys() & {"g", "r"})
    if not separate and "cascaded" not in given and not find("cascaded"):
        separate = bool(find("g") or find("r"))
    roles = ["h", "g", "r"] if separate else ["h", "cascaded"]
    if given.get("h") == NO_DIRECT_PATH:
        roles.remove("h")
    names: dict[str, str] = {}
    for role in roles:
        if (name := find(given.get(role, role))) is None:
            remedy = {
                "h": f", or --name h={NO_DIRECT_PATH} if there is no direct path",
                "cascaded": ", or --name g=NAME --name r=NAME for separate channels",
            }.get(role, "")
            raise BadInput(
                f"the {noun} {label(given.get(role, role))} is missing; "
                f"the file has {listing(present)}. Give --name {role}=NAME{remedy}"
            )
        if name in names.values():
            raise BadInput(f"{label(name)} would be read twice; give each role its own --name")
        names[role] = name
    return names


def _choose_users(count: int, states: int, options: ChannelOptions, source: str) -> tuple[int, int]:
    found = f"{source}: {counted(count, 'user')} in {counted(states, 'state')}"
    if count < USERS:
        raise BadInput(f"{found}; the schemes need {USERS} users")
    if options.users is None and count > USERS:
        raise BadInput(f"{found}; the schemes serve {USERS}, so pick a pair, as in --users 0,1")
    users = options.users or (0, 1)
    if max(users) >= count:
        raise BadInput(f"{found}; --users takes 0 to {count - 1}, not {max(users)}")
    return users


class ChannelFile(NamedTuple):
    """Attributes:
    csi: checked linear amplitude gains, shape (S, 2, 1 + N).
    reading: how the file was read, unless it had the documented layout.
    warnings: what was skipped or is in doubt.
    """

    csi: Complex
    reading: str | None
    warnings: list[str]


def read_channels(path: Path, elements: int, options: ChannelOptions | None = None) -> ChannelFile:
    options = options or ChannelOptions()
    warnings: list[str] = []
    with naming(path, warnings) as own, open_input(path) as content:
        if isinstance(content, str):
            channels = _read_channel_table(read_table(content), elements, options, own)
        else:
            channels = _read_channel_arrays(content, elements, options)
        arrays = channels.arrays
        if "r" in arrays:
            cascaded = np.multiply(arrays["r"].conj(), arrays["g"][:, None], dtype=np.complex128)
        else:
            cascaded = arrays["cascaded"]
        csi = join_states(
            arrays.get("h", np.zeros((len(cascaded), USERS))), cascaded, USERS, elements
        )
        if not csi.imag.any():  # more likely magnitudes or decibels than channels
            own.append("no value has an imaginary part; they were read as real amplitude gains")
    return ChannelFile(csi, _describe(channels, len(csi)), warnings)


def _describe(channels: _Found, states: int) -> str | None:
    if channels.how is None:
        return None
    first, second = channels.users
    parts = [
        f"{channels.how}: {counted(states, 'state')}",
        f"users {first} and {second} of {channels.users_in_file}",
    ]
    if "r" in channels.arrays:
        parts.append("cascaded = conj(r) g")
    if "h" not in channels.arrays:
        parts.append("no direct path")
    return "; ".join(parts)


Shape = tuple[int, ...]

_USUAL_ORDERS = (
    AXES,
    ("states", "elements", "users"),
    ("users", "elements", "states"),
    ("elements", "users", "states"),
)


class _Layout(NamedTuple):
    order: tuple[str, ...]
    sizes: dict[str, int]

    def axes(self, role: str) -> list[str]:
        return [axis for axis in self.order if axis in ROLE_AXES[role]]

    def shape(self, role: str) -> Shape:
        return tuple(self.sizes[axis] for axis in self.axes(role))

    def fits(self, role: str, shape: Shape) -> bool:
        # MATLAB drops and adds axes of length 1 freely.
        fixed_g = role == "g" and _long(shape) == _long((self.sizes["elements"],))
        return fixed_g or _long(shape) == _long(self.shape(role))


def _read_channel_arrays(file: ArrayFile, elements: int, options: ChannelOptions) -> _Found:
    names = _choose_roles(options, file.find, file.names, "array")
    shapes = {role: file.shape(name) for role, name in names.items()}
    layout = _choose_layout(names, shapes, elements, options)
    sizes = layout.sizes
    main = "r" if "r" in names else "cascaded"
    source = " and ".join(f"{label(names[role])} has shape {shapes[role]}" for role in names)
    users = _choose_users(sizes["users"], sizes["states"], options, source)
    check_state_count(label(names[main]), sizes["states"], USERS, elements)
    arrays = {
        role: _arrange(label(name), file.read(name), role, layout, users)
        for role, name in names.items()
    }
    documented = layout.order == AXES and names == {"h": "h", "cascaded": "cascaded"}
    plain = documented and len(shapes[main]) == 3 and options.users is None
    how = f"{label(names[main])} {shapes[main]} with axes {','.join(layout.order)}"
    return _Found(arrays, sizes["users"], users, None if plain else how)


def _choose_layout(
    names: Mapping[str, str], shapes: dict[str, Shape], elements: int, options: ChannelOptions
) -> _Layout:
    axes = options.axes
    main = "r" if "r" in names else "cascaded"
    shape, name = shapes[main], label(names[main])
    orders = (axes,) if axes else (AXES,) if _is_documented(names, shapes) else _USUAL_ORDERS
    possible = [found for order in orders for found in _layouts(order, shape, elements)]
    if not possible:
        expected = ", ".join(axes or AXES).replace("elements", str(elements))
        others = "" if axes else ", or those axes in another order"
        why = f"for surface.elements = {elements} and 1 or more states"
        raise BadInput(f"{name} has shape {shape}; expected ({expected}){others}, {why}")
    fitting = [found for found in possible if all(found.fits(*item) for item in shapes.items())]
    if not fitting:
        nearest = min(possible, key=lambda found: found.sizes["users"] != USERS)
        role = next(role for role in shapes if not nearest.fits(role, shapes[role]))
        raise BadInput(
            f"{label(names[role])} has shape {shapes[role]}; expected {nearest.shape(role)}, "
            f"since {name} has shape {shape}, read as --axes {','.join(nearest.order)}"
        )
    if options.users is None:  # a reading with more users could not be solved without it
        fitting = [found for found in fitting if found.sizes["users"] == USERS] or fitting
    distinct: dict[tuple[str, ...], _Layout] = {}
    for found in fitting:
        distinct.setdefault(tuple(axis for axis in found.order if found.sizes[axis] > 1), found)
    if len(distinct) > 1:
        choices = " or ".join(f"--axes {','.join(found.order)}" for found in distinct.values())
        raise BadInput(f"the axes of {name}, shape {shape}, are ambiguous; give {choices}")
    return fitting[0]


def _is_documented(names: Mapping[str, str], shapes: Mapping[str, Shape]) -> bool:
    """Tell the documented layout, and what `fit` writes, which no equal lengths make ambiguous."""
    if names != {"h": "h", "cascaded": "cascaded"} or len(shapes["cascaded"]) != 3:
        return False
    states, users, _ = shapes["cascaded"]
    return shapes["h"] == (states, users) and (users == USERS or states == 1)


def _layouts(order: tuple[str, ...], shape: Shape, elements: int) -> list[_Layout]:
    """Return the ways in which `shape` has these axes, where one of length 1 may be left out."""
    left_out: dict[int, list[tuple[str, ...]]] = {
        3: [()],
        2: [("states",), ("elements",)] if order[-1] == "elements" else [("states",)],
        1: [("states", "users")],
    }
    layouts = []
    for absent in left_out.get(len(shape), []):
        present = [axis for axis in order if axis not in absent]
        sizes = dict.fromkeys(absent, 1) | dict(zip(present, shape, strict=True))
        if sizes["elements"] == elements and sizes["states"] > 0:
            layouts.append(_Layout(order, sizes))
    return layouts


def _long(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _arrange(
    name: str, values: NDArray[Any], role: str, layout: _Layout, users: tuple[int, int]
) -> NDArray[np.inexact]:
    """Return checked values of the chosen users, with axes in the order of `ROLE_AXES`."""
    values = as_numbers(name, values)
    axes = layout.axes(role)
    shape = layout.shape(role)
    if _long(values.shape) != _long(shape):  # one g for all states
        shape = tuple(1 if axis == "states" else layout.sizes[axis] for axis in axes)
    order = [axes.index(axis) for axis in ROLE_AXES[role]]
    if role == "g":
        check_values(name, values)
        return values.reshape(shape).transpose(order)
    # Only the chosen users need be finite, but a fault is named by its place in the file.
    chosen = np.zeros(shape, bool)
    chosen.transpose(order)[:, list(users)] = True
    check_values(name, values, where=chosen.reshape(values.shape))
    return values.reshape(shape).transpose(order)[:, list(users)]


_PART = re.compile(r"^(re|im)(?:al|ag)?(?![a-z])|(?<![a-z])(re|im)(?:al|ag)?$")
_SPELLINGS = {"cascaded": "c"}

Places = NDArray[np.int64]


class _Quantity(NamedTuple):
    """One complex value a row: its numbers in the header, and its one or two columns."""

    numbers: tuple[int, ...]
    columns: dict[str, int]


def _read_channel_table(
    table: Table, elements: int, options: ChannelOptions, warnings: list[str]
) -> _Found:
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

    names = _choose_roles(options, find, table.names, "column")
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
    users = _choose_users(len(axes["users"]), len(axes["states"]), options, "the table has")
    arrays = {role: _gather(role, values[role], places[role], axes, rows) for role in names}
    arrays = {role: a if role == "g" else a[:, list(users)] for role, a in arrays.items()}
    whole = _whole_states(arrays, axes, users, bool(table.torn), warnings)
    how = f"columns {listing(list(names.values()))}"
    return _Found({role: a[whole] for role, a in arrays.items()}, len(axes["users"]), users, how)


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


def _read_bare(table: Table, elements: int, options: ChannelOptions, warnings: list[str]) -> _Found:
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
    users = _choose_users(USERS, sizes["states"], options, "the table has")
    csi = values.reshape(shape).transpose([options.axes.index(axis) for axis in AXES])
    csi = csi[:, list(users)]
    how = f"values in the order {','.join(options.axes)}"
    return _Found({"h": csi[..., 0], "cascaded": csi[..., 1:]}, USERS, users, how)
