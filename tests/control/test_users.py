"""One user to sixteen: the power rules, the search, the multipliers, and still channels."""

import math

import numpy as np
import pytest

from irsctl import ConfigError, Controller
from irsctl.model.plan import Objective
from irsctl.solvers.allocation import VALUE, allocation_table
from tests.solvers.test_solver import allocation_for
from tests.support import many_users, oracles
from tests.support.harness import make_config
from tests.support.large_surfaces import as_blocks, solver_for

SCHEMES = "noma", "tdma", "fdma"
TWO_BITS = oracles.reflections({"bits": 2})


def controller(users, elements, bits=2, **system):
    surface = {"elements": elements, "bits": bits}
    return Controller(make_config(system={"users": users} | system, surface=surface))


def draws(counts=(1, 2, 3, 3, 4, 4)):
    """Yield gains, a peak, and weights near those at which the users tie and so share."""
    rng = np.random.default_rng(0)
    for users in counts:
        gain, peak = 10 ** rng.uniform(0, 3, users), rng.uniform(0.2, 2)
        weights = rng.uniform(0.9, 1.1, users) / np.log1p(gain * peak)
        yield rng, gain, peak, weights / weights.min()


def assert_optimal(allocation, peak, value, reference):
    assert min(allocation.power_w) >= 0
    assert sum(allocation.power_w) <= peak * (1 + 1e-14)
    assert value == pytest.approx(reference, rel=1e-5)


@pytest.mark.parametrize("noma", [True, False])
def test_powers_at_a_price_match_a_numerical_optimiser(noma):
    served = []
    for rng, gain, peak, weights in draws((1, 3, 3, 3, 4, 5)):
        price = 10 ** rng.uniform(-1.5, 0)
        found = allocation_for(gain, Objective(noma, tuple(weights), price * math.log(2), peak))

        def value(rate, power, _=None, weights=weights, price=price):
            return weights @ rate - price * power

        best = many_users.numerical_optimum(noma, gain, peak, value)
        assert_optimal(found, peak, value(found.rate, sum(found.power_w)), best)
        served.append(np.count_nonzero(found.power_w))
    assert max(served) >= (3 if noma else 2)


@pytest.mark.parametrize("noma", [True, False])
@pytest.mark.parametrize("max_min", [False, True])
def test_powers_for_a_state_alone_match_a_numerical_optimiser(noma, max_min):
    met = []
    for trial, (rng, gain, peak, weights) in enumerate(draws()):
        least = rng.uniform(0.3, 1, len(gain)) * (14 if trial % 3 == 2 else 1.5) / len(gain)
        found = allocation_for(
            gain, Objective(noma, tuple(weights), 0, peak, tuple(least), max_min)
        )
        rate = np.array(found.rate)
        met.append((rate >= least).all())
        if not met[-1]:
            assert rate / least == pytest.approx(rate[0] / least[0])  # scaled down alike
            value, aim = rate[0] / least[0], (lambda rate, power, t: t, 0, least)
        elif max_min:
            value, aim = (rate / weights).min(), (lambda rate, power, t: t, least, weights)
        else:
            value, aim = weights @ rate, (lambda rate, *_, w=weights: w @ rate, least)
        assert_optimal(found, peak, value, many_users.numerical_optimum(noma, gain, peak, *aim))
    assert 0 < sum(met) < len(met)


