"""Sounding through the running daemon, its sockets and a simulated board."""

import json

import numpy as np
import pytest

from irsctl import Client, ConfigError
from irsctl.config import load_config
from irsctl.errors import BadMessage
from irsctl.feed.csi_format import decode_csi
from irsctl.feed.probes import decode_answer, encode_answer
from irsctl.model.channel import Size
from tests.support import oracles
from tests.support.harness import PATIENCE_S, binary_csi, make_config, served_config, status_when

SMALL = {"elements": 5, "bits": 1}
H, CASCADED = (a[0].astype(complex) for a in oracles.rayleigh_case(7, 1, 5, [-115] * 2, [-115] * 2))


def received(pattern, cascaded=CASCADED):
    return H + cascaded @ (1 - 2.0 * np.asarray(pattern))


def answer_until_decided(client, reply):
    while True:
        try:
            return client.receive(timeout_s=0)
        except TimeoutError:
            reply(*client.next_probe(timeout_s=PATIENCE_S))


def assert_best_and_true(decision, cascaded=CASCADED):
    reflection = np.array([1, -1])
    best = max(map(oracles.best_two_state_gain, H, cascaded, [reflection] * 2))
    assert sum(decision.rate) == pytest.approx(np.log2(1 + 0.1 * best / 1e-12), abs=1e-5)
    np.testing.assert_allclose(
        decision.rate, oracles.rates_of(decision, H, cascaded, reflection), atol=1e-6
    )


def test_the_loop_ends_near_the_best_pattern_of_a_board(plug_in, serve):
    board = plug_in("opensourceris")
    surface = board.keys | {"elements": None, "bits": None, "carrier_ghz": 5.53, "group": [8, 1]}
    csi = {"source": "sounding-power", "probe_power_dbm": 10}
    client = serve(surface=surface, csi=csi, sounding={"check_s": 0.01}).client
    h, cascaded = (a[0] for a in oracles.rayleigh_case(0, 1, 256, [-300] * 2, [-125, -140]))
    reflection = oracles.reflections({"states": [[-5.11, -170.1], [-1.82, 9.3]]})
    rng, probes = np.random.default_rng(0), set()

    def gains_db():
        return 20 * np.log10(np.abs(h + cascaded @ reflection[board.pattern]))

    def reply(number, pattern):
        assert pattern.tolist() == board.pattern
        probes.add(number)
        client.answer(number, power_dbm=10 + gains_db() + rng.normal(scale=0.1, size=2))

    decision = answer_until_decided(client, reply)
    grouped = cascaded[0].reshape(2, 8, 16).sum(axis=1).ravel()
    best_db = 10 * np.log10(oracles.best_two_state_gain(h[0], grouped, reflection))
    assert len(probes) <= 160
    assert (decision.surface, decision.patterns.tolist()) == ("confirmed", [board.pattern])
    assert best_db - 0.5 < gains_db()[0] < best_db + 0.01
    assert decision.rate[0] == pytest.approx(np.log2(1 + 10 ** (gains_db()[0] / 10 + 11)), abs=0.15)
    assert max(client.status()["sounding"]["model_error_db"]) < 3


def test_faulty_answers_never_reach_the_fit(plug_in, launch, raw_feed, resources):
    board = plug_in("native", elements=5, bits=1)
    config = served_config(
        surface=board.keys,
        csi={"source": "sounding-channel"},
        sounding={"timeout_s": 0.1, "check_s": 0.01},
    )
    launch("run", config).await_event("ready")
    client, feed = resources.enter_context(Client(config)), raw_feed(config)
    heard = []

    def send(number, values):
        pairs = [[value.real, value.imag] for value in values]
        feed.send(json.dumps({"probe": number, "channel": pairs}).encode())

    def reply(number, pattern):
        first_time = number not in heard
        heard.append(number)
        step, wrong = len(set(heard)), [1 + 0j, 1 + 0j]
        if first_time and step == 2:
            return  # lost
        if first_time and step == 3:
            return send(number, [complex("inf"), 0j])
        if first_time and step == 5:
            board.do("reboot")
            return send(number, wrong)
        send(number - 1, wrong)
        send(number + 1, wrong)
        send(number, received(pattern))
        send(number, wrong)

    assert_best_and_true(answer_until_decided(client, reply))
    status = client.status()
    assert status["rejected"] == 1
    assert status["sounding"]["model_error_db"] == [0, 0]
    assert status["sounding"]["repeated"] >= 2
    assert status["sounding"]["voided"] >= 1
    assert status["sounding"]["ignored"] > 20


