"""The running daemon against offline optima."""

from functools import partial

import numpy as np
import pytest

from irsctl import Controller
from tests.support import oracles, quality
from tests.support.harness import make_config

# Every scheme on the reference cases, and one on each other. `benchmarks.quality` runs them all.
RUNS = [run for run in quality.RUNS if quality.CASES[run[0]].known]
RUNS += [("low SNR", "tdma"), ("peak at the average", "fdma"), ("measured states", "noma")]
# The rest use `Controller`, which `test_feed` shows to decide as the daemon does, in far less time.
SERVED = ("paper", "noma"), ("paper", "tdma"), ("blocked", "one-time")


@pytest.mark.parametrize(("name", "scheme"), RUNS)
def test_daemon_reaches_the_offline_optimum(serve, name, scheme):
    case = quality.CASES[name]
    tables = case.tables(scheme)
    if (name, scheme) in SERVED:
        decide = partial(quality.decide_all, serve(**tables).client)
    else:
        decide = partial(quality.decide_each, Controller(make_config(**tables)))
    result = quality.score(decide, case)
    optimum = case.optimum(scheme)
    assert case.floor < 0.99 * optimum <= result.rate.sum()
    assert result.rate.sum() <= 1.01 * optimum or scheme == "one-time"
    assert (result.rate >= 0.98 * np.array(tables["system"]["min_rate"])).all()
    assert result.worst_rate_error < 1e-3
    assert result.worst_overspend <= 100
    assert result.highest_power_w <= 10 ** (case.peak_dbm / 10 - 3)
    assert result.confirmed == ((name, scheme) in SERVED)


@pytest.mark.parametrize("scheme", ["noma", "tdma", "fdma"])
def test_the_oracle_reproduces_the_reference_figures(scheme):
    case = quality.CASES["paper"]
    found = oracles.offline_optimum(scheme, case.candidates, case.min_rate)
    assert found == pytest.approx(case.known[scheme], abs=0.002)


def test_unreachable_rate_is_reported_and_recovered_from(serve):
    case = quality.CASES["paper"]
    daemon = serve(**case.tables("noma"))
    h, cascaded = case.states()
    fade = np.array([1, 0.01])

    def passes(count, *states):
        return [d for _ in range(count) for d in quality.decide_all(daemon.client, *states)]

    decisions = passes(5, h * fade, cascaded * fade[:, None])
    status = daemon.client.status()
    assert status["min_rate_met"] == [True, False]
    assert status["min_rate_out_of_reach"] == [False, True]
    daemon.command.await_event("minimum rate not met")
    assert any(record["user"] == 1 for record in daemon.command.events("minimum rate not met"))

    decisions += passes(6, h, cascaded)
    rate = np.mean([decision.rate for decision in decisions[-2000:]], axis=0)
    assert rate.sum() >= 0.99 * case.known["noma"]
    assert rate.min() >= 0.98 * case.min_rate
    status = daemon.client.status()
    assert status["min_rate_met"] == [True, True]
    assert status["average_rate"] == pytest.approx(rate)
    power_w = [sum(decision.power_w) for decision in decisions]
    assert status["average_power_w"] == pytest.approx(np.mean(power_w[-2000:]))
    assert oracles.worst_overspend(power_w, oracles.AVERAGE_W) <= 100
