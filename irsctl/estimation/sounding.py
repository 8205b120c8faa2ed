"""Sounding in rounds: probe, fit, measure the best pattern, and fall back if the model misled."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from irsctl.errors import ConvexSolveFailed
from irsctl.estimation.fitting import on_one_thread
from irsctl.estimation.survey import Probing, Survey
from irsctl.estimation.trust import doubts_about, miss_db
from irsctl.estimation.waves import Aperture
from irsctl.model.channel import Channel, Complex, Measured, Patterns, Reading, Real
from irsctl.model.geometry import Geometry
from irsctl.model.layout import Grouping

_MOST_TRIES = 4
_SURPRISE_DB, _ODD_DB = 0.35, 1.0  # beyond the noise: fit again; read again
_RATE_NOISE_DB, _MOST_READINGS = 0.3, 15  # the chosen pattern's readings average to about the first
_FIGURES = "round_probes model_error_db uses_phase model missing outliers gain_step_db"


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
        geometry: if given, a fit of a few waves may save probes.
        brief: a rough channel will do, as tracking goes on to refine and judge it. A round that
            probed on against noise would take a moving channel for more of it, and never gain.
    """

    users: int
    reflection: Complex
    groups: int
    grouping: Grouping | None
    pattern_per_user: bool
    coherent: bool
    probes_per_group: float
    geometry: Geometry | None = None
    brief: bool = False


class Outcome(NamedTuple):
    """A round's groups' gains, shape (K, 1 + G), its patterns per group, and its status."""

    model: Complex
    measured: Measured
    fell_back: bool
    figures: dict[str, Any]
    doubts: list[str]


