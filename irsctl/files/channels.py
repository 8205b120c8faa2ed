"""The files of channels that `solve` reads: named arrays, or a table."""

import cmath
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.arrays import ArrayFile, Shape, Variable, long_axes
from irsctl.files.limits import label, listing, naming
from irsctl.files.opening import open_input
from irsctl.files.options import ANTENNAS, AXES, NO_DIRECT_PATH, ChannelOptions
from irsctl.files.tables import Row, Table, TextFile, TornRow, complex_number, real_number
from irsctl.model.channel import LARGEST_AMPLITUDE, MAX_USERS, Complex, as_numbers, check_values
from irsctl.text import counted, quote

ROLE_AXES = {"h": AXES[:2], "cascaded": AXES, "g": ("states", "elements"), "r": AXES}
_USUAL_ORDERS = (
    AXES,
    ("states", "elements", "users"),
    ("users", "elements", "states"),
    ("elements", "users", "states"),
)
_CONVENTIONS = (
    "took the channel as h + sum(conj(r) u g), and a wrong convention gives wrong patterns. "
    "Give --conjugate r if this one is right, --conjugate none for h + sum(r u g), or "
    "--conjugate h,r for conj(h) + sum(conj(r) u g)"
)


class ChannelFile(NamedTuple):
    csi: Complex  # checked linear amplitude gains, shape (S, K, 1 + N)
    reading: str | None  # how the file was read, unless it had the documented layout
    warnings: list[str]  # what was skipped or is in doubt


# Arrays by role, with `ROLE_AXES`, for the chosen users; and how they were found, if of note.
_Found = tuple[dict[str, NDArray[np.inexact]], str]


class _Request(NamedTuple):
    users: int
    elements: int
    options: ChannelOptions
    warnings: list[str]

    def choose_users(self, count: int, states: int, source: str) -> tuple[list[int], str]:
        """Return the users to take, and a description of that choice."""
        found = f"{source}: {counted(count, 'user')} in {counted(states, 'state')}"
        if count < self.users or (count > self.users and self.options.users is None):
            pick = f", or pick with --users {','.join(map(str, range(self.users)))}"
            remedy = f"change it{pick if count > self.users else ''}"
            if self.users == states == 1:
                remedy += ". If they are states, give --axes states,elements or elements,states"
            raise BadInput(f"{found}, but system.users = {self.users}; {remedy}")
        if max(users := list(self.options.users or range(count))) >= count:
            raise BadInput(f"{found}; --users takes 0 to {count - 1}, not {max(users)}")
        limits.require(states * self.users * (1 + self.elements), limits.ARRAY_VALUES, "values")
        *others, last = map(str, users)
        taken = f"users {', '.join(others)} and {last}" if others else f"user {last}"
        return users, f"{counted(states, 'state')}; {taken} of {count}"

    def rows_are_states(self, rows: int) -> bool:
        """Tell whether an axis without a name is one user's states, and not one state's users."""
        if self.users > 1 or self.options.users or rows == 2:  # a pair is the usual single state
            return False
        if 1 < rows <= MAX_USERS:
            self.warnings.append(f"took {rows} states of one user, which may be {rows} users")
        return True


def read_channels(
    paths: Sequence[Path], users: int, elements: int, options: ChannelOptions | None = None
) -> ChannelFile:
    """Read one table, or arrays from one file or several. Raises BadInput."""
    options, warnings = options or ChannelOptions(), list[str]()
    if options.users and len(options.users) != users:
        named = counted(len(options.users), "user")
        raise BadInput(f"--users names {named}, but system.users = {users}")
    with ExitStack() as stack:
        contents = {}
        for path in paths:
            with naming(path, warnings):
                contents[path] = stack.enter_context(open_input(path))
        own = stack.enter_context(naming(", ".join(map(str, paths)), warnings))
        request = _Request(users, elements, options, own)
        if isinstance(text := contents[paths[0]], TextFile) and len(paths) == 1:
            arrays, how = _read_table(text.table(lambda ends: _read_table(ends, request)), request)
        else:
            arrays, how = _read_arrays(_together(contents), request)
        csi, formula = _combined(arrays, request)
    return ChannelFile(csi, "; ".join(filter(None, [how, *formula])) or None, warnings)


