"""Where the daemon's measurements come from, and the plain case: CSI that is sent to it."""

import time
from typing import Protocol, TypeVar

from irsctl.config import Config
from irsctl.feed.csi_format import SEQ_MODULUS, CsiMessage
from irsctl.feed.inbox import CsiInbox
from irsctl.logs import log
from irsctl.model.channel import Channel, Csi, make
from irsctl.model.doubts import Doubt
from irsctl.model.plan import Plan, Users
from irsctl.storage.recorder import Recorder
from irsctl.surface.surface import Surface

IDLE_MS = 50
_SWITCHES_JUDGED, _MOST_LATE = 50, 0.2
Measurement_co = TypeVar("Measurement_co", covariant=True)


class Source(Protocol[Measurement_co]):
    """Takes measurements, and looks after the surface between decisions. Times are monotonic.

    Attributes:
        received_s, taken_s: when the last measurement arrived, and when it was taken up.
        awaiting_since_s: since when the testbed has been waited for; None while it is not.
    """

    received_s: float
    taken_s: float | None
    awaiting_since_s: float | None

    def take(self) -> Measurement_co | None:
        """Return the next measurement, or None within about `IDLE_MS`."""

    def upcoming(self) -> Csi | None:
        """Return the gains that are likely to be decided next, if they are known already."""

    def hold(self, channel: Channel, plan: Plan, published_s: float, confirmed: bool) -> Users:
        """See a published plan through; return the users whose slots could not be shown."""

    def retarget(self) -> None:
        """The targets have changed."""

    def status(self) -> dict[str, object] | None:
        """Return the status key `sounding`. Any thread may call it."""

    def doubts(self) -> list[Doubt]:
        """Return those that the estimator cannot know of. Any thread may call it."""


class CsiSource:
    """Gives the states of one message after another. A decision lasts one TDMA frame at most."""

    def __init__(
        self, config: Config, inbox: CsiInbox, surface: Surface, recorder: Recorder | None
    ) -> None:
        self._inbox, self._surface, self._recorder = inbox, surface, recorder
        self._frame_s = config.system.tdma_frame_ms / 1e3
        self._message: CsiMessage
        self._left = self._switches = 0
        self._late_s = self._slots_s = 0.0
        self.received_s = time.monotonic()
        self.taken_s: float | None = None
        self.awaiting_since_s: float | None = self.received_s

    def take(self) -> Channel | None:
        if self._left:
            self._surface.waiter.meanwhile()
        elif arrival := self._inbox.take(IDLE_MS):
            self._message, self.received_s = arrival
            self._left = len(self._message.states)
            if self._recorder:
                self._recorder.states(*arrival)
        else:
            self._surface.maintain()
            return None
        seq, time_ns, states = self._message
        offset, self._left = len(states) - self._left, self._left - 1
        self.taken_s = self.awaiting_since_s = time.monotonic()
        return make(Channel, (states[offset], (seq + offset) % SEQ_MODULUS, time_ns, None, None, 0))

    def upcoming(self) -> Csi | None:
        message = self._message if self._left else self._inbox.peek()
        return message and message.states[-self._left]

    def hold(self, channel: Channel, plan: Plan, published_s: float, confirmed: bool) -> Users:
        if len(plan.patterns) == 1 or not confirmed:
            return ()
        slots, due_s, missed = plan.slots(), published_s, []
        for slot in slots if len(slots) > 1 else ():
            length_s = slot.share * self._frame_s
            if slot is not slots[0]:
                if self._surface.show(slot.pattern):
                    self._note_switch(min(time.monotonic() - due_s, length_s), length_s)
                else:
                    missed.append(slot.user or 0)
            due_s += length_s
            self._surface.waiter.pause_until(due_s)
        return tuple(missed)

    def _note_switch(self, late_s: float, length_s: float) -> None:
        """The stated rates take no time for switching, so say once if that is far from true."""
        self._switches += 1
        self._late_s, self._slots_s = self._late_s + late_s, self._slots_s + length_s
        if self._switches == _SWITCHES_JUDGED and self._late_s > _MOST_LATE * self._slots_s:
            log.warning(
                "TDMA slots start late, so their users get less than the stated rates",
                share_of_slot=round(self._late_s / self._slots_s, 2),
                remedy="raise system.tdma_frame_ms",
            )

    def retarget(self) -> None:
        pass

    def status(self) -> None:
        return None

    def doubts(self) -> list[Doubt]:
        return []
