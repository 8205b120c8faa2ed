"""Each thing that real receivers do to readings is survived, or else reported with its cause."""

import numpy as np
import pytest

from irsctl.config import load_config
from tests.support.rounds import sound
from tests.support.scenes import (
    FAULTS,
    STRONG_DB,
    SYSTEM,
    WEAK_DB,
    level_dbm,
    plain_config,
    run_round,
    scattered,
)

either_path = pytest.mark.parametrize("direct_db", [WEAK_DB, STRONG_DB])


def round_with(fault, direct_db, seed=1, groups=32, source="power"):
    channel = scattered(seed, direct_db, groups)
    return run_round(plain_config(groups, source), channel, seed, **FAULTS[fault](channel, seed))


@either_path
@pytest.mark.parametrize("groups", [4, 12, 32])
def test_clean_readings_cost_a_tenth_more_probes_and_raise_no_doubt(groups, direct_db):
    rounds = [round_with("clean", direct_db, seed, groups) for seed in range(3)]
    assert np.median([found.probes for found in rounds]) <= 1.1 * (4 * groups + 9)
    for found in rounds:
        assert (found.doubts, found.status["outliers"], found.status["gain_step_db"]) == (
            [],
            [0],
            [0],
        )
        assert found.loss_db < 0.2


@either_path
@pytest.mark.parametrize("fault", ["missing", "0 dBm", "-127 dBm", "jumps", "hard floor"])
def test_it_is_survived(fault, direct_db):
    found = round_with(fault, direct_db)
    assert found.loss_db < 0.2
    assert abs(found.gain_error_db) < 0.4
    assert not found.doubts


@either_path
def test_a_step_in_gain_is_survived_and_stated(direct_db):
    rounds = {seed: round_with("step", direct_db, seed) for seed in (1, 2, 3)}
    assert np.mean([found.loss_db for found in rounds.values()]) < 0.2
    for seed, found in rounds.items():
        step_db = FAULTS["step"](None, seed)["step_db"]
        assert found.status["gain_step_db"] == pytest.approx([step_db], abs=0.4)


@pytest.mark.parametrize("fault", ["whole dB", "noise floor"])
def test_coarse_readings_are_made_up_for(fault):
    found = round_with(fault, WEAK_DB)
    assert found.loss_db < 0.3
    assert abs(found.gain_error_db) < 0.7


def test_a_noise_floor_is_told_from_a_stronger_direct_path():
    floor, direct = round_with("noise floor", STRONG_DB), round_with("clean", STRONG_DB + 6)
    assert floor.gain_error_db > 1
    assert (["noise floor" in doubt for doubt in floor.doubts], direct.doubts) == ([True], [])


@pytest.mark.parametrize("has_floor", [False, True])
def test_a_noise_floor_is_found_with_four_states_too(has_floor):
    def measure(pattern):
        received = channel[0] + 1j ** pattern.astype(int) @ channel[1:]
        return np.hypot(abs(received), floor) * 10 ** (rng.normal(scale=0.1, size=1) / 20) + 0j

    channel, rng = scattered(1, STRONG_DB + 6 * (not has_floor)), np.random.default_rng(0)
    floor = has_floor * 10 ** (level_dbm(channel, 50) / 20)
    tables = {"surface": {"elements": 32, "bits": 2}, "csi": {"source": "sounding-power"}}
    _, status, _ = sound(load_config(tables | {"system": SYSTEM}), measure)
    assert ["noise floor" in doubt for doubt in status["doubts"]] == [True] * has_floor


def test_noise_gets_more_probes_and_too_much_of_it_a_doubt():
    channel = scattered(1, STRONG_DB, 12)
    some, much = (run_round(plain_config(12), channel, 1, noise_db) for noise_db in (1, 3))
    assert some.probes > 1.5 * (4 * 12 + 9)
    assert some.loss_db < 0.3
    assert "readings of one pattern differ" in much.doubts[0]


@either_path
@pytest.mark.parametrize(
    ("fault", "cause", "corrected"),
    [
        ("late", "1 probe late", True),
        ("clipping", "clip", True),
        ("clipping of the best", "clip", True),
        ("constant", "does not change the readings", False),
        ("constant with noise", "does not change the readings", False),
    ],
)
def test_it_is_reported_with_its_cause(fault, cause, corrected, direct_db):
    found = round_with(fault, direct_db)
    assert [cause in doubt for doubt in found.doubts] == [True]
    assert (found.loss_db < 0.7) == corrected


@pytest.mark.parametrize("fault", ["late", "constant", "missing", "0 dBm", "jumps", "step"])
def test_complex_readings_fare_alike(fault):
    found = round_with(fault, WEAK_DB, groups=16, source="channel")
    assert bool(found.doubts) == (fault in ("late", "constant"))
    assert (found.loss_db < 0.2) == (fault != "constant")


@pytest.mark.parametrize("source", ["power", "channel"])
def test_a_deaf_receiver_ends_its_round_with_a_doubt(source):
    found = run_round(plain_config(4, source), scattered(1, WEAK_DB, 4), 1, missing=1)
    assert found.doubts == [f"{found.probes} of the {found.probes} readings are missing"]
    assert np.isfinite(found.status["model_error_db"]).all()


@pytest.mark.parametrize("groups", [1, 2, 4])
def test_the_smallest_surfaces_are_sounded_with_no_false_doubt(groups):
    rounds = [round_with("clean", STRONG_DB, seed, groups) for seed in range(8)]
    rounds += [round_with("clean", WEAK_DB, seed, groups) for seed in range(8 * (groups > 2))]
    assert max(found.loss_db for found in rounds) < 0.25
    assert [found.doubts for found in rounds if found.doubts] == []
