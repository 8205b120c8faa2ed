"""One pattern for all users, maximising the value summed over a block of states.

Dynamic adjustment is a block of one. Many starts climb side by side, the worse half drops out again
and again, and the last few are polished. docs/method.md explains it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.phase_states import PhaseStates
from irsctl.solvers.admission import allocate
from irsctl.solvers.compiler import LANES, allocating, helper, inlined, now_ns
from irsctl.solvers.one_user import Sweep, align
from irsctl.solvers.powers import is_pair, pair_of
from irsctl.solvers.problem import GAIN, POWER, SLOPE, WEIGHT, Problem
from irsctl.solvers.projection import (
    Block,
    fill_row,
    hold,
    hold_element,
    linearise,
    new_block,
    preview,
    project,
    screen,
    try_proposal,
    write_pattern,
    write_target,
)
from irsctl.solvers.scaling import combine, power_of, search_scale
from irsctl.solvers.two_users import Pair, split

# Shape (3,): the steps begun, the step at which to stop, and the deadline in ns. 0 is no limit.
Allowance = NDArray[np.int64]
_BEGUN, _LAST, _DEADLINE = range(3)


@allocating
def allow(budget_ns: int, most_steps: int) -> Allowance:
    """Start the clock."""
    allowance = np.empty(3, np.int64)
    allowance[_BEGUN], allowance[_LAST] = 0, most_steps
    allowance[_DEADLINE] = now_ns() + min(budget_ns, 1 << 62) if budget_ns > 0 else 0
    return allowance


@inlined
def stopped_at(allowance: Allowance) -> int:
    """Return the step that was refused, or 0 if none was."""
    return int(allowance[_LAST]) if allowance[_BEGUN] == allowance[_LAST] else 0


@inlined
def run_out(allowance: Allowance) -> bool:
    """Ask for one more step. After one refusal, all are refused."""
    if stopped_at(allowance):
        return True
    allowance[_BEGUN] += 1
    if allowance[_DEADLINE] and now_ns() >= allowance[_DEADLINE]:
        allowance[_LAST] = allowance[_BEGUN]
    return stopped_at(allowance) > 0


# A round must raise the value by this factor to be worth another. It is above float32's noise.
PROGRESS = 1.0 + 1e-6
_MAX_ROUNDS = 50
_OVERSHOOT = 0.5


@inlined
def _scale_to_one(pull: Real) -> None:
    largest = 1e-300
    for r in range(len(pull)):
        largest = pull[r] if pull[r] > largest else largest
    factor = 1.0 / largest
    for r in range(len(pull)):
        pull[r] *= factor


@inlined
def _evaluate_pair(combined: Complex, scale: Real, pair: Pair, pull: Real) -> float:
    value = 0.0
    for r in range(0, len(combined), 2):
        g0, g1 = scale[r] * power_of(combined[r]), scale[r + 1] * power_of(combined[r + 1])
        best = split(g0, g1, pair)
        value += best.value
        pull[r], pull[r + 1] = best.slope0 * scale[r], best.slope1 * scale[r + 1]
    _scale_to_one(pull)
    return value


@helper
def _evaluate_any(combined: Complex, scale: Real, problem: Problem, pull: Real) -> float:
    value, users, count = 0.0, problem.users, len(problem.order)
    for r in range(0, len(combined), count):
        for k in range(count):
            users[GAIN, k] = scale[r + k] * power_of(combined[r + k])
        value += allocate(problem, True)
        for k in range(count):
            pull[r + k] = users[SLOPE, k] * scale[r + k]
    _scale_to_one(pull)
    return value


@inlined
def evaluate(combined: Complex, scale: Real, problem: Problem, pull: Real) -> float:
    """Return the value of e, shape (R,); fill `pull` with its slopes in |e|^2, the largest as 1."""
    if is_pair(problem):
        return _evaluate_pair(combined, scale, pair_of(problem, 0, 1), pull)
    return _evaluate_any(combined, scale, problem, pull)


@inlined
def steer(aim: Complex, combined: Complex, pull: Real, damping: float) -> None:
    """Move `aim` towards the value's gradient, pull conj(e), scaled to length 1. Shapes are (R,).

    Following the gradient exactly, the sizes swing between the users and the phases creep. So the
    sizes keep a share `damping` of what they were, and the phases overshoot.
    """
    length = 1e-300
    for r in range(len(aim)):
        length += pull[r] * pull[r] * power_of(combined[r])
    gain = (1.0 - damping) / math.sqrt(length)
    for r in range(len(aim)):
        e, old = combined[r], aim[r]
        size, old_size = math.sqrt(power_of(e)), math.sqrt(power_of(old))
        ahead, behind = (1.0 + _OVERSHOOT) * (old_size + 1e-30), _OVERSHOOT * size
        x, y = ahead * e.real - behind * old.real, -ahead * e.imag - behind * old.imag
        factor = (gain * pull[r] * size + damping * old_size) / math.sqrt(x * x + y * y + 1e-300)
        aim[r] = complex(x * factor, y * factor)


@helper
def polish(
    block: Block,
    reflection: Complex,
    problem: Problem,
    allowance: Allowance,
    pull: Real,
    moved: Complex,
) -> float:
    """Change one element at a time while that raises the value; return the value.

    `pull` and `moved`, shape (R,), are overwritten.
    """
    value = evaluate(block.combined, block.scale, problem, pull)
    linearise(block, pull)
    for _ in range(_MAX_ROUNDS):
        before = value
        for chunk in range(len(block.held)):
            promising, n = screen(block, chunk), chunk * LANES
            while promising:
                if promising & 1:
                    if run_out(allowance):
                        return value
                    state = try_proposal(block, n, reflection, moved)
                    moved_value = evaluate(moved, block.scale, problem, pull)
                    if moved_value > value:
                        value = moved_value
                        hold_element(block.held, n, float(state), reflection[state])
                        for r in range(len(moved)):
                            block.combined[r] = moved[r]
                        linearise(block, pull)
                promising, n = promising >> 1, n + 1
        if value <= before * PROGRESS:
            break
    return value


# Multiples of these spread evenly over [0, 1), each independently of the others.
_GOLDEN_RATIO, _SILVER_RATIO = (5**0.5 - 1) / 2, 2**0.5 - 1
STRIDES = np.sqrt([n for n in range(2, 132) if all(n % factor for factor in range(2, n))]) % 1
# Starts whose values are this close are taken to climb the same hill.
_SAME = 1.0 - 1e-5


class Effort(NamedTuple):
    """How widely and how long a search looks."""

    starts: int  # the first K are for the users' own optima
    first_steps: int  # before any start drops out
    later_steps: int  # between halvings
    finalists: int
    damping: float  # see `steer`
    sweeps: int  # the most exact steps for a finalist


class Field(NamedTuple):
    """S starts, on a block of R rows."""

    aims: Complex  # (S, R), what each tries next
    best_aims: Complex  # (S, R)
    values: Real  # (S,), under the best aims
    order: NDArray[np.int64]  # (S,), the best start first


@helper
def unit_against(z: complex) -> complex:
    """Return the factor of size 1 that makes z real and positive."""
    size = math.sqrt(power_of(z))
    return complex(z.real / size, -z.imag / size) if size > 1e-100 else 1.0 + 0.0j


@helper
def turn(turns: float) -> complex:
    angle = 2.0 * math.pi * (turns - np.floor(turns + 0.5))
    return complex(math.cos(angle), math.sin(angle))


@helper
def _mix_two(aim: Complex, direct: Complex, r: int, mix: int) -> None:
    # An even mix serves one state best. A block has more optima, so its mixes vary.
    balance = turn(0.25 * (mix * _SILVER_RATIO % 1.0)) if len(aim) > 2 else 0.5**0.5 * (1 + 1j)
    aim[r] = balance.real * unit_against(direct[r])
    aim[r + 1] = balance.imag * unit_against(direct[r + 1]) * turn(mix * _GOLDEN_RATIO)


@helper
def _mix_many(
    aim: Complex, direct: Complex, r: int, mix: int, favourites: NDArray[np.int64], everyone: bool
) -> None:
    """Mix all users, or two or three of them, and more often those early in `favourites`."""
    count = len(favourites)
    size, place = count if everyone else min(2 + mix % 2, count), -1
    for member in range(size):
        spare = count - (size - member) - place  # how many this member can be chosen from
        place += 1 + int(spare * (mix * STRIDES[2 * member] % 1.0) ** 2)
        row = r + favourites[place]
        turns = mix * STRIDES[2 * member + 1] if member else 0.0
        aim[row] = unit_against(direct[row]) * turn(turns) / math.sqrt(size)


@helper
def line_up(
    field: Field, direct: Complex, window: float, favourites: NDArray[np.int64], everyone: bool
) -> None:
    """Aim each start after the users' own at a mix of users in one state.

    The mix's phase lies within `window` turns around that of its direct path.
    """
    count = len(favourites)
    mixes, states = len(field.aims) - count, len(direct) // count
    for mix in range(mixes):
        aim, r = field.aims[count + mix], count * (mix * states // mixes)
        if count == 2:
            _mix_two(aim, direct, r, mix)
        else:
            _mix_many(aim, direct, r, mix, favourites, everyone and mix % 4 < 3)
        along = aim[r] * direct[r]
        for row in range(r + 1, r + count):
            along += aim[row] * direct[row]
        common = unit_against(along) * turn(((mix + 0.5) / mixes - 0.5) * window)
        for row in range(r, r + count):
            aim[row] = common * aim[row]


@helper
def _sort(order: NDArray[np.int64], values: Real, running: int) -> None:
    for place in range(1, running):
        start = order[place]
        while place and values[order[place - 1]] < values[start]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = start


@helper
def rank_starts(order: NDArray[np.int64], values: Real, running: int) -> int:
    """Sort the starts that are running, and drop repeats; return how many are left."""
    _sort(order, values, running)
    kept = 0
    for place in range(running):
        value = values[order[place]]
        if value > -math.inf and (kept == 0 or value < values[order[kept - 1]] * _SAME):
            order[kept] = order[place]
            kept += 1
    return kept


@helper
def race(
    field: Field, block: Block, problem: Problem, effort: Effort, allowance: Allowance, pull: Real
) -> int:
    """Return how many finalists lead `field.order`. `pull`, shape (R,), is overwritten."""
    running, steps = effort.starts, effort.first_steps
    while True:
        # Neighbouring steps are independent this way round, so the processor overlaps them.
        for _ in range(steps):
            for place in range(running):
                if run_out(allowance):
                    break
                start = field.order[place]
                aim = field.aims[start]
                if len(aim) == 2:
                    preview(block, aim)
                else:
                    project(block, aim)
                value = evaluate(block.combined, block.scale, problem, pull)
                if value > field.values[start]:
                    field.values[start] = value
                    for r in range(len(aim)):
                        field.best_aims[start, r] = aim[r]
                steer(aim, block.combined, pull, effort.damping)
        running = min(
            rank_starts(field.order, field.values, running), max(running // 2, effort.finalists)
        )
        if running <= effort.finalists:
            return running
        steps = effort.later_steps


@helper
def _effort(states: int, phase_states: PhaseStates, problem: Problem) -> Effort:
    # Coarse or uneven states have more local optima. So has a block, which also has more time.
    fine, users = phase_states.uniform and len(phase_states.reflection) >= 8, len(problem.order)
    if states > 1:
        return Effort(users + (34 if fine else 62), 3, 3, 8, 0.0, 3)
    if is_pair(problem):
        return Effort(23 if phase_states.uniform else 36, 1 if fine else 2, 1, 3, 0.5, 1)
    if users == 2 and problem.price > 0.0:  # each step costs more than a pair's
        return Effort(20, 2, 1, 3, 0.5, 1)
    if users == 2:
        return Effort(30, 2, 1, 4, 0.5, 1)
    if problem.price <= 0.0 and not problem.noma:  # each step costs more
        return Effort(users + 32, 2, 2, 5, 0.5, 1)
    return Effort(users + 48, 2, 2, 6, 0.5, 1)


@helper
def _copy_best_own(
    state: Complex,
    log_scale: Real,
    reflection: Complex,
    problem: Problem,
    own: Patterns,
    best: Patterns,
) -> bool:
    """Fill `best` with one user's own optimum; return whether that is optimal for the state."""
    users, served, user = problem.users, 0, 0
    for k in range(len(own)):
        shape = power_of(combine(state[k], reflection, own[k]))
        users[GAIN, k] = search_scale(log_scale, k) * shape
        if users[WEIGHT, k] * users[GAIN, k] > users[WEIGHT, user] * users[GAIN, user]:
            user = k
    allocate(problem, True)
    for k in range(len(own)):
        served += users[POWER, k] > 0.0
    for k in range(len(own)):
        if served == 1 and users[POWER, k] > 0.0:
            user = k
    for n in range(len(best)):
        best[n] = own[user, n]
    # If even with all users at their best at most one is served, no pattern can beat its own.
    return served <= 1


