"""Decisions for a rate table and imperfect SIC: from `Controller`, `solve` and the daemon."""

import csv
import itertools
import json
import math
from dataclasses import asdict

import numpy as np
import pytest

from irsctl import ConfigError, Controller, RateOutOfReach, solve
from sim_backend.judge import Modem, delivered_rates, realised_rates
from tests.support import radios
from tests.support.bands import multipath
from tests.support.harness import binary_csi, call_irsctl, make_config, served_config, write_config
from tests.support.moving import DELAY_MS, fading, feed, scored
from tests.support.recorded import Daemon, irsctl

MCS = [list(row) for row in radios.MCS]
REAL, MODEM = {"mcs": MCS, "sic_residual_db": -20}, Modem(MCS, -20)
SURFACE = {"elements": 4, "bits": 1}
# With these, a gain of 1 is an SNR of 0 dB at the average power.
UNITS = {"noise_dbm": 30, "average_power_dbm": 30, "peak_power_dbm": 33}


def config_of(scheme="noma", real=True, **system):
    radio = (REAL if scheme == "noma" else {"mcs": MCS}) if real else {}
    radio = radio | {"peak_per": "slot"} if scheme == "tdma" else radio
    return make_config(system=UNITS | radio | {"scheme": scheme} | system, surface=SURFACE)


def states_of(seed, count, subcarriers=1, snr_db=(24, 18)):
    h, cascaded = multipath(seed, count, len(snr_db), subcarriers, 4, 3, 0)
    size = 10 ** (np.array(snr_db)[:, None] / 20)
    h, cascaded = (
        h / np.abs(h).std() * size / 4,
        cascaded / np.abs(cascaded).std() * size[..., None] / 8,
    )
    return (h, cascaded) if subcarriers > 1 else (h[..., 0], cascaded[..., 0, :])


def gains_under(patterns, h, cascaded):
    signs = np.broadcast_to(1 - 2.0 * np.array(patterns), (len(h), 4))
    return np.abs(h + np.einsum("k...n,kn->k...", cascaded, signs)) ** 2


def assert_can_be_sent(message, h, cascaded):
    """Each row's threshold is met, by a receiver's own steps and by the simulator's judge."""
    gains, order = gains_under(message["patterns"], h, cascaded), message["sic_order"]
    residual = 0.01 * (order is not None)
    if gains.ndim == 1:
        sinr = radios.sinrs(gains, message["power_w"], message["share"], order, residual)
    else:
        cells = (np.array(message[f"subcarrier_{key}"]) for key in ("power_w", "share"))
        sinr = radios.codeword_sinrs(gains, *cells, order, residual)
        assert np.shape(message["subcarrier_rate"]) == gains.shape
    for user, row in enumerate(message["mcs"]):
        if row is None or row < 0:
            assert message["rate"][user] == message["power_w"][user] == 0
        else:
            assert message["sinr_db"][user] == pytest.approx(10 * math.log10(sinr[user]), abs=1e-4)
            assert message["sinr_db"][user] >= MCS[row][0]
            assert message["rate"][user] == MCS[row][1] * message["share"][user]
    assert 0.0 not in delivered_rates(message, realised_rates(message, gains.tolist(), MODEM))


def messages_of(solution, scheme):
    arrays = {
        key: a
        for key, a in vars(solution).items()
        if np.shape(a)[:1] == (len(solution.rate),) and key != "trace" and key != "rate_weights"
    }
    for state in range(len(solution.rate)):
        message = {key: a[state].tolist() for key, a in arrays.items()} | {"scheme": scheme}
        yield message if scheme == "noma" else message | {"sic_order": None}


@pytest.mark.parametrize("scheme", ["noma", "tdma", "fdma"])
@pytest.mark.parametrize("subcarriers", [1, 4])
@pytest.mark.parametrize("constraints", ["average", "per-state"])
def test_every_decision_can_be_sent(scheme, subcarriers, constraints):
    h, cascaded = states_of(0, 16, subcarriers)
    for aim in {"min_rate": 0.6}, {"objective": "max-min"}:
        config = config_of(scheme, subcarriers=subcarriers, constraints=constraints, **aim)
        controller, solution = Controller(config), solve(h, cascaded, config)
        for message, *state in zip(messages_of(solution, scheme), h, cascaded, strict=True):
            assert_can_be_sent(message, *state)
            assert_can_be_sent(asdict(controller.decide(*state)), *state)
        assert solution.rate.mean(axis=0).min() >= 0.6 - 1e-9
        assert solution.power_w.sum(axis=1).mean() <= 1
        assert solution.power_w.sum(axis=1).max() <= 10**0.3


def test_a_flat_band_gets_the_rows_of_one_subcarrier():
    """With a large residual the powers settle slowly, and the best rows lie at the very limit."""
    system = {"sic_residual_db": -10, "constraints": "per-state", "min_rate": 1}
    narrow, wide = (Controller(config_of(subcarriers=count, **system)) for count in (1, 4))
    for h, cascaded in zip(*states_of(7, 40, snr_db=(32, 28)), strict=True):
        flat = h[:, None].repeat(4, 1), cascaded[:, None].repeat(4, 1)
        assert sum(wide.decide(*flat).rate) == sum(narrow.decide(h, cascaded).rate)


