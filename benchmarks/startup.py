"""How soon the commands start.

python -m benchmarks.startup
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.rows import Row, at_most, print_rows
from tests.support.harness import IRSCTL, Command, served_config, write_config

ROUNDS = 9
_ONE_KERNEL = """
import numba, numpy

@numba.njit(cache=True)
def total(values):
    return values.sum()

print(total(numpy.ones(3)), flush=True)
"""


def until_first_line_s(command: list[str]) -> float:
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        seconds = time.perf_counter() - start
        process.stdout.read()
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return seconds


def until_ready_s(config: Path) -> float:
    start = time.perf_counter()
    with Command("run", "--config", config) as daemon:
        daemon.await_event("ready")
        return time.perf_counter() - start


def startup_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        config = write_config(Path(folder, "config.toml"), served_config())
        (floor := Path(folder, "one_kernel.py")).write_text(_ONE_KERNEL)
        times = [
            (
                until_first_line_s([*IRSCTL, "--help"]),
                until_ready_s(config),
                until_first_line_s([sys.executable, str(floor)]),
            )
            for _ in range(1 + ROUNDS)
        ]
    help_s, ready_s, floor_s = np.median(times[1:], axis=0)  # the first round fills the caches
    yield at_most("`irsctl --help`, in seconds", 0.3, help_s)
    measure = "Ready, over importing numba and loading one cached kernel"
    yield at_most(f"{measure} ({ready_s:.2f} and {floor_s:.2f} s)", 1.5, ready_s / floor_s)


if __name__ == "__main__":
    print_rows(startup_rows())
