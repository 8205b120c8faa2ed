"""The simulated testbed on its own, for a daemon that the user starts."""

import time

from irsctl.config import Config
from irsctl.feed.inbox import require_native_format
from irsctl.logs import log
from irsctl.simulation.rig import open_rig
from irsctl.stopping import StopRequest
from irsctl.surface.opening import wirings
from sim_backend.judge import Score

_LOG_INTERVAL_S = 5.0


def simulate(config: Config, stop: StopRequest, most_decisions: int | None) -> Score:
    """Feed and score until `stop` is requested, or that many decisions are scored."""
    require_native_format(config.csi, "irsctl sim")
    with open_rig(config) as rig:
        if rig.board is None:
            log.warning(
                "no realised rates: with the sim driver the daemon has a board of its own",
                remedy='set surface.driver = "native" and a surface.port',
            )
        port = ", ".join(w.address for w in wirings(config.surface)) if rig.board else None
        log.info("ready", port=port, csi=config.csi.address, rate_hz=config.sim.rate_hz)
        testbed = rig.start_testbed()
        score = testbed.score
        next_log_s = time.monotonic() + _LOG_INTERVAL_S
        while not stop.requested and score.decided != most_decisions:
            testbed.step(most_decisions)
            if time.monotonic() >= next_log_s:
                next_log_s += _LOG_INTERVAL_S
                _log_progress(score)
        return score


def _log_progress(score: Score) -> None:
    if score.decided == 0:
        log.info("no decisions yet; start `irsctl run` with the same configuration")
        return
    totals = {"planned": score.planned_total, "realised": score.realised_total}
    rates = {name: [round(r, 3) for r in score.mean(t)] for name, t in totals.items() if t}
    log.info("mean rates so far", decisions=score.decided, **rates)
