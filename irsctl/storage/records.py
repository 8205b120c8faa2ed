"""A recording's bytes, as in docs/recording.md: frames that tell a torn tail from damage, and
what each kind of record holds. Decoders raise ValueError or struct.error.
"""

import struct
import zlib
from collections.abc import Iterator
from enum import IntEnum
from typing import BinaryIO, NamedTuple

import numpy as np

from irsctl.errors import BadInput
from irsctl.feed.csi_format import CsiMessage
from irsctl.model.channel import Complex, Measured, Patterns, Size, require_finite
from irsctl.model.plan import Decision, Scheme, Users

MAGIC = b"IRSCREC\n"
VERSION = 4
PREAMBLE = MAGIC + struct.pack("<I", VERSION)
MAX_PAYLOAD_BYTES = 129 << 20  # the largest CSI message, even as complex128

_HEAD = struct.Struct("<BII")  # kind, length, checksum of all payloads so far
_CHECK = struct.Struct("<I")  # checksum of the head, so that a damaged length is never believed
_FRAME_BYTES = _HEAD.size + _CHECK.size


class Framer:
    """The payloads' checksum runs on from record to record, so a lost record shows too."""

    def __init__(self) -> None:
        self._checksum = 0

    def frame(self, kind: int, payload: bytes) -> bytes:
        self._checksum = zlib.crc32(payload, self._checksum)
        head = _HEAD.pack(kind, len(payload), self._checksum)
        return head + _CHECK.pack(zlib.crc32(head)) + payload


class FrameReader:
    """Iterates over the kinds and payloads of whole records. Raises BadInput at damage.

    Attributes:
        version: of the format.
        offset: where the last whole record ends.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.offset, self._torn = file, len(PREAMBLE), False
        start = file.read(len(PREAMBLE))
        if len(start) < len(PREAMBLE) and PREAMBLE.startswith(start):
            raise BadInput("it is empty, or ends before its first record")
        if len(start) < len(PREAMBLE) or not start.startswith(MAGIC):
            raise BadInput("not a recording; expected a file from `irsctl run --record`")
        self.version = int.from_bytes(start[len(MAGIC) :], "little")
        if not 1 <= self.version <= VERSION:
            raise BadInput(f"its version is {self.version}; this irsctl reads 1 to {VERSION}")

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        read, running = self._file.read, 0
        while frame := read(_FRAME_BYTES):
            self._torn = True
            if len(frame) < _FRAME_BYTES:
                return None
            kind, length, checksum = _HEAD.unpack_from(frame)
            sound = _CHECK.unpack_from(frame, _HEAD.size)[0] == zlib.crc32(frame[: _HEAD.size])
            if not sound or length > MAX_PAYLOAD_BYTES:
                return self._require_blank_tail(frame)
            if len(payload := read(length)) < length:
                return None
            if (running := zlib.crc32(payload, running)) != checksum:
                return self._require_blank_tail(payload)
            self.offset, self._torn = self.offset + _FRAME_BYTES + length, False
            yield kind, payload

    def is_at_end(self) -> bool:
        """Return whether nothing at all follows the last whole record."""
        return not self._torn and not self._file.read(1)

    def _require_blank_tail(self, last_read: bytes) -> None:
        """After a power cut, a file system may give zeros for what it had yet to write."""
        rest = self._file.read(1 << 20)
        blank = bool(rest) and last_read.endswith(b"\0")
        while blank and rest:
            blank, rest = not rest.strip(b"\0"), self._file.read(1 << 20)
        if not blank:
            raise BadInput(f"damaged: the record at byte {self.offset} fails its checksum")


class Kind(IntEnum):
    START = 1
    STATES = 2
    DECISION = 3
    TARGETS = 4
    ROUND = 5
    PROBE = 6
    MISSED_SLOTS = 7
    END = 8
    MEASURED = 9


class Received(NamedTuple):
    """A CSI message, or the model that a round of sounding arrived at.

    Attributes:
        measured: what came with a model. Versions 1 and 2 did not store it.
    """

    message: CsiMessage
    received_s: float  # since the recording began
    measured: Measured | None = None


class Decided(NamedTuple):
    decision: Decision
    number: int  # its `index`
    time_ns: int
    search_steps: int


class Probe(NamedTuple):
    pattern: Patterns
    reading: Complex


_STATES = struct.Struct("<QQdB")  # seq, time_ns, received_s, bytes per value
# index, seq, time_ns, search_steps, confirmed, solver_failed, sic_user
_DECISION = struct.Struct("<QQQI??b")
_VALUE_TYPES = {8: "<c8", 16: "<c16"}


def encode_states(message: CsiMessage, received_s: float) -> bytes:
    size = message.states.itemsize
    values = message.states.astype(_VALUE_TYPES[size], copy=False)
    return _STATES.pack(message.seq, message.time_ns, received_s, size) + values.tobytes()


def decode_states(payload: bytes, shape: tuple[int, ...]) -> Received:
    seq, time_ns, received_s, size = _STATES.unpack_from(payload)
    if size not in _VALUE_TYPES or len(payload) == _STATES.size or not abs(received_s) < 1e10:
        raise ValueError("its header is impossible")
    states = np.frombuffer(payload[_STATES.size :], _VALUE_TYPES[size])
    states = states.reshape(-1, *shape)
    require_finite(states, wide=len(shape) == 3)
    return Received(CsiMessage(seq, time_ns, states), received_s)


def encode_decided(decision: Decision, index: int, time_ns: int, search_steps: int) -> bytes:
    fields = _DECISION.pack(
        index,
        decision.seq,
        time_ns,
        search_steps,
        decision.surface == "confirmed",
        decision.solver_failed,
        -1 if decision.sic_user is None else decision.sic_user,
    )
    numbers = *decision.power_w, *decision.share, *decision.rate, *(decision.gain_db or ())
    numbers += (*(decision.sinr_db or ()), *(decision.safe_rate or ()))
    figures = struct.pack(f"<{len(numbers)}d", *numbers)
    if decision.mcs is not None:
        rows = [-1 if row is None else row for row in decision.mcs]
        figures += struct.pack(f"<{len(rows)}h", *rows)
    if decision.subcarrier_power_w is None:
        figures += bytes(decision.sic_order or ())
    else:
        band = decision.subcarrier_power_w, decision.subcarrier_share, decision.subcarrier_rate
        figures += np.array(band, "<f8").tobytes()
        if decision.subcarrier_sic_order is not None:
            figures += decision.subcarrier_sic_order.astype(np.int8).tobytes()
    return fields + figures + decision.patterns.tobytes()


class DecisionShape(NamedTuple):
    """What a recording's decisions have in common. An element takes one of so many `states`."""

    version: int
    scheme: Scheme
    size: Size
    patterns: tuple[int, int]
    states: int
    has_safe_rate: bool = False
    has_mcs: bool = False


