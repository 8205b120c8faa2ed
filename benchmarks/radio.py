"""What a rate table with residual SIC costs a decision, and how near brute force it comes.

python -m benchmarks.radio
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.rows import Row, at_least, at_most, print_rows, time_ratio
from benchmarks.users import LEARNING_PASSES, ROUNDS, STATES, states_of
from irsctl import Controller
from tests.support.harness import make_config
from tests.support.radios import AIMS, share_of_brute_force

# Eight rows from half a bit to five, each 4 dB short of Shannon's rate.
TABLE = [
    [round(10 * np.log10(2**rate - 1) + 4, 1), rate] for rate in (0.5, 1, 1.5, 2, 3, 4, 4.5, 5)
]
REAL = {"mcs": np.array(TABLE).tolist(), "sic_residual_db": -20}
SCHEMES, SURFACE, CHANNELS = ("noma", "tdma", "fdma"), {"elements": 256, "bits": 1}, 40


def _taught(users: int, **system: object) -> Callable[[], list]:
    controller = Controller(make_config(system=system | {"users": users}, surface=SURFACE))

    def one_pass() -> list:
        return [controller.decide(state[:, 0], state[:, 1:]) for state in states_of(users, 256)]

    for _ in range(LEARNING_PASSES):
        one_pass()
    return one_pass


def deciding(users: int, **system: object) -> Callable[[], list]:
    """Return a pass of decisions under a minimum that binds: 90% of what max-min gives."""
    fair = _taught(users, objective="max-min", **system)
    rates = [decision.rate for _ in range(3) for decision in fair()]
    return _taught(users, min_rate=0.9 * float(np.mean(rates[-3 * STATES :])), **system)


def cost_rows() -> Iterator[Row]:
    for users, scheme in itertools.product((2, 8), SCHEMES):
        real = REAL if scheme == "noma" else {"mcs": REAL["mcs"]}
        sides = deciding(users, scheme=scheme, **real), deciding(users, scheme=scheme)
        measure = f"A table{' and a residual' * (scheme == 'noma')} / plain, {users} users"
        yield at_most(f"{measure}, {scheme}, N = 256", 3, time_ratio(*sides, ROUNDS))


def quality_rows() -> Iterator[Row]:
    for scheme, aim in itertools.product(("noma", "fdma"), AIMS):
        cases = itertools.product(range(CHANNELS), (2, 3))
        shares = [share_of_brute_force(seed, users, scheme, aim)[0] for seed, users in cases]
        measure = f"Over brute force of rows and patterns, {scheme}, {aim}"
        yield at_least(f"{measure} (worst {min(shares):.3f})", 0.99, np.mean(shares))


def every_row() -> Iterator[Row]:
    return itertools.chain(cost_rows(), quality_rows())


if __name__ == "__main__":
    print_rows(every_row())
