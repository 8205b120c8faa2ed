"""A surface of known geometry is sounded by a few waves, where those describe its channel."""

import numpy as np
import pytest

import irsctl
from irsctl.config import load_config
from irsctl.meter.sampler import room_of
from tests.support.multipath import (
    best_summed_power,
    coherent_config,
    delay_taps,
    optimized_on,
    street,
    street_config,
    summed_power,
)
from tests.support.rounds import sound
from tests.support.scenes import (
    STATES,
    SYSTEM,
    few_paths,
    loss_db,
    plain_config,
    run_round,
    scattered,
    square_config,
)

SMALL = {"shape": [8, 8], "bits": 1, "carrier_ghz": 3, "pitch_mm": [50, 50]}
CORNER = np.r_[0, 1 + np.flatnonzero((np.indices((16, 16)) < 8).all(axis=0))]


@pytest.mark.parametrize(
    "scene",
    [{"direct_db": -60}, {"direct_db": 0}, {"direct_db": -20, "distance_m": 1.5, "pitch": 1.05}],
    ids=str,
)
def test_three_paths_take_few_probes(scene):
    channel = few_paths(2, **scene)
    found = run_round(square_config(), channel, 2, noise_db=0.3)
    assert (found.status["model"], found.doubts) == ("waves", [])
    assert found.probes <= 194
    assert found.loss_db < 0.5
    assert loss_db(channel, np.random.default_rng(0).integers(2, size=256)) > 3


@pytest.mark.parametrize("seed", [10, 35], ids=["a weak path left out", "two waves alike"])
def test_a_good_fit_of_waves_is_neither_dropped_nor_doubted(seed):
    found = run_round(square_config(), few_paths(seed, 0), seed, noise_db=0.3)
    assert (found.probes <= 194, found.doubts, found.loss_db < 0.5) == (True, [], True)


def test_noise_beside_a_strong_direct_path_is_told_from_scatter():
    # The references understate the noise in the first scene, and overstate it in the second.
    sparse, rich = (
        run_round(square_config(), few_paths(seed, 0, scatter_db=scatter_db), seed, noise_db=0.3)
        for seed, scatter_db in ((9, -15), (2, 20))
    )
    assert (sparse.status["model"], rich.status["model"]) == ("waves", "groups")
    assert max(sparse.loss_db, rich.loss_db) < 0.5
    assert sparse.doubts == rich.doubts == []


def sounded(surface, users=1, **tables):
    """Return each user's loss in dB in the simulator's room, and the status."""
    system = SYSTEM | {"users": users, "scheme": "tdma"}
    tables |= {"system": system, "surface": surface, "csi": {"source": "sounding-power"}}
    config = load_config(tables)
    room, grouping = room_of(config), config.surface.grouping()
    decision, status, _ = sound(
        config, lambda pattern: 10 ** (room.power_dbm(room.reflection[pattern]) / 20) + 0j
    )
    paths = grouping.reduce(room.channel) if grouping else room.channel
    turns = np.exp(2j * np.pi * np.arange(720) / 720)[:, None, None]
    along = (turns[..., None] * paths[:, 1:, None] * room.reflection).real.max(axis=3).sum(axis=2)
    best = (along + (turns[..., 0] * paths[:, 0]).real).max(axis=0)
    got = room.channel[:, 0] + (room.channel[:, 1:] * room.reflection[decision.patterns]).sum(
        axis=1
    )
    return 20 * np.log10(best / abs(got)), status


def test_users_groups_stuck_elements_and_measured_states():
    surface = SMALL | {"shape": [12, 16], "group": [2, 1], "stuck": [[0, 0, 1], [5, 7, 2]]}
    surface |= {"bits": 2, "states": [[-1, 0], [-4, 70], [-2, 150], [-1, 260]]}
    losses_db, status = sounded(surface, users=2)
    assert (status["model"], status["doubts"]) == ("waves", [])
    assert status["round_probes"] < 200
    assert losses_db.max() < 0.5


