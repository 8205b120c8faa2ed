"""Channels split into a shape and a scale, so that no finite input overflows or underflows."""

import math

import numpy as np

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.solvers.compiler import helper, kernel

# Gains above exp(500) are scaled down for the search. Rates always use the true scale.
_MAX_LOG_GAIN = 500.0


@helper
def power_of(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@kernel
def normalise(csi: Complex, log_scale: Real, log_noise: float) -> None:
    """Scale each user's row of `csi`, shape (2, 1 + N), to at most 1, in place.

    Fills `log_scale`, shape (2,), so that the gain per watt is exp(log_scale) |e|^2.
    """
    for user in range(2):
        largest = 0.0
        for n in range(csi.shape[1]):
            largest = max(largest, max(abs(csi[user, n].real), abs(csi[user, n].imag)))
        if largest < 1e-300:  # its inverse could overflow, and its square is 0 anyway
            largest = 1e-300
        factor = 1.0 / largest
        for n in range(csi.shape[1]):
            csi[user, n] = complex(csi[user, n].real * factor, csi[user, n].imag * factor)
        log_scale[user] = 2.0 * math.log(largest) - log_noise


@kernel
def normalise_all(csi: Complex, log_noise: float) -> Real:
    """Normalise states, shape (S, 2, 1 + N), in place, and return their scales, shape (S, 2)."""
    log_scale = np.empty((len(csi), 2), np.float64)
    for i in range(len(csi)):
        normalise(csi[i], log_scale[i], log_noise)
    return log_scale


@helper
def search_scales(log_scale0: float, log_scale1: float) -> tuple[float, float]:
    """Return both scales within the float range, keeping which user is the stronger."""
    excess = max(max(log_scale0, log_scale1) - _MAX_LOG_GAIN, 0.0)
    scale0 = math.exp(max(log_scale0 - excess, min(log_scale0, _MAX_LOG_GAIN / 2)))
    scale1 = math.exp(max(log_scale1 - excess, min(log_scale1, _MAX_LOG_GAIN / 2)))
    return scale0, scale1


@kernel
def linear_scales(log_scale: Real) -> Real:
    """Return `search_scales` for many states, shape (S, 2)."""
    scale = np.empty((len(log_scale), 2), np.float64)
    for i in range(len(log_scale)):
        scale[i, 0], scale[i, 1] = search_scales(log_scale[i, 0], log_scale[i, 1])
    return scale


@kernel
def shapes_under(csi: Complex, reflection: Complex, patterns: Patterns) -> Real:
    """Return |e_k|^2, shape (S, 2), for states (S, 2, 1 + N) under patterns (S, 1 or 2, N)."""
    shapes = np.empty((len(csi), 2), np.float64)
    for i in range(len(csi)):
        shapes[i, 0] = power_of(combine(csi[i, 0], reflection, patterns[i, 0]))
        shapes[i, 1] = power_of(combine(csi[i, 1], reflection, patterns[i, -1]))
    return shapes


@helper
def combine(row: Complex, reflection: Complex, pattern: Patterns) -> complex:
    """Return e = h + sum_n u_n c_n for a row (h, c_0, c_1, ...), shape (1 + N,)."""
    total: complex = row[0]
    for n in range(len(pattern)):
        total += reflection[pattern[n]] * row[n + 1]
    return total