@pytest.mark.parametrize("users", [1, 3, 4])
@pytest.mark.parametrize(
    "surface",
    [
        {"elements": 9, "bits": 1},
        {"elements": 3, "bits": 3},
        {"elements": 5, "states": [[-1, 0], [-5, 100], [-2, 230]]},
    ],
    ids=str,
)
def test_the_search_matches_brute_force(users, surface):
    h, cascaded = many_users.fading(1, 25, users, surface["elements"], -125, -105)
    every = oracles.all_gains(h, cascaded, oracles.reflections(surface)).transpose(0, 2, 1)
    blocks, solver = as_blocks(np.dstack((h, cascaded))), solver_for(surface)
    weights, even = tuple(np.linspace(1, 1.8, users)), (1.0,) * users
    for noma in True, False:
        for objective, share in (
            (Objective(noma, weights, 3.0, 0.2), 0.998),
            (Objective(noma, even, 0, 0.1, (0.5,) * users), 0.998),
            (Objective(noma, even, 0, 0.1, (0.0,) * users, True), 0.99),
        ):
            table = allocation_table(every.reshape(-1, users), objective)
            values = table[:, VALUE].reshape(len(h), -1)
            digits = solver.choose_patterns(*blocks, objective)[:, 0].T
            chosen = np.ravel_multi_index(digits, [len(oracles.reflections(surface))] * len(digits))
            best = values.max(axis=1).sum()
            assert values[np.arange(len(h)), chosen].sum() >= share * best
            assert values.mean(axis=1).sum() < 0.8 * best  # a random pattern


