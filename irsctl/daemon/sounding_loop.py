"""The loop over sounding rounds: sound, decide, and hold the decision while it stays good."""

import time

import numpy as np

from irsctl.config import Config
from irsctl.control.checkpoint import Checkpoint
from irsctl.daemon.prober import Prober
from irsctl.daemon.serving import IDLE_MS, Serving, has_two_slots
from irsctl.estimation.sounding import Verdict
from irsctl.feed.csi_format import CsiMessage
from irsctl.feed.decisions import Publisher
from irsctl.feed.probes import AnswerInbox
from irsctl.logs import Throttle, log
from irsctl.model.channel import USERS, Complex, Patterns, Real
from irsctl.model.plan import Decision
from irsctl.sounding.control import SoundingControl
from irsctl.surface.surface import Surface


class SoundingLoop(Serving):
    inbox: AnswerInbox

    def __init__(
        self, config: Config, inbox: AnswerInbox, surface: Surface, publisher: Publisher
    ) -> None:
        self.control, self.inbox = SoundingControl(config), inbox
        self._settings, self._frame_s = config.sounding, config.system.tdma_frame_ms / 1e3
        timeout_s = config.sounding.timeout_s
        self._prober = Prober(inbox, surface, publisher, timeout_s, self._take_reload)
        self._verdict: Verdict | None = None
        self._holding = self._outdated = False
        self._answered_ns = self._drops = 0
        self._fallback_log = Throttle(3, 60)
        super().__init__(config, surface, publisher)

    def serve_next(self) -> None:
        control = self.control
        self._holding = False
        self._take_reload()
        if self.recorder:
            self.recorder.round()
        self._verdict = verdict = control.sound(self._probe)
        self._take_reload()
        self._outdated = False
        decision = control.plan(verdict)
        solved_s, answered_s = time.monotonic(), self.last_input_s or 0.0
        confirmed = self._push(decision.patterns, decision.share)
        moments = answered_s, answered_s, solved_s, time.monotonic()
        if not confirmed:
            decision = control.plan_for(verdict, self.surface.acknowledged)
        decision.surface = "confirmed" if confirmed else "unknown"
        with self._counting:
            index = control.commit(verdict)
            self._add_to_totals(decision)
        if self.recorder:
            model = CsiMessage(index, self._answered_ns, control.channels(verdict)[None])
            self.recorder.states(model, answered_s)
        published_s = self._publish(decision, index, self._answered_ns, moments)
        if verdict.fell_back:
            event = "the sounded model misled; using the best probe"
            self._fallback_log.warning(event, model_error_db=_rounded(verdict.error_db))
        if confirmed:
            self._holding = True
            self._hold(decision, verdict.choice.gains, published_s)

    @property
    def states(self) -> int:
        return self.control.rounds

    @property
    def at_best_effort(self) -> tuple[bool, ...]:
        return (self._verdict is not None,) * USERS

    @property
    def convex_faults(self) -> tuple[int, int]:
        return self.control.solver_failures, self.control.discarded_solves

    def sounding_status(self) -> dict[str, object]:
        verdict, prober = self._verdict, self._prober
        return {
            "stage": "holding" if self._holding else "probing",
            "probes": prober.answered,
            "repeated": prober.repeated,
            "voided": prober.voided,
            "ignored": self.inbox.ignored,
            "power_drops": self._drops,
            "fallbacks": self.control.fallbacks,
            "round_probes": verdict and verdict.probes,
            "model_error_db": verdict and _rounded(verdict.error_db),
            "uses_phase": verdict and verdict.coherent,
        }

    def _resume(self, checkpoint: Checkpoint) -> None:
        self.control.rounds = checkpoint.states

    def _retarget(self, config: Config) -> None:
        self.control.retarget(config)
        self._outdated = True  # the decision that is being held may exceed the new limits

    def _probe(self, pattern: Patterns) -> Complex:
        reading = self._measure(pattern)
        if self.recorder:
            self.recorder.probe(pattern, reading)
        return reading

    def _measure(self, pattern: Patterns) -> Complex:
        reading = self._prober.measure(pattern, self._start_awaiting)
        self.last_input_s, self.awaiting_since_s = time.monotonic(), None
        self._answered_ns = time.time_ns()
        return reading

    def _start_awaiting(self) -> None:
        self.awaiting_since_s = self.awaiting_since_s or time.monotonic()

    def _hold(self, decision: Decision, gains: Real, published_s: float) -> None:
        end_s = published_s + self._settings.interval_s
        while (check_s := time.monotonic() + self._settings.check_s) < end_s:
            self._show_until(decision, published_s, check_s)
            if self._outdated:
                return
            # Twice, as one stray reading is not worth a round.
            if self._has_fallen(decision, gains) and self._has_fallen(decision, gains):
                self._drops += 1
                log.info("measured power fell; sounding again")
                return
        self._show_until(decision, published_s, end_s)

    def _show_until(self, decision: Decision, published_s: float, end_s: float) -> None:
        """Keep the decision's pattern on the surface, or its two TDMA slots in turn."""
        patterns, share = decision.patterns, decision.share
        while (now_s := time.monotonic()) < end_s and not self._outdated:
            self.surface.waiter.meanwhile()
            self._take_reload()
            slot, next_s = int(share[0] == 0), now_s + IDLE_MS / 1e3
            if has_two_slots(patterns, share):
                into_frame = (now_s - published_s) / self._frame_s % 1
                slot = int(into_frame >= share[0])
                next_s = now_s + ((share[0], 1)[slot] - into_frame) * self._frame_s
            self.surface.show(patterns[min(slot, len(patterns) - 1)])
            self.surface.waiter.pause_until(min(next_s, end_s))

    def _has_fallen(self, decision: Decision, gains: Real) -> bool:
        served = np.array(decision.power_w) > 0
        if not served.any():
            served[:] = True
        now = gains.copy()
        if len(decision.patterns) == 1:
            now = np.abs(self._measure(decision.patterns[0])) ** 2
        else:
            for user in np.flatnonzero(served):
                now[user] = abs(self._measure(decision.patterns[user])[user]) ** 2
        return bool((now < gains * 10 ** (-self._settings.drop_db / 10))[served].any())


def _rounded(values: list[float]) -> list[float]:
    return [round(value, 3) for value in values]
