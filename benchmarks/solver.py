"""Time per state of the NOMA solver, beside a plain numpy one-user step as a yardstick.

python -m benchmarks.solver
"""

import platform
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.kernels import numpy_sweep
from irsctl import Controller
from irsctl.model.channel import Complex
from irsctl.model.phase_states import uniform_states
from irsctl.solvers.fast import FastSolver
from sim_backend.fading import FadingChannel
from tests.many_starts import GEOMETRIES

# Geometry, elements, bits, and a minimum rate that binds.
ROWS = [
    ("paper", 30, 3, 2.0),
    ("blocked", 30, 3, 2.3),
    ("blocked", 256, 1, 5.0),
    ("blocked", 1024, 1, 7.0),
]
STATES, LEARNING_PASSES, TIMED_PASSES = 500, 4, 5
SOLVER_METHODS = "choose_patterns", "search", "decide", "allocate"


def time_calls(owner: type, name: str, total_s: list[float]) -> Callable[[], None]:
    """Add the time spent in a method to `total_s[0]`; return what undoes that."""
    original = getattr(owner, name)

    def timed(*arguments: object, **options: object) -> object:
        start = time.perf_counter()
        result = original(*arguments, **options)
        total_s[0] += time.perf_counter() - start
        return result

    setattr(owner, name, timed)
    return lambda: setattr(owner, name, original)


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
    passes = []
    for _ in range(TIMED_PASSES):
        solver_s = [0.0]
        undo = [time_calls(FastSolver, name, solver_s) for name in SOLVER_METHODS]
        run_pass(decide)
        for restore in undo:
            restore()
        passes.append([*solver_s, run_pass(decide), run_pass(sweep)])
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
