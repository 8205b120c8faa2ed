"""A simulated board's end of a serial port, or of a TCP port."""

import contextlib
import fcntl
import os
import select
import socket
import struct
import termios
import tty
from pathlib import Path

from sim_backend.firmware import MESSAGE_BYTES, ServerExit

_TIOCGEXCL = 0x80045440
_EXTPROC = 0o200000  # with this local mode, the master hears of each change of the settings


class PtyEnd:
    """Each plugging makes a new pty, named by `port`, and points the symlink `link` at it."""

    def __init__(self, baud: int, link: str | None) -> None:
        self.port = ""
        self._speed: int | None = getattr(termios, f"B{baud}", None)
        self._link = Path(link) if link else None
        self._master = self._slave = -1

    def plug(self) -> None:
        # The slave stays open here too, or the master would fail whenever the host closes it.
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        attributes = termios.tcgetattr(self._slave)
        attributes[tty.LFLAG] |= _EXTPROC
        if self._speed is not None:
            attributes[tty.ISPEED] = attributes[tty.OSPEED] = self._speed
        termios.tcsetattr(self._slave, termios.TCSANOW, attributes)
        os.set_blocking(self._master, False)
        fcntl.ioctl(self._master, termios.TIOCPKT, struct.pack("i", 1))
        self.port = os.ttyname(self._slave)
        if self._link is not None:
            self._link.unlink(missing_ok=True)
            self._link.symlink_to(self.port)

    def unplug(self) -> None:
        if not self.port:
            return
        with contextlib.suppress(OSError):
            if self._link is not None and os.readlink(self._link) == self.port:
                self._link.unlink()
        self.port = ""
        os.close(self._master)
        os.close(self._slave)

    def fileno(self) -> int:
        return self._master

    def is_at_wrong_baud(self) -> bool:
        return self._speed not in (None, termios.tcgetattr(self._slave)[tty.OSPEED])

    def stays_at_right_baud(self) -> bool:
        """Return whether the rate is right, and will be until `read` next returns no bytes."""
        reports_changes = termios.tcgetattr(self._slave)[tty.LFLAG] & _EXTPROC
        return bool(reports_changes) and not self.is_at_wrong_baud()

    def tidy(self) -> None:
        """Let others in once a host that kept them out is dead. A real port does so itself."""
        if any(fcntl.ioctl(self._slave, _TIOCGEXCL, bytes(4))):
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(self._slave, fcntl.LOCK_EX | fcntl.LOCK_NB)  # a live host has this
                fcntl.ioctl(self._slave, termios.TIOCNXCL)
                fcntl.flock(self._slave, fcntl.LOCK_UN)

    def read(self) -> bytes | None:
        """Return the host's next bytes, or None if it has opened the port."""
        try:
            packet = os.read(self._master, 8192)
        except BlockingIOError:  # the host has taken its output back
            return b""
        # A pty cannot see an opening, but it sees the flush that pyserial follows one with.
        return None if packet[0] & termios.TIOCPKT_FLUSHREAD else packet[1:]

    def write(self, data: bytes) -> None:
        while data:
            try:
                data = data[os.write(self._master, data) :]
            except BlockingIOError:
                if not select.select([], [self._master], [], 0.1)[1]:
                    return  # a UART drops what nobody reads


class TcpEnd:
    """Serves one connection at a time, and exits on any error in it. `port` is its number."""

    def __init__(self, host: str, port: int) -> None:
        self.port = ""
        self._address = host, port
        self._sockets: list[socket.socket] = []  # the listener, then any connection
        self._fresh = True

    def plug(self) -> None:
        family = socket.AF_INET6 if ":" in self._address[0] else socket.AF_INET
        listener = socket.create_server(self._address, family=family, backlog=1)
        self._address = listener.getsockname()[:2]
        self._sockets, self.port, self._fresh = [listener], str(self._address[1]), True

    def unplug(self) -> None:
        self.port = ""
        while self._sockets:
            self._sockets.pop(0).close()

    def fileno(self) -> int:
        return self._sockets[-1].fileno()

    def is_at_wrong_baud(self) -> bool:
        return False

    def stays_at_right_baud(self) -> bool:
        return True

    def tidy(self) -> None:
        pass

    def read(self) -> bytes | None:
        """Return the host's next bytes, or None if it has connected for the first time."""
        if len(self._sockets) == 1:
            self._sockets.append(self._sockets[0].accept()[0])
            fresh, self._fresh = self._fresh, False
            return None if fresh else b""
        try:
            data = self._sockets[1].recv(MESSAGE_BYTES)
        except OSError as error:
            raise ServerExit(error.strerror) from None
        if not data:
            self.hang_up()
        return data

    def write(self, data: bytes) -> None:
        try:
            self._sockets[1].sendall(data)
        except OSError as error:
            raise ServerExit(error.strerror) from None

    def hang_up(self) -> None:
        self._sockets.pop().close()
