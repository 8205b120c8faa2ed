"""Deciding for the channel as it will be, and stating rates that it will carry."""

import csv
import json
import time

import numpy as np
import pytest
from scipy.signal import lfilter

from irsctl import ConfigError, Controller
from irsctl.config import load_config
from irsctl.estimation.prediction import Predictor
from irsctl.model.channel import Channel, Size
from sim_backend.judge import Score
from tests.support import moving, oracles
from tests.support.harness import binary_csi, make_config, served_config, write_config
from tests.support.moving import DELAY_MS, fading, feed, scored, sum_rate
from tests.support.recorded import Daemon, irsctl


@pytest.mark.parametrize(("direct", "uneven"), [("weak", True), ("strong", False)])
def test_prediction_wins_back_the_delay_and_safe_rates_get_through(direct, uneven):
    channel = fading(1, direct)
    states = feed(channel, 1200, uneven=uneven)
    prompt, late = sum_rate(scored(moving.without_delay(channel, states))), scored(states)
    predicted = scored(states, DELAY_MS, outage=0.1)
    assert sum_rate(predicted) - sum_rate(late) > 0.8 * (prompt - sum_rate(late)) > 0.3
    assert predicted.outage < 0.13 < 0.5 < late.outage
    assert predicted.goodput > 0.75 * sum_rate(predicted) > late.goodput


@pytest.mark.parametrize("doppler_hz", [0, None], ids=["still", "independent"])
def test_what_cannot_be_foreseen_loses_nothing(doppler_hz):
    states = feed(fading(2, "weak", doppler_hz), 300)
    assert sum_rate(scored(states, DELAY_MS, 0)) > 0.99 * sum_rate(scored(states, 0, 0))


@pytest.mark.parametrize("scheme", ["noma", "tdma"])
def test_each_of_two_served_users_gets_its_safe_rate_without_prediction(scheme):
    states = feed(fading(3, "weak", 10), 900, gap_ms=DELAY_MS)
    score = scored(states, outage=0.2, scheme=scheme, objective="max-min", constraints="per-state")
    assert score.transmissions > 1.9 * score.decided
    assert 0.12 < score.outage < 0.26


def turning(times_s):
    """Two plane waves, each with its own Doppler shift; shape (S, 1, 9)."""
    waves = np.exp(1j * np.outer([0.7, -2.1], np.arange(9)))
    return (np.exp(2j * np.pi * np.outer(times_s, [40, -15])) @ waves)[:, None]


def predictions(predictor, times_s, states, delay_ns=0):
    for time_s, state in zip(times_s, states, strict=True):
        channel = predictor.update(Channel(state, 0, round(time_s * 1e9)))
        predictor.review(channel, None, channel.time_ns + delay_ns)
        yield channel.gains


@pytest.mark.parametrize("ahead_ns", [5_000_000, None], ids=["given", "auto"])
def test_waves_are_foreseen_again_after_a_pause_a_jump_and_a_clock_set_back(ahead_ns):
    times_s = np.concatenate([start + np.arange(200) / 1e3 for start in (5, 9, 9.2, 1)])
    scale = np.repeat([1, 1, -1, 1], 200)[:, None, None]
    states, wanted = scale * turning(times_s), scale * turning(times_s + 0.005)
    found = np.array([*predictions(Predictor(Size(1, 8), ahead_ns), times_s, states, 5_000_000)])
    error, as_sent = (np.abs(x - wanted).mean(axis=(1, 2)).reshape(4, -1) for x in (found, states))
    assert error[:, 100:].max() < 0.1 * as_sent.min()
    assert error.max() < 1.5 * as_sent.max()


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_no_scale_makes_a_prediction_infinite(scale):
    times_s = np.arange(60) / 1e3
    found = [*predictions(Predictor(Size(1, 8), 5_000_000), times_s, scale * turning(times_s))]
    assert np.isfinite(found).all()


@pytest.mark.parametrize(
    ("gap_s", "delay_ns", "doubt"), [(0, 1, "share one time"), (1e-3, -5, "host's clock")]
)
def test_times_that_allow_no_prediction_are_doubted(gap_s, delay_ns, doubt):
    predictor, times_s = Predictor(Size(1, 8), None), 1 + gap_s * np.arange(40)
    states = turning(times_s)
    assert np.array_equal([*predictions(predictor, times_s, states, delay_ns)], states)
    assert doubt in predictor.doubts()[0].sentence


