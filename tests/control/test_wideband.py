"""One pattern for a band of subcarriers: the power rules, the search, the controller and solve."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest

from irsctl import ConfigError, Controller, solve
from irsctl.model.plan import Objective
from irsctl.solvers.allocation import RATES, VALUE, allocation_table, band_tables
from tests.support import oracles
from tests.support.bands import convex_optimum, gains_of, multipath, rates_of
from tests.support.harness import make_config

SCHEMES = "noma", "tdma", "fdma"
WATT = {"average_power_dbm": 30, "peak_power_dbm": 33}
WIDE_OPTIMA = {"noma": 9.950, "tdma": 8.198, "fdma": 8.873}


def config_for(h, cascaded, bits, **system):
    size = {"users": h.shape[1], "subcarriers": h.shape[2] if h.ndim == 3 else 1}
    surface = {"elements": cascaded.shape[-1], "bits": bits}
    return make_config(system=WATT | size | system, surface=surface)


def objective_of(scheme, weights, price=0.0, least=(), max_min=False):
    nats = price * math.log(2)
    return Objective(
        scheme == "noma", tuple(weights), nats, 1.0, tuple(least), max_min, scheme == "tdma"
    )


def checked_rates(decision, h, cascaded, bits):
    """Work a decision's rates out anew, and hold its figures against each other."""
    gains = gains_of(decision.patterns, h, cascaded, oracles.reflections({"bits": bits}))
    power_w, share = decision.subcarrier_power_w, decision.subcarrier_share
    rates = rates_of(gains, power_w, share, decision.subcarrier_sic_order)
    assert decision.rate == pytest.approx(rates, abs=1e-9)
    assert decision.power_w == pytest.approx(power_w.sum(axis=1))
    assert decision.gain_db == pytest.approx(10 * np.log10(gains.mean(axis=1) * oracles.NOISE_W))
    return rates


def solved_rates(solution, h, cascaded, bits):
    gains = gains_of(solution.patterns, h, cascaded, oracles.reflections({"bits": bits}))
    orders = solution.subcarrier_sic_order
    states = zip(gains, solution.subcarrier_power_w, solution.subcarrier_share, strict=True)
    rates = [
        rates_of(*state, None if orders is None else orders[i]) for i, state in enumerate(states)
    ]
    assert solution.rate == pytest.approx(np.array(rates), abs=1e-9)
    return np.array(rates)


@pytest.fixture(scope="module")
def wide():
    with np.load(Path(__file__).parents[1] / "data" / "wide.npz") as case:
        return case["h"], case["cascaded"]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_power_rules_match_a_conic_solver(scheme):
    rng = np.random.default_rng(0)
    for users, kind, load in itertools.product((2, 5), ("fading", "flat", "twins"), (0.8, 4)):
        gains = rng.exponential(size=(users, 4)) * 10 ** rng.uniform(0, 2.5, (users, 1))
        gains = {"fading": gains, "flat": gains[:, [0] * 4], "twins": gains[[0] * users]}[kind]
        weights, price = rng.uniform(0.5, 2, users), 10 ** rng.uniform(-1, 0.3)
        least = load * rng.random(users) * np.log2(1 + gains.mean(axis=1)) / users
        order = np.argsort(-gains.T, axis=1, kind="stable")[:, ::-1] if scheme == "noma" else None

        def found(*objective, gains=gains, order=order, weights=weights):
            _, (_, (power_w,), (share,), *_) = band_tables(
                gains[None], objective_of(scheme, weights, *objective)
            )
            assert power_w.sum() <= 1 + 1e-12
            return rates_of(gains, power_w, share, order), power_w.sum()

        def worth(rates, power, t, weights=weights, price=price):
            return weights @ rates - price * power

        best = convex_optimum(scheme, gains, 1, worth)
        assert worth(*found(price), 0) == pytest.approx(best, rel=1e-6)
        rates, fair = found(0, least)[0], found(0, least, True)[0]
        if (scale := convex_optimum(scheme, gains, 1, lambda r, p, t: t, rise=least)) < 1:
            assert [*rates, *fair] == pytest.approx([*scale * least] * 2, rel=5e-4)
            continue
        assert (np.minimum(rates, fair) >= least).all()
        best = convex_optimum(scheme, gains, 1, lambda r, p, t, w=weights: w @ r, least)
        assert weights @ rates == pytest.approx(best, rel=5e-4)
        best = convex_optimum(scheme, gains, 1, lambda r, p, t: t, least, weights)
        assert (fair / weights).min() == pytest.approx(best, rel=5e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e-6, 1, 1e12, 1e100])
