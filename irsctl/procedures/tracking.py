"""Tracking: after a round of sounding, follow the channel with probes that keep the link up.

An extended Kalman filter on each user's groups takes in every reading's power, and its phase if
it has one. A probe is the best pattern with a few groups changed: those that cost little and are
known least.
"""

import itertools
import math
from collections import deque
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from irsctl.errors import ConvexSolveFailed
from irsctl.estimation.kalman import ChannelFilter
from irsctl.estimation.search import path_weights
from irsctl.estimation.trust import LOST, assess_filter
from irsctl.model.channel import Channel, Complex, Patterns, Real
from irsctl.model.response import combined
from irsctl.procedures.probes import Show
from irsctl.procedures.rounds import Allocator, Round, as_channel
from irsctl.procedures.sounding import Endless, Report, reported_round
from irsctl.procedures.survey import Setting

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
# Cheap flips hardly show, so now and then a costly probe tests that the readings follow at all.
_PROBES_PER_TEST, _TEST_FALL, _FAILED_TESTS = 64, 0.3, 3

_EASY_PROCESS_NOISE = 1e-4
_LONGEST_REST = 8.0


def track(
    setting: Setting, planner: Allocator, first: int, sudden_db: float, report: Report
) -> Endless:
    """Give a channel whenever the best patterns change, or their gains do.

    Args:
        sudden_db: by how much a served user's readings must miss the model for a new round.
    """
    rng = np.random.default_rng(first)
    for seed in itertools.count(first):
        found = yield from reported_round(setting._replace(brief=True), planner, seed, report)
        yield from _follow(_Tracker(found, planner, sudden_db, rng), found, report)


def _follow(
    tracker: "_Tracker", found: Round, report: Report
) -> Generator[Show | Channel, Complex, None]:
    """Go on until only a new round can help. The meter lags as it did in the round."""
    series, of_round = found.probes.series, report.doubts
    lates, settling = [own.late for own in series], found.probes.settling
    can_clear = any(doubt.code not in ("late", "smoothed") for doubt in of_round)
    probes, answers = deque[_Probe](), deque[Complex]()
    while not (can_clear and tracker.followed >= _PROBES_IN_DOUBT):
        probes.append(probe := tracker.next_probe())
        report.rest, pattern = probe.rest, found.probes.expand(probe.pattern)
        for _ in range(settling):
            yield Show(pattern, "wait", probe.turn)
        answers.append((yield Show(pattern, entry=probe.turn)))
        if len(probes) <= max(lates):
            continue
        values = np.array([answers[late][user, 0] for user, late in enumerate(lates)])
        answers.popleft()
        if not tracker.take(probes.popleft(), values):
            report.doubts = [*of_round, LOST]
            return
        report.doubts = of_round + [
            doubt._replace(receiver=user)
            for user in tracker.served
            for doubt in assess_filter(tracker.filters[user])
        ]
        if channel := tracker.decide():
            yield channel


class _Probe(NamedTuple):
    """A pattern, shape (G,), shown in place of row `turn` of those decided, which was `held`.

    Attributes:
        rest: how many `check_s` pass before it.
        is_test: whether it should read clearly lower.
    """

    pattern: Patterns
    held: Patterns
    turn: int
    rest: float
    is_test: bool


