"""A channel near a null, which is the small difference of large terms.

Its depth is the model's error, and not the model's own least power. So what counts is each
pattern's *expected* power, with the model's uncertainty included.
"""

import numpy as np
from scipy.optimize import least_squares

from irsctl.model.channel import Complex, Real

_PATH_ERROR = 0.2  # of a typical group's path, before any reading
_READING_ERROR = 0.04  # of the amplitude: 0.35 dB
_CAUTION = 0.2  # the variance's weight in the expected power; below 1, as a probe also teaches


class NullPosterior:
    """One user's paths as a Gaussian over their real parts and then their imaginary parts.

    A reading far from the null is linear in the model's error, and is taken in once. One near it
    leaves the phase open, so those are fitted together, anew each time.

    Attributes:
        mean: shape (1 + G,), in units of `scale`, a typical group's path.
    """

    def __init__(self, model: Complex, terms: Complex, amplitudes: Real) -> None:
        self.scale = float(np.sqrt(np.mean(np.abs(model[1:]) ** 2))) or 1.0
        model, amplitudes, size = model / self.scale, amplitudes / self.scale, len(model)
        predicted = terms @ model
        heard = np.isfinite(amplitudes)
        unsure = _PATH_ERROR * np.sqrt(size)
        far = heard & (np.minimum(np.abs(predicted), amplitudes) > unsure)
        spread = _READING_ERROR * (amplitudes[far] + unsure)
        slopes = (
            _real_rows(terms[far] * np.exp(-1j * np.angle(predicted[far, None]))) / spread[:, None]
        )
        variance = np.tile(np.append(size, np.ones(size - 1)), 2) * _PATH_ERROR**2 / 2
        self._covariance = np.linalg.inv(np.diag(1 / variance) + slopes.T @ slopes)
        step = self._covariance @ (slopes.T @ ((amplitudes - np.abs(predicted))[far] / spread))
        self.mean = self._centre = model + step[:size] + 1j * step[size:]
        self._terms, self._amplitudes = list[Complex](), list[float]()
        self._errors = np.zeros(0)
        if heard.any():
            nearest = np.nanargmin(amplitudes)
            if not far[nearest]:
                self.add(terms[nearest], amplitudes[nearest] * self.scale)

    def add(self, terms: Complex, amplitude: float) -> None:
        if np.isfinite(amplitude):
            self._terms.append(terms)
            self._amplitudes.append(amplitude / self.scale)

    def moments(self, rng: np.random.Generator) -> Complex:
        """Fit, and return M, shape (1 + G, 1 + G): terms r are expected to give r M conj(r)."""
        covariance, size = self._fit(rng) if self._terms else self._covariance, len(self.mean)
        (real, mixed), (other, imaginary) = (
            np.hsplit(half, 2) for half in np.vsplit(covariance, 2)
        )
        variance = (real + imaginary + 1j * (other - mixed))[:size]
        return np.asarray(np.outer(self.mean, self.mean.conj()) + _CAUTION * variance)

    def _fit(self, rng: np.random.Generator) -> Real:
        """Set `mean` from the readings near the null, and return the covariance around it."""
        terms, amplitudes, size = np.array(self._terms), np.array(self._amplitudes), len(self.mean)
        spread = _READING_ERROR * amplitudes + 1e-3
        # Each reading's e, real and imaginary part in turn. A new reading only extends `root`.
        rows = np.stack((_real_rows(terms), _real_rows(-1j * terms)), axis=1).reshape(-1, 2 * size)
        shared = rows @ self._covariance
        root = np.linalg.cholesky(shared @ rows.T + 1e-8 * np.eye(len(rows)))
        base, mixing = terms @ self._centre, root[::2] + 1j * root[1::2]

        def residuals(errors: Real) -> Real:
            return np.append((np.abs(base + mixing @ errors) - amplitudes) / spread, errors)

        def slopes(errors: Real) -> Real:
            along = np.exp(-1j * np.angle(base + mixing @ errors)) / spread
            return np.vstack(((along[:, None] * mixing).real, np.eye(len(errors))))

        so_far = np.pad(self._errors, (0, len(rows) - len(self._errors)))
        starts = so_far, rng.normal(size=len(rows))
        fits = [
            least_squares(residuals, start, slopes, method="lm", max_nfev=40) for start in starts
        ]
        self._errors = min(fits, key=lambda fit: fit.cost).x
        step = shared.T @ np.linalg.solve(root.T, self._errors)
        self.mean = self._centre + step[:size] + 1j * step[size:]
        along = _real_rows(terms * np.exp(-1j * np.angle(terms @ self.mean))[:, None])
        shared = along @ self._covariance
        learnt = shared.T @ np.linalg.solve(shared @ along.T + np.diag(spread**2), shared)
        return np.asarray(self._covariance - learnt)


def _real_rows(terms: Complex) -> Real:
    """Return the rows that give Re(terms @ x) from x's real and then imaginary parts."""
    return np.concatenate((terms.real, -terms.imag), axis=-1)
