"""A bounded reader of GNU Radio's serialised polymorphic types (PMTs).

The type codes and layouts are those of gnuradio-runtime/lib/pmt/pmt_serialize.cc in GNU Radio.
"""

import struct
from dataclasses import dataclass
from typing import TypeAlias

from irsctl.config.sockets import Release
from irsctl.errors import BadMessage

MAX_DEPTH = 32
MAX_VALUES = 100_000  # in one frame; a uniform vector counts as one

PAIR = 0x07
F32, C32, C64 = 0x08, 0x0A, 0x0B  # kinds of uniform vector
_SYMBOL, _COMPLEX, _VECTOR, _DICT, _UNIFORM, _TUPLE = 0x02, 0x05, 0x08, 0x09, 0x0A, 0x0C
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {
    0x03: struct.Struct(">i"),
    0x04: struct.Struct(">d"),
    0x0B: struct.Struct(">Q"),
    0x0D: struct.Struct(">q"),
}
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # by kind
_FIRST_WITH_SINGLES = (3, 9, 0)  # before it, single precision travels as double


@dataclass(frozen=True, slots=True)
class Uniform:
    kind: int
    count: int
    data: memoryview


@dataclass(frozen=True, slots=True)
class Chain:
    """Pairs linked through their second halves: one pair, a list or a dictionary."""

    heads: "list[Pmt]"
    tail: "Pmt"


# A symbol is bytes, nil is None, and a vector or tuple is a list.
Pmt: TypeAlias = "bool | int | float | complex | bytes | list[Pmt] | Uniform | Chain | None"


class PmtReader:
    """Reads one frame from `position` on. Every fault is a BadMessage."""

    def __init__(self, frame: bytes, release: Release, position: int = 0) -> None:
        self.position = position
        self._frame = memoryview(frame)
        self._widens_singles = release < _FIRST_WITH_SINGLES
        self._values = 0

    def take(self, size: int) -> memoryview:
        start, left = self.position, len(self._frame) - self.position
        if size > left:
            raise BadMessage(
                f"truncated PMT: {size} bytes needed at byte {start}, but {left} left; "
                "is csi.gnuradio_version the sender's?"
            )
        self.position += size
        return self._frame[start : self.position]

    def read(self, depth: int = 1) -> Pmt:
        if depth > MAX_DEPTH:
            raise BadMessage(f"a PMT is nested more than {MAX_DEPTH} deep")
        heads = []
        # A loop, because a dictionary's length must not count as depth.
        while (code := self._next_code()) in (PAIR, _DICT):
            heads.append(self.read(depth + 1))
        last = self._read_body(code, depth)
        return Chain(heads, last) if heads else last

    def _next_code(self) -> int:
        self._values += 1
        if self._values > MAX_VALUES:
            raise BadMessage(f"more than {MAX_VALUES} PMT values in one frame")
        return self.take(1)[0]

    def _read_body(self, code: int, depth: int) -> Pmt:
        if code in _CONSTANTS:
            return _CONSTANTS[code]
        if layout := _NUMBERS.get(code):
            number: float = layout.unpack(self.take(layout.size))[0]
            return number
        if code == _SYMBOL:
            return bytes(self.take(self._read_count(2)))
        if code == _COMPLEX:
            return complex(*struct.unpack(">dd", self.take(16)))
        if code in (_VECTOR, _TUPLE):
            return [self.read(depth + 1) for _ in range(self._read_count(4))]
        if code == _UNIFORM:
            return self._read_uniform()
        raise BadMessage(
            f"unknown PMT type {code:#04x} at byte {self.position - 1}; "
            "is csi.gnuradio_version the sender's?"
        )

    def _read_uniform(self) -> Uniform:
        kind, count = self._read_count(1), self._read_count(4)
        if kind >= len(_ELEMENT_BYTES):
            raise BadMessage(f"unknown kind {kind:#04x} of PMT uniform vector")
        self.take(self._read_count(1))  # padding
        widening = 2 if self._widens_singles and kind in (F32, C32) else 1
        return Uniform(kind, count, self.take(count * _ELEMENT_BYTES[kind] * widening))

    def _read_count(self, size: int) -> int:
        return int.from_bytes(self.take(size), "big")
