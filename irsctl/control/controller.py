"""The controller: `propose` a plan for a channel, then `commit` what was really applied."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irsctl.control.checkpoint import Checkpoint
from irsctl.control.margin import RateMargin
from irsctl.control.policy import Policy, Targets
from irsctl.errors import ConvexSolveFailed
from irsctl.model.channel import Channel, Complex, Csi, Patterns, Real, without_lone_subcarrier
from irsctl.model.layout import Grouping
from irsctl.model.plan import Allocation, Objective, Plan, share_of_the_served, source_of
from irsctl.solvers.allocation import RATES, VALUE, allocation_of, allocation_table
from irsctl.solvers.scaling import normalise, per_watt, shapes_under
from irsctl.solvers.solver import NO_LIMITS, Limits, Shortcut, Solver

_NO_ELEMENTS = np.zeros((1, 0), np.uint8)


class Setting(NamedTuple):
    """What stays the same while a controller runs.

    Attributes:
        reflection: u per phase state, shape (M,).
        grouping: None if every element switches by itself.
        resting: the patterns that stand in until a search has succeeded, shape (1 or K, N).
        block_states: under one-time adjustment, how many states share a pattern; otherwise None.
        switch_margin: the share by which new patterns must beat the last ones.
        time_budget_ns: for each search; 0 is no limit.
    """

    noise_w: float
    reflection: Complex
    grouping: Grouping | None
    resting: Patterns
    block_states: int | None = None
    switch_margin: float = 0.0
    time_budget_ns: int = 0


class Planner:
    """Finds and weighs patterns for a sounded channel, under the targets now in force."""

    def __init__(self, controller: "Controller") -> None:
        self._controller, self._setting = controller, controller.setting

    def patterns_for(self, gains: Complex) -> Patterns:
        """Return patterns (1 or K, G) for gains (K, F, 1 + G). Raises ConvexSolveFailed."""
        controller, grouping = self._controller, self._setting.grouping
        gains = without_lone_subcarrier(grouping.spread(gains) if grouping else gains, 1)
        patterns = controller.search(gains, controller.policy.objective)
        return grouping.contract(patterns) if grouping else patterns

    def best_of(self, gains: Real) -> int:
        """Return which row of measured |e|^2, (P, K, F), is worth most; the first on a tie."""
        scaled = np.ascontiguousarray(without_lone_subcarrier(gains, 2) / self._setting.noise_w)
        return int(allocation_table(scaled, self._controller.policy.objective)[:, VALUE].argmax())

    def allocate(self, gains: Real) -> Allocation:
        """Return the best powers for measured |e|^2, shape (K, [F])."""
        return self.allocate_for(np.sqrt(gains)[..., None] + 0j, _NO_ELEMENTS)

    def allocate_for(self, model: Csi, patterns: Patterns) -> Allocation:
        """Return the best powers for gains (K, [F,] 1 + N) under patterns (1 or K, N)."""
        return self._controller.allocate(model, patterns, self._controller.policy.objective)


class _Ahead(NamedTuple):
    """If `plan` is committed, the policy will be `policy`, and these gains will get `next_plan`."""

    plan: Plan
    policy: Policy
    gains: bytes
    next_plan: Plan


class Controller:
    """For each channel: `propose`, then `plan_for` if the surface did not follow, then `commit`.

    Attributes:
        states: decisions made, in all runs.
        cut_short: searches that the time budget ended.
        failures: searches that gave no pattern, so that the one before was kept.
    """

    def __init__(
        self, setting: Setting, solver: Solver, policy: Policy, margin: RateMargin | None = None
    ) -> None:
        self.setting, self.solver, self.policy, self.margin = setting, solver, policy, margin
        self.states = self.cut_short = self.failures = 0
        self._log_noise = math.log(setting.noise_w)
        self._limits = setting.time_budget_ns, 0
        self._chosen: Patterns | None = None
        self._failed = False
        self._ahead: _Ahead | None = None
        self._proposed = 0  # in this run: the CSI from before a pause says little about a block
        self._ring: tuple[Complex, Real] | None = None
        self._scratch: Complex = np.empty(0, np.complex128)
        self._plan: Shortcut = self._plan_in_steps
        self._remembers = True  # the last patterns, which a search may keep
        if setting.grouping is None and not setting.switch_margin and not setting.block_states:
            size = len(policy.objective.weights), setting.resting.shape[1]
            if shortcut := solver.shortcut(*size, self._log_noise):
                self._plan, self._remembers = shortcut, False

    def resume(self, checkpoint: Checkpoint) -> None:
        """Carry on from an earlier run, before the first state of this one."""
        self.states = checkpoint.states
        if checkpoint.multipliers is not None:
            self.policy.resume(checkpoint.multipliers)

    def planner(self) -> Planner:
        return Planner(self)

    def propose(self, channel: Channel, search_steps: int | None = None) -> Plan:
        """Plan for a finite channel.

        Given the `search_steps` of an earlier plan, it repeats that search instead of timing one.
        """
        limits = self._limits if search_steps is None else (0, search_steps)
        ahead, self._ahead, policy = self._ahead, None, self.policy
        gains = self.margin.cautious(channel.gains) if self.margin else channel.gains
        if measured := channel.measured:
            allocation = self.planner().allocate(measured.gains)
            plan = Plan(measured.patterns, allocation, 0, measured.solver_failed)
        elif self.setting.block_states:
            plan = self._plan_in_block(gains, self.setting.block_states, limits)
        elif ahead and ahead.policy is policy and ahead.gains == gains.tobytes():
            plan = ahead.next_plan
        else:
            plan = self._plan(gains, policy.objective, limits)
        if policy.rations:
            objective = policy.rationed(plan.allocation)
            plan = plan._replace(allocation=self.allocate(gains, plan.patterns, objective))
        if self._remembers:  # a copy, as the plan's patterns go to a caller who may change them
            self._chosen, self._failed = plan.patterns.copy(), plan.solver_failed
        return self.margin.secured(plan) if self.margin else plan

    def anticipate(self, plan: Plan, following: Csi) -> None:
        """Solve the next state now, as if `plan` were committed. This changes no decision: the
        result is used only if that very state comes next, and meets that very policy.
        """
        if not self.setting.block_states:
            policy = self.policy.copy()
            policy.learn(plan.allocation)
            following = self.margin.cautious(following) if self.margin else following
            next_plan = self._plan(following, policy.objective, self._limits)
            self._ahead = _Ahead(plan, policy, following.tobytes(), next_plan)

    def plan_for(self, channel: Channel, held: Patterns, proposed: Plan) -> Plan:
        """Plan anew, for a surface that holds one pattern, shape (N,)."""
        patterns = np.tile(held, (len(proposed.patterns), 1))
        gains = self.margin.cautious(channel.gains) if self.margin else channel.gains
        allocation = self.planner().allocate_for(gains, patterns)
        plan = proposed._replace(patterns=patterns, allocation=allocation)
        return self.margin.secured(plan) if self.margin else plan

    def commit(self, applied: Plan) -> None:
        """Spend a plan's power, and learn from its rates."""
        if self._ahead and self._ahead.plan is applied:
            self.policy = self._ahead.policy
        else:
            self._ahead = None
            self.policy.learn(applied.allocation)
        self.states += 1
        self.cut_short += applied.search_steps > 0

    def retarget(self, targets: Targets) -> None:
        """Take on other power and rate targets, between two states."""
        self._ahead = None
        self.policy.retarget(targets)

    def search(self, gains: Csi, objective: Objective) -> Patterns:
        """Return patterns for gains (K, [F,] 1 + N), in any time. Raises ConvexSolveFailed."""
        return self._search(*self._scaled(gains), objective, NO_LIMITS)[0]

    def allocate(self, gains: Csi, patterns: Patterns, objective: Objective) -> Allocation:
        """Return the best powers for gains (K, [F,] 1 + N) under patterns (1 or K, N)."""
        scaled, reflection = self._scaled(gains), self.setting.reflection
        return allocation_of(*scaled, self._log_noise, reflection, patterns, objective)

    def _scaled(self, gains: Csi) -> tuple[Complex, Real]:
        """The result holds until the next call. A wide band's array is slow to make anew."""
        if self._scratch.shape[1:] != gains.shape:
            self._scratch = np.empty((1, *gains.shape), np.complex128)
        csi = self._scratch
        csi[0] = gains
        return csi, normalise(csi, self._log_noise)

    def _plan_in_steps(self, gains: Csi, objective: Objective, limits: Limits) -> Plan:
        csi, log_scale = self._scaled(gains)
        patterns, steps, failed = self._search_or_keep(csi, log_scale, objective, limits)
        reflection = self.setting.reflection
        allocation = allocation_of(csi, log_scale, self._log_noise, reflection, patterns, objective)
        return Plan(patterns, allocation, steps, failed)

    def _plan_in_block(self, gains: Csi, size: int, limits: Limits) -> Plan:
        csi, log_scale = self._scaled(gains)
        # A block and the state that follows it.
        ring = self._ring = self._ring or (csi.repeat(size + 1, 0), log_scale.repeat(size + 1, 0))
        number, self._proposed = self._proposed, self._proposed + 1
        ring[0][number % (size + 1)], ring[1][number % (size + 1)] = csi[0], log_scale[0]
        if number % size:
            patterns, steps, failed = self._kept(), 0, self._failed
        else:
            source = source_of(number // size, size)
            rows, objective = np.r_[source] % (size + 1), self.policy.lasting_objective
            block = ring[0][rows], ring[1][rows]
            patterns, steps, failed = self._search_or_keep(*block, objective, limits)
        fixed = self._log_noise, self.setting.reflection, patterns, self.policy.objective
        return Plan(patterns, allocation_of(csi, log_scale, *fixed), steps, failed)

    def _kept(self) -> Patterns:
        return (self.setting.resting if self._chosen is None else self._chosen).copy()

    def _search_or_keep(
        self, csi: Complex, log_scale: Real, objective: Objective, limits: Limits
    ) -> tuple[Patterns, int, bool]:
        try:
            patterns, steps = self._search(csi, log_scale, objective, limits)
        except ConvexSolveFailed:
            return self._kept(), 0, True
        return patterns, steps, False

    def _search(
        self, csi: Complex, log_scale: Real, objective: Objective, limits: Limits
    ) -> tuple[Patterns, int]:
        grouping = self.setting.grouping
        try:
            groups = csi if grouping is None else grouping.reduce(csi)
            patterns, steps = self.solver.search(groups, log_scale, objective, limits)
        except ConvexSolveFailed:
            self.failures += 1
            raise
        if grouping is not None:
            patterns = grouping.expand(patterns)
        if self.setting.switch_margin and self._chosen is not None:
            rivals = self._chosen, patterns
            if not self._is_worth_switching(csi, log_scale, objective, rivals):
                patterns = self._kept()
        return patterns, steps

    def _is_worth_switching(
        self, csi: Complex, log_scale: Real, objective: Objective, rivals: Sequence[Patterns]
    ) -> bool:
        """Weigh the old patterns against the new. No margin excuses missing a minimum rate."""
        values, met, served = [], [], []
        for patterns in rivals:
            shapes = shapes_under(csi, self.setting.reflection, patterns[None])
            table = allocation_table(per_watt(shapes, log_scale), objective)
            sums = table[0] if len(table) == 1 else table.mean(axis=0)
            values.append(sums[VALUE])
            least = objective.min_rates
            met.append(not least or share_of_the_served(sums[RATES].tolist(), least) >= 1)
            if objective.radio.drop:
                served.append(np.count_nonzero(table[:, RATES] * least))
        if served and served[0] != served[1]:
            return bool(served[1] > served[0])
        return bool(met[1] > met[0] or values[1] > values[0] * (1 + self.setting.switch_margin))
