"""How deep `irsctl optimize --minimize` gets, beside its round alone and random probes.

python -m benchmarks.nulls [SCENES]
"""

import sys

import numpy as np

from irsctl.assembly import make_controller, make_null_search, sounding_setting
from irsctl.config.loading import load_bench_config
from irsctl.estimation.null import NullPlanner
from irsctl.estimation.sounding import Sounding
from irsctl.meter.sampler import room_of
from irsctl.model.channel import Reading

NOISE_DB = 0.3
SURFACE = {"driver": "opensourceris", "carrier_ghz": 5.53}


def trial(seed: int) -> list[float]:
    """Return the readings taken, and each method's true power in dB against a typical pattern."""
    tables = {"surface": SURFACE, "sim": {"seed": seed, "probe_noise_db": NOISE_DB}}
    config = load_bench_config(tables).with_source("sounding-power")
    room, controller = room_of(config), make_controller(config)

    def true_db(patterns):
        received = room.channel[0, 0] + room.reflection[patterns] @ room.channel[0, 1:]
        return 20 * np.log10(np.abs(received))

    def run(estimator):
        readings, channel = 0, None
        while channel is None:
            power_dbm = room.power_dbm(room.reflection[estimator.next_probe()])
            channel = estimator.update(Reading(10 ** (power_dbm / 20) + 0j))
            readings += 1
        return readings, true_db(channel.measured.patterns[0])

    readings, deepest = run(make_null_search(config, controller))
    setting = sounding_setting(config, controller)._replace(geometry=None)
    _, round_alone = run(Sounding(setting, lambda: NullPlanner(room.reflection)))
    random = true_db(np.random.default_rng(seed).integers(2, size=(readings, 256)))
    return [readings, *(np.array([deepest, round_alone, random.min()]) - np.median(random))]


def main(scenes: int = 20) -> None:
    readings, *depths = np.transpose([trial(seed) for seed in range(scenes)])
    print(f"{scenes} scenes, {readings.min():.0f} to {readings.max():.0f} readings")
    names = "--minimize", "Its round alone", "The best of as many random probes"
    for name, depth in zip(names, depths, strict=True):
        print(f"{name:34} mean {depth.mean():6.1f} dB, worst {depth.max():6.1f} dB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
