"""A recording's states as the `.npz` that `solve` reads, in bounded memory."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from irsctl.errors import BadInput
from irsctl.model.channel import MAX_COEFFICIENTS, USERS
from irsctl.storage.recording import Step
from irsctl.storage.writing import write_whole


def export_states(steps: Iterable[Step], elements: int, path: Path) -> int:
    """Write the state of each decision, and return how many there were."""
    layout = {"h": ("<c16", (USERS,)), "cascaded": ("<c16", (USERS, elements)), "seq": ("<u8", ())}
    most, count = MAX_COEFFICIENTS // (USERS * (1 + elements)), 0
    with write_whole(path) as file, ExitStack() as stack:
        # An array's header holds its length, which is known only at the end.
        spools = [stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) for _ in layout]
        for count, step in enumerate(steps, 1):
            if count > most:
                raise BadInput(f"`solve` takes {most} such states; pick some by --first and --last")
            csi = step.csi.astype("<c16")
            spools[0].write(csi[:, 0].tobytes())
            spools[1].write(csi[:, 1:].tobytes())
            spools[2].write(step.decided.decision.seq.to_bytes(8, "little"))
        if count == 0:
            raise BadInput("no decisions, so there are no states to export")
        archive = stack.enter_context(zipfile.ZipFile(file, "w"))
        for (name, (kind, shape)), spool in zip(layout.items(), spools, strict=True):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": kind, "fortran_order": False, "shape": (count, *shape)}
                np.lib.format.write_array_header_1_0(member, header)
                spool.seek(0)
                shutil.copyfileobj(spool, member)
    return count
