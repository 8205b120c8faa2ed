"""A still room with a geometry, the powers received in it, and an instrument that reads them."""

import contextlib
import select
import socket
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from sim_backend.fading import Complex
from sim_backend.receiver import Receiver

Real = NDArray[np.float64]

_ROOM = 200  # apart from the fading's random streams
_USER_AZIMUTHS = (10, -55, 45, -10, 60, -45, 20, -65, 50, -20, 0, 70, -5, 40, -75, 15)
_USER_DISTANCE_M = 3.0
_LONGEST_LINE = 1 << 16


class Furnishing(Protocol):
    """The keys of [sim.scene], as in docs/simulator.md."""

    transmitter: list[float]
    receivers: list[list[float]]
    direct_db: float
    echoes: int
    echo_db: float
    scatter_db: float


def room_channel(
    settings: Furnishing, positions: Real, wavelength: float, users: int, seed: int
) -> Complex:
    """Return linear amplitude gains, shape (users, 1 + N): h_k, then c_kn.

    Args:
        positions: x and y of the elements in metres, shape (N, 2).
    """
    elements = np.pad(positions, ((0, 0), (0, 1)))

    def hop(place: Sequence[float]) -> Complex:
        """Free space, between isotropic antennas."""
        azimuth, elevation = np.radians(place[:2])
        level = np.cos(elevation)
        toward = np.array([level * np.sin(azimuth), np.sin(elevation), level * np.cos(azimuth)])
        waves = np.linalg.norm(place[2] * toward - elements, axis=1) / wavelength
        return np.asarray(np.exp(-2j * np.pi * waves) / (4 * np.pi * np.maximum(waves, 1)))

    places = settings.receivers or [[a, 0, _USER_DISTANCE_M] for a in _USER_AZIMUTHS[:users]]
    incident, channel = hop(settings.transmitter), []
    for user, place in enumerate(places):
        rng = np.random.default_rng([seed, _ROOM, user])
        leaving = hop(place)
        in_phase = np.abs(incident * leaving).sum()
        direct = in_phase * 10 ** (settings.direct_db / 20) * np.exp(2j * np.pi * rng.random())
        for _ in range(settings.echoes):
            echo = hop([rng.uniform(-70, 70), rng.uniform(-30, 30), place[2]])
            leaving = leaving + echo * 10 ** (settings.echo_db / 20) * 1j ** rng.uniform(0, 4)
        cascaded = incident * leaving
        spread = np.sqrt(np.mean(np.abs(cascaded) ** 2) / 2) * 10 ** (settings.scatter_db / 20)
        scatter = rng.normal(scale=spread, size=2 * len(cascaded)).view(np.complex128)
        channel.append([direct, *(cascaded + scatter)])
    return np.array(channel)


class Room:
    """Attributes:
    channel: shape (K, [F,] 1 + N).
    reflection: u per state.
    """

    def __init__(self, channel: Complex, reflection: Complex, receiver: Receiver) -> None:
        self.channel, self.reflection, self._receiver = channel, reflection, receiver

    def power_dbm(self, reflections: Complex) -> Real:
        """Return one noisy reading, shape (K,), with the elements reflecting so, shape (N,)."""
        return self._receiver.power_dbm(self._received(reflections))

    def trace(self, reflections: Complex) -> Real:
        """As `power_dbm`, but the real and imaginary part of each user's e on each subcarrier."""
        return self._receiver.read(self._received(reflections)).ravel().view(np.float64)

    def _received(self, reflections: Complex) -> Complex:
        return np.asarray(self.channel[..., 0] + (self.channel[..., 1:] * reflections).sum(axis=-1))


class Instrument:
    """A meter on a raw SCPI socket, for one client at a time. Call `step` in a loop.

    It answers the common queries as such, takes any other for a reading, and ignores commands.
    """

    def __init__(self, address: tuple[str, int], read: Callable[[], Real]) -> None:
        self._listener, self._read = socket.create_server(address), read
        self._client: socket.socket | None = None
        self._partial = b""
        self.readings = 0

    def step(self, wait_s: float) -> None:
        if not select.select([self._client or self._listener], [], [], wait_s)[0]:
            return
        if self._client is None:
            self._client, self._partial = self._listener.accept()[0], b""
            self._client.settimeout(1)
            return
        with contextlib.suppress(OSError):
            data = self._client.recv(_LONGEST_LINE)
            *lines, self._partial = (self._partial + data).split(b"\n")
            for line in lines:
                queries = [part for part in line.upper().split(b";") if b"?" in part]
                if queries:
                    self._client.sendall(b";".join(map(self._answer, queries)) + b"\n")
            if data and len(self._partial) < _LONGEST_LINE:
                return
        self._client.close()
        self._client = None

    def close(self) -> None:
        self._listener.close()
        if self._client is not None:
            self._client.close()

    def _answer(self, query: bytes) -> bytes:
        common = {b"*IDN": b"irsctl,simulated meter,0,1", b"*OPC": b"1", b"ERR": b'0,"No error"'}
        for word, answer in common.items():
            if word in query:
                return answer
        self.readings += 1
        return ",".join(f"{power:+.6E}" for power in self._read()).encode()
