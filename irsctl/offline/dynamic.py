"""A pattern for every state, by the fast or the exhaustive search."""

import numpy as np

from irsctl.model.channel import Complex, Patterns
from irsctl.model.phase_states import PhaseStates
from irsctl.model.rates import pareto_front, power_gains
from irsctl.offline.design import BulkSearch, Design, StopReason
from irsctl.offline.dual import Dual, allocate
from irsctl.offline.problem import Goal, States
from irsctl.offline.selection import CLOSE_ENOUGH, Pool, refine, round_off
from irsctl.solvers.allocation import VALUE, allocation_table
from irsctl.solvers.exhaustive import ExhaustiveSolver
from irsctl.solvers.fast import FastSolver, one_user_optima

_MIXES, _PHASES, _ASCENTS, _NEIGHBOUR_ROUNDS = 33, 8, 3, 4
_MOST_NEIGHBOURS = 1024  # per pattern; a larger surface has a dense enough front without them


def trade_offs(state: Complex, phase_states: PhaseStates) -> Patterns:
    """Return patterns (C, N), none beaten for both users, for a normalised state (2, 1 + N)."""
    reflection, elements = phase_states.reflection, state.shape[1] - 1
    rows = state / np.maximum(np.abs(state[:, 1:]).sum(axis=1, keepdims=True), 1e-100)
    angle = np.repeat(np.linspace(0, np.pi / 2, _MIXES), _PHASES)
    weights = np.column_stack((np.cos(angle), np.sin(angle)))
    aims = np.exp(2j * np.pi / _PHASES * np.outer(np.arange(len(angle)), [0, 1]))
    found = []
    for _ in range(_ASCENTS):
        found.append(one_user_optima(np.einsum("ck,kn->cn", weights * aims, rows), phase_states))
        combined = rows[:, 0] + np.einsum("cn,kn->ck", reflection[found[-1]], rows[:, 1:])
        aims = np.exp(-1j * np.angle(combined))

    def front(patterns: Patterns) -> Patterns:
        return patterns[pareto_front(power_gains(state, reflection[patterns[:, None]]))]

    patterns = front(np.concatenate(found))
    if elements * len(reflection) <= _MOST_NEIGHBOURS:
        changed = np.eye(elements, dtype=bool)[:, None, :]
        to_state = np.arange(len(reflection), dtype=np.uint8)[:, None]
        for _ in range(_NEIGHBOUR_ROUNDS):
            spread = patterns[:: 1 + len(patterns) // 64, None, None]
            neighbours = np.where(changed, to_state, spread).reshape(-1, elements)
            patterns = front(np.concatenate((patterns, neighbours)))
    return patterns


_MAX_ITERATIONS = 30
_SETTLED = 3e-5
_WIDENED_STATES = 32


def design_per_user(states: States, goal: Goal, bulk: BulkSearch) -> Design:
    """Under TDMA each user's best pattern is optimal whatever the multipliers."""
    patterns = bulk.per_block(states, 1, goal.objective(1.0, np.ones(2)), 1)
    gains = states.gains(patterns)
    dual = allocate(gains, allocation_table, goal, states.workers)
    return Design(patterns, gains, dual, [dual], "converged", [(1.0, dual.objective)])


def design_shared(states: States, goal: Goal, bulk: BulkSearch) -> Design:
    """Find multipliers for the patterns known, search at them, and repeat while that finds more."""
    pool = _own_optima(states, goal)
    trace = [pool.relax(goal)]
    stop_reason: StopReason = "iteration limit"
    for iteration in range(1, _MAX_ITERATIONS + 1):
        objective = trace[-1].objective
        patterns = bulk.per_block(states, 1, objective, iteration)
        gains = states.gains(patterns)
        rise = (
            allocation_table(gains, objective)[:, VALUE]
            - pool.values(objective)[pool.best(objective)]
        )
        better = np.flatnonzero(rise > 0)
        pool.add(better, gains[better], patterns[better])
        trace.append(pool.relax(goal))
        if trace[-1].gap_to(trace[-1].value + rise[better].sum() / len(states)) <= _SETTLED:
            stop_reason = "converged"
            break

    choice = round_off(pool, goal, trace[-1])
    if choice.dual.gap_to(trace[-1].value) > CLOSE_ENOUGH:
        _widen(pool, states, bulk, trace[-1], choice.dual)
        choice = refine(pool, goal, trace[-1], choice)
    rows, dual = choice
    policy = [(1.0, dual.objective)]
    return Design(pool.settings[rows], pool.gains[rows], dual, [*trace, dual], stop_reason, policy)


def _own_optima(states: States, goal: Goal) -> Pool[np.uint8]:
    bulk = BulkSearch(FastSolver(states.phase_states, pattern_per_user=True))
    own = bulk.per_block(states, 1, goal.objective(1.0, np.ones(2)), 0)
    pool = Pool(states.gains(own[:, :1]), own[:, :1], allocation_table, states.workers)
    pool.add(np.arange(len(states)), states.gains(own[:, 1:]), own[:, 1:])
    return pool


def _widen(
    pool: Pool[np.uint8], states: States, bulk: BulkSearch, relaxed: Dual, chosen: Dual
) -> None:
    """Add compromises between the users, first for the states that the multipliers dispute."""
    parts = np.array(
        [pool.best(objective) for _, objective in (*relaxed.mix, (0, chosen.objective))]
    )
    disputed = (parts != parts[0]).any(axis=0)
    for state in np.argsort(~disputed, kind="stable")[:_WIDENED_STATES]:
        if isinstance(bulk.search, ExhaustiveSolver):
            found: Patterns = bulk.search.trade_offs(states.csi[state])[:, None]
        else:
            found = trade_offs(states.csi[state], states.phase_states)[:, None]
        gains = np.concatenate([states[state : state + 1].gains(p[None]) for p in found])
        pool.add(np.full(len(found), state), gains, found)
