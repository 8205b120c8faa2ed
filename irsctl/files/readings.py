"""One receiver's readings, and joining those of several on their patterns."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.files import limits
from irsctl.model.channel import Patterns, Real


class Readings(NamedTuple):
    """Attributes:
    probes: patterns, shape (probes, N), or indices into a codebook, shape (probes, boards).
    power_dbm: by receiver's name, shape (probes,), with NaN for no reading.
    """

    probes: NDArray[Any]
    power_dbm: dict[str, Real]


def join_readings(parts: Sequence[Readings]) -> tuple[Patterns, Real]:
    """Return every probe once. A pattern's nth showing in one part meets its nth in the others."""
    rows: dict[tuple[bytes, int], int] = {}
    places = []
    for part in parts:
        shown: Counter[bytes] = Counter()
        place = []
        for pattern in map(np.ndarray.tobytes, part.probes):
            shown[pattern] += 1
            place.append(rows.setdefault((pattern, shown[pattern]), len(rows)))
        places.append(place)
        limits.require(len(rows), limits.PROBES, "probes")
    series = [
        (place, values)
        for place, part in zip(places, parts, strict=True)
        for values in part.power_dbm.values()
    ]
    limits.require(len(rows) * len(series), limits.ARRAY_VALUES, "probes times receivers")
    power = np.full((len(rows), len(series)), np.nan)
    for receiver, (place, values) in enumerate(series):
        power[place, receiver] = values
    patterns = np.frombuffer(b"".join(pattern for pattern, _ in rows), np.uint8)
    return patterns.reshape(len(rows), -1).copy(), power
