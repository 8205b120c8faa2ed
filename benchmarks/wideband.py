"""What a wide band costs the solver, and what one pattern for the whole band gains.

python -m benchmarks.wideband
"""

import itertools
import math
import tracemalloc
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.rows import Row, at_least, at_most, print_rows, time_ratio
from irsctl.assembly import make_ideal_loop
from irsctl.config import load_config
from irsctl.control.controller import Controller
from irsctl.model.channel import Channel, Complex
from irsctl.model.plan import Objective
from tests.support.bands import multipath
from tests.support.harness import make_config

ELEMENTS, TAPS, STATES, LEARNING_STATES, ROUNDS = 256, 8, 100, 2000, 9
PER_STATE_STATES = 20
SYSTEM = {"average_power_dbm": 30, "peak_power_dbm": 33}


def states_of(
    subcarriers: int, states: int = STATES, users: int = 2, *, rays: bool = False
) -> Complex:
    """Users with weak direct paths. One subcarrier is the first of a band."""
    h, cascaded = multipath(0, states, users, subcarriers, ELEMENTS, TAPS, -125, rays)
    csi = np.concatenate((h[..., None], cascaded), axis=-1).astype(np.complex64)
    return np.ascontiguousarray(csi if subcarriers > 1 else csi[:, :, 0])


def controller_for(subcarriers: int, **system: object) -> Controller:
    tables = {"system": SYSTEM | system | {"subcarriers": subcarriers}}
    config = make_config(**tables, surface={"elements": ELEMENTS, "bits": 1})
    return make_ideal_loop(load_config(config)).controller


def taught(states: Complex, count: int = LEARNING_STATES, **system: object) -> Controller:
    """Return a controller that has learnt multipliers at which both users get as much."""
    subcarriers = states.shape[2] if states.ndim == 4 else 1
    controller = controller_for(subcarriers, objective="max-min", **system)
    for state in itertools.islice(itertools.cycle(states), count):
        controller.commit(controller.propose(Channel(state)))
    return controller


def solving(controller: Controller, states: Complex) -> Callable[[], object]:
    return lambda: [controller.propose(Channel(state)) for state in states]


def _peak_bytes(states: Complex) -> int:
    tracemalloc.start()  # which sees numba's arrays too
    try:
        taught(states, 1)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def cost_rows() -> Iterator[Row]:
    sides = [solving(taught(csi), csi) for csi in map(states_of, (64, 1))]
    yield at_most("Solver, 64 subcarriers / 1, noma", 16, time_ratio(*sides, ROUNDS))
    for fewer in 40, 400:
        bands = states_of(10 * fewer, 4), states_of(fewer, 4)
        sides = [solving(taught(csi, 16), csi) for csi in bands]
        measure = f"Solver, {10 * fewer:,} subcarriers / {fewer}"
        yield at_most(f"{measure}, time", 12, time_ratio(*sides, ROUNDS))
        yield at_most(f"{measure}, memory", 12, _peak_bytes(bands[0]) / _peak_bytes(bands[1]))


def per_state_rows() -> Iterator[Row]:
    for users, scheme in itertools.product((2, 3, 8), ("noma", "tdma", "fdma")):
        csi, system = states_of(64, PER_STATE_STATES, users), {"users": users, "scheme": scheme}
        alone = controller_for(64, objective="max-min", constraints="per-state", **system)
        sides = solving(alone, csi), solving(taught(csi, LEARNING_STATES // 4, **system), csi)
        measure = f"Max-min over 64 subcarriers, per-state / average, {users} users, {scheme}"
        yield at_most(measure, 5, time_ratio(*sides, ROUNDS))


def quality_rows() -> Iterator[Row]:
    wide, narrow, rng = controller_for(64), controller_for(1), np.random.default_rng(0)
    objective = Objective(True, (1.0, 1.0), 0.0, 1.0, (0.0, 0.0), max_min=True)
    for name, rays in ("Rayleigh", False), ("plane waves", True):
        rates = []
        for state in states_of(64, rays=rays):
            taps = np.fft.ifft(state, axis=1)
            strongest = taps[[0, 1], (np.abs(taps) ** 2).sum(axis=2).argmax(axis=1)]
            patterns = [
                wide.search(state, objective),
                narrow.search(state[:, 32], objective),
                narrow.search(strongest, objective),
                rng.integers(2, size=(1, ELEMENTS), dtype=np.uint8),
            ]
            rates.append([math.fsum(wide.allocate(state, p, objective).rate) for p in patterns])
        ours, *others = np.mean(rates, axis=0)
        rivals = "the centre subcarrier's", "the strongest tap's", "a random one's"
        for rival, rate in zip(rivals, others, strict=True):
            yield at_least(f"Mean rate, the band's pattern / {rival}, {name}", 1, ours / rate)


def every_row() -> Iterator[Row]:
    return itertools.chain(cost_rows(), per_state_rows(), quality_rows())


if __name__ == "__main__":
    print_rows(every_row())
