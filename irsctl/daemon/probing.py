"""The sources that probe: in rounds, with checks between them, or all the time, to track."""

import secrets
import time
from typing import TYPE_CHECKING

import numpy as np

from irsctl.config import Config
from irsctl.daemon.metering import MeterInbox
from irsctl.daemon.sources import IDLE_MS
from irsctl.estimation.estimator import Estimator
from irsctl.feed.decisions import Publisher
from irsctl.feed.probes import AnswerInbox, encode_probe
from irsctl.logs import Throttle, log
from irsctl.model.channel import Channel, Complex, Patterns, Reading, Real
from irsctl.model.plan import Plan, Users
from irsctl.storage.recorder import Recorder
from irsctl.surface.surface import Surface

if TYPE_CHECKING:
    from irsctl.estimation.tracking import Tracking


def _per_user(gains: Real) -> Real:
    """Return the mean over the band of |e|^2, (K, [F]); a subcarrier with no reading adds none."""
    rows = gains.reshape(len(gains), -1)
    return np.where(np.isnan(rows).all(axis=1), np.nan, np.nan_to_num(rows).mean(axis=1))


class Prober:
    """A probe's number stands for one unbroken stretch in which the surface held one pattern.

    Attributes:
        answered: readings taken.
        repeated: announcements of a probe that had not been answered in time.
        voided: probes given up because the surface lost its pattern or its link meanwhile.
        announced: whether a probe awaits its answer.
    """

    def __init__(
        self,
        inbox: AnswerInbox | MeterInbox,
        surface: Surface,
        publisher: Publisher,
        timeout_s: float,
    ) -> None:
        self._inbox, self._surface, self._publisher = inbox, surface, publisher
        self._timeout_s, self._due_s, self._updates = timeout_s, 0.0, 0
        # At random, so that an answer meant for an earlier run of the daemon fits no probe.
        self._number = secrets.randbelow(1 << 30)
        self.answered = self.repeated = self.voided = 0
        self.announced = False

    @property
    def ignored(self) -> int:
        return self._inbox.ignored

    @property
    def fault(self) -> str | None:
        return self._inbox.fault

    def measure(self, pattern: Patterns) -> Complex | None:
        """Return the reading under `pattern`, shape (N,), or None: then call it again."""
        surface = self._surface
        if not self.announced:
            if not surface.show(pattern):
                surface.waiter.pause_until(time.monotonic() + IDLE_MS / 1e3)
                return None
            self._updates, self._number, self.announced = surface.updates, self._number + 1, True
            self._inbox.expect(self._number)
            self._announce(pattern)
        left_ms = round((self._due_s - time.monotonic()) * 1e3) + 1
        reading = self._inbox.take(min(max(left_ms, 0), IDLE_MS))
        if reading is None and time.monotonic() < self._due_s:
            surface.maintain()
            if surface.confirmed:
                return None
        # A board may have restarted without a word, just before the testbed measured.
        if not surface.has_held(self._updates):
            self.void()
            return None
        if reading is None:
            self.repeated += 1
            self._announce(pattern)
        else:
            self.answered, self.announced = self.answered + 1, False
        return reading

    def void(self) -> None:
        """Give up the probe that awaits its answer, if there is one."""
        self.voided, self.announced = self.voided + self.announced, False

    def _announce(self, pattern: Patterns) -> None:
        self._publisher.publish(encode_probe(self._number, pattern, time.time_ns()))
        self._due_s = time.monotonic() + self._timeout_s


