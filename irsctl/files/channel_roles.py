"""Which of a file's quantities and users make up the two channels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files.messages import label, listing
from irsctl.files.options import AXES, NO_DIRECT_PATH, ChannelOptions
from irsctl.model.channel import USERS
from irsctl.text import counted

ROLE_AXES = {"h": AXES[:2], "cascaded": AXES, "g": ("states", "elements"), "r": AXES}


class Channels(NamedTuple):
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


def choose_roles(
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


def choose_users(count: int, states: int, options: ChannelOptions, source: str) -> tuple[int, int]:
    found = f"{source}: {counted(count, 'user')} in {counted(states, 'state')}"
    if count < USERS:
        raise BadInput(f"{found}; the schemes need {USERS} users")
    if options.users is None and count > USERS:
        raise BadInput(f"{found}; the schemes serve {USERS}, so pick a pair, as in --users 0,1")
    users = options.users or (0, 1)
    if max(users) >= count:
        raise BadInput(f"{found}; --users takes 0 to {count - 1}, not {max(users)}")
    return users
