"""The socket that the testbed sends to: its connection, and counts of what goes wrong on it."""

import contextlib
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import zmq
import zmq.backend

from irsctl.config.sockets import CsiTable
from irsctl.feed import sockets
from irsctl.feed.connection import ConnectionWatch
from irsctl.feed.csi_format import MAX_MESSAGE_BYTES
from irsctl.feed.gate import Gate
from irsctl.logs import Throttle

# Up to here our parser refuses a frame and the connection lives; beyond, libzmq cuts it.
TRANSPORT_LIMIT_BYTES = 2 * MAX_MESSAGE_BYTES
# libzmq bounds its queue by count only, so it is kept short and ours is bounded in bytes.
TRANSPORT_QUEUE = 256
LONGEST_COLLECT_S = 0.02
# When libzmq connects again by itself, it keeps its channel to the authenticator. A verdict left
# there for a peer that hung up then admits the next peer, whatever its key. So under CURVE its
# retries are put off for days and we connect afresh. Turning them off would discard unread CSI.
_PUT_OFF_MS, _REDIAL_S = 10**9, 0.1


@dataclass(slots=True)
class FeedCounts:
    rejected: int = 0
    dropped: int = 0
    gaps: int = 0
    sender_restarts: int = 0
    disconnections: int = 0


class FeedSocket(ABC):
    def __init__(
        self,
        context: sockets.Context,
        table: CsiTable,
        gate: Gate | None,
        queue: int = TRANSPORT_QUEUE,
    ) -> None:
        self.counts = FeedCounts()
        self._table, self._guarded = table, gate is not None
        self._next_redial_s = 0.0
        self._rejections, self._cuts = Throttle(), Throttle(1, 10)
        self._socket = context.socket(zmq.SUB if table.socket == "sub" else zmq.PULL)
        self._socket.setsockopt(zmq.MAXMSGSIZE, TRANSPORT_LIMIT_BYTES)
        self._socket.setsockopt(zmq.RCVHWM, queue)
        self._socket.setsockopt(zmq.LINGER, 0)
        if table.socket == "sub":
            self._socket.subscribe(b"")
        self._timeout_ms = -1
        # Bound once, as a socket is slow to look its attributes up.
        self._recv = self._socket.recv
        # Unlike the socket's options, which go through an enum, this runs no Python.
        self._poll = partial(zmq.backend.zmq_poll, [(self._socket, int(zmq.POLLIN))], 0)
        if gate is not None:
            gate.guard(self._socket, "csi")
            self._socket.setsockopt(zmq.RECONNECT_IVL, _PUT_OFF_MS)
        refuse = None if gate is None else partial(gate.note_failed_handshake, "csi")
        self._watch = ConnectionWatch(self._socket, refuse)
        attach = sockets.bind if table.bind else sockets.connect
        try:
            attach(self._socket, table.address, table.address_key)
        except BaseException:
            self.close()
            raise

    @abstractmethod
    def collect(self) -> None:
        """Take in what has arrived, without waiting. Call it often, also while busy."""

    @property
    def has_waiting(self) -> bool:
        """Whether states are queued behind the one that is being decided."""
        return False

    def close(self) -> None:
        self._watch.close()
        self._socket.close()

    def _await_frames(self, timeout_ms: int) -> list[bytes] | None:
        """Return the next message, or None if none comes in time. Polling first would be slower."""
        if timeout_ms != self._timeout_ms:
            self._socket.setsockopt(zmq.RCVTIMEO, timeout_ms)
            self._timeout_ms = timeout_ms
        try:
            return self._read_frames()
        except zmq.Again:
            self._revive_connection()
            return None

    def _read_frames(self) -> list[bytes]:
        frame = self._recv(0, False)
        frames = [frame.bytes]
        while frame.more:
            frames.append((frame := self._recv(0, False)).bytes)
        return frames

    def _is_readable(self) -> bool:
        return bool(self._poll())

    def _follow_connections(self) -> None:
        self._watch.update()
        self.counts.disconnections = self._watch.disconnections

    def _reject(self, cause: str) -> None:
        self.counts.rejected += 1
        self._rejections.warning("CSI message rejected", cause=cause, total=self.counts.rejected)

    def _revive_connection(self) -> None:
        """Connect again if libzmq will not. Only for a drained socket, as it discards the queue."""
        table = self._table
        if table.bind:
            return
        if self._guarded and self._watch.awaits_retry:
            if time.monotonic() >= self._next_redial_s and not self._is_readable():
                self._redial()
            return
        if not self._watch.take_abandonment():
            return
        if self._watch.was_established:
            self._reject("a frame far over the limit of 64 MiB cut the connection; reconnecting")
        else:
            sender = "PUB" if table.socket == "sub" else "PUSH"
            cause = f"csi.socket = {table.socket} needs a ZeroMQ {sender} socket at that address"
            cause += ", with a listed CURVE key" if self._guarded else ", without CURVE"
            self._cuts.warning("CSI sender is incompatible", address=table.address, cause=cause)
        self._redial()

    def _redial(self) -> None:
        self._watch.awaits_retry, self._next_redial_s = False, time.monotonic() + _REDIAL_S
        with contextlib.suppress(zmq.ZMQError):  # libzmq may have forgotten the address already
            self._socket.disconnect(self._table.address)
        self._socket.connect(self._table.address)
