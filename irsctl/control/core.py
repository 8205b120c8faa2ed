"""The steps from a fading state to a decision, between which the daemon drives the surface."""

import copy
import math
from typing import NamedTuple

import numpy as np

from irsctl.config import Config
from irsctl.config.schema import SystemTable
from irsctl.control.checkpoint import Learnt
from irsctl.control.choosing import Limits, PatternChooser
from irsctl.control.multipliers import Multipliers, PowerBudget
from irsctl.model.channel import USERS, Csi, Patterns
from irsctl.model.plan import Decision, SurfaceState
from irsctl.solvers.fast import FastSolver, Outcome, Slot, compile_kernels
from irsctl.solvers.powers import PlainTerms
from irsctl.solvers.scaling import normalise


class Plan(NamedTuple):
    patterns: Patterns  # shape (1 or 2, N)
    outcome: Outcome
    search_steps: int  # at which the time budget ended the search; 0 if it did not


class _Anticipated(NamedTuple):
    csi: bytes
    terms: PlainTerms
    plan: Plan


class _Lesson(NamedTuple):
    """What committing `plan` will leave behind."""

    plan: Plan
    budget: PowerBudget
    multipliers: Multipliers


class ControlCore:
    """For each state: `propose`, then `plan_for` if the surface did not follow, then `commit`.

    Attributes:
        cut_short: how many searches the time budget has ended.
    """

    def __init__(self, config: Config) -> None:
        system, elements = config.system, config.surface.element_count
        self._scheme = system.scheme
        self._noma = system.scheme == "noma"
        self._log_noise = math.log(system.noise_w)
        self._dynamic = system.adjustment == "dynamic"
        self._limits = math.ceil((system.time_budget_us or 0) * 1e3), 0
        self.chooser = PatternChooser(config)
        self._solver = FastSolver(config.surface.phase_states(), system.pattern_per_user)
        self._aim_at(system)
        self._block = np.zeros((system.states_per_pattern, USERS, 1 + elements), np.complex128)
        self._log_scale = np.zeros((system.states_per_pattern, USERS))
        self._in_one_call = (
            self._dynamic and system.solver == "fast" and config.surface.grouping() is None
        )
        self._slot, self._spare_slot = (self._solver.new_slot(elements) for _ in range(2))
        self._proposed = self._slot.csi, self._slot.log_scale
        self._anticipated: _Anticipated | None = None
        self._lesson: _Lesson | None = None
        self.states = self.cut_short = 0
        self._first_state = 0  # of this run, from which blocks are counted
        compile_kernels()

    def learnt(self) -> Learnt:
        return self._multipliers.learnt()

    def resume(self, states: int, learnt: Learnt | None) -> None:
        """Carry on from an earlier run, before the first state of this one.

        The budget stays empty, as that run may have spent its savings after they were noted. A new
        block begins, as the CSI from before the pause says little about the channel now.
        """
        self.states = self._first_state = states
        if learnt is not None:
            self._multipliers.resume(learnt)

    def retarget(self, config: Config) -> None:
        """Take on the power and rate targets of `config`, between two states."""
        learnt, budget = self.learnt(), self._budget
        self._aim_at(config.system)
        self._budget.inherit(budget)
        self._multipliers.resume(learnt)

    def propose(self, csi: Csi, search_steps: int | None = None) -> Plan:
        """Take in a finite state, shape (2, 1 + N), and plan for it.

        Given the `search_steps` of an earlier plan, it repeats that search instead of timing one.
        """
        limits = self._limits if search_steps is None else (0, search_steps)
        if not self._in_one_call:
            return self._propose_in_steps(csi, limits)
        terms, early = self._terms(self._budget.limit_w), self._anticipated
        if early is not None:
            self._anticipated = None
            if early.terms == terms and early.csi == csi.tobytes():
                self._slot, self._spare_slot = self._spare_slot, self._slot
                self._proposed = self._slot.csi, self._slot.log_scale
                return early.plan
        return self._solve(csi, terms, self._slot, limits)

    def anticipate(self, plan: Plan, following: Csi) -> None:
        """Solve the next state now, as if `plan` were committed. This changes no decision: the
        result is used only if that very state comes next, and meets those very multipliers.
        """
        if self._in_one_call:
            future = copy.copy(self)
            future._budget, future._multipliers = copy.copy(self._budget), self._multipliers.copy()
            future._learn(plan)
            self._lesson = _Lesson(plan, future._budget, future._multipliers)
            terms = future._terms(future._budget.limit_w)
            early = self._solve(following, terms, self._spare_slot, self._limits)
            self._anticipated = _Anticipated(following.tobytes(), terms, early)

    def plan_for(self, held: Patterns, proposed: Plan) -> Plan:
        """Plan the proposed state anew, for a surface that holds one pattern, shape (N,)."""
        patterns = np.tile(held, (len(proposed.patterns), 1))
        return Plan(patterns, self._allocate(patterns, self._budget.limit_w), proposed.search_steps)

    def commit(self, plan: Plan, seq: int, surface: SurfaceState | None = None) -> Decision:
        """Spend the plan's power and learn from it."""
        lesson, self._lesson = self._lesson, None
        if lesson is not None and lesson.plan is plan:
            _, self._budget, self._multipliers = lesson
        else:
            self._learn(plan)
        patterns, (power_w, share, rate, gain), search_steps = plan
        self.states += 1
        self.cut_short += search_steps > 0
        return Decision(
            seq=seq,
            scheme=self._scheme,
            patterns=patterns,
            power_w=power_w,
            share=share,
            sic_user=int(gain[1] > gain[0]) if self._noma else None,
            rate=rate,
            surface=surface,
            solver_failed=self.chooser.failed,
        )

    @property
    def weight_at_cap(self) -> tuple[bool, ...]:
        """Per user, whether the controller already favours the user as much as it ever will."""
        return self._multipliers.at_cap

    def _aim_at(self, system: SystemTable) -> None:
        average_w = system.average_power_w
        self._budget = PowerBudget(average_w, system.peak_power_w, system.burst_states)
        self._multipliers = Multipliers(
            average_w,
            self._budget.peak_w,
            system.min_rates,
            system.states_per_pattern,
            noma=self._noma,
        )

    def _terms(self, peak_w: float) -> PlainTerms:
        w0, w1 = self._multipliers.weights
        return self._noma, w0, w1, self._multipliers.price.value, peak_w

    def _solve(self, csi: Csi, terms: PlainTerms, slot: Slot, limits: Limits) -> Plan:
        outcome, steps = self._solver.decide(csi, self._log_noise, terms, slot, *limits)
        return Plan(slot.patterns.copy(), outcome, steps)

    def _propose_in_steps(self, csi: Csi, limits: Limits) -> Plan:
        block, log_scale, budget, steps = self._block, self._log_scale, self._budget, 0
        decided = self.states - self._first_state
        place = decided % len(block)
        if not self._dynamic and place == 0 and decided:
            steps = self.chooser.choose(block, log_scale, self._terms(budget.peak_w), limits)
        block[place] = csi
        self._proposed = block[place], log_scale[place]
        normalise(*self._proposed, self._log_noise)
        if self._dynamic or decided == 0:
            terms = self._terms(budget.limit_w if self._dynamic else budget.peak_w)
            steps = self.chooser.choose(block[:1], log_scale[:1], terms, limits)
        patterns = self.chooser.patterns.copy()
        return Plan(patterns, self._allocate(patterns, budget.limit_w), steps)

    def _learn(self, plan: Plan) -> None:
        budget, (power_w, _, rate, gain) = self._budget, plan.outcome
        wanted_w = spent_w = power_w[0] + power_w[1]
        if budget.limit_w < budget.peak_w:
            wanted_w = sum(self._allocate(plan.patterns, budget.peak_w).power_w)
        budget.spend(spent_w)
        self._multipliers.update(rate, gain, wanted_w, budget.fill)

    def _allocate(self, patterns: Patterns, peak_w: float) -> Outcome:
        return self._solver.allocate(*self._proposed, patterns, self._terms(peak_w))
