"""Units of work, whose answers depend on their arguments alone, and how they run and resume."""

import functools
import hashlib
import json
import logging
import multiprocessing
import os
import sqlite3
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import closing, contextmanager
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, NamedTuple

import irsctl
import sim_backend
from irsctl.errors import BadInput
from irsctl.text import quote


class Task(NamedTuple):
    function: str  # in scoring.py, which is imported only where it runs
    arguments: str  # a JSON object

    @classmethod
    def of(cls, function: str, **arguments: object) -> "Task":
        return cls(function, json.dumps(arguments, sort_keys=True))

    @property
    def key(self) -> str:
        return hashlib.sha256("\n".join((code_version(), *self)).encode()).hexdigest()


@functools.cache
def code_version() -> str:
    """Return a digest of all that could change an answer: our source, and numpy's generators."""
    digest = hashlib.sha256(metadata.version("numpy").encode())
    for package in irsctl, sim_backend:
        for path in sorted(Path(package.__path__[0]).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def perform(task: Task, version: str) -> str:
    """Run a task, on any worker, and return its answer as JSON."""
    if version != code_version():
        raise RuntimeError("a worker has another version of irsctl or numpy; install the same ones")
    function: Any = getattr(import_module(f"{__package__}.scoring"), task.function)
    return json.dumps(function(**json.loads(task.arguments)))


class Journal:
    """The answers of finished tasks, kept on disk so that an interrupted study resumes."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        database.execute(
            "CREATE TABLE IF NOT EXISTS answers_v1 (key TEXT PRIMARY KEY, answer TEXT)"
        )

    def get(self, task: Task) -> str | None:
        query = "SELECT answer FROM answers_v1 WHERE key = ?"
        row = self._database.execute(query, (task.key,)).fetchone()
        return str(row[0]) if row else None

    def put(self, task: Task, answer: str) -> None:
        self._database.execute("REPLACE INTO answers_v1 VALUES (?, ?)", (task.key, answer))


@contextmanager
def open_journal(folder: Path) -> Iterator[Journal]:
    path = folder / "progress.sqlite"
    try:
        with closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as database:
            yield Journal(database)
    except sqlite3.Error as error:
        raise RuntimeError(f"{path}: {error}; to start afresh, remove that file") from None


_CONNECT_TIMEOUT_S = 10


@contextmanager
def local_processes(count: int) -> Iterator[Executor]:
    for library in "OPENBLAS", "OMP", "MKL":  # every core has a process already
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _become_worker)
    try:
        yield pool
    finally:
        for worker in multiprocessing.active_children():  # a task may have minutes to go
            worker.kill()
        pool.shutdown()


def _become_worker() -> None:
    os.setpgid(0, 0)  # so that Ctrl-C reaches the parent alone

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise BadInput("--scheduler needs Dask: install irsctl with its [dask] extra") from None
    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise BadInput(f"--scheduler {quote(address)} cannot be used: {error}") from None
    with client:
        if not client.nthreads():
            print("irsctl: waiting for the scheduler's first worker", file=sys.stderr)
        yield client.get_executor(pure=False)


class Runner:
    def __init__(
        self, executor: Executor, journal: Journal, progress: Callable[[str, float], None]
    ) -> None:
        self.reused = 0
        self._executor, self._journal, self._progress = executor, journal, progress
        self._answers: dict[Task, Any] = {}

    def run(self, tasks: Sequence[Task], step: str) -> list[Any]:
        """Return the tasks' answers, in order."""
        new = [task for task in dict.fromkeys(tasks) if task not in self._answers]
        running = {}
        for task in new:
            if (answer := self._journal.get(task)) is None:
                running[self._executor.submit(perform, task, code_version())] = task
            else:
                self._answers[task] = json.loads(answer)
                self.reused += 1
        done = len(new) - len(running)
        if running:
            self._progress(step, done / len(new))
        for future in as_completed(running):
            self._journal.put(running[future], future.result())
            self._answers[running[future]] = json.loads(future.result())
            done += 1
            self._progress(step, done / len(new))
        return [self._answers[task] for task in tasks]
