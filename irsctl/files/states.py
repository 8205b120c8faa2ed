"""The file of fading states that `solve` reads."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsctl.files.channel_arrays import read_channel_arrays
from irsctl.files.channel_roles import Channels
from irsctl.files.channel_table import read_channel_table
from irsctl.files.messages import naming
from irsctl.files.opening import open_input
from irsctl.files.options import ChannelOptions
from irsctl.files.table import read_table
from irsctl.model.channel import USERS, Complex, join_states
from irsctl.text import counted


class States(NamedTuple):
    """Attributes:
    csi: checked linear amplitude gains, shape (S, 2, 1 + N).
    reading: how the file was read, unless it had the documented layout.
    warnings: what was skipped or is in doubt.
    """

    csi: Complex
    reading: str | None
    warnings: list[str]


def read_states(path: Path, elements: int, options: ChannelOptions | None = None) -> States:
    options = options or ChannelOptions()
    warnings: list[str] = []
    with naming(path, warnings) as own, open_input(path) as content:
        if isinstance(content, str):
            channels = read_channel_table(read_table(content), elements, options, own)
        else:
            channels = read_channel_arrays(content, elements, options)
        arrays = channels.arrays
        if "r" in arrays:
            cascaded = np.multiply(arrays["r"].conj(), arrays["g"][:, None], dtype=np.complex128)
        else:
            cascaded = arrays["cascaded"]
        csi = join_states(arrays.get("h", np.zeros((len(cascaded), USERS))), cascaded, elements)
        if not csi.imag.any():  # more likely magnitudes or decibels than channels
            own.append("no value has an imaginary part; they were read as real amplitude gains")
    return States(csi, _describe(channels, len(csi)), warnings)


def _describe(channels: Channels, states: int) -> str | None:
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
