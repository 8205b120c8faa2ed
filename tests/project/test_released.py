"""What releases 724700b and aaf50f4 stored still opens, and what programs used is still there."""

import csv
import gzip
import json
import re
import shutil
import sqlite3
import tomllib
import urllib.request
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from irsctl import Bench, Client
from irsctl.config import load_config
from irsctl.files.patterns import to_hex
from irsctl.monitor.reading import parse_status
from irsctl.storage.records import FrameReader, Kind
from tests.support import interface
from tests.support.harness import (
    call_irsctl,
    eventually,
    free_address,
    run_irsctl,
    served_config,
    write_config,
)
from tests.support.recorded import VERSION_1, VERSION_2, Daemon, changed

RELEASES, BENCH = (VERSION_1, VERSION_2), VERSION_2 / "bench"
# What a replay must say of the recordings that were made to hold these events.
EVENTS = {
    "link-faults": "8 unconfirmed",
    "resumed-reload": "1 change of targets",
    "missed-switch": "not acknowledged",
    "tracked-reload": "1 change of targets",
}
# A command, with its configuration, its input and the result that it then gave.
RESULTS = [
    *((release, "solve", "setting", "states", "solve") for release in RELEASES),
    *((release, "fit", "setting", "log", "fit") for release in RELEASES),
    *((VERSION_2, "fit", kind, f"{kind}-log", f"{kind}-fit") for kind in ("band", "coupled")),
    *((VERSION_2, "solve", kind, f"{kind}-fit", f"{kind}-solve") for kind in ("band", "coupled")),
]


def released(pattern):
    return sorted(path for release in RELEASES for path in release.glob(pattern))


def each(pattern):
    """Run a test for each `path` of any release that matches."""
    paths = released(pattern)
    assert paths, pattern
    names = [f"{path.relative_to(VERSION_1.parent).parts[0]}-{path.name}" for path in paths]
    return pytest.mark.parametrize("path", paths, ids=names)


def succeeding(*arguments):
    result = call_irsctl(*arguments)
    assert result.returncode == 0, result.stderr
    return result


def stored(release, name):
    return json.loads((release / "messages" / name).read_text())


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


def assert_keeps_its_arrays(old_path, new_path):
    with np.load(old_path) as old, np.load(new_path) as new:
        for name in set(old) - {"trace"}:
            assert new[name].shape == old[name].shape, name
            assert new[name].dtype.kind == old[name].dtype.kind, name


def assert_is_shown(path, config):
    """The last pattern in a result can be put on the surface."""
    with np.load(path) as result:
        patterns = result["patterns"]
    index, last = len(patterns) - 1, patterns[-1].ravel()
    shown = succeeding("surface", "set", path, "--index", index, "-c", config).stdout
    as_hex = to_hex(last, load_config(config).surface.state_bits)
    assert shown == succeeding("surface", "set", as_hex, "-c", config).stdout


def readings_in(log, columns):
    """Return each row's cells in these columns. Numbers count by value, however they are spelt."""

    def value(name, cell):
        return cell if name == "pattern" else complex(cell)

    rows = csv.DictReader(log.read_text().splitlines())
    return [tuple(value(name, row[name]) for name in columns) for row in rows]


def assert_keeps_its_keys(daemon, config, kind, releases):
    status = daemon.status_when(lambda status: status["recent_states"])
    address = config["metrics"]["bind"].replace("tcp:", "http:")

    def page_after_a_decision():
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as page:
            text = page.read().decode()
        return re.search(r"^irsctl_recent_states [1-9]", text, re.MULTILINE) and text

    today = metric_names(eventually(page_after_a_decision))
    for release in releases:
        assert key_paths(stored(release, f"status{kind}.json")) - key_paths(status) == set()
        page = (release / "messages" / f"metrics{kind}.txt").read_text()
        assert metric_names(page) - today == set()


@each("interface.json")
def test_public_names_flags_and_keys_are_kept(path):
    assert lost(json.loads(path.read_text()), interface.snapshot()) == []


