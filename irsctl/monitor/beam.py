"""Where a status says that the elements are, and the far field that a pattern gives them."""

import math

import numpy as np

from irsctl.model.channel import Real
from irsctl.model.geometry import LIGHT_M_S, Bearing, Geometry, element_positions
from irsctl.monitor.reading import Reading

FLOOR_DB = -30
WIDEST_WAVELENGTHS = 64  # the lobes of a wider surface could fall between the directions drawn
_FEWEST_STEPS, _MOST_STEPS = 70, 128  # to each side


def geometry_of(reading: Reading) -> Geometry | None:
    if (spacing := reading.geometry) is None:
        return None
    positions_mm = element_positions(reading.placements, spacing.pitch_mm, spacing.gap_mm)
    return Geometry(positions_mm / 1e3, LIGHT_M_S / spacing.carrier_ghz / 1e9)


def far_field_db(
    geometry: Geometry, reflections: Real, source: Bearing
) -> tuple[Real, Real] | None:
    """Return D values from -1 to 1, and the gain at each y and x of a direction, shape (D, D).

    The gain is against as many lossless elements, all in phase. Over x and y, unlike over angles,
    the field is a transform along each axis, which is quick enough for a live view.

    Args:
        reflections: dB and degrees for each element, shape (N, 2).
    """
    waves = geometry.positions / geometry.wavelength
    if (aperture := np.ptp(waves, axis=0).max()) > WIDEST_WAVELENGTHS:
        return None
    steps = min(max(math.ceil(4 * aperture), _FEWEST_STEPS), _MOST_STEPS)
    axis = np.arange(-steps, steps + 1) / steps
    (xs, column), (ys, row) = (np.unique(values, return_inverse=True) for values in waves.T)
    weights = np.zeros((len(ys), len(xs)), np.complex128)
    leaving = 10 ** (reflections[:, 0] / 20) * np.exp(1j * np.radians(reflections[:, 1]))
    weights[row, column] = leaving * geometry.response(*source) / len(leaving)
    up, across = (np.exp(2j * np.pi * np.outer(axis, lines)) for lines in (ys, xs))
    amplitude = np.maximum(np.abs(up @ weights @ across.T), 10 ** (FLOOR_DB / 20))
    return axis, 20 * np.log10(amplitude)
