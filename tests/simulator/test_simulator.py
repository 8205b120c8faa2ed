"""The simulated board and judge, `irsctl sim` and `irsctl demo`."""

import math
import re
import signal
import time
from contextlib import closing

import numpy as np
import psutil
import pytest
import serial

from firmware_protocol.frames import Frame, FrameDecoder, encode_frame
from firmware_protocol.messages import Kind
from irsctl import ConfigError
from irsctl.config import load_config
from irsctl.config.sim import EXAMPLE_MCS, SimTable
from sim_backend.board import BoardProcess, BoardSpec, Latch
from sim_backend.fading import FadingChannel
from sim_backend.judge import Judge, Radio, realised_rates, reflection_table
from tests.support.harness import PATIENCE_S, Command, call_irsctl, make_config, served_config


def table_rows(output, users=("user0", "user1")):
    output, _, decoded = output.partition("At the stated rates")
    decoded = re.findall(r"^(\w[\w -]+?) {2,}([\d.]+) +([\d.]+) *$", decoded, re.MULTILINE)
    extra = {name: {"goodput": float(a), "outage": float(b)} for name, a, b in decoded}
    rows = re.findall(r"^([A-Z][\w -]+?) {2,}(\d.*)$", output, re.MULTILINE)
    columns = "planned", "realised", *users, "power_mw", "median", "p99", "states"
    return {
        name: {
            c: math.nan if x == "-" else float(x) for c, x in zip(columns, r.split(), strict=True)
        }
        | extra.get(name, {})
        for name, r in rows
    }


def test_the_board_takes_wire_time_reports_latches_and_reboots():
    spec = BoardSpec(bits=3, baud=9600, wire_time=True)
    with (
        closing(BoardProcess(spec, report_latches=True)) as board,
        serial.Serial(board.port, 9600, timeout=PATIENCE_S) as port,
    ):
        decoder = FrameDecoder()

        def next_frame(kind):
            while not any(frame.kind == kind for frame in decoder.feed(port.read(1))):
                pass

        port.write(encode_frame(Frame(Kind.HELLO, 1)))
        next_frame(Kind.IDENTITY)
        sent_ns = time.time_ns()
        port.write(encode_frame(Frame(Kind.WRITE_0, 2, b"\x55" * 96)))
        next_frame(Kind.ACK)
        latch = board.latches()[-1]
        assert latch.packed == b"\x55" * 96
        # Lower bounds, which hold however slow the machine is: 106 bytes out and 10 back.
        assert latch.time_ns - sent_ns >= 106 * 10 / 9600 * 1e9
        assert time.time_ns() - sent_ns >= 116 * 10 / 9600 * 1e9
        board.reboot()
        next_frame(Kind.BOOTED)
        assert [latch.packed for latch in board.latches()] == [bytes(96)]


def test_the_judge_scores_the_held_pattern_on_the_channel_of_the_moment():
    channel = FadingChannel(SimTable(doppler_hz=100), 2, 2)
    judge = Judge(Radio(channel, 2, reflection_table(2, None), 1e-12, 0.004), 0, sees_board=True)
    judge.note_latches([Latch(1_000_000, b"\x40"), Latch(4_100_000, b"\xb0"), Latch(10**7, b"\0")])
    decision = {"scheme": "tdma", "patterns": [[0, 0]] * 2, "surface": "confirmed", "rate": [9, 9]}
    decision |= {"power_w": [0.1, 0.1], "share": [0.5, 0.5], "csi_time_ns": 0, "time_ns": 2_000_000}
    judge.note_decision(decision, 2_500_000)
    judge.score_until(4_900_000)
    assert judge.score.decided == 0
    judge.score_until(5_000_000)
    received = channel.at(0.002, 0)[0] @ [1, 1j, 1], channel.at(0.005, 0)[1] @ [1, -1, -1j]
    assert judge.score.realised_total == pytest.approx(
        0.5 * np.log2(1 + np.abs(received) ** 2 * 2e11)
    )
    assert list(judge.score.latency_ms) == [2.5]


def test_a_canceller_that_turns_out_weaker_limits_the_other_users_rate():
    decision = {"scheme": "noma", "power_w": [1, 3], "share": [1, 1], "sic_user": 0}
    assert realised_rates(decision, [7, 1]) == pytest.approx([3, math.log2(2.5)])
    assert realised_rates(decision, [1, 7]) == pytest.approx([1, math.log2(2.5)])


def test_under_noma_each_signal_must_be_decoded_by_every_later_user_that_is_served():
    decision = {"scheme": "noma", "power_w": [2, 1, 4, 0], "share": [1] * 4}
    decision["sic_order"] = [2, 0, 3, 1]
    sinr = [3 * 2 / (1 + 3 * 1), 7, 1 * 4 / (1 + 1 * 3), 0]
    assert realised_rates(decision, [3, 7, 1, 0.1]) == pytest.approx(np.log2(np.add(1, sinr)))
    sinr = [0.5 * 2 / (1 + 0.5 * 1), 0.5, 0.5 * 4 / (1 + 0.5 * 3), 0]
    assert realised_rates(decision, [3, 0.5, 1, 9]) == pytest.approx(np.log2(np.add(1, sinr)))


