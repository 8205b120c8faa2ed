"""Patterns and what was read under them, whether live, from a log or from a recording."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Patterns, Real

Mask = NDArray[np.bool_]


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


def band_power(values: Complex) -> Real:
    """Return the mean power over the last axis."""
    return np.asarray(np.vecdot(values, values).real / values.shape[-1])


def level_db(amplitudes: Real | float) -> Real:
    return np.asarray(20 * np.log10(np.maximum(amplitudes, 1e-300)))


def to_dbm(values: Complex, sent_dbm: float) -> Real:
    """Return the mean received power, shape (...), for gains (..., F); NaN where all are."""
    power = np.maximum(band_power(np.nan_to_num(values)), 1e-100)
    return np.where(np.isnan(values).all(axis=-1), np.nan, 10 * np.log10(power) + sent_dbm)


def from_dbm(power_dbm: Real, sent_dbm: float) -> Complex:
    """Return gains without phases, shape (..., 1), for received powers of shape (...)."""
    return (10 ** ((power_dbm[..., None] - sent_dbm) / 20)).astype(np.complex128)