@pytest.mark.parametrize("trigger", ["interval", "drop"])
def test_it_sounds_again(serve, trigger):
    settings = {"check_s": 0.01, "interval_s": 0.1 if trigger == "interval" else 1000}
    client = serve(surface=SMALL, csi={"source": "sounding-power"}, sounding=settings).client
    channel = [CASCADED]

    def reply(number, pattern):
        client.answer(number, power_dbm=20 * np.log10(np.abs(received(pattern, channel[0]))))

    first = answer_until_decided(client, reply)
    assert_best_and_true(first)
    if trigger == "drop":
        channel[0] = CASCADED * [1, -1, 1, -1, 1]
    second = answer_until_decided(client, reply)
    assert_best_and_true(second, channel[0])
    assert (first.seq, second.seq) == (0, 1)
    status = status_when(client, lambda status: status["feed"] == "stale")
    assert status["sounding"]["power_drops"] == (trigger == "drop")
    with pytest.raises(ConfigError, match=r"Client\.answer"):
        client.send(H, CASCADED)
    with pytest.raises(ValueError, match="give power_dbm and nothing else"):
        client.answer(1, channel=H)


def test_the_simulated_testbed_answers_probes(launch, tmp_path):
    config = served_config(
        surface=SMALL | {"driver": "native", "port": str(tmp_path / "port")},
        csi={"source": "sounding-channel"},
        sim={"probe_drift_deg": 30},
        sounding={"interval_s": 0},
    )
    sim = launch("sim", config, "--states", 3)
    sim.await_event("ready")
    launch("run", config)
    status, output = sim.finish()
    rates, _goodput = (line for line in output.splitlines() if line.startswith("Simulated"))
    planned, realised = map(float, rates.split()[1:3])
    assert status == 0
    assert planned == pytest.approx(realised, abs=0.15)


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (b"", "empty"),
        (b'{"probe": 1, "power_dbm": [Infinity, 0]}', "no NaN or Infinity"),
        (b'{"probe": 1, "power_dbm": ["-60", 0]}', "other than numbers"),
        (b'{"probe": 1.5, "power_dbm": [0, 0]}', "probe must be a whole number"),
        (b'{"probe": 1, "power_dbm": [null, 1e9]}', "above 1000"),
        (b'{"probe": 1, "power_dbm": [-60]}', "CSI for 1 user, but system.users = 2"),
        (b'{"probe": 1, "power_dbm": [1e9, 0]}', "above 1000"),
        (b'{"probe": true, "power_dbm": [0, 0]}', "probe must be a whole number"),
        (b'{"probe": 1, "channel": [[0, 0], [0, 0]]}', 'no "power_dbm"'),
        (binary_csi(H[None], CASCADED[None]), 'csi.source = "sounding-power"'),
    ],
)
def test_a_bad_answer_is_refused_with_its_cause(frame, cause):
    with pytest.raises(BadMessage, match=cause):
        decode_answer(frame, "sounding-power", 2, 0)


@pytest.mark.parametrize(
    ("key", "text", "missed"),
    [
        ("power_dbm", "[null, -60]", [True, False]),
        ("power_dbm", "[-60, NaN]", [False, True]),
        ("power_dbm", '[-Infinity, "_NaN_"]', [True, True]),
        ("power_dbm", "null", [True, True]),
        ("power_dbm", "null", [True]),
        ("channel", "[null, [1e-3, 0]]", [True, False]),
        ("channel", "[[0, 1e-3], [null, null]]", [False, True]),
        ("channel", "[null, null]", [True]),
        ("channel", "[null]", [True]),
    ],
)
def test_a_missed_reading_may_be_written_in_any_usual_way(key, text, missed):
    source = "sounding-" + key.removesuffix("_dbm")
    answer = decode_answer(f'{{"probe": 1.0E+6, "{key}": {text}}}'.encode(), source, len(missed), 0)
    assert answer.probe == 1_000_000
    np.testing.assert_allclose(abs(answer.reading), np.where(missed, np.nan, 1e-3))
    for nothing in None, np.nan:
        values = [nothing if lost else 1 for lost in missed]
        frame = encode_answer(1, {key: values if len(values) > 1 else nothing}, source, len(missed))
        assert np.isnan(decode_answer(frame, source, len(missed), 0).reading).tolist() == missed


def test_csi_takes_whole_numbers_as_matlab_writes_them():
    frame = b'{"seq": 1.0E+6, "time_ns": 1.5E+18, "h": [1, 0], "cascaded": [[1, 0]]}'
    assert decode_csi(frame, Size(1, 1))[:2] == (10**6, 15 * 10**17)


def test_too_many_groups_are_refused():
    with pytest.raises(ConfigError, match=r"surface\.group.*at most 1024"):
        load_config(make_config(surface={"elements": 2048}, csi={"source": "sounding-power"}))
