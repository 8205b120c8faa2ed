"""The least share of what `solve` owes it that any user gets, over priorities and gaps.

python -m benchmarks.unequal

Each case learns for 4,000 realisations, and is scored on the next 4,000.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from irsctl import RateOutOfReach
from tests.support.unequal import fading, mean_rate, new_loop, optimum

SNRS_DB = (20, 10), (30, -40), (60, -10), (30, 0, -40), (40, 20, 10, 0, -10, -30)
# Each minimum as a share of what its user could get alone, split among those who have one.
MINIMUMS = 0.02, 0.5, 0.9


def shares(snr_db: tuple[int, ...]) -> Iterator[tuple[float, float]]:
    """Yield each feasible case's least share of what is owed, and its share of the objective."""
    csi, users = fading(snr_db), len(snr_db)
    alone = np.array([optimum(csi[:, [user]])[0] for user in range(users)])
    priorities = np.ones(users), np.geomspace(1000, 0.001, users), np.geomspace(0.001, 1000, users)
    for scheme, priority, part in product(("noma", "tdma", "fdma"), priorities, (0, *MINIMUMS)):
        owed = part * alone / (users - 1) * (np.arange(users) != priority.argmax())
        system = {"scheme": scheme, "priority": priority.tolist(), "min_rate": owed.tolist()}
        system["objective"] = "sum-rate" if part else "max-min"
        try:
            best = optimum(csi, **system)
        except RateOutOfReach:
            continue
        loop = new_loop(users, **system)
        _, rate = (mean_rate(loop, csi, 4000) for _ in range(2))
        owed = owed if part else (best / priority).min() * priority
        least = (rate[owed > 0] / owed[owed > 0]).min()
        yield least, rate @ priority / (best @ priority) if part else least


if __name__ == "__main__":
    print("| Mean SNRs, dB | Cases | Worst user | Worst objective |\n" + "|---" * 4 + "|")
    for snr_db in SNRS_DB:
        found = np.array(list(shares(snr_db)))
        user, objective = found.min(axis=0)
        listed = ", ".join(map(str, snr_db))
        print(f"| {listed} | {len(found)} | {user:.1%} | {objective:.1%} |", flush=True)
