"""Sample streams from GNU Radio's stream sinks, cut into states.

A frame holds any number of items of `vlen` samples. The stream's first sample starts a state.
Under pass_tags it has a header, laid out as in gr-zeromq/lib/tag_headers.cc in GNU Radio.
"""

import re
import struct
from collections.abc import Sequence

import numpy as np

from irsctl.config.explain import bad_value
from irsctl.config.sockets import CsiTable, Release
from irsctl.errors import BadMessage, ConfigError
from irsctl.feed.csi_format import (
    MAGIC,
    SEQ_MODULUS,
    CsiMessage,
    Decoder,
    check_finite,
    check_frame_size,
)
from irsctl.feed.gnuradio.pmt import PmtReader
from irsctl.model.channel import MAX_USERS, Size, wrong_rows
from irsctl.text import counted

_SAMPLE = np.dtype("<c8")
_NATIVE_START = re.compile(MAGIC + rb"[\x01\x02][\x01-\x10]")  # then a version, and the users
_LONGEST_KEY_SHOWN = 40
_TAG_MAGIC = b"\xf0\x5f\x01"  # magic and version
_TAG_HEADER = struct.Struct("<3xQQ")
_TAG_INDEX_BYTES = 8
_PMTS_PER_TAG = 3  # key, value and source


