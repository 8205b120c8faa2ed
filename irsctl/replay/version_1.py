"""How sounded rounds were run in recordings of version 1, so that those replay exactly.

They took the offline optimum of a single state, where the controller now has closed forms. They
probed no reference, and fitted each group by plain least squares. Nothing here may change.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irsctl.assembly import make_controller, make_solver, sounding_setting
from irsctl.config import Config
from irsctl.control.controller import Controller, Planner
from irsctl.errors import ConvexSolveFailed
from irsctl.estimation.fitting import (
    Retrieval,
    combined,
    fit_coherently,
    rms_error_db,
)
from irsctl.estimation.probes import orthogonal_probes, random_probes
from irsctl.estimation.sounding import Outcome, Sounding
from irsctl.estimation.sounding import Planner as RoundPlanner
from irsctl.estimation.survey import Probing
from irsctl.model.channel import Complex, Csi, Measured, Patterns, Real
from irsctl.model.plan import Allocation, Objective
from irsctl.model.rates import power_gains, sic_order
from irsctl.offline.design import Design, PatternSearch
from irsctl.offline.dual import Dual, allocate, blend
from irsctl.offline.dynamic import design_shared
from irsctl.offline.one_time import Runs
from irsctl.offline.problem import FadingStates, Goal, Workers
from irsctl.offline.solving import designer
from irsctl.solvers.allocation import POWERS, RATES, SHARES, VALUE, allocation_table
from irsctl.solvers.scaling import normalise

_SHORTLIST, _MAX_RUNS, _SETTLED = 3, 12, 3e-4
_MOST_TRIES, _SURPRISE_DB = 4, 0.35
_SPARE_PROBES, _HELD_OUT_POWERS, _HELD_OUT_CHANNELS = 4, 4, 3
_WORTH_OF_PHASES = 3.0


def sounding_controller(in_force: Callable[[], Config]) -> Controller:
    """Return a controller that plans under the configuration that is in force at the time."""

    class Version1(Controller):
        def planner(self) -> Planner:
            return _OfflinePlanner(self, in_force())

    today = make_controller(in_force())
    return Version1(today.setting, today.solver, today.policy)


def _design(state: FadingStates, config: Config) -> Design:
    """No pattern was searched for with the state standing alone, as compromises now are."""
    system, goal = config.system, state.goal(config)
    if system.solver == "srocr" or system.pattern_per_user:
        return designer(state, config)(goal)
    search = PatternSearch(make_solver(config))
    if system.adjustment == "dynamic":
        return design_shared(state, search, goal, as_version_1=True)
    runs = Runs(state, search, goal, 1)
    trace: list[Dual] = []
    while len(trace) < 2 or (
        len(trace) < _MAX_RUNS and trace[-2].gap_to(trace[-1].value) > _SETTLED
    ):
        runs.add(trace[-1].objective if trace else state.first_guess(goal))
        trace.append(runs.relax())
    shares = runs.shares(trace[-1])
    designs = [runs.share_out(shares)]
    if designs[0].dual.gap_to(trace[-1].value) > _SETTLED:
        designs += [runs.share_out({run: 1.0}) for run in shares]
    return max(designs, key=lambda design: design.dual.value)


class _OfflinePlanner(Planner):
    def __init__(self, controller: Controller, config: Config) -> None:
        super().__init__(controller)
        self._config, self._workers = config, Workers()
        self._multipliers: Objective | None = None

    def patterns_for(self, model: Complex) -> Patterns:
        csi, config = model[None].copy(), self._config
        log_scale = normalise(csi, math.log(config.system.noise_w))
        states = FadingStates(csi, log_scale, config.surface.phase_states(), self._workers)
        design = _design(states, config)
        self._multipliers = design.dual.objective
        return np.asarray(design.patterns[0])

    def best_of(self, gains: Real) -> int:
        shortlist = {*gains.argmax(axis=0), gains.min(axis=1).argmax()}
        if self._multipliers is not None:
            value = allocation_table(self._per_watt(gains), self._multipliers)[:, VALUE]
            shortlist |= {*np.argsort(-value)[:_SHORTLIST]}
        duals = {row: self._solve(gains[row])[1] for row in sorted(shortlist)}
        return int(max(duals, key=lambda row: (duals[row].reach, duals[row].sum_rate)))

    def allocate(self, gains: Real) -> Allocation:
        (goal, dual), per_watt = self._solve(gains), self._per_watt(gains[None])
        (row,) = blend(per_watt, allocation_table, goal, dual)
        figures = (tuple(row[columns].tolist()) for columns in (POWERS, SHARES, RATES))
        power_w, share, rate = figures
        order = tuple(sic_order(gains).tolist()) if goal.noma else None
        return Allocation(dual.value, power_w, share, rate, tuple(per_watt[0]), (), order)

    def allocate_for(self, model: Csi, patterns: Patterns) -> Allocation:
        reflections = self._setting.reflection[patterns[[0, -1]]]
        return self.allocate(power_gains(np.asarray(model, np.complex128), reflections))

    def _per_watt(self, gains: Real) -> Real:
        return np.ascontiguousarray(gains / self._setting.noise_w)

    def _solve(self, gains: Real) -> tuple[Goal, Dual]:
        per_watt, system = self._per_watt(gains[None]), self._config.system
        power_w = system.average_power_w
        bounds = 1.01 * np.log1p(per_watt[0] * power_w) / math.log(2)
        min_rates = np.array(system.min_rates, np.float64)
        goal = Goal(system.scheme == "noma", power_w, power_w, min_rates, bounds, np.ones(2))
        return goal, allocate(per_watt, allocation_table, goal, self._workers)


class _Survey:
    def __init__(
        self, users: int, reflection: Complex, groups: int, rng: np.random.Generator
    ) -> None:
        self._users, self._reflection, self._groups, self._rng = users, reflection, groups, rng
        self._patterns: list[Patterns] = []
        self._readings: list[Complex] = []
        self.channels = np.zeros((users, 1 + groups), np.complex128)
        self.coherent = [False] * users

    @property
    def patterns(self) -> Patterns:
        return np.array(self._patterns)

    @property
    def gains(self) -> Real:
        return np.asarray(np.abs(self._readings) ** 2)

    def read(self, pattern: Patterns) -> Probing[Real]:
        self._readings.append((yield pattern))
        self._patterns.append(pattern)
        return np.asarray(np.abs(self._readings[-1]) ** 2)

    def predict(self, pattern: Patterns) -> Real:
        return np.abs([combined(row, self._reflection[pattern]) for row in self.channels]) ** 2

    def by_power(self, probes_per_group: float) -> Probing[None]:
        yield from self._fill_up(probes_per_group)
        for user in range(self._users):
            self.refit(user)

    def by_channel(self, probes_per_group: float) -> Probing[None]:
        probes = orthogonal_probes(self._groups, self._reflection)
        for number, pattern in enumerate(probes):
            yield from self.read(pattern)
            # Repeats after one probe, some and all of them show a drift of any size.
            if number in (0, len(probes) // 3, len(probes) - 1):
                strongest = np.sqrt(self.gains).prod(axis=1).argmax()
                yield from self.read(self._patterns[strongest])
        yield from self._read_random(_HELD_OUT_CHANNELS)
        doubtful = [
            user for user in range(self._users) if not self._fit_phases(user, _HELD_OUT_CHANNELS)
        ]
        if doubtful:
            yield from self._fill_up(probes_per_group)
        for user in doubtful:
            if not self._fit_phases(user, _HELD_OUT_POWERS):
                self._use_powers_if_better(user)

    def refit(self, user: int, *, thoroughly: bool = False) -> None:
        fits = _retrieve(self._reflections(), self.gains[:, user], every_start=thoroughly)
        self.channels[user] = fits[0].channel

    def _use_powers_if_better(self, user: int) -> None:
        reflections, readings = self._reflections(), np.array(self._readings)[:, user]
        probes, paths, scale = len(readings), 1 + self._groups, np.abs(readings).max()
        coherent = fit_coherently(reflections, readings / scale)
        coherent_misfit = coherent.predict(reflections, np.arange(float(probes))) - readings / scale
        by_powers = _retrieve(reflections, self.gains[:, user])[0].channel
        power_misfit = (np.abs(combined(by_powers, reflections)) - np.abs(readings)) / scale
        # Each is the variance of one real number, allowing for the unknowns that were fitted.
        coherent_noise = np.linalg.norm(coherent_misfit) ** 2 / (2 * (probes - paths))
        power_noise = np.linalg.norm(power_misfit) ** 2 / (probes - 2 * paths + 1)
        if coherent_noise > _WORTH_OF_PHASES * power_noise:
            self.channels[user], self.coherent[user] = by_powers, False

    def _reflections(self) -> Complex:
        return self._reflection[self.patterns]

    def _read_random(self, count: int) -> Probing[None]:
        for pattern in random_probes(count, self._groups, len(self._reflection), self._rng):
            yield from self.read(pattern)

    def _fill_up(self, probes_per_group: float) -> Probing[None]:
        wanted = round(probes_per_group * self._groups) + _SPARE_PROBES + _HELD_OUT_POWERS
        yield from self._read_random(max(wanted - len(self._patterns), _HELD_OUT_POWERS))

    def _fit_phases(self, user: int, held_out: int) -> bool:
        readings, self.coherent[user] = np.array(self._readings)[:, user], True
        self.channels[user], _, holds = _fit_and_test(self._reflections(), readings, held_out)
        return holds


def make_plain_sounding(config: Config, controller: Controller, first_round: int) -> Sounding:
    setting = sounding_setting(config, controller)._replace(geometry=None)
    return _PlainSounding(setting, controller.planner, first_round)


class _PlainSounding(Sounding):
    def _run_round(self, planner: RoundPlanner) -> Probing[Outcome]:
        setting, rng = self._setting, np.random.default_rng(self._number)
        survey = _Survey(setting.users, setting.reflection, setting.groups, rng)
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

        return Outcome(survey.channels, choice._replace(solver_failed=not tried), False, {}, [])


def _try_the_model(survey: _Survey, planner: RoundPlanner) -> Probing[list[Measured]]:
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


def _measure(survey: _Survey, patterns: Patterns) -> Probing[Measured]:
    readings: dict[bytes, Real] = {}
    for pattern in patterns:
        if pattern.tobytes() not in readings:
            readings[pattern.tobytes()] = yield from survey.read(pattern)
    under = [readings[pattern.tobytes()] for pattern in patterns]
    return Measured(patterns, under[0] if len(under) == 1 else np.diagonal(under).copy())


def _surprised_users(survey: _Survey, choice: Measured) -> list[int]:
    """Return the users whose model, fitted to powers, missed their reading under `choice`."""
    surprised = []
    for user, coherent in enumerate(survey.coherent):
        predicted = survey.predict(choice.patterns[min(user, len(choice.patterns) - 1)])
        if rms_error_db(predicted[[user]], choice.gains[[user]]) > _SURPRISE_DB and not coherent:
            surprised.append(user)
    return surprised


def _best(planner: RoundPlanner, choices: list[Measured]) -> Measured:
    """Return the best as measured, and the first of them on a tie."""
    gains = np.array([choice.gains for choice in choices])
    if len(choices[0].patterns) == 1:
        return choices[planner.best_of(gains)]
    patterns = [choices[best].patterns[user] for user, best in enumerate(gains.argmax(axis=0))]
    return Measured(np.array(patterns), gains.max(axis=0))


class _Fit(NamedTuple):
    channel: Complex  # (1 + G,)
    loss: float


def _retrieve(reflections: Complex, power: Real, *, every_start: bool = False) -> list[_Fit]:
    """Return the fits to powers from eight starts, the best first; by default until two agree."""
    if power.mean() == 0:
        return [_Fit(np.zeros(1 + reflections.shape[1], np.complex128), 0.0)]
    problem, rng = _LeastSquares(reflections, power), np.random.default_rng(0)
    found = [problem.polish(problem.lifted_start(rng)), problem.polish(problem.steady_start())]
    problem.learn_noise(min(found, key=lambda fit: fit.loss).channel)
    found = [problem.polish(fit.channel) for fit in found]
    while len(found) < 8:
        best, second = sorted(fit.loss for fit in found)[:2]
        if second <= 1.05 * best and not every_start:
            break
        found.append(problem.polish(problem.lifted_start(rng)))
    fits = (_Fit(problem.in_units(fit.channel), fit.loss) for fit in found)
    return sorted(fits, key=lambda fit: fit.loss)


class _LeastSquares(Retrieval):
    """Errors count in dB, down to a hundredth of the median power."""

    def __init__(self, reflections: Complex, power: Real) -> None:
        super().__init__(reflections, power)
        self._floor = 0.01 * max(float(np.median(self._power)), 1e-6)

    def polish(self, start: Complex) -> _Fit:
        unknowns, loss = self._descend(start[:, None], self._log_loss, self._prior(), 1000)
        return _Fit(unknowns[:, 0], loss)

    def learn_noise(self, unknowns: Complex) -> None:
        probes, size = self._design.shape
        squares = self._log_loss(np.abs(self._design @ unknowns) ** 2)[0]
        self._noise = max(np.sqrt(squares / max(probes - 2 * size, probes / 4)), 0.002)

    def _log_loss(self, power: Real) -> tuple[float, Real]:
        error = np.log((power + self._floor) / (self._power + self._floor))
        return float(error @ error), 2 * error / (power + self._floor)


def _fit_and_test(
    reflections: Complex, readings: Complex, held_out: int
) -> tuple[Complex, float, bool]:
    """Return the channel, its error in dB on the last readings, and whether that is small."""
    scale = np.abs(readings).max() or 1.0
    readings, order, kept = readings / scale, np.arange(float(len(readings))), -held_out
    fit = fit_coherently(reflections[:kept], readings[:kept])
    predicted = fit.predict(reflections, order)
    error = np.mean(np.abs(predicted - readings)[kept:] ** 2)
    error_db = rms_error_db(*np.abs([predicted[kept:], readings[kept:]]) ** 2)
    varying = np.var(combined(fit.channel, reflections))
    holds = bool(error <= max(0.05 * varying, 1e-12))
    return scale * fit_coherently(reflections, readings).channel, error_db, holds
