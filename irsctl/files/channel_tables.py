"""Channels in a table of text, with or without a header."""

import cmath
import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.channel_request import Found, Request, choose_roles, role_axes
from irsctl.files.limits import label, listing
from irsctl.files.options import (
    ANTENNAS,
    AXES,
    SUBCARRIERS,
)
from irsctl.files.tables import Row, Table, TornRow, complex_number, real_number
from irsctl.model.channel import (
    LARGEST_AMPLITUDE,
    Complex,
    wrong_subcarriers,
)
from irsctl.text import counted, quote

_PART = re.compile(r"^(re|im)(?:al|ag)?(?![a-z])|(?<![a-z])(re|im)(?:al|ag)?$")
_BAND = re.compile(r"(sub ?carrier|tone|freq|frequency)s?( (index|idx|id|number|[kmg]?hz))?")
_SPELLINGS = {"cascaded": "c"}

Places = NDArray[np.int64]


class _Quantity(NamedTuple):
    """One complex value a row: its numbers in the header, and its one or two columns."""

    numbers: tuple[int, ...]
    columns: dict[str, int]


def read_table(table: Table, request: Request) -> Found:
    """Return no arrays for the ends of a large table, if nothing in them rules it out."""
    (_, elements, subcarriers), options, warnings = request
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

    names = {role: n for role, (n,) in choose_roles(options, find, table.names, "column").items()}
    quantities = {role: _quantities(table, stems.get(n, n)) for role, n in names.items()}
    band = next((i for i, name in enumerate(table.names) if _BAND.fullmatch(_stem(name))), None)
    if band is None and subcarriers > 1:
        problem = "no column is named subcarrier or frequency"
        raise BadInput(f"{problem}, but system.subcarriers = {subcarriers}")
    numbered = {SUBCARRIERS: [_Quantity((), {"re": band or 0})]} if subcarriers > 1 else {}
    rows, labels, values = _read_rows(table, list(keys.values()), quantities | numbered)
    torn = table.report(len(rows))

    along_rows = dict(zip(keys, labels.T, strict=True))
    if subcarriers > 1:
        along_rows[SUBCARRIERS] = _number_subcarriers(values[SUBCARRIERS], table, subcarriers)
    elif band is not None:
        _require_no_band(table, band, rows, along_rows.get("states"))
    main = "r" if "r" in names else "cascaded"
    _add_implied_axis(table, along_rows, len(quantities[main][0].numbers), len(rows), request)
    places = {
        role: _places(role_axes(role, request.axes), quantities[role], along_rows, table)
        for role in quantities
    }
    axes = {axis: np.unique(places[main][axis]) for axis in request.axes}
    gaps = len(axes["elements"]) != elements and not table.unread
    if gaps or np.ptp(axes["elements"]) != elements - 1:
        found = f"numbered {axes['elements'][0]} to {axes['elements'][-1]}"
        found = f"{counted(len(axes['elements']), 'element')}, {found}"
        raise BadInput(f"it has {found}; expected surface.elements = {elements}, with no gap")
    few = options.users or len(axes["users"]) <= request.size.users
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


def _number_subcarriers(column: Complex, table: Table, subcarriers: int) -> Places:
    """Return each row's place in the band, from its lowest index or frequency up."""
    found, places = np.unique(column.real.ravel(), return_inverse=True)
    if len(found) != subcarriers and not table.unread:
        raise BadInput(f"it has {wrong_subcarriers(len(found), subcarriers)}")
    return places