def test_the_search_over_a_band_finds_the_rows_of_an_exhaustive_one():
    h, cascaded = states_of(8, 60, 8)
    system = {"subcarriers": 8, "constraints": "per-state", "objective": "max-min"}
    ours, best = (
        solve(h, cascaded, config_of(solver=solver, **system)).rate.min(axis=1)
        for solver in ("fast", "exhaustive")
    )
    assert ours.mean() > 0.995 * best.mean() > 1


def test_under_max_min_a_user_out_of_the_tables_reach_silences_nobody():
    controller = Controller(config_of(objective="max-min"))
    states = zip(*states_of(9, 4000, snr_db=(24, -30)), strict=True)
    rates = [controller.decide(*state).rate for state in states]
    assert np.mean(rates[-500:], axis=0)[0] > 2


def test_the_judge_fails_decisions_that_ignore_the_residual():
    h, cascaded = states_of(1, 1, snr_db=(35, 25))
    system = {"objective": "max-min", "constraints": "per-state"}
    for residual_db, failures in (-10, 0), (None, 1):
        config = config_of(sic_residual_db=residual_db, **system)
        message = asdict(Controller(config).decide(h[0], cascaded[0]))
        gains = gains_under(message["patterns"], h[0], cascaded[0]).tolist()
        realised = realised_rates(message, gains, Modem(MCS, -10))
        assert delivered_rates(message, realised).count(0.0) == failures


@pytest.mark.parametrize("system", [{}, {"min_rate": 1.2}, {"objective": "max-min"}], ids=str)
def test_solve_matches_brute_force_over_every_states_rows(system):
    h, _ = states_of(2, 3)
    options = [np.column_stack(radios.superposed(np.abs(own) ** 2, MCS, 0.01)) for own in h]
    means = np.mean(list(itertools.product(*(o[o[:, 2] <= 10**0.3] for o in options))), axis=1)
    means = means[(means[:, 2] <= 1) & (means[:, :2].min(axis=1) >= system.get("min_rate", 0)), :2]
    rates = solve(h, np.zeros((3, 2, 4)), config_of(**system)).rate.mean(axis=0)
    worth = np.min if "objective" in system else np.sum
    assert worth(rates) == pytest.approx(worth(means, axis=1).max())


def test_the_highest_common_rate_can_be_asked_for():
    h, cascaded = states_of(3, 2)
    with pytest.raises(RateOutOfReach) as refusal:
        solve(h, cascaded, config_of(min_rate=3.9))
    common = refusal.value.common_rate
    assert solve(h, cascaded, config_of(min_rate=common)).rate.mean(axis=0).min() >= common > 1


@pytest.mark.parametrize(("scheme", "min_rate"), [("noma", [4, 0]), ("fdma", 2)])
def test_minimums_that_take_all_of_the_top_row_are_met(scheme, min_rate):
    solution = solve(*states_of(3, 5, snr_db=(50, 50)), config_of(scheme, min_rate=min_rate))
    assert (solution.rate.mean(axis=0) >= np.array(min_rate) * (1 - 1e-9)).all()


def test_a_minimum_above_the_top_row_is_refused_with_what_can_be_met():
    """The common rate takes an integer programme that need never prove its optimum."""
    with pytest.raises(RateOutOfReach) as refusal:
        solve(*states_of(3, 45), config_of(min_rate=[0, 6]))
    assert 1 < refusal.value.common_rate < 4


@pytest.mark.parametrize("mcs", [[[0.5, 2], [1, 5]], [[2, 6], [25, 54]]], ids=["swapped", "Mbit/s"])
def test_a_table_above_shannons_limit_is_warned_of(mcs):
    with pytest.warns(RuntimeWarning, match=r"Shannon's limit: system.mcs\[0\]"):
        Controller(config_of(mcs=mcs))


def test_solve_with_a_residual_alone_lies_between_perfect_sic_and_none():
    h, cascaded = states_of(4, 30, snr_db=(25, 10))
    system = {"real": False, "objective": "max-min"}
    levels = []
    for residual_db in None, -100, -15, -1:
        solution = solve(h, cascaded, config_of(sic_residual_db=residual_db, **system))
        for message, *state in zip(messages_of(solution, "noma"), h, cascaded, strict=True):
            gains = gains_under(message["patterns"], *state).tolist()
            realised = realised_rates(message, gains, Modem(None, residual_db))
            assert message["rate"] == pytest.approx(realised)
        levels.append(solution.rate.mean(axis=0).min())
    assert levels[1] == pytest.approx(levels[0], rel=2e-3)
    assert 0.97 * levels[0] > levels[2] > 0.99 * levels[3]