def test_a_break_of_the_interface_would_be_noticed():
    today, broken = interface.snapshot(), interface.snapshot()
    del broken["commands"]["irsctl replay"]["-q"]
    broken["config"]["sim.seed"]["default"] = 1
    broken["names"]["irsctl.Decision"]["attributes"].remove("sic_user")
    broken["names"]["irsctl.solve"]["parameters"]["users"] = {"required": True}
    broken["names"]["irsctl.meter.Meter"]["abstract"].append("close")
    broken["results"]["irsctl.Bench.optimize"]["attributes"].remove("gain_db")
    assert len(lost(today, broken)) == 6


@each("configs/*")
def test_a_configuration_opens_with_every_value(path):
    config = load_config(path)
    for name, table in tomllib.loads(path.read_text()).items():
        if isinstance(table, dict):
            assert getattr(config, name).model_dump(exclude_unset=True).items() >= table.items()


@each("recordings/*.irsrec")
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
    is_sounded = path.stem.startswith(("sounding", "tracked"))
    assert ("were not recomputed" in result.stderr) == is_sounded
    assert ("every decision" in result.stderr) != is_sounded


@pytest.mark.parametrize("name", ["sounding-band", "tracked-reload", "tracked-blank"])
def test_a_sounded_recording_gives_its_probes_and_a_what_if(name, tmp_path):
    path = VERSION_2 / "recordings" / f"{name}.irsrec"
    with path.open("rb") as file:
        stored_probes = sum(kind == Kind.PROBE for kind, _ in FrameReader(file))
    succeeding("replay", path, "--export-probes", tmp_path / "log.npz")
    with np.load(tmp_path / "log.npz") as log:
        assert len(log["patterns"]) == stored_probes > 0
    tables = json.loads(succeeding("replay", path, "--info").stdout)["config"]
    other = write_config(tmp_path / "other.toml", changed(tables, noise_dbm=-100))
    lines = succeeding("replay", path, "-c", other).stdout.splitlines()
    for recorded, line in zip(published_by(path), lines, strict=True):
        old, new = json.loads(recorded), json.loads(line)
        assert sum(new["rate"]) > sum(old["rate"]) + 2 or old["gain_db"] == [None]


@pytest.mark.filterwarnings("error")
def test_a_run_whose_meter_went_blank_is_drawn(tmp_path):
    path = VERSION_2 / "recordings" / "tracked-blank.irsrec"
    assert json.loads(published_by(path)[-1])["gain_db"] == [None]
    succeeding("replay", path, "--plot", tmp_path / "run.svg")


def test_the_recordings_hold_decisions_that_serve_both_users():
    assert len(released("recordings/*.irsrec")) == 17 + 9
    for scheme in "noma", "tdma", "fdma":
        lines = published_by(VERSION_1 / "recordings" / scheme)
        assert sum(min(json.loads(line)["rate"]) > 0 for line in lines) >= 10


@each("state/*.state")
def test_a_daemon_resumes_a_state_file_takes_the_csi_and_keeps_its_keys(path, tmp_path, raw_feed):
    release, state = path.parents[1], shutil.copy(path, tmp_path)
    config = served_config(
        **tomllib.loads(path.with_suffix(".toml").read_text()),
        state={"file": state},
        metrics={"enabled": True, "bind": free_address()},
    )
    lines = published_by(release / "recordings" / path.stem)
    with Daemon(tmp_path / "c.toml", config, "--record", tmp_path / "run.irsrec") as daemon:
        status = daemon.next("status")
        assert status["states"] == len(lines)
        mean_rate = np.mean([json.loads(line)["rate"] for line in lines], axis=0)
        assert status["lifetime"]["average_rate"] == pytest.approx(mean_rate)
        feed = raw_feed(config)
        for message in "csi.json", "csi.bin":
            feed.send((release / "messages" / message).read_bytes())
        decisions = daemon.decisions(4)
        assert [decision["seq"] for decision in decisions] == [7, 8, 9, 10]
        assert decisions[-1]["csi_time_ns"] == stored(release, "decision.json")["csi_time_ns"]
        assert stored(release, "decision.json").keys() <= decisions[-1].keys()
        assert_keeps_its_keys(daemon, config, "", [release])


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
            assert all(stored(release, "probe.json").keys() <= probe.keys() for release in RELEASES)
            received = 1e-5 + paths @ (1 - 2 * np.array(probe["pattern"]))
            client.answer(probe["probe"], power_dbm=20 * np.log10(np.abs(received)))
        assert_keeps_its_keys(daemon, config, "-sounding", RELEASES)