def test_any_gains_give_a_finite_allocation_within_the_peak(scheme, scale):
    rng = np.random.default_rng(1)
    gains = scale * rng.exponential(size=(30, 3, 5)) * 10 ** rng.uniform(-6, 0, (30, 3, 1))
    gains[rng.random(gains.shape) < 0.3], gains[0], gains[1, 0] = 0, 0, 0
    for objective in (1e-280,), (1.0,), (0, [1] * 3), (0, [0, 1, 0], True):
        table, (_, power_w, share, *_) = band_tables(
            gains, objective_of(scheme, [1, 2, 3], *objective)
        )
        assert np.isfinite(table).all()
        assert (power_w >= 0).all()
        assert not power_w[gains == 0].any()
        assert (power_w.sum(axis=(1, 2)) <= 1 + 1e-12).all()
        assert share.sum(axis=1) == pytest.approx(3 if scheme == "noma" else 1)
        if objective == (1e-280,):
            assert power_w[2:].sum(axis=(1, 2)) == pytest.approx(1)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "system",
    [{}, {"constraints": "per-state", "min_rate": 1, "switch_margin": 0}],
    ids=["average", "per-state"],
)
def test_a_flat_channel_gives_the_narrowband_rates(scheme, system):
    h, cascaded = (values[:, :, 0] for values in multipath(2, 12, 2, 1, 12, taps=1))
    flat = h[..., None].repeat(5, axis=2), cascaded[:, :, None].repeat(5, axis=2)
    narrow, broad = (
        solve(*csi, config_for(*csi, 2, scheme=scheme, **system)) for csi in [(h, cascaded), flat]
    )
    assert broad.rate.sum() == pytest.approx(narrow.rate.sum(), rel=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("users", "elements", "bits"), [(1, 9, 1), (3, 4, 2)])
def test_small_surfaces_match_brute_force(scheme, users, elements, bits):
    h, cascaded = multipath(3, 12, users, 4, elements, taps=3)
    reflection = oracles.reflections({"bits": bits})
    every = np.array(list(itertools.product(range(2**bits), repeat=elements)))[:, None]
    system = {"scheme": scheme, "constraints": "per-state", "switch_margin": 0}
    system |= {"priority": [1, 1.3, 1.6][:users]}
    objective = objective_of(scheme, system["priority"], 0, [0] * users)
    values = np.array(
        [
            allocation_table(gains_of(every, *state, reflection), objective)[:, VALUE]
            for state in zip(h, cascaded, strict=True)
        ]
    )
    best = values.max(axis=1).sum()
    assert values.mean(axis=1).sum() < 0.9 * best
    for solver, share in ("fast", 0.998), ("exhaustive", 1 - 1e-9):
        controller = Controller(config_for(h, cascaded, bits, solver=solver, **system))
        rates = [
            checked_rates(controller.decide(*state), *state, bits)
            for state in zip(h, cascaded, strict=True)
        ]
        assert np.sum(rates, axis=0) @ system["priority"] >= share * best


