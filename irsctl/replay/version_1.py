"""How sounded rounds were planned in recordings of version 1, so that those replay exactly.

They took the offline optimum of a single state, where the controller now has closed forms.
"""

import math
from collections.abc import Callable

import numpy as np

from irsctl.assembly import make_controller, make_solver
from irsctl.config import Config
from irsctl.control.controller import Controller, Planner
from irsctl.model.channel import Complex, Csi, Patterns, Real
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
        runs.add(trace[-1].objective if trace else runs.first_guess())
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
