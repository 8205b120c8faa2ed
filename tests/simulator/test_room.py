"""The furnished room against closed forms, and through both simulated meters."""

import itertools
import re
import socket

import numpy as np
import pytest

from irsctl.config.loading import load_bench_config
from irsctl.errors import ConfigError
from irsctl.lab.bench import Bench
from irsctl.simulation.mockup import open_mockup
from tests.support.harness import Command, free_address
from tests.support.oracles import best_two_state_gain
from tests.support.rooms import best_dbm, furnished, room_from

LIGHT_M_S, HERTZ = 299_792_458, 5.8e9
WAVELENGTH = LIGHT_M_S / HERTZ
PITCH = WAVELENGTH / 2
IDEAL = [[0, 0], [0, 180]]
FAR = 9e4  # a wall too far away to matter
# 1 m to either side of the surface and 1 m before it, so 2 m apart.
ACROSS = {"transmitter": [-45, 0, 2**0.5], "receivers": [[45, 0, 2**0.5]]}


def bare(shape=(1, 1), subcarriers=1, **scene):
    """Return the tables of ideal elements in free space."""
    surface = {"shape": list(shape), "bits": 1, "states": IDEAL, "carrier_ghz": HERTZ / 1e9}
    return {
        "system": {"users": 1, "subcarriers": subcarriers},
        "surface": surface | {"pitch_mm": [PITCH * 1e3] * 2},
        "sim": {"probe_noise_db": 0, "scene": {"echoes": 0, "scatter_db": -200} | ACROSS | scene},
    }


def ray(metres, hertz=HERTZ):
    waves = metres * hertz / LIGHT_M_S
    return np.exp(-2j * np.pi * waves) / (4 * np.pi * waves)


def close(expected, rel=1e-4):
    return pytest.approx(expected, rel=rel, abs=0)


def test_horns_follow_friis():
    # A beam of 90 degrees is cos^2, with a gain of 6; each horn sees the other at half power.
    assert room_from(bare(horn_deg=90)).channel[0] == close([3 * ray(2), 6 * ray(2**0.5) ** 2])
    # One of 20 degrees has 19.7 dBi, and they see each other by their side lobes.
    direct = room_from(bare(horn_deg=20, sidelobe_db=-30, obstacle_db=5)).channel[0, 0]
    assert 20 * np.log10(abs(direct / ray(2))) == pytest.approx(2 * (19.66 - 30) - 5, abs=0.02)


def test_a_near_horn_tapers_the_surface():
    places = {"transmitter": [0, 0, 8 * PITCH], "receivers": [[0, 0, 1000]]}
    paths = np.abs(room_from(bare((1, 17), horn_deg=90, **places)).channel[0, 1:])
    assert paths[0] / paths[8] == close(0.5)  # half the power, at root 2 times the distance


def test_a_uniform_surface_reflects_as_a_flat_plate():
    places = {"transmitter": [-50, 0, 200], "receivers": [[50, 0, 300]], "direct_db": -200}
    room = room_from(bare((8, 8), element_exponent=1, **places))
    cross_section = 4 * np.pi * (64 * PITCH**2 * np.cos(np.radians(50)) / WAVELENGTH) ** 2
    radar = cross_section * WAVELENGTH**2 / (4 * np.pi) ** 3 / (200 * 300) ** 2
    assert room.true_dbm(np.ones(64)) == pytest.approx(10 * np.log10(radar), abs=0.01)


def test_a_floor_gives_two_rays_on_every_hop_and_subcarrier():
    tables = bare(subcarriers=4, walls_m=[FAR, FAR, 0.7, FAR, FAR, FAR], obstacle_db=20)
    hertz, bounce = HERTZ + np.array([-10e6, -5e6, 0, 5e6]), -(10 ** (-6 / 20))
    direct = 0.1 * ray(2, hertz) + bounce * ray(np.hypot(2, 1.4), hertz)
    hop = ray(2**0.5, hertz) + bounce * ray(np.hypot(2**0.5, 1.4), hertz)
    room = room_from(tables)
    assert room.channel[0] == close(np.column_stack((direct, hop**2)), 1e-3)
    assert room.trace(np.array([-1])).view(complex) == close(direct - hop**2, 1e-3)


def test_a_wall_mirrors_a_horns_aim_and_does_not_light_the_surface_from_behind():
    # Both horns point straight at where the wave bounces, which is by the surface.
    tables = bare(horn_deg=90, walls_m=[FAR, FAR, FAR, FAR, 0, FAR], wall_loss_db=0)
    expected = [3 * ray(2) - 6 * ray(8**0.5), 6 * ray(2**0.5) ** 2]
    assert room_from(tables).channel[0] == close(expected, 1e-3)


