"""The fast solver's speed and value against the paper's method, numpy, baselines and itself.

python -m benchmarks.kernels
"""

import math
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from timeit import timeit

import numpy as np

from benchmarks.rows import Row, at_least, at_most, print_rows, time_ratio
from irsctl import solve
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.phase_states import uniform_states
from irsctl.model.plan import Objective
from irsctl.solvers.fast import FastSolver, compile_kernels
from irsctl.solvers.scaling import normalise
from irsctl.solvers.solver import NO_LIMITS
from tests.support import oracles
from tests.support.harness import make_config
from tests.support.large_surfaces import LOG_NOISE, TERMS, as_blocks
from tests.support.many_starts import draw

PAPER_STATES, PAPER_MIN_RATE = 16, 2.0
STATES, ROUNDS = 200, 15


def against_the_paper() -> list[Row]:
    """NOMA in the paper's setting, at the multipliers of a minimum rate that binds."""
    from irsctl.solvers.srocr import SrocrSolver  # cvxpy is slow to import

    pilot, phase_states = draw("paper", 30, 1000), uniform_states(3)
    config = make_config(system={"min_rate": PAPER_MIN_RATE})
    solution = solve(pilot[..., 0], pilot[..., 1:], config)
    weights, price = solution.rate_weights, float(solution.power_price)
    terms = Objective(True, weights, price * math.log(2), oracles.PEAK_W)
    states = pilot[:PAPER_STATES]
    csi, log_scale = as_blocks(states)
    paper, fast = SrocrSolver(phase_states.reflection, 30, False), FastSolver(phase_states, False)
    plan = fast.shortcut(2, 30, LOG_NOISE)  # the daemon's call, which also scales and sets powers

    def one_by_one() -> None:
        for state in states:
            plan(state, terms, NO_LIMITS)

    found, seconds = [], np.zeros(3)
    for i in range(len(states)):
        start = time.process_time()
        found.append(paper.choose_patterns(csi[i : i + 1], log_scale[i : i + 1], terms))
        seconds[0] += time.process_time() - start
        # One state takes too little time to measure, so each turn covers all of them, many times.
        for side, work in (
            (1, one_by_one),
            (2, partial(fast.choose_patterns, csi, log_scale, terms)),
        ):
            seconds[side] += (
                timeit(work, timer=time.process_time, number=ROUNDS) / ROUNDS / len(csi)
            )

    ours, single, random = _mean_values(states, terms)
    theirs = _values(states, np.concatenate(found), terms).mean()
    timed = "Paper's method / fast solver, time, N = 30"
    return [
        at_least(f"{timed}, one state a call", 50_000, seconds[0] / seconds[1]),
        at_least(f"{timed}, batches of {len(states)}", 50_000, seconds[0] / seconds[2]),
        at_least("Fast solver / paper's method, mean value", 1, ours / theirs),
        at_most("Better single-user pattern / fast solver, mean value", 1, single / ours),
        at_most("Random pattern / fast solver, mean value", 0.9, random / ours),
        *_where_both_are_served(),
    ]


def _where_both_are_served() -> Iterator[Row]:
    """A pattern for one user leaves the other in the dark, and each state must serve both."""
    equal_rates = Objective(True, (1.0, 1.0), 0.0, oracles.AVERAGE_W, (0.0, 0.0), max_min=True)
    ours, single, random = _mean_values(draw("blocked", 256, STATES), equal_rates)
    setting = "equal rates in each state, blocked, N = 256"
    yield at_most(f"Better single-user pattern / fast solver, {setting}", 0.9, single / ours)
    yield at_most(f"Random pattern / fast solver, {setting}", 0.9, random / ours)


def _mean_values(states: Complex, terms: Objective) -> tuple[float, float, float]:
    """Return those of the joint search, the better of the users' own optima, and chance."""
    joint, own = (
        FastSolver(uniform_states(3), per_user).choose_patterns(*as_blocks(states), terms)
        for per_user in (False, True)
    )
    drawn = np.random.default_rng(0).integers(8, size=joint.shape)
    ours, first, second, random = (
        _values(states, patterns, terms) for patterns in (joint, own[:, :1], own[:, 1:], drawn)
    )
    return ours.mean(), np.maximum(first, second).mean(), random.mean()


