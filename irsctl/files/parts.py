"""What each file gives to `fit`, and how all are joined into one set of readings."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.model.channel import Complex, Real
from irsctl.model.readings import Mask, Readings, from_dbm
from irsctl.text import counted


class Part(NamedTuple):
    """What one file says of some receivers."""

    probes: NDArray[Any]  # patterns, (probes, N), or indices into a codebook, (probes, boards)
    # By receiver's name: dBm, shape (probes,), or complex gains, (probes, F). NaN is no reading.
    series: dict[str, NDArray[Any]]
    hertz: Real | None = None
    times_s: Real | None = None
    coordinates: Real | None = None


def join(parts: Sequence[Part], sent_dbm: float) -> Readings:
    """Return every probe once. A pattern's nth showing in one part meets its nth in the others."""
    rows: dict[tuple[bytes, int], int] = {}
    series = []
    for part in parts:
        shown: Counter[bytes] = Counter()
        place = []
        for pattern in map(np.ndarray.tobytes, part.probes):
            shown[pattern] += 1
            place.append(rows.setdefault((pattern, shown[pattern]), len(rows)))
        series += [(place, values) for values in part.series.values()]
        limits.require(len(rows), limits.PROBES, "probes")
    grids = {part.hertz.round(0).tobytes() for part in parts if part.hertz is not None}
    if len({values.shape[1:] for _, values in series}) > 1 or len(grids) > 1:
        raise BadInput("the logs must all hold powers, or all the channel on the same subcarriers")
    first = series[0][1]
    size = len(rows) * len(series) * first[0].size
    limits.require(size, limits.ARRAY_VALUES, "probes times receivers")
    read = np.full((len(rows), len(series), *first.shape[1:]), np.nan, np.result_type(first, 0.0))
    for receiver, (place, values) in enumerate(series):
        read[place, receiver] = values
    patterns = np.frombuffer(b"".join(pattern for pattern, _ in rows), np.uint8)
    coherent, alone = np.iscomplexobj(read), len(parts) == 1
    return Readings(
        patterns.reshape(len(rows), -1).copy(),
        read if coherent else from_dbm(read, sent_dbm),
        coherent,
        parts[0].hertz,
        parts[0].times_s if alone else None,
        parts[0].coordinates if alone else None,
    )


def without_silent(readings: Readings, receivers: list[str], notes: list[str]) -> Readings:
    """Leave out the probes that nobody heard, and say how many each receiver missed."""
    missing = _missing(readings.values)
    heard = ~missing.all(axis=1)
    if not heard.all():
        notes.append(f"left out {counted(int(np.sum(~heard)), 'probe')} with no reading")
        patterns, values, coherent, hertz, *by_row = readings
        kept = (None if column is None else column[heard] for column in by_row)
        readings = Readings(patterns[heard], values[heard], coherent, hertz, *kept)
    for name, count in zip(receivers, missing[heard].sum(axis=0), strict=True):
        if count:
            notes.append(f"receiver {name} has no reading for {count} of {heard.sum()} probes")
    return readings


def _missing(values: Complex) -> Mask:
    """Return, shape (P, K), where all is zero, or a subcarrier that is ever read is not."""
    blank = np.isnan(values)
    gaps = blank & ~blank.all(axis=0)
    return np.asarray(gaps.any(axis=2) | (blank | (values == 0)).all(axis=2))
