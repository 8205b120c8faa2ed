"""The driver for OpenSourceRIS boards, firmware 1.0 and 1.1; see docs/opensourceris.md."""

import contextlib
import re
import time
from collections import deque
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from firmware_protocol.packing import pack_states, unpack_states
from irsctl.model.channel import Patterns
from irsctl.surface.driver import DriverSettings, NoReply, Rebooted, WrongBoard
from irsctl.surface.serial_port import SerialDriver

Kind = TypeVar("Kind")


class OwedReplies(Generic[Kind]):
    """The replies that may still come, oldest first, on a line that keeps order but has no numbers.

    A reply is taken for the oldest of its kind, and shows that all before it were lost. So when
    none is owed, no late reply can be on its way, however long the delay.
    """

    def __init__(self) -> None:
        self._runs: deque[tuple[Kind, int]] = deque()  # a dead board is asked for days on end

    def __bool__(self) -> bool:
        return bool(self._runs)

    def expect(self, kind: Kind) -> None:
        repeats = self._runs.pop()[1] if self._runs and self._runs[-1][0] == kind else 0
        self._runs.append((kind, repeats + 1))

    def settle(self, kind: Kind) -> bool:
        """Note a reply, and return whether one of its kind was owed."""
        if all(owed != kind for owed, _ in self._runs):
            return False
        while (run := self._runs.popleft())[0] != kind:
            pass
        if run[1] > 1:
            self._runs.appendleft((kind, run[1] - 1))
        return True

    def most_telling(self, kinds: Sequence[Kind]) -> Kind:
        """Return the first of the kinds whose reply would settle the most."""
        owed = [kind for kind, _ in self._runs]
        return max(kinds, key=lambda kind: owed.index(kind) if kind in owed else len(owed))


class _Command(NamedTuple):
    start: bytes
    reply: re.Pattern[bytes]  # at a line's end, since a line before it may have lost its own
    reply_bytes: int


_SET = _Command(b"!0x", re.compile(rb"#(OK)$"), 4)
_PATTERN = _Command(b"?Pattern", re.compile(rb"#0X([0-9A-F]+)$"), 68)
_SUPPLY = _Command(b"?Vext", re.compile(rb"#(\d\d\.\d\d) V$"), 9)
_SERIAL_NUMBER = _Command(b"?SerialNo", re.compile(rb"#SerNo: *(\d+)$"), 12)
_COMMANDS = _SET, _PATTERN, _SUPPLY, _SERIAL_NUMBER

_BANNER = re.compile(rb"Open Source RIS|Firmware version|Serial no\.|Row count|Column count|READY!")
_DIGITS = 64
_LONGEST_LINE = 2048
_QUIET_S = 0.02  # a USB adapter may hold bytes for 16 ms
# Lost bytes also shorten a pattern, but hardly by as many each time.
_SAME_WRONG_SIZE_TIMES = 3
# The firmware ignores ?Vext while its reading is out of range. Until a board has answered it,
# give the older replies up after so many tries, or such a board would never be heard again.
_BLIND_SUPPLY_QUERIES = 4


