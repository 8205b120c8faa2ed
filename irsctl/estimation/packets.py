"""The phase and the slope of phase that a receiver's oscillator and timing add to each packet.

They are found as those without which one channel fits all the packets best. Each packet's *offsets*
are radians at the middle of the band, and radians across it.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from irsctl.estimation.band import Band
from irsctl.estimation.retrieval import starts
from irsctl.model.channel import Complex, Real
from irsctl.model.layout import Indices
from irsctl.model.response import combined

_FINENESS = 4
_MOST_SHAPES, _MOST_PASSES = 24, 12
_GRID_PER_PROBE = 16
# With so few spare readings, a drift can always be found that explains some of the noise.
_CLEAR_DRIFT = 5.0


def without(offsets: Real, packets: Complex, band: Band) -> Complex:
    """Take offsets, shape (P, 2), off packets, (P, F)."""
    return np.asarray(packets * np.exp(-1j * (offsets[:, :1] + offsets[:, 1:] * band.detuning)))


def offsets_from(expected: Complex, packets: Complex, band: Band) -> Real:
    """Return the offsets that take expected responses, (P or 1, F), nearest to the packets."""
    products, places = packets * expected.conj(), band.detuning
    slopes = _peaks(np.abs(band.by_delay(products, _FINENESS)) ** 2, band)
    for _ in range(2):  # Newton's steps
        level = products * np.exp(-1j * slopes[:, None] * places)
        total, first, second = (level @ places[:, None] ** np.arange(3)).T
        bend = (second * total.conj()).real - np.abs(first) ** 2
        step = np.divide((first * total.conj()).imag, bend, np.zeros(len(bend)), where=bend > 0)
        slopes += np.clip(step, -0.5, 0.5)
    phases = np.angle((products * np.exp(-1j * slopes[:, None] * places)).sum(axis=1))
    return np.column_stack((phases, slopes))


def find_drift(basis: Complex, readings: Complex, order: Indices) -> float:
    """Return the radians per probe by which the phase clearly rotates, or else 0.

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


def _peaks(scores: Real, band: Band) -> Real:
    """Return the slope at which each row of scores by delay, shape (P, D), is highest."""
    count, top = scores.shape[1], scores.argmax(axis=1)
    before, at, after = (scores[np.arange(len(top)), (top + step) % count] for step in (-1, 0, 1))
    delays = top + (after - before) / np.maximum(2 * (2 * at - before - after), 1e-300)
    return np.asarray(-2 * np.pi * band.span * ((delays / count + 0.5) % 1 - 0.5))


