"""Following a channel that moves, with probes that keep the link up.

One run's course hangs on rounding, so each test judges several.
"""

import functools
import itertools
import json

import numpy as np
import pytest

from irsctl import ConfigError
from irsctl.config import load_config
from irsctl.estimation.kalman import ChannelFilter
from tests.support import drifting
from tests.support.drifting import (
    any_phase,
    loss_db,
    received,
    sustained_loss_db,
    track,
    whole_db,
    with_phase,
)
from tests.support.harness import call_irsctl, make_config, served_config
from tests.support.recorded import Daemon, changed, irsctl

FIRST_SEED = 0


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def trials(count, channel, read=whole_db, **settings):
    """Return the gains and the run for each seed."""
    channels = {seed: channel(seed) for seed in seeds(count)}
    return [(gains, track(gains, read, seed, **settings)) for seed, gains in channels.items()]


def shown_db(runs):
    return np.array([loss_db(gains, run.shown) for gains, run in runs])


def untracked_db(runs, user=0):
    """Return what the first pattern would lose by the end of each run."""
    return np.array([loss_db(gains, run.decided[:1, user], user) for gains, run in runs])


def rounds(runs):
    return sum(run.rounds for _, run in runs)


def doubted_share(runs):
    return np.median([run.doubted().mean() for _, run in runs])


def fading(seed):
    """A strong direct path that wanders down to a tenth of its amplitude."""
    gains = drifting.drifting(seed, "strong", 1200)
    direct = gains[:, 0, 0]
    direct += np.linspace(0, 1, len(direct)) * (direct[0] / 10 - direct[-1])
    return gains


@functools.cache
def fades(read):
    return trials(5, fading, read)


@functools.cache
def drifts():
    return trials(3, lambda seed: drifting.drifting(seed, "weak", 1400))


def test_what_the_surface_shows_stays_near_the_best():
    runs = drifts()
    assert shown_db(runs).mean() < 1 < untracked_db(runs).mean()
    assert shown_db(runs).max() < 1.2
    assert (rounds(runs), doubted_share(runs) < 0.2) == (0, True)


def test_no_decision_is_sent_without_news():
    assert np.mean([len(run.decisions) for _, run in drifts()]) > 10
    for _, run in drifts():
        changes = (run.decided[1:] != run.decided[:-1]).any(axis=(1, 2)).sum()
        moves_db = [
            abs(new.gain_db[0] - old.gain_db[0])
            for old, new in itertools.pairwise(run.decisions)
            if np.array_equal(old.patterns, new.patterns)
        ]
        assert 0 < changes == len(run.decisions) - 1 - len(moves_db)
        assert all(move_db > 1 for move_db in moves_db)


def test_a_strong_direct_path_is_followed_through_a_fade():
    runs = fades(whole_db)
    assert np.median(shown_db(runs)) < 1.4 < untracked_db(runs).mean()
    assert np.sum(shown_db(runs) > 1.7) <= 1
    assert rounds(runs) <= 1


def test_the_filter_does_not_underrate_how_groups_drift_against_a_strong_direct_path():
    rng, steps = np.random.default_rng(FIRST_SEED), 600
    in_phase = np.concatenate(([8], np.resize(drifting.SIGNS, 32))) + 0j
    follower = ChannelFilter(in_phase, drifting.SIGNS + 0j)
    kept = (1 - follower.process_noise) ** steps
    for _ in range(steps):
        follower.predict(1)
    paths = np.concatenate(([1], np.ones(32))) + 0j
    _, variance = follower.changes(paths, np.ones((32, 1), complex))
    foreseen = variance.mean() * abs(paths @ follower.gains) ** 2

    # Channels that powers could not tell from that one, after the same drift.
    direct, groups = 8, in_phase[1:] + 1j * rng.normal(size=(4000, 32))
    new = rng.normal(scale=(1 - kept) ** 0.5, size=(4000, 66)).view(complex)
    direct = direct * kept**0.5 + new[:, :1] * 8 / 2**0.5
    groups = groups * kept**0.5 + new[:, 1:]
    simulated = (groups * abs(direct) / direct).real.var(axis=0).mean()
    assert 1 < foreseen / simulated < 2


def test_phases_help_unless_they_wander():
    def in_fade_db(read):
        return np.mean([loss_db(gains, run.decided[-400:, 0]) for gains, run in fades(read)])

    steady = fades(with_phase)
    assert in_fade_db(with_phase) < in_fade_db(whole_db) - 0.1
    assert np.median(shown_db(steady)) < 0.9
    assert np.sum(shown_db(steady) > 1.2) <= 1
    assert (rounds(steady) <= 1, doubted_share(steady) < 0.2) == (True, True)
    # Wandering phases leave it as with powers alone.
    wandering = shown_db(fades(any_phase))
    assert np.median(wandering / shown_db(fades(whole_db))) < 1.4
    before_fade = [loss_db(g[:900], run.shown[: 900 - run.start]) for g, run in fades(any_phase)]
    assert np.median(before_fade) < 1.2