@pytest.mark.parametrize("scored_first", [False, True])
def test_each_tdma_slot_is_scored_at_its_middle_and_a_missed_one_is_not_planned(scored_first):
    channel = FadingChannel(SimTable(doppler_hz=0).for_users(4), 1, 1)
    judge = Judge(Radio(channel, 1, reflection_table(2, None), 1e-12, 0.004), 0, sees_board=True)
    judge.note_latches([Latch(1, b"\x40"), Latch(2_100_000, b"\x80")])  # the third never comes
    decision = {"scheme": "tdma", "patterns": [[0], [1], [2], [3]], "surface": "confirmed"}
    decision |= {"power_w": [0, 0.5, 0.25, 0.25], "share": [0, 0.5, 0.25, 0.25], "index": 5}
    judge.note_decision(decision | {"rate": [0, 1, 2, 3], "csi_time_ns": 0, "time_ns": 10}, 20)
    judge.score_until(10**9 * scored_first)
    judge.note_missed_slots({"index": 4, "users": [2]})
    judge.note_missed_slots({"index": 5, "users": [3]})
    judge.score_until(10**9)
    direct, cascaded = channel.at(0, 0).T
    snr = np.abs(direct + cascaded * [1, 1j, -1, -1]) ** 2 / 1e-12
    assert judge.score.realised_total == pytest.approx(decision["share"] * np.log2(1 + snr))
    assert (judge.score.planned_total, judge.score.missed_slots) == ([0, 1, 2, 0], 1)


@pytest.fixture
def beside_daemon(launch, tmp_path):
    def run(daemon_surface=None, states=200, **tables):
        port = tmp_path / "surface"
        tables["surface"] = {"driver": "native", "port": str(port)} | tables.get("surface", {})
        near = {"user_positions": [[73, 3], [76, -5]], "blockage_db": 40, "wire_time": True}
        tables["sim"] = near | {"doppler_hz": 0} | tables.get("sim", {})
        config = served_config(**tables | {"csi": {"overload": "latest"} | tables.get("csi", {})})
        simulator = launch("sim", config, "--states", states)
        simulator.await_event("ready")
        launch("run", config | {"surface": config["surface"] | (daemon_surface or {})})
        status, output = simulator.finish()
        assert status == 0
        assert not port.is_symlink()
        return output if "users" in config["system"] else table_rows(output)["Simulated"]

    return run


@pytest.mark.parametrize(
    "tables",
    [
        {"system": {"scheme": "noma", "min_rate": 2}},
        {
            "system": {"scheme": "tdma", "mcs": EXAMPLE_MCS},
            "csi": {"socket": "pull", "binds": True},
        },
        {"surface": {"bits": None, "shape": [5, 6], "states": [[-1, 0], [-5, 100], [-2, 230]]}},
    ],
    ids=["noma", "tdma with a table", "measured states"],
)
def test_on_a_still_channel_the_planned_rates_are_realised(beside_daemon, tables):
    row = beside_daemon(**tables)
    assert row["states"] == 200
    assert row["realised"] == pytest.approx(row["planned"], abs=0.002)
    assert row["planned"] > 3
    assert row["outage"] < 0.02


@pytest.mark.parametrize(("scheme", "users"), [("noma", 5), ("tdma", 16)])
def test_each_of_many_users_gets_what_was_planned(beside_daemon, scheme, users):
    system = {"users": users, "scheme": scheme, "objective": "max-min", "constraints": "per-state"}
    # So few states, in frames so long, that no slot is late on a busy host.
    sim = {"user_positions": None, "wire_time": False}
    output = beside_daemon(system=system | {"tdma_frame_ms": 3000}, sim=sim, states=1)
    rows = np.array(re.findall(r"^(\d+) +(\S+) +(\S+)$", output, re.MULTILINE), float)
    assert rows[:, 0].tolist() == list(range(users))
    assert rows[:, 1].min() > 0.1
    assert rows[:, 2] == pytest.approx(rows[:, 1], abs=0.002)
    row = table_rows(output, ("worst", "best"))["Simulated"]
    assert (row["worst"], row["best"]) == (rows[:, 2].min(), rows[:, 2].max())


@pytest.mark.parametrize(
    ("users", "sim", "complaint"),
    [
        (3, {"user_positions": [[1, 2], [3, 4]]}, "sim.user_positions = .* system.users is 3"),
        (2, {"user_positions": [1, 2]}, "sim.user_positions = .* system.users is 2"),
        (1, {"blockage_db": [10, 20]}, "sim.blockage_db = .* system.users is 1"),
        (1, {"user_positions": [1, 2, 3]}, "sim.user_positions = .* a position for each user"),
    ],
)
def test_lists_must_be_for_the_configured_users(users, sim, complaint):
    with pytest.raises(ConfigError, match=complaint):
        load_config(make_config(system={"users": users}, sim=sim))


