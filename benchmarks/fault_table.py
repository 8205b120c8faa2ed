"""Every fault of a receiver in every way of measuring: how many runs were right, or doubted.

python -m benchmarks.fault_table [SEEDS]
"""

import sys
from collections import Counter

from tests.support.modes import CELLS, FAULTS, MODES


def main(seeds: int = 20) -> None:
    print("Cells are: right with no doubt / doubted with the cause / neither.\n")
    print(f"| Fault | {' | '.join(MODES)} |\n" + "|---" * (1 + len(MODES)) + "|")
    others = []
    for fault in FAULTS:
        cells = []
        for mode, trial in MODES.items():
            runs = seeds * ((mode, fault) in CELLS)
            found = Counter[str]()
            for outcome in (trial(fault, 100 + seed) for seed in range(runs)):
                found[verdict := outcome.verdict(fault)] += 1
                if verdict not in ("corrected", "doubted"):
                    said = ", ".join(sorted(outcome.codes)) or "no doubt"
                    others.append(f"{mode}, {fault}: lost {outcome.loss_db:.1f} dB; {said}")
            right, doubted = found["corrected"], found["doubted"]
            cells.append(f"{right} / {doubted} / {runs - right - doubted}" if runs else "")
        print(f"| {fault} | {' | '.join(cells)} |", flush=True)
    print("", *others, sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