@pytest.mark.parametrize("residual_db", [None, -20])
def test_a_safe_rate_over_a_band_can_be_cancelled_as_one_codeword(residual_db):
    system = {"subcarriers": 16, "objective": "max-min", "constraints": "per-state"}
    system |= {"real": False, "sic_residual_db": residual_db}
    failures = []
    for outage in 0.5, None:
        for (h,), (cascaded,) in (states_of(seed, 1, 16, (22, 22)) for seed in range(5)):
            controller = Controller(config_of(outage=outage, **system))
            *_, decision = (controller.decide(h, cascaded, time_ns=n) for n in range(1, 5))
            gains, power_w = (
                gains_under(decision.patterns, h, cascaded),
                decision.subcarrier_power_w,
            )
            orders = [decision.sic_order] if outage else [(0, 1), (1, 0)]
            residual = 0.01 * bool(residual_db)
            sinr = [
                radios.codeword_sinrs(gains, power_w, None, order, residual) for order in orders
            ]
            stated = np.array(decision.safe_rate or decision.rate)
            failures.append((stated > np.log2(1 + np.array(sinr)) + 1e-9).any(axis=1).all())
            assert stated.min() > 1
            assert decision.subcarrier_rate.mean(axis=1) == pytest.approx(decision.rate)
    assert sum(failures[:5]) == 0 < sum(failures[5:])


@pytest.mark.parametrize("scheme", ["noma", "fdma"])
def test_with_an_outage_rows_are_chosen_that_get_through(scheme):
    states = feed(fading(3, "weak", 10), 900, gap_ms=DELAY_MS)
    system = (REAL if scheme == "noma" else {"mcs": MCS}) | {"scheme": scheme, "min_rate": 1}
    bold, safe = scored(states, **system), scored(states, outage=0.1, **system)
    assert 0.05 < safe.outage < 0.12 < 0.4 < bold.outage
    assert safe.goodput > 1.3 * bold.goodput
    assert min(safe.mean(safe.planned_total)) > 0.95


@pytest.mark.parametrize("subcarriers", [1, 4])
def test_the_daemon_sends_rows_and_its_recording_keeps_them(subcarriers, tmp_path, raw_feed):
    system = UNITS | REAL | {"outage": 0.2, "min_rate": 0.6, "subcarriers": subcarriers}
    config, record = served_config(system=system, surface=SURFACE), tmp_path / "run.irsrec"
    h, cascaded = (part.astype(np.complex64) for part in states_of(5, 30, subcarriers))
    band = {"version": 2, "reserved": subcarriers} if subcarriers > 1 else {}
    with Daemon(tmp_path / "c.toml", config, "--record", record) as daemon:
        assert daemon.next("status")["mcs"] == MCS
        sender = raw_feed(config)
        for seq in range(30):
            sender.send(binary_csi(h[[seq // 3]], cascaded[[seq // 3]], seq, seq + 1, **band))
            assert_can_be_sent(message := daemon.next("decision"), h[seq // 3], cascaded[seq // 3])
    result = irsctl("replay", record)
    assert (result.returncode, result.stdout.splitlines()) == (0, daemon.published)
    assert any(any(json.loads(line)["safe_rate"]) for line in daemon.published)
    call_irsctl("replay", record, "--export", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        *_, last = csv.DictReader(file)
    rows = [-1 if row is None else row for row in message["mcs"]]
    assert [int(last[f"mcs_{user}"]) for user in (0, 1)] == rows


def test_the_command_saves_rows_and_prints_only_its_summary(tmp_path):
    h, cascaded = states_of(6, 5)
    np.savez(tmp_path / "in.npz", h=h, cascaded=cascaded)
    config = write_config(tmp_path / "c.toml", config_of())
    result = irsctl("solve", tmp_path / "in.npz", "--config", config, "--out", tmp_path / "out.npz")
    assert result.stdout.startswith("Problem")
    assert "a rate table of 6 rows and a SIC residual of -20 dB" in result.stdout
    with np.load(tmp_path / "out.npz") as saved:
        assert np.array_equal(np.array([*(r for _, r in MCS), 0])[saved["mcs"]], saved["rate"])


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        ({"mcs": []}, "system.mcs = .* expected 1 to 256 rows"),
        ({"mcs": [3, 1.0]}, "rows of .least SINR in dB, bit/s/Hz."),
        ({"mcs": [[3, 1], [6, 1]]}, r"system.mcs\[1\] .* a higher rate than in the row before"),
        ({"mcs": [[3, 1], [3, 2]]}, "a higher SINR"),
        ({"mcs": [[3, 0]]}, r"system.mcs\[0\]"),
        ({"mcs": [[3, 1, 2]]}, r"system.mcs\[0\]"),
        ({"sic_residual_db": 20}, "system.sic_residual_db = 20 .* such as -20"),
        ({"solver": "srocr"}, "system.solver .* system.mcs"),
    ],
)
def test_a_bad_table_or_residual_is_refused_with_the_cause(system, cause):
    with pytest.raises(ConfigError, match=cause):
        Controller(config_of(**system))
