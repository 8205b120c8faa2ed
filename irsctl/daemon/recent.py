"""The most recent decisions: their averages, their latency, and whether the solver keeps up."""

import struct
import time
from typing import NamedTuple

import numpy as np

from irsctl.model.plan import Decision

RECENT_STATES = 2000
STAGES = "queue", "solve", "surface", "publish"

# When a state was received, taken up, solved and acknowledged, in monotonic seconds.
Moments = tuple[float, float, float, float]
Spread = dict[str, float]  # `median` and `p99`, in milliseconds

_COLUMNS = 9  # two powers, two rates, the moments and the time of publication
_ROW = struct.Struct(f"{_COLUMNS}d")
_ROW_BYTES, _write_row = _ROW.size, _ROW.pack_into


class Summary(NamedTuple):
    states: int
    recent_states: int
    power_w: float
    rate: list[float]
    latency_ms: Spread | None
    stage_latency_ms: dict[str, Spread] | None
    newest_s: float | None  # when the last decision was published


class RecentDecisions:
    """Written by the loop, and read by the status timer.

    It needs no lock, as writing a row and copying the rows each hold the interpreter's throughout.
    """

    def __init__(self) -> None:
        self.last: Decision | None = None
        self._rows = bytearray(RECENT_STATES * _ROW_BYTES)
        self._states = 0

    def add(self, decision: Decision, moments: Moments, published_s: float) -> None:
        """Keeps `decision`, so neither it nor its patterns may change afterwards."""
        # Spelt out, as starred arguments take twice as long.
        (power_0, power_1), (rate_0, rate_1) = decision.power_w, decision.rate
        received, taken, solved, shown = moments
        rows, at = self._rows, self._states % RECENT_STATES * _ROW_BYTES
        _write_row(
            rows, at, power_0, power_1, rate_0, rate_1, received, taken, solved, shown, published_s
        )
        self.last = decision
        self._states += 1

    def summary(self) -> Summary:
        states = self._states  # before the copy, so that every row that counts is written
        if states == 0:
            return Summary(0, 0, 0.0, [0.0, 0.0], None, None, None)
        count = min(states, RECENT_STATES)
        columns = np.frombuffer(bytes(self._rows)).reshape(-1, _COLUMNS)[:count].T.copy()
        power_0, power_1, *rate = (columns[:4].sum(axis=1) / count).tolist()
        spans = np.empty((len(STAGES) + 1, count), np.float32)  # sorts twice as fast
        np.subtract(columns[5:], columns[4:-1], out=spans[:-1])
        np.subtract(columns[-1], columns[4], out=spans[-1])
        spans.sort()
        ranks = [(count - 1) // 2, (99 * count - 1) // 100]
        *stages, total = (
            {"median": round(median * 1e3, 4), "p99": round(p99 * 1e3, 4)}
            for median, p99 in spans[:, ranks].tolist()
        )
        by_stage = dict(zip(STAGES, stages, strict=True))
        newest_s = float(columns[-1].max())
        return Summary(states, count, power_0 + power_1, rate, total, by_stage, newest_s)


_BUSY_SHARE = 0.5


class SolverPace:
    """The loop times its solves, and the status timer asks for the verdict."""

    def __init__(self) -> None:
        # One tuple, so that the other thread never sees half of an update.
        self._clock: tuple[float, float | None] = 0.0, None  # seconds in all; start of this solve
        self._asked_s, self._total_when_asked_s, self._dropped = time.monotonic(), 0.0, 0
        self._behind = False

    def start(self, now_s: float) -> None:
        self._clock = self._clock[0], now_s

    def stop(self, now_s: float) -> None:
        total_s, start_s = self._clock
        self._clock = total_s + now_s - (start_s or now_s), None

    def is_behind(self, dropped: int, has_waiting: bool) -> bool:
        """Return whether CSI has piled up or been skipped while solving took most of the time."""
        (total_s, start_s), now_s = self._clock, time.monotonic()
        total_s += now_s - (start_s or now_s)
        busy = total_s - self._total_when_asked_s > _BUSY_SHARE * (now_s - self._asked_s)
        self._behind = busy and (self._behind or has_waiting or dropped > self._dropped)
        self._asked_s, self._total_when_asked_s, self._dropped = now_s, total_s, dropped
        return self._behind
