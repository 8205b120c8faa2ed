"""The daemon's side of CURVE: admits the listed keys, and counts and logs everyone else."""

import threading

from zmq.auth.thread import ThreadAuthenticator

from irsctl.feed.keys import DaemonKeys
from irsctl.feed.sockets import Context, Socket
from irsctl.logs import Throttle


class Gate:
    """Close it only after the sockets that it guards: without it, libzmq admits any key."""

    def __init__(self, context: Context, keys: DaemonKeys) -> None:
        self.refused = 0
        self._keys = keys
        self._lock = threading.Lock()
        # One each, so that a peer that keeps trying does not hide another kind of fault.
        self._logs: dict[tuple[str, str], Throttle] = {}
        self._authenticator = ThreadAuthenticator(context)
        self._authenticator.start()

    def guard(self, socket: Socket, name: str) -> None:
        """Make `socket` the CURVE server. Call it before the socket binds or connects."""
        self._authenticator.configure_curve_callback(name, self)
        socket.zap_domain = name.encode()
        socket.curve_publickey, socket.curve_secretkey = self._keys.own
        socket.curve_server = True

    def callback(self, name: str, key: bytes) -> bool:
        """Answer the authenticator, in its thread, about a peer that has proved to hold `key`."""
        if key in self._keys.allowed:
            return True
        self._refuse(name, "its key is not in security.allowed_clients", key=key.decode())
        return False

    def note_failed_handshake(self, name: str) -> None:
        """Count a peer that never got as far as showing a key."""
        self._refuse(name, "it does not use CURVE, or has another public key for the daemon")

    def close(self) -> None:
        self._authenticator.stop()

    def _refuse(self, name: str, cause: str, **fields: str) -> None:
        with self._lock:
            self.refused += 1
            throttle = self._logs.setdefault((name, cause), Throttle(3, 10))
            throttle.warning("peer refused", socket=name, cause=cause, **fields, total=self.refused)
