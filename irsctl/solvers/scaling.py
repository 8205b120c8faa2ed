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


@helper
def normalise_state(state: Complex, log_scale: Real, log_noise: float) -> None:
    for user in range(len(state)):
        # Below this the inverse could overflow, and the square is 0 anyway.
        row, largest = state[user], 1e-300
        for n in range(len(row)):
            x, y = abs(row[n].real), abs(row[n].imag)
            size = x if x > y else y
            largest = size if size > largest else largest
        factor = 1.0 / largest
        for n in range(len(row)):
            row[n] = complex(row[n].real * factor, row[n].imag * factor)
        log_scale[user] = 2.0 * math.log(largest) - log_noise


@kernel
def normalise(csi: Complex, log_noise: float) -> Real:
    """Scale each user's row of states (S, K, 1 + N) to at most 1, in place.

    Returns `log_scale`, shape (S, K), so that the gain per watt is exp(log_scale) |e|^2.
    """
    log_scale = np.empty(csi.shape[:2], np.float64)
    for i in range(len(csi)):
        normalise_state(csi[i], log_scale[i], log_noise)
    return log_scale


@helper
def search_scale(log_scale: Real, user: int) -> float:
    """Return one of a state's scales, (K,), within the float range; the strongest stays so."""
    highest = _MAX_LOG_GAIN
    for other in range(len(log_scale)):
        highest = max(highest, log_scale[other])
    own = log_scale[user]
    return math.exp(max(own - (highest - _MAX_LOG_GAIN), min(own, _MAX_LOG_GAIN / 2)))


@kernel
def linear_scales(log_scale: Real) -> Real:
    """Return `search_scale` for many states, shape (S, K)."""
    scale = np.empty(log_scale.shape, np.float64)
    for i in range(len(log_scale)):
        for user in range(log_scale.shape[1]):
            scale[i, user] = search_scale(log_scale[i], user)
    return scale


@kernel
def shapes_under(csi: Complex, reflection: Complex, patterns: Patterns) -> Real:
    """Return |e_k|^2, (S, K), for states (S, K, 1 + N) under patterns (1 or S, 1 or K, N)."""
    shapes = np.empty(csi.shape[:2], np.float64)
    for i in range(len(csi)):
        for user in range(csi.shape[1]):
            pattern = patterns[min(i, len(patterns) - 1), min(user, patterns.shape[1] - 1)]
            shapes[i, user] = power_of(combine(csi[i, user], reflection, pattern))
    return shapes


@helper
def combine(row: Complex, reflection: Complex, pattern: Patterns) -> complex:
    """Return e = h + sum_n u_n c_n for a row (h, c_0, c_1, ...), shape (1 + N,)."""
    total: complex = row[0]
    for n in range(len(pattern)):
        total += reflection[pattern[n]] * row[n + 1]
    return total
