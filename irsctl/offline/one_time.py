"""A pattern for every block, by the fast or the exhaustive search.

As in the daemon, a block's pattern comes from the block before. Choosing among patterns by how
they do in the block itself would be a look into the future, so only whole files are compared.
"""

from typing import NamedTuple

import numpy as np

from irsctl.model.channel import Patterns, Real
from irsctl.model.plan import Objective
from irsctl.offline.design import NEAR_THE_BOUND, Design, PatternSearch, StopReason
from irsctl.offline.dual import Dual, Response, allocate, response_of, solve_dual
from irsctl.offline.dynamic import design_shared
from irsctl.offline.problem import FadingStates, Goal
from irsctl.offline.selection import fractions_giving, interleave
from irsctl.solvers.allocation import VALUE, Indices, allocation_table

_SETTLED = 3e-4
_ITERATIONS_PER_USER = 8
_MOVES_TRIED = 3
# A pattern from the block before may need room above the minimums; the last asks for all there is.
_MINIMUM_SCALES = 1.0, 1.15, 1.4, 1e3


class _Run(NamedTuple):
    objective: Objective
    patterns: Patterns  # (S, 1, N)
    gains: Real
    respond: Response


class Runs:
    """Passes over the file, each with its patterns searched under one objective."""

    def __init__(self, states: FadingStates, search: PatternSearch, goal: Goal, size: int) -> None:
        self._states, self._search, self._goal, self._size = states, search, goal, size
        self._runs: list[_Run] = []

    def __len__(self) -> int:
        return len(self._runs)

    def add(self, objective: Objective) -> None:
        states = self._states
        patterns = self._search.one_time(states, self._size, objective, len(self) + 1)
        gains = states.gains(patterns)
        response = response_of(gains, np.arange(len(states)), allocation_table, states.workers)
        self._runs.append(_Run(objective, patterns, gains, response))

    def values(self, objective: Objective) -> Real:
        return np.array([run.respond(objective)[VALUE] for run in self._runs])

    def relax(self) -> Dual:
        """Solve as if the blocks could be shared out among the runs in any proportions."""

        def respond(objective: Objective) -> Real:
            return max((run.respond(objective) for run in self._runs), key=lambda row: row[VALUE])

        return solve_dual(respond, self._goal)

    def shares(self, relaxed: Dual) -> dict[int, float]:
        shares: dict[int, float] = {}
        for fraction, part in relaxed.mix or [(1.0, relaxed.objective)]:
            run = int(self.values(part).argmax())
            shares[run] = shares.get(run, 0.0) + fraction
        return shares

    def share_out(self, shares: dict[int, float]) -> Design:
        every_state, runs = np.arange(len(self._states)), [self._runs[run] for run in shares]
        picks = interleave(list(shares.values()), every_state // self._size), every_state
        patterns = np.array([run.patterns for run in runs])[picks]
        gains = np.array([run.gains for run in runs])[picks]
        dual = allocate(gains, allocation_table, self._goal, self._states.workers)
        policy = [(share, self._runs[run].objective) for run, share in shares.items()]
        return Design(patterns, gains, dual, [], "converged", policy)

    def deal(self, counts: Indices) -> Design:
        """Give each run this many whole blocks."""
        used = np.flatnonzero(counts)
        return self.share_out(dict(zip(used.tolist(), fractions_giving(counts[used]), strict=True)))


def design_one_time(states: FadingStates, search: PatternSearch, size: int, goal: Goal) -> Design:
    if len(states) == 1:  # it is its own source
        return design_shared(states, search, goal)
    runs, blocks = Runs(states, search, goal, size), -(-len(states) // size)
    runs.add(states.first_guess(goal))
    trace = [runs.relax()]
    stop_reason: StopReason = "iteration limit"
    while len(runs) < _ITERATIONS_PER_USER * states.users:
        before = trace[-1]
        runs.add(before.objective)
        *known, new = runs.values(before.objective)
        trace.append(runs.relax())
        if before.gap_to(before.value + new - max(known)) <= _SETTLED:
            stop_reason = "converged"
            break

    bound, shares = trace[-1].value, runs.shares(trace[-1])
    best = runs.share_out(shares)
    if best.dual.gap_to(bound) > _SETTLED:  # few blocks cannot be shared out finely
        wanted = np.bincount(list(shares), list(shares.values()), len(runs)).cumsum()
        counts = np.diff(np.rint(wanted / wanted[-1] * blocks).astype(np.int64), prepend=0)
        best = max(best, _move_blocks(runs, counts, bound), key=_value)
    if best.dual.gap_to(bound) > NEAR_THE_BOUND or best.dual.reach < 1:
        # At any multipliers a pattern tends to favour one user. These serve all at once.
        first = len(runs)
        for objective in dict.fromkeys(map(goal.per_state, _MINIMUM_SCALES)):
            runs.add(objective)
        alone = blocks * np.eye(len(runs), dtype=np.int64)[first:]
        counts = max(alone, key=lambda counts: _value(runs.deal(counts)))
        best = max(best, _move_blocks(runs, counts, np.inf), key=_value)
    if stop_reason == "converged" and best.dual.gap_to(bound) > NEAR_THE_BOUND:
        stop_reason = "no improvement"
    best.trace, best.stop_reason = [*trace, best.dual], stop_reason
    return best


def _move_blocks(runs: Runs, counts: Indices, bound: float) -> Design:
    """Hand one block at a time to the run that the multipliers value most, while that helps."""
    best, one = runs.deal(counts), np.eye(len(counts), dtype=np.int64)
    while best.dual.gap_to(bound) > _SETTLED:
        ranked = runs.values(best.dual.objective).argsort(kind="stable")
        givers = [run for run in ranked[:-1] if counts[run]][:_MOVES_TRIED]
        for moved in (counts - one[giver] + one[ranked[-1]] for giver in givers):
            if best.dual.gap_to(_value(trial := runs.deal(moved))) > _SETTLED / 10:
                best, counts = trial, moved
                break
        else:
            break
    return best


def _value(design: Design) -> float:
    return design.dual.value
