"""Patterns and what was read under them, whether live, from a log or from a recording."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl.errors import BadInput
from irsctl.model.channel import MAX_USERS, Complex, Patterns, Real, as_numbers, check_values

Mask = NDArray[np.bool_]
LARGEST_DBM = 300  # SCPI's not-a-number and infinities, about 9.9e37, lie beyond


class Readings(NamedTuple):
    """P readings of K receivers on F subcarriers, in the order that they were taken.

    Attributes:
        patterns: shape (P, N); or (P, G), per group.
        values: linear amplitude gains, shape (P, K, F); NaN where a receiver gave none.
        coherent: whether they have phases. If not, F is 1 and they are the roots of powers.
        hertz: the subcarriers' frequencies, shape (F,), if they are known.
        times_s: Unix times, shape (P,), if they are known.
        coordinates: what else a log says of each row, such as a beam's angles, shape (P, D).
    """

    patterns: Patterns
    values: Complex
    coherent: bool
    hertz: Real | None = None
    times_s: Real | None = None
    coordinates: Real | None = None


def band_power(values: Complex | Real) -> Real:
    """Return the mean power over the last axis."""
    return np.asarray(np.vecdot(values, values).real / values.shape[-1])


def level_db(amplitudes: Real | float) -> Real:
    return np.asarray(20 * np.log10(np.maximum(amplitudes, 1e-300)))


def to_dbm(values: Complex | Real, sent_dbm: float) -> Real:
    """Return the mean received power, shape (...), for gains (..., F); NaN where all are."""
    power = np.maximum(band_power(np.nan_to_num(np.abs(values))), 1e-100)
    return np.where(np.isnan(values).all(axis=-1), np.nan, 10 * np.log10(power) + sent_dbm)


def from_dbm(power_dbm: Real, sent_dbm: float) -> Complex:
    """Return gains without phases, shape (..., 1), for received powers of shape (...)."""
    return (10 ** ((power_dbm[..., None] - sent_dbm) / 20)).astype(np.complex128)


def as_readings(
    patterns: ArrayLike,
    readings: ArrayLike,
    elements: int,
    states: int,
    subcarriers: int | None,
    sent_dbm: float,
) -> Readings:
    """Check patterns (P, N), and dBm (P, [K]) or gains (P, [K], [F]). Raises BadInput."""
    is_boolean = getattr(patterns, "dtype", None) == np.bool_
    shown = as_numbers("patterns", np.asarray(patterns, np.uint8) if is_boolean else patterns)
    values = as_numbers("readings", readings)
    if shown.ndim != 2 or shown.shape[1] != elements or not len(shown):
        raise BadInput(f"patterns has shape {shown.shape}; expected (probes, {elements})")
    if (wrong := ~np.isin(shown, range(states))).any():
        raise BadInput(f"patterns holds {shown[wrong][0]:g}; states are 0 to {states - 1}")
    coherent, shape = values.dtype.kind == "c", values.shape
    expected = "(probes, receivers, subcarriers)" if coherent else "(probes, receivers)"
    if shape[:1] != shown.shape[:1] or values.ndim > 2 + coherent or not values.size:
        raise BadInput(f"readings has shape {shape}; expected {expected}, with {len(shown)} probes")
    if not coherent:
        power_dbm = values.reshape(len(values), -1).astype(np.float64)
        values = from_dbm(np.where(np.abs(power_dbm) <= LARGEST_DBM, power_dbm, np.nan), sent_dbm)
    elif values.ndim < 3:
        is_band = shape[1:] == (subcarriers,)
        values = values.reshape(len(values), *((1, -1) if is_band else (-1, 1)))
    if coherent and (subcarriers not in (None, values.shape[2]) or values.shape[1] > MAX_USERS):
        given_band = f", with system.subcarriers = {subcarriers}" if subcarriers else ""
        limit = f"up to {MAX_USERS} receivers{given_band}"
        raise BadInput(f"readings has shape {shape}; expected {expected} for {limit}")
    check_values("readings", values, ~np.isnan(values))
    return Readings(shown.real.astype(np.uint8), values.astype(np.complex128), coherent)
