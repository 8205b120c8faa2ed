"""The bench's log and its record, judged by the files that they leave."""

import csv
import io
import json
import shutil
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from irsctl.config.loading import load_bench_config
from irsctl.errors import BadInput
from irsctl.lab.log import Log
from irsctl.model.doubts import Doubt

TABLES = {
    "surface": {"driver": "sim", "shape": [2, 4], "bits": 1, "carrier_ghz": 3},
    "meter": {"driver": "scpi", "resource": "ASRL1::INSTR"},
    "csi": {"probe_power_dbm": 10},
}
BAND = {"users": 2, "subcarriers": 3, "noise_dbm": -90, "average_power_dbm": 0, "peak_power_dbm": 0}
PATTERNS = np.unpackbits(np.arange(1, 41, dtype=np.uint8)[:, None], axis=1)
LOG, RECORD = Path("log.csv"), Path("log.json")


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def opened(path=LOG, job="sweep", identity=dict, **changes):
    tables = TABLES | {name: TABLES.get(name, {}) | keys for name, keys in changes.items()}
    tables["meter"] = {key: value for key, value in tables["meter"].items() if value is not None}
    return closing(Log(path, job, load_bench_config(tables), ["azimuth_deg"], identity=identity))


def gain(power_dbm):
    return np.array([[10 ** ((power_dbm - 10) / 20)]], complex)


def sweep(count=4, **changes):
    with opened(**changes) as log:
        for row in range(count):
            log.add(PATTERNS[row], gain(-40.5 - row), [row / 2])
        return log.finish([], {"best": 0})


def rows(path=LOG):
    with open(path, newline="", encoding="utf-8-sig", errors="surrogateescape") as file:
        return list(csv.DictReader(file))


def record(path=RECORD):
    return json.loads(Path(path).read_text())


def checks():
    return [
        (check["purpose"], check["pattern"], *check["power_dbm"]) for check in record()["checks"]
    ]


def folder():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("system", [BAND, BAND | {"subcarriers": 1}])
def test_readings_come_back_exactly_as_add_returned_them(system):
    shape = 5, 2, system["subcarriers"]
    values = 1e-3 * np.random.default_rng(1).normal(size=(*shape, 2)).view(complex)[..., 0]
    values[2, 1] = np.nan
    with opened(system=system) as log:
        written = [log.add(PATTERNS[row], own, [row]) for row, own in enumerate(values)]
    with opened(system=system) as log:
        back = log.resume()
    np.testing.assert_array_equal(back.values, written)
    np.testing.assert_allclose(back.values, values if back.coherent else abs(values), rtol=1e-5)
    assert back.coherent == (shape[2] > 1)
    assert back.patterns.tolist() == PATTERNS[:5].tolist()
    assert back.coordinates.tolist() == [[0], [1], [2], [3], [4]]
    assert abs(back.times_s - LOG.stat().st_mtime).max() < 60


def test_the_record_tells_of_every_sitting():
    with opened(identity=lambda: {"meter": "Acme,1"}) as log:
        assert log.resume().values.shape == (0, 1, 1)
        assert set(folder()) == {"log.csv.lock"}
        log.add(PATTERNS[0], gain(-50), [0])
        assert record()["identity"] == {"meter": "Acme,1"}
        log.check(PATTERNS[1], gain(np.nan), "baseline")
    assert (record()["finished"], record()["result"]) == (False, None)
    with opened(meter={"average": 3}) as log:
        log.resume()
        log.check(PATTERNS[0], gain(-51), "resume")
        result = {"gain_db": np.array([3.0, np.nan])}
        returned = log.finish([Doubt("late", "it is late", np.float64(1), 0)], result)
    assert returned == record()
    assert (returned["finished"], returned["result"]) == (True, {"gain_db": [3, None]})
    assert returned["doubts"] == [
        {"code": "late", "sentence": "it is late", "size": 1, "receiver": 0}
    ]
    assert checks() == [("baseline", "0x02", None), ("resume", "0x01", -51)]
    first, second = returned["sittings"]
    assert first["start"] <= first["end"] <= second["start"] <= second["end"]
    assert [own["configuration"]["meter"]["average"] for own in (first, returned)] == [1, 3]
    assert returned["versions"]["numpy"] == np.__version__
    assert set(folder()) == {"log.csv", "log.json"}


