"""Loss against readings on 256 one-bit elements, beside three methods that fit no model.

python -m benchmarks.few_probes [FIGURE.png]
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from irsctl.figures import new_figure, save
from irsctl.model.channel import Patterns
from tests.support.scenes import STATES, few_paths, loss_db, run_round, square_config

NOISE_DB, ELEMENTS = 0.3, 256
AROUND = 6  # readings that `optimize` adds, before and after
BUDGETS = 32, 72, 128, 200, 512, 1152  # each is twice a square, for the sweep's grid
# The number of scenes, and for each of them in turn, the arguments of `few_paths`.
CASES = {
    "Weak direct path": (100, [{"direct_db": -60}]),
    "Strong direct path": (100, [{"direct_db": 0}]),
    "Near field, 1 m": (20, [{"direct_db": db, "distance_m": 1} for db in (-60, -10)]),
    "Pitch 5% wrong": (20, [{"direct_db": db, "pitch": 1.05} for db in (-60, -10)]),
    "Scatter 6 dB down": (10, [{"direct_db": db, "scatter_db": -6} for db in (-60, 0)]),
    "Rich scatter": (20, [{"direct_db": db, "scatter_db": 20} for db in (-60, 0)]),
}

Meter = Callable[[Patterns], float]


def greedy_flipping(power: Meter, probes: int, groups: int) -> Patterns:
    """Flip one group after another, and keep each flip that reads higher."""
    pattern = np.zeros(groups, np.uint8)
    best = power(pattern)
    for step in range(probes - 1):
        pattern[step % groups] ^= 1
        if (reading := power(pattern)) > best:
            best = reading
        else:
            pattern[step % groups] ^= 1
    return pattern


def conditional_means(power: Meter, probes: int, groups: int, rng: np.random.Generator) -> Patterns:
    """Give each group the state under which random probes read higher on average."""
    patterns = rng.integers(2, size=(probes, groups), dtype=np.uint8)
    readings = np.array([power(pattern) for pattern in patterns])
    means = [readings @ (patterns == state) / (patterns == state).sum(axis=0) for state in (0, 1)]
    return np.argmax(means, axis=0).astype(np.uint8)


def beam_sweep(power: Meter, probes: int) -> Patterns:
    """Read plane waves on an even grid of tilts, and keep the best. One bit needs only half."""
    side = round((probes / 2) ** 0.5)
    tilts = np.pi * (np.indices((side, 2 * side)).reshape(2, -1).T + 0.5) / side
    beams = np.cos(tilts @ np.indices((16, 16)).reshape(2, -1)) < 0
    return max(beams.astype(np.uint8), key=power)


def channel_of(case: str, seed: int) -> np.ndarray:
    scenes = CASES[case][1]
    return few_paths(seed, **scenes[seed % len(scenes)])


def trial(case: str, seed: int) -> list[float]:
    """Return the loss in dB, the readings, the CPU time in seconds, and 1 if doubted."""
    start_s = time.process_time()
    found = run_round(square_config(), channel_of(case, seed), seed, NOISE_DB)
    return [found.loss_db, found.probes + AROUND, time.process_time() - start_s, bool(found.doubts)]


def others(case: str, seed: int) -> list[list[float]]:
    """Return the other methods' losses in dB, for each budget."""
    channel, rng = channel_of(case, seed), np.random.default_rng([seed, 3])

    def power(pattern: Patterns) -> float:
        received = channel[0] + STATES[pattern] @ channel[1:]
        return abs(received) ** 2 * 10 ** (rng.normal(scale=NOISE_DB) / 10)

    return [
        [
            loss_db(channel, beam_sweep(power, budget)),
            loss_db(channel, greedy_flipping(power, budget, ELEMENTS)),
            loss_db(channel, conditional_means(power, budget, ELEMENTS, rng)),
        ]
        for budget in BUDGETS
    ]


def main(file: str = "few-probes.png") -> None:
    run_round(square_config(), few_paths(0, 0), 0)  # loads the kernels
    figure = new_figure(4.6)
    panels = figure.subplots(2, 3, sharex=True, sharey=True).flat
    print("| Case | Scenes | Loss, dB | Over 1 dB | Readings | CPU, s | Doubted |")
    print("|---" * 7 + "|")
    for axes, (case, (scenes, _)) in zip(panels, CASES.items(), strict=True):
        loss, readings, cpu_s, doubted = np.transpose([trial(case, s) for s in range(scenes)])
        print(
            f"| {case} | {scenes} | {loss.mean():.2f} / {loss.max():.2f} | {(loss > 1).sum()} "
            f"| {readings.mean():.0f} / {readings.max():.0f} "
            f"| {cpu_s.mean():.1f} / {cpu_s.max():.1f} | {doubted.sum():g} |",
            flush=True,
        )
        curves = np.mean([others(case, seed) for seed in range(min(scenes, 30))], axis=0).T
        names = "Beam sweep", "Greedy flipping", "Conditional sample means"
        styles = ("#E69F00", "s"), ("#009E73", "^"), ("#CC79A7", "v")
        for name, curve, (colour, marker) in zip(names, curves, styles, strict=True):
            axes.plot(BUDGETS, curve, color=colour, marker=marker, markersize=4, label=name)
        shown = np.maximum(loss, 0.01)
        axes.plot(readings, shown, ".", color="#0072B2", alpha=0.3, label="irsctl, each scene")
        mean = readings.mean(), loss.mean()
        axes.plot(*mean, "o", color="#0072B2", markeredgecolor="black", label="irsctl, mean")
        axes.set(title=case, xscale="log", yscale="log", ylim=(0.008, 40))
        axes.set_xticks([32, 128, 512, 1300], ["32", "128", "512", "1300"])
        axes.set_yticks([0.01, 0.1, 1, 10], ["≤0.01", "0.1", "1", "10"])
        axes.grid(alpha=0.3)
    figure.supxlabel("Readings", fontsize=8)
    figure.supylabel("Loss against the best pattern (dB)", fontsize=8)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    save(figure, Path(file))


if __name__ == "__main__":
    main(*sys.argv[1:])
