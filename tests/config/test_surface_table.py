"""Panels, groups, stuck elements and measured states, against brute force."""

import itertools

import numpy as np
import pytest

from irsctl import ConfigError, Controller
from irsctl.config import load_config
from irsctl.surface.opening import wirings
from sim_backend.assembly import Mounting
from tests.solvers.test_solver import gains_under, normalised, solver_for, terms
from tests.support import oracles
from tests.support.harness import make_config

BARE = {"driver": None, "elements": None, "bits": None}
SERIAL, TCP = {"driver": "opensourceris"}, {"driver": "openris", "host": "127.0.0.1"}
ONE_BIT = {"bits": 1, "shape": [4, 6]}
# [dB, degrees] per state, as the board's paper has them.
MEASURED = {
    5.15: [[-1.75, -57.5], [-4.78, 47.5]],
    5.53: [[-5.11, -170.1], [-1.82, 9.3]],
    5.875: [[-1.89, 75.4], [-3.19, -16.7]],
}


def table(**keys):
    return load_config(make_config(surface=BARE | keys)).surface


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (SERIAL | {"elements": 512}, "expected 256, as on one opensourceris board; for several"),
        (SERIAL | {"shape": [8, 32]}, "expected [16, 16], as on one opensourceris board"),
        (SERIAL | {"bits": 2}, "bits = 2 is not allowed; expected 1, as on opensourceris"),
        (SERIAL | {"states": [[0, 0]] * 3}, "expected 2 states"),
        (SERIAL | {"carrier_ghz": 2.4}, "expected 5.15 to 5.875 GHz"),
        (SERIAL | {"carrier_ghz": 5530}, "expected 5.15 to 5.875 GHz"),
        (SERIAL | {"port": 3}, "surface.port = 3 is not allowed; expected a path"),
        (SERIAL | {"tiles": 2}, "which only openris reads"),
        (SERIAL | {"options": {"a": 1}}, "which only a driver from another package reads"),
        (TCP | {"carrier_ghz": 3500}, "GHz at which the board's pitch is"),
        (TCP | {"tiles": 4}, "tiles = 4 is not allowed; expected 1, 2 or 3"),
        (TCP | {"elements": 512}, "for several, use surface.tiles"),
        (TCP | {"port": "13591"}, "without quotes"),
        (TCP | {"host": "127.0.0.1:13591"}, "a host name or IP address, no port"),
        (TCP | {"panels": [{}] * 4}, "at most 3 tiles on one host"),
        (TCP | {"panels": [{"tile": 2}] * 2}, "another tile than that of surface.panels[0]"),
        (TCP | {"panels": [{}], "tiles": 1}, "no such key beside [[surface.panels]]"),
        ({"bits": 3, "elements": 4, "pitch_mm": [20, 13]}, "which surface.pitch_mm needs"),
        ({"bits": 3, "elements": 4, "gap_mm": [20, 13]}, "which surface.gap_mm needs"),
        (SERIAL | {"carrier_ghz": 5.53, "pitch_mm": [0.02, 0.013]}, "millimetres that make"),
        (ONE_BIT | {"group": [3, 1]}, "that divide the surface's shape, [4, 6]"),
        ({"bits": 1, "elements": 16, "group": [8, 1]}, "set surface.shape"),
        (ONE_BIT | {"stuck": [[0, 6, 0]]}, "an element's place within [4, 6]"),
        (ONE_BIT | {"stuck": [[0, 0, 2]]}, "stuck[0] = [0, 0, 2] is not allowed; expected a state"),
        (ONE_BIT | {"stuck": [[0, 0, 1], [0, 0, 0]]}, "one state for each element"),
        (ONE_BIT | {"stuck": [3, 4]}, "a list of [row, column, state]"),
        ({"bits": 1, "elements": 1, "stuck": [[0, 0, 0]]}, "one element that can switch"),
        ({"bits": 1, "panels": [{}]}, "surface.panels[0].shape is missing"),
        (SERIAL | {"panels": [{}, {"position": [0, 1]}]}, "covers rows 0 to 15 and columns 0 to"),
        (SERIAL | {"panels": [{"port": "a"}] * 2}, 'panels[1].port = "a" is not allowed'),
        (SERIAL | {"panels": [{"name": "a"}] * 2}, "another name than that of"),
        (SERIAL | {"panels": [{"name": "\x1b[2J"}]}, 'name = "\\u001b[2J" is not allowed'),
        (SERIAL | {"panels": [{"rotation": 45}]}, "expected 0, 90, 180 or 270"),
        (SERIAL | {"panels": [{}, {"rotate": 90}]}, "valid one is surface.panels[1].rotation"),
        (SERIAL | {"panels": [{}] * 17}, "at most 4096 elements in all, not 4352"),
        (SERIAL | {"panels": [{}] * 2, "shape": [32, 16]}, "[16, 32], which the panels make up"),
        (SERIAL | {"panels": {"port": "a"}}, "expected 1 to 64 [[surface.panels]] tables"),
        (SERIAL | {"panels": ["a"]}, "expected 1 to 64 [[surface.panels]] tables"),
    ],
)
def test_errors_name_the_key_and_what_is_allowed(keys, message):
    with pytest.raises(ConfigError) as error:
        table(**keys)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("keys", "key"),
    [({"driver": "openris"}, "host"), (SERIAL | {"panels": [{"port": "a"}, {}]}, r"\[1\].port")],
)
def test_an_address_has_no_default_and_is_needed_only_to_connect(keys, key):
    surface = table(**keys)
    assert surface.element_count % 256 == 0
    with pytest.raises(ConfigError, match=f"{key} is missing"):
        wirings(surface)


