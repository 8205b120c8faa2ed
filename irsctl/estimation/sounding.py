"""One round: probe, fit, choose a pattern, measure it, and fall back if the model misled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irsctl.config import Config
from irsctl.errors import ConvexSolveFailed
from irsctl.estimation.fitting import combined, fit_coherently, retrieve, rms_error_db
from irsctl.estimation.probes import orthogonal_probes, random_probes
from irsctl.model.channel import USERS, Complex, Patterns, Real
from irsctl.solvers.powers import PlainTerms
from irsctl.sounding.planning import Choice, Planner

# From a pattern per group, shape (G,), to each user's e, shape (2,); or to |e|, from a power.
Measure = Callable[[Patterns], Complex]

_SPARE_PROBES = 4
_HELD_OUT_POWERS, _HELD_OUT_CHANNELS = 4, 3
# Phases are trusted while the error stays under this share of what the surface adds.
_TOLERATED_ERROR = 0.05
_WORTH_OF_PHASES = 3.0  # a fit to phases can bear about so many times the noise power


class Survey:
    """Call `by_power` or `by_channel` once, and `read` for further probes.

    Attributes:
        channels: the fit, linear amplitude gains, shape (2, 1 + G).
        error_db: per user, the RMS error in power on probes that were left out of the fit.
        coherent: per user, whether the fit uses the readings' phases.
    """

    def __init__(
        self, measure: Measure, reflection: Complex, groups: int, rng: np.random.Generator
    ) -> None:
        self._measure, self._reflection, self._groups, self._rng = measure, reflection, groups, rng
        self._patterns: list[Patterns] = []
        self._readings: list[Complex] = []
        self.channels = np.zeros((USERS, 1 + groups), np.complex128)
        self.error_db, self.coherent = [0.0] * USERS, [False] * USERS

    @property
    def patterns(self) -> Patterns:
        """Shape (P, G)."""
        return np.array(self._patterns)

    @property
    def gains(self) -> Real:
        """The measured |e|^2, shape (P, 2)."""
        return np.asarray(np.abs(self._readings) ** 2)

    def read(self, pattern: Patterns) -> Real:
        """Probe a pattern, shape (G,), and return |e|^2, shape (2,)."""
        self._readings.append(self._measure(pattern))
        self._patterns.append(pattern)
        return np.asarray(np.abs(self._readings[-1]) ** 2)

    def predict(self, pattern: Patterns) -> Real:
        """Return the model's |e|^2, shape (2,)."""
        return np.abs([combined(row, self._reflection[pattern]) for row in self.channels]) ** 2

    def by_power(self, probes_per_group: float) -> None:
        self._fill_up(probes_per_group)
        for user in range(USERS):
            self.error_db[user] = self._power_error_db(user)
            self.refit(user)

    def by_channel(self, probes_per_group: float) -> None:
        """Use the readings' phases if they hold up; else go on probing, and use their powers."""
        probes = orthogonal_probes(self._groups, self._reflection)
        for number, pattern in enumerate(probes):
            self.read(pattern)
            # Repeats after one probe, some and all of them show a drift of any size.
            if number in (0, len(probes) // 3, len(probes) - 1):
                strongest = np.sqrt(self.gains).prod(axis=1).argmax()
                self.read(self._patterns[strongest])
        self._read_random(_HELD_OUT_CHANNELS)
        doubtful = [user for user in range(USERS) if not self._fit_phases(user, _HELD_OUT_CHANNELS)]
        if doubtful:
            self._fill_up(probes_per_group)
        for user in doubtful:
            if not self._fit_phases(user, _HELD_OUT_POWERS):
                self._use_powers_if_better(user)

    def refit(self, user: int, *, thoroughly: bool = False) -> None:
        """Fit one user's channel to all powers so far."""
        fits = retrieve(self._reflections(), self.gains[:, user], every_start=thoroughly)
        self.channels[user] = fits[0].channel

    def _use_powers_if_better(self, user: int) -> None:
        """Plain noise harms both fits alike, but a wandering phase harms only the coherent one."""
        reflections, readings = self._reflections(), np.array(self._readings)[:, user]
        probes, paths, scale = len(readings), 1 + self._groups, np.abs(readings).max()
        coherent = fit_coherently(reflections, readings / scale)
        coherent_misfit = coherent.predict(reflections, np.arange(float(probes))) - readings / scale
        by_powers = retrieve(reflections, self.gains[:, user])[0].channel
        power_misfit = (np.abs(combined(by_powers, reflections)) - np.abs(readings)) / scale
        # Each is the variance of one real number, allowing for the unknowns that were fitted.
        coherent_noise = np.linalg.norm(coherent_misfit) ** 2 / (2 * (probes - paths))
        power_noise = np.linalg.norm(power_misfit) ** 2 / (probes - 2 * paths + 1)
        if coherent_noise > _WORTH_OF_PHASES * power_noise:
            self.channels[user], self.coherent[user] = by_powers, False
            self.error_db[user] = self._power_error_db(user)

    def _reflections(self) -> Complex:
        return self._reflection[self.patterns]

    def _read_random(self, count: int) -> None:
        for pattern in random_probes(count, self._groups, len(self._reflection), self._rng):
            self.read(pattern)

    def _fill_up(self, probes_per_group: float) -> None:
        wanted = round(probes_per_group * self._groups) + _SPARE_PROBES + _HELD_OUT_POWERS
        self._read_random(max(wanted - len(self._patterns), _HELD_OUT_POWERS))

    def _power_error_db(self, user: int) -> float:
        reflections, gains, kept = self._reflections(), self.gains[:, user], -_HELD_OUT_POWERS
        channel = retrieve(reflections[:kept], gains[:kept])[0].channel
        return rms_error_db(np.abs(combined(channel, reflections[kept:])) ** 2, gains[kept:])

    def _fit_phases(self, user: int, held_out: int) -> bool:
        """Fit one user's complex readings, and return whether the model predicts the last ones."""
        reflections, readings = self._reflections(), np.array(self._readings)[:, user]
        scale = np.abs(readings).max() or 1.0
        readings, order, kept = readings / scale, np.arange(float(len(readings))), -held_out
        fit = fit_coherently(reflections[:kept], readings[:kept])
        predicted = fit.predict(reflections, order)
        error = np.mean(np.abs(predicted - readings)[kept:] ** 2)
        self.error_db[user] = rms_error_db(*np.abs([predicted[kept:], readings[kept:]]) ** 2)
        self.channels[user] = scale * fit_coherently(reflections, readings).channel
        self.coherent[user] = True
        varying = np.var(combined(fit.channel, reflections))
        return bool(error <= max(_TOLERATED_ERROR * varying, 1e-12))


_MOST_TRIES = 4
_SURPRISE_DB = 0.35


class Verdict(NamedTuple):
    """What a round found.

    Attributes:
        channels: the model, linear amplitude gains, shape (2, 1 + G).
        error_db: per user, its RMS error on probes that were left out of the fit.
        coherent: per user, whether it rests on measured phases.
        fell_back: a probe measured better than the model's pattern, and was chosen.
        discarded_solves: convex solves that were not used; with `solver_failed`, all of them.
    """

    choice: Choice
    channels: Complex
    error_db: list[float]
    coherent: list[bool]
    probes: int
    fell_back: bool
    solver_failed: bool
    discarded_solves: int


def run_round(config: Config, measure: Measure, number: int) -> Verdict:
    """Sound the channel. The probes depend only on `number` and the readings."""
    surface, planner = config.surface, Planner(config)
    rng = np.random.default_rng(number)
    survey = Survey(measure, surface.phase_states().reflection, surface.group_count, rng)
    coherent = config.csi.source == "sounding-channel"
    (survey.by_channel if coherent else survey.by_power)(config.sounding.probes_per_group)
    probes, probe_gains = survey.patterns, survey.gains

    tried: list[Choice] = []
    terms: PlainTerms | None = None
    discarded = 0
    for tries_left in reversed(range(_MOST_TRIES)):
        try:
            design = planner.design(survey.channels)
        except ConvexSolveFailed:
            break
        terms, discarded = design.dual.terms, discarded + design.discarded_solves
        if any(np.array_equal(design.patterns[0], choice.patterns) for choice in tried):
            break
        tried.append(_measured(survey, design.patterns[0]))
        surprised = _surprised_users(survey, tried[-1])
        if not surprised or not tries_left:
            break
        for user in surprised:  # a reading near the optimum says the most about it
            survey.refit(user, thoroughly=True)

    best_probe = planner.best_of(probes, probe_gains, terms)
    modelled = _best(planner, tried) if tried else None
    choice = best_probe if modelled is None else _best(planner, [modelled, best_probe])
    if modelled is not None and not np.array_equal(choice.patterns, modelled.patterns):
        # The best of many noisy readings flatters its probe, so it must win once more.
        choice = _best(planner, [modelled, _measured(survey, choice.patterns)])
    elif modelled is not None:
        choice = modelled
    is_probe = (choice.patterns == best_probe.patterns).all(axis=1)
    fell_back = not tried or (is_probe & (choice.patterns != tried[0].patterns).any(axis=1)).any()
    return Verdict(
        choice,
        survey.channels,
        survey.error_db,
        survey.coherent,
        len(survey.gains),
        bool(fell_back),
        modelled is None,
        discarded,
    )


def _measured(survey: Survey, patterns: Patterns) -> Choice:
    gains = survey.read(patterns[0])
    if not np.array_equal(patterns[0], patterns[-1]):
        gains[1] = survey.read(patterns[1])[1]
    return Choice(patterns, gains)


def _surprised_users(survey: Survey, choice: Choice) -> list[int]:
    """Return the users whose model, fitted to powers, missed their reading under `choice`."""
    surprised = []
    for user in range(USERS):
        predicted = survey.predict(choice.patterns[min(user, len(choice.patterns) - 1)])
        error_db = rms_error_db(predicted[[user]], choice.gains[[user]])
        if error_db > _SURPRISE_DB and not survey.coherent[user]:
            surprised.append(user)
    return surprised


def _best(planner: Planner, choices: list[Choice]) -> Choice:
    """Return the best as measured, and the first of them on a tie."""
    if len(choices) == 1:
        return choices[0]
    if len(choices[0].patterns) == 1:
        return max(choices, key=lambda choice: planner.merit(choice.gains))
    winners = np.argmax([choice.gains for choice in choices], axis=0)
    patterns = [choices[winner].patterns[user] for user, winner in enumerate(winners)]
    return Choice(np.array(patterns), np.max([choice.gains for choice in choices], axis=0))