def test_a_loss_from_noisy_readings_is_doubted_while_it_lasts():
    def noisy(values, rng):
        return whole_db(values, rng) * 10 ** (rng.normal(scale=2.5) / 20)

    def channel(seed):
        return drifting.drifting(seed, "strong", 1200, span=1000)

    runs = trials(3, channel, noisy, drop_db=10)
    losses_db, doubted = np.hstack(
        [sustained_loss_db(*pair, "may be over 1.5 dB") for pair in runs]
    )
    high = losses_db > 1.5
    assert high.mean() > 0.3
    assert doubted[high].mean() > 0.8
    assert any(run.doubted("too noisy").any() for _, run in runs)


def test_each_of_two_users_is_followed_under_its_own_pattern():
    def channel(seed):
        return drifting.drifting(seed, "weak", 1200, span=4000, users=2)

    runs = trials(2, channel, scheme="tdma", objective="max-min")
    losses = [loss_db(gains, run.decided[:, k], k) for gains, run in runs for k in (0, 1)]
    assert np.mean(losses) < 0.7 < np.mean([untracked_db(runs, user) for user in (0, 1)])
    assert max(losses) < 1


def test_a_still_channel_is_probed_less():
    runs = trials(2, lambda seed: drifting.drifting(seed, "weak", 1).repeat(3000, 0))
    assert np.mean([run.probes for _, run in runs]) < 0.42 * 3000
    assert shown_db(runs).max() < 0.5
    assert (rounds(runs), doubted_share(runs)) == (0, 0)


def test_a_sudden_change_starts_a_round():
    def channel(seed):
        before, after = (drifting.drifting(seed + shift, "weak", 1) for shift in (0, 1000))
        return np.concatenate((before.repeat(400, 0), after.repeat(600, 0)))

    runs = trials(3, channel)
    after_db = [loss_db(gains, run.shown[-200:]) for gains, run in runs]
    assert np.median(after_db) < 1.2 < 3 < untracked_db(runs).mean()
    # A new channel may happen to give the old pattern the same power.
    noticed = [run for _, run in runs if (run.rounds, run.doubts) == (1, [])]
    assert len(noticed) >= 2
    assert all(run.doubted("lost the channel")[run.sounding].all() for run in noticed)


def test_outliers_and_missing_readings_start_no_round():
    def unreliable(values, rng):
        faults = [1, 10**0.5, 1e-4, np.nan] if next(count) > 400 else [1] * 4
        return whole_db(values, rng) * rng.choice(faults, p=[0.9, 0.03, 0.02, 0.05])

    runs = []
    for seed in seeds(3):
        count, gains = itertools.count(), drifting.drifting(seed, "weak", 1100)
        runs.append((gains, track(gains, unreliable, seed)))
    assert np.median(shown_db(runs)) < min(1.2, untracked_db(runs).mean())
    assert rounds(runs) <= 1  # four outliers may come in a row


def test_readings_that_stick_are_not_followed_in_silence():
    def sticking(values, rng):
        readings.append(whole_db(values, rng))
        return readings[min(len(readings) - 1, 400)]

    for seed in seeds(3):
        readings = []
        run = track(drifting.drifting(seed, "weak", 750), sticking, seed)
        assert run.rounds >= 1
        assert any("does not change the readings" in doubt for doubt in run.doubts)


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


def test_a_reference_that_fades_is_not_taken_for_a_drift_in_gain():
    """In these channels it fades through the first round, and undoing that spoilt the fit."""
    runs = [track(drifting.drifting(s, "weak", 3000, 1000)[:700], seed=s) for s in (3, 17, 33, 37)]
    assert sum(run.doubted("the model").any() or run.doubted("lost").any() for run in runs) <= 1


@pytest.mark.parametrize("slow", [0, 1])
def test_tracking_waits_for_whichever_receiver_is_slow(slow):
    levels = []

    def read(values, rng):
        levels.append(abs(values))
        amplitudes = abs(values) * 10 ** (rng.normal(0, 0.1, 2) / 20)
        amplitudes[slow] = np.sqrt(amplitudes[slow] * levels[-2:][0][slow])
        return amplitudes + 0j

    gains = drifting.drifting(0, "weak", 2000, np.inf, 2)
    run = track(gains, read, scheme="tdma", objective="max-min")
    assert not run.sounding[-500:].any()
    assert np.mean(np.diff(levels[-100:], axis=0) == 0) > 0.45
