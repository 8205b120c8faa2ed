"""Whatever irsctl writes, it reads."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from irsctl.config.loading import load_bench_config
from irsctl.errors import BadInput
from irsctl.files import limits, patterns
from irsctl.files.logs import read_log
from irsctl.files.options import LogOptions
from irsctl.lab.log import Log
from tests.support.harness import call_irsctl, write_config

SURFACE = {"driver": "sim", "elements": 8, "bits": 1}
SYSTEM = {"users": 2, "noise_dbm": -90, "average_power_dbm": 0, "peak_power_dbm": 0}
PATTERNS = np.unpackbits(np.arange(1, 13, dtype=np.uint8)[:, None], axis=1)
VALUES = 1e-3 * np.random.default_rng(2).normal(size=(12, 2, 5, 2)).view(complex)[..., 0]
LOG = Path("log.csv")


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def opened(subcarriers=5):
    config = load_bench_config(
        {"surface": SURFACE, "system": SYSTEM | {"subcarriers": subcarriers}}
    )
    return closing(Log(LOG, "sweep", config, ["azimuth_deg"]))


def sweep(subcarriers=5):
    with opened(subcarriers) as log:
        for row, pattern in enumerate(PATTERNS):
            log.add(pattern, VALUES[row, :, :subcarriers], [row])


def read(**options):
    return read_log([LOG], 8, 2, LogOptions(**options))


def add_column(name, cells):
    lines = LOG.read_text().splitlines()
    LOG.write_text("".join(f"{a},{b}\n" for a, b in zip(lines, [name, *cells], strict=True)))


@pytest.mark.parametrize("limit", ["TEXT_BYTES", "LINES", "LINE_CHARACTERS", "COLUMNS", "CELLS"])
def test_the_limits_on_text_are_for_other_peoples_files(monkeypatch, limit):
    sweep()
    monkeypatch.setattr(limits, limit, 10)
    with opened() as log:
        for readings in log.resume(), read().readings:
            np.testing.assert_array_equal(readings.values, VALUES)
            np.testing.assert_array_equal(readings.patterns, PATTERNS)
            assert readings.coordinates.ravel().tolist() == list(range(12))
    second = read(channel=["channel_1_1:channel_1_3"]).readings.values
    np.testing.assert_array_equal(second, VALUES[:, 1:, 1:4])
    power = abs(read(power=["power_dbm_1"]).readings.values.ravel()) ** 2
    assert power == pytest.approx(np.mean(abs(VALUES[:, 1]) ** 2, axis=1), rel=1e-4)
    LOG.write_text(LOG.read_text().replace("format", "kind"))
    with pytest.raises(BadInput, match="too large"):
        read()


@pytest.mark.parametrize(
    ("limit", "most"), [("PROBES", 12), ("LOG_STATES", 96), ("ARRAY_VALUES", 120)]
)
def test_a_run_has_room_for_just_what_can_be_read(monkeypatch, limit, most):
    monkeypatch.setattr(limits, limit, most)
    sweep()
    with opened() as log:
        log.require_room(12)
        with pytest.raises(BadInput, match="a log of 13 readings would be too large"):
            log.require_room(13)
        log.resume()
        with pytest.raises(BadInput, match="too large"):
            log.add(PATTERNS[0], VALUES[0], [0])
    assert len(read().readings.patterns) == 12


def test_fit_takes_a_killed_runs_last_word_and_skips_its_torn_row():
    sweep()
    with opened() as log:
        log.resume()
        log.add(PATTERNS[2], 2 * VALUES[2], [2], replacing=2)
        killed = LOG.read_bytes()
    LOG.write_bytes(killed + killed.splitlines()[1][:90])
    log = read()
    np.testing.assert_array_equal(
        log.readings.values[:4], VALUES[:4] * [[[1]], [[1]], [[2]], [[1]]]
    )
    assert (len(log.readings.values), "skipped line 15" in " ".join(log.notes)) == (12, True)


def test_a_log_that_the_user_respelled_is_read_as_any_table():
    sweep(1)
    LOG.write_text(LOG.read_text().replace("0x0", "F"))
    assert np.packbits(read().readings.patterns).tolist() == list(range(0xF1, 0xFD))


def test_added_columns_still_speak():
    sweep(1)
    add_column("tx_power", range(12))
    assert "at one transmit power" in " ".join(read().notes)
    add_column("receiver", "ab" * 6)
    assert len(read().receivers) == 4


def surface_set(*arguments):
    config = write_config(Path("lab.toml"), {"surface": SURFACE})
    shown = call_irsctl("surface", "set", *arguments, "-c", config)
    assert shown.returncode == 0, shown.stderr
    return shown


@pytest.mark.parametrize(
    ("arrays", "index", "warning"),
    [
        ({"trusted": True, "doubts": np.array([], str)}, 0, ""),
        ({"trusted": False}, 0, "were doubted"),
        ({"trusted": False, "doubts": ["it drifts", "it is late"]}, 1, "it is late"),
        ({"trusted": [False, True], "doubts": ["user 0: it drifts"]}, 1, ""),
        ({"poorly_determined": [False, True]}, 0, ""),
        ({"poorly_determined": [False, True]}, 1, "poorly determined"),
    ],
)
def test_a_doubted_result_is_set_with_a_warning(arrays, index, warning):
    np.savez("result.npz", patterns=PATTERNS[:2], **arrays)
    said = surface_set("result.npz", "--index", index).stderr
    assert warning in said if warning else not said


def test_a_pattern_is_set_from_a_large_result_or_codebook(monkeypatch):
    np.savez("result.npz", patterns=PATTERNS, cascaded=VALUES)
    Path("beams.txt").write_text("".join(f"0x{number:02X}\n" for number in range(1, 13)))
    monkeypatch.setattr(patterns, "MAX_FILE_BYTES", 50)
    for name in "result.npz", "beams.txt":
        assert surface_set(name, "--index", 10).stdout == surface_set("0x0B").stdout
