"""`solve` and a study on two cores against one, by the wall clock. It needs a quiet machine.

python -m benchmarks.cores
"""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.rows import Row, at_least, print_rows, time_ratio
from irsctl import solve
from irsctl.model.phase_states import uniform_states
from irsctl.solvers.fast import FastSolver
from tests.support.harness import IRSCTL, make_config
from tests.support.large_surfaces import TERMS, as_blocks
from tests.support.many_starts import draw

SOLVE_STATES, SOLVE_ROUNDS = 100_000, 3
STUDIES = {"dynamic": 100_000, "point": 10_000_000}  # many short points, and the paper's size


def _speed_up(work: Callable[[], object], rounds: int) -> float:
    """Threads and processes that `work` starts inherit the cores of the calling thread."""
    allowed = os.sched_getaffinity(0)
    if len(allowed) < 2:
        return float("nan")

    def on_cores(count: int) -> None:
        os.sched_setaffinity(0, sorted(allowed)[:count])
        try:
            work()
        finally:
            os.sched_setaffinity(0, allowed)

    return time_ratio(partial(on_cores, 1), partial(on_cores, 2), rounds, time.perf_counter)


def what_the_host_allows() -> list[Row]:
    """Two searches that share nothing. A virtual machine's two cores may not be worth two."""
    solver = FastSolver(uniform_states(3), pattern_per_user=False)
    search = partial(solver.choose_patterns, *as_blocks(draw("paper", 30, 50_000)), TERMS)

    def two_searches() -> None:
        with ThreadPoolExecutor(2) as threads:
            for future in [threads.submit(search) for _ in range(2)]:
                future.result()

    search()
    return [at_least("Two independent searches, one core / two", 1.8, _speed_up(two_searches, 7))]


def solve_on_two_cores() -> list[Row]:
    """NOMA in the paper's setting, with a minimum rate that binds."""
    states, config = draw("paper", 30, SOLVE_STATES), make_config(system={"min_rate": 2.0})
    h, cascaded = states[..., 0], states[..., 1:]
    solve(h[:1000], cascaded[:1000], config)  # loads the kernels
    ratio = _speed_up(lambda: solve(h, cascaded, config), SOLVE_ROUNDS)
    return [at_least(f"`solve`, {SOLVE_STATES:,} states, one core / two", 1.8, ratio)]


def _study(name: str, states: int) -> None:
    with tempfile.TemporaryDirectory() as folder:  # a new one, or finished tasks would be reused
        command = [*IRSCTL, "study", name, "--states", str(states), "--out", folder]
        subprocess.run(command, check=True, capture_output=True)


def study_on_two_cores() -> list[Row]:
    """The whole command, from its start to its figure."""
    _study("point", 100)  # fills the kernel cache
    rows = []
    for name, states in STUDIES.items():
        ratio = _speed_up(partial(_study, name, states), rounds=1)
        rows.append(at_least(f"`study {name}`, {states:,} states, one core / two", 1.8, ratio))
    return rows


if __name__ == "__main__":
    print_rows([*what_the_host_allows(), *solve_on_two_cores(), *study_on_two_cores()])
