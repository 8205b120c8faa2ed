"""The reflection coefficients that an element can take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Real


class PhaseStates(NamedTuple):
    """M states, and the H of them that project furthest along some direction.

    Attributes:
        reflection: u per state, shape (M,), dimensionless.
        hull: the states at the corners of the convex hull, anticlockwise, shape (H,).
        handover: the direction in turns at which hull[j + 1] overtakes hull[j], shape (H,).
            It never falls, and spans at most one turn.
        uniform: whether state m is exp(2j pi m / M).
    """

    reflection: Complex
    hull: NDArray[np.int64]
    handover: Real
    uniform: bool


def uniform_states(bits: int) -> PhaseStates:
    states = np.arange(1 << bits)
    return _with_hull(np.exp(2j * np.pi * states / states.size), states, uniform=True)


def states_from_table(states: Sequence[Sequence[float]]) -> PhaseStates:
    """Build the states from one [dB, degrees] pair per state."""
    from scipy.spatial import ConvexHull, QhullError  # slow to import, and rarely needed

    decibels, degrees = np.array(states, dtype=np.float64).T
    reflection = 10 ** (decibels / 20) * np.exp(1j * np.radians(degrees))
    try:
        hull = ConvexHull(np.column_stack((reflection.real, reflection.imag))).vertices
    except QhullError:  # all on one line, as two states always are: take its ends
        one_end = np.argmax(np.abs(reflection - reflection[0]))
        hull = np.array([np.argmax(np.abs(reflection - reflection[one_end])), one_end])
    return _with_hull(reflection, hull.astype(np.int64), uniform=False)


def _with_hull(reflection: Complex, hull: NDArray[np.int64], *, uniform: bool) -> PhaseStates:
    edges = np.roll(reflection[hull], -1) - reflection[hull]
    direction = np.angle(-1j * edges) / (2 * np.pi)
    # A corner turns by at most a half. Rounding can make a nearly flat one turn backwards.
    bends = np.maximum((np.diff(direction) + 0.25) % 1 - 0.25, 0)
    handover = direction[0] + np.minimum(np.cumsum(np.append(0, bends)), 1)
    return PhaseStates(reflection, hull, handover, uniform)
