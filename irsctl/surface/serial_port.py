"""Serial ports: using one, the base of the drivers that do, and finding those of boards."""

import contextlib
import errno
import fcntl
import grp
import os
import select
import termios
import time
from abc import abstractmethod
from pathlib import Path
from typing import NamedTuple

import serial
from serial.tools.list_ports import comports

from firmware_protocol.frames import BITS_PER_WIRE_BYTE
from irsctl.surface.driver import (
    BuiltInDriver,
    CannotOpen,
    DriverSettings,
    LinkError,
    NoReply,
    Rebooted,
    WrongBoard,
)
from irsctl.surface.waiting import Waiter

_PORT_ERRORS = (OSError, termios.error)  # SerialException is an OSError; termios.error is not


class SerialPort:
    """pyserial opens, locks and configures the port, and asserts RTS.

    Bytes then go through its descriptor, because pyserial's own calls cannot share one deadline
    or be interrupted from the waiting thread.

    Attributes:
        received: how many bytes have been read in all.
    """

    def __init__(self, path: str, baud: int) -> None:
        self.path, self.baud = os.path.expanduser(path), baud
        self.received = 0
        self._usual_answer_s = 0.0
        self._serial: serial.Serial | None = None
        self._descriptor = -1

    def open(self) -> bool:
        """Open the port by name and return True, unless it is open: opening resets some boards."""
        if self._is_open_by_that_name():
            self.set_baud(self.baud)
            return False
        self.close()
        try:
            port = serial.Serial(self.path, self.baud, exclusive=True)
        except (*_PORT_ERRORS, ValueError) as error:
            raise CannotOpen(self._explain(error)) from None
        # Without this an FTDI adapter holds short replies for 16 ms. Other ports refuse it.
        with contextlib.suppress(*_PORT_ERRORS, ValueError, NotImplementedError):
            port.set_low_latency_mode(True)
        # The lock stops only programs that ask for it. This stops all others, except root's.
        with contextlib.suppress(OSError):
            fcntl.ioctl(port, termios.TIOCEXCL)
        self._serial, self._descriptor = port, port.fileno()
        return True

    def set_baud(self, baud: int) -> None:
        """Set the rate, and with it every other setting, which another program may have changed."""
        self.baud = baud
        if self._serial is not None:
            try:
                self._serial.baudrate = baud
            except (*_PORT_ERRORS, ValueError) as error:
                raise self._lost(str(error)) from None

    def wire_s(self, size: int) -> float:
        return size * BITS_PER_WIRE_BYTE / self.baud

    def write(self, data: bytes, patience_s: float, waiter: Waiter) -> None:
        """Hand the bytes over, waiting for room no longer than their wire time and `patience_s`."""
        deadline = 0.0
        while True:
            try:
                if (taken := os.write(self._descriptor, data)) == len(data):
                    os.sched_yield()  # the kernel may need this very core to pass them on
                    return
            except BlockingIOError:
                taken = 0
            except OSError as error:
                raise self._lost(error.strerror) from None
            deadline = deadline or time.monotonic() + self.wire_s(len(data)) + patience_s
            data = data[taken:]
            if not waiter.wait_for(self._descriptor, select.POLLOUT, deadline):
                self._discard_output()
                raise NoReply("the port takes no more bytes; the board has stalled, so restart it")

    def read(self, deadline: float, waiter: Waiter) -> bytes:
        """Return the next bytes, or none if the deadline (monotonic seconds) passes first."""
        if self._serial is None:
            raise LinkError("the port is closed")
        return self._take() if waiter.wait_for(self._descriptor, select.POLLIN, deadline) else b""

    def read_answer(self, deadline: float, waiter: Waiter) -> bytes:
        """Like `read`, straight after a command, but quicker if it comes in the usual time."""
        start_s, usual_s = time.monotonic(), self._usual_answer_s
        if waiter.watch_around(self._descriptor, min(start_s + usual_s, deadline)):
            data = self._take()
        else:
            data = self.read(deadline, waiter)
        # It follows the quicker answers, and recovers from one that was quicker than the rest.
        took_s, most_s = time.monotonic() - start_s, 1.1 * usual_s + 20e-6
        self._usual_answer_s = took_s if took_s < most_s else most_s
        return data

    def close(self) -> None:
        self._discard_output()  # or closing waits for a stalled board
        port, self._serial, self._descriptor = self._serial, None, -1
        if port is not None:
            with contextlib.suppress(OSError):
                fcntl.ioctl(port, termios.TIOCNXCL)  # a pty would keep it
            with contextlib.suppress(*_PORT_ERRORS):
                port.close()

    def _is_open_by_that_name(self) -> bool:
        """A replugged board can be another device, with the same symlink."""
        try:
            return os.path.samestat(os.fstat(self._descriptor), os.stat(self.path))
        except OSError:
            return False

    def _explain(self, error: Exception) -> str:
        match getattr(error, "errno", None):
            case errno.ENOENT:
                return (
                    "no such port; plug the board in and look for it with "
                    "`irsctl surface list`, or start `irsctl sim`"
                )
            case errno.EACCES | errno.EPERM:
                return (
                    "permission denied; join the group that owns it with "
                    f"`sudo usermod -aG {_owning_group(self.path)} $USER`, and log in again"
                )
            case errno.EAGAIN | errno.EBUSY:
                return (
                    "another program has the port open; stop that program, such as `irsctl run` "
                    "or a serial terminal (`fuser -v PORT` names it)"
                )
        return f"not a serial port for {self.baud} baud: {error}"

    def _take(self) -> bytes:
        try:
            data = os.read(self._descriptor, 8192)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise self._lost(error.strerror) from None
        if not data:
            raise self._lost("unplugged, or read by another program")
        self.received += len(data)
        return data

    def _discard_output(self) -> None:
        if self._serial is not None:
            with contextlib.suppress(*_PORT_ERRORS):
                self._serial.reset_output_buffer()

    def _lost(self, cause: str | None) -> LinkError:
        self.close()
        return LinkError(f"lost the port: {cause}")