@helper
def keep_better(block: Block, value: float, best_value: float, best: Patterns) -> float:
    if value > best_value:
        write_pattern(block, best)
    return max(best_value, value)


@allocating
def find_shared_pattern(
    csi: Complex,
    log_scale: Real,
    phase_states: PhaseStates,
    problem: Problem,
    allowance: Allowance,
    sweep: Sweep,
    own: Patterns,
    best: Patterns,
) -> None:
    """Fill `best`, shape (N,), for normalised states (B, K, 1 + N) with scales (B, K).

    `own`, shape (K, N), holds each user's optimum for the last state, and is overwritten.
    """
    reflection, users = phase_states.reflection, len(own)
    settled = _copy_best_own(csi[-1], log_scale[-1], reflection, problem, own, best)
    if settled and len(csi) == 1:
        return

    rows, effort = users * len(csi), _effort(len(csi), phase_states, problem)
    block = new_block(rows, len(best), phase_states)
    for i in range(len(csi)):
        if run_out(allowance):
            return
        for user in range(users):
            fill_row(block, users * i + user, csi[i, user], search_scale(log_scale[i], user))
    field = Field(
        np.zeros((effort.starts, rows), np.complex128),
        np.empty((effort.starts, rows), np.complex128),
        np.empty(effort.starts, np.float64),
        np.empty(effort.starts, np.int64),
    )
    pull, spare = np.empty(rows, np.float64), np.empty(rows, np.complex128)
    target, trial = np.empty(1 + len(best), np.complex128), own[0]

    best_value = -math.inf
    for user in range(users):
        hold(block, own[user], reflection)
        value = evaluate(block.combined, block.scale, problem, pull)
        best_value = keep_better(block, value, best_value, best)
        row = rows - users + user
        field.aims[user, row] = unit_against(block.combined[row])
        field.order[user], field.values[user] = user, value
    _sort(field.order, field.values, users)
    # Turning uniform states together only turns their sum, so one state's width holds the best.
    window = 1.0 / len(reflection) if phase_states.uniform else 1.0
    line_up(field, block.direct, window, field.order[:users], problem.price <= 0.0)
    for start in range(effort.starts):
        field.order[start], field.values[start] = start, -math.inf

    for place in range(race(field, block, problem, effort, allowance, pull)):
        project(block, field.best_aims[field.order[place]])
        value = evaluate(block.combined, block.scale, problem, pull)
        best_value = keep_better(block, value, best_value, best)
        for _ in range(effort.sweeps):
            if run_out(allowance):
                return
            evaluate(block.combined, block.scale, problem, pull)
            write_target(block, pull, target)
            align(target, phase_states, sweep, trial)
            hold(block, trial, reflection)
            before, value = value, polish(block, reflection, problem, allowance, pull, spare)
            best_value = keep_better(block, value, best_value, best)
            if value <= before * PROGRESS:
                break
