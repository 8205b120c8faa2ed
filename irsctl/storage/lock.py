"""One writer for each file."""

import contextlib
import fcntl
import os
from pathlib import Path


class Lock:
    """Keeps others off `path` until `release`, or the end of this process.

    It is on a file of its own, as replacing `path` would take any lock with it. Raises
    BlockingIOError if another holds it, and OSError.
    """

    def __init__(self, path: Path) -> None:
        self._path = path.with_name(f"{path.name}.lock")
        while True:
            with contextlib.ExitStack() as stack:
                self._descriptor = os.open(self._path, os.O_RDONLY | os.O_CREAT, 0o644)
                stack.callback(os.close, self._descriptor)
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if self._is_in_place():  # or else its last holder has just removed it
                    self._held = stack.pop_all()
                    break
        self._held.callback(self._remove)

    def release(self) -> None:
        self._held.close()

    def _is_in_place(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), self._path.stat())
        except FileNotFoundError:
            return False

    def _remove(self) -> None:
        with contextlib.suppress(OSError):
            if self._is_in_place() and not self._path.stat().st_size:  # ours are empty
                self._path.unlink()
