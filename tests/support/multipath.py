"""Channels of 16 x 16 one-bit elements with several delay taps, or in a ray-traced street."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsctl.assembly import make_controller, sounding_setting
from irsctl.config import load_config
from irsctl.model.doubts import codes
from irsctl.procedures.optimize import optimize
from irsctl.procedures.probes import Probes
from tests.support.rounds import run
from tests.support.scenes import SYSTEM, few_paths, square_config

STREET = Path(__file__).parents[1] / "data" / "street.npz"


def delay_taps(seed, direct_db, scatter_db=-15):
    """Return gains, shape (T, 257), of 2 to 6 taps with one or two waves each.

    Their powers fall by 0 to 3 dB a tap, give or take 2 dB. Each tap's direct part fades by itself,
    and is on average `direct_db` against all of the tap's elements in phase.
    """
    rng, count = np.random.default_rng([seed, 4]), 2 + seed % 5
    levels_db = -rng.uniform(0, 3) * np.arange(count) + rng.normal(scale=2, size=count)
    fades_db = 10 * np.log10(rng.exponential(size=count))
    taps = [
        few_paths(rng.integers(1 << 30), direct_db + fade_db, scatter_db=scatter_db, paths=paths)
        for fade_db, paths in zip(fades_db, rng.choice([1, 1, 2], count), strict=True)
    ]
    return np.array(taps) * 10 ** (levels_db[:, None] / 20)


def street():
    """Return gains, shape (20, 257), of each receiver."""
    with np.load(STREET) as file:
        return np.column_stack((file["h"], file["cascaded"])).astype(complex)


@functools.cache
def street_config(ideal=False):
    """OpenSourceRIS at 5.53 GHz, or its pitch with ideal states."""
    surface = {"driver": "opensourceris", "port": "unused"}
    if ideal:
        surface = {"shape": [16, 16], "states": [[0, 0], [0, 180]], "pitch_mm": [20, 13]}
    surface["carrier_ghz"] = 5.53
    return load_config({"system": SYSTEM, "surface": surface, "csi": {"source": "sounding-power"}})


def summed_power(taps, reflections):
    """Return the power, shape (...), of taps (T, 1 + N) under u of shape (..., N)."""
    return (np.abs(taps[:, 0] + reflections @ taps[:, 1:].T) ** 2).sum(axis=-1)


def best_summed_power(taps, states, starts=200):
    """Return the most that a climb finds, from each tap alone and from random mixtures of them."""
    rng = np.random.default_rng(0)
    mixtures = rng.normal(size=(starts, 2 * len(taps))).view(complex)
    alone = np.kron(np.eye(len(taps)), np.exp(2j * np.pi * np.arange(16) / 16)[:, None])
    received = np.vstack((mixtures, alone))
    for _ in range(25):
        along = (received.conj() @ taps[:, 1:] * (states[1] - states[0])).real
        reflections = states[(along > 0).astype(int)]
        received = taps[:, 0] + reflections @ taps[:, 1:].T
    return summed_power(taps, reflections).max()


@functools.cache
def coherent_config(waves=True):
    """The surface of `square_config`, read with phases."""
    surface = square_config().surface.model_dump(exclude_unset=True)
    tables = {"csi": {"source": "sounding-channel"}, "sounding": {"waves": waves}}
    return load_config({"system": SYSTEM, "surface": surface} | tables)


class Outcome(NamedTuple):
    """`expected_db` is the loss by the fit's own account, and `doubts` are codes."""

    loss_db: float
    readings: int
    doubts: list
    expected_db: float
    terms: int
    uses_phase: bool
    notes: list


def optimized(config, received, best_power, seed, noise_db=0.3, drift=0.0, wander=0.0):
    """Run `optimize` on one receiver, whose e by each tap, (T,), is a function of u, (N,).

    With phases there is one tap. Its phase turns by `drift` radians with each reading, and by a
    normal step of `wander`.
    """
    setting, rng, phase = sounding_setting(config), np.random.default_rng([seed, 5]), 0.0

    def measure(pattern):
        nonlocal phase
        phase += rng.normal(drift, wander)
        taps = received(setting.reflection[pattern])
        errors = rng.normal(scale=noise_db * np.log(10) / 20, size=2)
        value = np.linalg.norm(taps) * np.exp(errors[0]) + 0j
        if setting.coherent:
            value *= np.exp(1j * (np.angle(taps[0]) + errors[1] + phase))
        return np.array([[value]])

    probes = Probes(None, coherent=setting.coherent)
    found = run(optimize(setting, make_controller(config).planner(), probes), measure)
    (fit,), (pattern,) = found.round.fits, found.round.patterns
    power = np.linalg.norm(received(setting.reflection[pattern])) ** 2
    (uses_phase,) = found.round.figures()["uses_phase"]
    figures = probes.taken, codes(found.doubts), fit.loss_db, len(fit.gains), uses_phase
    return Outcome(10 * np.log10(best_power / power), *figures, *found.notes)


def optimized_on(config, taps, seed, **readings):
    """As `optimized`, for gains of shape ([T,] 1 + N)."""
    taps = np.atleast_2d(taps)
    best = best_summed_power(taps, config.surface.phase_states().reflection)
    return optimized(config, lambda u: taps[:, 0] + taps[:, 1:] @ u, best, seed, **readings)