class Sounding:
    """An `Estimator` that gives a channel after each round. A round starts with `next_probe`.

    Its probes depend only on its number and its readings. `planner` is called as it starts.
    """

    def __init__(
        self, setting: SoundingSetting, planner: Callable[[], Planner], first_round: int = 0
    ) -> None:
        self._setting, self._planner, self._number = setting, planner, first_round
        self._round: Probing[Outcome] | None = None
        self._probe: Patterns
        self._survey: Survey
        self._fallbacks = 0
        self._doubts: list[str] = []
        self._last: dict[str, object] = dict.fromkeys(_FIGURES.split())
        geometry = setting.geometry
        self._aperture = (
            Aperture(geometry, setting.grouping) if geometry and setting.groups > 1 else None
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

    @on_one_thread
    def update(self, measurement: Reading) -> Channel | None:
        """In the channel, a group's path is shared out evenly among its elements."""
        assert self._round is not None, "a reading answers `next_probe`"
        try:
            self._probe = self._expand(self._round.send(measurement.values))
            return None
        except StopIteration as end:
            model, measured, fell_back, self._last, self._doubts = end.value
        self._fallbacks += fell_back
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

    def _run_round(self, planner: Planner) -> Probing[Outcome]:
        setting, rng = self._setting, np.random.default_rng(self._number)
        size = setting.users, setting.reflection, setting.groups, setting.probes_per_group
        survey = self._survey = Survey(*size, rng, brief=setting.brief)
        yield from survey.by_channel() if setting.coherent else survey.by_power(self._aperture)
        surveyed, each = survey.probes, setting.users if setting.pattern_per_user else 1
        tried = yield from _try_the_model(survey, planner)
        for user in range(0 if setting.brief else setting.users):
            yield from survey.check_floor(user)
        probes = [
            _Trial(np.tile(pattern, (each, 1)), [[row]] * setting.users)
            for row, pattern in enumerate(survey.patterns[:surveyed])
        ]
        choice = best_probe = _best(survey, planner, probes, surveyed=True)
        if tried:
            choice = modelled = _best(survey, planner, tried)
            rival = _best(survey, planner, [modelled, best_probe])
            # The best of many noisy readings flatters its probe, so it must win again, and clearly.
            if not np.array_equal(rival.patterns, modelled.patterns):
                rival = yield from _measure(survey, rival.patterns, thoroughly=True)
                choice = _best(survey, planner, [modelled, rival], clearly=True)

        is_probe = (choice.patterns == best_probe.patterns).all(axis=1)
        fell_back = (
            not tried or (is_probe & (choice.patterns != tried[0].patterns).any(axis=1)).any()
        )
        estimates, readings = survey.estimates, survey.readings
        figures = {
            "round_probes": survey.probes,
            "model_error_db": [round(estimate.error_db, 3) for estimate in estimates],
            "uses_phase": [estimate.model == "phases" for estimate in estimates],
            "model": "waves" if estimates[0].model == "waves" else "groups",
            "missing": [int(np.isnan(own).sum()) for own in survey.values.T],
            "outliers": [int(estimate.wild.sum()) for estimate in estimates],
            "gain_step_db": [round(own.step_db, 1) for own in readings],
        }
        gains = np.nan_to_num(_amplitudes(survey, choice)) ** 2
        measured = Measured(choice.patterns, gains, solver_failed=not tried)
        if setting.brief:
            survey.estimates = [estimate._replace(loss_db=0.0) for estimate in estimates]
        doubts = _doubts(survey, _best(survey, planner, tried) if tried else choice)
        return Outcome(survey.channels, measured, bool(fell_back), figures, doubts)


class _Trial(NamedTuple):
    """Patterns, shape (1 or K, G), and for each user the probes that showed its own."""

    patterns: Patterns
    rows: list[list[int]]


def _try_the_model(survey: Survey, planner: Planner) -> Probing[list[_Trial]]:
    """Measure the model's best patterns, and fit again while they surprise it."""
    tried: list[_Trial] = []
    for _ in range(_MOST_TRIES):
        try:
            patterns = planner.patterns_for(survey.channels)
        except ConvexSolveFailed:
            break
        if any(np.array_equal(patterns, trial.patterns) for trial in tried):
            break
        tried.append((yield from _measure(survey, patterns)))
        misses = _misses_db(survey, tried[-1])
        surprised = [
            user
            for user, (estimate, own) in enumerate(
                zip(survey.estimates, survey.readings, strict=True)
            )
            if misses[user] > _SURPRISE_DB + 2 * own.noise_db and estimate.model != "phases"
        ]
        for user in surprised:  # a reading near the optimum says the most about it
            survey.refit(user)
        if not surprised:
            break
    return tried


def _measure(survey: Survey, patterns: Patterns, *, thoroughly: bool = False) -> Probing[_Trial]:
    """Read each pattern as often as the noise asks for, and more often if it reads oddly."""
    noise_db = max(own.noise_db for own in survey.readings)
    times = min(max(int((noise_db / _RATE_NOISE_DB) ** 2), 3 if thoroughly else 1), _MOST_READINGS)
    distinct = {pattern.tobytes(): pattern for pattern in patterns}
    rows: dict[bytes, list[int]] = {key: [] for key in distinct}
    under = np.broadcast_to(patterns, (len(survey.estimates), patterns.shape[1]))
    trial = _Trial(patterns, [rows[pattern.tobytes()] for pattern in under])
    for key, pattern in distinct.items():
        rows[key] += yield from survey.read(pattern, times)
    for look in range(2):
        odd = ~(_misses_db(survey, trial) <= _ODD_DB + 2 * noise_db)
        odd &= [own.heard.any() for own in survey.readings]
        for key in dict.fromkeys(pattern.tobytes() for pattern in under[odd]):
            rows[key] += yield from survey.read(distinct[key], 2)
        if look and odd.any():
            yield from survey.check_gain()
    return trial


def _amplitudes(survey: Survey, trial: _Trial) -> Real:
    """Return each user's measured |e|, shape (K,); NaN for one who gave no reading."""
    return np.array(
        [own.under(rows) for own, rows in zip(survey.readings, trial.rows, strict=True)]
    )


def _predicted(survey: Survey, trial: _Trial) -> Real:
    reflections = survey.reflection[trial.patterns]
    return np.array(
        [
            own.predict(reflections[user % len(reflections)])
            for user, own in enumerate(survey.estimates)
        ]
    )


def _misses_db(survey: Survey, trial: _Trial) -> Real:
    figures = zip(
        survey.readings, _predicted(survey, trial), _amplitudes(survey, trial), strict=True
    )
    return np.abs([math.nan if math.isnan(each[2]) else miss_db(*each) for each in figures])


def _best(
    survey: Survey,
    planner: Planner,
    trials: list[_Trial],
    *,
    surveyed: bool = False,
    clearly: bool = False,
) -> _Trial:
    """Return the best as measured, the first on a tie. The model stands in for lost readings."""
    amplitudes = np.array([_amplitudes(survey, trial) for trial in trials])
    for user, estimate in enumerate(survey.estimates if surveyed else ()):
        amplitudes[np.flatnonzero(estimate.wild[: len(trials)]), user] = np.nan
    for row in np.flatnonzero(np.isnan(amplitudes).any(axis=1)):
        lost = np.isnan(amplitudes[row])
        amplitudes[row, lost] = _predicted(survey, trials[row])[lost]
    if clearly:
        margins_db = [min(2 * own.noise_db, _SURPRISE_DB) for own in survey.readings]
        amplitudes[1:] /= 10 ** (np.array(margins_db) / 20)
    if len(trials[0].patterns) == 1:
        return trials[planner.best_of(amplitudes**2)]
    own = [(user, trials[best]) for user, best in enumerate(amplitudes.argmax(axis=0))]
    patterns = np.array([trial.patterns[user] for user, trial in own])
    return _Trial(patterns, [trial.rows[user] for user, trial in own])


def _doubts(survey: Survey, trial: _Trial) -> list[str]:
    figures = zip(
        survey.readings, survey.estimates, trial.rows, _predicted(survey, trial), strict=True
    )
    return by_user([doubts_about(*each) for each in figures])


def by_user(doubts: list[list[str]]) -> list[str]:
    """Return each of the users' doubts once, with whose it is."""
    whose: dict[str, list[int]] = {}
    for user, own in enumerate(doubts):
        for doubt in own:
            whose.setdefault(doubt, []).append(user)
    if len(doubts) == 1:
        return list(whose)
    return [
        f"user{'s' * (len(users) > 1)} {', '.join(map(str, users))}: {doubt}"
        for doubt, users in whose.items()
    ]
