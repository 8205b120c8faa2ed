"""Models of what runs on each kind of board: bytes in, bytes out, and no I/O."""

import re
from collections.abc import Callable
from typing import Protocol

from firmware_protocol.frames import SEQ_MODULUS, Frame, FrameDecoder, encode_frame
from firmware_protocol.messages import SLOTS, VERSION, Identity, Kind, Refusal, is_from_board

# Told the packed pattern, in row-major order, whenever the elements are set.
OnLatch = Callable[[bytes], None]


class BoardModel(Protocol):
    """A board's firmware.

    Attributes:
        boot_s: how long it takes to start.
        half_duplex: whether it loses the bytes that come while it answers.
    """

    boot_s: float
    half_duplex: bool

    def start(self) -> bytes:
        """Forget everything and latch all zeros; return what the board says once it is up."""

    def receive(self, data: bytes) -> bytes:
        """Take bytes that arrived together, and return the answer."""


class Restart(Exception):
    """The board was told to restart."""


class HangUp(Exception):
    """The server sends its last words and closes the connection."""

    def __init__(self, last_words: bytes) -> None:
        self.last_words = last_words


class ServerExit(Exception):
    """The server's program has ended."""


_FILLS = (Kind.WRITE_0, Kind.WRITE_1, Kind.STORE_0, Kind.STORE_1)
_KINDS = frozenset(Kind)
# Looking a member up is slow, and the board's time counts in every latency that is measured.
_HELLO, _READ_LATCHED, _ACK = Kind.HELLO, Kind.READ_LATCHED, Kind.ACK
_READ_0, _USES_SLOT, _LATCHES = Kind.READ_0, (Kind.SHOW_0, Kind.READ_0), (Kind.WRITE_0, Kind.SHOW_0)


