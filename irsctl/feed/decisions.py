"""The decisions socket: its messages, as in docs/messages.md, its writer and its readers."""

import math
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson
import zmq
import zmq.backend

from irsctl.feed import sockets
from irsctl.feed.connection import BROKEN_HANDSHAKE, Monitor
from irsctl.feed.gate import Gate
from irsctl.feed.keys import ClientKeys
from irsctl.model.channel import Size
from irsctl.model.plan import Decision, PerUser, Users

_BAND_TYPES = {
    "subcarrier_power_w": "f8",
    "subcarrier_share": "f8",
    "subcarrier_sic_order": "i1",
    "subcarrier_rate": "f8",
}


def band_bytes(size: Size) -> int:
    """Return about the most that its subcarriers add to a decision message."""
    return 70 * size.users * size.subcarriers * (size.subcarriers > 1)


def encode_decision(decision: Decision, *, index: int, csi_time_ns: int, time_ns: int) -> bytes:
    return stamped(encode_unstamped(decision, index, csi_time_ns), time_ns)


def encode_unstamped(decision: Decision, index: int, csi_time_ns: int) -> bytes:
    """Return a decision message but for its time, which `stamped` adds at the last moment."""
    message = {
        "type": "decision",
        "seq": decision.seq,
        "scheme": decision.scheme,
        "patterns": decision.patterns,
        "power_w": decision.power_w,
        "share": decision.share,
        "sic_user": decision.sic_user,
        "rate": decision.rate,
        "surface": decision.surface,
        "solver_failed": decision.solver_failed,
    }
    if decision.gain_db is not None:  # a recording of version 1 has neither
        message["sic_order"], message["gain_db"] = decision.sic_order, decision.gain_db
    if decision.sinr_db is not None:  # one of versions 1 to 3 has none
        message["sinr_db"] = decision.sinr_db
    if decision.mcs is not None:
        message["mcs"] = decision.mcs
    if decision.safe_rate is not None:
        message["safe_rate"] = decision.safe_rate
    if decision.subcarrier_power_w is not None:
        arrays = {key: getattr(decision, key) for key in _BAND_TYPES}
        message |= {key: np.ascontiguousarray(a) for key, a in arrays.items() if a is not None}
    message["index"], message["csi_time_ns"] = index, csi_time_ns
    return orjson.dumps(message, option=orjson.OPT_SERIALIZE_NUMPY)[:-1]


def stamped(unstamped: bytes, time_ns: int) -> bytes:
    return b'%b,"time_ns":%d}' % (unstamped, time_ns)


def encode_missed_slots(index: int, seq: int, users: Users, time_ns: int) -> bytes:
    message = {"index": index, "seq": seq, "users": users, "time_ns": time_ns}
    return orjson.dumps({"type": "missed_slots", **message})


def _decibels(sent: list[float | None] | None) -> PerUser | None:
    """JSON has no infinity, so a ratio of nothing comes as null."""
    return None if sent is None else tuple(-math.inf if level is None else level for level in sent)


def decision_from(message: Mapping[str, Any]) -> Decision:
    sic_order = message.get("sic_order")
    band: dict[str, Any] = {
        key: np.array(message[key], kind) for key, kind in _BAND_TYPES.items() if key in message
    }
    return Decision(
        seq=message["seq"],
        scheme=message["scheme"],
        patterns=np.array(message["patterns"], np.uint8),
        power_w=tuple(message["power_w"]),
        share=tuple(message["share"]),
        sic_user=message["sic_user"],
        rate=tuple(message["rate"]),
        surface=message["surface"],
        solver_failed=message["solver_failed"],
        sic_order=sic_order and tuple(sic_order),
        gain_db=_decibels(message.get("gain_db")),
        sinr_db=_decibels(message.get("sinr_db")),
        mcs=tuple(message["mcs"]) if "mcs" in message else None,
        safe_rate=tuple(message["safe_rate"]) if "safe_rate" in message else None,
        **band,
    )


_BYTES_PER_READER, _LEAST_QUEUE = 32 << 20, 16
_send = zmq.backend.Socket.send  # without the Python wrapper, which only adds options


class Publisher:
    """A PUB socket that the loop and the status timer may both use.

    libzmq lets a socket pass between threads behind a memory barrier, which the lock provides.
    """

    def __init__(
        self, context: sockets.Context, address: str, message_bytes: int, gate: Gate | None = None
    ) -> None:
        self._lock = threading.Lock()
        self._socket = context.socket(zmq.PUB)
        # Room for a slow reader to catch up on a long block, but not for a stalled one to grow.
        self._socket.setsockopt(zmq.SNDHWM, max(_BYTES_PER_READER // message_bytes, _LEAST_QUEUE))
        self._gate, self._monitor = gate, None
        if gate is not None:
            gate.guard(self._socket, "decisions")
            self._monitor = Monitor(self._socket, BROKEN_HANDSHAKE)
        try:
            sockets.bind(self._socket, address, "decisions.bind")
        except BaseException:
            self.close()
            raise

    def publish(self, message: bytes) -> None:
        with self._lock:
            _send(self._socket, message)

    def count_refusals(self) -> None:
        """Tell the gate of failed handshakes. Call it regularly, and from one thread only."""
        if self._gate is not None and self._monitor is not None:
            for _ in self._monitor.read():
                self._gate.note_failed_handshake("decisions")

    def close(self) -> None:
        with self._lock:
            if self._monitor is not None:
                self._monitor.close()
            self._socket.close()


# Every status message starts so, and no other message does.
STATUS_PREFIX = b'{"type":"status"'
_EVENTS = (
    BROKEN_HANDSHAKE
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_CLOSED  # a try to connect has failed
)


class Subscription:
    def __init__(
        self,
        context: sockets.Context,
        address: str,
        keys: ClientKeys | None,
        prefix: bytes = b"",
        queue: int = sockets.READER_QUEUE,
    ) -> None:
        self.socket = sockets.new_reader(context, keys, prefix, queue)
        self._has_keys = keys is not None
        self._last_event = 0
        self.monitor = Monitor(self.socket, _EVENTS)
        try:
            sockets.connect(self.socket, address, "decisions.bind")
        except BaseException:
            self.close()
            raise

    def why_silent(self) -> str:
        *_, self._last_event = self._last_event, *self.monitor.read()
        if self._last_event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            return "the daemon refused this client's key; add it to security.allowed_clients"
        if self._last_event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            return "it took the connection, so the daemon may be starting, stopped or hung"
        if not self._last_event & BROKEN_HANDSHAKE:
            return "is `irsctl run` running?"
        if self._has_keys:
            return "the handshake failed; check that the daemon uses CURVE, and its public key"
        return "the handshake failed; if the daemon uses CURVE, this client needs keys"

    def close(self) -> None:
        self.monitor.close()
        self.socket.close()