def _combined(arrays: dict[str, NDArray[Any]], request: _Request) -> tuple[Complex, list[str]]:
    """Return the channels, and what there is to say of how they were formed."""
    if (roles := request.options.conjugate) is None:
        roles = ("r",) if "r" in arrays else ()
        request.warnings.extend([_CONVENTIONS] if roles else [])
    if absent := set(roles) - {"h", *arrays}:
        raise BadInput(f"--conjugate names {min(absent)}, but it was read as {listing([*arrays])}")
    arrays = {role: a.conj() if role in roles else a for role, a in arrays.items()}
    term = {role: f"conj({role})" if role in roles else role for role in arrays}
    formula = [f"{role} = {term[role]}" for role in ("cascaded", "h") if role in {*roles} & {*term}]
    if "r" in arrays:
        arrays["cascaded"] = np.multiply(arrays["r"], arrays["g"][:, None], dtype=np.complex128)
        check_values("cascaded", arrays["cascaded"])
        formula.insert(0, f"cascaded = {term['r']} {term['g']}")
    csi = np.empty((len(arrays["cascaded"]), request.users, 1 + request.elements), np.complex128)
    csi[..., 0], csi[..., 1:] = arrays.get("h", 0), arrays["cascaded"]
    if not csi.imag.any():  # more likely magnitudes or decibels than channels
        request.warnings.append("no value has an imaginary part; each was read as a real gain")
    return csi, formula + ["no direct path"] * ("h" not in arrays)


def _choose_roles(
    options: ChannelOptions, find: Callable[[str], str | None], present: Sequence[str], noun: str
) -> dict[str, list[str]]:
    """Return the file's names for h, and for cascaded or for g and r."""
    given = options.names
    separate = bool(given.keys() & {"g", "r"})
    if not separate and "cascaded" not in given and not find("cascaded"):
        separate = bool(find("g") or find("r"))
    roles = ["h", "g", "r"] if separate else ["h", "cascaded"]
    names: dict[str, list[str]] = {}
    for role in roles[given.get("h") == (NO_DIRECT_PATH,) :]:
        for wanted in given.get(role, [role]):
            if (name := find(wanted)) is None:
                remedy = {
                    "h": f", or --name h={NO_DIRECT_PATH} if there is no direct path",
                    "cascaded": ", or --name g=NAME --name r=NAME for separate channels",
                }.get(role, "")
                raise BadInput(
                    f"the {noun} {label(wanted)} is missing; "
                    f"the file has {listing(present)}. Give --name {role}=NAME{remedy}"
                )
            if any(name in taken for taken in names.values()):
                raise BadInput(f"{label(name)} would be read twice; give each role its own --name")
            names.setdefault(role, []).append(name)
    return names


def _together(contents: Mapping[Path, ArrayFile | TextFile]) -> ArrayFile:
    """Return the arrays of all files. A name that several have gets its file's name before it."""
    files = {path: file for path, file in contents.items() if isinstance(file, ArrayFile)}
    if len(files) < len(contents) or len({path.stem for path in files}) < len(files):
        raise BadInput("expected one table, or .npy, .npz and .mat files with different names")
    counts = Counter(name for file in files.values() for name in file.names)
    found = [(path.stem, *item) for path, file in files.items() for item in file.variables.items()]
    return ArrayFile({f"{stem}.{n}" if counts[n] > 1 else n: array for stem, n, array in found})


def _stacked(file: ArrayFile, names: list[str]) -> str:
    """Add to `file` an array with these users' arrays along its first axis, and return its name."""
    if len(shapes := {long_axes(file.shape(name)) for name in names}) > 1:
        raise BadInput(f"the users' arrays {listing(names)} differ in shape")
    shape = (len(names), *shapes.pop())
    file.variables[name := ",".join(names)] = Variable(
        lambda: shape, lambda: np.stack([file.read(name).reshape(shape[1:]) for name in names])
    )
    return name


class _Layout(NamedTuple):
    order: tuple[str, ...]
    sizes: dict[str, int]  # of all four axes; 1 for any that the arrays lack

    def axes(self, role: str) -> list[str]:
        return [a for a in self.order if a in ROLE_AXES[role] or (a == ANTENNAS and role != "r")]

    def shape(self, role: str, *, fixed: bool = False) -> Shape:
        return tuple(1 if fixed and a == "states" else self.sizes[a] for a in self.axes(role))

    def fits(self, role: str, shape: Shape) -> bool:
        fixed = self.shape(role, fixed=role == "g")  # one g may serve all states
        return long_axes(shape) in (long_axes(self.shape(role)), long_axes(fixed))


