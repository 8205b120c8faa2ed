"""Elements' positions and responses, against distances worked out by hand."""

import json

import numpy as np
import pytest

from irsctl.config import load_config
from irsctl.config.stored import decides_alike, deciding_tables, surface_differences
from irsctl.model.geometry import Bearing

SYSTEM = {"noise_dbm": -90, "average_power_dbm": 20, "peak_power_dbm": 23}
BOARD = {"driver": "opensourceris", "carrier_ghz": 5.53}
OWN = {"driver": "native", "shape": [2, 3], "bits": 1, "carrier_ghz": 5.5, "pitch_mm": [20, 10]}


def configured(surface):
    return load_config({"system": SYSTEM, "surface": surface})


def millimetres(surface):
    return configured(surface).surface.geometry().positions * 1e3


def test_x_points_right_and_y_towards_row_0():
    expected = [[-20, 5], [0, 5], [20, 5], [-20, -5], [0, -5], [20, -5]]
    assert millimetres(OWN) == pytest.approx(np.array(expected))


def test_the_pitch_turns_with_a_panel():
    turned = OWN | {"shape": None, "panels": [{"shape": [2, 3], "rotation": 90}]}
    assert millimetres(turned)[:3] == pytest.approx(np.array([[-5, 20], [5, 20], [-5, 0]]))


@pytest.mark.parametrize(
    ("position", "keys", "apart"),
    [
        (None, {}, (360, 0)),
        ([0, 18], {}, (360, 0)),
        ([0, 20], {}, (400, 0)),
        ([16, 0], {}, (0, -247)),
        (None, {"gap_mm": [55, 0]}, (375, 0)),
        (None, {"gap_mm": [0, 0]}, (320, 0)),
    ],
)
def test_boards_lie_at_least_their_own_size_apart(position, keys, apart):
    surface = BOARD | keys | {"panels": [{"port": "a"}, {"port": "b", "position": position}]}
    first, second = configured(surface).surface.layout().elements_of
    places = millimetres(surface)
    assert places[second] - places[first] == pytest.approx(np.tile(apart, (256, 1)))


@pytest.mark.parametrize(("distance", "as_far_as"), [(0.4, 0.4), (np.inf, 1e6)])
def test_the_response_is_the_phase_of_each_path(distance, as_far_as):
    geometry = configured(BOARD).surface.geometry()
    azimuth, elevation = np.radians([25, -40])
    level = np.cos(elevation)
    antenna = np.array([level * np.sin(azimuth), np.sin(elevation), level * np.cos(azimuth)])
    paths = np.linalg.norm(as_far_as * antenna - np.c_[geometry.positions, np.zeros(256)], axis=1)
    expected = np.exp(-2j * np.pi * (paths - as_far_as) / 0.0542120177)
    assert geometry.response(25, -40, distance) == pytest.approx(expected, abs=1e-4)


def test_a_mirror_sends_minus_30_to_30():
    geometry = configured(BOARD).surface.geometry()
    assert geometry.cascade(Bearing(-30), Bearing(30)) == pytest.approx(np.ones(256))


@pytest.mark.parametrize(
    ("surface", "measured"),
    [
        (BOARD, True),
        (OWN, False),
        (OWN | {"driver": "sim"}, True),
        (OWN | {"driver": "sim", "carrier_ghz": 3.5}, False),
        (OWN | {"driver": "sim", "bits": 2}, False),
        ({"driver": "openris", "carrier_ghz": 3.5, "tiles": 2}, True),
        ({"driver": "openris", "carrier_ghz": 3.6}, False),
    ],
)
def test_a_recording_holds_the_geometry_and_the_same_states(surface, measured):
    config = configured(surface)
    stored = load_config(json.loads(json.dumps(deciding_tables(config))))
    assert (config.surface.measured_states is not None) == measured
    assert surface_differences(config, stored) == []
    assert deciding_tables(stored) == deciding_tables(config)
    for ours, theirs in zip(config.surface.geometry(), stored.surface.geometry(), strict=True):
        assert np.array_equal(ours, theirs)


def test_a_recording_from_before_the_geometry_is_no_what_if_under_its_own_configuration():
    config = configured(BOARD)
    recorded = {"shape": [16, 16], "states": config.surface.measured_states}
    assert decides_alike(config, configured(recorded))
    assert not decides_alike(config, configured(recorded | {"group": [2, 2]}))


def test_without_a_pitch_or_a_carrier_there_is_no_geometry():
    assert configured(BOARD | {"carrier_ghz": None}).surface.geometry() is None
    assert configured(OWN | {"pitch_mm": None}).surface.geometry() is None
