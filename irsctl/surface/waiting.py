"""Waits that end at a deadline while other things are seen to, and threads for slow steps."""

import os
import queue
import select
import threading
import time
from collections.abc import Callable

SLICE_S = 0.005
_AWAKE_BEFORE_S, _AWAKE_AFTER_S = 400e-6, 200e-6
_SELECT_LIMIT = 1024


class Interrupted(BaseException):
    """Unwinds a thread from wherever it is waiting. It is no fault of the board."""


def nothing() -> None:
    pass


class Waiter:
    """Does the waiting of one thread, its owner. Times are monotonic seconds.

    Attributes:
        meanwhile: called every few milliseconds of a wait. It may raise Interrupted.
        spare_job: run at most once, when the owner first has to wait for a board, and then None.
            Whoever sets it clears it again, as no wait may have come.
    """

    def __init__(self, meanwhile: Callable[[], None] = nothing) -> None:
        self.meanwhile = meanwhile
        self.spare_job: Callable[[], None] | None = None

    def pause_until(self, due_s: float) -> None:
        while (remaining_s := due_s - time.monotonic()) > 0:
            time.sleep(min(remaining_s, SLICE_S))
            if remaining_s > SLICE_S:
                self.meanwhile()

    def use_spare_time(self) -> None:
        if job := self.spare_job:
            self.spare_job = None
            job()

    def wait_for(self, descriptor: int, event: int, deadline: float) -> bool:
        """Return whether a `select.POLL*` event came before the deadline; 0 only looks."""
        if deadline:
            self.use_spare_time()
        poll = select.poll()
        poll.register(descriptor, event)
        while True:
            remaining_s = deadline - time.monotonic()
            if poll.poll(min(max(remaining_s, 0), SLICE_S) * 1e3):
                return True
            if remaining_s <= 0:
                return False
            self.meanwhile()

    def watch_around(self, descriptor: int, due_s: float) -> bool:
        """Return whether input comes by soon after `due_s`, staying awake around that moment.

        A core that has gone to sleep can take longer to wake than a fast link takes to answer.
        """
        if self.spare_job:
            self.use_spare_time()
        if descriptor >= _SELECT_LIMIT:
            return False
        watched = (descriptor,)
        while (left_s := due_s - time.monotonic()) > -_AWAKE_AFTER_S:
            nap_s = min(left_s - _AWAKE_BEFORE_S, SLICE_S) if left_s > _AWAKE_BEFORE_S else 0
            if select.select(watched, (), (), nap_s)[0]:  # `poll` counts whole milliseconds
                return True
            if nap_s == SLICE_S:
                self.meanwhile()
            os.sched_yield()
        return False


class Worker:
    """Takes one job at a time.

    Unlike the threads of `concurrent.futures`, it cannot keep the program from ending when a
    driver hangs.

    Attributes:
        rests: whether the last job has ended without raising; quicker to ask than `is_idle`.
    """

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._idle = threading.Event()
        self._idle.set()
        self._failure: Exception | None = None
        self._stopping, self.rests = False, True
        self.waiter = Waiter(self._unwind_if_stopping)
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def start(self, job: Callable[[], object]) -> None:
        self.rests = False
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
            self.rests = self._failure is None
            self._idle.set()

    def _unwind_if_stopping(self) -> None:
        if self._stopping:
            raise Interrupted
