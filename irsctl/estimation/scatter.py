"""Diffuse scatter beside a fitted model: a small random path by each element, to first order.

Noise is new in each reading, but scatter adds alike under patterns that are alike. That tells the
two apart, and shows a part of the scatter itself.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from irsctl.estimation.robust import LEAST_NOISE
from irsctl.model.channel import Complex, Real

_RATIOS = np.geomspace(3e-3, 3e3, 21)  # of the variance from scatter to that from noise
_SECOND_ORDER = 0.1  # the share of the scatter's variance that acts as noise does
_USUAL_SHARE = 0.03  # of the model's power; much less scatter than that is unlikely
_LEEWAY = 1.5  # the noise is hardly so many times what the references show


class Linearised(NamedTuple):
    """A model at its best fit to P readings, which have equal noise.

    Attributes:
        errors, slope: shapes (P,) and (P, U).
        precision: of the prior on each unknown, shape (U,).
    """

    errors: Real
    slope: Real
    precision: Real


class Scatter:
    """Paths z, shape (T, N), add the real part of sum(beats * (design @ z.T)) to the readings.

    Args:
        beats, design: shapes (P, T) and (P, N); a row of the design has a norm of about 1.
        power: of the model's own paths, by one element.
        noise: what the references show, or 0.
    """

    def __init__(self, beats: Complex, design: Complex, power: float, noise: float) -> None:
        self._unit = float(np.median(np.linalg.norm(beats, axis=1))) or 1.0
        self._beats, self._design = beats / self._unit, design
        self._power, self._noise = power * self._unit**2 + 1e-30, noise
        likeness = (self._beats @ self._beats.conj().T) * (design @ design.conj().T)
        strengths, self._axes = np.linalg.eigh(likeness.real)
        # Along these axes the errors are independent; each row is for one of the ratios.
        self._weights = 1 / (1 + np.outer(_RATIOS, np.maximum(strengths, 0) + _SECOND_ORDER))

    def given(self, model: Linearised) -> "Posterior":
        errors, slope = model.errors @ self._axes, self._axes.T @ model.slope
        weights, (count, unknowns) = self._weights, slope.shape
        weighted = slope.T * weights[:, None]
        normal, pulls = weighted @ slope, weighted @ errors
        rough = np.maximum(weights @ errors**2 / count, LEAST_NOISE**2)
        normal += rough[:, None, None] * np.diag(model.precision + 1e-6)
        steps = np.linalg.solve(normal, pulls[..., None])[..., 0]
        misfit = weights @ errors**2 - np.vecdot(steps, pulls)
        variance = np.maximum(misfit / max(count - unknowns, 1), LEAST_NOISE**2)
        cost = misfit / variance + count * np.log(variance) - np.log(weights).sum(axis=1)
        cost += np.linalg.slogdet(normal / rough[:, None, None])[1] - np.log(model.precision).sum()
        share = 2 * _RATIOS * variance / self._power
        log_prior = -np.log1p((_USUAL_SHARE / share) ** 2)
        if self._noise:
            excess = np.maximum(np.log(variance / (_LEEWAY * self._noise) ** 2), 0)
            log_prior -= count * excess**2 / 4
        log_odds = log_prior - cost / 2
        evidence = float(logsumexp(log_odds))
        chances = np.exp(log_odds - evidence)
        return Posterior(
            self, model, evidence, chances, variance, np.linalg.solve(normal, weighted)
        )

    def explain(self, posterior: "Posterior", ratio: int, errors: Real) -> tuple[Real, Complex]:
        """Return the likeliest step in the unknowns and the likeliest paths, for errors (P,)."""
        step = posterior.solvers[ratio] @ (errors @ self._axes)
        rest = (errors - posterior.model.slope @ step) @ self._axes
        pulls = self._axes @ (_RATIOS[ratio] * self._weights[ratio] * rest)
        return step, ((self._beats.T * pulls) @ self._design).conj() / self._unit

    def imagine(
        self, ratio: int, variance: float, rng: np.random.Generator
    ) -> tuple[Complex, Real]:
        """Return paths drawn from the prior, and the errors that they and the noise would cause."""
        size = self._beats.shape[1], 2 * self._design.shape[1]
        paths = rng.normal(scale=np.sqrt(_RATIOS[ratio] * variance), size=size).view(np.complex128)
        errors = (self._beats * (self._design @ paths.T)).real.sum(axis=1)
        spread = np.sqrt(variance * (1 + _SECOND_ORDER * _RATIOS[ratio]))
        return paths / self._unit, rng.normal(errors, spread)


class Posterior(NamedTuple):
    """
    Attributes:
        evidence: the log of the readings' likelihood under the model, whatever its unknowns.
        chances, variances, solvers: for each ratio, its chance, the noise's variance, and the
            matrix that turns errors into a step in the unknowns.
    """

    scatter: Scatter
    model: Linearised
    evidence: float
    chances: Real
    variances: Real
    solvers: Real

    def mean(self) -> tuple[Real, Complex]:
        """Return a step in the model's unknowns, shape (U,), and the scatter's paths, (T, N)."""
        ratio = int(np.searchsorted(self.chances.cumsum(), 0.5))
        return self.scatter.explain(self, ratio, self.model.errors)

    def sample(self, quantile: float, free: Real, rng: np.random.Generator) -> tuple[Real, Complex]:
        """Return a draw about `mean`, at a quantile of the scatter's strength.

        Args:
            free: 1 for the unknowns that only their prior may hold, else 0; shape (U,).
        """
        ratio, model = int(np.searchsorted(self.chances.cumsum(), quantile)), self.model
        paths, errors = self.scatter.imagine(ratio, self.variances[ratio], rng)
        step = rng.normal(scale=free / np.sqrt(model.precision))
        unexplained = model.errors - errors - model.slope @ step
        further_step, further_paths = self.scatter.explain(self, ratio, unexplained)
        return step + further_step, paths + further_paths
