"""Simulated rooms that no fitted model describes exactly, and the best power in each."""

import numpy as np

from irsctl.config.loading import load_bench_config
from irsctl.config.sim import SceneTable
from irsctl.meter.simulated import room_of


def furnished(seed, **changes):
    """Return the tables of a laboratory with horns, walls, coupling, dead elements and an RSSI.

    A change is a key of [sim.scene], or a table to merge, such as `sim={"probe_noise_db": 1}`.
    None removes a key. Complex readings leave out the RSSI's band. One user needs no [system]
    under `load_bench_config`.
    """
    rng = np.random.default_rng([seed, 3])
    system, csi = changes.get("system", {}), changes.get("csi", {})

    def place(least_deg, most_deg, least_m, most_m):
        spans = (least_deg, most_deg), (-8, 8), (least_m, most_m)
        return [round(rng.uniform(*span), 2) for span in spans]

    spans_m = (3.8, 6), (3.8, 6), (1, 1.5), (1.3, 2), (0.1, 1.5), (4.5, 8)
    scene = {
        "transmitter": place(-50, -10, 0.7, 2.5),
        "horn_deg": round(rng.uniform(25, 70)),
        "element_exponent": round(rng.uniform(1, 2), 1),
        "walls_m": [round(rng.uniform(*span), 2) for span in spans_m],
        "wall_loss_db": round(rng.uniform(4, 10), 1),
        "obstacle_db": int(rng.choice([0, 10, 25])),
        "coupling_db": round(rng.uniform(-24, -17), 1),
        "dead_share": round(rng.uniform(0, 0.05), 3),
        "rssi_bandwidth_mhz": int(rng.choice([20, 40])),
        "echoes": 0,
        "scatter_db": -20,
    }
    second_state = [round(rng.uniform(-3, -1), 1), round(rng.uniform(150, 180))]
    scene["receivers"] = [place(0, 60, 1.5, 4) for _ in range(system.get("users", 1))]
    if system.get("subcarriers", 1) > 1 or csi.get("source") == "sounding-channel":
        del scene["rssi_bandwidth_mhz"]
    surface = {"driver": "sim", "shape": [16, 16], "bits": 1, "carrier_ghz": 5.8}
    if changes.get("surface", {}).get("bits", 1) == 1:  # a real diode loses, and falls short
        surface["states"] = [[-0.5, 0], second_state]
    tables = {
        "surface": surface | {"pitch_mm": [25.8, 25.8]},
        "meter": {"driver": "sim"},
        "sim": {"seed": seed, "wire_time": False, "scene": scene},
    }
    own = {key: changes.pop(key) for key in list(changes) if key in SceneTable.model_fields}
    tables = _merged(_merged(tables, changes), {"sim": {"scene": own}})
    scene = tables["sim"]["scene"]
    if "walls_m" not in scene:
        scene.pop("wall_loss_db", None)
        if "horn_deg" not in scene:
            scene.pop("obstacle_db", None)
    return tables


def _merged(tables, changes):
    merged = dict(tables)
    for key, value in changes.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = _merged(merged.get(key, {}), value) if isinstance(value, dict) else value
    return merged


def room_from(tables):
    return room_of(load_bench_config(tables))


def best_dbm(room, user=0, starts=12):
    """Return the true power of the best pattern found, with every live element free to switch.

    It is a floor for the optimum: each start is a beam, climbed until no one change helps.
    """
    paths, carrier = room.band[user], room.band.shape[1] // 2
    best = -np.inf
    for turn in np.exp(2j * np.pi * np.arange(starts) / starts):
        states = (turn * paths[carrier, 1:, None] * room.reflection).real.argmax(axis=1)
        states[list(room.dead)] = list(room.dead.values())
        best = max(best, room.true_dbm(_climb(room, user, room.reflection[states]))[user])
    return float(best)


def _climb(room, user, u):
    """Make the best change of one element, again and again, by exact updates of rank one."""
    if room.coupling is None:
        leaving = room.band[user, :, 1:]
        arriving, loops = np.ones_like(leaving), np.zeros((len(u), len(u)), complex)
    else:
        matrix, paths = room.coupling.matrix, room.coupling.paths
        inverse = np.linalg.inv(np.eye(len(u)) - matrix * u)
        arriving, leaving = paths.incident @ inverse.T, paths.leaving[user] @ inverse.T
        loops = inverse @ matrix
    received = room.response(u)[user]
    while True:
        change = room.reflection[:, None] - u
        change[:, list(room.dead)] = 0
        step, through = change / (1 - change * loops.diagonal()), arriving * leaving
        rise = 2 * (step * (received.conj() @ through)).real
        rise += np.abs(step) ** 2 * np.vecdot(through, through, axis=0).real
        state, element = np.unravel_index(rise.argmax(), rise.shape)
        if rise[state, element] <= 1e-9 * np.vdot(received, received).real:
            return u
        u[element] = room.reflection[state]
        received = received + step[state, element] * through[:, element]
        if room.coupling is not None:
            spread = step[state, element] * loops[element]
            for waves in arriving, leaving, loops:
                waves += np.outer(waves[:, element], spread)
