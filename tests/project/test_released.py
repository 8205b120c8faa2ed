"""What release 724700b stored still opens, and what programs used of it is still there."""

import csv
import gzip
import json
import re
import shutil
import sqlite3
import tomllib
import urllib.request
from contextlib import closing

import numpy as np
import pytest

from irsctl import Client
from irsctl.config import load_config
from irsctl.monitor.reading import parse_status
from tests.support import interface
from tests.support.harness import call_irsctl, eventually, free_address, run_irsctl, served_config
from tests.support.recorded import VERSION_1, Daemon

MESSAGES, RESULTS = VERSION_1 / "messages", VERSION_1 / "results"
RECORDINGS = sorted(VERSION_1.glob("recordings/*.irsrec"))
# What a replay must say of the recordings that were made to hold these events.
EVENTS = {
    "link-faults": "8 unconfirmed",
    "resumed-reload": "1 change of targets",
    "missed-switch": "not acknowledged",
}


def succeeding(*arguments):
    result = call_irsctl(*arguments)
    assert result.returncode == 0, result.stderr
    return result


def stored(name):
    return json.loads((MESSAGES / name).read_text())


def published_by(recording):
    return gzip.decompress(recording.with_suffix(".jsonl.gz").read_bytes()).decode().splitlines()


def lost(old, new, place=""):
    """Return the places at which `new` lacks or changes something of `old`."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        kept = set(old) <= set(new) if place.endswith(("attributes", "bases")) else old == new
        return [] if kept else [f"{place} was {old!r} and is {new!r}"]
    found = [f"{place}/{key} is gone" for key in old if key not in new]
    for key, value in new.items():
        if key in old:
            found += lost(old[key], value, f"{place}/{key}")
        elif isinstance(value, dict) and value.get("required") is True and place != "/config":
            found.append(f"{place}/{key} is new and required")
    return found


def key_paths(value, place=""):
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, place)}
    if isinstance(value, dict):
        return {place}.union(*(key_paths(item, f"{place}/{key}") for key, item in value.items()))
    return {place}


def metric_names(text):
    """Return each metric's type, and each sample's name with the names of its labels."""
    lines = [line for line in text.splitlines() if not line.startswith("# HELP")]
    samples = [line for line in lines if not line.startswith("#")]
    return {line for line in lines if line.startswith("# TYPE")} | {
        (re.match(r"\w+", line)[0], label)
        for line in samples
        for label in ["", *re.findall(r'(\w+)="', line)]
    }


def assert_keeps_its_keys(daemon, config, kind):
    status = daemon.status_when(lambda status: status["recent_states"])
    assert key_paths(stored(f"status{kind}.json")) - key_paths(status) == set()
    address = config["metrics"]["bind"].replace("tcp:", "http:")

    def page_after_a_decision():
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as page:
            text = page.read().decode()
        return re.search(r"^irsctl_recent_states [1-9]", text, re.MULTILINE) and text

    today = metric_names(eventually(page_after_a_decision))
    assert metric_names((MESSAGES / f"metrics{kind}.txt").read_text()) - today == set()


def test_public_names_flags_and_keys_are_kept():
    released = json.loads((VERSION_1 / "interface.json").read_text())
    assert lost(released, interface.snapshot()) == []


def test_a_break_of_the_interface_would_be_noticed():
    today, broken = interface.snapshot(), interface.snapshot()
    del broken["commands"]["irsctl replay"]["-q"]
    broken["config"]["sim.seed"]["default"] = 1
    broken["names"]["irsctl.Decision"]["attributes"].remove("sic_user")
    broken["names"]["irsctl.solve"]["parameters"]["users"] = {"required": True}
    assert len(lost(today, broken)) == 4


@pytest.mark.parametrize("path", sorted(VERSION_1.glob("configs/*")), ids=lambda path: path.stem)
def test_a_configuration_opens_with_every_value(path):
    config = load_config(path)
    for name, table in tomllib.loads(path.read_text()).items():
        if isinstance(table, dict):
            assert getattr(config, name).model_dump(exclude_unset=True).items() >= table.items()


@pytest.mark.parametrize("path", RECORDINGS, ids=lambda path: path.stem)
def test_a_recording_opens_whole_and_replays_to_the_published_lines(path, tmp_path):
    published = published_by(path)
    assert "cut short" not in succeeding("replay", path, "--export", tmp_path / "out.npz").stderr
    with np.load(tmp_path / "out.npz") as states:
        assert states["seq"].tolist() == [json.loads(line)["seq"] for line in published]
    result = call_irsctl("replay", path)
    if result.returncode == 1 and re.search(r"\b(numba|numpy|scipy|libc|cpu) was ", result.stderr):
        pytest.skip(f"the last digits are another system's: {result.stderr.splitlines()[-1]}")
    assert result.returncode == 0, result.stderr
    assert result.stdout.splitlines() == published
    assert EVENTS.get(path.stem, "0 unconfirmed") in result.stderr


def test_the_recordings_hold_decisions_that_serve_both_users():
    assert len(RECORDINGS) == 17
    for scheme in "noma", "tdma", "fdma":
        lines = published_by(VERSION_1 / "recordings" / scheme)
        assert sum(min(json.loads(line)["rate"]) > 0 for line in lines) >= 10


def test_a_daemon_resumes_a_state_file_takes_the_csi_and_keeps_its_keys(tmp_path, raw_feed):
    state = shutil.copy(VERSION_1 / "state" / "noma.state", tmp_path)
    config = served_config(
        **tomllib.loads((VERSION_1 / "state" / "noma.toml").read_text()),
        state={"file": state},
        metrics={"enabled": True, "bind": free_address()},
    )
    lines = published_by(VERSION_1 / "recordings" / "noma")
    with Daemon(tmp_path / "c.toml", config, "--record", tmp_path / "run.irsrec") as daemon:
        status = daemon.next("status")
        assert status["states"] == len(lines)
        mean_rate = np.mean([json.loads(line)["rate"] for line in lines], axis=0)
        assert status["lifetime"]["average_rate"] == pytest.approx(mean_rate)
        feed = raw_feed(config)
        for message in "csi.json", "csi.bin":
            feed.send((MESSAGES / message).read_bytes())
        decisions = daemon.decisions(4)
        assert [decision["seq"] for decision in decisions] == [7, 8, 9, 10]
        assert decisions[-1]["csi_time_ns"] == stored("decision.json")["csi_time_ns"]
        assert stored("decision.json").keys() <= decisions[-1].keys()
        assert_keeps_its_keys(daemon, config, "")


def test_a_sounding_daemon_keeps_its_keys(tmp_path):
    config = served_config(
        system={"min_rate": 1.5},
        surface={"elements": 3, "bits": 1},
        csi={"source": "sounding-power"},
        metrics={"enabled": True, "bind": free_address()},
    )
    paths = 1e-6 * np.array([[1, 2j, 3], [2, 1, -1j]])
    record = "--record", tmp_path / "run.irsrec"
    with Daemon(tmp_path / "c.toml", config, *record) as daemon, Client(config) as client:
        while (probe := daemon.next("probe", "decision"))["type"] == "probe":
            assert stored("probe.json").keys() <= probe.keys()
            received = 1e-5 + paths @ (1 - 2 * np.array(probe["pattern"]))
            client.answer(probe["probe"], power_dbm=20 * np.log10(np.abs(received)))
        assert_keeps_its_keys(daemon, config, "-sounding")


@pytest.mark.parametrize("name", ["status.json", "status-sounding.json"])
def test_a_status_is_read(name):
    reading = parse_status((MESSAGES / name).read_bytes())
    assert list(reading.average_rate) == stored(name)["average_rate"]


@pytest.mark.parametrize(("command", "source"), [("solve", "states.npz"), ("fit", "log.npz")])
def test_a_result_opens_and_keeps_its_arrays(command, source, tmp_path):
    config, old_path = RESULTS / "setting.toml", RESULTS / f"{command}.npz"
    succeeding(command, RESULTS / source, "-c", config, "--out", tmp_path / "new.npz")
    with np.load(old_path) as old, np.load(tmp_path / "new.npz") as new:
        for name in set(old) - {"trace"}:
            assert new[name].shape == old[name].shape
            assert new[name].dtype.kind == old[name].dtype.kind
        if command == "solve":
            assert new["rate"].sum() == pytest.approx(old["rate"].sum(), rel=0.005)
        else:
            assert new["patterns"].tolist() == old["patterns"].tolist()
        last = old["patterns"].reshape(-1, 4)[-1]
    index = {"solve": 11, "fit": 1}[command]
    shown = succeeding("surface", "set", old_path, "--index", index, "-c", config).stdout
    assert f"0 {' '.join(map(str, last))}" in shown


def test_the_channels_of_a_fit_can_be_solved(tmp_path):
    config, out = RESULTS / "setting.toml", tmp_path / "out.npz"
    assert "1 state," in succeeding("solve", RESULTS / "fit.npz", "-c", config, "--out", out).stdout


def test_a_study_goes_on_in_its_folder_and_keeps_its_columns(tmp_path):
    def contents(folder):
        with closing(sqlite3.connect(folder / "progress.sqlite")) as journal:
            answers = set(journal.execute("SELECT * FROM answers_v1"))
        return answers, *csv.DictReader((folder / "point.csv").read_text().splitlines())

    folder = shutil.copytree(VERSION_1 / "study", tmp_path / "study")
    old_answers, old = contents(folder)
    options = "--out", folder, "--states", 100, "--workers", 1
    assert run_irsctl("study", "point", "-c", RESULTS / "setting.toml", *options).returncode == 0
    answers, new = contents(folder)
    assert set() < old_answers <= answers
    assert [name for name in new if name in old] == list(old)
    assert float(new["sum_rate"]) == pytest.approx(float(old["sum_rate"]), rel=0.005)
