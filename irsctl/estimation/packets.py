"""The phase and the slope of phase that a receiver's oscillator and timing add to each packet.

They are found as those without which one channel fits all the packets best. Each packet's pair is
its *turn*: radians at the middle of the band, and radians across it.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from irsctl.estimation.band import Band
from irsctl.estimation.fitting import combined, starts
from irsctl.model.channel import Complex, Real

_FINENESS = 4
_MOST_SHAPES, _MOST_PASSES = 24, 12


def without(turns: Real, packets: Complex, band: Band) -> Complex:
    """Take turns, shape (P, 2), off packets, (P, F)."""
    return np.asarray(packets * np.exp(-1j * (turns[:, :1] + turns[:, 1:] * band.offsets)))


def turns_from(expected: Complex, packets: Complex, band: Band) -> Real:
    """Return the turns that take expected responses, (P or 1, F), nearest to the packets."""
    products, offsets = packets * expected.conj(), band.offsets
    slopes = _peaks(np.abs(band.by_delay(products, _FINENESS)) ** 2, band)
    for _ in range(2):  # Newton's steps
        level = products * np.exp(-1j * slopes[:, None] * offsets)
        total, first, second = (level @ offsets[:, None] ** np.arange(3)).T
        bend = (second * total.conj()).real - np.abs(first) ** 2
        step = np.divide((first * total.conj()).imag, bend, np.zeros(len(bend)), where=bend > 0)
        slopes += np.clip(step, -0.5, 0.5)
    phases = np.angle((products * np.exp(-1j * slopes[:, None] * offsets)).sum(axis=1))
    return np.column_stack((phases, slopes))


def _peaks(scores: Real, band: Band) -> Real:
    """Return the slope at which each row of scores by delay, shape (P, D), is highest."""
    count, top = scores.shape[1], scores.argmax(axis=1)
    before, at, after = (scores[np.arange(len(top)), (top + step) % count] for step in (-1, 0, 1))
    delays = top + (after - before) / np.maximum(2 * (2 * at - before - after), 1e-300)
    return np.asarray(-2 * np.pi * band.span * ((delays / count + 0.5) % 1 - 0.5))


class Alignment:
    """Packets, shape (P, F), which without their turns lie in the span of `basis`, (P, U).

    Args:
        basis: orthonormal, or with shortened columns for what should cost something to use.
    """

    def __init__(self, basis: Complex, packets: Complex, band: Band) -> None:
        self._basis, self._adjoint = basis, basis.conj().T.copy()
        self._packets, self._band = packets, band
        self._spare = np.maximum(1 - (np.abs(basis) ** 2).sum(axis=1), 0.02)
        self._energy = (np.abs(packets) ** 2).sum(axis=1)

    def misses(self, turns: Real) -> Complex:
        level = without(turns, self._packets, self._band)
        return np.asarray(level - self._basis @ (self._adjoint @ level))

    def guesses(self, reflections: Complex) -> Iterator[Real]:
        """Yield turns to descend from, the cheapest first."""
        packets, band = self._packets, self._band
        # A path that the surface does not change, such as the direct one, is a common reference.
        turns = turns_from(packets[[self._energy.argmax()]], packets, band)
        for _ in range(3):
            turns = turns_from(without(turns, packets, band).mean(axis=0)[None], packets, band)
        yield turns
        turns = self._by_common_delays(turns * [0, 1])
        level = without(turns, packets, band)
        yield np.column_stack((self._phases_for(level), turns[:, 1]))
        # On a nearly flat channel the phases say nothing, and must come from the powers.
        main = level @ np.linalg.svd(level[:200], full_matrices=False)[2][0].conj()
        rough = starts(reflections, np.abs(main) ** 2 + 1e-24)
        for _ in range(2):
            phases = np.angle(main * combined(next(rough), reflections).conj())
            yield np.column_stack((phases, turns[:, 1]))

    def settle(self, turns: Real) -> Real:
        """Descend, and move any packet that the others put somewhere else altogether."""
        for _ in range(_MOST_PASSES):
            turns = self.descend(turns, 40)
            level = without(turns, self._packets, self._band)
            expected = level - self.misses(turns) / self._spare[:, None]
            moves = turns_from(expected, level, self._band)
            if not (far := np.abs(moves) @ [1, 0.3] > 1).any():
                break
            turns = turns + moves * far[:, None]
        return turns

    def descend(self, turns: Real, steps: int) -> Real:
        shape = self._band.offsets[:, None] ** np.arange(2)
        weight = self._spare[:, None] * (np.abs(self._packets) ** 2 @ shape**2)
        unit = 1 / np.sqrt(weight + 1e-6 * weight.mean(axis=0))

        def cost(flat: Real) -> tuple[float, Real]:
            level = without(flat.reshape(-1, 2) * unit, self._packets, self._band)
            products = (level - self._basis @ (self._adjoint @ level)).conj() * level
            # Its log, so that the tolerance is relative however little noise there is.
            total = max(float(products.real.sum()), 0) + 1e-13 * self._energy.sum()
            return np.log(total), (2 * (products.imag @ shape) * unit).ravel() / total

        options = {"maxiter": steps, "maxcor": 20, "ftol": 1e-6, "gtol": 0}
        found = minimize(cost, (turns / unit).ravel(), jac=True, method="L-BFGS-B", options=options)
        return np.asarray(found.x.reshape(-1, 2) * unit)

    def _by_common_delays(self, turns: Real) -> Real:
        """Shift each packet to where it is likeliest, given the shapes that the others have."""
        band, turns = self._band, turns.copy()
        for number in range(2 * _MOST_PASSES):
            own, others = slice(number % 2, None, 2), slice(1 - number % 2, None, 2)
            level = without(turns[others], self._packets[others], band)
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
            turns[own, 1] = _peaks(np.asarray(scores), band)
        return turns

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
