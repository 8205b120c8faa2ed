"""Following a channel that moves, with probes that keep the link up."""

import itertools
import json

import numpy as np
import pytest

from irsctl import ConfigError
from irsctl.config import load_config
from tests.support import drifting
from tests.support.drifting import any_phase, loss_db, received, track, whole_db, with_phase
from tests.support.harness import call_irsctl, make_config, served_config
from tests.support.recorded import Daemon, changed, irsctl


@pytest.mark.parametrize(("direct", "read"), [("weak", whole_db), ("strong", with_phase)])
def test_what_the_surface_shows_stays_near_the_best(direct, read):
    gains = drifting.drifting(0, direct, 3000)
    run = track(gains, read)
    assert loss_db(gains, run.shown) < 1.2 < loss_db(gains, 0 * run.shown + run.decided[0])
    assert (run.rounds, run.doubts) == (0, [])
    changes = (run.decided[1:] != run.decided[:-1]).any(axis=(1, 2)).sum()
    moves_db = [
        abs(new.gain_db[0] - old.gain_db[0])
        for old, new in itertools.pairwise(run.decisions)
        if np.array_equal(old.patterns, new.patterns)
    ]
    assert 10 < changes == len(run.decisions) - 1 - len(moves_db)
    assert all(move_db > 1 for move_db in moves_db)  # no decision is sent without news


def test_a_strong_direct_path_is_followed_through_a_fade():
    gains = drifting.drifting(0, "strong", 3000)[:1800]
    assert abs(gains[1500, 0, 0]) < abs(gains[0, 0, 0]) / 5
    run = track(gains)
    assert (run.rounds, loss_db(gains, run.shown, every=23) < 1.7) == (0, True)


def test_phases_help_unless_they_wander():
    gains = drifting.drifting(3, "strong", 900)
    powers, steady, wandering = (
        loss_db(gains, track(gains, read).shown) for read in (whole_db, with_phase, any_phase)
    )
    assert steady < powers - 0.1
    assert wandering < 1.2


@pytest.mark.parametrize("seed", [0, 1])
def test_readings_too_noisy_to_track_by_are_doubted(seed):
    def noisy(values, rng):
        return whole_db(values, rng) * 10 ** (rng.normal(scale=2.5) / 20)

    gains = drifting.drifting(seed, "strong", 900, span=1000)
    run = track(gains, noisy, drop_db=10)
    assert loss_db(gains, run.shown) > 1.5
    assert "below the best" in run.doubts[-1]


def test_each_of_two_users_is_followed_under_its_own_pattern():
    gains = drifting.drifting(1, "weak", 2000, span=6000, users=2)
    run = track(gains, scheme="tdma", objective="max-min")
    assert max(loss_db(gains, run.decided[:, user], user) for user in (0, 1)) < 1


def test_a_still_channel_is_probed_less_and_a_sudden_change_starts_a_round():
    before, after = (drifting.drifting(seed, "weak", 1).repeat(6000, 0) for seed in (2, 3))
    still = track(before)
    assert (still.probes < 2500, still.rounds) == (True, 0)
    gains = np.concatenate((before[:500], after[:800]))
    assert "lost the channel" in track(gains[:560]).doubts[0]
    run = track(gains)
    assert (run.rounds, run.doubts) == (1, [])
    assert loss_db(gains, run.shown[-400:]) < 1.2 < loss_db(gains, still.decided[-400:, 0])


def test_stray_and_missing_readings_start_no_round():
    def unreliable(values, rng):
        faults = [1, 10**0.5, 1e-4, np.nan] if next(count) > 400 else [1] * 4
        return whole_db(values, rng) * rng.choice(faults, p=[0.9, 0.03, 0.02, 0.05])

    count, gains = iter(range(9999)), drifting.drifting(4, "weak", 2000)
    run = track(gains, unreliable)
    assert (run.rounds, loss_db(gains, run.shown) < 1.2) == (0, True)


def test_readings_that_stick_are_not_followed_in_silence():
    def sticking(values, rng):
        readings.append(whole_db(values, rng))
        return readings[min(len(readings) - 1, 400)]

    readings = []
    run = track(drifting.drifting(5, "weak", 560), sticking)
    assert run.rounds == 1
    assert "does not change the readings" in run.doubts[0]


def test_too_many_groups_to_track_are_refused():
    tables = {"csi": {"source": "sounding-power"}, "surface": {"elements": 300}}
    with pytest.raises(ConfigError, match="256 for tracking"):
        load_config(make_config(sounding={"mode": "track"}, **tables))


def test_the_demo_follows_only_one_receiver():
    result = call_irsctl("demo", "--track", "--users", 3)
    assert (result.returncode, "one receiver" in result.stderr) == (2, True)


def test_a_tracked_run_with_a_reload_and_a_sudden_change_replays_exactly(tmp_path, raw_feed):
    config = served_config(
        system={"objective": "max-min"},
        surface={"elements": 16, "bits": 1, "group": [1, 2]},
        csi={"source": "sounding-power", "probe_power_dbm": 0},
        sounding={"mode": "track", "check_s": 1e-4, "timeout_s": 0.2},
    )
    gains, rng = drifting.drifting(6, "weak", 600, 1000, 2)[..., :17], np.random.default_rng(0)
    gains[400:] *= 0.1
    record = tmp_path / "run.irsrec"
    with Daemon(tmp_path / "c.toml", config, "--record", record) as daemon:
        daemon.next("status")
        sender = raw_feed(config)
        for step, now in enumerate(gains):
            probe = daemon.next("probe")
            if step in (10, 250):  # within a round, and while tracking
                daemon.reload(changed(config, average_power_dbm=20 - step / 25))
            power_dbm = 20 * np.log10(np.abs(received(now, probe["pattern"])))
            power_dbm += rng.normal(scale=0.1, size=2)
            sender.send_json({"probe": probe["probe"], "power_dbm": power_dbm.tolist()})
            if step == 253:
                assert sum(json.loads(daemon.published[-1])["power_w"]) == pytest.approx(0.01)
        daemon.next("probe")
        status = daemon.status_when(lambda status: status["states"] == len(daemon.published))
        assert status["sounding"]["power_drops"] >= 1
        assert daemon.events("tracking cannot go on")
    result = irsctl("replay", record)
    assert (result.returncode, result.stdout.splitlines()) == (0, daemon.published)
    assert len(daemon.published) > 10
