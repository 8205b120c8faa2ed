"""Recording a running daemon, and replaying the file."""

import json
import os
import signal
import threading

import numpy as np
import psutil
import pytest

from irsctl import Client
from irsctl.feed.decisions import decision_from
from irsctl.files.channels import read_channels
from irsctl.model.channel import Size
from irsctl.storage import recorder as appender
from irsctl.storage.records import FrameReader, Kind
from tests.support import oracles
from tests.support.harness import (
    PATIENCE_S,
    binary_csi,
    json_csi,
    make_config,
    served_config,
    write_config,
)
from tests.support.recorded import VERSION_1, Daemon, changed, irsctl

H, CASCADED = oracles.load_case("paper")
STATES = VERSION_1 / "states.irsrec"
FIXTURE_CONFIG = make_config(
    system={"scheme": "tdma", "min_rate": 3.0, "tdma_frame_ms": 0.1},
    surface={"elements": 4, "bits": 2},
)


def replayed(*arguments):
    result = irsctl("replay", *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines(), result.stderr


def test_a_restarted_run_with_faults_and_reloads_replays_exactly(tmp_path, plug_in, raw_feed):
    board, record = plug_in("native"), tmp_path / "run.irsrec"
    config = served_config(
        system={"adjustment": "one-time", "block_states": 40, "min_rate": 2.0},
        surface=board.keys | {"group": [1, 2], "stuck": [[0, 3, 0]]},
        csi={"socket": "pull", "binds": True},
        state={"file": str(tmp_path / "state")},
    )
    with Daemon(tmp_path / "c.toml", config) as daemon:
        daemon.next("status")
        raw_feed(config).send(binary_csi(H[:70], CASCADED[:70]))
        daemon.decisions(70)

    config = changed(config, min_rate=[1.0, 2.5])
    with Daemon(tmp_path / "c.toml", config, "--record", record) as daemon:
        assert daemon.next("status")["states"] == 70
        feed = raw_feed(config)
        feed.send(binary_csi(H[:90], CASCADED[:90], seq=2**64 - 9, time_ns=5))
        patterns = [decision["patterns"] for decision in daemon.decisions(90)]
        assert [i for i in range(1, 90) if patterns[i] != patterns[i - 1]] == [40, 80]
        feed.send(b"no CSI")
        for scale in 1 / 3, 1e200, 0:
            feed.send(json_csi(H[0].astype(complex) * scale, CASCADED[0].astype(complex) * scale))
        daemon.decisions(3)
        assert daemon.reload(changed(config, average_power_dbm=15))["from_index"] == 163
        board.do("unplug")
        daemon.status_when(lambda status: status["surface"] == "unknown")
        feed.send(binary_csi(H[:50], CASCADED[:50]))
        assert {decision["surface"] for decision in daemon.decisions(50)} == {"unknown"}
        size = daemon.next("status")["recording"]["bytes"]
        while size != (size := daemon.next("status")["recording"]["bytes"]):
            pass
        daemon.stop(signal.SIGKILL)
    lines, report = replayed(record)
    assert lines == daemon.published
    assert "143 decisions, 50 unconfirmed, 1 change of targets" in report
    assert "cut short" in report
    other = write_config(tmp_path / "other.toml", changed(config, min_rate=0.5, time_budget_us=1))
    lines, report = replayed(record, "--config", other, "--first", 170)
    assert "keeps its own targets" in report
    assert "has no time budget" in report
    unhurried = write_config(tmp_path / "other.toml", changed(config, min_rate=0.5))
    assert replayed(record, "--config", unhurried, "--first", 170)[0] == lines
    assert irsctl("replay", record, "--first", 999).returncode == 2


def test_a_round_of_waves_on_faulty_readings_is_doubted_and_replays_exactly(tmp_path):
    record, surface = tmp_path / "run.irsrec", {"shape": [8, 8], "elements": None, "bits": 1}
    config = served_config(
        surface=surface | {"carrier_ghz": 3, "pitch_mm": [50, 50]},
        csi={"source": "sounding-power"},
        sounding={"interval_s": 1e6, "check_s": 1e5},
        meter={"driver": "sim", "retries": 0},
        sim={"readings": {"late": 1, "missing": 0.05, "jump": 0.03}, "wire_time": False},
    )
    with Daemon(tmp_path / "c.toml", config, "--record", record) as daemon:
        daemon.next("decision")
        while not (status := daemon.next("status"))["doubts"]:
            pass
    assert status["sounding"]["model"] == "waves"
    assert min(status["sounding"]["missing"]) > 0
    assert status["doubts"][0].startswith("users 0, 1: the readings come 1 probe late")
    assert replayed(record)[0] == daemon.published


def test_sounding_replays_exactly_through_reloads_and_a_restart(tmp_path):
    h, cascaded = (a[0] for a in oracles.rayleigh_case(7, 1, 6, [-115] * 2, [-115] * 2))
    record, state = tmp_path / "run.irsrec", tmp_path / "state"
    config = served_config(
        surface={"elements": 6, "bits": 1, "group": [1, 2]},
        csi={"source": "sounding-power"},
        sounding={"interval_s": 1e6, "check_s": 1e5},
        state={"file": str(state)},
    )

    def sound(daemon, client):
        while (message := daemon.next("probe", "decision"))["type"] == "probe":
            gain = np.abs(h + cascaded @ (1 - 2.0 * np.array(message["pattern"])))
            client.answer(message["probe"], power_dbm=20 * np.log10(gain))
        return sum(message["power_w"])

    with Daemon(tmp_path / "c.toml", config) as daemon, Client(config) as client:
        assert sound(daemon, client) == pytest.approx(0.1)
    with Daemon(daemon.path, config, "--record", record) as daemon, Client(config) as client:
        daemon.next("probe")
        daemon.reload(changed(config, average_power_dbm=10))  # amid a round
        assert sound(daemon, client) == pytest.approx(0.01)
        daemon.reload(changed(config, average_power_dbm=0))  # ends the hold
        assert sound(daemon, client) == pytest.approx(0.001)
    assert replayed(record)[0] == daemon.published
    recorded = [json.loads(line) for line in daemon.published]
    assert [decision["index"] for decision in recorded] == [1, 2]

    other = write_config(tmp_path / "other.toml", changed(config, scheme="tdma"))
    for line, noma in zip(replayed(record, "--config", other)[0], recorded, strict=True):
        # With no minimum rate, either scheme serves the stronger user alone.
        assert sum(json.loads(line)["rate"]) == pytest.approx(sum(noma["rate"]), rel=1e-3)


def test_a_full_disk_stops_the_files_and_not_control(tmp_path):
    record, state = tmp_path / "run.irsrec", tmp_path / "state"
    config = served_config(state={"file": str(state)})
    with (
        Daemon(tmp_path / "c.toml", config, "--record", record) as daemon,
        Client(config) as client,
    ):
        assert daemon.next("status")["recording"]["active"]
        process = psutil.Process(daemon.process.pid)
        limits = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (5000, limits[1]))
        for state in range(200):
            client.send(H[state], CASCADED[state])
        daemon.decisions(200)
        status = daemon.status_when(lambda s: s["state_file"]["error"] and s["recording"]["error"])
        expected = {"file": str(record), "active": False, "bytes": 5000, "error": "File too large"}
        assert status["recording"] == expected
        assert daemon.await_event("recording stopped")["level"] == "error"
        process.rlimit(psutil.RLIMIT_FSIZE, limits)
        client.send(H[0], CASCADED[0])
        daemon.decisions(1)
        assert not daemon.status_when(lambda s: not s["state_file"]["error"])["recording"]["active"]
    lines, report = replayed(record)
    assert lines == daemon.published[: max(len(lines), 1)]
    assert "cut short" in report