@each("messages/status*.json")
def test_a_status_is_read(path):
    reading = parse_status(path.read_bytes())
    assert list(reading.average_rate) == json.loads(path.read_text())["average_rate"]


@pytest.mark.parametrize("case", RESULTS, ids=lambda case: f"{case[0].name}-{case[-1]}")
def test_a_result_opens_and_keeps_its_arrays(case, tmp_path):
    release, command, setting, source, result = case
    folder, new_path = release / "results", tmp_path / "new.npz"
    config, old_path = folder / f"{setting}.toml", folder / f"{result}.npz"
    succeeding(command, folder / f"{source}.npz", "-c", config, "--out", new_path)
    assert_keeps_its_arrays(old_path, new_path)
    with np.load(old_path) as old, np.load(new_path) as new:
        if command == "solve":
            assert new["rate"].sum() == pytest.approx(old["rate"].sum(), rel=0.005)
        else:
            assert new["patterns"].tolist() == old["patterns"].tolist()
    assert_is_shown(old_path, config)


@each("results/fit.npz")
def test_the_channels_of_a_fit_can_be_solved(path, tmp_path):
    config, out = path.with_name("setting.toml"), tmp_path / "out.npz"
    assert "1 state," in succeeding("solve", path, "-c", config, "--out", out).stdout


@each("bench/*imize*.npz")
def test_an_optimum_can_be_shown_and_solved(path, tmp_path):
    config, out = path.with_suffix(".toml"), tmp_path / "out.npz"
    assert_is_shown(path, config)
    assert "1 state," in succeeding("solve", path, "-c", config, "--out", out).stdout


@each("bench/beams.*")
def test_a_codebook_is_swept(path):
    with Bench(BENCH / "sweep.toml") as bench:
        swept = [to_hex(pattern, 2) for pattern in bench.sweep(path).patterns]
    assert swept == [pattern for (pattern,) in readings_in(BENCH / "sweep.csv", ["pattern"])]


@each("bench/*.csv")
def test_a_log_is_fitted(path, tmp_path):
    config, out = path.with_suffix(".toml"), tmp_path / "out.npz"
    succeeding("fit", path, "-c", config, "--out", out)
    with np.load(out) as fit:
        assert fit["error_db"].max() < 2


@each("bench/*.csv")
@pytest.mark.parametrize("share", [1, 0.5], ids=["whole", "half"])
def test_a_log_is_resumed_and_keeps_its_readings(path, share, tmp_path):
    header, *rows = path.read_text().splitlines(keepends=True)
    log, out = tmp_path / "log.csv", tmp_path / "out.npz"
    log.write_text("".join([header, *rows[: int(share * len(rows))]]))
    columns = header.split(",")[2:-1]  # all but the row's number, its time and the format
    earlier = readings_in(log, columns)
    options = "-c", path.with_suffix(".toml"), "--resume"
    if path.stem.startswith("sweep"):
        # An entry is its angles and its pattern. If it was read again, the last reading counts.
        earlier = {row[:3]: row for row in earlier}.values()
        succeeding("sweep", BENCH / "beams.npz", "--out", log, *options)
    else:
        aim = ["--minimize"] if path.stem == "minimize" else []
        succeeding("optimize", *aim, "--log", log, "--out", out, *options)
        assert_keeps_its_arrays(path.with_suffix(".npz"), out)
    assert Counter(earlier) - Counter(readings_in(log, columns)) == Counter()


def test_a_study_goes_on_in_its_folder_and_keeps_its_columns(tmp_path):
    def contents(folder):
        with closing(sqlite3.connect(folder / "progress.sqlite")) as journal:
            answers = set(journal.execute("SELECT * FROM answers_v1"))
        return answers, *csv.DictReader((folder / "point.csv").read_text().splitlines())

    folder = shutil.copytree(VERSION_1 / "study", tmp_path / "study")
    old_answers, old = contents(folder)
    config = VERSION_1 / "results" / "setting.toml"
    options = "--out", folder, "--states", 100, "--workers", 1
    assert run_irsctl("study", "point", "-c", config, *options).returncode == 0
    answers, new = contents(folder)
    assert set() < old_answers <= answers
    assert [name for name in new if name in old] == list(old)
    assert float(new["sum_rate"]) == pytest.approx(float(old["sum_rate"]), rel=0.005)
