"""Binding and connecting ZeroMQ sockets, with errors that name the configuration key."""

import errno
import os
import socket as unix
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

import zmq

from irsctl.config.sockets import CsiTable, to_bind, to_connect
from irsctl.errors import ConfigError
from irsctl.feed.keys import ClientKeys
from irsctl.text import quote

Context: TypeAlias = "zmq.Context[zmq.Socket[bytes]]"
Socket: TypeAlias = "zmq.Socket[bytes]"

READER_QUEUE = 100_000
_LINGER_MS = 200  # lets the last messages out, but never hangs an exit
_REMEDIES = {
    errno.EADDRINUSE: "stop the program that holds it, or choose another address",
    errno.EADDRNOTAVAIL: "expected an address of this host",
    errno.ENODEV: "expected an address of this host",
}


def new_context() -> Context:
    context: Context = zmq.Context()
    context.setsockopt(zmq.LINGER, _LINGER_MS)
    return context


@contextmanager
def open_context() -> Iterator[Context]:
    """Yield a context, and close it afterwards with all of its sockets."""
    context = new_context()
    try:
        yield context
    finally:
        context.destroy()


@contextmanager
def blaming(key: str, address: str) -> Iterator[None]:
    """Turn a failure to bind or connect into a ConfigError."""
    try:
        yield
    except (zmq.ZMQError, OSError) as error:
        cause = os.strerror(error.errno or errno.EINVAL)
        remedy = _REMEDIES.get(error.errno or 0, "choose another address")
        raise ConfigError(f"{key} = {quote(address)} cannot be used: {cause}; {remedy}") from None


def bind(socket: Socket, address: str, key: str) -> None:
    with blaming(key, address):
        socket.setsockopt(zmq.IPV6, "[" in address)
        if address.startswith("ipc://"):
            _require_free_path(address.removeprefix("ipc://"))
        socket.bind(to_bind(address))


def connect(socket: Socket, address: str, key: str) -> None:
    with blaming(key, address):
        socket.setsockopt(zmq.IPV6, "[" in address)
        socket.connect(address)


def attach_sender(
    socket: Socket, csi: CsiTable, keys: ClientKeys | None, host: str = "127.0.0.1"
) -> None:
    """Put `socket` at the far end of the daemon's CSI socket, the daemon being on `host`."""
    if keys is not None:
        keys.present_on(socket)
    if csi.bind:
        connect(socket, to_connect(csi.bind, host), csi.address_key)
    else:
        bind(socket, csi.address, csi.address_key)


def new_reader(
    context: Context, keys: ClientKeys | None, prefix: bytes = b"", queue: int = READER_QUEUE
) -> Socket:
    """Return a socket for the daemon's messages that start with `prefix`, not yet connected."""
    socket = context.socket(zmq.SUB)
    socket.setsockopt(zmq.RCVHWM, queue)
    socket.setsockopt(zmq.LINGER, 0)
    socket.subscribe(prefix)
    if keys is not None:
        keys.present_on(socket)
    return socket


def subscribe_to_decisions(
    context: Context, address: str, keys: ClientKeys | None = None
) -> Socket:
    socket = new_reader(context, keys)
    connect(socket, to_connect(address), "decisions.bind")
    return socket


def _require_free_path(path: str) -> None:
    # libzmq deletes whatever is at the path, be it a live socket or somebody's file.
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise OSError(errno.EEXIST, path)
    with unix.socket(unix.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(path) != errno.ECONNREFUSED:
            raise OSError(errno.EADDRINUSE, path)