class OpenSourceRisDriver(SerialDriver):
    """The protocol has no checksum and no sequence number.

    So each pattern is read back, and no command goes out while an older reply could still come.
    """

    USUAL_BAUDS = (115200,)

    def __init__(self, settings: DriverSettings, *, read_back: bool) -> None:
        super().__init__(settings)
        self._read_back = read_back
        steps = (_SET, _PATTERN) if read_back else (_SET,)
        self.wire_s = self._port.wire_s(
            _DIGITS + sum(len(step.start) + 1 + step.reply_bytes for step in steps)
        )
        self._owed: OwedReplies[_Command] = OwedReplies()
        self._partial = b""
        self._booting = self._tells_supply = False
        self._supply_queries = 0
        self._wrong_sizes: list[int] = []

    def _greet(self) -> None:
        self._resynchronise()
        self.read()
        if not self._tells_supply:
            self._exchange(_SUPPLY)

    def show(self, pattern: Patterns) -> None:
        self._ask(_SET, pack_states(pattern, 1).hex().upper().encode())
        if self._read_back:
            self.check(pattern)

    def check(self, pattern: Patterns) -> None:
        if not np.array_equal(self.read(), pattern):
            self.bad_frames += 1
            raise NoReply(
                "the board reads back another pattern than was sent; check the cable, "
                "and that nobody sets it over Bluetooth"
            )

    def listen(self) -> None:
        self._hear(deadline=0.0)

    def read(self) -> Patterns:
        digits = self._ask(_PATTERN)
        if len(digits) == _DIGITS:
            self._wrong_sizes = []
            return unpack_states(bytes.fromhex(digits.decode()), 4 * _DIGITS, 1)
        self.bad_frames += 1
        self._wrong_sizes = [*self._wrong_sizes, len(digits)][-_SAME_WRONG_SIZE_TIMES:]
        if self._wrong_sizes.count(len(digits)) == _SAME_WRONG_SIZE_TIMES:
            raise WrongBoard(
                f"the board reports {4 * len(digits)} elements, but opensourceris has 256; "
                "flash the 16 x 16 firmware, or name another board's port"
            )
        raise NoReply("the board's pattern came back with the wrong length; check the cable")

    def describe(self) -> dict[str, str]:
        supply = {}
        with contextlib.suppress(NoReply):
            supply["External supply"] = f"{float(self._ask(_SUPPLY)):.2f} V"
        for _ in range(2):  # silence once may be a lost command
            with contextlib.suppress(NoReply):
                number = self._ask(_SERIAL_NUMBER).decode()
                return {"Firmware": "1.1", "Serial number": number} | supply
        self.read()  # or silence would prove nothing
        return {"Firmware": "1.0 (it does not answer ?SerialNo)"} | supply

    def _ask(self, command: _Command, argument: bytes = b"") -> bytes:
        self.listen()
        if self._owed:
            self._resynchronise()
        reply = self._exchange(command, argument)
        if reply is None:
            raise self._unanswered()
        return reply

    def _resynchronise(self) -> None:
        """Empty the board's line buffer, and learn that every earlier reply has come or is lost."""
        self._await_quiet()
        self._send(b"\r\n", 0)  # CR discards half a line, which LF alone might execute
        self._await_quiet()
        for _ in _COMMANDS:
            if not self._owed:
                return
            if self._exchange(self._next_query()) is None:
                break
        if self._owed:
            raise self._unanswered()

    def _next_query(self) -> _Command:
        query = self._owed.most_telling((_PATTERN, _SUPPLY))
        self._supply_queries = self._supply_queries + 1 if query is _SUPPLY else 0
        if self._supply_queries > _BLIND_SUPPLY_QUERIES and not self._tells_supply:
            self._owed, self._supply_queries = OwedReplies(), 0
            return _PATTERN
        return query

    def _await_quiet(self) -> None:
        give_up = time.monotonic() + self._timeout_s
        received = -1
        while self._port.received > received and time.monotonic() < give_up:
            received = self._port.received
            self._hear(time.monotonic() + min(_QUIET_S, self._timeout_s / 4))

    def _exchange(self, command: _Command, argument: bytes = b"") -> bytes | None:
        """Send a command and wait until nothing is owed; return the last reply of its kind."""
        self._owed.expect(command)
        deadline = self._send(command.start + argument + b"\n", command.reply_bytes)
        reply, overdue = None, False
        while self._owed and not overdue:
            overdue = time.monotonic() > deadline  # before reading, lest our own delay count
            reply = self._hear(deadline).get(command, reply)
        return reply

    def _hear(self, deadline: float) -> dict[_Command, bytes]:
        """Take in the next bytes, and return the replies among them that were owed."""
        *lines, partial = (self._partial + self._port.read(deadline, self.waiter)).split(b"\n")
        self._partial = partial[-_LONGEST_LINE:]
        replies, rebooted = {}, False
        for line in filter(None, (line.strip(b"\r") for line in lines)):
            if _BANNER.search(line):
                rebooted |= not self._booting  # once, however the banner is cut up
                self._booting = b"READY!" not in line
                continue
            for command in _COMMANDS:
                if (found := command.reply.search(line)) and self._owed.settle(command):
                    replies[command], self._booting = found[1], False
                    self._tells_supply |= command is _SUPPLY
                    break
            else:
                self.bad_frames += 1
        if rebooted:
            raise Rebooted("the board sent its boot banner")
        return replies