@pytest.mark.parametrize(
    ("mounting", "seen"),
    [
        ({}, [[0, 1, 2], [3, 4, 5]]),
        ({"rotation": 90}, [[3, 0], [4, 1], [5, 2]]),
        ({"rotation": 180}, [[5, 4, 3], [2, 1, 0]]),
        ({"rotation": 270}, [[2, 5], [1, 4], [0, 3]]),
        ({"mirror": True}, [[2, 1, 0], [5, 4, 3]]),
        ({"mirror": True, "rotation": 90}, [[5, 2], [4, 1], [3, 0]]),
    ],
)
def test_a_panel_is_mirrored_and_then_turned_clockwise(mounting, seen):
    surface = table(bits=1, panels=[{"shape": [2, 3]} | mounting])
    layout = surface.layout()
    assert np.argsort(layout.elements_of[0]).reshape(layout.shape).tolist() == seen
    simulated = Mounting(0, 0, *surface.placed_panels()[0].placement)
    assert [seen[r][c] for r, c in map(simulated.place_of, range(6))] == list(range(6))


def test_elements_count_row_by_row_across_panels_and_past_gaps():
    square = {"shape": [2, 2]}
    panels = [square, square, {"shape": [1, 2], "position": [2, 2]}]
    layout = table(bits=1, panels=panels).layout()
    assert [part.tolist() for part in layout.elements_of] == [[0, 1, 4, 5], [2, 3, 6, 7], [8, 9]]
    assert (layout.shape, layout.element_at(2, 0), layout.element_at(2, 3)) == ((3, 4), None, 9)


def test_the_carrier_picks_the_measured_states_and_interpolates_the_short_way():
    for ghz, states in MEASURED.items():
        expected = oracles.reflections({"states": states})
        assert table(**SERIAL, carrier_ghz=ghz).phase_states().reflection == pytest.approx(expected)
    between = table(**SERIAL, carrier_ghz=5.54).measured_states
    np.testing.assert_allclose(between, [[-5.145, -175.35], [-1.82, 8.6]])
    own = [[0, 0], [-1, 90]]
    assert table(**SERIAL, carrier_ghz=2.4, states=own).measured_states == own


@pytest.mark.parametrize("ghz", MEASURED)
@pytest.mark.parametrize("scheme", ["noma", "fdma"])
def test_the_two_user_search_matches_brute_force_on_measured_states(ghz, scheme):
    solver, surface = solver_for({"elements": 10, "carrier_ghz": ghz}), {"states": MEASURED[ghz]}
    h, cascaded = oracles.rayleigh_case(0, 150, 10, [-100, -110], [-99, -109])
    csi, log_scale = normalised(h, cascaded)
    objective = (1, 1.5), 12, 0.2
    patterns = solver.choose_patterns(csi[:, None], log_scale[:, None], terms(scheme, *objective))
    chosen = gains_under(patterns, h, cascaded, surface)[..., None]
    every = oracles.pareto_front(oracles.all_gains(h, cascaded, oracles.reflections(surface)))
    found, best = (oracles.state_value(scheme, g, *objective).max(axis=-1) for g in (chosen, every))
    assert 0.999 <= found.sum() / best.sum() <= 1 + 1e-6
    floor = oracles.floor_value(scheme, h, cascaded, oracles.reflections(surface), *objective)
    assert floor < 0.9 * best.sum()


@pytest.mark.parametrize("ghz", MEASURED)
@pytest.mark.parametrize("stuck", [[], [[0, 0, 1], [5, 9, 0], [15, 15, 1]]])
def test_grouped_patterns_are_the_best_of_all_that_the_surface_can_take(ghz, stuck):
    surface = BARE | SERIAL | {"carrier_ghz": ghz, "group": [8, 4], "stuck": stuck}
    controller = Controller(make_config(system={"scheme": "tdma"}, surface=surface))
    choices = np.array(list(itertools.product((0, 1), repeat=8))).reshape(-1, 2, 4)
    possible = choices.repeat(8, axis=1).repeat(4, axis=2)
    for row, column, state in stuck:
        possible[:, row, column] = state
    possible, u = possible.reshape(-1, 256), oracles.reflections({"states": MEASURED[ghz]})
    for h, cascaded in zip(*oracles.rayleigh_case(0, 30, 256, [-110] * 2, [-120] * 2), strict=True):
        decision = controller.decide(h, cascaded)
        best = np.abs(h[:, None] + cascaded @ u[possible].T).argmax(axis=1)
        assert decision.patterns.tolist() == possible[best].tolist()
        assert decision.rate == pytest.approx(oracles.rates_of(decision, h, cascaded, u))


@pytest.mark.parametrize("adjustment", ["dynamic", "one-time"])
def test_groups_decide_as_the_smaller_surface_that_they_make(adjustment):
    system = {"min_rate": 1, "adjustment": adjustment, "block_states": 5}
    whole_group = [[0, 0, 3], [0, 1, 1]]
    keys = {"shape": [2, 4], "bits": 2, "group": [1, 2], "stuck": whole_group}
    grouped = Controller(make_config(system=system, surface=BARE | keys))
    small = Controller(make_config(system=system, surface={"elements": 3, "bits": 2}))
    for h, c in zip(*oracles.rayleigh_case(0, 40, 8, [-100, -108], [-104, -110]), strict=True):
        c = c.astype(complex)
        found = grouped.decide(h, c)
        expected = small.decide(h + c[:, :2] @ [-1j, 1j], c[:, 2::2] + c[:, 3::2])
        assert found.patterns.tolist() == [[3, 1, *expected.patterns[0].repeat(2)]]
        assert found.rate == pytest.approx(expected.rate)
