"""The state file, reloads, and the short soak."""

import json
import signal

import numpy as np
import pytest
from structlog.testing import capture_logs

from benchmarks.soak import soak
from irsctl import Client
from irsctl.assembly import make_ideal_loop, make_targets
from irsctl.config import load_config
from irsctl.control.checkpoint import Checkpoint
from irsctl.model.channel import Channel, Size, join_csi
from irsctl.storage.state_file import StateFile, decode_state, encode_state
from tests.support import oracles
from tests.support.harness import make_config, served_config, write_config
from tests.support.recorded import VERSION_1, Daemon, irsctl

H, CASCADED = oracles.load_case("paper")
CSI = join_csi(H, CASCADED, Size(2, 30))
STATE = (VERSION_1 / "irsctl.state").read_bytes()
FITTING = {"system": {"scheme": "tdma"}, "surface": {"elements": 4, "bits": 2}}


def configured(**system):
    return load_config(make_config(system=system))


def decide(core, count, scale=1.0):
    states = (CSI[core.controller.states % len(CSI)] * scale for _ in range(count))
    return [core.decide(Channel(state)) for state in states]


def powers(decisions):
    return np.array([sum(decision.power_w) for decision in decisions])


@pytest.mark.parametrize("min_rate", [0, 2, 50])
def test_the_state_file_holds_all_that_the_multipliers_know(min_rate):
    # With no savings, the multipliers are all that a dynamic controller remembers.
    config = configured(min_rate=min_rate, burst_states=0)
    first, second = make_ideal_loop(config), make_ideal_loop(config)
    decide(first, 3, scale=1e250), decide(first, 3, scale=0), decide(first, 694)
    noted = Checkpoint(
        states=700, power_w=0, rate=(0, 0), multipliers=first.controller.policy.learnt()
    )
    second.controller.resume(decode_state(encode_state(config, noted), config))
    assert [d.rate for d in decide(second, 400)] == [d.rate for d in decide(first, 400)]
    assert second.controller.policy.learnt() == first.controller.policy.learnt()


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"min_rate": 2}, {"average_power_dbm": 10}),
        ({"average_power_dbm": 5}, {"min_rate": 2}),
        ({"min_rate": 50}, {"min_rate": 2}),
        ({"min_rate": 2}, {"min_rate": [2, 0], "burst_states": 10}),
    ],
)
def test_new_targets_hold_at_once_and_cost_no_rate(before, after):
    config = configured(**after)
    core, fresh, system = (
        make_ideal_loop(configured(**before)),
        make_ideal_loop(config),
        config.system,
    )
    decide(core, 1800), decide(core, 200, scale=1e-3)  # a deep fade fills the bucket
    core.controller.retarget(make_targets(config))
    decisions = decide(core, 3000)
    assert oracles.worst_overspend(powers(decisions), system.average_power_w) <= system.burst_states
    rate, best = (
        np.mean([d.rate for d in run], axis=0) for run in (decisions, decide(fresh, 3000))
    )
    assert rate.sum() > 0.98 * best.sum()
    assert (rate >= 0.97 * np.array(system.min_rates)).all()


@pytest.mark.parametrize(
    ("content", "tables", "cause"),
    [
        (b"", {}, "it is empty"),
        (STATE[:900], {}, "checksum"),
        (STATE.replace(b'"version":1', b'"version":4'), {}, "its version is 4"),
        (STATE, {"system": {"scheme": "noma"}}, "another system.scheme"),
        (STATE, {"surface": {"elements": 5, "bits": 2}}, "another surface.elements"),
    ],
    ids=["empty", "cut", "newer", "scheme", "elements"],
)
def test_a_useless_state_file_is_set_aside_each_time(tmp_path, content, tables, cause):
    path = tmp_path / "state"
    for _ in range(2):
        path.write_bytes(content)
        with capture_logs() as logs:
            assert StateFile(path).recover(load_config(make_config(**FITTING | tables))) is None
        assert cause in logs[0]["cause"]
    assert not path.exists()
    assert [aside.read_bytes() for aside in tmp_path.iterdir()] == [content] * 2


def test_a_killed_daemon_resumes_with_its_totals_and_no_savings(tmp_path):
    state = tmp_path / "state"
    state.write_text("damaged")
    config = served_config(state={"file": str(state)})
    with Daemon(tmp_path / "c.toml", config) as daemon, Client(config) as client:
        daemon.await_event("state file set aside")
        daemon.next("status")
        client.send(H[:150] * 0, CASCADED[:150] * 0)  # saves a full bucket
        client.send(H[:50], CASCADED[:50])
        spent = [sum(decision["power_w"]) for decision in daemon.decisions(200)]
        second = write_config(tmp_path / "second.toml", served_config(state=config["state"]))
        refusal = irsctl("run", "--config", second)
        assert (refusal.returncode, "another daemon is using it" in refusal.stderr) == (2, True)
        daemon.status_when(lambda _: b'"checkpoint":{"states":200' in state.read_bytes())
        daemon.stop(signal.SIGKILL)
    with Daemon(daemon.path, config) as daemon, Client(config) as client:
        status = daemon.next("status")
        assert (status["states"], status["recording"]) == (200, None)
        assert status["state_file"] == {"file": str(state), "error": None}
        assert status["lifetime"]["average_power_w"] == pytest.approx(np.mean(spent))
        client.send(H[:300] * 10, CASCADED[:300] * 10)
        spent = [sum(decision["power_w"]) for decision in daemon.decisions(300)]
        assert np.cumsum(np.array(spent) - 0.1).max() <= 0
    assert json.loads(state.read_bytes().splitlines()[1])["checkpoint"]["states"] == 500


def test_the_short_soak():
    figures, failed = soak(states=16_000, kills=2, fault_scale=20)
    assert not failed, figures
    assert min(figures["confirmed"], figures["link retries"], figures["replayed"]) > 0
