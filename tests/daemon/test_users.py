"""The running daemon with other numbers of users than two, and on channels that stand still."""

import csv
import json

import numpy as np
import pytest

from firmware_protocol.messages import Kind
from irsctl import Client
from irsctl.feed.decisions import decision_from
from tests.support import many_users, oracles
from tests.support.harness import binary_csi, call_irsctl, served_config, status_when
from tests.support.quality import decide_all
from tests.support.recorded import Daemon
from tests.support.scripted_board import ScriptedBoard

TWO_BITS = oracles.reflections({"bits": 2})


def assert_replays(record, daemon):
    replay = call_irsctl("replay", record)
    assert (replay.returncode, "recomputed exactly" in replay.stderr) == (0, True), replay.stderr
    assert replay.stdout.splitlines()[: len(daemon.published)] == daemon.published
    return replay


def exported(record, *options):
    path = record.with_suffix(".csv")
    result = call_irsctl("replay", record, *options, path)
    assert result.returncode == 0, result.stderr
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("case", "scheme", "average_dbm", "min_rate", "optimum"),
    [
        ("one", "noma", 15, 0, 4.553),
        ("four", "noma", 30, 1.7, 8.805),
        ("four", "tdma", 30, 1.7, 8.314),
    ],
)
def test_the_daemon_nears_the_offline_optimum(serve, case, scheme, average_dbm, min_rate, optimum):
    h, cascaded = oracles.load_case(case)
    system = {"users": h.shape[1], "scheme": scheme, "min_rate": min_rate, "tdma_frame_ms": 0.01}
    system |= {"average_power_dbm": average_dbm, "peak_power_dbm": average_dbm + 3}
    daemon = serve(system=system, surface={"elements": cascaded.shape[2], "bits": 2})
    passes = [decide_all(daemon.client, h, cascaded) for _ in range(16)]
    rates = [
        many_users.rates_of(*state, TWO_BITS)
        for decisions in passes[10:]
        for state in zip(decisions, h, cascaded, strict=True)
    ]
    np.testing.assert_allclose([d.rate for each in passes[10:] for d in each], rates, atol=1e-5)
    assert np.mean(rates, axis=0).sum() >= 0.99 * optimum
    assert np.mean(rates, axis=0).min() >= 0.98 * min_rate
    power_w = [sum(decision.power_w) for decisions in passes for decision in decisions]
    assert oracles.worst_overspend(power_w, 10 ** (average_dbm / 10 - 3)) <= 100
    assert not daemon.command.events("the channel is still")


def test_one_user_sends_bare_values_and_other_counts_are_rejected(serve, raw_feed):
    daemon = serve(system={"users": 1}, surface={"elements": 2}, csi={"socket": "pull", "binds": 1})
    feed = raw_feed(daemon.config)
    feed.send(binary_csi(np.ones((1, 2)), np.ones((1, 2, 2))))
    feed.send(json.dumps({"seq": 0, "h": [[1, 0]] * 3, "cascaded": [[[1, 0]] * 2] * 3}).encode())
    feed.send(b'{"seq": 5, "h": [1e-5, 0], "cascaded": [[0, 1e-6], [1e-6, 0]]}')
    decision = daemon.client.receive()
    assert (decision.seq, decision.patterns.tolist()) == (5, [[6, 0]])
    assert decision.gain_db == pytest.approx([20 * np.log10(1.2e-5)])
    daemon.client.send(1e-5, [0, 0], seq=6)
    assert daemon.client.receive().seq == 6
    with pytest.raises(ValueError, match="CSI for 3 users"):
        daemon.client.send(np.ones(3), np.ones((3, 2)))
    status_when(daemon.client, lambda status: status["rejected"] == 2)
    first, second = (event["cause"] for event in daemon.command.events("CSI message rejected"))
    assert "CSI for 2 users, but system.users = 1" in first
    assert "CSI for 3 users, but system.users = 1" in second


def test_a_still_channel_gets_advice_once(serve):
    h, cascaded = (np.repeat(array[:1], 400, axis=0) for array in oracles.load_case("blocked"))
    daemon = serve(system={"min_rate": 2})
    decide_all(daemon.client, h, cascaded)
    assert "per-state" in daemon.command.await_event("the channel is still")["remedy"]
    daemon.client.status(), daemon.client.status()
    assert len(daemon.command.events("the channel is still")) == 1


