"""The demo's runs: a real daemon per scheme on one simulated channel, and two baselines."""

import time
from dataclasses import asdict

import numpy as np

from irsctl.config import Config, load_config
from irsctl.simulation.child_daemon import Progress, child_daemon, demo_file
from irsctl.simulation.rig import open_rig, radio_of
from irsctl.stopping import StopRequest
from sim_backend.judge import Score, realised_rates

RUN_S = 3.0
RUNS = [(s, a) for a in ("dynamic", "one-time") for s in ("noma", "tdma", "fdma")]
SETTING = (
    "Simulated: 30 elements of 3 bits at 921600 baud; 100 mW average and 200 mW peak power; "
    "minimum rate 1.5; two users near the surface, their direct paths 15 dB down; "
    "20 Hz Doppler. Every row sees the same channel and includes the time spent learning."
)
_CONFIG = """
[system]
scheme = "{scheme}"
adjustment = "{adjustment}"
noise_dbm = -90
average_power_dbm = 20
peak_power_dbm = 23
min_rate = 1.5

[surface]
driver = "native"
port = "{folder}/surface"
elements = 30
bits = 3

[sim]
rate_hz = 600
user_positions = [[73, 3], [76, -5]]
blockage_db = 15
doppler_hz = 20

[csi]
connect = "ipc://{folder}/csi"

[decisions]
bind = "ipc://{folder}/decisions"
"""


def run_demo(stop: StopRequest, progress: Progress) -> dict[str, Score]:
    """Return a score per row; fewer rows if `stop` is requested."""
    scores: dict[str, Score] = {}
    with demo_file() as path:
        folder = path.parent
        for done, (scheme, adjustment) in enumerate(RUNS):
            path.write_text(_CONFIG.format(scheme=scheme, adjustment=adjustment, folder=folder))
            name = f"{scheme.upper()} {adjustment}"
            progress(f"starting {name}" if done else "compiling (first run only)", done)
            with open_rig(load_config(path)) as rig, child_daemon(path, rig, stop):
                testbed = rig.start_testbed()
                start_s = time.monotonic()
                while (elapsed_s := time.monotonic() - start_s) < RUN_S and not stop.requested:
                    testbed.step()
                    progress(name, done + elapsed_s / RUN_S)
            if stop.requested:
                return scores
            if testbed.score.decided == 0:
                raise RuntimeError(f"the daemon made no decision under {name}")
            scores[name] = testbed.score
        progress("baselines", len(RUNS))
        config = load_config(path)
    scores["No surface"] = _baseline(config, with_surface=False)
    scores["Random pattern"] = _baseline(config, with_surface=True)
    return scores


def _baseline(config: Config, *, with_surface: bool) -> Score:
    """Score NOMA with optimal powers on the same channel, the surface absent or set at random."""
    from irsctl.control.controller import Controller  # numba is slow to import

    radio, rate_hz = radio_of(config), config.sim.rate_hz
    system = config.system.model_dump() | {"scheme": "noma", "adjustment": "dynamic"}
    controller = Controller({"system": system, "surface": {"elements": 1, "bits": 1}})
    rng = np.random.default_rng(config.sim.seed)
    score = Score()
    for state in range(round(RUN_S * rate_hz)):
        channel = radio.channel.at(state / rate_hz, state)
        received = channel[:, 0]
        if with_surface:
            received = received + channel[:, 1:] @ rng.choice(radio.reflection, radio.elements)
        decision = asdict(controller.decide(received, np.zeros((2, 1))))
        gain = np.abs(received) ** 2 / radio.noise_w
        score.add(decision, realised_rates(decision, gain.tolist()))
    return score
