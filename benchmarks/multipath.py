"""`optimize` on 256 one-bit elements: with delay taps, in a street, with phases, and in a room.

python -m benchmarks.multipath [FIRST_SEED [WORD]]

A word picks the cases whose names have it. "Missed" counts losses over 1 dB with no doubt.
"""

import sys
import time
from functools import partial

import numpy as np

from irsctl.config import load_config
from tests.support import rooms
from tests.support.multipath import (
    Outcome,
    coherent_config,
    delay_taps,
    optimized,
    optimized_on,
    street,
    street_config,
)
from tests.support.scenes import SYSTEM, few_paths, plain_config, scattered, square_config

SCENES = 20


def taps(seed: int, direct_db: float, scatter_db: float = -15) -> Outcome:
    return optimized_on(square_config(), delay_taps(seed, direct_db, scatter_db), seed)


def taps_by_groups(seed: int) -> Outcome:
    direct_db = (-30, -10, 0)[seed % 3]
    gains = [scattered(3 * seed + tap, direct_db) * 10 ** (-tap / 10) for tap in range(3)]
    return optimized_on(plain_config(), gains, seed)


def in_the_street(seed: int, noise_db: float, *, ideal: bool = False) -> Outcome:
    return optimized_on(street_config(ideal), street()[seed % 20], seed, noise_db=noise_db)


def one_tap(seed: int, direct_db: float, **phase: float) -> Outcome:
    config = coherent_config() if phase else square_config()
    return optimized_on(config, few_paths(seed, direct_db), seed, **phase)


def in_a_room(seed: int, source: str) -> Outcome:
    tables = rooms.furnished(seed, system=SYSTEM, csi={"source": source})
    room = rooms.room_from(tables)

    def received(u: np.ndarray) -> np.ndarray:
        (band,) = room.response(u)
        return band / np.sqrt(len(band))

    off = np.full(256, room.reflection[0])
    above_off = 10 ** ((rooms.best_dbm(room) - room.true_dbm(off)[0]) / 10)
    best_power = above_off * np.linalg.norm(received(off)) ** 2
    return optimized(load_config(tables), received, best_power, seed)


CASES = {
    "Taps, no direct parts": partial(taps, direct_db=-60),
    "Taps, direct parts at -20 dB": partial(taps, direct_db=-20),
    "Taps, direct parts at -10 dB": partial(taps, direct_db=-10),
    "Taps, direct parts at 0 dB": partial(taps, direct_db=0),
    "Taps, scatter 6 dB down": partial(taps, direct_db=-20, scatter_db=-6),
    "Three taps, 32 groups, no geometry": taps_by_groups,
    "Street, 0.1 dB of noise": partial(in_the_street, noise_db=0.1),
    "Street, 0.3 dB of noise": partial(in_the_street, noise_db=0.3),
    "Street, ideal states, 0.3 dB": partial(in_the_street, noise_db=0.3, ideal=True),
    "Weak direct path, powers": partial(one_tap, direct_db=-60),
    "Weak direct path, phases with an offset": partial(one_tap, direct_db=-60, drift=0.4),
    "Weak direct path, wandering phases": partial(one_tap, direct_db=-60, wander=0.5),
    "Strong direct path, powers": partial(one_tap, direct_db=0),
    "Strong direct path, phases with an offset": partial(one_tap, direct_db=0, drift=0.4),
    "Furnished room, RSSI": partial(in_a_room, source="sounding-power"),
    "Furnished room, phases": partial(in_a_room, source="sounding-channel"),
}


def main(first: str = "0", word: str = "") -> None:
    one_tap(0, -60)  # loads the kernels
    print("| Case | Loss, dB | Expected | Terms | Readings | CPU, s | Doubted | Missed |")
    print("|---" * 8 + "|")
    for name, case in CASES.items():
        if word not in name:
            continue
        start_s = time.process_time()
        found = [case(int(first) + seed) for seed in range(SCENES)]
        rows = [(own.loss_db, own.expected_db, own.readings, bool(own.doubts)) for own in found]
        loss, expected, readings, doubted = np.transpose(rows)
        print(
            f"| {name} | {loss.mean():.2f} / {loss.max():.2f} | {expected.mean():.2f} "
            f"| {np.mean([own.terms for own in found]):.1f} "
            f"| {readings.mean():.0f} / {readings.max():.0f} "
            f"| {(time.process_time() - start_s) / SCENES:.1f} "
            f"| {doubted.sum():g} | {((loss > 1) & (doubted == 0)).sum()} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
