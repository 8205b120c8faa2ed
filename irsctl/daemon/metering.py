"""The daemon's own meter, which answers its probes in place of a testbed."""

import time
from functools import partial

from irsctl.feed.feed_socket import FeedCounts
from irsctl.logs import Throttle, log
from irsctl.meter.contract import MeterError
from irsctl.meter.sampler import Sampler
from irsctl.model.channel import Complex
from irsctl.surface.waiting import Worker

_PAUSE_AFTER_FAULT_S = 0.5


class MeterInbox:
    """Stands in for an `AnswerInbox`. It reads on a thread of its own, as that may take seconds.

    Attributes:
        fault: why the last reading failed; None if it did not.
        ignored: readings that ended after their probe had been given up.
    """

    has_waiting = False

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self._worker = sampler, Worker("meter")
        self._awaited = 0
        self._answer: tuple[int, Complex] | None = None
        self._faults = Throttle(3, 10)
        self.counts, self.ignored = FeedCounts(), 0
        self.fault: str | None = None
        for note in sampler.notes:
            log.warning("check the meter's settings", cause=note)

    def expect(self, probe: int) -> None:
        """Await a reading that is begun from now on."""
        self._awaited = probe

    def take(self, timeout_ms: int) -> Complex | None:
        """Return the awaited e, shape (K, F), or |e|; or None if there is none in time."""
        if self._worker.is_idle() and self._answer is None:
            self._worker.start(partial(self._read, self._awaited))
        if not self._worker.is_idle(timeout_ms / 1e3) or self._answer is None:
            return None
        (probe, values), self._answer = self._answer, None
        self.ignored += probe != self._awaited
        return values if probe == self._awaited else None

    def collect(self) -> None:
        pass

    def close(self) -> None:
        self._worker.stop()
        self._sampler.close()

    def _read(self, probe: int) -> None:
        try:
            values = self._sampler.take()
        except MeterError as error:
            self.fault, self.counts.rejected = str(error), self.counts.rejected + 1
            self._faults.warning("the meter gave no reading; trying again", cause=self.fault)
            self._worker.waiter.pause_until(time.monotonic() + _PAUSE_AFTER_FAULT_S)
            return
        if self.fault is not None:
            self.fault = None
            log.info("the meter reads again")
        self._answer = probe, values