def test_one_user_needs_no_lists():
    sim = {"user_positions": [75, 2], "blockage_db": 10}
    assert load_config(make_config(system={"users": 1}, sim=sim)).sim.user_positions == [[75, 2]]


@pytest.mark.parametrize(
    "fault",
    [
        {"sim": {"doppler_hz": 200}, "surface": {"baud": 57600}},
        {"sim": {"estimation_error_db": 5}},
        {"daemon_surface": {"states": [[0, -45 * m] for m in range(8)]}},  # conjugated
    ],
    ids=["late", "noisy", "conjugated"],
)
def test_a_wrong_pattern_shows_as_lost_rate(beside_daemon, fault):
    row = beside_daemon(**fault)
    assert row["realised"] < 0.85 * row["planned"]
    assert row["outage"] > 0.5
    assert row["goodput"] < 0.7 * row["realised"]


def test_no_realised_rate_is_claimed_for_a_board_out_of_sight(beside_daemon):
    row = beside_daemon(surface={"driver": "sim"})
    assert math.isnan(row["realised"])
    assert row["planned"] > 3


def test_the_simulator_never_replaces_a_file_or_shadows_a_device(launch, tmp_path):
    (tmp_path / "notes").write_text("keep")
    for port in tmp_path / "notes", "/dev/irsctl-test":
        command = launch("sim", served_config(surface={"driver": "native", "port": str(port)}))
        assert command.finish()[0] == 2
        assert "a free path outside /dev" in command.lines[-1]
    assert (tmp_path / "notes").read_text() == "keep"


def test_the_simulator_stops_on_a_signal(launch, tmp_path):
    command = launch("sim", served_config(surface={"driver": "native", "port": f"{tmp_path}/s"}))
    command.await_event("ready")
    (child,) = psutil.Process(command.process.pid).children()
    status, output = command.stop(signal.SIGINT)
    assert (status, child.is_running(), (tmp_path / "s").is_symlink()) == (0, False, False)
    assert "heard no decision" in output


def test_the_demo_compares_every_scheme_with_the_baselines(monkeypatch):
    monkeypatch.setattr("irsctl.simulation.demo._RUN_S", 1.5)
    demo = call_irsctl("demo")
    assert (demo.returncode, "warning" in demo.stderr.lower()) == (0, False)
    print(demo.stdout)
    rows = table_rows(demo.stdout)
    assert len(rows) == 8
    assert all(row["power_mw"] <= 100 for row in rows.values())
    for name, row in rows.items():  # a slow host spends longer with no safe rate yet
        assert row["outage"] < 0.15, name
        assert row["goodput"] > 0.25 * row["planned"], name
    assert rows["No surface"]["goodput"] < rows["Random pattern"]["goodput"]
    assert rows["No surface"]["realised"] < rows["Random pattern"]["realised"]
    for scheme in "NOMA", "TDMA", "FDMA":
        dynamic, one_time = rows[f"{scheme} dynamic"], rows[f"{scheme} one-time"]
        assert rows["Random pattern"]["realised"] < one_time["realised"] < dynamic["planned"]
        assert 0 < dynamic["median"] <= dynamic["p99"]


def test_the_demo_refuses_at_once_what_its_last_daemons_would():
    result = call_irsctl("demo", "--users", 1, "--subcarriers", 2707)
    assert (result.returncode, "at most 2706" in result.stderr) == (2, True)
    load_config(make_config(system={"users": 1, "subcarriers": 2706, "adjustment": "one-time"}))


def test_the_demo_for_one_user_names_no_scheme_and_no_minimum(monkeypatch):
    monkeypatch.setattr("irsctl.simulation.demo._RUN_S", 1.5)
    demo = call_irsctl("demo", "--users", 1)
    status, output = demo.returncode, demo.stdout
    rows = table_rows(output, users=())
    assert (status, list(rows)) == (0, ["Dynamic", "One-time", "No surface", "Random pattern"])
    assert rows["No surface"]["realised"] < rows["One-time"]["realised"]
    assert not re.search("NOMA|DMA|minimum", output + demo.stderr)


def test_the_demo_of_sounding_finds_each_of_three_users_best_pattern():
    with Command("demo", "--sounding", "--users", 3) as demo:
        status, output = demo.finish()
    levels = np.array(re.findall(r" (-\d\S+) +(-\d\S+) +(-\d\S+)$", output, re.MULTILINE), float)
    assert (status, len(levels)) == (0, 6)
    all_off, sounded, best = levels.T
    assert (all_off + 1 < sounded).all()
    assert sounded == pytest.approx(best, abs=0.5)
