"""A pattern for every state, by the fast or the exhaustive search."""

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.phase_states import PhaseStates
from irsctl.model.plan import Objective
from irsctl.model.rates import pareto_front, power_gains
from irsctl.offline.design import NEAR_THE_BOUND, Design, PatternSearch, StopReason
from irsctl.offline.dual import Dual, allocate, blend
from irsctl.offline.problem import FadingStates, Goal
from irsctl.offline.selection import CLOSE_ENOUGH, Choice, Pool, refine, round_off
from irsctl.solvers.allocation import POWERS, RATES, VALUE, Indices, allocation_table
from irsctl.solvers.fast import fast_solver, one_user_optima
from irsctl.solvers.solver import Solver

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
_COMPROMISE_ROUNDS = 4


def design_per_user(states: FadingStates, search: PatternSearch, goal: Goal) -> Design:
    """Under narrowband TDMA each user's best pattern is optimal whatever the multipliers."""
    if states.wide:
        return design_shared(states, search, goal, per_user=True)
    patterns = search.per_block(states, 1, goal.objective(1.0, goal.priorities), 1)
    gains = states.gains(patterns)
    dual = allocate(gains, allocation_table, goal, states.workers)
    return Design(patterns, gains, dual, [dual], "converged", [(1.0, dual.objective)])


def design_shared(
    states: FadingStates, search: PatternSearch, goal: Goal, *, per_user: bool = False
) -> Design:
    """Find multipliers for the patterns known, search at them, and repeat while that finds more.

    With `per_user`, the search gives each user a pattern.
    """
    pool, is_pair = _own_optima(states, goal, per_user), states.users == 2 and not states.wide
    trace = [pool.relax(goal)]
    stop_reason: StopReason = "iteration limit"
    for iteration in range(1, _MAX_ITERATIONS + 1):
        objective = trace[-1].objective
        patterns = search.per_block(states, 1, objective, iteration)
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

    relaxed = trace[-1]
    choice = round_off(pool, goal, relaxed)
    if choice.dual.gap_to(relaxed.value) > CLOSE_ENOUGH:
        disputed = _most_disputed(pool, relaxed, choice.dual)
        if is_pair:
            _add_trade_offs(pool, states, search.solver, disputed)
        choice = _compromise(pool, states, search.solver, disputed, goal, relaxed, choice)
    rows, dual, settled = choice
    is_near = dual.gap_to(relaxed.value) <= NEAR_THE_BOUND
    # Only for two users does the pool span a state's whole trade-off.
    if stop_reason == "converged" and not (is_near or (settled and is_pair)):
        stop_reason = "no improvement"
    if is_near:  # with the patterns held, the multipliers are far less sharp
        dual = dual._replace(objective=relaxed.objective)
    policy = [(1.0, relaxed.objective)]
    return Design(pool.settings[rows], pool.gains[rows], dual, [*trace, dual], stop_reason, policy)


def _own_optima(states: FadingStates, goal: Goal, together: bool) -> Pool[np.uint8]:
    search = PatternSearch(fast_solver(states.phase_states, True, wide=states.wide))
    # On a narrow band, they are the same at any price.
    guess = states.first_guess(goal) if states.wide else goal.objective(1.0, goal.priorities)
    own = search.per_block(states, 1, guess, 0)
    first, *others = [own] if together else np.split(own, states.users, axis=1)
    pool = Pool(states.gains(first), first, allocation_table, states.workers)
    for patterns in others:
        pool.add(np.arange(len(states)), states.gains(patterns), patterns)
    return pool


def _most_disputed(pool: Pool[np.uint8], relaxed: Dual, chosen: Dual) -> Indices:
    """Return a few states, first those that the multipliers split between patterns."""
    parts = np.array([pool.best(part) for _, part in (*relaxed.mix, (0, chosen.objective))])
    return np.argsort((parts == parts[0]).all(axis=0), kind="stable")[:_WIDENED_STATES]


def _add_trade_offs(
    pool: Pool[np.uint8], states: FadingStates, solver: Solver, disputed: Indices
) -> None:
    for state in disputed:
        found = solver.trade_offs(states.csi[state])
        if found is None:
            found = trade_offs(states.csi[state], states.phase_states)
        gains = np.concatenate([states[state : state + 1].gains(p[None, None]) for p in found])
        pool.add(np.full(len(found), state), gains, found[:, None])


def _compromise(
    pool: Pool[np.uint8],
    states: FadingStates,
    solver: Solver,
    disputed: Indices,
    goal: Goal,
    relaxed: Dual,
    best: Choice,
) -> Choice:
    """Improve a choice with patterns by which a disputed state serves several users at once.

    Those are best at no multipliers, so they are searched for with the state standing alone.
    """

    def better_with(objectives: list[Objective]) -> Choice:
        rows = best.rows.copy()
        for state, objective in zip(disputed, objectives, strict=True):
            one, rows[state] = states[state : state + 1], len(pool.owner)
            found = solver.search(one.csi, one.log_scale, objective)[0][None]
            pool.add(np.array([state]), one.gains(found), found)
        return max(best, pool.choose(rows, goal), key=lambda choice: choice.dual.value)

    def bettering(row: Real, binding: NDArray[np.bool_]) -> Objective:
        """Hold an allocation's power and binding rates, and raise the rest; or else raise all."""
        rates, alone = row[RATES] + 1e-9, goal.per_state()
        alone = alone._replace(peak_w=row[POWERS].sum() + 1e-9 * goal.average_w)
        if binding.all():
            return alone._replace(weights=tuple(rates), min_rates=(), max_min=True)
        return alone._replace(min_rates=tuple(rates * binding))

    split = np.zeros((len(disputed), 1 + 3 * states.users))
    for fraction, part in relaxed.mix:
        split += fraction * pool.table(part)[pool.best(part)[disputed]]
    best = better_with([bettering(row, np.full(states.users, True)) for row in split])
    best = refine(pool, goal, relaxed, better_with([goal.per_state()] * len(disputed)))
    for _ in range(_COMPROMISE_ROUNDS):
        if (before := best.dual).gap_to(relaxed.value) <= NEAR_THE_BOUND:
            break
        table = blend(pool.gains[best.rows], allocation_table, goal, before)
        binding = before.objective.weights > 1.01 * goal.base_weights
        settled = best.settled
        best = better_with([bettering(row, binding) for row in table[disputed]])
        best = best._replace(settled=settled)
        if before.gap_to(best.dual.value) <= CLOSE_ENOUGH:
            break
    return best
