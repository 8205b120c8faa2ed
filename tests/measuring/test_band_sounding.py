"""Sounding a band: rounds through the core, the answers, the daemon, and the bench."""

import itertools

import numpy as np
import pytest

from irsctl import Bench, Client, ConfigError, solve
from irsctl.config import load_config
from irsctl.errors import BadMessage
from irsctl.feed.probes import decode_answer, encode_answer
from irsctl.meter import MeterError
from irsctl.meter.simulated import room_of
from sim_backend.testbed import Receivers
from tests.daemon.test_sounding import answer_until_decided
from tests.daemon.test_users import assert_replays
from tests.support import bands
from tests.support.harness import (
    call_irsctl,
    make_config,
    serve_instrument,
    served_config,
    write_config,
)
from tests.support.recorded import Daemon
from tests.support.rounds import sound

SURFACE = {"elements": 10, "bits": 1}
EVERY = np.array([*itertools.product([0, 1], repeat=10)])
CHANNEL = np.array([bands.off_grid(user, "nulls", 10, direct=0.3 * user) for user in range(2)]) / 5
SOURCE = "sounding-channel"


def true(patterns, channel=CHANNEL):
    return channel[..., 0] + np.einsum("...n,kfn->...kf", 1 - 2.0 * patterns, channel[..., 1:])


def receivers(turned=True, snr_db=30):
    seeds = itertools.count()
    return lambda pattern: bands.packets(next(seeds), true(pattern), "nulls", snr_db, turned)


def band(scheme="noma", **tables):
    system = {"subcarriers": 64, "scheme": scheme, "objective": "max-min"}
    return {"system": system, "surface": SURFACE, "csi": {"source": SOURCE}} | tables


def assert_true_rates(decision):
    gains = bands.gains_of(decision.patterns, CHANNEL[..., 0], CHANNEL[..., 1:], np.array([1, -1]))
    plan = decision.subcarrier_power_w, decision.subcarrier_share, decision.subcarrier_sic_order
    assert decision.rate == pytest.approx(bands.rates_of(gains, *plan), rel=0.02)
    assert not decision.subcarrier_power_w[:, ~CHANNEL[0].any(axis=1)].any()


@pytest.mark.parametrize(("scheme", "turned"), [("noma", False), ("fdma", True), ("tdma", True)])
def test_a_round_does_as_well_as_knowing_the_channel(scheme, turned):
    tables = make_config(**band(scheme))
    decision, status, _ = sound(load_config(tables), receivers(turned))
    known = solve(CHANNEL[None, ..., 0], CHANNEL[None, ..., 1:], tables)
    assert_true_rates(decision)
    assert min(decision.rate) > 0.99 * known.rate.min()
    assert (status["doubts"], status["fallbacks"]) == ([], 0)
    assert status["round_probes"] <= (75 if turned else 21)


def test_a_silent_receiver_and_late_readings_are_doubted():
    config, read = load_config(make_config(**band(sounding={"probes_per_group": 2}))), receivers()
    _, status, _ = sound(config, lambda pattern: read(pattern) * [[1], [np.nan]])
    assert [doubt[:7] for doubt in status["doubts"]] == ["user 1:"]
    assert "missing" in status["doubts"][0]
    shown = [EVERY[0]]
    _, status, _ = sound(config, lambda pattern: shown.append(pattern) or read(shown[-2]))
    assert "1 probe late" in status["doubts"][0]


@pytest.mark.parametrize(
    ("tables", "remedy"),
    [
        ({"csi": {"source": "sounding-power"}}, "sounding-channel"),
        ({"sounding": {"mode": "track"}}, "rounds"),
        ({"meter": {"driver": "iq", "connect": ["ipc://a", "ipc://b"]}}, "only powers"),
    ],
)
def test_what_cannot_work_over_a_band_is_refused(tables, remedy):
    with pytest.raises(ConfigError, match=remedy):
        load_config(make_config(**band(**tables)))


