"""SIGINT and SIGTERM: a request that endless commands look for, or an interruption of others.

SIGHUP asks the daemon to reload. Call these before importing numpy or starting any thread.
"""

import atexit
import contextlib
import functools
import os
import queue
import signal
import threading
from collections.abc import Callable
from types import FrameType


class StopRequest:
    def __init__(self) -> None:
        self.requested = False
        # Unlike an Event, a SimpleQueue may be used from a signal handler.
        self._wake_up: queue.SimpleQueue[None] = queue.SimpleQueue()

    def request(self) -> None:
        self.requested = True
        self._wake_up.put(None)

    def wait(self, timeout_s: float) -> bool:
        """Wait for a request, at most `timeout_s`; return whether there is one."""
        if not self.requested:
            with contextlib.suppress(queue.Empty):
                self._wake_up.get(timeout=timeout_s)
        return self.requested


@functools.cache
def stop_on_signals() -> StopRequest:
    stop = StopRequest()
    _on_either_signal(lambda *_: stop.request())
    return stop


class ReloadRequest:
    def __init__(self) -> None:
        self._requested = False

    def request(self) -> None:
        self._requested = True

    def take(self) -> bool:
        """Return whether there has been a request since the last call."""
        if not self._requested:
            return False
        self._requested = False
        return True


@functools.cache
def reload_on_hangup() -> ReloadRequest:
    reload = ReloadRequest()
    signal.signal(signal.SIGHUP, lambda *_: reload.request())
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})
    # As Python shuts down, it would put back the default action, which kills.
    atexit.register(signal.signal, signal.SIGHUP, signal.SIG_IGN)
    return reload


def interrupt_on_signals() -> None:
    """Raise KeyboardInterrupt on either signal, so that the command tidies up either way."""
    _on_either_signal(signal.default_int_handler)


def _on_either_signal(handler: Callable[[int, FrameType | None], object]) -> None:
    # A parent may have left either ignored or blocked. SIGINT needs the handler too, although it
    # is forwarded, because multiprocessing unblocks it.
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, handler)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
    _turn_sigint_into_sigterm()


def _turn_sigint_into_sigterm() -> None:
    # SCS installs a SIGINT handler of its own while it runs, and often loses the signal.
    def forward() -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        while signal.sigwait({signal.SIGINT}):
            os.kill(os.getpid(), signal.SIGTERM)

    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    threading.Thread(target=forward, name="signals", daemon=True).start()