@pytest.mark.parametrize(
    ("predict_ms", "time_ns", "cause"),
    [(5, None, "give time_ns"), (5, -1, "0 or more"), ("auto", 7, "Unix time")],
)
def test_the_controller_needs_a_time_that_it_can_use(predict_ms, time_ns, cause):
    controller = Controller(make_config(csi={"predict_ms": predict_ms}))
    with pytest.raises(ValueError, match=cause):
        controller.decide(np.ones(2), np.ones((2, 30)), time_ns=time_ns)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"csi": {"predict_ms": "soon"}}, 'milliseconds from 0 to 10000, or "auto"'),
        ({"csi": {"predict_ms": 5, "source": "sounding-power"}}, "feed of CSI"),
        ({"csi": {"source": "sounding-power"}, "system": {"outage": 0.1}}, "feed of CSI"),
        ({"system": {"outage": 10}}, "such as 0.1"),
    ],
)
def test_settings_that_cannot_work_are_refused(tables, cause):
    with pytest.raises(ConfigError, match=cause):
        load_config(make_config(**tables))


def test_the_judge_counts_a_rate_that_is_not_carried_as_nothing():
    score, decision = Score(), {"surface": "confirmed", "power_w": [1, 1, 0], "rate": [3, 2, 0]}
    score.add(decision, [2.9, 2.5, 0])
    assert (score.outage, score.goodput) == (0.5, 2)
    score.add(decision | {"safe_rate": [2.5, 1.5, 0]}, [2.9, 2.5, 0])
    assert (score.outage, score.goodput) == (0.25, 3)


def test_a_run_with_the_measured_delay_and_safe_rates_replays_exactly(tmp_path, raw_feed):
    config = served_config(system={"outage": 0.1}, csi={"predict_ms": "auto"})
    record, channel = tmp_path / "run.irsrec", fading(0, "weak", 20)
    with Daemon(tmp_path / "c.toml", config, "--record", record) as daemon:
        daemon.next("status")
        sender = raw_feed(config)
        for seq in range(200):
            # On a busy host the delay varies, but the channel moves alike from state to state.
            csi, time_ns = channel.estimate(seq / 1e3, seq)[None], time.time_ns() * (seq % 2)
            sender.send(binary_csi(csi[..., 0], csi[..., 1:], seq, time_ns))
            decision = daemon.next("decision")
            assert decision["csi_time_ns"] > 0
        assert 0 < sum(decision["safe_rate"]) <= sum(decision["rate"])
        assert daemon.status_when(lambda s: s["states"] == 200)["prediction"]["ahead_ms"] > 0
    result = irsctl("replay", record)
    assert (result.returncode, result.stdout.splitlines()) == (0, daemon.published)

    other = write_config(tmp_path / "other.toml", config | {"csi": {}})
    result = irsctl("replay", record, "--config", other)
    assert "what if" in result.stderr
    rates = [
        [json.loads(line)["rate"] for line in run]
        for run in (result.stdout.splitlines(), daemon.published)
    ]
    assert rates[0][:16] == rates[1][:16]
    assert rates[0] != rates[1]

    irsctl("replay", record, "--export", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        *_, last = csv.DictReader(file)
    assert [float(last[f"safe_rate_{user}"]) for user in (0, 1)] == decision["safe_rate"]


def test_the_daemon_predicts_as_the_python_controller_does(serve, raw_feed):
    daemon = serve(system={"outage": 0.1}, csi={"predict_ms": DELAY_MS})
    controller, sender = Controller(daemon.config), raw_feed(daemon.config)
    daemon.client.status()
    for seq, (time_ns, csi, _) in enumerate(feed(fading(0, "weak"), 100)):
        csi = csi.astype(np.complex64)
        sender.send(binary_csi(csi[None, :, 0], csi[None, :, 1:], seq, time_ns))
        served, local = (
            daemon.client.receive(),
            controller.decide(*csi.T[:1], csi[:, 1:], time_ns=time_ns),
        )
        assert (served.rate, served.safe_rate) == (local.rate, local.safe_rate)
    assert any(served.safe_rate)


def test_outage_holds_among_the_decisions_that_have_a_safe_rate():
    """On stale CSI many are left none. Counting those as safe would give 0.16."""
    h, cascaded = oracles.rayleigh_case(0, 4001, 4, [-100, -100], [-130, -130])
    h = lfilter([0.8], [1, -0.6], h, axis=0)
    system = {"users": 1, "outage": 0.1, "constraints": "per-state"}
    controller = Controller(make_config(system=system, surface={"elements": 4, "bits": 1}))
    failed = []
    for ms in range(4000):
        decision = controller.decide(h[ms, 0], cascaded[ms, 0], time_ns=(ms + 1) * 10**6)
        later = h[ms + 1, 0] + cascaded[ms + 1, 0] @ (1 - 2.0 * decision.patterns[0])
        if decision.safe_rate[0] > 0:
            carried = np.log2(1 + abs(later) ** 2 * decision.power_w[0] / oracles.NOISE_W)
            failed.append(decision.safe_rate[0] > carried)
    assert 1000 < len(failed) < 3000
    assert np.mean(failed) < 0.12
