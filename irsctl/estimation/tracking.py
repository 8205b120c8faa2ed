"""Tracking: after a round of sounding, follow the channel with probes that keep the link up.

An extended Kalman filter on each user's groups takes in every reading's power, and its phase if
it has one. A probe is the best pattern with a few groups changed: those that cost little and are
known least.
"""

import cmath
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from irsctl.errors import ConvexSolveFailed
from irsctl.estimation.fitting import on_one_thread
from irsctl.estimation.robust import NEPER_DB, aligned_patterns
from irsctl.estimation.sounding import Planner, Sounding, SoundingSetting
from irsctl.model.channel import Channel, Complex, Measured, Patterns, Reading, Real
from irsctl.model.plan import Allocation

_FLIPS = 2
_THRIFT = 2.5  # how much a flip's cost counts against what it tells
_CHEAP = 0.3  # of the mean cost; no flip counts as cheaper
_CHANCE = 0.6  # with less, some groups go unprobed for too long
_PROBES_PER_RIVAL, _HOPE = 4, 2.5  # the second is in standard deviations
_SURPRISES = 4  # in a row, as stray readings are worth no round
_MISSING = 0.1  # of a surprise
_PROBES_IN_DOUBT = 2000  # after a round that was doubted, as only another can clear that
_RESTATED_DB = 1.0
_MOST_PROBES_UNDECIDED = 4096
_MOST_LOSS_DB, _LOSS_STEP = 1.5, 0.25  # the second smooths it over the tests
_UNFORESEEN = 1.5  # what is shown loses at least so many times what the filter expects
# Cheap flips hardly show, so now and then a costly probe tests that the readings follow at all.
_PROBES_PER_TEST, _TEST_FALL, _LEAST_FALL, _FAILED_TESTS = 64, 0.3, 0.2, 3

# A channel's pace is the share of its power that is new after one `check_s`.
_FIRST_PACE, _LEAST_PACE, _MOST_PACE = 5e-4, 1e-6, 2e-2
_EASY_PACE, _TOO_FAST = 1e-4, 1e-2
_LONGEST_REST = 8.0
_PACE_STEP, _NOISE_STEP = 0.05, 0.02
# Variances of a reading's amplitude, as a share of its power.
_FIRST_NOISE, _LEAST_NOISE, _MOST_NOISE = 4e-3, 1e-5, 0.1
# Of the step that a receiver's own phase takes between probes, in radians squared.
_FIRST_WANDER, _LEAST_WANDER, _MOST_WANDER, _WANDER_STEP = 1e-3, 1e-6, 0.05, 0.1
_FIRST_ERROR = 0.1
_MEMORY = 0.2  # of the pace, at which a direct path's earlier strength is forgotten
_STRAY = 3.0  # standard deviations


class Allocator(Planner, Protocol):
    def allocate(self, gains: Real) -> Allocation:
        """Return the best powers for |e|^2, shape (K,)."""


