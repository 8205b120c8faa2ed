"""One pattern for both users, maximising the value summed over a block of states.

Dynamic adjustment is a block of one. docs/method.md explains the search.
"""

import math
import sys
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.phase_states import PhaseStates
from irsctl.solvers.compiler import LANES, allocating, helper, instruction, merged
from irsctl.solvers.one_user import Sweep, align
from irsctl.solvers.powers import Terms, allocate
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
from irsctl.solvers.scaling import combine, power_of, search_scales

_CLOCK_MONOTONIC = 6 if sys.platform == "darwin" else 1

# Shape (3,): the steps begun, the step at which to stop, and the deadline in ns. 0 is no limit.
Allowance = NDArray[np.int64]
_BEGUN, _LAST, _DEADLINE = range(3)


def _emit_now(context: Any, builder: Any, *_: Any) -> Any:
    # By name, not by address, so that the kernel can be cached.
    word, integer = ir.IntType(64), ir.IntType(32)
    timespec = cgutils.alloca_once(builder, ir.LiteralStructType([word, word]))
    kind = ir.FunctionType(integer, [integer, timespec.type])
    clock_gettime = cgutils.get_or_insert_function(builder.module, kind, "clock_gettime")
    builder.call(clock_gettime, [integer(_CLOCK_MONOTONIC), timespec])
    seconds, nanoseconds = cgutils.unpack_tuple(builder, builder.load(timespec), 2)
    return builder.add(builder.mul(seconds, word(10**9)), nanoseconds)


@instruction(types.int64, _emit_now)
def _now_ns() -> int:
    raise NotImplementedError


@allocating
def allow(budget_ns: int, most_steps: int) -> Allowance:
    """Start the clock."""
    allowance = np.empty(3, np.int64)
    allowance[_BEGUN], allowance[_LAST] = 0, most_steps
    allowance[_DEADLINE] = _now_ns() + min(budget_ns, 1 << 62) if budget_ns > 0 else 0
    return allowance


@helper
def stopped_at(allowance: Allowance) -> int:
    """Return the step that was refused, or 0 if none was."""
    return int(allowance[_LAST]) if allowance[_BEGUN] == allowance[_LAST] else 0


@helper
def run_out(allowance: Allowance) -> bool:
    """Ask for one more step. After one refusal, all are refused."""
    if stopped_at(allowance):
        return True
    allowance[_BEGUN] += 1
    if allowance[_DEADLINE] and _now_ns() >= allowance[_DEADLINE]:
        allowance[_LAST] = allowance[_BEGUN]
    return stopped_at(allowance) > 0


# A round must raise the value by this factor to be worth another. It is above float32's noise.
PROGRESS = 1.0 + 1e-6
_MAX_ROUNDS = 50
_OVERSHOOT = 0.5


@helper
def evaluate(combined: Complex, scale: Real, terms: Terms, pull: Real) -> float:
    """Return the value of e, shape (R,); fill `pull` with its slopes in |e|^2, the largest as 1."""
    value, largest = 0.0, 1e-300
    for r in range(0, len(combined), 2):
        g0, g1 = scale[r] * power_of(combined[r]), scale[r + 1] * power_of(combined[r + 1])
        allocation = allocate(g0, g1, terms)
        value += allocation.value
        pull[r], pull[r + 1] = allocation.slope0 * scale[r], allocation.slope1 * scale[r + 1]
        largest = max(largest, max(pull[r], pull[r + 1]))
    for r in range(len(pull)):
        pull[r] *= 1.0 / largest
    return value


@helper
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
    terms: Terms,
    allowance: Allowance,
    pull: Real,
    moved: Complex,
) -> float:
    """Change one element at a time while that raises the value; return the value.

    `pull` and `moved`, shape (R,), are overwritten.
    """
    value = evaluate(block.combined, block.scale, terms, pull)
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
                    moved_value = evaluate(moved, block.scale, terms, pull)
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


# Multiples of these spread evenly over [0, 1), each independently of the other.
_GOLDEN_RATIO, _SILVER_RATIO = (5**0.5 - 1) / 2, 2**0.5 - 1
# Starts whose values are this close are taken to climb the same hill.
_SAME = 1.0 - 1e-5


class Effort(NamedTuple):
    """How widely and how long a search looks."""

    starts: int  # the first two are for the users' own optima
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
def _turn(turns: float) -> complex:
    angle = 2.0 * math.pi * (turns - np.floor(turns + 0.5))
    return complex(math.cos(angle), math.sin(angle))


