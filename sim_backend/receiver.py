"""What real receivers do to their readings."""

from collections import deque
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from sim_backend.fading import Complex

_FAULTS = 102  # apart from the other random streams
_MOST_DRIFT_DB = 200  # so that no run is long enough to overflow


class Flaws(Protocol):
    """The keys of [sim.readings], as in docs/simulator.md."""

    late: int
    constant: bool
    missing: float
    sentinel: float
    sentinel_dbm: float
    jump: float
    jump_db: float
    step_after: int | None
    step_db: float
    whole_db: bool
    noise_floor_dbm: float | None
    least_dbm: float | None
    most_dbm: float | None
    random_phase: bool
    timing_samples: float
    running_mean: float
    mean_of: int
    refresh_every: int
    stuck_after: int | None
    blank_after: int | None
    drift_db: float
    blocked_for: int
    blocked_db: float
    unsigned: bool


class Receiver:
    """Turns each user's true e, shape (K, [F]), into what is reported: NaN for a missed reading.

    Args:
        sent_dbm: the transmit power, to which e is relative.
        noise_db: the standard deviation of each reading.
    """

    def __init__(self, flaws: Flaws, sent_dbm: float, noise_db: float, seed: int) -> None:
        self._flaws, self.sent_dbm, self._noise_db = flaws, sent_dbm, noise_db
        self._rng = np.random.default_rng([seed, _FAULTS])
        self._buffer: deque[Complex] = deque(maxlen=flaws.late + 1)
        self._powers_mw: deque[NDArray[np.float64]] = deque(maxlen=flaws.mean_of)
        self._mean_dbm: NDArray[np.float64] | None = None
        self._answer: Complex
        self._count = 0

    def read(self, received: Complex) -> Complex:
        flaws = self._flaws
        if not (flaws.constant and self._buffer):
            self._buffer.append(received)
        is_due = self._count % flaws.refresh_every == 0
        self._count += 1
        if self._is_past(flaws.blank_after):
            return np.full(received.shape, np.nan, np.complex128)
        if is_due and not self._is_past(flaws.stuck_after):
            self._answer = self._measure(self._buffer[0])
        return self._answer.copy()

    def _is_past(self, readings: int | None) -> bool:
        return readings is not None and self._count > readings

    def _measure(self, received: Complex) -> Complex:
        flaws, rng = self._flaws, self._rng
        if not self._is_past(flaws.blocked_for):
            received = received * 10 ** (-flaws.blocked_db / 20)
        reported = self._read_band(received) if received.ndim == 2 else self._read_level(received)
        if flaws.random_phase:
            reported = (reported.T * np.exp(2j * np.pi * rng.random(len(received)))).T
        return reported

    def _read_band(self, received: Complex) -> Complex:
        """Each subcarrier has its own noise, and the other flaws act on a packet's mean power."""
        flaws, rng, count = self._flaws, self._rng, received.shape[1]
        errors, floor = rng.normal(size=(2, *received.shape, 2)) @ [1, 1j]
        noisy = received * np.exp(errors * self._noise_db * np.log(10) / 20)
        if flaws.noise_floor_dbm is not None:
            noisy += floor * np.sqrt(10 ** ((flaws.noise_floor_dbm - self.sent_dbm) / 10) / 2)
        level = np.sqrt(np.mean(np.abs(noisy) ** 2, axis=1)) + 1e-50
        gain = np.abs(self._read_level(level + 0j, noisy=False)) / level
        late = rng.uniform(-1, 1, (len(level), 1)) * flaws.timing_samples
        slope = np.exp(-2j * np.pi * late * (np.arange(count) - count // 2) / count)
        return np.asarray(noisy * gain[:, None] * slope)

    def _read_level(self, received: Complex, *, noisy: bool = True) -> Complex:
        flaws, rng = self._flaws, self._rng
        power_mw = np.maximum(np.abs(received), 1e-50) ** 2 * 10 ** (self.sent_dbm / 10)
        if noisy and flaws.noise_floor_dbm is not None:
            power_mw = power_mw + 10 ** (flaws.noise_floor_dbm / 10)
        error_db, turn_db = rng.normal(scale=self._noise_db * noisy, size=(2, len(received)))
        jumps, sign, sentinel, missing = rng.random((4, len(received)))
        level_dbm = 10 * np.log10(power_mw) + error_db
        level_dbm += np.where(jumps < flaws.jump, np.sign(sign - 0.5) * flaws.jump_db, 0)
        if self._is_past(flaws.step_after):
            level_dbm += flaws.step_db
        drift_db = flaws.drift_db * (self._count - 1) / 100
        level_dbm += min(max(drift_db, -_MOST_DRIFT_DB), _MOST_DRIFT_DB)
        level_dbm = self._smooth(level_dbm)
        if flaws.whole_db:
            level_dbm = np.round(level_dbm)
        if flaws.least_dbm is not None:
            level_dbm = np.maximum(level_dbm, flaws.least_dbm)
        if flaws.most_dbm is not None:
            level_dbm = np.minimum(level_dbm, flaws.most_dbm)
        level_dbm[sentinel < flaws.sentinel] = flaws.sentinel_dbm
        level_dbm[missing < flaws.missing] = np.nan
        if flaws.unsigned:
            level_dbm = np.abs(level_dbm)
        # The phase is as uncertain as the amplitude.
        phase = np.exp(1j * (np.angle(received) + turn_db * np.log(10) / 20))
        return np.asarray(10 ** ((level_dbm - self.sent_dbm) / 20) * phase)

    def _smooth(self, level_dbm: NDArray[np.float64]) -> NDArray[np.float64]:
        """The means are kept inside the meter, before it rounds, clips or drops a reading."""
        flaws = self._flaws
        if flaws.mean_of > 1:
            self._powers_mw.append(10 ** (level_dbm / 10))
            level_dbm = 10 * np.log10(np.mean(self._powers_mw, axis=0))
        if flaws.running_mean and self._mean_dbm is not None:
            level_dbm = level_dbm + flaws.running_mean * (self._mean_dbm - level_dbm)
        self._mean_dbm = level_dbm
        return level_dbm.copy()

    def power_dbm(self, received: Complex) -> NDArray[np.float64]:
        """Return a reading of power alone. It is rounded a little, so that whole dB stay whole."""
        return np.asarray(np.round(self.sent_dbm + 20 * np.log10(np.abs(self.read(received))), 10))
