"""PDUs from GNU Radio's message sinks: a dictionary paired with a vector of whole states."""

from collections.abc import Sequence

import numpy as np

from irsctl.config.sockets import Release
from irsctl.errors import BadMessage
from irsctl.feed.csi_format import (
    SEQ_MODULUS,
    CsiMessage,
    Decoder,
    check_counter,
    check_finite,
    check_frame_size,
)
from irsctl.feed.gnuradio.pmt import C32, C64, PAIR, Chain, Pmt, PmtReader, Uniform
from irsctl.model.channel import Csi, Size, wrong_rows, wrong_subcarriers, wrong_users

_FIRST_WITH_REAL_FIRST = (3, 10, 5)


class PduDecoder(Decoder):
    def __init__(self, size: Size, release: Release) -> None:
        self._size, self._release = size, release
        self._whole, self._shape = size.coefficients, (-1, *size.state)
        self._next_seq = 0

    def decode(self, frames: Sequence[bytes]) -> CsiMessage:
        if len(frames) > 1:
            raise BadMessage(f"{len(frames)} frames; a message sink sends one")
        metadata, vector = self._split(frames[0])
        users, subcarriers = metadata.get(b"users"), metadata.get(b"subcarriers")
        if type(users) is int and users != self._size.users:
            raise BadMessage(wrong_users(users, self._size.users))
        if type(subcarriers) is int and subcarriers != self._size.subcarriers:
            raise BadMessage(wrong_subcarriers(subcarriers, self._size.subcarriers))
        states = self._states_in(vector)
        seq = check_counter(metadata.get(b"seq", self._next_seq), "the PDU's seq")
        time_ns = check_counter(metadata.get(b"time_ns", 0), "the PDU's time_ns")
        self._next_seq = (seq + len(states)) % SEQ_MODULUS
        check_finite(states)
        return CsiMessage(seq, time_ns, states)

    def _split(self, frame: bytes) -> tuple[dict[bytes, Pmt], Uniform]:
        check_frame_size(frame)
        if frame[0] != PAIR:
            raise BadMessage(f"starts with {frame[:8]!r}; expected a PDU, as csi.format says")
        reader = PmtReader(frame, self._release, position=1)
        metadata, vector = reader.read(), reader.read()
        if not isinstance(vector, Uniform) or vector.kind not in (C32, C64):
            raise BadMessage("the PDU's data is not a complex vector; expected c32 or c64")
        if extra := len(frame) - reader.position:
            raise BadMessage(f"{extra} bytes follow the PDU; is csi.gnuradio_version the sender's?")
        return _as_dictionary(metadata), vector

    def _states_in(self, vector: Uniform) -> Csi:
        whole, shape = self._whole, self._shape
        if vector.count == 0 or vector.count % whole:
            problem = f"the PDU holds {vector.count} values; expected {whole} per state"
            rows, rest = divmod(vector.count, shape[-1])
            if rows and not rest:
                problem += f". It may be {wrong_rows(rows, self._size)}"
            raise BadMessage(problem)
        if len(vector.data) == 16 * vector.count:
            return np.frombuffer(vector.data, ">c16").astype(np.complex128).reshape(shape)
        parts = np.frombuffer(vector.data, ">f4").reshape(-1, 2)
        if self._release < _FIRST_WITH_REAL_FIRST:
            parts = parts[:, ::-1]
        return np.ascontiguousarray(parts, np.float32).view(np.complex64).reshape(shape)


def _as_dictionary(metadata: Pmt) -> dict[bytes, Pmt]:
    """Return the entries whose keys are symbols."""
    if metadata is None:
        return {}
    if isinstance(metadata, Chain) and metadata.tail is None:
        entries = [entry for entry in metadata.heads if isinstance(entry, Chain)]
        if len(entries) == len(metadata.heads):
            return {
                # A value that is itself a pair has merged into its entry's chain.
                key: Chain(entry.heads[1:], entry.tail) if entry.heads[1:] else entry.tail
                for entry in reversed(entries)  # the first of a key counts
                if isinstance(key := entry.heads[0], bytes)
            }
    raise BadMessage("the PDU's metadata is neither a dictionary nor nil")