def stream_decoder(table: CsiTable, size: Size) -> Decoder:
    """Raises ConfigError if the table does not fit states of this size."""
    vlen, width, whole = table.vlen, 1 + size.elements, size.coefficients
    band = f" and {size.subcarriers} subcarriers" * (size.subcarriers > 1)
    state = f"{whole}, the values in a state of {counted(size.elements, 'element')}{band}"
    if vlen and vlen % width == 0 and vlen not in (width, whole // size.users, whole):
        rows = vlen // width
        allowed = f"{state} with system.users = {size.users}; this is "
        is_users = rows <= MAX_USERS and not band
        allowed += f"a state of {rows} users" if is_users else wrong_rows(rows, size)
    elif vlen is None or whole % vlen:
        allowed = f"{state}, or a divisor of it"
    elif vlen < whole and table.bind:
        allowed = f"{whole} with csi.bind, where the pieces of several senders could mix"
    elif vlen < whole and table.socket == "sub" and not table.pass_tags:
        allowed = (
            f"{whole}, or pass_tags = true here and in the sink. A PUB sink drops frames "
            "unnoticed, so there is no other way to know where a state starts"
        )
    elif table.pass_tags:
        return IndexedStream(size, vlen, table.key, table.gnuradio_release)
    else:
        return CountedStream(size, vlen, table.key)
    raise ConfigError(bad_value("csi.vlen", vlen, allowed))


class _Stream(Decoder):
    sends_blocks = False  # GNU Radio's scheduler decides where frames end

    def __init__(self, size: Size, vlen: int, key: str) -> None:
        self._size, self._shape, self._vlen, self._key = size, size.state, vlen, key.encode()
        self._item_bytes = vlen * _SAMPLE.itemsize
        self._state_bytes = size.coefficients * _SAMPLE.itemsize
        self.joins_frames = self._item_bytes < self._state_bytes
        self._pending = b""
        self._pending_at = 0  # in bytes from the start of the stream

    def _data_frame(self, frames: Sequence[bytes]) -> bytes:
        if len(frames) > 2:
            raise BadMessage(f"{len(frames)} frames; a stream sink sends one, or a key and one")
        if list(frames[:-1]) != ([self._key] if self._key else []):
            found = f"the key {frames[0][:_LONGEST_KEY_SHOWN]!r}" if frames[1:] else "no key"
            expected = repr(self._key) if self._key else "not set"
            raise BadMessage(f"the message has {found}, but csi.key is {expected}")
        check_frame_size(frames[-1])
        return frames[-1]

    def _count_items(self, samples: bytes) -> int:
        items, rest = divmod(len(samples), self._item_bytes)
        if rest or not items:
            problem = (
                f"{len(samples)} bytes of samples are not whole items of csi.vlen = {self._vlen} "
                "complex64 values; if the sink's vlen differs, frames that fit may be misaligned"
            )
            rows, rest = divmod(len(samples), self._shape[-1] * _SAMPLE.itemsize)
            if 0 < rows <= MAX_USERS * self._size.subcarriers and not rest:
                problem += f". It may be {wrong_rows(rows, self._size)}"
            raise BadMessage(problem)
        return items

    def _cut_states(self) -> CsiMessage | None:
        """Take the whole states out of what is pending, and keep the start of the next."""
        lead = min(-self._pending_at % self._state_bytes, len(self._pending))
        count = (len(self._pending) - lead) // self._state_bytes
        seq = (self._pending_at + lead) // self._state_bytes % SEQ_MODULUS
        end = lead + count * self._state_bytes
        whole, self._pending = self._pending[lead:end], self._pending[end:]
        self._pending_at += end
        if not count:
            return None
        states = np.frombuffer(whole, _SAMPLE).reshape(count, *self._shape)
        check_finite(states)  # last, so that a rejection leaves the boundary in place
        return CsiMessage(seq, 0, states)


class CountedStream(_Stream):
    """A stream with no tag header, in which our place is known only by counting samples."""

    def __init__(self, size: Size, vlen: int, key: str) -> None:
        super().__init__(size, vlen, key)
        self._lost_by: str | None = None
        if self.joins_frames:
            self.assumption = (
                "without pass_tags, a connection's first sample is taken to start a state. If the "
                "flowgraph has sent to anyone before, or does now, every decision may be wrong"
            )

    def start_connection(self, *, certain: bool) -> None:
        self._pending, self._pending_at = b"", 0
        self._lost_by = None if certain else "a reconnection behind unread frames"

    def decode(self, frames: Sequence[bytes]) -> CsiMessage | None:
        try:
            samples = self._samples_in(frames)
        except BadMessage:
            if self.joins_frames:  # there is no telling how many samples it stood for
                self._lost_by = self._lost_by or "a malformed frame"
            raise
        if self._lost_by:
            raise BadMessage(
                f"alignment was lost by {self._lost_by}; restart the flowgraph, or use pass_tags"
            )
        self._pending += samples
        return self._cut_states()

    def _samples_in(self, frames: Sequence[bytes]) -> bytes:
        frame = self._data_frame(frames)
        if has_tag_header(frame):
            raise BadMessage("the frame has a tag header; set csi.pass_tags = true")
        if _NATIVE_START.match(frame):
            raise BadMessage("the frame is in irsctl's own format, but csi.format is not")
        self._count_items(frame)
        return frame


class IndexedStream(_Stream):
    """A stream whose tag headers give each frame's place.

    The index counts items, so under a wrong `vlen` it points to the wrong sample. An index other
    than 0 is therefore believed only once a frame has started just where the one before ended.
    """

    def __init__(self, size: Size, vlen: int, key: str, release: Release) -> None:
        super().__init__(size, vlen, key)
        self._release = release
        self._next_index: int | None = None
        self._vlen_confirmed = False
        self._holding = False  # a frame is pending until the next one confirms vlen

    def start_connection(self, *, certain: bool) -> None:
        self._next_index, self._vlen_confirmed, self._holding = None, False, False

    def decode(self, frames: Sequence[bytes]) -> CsiMessage | None:
        index, samples = split_tag_header(self._data_frame(frames), self._release)
        try:
            items = self._count_items(samples)
        except BadMessage:
            self._vlen_confirmed = False
            raise
        expected, self._next_index = self._next_index, index + items
        if index == expected:
            self._vlen_confirmed, self._holding = True, False
            self._pending += samples
            return self._cut_states()

        self._pending, self._pending_at = samples, index * self._item_bytes
        if expected is not None and index < expected:  # a new run, maybe of another flowgraph
            self._vlen_confirmed = False
        was_holding, self._holding = self._holding, index > 0 and not self._vlen_confirmed
        if not self._holding:
            return self._cut_states()
        if was_holding:
            raise BadMessage(
                f"alignment unknown: the stream index is {index}, where {expected} was due. "
                f"Frames were lost, or the sink's vlen is not csi.vlen = {self._vlen}"
            )
        return None


def split_tag_header(frame: bytes, release: Release) -> tuple[int, bytes]:
    """Return the stream index of the frame's first item, and its samples."""
    if not frame.startswith(_TAG_MAGIC) or len(frame) < _TAG_HEADER.size:
        raise BadMessage(
            f"starts with {frame[:8]!r}; expected a tag header, as csi.pass_tags is true"
        )
    index, tags = _TAG_HEADER.unpack_from(frame)
    reader = PmtReader(frame, release, _TAG_HEADER.size)
    for _ in range(tags):  # a tag has no length field
        reader.take(_TAG_INDEX_BYTES)
        for _ in range(_PMTS_PER_TAG):
            reader.read()
    return index, frame[reader.position :]


def has_tag_header(frame: bytes) -> bool:
    """Tell a header from bare samples, which may start with the same three bytes."""
    if not frame.startswith(_TAG_MAGIC) or len(frame) < _TAG_HEADER.size:
        return False
    tags: int = _TAG_HEADER.unpack_from(frame)[1]
    return 0 < tags < len(frame) or (tags == 0 and (len(frame) - _TAG_HEADER.size) % 8 == 0)