@helper
def line_up(field: Field, direct: Complex, window: float) -> None:
    """Aim each start after the first two at a mix of both users in one state; zero those two.

    The mix's phase lies within `window` turns around that of its direct path.
    """
    starts, rows = field.aims.shape
    for start in range(starts):
        field.order[start], field.values[start] = start, -math.inf
        for r in range(rows):
            field.aims[start, r] = 0.0
    for mix in range(starts - 2):
        r = 2 * (mix * (rows // 2) // (starts - 2))
        # An even mix serves one state best. A block has more optima, so its mixes vary.
        balance = _turn(0.25 * (mix * _SILVER_RATIO % 1.0)) if rows > 2 else 0.5**0.5 * (1 + 1j)
        first = balance.real * unit_against(direct[r])
        second = balance.imag * unit_against(direct[r + 1]) * _turn(mix * _GOLDEN_RATIO)
        common = unit_against(first * direct[r] + second * direct[r + 1])
        common *= _turn(((mix + 0.5) / (starts - 2) - 0.5) * window)
        field.aims[mix + 2, r], field.aims[mix + 2, r + 1] = common * first, common * second


@helper
def _rank(order: NDArray[np.int64], values: Real, running: int) -> int:
    """Sort the starts that are running, and drop repeats; return how many are left."""
    for place in range(1, running):
        start = order[place]
        while place and values[order[place - 1]] < values[start]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = start
    kept = 0
    for place in range(running):
        value = values[order[place]]
        if value > -math.inf and (kept == 0 or value < values[order[kept - 1]] * _SAME):
            order[kept] = order[place]
            kept += 1
    return kept


@helper
def race(
    field: Field, block: Block, terms: Terms, effort: Effort, allowance: Allowance, pull: Real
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
                value = evaluate(block.combined, block.scale, terms, pull)
                if value > field.values[start]:
                    field.values[start] = value
                    for r in range(len(aim)):
                        field.best_aims[start, r] = aim[r]
                steer(aim, block.combined, pull, effort.damping)
        running = min(
            _rank(field.order, field.values, running), max(running // 2, effort.finalists)
        )
        if running <= effort.finalists:
            return running
        steps = effort.later_steps


@helper
def _effort(states: int, phase_states: PhaseStates) -> Effort:
    # Coarse or uneven states have more local optima. So has a block, which also has more time.
    fine = phase_states.uniform and len(phase_states.reflection) >= 8
    if states > 1:
        return Effort(36 if fine else 64, 3, 3, 8, 0.0, 3)
    return Effort(23 if phase_states.uniform else 36, 1 if fine else 2, 1, 3, 0.5, 1)


@helper
def _copy_better_own(
    state: Complex,
    log_scale: Real,
    reflection: Complex,
    terms: Terms,
    own: Patterns,
    best: Patterns,
) -> bool:
    """Fill `best` with one user's own optimum; return whether that is optimal for the state."""
    scale0, scale1 = search_scales(log_scale[0], log_scale[1])
    g0 = scale0 * power_of(combine(state[0], reflection, own[0]))
    g1 = scale1 * power_of(combine(state[1], reflection, own[1]))
    bound = allocate(g0, g1, terms)
    both_or_neither = (bound.p0 > 0.0) == (bound.p1 > 0.0)
    user = int(terms.w1 * g1 > terms.w0 * g0 if both_or_neither else bound.p1 > 0.0)
    for n in range(len(best)):
        best[n] = own[user, n]
    # If even with both users at their best at most one is served, no pattern can beat its own.
    return bound.p0 == 0.0 or bound.p1 == 0.0


@helper
def _keep_better(block: Block, value: float, best_value: float, best: Patterns) -> float:
    if value > best_value:
        write_pattern(block, best)
    return max(best_value, value)


@merged
def find_shared_pattern(
    csi: Complex,
    log_scale: Real,
    phase_states: PhaseStates,
    terms: Terms,
    allowance: Allowance,
    sweep: Sweep,
    own: Patterns,
    best: Patterns,
) -> None:
    """Fill `best`, shape (N,), for normalised states (B, 2, 1 + N) with scales (B, 2).

    `own`, shape (2, N), holds each user's optimum for the last state, and is overwritten.
    """
    settled = _copy_better_own(csi[-1], log_scale[-1], phase_states.reflection, terms, own, best)
    if settled and len(csi) == 1:
        return

    rows, reflection, effort = (
        2 * len(csi),
        phase_states.reflection,
        _effort(len(csi), phase_states),
    )
    block = new_block(rows, len(best), phase_states)
    for i in range(len(csi)):
        if run_out(allowance):
            return
        scales = search_scales(log_scale[i, 0], log_scale[i, 1])
        for user in range(2):
            fill_row(block, 2 * i + user, csi[i, user], scales[user])
    field = Field(
        np.empty((effort.starts, rows), np.complex128),
        np.empty((effort.starts, rows), np.complex128),
        np.empty(effort.starts, np.float64),
        np.empty(effort.starts, np.int64),
    )
    pull, spare = np.empty(rows, np.float64), np.empty(rows, np.complex128)
    target, trial = np.empty(1 + len(best), np.complex128), own[0]

    # Turning uniform states together only turns their sum, so one state's width holds the best.
    line_up(field, block.direct, 1.0 / len(reflection) if phase_states.uniform else 1.0)
    best_value = -math.inf
    for user in range(2):
        hold(block, own[user], reflection)
        value = evaluate(block.combined, block.scale, terms, pull)
        best_value = _keep_better(block, value, best_value, best)
        field.aims[user, rows - 2 + user] = unit_against(block.combined[rows - 2 + user])

    for place in range(race(field, block, terms, effort, allowance, pull)):
        project(block, field.best_aims[field.order[place]])
        value = evaluate(block.combined, block.scale, terms, pull)
        best_value = _keep_better(block, value, best_value, best)
        for _ in range(effort.sweeps):
            if run_out(allowance):
                return
            evaluate(block.combined, block.scale, terms, pull)
            write_target(block, pull, target)
            align(target, phase_states, sweep, trial)
            hold(block, trial, reflection)
            before, value = value, polish(block, reflection, terms, allowance, pull, spare)
            best_value = _keep_better(block, value, best_value, best)
            if value <= before * PROGRESS:
                break
