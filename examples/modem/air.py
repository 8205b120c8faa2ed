"""The simulated air, with the surface's board in it. Real radios need none of this file.

    python air.py CONFIG ADDRESS    # with the Python that has irsctl

Each sample passes through the pattern that the board had latched at that time. Nothing here hears
the daemon's messages, and nothing but samples goes back to the radios.
"""

import json
import sys
import time
from contextlib import ExitStack, suppress

import numpy as np
import zmq

from irsctl.config import Config, load_config
from irsctl.simulation.mockup import radio_of, start_boards
from sim_backend.assembly import Assembly
from sim_backend.judge import held_reflections

DISTORTION_DB = -30  # the transmitter's error vector, which no receiver can cancel


class Air:
    """Flat channels from [sim], each of which stays still until the next is asked for."""

    def __init__(self, config: Config, board: Assembly) -> None:
        self._radio, self._board = radio_of(config), board
        self._rng = np.random.default_rng(config.sim.seed)
        self._latches = [(0, bytes(self._radio.elements))]  # a board starts all-off
        self.channel = 0

    def watch_board(self) -> None:
        self._latches = self._latches[-1000:] + self._board.latches()

    def carry(self, sent: np.ndarray, start_ns: int | None, rate_hz: float) -> np.ndarray:
        """Return each user's samples. A burst with no start takes no time, to spare the wait."""
        if start_ns is None:
            times_ns = np.full(len(sent), time.time_ns())
        else:
            times_ns = start_ns + (np.arange(len(sent)) * 1e9 / rate_hz).astype(np.int64)
            time.sleep(max(times_ns[-1] - time.time_ns(), 0) / 1e9)
        self.watch_board()
        sent = sent + np.abs(sent) * 10 ** (DISTORTION_DB / 20) * self._noise(len(sent))
        heard = self._gains(times_ns) * sent
        for user, own in enumerate(heard):
            delay = 3 + 2 * user % 10
            own[:] = np.pad(own, (delay, 0))[:-delay]
            own += np.sqrt(self._radio.noise_w) * self._noise(len(sent))
            own *= 1e3 * (1 + user) * np.exp(1j * user)  # no receiver is calibrated
        return heard

    def _gains(self, times_ns: np.ndarray) -> np.ndarray:
        radio = self._radio
        latest = np.searchsorted([time_ns for time_ns, _ in self._latches], times_ns, "right") - 1
        used, which = np.unique(latest, return_inverse=True)
        held = [self._latches[index][1] for index in used]
        reflections = np.array(
            [held_reflections(p, radio.elements, radio.reflection) for p in held]
        )
        paths = radio.channel.at(0, self.channel)
        return (paths[:, :1] + paths[:, 1:] @ reflections.T)[:, which]

    def _noise(self, count: int) -> np.ndarray:
        return self._rng.normal(scale=np.sqrt(0.5), size=2 * count).view(complex)


def serve(config: Config, address: str) -> None:
    with ExitStack() as resources, zmq.Context() as context, context.socket(zmq.REP) as radios:
        air = Air(config, start_boards(config, resources))
        radios.linger = 0
        radios.bind(address)
        print("ready", file=sys.stderr, flush=True)
        while True:
            if not radios.poll(100):
                air.watch_board()  # a board stalls if its latches are left unread
                continue
            header, *burst = radios.recv_multipart()
            if burst:
                heard = air.carry(np.frombuffer(burst[0], np.complex64), **json.loads(header))
                radios.send(heard.astype(np.complex64).tobytes())
            else:
                air.channel += 1
                radios.send(b"")


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        serve(load_config(sys.argv[1]), sys.argv[2])
