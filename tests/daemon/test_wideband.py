"""The running daemon over a wide band: its rates, its recordings and its restarts."""

import json
import re
from contextlib import closing
from functools import partial

import numpy as np
import pytest

from irsctl import Client
from irsctl.config import load_config
from irsctl.control.checkpoint import Checkpoint
from irsctl.storage.recorder import Recorder
from tests.daemon.test_users import assert_replays, exported
from tests.support import oracles, quality
from tests.support.harness import call_irsctl, make_config, served_config, status_when, write_config
from tests.support.recorded import Daemon, changed

WIDE = quality.WIDE


def test_the_daemon_reaches_the_reference_figure(serve):
    daemon = serve(**WIDE.tables("noma"))
    result = quality.score(partial(quality.decide_all, daemon.client), WIDE, 2000, 1000)
    assert 0.99 <= result.rate.sum() / WIDE.optimum("noma") <= 1.01
    assert result.rate.min() >= 0.98 * WIDE.min_rate
    assert result.worst_rate_error < 1e-4
    assert result.worst_overspend <= 100
    assert result.highest_power_w <= WIDE.peak_w
    status = daemon.client.status()
    assert (status["subcarriers"], status["doubts"]) == (16, [])
    assert not daemon.command.events("the channel is still")

    h, cascaded = WIDE.states()
    daemon.client.send(1e6 * h[0], 1e6 * cascaded[0])
    assert "no radio has" in status_when(daemon.client, lambda s: s["doubts"])["doubts"][0]
    with pytest.raises(ValueError, match=r"15 subcarriers, but system\.subcarriers = 16"):
        daemon.client.send(h[0, :, 1:], cascaded[0, :, 1:])


def test_a_restarted_run_replays_exactly_and_is_exported_and_resent(tmp_path):
    h, cascaded = (array[:40] for array in oracles.load_case("wide"))
    config = served_config(**WIDE.tables("noma"), state={"file": str(tmp_path / "state")})
    config = changed(config, outage=0.2)
    config["csi"]["predict_ms"] = 1
    first, second = tmp_path / "first.irsrec", tmp_path / "second.irsrec"
    with Daemon(tmp_path / "a.toml", config, "--record", first) as daemon, Client(config) as client:
        daemon.next("status")
        for index, state in enumerate(zip(h, cascaded, strict=True)):
            client.send(*state, time_ns=10**6 * (1 + index))
        daemon.decisions(40)
    assert_replays(first, daemon)
    assert np.shape(json.loads(daemon.published[0])["subcarrier_sic_order"]) == (16, 3)

    with Daemon(tmp_path / "a.toml", config, "--record", second) as daemon:
        daemon.next("status")
        assert call_irsctl("replay", first, "--publish", "--config", daemon.path).returncode == 0
        assert daemon.decisions(40)[0]["index"] == 40
    assert_replays(second, daemon)

    rates = [json.loads(line)["rate"][2] for line in daemon.published]
    assert [float(row["rate_2"]) for row in exported(second, "--export")] == rates
    assert call_irsctl("replay", second, "--export", tmp_path / "states.npz").returncode == 0
    with np.load(tmp_path / "states.npz") as states:
        assert np.array_equal(states["h"], h.astype(np.complex64))
        assert np.array_equal(states["cascaded"], cascaded.astype(np.complex64))

    def what_if(**system):
        other = write_config(tmp_path / "other.toml", changed(config, **system))
        return call_irsctl("replay", first, "--config", other)

    decision = json.loads(what_if(scheme="fdma").stdout.splitlines()[-1])
    assert "subcarrier_sic_order" not in decision
    assert np.sum(decision["subcarrier_share"], axis=0).max() == pytest.approx(1)
    assert "system.subcarriers" in what_if(subcarriers=1).stderr


def test_the_judge_bears_out_the_rates_of_a_still_band(launch, tmp_path):
    config = served_config(
        system={"users": 3, "subcarriers": 12, "constraints": "per-state", "min_rate": 0.5},
        surface={"driver": "native", "port": str(tmp_path / "surface")},
        sim={"doppler_hz": 0},
    )
    sim = launch("sim", config, "--states", 30)
    sim.await_event("ready")
    launch("run", config)
    status, output = sim.finish()
    planned, realised = map(float, re.search(r"Simulated +(\S+) +(\S+)", output).groups())
    assert status == 0
    assert realised == pytest.approx(planned, abs=0.002)
    assert planned > 1.5


def test_probes_of_a_band_are_recorded_and_exported_as_arrays(tmp_path):
    config = load_config(make_config(**WIDE.tables("noma"), csi={"source": "sounding-channel"}))
    readings, patterns = WIDE.states()[0][:5], np.eye(5, 32, dtype=np.uint8)
    start = Checkpoint(states=0, power_w=0, rate=(0, 0, 0), multipliers=None)
    with closing(Recorder(record := tmp_path / "run.irsrec", config, start)) as recorder:
        recorder.round()
        for probe in zip(patterns, readings, strict=True):
            recorder.probe(*probe)
    assert ".npz" in call_irsctl("replay", record, "--export-probes", tmp_path / "log.csv").stderr
    assert call_irsctl("replay", record, "--export-probes", tmp_path / "log.npz").returncode == 0
    with np.load(tmp_path / "log.npz") as log:
        assert np.array_equal(log["channel"], readings)
        assert np.array_equal(log["patterns"], patterns)