@pytest.mark.parametrize(
    ("limit", "value", "cause"),
    [("MAX_BACKLOG_BYTES", 1 << 20, "fell 1 MiB behind"), ("STALLED_S", 0, "has not answered")],
)
def test_a_stalled_disk_ends_the_recording_with_no_hole(tmp_path, monkeypatch, limit, value, cause):
    file = appender.Appender(tmp_path / "run.irsrec", b"")
    stalled, release, write = threading.Event(), threading.Event(), os.write

    def stalling_write(descriptor, data):
        stalled.set()
        assert release.wait(PATIENCE_S)
        return write(descriptor, data)

    monkeypatch.setattr(appender.os, "write", stalling_write)
    monkeypatch.setattr(appender, limit, value)
    payloads = [bytes([number]) * 100_000 for number in range(20)]
    for payload in payloads:
        file.append(Kind.STATES, payload)
        assert stalled.wait(PATIENCE_S)
        file.check()
    release.set()
    file.close()
    assert cause in file.error
    with file.path.open("rb") as written:
        _, *records, end = FrameReader(written)
    assert [payload for _, payload in records] == payloads[: len(records)]
    assert end == (Kind.END, file.error.encode())


def test_a_disk_that_stalls_at_shutdown_leaves_one_end_record(tmp_path, monkeypatch):
    file = appender.Appender(tmp_path / "run.irsrec", b"")
    release, write = threading.Event(), os.write
    monkeypatch.setattr(appender.os, "write", lambda *given: release.wait() and write(*given))
    monkeypatch.setattr(appender, "_FINISH_WITHIN_S", 0)
    file.close()
    release.set()
    assert file._writer.finish(PATIENCE_S)
    file._write()  # as the writer does if the stall came in its last turn but one
    assert "did not answer" in file.error
    with file.path.open("rb") as written:
        assert list(FrameReader(written)) == [(Kind.START, b""), (Kind.END, b"")]


