"""The files of channels that `solve` reads: named arrays, or a table."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files.channel_arrays import read_arrays, together
from irsctl.files.channel_request import Request
from irsctl.files.channel_tables import read_table
from irsctl.files.limits import listing, naming
from irsctl.files.opening import open_input
from irsctl.files.options import SUBCARRIERS, ChannelOptions
from irsctl.files.tables import TextFile
from irsctl.model.channel import Complex, Size, check_values
from irsctl.model.layout import Layout
from irsctl.model.response import COUPLED_ARRAYS, ChannelModel, coupled_model
from irsctl.text import counted

_CONVENTIONS = (
    "took the channel as h + sum(conj(r) u g), and a wrong convention gives wrong patterns. "
    "Give --conjugate r if this one is right, --conjugate none for h + sum(r u g), or "
    "--conjugate h,r for conj(h) + sum(conj(r) u g)"
)


class ChannelFile(NamedTuple):
    csi: Complex  # checked linear amplitude gains, shape (S, K, [F,] 1 + N)
    reading: str | None  # how the file was read, unless it had the documented layout
    warnings: list[str]  # what was skipped or is in doubt


def read_channels(
    paths: Sequence[Path], size: Size, options: ChannelOptions | None = None
) -> ChannelFile:
    """Read one table, or arrays from one file or several. Raises BadInput."""
    options, warnings = options or ChannelOptions(), list[str]()
    if options.users and len(options.users) != size.users:
        named = counted(len(options.users), "user")
        raise BadInput(f"--users names {named}, but system.users = {size.users}")
    if options.axes and (SUBCARRIERS in options.axes) != (size.subcarriers > 1):
        verb = "names" if SUBCARRIERS in options.axes else "lacks"
        raise BadInput(f"--axes {verb} subcarriers, but system.subcarriers = {size.subcarriers}")
    with ExitStack() as stack:
        contents = {}
        for path in paths:
            with naming(path, warnings):
                contents[path] = stack.enter_context(open_input(path))
        own = stack.enter_context(naming(", ".join(map(str, paths)), warnings))
        request = Request(size, options, own)
        if isinstance(text := contents[paths[0]], TextFile) and len(paths) == 1:
            arrays, how = read_table(text.table(lambda ends: read_table(ends, request)), request)
        else:
            arrays, how = read_arrays(together(contents), request)
        csi, formula = _combined(arrays, request)
    return ChannelFile(csi, "; ".join(filter(None, [how, *formula])) or None, warnings)


def read_coupled(
    path: Path, size: Size, layout: Layout, options: ChannelOptions
) -> ChannelModel | None:
    """Return the model with coupling that `fit` may have saved beside h and cascaded."""
    with naming(path, []), open_input(path) as file:
        if isinstance(file, TextFile) or not {*COUPLED_ARRAYS} <= {*file.names}:
            return None
        if options.names or options.conjugate or options.axes:
            raise BadInput("`fit` saved it with coupling, so give no --name, --axes or --conjugate")
        return coupled_model(
            {name: file.read(name) for name in COUPLED_ARRAYS}, size, layout, options.users
        )


def _combined(arrays: dict[str, NDArray[Any]], request: Request) -> tuple[Complex, list[str]]:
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
    csi = np.empty((len(arrays["cascaded"]), *request.size.state), np.complex128)
    csi[..., 0], csi[..., 1:] = arrays.get("h", 0), arrays["cascaded"]
    if not csi.imag.any():  # more likely magnitudes or decibels than channels
        request.warnings.append("no value has an imaginary part; each was read as a real gain")
    return csi, formula + ["no direct path"] * ("h" not in arrays)