def test_answers_carry_a_pair_for_each_subcarrier():
    for given, expected in [
        ([[1j, 2, 3], None], [[1j, 2, 3], [np.nan] * 3]),
        ([1j, np.nan, 3], [[1j, np.nan, 3]]),
        (None, [[np.nan] * 3]),
    ]:
        frame = encode_answer(1, {"channel": given}, SOURCE, len(expected), 3)
        found = decode_answer(frame, SOURCE, len(expected), 0, 3).reading
        np.testing.assert_array_equal(found, np.array(expected, complex))
    with pytest.raises(ValueError, match=r"shape \(2, 3\)"):
        encode_answer(1, {"channel": np.ones((3, 2))}, SOURCE, 2, 3)
    with pytest.raises(BadMessage, match="of 3 "):
        decode_answer(b'{"probe": 1, "channel": [[1, 0], [1, 0]]}', SOURCE, 2, 0, 3)


def test_the_daemon_sounds_a_band_and_its_recording_replays_and_fits(tmp_path):
    config, read = served_config(**band(sounding={"check_s": 0.01})), receivers()
    record, log = tmp_path / "run.irsrec", tmp_path / "log.npz"
    with (
        Daemon(tmp_path / "a.toml", config, "--record", record) as daemon,
        Client(config) as client,
    ):
        daemon.next("status")

        def reply(number, pattern):
            client.answer(number, channel=read(pattern))

        assert_true_rates(decision := answer_until_decided(client, reply))
        for _ in range(2):  # checks of the decision
            reply(*client.next_probe())
        daemon.decisions(1)
        status = client.status()
        assert status["sounding"]["power_dbm"] == pytest.approx(decision.gain_db, abs=0.2)
        assert (status["doubts"], status["sounding"]["power_drops"]) == ([], 0)
    assert_replays(record, daemon)
    assert call_irsctl("replay", record, "--export-probes", log).returncode == 0
    fitted = call_irsctl("fit", log, "-c", daemon.path, "-o", tmp_path / "fit.npz")
    assert (fitted.returncode, fitted.stdout.count("turned")) == (0, 2)


def test_the_simulated_testbed_turns_its_packets_only_if_told_to():
    def turns(**flaws):
        config = load_config(make_config(**band(sim={"readings": flaws, "probe_noise_db": 0})))
        answer = Receivers(room_of(config)._receiver, 0, 0).read(np.ones((2, 64), complex))
        values = np.array(answer["channel"]) @ [1, 1j]
        assert abs(values) == pytest.approx(1)
        return abs(np.angle([values[0, 32], values[0, 33] / values[0, 32]])) > 1e-3

    assert turns().tolist() == [False, False]
    assert turns(random_phase=True).tolist() == [True, False]
    assert turns(timing_samples=2).tolist() == [False, True]


def test_optimize_reads_an_analysers_trace_and_its_log_resumes_and_fits(tmp_path, resources):
    def trace():
        return true(bench._surface.acknowledged, CHANNEL[:1]).ravel().view(float)

    meter = {"driver": "scpi", "resource": serve_instrument(resources, trace)}
    meter |= {"query": "INIT;*WAI;:CALC:DATA? SDAT", "retries": 0}
    config = make_config(system={"users": 1, "subcarriers": 64}, surface=SURFACE, meter=meter)
    log, rates = tmp_path / "log.csv", np.log2(1 + 1e11 * abs(true(EVERY)[:, 0]) ** 2).mean(axis=1)
    with Bench(config) as bench:
        found = bench.optimize(log)
        assert found.patterns[0].tolist() in EVERY[rates > 0.999 * rates.max()].tolist()
        assert found.cascaded == pytest.approx(CHANNEL[:1, :, 1:], abs=1e-10)
        resumed = bench.optimize(log, resume=True)
        assert (resumed.patterns == found.patterns).all()
        assert resumed.run["result"]["readings"] == 4 + 8  # old rows, and a new confirmation
        with pytest.raises(ConfigError, match="narrowband"):
            bench.optimize(minimize=True)
    path = write_config(tmp_path / "lab.toml", config)
    assert call_irsctl("fit", log, "-c", path, "-o", tmp_path / "fit.npz").returncode == 0
    assert np.load(tmp_path / "fit.npz")["cascaded"][0] == pytest.approx(found.cascaded, abs=1e-10)
    config["system"]["subcarriers"] = 51
    with Bench(config) as bench, pytest.raises(MeterError, match="128 numbers; expected 102"):
        bench.optimize()
