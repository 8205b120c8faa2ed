"""Files that appear whole or not at all, and disk work that holds nothing else up."""

import os
import secrets
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from irsctl.errors import BadInput

PICTURES = ("png", "pdf", "svg")


def check_output(path: Path, *inputs: Path) -> None:
    """Raise BadInput now, rather than after the work, if `path` cannot or must not be written."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            raise BadInput(f"cannot write {path}: it is not a regular file")
        if target.exists() and any(p.exists() and target.samefile(p) for p in inputs):
            raise BadInput(f"cannot write {path}: it is an input of this command")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise BadInput(f"cannot write {path}: {error.strerror}") from None


def file_kind(path: Path, *endings: str) -> str:
    """Return which of `endings`, such as "npz", the name has in any case. Raises BadInput."""
    kind = path.suffix.removeprefix(".").lower()
    if not kind and "npz" in endings:  # no ending promises nothing, and has always meant this
        return "npz"
    if kind not in endings:
        *others, last = (f".{ending}" for ending in endings)
        choices = f"{', '.join(others)} or {last}" if others else last
        verb = "draw" if endings == PICTURES else "write"
        raise BadInput(f"cannot {verb} {path}: expected a name that ends in {choices}")
    return kind


@contextmanager
def write_whole(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` only once all of it is on disk."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".irsctl-{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


class Periodic:
    """Calls `job`, which must not raise, at intervals, and once more when told to finish."""

    def __init__(self, name: str, job: Callable[[], None], interval_s: float) -> None:
        self._job, self._interval_s = job, interval_s
        self._finishing = threading.Event()
        self._started_s: float | None = None
        self._thread = threading.Thread(target=self._repeat, name=name, daemon=True)
        self._thread.start()

    @property
    def busy_s(self) -> float:
        """How long the call that is under way has taken; 0 if there is none."""
        started_s = self._started_s
        return 0.0 if started_s is None else time.monotonic() - started_s

    def finish(self, timeout_s: float) -> bool:
        """Return whether the last call was over in time."""
        self._finishing.set()
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _repeat(self) -> None:
        last, took_s = False, 0.0
        while not last:
            last = self._finishing.wait(max(self._interval_s - took_s, 0))
            self._started_s = time.monotonic()
            self._job()
            took_s, self._started_s = self.busy_s, None
