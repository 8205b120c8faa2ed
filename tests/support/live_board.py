"""Simulated boards behind real ptys and sockets, in threads, so that tests can see into them."""

import threading
import time
from contextlib import contextmanager
from functools import partial

import numpy as np

from irsctl.config.sim import SimTable
from irsctl.config.surface import SurfaceTable
from irsctl.surface.opening import open_surface
from irsctl.surface.surface import greet
from sim_backend.board import BoardServer, BoardSpec, model_for
from tests.support import arduino
from tests.support.c_firmware import CFirmware
from tests.support.echo_plugin import EchoBoard
from tests.support.harness import PATIENCE_S, free_address

# Per kind: the driver, the board's specification, and any model that sim_backend lacks.
KINDS = {
    "native": ("native", {"elements": 30, "bits": 3}, None),
    "c-firmware": ("native", {"elements": 30, "bits": 3}, CFirmware),
    "opensourceris-1.0": ("opensourceris", {"kind": "opensourceris", "firmware": "1.0"}, None),
    "opensourceris": ("opensourceris", {"kind": "opensourceris"}, None),
    "openris": ("openris", {"kind": "openris", "elements": 768}, None),
    "sim": ("sim", {"elements": 30, "bits": 3}, None),
    "plugin": ("echo", {"elements": 30, "bits": 3}, EchoBoard),
}
# As sold: opening the port resets them.
ARDUINOS = {
    name: ("native", {"elements": 30, "bits": 3, "boot_s": 1e-9}, partial(arduino.Arduino, name))
    for name in arduino.BOARDS
}


class LiveBoard:
    """`keys` is the [surface] table that reaches it, and `latches` all that it ever held."""

    def __init__(self, kind, link, model=None, **changes):
        driver, fields, own_model = (KINDS | ARDUINOS)[kind]
        self.spec = spec = BoardSpec(**fields | {"link": str(link)} | changes)
        self.keys = {"driver": driver, "port": str(link), "baud": spec.baud}
        self.keys |= {"elements": spec.elements, "bits": spec.bits}
        if driver == "openris":
            # No outgoing connection can take such a port while the board is unplugged.
            port = int(free_address().rpartition(":")[2])
            spec = spec._replace(address=("127.0.0.1", port))
            self.keys = {"driver": driver, "host": "127.0.0.1", "port": port, "tiles": 3}
        self.latches, self.port, self.failure = [], "", None
        self._news = threading.Condition()
        make = model or own_model or (lambda elements, bits, on_latch: model_for(spec, on_latch))
        self.model = make(spec.elements, spec.bits, self._note_latch)
        self.server = BoardServer(spec, self.model, self._note_port)
        self.faults = self.server.faults
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        self.wait_for(lambda: self.port)
        self._closing = threading.Event()
        self._clock = threading.Thread(target=self._keep_time, args=(kind,), daemon=True)
        self._clock.start()

    @property
    def pattern(self):
        return self.states(self.latches[-1])

    def states(self, packed):
        elements, bits = self.spec.elements, self.spec.bits
        stream = np.unpackbits(np.frombuffer(packed, np.uint8))[: elements * bits]
        states = stream.reshape(elements, bits) @ 2 ** np.arange(bits)[::-1]
        if self.spec.kind == "openris":  # three tiles side by side
            states = np.hstack(states.reshape(3, 16, 16))
        return states.ravel().tolist()

    def random_patterns(self, count):
        shape = count, self.spec.elements
        return np.random.default_rng(1).integers(2**self.spec.bits, size=shape, dtype=np.uint8)

    def do(self, action, *arguments):
        """Have the server take an action, such as "reboot", and wait until it has."""
        done = threading.Event()
        self.server.call(lambda: (getattr(self.server, action)(*arguments), done.set()))
        assert done.wait(PATIENCE_S), self.failure

    def wait_for(self, condition):
        with self._news:
            assert self._news.wait_for(condition, PATIENCE_S), self.failure

    def close(self):
        self._closing.set()
        self._clock.join()
        self.server.call(self.server.stop)
        self._thread.join()
        self.server.close()
        getattr(self.model, "close", lambda: None)()
        assert self.failure is None

    def _keep_time(self, kind):
        while kind in ARDUINOS and not self._closing.wait(0.02):
            if self.model.is_booting:
                self.server.call(lambda: self.server.say(self.model.catch_up()))
                self.do("say", b"")

    def _serve(self):
        try:
            self.server.serve()
        except Exception as error:
            with self._news:
                self.failure = error
                self._news.notify_all()

    def _note_latch(self, packed):
        with self._news:
            self.latches.append(packed)
            self._news.notify_all()

    def _note_port(self, port):
        with self._news:
            self.port = port
            self._news.notify_all()


@contextmanager
def opened(keys):
    with open_surface(SurfaceTable(**keys), SimTable()) as surface:
        yield surface


@contextmanager
def greeted(keys):
    with opened(keys) as surface:
        greet(surface)
        yield surface


def maintain_until(surface, condition):
    """Look after the surface as an idle daemon does."""
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, [board.cause for board in surface.boards]
        time.sleep(0.002)
        surface.maintain()


def await_recovery(surface):
    def recovered():
        return sum(board.link.confirmed for board in surface.boards_up()) == len(surface.boards)

    maintain_until(surface, recovered)
