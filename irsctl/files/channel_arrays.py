"""Channels in named arrays, whose axes may come in several orders."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files.arrays import ArrayFile, Shape, Variable, long_axes
from irsctl.files.channel_request import Found, Request, choose_roles, role_axes
from irsctl.files.limits import label, listing
from irsctl.files.options import (
    ANTENNAS,
    AXES,
    BAND_AXES,
    SUBCARRIERS,
)
from irsctl.files.tables import TextFile
from irsctl.model.channel import Size, as_numbers, check_values, wrong_subcarriers
from irsctl.text import counted

_USUAL_ORDERS = (
    AXES,
    ("states", "elements", "users"),
    ("users", "elements", "states"),
    ("elements", "users", "states"),
)


def together(contents: Mapping[Path, ArrayFile | TextFile]) -> ArrayFile:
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
    sizes: dict[str, int]  # of all five axes; 1 for any that the arrays lack

    def axes(self, role: str) -> list[str]:
        return [a for a in role_axes(role, self.order) if a != ANTENNAS or role != "r"]

    def shape(self, role: str, *, fixed: bool = False) -> Shape:
        return tuple(1 if fixed and a == "states" else self.sizes[a] for a in self.axes(role))

    def fits(self, role: str, shape: Shape) -> bool:
        fixed = self.shape(role, fixed=role == "g")  # one g may serve all states
        return long_axes(shape) in (long_axes(self.shape(role)), long_axes(fixed))


def read_arrays(file: ArrayFile, request: Request) -> Found:
    options = request.options
    lists = choose_roles(options, file.find, file.names, "array")
    if len({len(given) for role, given in lists.items() if role != "g"}) > 1:
        raise BadInput("--name needs one array for each user in every role but g, or in none")
    names = {role: _stacked(file, n) if len(n) > 1 else n[0] for role, n in lists.items()}
    shapes = {role: file.shape(name) for role, name in names.items()}
    main = "r" if "r" in names else "cascaded"
    if len(lists[main]) == 1:
        _check_band(names, shapes, main, request)
    layout = _choose_layout(names, shapes, main, len(lists[main]) > 1, request)
    source = " and ".join(f"{label(names[role])} has shape {shapes[role]}" for role in names)
    antennas, antenna = layout.sizes[ANTENNAS], options.antenna or 0
    if antenna >= antennas or (antennas > 1 and options.antenna is None):
        raise BadInput(f"{source}: {_extra_axis(antennas, request)}")
    users, chosen = request.choose_users(layout.sizes["users"], layout.sizes["states"], source)
    arrays = {
        role: _arrange(label(name), file.read(name), role, layout, users, antenna)
        for role, name in names.items()
    }
    plain = _is_documented(names, shapes, request) and layout.order == request.axes
    how = f"{label(names[main])} {shapes[main]} with axes {','.join(layout.order)}: {chosen}"
    how += f"; antenna {antenna} of {antennas}" * (antennas > 1)
    return arrays, "" if plain and options.users is None else how


def _extra_axis(length: int, request: Request) -> str:
    band = f". If they are subcarriers, set system.subcarriers = {length}"
    return (
        f"this looks like an axis of {counted(length, 'transmit antenna')}, "
        f"and one is served; pick it with --antenna, from 0 to {length - 1}"
    ) + band * (request.axes == AXES and length > 1 and request.options.antenna is None)


def _check_band(
    names: Mapping[str, str], shapes: Mapping[str, Shape], main: str, request: Request
) -> None:
    """Refuse the documented shapes of another band, which equal lengths could let pass."""
    (users, elements, subcarriers), options, _ = request
    shape, found = shapes[main], f"{label(names[main])} has shape {shapes[main]}"
    if options.axes or options.antenna is not None or shape[1:2] + shape[-1:] != (users, elements):
        return
    if len(shape) == 4 and subcarriers == 1 < shape[2] and main == "cascaded":
        raise BadInput(f"{found}: {_extra_axis(shape[2], request)}")
    if len(shape) == 4 or (len(shape) == 3 and names[main] == main):
        sent = shape[2] if len(shape) == 4 else 1
        if sent != subcarriers:
            remedy = "change it, or give --axes if they are in another order"
            raise BadInput(f"{found}: {wrong_subcarriers(sent, subcarriers)}; {remedy}")


def _choose_layout(
    names: Mapping[str, str], shapes: dict[str, Shape], main: str, stacked: bool, request: Request
) -> _Layout:
    size, options, _ = request
    (users, elements, subcarriers), wide = size, size.subcarriers > 1
    axes, shape, name = options.axes, shapes[main], label(names[main])
    orders: list[tuple[str, ...]] = [axes] if axes else [*_USUAL_ORDERS]
    if wide and not axes:  # states are at either end, but that is too little to settle a tie
        orders, tie = [*itertools.permutations(BAND_AXES)], shape.count(subcarriers) > 1
        orders = [order for order in orders if tie or "states" in (order[0], order[-1])]
    rows, rest = divmod(math.prod(shape), elements * subcarriers)
    lacks_one = not axes and len(shape) == len(request.axes) - 1 and elements in shape and not rest
    if stacked:
        orders = [("users", *(axis for axis in order if axis != "users")) for order in orders]
    elif not axes and _is_documented(names, shapes, request):
        orders = [request.axes]
    elif lacks_one and request.rows_are_states(rows):
        orders = [*dict.fromkeys(tuple(a for a in order if a != "users") for order in orders)]
    possible = [found for order in orders for found in _layouts(order, shapes, main, size)]
    fitting = [found for found in possible if all(found.fits(*item) for item in shapes.items())]
    if (not fitting or options.antenna is not None) and ANTENNAS not in orders[0]:
        orders = [(*o[:i], ANTENNAS, *o[i:]) for o in orders for i in range(len(o) + 1)]
        more = [found for order in orders for found in _layouts(order, shapes, main, size)]
        fitting = [f for f in more if all(f.fits(*item) for item in shapes.items())] or fitting
    if not fitting and not possible:
        expected = ", ".join(axes or request.axes).replace("elements", str(elements))
        expected = expected.replace(SUBCARRIERS, str(subcarriers))
        others = "" if axes else ", or those axes in another order"
        band = f", system.subcarriers = {subcarriers}" * (wide or len(shape) > 3)
        why = f"for surface.elements = {elements}{band} and 1 or more states"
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


def _is_documented(names: Mapping[str, str], shapes: Mapping[str, Shape], request: Request) -> bool:
    """Tell the documented layout, and what `fit` writes, which no equal lengths make ambiguous."""
    if names != {"h": "h", "cascaded": "cascaded"} or len(shapes["cascaded"]) != len(request.axes):
        return False
    states, count, *_ = shapes["cascaded"]
    return shapes["h"] == shapes["cascaded"][:-1] and (count == request.size.users or states == 1)


def _layouts(
    order: tuple[str, ...], shapes: Mapping[str, Shape], main: str, size: Size
) -> Iterator[_Layout]:
    """Yield the ways in which the main array has these axes; one of length 1 may be left out."""
    ones = dict.fromkeys((*BAND_AXES, ANTENNAS), 1)
    axes, shape = _Layout(order, ones).axes(main), shapes[main]
    shape = long_axes(shape) if len(shape) > len(axes) else shape
    last = ("elements",) if order[-1] == "elements" else ()
    for absent in (), ("states",), last, ("states", "users"):
        if len(present := [axis for axis in axes if axis not in absent]) != len(shape):
            continue
        sizes = ones | dict(zip(present, shape, strict=True))
        if (sizes["elements"], sizes[SUBCARRIERS]) != size[1:] or not sizes["states"]:
            continue
        # r does not show the antennas, but g does.
        for count in shapes["g"] if ANTENNAS in order and main == "r" else [sizes[ANTENNAS]]:
            if count > (ANTENNAS in order):
                yield _Layout(order, sizes | {ANTENNAS: count})


def _arrange(
    name: str, values: NDArray[Any], role: str, layout: _Layout, users: list[int], antenna: int
) -> NDArray[np.inexact]:
    """Return checked values of the chosen users, with axes in the order of `role_axes`."""
    values, axes = as_numbers(name, values), layout.axes(role)
    shape = layout.shape(role, fixed=values.size != math.prod(layout.shape(role)))
    ordered = role_axes(role, BAND_AXES if SUBCARRIERS in axes else AXES)
    wanted, chosen = (ANTENNAS, *ordered), np.zeros(values.shape, bool)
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
