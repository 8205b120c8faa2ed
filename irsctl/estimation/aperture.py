"""Plane and spherical waves across a surface, and channels that are made of a few.

A wave's phase across the surface is a polynomial of degree two, so neither the antennas' places
nor the exact pitch need be known. Its shape is its tilt in x and y, its curvature, and its two
astigmatisms.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from irsctl.model.channel import Complex, Real
from irsctl.model.geometry import Geometry
from irsctl.model.layout import Grouping, Indices
from irsctl.model.readings import Mask

SHAPE = 5
_NEAREST = 3.5  # the grid reaches antennas this many of the surface's radii away
_CURVATURE_STEP = 3.0  # radians at the corner; half of it costs a tenth of a wave's power
_LARGEST_GRID = 1 << 16
# The RMS sum of the sines of both antennas' azimuths, and of their elevations. Any other tilt
# keeps a share of the likeliest's chance.
_USUAL_TILTS, _UNUSUAL = (0.8, 0.4), 0.02
_LEAST_FLOOR = 0.1  # of a start, as no slope leads away from none


class Aperture:
    """The waves that a surface can tell apart. Lengths are in units of its radius.

    Attributes:
        terms: the phase across the elements per unit of each number of a shape, (5, N).
        precision: of the normal prior on a shape, (5,).
        log_prior: how likely each wave on the grid is, shape (C, X, Y).
    """

    def __init__(self, geometry: Geometry, grouping: Grouping | None) -> None:
        self.grouping = grouping
        radius = np.linalg.norm(geometry.positions, axis=1).max()
        x, y = geometry.positions.T / radius
        terms = np.array([x, y, -(x**2 + y**2), x**2 - y**2, 2 * x * y])
        self.terms = terms - terms.mean(axis=1, keepdims=True)
        wavenumber = 2 * np.pi * radius / geometry.wavelength
        self._lines, self._places = zip(
            *(np.unique(axis.round(9), return_inverse=True) for axis in (x, y)), strict=True
        )
        self._tilts = [_tilts(line, wavenumber) for line in self._lines]
        most = _LARGEST_GRID // math.prod(map(len, self._tilts))
        curved = wavenumber / _NEAREST
        self._curvatures = _CURVATURE_STEP * np.arange(
            max(min(round(curved / _CURVATURE_STEP) + 1, most), 1)
        )
        self.precision = np.r_[2 * wavenumber, 2 * wavenumber, curved / [2, 8, 8]] ** -2.0
        across, up = np.meshgrid(*self._tilts, indexing="ij")
        slant = np.hypot(across / _USUAL_TILTS[0], up / _USUAL_TILTS[1]) / wavenumber
        bends = self.precision[2] * self._curvatures[:, None, None] ** 2
        self.log_prior = np.log(np.exp(-(slant**2) / 2) + _UNUSUAL) - bends / 2

    def scan(self, values: Complex) -> NDArray[np.complex64]:
        """Return the sums of values, (..., N), times each wave on the grid, (..., C, X, Y)."""
        bent = values[..., None, :] * np.exp(1j * self._curvatures[:, None] * self.terms[2])
        spread = np.zeros((*bent.shape[:-1], *map(len, self._lines)), np.complex64)
        spread[..., self._places[0], self._places[1]] = bent
        across, up = (
            np.exp(1j * np.outer(tilts, line - line[places].mean())).astype(np.complex64)
            for tilts, line, places in zip(self._tilts, self._lines, self._places, strict=True)
        )
        return np.asarray(across @ spread @ up.T)

    def peaks(self, score: NDArray[np.floating], count: int) -> list[tuple[tuple[int, ...], Real]]:
        """Return the place and the wave's shape at the highest peaks of a score, (C, X, Y)."""
        best = score.max(axis=0)
        tops = np.argwhere(best >= maximum_filter(best, 3, mode="wrap"))
        found: list[tuple[tuple[int, ...], Real]] = []
        for x, y in tops[np.argsort(-best[tuple(tops.T)], kind="stable")[:count]]:
            bend = score[:, x, y].argmax()
            shape = [self._tilts[0][x], self._tilts[1][y], self._curvatures[bend], 0, 0]
            found.append(((int(bend), x, y), np.array(shape)))
        return found


