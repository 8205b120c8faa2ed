"""Writing a recording, on other threads than the loop's."""

import errno
import os
import platform
import threading
import time
from collections import deque
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import orjson

from irsctl.config import Config
from irsctl.config.stored import context_tables
from irsctl.control.checkpoint import Checkpoint
from irsctl.errors import BadInput
from irsctl.feed.csi_format import CsiMessage
from irsctl.logs import log
from irsctl.model.channel import Channel, Complex, Patterns
from irsctl.model.plan import Decision, Users
from irsctl.storage.records import (
    PREAMBLE,
    Framer,
    Kind,
    encode_decided,
    encode_measured,
    encode_probe,
    encode_states,
)
from irsctl.storage.snapshot import encode_snapshot
from irsctl.storage.writing import PICTURES, Periodic, check_output, file_kind

MAX_BACKLOG_BYTES = 192 << 20  # room for the largest record and its decisions
STALLED_S = 30.0
_OTHER_FORMATS = {*PICTURES, "csv", "json", "jsonl", "mat", "npy", "npz", "txt", "zip"}
_WRITE_INTERVAL_S = 0.2
_SYNC_INTERVAL_S = 1.0
_FINISH_WITHIN_S = 3.0


class Appender:
    """The first fault ends the file, so that it never has a hole. Raises OSError if it exists.

    Attributes:
        written: bytes that the operating system has taken.
        error: why the recording stopped early, if it did.
    """

    def __init__(self, path: Path, start: bytes) -> None:
        self.path, self.written = path, 0
        self.error: str | None = None
        self._file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        self._framer, self._lock = Framer(), threading.Lock()
        self._backlog, self._accepted = deque([PREAMBLE]), len(PREAMBLE)
        self._accepting = self._writable = True
        self._ended = False
        self.append(Kind.START, start)
        self._write()
        self._writer = Periodic("recording", self._write, _WRITE_INTERVAL_S)
        # Apart, as a busy disk can take seconds over this, and a kill must not find a backlog.
        self._syncer = Periodic("recording sync", self._sync, _SYNC_INTERVAL_S)

    def append(self, kind: Kind, payload: bytes) -> None:
        """Never waits for the disk."""
        with self._lock:
            if not self._accepting:
                return
            if self._accepted - self.written + len(payload) <= MAX_BACKLOG_BYTES:
                record = self._framer.frame(kind, payload)
                self._accepted += len(record)
                self._backlog.append(record)
                return
            self._accepting = False
        self._fail(f"the disk fell {MAX_BACKLOG_BYTES >> 20} MiB behind")

    def check(self) -> None:
        """Stop the recording if the disk has stalled. Call it now and then."""
        if self._writer.busy_s > STALLED_S:
            self._fail(f"the disk has not answered for {STALLED_S:g} s")

    def close(self) -> None:
        with self._lock:
            if self._accepting:
                self._end("")
        if self._writer.finish(_FINISH_WITHIN_S) and self._syncer.finish(_FINISH_WITHIN_S):
            os.close(self._file)
        else:
            self._fail("the disk did not answer before the daemon stopped")

    def _end(self, cause: str) -> None:
        if not self._ended:  # a disk that stalls after the end may yet take all of it
            self._backlog.append(self._framer.frame(Kind.END, cause.encode()))
        self._accepting, self._ended = False, True

    def _fail(self, cause: str) -> None:
        with self._lock:
            if self.error is not None:
                return
            self.error = cause
            self._end(cause)
        log.error("recording stopped; control goes on", file=str(self.path), cause=cause)

    def _write(self) -> None:
        backlog = self._backlog
        data = memoryview(b"".join([backlog.popleft() for _ in range(len(backlog))]))
        try:
            while data and self._writable:
                count = os.write(self._file, data)
                self.written += count
                data = data[count:]
        except OSError as error:
            self._writable = False
            self._fail(error.strerror or str(error))

    def _sync(self) -> None:
        try:
            os.fsync(self._file)
        except OSError as error:
            if error.errno != errno.EINVAL:  # which says that the file system has no such thing
                self._fail(error.strerror or str(error))


def check_new_recording(path: Path) -> None:
    """Raise BadInput unless a recording can be made at `path`. Leaves nothing there."""
    if os.path.lexists(path):
        raise BadInput(f"cannot record to {path}: it exists, and a recording is never overwritten")
    check_output(path)
    # Recordings have always taken any name, but one that promises another format would mislead.
    if path.suffix.lower().removeprefix(".") in _OTHER_FORMATS:
        file_kind(path, "irsrec")


def environment() -> dict[str, str]:
    """Return what else the last digits of a decision can depend on."""
    from llvmlite.binding import get_host_cpu_name

    libraries = {name: metadata.version(name) for name in ("numba", "numpy", "scipy", "scs")}
    return libraries | {"libc": " ".join(platform.libc_ver()), "cpu": get_host_cpu_name()}


class Recorder:
    """Raises BadInput if the file cannot be created. Later faults show in `status`."""

    def __init__(self, path: Path, config: Config, checkpoint: Checkpoint) -> None:
        self._started_s = time.monotonic()
        notes = {"environment": environment(), "context": context_tables(config)}
        start = encode_snapshot(config, checkpoint, time_ns=time.time_ns(), **notes)
        try:
            self._file = Appender(path.absolute(), start)
        except OSError as error:
            raise BadInput(f"cannot record to {path}: {error.strerror}") from None

    def states(self, message: CsiMessage, received_s: float) -> None:
        self._file.append(Kind.STATES, encode_states(message, received_s - self._started_s))

    def sounded(self, channel: Channel, received_s: float) -> None:
        """Record a channel that came of probes, just as the controller was given it."""
        assert channel.measured is not None
        self.states(CsiMessage(channel.seq, channel.time_ns, channel.gains[None]), received_s)
        self._file.append(Kind.MEASURED, encode_measured(channel.measured))

    def decision(self, decision: Decision, index: int, time_ns: int, search_steps: int) -> None:
        self._file.append(Kind.DECISION, encode_decided(decision, index, time_ns, search_steps))

    def targets(self, targets: Mapping[str, Any]) -> None:
        self._file.append(Kind.TARGETS, orjson.dumps(targets))

    def round(self) -> None:
        self._file.append(Kind.ROUND, b"")

    def probe(self, pattern: Patterns, reading: Complex) -> None:
        """`pattern` has shape (N,), and `reading` (K,) or (K, F)."""
        self._file.append(Kind.PROBE, encode_probe(pattern, reading))

    def missed_slots(self, users: Users) -> None:
        """The surface did not acknowledge the last decision's switches to these users' slots."""
        self._file.append(Kind.MISSED_SLOTS, bytes(users))

    def status(self) -> dict[str, object]:
        file = self._file
        file.check()
        error = file.error
        return {"file": str(file.path), "active": not error, "bytes": file.written, "error": error}

    def close(self) -> None:
        self._file.close()