def test_per_state_minimums_are_scaled_alike_and_the_run_resumes_and_replays(tmp_path):
    (h,), (cascaded,) = many_users.fading(0, 1, 3, 30)
    system = {"users": 3, "constraints": "per-state", "min_rate": [1, 1, 2], "scheme": "fdma"}
    config = served_config(system=system, state={"file": str(tmp_path / "state")})
    for run, scale in enumerate((0.3, 10)):
        record = tmp_path / f"{run}.irsrec"
        with (
            Daemon(tmp_path / "c.toml", config, "--record", record) as daemon,
            Client(config) as client,
        ):
            daemon.next("status")
            client.send(h * scale, cascaded * scale)
            (decision,) = daemon.decisions(1)
            status = daemon.status_when(lambda status, run=run: status["states"] == run + 1)
        share = np.divide(decision["rate"], [1, 1, 2])
        assert status["min_rate_scale"] == pytest.approx(min(share.min(), 1))
        assert bool(daemon.events("the minimum rates do not fit")) == (run == 0)
        assert share == pytest.approx(share[0]) if run == 0 else share.min() >= 1
        assert_replays(record, daemon)


def test_a_dropped_user_is_named_and_the_run_replays(tmp_path):
    (h,), (cascaded,) = many_users.fading(0, 1, 3, 30)
    system = {"users": 3, "constraints": "per-state", "min_rate": [1, 9, 1], "shortfall": "drop"}
    config, record = served_config(system=system), tmp_path / "run.irsrec"
    with (
        Daemon(tmp_path / "c.toml", config, "--record", record) as daemon,
        Client(config) as client,
    ):
        daemon.next("status")
        client.send(h, cascaded)
        (decision,) = daemon.decisions(1)
        status = daemon.status_when(lambda status: status["scaled_decisions"] == 1)
    assert np.greater_equal(decision["rate"], 1).tolist() == [True, False, True]
    assert (status["min_rate_scale"], status["left_out"]) == (0, [False, True, False])
    assert [event["users"] for event in daemon.events("users do not fit")] == [[1]]
    assert not daemon.events("the minimum rates do not fit")
    assert_replays(record, daemon)


def test_slots_that_are_too_short_for_the_link_get_a_warning(serve):
    system = {"users": 4, "scheme": "tdma", "constraints": "per-state", "min_rate": 0.3}
    daemon = serve(system=system | {"tdma_frame_ms": 0.001})
    decide_all(daemon.client, *many_users.fading(0, 20, 4, 30))
    assert daemon.command.await_event("TDMA slots start late")["share_of_slot"] == 1


@pytest.mark.parametrize("constraints", ["average", "per-state"])
def test_a_slot_that_was_not_acknowledged_counts_for_nothing(tmp_path, resources, constraints):
    board = ScriptedBoard()
    resources.callback(board.close)
    board.script = lambda command: b"" if command.kind == Kind.SHOW_1 else board.obey(command)
    system = {"scheme": "tdma", "min_rate": 2.2, "peak_power_dbm": 20, "constraints": constraints}
    surface = {"driver": "native", "port": board.port, "timeout_ms": 300, "retries": 0}
    config, record = served_config(system=system, surface=surface), tmp_path / "run.irsrec"
    with (
        Daemon(tmp_path / "c.toml", config, "--record", record) as daemon,
        Client(config) as client,
    ):
        daemon.next("status")
        for state in zip(*oracles.load_case("paper"), strict=True):
            client.send(*state)
            (decision,) = daemon.decisions(1)
            if decision["surface"] == "confirmed" and min(decision["share"]) > 0:
                break
        notice = daemon.next("missed_slots")
        status = daemon.status_when(lambda status: status["surface"] == "confirmed")
        client.status()
        assert client.missed_slots == {decision["seq"]: (1,)}
        client.send(*state)  # decided with multipliers that did not count the slot
        daemon.decisions(1)
    assert (notice["index"], notice["users"], status["missed_slots"]) == (decision["index"], [1], 1)
    stated = np.array([json.loads(line)["rate"] for line in daemon.published[:-1]])
    assert stated[-1, 1] > 0
    stated[-1, 1] = 0
    assert status["lifetime"]["average_rate"] == pytest.approx(stated.mean(axis=0))
    assert status["average_rate"] == pytest.approx(stated.mean(axis=0))
    assert "1 switches to a later slot not acknowledged" in assert_replays(record, daemon).stderr
    rows = exported(record, "--export")
    assert [row["missed_1"] for row in rows[: len(stated)]] == ["0"] * (len(stated) - 1) + ["1"]


