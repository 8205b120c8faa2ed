"""The state file, which carries the multipliers and totals across restarts.

It is two lines of JSON, of which the first vouches for the second. It has one owner, is replaced
whole or not at all, and is never deleted.
"""

import itertools
import os
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import orjson

from irsctl.config import Config
from irsctl.config.stored import learning_differences
from irsctl.control.checkpoint import Checkpoint
from irsctl.errors import BadInput, ConfigError
from irsctl.logs import Throttle, log
from irsctl.storage.lock import Lock
from irsctl.storage.snapshot import decode_snapshot, encode_snapshot
from irsctl.storage.writing import Periodic
from irsctl.text import quote

VERSION = 3  # version 2 has fewer keys in its multipliers, and version 1 is for two users
MAX_BYTES = 4 << 20
_FORMAT = "irsctl state"


def encode_state(config: Config, checkpoint: Checkpoint) -> bytes:
    body = encode_snapshot(config, checkpoint)
    head = orjson.dumps({"format": _FORMAT, "version": VERSION, "crc32": zlib.crc32(body)})
    return b"%s\n%s\n" % (head, body)


def decode_state(data: bytes, config: Config) -> Checkpoint:
    """Raises BadInput if the file is damaged, or of no use under `config`."""
    first_line, _, rest = data.partition(b"\n")
    try:
        head = orjson.loads(first_line)
    except orjson.JSONDecodeError:
        head = None
    if not isinstance(head, dict) or head.get("format") != _FORMAT:
        raise BadInput("it does not start as a state file does" if data else "it is empty")
    if head.get("version") not in range(1, VERSION + 1):
        raise BadInput(
            f"its version is {quote(head.get('version'))}; this irsctl reads 1 to {VERSION}"
        )
    body = rest.strip()
    if head.get("crc32") != zlib.crc32(body):
        raise BadInput("it is damaged: its checksum does not match")
    snapshot = decode_snapshot(body)
    if keys := learning_differences(snapshot.config, config):
        raise BadInput(f"it was written with another {', '.join(keys)}")
    return snapshot.checkpoint


class StateFile:
    """All methods but `write` raise ConfigError if the file cannot be used."""

    def __init__(self, path: Path) -> None:
        self._name = str(path)
        self.path = Path(os.path.realpath(path))
        self._lock: Lock | None = None

    def claim(self) -> None:
        """Keep other daemons off the file until `release`, or the end of this process."""
        with self._blaming():
            try:
                self._lock = Lock(self.path)
            except BlockingIOError:
                raise OSError("another daemon is using it; give each its own") from None

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()

    def read(self, config: Config) -> Checkpoint | None:
        """Return None if there is no file. Raises BadInput if its content is of no use."""
        with self._blaming():
            if not self.path.exists():
                return None
            with self.path.open("rb") as file:
                return decode_state(file.read(MAX_BYTES), config)

    def recover(self, config: Config) -> Checkpoint | None:
        """As `read`, but move a file that is of no use out of the way."""
        try:
            return self.read(config)
        except BadInput as error:
            cause = str(error)
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        names = (self._beside(f"unused-{stamp}-{number}") for number in itertools.count())
        aside = next(name for name in names if not os.path.lexists(name))
        with self._blaming():
            self.path.rename(aside)
        log.warning("state file set aside; starting afresh", cause=cause, moved_to=str(aside))
        return None

    def write(self, data: bytes) -> None:
        """Replace the file. Raises OSError, and then leaves the old one as it was."""
        # Always the same name, so that kills leave no pile of drafts.
        draft = self._beside("part")
        draft.unlink(missing_ok=True)
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)

    def _beside(self, suffix: str) -> Path:
        return self.path.with_name(f"{self.path.name}.{suffix}")

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            raise ConfigError(f"state.file = {quote(self._name)} cannot be used: {cause}") from None


_INTERVAL_S = 0.5
_STALLED_S = 5.0
_FINISH_WITHIN_S = 3.0


class StateSaver:
    """A write that fails is tried again at the next interval."""

    def __init__(self, file: StateFile, encode: Callable[[], bytes]) -> None:
        self._file, self._encode = file, encode
        self._error: str | None = None
        self._throttle, self._logged = Throttle(3, 60), False
        self._writer = Periodic("state", self._save, _INTERVAL_S)

    def status(self) -> dict[str, object]:
        if self._writer.busy_s > _STALLED_S:
            self._note(f"the disk has not answered for over {_STALLED_S:g} s")
        return {"file": str(self._file.path), "error": self._error}

    def close(self) -> None:
        if not self._writer.finish(_FINISH_WITHIN_S):
            self._note("the disk did not answer before the daemon stopped")

    def _save(self) -> None:
        try:
            self._file.write(self._encode())
        except (OSError, ValueError) as error:
            self._note(getattr(error, "strerror", None) or str(error))
            return
        self._error = None
        if self._logged:
            self._logged = False
            log.info("state file written again", file=str(self._file.path))

    def _note(self, cause: str) -> None:
        self._error = cause
        if not self._logged:
            file = str(self._file.path)
            self._logged = self._throttle.warning("state file not written", file=file, cause=cause)