def test_without_a_path_there_is_a_record_and_no_file():
    assert sweep(path=None)["result"] == {"best": 0}
    assert not folder()


@pytest.mark.parametrize(
    "meter",
    [
        {"driver": "command", "resource": None, "command": ["rssi", "-p", "hunter2"]},
        {"setup": ["FREQ 3GHz", "SYST:PASS:CEN hunter2"]},
    ],
)
def test_a_secret_is_compared_but_not_shown(meter):
    sweep(meter=meter)
    assert "hunter" not in RECORD.read_text()
    changed = json.loads(json.dumps(meter).replace("hunter2", "hunter3"))
    with opened(meter=changed) as log, pytest.raises(BadInput, match="other settings") as error:
        log.resume()
    assert "hunter" not in str(error.value)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"meter": {"offset_db": 3}}, "meter.offset_db was 0.*, and is now 3"),
        ({"meter": {"query": "FETC?", "resource": "ASRL2::INSTR"}}, "ASRL1.*ASRL2.*READ.*FETC"),
        ({"csi": {"probe_power_dbm": 0}}, "csi.probe_power_dbm was 10.0, and is now 0"),
        ({"csi": {"source": "sounding-channel"}}, "csi.source"),
        ({"surface": {"shape": [4, 2]}}, r"surface.shape was \[2, 4\], and is now \[4, 2\]"),
        ({"surface": {"panels": [{"shape": [2, 4], "mirror": True}]}}, "surface.panels"),
        ({"surface": {"stuck": [[0, 0, 0]]}}, "surface.stuck"),
        ({"surface": {"carrier_ghz": 3.1}}, "surface.carrier_ghz"),
        ({"system": BAND}, "system.users was 1, and is now 2; system.subcarriers"),
        ({"job": "optimize"}, "not optimize/1"),
    ],
)
def test_other_settings_are_refused_by_name_and_nothing_changes(changes, message):
    sweep()
    before = folder()
    with opened(**changes) as log, pytest.raises(BadInput, match=message):
        log.resume()
    assert folder() == before


def test_a_resumed_run_that_only_checks_changes_nothing():
    sweep()
    before = folder()
    with opened(meter={"timeout_ms": 9, "retries": 0, "settle_ms": 1}, sim={"seed": 4}) as log:
        assert len(log.resume().patterns) == len(log) == 4
        log.keep([0])
        log.check(PATTERNS[0], gain(-70), "resume")
    assert folder() == before


def test_a_log_with_no_record_resumes_with_a_note():
    LOG.write_text(
        "probe,time,azimuth_deg,pattern,power_dbm,format\n"
        "0,2026-01-01T00:00:00.000+00:00,5,0x81,-30.0000,sweep/1\n"
    )
    with opened() as log:
        back = log.resume()
    assert (back.values.item(), back.times_s.item()) == (pytest.approx(0.01), 1767225600)
    assert "could not be compared" in log.notes[0]


def test_an_earlier_log_is_kept_with_its_record_and_no_other_file_is_lost():
    Path("log.1.json").write_text("[[0, 1]]")
    sweep(2)
    before = folder()
    sweep(3)
    assert [folder()[f"log.2.{end}"] for end in ("csv", "json")] == [
        before["log.csv"],
        before["log.json"],
    ]
    Path("log.1.json").replace(RECORD)
    before = folder()
    with pytest.raises(BadInput, match=r"log\.json is not the record"):
        sweep()
    assert folder() == before


def test_a_log_in_use_is_refused_until_its_run_is_killed():
    script = (
        "import sys; from pathlib import Path; from irsctl.lab.log import *\n"
        "from irsctl.config.loading import load_bench_config\n"
        f"log = Log(Path('log.csv'), 'sweep', load_bench_config({TABLES}), ['azimuth_deg'])\n"
        "log.add([0] * 8, [[0.01]], [0]); print(flush=True); sys.stdin.read()"
    )
    Path("link.csv").symlink_to(LOG)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as other:
        assert other.stdout.readline()
        for path in LOG, Path("link.csv"):
            with pytest.raises(BadInput, match="another run is using"):
                opened(path)
        other.send_signal(signal.SIGKILL)
    assert (record()["finished"], record()["sittings"][0]["end"]) == (False, None)
    with opened() as log:
        assert len(log.resume().patterns) == 1
    assert set(folder()) == {"log.csv", "log.json", "link.csv"}


