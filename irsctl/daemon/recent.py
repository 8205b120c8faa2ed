"""The most recent decisions: their averages and latency, the solver's pace, and the channel's."""

import struct
import time
from collections import deque
from typing import NamedTuple

import numpy as np

from irsctl.model.channel import Csi, Real
from irsctl.model.plan import Decision, PerUser, Subcarriers

RECENT_STATES = 2000
STAGES = "queue", "solve", "surface", "publish"

Spread = dict[str, float]  # `median` and `p99`, in milliseconds

_MOMENTS = len(STAGES) + 1
_BUSY_SHARE = 0.5
# The multipliers cope with a channel that changes by more than this within so many states.
_STILL_CHANGE, _STILL_STATES, _STILL_SAMPLES = 0.05, 25, 12
_STILL_SUBCARRIERS = 7


class Summary(NamedTuple):
    states: int
    recent_states: int
    power_w: float
    rate: list[float]
    latency_ms: Spread | None
    stage_latency_ms: dict[str, Spread] | None
    newest_s: float | None  # when the last decision was published
    interval: dict[str, object] | None = None  # of the decisions since the summary before


class RecentDecisions:
    """Written by the loop, and read by the status timer.

    It needs no lock, as writing a row and copying the rows each hold the interpreter's throughout.
    """

    def __init__(self, users: int) -> None:
        self.last: Decision | None = None
        self.subcarriers: Subcarriers | None = None
        self._users, self._row = users, struct.Struct(f"{_MOMENTS + 1 + users}d")
        self._rows = bytearray(RECENT_STATES * self._row.size)
        self._states = self._summarised = 0

    def add(self, decision: Decision, power_w: float, moments: tuple[float, ...]) -> None:
        """Keeps `decision`, so neither it nor its patterns may change afterwards.

        `moments` are when its state was received, taken up, solved, acknowledged and published.
        """
        at = self._states % RECENT_STATES * self._row.size
        self._row.pack_into(self._rows, at, *moments, power_w, *decision.rate)
        self.last = decision
        self._states += 1

    def correct(self, rate: PerUser) -> None:
        """Replace the rates of the last decision."""
        at = (self._states - 1) % RECENT_STATES * self._row.size + 8 * (_MOMENTS + 1)
        struct.pack_into(f"{len(rate)}d", self._rows, at, *rate)

    def summary(self) -> Summary:
        states = self._states  # before the copy, so that every row that counts is written
        if states == 0:
            return Summary(0, 0, 0.0, [0.0] * self._users, None, None, None)
        count = min(states, RECENT_STATES)
        columns = np.frombuffer(bytes(self._rows)).reshape(RECENT_STATES, -1)[:count].T.copy()
        moments, (power_w, *rate) = columns[:_MOMENTS], columns[_MOMENTS:].mean(axis=1).tolist()
        spans = np.empty((_MOMENTS, count), np.float32)  # sorts twice as fast
        np.subtract(moments[1:], moments[:-1], out=spans[:-1])
        np.subtract(moments[-1], moments[0], out=spans[-1])
        spans.sort()
        ranks = [(count - 1) // 2, (99 * count - 1) // 100]
        *stages, total = (
            {"median": round(median * 1e3, 4), "p99": round(p99 * 1e3, 4)}
            for median, p99 in spans[:, ranks].tolist()
        )
        by_stage = dict(zip(STAGES, stages, strict=True))
        newest_s = float(moments[-1].max())
        fresh = np.arange(max(self._summarised, states - count), states) % RECENT_STATES
        self._summarised, interval = states, _interval(columns[_MOMENTS + 1 :, fresh])
        return Summary(states, count, power_w, rate, total, by_stage, newest_s, interval)


def _interval(rates: Real) -> dict[str, object] | None:
    """`rates` has shape (K, decisions). A mean alone would hide a user who is served by turns."""
    if not rates.size:
        return None
    figures = {"rate": rates.mean(1), "lowest_rate": rates.min(1), "highest_rate": rates.max(1)}
    return {"decisions": rates.shape[1]} | {key: r.round(4).tolist() for key, r in figures.items()}


class SolverPace:
    """The loop times its solves, and the status timer asks for the verdict."""

    def __init__(self) -> None:
        # One tuple, so that the other thread never sees half of an update.
        self._clock: tuple[float, float | None] = 0.0, None  # seconds in all; start of this solve
        self._asked_s, self._total_when_asked_s, self._dropped = time.monotonic(), 0.0, 0
        self._behind = False

    def start(self) -> float:
        """Return the time."""
        self._clock = self._clock[0], (now_s := time.monotonic())
        return now_s

    def stop(self) -> float:
        """Return the time. It does no harm to stop twice."""
        (total_s, start_s), now_s = self._clock, time.monotonic()
        self._clock = total_s + now_s - (start_s or now_s), None
        return now_s

    def is_behind(self, dropped: int, has_waiting: bool) -> bool:
        """Return whether CSI has piled up or been skipped while solving took most of the time."""
        (total_s, start_s), now_s = self._clock, time.monotonic()
        total_s += now_s - (start_s or now_s)
        busy = total_s - self._total_when_asked_s > _BUSY_SHARE * (now_s - self._asked_s)
        self._behind = busy and (self._behind or has_waiting or dropped > self._dropped)
        self._asked_s, self._total_when_asked_s, self._dropped = now_s, total_s, dropped
        return self._behind


class Stillness:
    """Whether the channel changes too slowly for the multipliers to average over it."""

    def __init__(self) -> None:
        self._samples: deque[Csi] = deque(maxlen=_STILL_SAMPLES)
        self._states = 0

    def add(self, gains: Csi) -> None:
        if self._states % _STILL_STATES == 0:
            band = gains.reshape(len(gains), -1, gains.shape[-1])
            self._samples.append(band[:, :: band.shape[1] // _STILL_SUBCARRIERS or 1].copy())
        self._states += 1

    def is_still(self) -> bool:
        if len(self._samples) < _STILL_SAMPLES:
            return False
        samples = np.array(self._samples.copy(), np.complex128)
        samples /= np.maximum(np.abs(samples).max(axis=(0, 2, 3), keepdims=True), 1e-300)
        # A turn of a whole row changes no decision, and receivers add one to each packet.
        alike = np.abs((samples[1:] * samples[:-1].conj()).sum(axis=3)).sum(axis=2).mean(axis=0)
        power = (np.abs(samples) ** 2).sum(axis=(2, 3))
        power = (power[1:] + power[:-1]).mean(axis=0) / 2
        return bool((2 * (power - alike) <= _STILL_CHANGE * power).all())