@pytest.mark.parametrize("stage", ["holding", "probing"])
def test_a_sounded_decision_is_withdrawn_with_the_board_and_comes_back(tmp_path, plug_in, stage):
    board, record = plug_in("native", elements=4, bits=1), tmp_path / "run.irsrec"
    (h,), (cascaded,) = many_users.fading(1, 1, 3, 4, -105, -108)
    config = served_config(
        system={"users": 3, "min_rate": 0.3},
        surface=board.keys,
        csi={"source": "sounding-power", "probe_power_dbm": 10},
        sounding={"interval_s": 1000 * (stage == "holding"), "check_s": 1000, "timeout_s": 0.2},
    )

    def power_dbm(pattern):
        return 10 + 20 * np.log10(np.abs(h + cascaded @ (1 - 2 * np.array(pattern))))

    with (
        Daemon(tmp_path / "c.toml", config, "--record", record) as daemon,
        Client(config) as client,
    ):
        while (message := daemon.next("probe", "decision"))["type"] == "probe":
            client.answer(message["probe"], power_dbm=power_dbm(message["pattern"]))
        if stage == "probing":
            daemon.next("probe")
        board.do("unplug")
        (lost,) = daemon.decisions(1)
        board.do("plug")
        (back,) = daemon.decisions(1)
    assert [each["surface"] for each in (message, lost, back)] == [
        "confirmed",
        "unknown",
        "confirmed",
    ]
    assert [(each["seq"], each["index"]) for each in (lost, back)] == [(0, 1), (0, 2)]
    assert (back["patterns"], back["rate"]) == (message["patterns"], message["rate"])
    assert min(message["rate"]) >= 0.3
    for each in message, lost:
        true = many_users.rates_of(decision_from(each), h, cascaded, np.array([1, -1]))
        assert each["rate"] == pytest.approx(true, abs=0.02)
    assert_replays(record, daemon)

    probes = exported(record, "--export-probes")
    for row in probes:
        pattern = [int(row[f"state_{n}"]) for n in range(4)]
        assert [float(row[f"power_dbm_{k}"]) for k in range(3)] == pytest.approx(power_dbm(pattern))
    assert call_irsctl("replay", record, "--export-probes", tmp_path / "log.npz").returncode == 0
    with np.load(tmp_path / "log.npz") as log:
        assert len(log["patterns"]) == len(probes)
        np.testing.assert_allclose(log["power_dbm"], [*map(power_dbm, log["patterns"].tolist())])
    fit = call_irsctl(
        "fit", record.with_suffix(".csv"), "-c", daemon.path, "-o", tmp_path / "f.npz"
    )
    assert fit.returncode == 0, fit.stderr
    with np.load(tmp_path / "f.npz") as fitted:
        found = np.abs(fitted["h"] + fitted["cascaded"].sum(axis=-1))
    assert found[0] == pytest.approx(np.abs(h + cascaded.sum(axis=-1)), rel=0.01)


def test_tdma_slots_may_leave_time_idle_or_all_of_it(serve):
    system = {"scheme": "tdma", "constraints": "per-state", "mcs": [[10, 2.0]], "min_rate": 0.1}
    daemon = serve(system=system, surface={"elements": 2, "bits": 1})
    # At 3 dB, the power lifts a fifth of the time to the row's 10 dB.
    cascaded, shares = np.array([[1, 1], [1, -1]]) * np.sqrt(2e-11) / 2, []
    for scale in 1, 0, 1:
        daemon.client.send(np.zeros(2), cascaded * scale)
        decision = daemon.client.receive()
        assert decision.surface == "confirmed"
        sent = np.array(decision.share)[np.array(decision.power_w) > 0]
        shares.append((len(sent), round(sent.sum(), 3)))
    assert shares == [(2, 0.2), (0, 0), (2, 0.2)]
    assert daemon.client.status()["missed_slots"] == 0
