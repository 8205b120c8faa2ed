"""Keeps one board showing what it should: retries, reconnection and idle checks, for any driver."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from irsctl.model.channel import Patterns
from irsctl.surface.driver import (
    BuiltInDriver,
    CannotOpen,
    LinkError,
    NoReply,
    Rebooted,
    WrongBoard,
)

IDLE_CHECK_S = 0.25


@dataclass(slots=True)
class LinkCounts:
    updates: int = 0
    retries: int = 0
    failures: int = 0
    reboots: int = 0
    reconnections: int = 0
    bad_frames: int = 0


class BoardLink:
    """Sends only patterns that differ from the one showing.

    Attributes:
        acknowledged: the last pattern that the board acknowledged, shape (N,); at first `resting`.
        confirmed: whether the board is known to hold it.
        fault: why the link is down, once the retries have failed.
        last_fault: the same, but kept when it is up again.
    """

    def __init__(self, driver: BuiltInDriver, resting: Patterns, retries: int) -> None:
        self.driver, self.acknowledged = driver, resting
        self.confirmed = False
        self.fault: LinkError | None = None
        self.last_fault: LinkError | None = None
        self.counts = LinkCounts()
        self._retries = retries
        self._greeted = self._ever_greeted = False
        self._showing: bytes | None = None
        self._next_check = 0.0

    def show(self, pattern: Patterns, following: Patterns | None = None) -> bool:
        """Latch `pattern`, have `following` acknowledged too, and return whether that worked."""
        self.confirmed = self.attempt(lambda: self._show(pattern, following))
        return self.confirmed

    def restore(self) -> bool:
        """Check the board, and send it the last acknowledged pattern if that may be lost."""
        return self.show(self.acknowledged)

    def check_soon(self) -> None:
        """Make the next `restore` ask the board, however lately it answered."""
        self._next_check = 0.0

    def greet(self) -> bool:
        return self.attempt(lambda: None)

    def attempt(self, step: Callable[[], None]) -> bool:
        """Greet the board if need be, and take a step; with retries, unless the link is down."""
        retries = self._retries if self.fault is None else 0
        rebooted = False
        while True:
            try:
                self._connect()
                step()
            except KeyboardInterrupt:
                self._showing = None  # the step may or may not have reached the board
                raise
            except LinkError as error:
                self._forget(error)
                if isinstance(error, Rebooted) and not rebooted:
                    rebooted = True  # news of a restart is no failed try
                    continue
                if retries == 0 or isinstance(error, CannotOpen | WrongBoard):
                    self.go_down(error)
                    return False
                retries -= 1
                self.counts.retries += 1
            else:
                self.fault = None
                return True
            finally:
                self.counts.bad_frames = self.driver.bad_frames

    def go_down(self, error: LinkError) -> None:
        self._greeted = self.confirmed = False
        self.last_fault = error
        self.counts.failures += self.fault is None
        self.fault = error

    def _connect(self) -> None:
        if not self._greeted:
            self._showing = None
            self.driver.connect()
            self.counts.reconnections += self._ever_greeted
            self._greeted = self._ever_greeted = True

    def _show(self, pattern: Patterns, following: Patterns | None) -> None:
        if following is not None and not self.driver.store(following):
            self._latch(following)  # a board with no memory acknowledges nothing else
        self._latch(pattern)

    def _latch(self, pattern: Patterns) -> None:
        wanted = pattern.tobytes()
        if wanted != self._showing:
            self.driver.show(pattern)
            self._showing, self.acknowledged = wanted, pattern.copy()
            self.counts.updates += 1
        elif time.monotonic() >= self._next_check or self._hears_noise():
            self.driver.check(pattern)
        else:
            return
        self._next_check = time.monotonic() + IDLE_CHECK_S

    def _hears_noise(self) -> bool:
        """Noise from an idle board may be the announcement of a restart, damaged."""
        bad_frames = self.driver.bad_frames
        self.driver.listen()
        return self.driver.bad_frames > bad_frames

    def _forget(self, error: LinkError) -> None:
        """After any failure the board may hold the old pattern, the new one or neither."""
        self._showing, self.confirmed = None, False
        if not isinstance(error, NoReply):
            self._greeted = False
        self.counts.reboots += isinstance(error, Rebooted) and self._ever_greeted