def _tilts(line: Real, wavenumber: float) -> Real:
    """Return phase slopes, two to a beam's width, for elements at these places along one axis."""
    if len(line) == 1:
        return np.zeros(1)
    gaps = np.diff(line)
    steepest = 2.1 * wavenumber  # both antennas graze the surface, whose pitch is 5% wrong
    if np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), atol=0.01):
        steepest = min(steepest, np.pi / gaps.min())  # steeper ones look the same
    count = math.ceil(steepest * (np.ptp(line) + gaps.min()) / np.pi - 1e-6)
    return np.linspace(-steepest, steepest, 2 * count, endpoint=False)


class Waves(NamedTuple):
    """T terms whose powers add, such as delay taps. Each is a mean path and some of the W waves.

    Attributes:
        means: each term's e, averaged over all patterns; shape (T,).
        amplitudes, shapes, terms: of each wave; shapes (W,), (W, 5) and (W,).
        floor: the amplitude of what no pattern changes.
        drift: the radians by which the readings' phase turns, from the first to the last.
    """

    means: Complex
    amplitudes: Complex = np.zeros(0, np.complex128)
    shapes: Real = np.zeros((0, SHAPE))
    terms: Indices = np.zeros(0, np.int64)
    floor: float = 0.0
    drift: float = 0.0

    @property
    def members(self) -> Mask:
        """Which waves are in which term, shape (W, T)."""
        return np.asarray(self.terms[:, None] == np.arange(len(self.means)))

    def paths(self, aperture: Aperture) -> Complex:
        """Return each term's path by each element, shape (T, N)."""
        each = np.exp(1j * self.shapes @ aperture.terms)
        return np.asarray((self.members.T * self.amplitudes) @ each)

    def packed(self) -> Real:
        """Return the unknowns, as `descend` takes them."""
        gains = np.append(self.means, self.amplitudes).view(np.float64)
        return np.concatenate((gains, self.shapes.ravel(), [self.drift, self.floor]))

    def unpacked(self, unknowns: Real) -> "Waves":
        """Return as many terms and waves, with other values."""
        terms, count = len(self.means), len(self.terms)
        gains = unknowns[: 2 * (terms + count)].view(np.complex128)
        shapes = unknowns[2 * len(gains) :][: SHAPE * count].reshape(count, SHAPE)
        drift, floor = unknowns[2 * len(gains) + shapes.size], unknowns[-1]
        return Waves(gains[:terms], gains[terms:], shapes, self.terms, floor, drift)

    def plus(self, amplitude: complex, shape: Real, term: int) -> "Waves":
        """Return them with a further wave, whose power the floor gives up. Term T is a new one."""
        return Waves(
            np.append(self.means, 0) if term == len(self.means) else self.means,
            np.append(self.amplitudes, amplitude),
            np.vstack((self.shapes, shape)),
            np.append(self.terms, term),
            math.sqrt(max(self.floor**2 - abs(amplitude) ** 2, _LEAST_FLOOR**2)),
            self.drift,
        )

    def without(self, wave: int) -> "Waves":
        """Return them without one of several waves, whose power the floor takes over."""
        kept = np.arange(len(self.terms)) != wave
        used, terms = np.unique(self.terms[kept], return_inverse=True)
        lost = np.r_[self.floor, self.amplitudes[wave], np.delete(self.means, used)]
        floor = float(np.linalg.norm(lost))
        rest = self.means[used], self.amplitudes[kept], self.shapes[kept], terms
        return Waves(*rest, floor, self.drift)
