"""A client for a running daemon: sends CSI or answers probes, and reads decisions and status."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, Self

import numpy as np
import orjson
import zmq
from numpy.typing import ArrayLike

from irsctl.config import ConfigSource, load_config
from irsctl.config.sockets import to_connect
from irsctl.errors import ConfigError
from irsctl.feed import sockets
from irsctl.feed.csi_format import SEQ_MODULUS, CsiMessage, encode_csi, queue_length
from irsctl.feed.decisions import Subscription, band_bytes, decision_from
from irsctl.feed.inbox import require_native_format
from irsctl.feed.keys import KeyPath, client_keys
from irsctl.feed.probes import encode_answer
from irsctl.model.channel import Patterns, join_csi
from irsctl.model.plan import Decision

_UNREAD_BAND_BYTES = 128 << 20
_FLUSH_MS = 5000


class Client:
    """Talks to the daemon that runs with `config`. Use it from one thread.

    Args:
        config: the daemon's TOML file, or a mapping of the same tables.
        host: where the daemon runs, for addresses that it binds with a wildcard.
        key: this client's .key_secret file, in place of `security.client_secret_key`.
        timeout_s: how long to wait for the daemon to be ready. TimeoutError follows.

    Attributes:
        missed: decisions that were published but never read, because this reader was too slow.
        missed_slots: for a decision's `seq`, the users whose TDMA slots the surface did not
            acknowledge. It fills as messages are read, and is yours to clear.
    """

    def __init__(
        self,
        config: ConfigSource,
        *,
        host: str = "127.0.0.1",
        key: KeyPath | None = None,
        timeout_s: float = 60.0,
    ) -> None:
        self.missed = 0
        self.missed_slots: dict[int, tuple[int, ...]] = {}
        self._config, self._host = load_config(config), host
        queue = min(
            sockets.READER_QUEUE, _UNREAD_BAND_BYTES // (band_bytes(self._config.size) or 1)
        )
        self._unread: deque[dict[str, Any]] = deque(maxlen=queue)
        self._next_index: int | None = None
        self._next_seq = 0
        self._probe: dict[str, Any] | None = None
        self._sender: sockets.Socket | None = None
        self._subscribed = False
        self._keys = client_keys(self._config.security, key)
        self._context = sockets.new_context()
        try:
            address = to_connect(self._config.decisions.bind, host)
            subscription = Subscription(self._context, address, self._keys, queue=queue)
            self._reader = subscription.socket
            with closing(subscription.monitor):
                if not self._reader.poll(max(round(timeout_s * 1e3), 0)):
                    why = subscription.why_silent()
                    raise TimeoutError(f"{address} gave no status in {timeout_s:g} s; {why}")
            self._await_status(time.monotonic() + timeout_s, f"status in {timeout_s:g} s")
        except BaseException:
            self.close()
            raise

    def send(
        self,
        h: ArrayLike,
        cascaded: ArrayLike,
        *,
        seq: int | None = None,
        time_ns: int | None = None,
        timeout_s: float = 10.0,
    ) -> int:
        """Send one state or a block of S states, as complex64; return the first one's number.

        Args:
            h: direct channels, shape (K,) or (S, K), linear amplitude gains.
            cascaded: channels via each element, shape (K, N) or (S, K, N), likewise.
                One user's single state may be a number and an array of shape (N,).
                With F subcarriers, their axis follows that of the users in both.
            seq: the first state's number; by default it counts on from the last sent.
            time_ns: Unix time of the measurement; by default now.
            timeout_s: how long to wait for the daemon to take it. TimeoutError follows.

        Raises ConfigError if the daemon is set to take another format than irsctl's own.
        """
        require_native_format(self._config.csi, "Client.send")
        if self._config.csi.sounds:
            raise ConfigError('Client.send needs csi.source = "cascaded"; use Client.answer')
        size = self._config.size
        csi, axes = join_csi(h, cascaded, size), len(size.state)
        if csi.ndim > axes + 1:
            block = f"(states, {', '.join(map(str, size.links))})"
            raise ValueError(f"h has shape {csi.shape[:-1]}; expected {size.links} or {block}")
        states = csi if csi.ndim > axes else csi[None]
        seq = self._next_seq if seq is None else int(seq)
        with self._sending(timeout_s) as sender:
            measured_ns = time.time_ns() if time_ns is None else int(time_ns)
            sender.send(encode_csi(CsiMessage(seq, measured_ns, states)))
        self._next_seq = (seq + len(states)) % SEQ_MODULUS
        return seq

    def next_probe(self, *, timeout_s: float = 10.0) -> tuple[int, Patterns]:
        """Return the number and the pattern, shape (N,), of a probe that awaits its answer."""
        deadline = time.monotonic() + timeout_s
        while self._probe is None or (self._reader.poll(0) and time.monotonic() < deadline):
            self._read(deadline, f"probe in {timeout_s:g} s")
        message, self._probe = self._probe, None
        return message["probe"], np.array(message["pattern"], np.uint8)

    def answer(
        self,
        probe: int,
        *,
        power_dbm: ArrayLike | None = None,
        channel: ArrayLike | None = None,
        timeout_s: float = 10.0,
    ) -> None:
        """Answer a probe with the reading that `csi.source` asks for.

        None or NaN stands for a reading that a receiver missed.

        Args:
            power_dbm: each user's received power, shape (K,); for one user, a number.
            channel: each user's complex channel, likewise, as a linear amplitude gain. With
                F subcarriers, shape (K, F).
        """
        readings = {"power_dbm": power_dbm, "channel": channel}
        system, source = self._config.system, self._config.csi.source
        frame = encode_answer(int(probe), readings, source, system.users, system.subcarriers)
        with self._sending(timeout_s) as sender:
            sender.send(frame)

    def receive(self, *, timeout_s: float = 10.0) -> Decision:
        """Return the oldest decision not yet read. Raises TimeoutError if none comes."""
        deadline = time.monotonic() + timeout_s
        while not self._unread:
            self._read(deadline, f"decision in {timeout_s:g} s")
        message = self._unread.popleft()
        if self._next_index is not None:
            self.missed += max(message["index"] - self._next_index, 0)
        self._next_index = message["index"] + 1
        return decision_from(message)

    def status(self, *, timeout_s: float = 10.0) -> dict[str, Any]:
        """Return the next status message. Decisions that come first are kept for `receive`."""
        deadline = time.monotonic() + timeout_s
        wanted = f"status in {timeout_s:g} s; is `irsctl run` running?"
        while self._reader.poll(0) and time.monotonic() < deadline:  # these are from the past
            self._read(deadline, wanted)
        return self._await_status(deadline, wanted)

    def close(self) -> None:
        """Disconnect, after waiting up to five seconds for sent states to go out."""
        self._context.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _await_status(self, deadline: float, wanted: str) -> dict[str, Any]:
        while (message := self._read(deadline, wanted)).get("type") != "status":
            pass
        return message

    def _read(self, deadline: float, wanted: str) -> dict[str, Any]:
        if not self._reader.poll(max(round((deadline - time.monotonic()) * 1e3), 0)):
            raise TimeoutError(f"{self._config.decisions.bind} gave no {wanted}")
        message: dict[str, Any] = orjson.loads(self._reader.recv())
        if message.get("type") == "decision":
            self._unread.append(message)
        elif message.get("type") == "probe":
            self._probe = message
        elif message.get("type") == "missed_slots":
            self.missed_slots[message["seq"]] = tuple(message["users"])
        return message

    @contextmanager
    def _sending(self, timeout_s: float) -> Iterator[sockets.Socket]:
        try:
            yield self._connected_sender(timeout_s)
        except zmq.Again:
            address = self._config.csi.address
            raise TimeoutError(f"no daemon took CSI at {address} in {timeout_s:g} s") from None

    def _connected_sender(self, timeout_s: float) -> sockets.Socket:
        publishing = self._config.csi.socket == "sub"
        # Opened on first use, so that a client that only reads leaves the address to the testbed.
        sender = self._sender = self._sender or self._open_sender(publishing)
        timeout_ms = round(timeout_s * 1e3)
        sender.setsockopt(zmq.SNDTIMEO, timeout_ms)
        # What is published before the daemon has subscribed is lost.
        while publishing and sender.poll(0 if self._subscribed else timeout_ms):
            self._subscribed = sender.recv().startswith(b"\x01")
        if publishing and not self._subscribed:
            raise zmq.Again
        return sender

    def _open_sender(self, publishing: bool) -> sockets.Socket:
        sender = self._context.socket(zmq.XPUB if publishing else zmq.PUSH)
        sender.setsockopt(zmq.XPUB_NODROP if publishing else zmq.IMMEDIATE, 1)
        sender.setsockopt(zmq.LINGER, _FLUSH_MS)
        sender.setsockopt(zmq.SNDHWM, queue_length(self._config.size))
        sockets.attach_sender(sender, self._config.csi, self._keys, self._host)
        return sender
