"""The controller as a Python program uses it."""

import copy
import math
import pickle
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsctl import Controller, solve
from irsctl.solvers import allocation, fast, scaling
from tests.support import oracles
from tests.support.harness import make_config

MODES = [(s, a) for s in ("noma", "tdma", "fdma") for a in ("dynamic", "one-time")]
EIGHT_PHASES = oracles.reflections({"bits": 3})


def controller(elements=30, bits=3, **system):
    return Controller(make_config(system=system, surface={"elements": elements, "bits": bits}))


def run(control, h, cascaded, states):
    return [control.decide(h[i % len(h)], cascaded[i % len(h)]) for i in range(states)]


def mean_rate(decisions):
    return np.mean([decision.rate for decision in decisions], axis=0)


def assert_sane(decisions, burst_states=100, peak_w=oracles.PEAK_W):
    numbers = np.array([(*d.power_w, *d.share, *d.rate) for d in decisions])
    assert np.isfinite(numbers).all()
    assert numbers.min() >= 0
    power_w = numbers[:, :2].sum(axis=1)
    assert power_w.max() <= peak_w
    assert oracles.worst_overspend(power_w, oracles.AVERAGE_W) <= burst_states
    # From the start there is no burst, which is what keeps the guarantee across a restart.
    assert (np.cumsum(power_w) <= oracles.AVERAGE_W * np.arange(1, len(power_w) + 1)).all()


@pytest.mark.parametrize(("scheme", "adjustment"), MODES)
def test_decisions_have_the_documented_shape_and_true_rates(scheme, adjustment):
    h, cascaded = oracles.load_case("paper")
    cascaded = cascaded / 10  # FDMA shares a state only if one pattern suits both users
    control = controller(scheme=scheme, adjustment=adjustment, min_rate=1.7, peak_power_dbm=20)
    decisions = run(control, h, cascaded, 1000)
    assert_sane(decisions)
    for i, decision in enumerate(decisions):
        assert decision.seq == i
        assert decision.patterns.shape == (1 + ((scheme, adjustment) == ("tdma", "dynamic")), 30)
        assert sum(decision.share) == pytest.approx(2 if scheme == "noma" else 1)
        expected = oracles.rates_of(decision, h[i], cascaded[i], EIGHT_PHASES)
        assert decision.rate == pytest.approx(expected, abs=1e-9)
    assert {d.sic_user for d in decisions} == ({0, 1} if scheme == "noma" else {None})
    assert any(min(decision.power_w) > 0 for decision in decisions)


def test_one_time_patterns_come_from_the_previous_block():
    h, cascaded = oracles.rayleigh_case(0, 3, 6, [-100, -200], [-105, -200])
    best = oracles.all_gains(h, cascaded, oracles.reflections({"bits": 2})).argmax(axis=-1)[:, 0]
    control = controller(6, 2, adjustment="one-time", block_states=4)
    states = [0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 0]
    patterns = [control.decide(h[i], cascaded[i]).patterns[0] for i in states]
    chosen = [np.ravel_multi_index(pattern, [4] * 6) for pattern in patterns]
    assert chosen == [best[0]] * 8 + [best[1]] * 4 + [best[2]]


@pytest.mark.parametrize(("scheme", "adjustment"), MODES)
def test_zero_channels_get_no_power(scheme, adjustment):
    control = controller(scheme=scheme, adjustment=adjustment, min_rate=1)
    decisions = run(control, np.zeros((1, 2)), np.zeros((1, 2, 30)), 300)
    assert_sane(decisions)
    assert {(*d.power_w, *d.rate) for d in decisions} == {(0, 0, 0, 0)}


@pytest.mark.parametrize(("scheme", "adjustment"), MODES)
def test_equal_channels_give_the_closed_form_and_both_minimum_rates(scheme, adjustment):
    control = controller(scheme=scheme, adjustment=adjustment, min_rate=3)
    decisions = run(control, np.full((1, 2), 1e-5), np.full((1, 2, 30), 1e-6), 3000)
    assert_sane(decisions)
    rate = mean_rate(decisions[1000:])
    power_w = np.mean([sum(decision.power_w) for decision in decisions[1000:]])
    assert power_w == pytest.approx(0.1, rel=0.02)  # the bucket is still filling
    assert rate.sum() == pytest.approx(math.log2(1 + power_w * 4e-5**2 / 1e-12), rel=1e-3)
    assert rate.min() >= 0.98 * 3


@pytest.mark.parametrize("scheme", ["noma", "tdma", "fdma"])
@pytest.mark.parametrize("scale", [1e-320, 1e-160, 1e-45, 1e-20, 1e20, 1e38, 1e160, 1e307])
def test_extreme_scales_give_the_best_pattern_and_its_true_rate(scheme, scale):
    h, cascaded = np.array([2, 1]), np.array([[1, -1, 1j], [0.5, 0.5, 0.5]])
    decisions = run(controller(3, 2, scheme=scheme), [h * scale], [cascaded * scale], 20)
    assert_sane(decisions)
    for decision in decisions:
        assert decision.patterns[0].tolist() == [0, 2, 3] or scale < 1e-150
        snr = Decimal(decision.power_w[0]) * (5 * Decimal(scale)) ** 2 * 10**12
        assert decision.rate == pytest.approx((float((1 + snr).ln()) / math.log(2), 0), abs=1e-9)
    if scale > 1:
        assert decisions[-1].power_w[0] == pytest.approx(0.1, rel=0.05)


