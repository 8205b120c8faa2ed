"""Gets one reading for one pattern, from the surface and the testbed."""

import secrets
import time
from collections.abc import Callable

from irsctl.daemon.serving import IDLE_MS
from irsctl.feed.decisions import Publisher
from irsctl.feed.probes import AnswerInbox, encode_probe
from irsctl.model.channel import Complex, Patterns
from irsctl.surface.surface import Surface


class Prober:
    """A probe's number stands for one unbroken stretch in which the surface held one pattern.

    Attributes:
        answered: readings taken.
        repeated: announcements of a probe that had not been answered in time.
        voided: probes given up because the surface lost its pattern or its link meanwhile.

    `meanwhile` is called often while it waits for the board or for an answer.
    """

    def __init__(
        self,
        inbox: AnswerInbox,
        surface: Surface,
        publisher: Publisher,
        timeout_s: float,
        meanwhile: Callable[[], None],
    ) -> None:
        self._inbox, self._surface, self._publisher = inbox, surface, publisher
        self._timeout_s, self._meanwhile = timeout_s, meanwhile
        # At random, so that an answer meant for an earlier run of the daemon fits no probe.
        self._number = secrets.randbelow(1 << 30)
        self.answered = self.repeated = self.voided = 0

    def measure(self, pattern: Patterns, announced: Callable[[], None]) -> Complex:
        """Return the reading under `pattern`, shape (N,), however long it takes to get one."""
        while True:
            while not self._surface.show(pattern):
                self._meanwhile()
                self._surface.waiter.pause_until(time.monotonic() + IDLE_MS / 1e3)
            updates = self._surface.updates
            self._number += 1
            self._inbox.expect(self._number)
            announced()
            reading = self._await_answer(pattern, updates)
            # A board may have restarted without a word, just before the testbed measured.
            if reading is not None and self._surface.has_held(updates):
                self.answered += 1
                return reading
            self.voided += 1

    def _await_answer(self, pattern: Patterns, updates: int) -> Complex | None:
        while True:
            self._publisher.publish(encode_probe(self._number, pattern, time.time_ns()))
            due_s = time.monotonic() + self._timeout_s
            while (left_s := due_s - time.monotonic()) > 0:
                self._surface.waiter.meanwhile()
                self._meanwhile()
                reading = self._inbox.take(min(round(left_s * 1e3) + 1, IDLE_MS))
                if reading is not None:
                    return reading
            if not self._surface.has_held(updates):
                return None
            self.repeated += 1