def decode_decided(payload: bytes, shape: DecisionShape) -> Decided:
    index, seq, time_ns, search_steps, confirmed, failed, sic_user = _DECISION.unpack_from(payload)
    (users, _, subcarriers), is_new = shape.size, shape.version >= 4
    figures = 3 if shape.version == 1 else 4 + is_new + shape.has_safe_rate
    numbers = struct.unpack_from(f"<{figures * users}d", payload, _DECISION.size)
    rest = payload[_DECISION.size + 8 * len(numbers) :]
    rows = struct.unpack_from(f"<{users * shape.has_mcs}h", rest)
    rest, band = rest[2 * len(rows) :], None
    if subcarriers > 1:
        band = np.frombuffer(rest, "<f8", (2 + is_new) * users * subcarriers)
        rest, band = rest[band.nbytes :], band.reshape(-1, users, subcarriers)
    ordered = users * subcarriers if shape.version > 1 and shape.scheme == "noma" else 0
    decision = Decision(
        seq=seq,
        scheme=shape.scheme,
        patterns=_patterns(rest[ordered:], shape.patterns, shape.states),
        power_w=numbers[:users],
        share=numbers[users : 2 * users],
        sic_user=None if sic_user < 0 else sic_user,
        rate=numbers[2 * users : 3 * users],
        surface="confirmed" if confirmed else "unknown",
        solver_failed=failed,
        sic_order=tuple(rest[:users]) if ordered and sic_user >= 0 else None,
        gain_db=numbers[3 * users : 4 * users] or None,
        sinr_db=numbers[4 * users : 5 * users] if is_new else None,
        safe_rate=numbers[(4 + is_new) * users :] or None,
        mcs=tuple(None if row < 0 else row for row in rows) or None,
    )
    if band is not None:
        decision.subcarrier_power_w, decision.subcarrier_share = band[:2]
        decision.subcarrier_rate = band[2] if is_new else None
        if ordered:
            decision.subcarrier_sic_order = np.frombuffer(rest, np.int8, ordered).reshape(-1, users)
    return Decided(decision, index, time_ns, search_steps)


def encode_measured(measured: Measured) -> bytes:
    gains, patterns = measured.gains.astype("<f8"), measured.patterns.astype(np.uint8)
    return bytes([bool(measured.solver_failed)]) + gains.tobytes() + patterns.tobytes()


def decode_measured(payload: bytes, shape: DecisionShape) -> Measured:
    (failed,), size = struct.unpack_from("?", payload), shape.size
    gains = np.frombuffer(payload, "<f8", size.users * size.subcarriers, offset=1)
    if not (np.isfinite(gains) & (gains >= 0)).all():
        raise ValueError("a measured gain is negative or not finite")
    patterns = _patterns(payload[1 + gains.nbytes :], shape.patterns, shape.states)
    # A copy, as a read-only array would have the kernels compiled again.
    return Measured(patterns.copy(), gains.astype(np.float64).reshape(size.links), failed)


def encode_probe(pattern: Patterns, reading: Complex) -> bytes:
    return reading.astype("<c16").tobytes() + pattern.astype(np.uint8).tobytes()


def decode_probe(payload: bytes, size: Size, states: int) -> Probe:
    reading = np.frombuffer(payload, "<c16", size.users * size.subcarriers)
    reading = reading.astype(np.complex128).reshape(size.links)
    if np.isinf(reading).any():  # NaN is one that a receiver missed
        raise ValueError("a reading is not finite")
    return Probe(_patterns(payload[reading.nbytes :], (size.elements,), states), reading)


def decode_missed(payload: bytes, users: int) -> Users:
    if any(user >= users for user in payload):
        raise ValueError("a missed slot is for a user who does not exist")
    return tuple(payload)


def _patterns(data: bytes, shape: tuple[int, ...], states: int) -> Patterns:
    # The kernels would read past the end of the table of states.
    if max(data) >= states:
        raise ValueError("a pattern holds a state that the surface lacks")
    return np.frombuffer(data, np.uint8).reshape(shape)
