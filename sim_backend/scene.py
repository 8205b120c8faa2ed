"""The paths of a still room: antennas, walls, and the surface's elements.

The surface's centre is the origin, x runs along its rows, y up, and z out of its face.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sim_backend.fading import Complex

Real = NDArray[np.float64]

_ROOM = 200  # apart from the fading's random streams


class Furnishing(Protocol):
    """The keys of [sim.scene], as in docs/simulator.md."""

    direct_db: float
    echoes: int
    echo_db: float
    scatter_db: float
    horn_deg: float | None
    sidelobe_db: float
    element_exponent: float | None
    walls_m: list[float] | None
    wall_loss_db: float
    bounces: int
    obstacle_db: float

    @property
    def traces_direct_path(self) -> bool: ...

    def antennas(self, users: int) -> list[list[float]]:
        """Return x, y and z in metres, of the transmitter and then of each receiver."""


class Paths(NamedTuple):
    """Linear amplitude gains on F frequencies.

    Attributes:
        direct: from the transmitter to each receiver, shape (K, F).
        incident: from the transmitter to each element, shape (F, N).
        leaving: from each element to each receiver, shape (K, F, N).
    """

    direct: Complex
    incident: Complex
    leaving: Complex

    def channel(self) -> Complex:
        """Return shape (K, F, 1 + N): h_k, then c_kn."""
        return np.concatenate((self.direct[..., None], self.incident * self.leaving), axis=-1)


class _Image(NamedTuple):
    """An antenna, or its likeness in the walls."""

    place: Real
    aim: Real
    gain: float = 1.0  # of amplitude, by all of its bounces


class Scene:
    """Args:
    positions: x and y of the elements in metres, shape (N, 2).
    wavelengths: in metres, shape (F,), with the carrier's at F // 2.
    cell_m2: the area of one element; it counts only with an `element_exponent`.
    """

    def __init__(
        self, settings: Furnishing, positions: Real, wavelengths: Real, cell_m2: float = 0
    ) -> None:
        self._settings, self._wavelengths = settings, wavelengths
        self._elements = np.pad(positions, ((0, 0), (0, 1)))
        self._carrier = len(wavelengths) // 2
        self._element_gain = 4 * np.pi * cell_m2 / wavelengths[self._carrier] ** 2

    def paths(self, users: int, seed: int) -> Paths:
        transmitter, *receivers = map(_aimed_at_surface, self._settings.antennas(users))
        incident = self._hop_in_room(transmitter)
        direct, leaving = [], []
        for user, receiver in enumerate(receivers):
            rng = np.random.default_rng([seed, _ROOM, user])
            turn = np.exp(2j * np.pi * rng.random())
            if self._settings.traces_direct_path:
                direct.append(self._traced_direct(transmitter, receiver))
            else:
                direct.append(self._stated_direct(transmitter, receiver) * turn)
            waves = self._hop_in_room(receiver) + self._echoes(receiver, rng)
            leaving.append(waves + self._scatter(transmitter, receiver, waves, rng))
        return Paths(np.array(direct), incident, np.array(leaving))

    def _free_space(self, metres: Real) -> Complex:
        """Return the gains between isotropic antennas, shape (F, M), for M distances."""
        waves = metres / self._wavelengths[:, None]
        return np.asarray(np.exp(-2j * np.pi * waves) / (4 * np.pi * np.maximum(waves, 1)))

    def _delay(self, metres: float) -> Complex:
        """Return how a path of this length turns against its phase at the carrier, shape (F,)."""
        waves = metres / self._wavelengths
        return np.asarray(np.exp(-2j * np.pi * (waves - waves[self._carrier])))

    def _horn(self, aim: Real, rays: Real) -> Real:
        """Return the amplitude gain along each ray, shape (M, 3), of a horn with this aim."""
        settings = self._settings
        if settings.horn_deg is None:
            return np.ones(len(rays))
        exponent = math.log(0.5) / math.log(math.cos(math.radians(settings.horn_deg / 2)))
        directivity = 2 * (exponent + 1)  # of cos^exponent over a half space
        main_lobe = np.maximum(_unit(rays) @ aim, 0) ** exponent
        return np.sqrt(directivity * np.maximum(main_lobe, 10 ** (settings.sidelobe_db / 10)))

    def _hop(self, antenna: _Image) -> Complex:
        """Return the straight path between an antenna and each element, shape (F, N)."""
        rays = self._elements - antenna.place
        gain = antenna.gain * self._horn(antenna.aim, rays)
        if (exponent := self._settings.element_exponent) is not None:
            gain = gain * np.sqrt(self._element_gain * np.abs(_unit(rays)[:, 2]) ** exponent)
        return gain * self._free_space(np.linalg.norm(rays, axis=1))

    def _hop_in_room(self, antenna: _Image) -> Complex:
        in_front = (image for image in self._images(antenna) if image.place[2] >= 0)
        return np.asarray(sum(map(self._hop, in_front)))

    def _images(self, antenna: _Image) -> Iterator[_Image]:
        """Yield the antenna itself, and then its image for each sequence of bounces."""
        yield antenna
        settings = self._settings
        if settings.walls_m is None:
            return
        below, above = np.reshape(settings.walls_m, (3, 2)).T
        size, middle = below + above, (above - below) / 2
        reach = range(-settings.bounces, settings.bounces + 1)
        for cell in map(np.array, itertools.product(reach, repeat=3)):
            bounces = np.abs(cell).sum()
            if 0 < bounces <= settings.bounces:
                mirror = (-1.0) ** cell
                place = middle + cell * size + mirror * (antenna.place - middle)
                gain = (-(10 ** (-settings.wall_loss_db / 20))) ** bounces
                yield _Image(place, mirror * antenna.aim, gain)

    def _traced_direct(self, transmitter: _Image, receiver: _Image) -> Complex:
        """Return the sum of the paths that miss the surface, shape (F,)."""
        images = list(self._images(transmitter))
        rays = receiver.place - np.array([image.place for image in images])
        sent = [
            image.gain * self._horn(image.aim, ray[None])[0]
            for image, ray in zip(images, rays, strict=True)
        ]
        gains = np.array(sent) * self._horn(receiver.aim, -rays)
        gains[0] *= 10 ** (-self._settings.obstacle_db / 20)
        return np.asarray(self._free_space(np.linalg.norm(rays, axis=1)) @ gains)

    def _stated_direct(self, transmitter: _Image, receiver: _Image) -> Complex:
        """Return a path of `direct_db`, shape (F,)."""
        in_phase = np.abs(self._hop(transmitter) * self._hop(receiver))[self._carrier].sum()
        delay = self._delay(math.dist(transmitter.place, receiver.place))
        return np.asarray(in_phase * 10 ** (self._settings.direct_db / 20) * delay)

    def _echoes(self, receiver: _Image, rng: np.random.Generator) -> Complex:
        """Return waves from random directions and the receiver's distance, shape (F, N)."""
        waves = np.zeros((len(self._wavelengths), len(self._elements)), np.complex128)
        for _ in range(self._settings.echoes):
            azimuth, elevation = np.radians([rng.uniform(-70, 70), rng.uniform(-30, 30)])
            level = np.cos(elevation)
            toward = np.array([level * np.sin(azimuth), np.sin(elevation), level * np.cos(azimuth)])
            echo = self._hop(_aimed_at_surface(toward * math.hypot(*receiver.place)))
            waves += echo * 10 ** (self._settings.echo_db / 20) * 1j ** rng.uniform(0, 4)
        return waves

    def _scatter(
        self, transmitter: _Image, receiver: _Image, waves: Complex, rng: np.random.Generator
    ) -> Complex:
        """Return what to add to the leaving `waves`, shape (F, N).

        Under a bare transmitter, it adds equally to every element's whole path.
        """
        metres = np.linalg.norm(self._elements - transmitter.place, axis=1)
        bare = self._free_space(metres)[self._carrier]
        power = np.mean(np.abs(bare * waves[self._carrier]) ** 2)
        spread = np.sqrt(power / 2) * 10 ** (self._settings.scatter_db / 20)
        scatter = rng.normal(scale=spread, size=2 * len(bare)).view(np.complex128)
        return np.outer(self._delay(math.hypot(*receiver.place)), scatter / bare)


def room_channel(
    settings: Furnishing, positions: Real, wavelength: float, users: int, seed: int
) -> Complex:
    """Return the channel at the carrier, shape (users, 1 + N), of isotropic elements."""
    return Scene(settings, positions, np.array([wavelength])).paths(users, seed).channel()[:, 0]


def _aimed_at_surface(place: Sequence[float] | Real) -> _Image:
    return _Image(np.array(place), -_unit(np.array(place)))


def _unit(rays: Real) -> Real:
    return np.asarray(rays / np.maximum(np.linalg.norm(rays, axis=-1, keepdims=True), 1e-300))
