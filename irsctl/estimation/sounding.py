"""Sounding in rounds: probe, fit, measure the best pattern, and fall back if the model misled."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from irsctl.errors import ConvexSolveFailed
from irsctl.estimation.fitting import rms_error_db
from irsctl.estimation.survey import Probing, Survey
from irsctl.model.channel import Channel, Complex, Measured, Patterns, Reading, Real
from irsctl.model.layout import Grouping

_MOST_TRIES = 4
_SURPRISE_DB = 0.35


class Planner(Protocol):
    """What a round must know of the objective, to try the patterns that matter."""

    def patterns_for(self, model: Complex) -> Patterns:
        """Return patterns (1 or K, G) for groups' gains (K, 1 + G). Raises ConvexSolveFailed."""

    def best_of(self, gains: Real) -> int:
        """Return which row of measured |e|^2, shape (P, K), is worth most; the first on a tie."""


class SoundingSetting(NamedTuple):
    """
    Attributes:
        reflection: u per phase state, shape (M,).
        grouping: None if each of the `groups` is one element.
        coherent: whether readings have a phase.
    """

    users: int
    reflection: Complex
    groups: int
    grouping: Grouping | None
    pattern_per_user: bool
    coherent: bool
    probes_per_group: float


class Sounding:
    """An `Estimator` that gives a channel after each round. A round starts with `next_probe`.

    Its probes depend only on its number and its readings. `planner` is called as it starts.
    """

    def __init__(
        self, setting: SoundingSetting, planner: Callable[[], Planner], first_round: int = 0
    ) -> None:
        self._setting, self._planner, self._number = setting, planner, first_round
        self._round: Probing[tuple[Complex, Measured]] | None = None
        self._probe: Patterns
        self._survey: Survey
        self._fallbacks = 0
        self._doubts: list[str] = []
        self._last: dict[str, object] = dict.fromkeys(
            ("round_probes", "model_error_db", "uses_phase")
        )

    @property
    def probes_left(self) -> int:
        """The fewest that the round under way still takes, for a progress bar."""
        return 0 if self._round is None else self._survey.planned + 1

    def next_probe(self) -> Patterns:
        if self._round is None:
            self._round = self._run_round(self._planner())
            self._probe = self._expand(next(self._round))
        return self._probe

    def update(self, measurement: Reading) -> Channel | None:
        """In the channel, a group's path is shared out evenly among its elements."""
        assert self._round is not None, "a reading answers `next_probe`"
        try:
            self._probe = self._expand(self._round.send(measurement.values))
            return None
        except StopIteration as end:
            model, measured = end.value
        self._round, self._number, grouping = None, self._number + 1, self._setting.grouping
        measured = measured._replace(patterns=self._expand(measured.patterns))
        gains = grouping.spread(model) if grouping else model
        return Channel(gains, self._number - 1, measurement.time_ns, measured)

    def status(self) -> dict[str, object]:
        return {"fallbacks": self._fallbacks, **self._last}

    def doubts(self) -> list[str]:
        return self._doubts

    def _expand(self, patterns: Patterns) -> Patterns:
        grouping = self._setting.grouping
        return grouping.expand(patterns) if grouping else np.ascontiguousarray(patterns)

    def _run_round(self, planner: Planner) -> Probing[tuple[Complex, Measured]]:
        setting, rng = self._setting, np.random.default_rng(self._number)
        survey = self._survey = Survey(setting.users, setting.reflection, setting.groups, rng)
        by = survey.by_channel if setting.coherent else survey.by_power
        yield from by(setting.probes_per_group)
        each = setting.users if setting.pattern_per_user else 1
        probes = [
            Measured(np.tile(pattern, (each, 1)), gains)
            for pattern, gains in zip(survey.patterns, survey.gains, strict=True)
        ]
        tried = yield from _try_the_model(survey, planner)
        choice = best_probe = _best(planner, probes)
        if tried:
            modelled = _best(planner, tried)
            choice = _best(planner, [modelled, best_probe])
            if np.array_equal(choice.patterns, modelled.patterns):
                choice = modelled
            else:  # the best of many noisy readings flatters its probe, so it must win once more
                choice = _best(planner, [modelled, (yield from _measure(survey, choice.patterns))])

        is_probe = (choice.patterns == best_probe.patterns).all(axis=1)
        if not tried or (is_probe & (choice.patterns != tried[0].patterns).any(axis=1)).any():
            self._fallbacks += 1
        self._last = {
            "round_probes": len(survey.gains),
            "model_error_db": [round(error, 3) for error in survey.error_db],
            "uses_phase": survey.coherent,
        }
        return survey.channels, choice._replace(solver_failed=not tried)


def _try_the_model(survey: Survey, planner: Planner) -> Probing[list[Measured]]:
    """Measure the model's best patterns, and fit again while they surprise it."""
    tried: list[Measured] = []
    for tries_left in reversed(range(_MOST_TRIES)):
        try:
            patterns = planner.patterns_for(survey.channels)
        except ConvexSolveFailed:
            break
        if any(np.array_equal(patterns, choice.patterns) for choice in tried):
            break
        tried.append((yield from _measure(survey, patterns)))
        surprised = _surprised_users(survey, tried[-1])
        if not surprised or not tries_left:
            break
        for user in surprised:  # a reading near the optimum says the most about it
            survey.refit(user, thoroughly=True)
    return tried


def _measure(survey: Survey, patterns: Patterns) -> Probing[Measured]:
    readings: dict[bytes, Real] = {}
    for pattern in patterns:
        if pattern.tobytes() not in readings:
            readings[pattern.tobytes()] = yield from survey.read(pattern)
    under = [readings[pattern.tobytes()] for pattern in patterns]
    return Measured(patterns, under[0] if len(under) == 1 else np.diagonal(under).copy())


def _surprised_users(survey: Survey, choice: Measured) -> list[int]:
    """Return the users whose model, fitted to powers, missed their reading under `choice`."""
    surprised = []
    for user, coherent in enumerate(survey.coherent):
        predicted = survey.predict(choice.patterns[min(user, len(choice.patterns) - 1)])
        if rms_error_db(predicted[[user]], choice.gains[[user]]) > _SURPRISE_DB and not coherent:
            surprised.append(user)
    return surprised


def _best(planner: Planner, choices: list[Measured]) -> Measured:
    """Return the best as measured, and the first of them on a tie."""
    gains = np.array([choice.gains for choice in choices])
    if len(choices[0].patterns) == 1:
        return choices[planner.best_of(gains)]
    patterns = [choices[best].patterns[user] for user, best in enumerate(gains.argmax(axis=0))]
    return Measured(np.array(patterns), gains.max(axis=0))
