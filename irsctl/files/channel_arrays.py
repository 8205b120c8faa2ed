"""Channels from named arrays: which array is which, and which axis is which."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files.array_file import ArrayFile
from irsctl.files.channel_roles import ROLE_AXES, Channels, choose_roles, choose_users
from irsctl.files.messages import label
from irsctl.files.options import AXES, ChannelOptions
from irsctl.model.channel import USERS, as_numbers, check_state_count, check_values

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


def read_channel_arrays(file: ArrayFile, elements: int, options: ChannelOptions) -> Channels:
    names = choose_roles(options, file.find, file.names, "array")
    shapes = {role: file.shape(name) for role, name in names.items()}
    layout = _choose_layout(names, shapes, elements, options)
    sizes = layout.sizes
    main = "r" if "r" in names else "cascaded"
    source = " and ".join(f"{label(names[role])} has shape {shapes[role]}" for role in names)
    users = choose_users(sizes["users"], sizes["states"], options, source)
    check_state_count(label(names[main]), sizes["states"], elements)
    arrays = {
        role: _arrange(label(name), file.read(name), role, layout, users)
        for role, name in names.items()
    }
    documented = layout.order == AXES and names == {"h": "h", "cascaded": "cascaded"}
    plain = documented and len(shapes[main]) == 3 and options.users is None
    how = f"{label(names[main])} {shapes[main]} with axes {','.join(layout.order)}"
    return Channels(arrays, sizes["users"], users, None if plain else how)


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
