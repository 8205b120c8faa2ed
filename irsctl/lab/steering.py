"""Patterns that send a wave from one direction to another, and the lobes that they make."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsctl.config.explain import bad_value
from irsctl.config.surface import SurfaceTable
from irsctl.errors import BadInput, ConfigError
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.geometry import Bearing, Geometry, direction
from irsctl.text import quote

MAX_BEAMS = 10_000
RIVAL_WITHIN_DB = 3.0
_AT_ONCE = 256  # responses, which bounds the memory
_STEPS_PER_BEAM_WIDTH, _MOST_STEPS = 16, 1025
_ALIKE = 0.7  # the correlation above which two responses count as one


def parse_bearings(text: str) -> list[Bearing]:
    """Read AZ[,EL[,M]], in which an angle may be FIRST:LAST:STEP. The azimuth runs fastest."""
    parts = text.replace("\N{MINUS SIGN}", "-").split(",")
    if len(parts) > 3:
        raise BadInput("expected AZ, AZ,EL or AZ,EL,M, with points in decimals")
    azimuths, elevations = map(_angles, [*parts, "0"][:2])
    if (count := len(azimuths) * len(elevations)) > MAX_BEAMS:
        raise BadInput(f"that makes {count:,} beams; the limit is {MAX_BEAMS:,}")
    distance = _number(parts[2]) if parts[2:] else math.inf
    return [checked(Bearing(az, el, distance)) for el in elevations for az in azimuths]


def checked(bearing: Bearing) -> Bearing:
    for angle in bearing[:2]:
        if not -90 <= angle <= 90:
            raise BadInput(f"{angle:g} is not in front of the surface; expected -90 to 90 degrees")
    if not bearing.distance_m >= 1e-3:
        raise BadInput(f"the distance is {bearing.distance_m:g}; expected 0.001 m or more")
    return bearing


def _angles(text: str) -> list[float]:
    values = [_number(part) for part in text.split(":")]
    if len(values) == 1:
        return values
    if len(values) != 3 or not all(map(math.isfinite, values)) or not values[2]:
        raise BadInput("expected a range as FIRST:LAST:STEP, such as -60:60:5")
    first, last, step = values
    steps = abs((last - first) / step)
    if steps > MAX_BEAMS:
        raise BadInput(f"that makes more than {MAX_BEAMS:,} beams, which is the limit")
    if abs(steps - round(steps)) > 1e-6:
        raise BadInput(f"steps of {step:g} from {first:g} miss {last:g}; expected FIRST:LAST:STEP")
    return [round(float(angle), 9) + 0.0 for angle in np.linspace(first, last, round(steps) + 1)]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise BadInput(f"{quote(text)} is not a number") from None


class Lobe(NamedTuple):
    kind: Literal["mirror", "grating", "side"]
    bearing: Bearing
    above_beam_db: float


class Reflector:
    """A surface that is lit from one place. Its elements radiate alike in all directions.

    Gains are in dB against the same number of lossless elements, all in phase.
    """

    def __init__(self, table: SurfaceTable, source: Bearing) -> None:
        self.geometry, self.source = _geometry_of(table), source
        self.phase_states, self._grouping = table.phase_states(), table.grouping()
        self._incident = self.geometry.response(*source)

    def aim(self, targets: Sequence[Bearing]) -> Patterns:
        """Return the pattern that brings the most power to each target, shape (beams, N)."""
        from irsctl.solvers.fast import one_user_optima  # numba is slow to import

        patterns = []
        for first in range(0, len(targets), _AT_ONCE):
            cascaded = self._cascaded(*np.transpose(targets[first : first + _AT_ONCE]))
            rows = np.pad(cascaded, ((0, len(cascaded) % 2), (1, 0)))  # no direct path
            rows = self._grouping.reduce(rows) if self._grouping else rows
            best = one_user_optima(rows, self.phase_states)[: len(cascaded)]
            patterns.append(self._grouping.expand(best) if self._grouping else best)
        return np.concatenate(patterns)

    def gain_db(
        self,
        patterns: Patterns,
        azimuth_deg: ArrayLike,
        elevation_deg: ArrayLike = 0.0,
        distance_m: ArrayLike = math.inf,
    ) -> Real:
        """Return shape (*P, *D), for patterns (*P, N) and places that broadcast to shape D."""
        places = np.array(np.broadcast_arrays(azimuth_deg, elevation_deg, distance_m))
        listed, reflections = places.reshape(3, -1), self.phase_states.reflection[patterns]
        fields = [
            reflections @ self._cascaded(*listed[:, first : first + _AT_ONCE]).T
            for first in range(0, listed.shape[1], _AT_ONCE)
        ]
        amplitude = np.abs(np.concatenate(fields, axis=-1)) / patterns.shape[-1]
        gain_db = 20 * np.log10(np.maximum(amplitude, 1e-10))
        return np.reshape(gain_db, patterns.shape[:-1] + places.shape[1:])

    def rival(self, pattern: Patterns, target: Bearing) -> Lobe | None:
        """Return the strongest other lobe at the target's distance, if it rivals the beam."""
        found = self._strongest_elsewhere(pattern, target)
        if found is None:
            return None
        beam_db, lobe_db = self.gain_db(pattern, *np.transpose([target, found]))
        if lobe_db < beam_db - RIVAL_WITHIN_DB:
            return None
        wanted, other = self._cascaded(*target), self._cascaded(*found)
        kind: Literal["mirror", "grating", "side"] = "side"
        if abs(np.mean(wanted.conj() * other)) > _ALIKE:
            kind = "grating"
        elif len(self.phase_states.reflection) == 2 and abs(np.mean(wanted * other)) > _ALIKE:
            kind = "mirror"  # two states cannot tell a phase slope from its opposite
        return Lobe(kind, found, float(lobe_db - beam_db))

    def _cascaded(self, *place: ArrayLike) -> Complex:
        return self._incident * self.geometry.response(*place)

    def _strongest_elsewhere(self, pattern: Patterns, target: Bearing) -> Bearing | None:
        """Search the directions' x and y, over which the field is a transform along each axis."""
        geometry, aimed = self.geometry, direction(*target[:2])
        transforms, places, offsets, on_beam = [], [], [], []
        for coordinates, centre in zip(geometry.positions.T, aimed[:2], strict=True):
            lines, place = np.unique(coordinates / geometry.wavelength, return_inverse=True)
            aperture = max(np.ptp(lines), 0.5)
            step = max(1 / (_STEPS_PER_BEAM_WIDTH * aperture), 2 / _MOST_STEPS)
            offset = step * np.arange(-((1 + centre) // step), (1 - centre) // step + 1)
            transforms.append(np.exp(2j * np.pi * np.outer(centre + offset, lines)))
            places.append(place)
            offsets.append(offset)
            on_beam.append(np.abs(offset) < 1 / aperture)
        plane = geometry.response(*target[:2])
        weights = np.zeros([transform.shape[1] for transform in transforms], np.complex128)
        reflected = self.phase_states.reflection[pattern] * self._cascaded(*target)
        weights[tuple(places)] = reflected * plane.conj()
        field = np.abs(transforms[0] @ weights @ transforms[1].T)
        field *= 1 - 1e-9 * np.add.outer(*map(np.abs, offsets))  # of equal lobes, the nearest
        x, y = aimed[0] + offsets[0], aimed[1] + offsets[1]
        z_squared = 1 - np.add.outer(x**2, y**2)
        field[np.outer(*on_beam) | (z_squared <= 0)] = 0
        across, up = peak = np.unravel_index(np.argmax(field), field.shape)
        if not field[peak]:
            return None
        azimuth, elevation = math.atan2(x[across], math.sqrt(z_squared[peak])), math.asin(y[up])
        return Bearing(math.degrees(azimuth), math.degrees(elevation), target.distance_m)


def _geometry_of(table: SurfaceTable) -> Geometry:
    if geometry := table.geometry():
        return geometry
    problems = []
    if not table.spacing_mm[0]:
        allowed = "[between columns, between rows] in mm, which steering needs"
        problems.append(bad_value("surface.pitch_mm", None, allowed))
    if table.carrier_ghz is None or not problems:
        allowed = "the carrier in GHz, which steering needs"
        problems.append(bad_value("surface.carrier_ghz", table.carrier_ghz, allowed))
    raise ConfigError("\n".join(problems))


def describe(bearing: Bearing, decimals: int = 3) -> str:
    azimuth, elevation = (round(angle, decimals) + 0.0 for angle in bearing[:2])
    distance = f", {bearing.distance_m:g} m" if math.isfinite(bearing.distance_m) else ""
    return f"azimuth {azimuth:g}, elevation {elevation:g}{distance}"
