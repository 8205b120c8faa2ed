"""Follows the connections to CSI senders: where one ends and the next begins, and when libzmq has
given up. After a protocol error, such as a frame above MAXMSGSIZE, it never retries.
"""

import itertools
import sys
import time
from collections.abc import Callable, Iterator
from enum import Enum, auto

import zmq

from irsctl.feed.sockets import Socket

# An ordinary disconnection is followed at once by the announcement of a retry.
_RETRY_WITHIN_S = 0.2
_SIGNS_OF_RETRY = zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_CONNECTED
_CHECK_INTERVAL_S = 0.02
_monitor_numbers = itertools.count()
# Failures before the peer has shown a key. Which of the two comes depends on who hangs up first.
BROKEN_HANDSHAKE = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


class Monitor:
    """Some of a socket's events. Close it before the socket."""

    def __init__(self, socket: Socket, events: int) -> None:
        address = f"inproc://monitor-{next(_monitor_numbers)}"
        socket.monitor(address, events)
        self._socket, self._events = socket, socket.context.socket(zmq.PAIR)
        self._events.setsockopt(zmq.RCVHWM, 0)  # a full queue would block all of libzmq
        self._events.connect(address)

    def read(self) -> Iterator[int]:
        while self._events.poll(0):
            # pyzmq's parser makes an enum member, kept for ever, of each new value in an event.
            yield int.from_bytes(self._events.recv_multipart()[0][:2], sys.byteorder)

    def close(self) -> None:
        if not self._events.closed:
            self._socket.disable_monitor()
            self._events.close(linger=0)


class ConnectionWatch:
    def __init__(self, socket: Socket, on_broken_handshake: Callable[[], None] | None) -> None:
        events = zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | _SIGNS_OF_RETRY
        self._on_broken_handshake = on_broken_handshake
        self._monitor = Monitor(socket, events | (BROKEN_HANDSHAKE if on_broken_handshake else 0))
        self._lost_at: float | None = None
        self._next_check = 0.0
        self.connections = 0
        self.disconnections = 0
        self.is_up = False
        self.was_established = False
        self.awaits_retry = False

    def update(self) -> None:
        """Read what happened. Call it often: unread events pile up."""
        if time.monotonic() >= self._next_check:
            self.read_events()

    def read_events(self) -> None:
        now = time.monotonic()
        self._next_check = now + _CHECK_INTERVAL_S
        for event in self._monitor.read():
            if self._on_broken_handshake and event & BROKEN_HANDSHAKE:
                self._on_broken_handshake()
            elif event == zmq.EVENT_DISCONNECTED:
                self.disconnections += 1
                self._lost_at, self.is_up = now, False
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.connections += 1
                self.was_established = self.is_up = True
            else:
                self._lost_at, self.was_established = None, False
                self.awaits_retry = event == zmq.EVENT_CONNECT_RETRIED

    def take_abandonment(self) -> bool:
        """Return, once per lost connection, whether it was left without a retry."""
        if self._lost_at is None:
            return False
        self.read_events()
        if self._lost_at is None or time.monotonic() - self._lost_at < _RETRY_WITHIN_S:
            return False
        self._lost_at = None
        return True

    def close(self) -> None:
        self._monitor.close()


class Seam(Enum):
    NONE = auto()
    POSSIBLE = auto()
    CERTAIN = auto()


class SeamFinder:
    """For a socket that connects to one sender, and queues at most `queue_length` messages."""

    def __init__(self, watch: ConnectionWatch, queue_length: int) -> None:
        self._watch, self._queue_length = watch, queue_length
        self._connections = 0
        self._emptied_while_down = True
        self._doubtful_messages = 0

    def note_empty_queue(self) -> None:
        """Call it on finding the queue empty, before the watch is next updated."""
        self._doubtful_messages = min(self._doubtful_messages, 1)
        if not self._watch.is_up:
            self._connections, self._emptied_while_down = self._watch.connections, True

    def before_message(self) -> Seam:
        """Return what lies between the message just received and the one before it."""
        self._watch.read_events()
        new = self._watch.connections - self._connections
        certain = new == 1 and self._emptied_while_down
        self._connections, self._emptied_while_down = self._watch.connections, False
        if certain:
            self._doubtful_messages = 0
            return Seam.CERTAIN
        if new:
            # This message, a full queue of old ones, and the first new one.
            self._doubtful_messages = self._queue_length + 2
        if self._doubtful_messages:
            self._doubtful_messages -= 1
            return Seam.POSSIBLE
        return Seam.NONE
