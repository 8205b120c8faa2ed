"""Living under a service manager: sd_notify(3) messages, reloads, and a log that may fail."""

import io
import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import BaseModel

from irsctl.config import Config, load_config
from irsctl.config.schema import TARGET_KEYS
from irsctl.errors import ConfigError
from irsctl.logs import Throttle, log

_PINGS_PER_TIMEOUT = 4


class ServiceManager:
    """Does nothing unless NOTIFY_SOCKET is set. It never blocks and never raises."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) if address else None
        self._interval_s, self._due_s = _ping_interval_s(), 0.0
        self._throttle = Throttle(1, 60)

    def ready(self) -> None:
        self._send("READY=1")

    @contextmanager
    def reloading(self) -> Iterator[None]:
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
        yield
        self.ready()

    def keep_alive(self) -> bool:
        """Ping the watchdog if that is due, and return whether it was."""
        if self._interval_s is None or time.monotonic() < self._due_s:
            return False
        self._due_s = time.monotonic() + self._interval_s
        self._send("WATCHDOG=1")
        return True

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def close(self) -> None:
        if self._socket:
            self._socket.close()

    def _send(self, message: str) -> None:
        try:
            if self._socket:
                self._socket.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)
        except OSError as error:
            self._throttle.warning("service manager not notified", cause=str(error))


def _ping_interval_s() -> float | None:
    timeout_us, ours = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if not timeout_us.isdecimal() or os.environ.get("WATCHDOG_PID", ours) != ours:
        return None
    return min(int(timeout_us) / 1e6 / _PINGS_PER_TIMEOUT, 1.0)


def read_again(source: Path, running: Config) -> Config | None:
    """Return the configuration in the file, or None if its targets cannot be used."""
    try:
        if os.path.exists(source) and not os.path.isfile(source):  # a pipe would block for ever
            raise ConfigError(f"{source} is not a regular file")
        config = load_config(source)
        if (users := config.system.users) != running.system.users:
            raise ConfigError(f"its targets are for system.users = {users}, which needs a restart")
    except ConfigError as error:
        log.warning("reload failed; the old targets stay in force", cause=str(error))
        return None
    if keys := _other_changes(running, config):
        log.warning("changed settings need a restart, and are not in force", keys=keys)
    return config


def _other_changes(running: Config, config: Config) -> list[str]:
    changes = []
    for name, new in config:
        old = getattr(running, name)
        if isinstance(old, BaseModel) and isinstance(new, BaseModel):
            changes += [f"{name}.{key}" for key, value in new if value != getattr(old, key)]
        elif old != new:  # a whole table came or went
            changes.append(name)
    return [key for key in changes if key.removeprefix("system.") not in TARGET_KEYS]


if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class _Forgiving(io.FileIO):
    def write(self, data: "ReadableBuffer", /) -> int:
        try:
            return super().write(data) or memoryview(data).nbytes
        except OSError:
            return memoryview(data).nbytes


def outlive_log_faults() -> None:
    """Make standard error drop what it cannot write. Call it before the logs are configured."""
    raw = _Forgiving(sys.stderr.fileno(), "w", closefd=False)
    # Unbuffered, as Python aborts at exit if a thread still holds the lock of a buffer.
    sys.stderr = io.TextIOWrapper(raw, sys.stderr.encoding, "backslashreplace", line_buffering=True)
