"""The faults of [sim.readings] that have a memory, against sequences worked out by hand."""

import numpy as np
import pytest

from irsctl.config.sim import ReadingsTable
from sim_backend.receiver import Receiver

TRUE_DBM = [-40, -50, -60, -30, -70]
SHAPE = np.array([1, 1j, -1.4, 0.2])  # of a band, with a mean power of 1


def mean_dbm(*levels):
    return 10 * np.log10(np.mean(10 ** (np.array(levels) / 10)))


CASES = [
    ({}, TRUE_DBM),
    ({"running_mean": 0.75}, [-40, -42.5, -46.875, -42.65625, -49.4921875]),
    ({"running_mean": 0.99, "whole_db": True}, [-40, -40, -40, -40, -40]),
    ({"mean_of": 3}, [mean_dbm(*TRUE_DBM[max(n - 2, 0) : n + 1]) for n in range(5)]),
    ({"refresh_every": 3}, [-40, -40, -40, -30, -30]),
    ({"refresh_every": 2, "late": 1}, [-40, -40, -50, -50, -30]),
    ({"stuck_after": 2}, [-40, -50, -50, -50, -50]),
    ({"blank_after": 3}, [-40, -50, -60, np.nan, np.nan]),
    ({"drift_db": -50}, [-40, -50.5, -61, -31.5, -72]),
    ({"blocked_for": 2}, [-50, -60, -60, -30, -70]),
    ({"blocked_for": 1, "blocked_db": 3}, [-43, -50, -60, -30, -70]),
    ({"unsigned": True}, [40, 50, 60, 30, 70]),
]


@pytest.mark.parametrize(("flaws", "expected"), CASES, ids=str)
def test_a_fault_acts_on_the_level_of_a_power_and_of_a_band(flaws, expected):
    meter, radio = (Receiver(ReadingsTable(**flaws), 10, 0, 0) for _ in range(2))
    gains = 10 ** ((np.array(TRUE_DBM) - 10) / 20) + 0j
    np.testing.assert_allclose([meter.power_dbm(e[None])[0] for e in gains], expected)
    packets = [radio.read(e * SHAPE[None])[0] for e in gains]
    np.testing.assert_allclose(packets, np.outer(10 ** ((np.array(expected) - 10) / 20), SHAPE))


@pytest.mark.parametrize("flaws", [{"refresh_every": 2}, {"stuck_after": 3}], ids=str)
def test_a_repeated_answer_repeats_its_noise(flaws):
    receiver = Receiver(ReadingsTable(**flaws, random_phase=True, timing_samples=1), 0, 1, 0)
    first, _, third, fourth = (receiver.read(SHAPE[None]) for _ in range(4))
    assert (third == fourth).all()
    assert (first != third).all()


def test_a_blocked_beam_leaves_the_noise_floor():
    flaws = ReadingsTable(blocked_for=1, blocked_db=100, noise_floor_dbm=-60)
    assert Receiver(flaws, 0, 0, 0).power_dbm(np.array([0.01j])) == pytest.approx(-60)
