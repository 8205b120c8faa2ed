"""A receiver's channel from readings: complex ones by least squares; rough fits to powers."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, ParamSpec, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)
from scipy.optimize import minimize, minimize_scalar
from threadpoolctl import ThreadpoolController

from irsctl.model.channel import Complex, Real
from irsctl.model.layout import Indices

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_POOLS = ThreadpoolController()


def on_one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def limited(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with _POOLS.limit(limits=1, user_api="blas"):
            return function(*arguments, **keywords)

    return limited


# Powers further below the largest than this count as equal, so that a null has a finite level.
_RANGE = 1e-12


def decibels(power: Real, largest: float) -> Real:
    return np.asarray(10 * np.log10(np.maximum(power, max(_RANGE * largest, 1e-300))))


def rms_error_db(predicted: Real, measured: Real) -> float:
    largest = float(max(predicted.max(), measured.max()))
    error = decibels(predicted, largest) - decibels(measured, largest)
    return float(np.sqrt(np.mean(error**2)))


_GRID_PER_PROBE = 16
# With so few spare readings, a drift can always be found that explains some of the noise.
_CLEAR_DRIFT = 5.0


class CoherentFit(NamedTuple):
    channel: Complex  # (1 + G,), with the phase of probe 0
    drift: float  # radians per probe

    def predict(self, reflections: Complex, order: Real) -> Complex:
        return np.asarray(combined(self.channel, reflections) * np.exp(1j * self.drift * order))


def combined(channel: Complex, reflections: Complex) -> Complex:
    """Return e, shape (P,), for a channel (1 + G,) and u of shape (P, G)."""
    return np.asarray(channel[0] + reflections @ channel[1:])


@on_one_thread
def fit_coherently(reflections: Complex, readings: Complex) -> CoherentFit:
    """Fit readings, shape (P,), in the order that they were taken, under u of shape (P, G).

    Those that are NaN are left out.
    """
    design = np.column_stack((np.ones(len(readings)), reflections))
    order = np.flatnonzero(~np.isnan(readings))
    design, readings = design[order], readings[order]
    drift = find_drift(np.linalg.qr(design)[0], readings, order)
    steady = readings * np.exp(-1j * drift * order)
    return CoherentFit(np.linalg.lstsq(design, steady)[0].astype(np.complex128), drift)


def find_drift(basis: Complex, readings: Complex, order: Indices) -> float:
    """Return the radians per probe by which the phase clearly turns, or else 0.

    Args:
        basis: orthonormal columns, shape (P, U), that span the readings of any steady channel.
        order: each reading's place among the probes, shape (P,).
    """
    adjoint = basis.conj().T

    def misfit(drift: float) -> float:
        steady = readings * np.exp(-1j * drift * order)
        return float(np.linalg.norm(steady - basis @ (adjoint @ steady)) ** 2)

    points = _GRID_PER_PROBE * (int(order[-1]) + 1)
    step, on_grid, spaced = 2 * np.pi / points, np.zeros(points), np.zeros(points, np.complex128)
    for row in adjoint:
        spaced[order] = row * readings
        on_grid -= np.abs(np.fft.fft(spaced)) ** 2
    dips = np.flatnonzero((on_grid <= np.roll(on_grid, 1)) & (on_grid <= np.roll(on_grid, -1)))
    best = min(
        (
            minimize_scalar(misfit, bounds=(at - step, at + step), options={"xatol": 1e-10})
            for at in step * dips[np.argsort(on_grid[dips])[:8]]
        ),
        key=lambda found: found.fun,
    )
    return float(best.x) if _CLEAR_DRIFT * best.fun < misfit(0.0) else 0.0


_LIFTED_COLUMNS = 3
_SQUEEZES = (0.0, 0.01, 0.1)
_NOISE = 0.025  # in the log of the power: about 0.1 dB
_STEADY = 0.2  # while less of the power varies, a fit to first order is a good start

# From the powers that a model gives, shape (P,), to a loss and its slope in them.
_Loss = Callable[[Real], tuple[float, Real]]


def starts(reflections: Complex, power: Real) -> Iterator[Complex]:
    """Yield rough fits, shape (1 + G,), the likeliest first, for arguments as of `Retrieval`."""
    problem, rng = Retrieval(reflections, power), np.random.default_rng(len(power))
    if varying_share(power / power.mean()) < _STEADY:
        yield problem.in_units(problem.steady_start())
    while True:
        yield problem.in_units(problem.lifted_start(rng))


def varying_share(power: Real, noise: float = 0.0) -> float:
    """Return the share S of powers of mean 1 that comes by paths which the probes vary."""
    # Their variance is 2S - S^2, and that of the noise.
    return float(max(1 - np.sqrt(max(1 - (power.var() - noise), 0)), 1e-12))


class Retrieval:
    """Its unknowns are centred and scaled: the first is the probes' mean, and all are of order 1.

    Powers fix a channel only up to a common phase and, with two states, a mirror image. Neither
    changes the power of any pattern.

    Args:
        reflections: u for each probe and group, shape (P, G).
        power: |e|^2 for each probe, shape (P,).
    """

    def __init__(self, reflections: Complex, power: Real) -> None:
        self._centre, self._scale = reflections.mean(axis=0), float(power.mean())
        self._spread = np.sqrt((np.abs(reflections - self._centre) ** 2).mean()) or 1.0
        design = np.column_stack((np.ones(len(power)), (reflections - self._centre) / self._spread))
        power = power / self._scale
        self._design, self._adjoint = design, design.conj().T.copy()
        self._power, self._amplitude = power, np.sqrt(power)
        self._noise = _NOISE
        self._varying = varying_share(power)

    def in_units(self, unknowns: Complex) -> Complex:
        """Return the channel, shape (1 + G,)."""
        cascaded = unknowns[1:] / self._spread
        direct = unknowns[0] - cascaded @ self._centre
        return np.asarray(np.append(direct, cascaded) * self._scale**0.5)

    def steady_start(self) -> Complex:
        """Return the fit to first order, which suits a strong direct path."""
        cascaded = (self._adjoint[1:] @ (self._power - 1)) / len(self._power) / 2
        # Turned a little, as two states make the real axis a ridge that no slope leads off.
        return np.append(1, cascaded * np.exp(0.3j * np.cos(np.arange(len(cascaded)))))

    def lifted_start(self, rng: np.random.Generator) -> Complex:
        """Fit several channels at once, which has fewer false minima, then squeeze them to one."""
        probes, size = self._design.shape
        lifted: Complex = rng.normal(size=(size, 2 * _LIFTED_COLUMNS)).view(np.complex128)
        lifted *= np.sqrt(self._varying / (2 * lifted.size))
        lifted[0, 0] += np.sqrt(1 - self._varying)
        for squeeze in _SQUEEZES:
            cost = self._prior() / 4 + squeeze * probes * (np.arange(_LIFTED_COLUMNS) > 0)
            lifted = self._descend(lifted, self._amplitude_loss, cost, 150)[0]
            lifted = lifted @ np.linalg.svd(lifted, full_matrices=False)[2].conj().T
        return self._descend(lifted[:, :1], self._amplitude_loss, self._prior() / 4, 150)[0][:, 0]

    def _prior(self) -> Real:
        """Return each unknown's cost per unit of power, which keeps noise from inflating it."""
        size = self._design.shape[1]
        return np.append(0, np.full(size - 1, self._noise**2 * size / self._varying))[:, None]

    def _amplitude_loss(self, power: Real) -> tuple[float, Real]:
        amplitude = np.sqrt(power + 1e-12)
        error = amplitude - self._amplitude
        return float(error @ error), error / amplitude

    def _descend(
        self, start: Complex, loss: _Loss, cost: Real, steps: int
    ) -> tuple[Complex, float]:
        def objective(flat: Real) -> tuple[float, Real]:
            unknowns = flat.view(np.complex128).reshape(start.shape)
            combined = self._design @ unknowns
            value, slope = loss((combined.real**2 + combined.imag**2).sum(axis=1))
            charged = cost * unknowns
            gradient = 2 * (self._adjoint @ (slope[:, None] * combined) + charged)
            return value + np.vdot(unknowns, charged).real, gradient.ravel().view(np.float64)

        flat = np.ascontiguousarray(start).ravel().view(np.float64)
        options = {"maxiter": steps, "ftol": 1e-7, "gtol": 1e-7}
        result = minimize(objective, flat, jac=True, method="L-BFGS-B", options=options)
        return result.x.view(np.complex128).reshape(start.shape), float(result.fun)