def _read_arrays(file: ArrayFile, request: _Request) -> _Found:
    options = request.options
    lists = _choose_roles(options, file.find, file.names, "array")
    if len({len(given) for role, given in lists.items() if role != "g"}) > 1:
        raise BadInput("--name needs one array for each user in every role but g, or in none")
    names = {role: _stacked(file, n) if len(n) > 1 else n[0] for role, n in lists.items()}
    shapes = {role: file.shape(name) for role, name in names.items()}
    main = "r" if "r" in names else "cascaded"
    layout = _choose_layout(names, shapes, main, len(lists[main]) > 1, request)
    source = " and ".join(f"{label(names[role])} has shape {shapes[role]}" for role in names)
    antennas, antenna = layout.sizes[ANTENNAS], options.antenna or 0
    if antenna >= antennas or (antennas > 1 and options.antenna is None):
        raise BadInput(
            f"{source}: this looks like an axis of {counted(antennas, 'transmit antenna')}, "
            f"and one is served; pick it with --antenna, from 0 to {antennas - 1}"
        )
    users, chosen = request.choose_users(layout.sizes["users"], layout.sizes["states"], source)
    arrays = {
        role: _arrange(label(name), file.read(name), role, layout, users, antenna)
        for role, name in names.items()
    }
    plain = _is_documented(names, shapes, request.users) and layout.order == AXES
    how = f"{label(names[main])} {shapes[main]} with axes {','.join(layout.order)}: {chosen}"
    how += f"; antenna {antenna} of {antennas}" * (antennas > 1)
    return arrays, "" if plain and options.users is None else how


