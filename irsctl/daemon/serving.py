"""What the loop does the same whether its channels are sent to it or sounded."""

import threading
import time
from abc import ABC, abstractmethod
from collections import deque

from irsctl.config import Config
from irsctl.config.schema import targets_of, with_targets
from irsctl.control.checkpoint import Checkpoint, Learnt
from irsctl.daemon.recent import Moments, RecentDecisions, SolverPace
from irsctl.feed.decisions import Publisher, encode_decision
from irsctl.feed.feed_socket import FeedSocket
from irsctl.logs import log
from irsctl.model.channel import Patterns
from irsctl.model.plan import Decision, PerUser
from irsctl.storage.recorder import Recorder
from irsctl.surface.surface import Surface

IDLE_MS = 50


class Serving(ABC):
    """One thread calls `serve_next`; the status timer reads the rest. Times are monotonic.

    Attributes:
        last_input_s: when the last state or answer was taken up.
        awaiting_since_s: since when the testbed has been waited for; None while it is not.
        recorder: set before the first call of `serve_next`, if the run is recorded.
    """

    inbox: FeedSocket

    def __init__(self, config: Config, surface: Surface, publisher: Publisher) -> None:
        self.config, self.surface, self._publisher = config, surface, publisher
        self.recent, self.pace = RecentDecisions(), SolverPace()
        self.last_input_s: float | None = None
        self.awaiting_since_s: float | None = time.monotonic()
        self.recorder: Recorder | None = None
        # Held while a decision is counted, so that other threads never see half of that.
        self._counting = threading.Lock()
        self._power_w = self._rate0 = self._rate1 = 0.0  # summed over all decisions
        self._reloads: deque[Config] = deque(maxlen=1)

    @abstractmethod
    def serve_next(self) -> None:
        """Make the next decisions, or look after the surface if there are none to make."""

    @property
    @abstractmethod
    def states(self) -> int:
        """How many decisions have been made."""

    @property
    @abstractmethod
    def at_best_effort(self) -> tuple[bool, ...]:
        """Per user, whether nothing more can be done for its minimum rate."""

    @property
    @abstractmethod
    def convex_faults(self) -> tuple[int, int]:
        """Searches that gave no pattern, and convex solves that were not used."""

    @property
    def cut_short(self) -> int:
        """How many searches the time budget has ended."""
        return 0

    def sounding_status(self) -> dict[str, object] | None:
        return None

    def checkpoint(self) -> Checkpoint:
        """Return what a later run needs to carry on. Any thread may call it."""
        with self._counting:
            return Checkpoint(
                states=self.states,
                power_w=self._power_w,
                rate=(self._rate0, self._rate1),
                multipliers=self._learnt(),
            )

    def resume(self, checkpoint: Checkpoint) -> None:
        """Carry on from an earlier run. Call it before `serve_next`."""
        self._power_w, (self._rate0, self._rate1) = checkpoint.power_w, checkpoint.rate
        self._resume(checkpoint)

    def reload(self, config: Config) -> None:
        """Have the loop take on the targets of `config` before it next plans. For any thread."""
        self._reloads.append(config)

    def lifetime_status(self) -> dict[str, object]:
        with self._counting:
            states = max(self.states, 1)
            rate = [self._rate0 / states, self._rate1 / states]
            return {"average_power_w": self._power_w / states, "average_rate": rate}

    def _learnt(self) -> Learnt | None:
        return None

    @abstractmethod
    def _resume(self, checkpoint: Checkpoint) -> None: ...

    @abstractmethod
    def _retarget(self, config: Config) -> None: ...

    def _take_reload(self) -> None:
        if not self._reloads:
            return
        targets = targets_of(self._reloads.pop())
        changed = targets != targets_of(self.config)
        if changed:
            with self._counting:
                self.config = with_targets(self.config, targets)
                self._retarget(self.config)
            if self.recorder:
                self.recorder.targets(targets)
        log.info("targets reloaded", changed=changed, from_index=self.states, **targets)

    def _add_to_totals(self, decision: Decision) -> None:
        power_w, rate = decision.power_w, decision.rate
        self._power_w += power_w[0] + power_w[1]
        self._rate0 += rate[0]
        self._rate1 += rate[1]

    def _push(self, patterns: Patterns, share: PerUser) -> bool:
        """Show the pattern that is needed first, once any second one is acknowledged too."""
        if has_two_slots(patterns, share):
            return self.surface.show(patterns[0], following=patterns[1])
        return self.surface.show(patterns[0 if share[0] > 0 else -1])

    def _publish(
        self, decision: Decision, index: int, csi_time_ns: int, moments: Moments, steps: int = 0
    ) -> float:
        """Send the decision out, and return when that was."""
        time_ns = time.time_ns()
        self._publisher.publish(
            encode_decision(decision, index=index, csi_time_ns=csi_time_ns, time_ns=time_ns)
        )
        published_s = time.monotonic()
        if self.recorder:
            self.recorder.decision(decision, index, time_ns, steps)
        self.recent.add(decision, moments, published_s)
        return published_s


def has_two_slots(patterns: Patterns, share: PerUser) -> bool:
    return len(patterns) == 2 and min(share) > 0
