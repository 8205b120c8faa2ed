"""A pattern for every block, by the fast or the exhaustive search.

As in the daemon, a block's pattern comes from the block before. Choosing among patterns by how
they do in the block itself would be a look into the future, so only whole files are compared.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from irsctl.model.channel import Patterns, Real
from irsctl.model.plan import Objective
from irsctl.offline.design import BulkSearch, Design, StopReason
from irsctl.offline.dual import Dual, Response, allocate, response_of, solve_dual
from irsctl.offline.problem import Goal, States
from irsctl.offline.selection import interleave
from irsctl.solvers.allocation import VALUE, allocation_table

_MAX_ITERATIONS = 12
_SETTLED = 3e-4


class _Run(NamedTuple):
    objective: Objective
    patterns: Patterns  # (S, 1, N)
    gains: Real
    respond: Response


def design_one_time(states: States, goal: Goal, bulk: BulkSearch, block_states: int) -> Design:
    every_state = np.arange(len(states))
    block_of = every_state // block_states
    runs: list[_Run] = []

    def means(objective: Objective) -> Real:
        return np.array([run.respond(objective) for run in runs])

    def respond(objective: Objective) -> Real:
        rows = means(objective)
        return np.asarray(rows[rows[:, VALUE].argmax()])

    objective = _first_guess(states, goal)
    trace: list[Dual] = []
    stop_reason: StopReason = "iteration limit"
    for iteration in range(1, _MAX_ITERATIONS + 1):
        patterns = bulk.one_time(states, block_states, objective, iteration)[block_of]
        gains = states.gains(patterns)
        response = response_of(gains, every_state, allocation_table, states.workers)
        runs.append(_Run(objective, patterns, gains, response))
        trace.append(solve_dual(respond, goal))
        objective = trace[-1].objective
        if iteration > 1 and trace[-2].gap_to(trace[-1].value) <= _SETTLED:
            stop_reason = "converged"
            break

    shares: dict[int, float] = {}
    for fraction, part in trace[-1].mix or [(1.0, objective)]:
        run = int(means(part)[:, VALUE].argmax())
        shares[run] = shares.get(run, 0.0) + fraction

    def share_out(option: dict[int, float]) -> Design:
        picks = interleave(list(option.values()), block_of), every_state
        patterns = np.array([runs[run].patterns for run in option])[picks]
        gains = np.array([runs[run].gains for run in option])[picks]
        dual = allocate(gains, allocation_table, goal, states.workers)
        policy = [(share, runs[run].objective) for run, share in option.items()]
        return Design(patterns, gains, dual, [*trace, dual], stop_reason, policy)

    best = share_out(shares)
    if best.dual.gap_to(trace[-1].value) > _SETTLED:  # few blocks cannot be shared out finely
        for option in _nearby(shares, blocks=int(block_of[-1]) + 1):
            best = max(best, share_out(option), key=lambda design: design.dual.value)
    return best


def _nearby(shares: dict[int, float], blocks: int) -> Iterator[dict[int, float]]:
    """Yield each run alone, and the shares with a few blocks more for each run."""
    for run in shares:
        yield {run: 1.0}
        for more in np.arange(1, 7) / 2 / blocks if len(shares) > 1 else ():
            others = max(1 - more / max(1 - shares[run], more), 0.0)
            yield {r: share * others + (r == run) * (1 - others) for r, share in shares.items()}


def _first_guess(states: States, goal: Goal) -> Objective:
    """Return equal weights, and a price at which a typical state takes about the average power."""
    gain = (states.scale * states.norms(2)).max(axis=1).mean()
    return goal.objective(gain / (1 + gain * goal.average_w), np.ones(2))
