"""Where tasks run: in local processes, or on a Dask cluster."""

import logging
import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

from irsctl.errors import BadInput
from irsctl.text import quote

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
