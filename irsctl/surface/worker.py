"""A thread for one board's slow steps."""

import queue
import threading
from collections.abc import Callable

from irsctl.surface.waiting import Interrupted, Waiter


class Worker:
    """Takes one job at a time.

    Unlike the threads of `concurrent.futures`, it cannot keep the program from ending when a
    driver hangs.
    """

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._idle = threading.Event()
        self._idle.set()
        self._failure: Exception | None = None
        self._stopping = False
        self.waiter = Waiter(self._unwind_if_stopping)
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def start(self, job: Callable[[], object]) -> None:
        self._idle.clear()
        self._jobs.put(job)

    def is_idle(self, within_s: float = 0.0) -> bool:
        """Return whether the last job has ended, or ends in time; raise what it raised."""
        idle = self._idle.is_set() or (within_s > 0 and self._idle.wait(within_s))
        if self._failure is not None and not self._stopping:
            raise self._failure
        return idle

    def stop(self) -> None:
        """Interrupt the job where it next waits, and end the thread."""
        self._stopping = True
        self._jobs.put(None)

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None:
            try:
                job()
            except Interrupted:
                pass
            except Exception as error:
                self._failure = error
            self._idle.set()

    def _unwind_if_stopping(self) -> None:
        if self._stopping:
            raise Interrupted
