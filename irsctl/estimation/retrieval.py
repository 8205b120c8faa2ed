"""Phase retrieval: rough fits of a channel to powers, from which the full fit starts."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize

from irsctl.model.channel import Complex, Real

_LIFTED_COLUMNS = 3
_SQUEEZES = (0.0, 0.01, 0.1)
_NOISE = 0.025  # in the log of the power: about 0.1 dB
_STEADY = 0.2  # while less of the power varies, a fit to first order is a good start


def starts(reflections: Complex, power: Real) -> Iterator[Complex]:
    """Yield rough fits, shape (1 + G,), the likeliest first, for arguments as of `_Retrieval`."""
    problem, rng = _Retrieval(reflections, power), np.random.default_rng(len(power))
    if varying_share(power / power.mean()) < _STEADY:
        yield problem.in_units(problem.steady_start())
    while True:
        yield problem.in_units(problem.lifted_start(rng))


def varying_share(power: Real, noise: float = 0.0) -> float:
    """Return the share S of powers of mean 1 that comes by paths which the probes vary."""
    # Their variance is 2S - S^2, and that of the noise.
    return float(max(1 - np.sqrt(max(1 - (power.var() - noise), 0)), 1e-12))


class _Retrieval:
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
            lifted = self._descend(lifted, cost, 150)[0]
            lifted = (
                lifted @ np.linalg.svd(lifted, full_matrices=size < _LIFTED_COLUMNS)[2].conj().T
            )
        return self._descend(lifted[:, :1], self._prior() / 4, 150)[0][:, 0]

    def _prior(self) -> Real:
        """Return each unknown's cost per unit of power, which keeps noise from inflating it."""
        size = self._design.shape[1]
        return np.append(0, np.full(size - 1, _NOISE**2 * size / self._varying))[:, None]

    def _amplitude_loss(self, power: Real) -> tuple[float, Real]:
        """Return the loss of the powers that a model gives, shape (P,), and its slope in them."""
        amplitude = np.sqrt(power + 1e-12)
        error = amplitude - self._amplitude
        return float(error @ error), error / amplitude

    def _descend(self, start: Complex, cost: Real, steps: int) -> tuple[Complex, float]:
        def objective(flat: Real) -> tuple[float, Real]:
            unknowns = flat.view(np.complex128).reshape(start.shape)
            combined = self._design @ unknowns
            value, slope = self._amplitude_loss((combined.real**2 + combined.imag**2).sum(axis=1))
            charged = cost * unknowns
            gradient = 2 * (self._adjoint @ (slope[:, None] * combined) + charged)
            return value + np.vdot(unknowns, charged).real, gradient.ravel().view(np.float64)

        flat = np.ascontiguousarray(start).ravel().view(np.float64)
        options = {"maxiter": steps, "ftol": 1e-7, "gtol": 1e-7}
        result = minimize(objective, flat, jac=True, method="L-BFGS-B", options=options)
        return result.x.view(np.complex128).reshape(start.shape), float(result.fun)
