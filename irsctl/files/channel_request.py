"""What is asked of a file of channels, whether it holds arrays or a table."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.limits import label, listing
from irsctl.files.options import AXES, BAND_AXES, NO_DIRECT_PATH, ChannelOptions
from irsctl.model.channel import MAX_USERS, Size
from irsctl.text import counted

_LACKS = {"h": "elements", "g": "users"}

# Arrays by role, with `role_axes`, for the chosen users; and how they were found, if of note.
Found = tuple[dict[str, NDArray[np.inexact]], str]


def role_axes(role: str, axes: Iterable[str]) -> list[str]:
    """Return those of the axes that this role's array has."""
    return [axis for axis in axes if axis != _LACKS.get(role)]


class Request(NamedTuple):
    size: Size
    options: ChannelOptions
    warnings: list[str]

    @property
    def axes(self) -> tuple[str, ...]:
        return BAND_AXES if self.size.subcarriers > 1 else AXES

    def choose_users(self, count: int, states: int, source: str) -> tuple[list[int], str]:
        """Return the users to take, and a description of that choice."""
        found = f"{source}: {counted(count, 'user')} in {counted(states, 'state')}"
        if count < self.size.users or (count > self.size.users and self.options.users is None):
            pick = f", or pick with --users {','.join(map(str, range(self.size.users)))}"
            remedy = f"change it{pick if count > self.size.users else ''}"
            if self.size.users == states == 1:
                axes = ",".join(axis for axis in self.axes if axis != "users")
                other = " or elements,states" if self.axes == AXES else ", in the file's order"
                remedy += f". If they are states, give --axes {axes}{other}"
            if self.axes == AXES and self.size.users in (1, states) and count > 1:
                remedy += f". If they are subcarriers, set system.subcarriers = {count}"
            raise BadInput(f"{found}, but system.users = {self.size.users}; {remedy}")
        if max(users := list(self.options.users or range(count))) >= count:
            raise BadInput(f"{found}; --users takes 0 to {count - 1}, not {max(users)}")
        limits.require(states * self.size.coefficients, limits.ARRAY_VALUES, "values")
        *others, last = map(str, users)
        taken = f"users {', '.join(others)} and {last}" if others else f"user {last}"
        return users, f"{counted(states, 'state')}; {taken} of {count}"

    def rows_are_states(self, rows: int) -> bool:
        """Tell whether an axis without a name is one user's states, and not one state's users."""
        if (
            self.size.users > 1 or self.options.users or rows == 2
        ):  # a pair is the usual single state
            return False
        if 1 < rows <= MAX_USERS:
            self.warnings.append(f"took {rows} states of one user, which may be {rows} users")
        return True


def choose_roles(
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
