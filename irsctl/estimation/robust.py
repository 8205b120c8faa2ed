"""Gauss-Newton on amplitudes, under a loss that a few outliers cannot sway.

A reading is sqrt(|e|^2 + floor^2) with an error that follows Student's t. The error is relative
above a knee, as a receiver's is in dB, and absolute below it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from irsctl.model.channel import Complex, Real

NEPER_DB = 20 / np.log(10)
_TAILS = 4  # the degrees of freedom of Student's t
_OUTLYING = 6  # times the errors' scale
LARGEST = 1e9  # times the typical reading; beyond it, an outlier is no worse
LEAST_NOISE = 0.01 / NEPER_DB

# From real unknowns, shape (U,), to each probe's e, (P,), and its slope in them, (P, U).
Forward = Callable[[Real], tuple[Complex, Complex]]


class Amplitudes(NamedTuple):
    """One receiver's readings, each of shape (P,).

    Attributes:
        censored: 1 where the truth may be higher, as the receiver clips; -1 where lower; else 0.
    """

    values: Real
    censored: NDArray[np.int8]
    knee: float
    least_noise: float = LEAST_NOISE

    def errors(self, predicted: Real) -> Real:
        """Return by how much the readings exceed a prediction; in nepers, above the knee."""
        error = np.arcsinh(self.values / self.knee) - np.arcsinh(predicted / self.knee)
        return np.where(error * self.censored < 0, 0, error)


class Solution(NamedTuple):
    """
    Attributes:
        unknowns: the model's, and then the floor.
        cost: the negative log of the posterior, but for a constant.
        noise: the scale of the errors, allowing for the unknowns that were fitted.
        received, errors, weights: each probe's e, its error, and its worth from 0 to about 1.
        slope: of each probe's prediction in the unknowns, shape (P, U + 1).
    """

    unknowns: Real
    cost: float
    noise: float
    received: Complex
    errors: Real
    weights: Real
    slope: Real

    @property
    def floor(self) -> float:
        return abs(float(self.unknowns[-1]))

    @property
    def outliers(self) -> NDArray[np.bool_]:
        """Which readings miss by far more than the rest."""
        return np.abs(self.errors) > max(_OUTLYING * self.noise, 2 / NEPER_DB)

    @property
    def rows(self) -> Real:
        """The slope, in units of each reading's own error."""
        return self.slope * (np.sqrt(self.weights) / self.noise)[:, None]

    def information(self, precision: Real) -> Real:
        """Return the inverse of the unknowns' covariance."""
        rows = self.rows
        matrix = rows.T @ rows
        matrix.flat[:: len(matrix) + 1] += precision
        return np.asarray(matrix)


def descend(
    model: Forward, start: Real, precision: Real, readings: Amplitudes, spare: float, steps: int
) -> Solution:
    """Return the nearest minimum of the cost.

    Args:
        start, precision: per unknown and then for the floor; the prior is normal about 0.
        spare: the share of the readings that the unknowns leave free to show the noise.
    """
    least = max(readings.least_noise, LEAST_NOISE) ** 2

    def at(unknowns: Real, noise: float | None) -> Solution:
        received, slope = model(unknowns[:-1])
        predicted = np.sqrt(received.real**2 + received.imag**2 + unknowns[-1] ** 2 + 1e-30)
        errors = readings.errors(predicted)
        squares = errors**2 / spare
        variance = noise**2 if noise else max(float(np.median(squares)) * 2, least)
        for _ in range(2):
            weights = (_TAILS + 1) / (_TAILS + squares / variance)
            variance = max(float(weights @ squares / weights.sum()), least)
        misfit = (_TAILS + 1) * np.log1p(squares / (_TAILS * variance)).sum()
        cost = spare * (misfit + len(errors) * np.log(variance)) + precision @ unknowns**2
        real = np.column_stack(
            ((received.conj()[:, None] * slope).real, np.full(len(errors), unknowns[-1]))
        )
        free = (errors != 0) | (readings.censored == 0)
        real *= (free / (predicted * np.hypot(predicted, readings.knee)))[:, None]
        return Solution(unknowns, cost / 2, variance**0.5, received, errors, weights, real)

    best, damping = at(start, None), 1e-3
    matrix = None
    for _ in range(steps):
        if matrix is None:
            matrix = best.information(precision)
        pull = (best.weights * best.errors / best.noise**2) @ best.slope - precision * best.unknowns
        damped = matrix + np.diag(damping * matrix.diagonal())
        try:
            step = cho_solve(cho_factor(damped, check_finite=False), pull, check_finite=False)
        except LinAlgError:
            damping *= 10
            continue
        trial = at(best.unknowns + step, best.noise)
        if trial.cost < best.cost:
            gain, best, damping, matrix = best.cost - trial.cost, trial, damping / 5, None
            if gain < 0.05:
                break
        else:
            damping = max(10 * damping, 1e-2)
    return best
