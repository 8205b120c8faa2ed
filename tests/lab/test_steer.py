"""`irsctl steer`, against brute force on paths worked out here."""

import itertools
import re

import numpy as np
import pytest

from irsctl.config.surface import SurfaceTable
from irsctl.lab.codebook import load_codebook
from irsctl.lab.steering import Reflector
from irsctl.model.geometry import Bearing
from tests.support.harness import call_irsctl, write_config

TILE = {"driver": "openris", "carrier_ghz": 3.58}


@pytest.fixture
def steer(tmp_path):
    def run(surface, source, target, *options):
        config = write_config(tmp_path / "lab.toml", {"surface": surface})
        return call_irsctl("steer", "-c", config, "--from", source, "--to", target, *options)

    return run


def path_lengths(places, azimuth, elevation, distance):
    azimuth, elevation = np.radians([azimuth, elevation])
    x, y = np.cos(elevation) * np.sin(azimuth), np.sin(elevation)
    antenna = distance * np.array([x, y, np.cos(elevation) * np.cos(azimuth)])
    return np.linalg.norm(antenna - places, axis=1)


@pytest.mark.parametrize("target", [(20, -15, 0.2), (-50, 30, 1e5), (5, 0, 0.1)])
def test_the_pattern_is_the_best_that_groups_stuck_elements_and_gaps_allow(steer, tmp_path, target):
    states = [[-1, 10], [-4, 130], [-2, 250]]
    panels = [{"shape": [4, 2]}, {"shape": [4, 2], "position": [0, 3]}]
    surface = {"states": states, "panels": panels, "group": [2, 1], "stuck": [[0, 4, 2]]}
    surface |= {"carrier_ghz": 6, "pitch_mm": [25, 20]}
    options = "--dry-run", "--out", tmp_path / "beam.npz"
    assert steer(surface, "-35,10,0.3", ",".join(map(str, target)), *options).returncode == 0

    places = np.array([[x, y, 0] for y in (30, 10, -10, -30) for x in (-50, -25, 25, 50)]) / 1e3
    lengths = path_lengths(places, -35, 10, 0.3) + path_lengths(places, *target)
    reflection = np.array([10 ** (db / 20) * np.exp(1j * np.radians(deg)) for db, deg in states])
    allowed = np.array(list(itertools.product(range(3), repeat=8))).reshape(-1, 2, 4)
    allowed = allowed.repeat(2, axis=1).reshape(-1, 16)
    allowed[:, 3] = 2
    field = np.abs(reflection[allowed] @ np.exp(-2j * np.pi * lengths / 0.0499654097))
    (pattern,) = np.load(tmp_path / "beam.npz")["patterns"]
    assert field[(allowed == pattern).all(axis=1)] == pytest.approx([field.max()])


def test_the_board_holds_the_beam_afterwards(steer, plug_in, tmp_path):
    board = plug_in("opensourceris")
    surface = board.keys | {"carrier_ghz": 5.53}
    shown = steer(surface, -30, "10,5", "--plot", tmp_path / "beam.png")
    held = call_irsctl("surface", "show", "-c", tmp_path / "lab.toml")
    assert "acknowledged" in shown.stdout
    assert re.search(r"0x\w{64}", shown.stdout)[0] in held.stdout
    assert "0x" + "0" * 64 not in held.stdout
    assert (tmp_path / "beam.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("aim", "measured_peak"), [(-75, -3), (-60, -9), (-45, -18)])
def test_the_warning_names_the_mirror_lobes_measured_on_an_openris_tile(steer, aim, measured_peak):
    shown = steer(TILE, "30,0,8.3", f"{aim},0,8.3", "--dry-run")
    found = re.search(r"mirror lobe at azimuth (\S+), elevation 0", shown.stderr)
    assert int(found[1]) == pytest.approx(measured_peak, abs=3)


@pytest.mark.parametrize(
    ("keys", "source", "kind"),
    [
        ({"bits": 1}, (0,), "mirror"),
        ({"bits": 2}, (0,), None),
        ({"bits": 1}, (0, 0, 0.2), None),
        ({"bits": 1}, (-20,), None),  # the plain reflection
        ({"bits": 3, "pitch_mm": [90, 30]}, (0,), "grating"),
    ],
)
def test_only_a_lobe_as_strong_as_the_beam_is_a_rival(keys, source, kind):
    table = SurfaceTable(**{"shape": [16, 16], "carrier_ghz": 3.5, "pitch_mm": [30, 30]} | keys)
    reflector = Reflector(table, Bearing(*source))
    rival = reflector.rival(reflector.aim([Bearing(20)])[0], Bearing(20))
    assert (rival and rival.kind) == kind


def test_a_codebook_includes_both_ends_and_reads_back_from_either_form(steer, tmp_path):
    for name in "beams.npz", "beams.txt":
        assert steer(TILE, 30, "-45:30:5,0:30:2", "--out", tmp_path / name).returncode == 0
    table = SurfaceTable(**TILE)
    arrays, text = (load_codebook(tmp_path / f"beams.{kind}", table) for kind in ("npz", "txt"))
    assert arrays.patterns.shape == (256, 256)  # square, and yet not ambiguous
    assert arrays.angles[[0, 1, 15, -1]].tolist() == [[-45, 0], [-40, 0], [30, 0], [30, 30]]
    assert np.array_equal(text.patterns, arrays.patterns)
    gain_db = Reflector(table, Bearing(30)).gain_db(text.patterns, -40, 20)
    assert arrays.angles[gain_db.argmax()].tolist() == [-40, 20]


@pytest.mark.parametrize(
    ("surface", "arguments", "cause"),
    [
        (TILE, (0, 120), "-90 to 90 degrees"),
        (TILE, (0, "nan"), "-90 to 90 degrees"),
        (TILE, (0, "left"), '"left" is not a number'),
        (TILE, (0, "10,0,0"), "0.001 m or more"),
        (TILE, (0, "1,2,3,4"), "AZ,EL,M"),
        (TILE, (0, "-60:60"), "FIRST:LAST:STEP"),
        (TILE, (0, "-60:60:0"), "FIRST:LAST:STEP"),
        (TILE, (0, "-60:60:7"), "miss 60"),
        (TILE, (0, "-60:60:1e-9"), "10,000"),
        (TILE, (0, "-60:60:1,-60:60:1"), "10,000"),
        (TILE, ("0:10:5", 0), "only --to may be a range"),
        (TILE, (0, 0, "--out", "beams.csv"), ".npz or .txt"),
        ({"driver": "openris"}, (0, 0), "surface.carrier_ghz is missing"),
        ({"elements": 8, "bits": 2, "carrier_ghz": 3}, (0, 0), "surface.pitch_mm is missing"),
    ],
)
def test_bad_input_is_named(steer, surface, arguments, cause):
    shown = steer(surface, *arguments, "--dry-run")
    assert (shown.returncode, shown.stdout) == (2, "")
    assert cause in shown.stderr