def test_a_corridor_has_two_paths_for_each_number_of_bounces():
    tables = bare(walls_m=[1.5, 3, FAR, FAR, FAR, FAR], wall_loss_db=0, bounces=2)
    expected = ray(2) - ray(0.5 + 2.5) - ray(4 + 2) + ray(0.5 + 4.5 + 2) + ray(4 + 4.5 + 2.5)
    assert room_from(tables).channel[0, 0] == close(expected, 1e-3)


def test_an_rssi_adds_the_powers_of_paths_of_different_delay():
    depth = np.sqrt((2 + LIGHT_M_S / 100e6) ** 2 - 4) / 2  # the bounce is 1 / band later
    scene = {"walls_m": [FAR, FAR, depth, FAR, FAR, FAR], "wall_loss_db": 0}
    room, absorbing = room_from(bare(rssi_bandwidth_mhz=100, **scene)), np.zeros(1)
    added_dbm = 10 * np.log10(abs(ray(2)) ** 2 + abs(ray(np.hypot(2, 2 * depth))) ** 2)
    assert room.power_dbm(absorbing) == pytest.approx(added_dbm, abs=0.03)
    assert room.channel == close(room_from(bare(**scene)).channel)
    assert abs(room_from(bare(**scene)).true_dbm(absorbing) - added_dbm) > 3


@pytest.mark.parametrize("coupling_db", [-15, -0.5], ids=["by series", "by solving"])
def test_two_coupled_elements(coupling_db):
    room = room_from(bare((1, 2), coupling_db=coupling_db, direct_db=-200))
    a = ray(np.hypot(1, 1 + np.array([-PITCH, PITCH]) / 2))
    b, s, u = a[::-1], -(10 ** (coupling_db / 20)), np.array([1j, -1])
    crossed = s * u.prod() * (a[0] * b[1] + a[1] * b[0])
    assert room.response(u)[0, 0] == close(((a * b) @ u + crossed) / (1 - s**2 * u.prod()), 1e-5)


def test_coupling_over_a_band_is_the_solution_of_its_equations():
    room = room_from(furnished(0, surface={"shape": [6, 6]}, dead_share=None))
    u = np.random.default_rng(0).choice(room.reflection, 36)
    (direct, incident, leaving), s = room.coupling.paths, room.coupling.matrix
    arriving = np.linalg.solve(np.eye(36) - s @ np.diag(u), incident.T).T
    assert room.response(u) - direct == close((leaving * u * arriving).sum(axis=-1))
    assert abs(s[0, 3] / s[0, 1]) == close(1 / 9)


@pytest.mark.parametrize("seed", range(3))
def test_coupling_is_beyond_any_linear_model(seed):
    def residual_db(coupling_db):
        surface = {"shape": [8, 8], "states": IDEAL}
        tables = furnished(seed, surface=surface, coupling_db=coupling_db, rssi_bandwidth_mhz=None)
        room, u = room_from(tables), np.random.default_rng(0).choice([1.0, -1.0], (400, 64))
        received = np.array([room.response(each)[0, 0] for each in u])
        terms = np.column_stack((np.ones(400), u))
        misfit = received - terms @ np.linalg.lstsq(terms, received)[0]
        return 10 * np.log10(np.var(misfit) / np.var(received))

    assert residual_db(-20) > -20
    assert residual_db(None) < -200


def test_dead_elements_ignore_their_commands_with_or_without_a_geometry():
    for surface in {"shape": [4, 5], "bits": 1}, bare((4, 5))["surface"]:
        scene = {"dead": [[1, 2], [3, 4, 1]], "dead_share": 0.25}
        room = room_from({"surface": surface, "sim": {"scene": scene}})
        assert (room.dead[7], room.dead[19]) == (0, 1)
        assert 5 <= len(room.dead) <= 7
        states = np.zeros(20, int)
        rest = room.response(room.reflection[states])
        flipped = [room.response(room.reflection[one]) for one in np.eye(20, dtype=int)]
        assert [n for n in range(20) if flipped[n] == rest] == list(room.dead)
        states[list(room.dead)] = list(room.dead.values())
        assert rest[0, 0] == close(room.channel[0] @ [1, *room.reflection[states]])