class Alignment:
    """Packets, shape (P, F), which without their offsets lie in the span of `basis`, (P, U).

    Args:
        basis: orthonormal, or with shortened columns for what should cost something to use.
    """

    def __init__(self, basis: Complex, packets: Complex, band: Band) -> None:
        self._basis, self._adjoint = basis, basis.conj().T.copy()
        self._packets, self._band = packets, band
        self._spare = np.maximum(1 - (np.abs(basis) ** 2).sum(axis=1), 0.02)
        self._energy = (np.abs(packets) ** 2).sum(axis=1)

    def misses(self, offsets: Real) -> Complex:
        level = without(offsets, self._packets, self._band)
        return np.asarray(level - self._basis @ (self._adjoint @ level))

    def guesses(self, reflections: Complex) -> Iterator[Real]:
        """Yield offsets to descend from, the cheapest first."""
        packets, band = self._packets, self._band
        # A path that the surface does not change, such as the direct one, is a common reference.
        offsets = offsets_from(packets[[self._energy.argmax()]], packets, band)
        for _ in range(3):
            offsets = offsets_from(
                without(offsets, packets, band).mean(axis=0)[None], packets, band
            )
        yield offsets
        offsets = self._by_common_delays(offsets * [0, 1])
        level = without(offsets, packets, band)
        yield np.column_stack((self._phases_for(level), offsets[:, 1]))
        # On a nearly flat channel the phases say nothing, and must come from the powers.
        main = level @ np.linalg.svd(level[:200], full_matrices=False)[2][0].conj()
        rough = starts(reflections, np.abs(main) ** 2 + 1e-24)
        for _ in range(2):
            phases = np.angle(main * combined(next(rough), reflections).conj())
            yield np.column_stack((phases, offsets[:, 1]))

    def settle(self, offsets: Real) -> Real:
        """Descend, and move any packet that the others put somewhere else altogether."""
        for _ in range(_MOST_PASSES):
            offsets = self.descend(offsets, 40)
            level = without(offsets, self._packets, self._band)
            expected = level - self.misses(offsets) / self._spare[:, None]
            moves = offsets_from(expected, level, self._band)
            if not (far := np.abs(moves) @ [1, 0.3] > 1).any():
                break
            offsets = offsets + moves * far[:, None]
        return offsets

    def descend(self, offsets: Real, steps: int) -> Real:
        shape = self._band.detuning[:, None] ** np.arange(2)
        weight = self._spare[:, None] * (np.abs(self._packets) ** 2 @ shape**2)
        unit = 1 / np.sqrt(weight + 1e-6 * weight.mean(axis=0))

        def cost(flat: Real) -> tuple[float, Real]:
            level = without(flat.reshape(-1, 2) * unit, self._packets, self._band)
            products = (level - self._basis @ (self._adjoint @ level)).conj() * level
            # Its log, so that the tolerance is relative however little noise there is.
            total = max(float(products.real.sum()), 0) + 1e-13 * self._energy.sum()
            return np.log(total), (2 * (products.imag @ shape) * unit).ravel() / total

        options = {"maxiter": steps, "maxcor": 20, "ftol": 1e-6, "gtol": 0}
        found = minimize(
            cost, (offsets / unit).ravel(), jac=True, method="L-BFGS-B", options=options
        )
        return np.asarray(found.x.reshape(-1, 2) * unit)

    def _by_common_delays(self, offsets: Real) -> Real:
        """Shift each packet to where it is likeliest, given the shapes that the others have."""
        band, offsets = self._band, offsets.copy()
        for number in range(2 * _MOST_PASSES):
            own, others = slice(number % 2, None, 2), slice(1 - number % 2, None, 2)
            level = without(offsets[others], self._packets[others], band)
            _, strengths, shapes = np.linalg.svd(level[:200], full_matrices=False)
            # The weak shapes count for more and more, as they are what marks the first arrival.
            floor = max(strengths[0] ** 2 * 0.6**number, np.median(strengths) ** 2)
            scores = sum(
                strength**2
                / (strength**2 + floor)
                * np.abs(band.by_delay(self._packets[own] * shape.conj(), _FINENESS)) ** 2
                for strength, shape in zip(strengths[:_MOST_SHAPES], shapes, strict=False)
                if strength**2 > 0.1 * floor
            )
            offsets[own, 1] = _peaks(np.asarray(scores), band)
        return offsets

    def _phases_for(self, packets: Complex) -> Real:
        """With the slopes known, the phases are those of an eigenvector."""
        scaled = packets / np.sqrt(self._energy * self._spare)[:, None]
        own = (1 - self._spare) / self._spare

        def times(vector: Complex) -> Complex:
            fitted = self._basis @ (self._adjoint @ (scaled * vector.reshape(-1, 1)))
            return np.asarray((scaled.conj() * fitted).sum(axis=1) - own * vector.ravel())

        operator = LinearOperator((len(own),) * 2, times, dtype=np.complex128)
        try:
            found = eigsh(operator, 1, which="LA", v0=np.ones(len(own)), tol=1e-3, maxiter=20)
        except ArpackNoConvergence:
            return np.zeros(len(own))
        return np.asarray(-np.angle(found[1][:, 0]))
