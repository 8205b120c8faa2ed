"""Time per state of the NOMA solver, beside a plain numpy one-user step as a yardstick.

python -m benchmarks.solver
"""

import math
import platform
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.kernels import numpy_sweep
from irsctl import Controller
from irsctl.model.channel import Complex
from irsctl.model.phase_states import uniform_states
from irsctl.solvers.solver import NO_LIMITS
from sim_backend.fading import FadingChannel
from tests.support.many_starts import GEOMETRIES

# Geometry, elements, bits, and a minimum rate that binds.
ROWS = [
    ("paper", 30, 3, 2.0),
    ("blocked", 30, 3, 2.3),
    ("blocked", 256, 1, 5.0),
    ("blocked", 1024, 1, 7.0),
]
STATES, LEARNING_PASSES, TIMED_PASSES = 500, 4, 5


def measure(geometry: str, elements: int, bits: int, min_rate: float) -> list[float]:
    """Return microseconds per state: the solver, all of `decide`, and the yardstick."""
    channel = FadingChannel(GEOMETRIES[geometry], elements, elements)
    states = [channel.at(0.0, state) for state in range(STATES)]
    system = {"noise_dbm": -90, "average_power_dbm": 20, "peak_power_dbm": 23, "min_rate": min_rate}
    controller = Controller({"system": system, "surface": {"elements": elements, "bits": bits}})
    reflection = uniform_states(bits).reflection

    def run_pass(work: Callable[[Complex], object]) -> float:
        start = time.perf_counter()
        for state in states:
            work(state)
        return time.perf_counter() - start

    def decide(state: Complex) -> object:
        return controller.decide(state[:, 0], state[:, 1:])

    def sweep(state: Complex) -> object:
        return numpy_sweep(state[:1], reflection)

    for _ in range(LEARNING_PASSES):
        run_pass(decide)
    core = controller._loop.controller
    plan = core.solver.shortcut(2, elements, math.log(core.setting.noise_w))

    def solve(state: Complex) -> object:
        return plan(state, core.policy.objective, NO_LIMITS)

    passes = [[run_pass(work) for work in (solve, decide, sweep)] for _ in range(TIMED_PASSES)]
    return (np.median(passes, axis=0) / STATES * 1e6).tolist()


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def main() -> None:
    print(f"{processor()}, Python {platform.python_version()}; microseconds per state\n")
    print("| Geometry | N | L | Solver | `Controller.decide` | numpy step | Solver / numpy step |")
    print("|---|---|---|---|---|---|---|")
    for geometry, elements, bits, min_rate in ROWS:
        solver, decide, yardstick = measure(geometry, elements, bits, min_rate)
        times = f"{solver:.0f} | {decide:.0f} | {yardstick:.0f} | {solver / yardstick:.1f}"
        print(f"| {geometry} | {elements} | {bits} | {times} |", flush=True)


if __name__ == "__main__":
    main()
