"""Prediction and safe rates on seeded channels, and what they add to the daemon's latency.

python -m benchmarks.prediction [moving | unforeseeable | latency]
"""

import itertools
import sys
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.loop import daemon
from benchmarks.rows import Row, at_most, print_rows
from tests.support.harness import binary_csi
from tests.support.moving import (
    DELAY_MS,
    DIRECT_PATHS,
    fading,
    feed,
    scored,
    sum_rate,
    without_delay,
)

CHANNELS, STATES = 50, 800
FEEDS = {
    "Every 1 ms": ({}, {}),
    "Uneven, a fifth lost": ({}, {"uneven": True}),
    "Every 5 ms": ({}, {"gap_ms": 5}),
    "Still line of sight": ({"rician_db": 3}, {}),
    "Both hops fade too": ({"rician_db": 3, "both_hops": True}, {}),
}
TURNS, TURN_STATES, GAP_S = 20, 150, 1e-3


def moving() -> None:
    print("| CSI | Direct path | No delay | Delayed | Predicted | Won back | Outage | Goodput |")
    print("|---" * 8 + "|")
    for (name, (scene, timing)), direct in itertools.product(FEEDS.items(), DIRECT_PATHS):
        figures = []
        for seed in range(CHANNELS):
            channel = fading(seed, direct, **scene)
            states = feed(channel, STATES, **timing)
            late, ours = scored(states), scored(states, DELAY_MS, outage=0.1)
            rates = map(sum_rate, (scored(without_delay(channel, states)), late, ours))
            figures.append([*rates, ours.outage, late.outage, ours.goodput, late.goodput])
        prompt, delayed, predicted, outage, floor, goodput, plain = np.mean(figures, axis=0)
        print(
            f"| {name} | {direct} | {prompt:.2f} | {delayed:.2f} | {predicted:.2f} "
            f"| {(predicted - delayed) / (prompt - delayed):.0%} | {outage:.3f} ({floor:.2f}) "
            f"| {goodput / predicted:.0%} ({plain / delayed:.0%}) |",
            flush=True,
        )


def unforeseeable() -> None:
    print("| States | Direct path | Predicted / as sent: mean | worst | First state held |")
    print("|---" * 5 + "|")
    kinds = {"Still": 0, "Independent": None}
    for (name, doppler_hz), direct in itertools.product(kinds.items(), DIRECT_PATHS):
        rates = []
        for seed in range(CHANNELS):
            states = feed(fading(seed, direct, doppler_hz), STATES // 2)
            held = [(time_ns, states[0][1], true) for time_ns, _, true in states]
            runs = scored(states, DELAY_MS, 0), scored(held, 0, 0), scored(states, 0, 0)
            rates.append([sum_rate(run) for run in runs])
        ours, floor = (np.array(rates)[:, :2] / np.array(rates)[:, 2:]).T
        print(f"| {name} | {direct} | {ours.mean():.4f} | {ours.min():.4f} | {floor.mean():.2f} |")


def latency_rows() -> Iterator[Row]:
    """Two daemons in turn, each sent a state every millisecond or so, with times that jitter."""
    states = feed(fading(0, "weak"), (TURNS + 4) * TURN_STATES, uneven=True)
    frames = [
        binary_csi(csi[None, :, 0], csi[None, :, 1:], seq, time_ns)
        for seq, (time_ns, csi, _) in enumerate(states)
    ]
    csi = {"overload": "latest"}
    with (
        daemon(csi=csi | {"predict_ms": DELAY_MS}) as (predicting, _),
        daemon(csi=dict(csi)) as (plain, _),
    ):
        sides = {side: (iter(frames), []) for side in (predicting, plain)}
        for _, (side, (stream, times)) in itertools.product(range(TURNS + 4), sides.items()):
            for _ in range(TURN_STATES):
                times += side.round_trips_s(stream, 1)
                time.sleep(max(GAP_S - times[-1], 0))
    for name, percent in ("median", 50), ("p99", 99):
        us, floor_us = (
            np.percentile(t[4 * TURN_STATES :], percent) * 1e6 for _, t in sides.values()
        )
        measure = f"CSI to decision with prediction over without, {name}"
        yield at_most(f"{measure} ({us:.0f} and {floor_us:.0f} µs)", 1.2, us / floor_us)


PARTS = {
    "moving": moving,
    "unforeseeable": unforeseeable,
    "latency": lambda: print_rows(latency_rows()),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