def test_replacing_rows_appends_and_survives_a_crash():
    sweep(40)
    with opened() as log:
        log.resume()
        log.add(PATTERNS[1], gain(-20), [0.5], replacing=1)
        start = LOG.read_bytes()
        log.add(PATTERNS[3], gain(-21), [1.5], replacing=3)
        log.add(PATTERNS[1], gain(-22), [0.5], replacing=1)
        assert LOG.read_bytes().startswith(start)
        Path("crashed").mkdir()
        for path in LOG, RECORD:
            shutil.copy(path, "crashed")
    expected = [("replaced", "0x02", -41.5), ("replaced", "0x04", -43.5), ("replaced", "0x02", -20)]
    for _ in "closed", "crashed":
        assert [float(row["power_dbm"]) for row in rows()[:4]] == [-40.5, -22, -42.5, -21]
        assert ([row["probe"] for row in rows()], checks()) == ([*map(str, range(40))], expected)
        for path in LOG, RECORD:
            shutil.copy("crashed" / path, path)
        with opened() as log:
            log.resume()
            log.finish([], {})


def test_keep_moves_the_other_rows_to_the_checks():
    sweep()
    with opened() as log:
        log.resume()
        log.keep([3, 0])
        log.add(PATTERNS[9], gain(-9), [9])
    assert [row["pattern"] for row in rows()] == ["0x04", "0x01", "0x0A"]
    assert checks() == [("dropped", "0x02", -41.5), ("dropped", "0x03", -42.5)]


@pytest.mark.parametrize(
    ("separator", "encoding"), [(",", "utf-8-sig"), (";", "cp1252"), ("\t", "utf-16")]
)
def test_a_log_from_a_spreadsheet_resumes_and_keeps_the_added_text(separator, encoding):
    sweep()
    remarks = ['5 \N{MICRO SIGN}s, "late"; or', "", "two\nlines", "007"]
    table = [row | {"My note": note} for row, note in zip(rows(), remarks, strict=True)]
    for row in table:
        row["time"] = "24/12/2026 20:01"
        for name in ("power_dbm", "azimuth_deg") if separator == ";" else ():
            row[name] = row[name].rstrip("0").replace(".", ",") or "0"
    text = io.StringIO()
    writer = csv.DictWriter(text, sorted(table[0]), delimiter=separator)
    writer.writeheader()
    writer.writerows([*table[::-1], {}])
    LOG.write_bytes(text.getvalue().encode(encoding))
    for count in 4, 5:
        with opened() as log:
            back = log.resume()
            log.add(PATTERNS[count], gain(-40.5 - count), [count / 2])
            log.add(PATTERNS[0], gain(-40.5), [0], replacing=0)
        assert back.patterns.tolist() == PATTERNS[:count].tolist()
        assert back.values == pytest.approx(np.array([gain(-40.5 - n) for n in range(count)]))
        assert back.coordinates.ravel().tolist() == [n / 2 for n in range(count)]
    kept = [row["My note"].encode(errors="surrogateescape") for row in rows()]
    assert [own.decode(encoding if separator == ";" else "utf-8") for own in kept[:4]] == remarks


def test_only_a_last_row_may_be_cut_short():
    sweep()
    whole = LOG.read_bytes()
    for cut in range(1, len(whole.splitlines()[-1]) + 1):
        LOG.write_bytes(whole[:-cut])
        with opened() as log:
            assert len(log.resume().patterns) == (4 if cut == 1 else 3)
    LOG.write_bytes(whole + bytes(100))
    with opened() as log:
        assert len(log.resume().patterns) == 4
    mean = whole + b",,,,-42,\n"
    for text, cause in (whole.replace(b"-41.5000", b"oops"), "line 3: .*oops"), (mean, "line 6"):
        LOG.write_bytes(text)
        with opened() as log, pytest.raises(BadInput, match=cause):
            log.resume()