@settings(max_examples=60)
@given(
    mode=st.sampled_from(MODES),
    burst_states=st.sampled_from([0, 1, 7, 100]),
    peak_dbm=st.sampled_from([20, 23, 50]),
    min_rate=st.sampled_from([0, 1e-200, 2, 1e6]),
    spells=st.lists(st.tuples(*[st.floats(-325, 305) | st.floats(-2, 2)] * 2), max_size=6),
)
def test_the_power_guarantee_survives_any_channel(mode, burst_states, peak_dbm, min_rate, spells):
    h, cascaded = oracles.rayleigh_case(0, 90, 4, [-100, -105], [-110, -115])
    system = {"burst_states": burst_states, "peak_power_dbm": peak_dbm, "min_rate": min_rate}
    control = controller(4, scheme=mode[0], adjustment=mode[1], block_states=40, **system)
    decisions = run(control, h, cascaded, 10)
    for exponents in spells:
        scale = np.array([10.0**exponent for exponent in exponents])
        decisions += run(control, h * scale, cascaded * scale[:, None], 90)
    assert_sane(decisions, burst_states, 10 ** (peak_dbm / 10 - 3))


@pytest.mark.parametrize(("min_rate", "optimum"), [((2, 2), 4.615), ((0, 2.75), 3.928)])
@pytest.mark.parametrize(
    ("fade", "states"),
    [((1, 0.01), 800), ((1, 0.5), 6000), ((0.01, 0.01), 6000), ((0, 0), 6000), ((1e6, 1e6), 2000)],
)
def test_back_at_the_optimum_within_4000_states(min_rate, optimum, fade, states):
    h, cascaded = oracles.load_case("paper")
    fade = np.array(fade)
    control = controller(scheme="tdma", min_rate=min_rate)
    decisions = run(control, h * fade, cascaded * fade[:, None], states)
    decisions += run(control, h, cascaded, 6000)
    assert_sane(decisions)
    rate = mean_rate(decisions[-2000:])
    assert rate.sum() >= 0.99 * optimum
    assert (rate >= 0.98 * np.array(min_rate)).all()


@pytest.mark.parametrize(
    ("case", "system", "share"),
    [
        ("paper", {"scheme": "tdma", "min_rate": 2, "burst_states": 10**9}, 0.995),
        ("paper", {"noise_dbm": -50, "peak_power_dbm": 40}, 0.955),
        ("paper", {"noise_dbm": -35, "peak_power_dbm": 40}, 0.82),
        ("blocked", {"adjustment": "one-time", "min_rate": 0.5}, 0.992),
    ],
    ids=["a huge bucket", "a peak that can empty it", "the same at -39 dB", "whole blocks for one"],
)
def test_stays_near_the_offline_optimum_in_awkward_settings(case, system, share):
    h, cascaded = (np.concatenate([array] * 5) for array in oracles.load_case(case))
    optimum = solve(h, cascaded, make_config(system=system)).rate.sum(axis=1).mean()
    rate = mean_rate(run(controller(**system), h, cascaded, 15_000)[5000:])
    assert rate.sum() >= share * optimum
    assert rate.min() >= 0.98 * system.get("min_rate", 0)


def test_a_copy_of_a_controller_goes_on_by_itself():
    h, cascaded = oracles.load_case("paper")
    control = controller(min_rate=2)
    run(control, h, cascaded, 50)
    copies = copy.deepcopy(control), pickle.loads(pickle.dumps(control)), control
    first, *others = ([d.rate for d in run(each, h, cascaded, 50)] for each in copies)
    assert others == [first, first]


def test_nothing_compiles_after_construction():
    controller()
    kernels = fast._search, allocation._allocate, scaling._normalise, allocation._mean_power
    surfaces = [{"elements": 1}, {"elements": 4096, "bits": 8}, {"bits": 1}]
    surfaces.append({"bits": None, "states": [[0, 0], [-3, 100], [-1, 200]]})
    for surface in surfaces:
        for scheme, adjustment in MODES:
            system = {"scheme": scheme, "adjustment": adjustment, "block_states": 2, "min_rate": 1}
            config = make_config(system=system, surface=surface)
            h, c = oracles.rayleigh_case(0, 3, config["surface"]["elements"], [-99] * 2, [-130] * 2)
            c = np.asfortranarray(c)
            c.flags.writeable = False
            assert_sane(run(Controller(config), h, c, 3))
    for users in 1, 5:
        run(controller(users=users, min_rate=1), np.ones((1, users)), np.ones((1, users, 30)), 3)
    assert [len(kernel.signatures) for kernel in kernels] == [1, 1, 1, 1]


@pytest.mark.parametrize(
    ("h", "cascaded", "complaint"),
    [
        (np.ones(3), np.ones((3, 30)), r"h has shape \(3,\)"),
        (np.ones(2), np.ones((30, 2)), r"cascaded has shape \(30, 2\); expected \(2, 30\)"),
        (np.ones((5, 2)), np.ones((5, 2, 30)), "expected one state"),
        ([1, np.nan], np.ones((2, 30)), r"h\[1\] is not finite"),
    ],
)
def test_bad_states_are_refused_and_change_nothing(h, cascaded, complaint):
    control = controller()
    with pytest.raises(ValueError, match=complaint):
        control.decide(h, cascaded)
    assert control.decide(np.ones(2), np.ones((2, 30))).seq == 0
