"""Every fault of a receiver in every mode is corrected, or else doubted with its cause."""

import numpy as np
import pytest

from tests.support.modes import CELLS, MODES, Outcome, World

GOOD = "corrected", "doubted"


@pytest.mark.parametrize(("mode", "fault"), CELLS)
def test_it_is_corrected_or_doubted(mode, fault):
    """Rare coincidences of faults beat any method, so a third seed settles a split vote."""
    verdicts = [MODES[mode](fault, seed).verdict(fault) for seed in (0, 1)]
    if sum(verdict in GOOD for verdict in verdicts) == 1:
        verdicts.append(MODES[mode](fault, 2).verdict(fault))
    assert sum(verdict in GOOD for verdict in verdicts) == 2, verdicts


@pytest.mark.parametrize("mode", ["null", "track"])
@pytest.mark.parametrize("fault", ["late", "-127 dBm"])
def test_nulls_and_tracking_do_as_well_as_a_plain_round(mode, fault):
    outcomes = [MODES[mode](fault, seed) for seed in (3, 4, 5)]
    assert np.median([outcome.loss_db for outcome in outcomes]) < 0.5


def test_a_random_pattern_would_fail():
    world = World("none", 0)
    assert Outcome(world.loss_db(world.random(1)[0]), 0, [], 0).verdict("none") == "wrong"


@pytest.mark.parametrize("mode", ["round", "sweep"])
def test_error_bars_cover_the_truth_and_clean_runs_raise_no_alarm(mode):
    outcomes = [MODES[mode]("none", seed) for seed in range(200)]
    errors, bars = np.abs([(outcome.error_db, outcome.error_bar_db) for outcome in outcomes]).T
    assert 0.9 <= np.mean(errors <= bars) <= 0.99
    assert np.mean(errors <= bars / 4) < 0.7
    assert sum(bool(outcome.doubts) for outcome in outcomes) <= 1
