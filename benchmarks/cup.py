"""The IEEE Signal Processing Cup 2021, by `irsctl fit` and `irsctl solve` on its pilots alone.

python -m benchmarks.cup DATA.npz [USER ...]

The file holds `direct_taps` (50, 20), `column_taps` (50, 64, 20), and for each user its `weight`,
`uniform_mbps`, `organiser_mbps` and `known_channel_mbps`. The surface below is that of Emil
Björnson, arXiv:2106.04280. Only this script knows it, to make the pilots and to score patterns.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.linalg import hadamard
from scipy.signal import fftconvolve

SIDE, SUBCARRIERS, NOISE = 64, 500, 10**-12.5
CONFIG = """
[system]
users = 1
subcarriers = 500
noise_dbm = -95
average_power_dbm = 30
peak_power_dbm = 30

[surface]
shape = [64, 64]
bits = 1
group = [64, 1]
"""


def column_sums(patterns):
    """Return the true reflections, summed down each column, for patterns of shape (P, 4096)."""
    steps = np.arange(-12, 13)  # beyond, the weights are under 1e-9
    weights = 100.0 ** (-0.4 * np.hypot(*np.meshgrid(steps, steps)))
    states = patterns.reshape(-1, SIDE, SIDE).astype(float)
    share = fftconvolve(states, weights[None], "same", axes=(1, 2))
    share /= fftconvolve(np.ones((SIDE, SIDE)), weights, "same")
    rate = 2j * np.pi * 4e9
    series = rate * 0.8e-9 + 1 / (rate * (0.37 + 0.13 * share) * 1e-12) + 1
    impedance = 1 / (1 / (rate * 2.8e-9) + 1 / series)
    return ((impedance - 377) / (impedance + 377)).sum(axis=1)


def responses(data, user, sums):
    return np.fft.fft(data["direct_taps"][user] + sums @ data["column_taps"][user], SUBCARRIERS)


def mbps(data, user, pattern):
    """The Cup spreads the power evenly over the subcarriers, whatever `solve` would do."""
    gains = np.abs(responses(data, user, column_sums(pattern))) ** 2
    return 10 / 519 * np.log2(1 + gains / NOISE).sum()


def irsctl(*arguments, folder):
    """Run a command; return its seconds, its CPU seconds and its peak memory in GB."""
    command = [sys.executable, "-m", "irsctl", *arguments, "--config", "cup.toml"]
    with (folder / "output.txt").open("w") as output:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
        _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        sys.exit((folder / "output.txt").read_text())
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


def main(path, *users):
    data, pilots = dict(np.load(path)), (hadamard(SIDE**2, np.int8) > 0).astype(np.uint8)
    sums, rows = np.vstack([column_sums(part) for part in np.split(pilots, 64)]), []
    users = [int(user) for user in users] or list(range(len(data["weight"])))
    print("user  organiser  irsctl  known channel  seconds  CPU seconds    GB")
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("cup.toml").write_text(CONFIG)
        for user in users:
            assert abs(mbps(data, user, 0 * pilots[0]) - data["uniform_mbps"][user]) < 1e-3
            noise = np.random.default_rng(user).normal(size=(len(pilots), 1, SUBCARRIERS, 2))
            channel = responses(data, user, sums)[:, None] + noise @ [1, 1j] * np.sqrt(NOISE / 2)
            np.savez(folder / "log.npz", patterns=pilots, channel=channel)
            costs = np.array(
                [
                    irsctl("fit", "log.npz", "--out", "fit.npz", folder=folder),
                    irsctl("solve", "fit.npz", "--out", "best.npz", folder=folder),
                ]
            )
            rate = mbps(data, user, np.load(folder / "best.npz")["patterns"])
            rates = data["organiser_mbps"][user], rate, data["known_channel_mbps"][user]
            rows.append([*rates, *costs[:, :2].sum(axis=0), costs[:, 2].max()])
            print(LINE.format(user, *rows[-1]), flush=True)
    rows = np.array(rows)
    scores = data["weight"][users] @ rows[:, :3] / len(users)
    print(LINE.format("all", *scores, *rows[:, 3:].max(axis=0)), " weighted means, and the most")


LINE = "{:>4}  {:9.2f}  {:6.2f}  {:13.2f}  {:7.1f}  {:11.1f}  {:4.2f}"

if __name__ == "__main__":
    main(*sys.argv[1:])