class _Tracker:
    """The users' filters, and the patterns, shape (1 or K, G), that were last decided on."""

    def __init__(
        self, found: Round, planner: Allocator, sudden_db: float, rng: np.random.Generator
    ) -> None:
        self._setting, self._planner, self._sudden_db = found.setting, planner, sudden_db
        self._reflection, self._rng = found.setting.reflection, rng
        self.filters = [ChannelFilter(gains, self._reflection) for (gains,) in found.model()]
        self._surprises = [0.0] * len(self.filters)
        self.followed = self._chosen = self._turn = self._failed_tests = 0
        self._note(found.patterns, found.gains(found.patterns)[:, 0])

    def take(self, probe: _Probe, values: Complex) -> bool:
        """Correct the filters by a reading, shape (K,); return False if only a new round can."""
        paths, held = path_weights(self._reflection, np.array([probe.pattern, probe.held]))
        amplitudes, watched = np.abs(values).tolist(), self._near(probe.turn, self.served)
        is_far = bool(np.count_nonzero(probe.pattern != probe.held) > _FLIPS)
        if probe.is_test:
            failed = any(self.filters[k].misses_fall(held, paths, amplitudes[k]) for k in watched)
            self._failed_tests = self._failed_tests + 1 if failed else 0
        for user, (own, amplitude) in enumerate(zip(self.filters, amplitudes, strict=True)):
            own.predict(probe.rest)
            if not math.isfinite(amplitude):
                self._surprises[user] += _MISSING * (user in watched)
                continue
            # Under another user's pattern, a reading is near a null as often as not.
            fits = own.correct(paths, amplitude, self._sudden_db if user in watched else math.inf)
            if fits and self._setting.coherent:
                own.correct_phase(paths, complex(values[user]))
            if fits and user in watched:
                own.note_probe(held, paths, 1 / probe.rest, is_far)
            if user in watched:
                self._surprises[user] = 0 if fits else self._surprises[user] + 1
        self.followed += 1
        return max(self._surprises) < _SURPRISES and self._failed_tests < _FAILED_TESTS

    def decide(self) -> Channel | None:
        """Return a channel if there is news."""
        model = np.array([own.gains for own in self.filters])
        try:
            patterns, failed = self._planner.patterns_for(model[:, None]), False
        except ConvexSolveFailed:
            patterns, failed = self._patterns, True
        gains = np.abs(combined(model, self._reflection[patterns])) ** 2
        self._undecided += 1
        ratio = 10 ** (_RESTATED_DB / 10)
        if (
            np.array_equal(patterns, self._patterns)
            and all(gains[k] / ratio <= self._gains[k] <= gains[k] * ratio for k in self.served)
            and self._planner.allocate(self._gains) == self._allocation  # the targets stand
            and self._undecided < _MOST_PROBES_UNDECIDED
        ):
            return None
        self._note(patterns, gains)
        return as_channel(self._setting, model[:, None], patterns, gains[:, None], failed=failed)

    def next_probe(self) -> _Probe:
        served, self._chosen = self.served, self._chosen + 1
        tests, part = divmod(self._chosen, _PROBES_PER_TEST)
        if not self._failed_tests:
            turn = self._turn + 1 if part else served[tests % len(served)]
            self._turn = turn % len(self._patterns)
        held, is_test = self._patterns[self._turn], bool(self._failed_tests or not part)
        users = self._near(self._turn, served) or [self._turn]
        pattern = None
        if not is_test and part % _PROBES_PER_ALTERNATIVE == 0 and len(users) == 1:
            pattern = self.filters[users[0]].alternative(held)
        if pattern is None:
            pattern = self._changed(held, users, costly=is_test)
        process_noise = max(self.filters[user].process_noise for user in served)
        is_calm = all(self._surprises[user] < 1 for user in served)
        rest = min(max(_EASY_PROCESS_NOISE / process_noise, 1.0), _LONGEST_REST) if is_calm else 1.0
        return _Probe(pattern, held, self._turn, rest, is_test)

    def _changed(self, held: Patterns, users: list[int], *, costly: bool) -> Patterns:
        """Change a few groups that cost little and are known least, or enough for a clear fall."""
        pattern, reflection = held.copy(), self._reflection
        paths, steps = path_weights(reflection, held), reflection - reflection[held, None]
        change, variance = np.sum([self.filters[k].changes(paths, steps) for k in users], axis=0)
        if costly:
            groups = self._rng.permutation(len(held))[: (len(held) + 1) // 2]
            falls = -np.cumsum(change[groups].min(axis=1)) / len(users)
            groups = groups[: np.searchsorted(falls, _TEST_FALL) + 1]
            pattern[groups] = change[groups].argmin(axis=1)
            return pattern
        cost = np.abs(change)
        cost += _CHEAP * cost.min(axis=1, where=steps != 0, initial=1e9).mean() + 1e-30
        worth = np.log(np.maximum(variance, 1e-300)) - _THRIFT * np.log(cost)
        worth += _CHANCE * self._rng.gumbel(size=worth.shape)
        groups = np.argsort(-worth.max(axis=1))[:_FLIPS]
        pattern[groups] = worth[groups].argmax(axis=1)
        return pattern

    def _note(self, patterns: Patterns, gains: Real) -> None:
        self._patterns, self._gains, self._undecided = patterns, gains, 0
        self._allocation = self._planner.allocate(gains)
        served = [user for user, watts in enumerate(self._allocation.power_w) if watts > 0]
        self.served = served or list(range(len(gains)))

    def _near(self, turn: int, users: list[int]) -> list[int]:
        """Return those of the users whose pattern that row is."""
        return [user for user in users if len(self._patterns) == 1 or user == turn]