def _choose_layout(
    names: Mapping[str, str], shapes: dict[str, Shape], main: str, stacked: bool, request: _Request
) -> _Layout:
    users, elements, options, _ = request
    axes, shape, name = options.axes, shapes[main], label(names[main])
    orders: list[tuple[str, ...]] = [axes] if axes else [*_USUAL_ORDERS]
    matrix = not axes and len(shape) == 2 and elements in shape
    if stacked:
        orders = [("users", *(axis for axis in order if axis != "users")) for order in orders]
    elif not axes and _is_documented(names, shapes, users):
        orders = [AXES]
    elif matrix and request.rows_are_states(math.prod(shape) // elements):
        orders = [("states", "elements"), ("elements", "states")]
    possible = [found for order in orders for found in _layouts(order, shapes, main, elements)]
    fitting = [found for found in possible if all(found.fits(*item) for item in shapes.items())]
    if (not fitting or options.antenna is not None) and ANTENNAS not in orders[0]:
        orders = [(*o[:i], ANTENNAS, *o[i:]) for o in orders for i in range(len(o) + 1)]
        more = [found for order in orders for found in _layouts(order, shapes, main, elements)]
        fitting = [f for f in more if all(f.fits(*item) for item in shapes.items())] or fitting
    if not fitting and not possible:
        expected = ", ".join(axes or AXES).replace("elements", str(elements))
        others = "" if axes else ", or those axes in another order"
        why = f"for surface.elements = {elements} and 1 or more states"
        raise BadInput(f"{name} has shape {shape}; expected ({expected}){others}, {why}")
    if not fitting:
        nearest = min(possible, key=lambda found: found.sizes["users"] != users)
        role = next(role for role in shapes if not nearest.fits(role, shapes[role]))
        raise BadInput(
            f"{label(names[role])} has shape {shapes[role]}; expected {nearest.shape(role)}, "
            f"since {name} has shape {shape}, read as --axes {','.join(nearest.order)}"
        )
    if options.users is None:  # a reading with more users could not be solved without it
        fitting = [found for found in fitting if found.sizes["users"] == users] or fitting
    distinct: dict[str, _Layout] = {}
    for found in fitting:
        long = [[axis for axis in found.axes(role) if found.sizes[axis] > 1] for role in shapes]
        distinct.setdefault(str(long), found)
    if len(distinct) > 1:
        choices = " or ".join(f"--axes {','.join(found.order)}" for found in distinct.values())
        raise BadInput(f"the axes of {name}, shape {shape}, are ambiguous; give {choices}")
    return fitting[0]


def _is_documented(names: Mapping[str, str], shapes: Mapping[str, Shape], users: int) -> bool:
    """Tell the documented layout, and what `fit` writes, which no equal lengths make ambiguous."""
    if names != {"h": "h", "cascaded": "cascaded"} or len(shapes["cascaded"]) != 3:
        return False
    states, count, _ = shapes["cascaded"]
    return shapes["h"] == (states, count) and (count == users or states == 1)


def _layouts(
    order: tuple[str, ...], shapes: Mapping[str, Shape], main: str, elements: int
) -> Iterator[_Layout]:
    """Yield the ways in which the main array has these axes; one of length 1 may be left out."""
    ones = dict.fromkeys((*AXES, ANTENNAS), 1)
    axes, shape = _Layout(order, ones).axes(main), shapes[main]
    shape = long_axes(shape) if len(shape) > len(axes) else shape
    last = ("elements",) if order[-1] == "elements" else ()
    for absent in (), ("states",), last, ("states", "users"):
        if len(present := [axis for axis in axes if axis not in absent]) != len(shape):
            continue
        sizes = ones | dict(zip(present, shape, strict=True))
        # r does not show the antennas, but g does.
        for count in shapes["g"] if ANTENNAS in order and main == "r" else [sizes[ANTENNAS]]:
            if sizes["elements"] == elements and sizes["states"] and count > (ANTENNAS in order):
                yield _Layout(order, sizes | {ANTENNAS: count})


def _arrange(
    name: str, values: NDArray[Any], role: str, layout: _Layout, users: list[int], antenna: int
) -> NDArray[np.inexact]:
    """Return checked values of the chosen users, with axes in the order of `ROLE_AXES`."""
    values, axes = as_numbers(name, values), layout.axes(role)
    shape = layout.shape(role, fixed=values.size != math.prod(layout.shape(role)))
    wanted, chosen = (ANTENNAS, *ROLE_AXES[role]), np.zeros(values.shape, bool)
    places = [wanted.index(axis) for axis in axes]
    shape += (1,) * (len(wanted) - len(axes))
    arranged, marks = (
        np.moveaxis(a.reshape(shape), range(len(axes)), places) for a in (values, chosen)
    )
    antenna, taken = 0 if role == "r" else antenna, slice(None) if role == "g" else users
    # Only the chosen values need be finite, but a fault is named by its place in the file.
    marks[antenna][:, taken] = True
    check_values(name, values, where=chosen)
    return np.asarray(arranged[antenna][:, taken])


_PART = re.compile(r"^(re|im)(?:al|ag)?(?![a-z])|(?<![a-z])(re|im)(?:al|ag)?$")
_SPELLINGS = {"cascaded": "c"}

Places = NDArray[np.int64]


class _Quantity(NamedTuple):
    """One complex value a row: its numbers in the header, and its one or two columns."""

    numbers: tuple[int, ...]
    columns: dict[str, int]


def _read_table(table: Table, request: _Request) -> _Found:
    """Return no arrays for the ends of a large table, if nothing in them rules it out."""
    _, elements, options, warnings = request
    if options.antenna is not None or any(len(names) > 1 for names in options.names.values()):
        raise BadInput("--antenna, and --name with a name for each user, apply only to arrays")
    if not table.has_header:
        return _read_bare(table, request)
    if options.axes:
        raise BadInput("its header names the axes, so --axes does not apply")
    lowered = [name.lower().removesuffix("s") + "s" for name in table.names]
    keys = {axis: lowered.index(axis) for axis in AXES if axis in lowered}
    stems = {name: _stem(name) for (name,) in options.names.values()}

    def find(name: str) -> str | None:
        spellings = (name, _SPELLINGS.get(name, name))
        return next((n for n in spellings if _quantities(table, stems.get(n, n))), None)

    names = {role: n for role, (n,) in _choose_roles(options, find, table.names, "column").items()}
    quantities = {role: _quantities(table, stems.get(n, n)) for role, n in names.items()}
    rows, labels, values = _read_rows(table, list(keys.values()), quantities)
    torn = table.report(len(rows))

    along_rows = dict(zip(keys, labels.T, strict=True))
    main = "r" if "r" in names else "cascaded"
    _add_implied_axis(table, along_rows, len(quantities[main][0].numbers), len(rows), request)
    places = {role: _places(role, quantities[role], along_rows, table) for role in quantities}
    axes = {axis: np.unique(places[main][axis]) for axis in AXES}
    gaps = len(axes["elements"]) != elements and not table.unread
    if gaps or np.ptp(axes["elements"]) != elements - 1:
        found = f"numbered {axes['elements'][0]} to {axes['elements'][-1]}"
        found = f"{counted(len(axes['elements']), 'element')}, {found}"
        raise BadInput(f"it has {found}; expected surface.elements = {elements}, with no gap")
    few = options.users or len(axes["users"]) <= request.users
    if table.unread and "users" in along_rows and few:
        return {}, ""  # the other rows may hold more users
    limits.require(math.prod(map(len, axes.values())), limits.ARRAY_VALUES, "values")
    source = "its first and last rows have" if table.unread else "the table has"
    users, chosen = request.choose_users(len(axes["users"]), len(axes["states"]), source)
    if table.unread:
        return {}, ""
    warnings += torn
    arrays = {role: _gather(role, values[role], places[role], axes, rows) for role in names}
    arrays = {role: a if role == "g" else a[:, users] for role, a in arrays.items()}
    whole = _whole_states(
        arrays, axes | {"users": axes["users"][users]}, bool(table.torn), warnings
    )
    how = f"columns {listing(list(names.values()))}: {chosen}"
    return {role: array[whole] for role, array in arrays.items()}, how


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
    table: Table, along_rows: dict[str, Places], numbers: int, rows: int, request: _Request
) -> None:
    """Number the rows where no column does: as states, or as users if nothing else names those."""
    implied = "states"
    if "users" not in along_rows and numbers + ("elements" in along_rows) < 2:
        implied = "users"
        each = rows // request.elements if "elements" in along_rows else rows
        if "states" not in along_rows and request.rows_are_states(each):
            along_rows["users"], implied = np.zeros(rows, np.int64), "states"
        else:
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
    arrays: dict[str, Complex], axes: dict[str, Places], torn: bool, warnings: list[str]
) -> NDArray[np.bool_]:
    whole = np.ones(len(axes["states"]), bool)
    for role, array in arrays.items():
        whole &= ~np.isnan(array).reshape(len(array), -1).any(axis=1)
        if not whole.any() or not (torn or whole.all()):
            gap = zip(ROLE_AXES[role], np.argwhere(np.isnan(array))[0], strict=True)
            place = ", ".join(f"{axis[:-1]} {axes[axis][i]}" for axis, i in gap)
            raise BadInput(f"{label(role)} has no value for {place}")
    if not whole.all():
        lost = listing([str(state) for state in axes["states"][~whole]])
        warnings.append(f"left out the states that torn rows left incomplete: {lost}")
    return whole


