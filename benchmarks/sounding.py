"""Power-only sounding beside greedy flipping and conditional sample means, at equal probe counts.

python -m benchmarks.sounding
"""

from collections.abc import Callable

import numpy as np

from irsctl.config import load_config
from irsctl.config.sim import SimTable
from irsctl.model.channel import Complex, Patterns
from sim_backend.fading import FadingChannel
from tests.oracles import best_two_state_gain
from tests.rounds import sound

TRIALS, GROUPS, NOISE_DB = 100, 32, 0.1
BLOCKAGES_DB = {"open": 0, "20 dB down": 20, "blocked": 300}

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


def trial(seed: int, blockage_db: float, per_group: float) -> list[float]:
    """Return the probes used, and user 0's loss in dB under each method."""
    config = load_config(
        {
            "system": {"scheme": "tdma", "noise_dbm": -90}
            | dict.fromkeys(("average_power_dbm", "peak_power_dbm"), 20),
            "surface": {"driver": "opensourceris", "carrier_ghz": 5.53, "group": [8, 1]},
            "csi": {"source": "sounding-power"},
            "sounding": {"probes_per_group": per_group},
        }
    )
    sim = SimTable(user_positions=[[73, 3], [76, -5]], blockage_db=blockage_db)
    channels = config.surface.grouping().reduce(FadingChannel(sim, 256, 16).at(0.0, seed))
    reflection, rng = config.surface.phase_states().reflection, np.random.default_rng([1, seed])

    def received(pattern: Patterns) -> Complex:
        return channels[:, 0] + channels[:, 1:] @ reflection[pattern]

    def measure(pattern: Patterns) -> Complex:
        return np.abs(received(pattern)) * 10 ** (rng.normal(scale=NOISE_DB, size=2) / 20) + 0j

    def power(pattern: Patterns) -> float:
        return abs(measure(pattern)[0]) ** 2

    grouping = config.surface.grouping()
    decision, status, _ = sound(config, lambda pattern: measure(grouping.contract(pattern)), seed)
    probes = status["round_probes"]
    found = (
        grouping.contract(decision.patterns[0]),
        greedy_flipping(power, probes, GROUPS),
        conditional_means(power, probes, GROUPS, rng),
    )
    best = best_two_state_gain(channels[0, 0], channels[0, 1:], reflection)
    return [probes, *(10 * np.log10(best / abs(received(p)[0]) ** 2) for p in found)]


def main() -> None:
    print(f"Loss in dB over {TRIALS} channels: mean / worst / number over 0.5 dB\n")
    print("| Direct path | Probes | irsctl | Greedy flipping | Conditional sample means |")
    print("|---|---|---|---|---|")
    for per_group in (4, 2.5):
        for name, blockage_db in BLOCKAGES_DB.items():
            probes, *losses = np.transpose(
                [trial(s, blockage_db, per_group) for s in range(TRIALS)]
            )
            cells = (f"{x.mean():.2f} / {x.max():.2f} / {(x > 0.5).sum()}" for x in losses)
            used = f"{probes.min():.0f} to {probes.max():.0f}"
            print(f"| {name} | {used} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
