"""What more users and per-state control cost, and one or two users beside the first release.

python -m benchmarks.users
"""

import io
import itertools
import json
import math
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numba
import numpy as np

from benchmarks.loop import daemon, round_trips_in_turn
from benchmarks.rows import Row, at_least, at_most, print_rows, time_ratio
from irsctl import Controller
from irsctl.assembly import make_ideal_loop
from irsctl.config import load_config
from irsctl.config.sim import SimTable, positions_near_surface
from irsctl.model.channel import Channel, Complex
from irsctl.model.phase_states import PhaseStates, uniform_states
from irsctl.solvers import projection
from irsctl.solvers.solver import NO_LIMITS
from sim_backend.fading import FadingChannel
from tests.support.harness import binary_csi, make_config

ROOT, RELEASE = Path(__file__).parents[1], "724700b"
STATES, LEARNING_PASSES, ROUNDS = 300, 8, 15
# Decides a file of states once for each line that it reads, and prints how long that took.
_TIMER = """
import json, sys, time, numpy as np, irsctl
controller, states = irsctl.Controller(json.loads(sys.argv[1])), np.load(sys.argv[2])
states = [(state[:, 0].copy(), state[:, 1:].copy()) for state in states]
for _ in sys.stdin:
    start = time.thread_time()
    for h, cascaded in states:
        controller.decide(h, cascaded)
    print(time.thread_time() - start, flush=True)
"""


@cache
def states_of(users: int, elements: int) -> Complex:
    """Users 3 to 5 m from the surface, in different directions, with their direct paths blocked."""
    sim = SimTable(user_positions=positions_near_surface(users), blockage_db=40)
    return FadingChannel(sim, elements, elements).independent(0, STATES)


@cache
def binding_rate(users: int, elements: int, bits: int) -> float:
    """Return 90% of the rate that max-min NOMA gives to all, a minimum that binds."""
    system = {"users": users, "objective": "max-min"}
    controller = Controller(make_config(system=system, surface=_surface(elements, bits)))
    passes = itertools.chain(*[states_of(users, elements)] * LEARNING_PASSES)
    rates = [controller.decide(state[:, 0], state[:, 1:]).rate for state in passes]
    return 0.9 * float(np.mean(rates[-3 * STATES :]))


def _surface(elements: int, bits: int) -> dict:
    return {"elements": elements, "bits": bits}


def _tables(users: int, elements: int = 256, bits: int = 1, **system: object) -> dict:
    system |= {"min_rate": binding_rate(users, elements, bits)}
    system |= {"users": users} if users != 2 else {}  # which the first release does not know
    return {"system": system, "surface": _surface(elements, bits)}


def _solving(users: int, **system: object) -> Callable[[], None]:
    """Return a pass of the solver alone, at the multipliers that the controller has learnt."""
    config = load_config(make_config(**_tables(users, **system)))
    loop, states = make_ideal_loop(config), states_of(users, 256)
    for state in itertools.chain(*[states] * LEARNING_PASSES):
        loop.decide(Channel(state))
    objective = loop.controller.policy.lasting_objective
    plan = loop.controller.solver.shortcut(users, 256, math.log(config.system.noise_w))
    return lambda: [plan(state, objective, NO_LIMITS) for state in states]


def _deciding(users: int, **system: object) -> Callable[[], object]:
    controller = Controller(make_config(**_tables(users, **system)))

    def one_pass() -> object:
        return [controller.decide(state[:, 0], state[:, 1:]) for state in states_of(users, 256)]

    for _ in range(LEARNING_PASSES):
        one_pass()
    return one_pass


def solver_rows() -> Iterator[Row]:
    for scheme in "noma", "tdma", "fdma":
        ratio = time_ratio(_solving(8, scheme=scheme), _solving(2, scheme=scheme), ROUNDS)
        yield at_most(f"Solver, 8 users / 2, {scheme}, N = 256", 10, ratio)
    for users, scheme in itertools.product((2, 8), ("noma", "tdma", "fdma")):
        alone = _deciding(users, scheme=scheme, constraints="per-state")
        ratio = time_ratio(alone, _deciding(users, scheme=scheme), ROUNDS)
        yield at_most(f"Per-state / default, {users} users, {scheme}, N = 256", 10, ratio)


def daemon_rows() -> Iterator[Row]:
    with ExitStack() as running:
        sides = {}
        for users in 8, 2:
            testbed, _ = running.enter_context(daemon(**_tables(users)))
            sides[testbed] = [
                binary_csi(state[None, :, 0], state[None, :, 1:], seq, users=users)
                for seq, state in enumerate(states_of(users, 256))
            ]
        many, two = (np.median(times) * 1e6 for times in round_trips_in_turn(sides, turns=10))
    measure = f"CSI to decision, 8 users / 2, noma, N = 256 ({many:.0f} and {two:.0f} µs)"
    yield at_most(measure, 4, many / two)


def _released_source() -> Path | None:
    """Unpack the release under build/, where its kernels stay compiled; None without its commit."""
    folder = ROOT / "build" / f"release-{RELEASE}"
    if not folder.exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
        if archive.returncode:
            return None
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


def _timer(source: Path, users: int, size: tuple[int, int], running: ExitStack) -> Callable:
    path = Path(running.enter_context(tempfile.TemporaryDirectory()), "states.npy")
    np.save(path, states_of(users, size[0]))
    command = sys.executable, "-c", _TIMER, json.dumps(make_config(**_tables(users, *size))), path
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = running.enter_context(subprocess.Popen(command, cwd=source, **pipes))

    def seconds() -> float:
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    return seconds


def release_rows() -> Iterator[Row]:
    if (released := _released_source()) is None:
        print(f"Commit {RELEASE} is not in this checkout, so its rows are left out.")
        return
    for size in (30, 3), (256, 1):
        with ExitStack() as running:
            sides = (released, 2), (ROOT, 2), (ROOT, 1)
            timers = [_timer(source, users, size, running) for source, users in sides]
            times = np.array([[timer() for timer in timers] for _ in range(5 * ROUNDS)])
        ratios = np.median(times[LEARNING_PASSES:, 1:] / times[LEARNING_PASSES:, :1], axis=0)
        for name, ratio in zip(("2 users", "1 user"), ratios, strict=True):
            yield at_most(f"`Controller.decide`, {name} / 2 in {RELEASE}, N = {size[0]}", 1, ratio)


def vector_rows() -> Iterator[Row]:
    """Read the machine code of the passes over the elements, which take any number of rows."""

    @numba.njit
    def passes(aim: Complex, phase_states: PhaseStates) -> None:
        block = projection.new_block(len(aim), 16, phase_states)
        projection.project(block, aim)

    passes(np.zeros(8, complex), uniform_states(1))
    (code,) = projection.project.inspect_asm().values()
    kinds = re.findall(r"\bv?(?:fn?m(?:add|sub)\d*|mul|add|sub)([ps])s\b", code)
    if kinds:  # the names are those of x86
        share = kinds.count("p") / len(kinds)
        yield at_least("Vectorised share of the projection's float32 arithmetic", 0.8, share)


def every_row() -> Iterator[Row]:
    return itertools.chain(solver_rows(), vector_rows(), release_rows(), daemon_rows())


if __name__ == "__main__":
    print_rows(every_row())
