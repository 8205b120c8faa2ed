"""The loop over fading states: feed, control, surface, decisions."""

import time

from irsctl.config import Config
from irsctl.control.checkpoint import Checkpoint, Learnt
from irsctl.control.core import ControlCore, Plan
from irsctl.daemon.serving import IDLE_MS, Serving, has_two_slots
from irsctl.feed.csi_format import SEQ_MODULUS, CsiMessage
from irsctl.feed.decisions import Publisher
from irsctl.feed.inbox import Arrival, CsiInbox
from irsctl.surface.surface import Surface

# Solving ahead must not hold up the acknowledgement, so it needs a link that leaves time to spare.
_LEAST_WAIT_S = 200e-6


class Loop(Serving):
    inbox: CsiInbox

    def __init__(
        self, config: Config, inbox: CsiInbox, surface: Surface, publisher: Publisher
    ) -> None:
        self.core, self.inbox = ControlCore(config), inbox
        self._frame_s = config.system.tdma_frame_ms / 1e3
        self._link_is_slow, self._solving_s = False, 0.0
        super().__init__(config, surface, publisher)

    def serve_next(self) -> None:
        arrival = self.inbox.take(IDLE_MS)
        if arrival is None:
            self._take_reload()
            self.surface.maintain()
            return
        if self.recorder:
            self.recorder.states(arrival.message, arrival.received_s)
        for offset in range(len(arrival.message.states)):
            if offset:
                self.surface.waiter.meanwhile()
            if self._reloads:
                self._take_reload()
            self._serve(arrival, offset)

    @property
    def states(self) -> int:
        return self.core.states

    @property
    def at_best_effort(self) -> tuple[bool, ...]:
        return self.core.weight_at_cap

    @property
    def convex_faults(self) -> tuple[int, int]:
        return self.core.chooser.failures, self.core.chooser.discarded_solves

    @property
    def cut_short(self) -> int:
        return self.core.cut_short

    def _learnt(self) -> Learnt:
        return self.core.learnt()

    def _resume(self, checkpoint: Checkpoint) -> None:
        self.core.resume(checkpoint.states, checkpoint.multipliers)

    def _retarget(self, config: Config) -> None:
        self.core.retarget(config)

    def _serve(self, arrival: Arrival, offset: int) -> None:
        core, message = self.core, arrival.message
        self.last_input_s = self.awaiting_since_s = taken_s = time.monotonic()
        self.pace.start(taken_s)
        plan = core.propose(message.states[offset])
        self.pace.stop(solved_s := time.monotonic())
        if self._link_is_slow:
            confirmed = self._push_and_solve_ahead(plan, message, offset + 1)
        else:
            confirmed = self._push(plan.patterns, plan.outcome.share)
            self._solving_s = solved_s - taken_s
        shown_s = time.monotonic()
        if not confirmed:
            plan = core.plan_for(self.surface.acknowledged, plan)
        index, seq = core.states, (message.seq + offset) % SEQ_MODULUS
        with self._counting:
            decision = core.commit(plan, seq, "confirmed" if confirmed else "unknown")
            self._add_to_totals(decision)
        moments = arrival.received_s, taken_s, solved_s, shown_s
        published_s = self._publish(decision, index, message.time_ns, moments, plan.search_steps)
        self._link_is_slow = shown_s - solved_s > 2 * self._solving_s + _LEAST_WAIT_S
        if confirmed and has_two_slots(decision.patterns, decision.share):
            self.surface.waiter.pause_until(published_s + decision.share[0] * self._frame_s)
            if not self.surface.show(plan.patterns[1]) and self.recorder:
                self.recorder.missed_switch()
            self.surface.waiter.pause_until(published_s + self._frame_s)

    def _push_and_solve_ahead(self, plan: Plan, message: CsiMessage, following: int) -> bool:
        def solve_ahead() -> None:
            start_s = time.monotonic()
            if following < len(message.states):
                self.core.anticipate(plan, message.states[following])
            elif next_message := self.inbox.peek():
                self.core.anticipate(plan, next_message.states[0])
            else:
                return
            self._solving_s = time.monotonic() - start_s

        self.surface.waiter.spare_job = solve_ahead
        try:
            return self._push(plan.patterns, plan.outcome.share)
        finally:
            self.surface.waiter.spare_job = None
