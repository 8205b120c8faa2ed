"""CSI messages, binary and JSON, as docs/messages.md defines them."""

import codecs
import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson

from irsctl.errors import BadMessage
from irsctl.model.channel import (
    Complex,
    Csi,
    Real,
    Size,
    make,
    require_finite,
    wrong_subcarriers,
    wrong_users,
)

MAGIC = b"IRSC"
SEQ_MODULUS = 1 << 64
MAX_MESSAGE_BYTES = 64 << 20
# Parsing inflates JSON many times. A larger state must come in binary.
MAX_JSON_BYTES = 8 << 20

_QUEUE_BYTES = 256 << 20

# Version 2 has the subcarriers in the lower half of what version 1 reserves.
_HEADER = struct.Struct("<4sBBHIIQQ")
_COUNTERS = struct.Struct("<QQ")  # the end of the header
_WIRE_TYPE = np.dtype("<c8")


class CsiMessage(NamedTuple):
    seq: int
    time_ns: int
    states: Csi  # shape (S, K, [F,] 1 + N)


def queue_length(size: Size, most: int = 1000) -> int:
    """Return how many states a socket may hold. libzmq bounds its queues by count only."""
    return min(most, _QUEUE_BYTES // (size.coefficients * _WIRE_TYPE.itemsize))


def _header(size: Size, count: int, seq: int, time_ns: int) -> bytes:
    version, band = (1, 0) if size.subcarriers == 1 else (2, size.subcarriers)
    return _HEADER.pack(MAGIC, version, size.users, size.elements, count, band, seq, time_ns)


def encode_csi(message: CsiMessage) -> bytes:
    """Return the binary form. Raises ValueError if the message does not fit it."""
    count, users, *band, width = message.states.shape
    size = Size(users, width - 1, *band)
    most = (MAX_MESSAGE_BYTES - _HEADER.size) // (size.coefficients * _WIRE_TYPE.itemsize)
    if not 1 <= count <= most:
        raise ValueError(f"{count} states; one message holds 1 to {most}")
    for name, number in ("seq", message.seq), ("time_ns", message.time_ns):
        if not 0 <= number < SEQ_MODULUS:
            raise ValueError(f"{name} is {number}; expected 0 to 2^64 - 1")
    with np.errstate(over="ignore"):
        values = message.states.astype(_WIRE_TYPE)
    axes = (2, 3) if band else 2
    vanished = message.states.any(axis=axes) & ~values.any(axis=axes)
    if vanished.any() or not np.isfinite(values).all():
        raise ValueError("a value is beyond the range of complex64")
    return _header(size, count, message.seq, message.time_ns) + values.tobytes()


def decode_csi(frame: bytes, size: Size) -> CsiMessage:
    """Read either form, for states of this size. Raises BadMessage with the cause."""
    check_frame_size(frame)
    if not frame.startswith(MAGIC):
        message = _decode_json(frame, size)
        check_finite(message.states)
        return message
    message = _decode_binary(frame, size)
    if not _is_plain(frame):
        check_finite(message.states)
    return message


def _is_plain(frame: bytes) -> bool:
    """A float32 that is not finite has one of these top bytes. Looking is quicker than numpy."""
    tops = frame[_HEADER.size + 3 :: 4]
    return 0x7F not in tops and 0xFF not in tops


def check_frame_size(frame: bytes) -> None:
    if not frame:
        raise BadMessage("empty message")
    if len(frame) > MAX_MESSAGE_BYTES:
        raise BadMessage(f"{len(frame)} bytes is over the limit of 64 MiB")


def check_finite(states: Csi) -> None:
    try:
        require_finite(states, wide=states.ndim == 4)
    except ValueError as error:
        raise BadMessage(str(error)) from None


def _decode_binary(frame: bytes, size: Size) -> CsiMessage:
    if len(frame) < _HEADER.size:
        raise BadMessage(f"truncated: {len(frame)} bytes, but the header takes {_HEADER.size}")
    _, version, users, elements, count, reserved, seq, time_ns = _HEADER.unpack_from(frame)
    if version not in (1, 2):
        raise BadMessage(f"version is {version}; expected 1 or 2")
    reserved, subcarriers = divmod(reserved, 1 << 16) if version == 2 else (reserved, 1)
    if users != size.users:
        cause = wrong_users(users, size.users)
        raise BadMessage(f"users is {users}; expected {size.users}: {cause}")
    if elements != size.elements:
        raise BadMessage(f"elements is {elements}; expected {size.elements}")
    if reserved:
        hint = "; to give subcarriers there, send version 2" * (version == 1)
        raise BadMessage(f"reserved is {reserved}; expected 0{hint}")
    if subcarriers != size.subcarriers:
        hint = "; a header of version 1 has no count of them, so send version 2" * (version == 1)
        raise BadMessage(wrong_subcarriers(subcarriers, size.subcarriers) + hint)
    if count == 0:
        raise BadMessage("states is 0; expected 1 or more")
    length = _HEADER.size + count * size.coefficients * _WIRE_TYPE.itemsize
    if len(frame) != length:
        raise BadMessage(f"wrong size: {len(frame)} bytes, but states = {count} needs {length}")
    states = np.ndarray((count, *size.state), _WIRE_TYPE, frame, _HEADER.size)
    return CsiMessage(seq, time_ns, states)


def json_object(frame: bytes, expected: str) -> dict[str, Any]:
    text = frame.removeprefix(codecs.BOM_UTF8).lstrip()
    if not text.startswith(b"{"):
        raise BadMessage(f"starts with {frame[:8]!r}; expected {expected}")
    if len(text) > MAX_JSON_BYTES:
        raise BadMessage(f"{len(text)} bytes of JSON is over the limit of 8 MiB")
    try:
        return dict(orjson.loads(text))
    except orjson.JSONDecodeError as error:
        raise BadMessage(f"not valid JSON (which has no NaN or Infinity): {error}") from None


def _decode_json(frame: bytes, size: Size) -> CsiMessage:
    expected = f"{MAGIC!r} or a JSON object (for GNU Radio's sinks, set csi.format)"
    document = json_object(frame, expected)
    if "probe" in document and "h" not in document:
        raise BadMessage('an answer to a probe, but csi.source is "cascaded"')
    h, users, links = document.get("h"), size.users, size.links
    _check_subcarriers(_lengths(h)[:-1], size)
    direct = _complex_array(per_user(h, "h", users, len(links)), "h", links)
    rows = per_user(document.get("cascaded"), "cascaded", users, len(links) + 1)
    cascaded = _complex_array(rows, "cascaded", (*links, size.elements))
    return CsiMessage(
        check_counter(document.get("seq"), "seq"),
        check_counter(document.get("time_ns", 0), "time_ns"),
        np.concatenate((direct[..., None], cascaded), axis=-1)[None],
    )


def _lengths(value: object) -> list[int]:
    """Return the shape of nested lists, going by the first entry of each."""
    lengths = []
    while isinstance(value, list) and value:
        lengths.append(len(value))
        value = value[0]
    return lengths


def _check_subcarriers(links: list[int], size: Size) -> None:
    """`links` is the shape of h. One user's may lack the axis of users."""
    has_band = len(links) == 2 or (len(links) == 1 and size.users == 1 and size.subcarriers > 1)
    found = links[-1] if has_band else 1
    if found != size.subcarriers and (links or size.users == 1) and len(links) <= 2:
        raise BadMessage(wrong_subcarriers(found, size.subcarriers))
    if len(links) == 1 and size.users == size.subcarriers == 1 < links[0]:
        hint = f"if those are subcarriers, set system.subcarriers = {links[0]}"
        cause = wrong_users(links[0], 1)
        raise BadMessage(f"h must be a list with one entry per user: {cause}; {hint}")


def per_user(value: object, name: str, users: int, depth: int) -> object:
    """Return a list with an entry for each user, where an entry is `depth` lists deep.

    One user's entry may stand by itself, as MATLAB writes it. Other faults are left to the caller.
    """
    found = len(_lengths(value))
    if users == 1 and found == depth and value is not None:
        return [value]
    if isinstance(value, list) and found == depth + 1 and len(value) != users:
        cause = wrong_users(len(value), users)
        raise BadMessage(f"{name} must be a list with one entry per user: {cause}")
    return value


def check_counter(value: object, name: str) -> int:
    if type(value) is float and value.is_integer():  # MATLAB has only doubles, and writes 1.0E+6
        value = int(value)
    if type(value) is not int or not 0 <= value < SEQ_MODULUS:
        raise BadMessage(f"{name} must be a whole number from 0 to 2^64 - 1")
    return value


def _complex_array(value: object, name: str, shape: tuple[int, ...]) -> Complex:
    expected = f"{' x '.join(map(str, shape))} [re, im] pairs"
    return numbers_of(value, name, (*shape, 2), expected).view(np.complex128).reshape(shape)


def numbers_of(value: object, name: str, shape: tuple[int, ...], expected: str) -> Real:
    """Return the numbers in nested lists of this shape, in one row."""
    # By hand, because numpy would turn true, null and "1" into numbers.
    level = [value]
    for length in shape:
        below = []
        for item in level:
            if not isinstance(item, list) or len(item) != length:
                raise BadMessage(f"{name} must be {expected}")
            below += item
        level = below
    if not set(map(type, level)) <= {int, float}:
        raise BadMessage(f"{name} holds something other than numbers")
    return np.array(level, np.float64)


class Decoder(ABC):
    """Turns ZeroMQ messages into states. It touches no socket, clock or log.

    Attributes:
        sends_blocks: the sender chose which states go together, so they are skipped together.
        joins_frames: a state may span messages, so `start_connection` must be called.
        assumption: what it takes on trust of each connection, for the log.
    """

    sends_blocks = True
    joins_frames = False
    assumption: str | None = None

    @abstractmethod
    def decode(self, frames: Sequence[bytes]) -> CsiMessage | None:
        """Return the states that one message completes, if any. Raises BadMessage."""

    def start_connection(self, *, certain: bool) -> None:  # noqa: B027
        """The next message is the first of a connection; unless `certain`, it only may be."""


class NativeDecoder(Decoder):
    def __init__(self, size: Size) -> None:
        self._size, self._shape = size, (1, *size.state)
        self._usual = _header(size, 1, 0, 0)[: -_COUNTERS.size]
        self._usual_bytes = _HEADER.size + size.coefficients * _WIRE_TYPE.itemsize

    def decode(self, frames: Sequence[bytes]) -> CsiMessage:
        if len(frames) > 1:
            raise BadMessage(f"{len(frames)} frames; expected one, with no topic frame")
        frame = frames[0]
        # One state in binary, with a header as it should be, needs few of the checks.
        if len(frame) == self._usual_bytes and frame.startswith(self._usual) and _is_plain(frame):
            seq, time_ns = _COUNTERS.unpack_from(frame, len(self._usual))
            states = np.ndarray(self._shape, _WIRE_TYPE, frame, _HEADER.size)
            return make(CsiMessage, (seq, time_ns, states))
        return decode_csi(frame, self._size)
