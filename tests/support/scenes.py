"""Still channels with known best patterns, and rounds of sounding through a flawed receiver."""

import functools
from typing import NamedTuple

import numpy as np

from irsctl.config import load_config
from irsctl.config.sim import ReadingsTable
from sim_backend.receiver import Receiver
from tests.support.oracles import best_two_state_gain
from tests.support.rounds import sound

CARRIER_GHZ, WAVELENGTH = 5.8, 0.299792458 / 5.8
STATES = np.array([1, -1 + 0j])
SYSTEM = {"users": 1, "noise_dbm": -90, "average_power_dbm": 20, "peak_power_dbm": 20}


@functools.cache
def plain_config(groups=32, source="power"):
    surface, csi = {"elements": groups, "bits": 1}, {"source": f"sounding-{source}"}
    return load_config({"system": SYSTEM, "surface": surface, "csi": csi})


@functools.cache
def square_config():
    """16 x 16 one-bit elements, half a wavelength apart."""
    surface = {"shape": [16, 16], "bits": 1, "carrier_ghz": CARRIER_GHZ}
    surface["pitch_mm"] = [500 * WAVELENGTH] * 2
    return load_config({"system": SYSTEM, "surface": surface, "csi": {"source": "sounding-power"}})


def with_direct(cascaded, direct_db, rng):
    """The direct path is against all others in phase. Random patterns read about -70 dB or more."""
    direct = np.abs(cascaded).sum() * 10 ** (direct_db / 20) * np.exp(2j * np.pi * rng.random())
    return np.append(direct, cascaded) * 10 ** (-70 / 20) / np.linalg.norm(cascaded)


def scattered(seed, direct_db, groups=32):
    """Return gains, shape (1 + G,), of independent Rayleigh paths."""
    rng = np.random.default_rng([seed, 1])
    return with_direct(rng.normal(size=2 * groups).view(complex), direct_db, rng)


def few_paths(seed, direct_db, distance_m=1e4, pitch=1.0, scatter_db=-15, paths=None):
    """Return gains, shape (257,), of one to three paths within 6 dB, by exact distances."""
    rng = np.random.default_rng([seed, 2])
    row, column = np.indices((16, 16)).reshape(2, -1) - 7.5
    elements = np.column_stack((column, -row, 0 * row)) * pitch * WAVELENGTH / 2

    def hop():
        azimuth, elevation = np.radians([rng.uniform(-60, 60), rng.uniform(-30, 30)])
        level = np.cos(elevation)
        toward = np.array([level * np.sin(azimuth), np.sin(elevation), level * np.cos(azimuth)])
        metres = np.linalg.norm(distance_m * toward - elements, axis=1)
        return np.exp(2j * np.pi * (rng.random() - metres / WAVELENGTH)) / metres

    levels_db = np.append(0, rng.uniform(-6, 0, (paths or 1 + seed % 3) - 1))
    cascaded = hop() * sum(hop() * 10 ** (level_db / 20) for level_db in levels_db)
    spread = np.sqrt(np.mean(np.abs(cascaded) ** 2) / 2) * 10 ** (scatter_db / 20)
    return with_direct(cascaded + spread * rng.normal(size=512).view(complex), direct_db, rng)


def loss_db(channel, pattern):
    best = best_two_state_gain(channel[0], channel[1:], STATES)
    return 10 * np.log10(best / abs(channel[0] + STATES[pattern] @ channel[1:]) ** 2)


class Round(NamedTuple):
    """`gain_error_db` is by how much the decision overstates its pattern's gain."""

    loss_db: float
    gain_error_db: float
    probes: int
    doubts: list
    status: dict


def run_round(config, channel, seed, noise_db=0.1, **flaws):
    receiver = Receiver(ReadingsTable(**flaws), 0, noise_db, seed)

    def measure(pattern):
        received = np.array([channel[0] + STATES[pattern] @ channel[1:]])
        if config.csi.source == "sounding-channel":
            return receiver.read(received)
        return 10 ** (receiver.power_dbm(received) / 20) + 0j

    decision, status, _ = sound(config, measure, seed)
    (pattern,) = decision.patterns
    true_db = 20 * np.log10(abs(channel[0] + STATES[pattern] @ channel[1:]))
    figures = loss_db(channel, pattern), decision.gain_db[0] - true_db, status["round_probes"]
    return Round(*figures, status["doubts"], status)


def level_dbm(channel, percentile):
    """Return the level that so many percent of random patterns stay under."""
    patterns = np.random.default_rng(0).choice(STATES, (400, len(channel) - 1))
    return float(np.percentile(20 * np.log10(abs(channel[0] + patterns @ channel[1:])), percentile))


def best_dbm(channel):
    return float(10 * np.log10(best_two_state_gain(channel[0], channel[1:], STATES)))


# Each takes the channel and the seed, and gives the arguments of `run_round`.
FAULTS = {
    "clean": lambda channel, seed: {},
    "late": lambda channel, seed: {"late": 1},
    "constant": lambda channel, seed: {"constant": True, "noise_db": 0},
    "constant with noise": lambda channel, seed: {"constant": True},
    "missing": lambda channel, seed: {"missing": 0.1},
    "0 dBm": lambda channel, seed: {"sentinel": 0.05},
    "-127 dBm": lambda channel, seed: {"sentinel": 0.05, "sentinel_dbm": -127},
    "jumps": lambda channel, seed: {"jump": 0.05},
    "step": lambda channel, seed: {"step_after": seed * 37 % 140, "step_db": 6 - seed % 2 * 12},
    "whole dB": lambda channel, seed: {"whole_db": True, "noise_db": 1},
    "noise floor": lambda channel, seed: {"noise_floor_dbm": level_dbm(channel, 50)},
    "hard floor": lambda channel, seed: {"least_dbm": level_dbm(channel, 40)},
    "clipping": lambda channel, seed: {"most_dbm": level_dbm(channel, 75)},
    "clipping of the best": lambda channel, seed: {"most_dbm": best_dbm(channel) - 3},
}
WEAK_DB, STRONG_DB = -30, 0
