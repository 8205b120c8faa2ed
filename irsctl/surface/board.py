"""One connection of a surface: its link, its thread, and its share of the elements."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irsctl.config.surface import Panel
from irsctl.model.channel import Patterns
from irsctl.model.layout import Indices
from irsctl.surface.driver import BuiltInDriver, LinkError
from irsctl.surface.link import BoardLink
from irsctl.surface.waiting import SLICE_S, Waiter
from irsctl.surface.worker import Worker
from irsctl.text import printable

RECONNECT_S = 0.1
# A try may take a few exchanges: a greeting, two patterns and a read-back.
_EXCHANGES_PER_TRY = 4
_SLACK_S = 1.0


class Wiring(NamedTuple):
    """The panels behind one connection: a single one, or the tiles of an OpenRIS server.

    Attributes:
        elements: the surface's number for each of their elements, in the driver's order.
    """

    panels: list[Panel]
    elements: Indices

    @property
    def name(self) -> str:
        return ", ".join(panel.name for panel in self.panels)

    @property
    def address(self) -> str:
        panel = self.panels[0]
        return ":".join(str(part) for part in (panel.host, panel.port) if part is not None)


class Board:
    """Only one thread at a time drives `link`: the worker, or its owner while that is idle."""

    def __init__(
        self, wiring: Wiring, driver: BuiltInDriver, resting: Patterns, retries: int, waiter: Waiter
    ) -> None:
        self._waiter = driver.waiter = waiter
        self.wiring = wiring
        in_order = np.array_equal(wiring.elements, np.arange(len(resting)))
        self.own_elements = slice(None) if in_order else wiring.elements  # a slice copies nothing
        self.link = BoardLink(driver, resting[wiring.elements], retries)
        self.worker = Worker(wiring.name)
        exchange_s = driver.settings.timeout_s + (driver.wire_s or 0)
        self._longest_job_s = (1 + retries) * _EXCHANGES_PER_TRY * exchange_s + _SLACK_S
        self._overdue_s = self._next_attempt_s = 0.0

    @property
    def label(self) -> str:
        name, address = self.wiring.name, self.wiring.address
        return f"{name} at {address}" if address else name

    @property
    def cause(self) -> str | None:
        """Why the link is down, fit to print."""
        return None if self.link.fault is None else self.last_cause

    @property
    def last_cause(self) -> str:
        return printable(str(self.link.last_fault)[:500])

    def is_up(self) -> bool:
        """Return whether the board can take a job; if not, see that it is being reconnected."""
        if not self.worker.is_idle():
            return False
        if self.link.fault is not None and time.monotonic() >= self._next_attempt_s:
            self.start(self._reconnect)
            return False
        return self.link.fault is None

    def start(self, job: Callable[[], object]) -> None:
        def on_the_worker() -> None:
            self.link.driver.waiter = self.worker.waiter
            try:
                job()
            finally:
                self.link.driver.waiter = self._waiter

        self._overdue_s = time.monotonic() + self._longest_job_s
        self.worker.start(on_the_worker)

    def finish(self) -> bool:
        """Wait for the job, but not for ever; return whether it ended with the link up."""
        self._waiter.use_spare_time()
        while not self.worker.is_idle(SLICE_S):
            if time.monotonic() > self._overdue_s:
                cause = f"the driver has not returned for {self._longest_job_s:.1f} s"
                self.link.go_down(LinkError(cause))
                return False
            self._waiter.meanwhile()
        return self.link.fault is None

    def _reconnect(self) -> None:
        if not self.link.restore():
            self._next_attempt_s = time.monotonic() + RECONNECT_S
