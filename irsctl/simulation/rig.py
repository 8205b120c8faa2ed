"""Sets a simulated testbed up at the far end of the daemon's port and sockets."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import zmq

from irsctl.config import Config
from irsctl.feed import sockets
from irsctl.feed.keys import client_keys
from irsctl.simulation.boards import start_boards
from sim_backend.assembly import Assembly
from sim_backend.fading import FadingChannel
from sim_backend.judge import Radio, reflection_table
from sim_backend.testbed import Receivers, Testbed


def radio_of(config: Config) -> Radio:
    surface = config.surface
    elements = surface.element_count
    return Radio(
        channel=FadingChannel(config.sim, elements, surface.layout().shape[1]),
        elements=elements,
        reflection=reflection_table(surface.state_bits, surface.measured_states),
        noise_w=config.system.noise_w,
        tdma_frame_s=config.system.tdma_frame_ms / 1e3,
    )


@dataclass(frozen=True)
class Rig:
    config: Config
    feed: "sockets.Socket"
    decisions: "sockets.Socket"
    board: Assembly | None

    def start_testbed(self) -> Testbed:
        radio, sim, csi = radio_of(self.config), self.config.sim, self.config.csi
        receivers = None
        if csi.sounds:
            drift_deg = sim.probe_drift_deg if csi.source == "sounding-channel" else None
            receivers = Receivers(csi.probe_power_dbm, sim.probe_noise_db, drift_deg, sim.seed)
        return Testbed(radio, sim.rate_hz, self.feed, self.decisions, self.board, receivers)


@contextmanager
def open_rig(config: Config) -> Iterator[Rig]:
    """Yield the sockets, and the surface's boards unless the daemon starts its own."""
    keys = client_keys(config.security)
    with ExitStack() as resources:
        context = resources.enter_context(sockets.open_context())
        feed = context.socket(zmq.PUB if config.csi.socket == "sub" else zmq.PUSH)
        feed.setsockopt(zmq.LINGER, 0)
        feed.setsockopt(zmq.IMMEDIATE, config.csi.socket == "pull")  # hoard nothing for later
        sockets.attach_sender(feed, config.csi, keys)
        decisions = sockets.subscribe_to_decisions(context, config.decisions.bind, keys)
        board = None if config.surface.driver == "sim" else start_boards(config, resources)
        yield Rig(config, feed, decisions, board)