@pytest.mark.parametrize("scheme", SCHEMES)
def test_solve_reaches_the_reference_figures(wide, scheme):
    solution = solve(*wide, config_for(*wide, 2, scheme=scheme, min_rate=2.6))
    rates, spent = solved_rates(solution, *wide, 2).mean(axis=0), solution.power_w.sum(axis=1)
    assert rates.sum() >= 0.995 * WIDE_OPTIMA[scheme]
    assert rates.min() >= 0.999 * 2.6
    assert spent.mean() <= 1
    assert spent.max() <= 10**0.3 * (1 + 1e-12)
    assert (solution.sic_order == -1).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_controller_reaches_the_reference_figures(wide, scheme):
    controller = Controller(config_for(*wide, 2, scheme=scheme, min_rate=2.6))
    states = list(zip(*wide, strict=True))
    decisions = [controller.decide(*state) for state in states * 30]
    for decision, state in zip(decisions[-100:], states, strict=True):
        checked_rates(decision, *state, 2)
    rates = np.mean([decision.rate for decision in decisions[-1000:]], axis=0)
    assert rates.sum() >= 0.99 * WIDE_OPTIMA[scheme]
    assert rates.min() >= 0.98 * 2.6
    assert oracles.worst_overspend([sum(d.power_w) for d in decisions], 1) <= 100
    assert (decisions[0].sic_user, decisions[0].sic_order) == (None, None)
    arbitrary = gains_of(np.zeros((1, 32), int), *wide, oracles.reflections({"bits": 2}))
    table = allocation_table(arbitrary, objective_of(scheme, [1] * 3, 0, [2.6] * 3))
    assert table[:, RATES].sum(axis=1).mean() < 0.9 * WIDE_OPTIMA[scheme]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("system", [{}, {"adjustment": "one-time", "block_states": 4}], ids=str)
def test_max_min_evens_the_rates_and_null_subcarriers_get_nothing(scheme, system):
    h, cascaded = multipath(4, 12, 3, 8, 8)
    h[:, :, [0, 5]], cascaded[:, :, [0, 5]] = 0, 0
    for constraints in "average", "per-state":
        system = system | {"objective": "max-min", "constraints": constraints}
        config = config_for(h, cascaded, 1, scheme=scheme, priority=[1, 2, 1], **system)
        solution = solve(h, cascaded, config)
        rates = solved_rates(solution, h, cascaded, 1).mean(axis=0) / [1, 2, 1]
        assert rates == pytest.approx(rates.min(), rel=2e-3)
        assert not solution.subcarrier_power_w[:, :, [0, 5]].any()
        controller = Controller(config)
        for state in zip(h, cascaded, strict=True):
            checked_rates(decision := controller.decide(*state), *state, 1)
            assert not decision.subcarrier_power_w[:, [0, 5]].any()


def test_a_still_band_holds_its_pattern_through_noise():
    (h,), (cascaded,) = csi = multipath(5, 1, 2, 16, 64, rays=True)
    config = config_for(*csi, 1, constraints="per-state", min_rate=3)
    controller, rng, patterns = Controller(config), np.random.default_rng(0), []
    for _ in range(100):
        noise = 10 ** (-30 / 20) * (rng.normal(size=(*cascaded.shape, 2)) @ [1, 1j]) / np.sqrt(2)
        decision = controller.decide(h, cascaded * (1 + noise))
        patterns.append(decision.patterns)
        assert min(decision.rate) >= 3
    assert np.diff(patterns, axis=0).any(axis=(1, 2)).sum() <= 2


