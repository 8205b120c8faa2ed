"""Multiple scattering between the elements, which makes the response nonlinear in their states."""

import numpy as np

from sim_backend.fading import Complex
from sim_backend.scene import Paths, Real

_PRECISION = 1e-6  # of amplitude, against the incident wave
_MOST_TERMS = 40  # beyond which it is cheaper to solve


def coupling_matrix(positions: Real, wavelength: float, pitch: float, level_db: float) -> Complex:
    """Return S, shape (N, N): the wave that reaches one element for each that leaves another.

    It is `level_db` at one pitch, and falls with the square of the distance, as a wave does that
    grazes a ground plane. Lengths are in metres.
    """
    metres = np.linalg.norm(positions[:, None] - positions, axis=-1)
    delay = np.exp(-2j * np.pi * metres / wavelength)
    np.fill_diagonal(metres, np.inf)
    return np.asarray(10 ** (level_db / 20) * (pitch / metres) ** 2 * delay)


class Coupling:
    """Attributes:
    matrix: S, shape (N, N), the same on all frequencies.
    paths: those to and from the elements.
    """

    def __init__(self, matrix: Complex, paths: Paths) -> None:
        self.matrix, self.paths = matrix, paths
        # A band's incident waves are mixtures of a few, and only those need to be scattered.
        mix, strengths, shapes = np.linalg.svd(paths.incident, full_matrices=False)
        kept = strengths >= _PRECISION * strengths[0]
        self._mix, self._waves = mix[:, kept], strengths[kept, None] * shapes[kept]

    def through(self, reflections: Complex) -> Complex:
        """Return leaving U (I - S U)^-1 incident, shape (K, F), for U's diagonal, shape (N,)."""
        reflected = self._mix @ (self._arriving(reflections) * reflections)
        return np.asarray(np.einsum("kfn,fn->kf", self.paths.leaving, reflected))

    def _arriving(self, reflections: Complex) -> Complex:
        """Each wave is a row, which S may multiply from the right as it is symmetric."""
        total: Complex = self._waves
        term = total
        negligible = _PRECISION * np.linalg.norm(total)
        for _ in range(_MOST_TERMS):
            term = (term * reflections) @ self.matrix
            total = total + term
            if np.linalg.norm(term) <= negligible:
                return total
        system = np.eye(len(reflections)) - self.matrix * reflections
        return np.asarray(np.linalg.solve(system, self._waves.T).T, np.complex128)