class _Filter:
    """One user's gains, which drift at a pace that it learns, as it does the readings' noise."""

    def __init__(self, gains: Complex) -> None:
        """`gains` has shape (1 + G,)."""
        self._scale = float(np.abs(gains[1:]).mean() or np.abs(gains[0]) or 1.0)
        self._state = (gains / self._scale).view(np.float64)  # real and imaginary parts in turn
        self._covariance = np.zeros((len(self._state),) * 2)
        self._variances = self._covariance.reshape(-1)[:: len(self._state) + 1]
        self._direct_power = 0.0
        # Beside a strong direct path, powers show only the parts in phase with it. The parts
        # across are as large, and take their place as it turns.
        lean = np.mean((gains[1:] / self._scale) ** 2)
        across = np.array([1j * np.sqrt(lean)]).view(np.float64)
        self._covariance[2:, 2:] = np.kron(np.eye(len(gains) - 1), np.outer(across, across))
        self._variances += _FIRST_ERROR * self._powers()
        self._lag = np.zeros_like(self._state)  # where a filter with a higher pace would be ahead
        self._slope_power = 0.1
        self._turn, self._wander = 0j, _FIRST_WANDER  # the receiver's phase, once it is known
        self.pace, self.noise, self.loss_db = _FIRST_PACE, _FIRST_NOISE, 0.0

    @property
    def gains(self) -> Complex:
        return self._scale * self._state.view(np.complex128)

    @property
    def uses_phase(self) -> bool:
        return bool(self._turn) and self._wander <= _MOST_WANDER

    def ignores(self, before: Complex, after: Complex, amplitude: float) -> bool:
        """Whether |e| shows less than half of a clear fall that the model expects between paths."""
        high, low = np.abs(np.array([before, after]) @ self.gains)
        clear = high - low > high * max(_LEAST_FALL, _STRAY * math.sqrt(self.noise))
        return bool(clear and amplitude > (high + low) / 2)

    def drift(self, rest: float) -> None:
        share, powers = min(self.pace * rest, 0.5), self._powers()
        self._state *= math.sqrt(1 - share)
        self._covariance *= 1 - share
        self._variances += share * powers
        self._direct_power = powers[0] * (1 - _MEMORY * share)

    def hold_phase(self) -> None:
        """Drop the doubt about a common phase. No power shows it, so it would grow without end.

        It would then pass for doubt about |e|, and the readings would seem to have no noise.
        """
        turn = (1j * self._state.view(np.complex128)).view(np.float64)
        turn /= np.linalg.norm(turn) or 1.0
        spread = self._covariance @ turn
        half = np.outer(spread - turn * (turn @ spread) / 2, turn)
        self._covariance -= half + half.T

    def correct(self, paths: Complex, amplitude: float, most_db: float) -> bool:
        """Take in |e| under 1 and u, shape (1 + G,). If it is `most_db` off, only return False."""
        state, amplitude = self._state, amplitude / self._scale
        e = complex(paths @ state.view(np.complex128))
        expected = abs(e)
        along = paths.conj() * (e / expected if expected else 1)
        slope, across = along.view(np.float64), (1j * along).view(np.float64)
        spread = self._covariance @ slope
        doubt, sideways = float(slope @ spread), float(across @ self._covariance @ across)
        # An error across e lengthens it, which the slope alone misses near a null.
        bend = math.sqrt(expected**2 + sideways) - expected
        noise = self.noise * (expected**2 + doubt + sideways) + 2 * bend**2
        miss, variance = amplitude - expected - bend, doubt + noise + 1e-12
        limit, ratio = _STRAY * math.sqrt(variance), 10 ** (most_db / 20)
        if abs(miss) > limit and not expected / ratio < amplitude < expected * ratio:
            return False
        miss, gain = min(max(miss, -limit), limit), spread / variance
        state += miss * gain
        self._covariance -= np.outer(spread, spread) / variance

        # Up the likelihood's slope: a filter that is too slow keeps missing on the same side.
        ahead, excess = float(slope @ self._lag), miss**2 / variance - 1
        self._lag += (miss * noise / variance / 2 - ahead) * gain
        rise = (miss * ahead + excess * doubt / 4) / variance
        self._slope_power += (rise**2 - self._slope_power) / 50
        step = _PACE_STEP * rise / math.sqrt(self._slope_power + 1e-12)
        self.pace = min(max(self.pace * math.exp(step), _LEAST_PACE), _MOST_PACE)
        step = _NOISE_STEP * excess * (noise - 2 * bend**2) / variance
        self.noise = min(max(self.noise * math.exp(step), _LEAST_NOISE), _MOST_NOISE)
        return True

    def correct_phase(self, paths: Complex, value: complex) -> None:
        """Take in the phase of e, for what the receiver's own wandering leaves it worth."""
        gains = self._state.view(np.complex128)
        if not (value and (e := complex(paths @ gains))):
            return
        slope = (1j * (paths / e).conj()).view(np.float64)
        miss, known = cmath.phase(value / e * self._turn.conjugate()), bool(self._turn)
        spread = self._covariance @ slope
        doubt, wander = float(slope @ spread), self._wander
        variance = doubt + self.noise + wander
        excess = min(miss**2 / variance, _STRAY**2) - 1
        # The step is large while the misses are, or a low wander would take long to rise.
        step = _WANDER_STEP * excess * max(wander / variance, 0.2) * known
        self._wander = min(max(wander * math.exp(step), _LEAST_WANDER), math.pi)
        if not known or miss**2 > _STRAY**2 * variance or max(wander, doubt) > _MOST_WANDER:
            self._turn = cmath.rect(1, cmath.phase(value / e))
            return
        # The receiver's step is the same as a turn of all gains, which no power shows.
        turn = (1j * gains).view(np.float64)
        self._state += miss * spread / variance
        self._turn *= cmath.rect(1, miss * wander / variance)
        spread = spread + wander * turn
        self._covariance += wander * np.outer(turn, turn) - np.outer(spread, spread) / variance
        self._lag -= float(slope @ self._lag) * spread / variance

    def judge(self, paths: Complex, steps: Complex) -> None:
        """Update `loss_db`: what knowing each group would add to the pattern; as for `changes`."""
        mean, variance = self.changes(paths, steps)
        width = np.sqrt(np.maximum(variance, 1e-30))
        margin = np.abs(mean) / width
        worth = width * (np.exp(-(margin**2) / 2) / math.sqrt(2 * math.pi) - margin * ndtr(-margin))
        loss_db = NEPER_DB * math.log1p(worth.max(axis=1).sum())
        self.loss_db += _LOSS_STEP * (loss_db - self.loss_db)

    def rival(self, pattern: Patterns, reflection: Complex) -> Patterns | None:
        """Return a pattern far from this one, (G,), that may well be as good.

        Flips cannot tell the direct path from the others, so they miss that it has turned.
        """
        gains = self._state.view(np.complex128)
        patterns = np.vstack((pattern, aligned_patterns(gains, reflection)))
        paths = np.column_stack((np.ones(len(patterns)), reflection[patterns]))
        e = paths @ gains
        slopes = (paths.conj() * np.exp(1j * np.angle(e))[:, None]).view(np.float64)
        slopes -= slopes[0]
        width = np.sqrt(np.abs((slopes @ self._covariance * slopes).sum(axis=1)))
        hope = (np.abs(e) + _HOPE * width) * ((patterns != pattern).mean(axis=1) > 0.2)
        return patterns[hope.argmax()] if hope.max() > abs(e[0]) else None

    def changes(self, paths: Complex, steps: Complex) -> tuple[Real, Real]:
        """Return the mean and variance of what each step in u, (G, M), adds to |e|, over |e|."""
        gains = self._state.view(np.complex128)
        e = complex(paths @ gains) or 1.0
        real, imag = (steps / e).real, (steps / e).imag
        mixed = self._covariance.diagonal(1)[2::2, None]
        variance = real**2 * self._variances[2::2, None] + imag**2 * self._variances[3::2, None]
        return (steps * gains[1:, None] / e).real, variance - 2 * real * imag * mixed

    def _powers(self) -> Real:
        """Return each part's mean square: the same for all groups, and no less for the direct.

        A direct path that is in a fade moves as fast as it did before.
        """
        squares = self._state**2 + self._variances
        powers = np.full(len(squares), squares[2:].sum() / (len(squares) - 2))
        powers[:2] = max((squares[0] + squares[1]) / 2, powers[2], self._direct_power)
        return powers


