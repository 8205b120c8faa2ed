"""Scores each decision by what the board held, and the channel was, when it took effect."""

from bisect import bisect_right
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from sim_backend.board import Latch
from sim_backend.fading import Complex, FadingChannel
from sim_backend.scoring import Score, held_reflections, realised_rates

Value = TypeVar("Value")


@dataclass(frozen=True)
class Radio:
    """What turns a held pattern into an SNR.

    Attributes:
        reflection: u per state, shape (2^bits,).
        tdma_frame_s: the time over which dynamic TDMA serves both users of one decision.
    """

    channel: FadingChannel
    elements: int
    reflection: Complex
    noise_w: float
    tdma_frame_s: float


class _History(Generic[Value]):
    """The recent values of something that changes in steps."""

    _KEPT = 8192

    def __init__(self, first: Value) -> None:
        self._times, self._values = [0], [first]

    def add(self, time_ns: int, value: Value) -> None:
        self._times.append(time_ns)
        self._values.append(value)
        if len(self._times) > 2 * self._KEPT:
            del self._times[: self._KEPT], self._values[: self._KEPT]

    def at(self, time_ns: int) -> Value:
        return self._values[max(bisect_right(self._times, time_ns) - 1, 0)]


class Judge:
    """All times are Unix times in nanoseconds; the channel's own time starts at `start_ns`."""

    def __init__(self, radio: Radio, start_ns: int, *, sees_board: bool) -> None:
        self.score = Score()
        self._radio, self._start_ns, self._sees_board = radio, start_ns, sees_board
        self._held = _History(bytes(radio.elements))
        self._state = _History(0)
        self._pending: deque[Mapping[str, Any]] = deque()

    def change_channel(self, radio: Radio) -> None:
        self._radio = radio

    def note_state(self, time_ns: int, state: int) -> None:
        self.score.sent += 1
        self._state.add(time_ns, state)

    def note_latches(self, latches: Sequence[Latch]) -> None:
        for latch in latches:
            self._held.add(*latch)

    def note_decision(self, decision: Mapping[str, Any], received_ns: int) -> None:
        if self._start_ns <= decision["csi_time_ns"] <= received_ns:  # else not about our CSI
            self.score.latency_ms.append((received_ns - decision["csi_time_ns"]) / 1e6)
            self._pending.append(decision)

    def score_until(self, now_ns: int, most: int | None = None) -> None:
        """Score decisions that took effect by `now_ns`, whose latches must have been noted."""
        while self._pending and (most is None or self.score.decided < most):
            moments = self._moments(self._pending[0])
            if moments[1] > now_ns:
                return
            decision = self._pending.popleft()
            if not self._sees_board:
                self.score.add(decision, None)
                continue
            gain = self._gains(moments[0])
            if moments[1] != moments[0]:
                gain[1] = self._gains(moments[1])[1]
            self.score.add(decision, realised_rates(decision, gain))

    def _moments(self, decision: Mapping[str, Any]) -> tuple[int, int]:
        """Return when each user is scored: on publication, or amid a second TDMA slot."""
        published_ns, share = decision["time_ns"], decision["share"]
        if len(decision["patterns"]) == 1 or min(share) == 0:
            return published_ns, published_ns
        delay_s = (share[0] + share[1] / 2) * self._radio.tdma_frame_s
        return published_ns, published_ns + round(delay_s * 1e9)

    def channel(self, time_ns: int) -> Complex:
        """Return the true channel, shape (2, 1 + N)."""
        return self._radio.channel.at((time_ns - self._start_ns) / 1e9, self._state.at(time_ns))

    def received(self, time_ns: int, announced: Sequence[int] = ()) -> Complex:
        """Return each user's e under the pattern held; or, with no board in sight, `announced`."""
        radio, channel = self._radio, self.channel(time_ns)
        if self._sees_board:
            held = held_reflections(self._held.at(time_ns), radio.elements, radio.reflection)
        else:
            held = radio.reflection[list(announced)]
        return np.asarray(channel[:, 0] + (channel[:, 1:] * held).sum(axis=1))

    def _gains(self, time_ns: int) -> list[float]:
        return [abs(e) ** 2 / self._radio.noise_w for e in self.received(time_ns).tolist()]
