"""A surface of known geometry is sounded by a few waves, where those describe its channel."""

import numpy as np
import pytest

from irsctl.config import load_config
from irsctl.meter.sampler import room_of
from tests.support.rounds import sound
from tests.support.scenes import SYSTEM, few_paths, loss_db, run_round, square_config

SMALL = {"shape": [8, 8], "bits": 1, "carrier_ghz": 3, "pitch_mm": [50, 50]}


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
