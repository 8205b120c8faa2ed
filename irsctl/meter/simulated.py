"""The room that a simulated meter reads, from the configuration."""

import math

import numpy as np

from irsctl.config import Config
from irsctl.config.explain import bad_value
from irsctl.errors import ConfigError
from irsctl.model.channel import Complex, Real
from irsctl.model.geometry import LIGHT_M_S, Geometry
from sim_backend.coupling import Coupling, coupling_matrix
from sim_backend.fading import FadingChannel
from sim_backend.judge import reflection_table
from sim_backend.receiver import Receiver
from sim_backend.room import Room
from sim_backend.scene import Scene

_DEAD = 201  # apart from the simulator's other random streams
_RSSI_SUBCARRIERS = 64


def room_of(config: Config) -> Room:
    """Return the still room of [sim.scene], or else one fading state, as in docs/simulator.md."""
    surface, sim, subcarriers = config.surface, config.sim, config.system.subcarriers
    scene, geometry = sim.scene, surface.geometry()
    reflection = reflection_table(surface.state_bits, surface.measured_states)
    receiver = Receiver(sim.readings, config.csi.probe_power_dbm, sim.probe_noise_db, sim.seed)
    dead = _dead_states(config)
    if geometry is None or (subcarriers > 1 and not scene.geometric_keys()):
        fading = FadingChannel(sim, surface.element_count, surface.layout().shape[1], subcarriers)
        return Room(fading.at(0, 0), reflection, receiver, dead=dead)

    positions, wavelength = geometry
    cell_m2 = math.prod(surface.spacing_mm[0]) / 1e6
    room = Scene(scene, positions, _wavelengths(config, wavelength), cell_m2)
    paths, coupling = room.paths(config.system.users, sim.seed), None
    if scene.coupling_db is not None:
        coupling = Coupling(_coupling(config, geometry, scene.coupling_db, reflection), paths)
    band = paths.channel()
    channel = band if subcarriers > 1 else band[:, band.shape[1] // 2]
    return Room(channel, reflection, receiver, dead=dead, coupling=coupling, band=band)


def _wavelengths(config: Config, carrier_m: float) -> Real:
    """Return those that the meter hears, in metres, with the carrier's at F // 2."""
    count, width_mhz = config.system.subcarriers, config.sim.bandwidth_mhz
    if config.sim.scene.rssi_bandwidth_mhz is not None:
        count, width_mhz = _RSSI_SUBCARRIERS, config.sim.scene.rssi_bandwidth_mhz
    offsets_hz = (np.arange(count) - count // 2) * width_mhz * 1e6 / count
    return np.asarray(carrier_m / (1 + offsets_hz * carrier_m / LIGHT_M_S))


def _coupling(config: Config, geometry: Geometry, level_db: float, reflection: Complex) -> Complex:
    """Return S, unless a wave could grow as it bounces between the elements."""
    matrix = coupling_matrix(*geometry, min(config.surface.spacing_mm[0]) / 1e3, level_db)
    loop_gain = np.linalg.norm(matrix, 2) * np.abs(reflection).max()
    if loop_gain >= 1:
        most_db = math.floor(10 * (level_db - 20 * math.log10(loop_gain))) / 10
        allowed = f"at most {most_db:g} on this surface, whose elements would otherwise amplify"
        raise ConfigError(bad_value("sim.scene.coupling_db", level_db, allowed))
    return matrix


def _dead_states(config: Config) -> dict[int, int]:
    """Return the state of each dead element, by its number. A larger share only adds to them."""
    surface, scene = config.surface, config.sim.scene
    rng = np.random.default_rng([config.sim.seed, _DEAD])
    free = np.setdiff1d(np.arange(surface.element_count), list(surface.stuck_states()))
    order, states = rng.permutation(free), rng.integers(surface.state_count, size=len(free))
    count = round(scene.dead_share * len(free))
    drawn = dict(zip(order[:count].tolist(), states[:count].tolist(), strict=True))
    return dict(sorted((drawn | scene.dead_states(surface)).items()))