@pytest.mark.parametrize("users", [1, 3, 16])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("adjustment", ["dynamic", "one-time"])
@pytest.mark.parametrize("constraints", ["average", "per-state"])
def test_decisions_are_true_and_keep_the_power_guarantee(users, scheme, adjustment, constraints):
    h, cascaded = many_users.fading(0, 60, users, 6, -105, -110)
    h[20], cascaded[20], h[21, 0], cascaded[21, 0] = 0, 0, 0, 0
    h[22], cascaded[22] = h[22, 0], cascaded[22, 0]
    system = {"scheme": scheme, "adjustment": adjustment, "constraints": constraints}
    control = controller(users, 6, min_rate=1 / users, block_states=7, **system)
    decisions = [control.decide(*state) for state in zip(h, cascaded, strict=True)]
    for decision, *state in zip(decisions, h, cascaded, strict=True):
        assert len(decision.patterns) == (
            users if (scheme, adjustment) == ("tdma", "dynamic") else 1
        )
        assert decision.rate == pytest.approx(many_users.rates_of(decision, *state, TWO_BITS))
        gains = many_users.gains_of(decision, *state, TWO_BITS)
        assert 10 ** (np.array(decision.gain_db) / 10) == pytest.approx(gains, rel=1e-9, abs=0)
        assert decision.sic_user == (decision.sic_order[-1] if scheme == "noma" else None)
    power_w = np.array([sum(decision.power_w) for decision in decisions])
    assert power_w.max() <= (oracles.PEAK_W if constraints == "average" else oracles.AVERAGE_W)
    assert (np.cumsum(power_w) <= oracles.AVERAGE_W * np.arange(1, 61)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("objective", ["sum-rate", "max-min"])
@pytest.mark.parametrize("min_rate", [0, 1e-200, 1, 1e6])
def test_a_state_alone_survives_any_scale(scheme, objective, min_rate):
    (h,), (cascaded,) = many_users.fading(0, 1, 3, 4, 0, 0)
    system = {"scheme": scheme, "objective": objective, "min_rate": min_rate}
    control = controller(3, 4, constraints="per-state", priority=[1, 2, 1000], **system)
    for exponents in np.random.default_rng(0).choice([-320, -150, -20, -5, 30, 150, 300], (40, 3)):
        decision = control.decide(h * 10.0**exponents, cascaded * 10.0 ** exponents[:, None])
        numbers = np.array([*decision.power_w, *decision.share, *decision.rate])
        assert np.isfinite(numbers).all()
        assert numbers.min() >= 0
        assert sum(decision.power_w) <= oracles.AVERAGE_W


def mean_rates(control, h, cascaded, learning=10, scored=8):
    passes = [
        [control.decide(*state).rate for state in zip(h, cascaded, strict=True)]
        for _ in range(learning + scored)
    ]
    return np.mean(passes[learning:], axis=(0, 1))


def test_max_min_evens_out_the_rates_by_priority_above_the_minimums():
    h, cascaded = oracles.load_case("four")
    system = {"scheme": "tdma", "average_power_dbm": 30, "peak_power_dbm": 33}
    plain = mean_rates(controller(4, 32, **system), h, cascaded, 2, 2)
    aims = {"objective": "max-min", "priority": [1, 2, 1, 1], "min_rate": [0, 0, 0, 2]}
    fair = mean_rates(controller(4, 32, **system, **aims), h, cascaded)
    assert fair == pytest.approx([fair[0], 2 * fair[0], fair[0], 2], rel=0.02)
    assert fair[0] > 1.3 > 2 * plain.min()


def test_a_priority_raises_the_weighted_sum():
    h, cascaded = oracles.load_case("four")
    priority, system = [1, 1, 1, 3], {"average_power_dbm": 30, "peak_power_dbm": 33}
    plain, weighted = (
        mean_rates(controller(4, 32, scheme="tdma", **system, **more), h, cascaded, 2, 2)
        for more in ({}, {"priority": priority})
    )
    assert weighted @ priority > 1.1 * plain @ priority
    assert weighted.sum() < plain.sum()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("users", [2, 4])
def test_a_still_noisy_channel_keeps_its_pattern_and_its_minimums(scheme, users):
    (h,), (cascaded,) = many_users.fading(3, 1, users, 256, -140, -125, spread_db=4)
    system, rng = {"scheme": scheme, "min_rate": 4 / users}, np.random.default_rng(0)
    best = sum(
        controller(users, 256, 1, constraints="per-state", **system).decide(h, cascaded).rate
    )
    noise = 1 + 10**-1.5 * rng.normal(size=(200, users, 257, 2)) @ [1, 1j] / np.sqrt(2)

    def run(**more):
        control = controller(users, 256, 1, **system, **more)
        decisions = [control.decide(h * error[:, 0], cascaded * error[:, 1:]) for error in noise]
        patterns = np.array([decision.patterns for decision in decisions])
        return decisions, (patterns[1:] != patterns[:-1]).any(axis=(1, 2)).mean()

    decisions, changes = run(constraints="per-state")
    true_rates = [many_users.rates_of(d, h, cascaded, np.array([1, -1])) for d in decisions]
    assert changes <= 0.02 < 0.5 < run(constraints="per-state", switch_margin=0)[1]
    assert np.sum(true_rates, axis=1).mean() >= 0.98 * best
    assert min(min(decision.rate) for decision in decisions) >= 4 / users


def test_no_margin_excuses_a_missed_minimum():
    control = controller(1, 1, 1, constraints="per-state", min_rate=3, switch_margin=1)
    assert control.decide(7e-6, [2e-6]).patterns.tolist() == [[0]]
    assert control.decide(12e-6, [-2e-6]).patterns.tolist() == [[0]]  # worse, but enough
    assert control.decide(7e-6, [-2e-6]).patterns.tolist() == [[1]]


def test_one_user_needs_no_axis_and_other_counts_are_named():
    control = controller(1, 3, priority=2, min_rate=[1])
    bare, listed = (
        control.decide(1e-5, [1e-6, 1e-6j, 0]),
        control.decide([1e-5], [[1e-6, 1e-6j, 0]]),
    )
    assert bare.patterns.tolist() == listed.patterns.tolist()
    assert (bare.sic_order, len(bare.rate)) == ((0,), 1)
    with pytest.raises(ValueError, match=r"CSI for 2 users, but system\.users = 1"):
        control.decide(np.ones(2), np.ones((2, 3)))


@pytest.mark.parametrize(
    ("system", "complaint"),
    [
        ({"users": 17}, "system.users = 17 is not allowed; expected a whole number from 1 to 16"),
        ({"users": 3, "priority": [1, 2]}, "one per user; system.users is 3"),
        ({"priority": [1, 0]}, r"system.priority = \[1, 0\] is not allowed"),
        ({"users": 3, "solver": "srocr"}, "srocr serves two users and not 3"),
    ],
)
def test_settings_that_do_not_fit_the_users_are_refused(system, complaint):
    with pytest.raises(ConfigError, match=complaint):
        Controller(make_config(system=system))
