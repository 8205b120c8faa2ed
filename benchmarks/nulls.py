"""How deep `irsctl optimize --minimize` gets, beside its round alone and random probes.

python -m benchmarks.nulls [SCENES]
"""

import sys

import numpy as np

from irsctl.assembly import sounding_setting
from irsctl.config.loading import load_bench_config
from irsctl.meter.simulated import room_of
from irsctl.model.readings import from_dbm
from irsctl.procedures.optimize import NullPlanner, deepen_null
from irsctl.procedures.probes import Probes
from irsctl.procedures.rounds import sound
from tests.support.rounds import run

NOISE_DB = 0.3
SURFACE = {"driver": "opensourceris", "carrier_ghz": 5.53}


def trial(seed: int) -> list[float]:
    """Return the readings taken, and each method's true power in dB against a typical pattern."""
    tables = {"surface": SURFACE, "sim": {"seed": seed, "probe_noise_db": NOISE_DB}}
    config = load_bench_config(tables).with_source("sounding-power")
    room, setting = room_of(config), sounding_setting(config)._replace(aperture=None)
    probes = Probes(None, coherent=False)

    def true_db(patterns):
        received = room.channel[0, 0] + room.reflection[patterns] @ room.channel[0, 1:]
        return 20 * np.log10(np.abs(received))

    def measure(pattern):
        return from_dbm(room.power_dbm(room.reflection[pattern]), 0)

    found = run(sound(setting, NullPlanner(setting.reflection), probes, 0), measure)
    depths = true_db(run(deepen_null(found), measure).patterns[0]), true_db(found.patterns[0])
    random = true_db(np.random.default_rng(seed).integers(2, size=(probes.taken, 256)))
    return [probes.taken, *(np.array([*depths, random.min()]) - np.median(random))]


def main(scenes: int = 20) -> None:
    readings, *depths = np.transpose([trial(seed) for seed in range(scenes)])
    print(f"{scenes} scenes, {readings.min():.0f} to {readings.max():.0f} readings")
    names = "--minimize", "Its round alone", "The best of as many random probes"
    for name, depth in zip(names, depths, strict=True):
        print(f"{name:34} mean {depth.mean():6.1f} dB, worst {depth.max():6.1f} dB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