def test_a_recording_is_never_overwritten_and_a_failed_start_leaves_none(tmp_path):
    record, state = tmp_path / "run.irsrec", tmp_path / "state"
    surface = {"driver": "native", "port": str(tmp_path / "absent")}
    config = write_config(
        tmp_path / "c.toml", served_config(surface=surface, state={"file": str(state)})
    )
    state.write_text("of no use")
    assert "surface.port" in irsctl("run", "--config", config, "--record", record).stderr
    assert (record.exists(), state.read_text()) == (False, "of no use")
    assert "ends in .irsrec" in irsctl("run", "-c", config, "--record", tmp_path / "a.csv").stderr
    record.write_bytes(STATES.read_bytes())
    for command in (
        ("run", "-c", config, "--record", record),
        ("replay", STATES, "--export", record),
    ):
        result = irsctl(*command)
        assert (result.returncode, "never overwritten" in result.stderr) == (2, True)
    assert record.read_bytes() == STATES.read_bytes()


def test_exported_states_give_the_recorded_rates_and_what_if_keeps_the_outage(tmp_path):
    out, config = tmp_path / "states.npz", changed(FIXTURE_CONFIG, scheme="noma")
    replayed(STATES, "--export", out, "--first", 8, "--last", 15)
    states = np.load(out)
    assert states["seq"].tolist() == list(range(8, 16))
    recorded = (VERSION_1 / "states.jsonl").read_text().splitlines()[1:9]
    other = write_config(tmp_path / "c.toml", config)
    what_if = replayed(STATES, "--config", other, "--first", 8, "--last", 15)[0]
    for lines in recorded, what_if:
        decisions = [decision_from(json.loads(line)) for line in lines]
        for decision, h, cascaded in zip(decisions, states["h"], states["cascaded"], strict=True):
            rates = oracles.rates_of(decision, h, cascaded, oracles.reflections({"bits": 2}))
            np.testing.assert_allclose(decision.rate, rates, atol=1e-9)
    assert {decision.scheme for decision in decisions} == {"noma"}
    assert [decision.surface for decision in decisions[5:]] == ["confirmed", "unknown", "unknown"]
    assert decisions[7].patterns.tolist() == decisions[5].patterns.tolist()
    assert read_channels([out], Size(2, 4)).csi.shape == (8, 2, 5)


def test_a_run_can_be_plotted_and_sent_to_another_daemon(tmp_path):
    other = write_config(tmp_path / "other.toml", changed(FIXTURE_CONFIG, scheme="fdma"))
    assert replayed(STATES, "--config", other, "--plot", tmp_path / "run.png")[0] == []
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    config = served_config(surface=FIXTURE_CONFIG["surface"])
    with Daemon(tmp_path / "c.toml", config) as daemon:
        daemon.next("status")
        assert "sent 10 states" in replayed(STATES, "--publish", "--config", daemon.path)[1]
        assert [decision["seq"] for decision in daemon.decisions(10)] == list(range(7, 17))
