"""Algorithms 3 and 4: powers by the dual method and phases by SROCR, in turn."""

import numpy as np

from irsctl.config.schema import SystemTable
from irsctl.model.channel import Complex, Real
from irsctl.model.plan import source_of
from irsctl.model.rates import power_gains
from irsctl.offline.design import Design, Progress, StopReason
from irsctl.offline.dual import Dual, allocate, blend
from irsctl.offline.problem import FadingStates, Goal
from irsctl.offline.selection import Pool, refine, round_off
from irsctl.solvers.paper_powers import paper_rule
from irsctl.solvers.srocr import CONVERGENCE_THRESHOLD, MAX_ITERATIONS, Block, PhaseStep


class Alternation:
    """Its reflections have shape (S, 1, N), or (S, 2, N) under dynamic TDMA.

    Attributes:
        gains_trace: the gains per watt, shape (S, 2), at the start and after each iteration.
    """

    def __init__(
        self,
        states: FadingStates,
        system: SystemTable,
        progress: Progress,
        *,
        quantised: bool = True,
    ) -> None:
        self._states, self._system, self._progress = states, system, progress
        self._step = PhaseStep(states.phase_states.reflection, states.elements, quantised=quantised)
        size = system.states_per_pattern
        self._block_of = np.arange(len(states)) // size
        sources = [
            states[i : i + 1] if system.adjustment == "dynamic" else states[source_of(i, size)]
            for i in range(self._block_of[-1] + 1)
        ]
        self._blocks = [Block(source.csi, source.scale) for source in sources]
        self.gains_trace: list[Real] = []

    def run(self, goal: Goal) -> Design:
        count = self._system.pattern_count
        shape = len(self._blocks), count, self._states.elements
        current = self._step.random_start(shape)[self._block_of]
        self.gains_trace = [self._gains(current)]
        trace = [allocate(self.gains_trace[0], paper_rule, goal, self._states.workers)]
        stop_reason: StopReason = "iteration limit"
        for iteration in range(1, MAX_ITERATIONS + 1):
            before = trace[-1]
            proposal, dual = self._adjust(current, goal, before, iteration)
            if dual.value > before.value:
                current = proposal
            trace.append(dual if dual.value > before.value else before)
            self.gains_trace.append(self._gains(current))
            if (rise := before.gap_to(dual.value)) <= CONVERGENCE_THRESHOLD:
                stop_reason = "converged" if rise > 0 else "no improvement"
                break
        patterns, discarded = self._step.states_of(current), self._step.srocr.discarded
        return Design(patterns, self.gains_trace[-1], trace[-1], trace, stop_reason, [], discarded)

    def _gains(self, reflections: Complex) -> Real:
        return self._states.scale * power_gains(self._states.csi, reflections)

    def _adjust(
        self, current: Complex, goal: Goal, dual: Dual, iteration: int
    ) -> tuple[Complex, Dual]:
        if self._system.pattern_per_user:
            proposal = self._step.align(self._states.csi)
            better = self._gains(proposal) > self._gains(current)
            proposal = np.where(better[..., None], proposal, current)
        elif self._system.adjustment == "one-time":
            held = current[:: self._system.block_states, 0]
            improved = []
            for block, reflections in zip(self._blocks, held, strict=True):
                improved.append(self._step.improve(block, dual.objective, reflections))
                self._progress(iteration, len(improved) / len(held))
            proposal = np.array(improved)[self._block_of, None]
        else:
            return self._adjust_each_state(current, goal, dual, iteration)
        return proposal, allocate(self._gains(proposal), paper_rule, goal, self._states.workers)

    def _adjust_each_state(
        self, current: Complex, goal: Goal, dual: Dual, iteration: int
    ) -> tuple[Complex, Dual]:
        """Keep the new patterns that raise the objective, with the powers allocated anew."""
        pool = Pool(self._gains(current), current, paper_rule, self._states.workers)
        table = blend(pool.gains, paper_rule, goal, dual)
        for state, block in enumerate(self._blocks):
            for found in self._step.propose(
                block, dual.objective, current[state, 0], table[[state]]
            ):
                pool.add(np.array([state]), block.gains(found), found[None, None])
            self._progress(iteration, (state + 1) / len(self._blocks))
        relaxed = pool.relax(goal)
        rows, dual, _ = refine(pool, goal, relaxed, round_off(pool, goal, relaxed))
        return pool.settings[rows], dual
