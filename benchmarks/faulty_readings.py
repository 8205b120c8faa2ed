"""Sounding of 32 one-bit groups under each fault of a receiver, beside a random pattern.

python -m benchmarks.faulty_readings
"""

import numpy as np

from tests.support.scenes import (
    FAULTS,
    STRONG_DB,
    WEAK_DB,
    loss_db,
    plain_config,
    run_round,
    scattered,
)

CHANNELS, CLEAN_CHANNELS = 50, 200
PATHS_DB = WEAK_DB, STRONG_DB


def trial(fault: str, direct_db: float, seed: int) -> list[float]:
    """Return the loss and the decision's error in gain in dB, the probes, and 1 if doubted."""
    channel = scattered(seed, direct_db)
    found = run_round(plain_config(), channel, seed, **FAULTS[fault](channel, seed))
    return [found.loss_db, found.gain_error_db, found.probes, len(found.doubts) > 0]


def main() -> None:
    print("Each cell is for a weak / a strong direct path.\n")
    print("| Readings | Mean loss, dB | Over 0.7 dB | Probes | Doubted | Gain 1 dB off, no doubt |")
    print("|---|---|---|---|---|---|")
    for fault in FAULTS:
        seeds, columns = range(CLEAN_CHANNELS if fault == "clean" else CHANNELS), []
        for direct_db in PATHS_DB:
            loss, error, probes, doubted = np.transpose([trial(fault, direct_db, s) for s in seeds])
            misstated = (abs(error) > 1) & (doubted == 0)
            counts = (loss > 0.7).sum(), probes.mean(), doubted.sum(), misstated.sum()
            columns.append([f"{loss.mean():.2f}", *(f"{count:.0f}" for count in counts)])
        cells = map(" / ".join, zip(*columns, strict=True))
        print(f"| {fault} | {' | '.join(cells)} |", flush=True)
    patterns = np.random.default_rng(0).integers(2, size=(CHANNELS, 32))
    for direct_db in PATHS_DB:
        losses = [loss_db(scattered(s, direct_db), pattern) for s, pattern in enumerate(patterns)]
        print(f"A random pattern loses {np.mean(losses):.1f} dB, direct path at {direct_db} dB")


if __name__ == "__main__":
    main()