@pytest.mark.parametrize("seed", range(3))
def test_the_search_for_the_best_pattern_finds_it(seed):
    room = room_from(furnished(seed, surface={"shape": [3, 3]}, dead=[[0, 1]], coupling_db=-15))
    every = max(room.true_dbm(u)[0] for u in itertools.product(room.reflection, repeat=9))
    assert best_dbm(room) == pytest.approx(every, abs=1e-3)
    room = room_from(furnished(seed, coupling_db=None, dead_share=None, rssi_bandwidth_mhz=None))
    exact = best_two_state_gain(room.channel[0, 0], room.channel[0, 1:], room.reflection)
    assert best_dbm(room) == pytest.approx(10 * np.log10(exact), abs=0.02)


def test_the_sim_meter_reads_the_room():
    tables = furnished(1, sim={"probe_noise_db": 0}, csi={"probe_power_dbm": 7})
    room, states = room_from(tables), np.arange(256) // 3 % 2
    with Bench(tables) as bench:
        bench.show(states)
        power = np.mean(np.abs(room.response(room.reflection[states])) ** 2)
        assert bench.read() == pytest.approx(7 + 10 * np.log10(power))


def test_the_instrument_reads_a_band_in_the_room(tmp_path):
    port, path = int(free_address().rpartition(":")[2]), tmp_path / "bench.toml"
    path.write_text(f"""
        system = {{users = 1, subcarriers = 4}}
        [surface]
        driver = "native"
        port = "{tmp_path}/port"
        shape = [4, 4]
        bits = 1
        carrier_ghz = 5.8
        pitch_mm = [25, 25]
        [meter]
        driver = "scpi"
        resource = "TCPIP::127.0.0.1::{port}::SOCKET"
        query = "READ?"
        [sim]
        probe_noise_db = 0
        scene = {{walls_m = [3, 3, 1, 2, 1, 5], coupling_db = -18, dead = [[0, 0, 1]]}}
    """)
    with Command("sim", "--config", str(path)) as simulator:
        simulator.await_event("ready")
        with socket.create_connection(("127.0.0.1", port), 10) as link, link.makefile() as lines:
            link.sendall(b"READ?\n")
            trace = np.array(lines.readline().split(","), float).view(complex)
    room = room_from(path)
    assert trace == close(room.response(room.reflection[np.zeros(16, int)])[0], 1e-5)


ROOMY = [9, 9, 9, 9, 9, 9]
NO_GEOMETRY = {"surface": {"elements": 8, "bits": 1}}
REFUSED = [
    (bare(horn_deg=30) | NO_GEOMETRY, "horn_deg .* surface.pitch_mm and surface.carrier_ghz"),
    (bare(walls_m=[0.5, 9, 9, 9, 9, 9]), "walls_m .* sim.scene.transmitter"),
    (bare(walls_m=[9, 9, 9, 9, 9, 2], receivers=[]), r"walls_m .* sim.scene.receivers\[0\]"),
    (bare((9, 1), walls_m=[9, 9, 0.1, 9, 9, 9]), "walls_m .* the surface's corner"),
    (bare(walls_m=ROOMY, direct_db=0), "direct_db .* obstacle_db"),
    (bare(obstacle_db=3), "obstacle_db .* horn_deg or walls_m"),
    (bare(bounces=3), "bounces .* walls_m"),
    (bare(sidelobe_db=-9), "sidelobe_db .* horn_deg"),
    (bare(dead=[[0, 1]]), r"dead\[0\] .* 1 x 1"),
    (bare(dead=[[0, 0, 2]]), r"dead\[0\] .* a state from 0 to 1"),
    (bare(subcarriers=4, rssi_bandwidth_mhz=20), "rssi_bandwidth_mhz .* system.subcarriers"),
    (bare(rssi_bandwidth_mhz=2e4), "rssi_bandwidth_mhz .* surface.carrier_ghz"),
    (bare((40, 40), coupling_db=-20), "coupling_db .* 1024 elements"),
    (bare((8, 8), coupling_db=-3), "coupling_db .* amplify"),
]


@pytest.mark.parametrize(("tables", "message"), REFUSED, ids=[why for _, why in REFUSED])
def test_a_key_that_cannot_apply_is_refused(tables, message):
    with pytest.raises(ConfigError, match=re.escape("sim.scene.") + message):
        room_from(tables)


def test_a_testbed_refuses_a_room_that_it_would_not_read():
    config = load_bench_config(bare(dead_share=0.1))
    with (
        pytest.raises(ConfigError, match=r"sim.scene.dead_share .* \[meter\]"),
        open_mockup(config),
    ):
        pass
