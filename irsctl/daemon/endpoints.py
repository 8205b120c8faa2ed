"""Everything through which others reach the daemon: its sockets, and the metrics process."""

import socket
import subprocess
import sys
from contextlib import ExitStack, closing
from typing import Any

import orjson

from irsctl.config import Config
from irsctl.config.sockets import host_and_port
from irsctl.feed.decisions import Publisher, band_bytes
from irsctl.feed.gate import Gate
from irsctl.feed.inbox import CsiInbox, decoder_for
from irsctl.feed.keys import daemon_keys
from irsctl.feed.probes import AnswerInbox
from irsctl.feed.sockets import blaming, open_context
from irsctl.logs import Throttle

_READY_WITHIN_S = 60.0


class MetricsProcess:
    """Raises ConfigError if the address cannot be used."""

    def __init__(self, address: str) -> None:
        self._failures = Throttle(1, 60)
        self._channel, far_end = socket.socketpair(type=socket.SOCK_SEQPACKET)
        host, port = host_and_port(address)
        with far_end:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "irsctl.monitor.exporter", host, str(port)],
                stdin=far_end.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,  # the HTTP server would echo a peer's bad requests
                start_new_session=True,
            )
        try:
            self._await_start(address)
        except BaseException:
            self.close()
            raise

    def update(self, status: bytes) -> None:
        try:
            self._channel.send(status, socket.MSG_NOSIGNAL)
        except OSError as error:
            self._failures.warning("metrics endpoint takes no status", cause=error.strerror)

    def close(self) -> None:
        self._channel.close()
        self._process.kill()
        self._process.wait()

    def _await_start(self, address: str) -> None:
        self._channel.settimeout(_READY_WITHIN_S)
        try:
            answer = self._channel.recv(16)
        except TimeoutError:
            answer = b""
        if not answer:
            raise RuntimeError(
                "the metrics endpoint did not start; is prometheus-client installed?"
            )
        with blaming("metrics.bind", address):
            if number := int(answer):
                raise OSError(number, address)
        self._channel.setblocking(False)


class Endpoints:
    """Raises ConfigError if an address or a key cannot be used. `resources` closes them."""

    def __init__(self, config: Config, resources: ExitStack) -> None:
        csi, elements = config.csi, config.surface.element_count
        users = config.system.users
        context = resources.enter_context(open_context())
        gate = None
        if config.security is not None:
            gate = resources.enter_context(closing(Gate(context, daemon_keys(config.security))))
        self._gate = gate
        longest = 300 + 100 * users + 4 * elements * max(config.system.pattern_count, 2)
        longest += band_bytes(config.size)
        self.publisher = Publisher(context, config.decisions.bind, longest, gate)
        resources.enter_context(closing(self.publisher))
        asks = csi.sounds and not config.meters
        self.answers = AnswerInbox(context, csi, config.size, gate) if asks else None
        self.states = None if csi.sounds else CsiInbox(context, csi, config.size, gate)
        if inbox := self.answers or self.states:
            resources.enter_context(closing(inbox))
        self._metrics = None
        if config.metrics.enabled:
            self._metrics = resources.enter_context(closing(MetricsProcess(config.metrics.bind)))

    def announce(self, status: dict[str, Any]) -> None:
        self.publisher.count_refusals()
        access = {"curve": bool(self._gate), "refused": self._gate.refused if self._gate else 0}
        # The type comes first, as watchers subscribe by it.
        message = orjson.dumps({"type": "status", **status, "access": access})
        self.publisher.publish(message)
        if self._metrics is not None:
            self._metrics.update(message)


def check_endpoints(config: Config) -> None:
    """Raise ConfigError for any fault that shows without opening a socket."""
    if not config.csi.sounds:
        decoder_for(config.csi, config.size)
    if config.security is not None:
        daemon_keys(config.security)
