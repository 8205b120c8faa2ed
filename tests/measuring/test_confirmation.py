"""What goes wrong just while a result is being confirmed, or shows only then."""

import numpy as np
import pytest

from irsctl.model.readings import from_dbm
from irsctl.procedures.probes import Probes
from irsctl.procedures.sweep import sweep
from tests.support.modes import GROUPS, World
from tests.support.rounds import run

OFF = np.zeros(GROUPS, np.uint8)


def swept(seed, meter, noise_db=0.1):
    """`meter` turns the true dBm so far into readings. Returns errors in dB, with the result."""
    world, true_dbm = World("none", seed), []
    codebook = world.random(40)

    def measure(pattern):
        true_dbm.append(world.true_dbm(pattern))
        read_dbm = np.atleast_1d(meter(true_dbm, pattern))
        return from_dbm(read_dbm + noise_db * world.rng.normal(size=len(read_dbm)), 0)

    probes = Probes(None, coherent=False)
    found = run(sweep(probes, codebook, OFF, lambda g: int(g.sum((1, 2)).argmax()), {}), measure)
    levels = world.true_dbm(codebook)
    error_db = found.confirmation.gain_db[0] - levels[found.best] + world.true_dbm(OFF)
    return levels.max() - levels[found.best], abs(error_db), found, len(true_dbm)


def codes(found):
    return {doubt.code for doubt in found.doubts}


@pytest.mark.parametrize("seed", range(4))
def test_somebody_who_passes_during_the_last_readings_does_not_set_the_gain(seed):
    last = swept(seed, lambda dbm, _: dbm[-1])[-1]

    def meter(dbm, pattern):
        return dbm[-1] - (2 if pattern.any() else 6) * (last - 8 < len(dbm) <= last)

    _, error_db, found, readings = swept(seed, meter)
    assert error_db < 0.3
    assert not found.doubts
    assert readings > last


def test_a_gain_that_never_repeats_is_doubted():
    def meter(dbm, pattern):
        return dbm[-1] + (not pattern.any()) * 4 * np.random.default_rng(len(dbm)).normal()

    assert ["unsteady" in codes(swept(seed, meter)[2]) for seed in range(5)].count(True) >= 4


@pytest.mark.parametrize("late", [4, 5, 7])
def test_a_sweep_waits_for_a_meter_that_is_later_than_any_shift_allows_for(late):
    for seed in range(3):
        loss_db, error_db, found, _ = swept(seed, lambda dbm, _: dbm[max(len(dbm) - 1 - late, 0)])
        assert loss_db < 0.3
        assert error_db < 0.5
        assert codes(found) & {"late", "smoothed"}


@pytest.mark.parametrize("seed", range(4))
def test_a_few_percent_of_the_reading_before_are_found(seed):
    _, error_db, found, _ = swept(seed, lambda dbm, _: 0.95 * dbm[-1] + 0.05 * dbm[-2:][0])
    assert error_db < 0.3
    assert codes(found) == {"smoothed"}


def test_only_the_receiver_that_is_late_is_blamed():
    found = swept(0, lambda dbm, _: [dbm[-1], dbm[-2:][0]])[2]
    assert [(doubt.code, doubt.receiver) for doubt in found.doubts] == [("late", 1)]


def test_entries_that_tie_in_whole_db_are_not_taken_for_clipping():
    results = [swept(seed, lambda dbm, _: np.round(dbm[-1]), 0)[2] for seed in range(30)]
    assert sum("clipped" in codes(found) for found in results) <= 1


def test_a_few_exact_levels_are_not_taken_for_coarse_rounding():
    found = swept(0, lambda _, pattern: -60 - 7.3 * (not pattern.any()) - 3.1 * pattern[0], 0)[2]
    assert found.confirmation.error_db < 0.1
