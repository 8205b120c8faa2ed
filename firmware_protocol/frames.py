"""Frames: zero, COBS(kind, sequence number, payload, CRC-32), zero.

COBS is Consistent Overhead Byte Stuffing (Cheshire and Baker, 1999). It is written here because the
`cobs` package is a C extension without a wheel for our platform.
"""

import struct
import zlib
from typing import NamedTuple

_LONGEST_RUN = 254
_FULL_RUN_CODE = _LONGEST_RUN + 1


def stuff(data: bytes) -> bytes:
    """Return `data` encoded so that it holds no zero byte."""
    encoded = bytearray()
    for run in data.split(b"\0"):
        while len(run) >= _LONGEST_RUN:
            encoded.append(_FULL_RUN_CODE)
            encoded += run[:_LONGEST_RUN]
            run = run[_LONGEST_RUN:]
        encoded.append(len(run) + 1)
        encoded += run
    return bytes(encoded)


def unstuff(encoded: bytes) -> bytes | None:
    """Undo `stuff`; return None if `encoded` is not a valid encoding."""
    data = bytearray()
    position = 0
    while position < len(encoded):
        code = encoded[position]
        end = position + code
        if code == 0 or end > len(encoded):
            return None
        data += encoded[position + 1 : end]
        if code != _FULL_RUN_CODE and end < len(encoded):
            data.append(0)
        position = end
    return bytes(data)


DELIMITER = b"\0"
SEQ_MODULUS = 1 << 16
MAX_PAYLOAD_BYTES = 4096
BITS_PER_WIRE_BYTE = 10  # 8N1

_HEADER = struct.Struct("<BH")
_CRC = struct.Struct("<I")
_SHORTEST_BODY = _HEADER.size + _CRC.size
_CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own


class Frame(NamedTuple):
    kind: int
    seq: int
    payload: bytes = b""


def max_frame_bytes(payload_bytes: int) -> int:
    """Return the most bytes that a frame with such a payload takes on the wire."""
    body = _HEADER.size + payload_bytes + _CRC.size
    return body + body // 254 + 1 + 2 * len(DELIMITER)


def encode_frame(frame: Frame) -> bytes:
    return encode(*frame)


def encode(kind: int, seq: int, payload: bytes = b"") -> bytes:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"payload of {len(payload)} bytes; at most {MAX_PAYLOAD_BYTES} fit")
    body = _HEADER.pack(kind, seq) + payload
    return DELIMITER + stuff(body + _CRC.pack(zlib.crc32(body))) + DELIMITER


class FrameDecoder:
    """Turns a byte stream, cut anywhere, into frames.

    Incomplete input waits in a bounded buffer. Corrupt input is counted in `bad_frames` and
    costs only the frame that it hit.
    """

    _LIMIT = max_frame_bytes(MAX_PAYLOAD_BYTES) - 2 * len(DELIMITER)

    def __init__(self) -> None:
        self.bad_frames = 0
        self._partial = b""

    @property
    def is_between_frames(self) -> bool:
        return not self._partial

    def feed(self, data: bytes) -> list[Frame]:
        *complete, partial = (self._partial + data).split(DELIMITER)
        # One byte past the limit is enough to refuse the frame when it ends.
        self._partial = partial[: self._LIMIT + 1]
        frames = []
        for encoded in filter(None, complete):
            frame = _parse(encoded) if len(encoded) <= self._LIMIT else None
            if frame is None:
                self.bad_frames += 1
            else:
                frames.append(frame)
        return frames


def _parse(encoded: bytes) -> Frame | None:
    data = unstuff(encoded)
    if data is None or len(data) < _SHORTEST_BODY or zlib.crc32(data) != _CRC_RESIDUE:
        return None
    kind, seq = _HEADER.unpack_from(data)
    return Frame(kind, seq, data[_HEADER.size : -_CRC.size])
