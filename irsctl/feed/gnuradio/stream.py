"""Sample streams from GNU Radio's stream sinks, cut into states.

A frame holds any number of items of `vlen` samples. The stream's first sample starts a state.
"""

from collections.abc import Sequence

import numpy as np

from irsctl.config.sockets import Release
from irsctl.errors import BadMessage
from irsctl.feed.csi_format import (
    MAGIC,
    SEQ_MODULUS,
    VERSION,
    CsiMessage,
    Decoder,
    check_finite,
    check_frame_size,
)
from irsctl.feed.gnuradio.tag_header import has_tag_header, split_tag_header
from irsctl.model.channel import USERS

_SAMPLE = np.dtype("<c8")
_NATIVE_START = MAGIC + bytes((VERSION, USERS))
_LONGEST_KEY_SHOWN = 40


class _Stream(Decoder):
    sends_blocks = False  # GNU Radio's scheduler decides where frames end

    def __init__(self, elements: int, vlen: int, key: str) -> None:
        self._width, self._vlen, self._key = 1 + elements, vlen, key.encode()
        self._item_bytes = vlen * _SAMPLE.itemsize
        self._state_bytes = USERS * self._width * _SAMPLE.itemsize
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
            raise BadMessage(
                f"{len(samples)} bytes of samples are not whole items of csi.vlen = {self._vlen} "
                "complex64 values; if the sink's vlen differs, frames that fit may be misaligned"
            )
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
        states = np.frombuffer(whole, _SAMPLE).reshape(count, USERS, self._width)
        check_finite(states)  # last, so that a rejection leaves the boundary in place
        return CsiMessage(seq, 0, states)


class CountedStream(_Stream):
    """A stream with no tag header, in which our place is known only by counting samples."""

    def __init__(self, elements: int, vlen: int, key: str) -> None:
        super().__init__(elements, vlen, key)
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
        if frame.startswith(_NATIVE_START):
            raise BadMessage("the frame is in irsctl's own format, but csi.format is not")
        self._count_items(frame)
        return frame


class IndexedStream(_Stream):
    """A stream whose tag headers give each frame's place.

    The index counts items, so under a wrong `vlen` it points to the wrong sample. An index other
    than 0 is therefore believed only once a frame has started just where the one before ended.
    """

    def __init__(self, elements: int, vlen: int, key: str, release: Release) -> None:
        super().__init__(elements, vlen, key)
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
