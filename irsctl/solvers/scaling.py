"""Channels split into a shape and a scale, so that no finite input overflows or underflows."""

import math

import numpy as np

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.solvers.compiler import helper, kernel, summing, vectorised

# Gains above exp(500) are scaled down for the search. Rates always use the true scale.
_MAX_LOG_GAIN = 500.0
# Below this size the inverse could overflow, and the square is 0 anyway.
_LEAST_BITS, _ALL_BUT_THE_SIGN = int(np.float64(1e-300).view(np.int64)), (1 << 63) - 1


@helper
def power_of(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@vectorised
def _scale_to_one(parts: Real) -> float:
    """Divide by the largest size among `parts`, and return it."""
    # Sizes compare as their bits do, and only a maximum of whole numbers vectorises.
    bits, most = parts.view(np.int64), _LEAST_BITS
    for n in range(len(bits)):
        most = max(most, bits[n] & _ALL_BUT_THE_SIGN)
    largest = np.int64(most).view(np.float64)
    factor = 1.0 / largest
    for n in range(len(parts)):
        parts[n] *= factor
    return float(largest)


@helper
def normalise_state(state: Complex, log_scale: Real, log_noise: float) -> None:
    for user in range(len(state)):
        log_scale[user] = 2.0 * math.log(_scale_to_one(state[user].view(np.float64))) - log_noise


def normalise(csi: Complex, log_noise: float) -> Real:
    """Scale each user's part of contiguous states (S, K, [F,] 1 + N) to at most 1, in place.

    Returns `log_scale`, shape (S, K), so that the gain per watt is exp(log_scale) |e|^2.
    """
    return _normalise(csi if csi.ndim == 3 else csi.reshape(*csi.shape[:2], -1), log_noise)


@kernel
def _normalise(csi: Complex, log_noise: float) -> Real:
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


def shapes_under(csi: Complex, reflection: Complex, patterns: Patterns) -> Real:
    """Return |e|^2, (S, K, [F]), for states (S, K, [F,] 1 + N) under (1 or S, 1 or K, N)."""
    return (_shapes if csi.ndim == 3 else _band_shapes)(csi, reflection, patterns)


def per_watt(shapes: Real, log_scale: Real) -> Real:
    """Return the gains per watt, shape (S, K, [F]), for |e|^2 and scales (S, K)."""
    scale = linear_scales(log_scale)
    return shapes * (scale if shapes.ndim == 2 else scale[..., None])


@kernel
def _band_shapes(csi: Complex, reflection: Complex, patterns: Patterns) -> Real:
    shapes, factors = np.empty(csi.shape[:3], np.float64), np.empty(csi.shape[3], np.complex128)
    for i in range(len(csi)):
        for user in range(csi.shape[1]):
            pattern = patterns[min(i, len(patterns) - 1), min(user, patterns.shape[1] - 1)]
            factors[0] = 1.0
            for n in range(len(pattern)):
                factors[n + 1] = reflection[pattern[n]]
            for f in range(csi.shape[2]):
                shapes[i, user, f] = _power_of_sum(csi[i, user, f], factors)
    return shapes


@summing
def _power_of_sum(row: Complex, factors: Complex) -> float:
    real = imag = 0.0
    for n in range(len(row)):
        real += row[n].real * factors[n].real - row[n].imag * factors[n].imag
        imag += row[n].real * factors[n].imag + row[n].imag * factors[n].real
    return real * real + imag * imag


@kernel
def _shapes(csi: Complex, reflection: Complex, patterns: Patterns) -> Real:
    shapes = np.empty(csi.shape[:2], np.float64)
    for i in range(len(csi)):
        for user in range(csi.shape[1]):
            pattern = patterns[min(i, len(patterns) - 1), min(user, patterns.shape[1] - 1)]
            shapes[i, user] = power_of(combine(csi[i, user], reflection, pattern))
    return shapes


@helper
def combine(row: Complex, reflection: Complex, pattern: Patterns) -> complex:
    """Return e = h + sum_n u_n c_n for a row (h, c_0, c_1, ...), shape (1 + N,)."""
    # Spelt out, as numba's complex product rounds by whichever function was compiled first.
    real, imag = row[0].real, row[0].imag
    for n in range(len(pattern)):
        u, c = reflection[pattern[n]], row[n + 1]
        real += u.real * c.real - u.imag * c.imag
        imag += u.real * c.imag + u.imag * c.real
    return complex(real, imag)