def _read_bare(table: Table, request: _Request) -> _Found:
    """Read complex cells, row by row, as the users' h and cascaded, with h as a first element."""
    count, elements, options, warnings = request
    if options.axes is None or options.names or not re.search("[ij]", str(table.rows[0].cells)):
        raise BadInput(
            f"no header names its {len(table.names)} columns; add one, such as "
            "state,user,h_re,h_im,c0_re,c0_im,... For complex cells such as 1+2j, with each "
            "user's h before its elements, --axes states,users,elements can give their order"
        )
    order = [options.axes[0], *{"users"} - {*options.axes}, *options.axes[1:]]
    if ANTENNAS in order or (count > 1 and "users" not in options.axes):
        raise BadInput(f"--axes takes {','.join(AXES)} for a table, in the file's order")
    columns = [_Quantity((), {"whole": column}) for column in range(len(table.names))]
    rows, _, read = _read_rows(table, [], {"all": columns})
    values, per_state = read["all"], count * (1 + elements)
    if table.torn and (options.axes[0] != "states" or len(columns) != per_state):
        line = min(table.torn)
        raise BadInput(f"line {line} is torn ({table.torn[line]}), which would shift the rest")
    total = values.size + table.unread * len(columns)
    sizes = {"states": total // per_state, "users": count, "elements": 1 + elements}
    shape = [sizes[axis] for axis in order]
    fits = len(columns) in (shape[2], shape[1] * shape[2])
    if table.unread and (fits or order[0] != "states"):
        return {}, ""
    if total % per_state or not fits:
        wanted = f"system.users = {count}, each with h and surface.elements = {elements}"
        raise BadInput(f"rows of {len(columns)} values do not fit --axes for {wanted}")
    warnings += table.report(len(rows))
    users, chosen = request.choose_users(count, sizes["states"], "the table has")
    csi = values.reshape(shape).transpose([order.index(axis) for axis in AXES])[:, users]
    how = f"values in the order {','.join(options.axes)}: {chosen}"
    return {"h": csi[..., 0], "cascaded": csi[..., 1:]}, how
