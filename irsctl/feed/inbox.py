"""Fading states from the CSI socket: checks and counts them, and applies the overload policy."""

import os
import time
from collections import deque
from typing import NamedTuple

from irsctl.config.explain import bad_value
from irsctl.config.sockets import CsiTable
from irsctl.errors import BadMessage, ConfigError
from irsctl.feed import sockets
from irsctl.feed.connection import Seam, SeamFinder
from irsctl.feed.csi_format import SEQ_MODULUS, CsiMessage, Decoder, NativeDecoder, queue_length
from irsctl.feed.feed_socket import LONGEST_COLLECT_S, TRANSPORT_QUEUE, FeedSocket
from irsctl.feed.gate import Gate
from irsctl.feed.gnuradio.pdu import PduDecoder
from irsctl.feed.gnuradio.stream import stream_decoder
from irsctl.logs import Throttle
from irsctl.model.channel import Size, make


def decoder_for(table: CsiTable, size: Size) -> Decoder:
    """Raises ConfigError if the table does not fit states of this size."""
    if table.format == "irsctl":
        return NativeDecoder(size)
    if table.format == "gnuradio-pdu":
        return PduDecoder(size, table.gnuradio_release)
    return stream_decoder(table, size)


def require_native_format(table: CsiTable, sender: str) -> None:
    """Raise ConfigError if the daemon would not understand `sender`, one of our own."""
    if table.format != "irsctl":
        allowed = f'"irsctl", the only format that {sender} speaks'
        raise ConfigError(bad_value("csi.format", table.format, allowed))


_AWAKE_S = 500e-6
_QUEUE_BYTES = 32 << 20
_BYTES_PER_ENTRY = 600
_QUEUE_CAN_WAIT_S = 0.002  # what arrives meanwhile would go to the back of it anyway


class Arrival(NamedTuple):
    message: CsiMessage
    received_s: float  # on the monotonic clock


class CsiInbox(FeedSocket):
    def __init__(
        self,
        context: sockets.Context,
        table: CsiTable,
        size: Size,
        gate: Gate | None = None,
    ) -> None:
        self._decoder = decoder_for(table, size)
        queue = queue_length(size, TRANSPORT_QUEUE)
        super().__init__(context, table, gate, queue)
        self._waiting: deque[Arrival] = deque()
        self._waiting_bytes = 0
        self._latest = table.overload == "latest"
        self._max_age_ns = None if table.max_age_ms is None else table.max_age_ms * 1e6
        self._needs_times = bool(table.predict_ms)
        self._next_seq: int | None = None
        self._collected_s = time.monotonic()
        self._brisk = False  # whether the last message came soon after we were ready for it
        self._drops = Throttle(1, 10)
        self._assumptions, self._doubts = Throttle(), Throttle(1, 10)
        joins = self._decoder.joins_frames
        self._seams = SeamFinder(self._watch, queue) if joins else None

    def take(self, timeout_ms: int) -> Arrival | None:
        """Return the next message to decide, or None if there is none in time."""
        if not self._waiting:
            self._follow_connections()
            empty_s = self._stay_awake()
            if (frames := self._await_frames(timeout_ms)) and (arrival := self._receive(frames)):
                # If it has only just come, then nothing newer can be behind it.
                self._brisk = arrival.received_s - empty_s < _AWAKE_S
                if self._max_age_ns is None and (self._brisk or not self._is_readable()):
                    self._collected_s = arrival.received_s
                    return arrival  # the usual case, which needs no queue
                self._push(arrival)
            else:
                self._brisk = False
        if self._latest or time.monotonic() > self._collected_s + _QUEUE_CAN_WAIT_S:
            self.collect()
        while self._waiting:
            arrival = self._pop()
            if not self._expired(arrival.message):
                return arrival
            self._drop("older than csi.max_age_ms")
        return None

    def collect(self) -> None:
        # The longer we were away, in a slow solver say, the more there is to get through.
        start = now = time.monotonic()
        give_up = start + max(LONGEST_COLLECT_S, (start - self._collected_s) / 2)
        while (self._latest or self._waiting_bytes < _QUEUE_BYTES) and self._is_readable():
            if arrival := self._receive(self._read_frames()):
                self._push(arrival)
            if (now := time.monotonic()) > give_up:
                break
        self._collected_s = now
        self._follow_connections()

    def peek(self) -> CsiMessage | None:
        """Return the message that is next in line, as things stand."""
        self.collect()
        return self._waiting[0].message if self._waiting else None

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    def _stay_awake(self) -> float:
        """Poll for a moment if the feed is brisk, as a sleeping core is slow to wake.

        Returns when the socket was first found empty; 0 if it was not.
        """
        if self._is_readable():
            return 0.0
        empty_s = time.monotonic()
        # Seams need to hear of each empty queue.
        poll, until_s = self._is_readable if self._seams else self._poll, empty_s + _AWAKE_S
        while self._brisk and not poll() and time.monotonic() < until_s:
            os.sched_yield()
        return empty_s

    def _is_readable(self) -> bool:
        readable = bool(self._poll())
        if self._seams and not readable:
            self._seams.note_empty_queue()
        return readable

    def _push(self, arrival: Arrival) -> None:
        if self._latest and self._waiting:
            self._pop()
            self._drop("a newer message arrived first")
        self._waiting.append(arrival)
        self._waiting_bytes += arrival.message.states.nbytes + _BYTES_PER_ENTRY

    def _pop(self) -> Arrival:
        arrival = self._waiting.popleft()
        self._waiting_bytes -= arrival.message.states.nbytes + _BYTES_PER_ENTRY
        return arrival

    def _receive(self, frames: list[bytes]) -> Arrival | None:
        received_s = time.monotonic()
        if self._seams and (seam := self._seams.before_message()) is not Seam.NONE:
            self._start_connection(certain=seam is Seam.CERTAIN)
        try:
            message = self._decoder.decode(frames)
        except BadMessage as error:
            self._reject(str(error))
            return None
        if message is None:
            return None
        if message.seq != self._next_seq and self._next_seq is not None:
            self.counts.gaps += message.seq > self._next_seq
            self.counts.sender_restarts += message.seq < self._next_seq
        self._next_seq = (message.seq + len(message.states)) % SEQ_MODULUS
        if self._latest and not self._decoder.sends_blocks:
            message = self._newest_state(message)
        if self._needs_times and not message.time_ns:
            message = message._replace(time_ns=time.time_ns())
        return make(Arrival, (message, received_s))

    def _start_connection(self, *, certain: bool) -> None:
        self._decoder.start_connection(certain=certain)
        if not certain:
            cause = "the sender reconnected behind unread frames, so these cannot be joined"
            self._doubts.warning("CSI samples discarded", cause=cause)
        elif assumption := self._decoder.assumption:
            self._assumptions.warning("CSI alignment cannot be checked", cause=assumption)

    def _newest_state(self, message: CsiMessage) -> CsiMessage:
        older = len(message.states) - 1
        if not older:
            return message
        self._drop("a newer state came in the same frame", older)
        return CsiMessage((message.seq + older) % SEQ_MODULUS, message.time_ns, message.states[-1:])

    def _expired(self, message: CsiMessage) -> bool:
        if self._max_age_ns is None or message.time_ns == 0:
            return False
        return time.time_ns() - message.time_ns > self._max_age_ns

    def _drop(self, cause: str, count: int = 1) -> None:
        self.counts.dropped += count
        self._drops.warning("CSI message skipped", cause=cause, total=self.counts.dropped)