def _require_no_band(table: Table, column: int, rows: list[Row], states: Places | None) -> None:
    """Each state may be at a frequency of its own, but one state at several is a band."""
    numbers = [0] * len(rows) if states is None else states.tolist()
    pairs = {(state, row.cells[column].strip()) for state, row in zip(numbers, rows, strict=True)}
    if (count := max(Counter(state for state, _ in pairs).values(), default=0)) > 1:
        found = "a wide band, but system.subcarriers = 1"
        found = found if table.unread else wrong_subcarriers(count, 1)
        other = ", or number the states in a column named state" * (states is None)
        raise BadInput(f"by {table.title(column)}, this is {found}; change it{other}")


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
    table: Table, along_rows: dict[str, Places], numbers: int, rows: int, request: Request
) -> None:
    """Number the rows where no column does: as states, or as users if nothing else names those."""
    implied = "states"
    if "users" not in along_rows and numbers + ("elements" in along_rows) < 2:
        implied = "users"
        _, elements, subcarriers = request.size
        each = rows // subcarriers // (elements if "elements" in along_rows else 1)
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
    axes: list[str], quantities: list[_Quantity], along_rows: dict[str, Places], table: Table
) -> dict[str, Places]:
    """Return each axis's labels, of shape (rows, 1) or (1, quantities)."""
    in_header = [axis for axis in axes if axis not in along_rows]
    for quantity in quantities:
        if len(quantity.numbers) != len(in_header):
            wanted = " and then ".join(f"the {axis[:-1]}'s number" for axis in in_header)
            title = table.title(next(iter(quantity.columns.values())))
            raise BadInput(f"the name of {title} should hold {wanted or 'no number'}")
    numbers = np.array([quantity.numbers for quantity in quantities], np.int64)
    places = {axis: along_rows[axis][:, None] for axis in axes if axis in along_rows}
    return places | {axis: numbers[None, :, i] for i, axis in enumerate(in_header)}


def _gather(
    role: str, values: Complex, places: dict[str, Places], axes: dict[str, Places], rows: list[Row]
) -> Complex:
    """Put each value in its place; places that get none hold NaN."""
    for axis, labels in places.items():
        if len(strangers := np.setdiff1d(labels, axes[axis])):
            raise BadInput(f"{role} has {axis[:-1]} {strangers[0]}, which the other columns lack")
    own = role_axes(role, axes)
    index = tuple(np.searchsorted(axes[axis], places[axis]) for axis in own)
    array = np.full([len(axes[axis]) for axis in own], np.nan, complex)
    array[index] = values
    if (differs := (array[index] != values).any(axis=1)).any():
        same = " and ".join(axis[:-1] for axis in own)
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
            gap = zip(role_axes(role, axes), np.argwhere(np.isnan(array))[0], strict=True)
            place = ", ".join(f"{axis[:-1]} {axes[axis][i]}" for axis, i in gap)
            raise BadInput(f"{label(role)} has no value for {place}")
    if not whole.all():
        lost = listing([str(state) for state in axes["states"][~whole]])
        warnings.append(f"left out the states that torn rows left incomplete: {lost}")
    return whole


def _read_bare(table: Table, request: Request) -> Found:
    """Read complex cells, row by row, as the users' h and cascaded, with h as a first element."""
    (count, elements, subcarriers), options, warnings = request
    if options.axes is None or options.names or not re.search("[ij]", str(table.rows[0].cells)):
        raise BadInput(
            f"no header names its {len(table.names)} columns; add one, such as "
            "state,user,h_re,h_im,c0_re,c0_im,... For complex cells such as 1+2j, with each "
            "user's h before its elements, --axes states,users,elements can give their order"
        )
    order = [options.axes[0], *{"users"} - {*options.axes}, *options.axes[1:]]
    if ANTENNAS in order or (count > 1 and "users" not in options.axes):
        raise BadInput(f"--axes takes {','.join(request.axes)} for a table, in the file's order")
    columns = [_Quantity((), {"whole": column}) for column in range(len(table.names))]
    rows, _, read = _read_rows(table, [], {"all": columns})
    values, per_state = read["all"], request.size.coefficients
    if table.torn and (options.axes[0] != "states" or len(columns) != per_state):
        line = min(table.torn)
        raise BadInput(f"line {line} is torn ({table.torn[line]}), which would shift the rest")
    total = values.size + table.unread * len(columns)
    sizes = {"states": total // per_state, "users": count, "elements": 1 + elements}
    shape = [(sizes | {SUBCARRIERS: subcarriers})[axis] for axis in order]
    fits = len(columns) in np.cumprod(shape[:0:-1])
    if table.unread and (fits or order[0] != "states"):
        return {}, ""
    if total % per_state or not fits:
        wanted = f"system.users = {count}, each with h and surface.elements = {elements}"
        wanted += f" on system.subcarriers = {subcarriers}" * (subcarriers > 1)
        raise BadInput(f"rows of {len(columns)} values do not fit --axes for {wanted}")
    warnings += table.report(len(rows))
    users, chosen = request.choose_users(count, sizes["states"], "the table has")
    csi = values.reshape(shape).transpose([order.index(axis) for axis in request.axes])[:, users]
    how = f"values in the order {','.join(options.axes)}: {chosen}"
    return {"h": csi[..., 0], "cascaded": csi[..., 1:]}, how
