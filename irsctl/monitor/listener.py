"""Follows a daemon's status messages, also across its restarts."""

import time
from collections.abc import Iterator
from pathlib import Path

from irsctl.config.explain import bad_value
from irsctl.config.loading import load_reader_config
from irsctl.config.sockets import ADDRESS_FORMS, check_address, to_connect
from irsctl.errors import BadInput, BadMessage
from irsctl.feed.decisions import STATUS_PREFIX, Subscription
from irsctl.feed.keys import client_keys
from irsctl.feed.sockets import new_context
from irsctl.monitor.reading import SILENT_AFTER_S, Reading, duration, parse_status
from irsctl.stopping import StopRequest

_TICK_S = 0.25


class Listener:
    """The other arguments replace what `config` says. Raises ConfigError or BadInput."""

    def __init__(
        self, config: Path | None, address: str | None, key: Path | None, daemon_key: Path | None
    ) -> None:
        settings = load_reader_config(config)
        try:
            given = settings.decisions.bind if address is None else check_address(address)
        except ValueError:
            raise BadInput(bad_value("--address", address, ADDRESS_FORMS)) from None
        self.address = to_connect(given)
        self.why_silent = ""
        self._fresh_s, self._has_retried = 0.0, False
        self._keys = client_keys(settings.security, key, daemon_key)
        self._context = new_context()
        self._subscribe()

    def receive(self, timeout_s: float) -> bytes | None:
        """Return the newest status message, or None and say `why_silent`."""
        deadline = time.monotonic() + timeout_s
        while True:
            socket, message = self._subscription.socket, None
            wait_s = min(max(deadline - time.monotonic(), 0), SILENT_AFTER_S / 4)
            if socket.poll(round(wait_s * 1e3)):
                message = socket.recv()
                while socket.poll(0) and time.monotonic() < deadline:
                    message = socket.recv()
            now = time.monotonic()
            if now - self._fresh_s > SILENT_AFTER_S:
                # libzmq never retries after a refusal. And if it is we who were held up,
                # whatever has queued meanwhile is old.
                self.why_silent = self._subscription.why_silent()
                self._subscription.close()
                self._subscribe()
                self._has_retried = True
            elif message is not None:
                self._fresh_s, self._has_retried = now, False
                return message
            if now >= deadline:
                if not self._has_retried:
                    self.why_silent = self._subscription.why_silent()
                return None

    def close(self) -> None:
        self._subscription.close()
        self._context.destroy()

    def _subscribe(self) -> None:
        self._subscription = Subscription(self._context, self.address, self._keys, STATUS_PREFIX)
        self._fresh_s = time.monotonic()


def follow(listener: Listener, stop: StopRequest) -> Iterator[Reading | str]:
    """Yield each reading, and once a second while there is none, the reason."""
    heard_s = time.monotonic()
    next_alarm_s = heard_s + SILENT_AFTER_S
    while not stop.requested:
        message, now = listener.receive(_TICK_S), time.monotonic()
        if message is not None:
            heard_s, next_alarm_s = now, now + SILENT_AFTER_S
            try:
                yield parse_status(message)
            except BadMessage as error:
                yield f"NO READING: the peer answers, but {error}"
        elif now >= next_alarm_s:
            next_alarm_s = now + 1
            yield f"NO STATUS for {duration(now - heard_s)}: {listener.why_silent}"