class Tracking:
    """An `Estimator` that gives a channel when the best patterns change, or their gains do.

    Its probes depend only on its first number, its readings, and the planner at each `next_probe`.

    Args:
        sudden_db: by how much a served user's readings must miss the model for a new round.

    Attributes:
        rest: how many `check_s` should pass before the next probe; 0 within a round.
    """

    def __init__(
        self,
        setting: SoundingSetting,
        planner: Callable[[], Allocator],
        first_number: int,
        sudden_db: float,
    ) -> None:
        self._setting, self._current_planner, self._sudden_db = setting, planner, sudden_db
        self._planner, self._number = planner(), first_number
        self._sounding = Sounding(setting._replace(brief=True), lambda: self._planner, first_number)
        self._rng = np.random.default_rng(first_number)
        self._filters: list[_Filter] = []  # none within a round
        self._decided: Measured
        self._allocation: Allocation
        self._probe: Patterns  # this, like the patterns decided, has a state for each group
        self._served: list[int] = []
        self._surprises = [0.0] * setting.users
        self._followed = self._undecided = self._turn = 0
        self._is_test, self._failed_tests, self._lost = False, 0, False
        self.rest = 0.0

    def next_probe(self) -> Patterns:
        self._planner = self._current_planner()
        return self._expand(self._probe) if self._filters else self._sounding.next_probe()

    @on_one_thread
    def update(self, measurement: Reading) -> Channel | None:
        if not self._filters:
            channel = self._sounding.update(measurement)
            return channel and self._start(channel)
        if not self._follow(measurement.values.tolist()):
            self._filters, self.rest = [], 0.0
            self._sounding.next_probe()  # which starts the round, with the planner of this probe
            return None
        channel = self._decide(measurement.time_ns)
        self._choose_probe()
        return channel

    def status(self) -> dict[str, object]:
        return self._sounding.status() | {"rest": round(self.rest, 2)}

    def doubts(self) -> list[str]:
        filters, doubts = self._filters, self._sounding.doubts()
        if self._lost and not filters:
            return [*doubts, "tracking has lost the channel; a new round is under way"]
        served = [filters[user] for user in self._served] if filters else []
        remedy = "lower sounding.check_s, or use fewer groups"
        if any(follower.pace > _TOO_FAST for follower in served):
            doubts = [*doubts, f"the channel changes too fast to be tracked: {remedy}"]
        if any(_UNFORESEEN * follower.loss_db > _MOST_LOSS_DB for follower in served):
            cause = "the readings are too noisy for a channel that moves so fast"
            return [*doubts, f"the pattern may be over {_MOST_LOSS_DB} dB below the best: {cause}"]
        return doubts

    def _start(self, channel: Channel) -> Channel:
        assert channel.measured is not None
        grouping, (patterns, gains, _) = self._setting.grouping, channel.measured
        model = np.array(channel.gains, np.complex128)
        self._note(Measured(grouping.contract(patterns) if grouping else patterns, gains))
        self._filters = [_Filter(row) for row in (grouping.reduce(model) if grouping else model)]
        self._surprises, self._followed, self._failed_tests = [0.0] * self._setting.users, 0, 0
        self._choose_probe()
        return channel._replace(seq=self._number - 1)

    def _follow(self, values: list[complex]) -> bool:
        """Correct the model by a reading; return False if only a new round can."""
        paths, amplitudes = self._paths(self._probe), list(map(abs, values))
        if self._is_test:
            held = self._paths(self._decided.patterns[self._turn])
            aimed = list(filter(self._aims_at, self._served))
            for user in aimed:
                self._filters[user].judge(held, self._setting.reflection - held[1:, None])
            failed = any(self._filters[k].ignores(held, paths, amplitudes[k]) for k in aimed)
            self._failed_tests = self._failed_tests + 1 if failed else 0
        for user, (follower, amplitude) in enumerate(zip(self._filters, amplitudes, strict=True)):
            follower.drift(self.rest)
            if not follower.uses_phase:
                follower.hold_phase()
            # Under another user's pattern, a reading is near a null as often as not.
            watched = user in self._served and self._aims_at(user)
            if not math.isfinite(amplitude):
                self._surprises[user] += _MISSING * watched
                continue
            fits = follower.correct(paths, amplitude, self._sudden_db if watched else math.inf)
            if fits and self._setting.coherent:
                follower.correct_phase(paths, values[user])
            if watched:
                self._surprises[user] = 0 if fits else self._surprises[user] + 1
        self._followed += 1
        doubted = self._followed >= _PROBES_IN_DOUBT and bool(self._sounding.doubts())
        self._lost = max(self._surprises) >= _SURPRISES or self._failed_tests >= _FAILED_TESTS
        return not (self._lost or doubted)

    def _decide(self, time_ns: int) -> Channel | None:
        setting, decided = self._setting, self._decided
        model = np.array([follower.gains for follower in self._filters])
        try:
            patterns, failed = self._planner.patterns_for(model), False
        except ConvexSolveFailed:
            patterns, failed = decided.patterns, True
        gains = np.abs(model[:, 0] + (model[:, 1:] * setting.reflection[patterns]).sum(axis=1)) ** 2
        self._undecided += 1
        ratio = 10 ** (_RESTATED_DB / 10)
        if (
            np.array_equal(patterns, decided.patterns)
            and all(gains[k] / ratio <= decided.gains[k] <= gains[k] * ratio for k in self._served)
            and self._planner.allocate(decided.gains) == self._allocation  # the targets stand
            and self._undecided < _MOST_PROBES_UNDECIDED
        ):
            return None
        self._note(Measured(patterns, gains))
        spread = setting.grouping.spread(model) if setting.grouping else model
        measured = Measured(self._expand(patterns), gains, failed)
        return Channel(spread, self._number - 1, time_ns, measured)

    def _note(self, decided: Measured) -> None:
        self._allocation = self._planner.allocate(decided.gains)
        power_w = self._allocation.power_w
        served = [user for user, watts in enumerate(power_w) if watts > 0]
        self._decided, self._served = decided, served or list(range(len(power_w)))
        self._number, self._undecided = self._number + 1, 0

    def _choose_probe(self) -> None:
        patterns, reflection, served = (
            self._decided.patterns,
            self._setting.reflection,
            self._served,
        )
        tests, part = divmod(self._followed + 1, _PROBES_PER_TEST)
        self._is_test = bool(self._failed_tests or not part)
        if not self._failed_tests:
            self._turn = (self._turn + 1 if part else served[tests % len(served)]) % len(patterns)
        probe = self._probe = patterns[self._turn].copy()
        paths, steps = self._paths(probe), reflection - reflection[probe, None]
        users = [user for user in range(len(self._filters)) if self._aims_at(user)]
        users = [user for user in users if user in served] or users
        change, variance = np.sum([self._filters[k].changes(paths, steps) for k in users], axis=0)
        if self._is_test:
            groups = self._rng.permutation(len(probe))[: (len(probe) + 1) // 2]
            falls = -np.cumsum(change[groups].min(axis=1)) / len(users)
            groups = groups[: np.searchsorted(falls, _TEST_FALL) + 1]
            probe[groups] = change[groups].argmin(axis=1)
        elif (
            part % _PROBES_PER_RIVAL == 0
            and len(users) == 1
            and (rival := self._filters[users[0]].rival(probe, reflection)) is not None
        ):
            probe[:] = rival
        else:
            cost = np.abs(change)
            cost += _CHEAP * cost.min(axis=1, where=steps != 0, initial=1e9).mean() + 1e-30
            worth = np.log(np.maximum(variance, 1e-300)) - _THRIFT * np.log(cost)
            worth += _CHANCE * self._rng.gumbel(size=worth.shape)
            groups = np.argsort(-worth.max(axis=1))[:_FLIPS]
            probe[groups] = worth[groups].argmax(axis=1)
        pace = max(self._filters[user].pace for user in served)
        calm = all(self._surprises[user] < 1 for user in served)
        self.rest = min(max(_EASY_PACE / pace, 1.0), _LONGEST_REST) if calm else 1.0

    def _aims_at(self, user: int) -> bool:
        """Whether the probe is near this user's pattern."""
        return len(self._decided.patterns) == 1 or user == self._turn

    def _paths(self, pattern: Patterns) -> Complex:
        return np.concatenate(([1], self._setting.reflection[pattern]))

    def _expand(self, patterns: Patterns) -> Patterns:
        grouping = self._setting.grouping
        return grouping.expand(patterns) if grouping else patterns
