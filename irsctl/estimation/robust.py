"""Gauss-Newton on amplitudes, under a loss that a few wild readings cannot sway.

A reading is sqrt(|e|^2 + floor^2) with an error that follows Student's t. The error is relative
above a knee, as a receiver's is in dB, and absolute below it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from irsctl.model.channel import Complex, Patterns, Real

NEPER_DB = 20 / np.log(10)
_TAILS = 4  # the degrees of freedom of Student's t
_WILD = 6  # times the errors' scale
RIVALS = 12  # channels drawn to find the expected loss
LARGEST = 1e9  # times the typical reading; beyond it, a wild one is no wilder
LEAST_NOISE = 0.01 / NEPER_DB

# From real unknowns, shape (U,), to each probe's e, (P,), and its slope in them, (P, U).
Model = Callable[[Real], tuple[Complex, Complex]]


class Amplitudes(NamedTuple):
    """One receiver's readings, each of shape (P,).

    Attributes:
        bound: 1 where the truth may be higher, as the receiver clips; -1 where lower; else 0.
    """

    values: Real
    bound: NDArray[np.int8]
    knee: float
    least_noise: float = LEAST_NOISE

    def errors(self, predicted: Real) -> Real:
        """Return by how much the readings exceed a prediction; in nepers, above the knee."""
        error = np.arcsinh(self.values / self.knee) - np.arcsinh(predicted / self.knee)
        return np.where(error * self.bound < 0, 0, error)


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
    def wild(self) -> NDArray[np.bool_]:
        """Which readings miss by far more than the rest."""
        return np.abs(self.errors) > max(_WILD * self.noise, 2 / NEPER_DB)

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
    model: Model, start: Real, precision: Real, readings: Amplitudes, spare: float, steps: int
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
        free = (errors != 0) | (readings.bound == 0)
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


class Estimate(NamedTuple):
    """One receiver's channel, and how far it can be trusted.

    Attributes:
        channel: linear amplitude gains, shape (1 + G,).
        model: what was fitted: "waves", "groups" or "linear" to powers, or "phases" to channels.
        wild: which readings the fit disowns, shape (P,).
        error_db: the RMS error in power on probes left out of the fit, but for wild ones.
        explained: the share of the readings' variance that it predicts on such probes.
        loss_db: what its best pattern is expected to lose against the true best.
        floor: the amplitude of the receiver's own noise, which the readings include.
        hidden_floor: how much of the direct path's amplitude may be such noise as well.
        loss_spread_db: the standard deviation about `loss_db`, if that is known.
    """

    channel: Complex
    model: str
    wild: NDArray[np.bool_]
    error_db: float = 0.0
    explained: float = 0.0
    loss_db: float = 0.0
    floor: float = 0.0
    hidden_floor: float = 0.0
    loss_spread_db: float = np.inf

    def predict(self, reflections: Complex) -> Real:
        """Return the readings, as |e|, for u of shape (..., G)."""
        received = self.channel[0] + reflections @ self.channel[1:]
        return np.asarray(np.hypot(np.abs(received), self.floor))


_TURNS, _ANGLES = 32, 256


def aligned_patterns(channel: Complex, reflection: Complex) -> Patterns:
    """Return the patterns, shape (32, G), that add most along each of 32 phases, the best first."""
    angles = np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES)
    best_state = (angles[:, None] * reflection).real.argmax(axis=1).astype(np.uint8)
    steps = np.round(np.angle(channel[1:]) * _ANGLES / (2 * np.pi)).astype(np.intp)
    patterns = best_state[(steps - np.arange(0, _ANGLES, _ANGLES // _TURNS)[:, None]) % _ANGLES]
    return np.asarray(
        patterns[np.argsort(-np.abs(channel[0] + reflection[patterns] @ channel[1:]))]
    )


def regrets_db(channel: Complex, rivals: Complex, reflection: Complex) -> Real:
    """Return what the best pattern for `channel`, (1 + G,), loses on each of others like it."""
    chosen, losses = aligned_patterns(channel, reflection)[0], []
    for rival in rivals:
        pair = reflection[np.array([aligned_patterns(rival, reflection)[0], chosen])]
        best, got = np.maximum(np.abs(rival[0] + pair @ rival[1:]), 1e-300)
        losses.append(max(NEPER_DB * np.log(best / got), 0))
    return np.array(losses)
