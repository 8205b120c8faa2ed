"""How often `optimize` and `sweep` state error bars that cover the truth, and raise false alarms.

python -m benchmarks.confirmation [RUNS]
"""

import sys

import numpy as np

from tests.support.modes import MODES, in_a_furnished_room

FAULTS = "none", "blocked at first", "drift", "step", "jumps", "whole dB"


def main(runs: int = 200) -> None:
    cases = {
        f"{mode}, {fault}": lambda seed, mode=mode, fault=fault: MODES[mode](fault, seed)
        for mode in ("round", "sweep")
        for fault in FAULTS
    }
    cases |= {
        f"{mode}, none": lambda s, mode=mode: MODES[mode]("none", s) for mode in ("band", "null")
    }
    cases["furnished room, none"] = in_a_furnished_room
    print("| Case | Covered | Mean half-width, dB | Worst error, dB | Doubted | Readings |")
    print("|---" * 6 + "|")
    for name, trial in cases.items():
        outcomes = [trial(seed) for seed in range(runs)]
        errors, bars, readings = np.abs(
            [(o.error_db, o.error_bar_db, o.readings) for o in outcomes]
        ).T
        stated = bars > 0  # where all-off was kept, there is nothing to cover
        print(
            f"| {name} | {np.mean((errors <= bars)[stated]):.1%} | {bars.mean():.2f} "
            f"| {errors.max():.2f} | {sum(bool(outcome.doubts) for outcome in outcomes)} "
            f"| {readings.mean():.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