class Board:
    """Calls `on_latch` with the packed pattern whenever the elements are set."""

    def __init__(self, elements: int, bits: int, on_latch: OnLatch) -> None:
        self._identity = Identity(VERSION, bits, elements)
        self._on_latch = on_latch
        self._slots: list[bytes | None] = [None] * SLOTS
        self._last_seq: int | None = None
        self.latched = bytes(-(-elements * bits // 8))

    def boot(self) -> Frame:
        """Forget everything, and return the frame that announces it."""
        self._slots, self._last_seq = [None] * SLOTS, None
        self._latch(bytes(len(self.latched)))
        return Frame(Kind.BOOTED, 0)

    def answer(self, command: Frame) -> Frame | None:
        """Obey a command and return its answer; an echo of the board's own frame gets none."""
        if is_from_board(command.kind):
            return None
        refusal = self._refusal(command)
        if refusal is not None:
            return Frame(Kind.REFUSED, command.seq, bytes([refusal]))
        self._last_seq = command.seq
        kind, payload = self._obey(command)
        return Frame(kind, command.seq, payload)

    def _refusal(self, command: Frame) -> Refusal | None:
        if command.kind == _HELLO:
            return None
        if self._last_seq is None:
            return Refusal.NOT_GREETED
        if (command.seq - self._last_seq) % SEQ_MODULUS >= SEQ_MODULUS // 2:
            return Refusal.OUT_OF_ORDER
        if command.kind not in _KINDS:
            return Refusal.UNKNOWN_KIND
        if len(command.payload) != (len(self.latched) if command.kind in _FILLS else 0):
            return Refusal.WRONG_LENGTH
        if command.kind & ~1 in _USES_SLOT and not self._slots[command.kind & 1]:
            return Refusal.EMPTY_SLOT
        return None

    def _obey(self, command: Frame) -> tuple[Kind, bytes]:
        if command.kind == _HELLO:
            return Kind.IDENTITY, self._identity.encode()
        if command.kind == _READ_LATCHED:
            return Kind.PATTERN, self.latched
        action, slot = command.kind & ~1, command.kind & 1
        if command.kind in _FILLS:
            self._slots[slot] = command.payload
        stored = self._slots[slot] or b""
        if action == _READ_0:
            return Kind.PATTERN, stored
        if action in _LATCHES:
            self._latch(stored)
        return _ACK, b""

    def _latch(self, packed: bytes) -> None:
        self.latched = packed
        self._on_latch(packed)


class NativeFirmware:
    """A `Board` as a `BoardModel`."""

    boot_s = 0.0
    half_duplex = False

    def __init__(self, elements: int, bits: int, on_latch: OnLatch) -> None:
        self._board = Board(elements, bits, on_latch)
        self._decoder = FrameDecoder()

    def start(self) -> bytes:
        self._decoder = FrameDecoder()
        return encode_frame(self._board.boot())

    def receive(self, data: bytes) -> bytes:
        answers = map(self._board.answer, self._decoder.feed(data))
        return b"".join(map(encode_frame, filter(None, answers)))


_BUFFER_BYTES = 128
_ALLOWED = {"!": re.compile(r"[A-Z0-9=-]"), "?": re.compile(r"[A-Z]")}


class OpenSourceRis:
    """The OpenSourceRIS firmware, as strict as its parser; see docs/opensourceris.md.

    Attributes:
        overruns: how often bytes came right behind a whole line.
    """

    boot_s = 0.53
    half_duplex = True

    def __init__(self, firmware: str, on_latch: OnLatch, rows: int = 16) -> None:
        self._newer, self._on_latch, self._rows = firmware == "1.1", on_latch, rows
        self._firmware = firmware
        self._digits = "0000" * rows
        self._line = ""  # an open line starts with ! or ?, and never times out
        self.overruns = 0

    def start(self) -> bytes:
        self._line = ""
        self._latch("0000" * self._rows)
        return (
            f"\nOpen Source RIS\nFirmware version: {self._firmware}\n"
            f"Serial no.: {0:{3 if self._newer else 1}}\n"
            f"Row count: {self._rows}\nColumn count: 16\n\n#READY!\n"
        ).encode()

    def receive(self, data: bytes) -> bytes:
        for place, character in enumerate(data.upper().decode("latin-1"), 1):
            line, self._line = self._line, ""
            if not line:
                self._line = character if character in _ALLOWED else ""
            elif len(line) > _BUFFER_BYTES:
                continue
            elif character == "\n":
                return self._end_line(line, overrun=place < len(data))
            elif _ALLOWED[line[0]].fullmatch(character):
                self._line = line + character
        return b""

    def _end_line(self, line: str, overrun: bool) -> bytes:
        # Bytes that come during a command are lost, and may spoil it. Here every other time.
        self.overruns += overrun
        if overrun and self.overruns % 2:
            return b""
        reply = self._obey(line)
        return f"#{reply}\n".encode() if reply else b""

    def _obey(self, line: str) -> str | None:
        if re.fullmatch(f"!0X[0-9A-F]{{{len(self._digits)}}}", line):
            self._latch(line[3:])
            return "OK"
        if re.fullmatch(r"!BT-KEY=\d{6}", line):
            return "OK"
        if line == "!RESET" and self._newer:
            raise Restart
        return {
            "?PATTERN": f"0X{self._digits}",
            "?VEXT": "09.14 V",
            "?SERIALNO": "SerNo:   0" if self._newer else None,
        }.get(line)

    def _latch(self, digits: str) -> None:
        self._digits = digits
        self._on_latch(bytes.fromhex(digits))


MESSAGE_BYTES = 1025
TILE_ELEMENTS = 256
_TILES = 3
_DIGITS = 2 * TILE_ELEMENTS


class OpenRis:
    """The OpenRIS server, as fragile as the real one; see docs/openris.md.

    Its latches give one polarisation of tiles 1, 2 and 3, in that order.

    Attributes:
        digits: per tile, the 512 digits last latched, in the order of the message.
    """

    boot_s = 0.0
    half_duplex = False

    def __init__(self, polarisation: int, on_latch: OnLatch) -> None:
        self._polarisation, self._on_latch = polarisation, on_latch
        self.digits = ["0" * _DIGITS] * _TILES

    def start(self) -> bytes:
        self.digits = ["0" * _DIGITS] * _TILES
        self._report()
        return b""

    def receive(self, data: bytes) -> bytes:
        if len(data) != MESSAGE_BYTES:
            return b""
        if not all(32 <= byte < 127 for byte in data):
            raise ServerExit("a byte that is not printable")
        try:
            tile = int(data[:2])
            numbers = [int(field) for field in data[2:].replace(b";", b" ").split()]
        except ValueError:
            raise ServerExit("a field that is not a number") from None
        if len(numbers) < _DIGITS:
            raise HangUp(b"b")
        if not 0 <= tile <= _TILES:
            raise ServerExit(f"tile {tile}")
        # Tile 0 sets the last tile, as on the real server.
        self.digits[tile - 1] = "".join("1" if number > 0 else "0" for number in numbers)
        self._report()
        return b"a"

    def _report(self) -> None:
        # Line L is column L, and its element e is in row 15 - e.
        rows = (
            digits[2 * (15 - row) + self._polarisation :: 32]
            for digits in self.digits
            for row in range(16)
        )
        self._on_latch(b"".join(int(row, 2).to_bytes(2) for row in rows))
