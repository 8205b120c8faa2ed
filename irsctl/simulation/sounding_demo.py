"""The demo of sounding: a real daemon learns a simulated OpenSourceRIS board from powers alone."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import orjson

from irsctl.config import Config, load_config
from irsctl.feed import sockets
from irsctl.simulation.child_daemon import Progress, child_daemon, demo_file
from irsctl.simulation.rig import open_rig, radio_of
from irsctl.stopping import StopRequest
from sim_backend.fading import Complex
from sim_backend.testbed import Testbed

SETTING = (
    "Simulated: a 16 x 16 OpenSourceRIS board at 5.53 GHz, in 32 groups; the receivers report "
    "only power, with 0.1 dB of noise. The last three columns are true powers in dBm, for probes "
    "sent at 10 dBm. The users then moved and their direct paths were blocked; the daemon "
    "noticed the power fall, and sounded again."
)
# What changes in the [sim] table.
STAGES: dict[str, dict[str, Any]] = {
    "At first": {},
    "Moved": {"user_positions": [[68, 5], [71, -6]], "blockage_db": 40, "seed": 1},
}
_CONFIG = """
[system]
scheme = "tdma"
noise_dbm = -90
average_power_dbm = 20
peak_power_dbm = 23

[surface]
driver = "opensourceris"
port = "{folder}/surface"
carrier_ghz = 5.53
group = [8, 1]

[sim]
user_positions = [[73, 3], [76, -5]]

[csi]
source = "sounding-power"
probe_power_dbm = 10
connect = "ipc://{folder}/csi"

[sounding]
interval_s = 3600

[decisions]
bind = "ipc://{folder}/decisions"
"""
_USUAL_PROBES, _ROUND_WITHIN_S = 140, 60.0


class Row(NamedTuple):
    stage: str
    user: int
    probes: int
    model_error_db: float
    all_off_dbm: float
    sounded_dbm: float
    best_dbm: float


def run_sounding_demo(stop: StopRequest, progress: Progress) -> list[Row]:
    """Return a row per round and user; fewer if `stop` is requested."""
    rows: list[Row] = []
    with demo_file() as path:
        path.write_text(_CONFIG.format(folder=path.parent))
        config = load_config(path)
        progress("compiling (first run only)", 0)
        with open_rig(config) as rig, child_daemon(path, rig, stop):
            news = sockets.subscribe_to_decisions(rig.feed.context, config.decisions.bind)
            testbed = rig.start_testbed()
            for done, stage in enumerate(STAGES):
                sim = config.sim.model_copy(update=STAGES[stage])
                testbed.judge.change_channel(radio_of(config.model_copy(update={"sim": sim})))

                def show(probes: int, done: int = done) -> None:
                    part = min(probes / _USUAL_PROBES, 1)
                    progress(f"round {done + 1}: {probes} probes", done + part)

                heard = _await_round(testbed, news, done + 1, stop, show)
                if heard is None:
                    break
                rows += _rows(stage, testbed.judge.channel(time.time_ns()), config, heard)
    return rows


def _await_round(
    testbed: Testbed,
    news: "sockets.Socket",
    rounds: int,
    stop: StopRequest,
    show: Callable[[int], None],
) -> dict[str, Any] | None:
    """Answer probes until the status counts this many rounds; return the last of each message."""
    heard: dict[str, Any] = {"status": {"states": 0}}
    sent_before = testbed.score.sent
    give_up_s = time.monotonic() + _ROUND_WITHIN_S
    while heard["status"]["states"] < rounds:
        if stop.requested:
            return None
        if time.monotonic() > give_up_s:
            raise RuntimeError("the daemon did not finish its round of sounding")
        testbed.step()
        show(testbed.score.sent - sent_before)
        while news.poll(0):
            message = orjson.loads(news.recv())
            heard[message["type"]] = message
    return heard


def _rows(stage: str, channel: Complex, config: Config, heard: dict[str, Any]) -> list[Row]:
    from irsctl.control.controller import Controller  # numba is slow to import

    best = Controller(config).decide(channel[:, 0], channel[:, 1:]).patterns
    reflection, status = config.surface.phase_states().reflection, heard["status"]["sounding"]
    patterns = np.array([0 * best, heard["decision"]["patterns"], best])
    received = channel[:, 0] + (channel[:, 1:] * reflection[patterns]).sum(axis=-1)
    power_dbm = config.csi.probe_power_dbm + 20 * np.log10(np.abs(received))
    return [
        Row(stage, user, status["round_probes"], error_db, *power_dbm[:, user])
        for user, error_db in enumerate(status["model_error_db"])
    ]
