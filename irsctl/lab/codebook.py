"""Codebooks: written by `steer`, and read by `sweep` with their angles if they have any."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsctl.config.surface import SurfaceTable
from irsctl.errors import BadInput
from irsctl.files.codebooks import read_codebook
from irsctl.files.limits import naming
from irsctl.files.opening import open_input
from irsctl.files.options import ProbeAxis
from irsctl.files.patterns import PatternShape, to_hex
from irsctl.files.tables import TextFile
from irsctl.model.channel import Patterns, Real
from irsctl.model.geometry import Bearing
from irsctl.storage.writing import file_kind, write_whole

VERSION = 1
ENDINGS = "npz", "txt"
ANGLES = "azimuth_deg", "elevation_deg"


class Codebook(NamedTuple):
    """Attributes:
    patterns: shape (entries, N).
    angles: the azimuth and elevation at which each is aimed, in degrees, shape (entries, 2).
    """

    patterns: Patterns
    angles: Real | None = None


def save_codebook(
    path: Path, patterns: Patterns, source: Bearing, targets: Sequence[Bearing], bits: int
) -> None:
    azimuth, elevation, distance = np.transpose(targets)
    kind = file_kind(path, *ENDINGS)
    with write_whole(path) as file:
        if kind == "txt":
            file.writelines(f"{to_hex(pattern, bits)}\n".encode() for pattern in patterns)
            return
        np.savez_compressed(
            file,
            version=VERSION,
            patterns=patterns,
            azimuth_deg=azimuth,
            elevation_deg=elevation,
            distance_m=distance,
            source=np.array(source),
        )


def load_codebook(path: Path, table: SurfaceTable, axis: ProbeAxis | None = None) -> Codebook:
    shape = PatternShape(table.element_count, table.state_count, table.layout())
    with naming(path, []):
        angles = _angles_in(path)
        if angles is not None:
            axis = axis or ProbeAxis.FIRST
        patterns = read_codebook(path, shape, axis).patterns
        if angles is not None and len(angles) != len(patterns):
            raise BadInput(f"it has {len(patterns)} patterns, but {len(angles)} angles")
    return Codebook(patterns, angles)


def _angles_in(path: Path) -> Real | None:
    with open_input(path) as content:
        if isinstance(content, TextFile) or not any(map(content.find, ANGLES)):
            return None
        found = [
            content.read(name).ravel() if name else np.zeros(1)
            for name in map(content.find, ANGLES)
        ]
    if all(values.dtype.kind in "iuf" and np.isfinite(values).all() for values in found):
        sizes = {len(values) for values in found}
        if len(sizes - {1}) < 2:
            return np.column_stack(np.broadcast_arrays(*found)).astype(np.float64)
    raise BadInput(f"{' and '.join(ANGLES)} must each hold one finite number per pattern")