def _values(states: Complex, patterns: Patterns, terms: Objective) -> Real:
    """Return each state's value under patterns (S, 1, N), by none of the solver's code."""
    received = states[..., 0] + (states[..., 1:] * uniform_states(3).reflection[patterns]).sum(-1)
    gains = np.abs(received) ** 2 / oracles.NOISE_W
    if not terms.max_min:
        objective = terms.weights, terms.price / math.log(2), terms.peak_w
        return oracles.state_value("noma", gains[..., None], *objective)[:, 0]
    # Both reach an SINR of x with a power of x^2 / strong + x (1 / strong + 1 / weak).
    a, b = 1 / gains.max(axis=1), (1 / gains).sum(axis=1)
    return np.log2(1 + 2 * terms.peak_w / (b + np.sqrt(b * b + 4 * a * terms.peak_w)))


def numpy_sweep(rows: Complex, reflection: Complex) -> Patterns:
    """Return the best pattern for each row, shape (R, 1 + N), by a vectorised sort and sweep."""
    states, each = len(reflection), np.arange(len(rows))[:, None]
    angle = np.angle(rows)
    position = (angle[:, :1] - angle[:, 1:]) * (states / (2 * np.pi))
    below = np.floor(position)
    pattern, keys = below.astype(np.intp) & (states - 1), below - position
    terms, order = rows[:, 1:] * reflection[pattern], keys.argsort()
    sums = np.cumsum(terms[each, order], axis=1)
    start = rows[:, :1] + sums[:, -1:]
    sums = np.abs(start + sums * (reflection[1] - 1))
    best = sums.argmax(axis=1)[:, None]
    advanced = (keys <= keys[each, order[each, best]]) & (sums[each, best] > np.abs(start))
    return ((pattern + advanced) & (states - 1)).astype(np.uint8)


def against_numpy() -> list[Row]:
    """Both sides find both users' patterns for one state per call from Python."""
    return [
        at_least(f"numpy sweep / one-user step, time, N = {n}", 3, _numpy_ratio(n))
        for n in (64, 256, 1024)
    ]


def _numpy_ratio(elements: int) -> float:
    phase_states = uniform_states(3)
    solver = FastSolver(phase_states, pattern_per_user=True)
    csi, log_scale = as_blocks(draw("paper", elements, STATES))
    states, calls = list(csi[:, 0]), list(zip(csi[:, None], log_scale[:, None], strict=True))

    def by_numpy() -> list[Patterns]:
        return [numpy_sweep(state, phase_states.reflection) for state in states]

    def by_kernel() -> list[Patterns]:
        return [solver.choose_patterns(block, scale, TERMS) for block, scale in calls]

    if not np.array_equal(by_numpy(), np.concatenate(by_kernel())):
        raise RuntimeError("the two sweeps disagree")
    return time_ratio(by_numpy, by_kernel, ROUNDS)


def with_ten_times_the_elements() -> list[Row]:
    """The search for one state, with 1 bit and the direct paths blocked."""
    compile_kernels(tables=False)
    rows = []
    for few in 100, 400:
        large, small = (partial(_decide_all, draw("blocked", n, STATES)) for n in (10 * few, few))
        sizes = f"N = {10 * few:,} / {few}"
        rows.append(at_most(f"{sizes}, time", 12, time_ratio(large, small, ROUNDS)))
        rows.append(at_most(f"{sizes}, memory", 12, _peak_bytes(large) / _peak_bytes(small)))
    return rows


def _decide_all(states: Complex) -> None:
    solver = FastSolver(uniform_states(1), pattern_per_user=False)
    for state in states:
        csi = state[None].astype(np.complex128)
        solver.search(csi, normalise(csi, LOG_NOISE), TERMS)


def _peak_bytes(work: partial[None]) -> int:
    tracemalloc.start()  # which also sees the arrays that kernels make
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


if __name__ == "__main__":
    print_rows([*against_the_paper(), *against_numpy(), *with_ten_times_the_elements()])