class ProbeSource:
    """Measures what the estimator asks for. Between rounds it holds the decision, and checks it."""

    def __init__(
        self,
        config: Config,
        estimator: Estimator[Reading],
        prober: Prober,
        surface: Surface,
        recorder: Recorder | None,
    ) -> None:
        self._estimator, self._prober, self._surface = estimator, prober, surface
        self._settings, self._frame_s = config.sounding, config.system.tdma_frame_ms / 1e3
        self._recorder = recorder
        self._channel: Channel | None = None
        self._plan: Plan | None = None  # None while the surface is not known to hold it
        self._published_s = self._check_s = self._end_s = 0.0
        self._in_round = False
        self._unchecked: list[int] = []  # the patterns that the check under way has yet to probe
        self._has_fallen = self._had_fallen = False
        self._drops = 0
        self._off, self._sent_dbm = config.surface.resting_pattern(), config.csi.probe_power_dbm
        self._off_gains: Real | None = None  # |e|^2 under all-off, from the start of a round
        self._levels: tuple[Real, Real] | None = (
            None  # under the decision, and that round's all-off
        )
        self._fallbacks: object = 0
        self._fallback_log, self._step_log = Throttle(3, 60), Throttle(3, 60)
        self.received_s = time.monotonic()
        self.taken_s: float | None = None
        self.awaiting_since_s: float | None = self.received_s

    def take(self) -> Reading | None:
        if not self._in_round and (self._unchecked or time.monotonic() < self._end_s):
            self._keep_decision()
            return None
        if not self._in_round:
            self._in_round, self._off_gains = True, None
        if self._off_gains is None:  # only for the status, so like a check it is not recorded
            if (values := self._measure(self._off)) is None:
                return None
            self._off_gains = _per_user(np.abs(values) ** 2)
            if self._recorder:
                self._recorder.round()
        return self._probe()

    def upcoming(self) -> None:
        return None

    def hold(self, channel: Channel, plan: Plan, published_s: float, confirmed: bool) -> Users:
        self._plan, self._published_s = plan if confirmed else None, published_s
        self._check_s, self._had_fallen = published_s + self._settings.check_s, False
        self._stop_probing()
        if channel is not self._channel:  # and not the last one, decided again
            self._channel, self._in_round = channel, False
            self._end_s = published_s + self._settings.interval_s
            assert channel.measured is not None
            assert self._off_gains is not None
            self._levels = _per_user(channel.measured.gains), self._off_gains
            self._log_round()
        return ()

    def retarget(self) -> None:
        if not self._in_round:  # the decision that is being held may exceed the new limits
            self._end_s = 0.0
            self._stop_probing()

    def status(self) -> dict[str, object]:
        prober = self._prober
        return {
            "stage": "probing" if self._in_round or self._channel is None else "holding",
            "probes": prober.answered,
            "repeated": prober.repeated,
            "voided": prober.voided,
            "ignored": prober.ignored,
            "power_drops": self._drops,
            "meter_fault": prober.fault,
            **self._received(),
            **self._estimator.status(),
        }

    def _received(self) -> dict[str, list[float] | None]:
        if (levels := self._levels) is None:
            return {"power_dbm": None, "gain_over_off_db": None}
        held_db, off_db = 10 * np.log10(np.maximum(levels, 1e-100))
        return {
            "power_dbm": np.round(held_db + self._sent_dbm, 2).tolist(),
            "gain_over_off_db": np.round(held_db - off_db, 2).tolist(),
        }

    def _probe(self) -> Reading | None:
        pattern = self._estimator.next_probe()
        assert pattern is not None
        if (values := self._measure(pattern)) is None:
            return None
        if self._recorder:
            self._recorder.probe(pattern, values)
        return Reading(values, time.time_ns())

    def _stop_probing(self) -> None:
        self._prober.void()
        self._unchecked, self.awaiting_since_s = [], None

    def _measure(self, pattern: Patterns) -> Complex | None:
        started_s = time.monotonic()
        values = self._prober.measure(pattern)
        if values is not None:
            self.received_s = self.taken_s = time.monotonic()
            self.awaiting_since_s = None
        elif self._prober.announced:
            self.awaiting_since_s = self.awaiting_since_s or started_s
        return values

    def _keep_decision(self) -> None:
        if self._plan is None:
            self._show_decision(self._end_s)
        elif self._unchecked or time.monotonic() >= self._check_s:
            self._check(self._plan)
        else:
            self._show_decision(min(self._end_s, self._check_s))

    def _show_decision(self, until_s: float) -> None:
        plan, now_s = self._plan, time.monotonic()
        until_s = min(now_s + IDLE_MS / 1e3, until_s)
        if plan is None:
            self._surface.maintain()
        else:
            slots, into_frame = plan.slots(), (now_s - self._published_s) / self._frame_s % 1
            ends = np.cumsum([slot.share for slot in slots])
            turn = int(np.searchsorted(ends[:-1], into_frame, "right"))
            self._surface.show(slots[turn].pattern)
            if len(slots) > 1:
                until_s = min(until_s, now_s + (ends[turn] - into_frame) * self._frame_s)
        self._surface.waiter.pause_until(until_s)

    def _check(self, plan: Plan) -> None:
        """Probe the decision's own patterns, one at each call, for a fall in a user's power."""
        assert self._channel is not None
        assert self._channel.measured is not None
        served = np.array(plan.allocation.power_w) > 0
        served |= not served.any()
        if not self._unchecked:
            self._unchecked = np.flatnonzero(served).tolist() if len(plan.patterns) > 1 else [0]
            self._has_fallen = False
        if (values := self._measure(plan.patterns[self._unchecked[0]])) is None:
            return
        gains = _per_user(np.abs(values) ** 2)
        floor = _per_user(self._channel.measured.gains) * 10 ** (-self._settings.drop_db / 10)
        fallen, row = served & (gains < floor), self._unchecked.pop(0)
        assert self._levels is not None
        own = np.arange(len(values)) == row if len(plan.patterns) > 1 else True
        own &= ~np.isnan(gains)
        self._levels = np.where(own, gains, self._levels[0]), self._levels[1]
        self._has_fallen |= bool(fallen[row] if len(plan.patterns) > 1 else fallen.any())
        if self._unchecked:
            return
        if self._has_fallen and self._had_fallen:  # twice, as one stray reading is worth no round
            self._drops, self._end_s = self._drops + 1, 0.0
            log.info("measured power fell; sounding again")
        self._had_fallen = self._has_fallen
        self._check_s = 0.0 if self._has_fallen else time.monotonic() + self._settings.check_s

    def _log_round(self) -> None:
        status = self._estimator.status()
        if isinstance(steps_db := status.get("gain_step_db"), list) and any(steps_db):
            event = "a receiver's gain stepped within the round; rates are for the later gain"
            self._step_log.warning(event, gain_step_db=steps_db)
        if status["fallbacks"] != self._fallbacks:
            self._fallbacks, error_db = status["fallbacks"], status["model_error_db"]
            event = "the sounded model misled; using the best probe"
            self._fallback_log.warning(event, model_error_db=error_db)


