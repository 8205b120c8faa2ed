"""The driver for the tiles of one OpenRIS server; see docs/openris.md."""

import contextlib
import select
import socket
import time
from collections.abc import Sequence

import numpy as np

from irsctl.model.channel import Patterns
from irsctl.surface.driver import BuiltInDriver, CannotOpen, DriverSettings, LinkError

_SIDE = 16
_TILE_ELEMENTS = _SIDE * _SIDE
_DRIVEN_DIGITS = {"both": (1, 1), "first": (1, 0), "second": (0, 1)}
_BUSY = (
    "no answer, as another client holds the server or it has hung; it takes one client at a time, "
    "so close any other, or restart it"
)


def encode_tile(tile: int, pattern: Patterns, polarisation: str) -> bytes:
    """Return the 1025 bytes that set a tile to a row-major pattern, shape (256,).

    The server exits on a malformed message, so whatever would make one raises ValueError.
    """
    if tile not in (1, 2, 3):
        raise ValueError(f"tile {tile}; expected 1, 2 or 3")
    if pattern.shape != (_TILE_ELEMENTS,) or not np.isin(pattern, (0, 1)).all():
        raise ValueError(f"a tile takes {_TILE_ELEMENTS} states, each 0 or 1")
    lines = pattern.reshape(_SIDE, _SIDE)[::-1].T  # columns from the left, each from the bottom
    digits = lines[..., None] * _DRIVEN_DIGITS[polarisation]
    text = np.full((_SIDE, 4 * _SIDE), ord(" "), np.uint8)
    text[:, ::2] = ord("0") + digits.reshape(_SIDE, -1)
    text[:, -1] = ord(";")
    return b"%02d" % tile + text.tobytes()[:-1]


class OpenRisDriver(BuiltInDriver):
    """A pattern is those of `tiles`, one after another.

    Every failure ends the connection, so a late acknowledgement has nowhere to arrive, and the
    server cannot join the remains of one message to the next.
    """

    def __init__(self, settings: DriverSettings, tiles: Sequence[int], polarisation: str) -> None:
        super().__init__(settings)
        self._tiles, self._polarisation = tiles, polarisation
        self._socket: socket.socket | None = None
        self._latched: dict[int, bytes] = {}
        self._queued = False

    def connect(self) -> None:
        """Return once the server is free for us.

        While it serves another client, its system still accepts connections, and what they carry
        is latched whenever that client leaves. So an empty connection goes ahead of ours. The
        server closes it when its turn comes, and ours is next.
        """
        self.close()
        with self._dial() as scout:
            self._queued = True
            self._socket = self._dial()
            with contextlib.suppress(OSError):
                scout.shutdown(socket.SHUT_WR)
            deadline = time.monotonic() + self.settings.timeout_s
            if not self.waiter.wait_for(scout.fileno(), select.POLLIN, deadline):
                raise self._failed(_BUSY)
        self._queued = False

    def show(self, pattern: Patterns) -> None:
        parts = zip(self._tiles, pattern.reshape(len(self._tiles), -1), strict=True)
        messages = {tile: encode_tile(tile, part, self._polarisation) for tile, part in parts}
        for tile, message in messages.items():
            if self._latched.get(tile) != message:
                self._exchange(tile, message)
                self._latched[tile] = message

    def check(self, pattern: Patterns) -> None:
        self._latched.clear()  # the server has no query, so send everything again
        self.show(pattern)

    def listen(self) -> None:
        if self._receive(deadline=0.0):
            self.bad_frames += 1
            raise self._failed("the server sent bytes unasked")

    def describe(self) -> dict[str, str]:
        return {"Tiles": ", ".join(map(str, self._tiles)), "Polarisation": self._polarisation}

    def close(self) -> None:
        connection, self._socket = self._socket, None
        self._latched.clear()
        if connection is None:
            return
        # Closing with a reply unread would reset the connection, and that ends the server.
        with connection, contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_WR)
            connection.recv(4096)

    def _dial(self) -> socket.socket:
        port = int(self.settings.port or 0)
        try:
            connection = socket.create_connection(
                (self.settings.host, port), self.settings.timeout_s
            )
        except TimeoutError:
            if self._queued:  # so the host is there, and our own tries have filled its queue
                raise LinkError(_BUSY) from None
            raise CannotOpen(
                f"no connection to port {port} (timed out); either another client holds the server "
                "and its queue is full, so close that client, or surface.host does not answer"
            ) from None
        except (OSError, UnicodeError) as error:
            self._queued = False
            raise CannotOpen(
                f"no connection to port {port} ({getattr(error, 'strerror', 0) or error}); "
                "join the board's network, start its server, and check surface.port"
            ) from None
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setblocking(False)
        return connection

    def _exchange(self, tile: int, message: bytes) -> None:
        self.listen()
        try:
            sent = self._connection().send(message)  # once: the server reassembles nothing
        except OSError as error:
            raise self._failed(f"lost the connection: {error.strerror}") from None
        if sent != len(message):
            raise self._failed("the server takes no more bytes; restart it")
        reply = self._receive(time.monotonic() + self.settings.timeout_s)
        if not reply:
            raise self._failed(
                f"no answer for tile {tile}, which the server may still latch; check the "
                "network, or raise surface.timeout_ms"
            )
        if reply != b"a":
            self.bad_frames += 1
            raise self._failed(
                f"the answer for tile {tile} was {reply[:20]!r} and not b'a'; "
                "check that surface.port is that of the OpenRIS server"
            )

    def _receive(self, deadline: float) -> bytes:
        """Return the next bytes without any line ending, or none if the deadline passes first."""
        while self.waiter.wait_for(self._connection().fileno(), select.POLLIN, deadline):
            try:
                data = self._connection().recv(4096)
            except OSError as error:
                raise self._failed(f"lost the connection: {error.strerror}") from None
            if not data:
                raise self._failed("the server closed the connection")
            if (data := data.strip(b"\r\n")) or time.monotonic() > deadline:
                return data
        return b""

    def _connection(self) -> socket.socket:
        if self._socket is None:
            raise LinkError("not connected")
        return self._socket

    def _failed(self, cause: str) -> LinkError:
        self.close()
        return LinkError(cause)
