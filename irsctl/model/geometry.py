"""Where the elements are in space, and how a wave reaches them.

Seen from the front, x points right (towards higher columns), y up (towards row 0) and z out of
the surface, from its centre. A direction points from the surface to the antenna, whether that
sends or receives. A path of length d has the phase exp(-2j pi d / wavelength).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model.channel import Complex, Real
from irsctl.model.layout import Layout, Placement

LIGHT_M_S = 299_792_458.0


class Bearing(NamedTuple):
    """Where an antenna is. At an infinite distance its wave is plane."""

    azimuth_deg: float
    elevation_deg: float = 0.0
    distance_m: float = math.inf


def direction(azimuth_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> Real:
    """Return unit vectors (cos EL sin AZ, sin EL, cos EL cos AZ), shape (..., 3)."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    level = np.cos(elevation)
    return np.stack((level * np.sin(azimuth), np.sin(elevation), level * np.cos(azimuth)), axis=-1)


class Geometry(NamedTuple):
    """A flat surface at one carrier.

    Attributes:
        positions: x and y of each element in metres, shape (N, 2); z is 0.
        wavelength: in metres.
    """

    positions: Real
    wavelength: float

    def response(
        self,
        azimuth_deg: ArrayLike,
        elevation_deg: ArrayLike = 0.0,
        distance_m: ArrayLike = math.inf,
    ) -> Complex:
        """Return the phase from an antenna to each element, relative to the centre's.

        The arguments broadcast to a shape (...), and the result has shape (..., N) and size 1.
        The path through an element is the product of the responses to both antennas.
        """
        along = direction(azimuth_deg, elevation_deg)[..., :2] @ self.positions.T
        curvature = 1 / np.asarray(distance_m, np.float64)[..., None]
        # |antenna - element| - distance, in a form that also holds for a plane wave.
        excess = curvature * np.sum(self.positions**2, axis=1) - 2 * along
        longer = excess / (1 + np.sqrt(np.maximum(1 + curvature * excess, 0)))
        return np.asarray(np.exp(-2j * np.pi * longer / self.wavelength))

    def cascade(self, source: Bearing, target: Bearing) -> Complex:
        """Return c for a line of sight on both sides, shape (N,), each of size 1."""
        return self.response(*source) * self.response(*target)


def element_positions(
    placements: Sequence[Placement], pitch: Sequence[float], gap: Sequence[float] = (0, 0)
) -> Real:
    """Return x and y of each element from the surface's centre, shape (N, 2), in pitch's unit.

    Args:
        pitch: between a panel's own columns, and between its own rows; it turns with the panel.
        gap: the least room between two panels beyond the pitch, likewise. Empty places of the
            grid count towards it.
    """
    layout = Layout(placements)
    positions = np.empty((len(layout.row), 2))
    for coordinate, axis, places in (0, 1, layout.column), (1, 0, layout.row):
        ends: list[tuple[int, float]] = []  # where the panels so far end: in the grid, in space
        for index in np.argsort([placement.position[axis] for placement in placements]):
            placement, elements = placements[index], layout.elements_of[index]
            own = coordinate ^ (placement.rotation % 180 != 0)
            first, last, step = placement.position[axis], placement.end[axis], pitch[own]
            clear = [at + max(gap[own], (first - end) * step) for end, at in ends if end <= first]
            start = max(clear, default=first * step)
            positions[elements, coordinate] = start + (places[elements] - first) * step
            ends.append((last, start + (last - first) * step))
    centre = (positions.min(axis=0) + positions.max(axis=0)) / 2
    return np.asarray((positions - centre) * (1, -1))
