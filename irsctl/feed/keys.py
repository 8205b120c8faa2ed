"""CURVE keys: their files, in the format that pyzmq and CZMQ share, and which each side needs."""

import os
import re
import shlex
import stat
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.auth import load_certificate
from zmq.utils import z85

from irsctl.config.explain import bad_value
from irsctl.config.sockets import SecurityTable
from irsctl.errors import BadInput, ConfigError
from irsctl.text import printable

PUBLIC_SUFFIX, SECRET_SUFFIX = ".key", ".key_secret"
_NAME = re.compile(r"\w[\w.@-]{0,99}", re.ASCII)
_LARGEST_FILE_BYTES = 1 << 16
_NO_KEY = "it holds no valid key; create one with `irsctl keys`"


class KeyPair(NamedTuple):
    public: bytes  # both as Z85 text
    secret: bytes


def create_keys(folder: Path, names: Sequence[str]) -> None:
    """Write a public and a secret file for each name: all of them, or none. Raises BadInput."""
    for name in names:
        if not _NAME.fullmatch(name):
            allowed = "letters, digits and . _ - @; the folder goes in --dir"
            raise BadInput(f'"{printable(name)}" cannot name a key; expected {allowed}')
    path = folder
    try:
        with ExitStack() as undo:
            folder.mkdir(0o755, parents=True, exist_ok=True)
            for name in dict.fromkeys(names):
                public, secret = (key.decode() for key in zmq.curve_keypair())
                text = f'metadata\ncurve\n    public-key = "{public}"\n'
                for suffix, mode, content in (
                    (SECRET_SUFFIX, 0o600, f'{text}    secret-key = "{secret}"\n'),
                    (PUBLIC_SUFFIX, 0o644, text),
                ):
                    path = folder / (name + suffix)
                    # O_EXCL also refuses to follow a link.
                    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
                    undo.callback(path.unlink)
                    with open(descriptor, "w") as file:
                        file.write(content)
            undo.pop_all()
    except OSError as error:
        cause = error.strerror
        if isinstance(error, FileExistsError) and path != folder:
            cause = "it exists, and keys are never overwritten; choose another name"
        raise BadInput(f"cannot write {printable(str(path))}: {cause}") from None


def read_secret(path: str, setting: str) -> KeyPair:
    """Raises ConfigError, naming `setting`; so do the other readers."""
    with _blaming(setting, path):
        public, secret = _load(path)
        if secret is None:
            raise ValueError(f"it holds only a public key; name the {SECRET_SUFFIX} file")
        if os.stat(path).st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            remedy = f"run `chmod 600 {shlex.quote(path)}`, and replace the key if it may be known"
            raise ValueError(f"other users have access to this secret; {remedy}")
        if zmq.curve_public(secret) != public:
            raise ValueError("its public and secret keys do not belong together")
        return KeyPair(public, secret)


def read_public(path: str, setting: str) -> bytes:
    with _blaming(setting, path):
        public, secret = _load(path)
        if secret is not None:
            raise ValueError(f"it holds a secret key; name the {PUBLIC_SUFFIX} file")
        _require_protected(path)
        return public


def read_allowed(paths: Sequence[str], setting: str) -> frozenset[bytes]:
    """Return the public keys in these files and folders. No folder may be without one."""
    files: list[str] = []
    for path in paths:
        if not os.path.isdir(path):
            files.append(path)
            continue
        with _blaming(setting, path):
            _require_protected(path)
            names = sorted(name for name in os.listdir(path) if name.endswith(PUBLIC_SUFFIX))
            if not names:
                raise ValueError(f"it has no {PUBLIC_SUFFIX} file, so no client could connect")
        files += (os.path.join(path, name) for name in names)
    return frozenset(read_public(file, setting) for file in files)


@contextmanager
def _blaming(setting: str, path: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ConfigError(printable(f"{setting}: {path} cannot be used: {cause}")) from None


def _require_protected(path: str) -> None:
    if os.stat(path).st_mode & stat.S_IWOTH:
        raise ValueError(f"any user can change it; run `chmod o-w {shlex.quote(path)}`")


def _load(path: str) -> tuple[bytes, bytes | None]:
    facts = os.stat(path)
    if not stat.S_ISREG(facts.st_mode) or facts.st_size > _LARGEST_FILE_BYTES:
        raise ValueError("it is not a key file")
    try:
        public, secret = load_certificate(path)
    except (ValueError, IndexError):
        raise ValueError(_NO_KEY) from None
    if not _is_key(public) or not (secret is None or _is_key(secret)):
        raise ValueError(_NO_KEY)
    return public, secret


def _is_key(text: bytes) -> bool:
    try:
        return len(z85.decode(text)) == 32
    except (ValueError, KeyError, struct.error):
        return False


KeyPath = str | os.PathLike[str]


class DaemonKeys(NamedTuple):
    own: KeyPair
    allowed: frozenset[bytes]


class ClientKeys(NamedTuple):
    own: KeyPair
    daemon: bytes

    def present_on(self, socket: "zmq.Socket[bytes]") -> None:
        """Call it before the socket binds or connects."""
        socket.curve_publickey, socket.curve_secretkey = self.own
        socket.curve_serverkey = self.daemon


def daemon_keys(table: SecurityTable) -> DaemonKeys:
    """Raises ConfigError for a key that is missing, unreadable or unsafe."""
    _require_curve()
    if table.daemon_secret_key is None:
        raise _missing("daemon_secret_key")
    if table.allowed_clients is None:
        raise _missing("allowed_clients")
    return DaemonKeys(
        read_secret(table.daemon_secret_key, "security.daemon_secret_key"),
        read_allowed(table.allowed_clients, "security.allowed_clients"),
    )


def client_keys(
    table: SecurityTable | None, own: KeyPath | None = None, daemon: KeyPath | None = None
) -> ClientKeys | None:
    """Return None if CURVE is off. `own` and `daemon` replace the table's files."""
    if table is None and own is None and daemon is None:
        return None
    _require_curve()
    table = table or SecurityTable()
    own_file, daemon_file = own or table.client_secret_key, daemon or table.daemon_public_key
    if own_file is None:
        raise _missing("client_secret_key")
    if daemon_file is None:
        raise _missing("daemon_public_key")
    return ClientKeys(
        read_secret(os.fspath(own_file), "client key" if own else "security.client_secret_key"),
        read_public(
            os.fspath(daemon_file), "daemon key" if daemon else "security.daemon_public_key"
        ),
    )


def _missing(name: str) -> ConfigError:
    expected = str(SecurityTable.model_fields[name].description)
    return ConfigError(bad_value(f"security.{name}", None, expected))


def _require_curve() -> None:
    if not zmq.has("curve"):
        raise ConfigError("this libzmq was built without CURVE; install pyzmq from its wheel")
