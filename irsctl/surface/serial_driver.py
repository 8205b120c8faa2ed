"""What the drivers of serial boards share: the port, and explaining a board that is not heard."""

import contextlib
import time

from irsctl.surface.driver import (
    BuiltInDriver,
    DriverSettings,
    LinkError,
    NoReply,
    Rebooted,
    WrongBoard,
)
from irsctl.surface.serial_port import SerialPort

_PROBE_TIMEOUT_S = 0.1


class SerialDriver(BuiltInDriver):
    never_hangs = True
    USUAL_BAUDS: tuple[int, ...] = ()

    def __init__(self, settings: DriverSettings) -> None:
        super().__init__(settings)
        self._port = SerialPort(str(settings.port), settings.baud)
        self._timeout_s = settings.timeout_s
        self._received_before = 0

    def close(self) -> None:
        self._port.close()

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
            self.connect()
        except LinkError as error:
            return isinstance(error, Rebooted | WrongBoard)
        return True

    def _send(self, command: bytes, reply_bytes: int) -> float:
        """Write a command, and return the deadline for its answer, in monotonic seconds."""
        wire_s = self._port.wire_s(len(command) + reply_bytes)
        deadline = time.monotonic() + wire_s + self._timeout_s
        self._received_before = self._port.received
        self._port.write(command, deadline, self.waiter)
        return deadline

    def _unanswered(self) -> NoReply:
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