def _owning_group(path: str) -> str:
    with contextlib.suppress(OSError, KeyError):
        if group := os.stat(path).st_gid:  # never advise joining root
            return grp.getgrgid(group).gr_name
    return "dialout"


_PROBE_TIMEOUT_S = 0.1


class SerialDriver(BuiltInDriver):
    never_hangs = True
    USUAL_BAUDS: tuple[int, ...] = ()

    def __init__(self, settings: DriverSettings) -> None:
        super().__init__(settings)
        self._port = SerialPort(str(settings.port), settings.baud)
        self._timeout_s = settings.timeout_s
        self._received_before = 0

    def connect(self) -> None:
        self._port.open()
        self._greet()

    def close(self) -> None:
        self._port.close()

    @abstractmethod
    def _greet(self) -> None: ...

    def find_baud(self) -> int | None:
        configured = self.settings.baud
        self._timeout_s = min(self._timeout_s, _PROBE_TIMEOUT_S)
        try:
            others = (baud for baud in self.USUAL_BAUDS if baud != configured)
            found = next(filter(self._answers_at, others), None)
        finally:
            self._timeout_s = self.settings.timeout_s
            with contextlib.suppress(LinkError):
                self._port.set_baud(configured)
        # A board that has only just woken, behind a port with no real rate, answers at any.
        return None if found is None or self._answers_at(configured) else found

    def _answers_at(self, baud: int) -> bool:
        try:
            self._port.set_baud(baud)
            self._port.open()
            self._greet()
        except LinkError as error:
            return isinstance(error, Rebooted | WrongBoard)
        return True

    def _send(self, command: bytes, reply_bytes: int) -> float:
        """Write a command, and return the deadline for its answer, in monotonic seconds."""
        port = self._port
        port.write(command, self._timeout_s, self.waiter)
        self._received_before = port.received
        return time.monotonic() + port.wire_s(len(command) + reply_bytes) + self._timeout_s

    def _unanswered(self) -> NoReply:
        self._port.set_baud(self._port.baud)  # in time for the retry, if that was the cause
        baud = f"surface.baud = {self._port.baud}"
        if self._port.received > self._received_before:
            return NoReply(
                f"no answer, only bytes that make no sense; check that the board uses {baud}, "
                "that surface.driver is right, the cable, and surface.timeout_ms"
            )
        return NoReply(
            f"no answer; check the board's power and cable, surface.driver, {baud} "
            "and surface.timeout_ms"
        )


_STABLE_NAMES = Path("/dev/serial/by-id")
_OPENSOURCERIS_USB_ID = "0403:6015"  # of every FT231X, so other devices have it too
_OPENSOURCERIS_PRODUCT = "Open Source RIS"


class Candidate(NamedTuple):
    """`stable_path` survives a replug. `likeness` to OpenSourceRIS: 2 by name, 1 by USB id."""

    device: str
    stable_path: str | None
    usb_id: str
    product: str | None
    serial_number: str | None
    likeness: int


def candidate_ports() -> list[Candidate]:
    """Return the USB serial ports, the likeliest first. None is opened, which could reset it."""
    stable = {os.path.realpath(path): str(path) for path in _STABLE_NAMES.glob("*")}
    found = []
    for port in sorted(comports()):
        if port.vid is not None and port.pid is not None:
            usb_id = f"{port.vid:04x}:{port.pid:04x}"
            likeness = (usb_id == _OPENSOURCERIS_USB_ID) * (
                1 + (port.product == _OPENSOURCERIS_PRODUCT)
            )
            path = stable.get(port.device)
            found.append(
                Candidate(port.device, path, usb_id, port.product, port.serial_number, likeness)
            )
    return sorted(found, key=lambda candidate: -candidate.likeness)
