"""Solving during the wire time, and the time budget. Neither may make a run unrepeatable."""

import numpy as np
import pytest

from irsctl import ConfigError, Controller
from irsctl.assembly import make_controller
from irsctl.config import load_config
from irsctl.feed.decisions import decision_from
from irsctl.model.channel import Channel
from tests.support import oracles
from tests.support.harness import binary_csi, make_config, served_config
from tests.support.recorded import Daemon, irsctl

H, CASCADED = oracles.load_case("blocked")
STATES = np.concatenate((H[..., None], CASCADED), axis=-1)


def figures(decision):
    return decision.patterns.tolist(), decision.power_w, decision.share, decision.rate


@pytest.mark.parametrize("scheme", ["noma", "tdma"])
def test_solving_ahead_changes_no_decision_whether_or_not_it_guessed_right(scheme, monkeypatch):
    config = load_config(make_config(system={"scheme": scheme, "min_rate": 2.3}))
    plain, eager, late = make_controller(config), make_controller(config), []
    solve = eager._plan
    monkeypatch.setattr(eager, "_plan", lambda *given: late.append(1) or solve(*given))
    held, in_time = np.zeros(30, np.uint8), 0
    for i in range(600):
        late.clear()
        channel = Channel(STATES[i])
        plans = [plain.propose(channel), eager.propose(channel)]
        in_time += not late
        eager.anticipate(plans[1], STATES[i + (2 if i % 7 == 0 else 1)])
        if i % 5 == 0:
            plans = [
                plain.plan_for(channel, held, plans[0]),
                eager.plan_for(channel, held, plans[1]),
            ]
        plain.commit(plans[0]), eager.commit(plans[1])
        first, second = (plan.decision(i, scheme, None) for plan in plans)
        assert figures(first) == figures(second)
    assert 400 <= in_time < 600


def test_a_daemon_on_a_slow_wire_decides_as_the_controller_does(tmp_path, raw_feed):
    system, surface = {"min_rate": 2.3}, {"baud": 115200}
    config = served_config(system=system, surface=surface, sim={"wire_time": True})
    with Daemon(tmp_path / "c.toml", config) as daemon:
        daemon.next("status")
        feed = raw_feed(config)
        for first in range(0, 150, 3):
            feed.send(binary_csi(H[first : first + 3], CASCADED[first : first + 3], first))
        decisions = daemon.decisions(150)
    controller = Controller(config)
    for message, h, cascaded in zip(decisions, H, CASCADED, strict=False):
        assert figures(decision_from(message)) == figures(controller.decide(h, cascaded))


@pytest.mark.parametrize("adjustment", ["dynamic", "one-time"])
def test_searches_that_run_out_of_time_are_counted_and_replay_exactly(
    tmp_path, raw_feed, adjustment
):
    system = {"min_rate": 2.3, "adjustment": adjustment, "block_states": 20, "time_budget_us": 3}
    config, record = served_config(system=system), tmp_path / "run.irsrec"
    with Daemon(tmp_path / "c.toml", config, "--record", record) as daemon:
        daemon.next("status")
        raw_feed(config).send(binary_csi(H[:400], CASCADED[:400]))
        decisions = daemon.decisions(400)
        status = daemon.status_when(lambda status: status["states"] == 400)
    assert status["solver"]["cut_short"] > 0
    reflection = oracles.reflections(config["surface"])
    for message, h, cascaded in zip(decisions, H, CASCADED, strict=False):
        rates = oracles.rates_of(decision_from(message), h, cascaded, reflection)
        np.testing.assert_allclose(message["rate"], rates, atol=1e-5)
    replay = irsctl("replay", record)
    assert (replay.returncode, replay.stdout.splitlines()) == (0, daemon.published)


def test_only_the_fast_solver_takes_a_time_budget():
    with pytest.raises(ConfigError, match=r'time_budget_us = 50.*solver = "fast"'):
        load_config(make_config(system={"solver": "exhaustive", "time_budget_us": 50}))