def test_prediction_and_the_safe_rate_work_over_a_band():
    rng = np.random.default_rng(6)
    paths = np.concatenate([x.reshape(12, 2, 4, -1) for x in multipath(6, 12, 2, 4, 8)], axis=-1)
    doppler = 0.06 * np.cos(2 * np.pi * rng.random(12))  # turns per millisecond
    csi = np.tensordot(np.exp(2j * np.pi * np.outer(np.arange(404), doppler)), paths, 1) / 12**0.5
    carried, reflection = [], oracles.reflections({"bits": 2})
    for ahead_ms in 1e-3, 4:
        config = config_for(csi[..., 0], csi[..., 1:], 2, outage=0.1, constraints="per-state")
        controller, rates, safe = Controller(config | {"csi": {"predict_ms": ahead_ms}}), [], []
        for ms, (state, later) in enumerate(zip(csi, csi[4:], strict=False)):
            decision = controller.decide(state[..., 0], state[..., 1:], time_ns=(ms + 1) * 10**6)
            gains = gains_of(decision.patterns, later[..., 0], later[..., 1:], reflection)
            powers = decision.subcarrier_power_w, decision.subcarrier_share
            rates.append(rates_of(gains, *powers, decision.subcarrier_sic_order))
            safe.append(decision.safe_rate)
        carried.append(np.mean(rates[100:]))
    assert carried[1] > 1.2 * carried[0]
    assert np.mean(np.greater(safe, rates)[100:]) < 0.13
    assert np.mean(safe[100:]) > 0.75 * carried[1]


def test_one_user_may_leave_out_the_axis_of_users():
    h, cascaded = multipath(7, 2, 1, 3, 4)
    config = config_for(h, cascaded, 1, constraints="per-state")
    rate = solve(h, cascaded, config).rate
    assert solve(h[:, 0], cascaded[:, 0], config).rate == pytest.approx(rate)
    assert solve(h[0, 0], cascaded[0, 0], config).rate == pytest.approx(rate[:1])
    assert Controller(config).decide(h[0, 0], cascaded[0, 0]).rate == pytest.approx(rate[0])


@pytest.mark.parametrize(
    ("configured", "shape", "complaint"),
    [
        (8, (2, 52), "52 subcarriers, but system.subcarriers = 8"),
        (8, (2,), "1 subcarrier, but system.subcarriers = 8"),
        (8, (3, 8), "3 users, but system.users = 2"),
        (1, (2, 52), "system.subcarriers = "),
    ],
)
def test_csi_for_another_band_names_the_key(configured, shape, complaint):
    config = make_config(system={"subcarriers": configured}, surface={"elements": 4})
    h, cascaded = np.ones(shape), np.ones((*shape, 4))
    with pytest.raises(ValueError, match=complaint):
        Controller(config).decide(h, cascaded)
    with pytest.raises(ValueError, match=complaint):
        solve(h[None], cascaded[None], config)


@pytest.mark.parametrize(
    ("system", "complaint"),
    [
        ({"subcarriers": 4097}, "1 to 4096"),
        ({"subcarriers": 1024}, "at most 1023 with 2 users and 4096 elements.*64 MiB"),
        ({"subcarriers": 64, "adjustment": "one-time"}, "at most 15 with 4096 elements and 64"),
        ({"subcarriers": 2, "solver": "srocr"}, "srocr is narrowband"),
    ],
)
def test_a_band_that_cannot_be_served_is_refused_with_the_limit(system, complaint):
    with pytest.raises(ConfigError, match=complaint):
        Controller(make_config(system=system, surface={"elements": 4096, "bits": 1}))


def test_many_subcarriers_give_what_a_few_of_the_same_band_give():
    h, cascaded = multipath(8, 3, 2, 600, 24, rays=True)
    few = h[:, :, ::20], cascaded[:, :, ::20]
    comb = [values * (np.arange(600) % 20 == 7)[:, None] for values in (h[..., None], cascaded)]
    system = {"constraints": "per-state", "objective": "max-min", "scheme": "fdma"}
    whole, sampled = (solve(*csi, config_for(*csi, 2, **system)) for csi in [(h, cascaded), few])
    assert whole.rate.sum() == pytest.approx(sampled.rate.sum(), rel=0.01)
    sparse = solve(comb[0][..., 0], comb[1], config_for(h, cascaded, 2, **system, noise_dbm=-77))
    assert 20 * sparse.rate.sum() == pytest.approx(whole.rate.sum(), rel=0.01)
