"""Tracking: after a round of sounding, follow the channel with probes that keep the link up.

An extended Kalman filter on each user's groups takes in every reading's power, and its phase if
it has one. A probe is the best pattern with a few groups changed: those that cost little and are
known least.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from irsctl.errors import ConvexSolveFailed
from irsctl.estimation.fitting import on_one_thread
from irsctl.estimation.kalman import ChannelFilter
from irsctl.estimation.sounding import Planner, Sounding, SoundingSetting
from irsctl.model.channel import Channel, Complex, Measured, Patterns, Reading, Real
from irsctl.model.plan import Allocation

_FLIPS = 2
_THRIFT = 2.5  # how much a flip's cost counts against what it tells
_CHEAP = 0.3  # of the mean cost; no flip counts as cheaper
_CHANCE = 0.6  # with less, some groups go unprobed for too long
_PROBES_PER_ALTERNATIVE = 4
_SURPRISES = 4  # in a row, as outliers are worth no round
_MISSING = 0.1  # of a surprise
_PROBES_IN_DOUBT = 2000  # after a round that was doubted, as only another can clear that
_RESTATED_DB = 1.0
_MOST_PROBES_UNDECIDED = 4096
_MOST_LOSS_DB, _LOSS_MARGIN_DB = 1.5, 0.25  # the second is for the error of its estimate
# Cheap flips hardly show, so now and then a costly probe tests that the readings follow at all.
_PROBES_PER_TEST, _TEST_FALL, _FAILED_TESTS = 64, 0.3, 3

_EASY_PROCESS_NOISE, _TOO_MUCH_PROCESS_NOISE = 1e-4, 1e-2
_LONGEST_REST = 8.0


class Allocator(Planner, Protocol):
    def allocate(self, gains: Real) -> Allocation:
        """Return the best powers for |e|^2, shape (K,)."""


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
        self._filters: list[ChannelFilter] = []  # none within a round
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
        if any(follower.process_noise > _TOO_MUCH_PROCESS_NOISE for follower in served):
            doubts = [*doubts, f"the channel changes too fast to be tracked: {remedy}"]
        worst = max(served, key=lambda follower: follower.loss_db, default=None)
        if worst and worst.loss_db > _MOST_LOSS_DB - _LOSS_MARGIN_DB:
            cause = "the readings are too noisy for a channel that moves so fast"
            if worst.probe_cost_db > 2 / 3 * worst.loss_db:
                cause = "the probes cost most of that; use more groups"
            return [*doubts, f"the pattern may be over {_MOST_LOSS_DB} dB below the best: {cause}"]
        return doubts

    def _start(self, channel: Channel) -> Channel:
        assert channel.measured is not None
        grouping, (patterns, gains, _) = self._setting.grouping, channel.measured
        model = np.array(channel.gains, np.complex128)
        self._note(Measured(grouping.contract(patterns) if grouping else patterns, gains))
        rows = grouping.reduce(model) if grouping else model
        self._filters = [ChannelFilter(row, self._setting.reflection) for row in rows]
        self._surprises, self._followed, self._failed_tests = [0.0] * self._setting.users, 0, 0
        self._choose_probe()
        return channel._replace(seq=self._number - 1)

    def _follow(self, values: list[complex]) -> bool:
        """Correct the model by a reading; return False if only a new round can."""
        paths, amplitudes = self._paths(self._probe), list(map(abs, values))
        held = self._paths(self._decided.patterns[self._turn])
        is_far = bool(np.count_nonzero(paths != held) > _FLIPS)
        if self._is_test:
            aimed = filter(self._aims_at, self._served)
            failed = any(self._filters[k].misses_fall(held, paths, amplitudes[k]) for k in aimed)
            self._failed_tests = self._failed_tests + 1 if failed else 0
        for user, (follower, amplitude) in enumerate(zip(self._filters, amplitudes, strict=True)):
            follower.predict(self.rest)
            # Under another user's pattern, a reading is near a null as often as not.
            watched = user in self._served and self._aims_at(user)
            if not math.isfinite(amplitude):
                self._surprises[user] += _MISSING * watched
                continue
            fits = follower.correct(paths, amplitude, self._sudden_db if watched else math.inf)
            if fits and self._setting.coherent:
                follower.correct_phase(paths, values[user])
            if fits and watched:
                follower.note_probe(held, paths, 1 / self.rest, is_far)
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
            part % _PROBES_PER_ALTERNATIVE == 0
            and len(users) == 1
            and (alternative := self._filters[users[0]].alternative(probe)) is not None
        ):
            probe[:] = alternative
        else:
            cost = np.abs(change)
            cost += _CHEAP * cost.min(axis=1, where=steps != 0, initial=1e9).mean() + 1e-30
            worth = np.log(np.maximum(variance, 1e-300)) - _THRIFT * np.log(cost)
            worth += _CHANCE * self._rng.gumbel(size=worth.shape)
            groups = np.argsort(-worth.max(axis=1))[:_FLIPS]
            probe[groups] = worth[groups].argmax(axis=1)
        process_noise = max(self._filters[user].process_noise for user in served)
        calm = all(self._surprises[user] < 1 for user in served)
        self.rest = (
            min(max(_EASY_PROCESS_NOISE / process_noise, 1.0), _LONGEST_REST) if calm else 1.0
        )

    def _aims_at(self, user: int) -> bool:
        """Whether the probe is near this user's pattern."""
        return len(self._decided.patterns) == 1 or user == self._turn

    def _paths(self, pattern: Patterns) -> Complex:
        return np.concatenate(([1], self._setting.reflection[pattern]))

    def _expand(self, patterns: Patterns) -> Patterns:
        grouping = self._setting.grouping
        return grouping.expand(patterns) if grouping else patterns