@pytest.mark.parametrize(
    ("surface", "tables"),
    [
        (SMALL, {"sim": {"scene": {"scatter_db": 10}}}),
        (SMALL, {"sounding": {"waves": False}}),
        (SMALL | {"group": [2, 2]}, {}),
    ],
    ids=["rich scatter", "turned off", "few groups"],
)
def test_the_full_fit_is_used_otherwise(surface, tables):
    losses_db, status = sounded(surface, **tables)
    assert (status["model"], status["doubts"]) == ("groups", [])
    assert losses_db.max() < 0.2


def test_wild_readings_do_not_mislead_the_waves():
    flaws = {"sentinel": 0.03, "jump": 0.03, "missing": 0.03, "step_after": 70}
    losses_db, status = sounded(SMALL, sim={"readings": flaws})
    assert (status["model"], status["doubts"]) == ("waves", [])
    assert losses_db.max() < 0.5


def test_the_summed_power_of_delay_taps_is_fitted_by_several_terms():
    scenes = (1, -60), (2, -20), (3, -60), (5, -10)
    found = [optimized_on(square_config(), delay_taps(*scene), scene[0]) for scene in scenes]
    assert np.mean([own.loss_db for own in found]) < 0.4
    assert all(own.loss_db < 1 and own.readings <= 300 and not own.doubts for own in found)
    assert min(own.terms for own in found[:3]) > 1


def test_delay_taps_are_doubted_where_there_is_no_geometry():
    found = [
        optimized_on(plain_config(), [scattered(seed + tap, -30) for tap in range(2)], seed)
        for seed in (0, 2, 4)
    ]
    assert sum("misfit" in own.doubts for own in found) >= 2
    assert all(own.doubts or own.loss_db < 0.5 for own in found)


def test_a_direct_path_that_dwarfs_the_surface_takes_few_readings():
    # All-off loses 1.0 to 1.8 dB at these receivers.
    scenes = (0, 0.3), (17, 0.1), (18, 0.3)
    found = [
        optimized_on(street_config(ideal=True), street()[receiver], receiver, noise_db=noise_db)
        for receiver, noise_db in scenes
    ]
    assert np.mean([own.loss_db for own in found]) < 0.4
    for own in found:
        assert (own.readings <= 400, own.doubts) == (True, [])
        assert own.loss_db < own.expected_db + 0.4
        assert any("little to gain" in note for note in own.notes)


@pytest.mark.parametrize(
    ("phase", "holds"), [({}, True), ({"drift": 0.4}, True), ({"wander": 0.5}, False)], ids=str
)
def test_complex_readings_take_as_few_probes_as_powers(phase, holds):
    found = [optimized_on(coherent_config(), few_paths(s, -60), s, **phase) for s in (0, 1)]
    assert [(own.uses_phase, own.terms, own.doubts) for own in found] == [(holds, 1, [])] * 2
    assert max(own.readings for own in found) < 160
    assert max(own.loss_db for own in found) < 0.4


def test_complex_readings_give_each_path_if_waves_are_turned_off():
    found = optimized_on(coherent_config(waves=False), few_paths(0, -60, scatter_db=20), 0)
    assert (found.loss_db < 0.1, 256 < found.readings < 300) == (True, True)


def test_a_short_log_is_fitted_by_several_terms_or_by_its_phases():
    taps = np.array([few_paths(seed, -30, paths=1)[CORNER] for seed in (0, 1)]) * [[1], [0.8]]
    patterns = np.random.default_rng(0).integers(2, size=(110, 64))
    config = {"surface": SMALL | {"states": [[0, 0], [0, 180]]}}
    found = irsctl.fit(patterns, 10 * np.log10(summed_power(taps, STATES[patterns])), config)
    best = best_summed_power(taps, STATES)
    assert 10 * np.log10(best / summed_power(taps, STATES[found.model_patterns[0]])) < 0.5

    found = irsctl.fit(patterns[:40], taps[0, 0] + STATES[patterns[:40]] @ taps[0, 1:], config)
    assert np.linalg.norm(found.cascaded.ravel() - taps[0, 1:]) < 0.3 * np.linalg.norm(taps[0, 1:])
