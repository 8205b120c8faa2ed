"""Prediction: the channel as it will be when the pattern is in force.

All of a user's coefficients share one Doppler spectrum, which is learnt now and then by maximum
likelihood. Each state is then predicted by the Wiener filter for the very times at which the last
ones were measured, so messages may come unevenly or not at all.
"""

import math
import statistics
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from irsctl.estimation.estimator import AsSent
from irsctl.estimation.fit import on_one_thread
from irsctl.model.channel import LONGEST_DELAY_NS, Channel, Complex, Real, Size
from irsctl.model.doubts import Doubt

_Function = TypeVar("_Function", bound=Callable[..., Any])

_TAPS = 16
_WINDOW = 48  # the states that the spectrum is learnt from
_STATES_PER_DELAY = 4  # closer ones are predicted from, but not kept
_FIRST_LESSON, _LONGEST_BETWEEN_LESSONS = 16, 256
_FIRST_STEPS, _LATER_STEPS = 8, 2
_STATES_IN_MEAN = 4096
_MOST_COEFFICIENTS = 128  # to learn from; more add only time
_DELAYS_KEPT = 64

# Lags are in units of the usual time between kept states, and frequencies in turns per unit.
_BANDS, _LONGEST_LAG, _POINTS_PER_LAG = 96, 40, 16
_FREQUENCIES = (np.arange(_BANDS) - _BANDS // 2) / _BANDS
_LEAST_NOISE, _LARGEST_GAIN = 1e-5, 1e100
_MOST_UNEXPLAINED = 0.7
_SURPRISE = 10.0


class Predictor(AsSent):
    """An `Estimator` that passes a user's CSI on as sent while it cannot foresee it.

    Args:
        ahead_ns: how far to look beyond a state's time; None for the measured delay.
    """

    def __init__(self, size: Size, ahead_ns: int | None) -> None:
        users, width = size.users, size.coefficients // size.users
        self._ahead_ns, self._measures = ahead_ns or 0, ahead_ns is None
        self._delays_ns: deque[int] = deque(maxlen=_DELAYS_KEPT)
        self._states = np.zeros((_WINDOW, users, width), np.complex128)  # a ring
        self._times_ns = np.zeros(_WINDOW, np.int64)
        self._kept = self._unbroken = self._last_ns = 0
        self._next_lesson = _FIRST_LESSON
        self._spectrum = _Spectrum(users, width, size.subcarriers)
        self._used = np.zeros(users, np.bool_)
        self._untimed, self._strange_delays = False, 0
        self.update(Channel(self._states[0]))  # compiles

    def update(self, measurement: Channel) -> Channel:
        sent, seq, time_ns = measurement[:3]
        gains, spectrum = sent.astype(np.complex128, order="C"), self._spectrum
        time_ns %= 1 << 63
        taps = min(self._unbroken, _TAPS) if time_ns > self._last_ns and self._ahead_ns else 0
        _predict(
            gains if gains.ndim == 2 else gains.reshape(len(gains), -1),
            time_ns,
            self._ahead_ns,
            self._states,
            self._times_ns,
            self._kept,
            taps,
            spectrum.unit_ns,
            spectrum.correlation,
            spectrum.noise,
            spectrum.mean,
            spectrum.weight,
            self._used,
        )
        return Channel(gains, seq, measurement.time_ns, None, sent, self._ahead_ns)

    def review(self, channel: Channel, plan: object, in_force_ns: int) -> None:
        """Keep the state that was last decided, and now and then learn from those kept."""
        if self._measures:
            self._note_delay(in_force_ns - channel.time_ns)
        time_ns = channel.time_ns % (1 << 63)
        self._untimed = self._kept > 0 and time_ns == self._last_ns
        if time_ns <= self._last_ns:  # the sender's clock has stopped, or was set back
            self._unbroken = 0
        self._last_ns, newest_ns = time_ns, int(self._times_ns[(self._kept - 1) % _WINDOW])
        if self._unbroken and (time_ns - newest_ns) * (_STATES_PER_DELAY + 0.5) < self._ahead_ns:
            return
        place = self._kept % _WINDOW
        self._states[place] = np.reshape(
            channel.gains if channel.sent is None else channel.sent, self._states.shape[1:]
        )
        self._times_ns[place] = time_ns
        self._spectrum.count(self._states[place])
        self._kept, self._unbroken = self._kept + 1, self._unbroken + 1
        if self._kept >= self._next_lesson and self._unbroken >= _FIRST_LESSON:
            rows = np.arange(self._kept - min(self._unbroken, _WINDOW), self._kept) % _WINDOW
            self._spectrum.learn(self._states[rows], self._times_ns[rows])
            self._next_lesson = self._kept + min(self._kept // 2, _LONGEST_BETWEEN_LESSONS)

    def status(self) -> dict[str, object]:
        return {"ahead_ms": self._ahead_ns / 1e6, "predicted": self._used.tolist()}

    def doubts(self) -> list[Doubt]:
        if self._untimed:
            cause = "nothing can be predicted, as states share one time: send each with its own"
        elif self._strange_delays >= _FIRST_LESSON:
            cause = (
                'csi.predict_ms = "auto" cannot measure the delay, as the time_ns of the CSI is '
                "not on this host's clock: synchronise the clocks, or give a number"
            )
        else:
            return []
        return [Doubt("clock", cause)]

    def _note_delay(self, delay_ns: int) -> None:
        if not 0 <= delay_ns <= LONGEST_DELAY_NS:
            self._strange_delays += 1
            return
        self._strange_delays = 0
        self._delays_ns.append(delay_ns)
        self._ahead_ns = statistics.median_low(self._delays_ns)


class _Spectrum:
    """Each user's coefficients, less their mean and times their weight, as one Gaussian process.

    Attributes:
        mean, weight: shape (K, F (1 + N)).
        correlation: by lag, in steps of 1 / _POINTS_PER_LAG, shape (K, lags).
        noise: the power of the errors in the CSI, shape (K,); 0 for a user who is not foreseen.
    """

    def __init__(self, users: int, width: int, subcarriers: int) -> None:
        self._subcarriers = subcarriers
        self.mean, self.weight = np.zeros((users, width), np.complex128), np.zeros((users, width))
        self.correlation = np.zeros((users, _LONGEST_LAG * _POINTS_PER_LAG + 2), np.complex128)
        self.noise, self.unit_ns = np.zeros(users), 1.0
        self._bands, self._noise = np.zeros((users, _BANDS)), np.zeros(users)
        self._total, self._lessons, self._counted, self._in_mean = self.mean.copy(), 0, 0, 0
        lags = np.arange(self.correlation.shape[1]) / _POINTS_PER_LAG
        self._waves = np.exp(2j * np.pi * np.outer(_FREQUENCIES, lags))

    def count(self, state: Complex) -> None:
        """Every state counts towards the mean, as a line of sight takes long to stand out."""
        self._total += state
        self._counted += 1

    @on_one_thread
    def learn(self, states: Complex, times_ns: NDArray[np.int64]) -> None:
        """Take in states, shape (S, K, F (1 + N)), at times that rise."""
        gaps_ns = np.diff(times_ns)
        unit_ns = float(np.median(gaps_ns))
        if not 0.7 < unit_ns / self.unit_ns < 1.4 or not self._lessons:
            self.unit_ns, self._lessons = unit_ns, 0
        lags = (times_ns - times_ns[-1]) / self.unit_ns
        recent = lags > 1 - _BANDS  # the bands cannot tell longer lags from shorter ones
        states, lags = states[recent], lags[recent]
        total, counted = self._total, self._counted
        self._total, self._counted = np.zeros_like(total), 0
        if not np.abs([*states, total]).max() < _LARGEST_GAIN:  # whose square would overflow
            self.noise[:] = 0
            return
        self._lessons += 1
        self._in_mean = min(self._in_mean + counted, max(_STATES_IN_MEAN, counted))
        self.mean += (total - counted * self.mean) / self._in_mean
        varying = (states - self.mean).transpose(1, 0, 2)
        power = (varying.real**2 + varying.imag**2).mean(axis=1)
        # The direct path has a scale of its own. What stands still counts for nothing.
        rows = power.reshape(len(power), self._subcarriers, -1)
        rows[..., 1:] = rows[..., 1:].mean(axis=2, keepdims=True)
        self.weight = np.divide(1, power, out=np.zeros_like(power), where=power > 1e-290)
        step = -(-power.shape[1] // _MOST_COEFFICIENTS)
        while (
            self._subcarriers > 1 and math.gcd(step, rows.shape[2]) > 1
        ):  # or it sees few elements
            step += 1
        scaled = varying[..., ::step] * np.sqrt(self.weight[:, None, ::step])
        self._fit(scaled @ scaled.conj().mT / scaled.shape[2], lags)

    def _fit(self, covariance: Complex, lags: Real) -> None:
        """Raise the likelihood of the states' covariance, shape (K, S, S), by fixed-point steps."""
        # A little power everywhere lets a band that had died out come back.
        first = self._lessons == 1
        bands = self._bands + (1.0 if first else 1e-3) / _BANDS
        noise = self._noise + (0.01 if first else 0)
        waves, eye = np.exp(2j * np.pi * np.outer(lags, _FREQUENCIES)), np.eye(len(lags))
        for _ in range(_FIRST_STEPS if self._lessons < 4 else _LATER_STEPS):
            model = (waves * bands[:, None]) @ waves.conj().T + noise[:, None, None] * eye
            inverse = np.linalg.inv(model)
            seen = inverse @ covariance @ inverse
            found, expected = ((waves.conj() * (m @ waves)).real.sum(1) for m in (seen, inverse))
            bands = bands * np.maximum(found, 0) / expected
            noise = noise * np.einsum("kii->k", seen).real / np.einsum("kii->k", inverse).real
            noise = np.maximum(noise, _LEAST_NOISE)
        self._bands, self._noise = bands, noise
        self.correlation = bands @ self._waves
        # What the states before it leave unexplained of each state, from the Cholesky factor.
        unexplained = np.einsum("kii->ki", np.linalg.cholesky(model)).real[:, len(lags) // 2 :] ** 2
        foreseen = np.median(unexplained, axis=1) < _MOST_UNEXPLAINED * (bands.sum(axis=1) + noise)
        self.noise = noise * foreseen


def _compiled(function: _Function) -> _Function:
    try:
        return cast(_Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # no writable directory for the cache
        return cast(_Function, numba.njit(error_model="numpy")(function))


@_compiled
def _correlation_at(table: Complex, lag: float) -> complex:
    """By a parabola through three points. `lag` is from 0 to _LONGEST_LAG."""
    point = int(lag * _POINTS_PER_LAG + 0.5)
    part = lag * _POINTS_PER_LAG - point
    before = table[point - 1] if point else table[1].conjugate()
    slope, bend = table[point + 1] - before, table[point + 1] + before - 2 * table[point]
    return complex(table[point] + 0.5 * part * (slope + part * bend))


@_compiled
def _predict(
    gains: Complex,
    time_ns: int,
    ahead_ns: int,
    states: Complex,
    times_ns: NDArray[np.int64],
    kept: int,
    taps: int,
    unit_ns: float,
    correlation: Complex,
    noise: Real,
    mean: Complex,
    weight: Real,
    used: NDArray[np.bool_],
) -> None:
    """Replace the `gains` of each user who can be foreseen, and mark those in `used`."""
    ahead = ahead_ns / unit_ns
    while taps and (time_ns - times_ns[(kept - taps) % _WINDOW]) / unit_ns + ahead > _LONGEST_LAG:
        taps -= 1
    # The kept states from the oldest on, then the new one, and then the one to come.
    ages = np.zeros(taps + 2)
    for i in range(taps):
        ages[i] = (time_ns - times_ns[(kept - taps + i) % _WINDOW]) / unit_ns
    ages[taps + 1] = -ahead
    factor = np.zeros((taps + 2, taps + 2), np.complex128)
    width = gains.shape[1]
    surprise, coming = np.empty(width, np.complex128), np.empty(width, np.complex128)
    for user in range(len(gains)):
        used[user] = False
        if not taps or not noise[user]:
            continue
        # Their covariance as L D L^H, with D on the diagonal.
        for i in range(taps + 2):
            for j in range(i + 1):
                rest = _correlation_at(correlation[user], ages[j] - ages[i])
                for m in range(j):
                    rest -= factor[m, i] * factor[j, m].conjugate()
                if i == j:
                    factor[i, i] = max(rest.real, 0.0) + noise[user]
                else:
                    factor[j, i], factor[i, j] = rest, rest * (1 / factor[j, j].real)
        # The last two rows of L become the filters for the state to come, and for the new one.
        for last in range(taps + 1, taps - 1, -1):
            for j in range(last - 1, -1, -1):
                for m in range(j + 1, last):
                    factor[last, j] -= factor[last, m] * factor[m, j]
        new, level = gains[user], mean[user]
        of_new = factor[taps + 1, taps]
        for n in range(width):
            surprise[n], coming[n] = new[n] - level[n], level[n] + of_new * (new[n] - level[n])
        for i in range(taps):
            old = states[(kept - taps + i) % _WINDOW, user]
            for_new, for_coming = factor[taps, i], factor[taps + 1, i]
            for n in range(width):
                surprise[n] -= for_new * (old[n] - level[n])
                coming[n] += for_coming * (old[n] - level[n])
        # A filter rings after a sudden change, so paths that made one are left as they were sent.
        most, total = _SURPRISE * factor[taps, taps].real, 0.0
        for n in range(1, width):
            total += weight[user, n] * (surprise[n].real ** 2 + surprise[n].imag ** 2)
        if total < most * (width - 1):
            used[user] = True
            first = 0 if weight[user, 0] * abs(surprise[0]) ** 2 < most else 1
            for n in range(first, width):
                new[n] = coming[n]