class TrackSource(ProbeSource):
    """Between rounds it takes the estimator's probes in place of checks, as often as that asks."""

    def __init__(
        self,
        config: Config,
        tracking: "Tracking",
        prober: Prober,
        surface: Surface,
        recorder: Recorder | None,
    ) -> None:
        super().__init__(config, tracking, prober, surface, recorder)
        self._tracking, self._round_log = tracking, Throttle(3, 10)
        self._asked_s = self._probe_s = 0.0
        self._hurries = False

    def take(self) -> Reading | None:
        if not (rest := self._tracking.rest):
            if self._channel is not None and not self._in_round:
                self._drops, self._end_s = self._drops + 1, 0.0
                self._round_log.warning("tracking cannot go on; sounding again")
            return super().take()
        if not self._prober.announced:
            # A rest stretches the probe's own time too, or it would mean little to a slow meter.
            due_s = self.received_s + rest * self._settings.check_s + (rest - 1) * self._probe_s
            if (now_s := time.monotonic()) < due_s and not self._hurries:
                self._show_decision(due_s)
                return None
            self._asked_s = now_s
        if reading := self._probe():
            self._probe_s = min(self.received_s - self._asked_s, self._settings.timeout_s)
            self._hurries = False
        return reading

    def retarget(self) -> None:
        self._hurries = True  # the next reading brings a decision under the new targets

    def status(self) -> dict[str, object]:
        stage = "tracking" if self._tracking.rest and self._channel else "probing"
        # All-off was last measured in the round, and the channel has moved on since.
        return super().status() | {"stage": stage, "gain_over_off_db": None}
