"""Recordings of sounded runs, written here record by record, so that no estimator has a say."""

import json
import math
from contextlib import closing

import numpy as np
import pytest

from irsctl.assembly import make_controller
from irsctl.config import load_config
from irsctl.control.checkpoint import Checkpoint
from irsctl.model.channel import Channel, Measured
from irsctl.replay.plot import RunPlot
from irsctl.replay.replay import Replay
from irsctl.storage.recorder import Recorder
from irsctl.storage.recording import Recording, open_recording
from irsctl.storage.records import PREAMBLE, Framer, FrameReader, Kind
from tests.support.harness import call_irsctl, make_config, write_config
from tests.support.recorded import changed

TABLES = make_config(
    system={"users": 1},
    surface={"elements": 3, "bits": 1},
    csi={"source": "sounding-power", "probe_power_dbm": 0},
    sounding={"mode": "track"},
)
MODEL = 1e-5 * np.array([[1, 1, -1, 1]], np.complex128)
PATTERN = np.array([1, 1, 0], np.uint8)  # not the model's best, so a search would show


def record(path, *events):
    """An event is "round", a reading, or ("decide", the measured gain)."""
    config = load_config(TABLES)
    controller, start = (
        make_controller(config),
        Checkpoint(states=0, power_w=0, rate=(0,), multipliers=None),
    )
    numbers = iter(range(len(events)))
    with closing(Recorder(path, config, start)) as recorder:
        for event in events:
            if isinstance(event, str):
                recorder.round()
            elif isinstance(event, list):
                recorder.probe(PATTERN, np.array(event, np.complex128))
            else:
                number, gain = next(numbers), event[1]
                measured = Measured(PATTERN[None], np.array([gain]), solver_failed=number == 1)
                channel = Channel(MODEL * (gain > 0), number, 1, measured)
                decision = controller.propose(channel).decision(number, "noma", "confirmed")
                recorder.sounded(channel, 0.0)
                recorder.decision(decision, number, 10**9 * number, 0)
    return path


def rewrite(path, change):
    with path.open("rb") as file:
        records = change(list(FrameReader(file)))
    framer = Framer()
    path.write_bytes(PREAMBLE + b"".join(framer.frame(*record) for record in records))


def test_a_replay_starts_from_what_was_measured_and_a_what_if_from_the_model(tmp_path):
    path = record(tmp_path / "run.irsrec", ("decide", 3e-10), ("decide", 7e-10))
    result = call_irsctl("replay", path)
    assert (result.returncode, "recomputed exactly" in result.stderr) == (0, True)
    decisions = [json.loads(line) for line in result.stdout.splitlines()]
    assert [each["rate"][0] for each in decisions] == pytest.approx(np.log2([31, 71]))
    assert [each["solver_failed"] for each in decisions] == [False, True]
    assert decisions[0]["patterns"] == [PATTERN.tolist()]
    other = write_config(tmp_path / "other.toml", changed(TABLES, average_power_dbm=10))
    what_if = json.loads(call_irsctl("replay", path, "-c", other).stdout.splitlines()[0])
    assert what_if["patterns"] == [[0, 1, 0]]
    assert what_if["rate"] == pytest.approx([math.log2(17)])


@pytest.mark.parametrize(
    ("gain", "status", "complaint"),
    [(4e-10, 1, "rate was"), (math.nan, 2, "not finite"), (None, 2, "has no state")],
)
def test_another_measured_gain_is_a_difference_and_none_is_damage(
    gain, status, complaint, tmp_path
):
    def change(records):
        start, model, (kind, payload), *rest = records
        assert kind == Kind.MEASURED
        other = kind, payload[:1] + np.array(gain, "<f8").tobytes() + payload[9:]
        return [start, model, *([other] if gain else []), *rest]

    rewrite(path := record(tmp_path / "run.irsrec", ("decide", 3e-10)), change)
    result = call_irsctl("replay", path)
    assert (result.returncode, complaint in result.stderr) == (status, True)


def test_probes_belong_to_the_next_model_wherever_rounds_begin(tmp_path):
    first = [1e-1], "round", "round", [[1e-2]], ("decide", 1e-10)
    second = [1e-3], "round", [1e-4], ("decide", 1e-10)
    path = record(tmp_path / "run.irsrec", *first, ("decide", 1e-10), *second, "round", [1e-5])
    assert call_irsctl("replay", path, "--export-probes", tmp_path / "log.npz").returncode == 0
    with np.load(tmp_path / "log.npz") as log:
        assert log["round"].tolist() == [0, 0, 2, 2, 3]
        np.testing.assert_allclose(log["power_dbm"][:, 0], [-20, -40, -60, -80, -100])


@pytest.mark.parametrize(
    ("limit", "most", "name"),
    [
        ("PROBES", 3, "a.npz"),
        ("PROBES", 3, "a.csv"),
        ("CELLS", 9, "a.csv"),
        ("TEXT_BYTES", 60, "a.csv"),
    ],
)
def test_no_more_probes_are_exported_than_fit_reads(limit, most, name, tmp_path, monkeypatch):
    path = record(tmp_path / "run.irsrec", *[[1e-3]] * 4, ("decide", 1e-10))
    monkeypatch.setattr(f"irsctl.files.limits.{limit}", most)
    assert "--first" in call_irsctl("replay", path, "--export-probes", tmp_path / name).stderr
    assert not (tmp_path / name).exists()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("heard", [[], [[1e-5], ("decide", 1e-10)]], ids=["never", "at first"])
def test_a_blank_meter_is_replayed_exported_and_drawn(heard, tmp_path):
    blank = [math.nan], [0], ("decide", 0.0), [math.nan]
    path = record(tmp_path / "run.irsrec", *heard, *blank)
    other = write_config(tmp_path / "other.toml", changed(TABLES, average_power_dbm=10))
    for options in (), ("-c", other):
        result = call_irsctl("replay", path, *options)
        last = json.loads(result.stdout.splitlines()[-1])
        assert (result.returncode, last["gain_db"], last["rate"]) == (0, [None], [0])
    for option in "--export", "--export-probes":
        for name in "out.npz", "out.csv":
            assert call_irsctl("replay", path, option, tmp_path / name).returncode == 0
    assert (tmp_path / "out.csv").read_text().endswith(",nan\n")

    with open_recording(path) as file:
        recording = Recording(file)
        plot = RunPlot(recording.config, compares=False)
        for replayed in Replay(recording, None).over(recording.steps()):
            plot.add(replayed)
    figure = plot.draw()
    figure.draw_without_rendering()
    drawn = np.concatenate([line.get_ydata() for line in figure.axes[0].lines])
    assert drawn[~np.isnan(drawn)] == pytest.approx([-100] * len(heard))
