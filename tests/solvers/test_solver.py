"""The kernels against brute force and a numerical optimiser."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

from irsctl.model.plan import Objective
from irsctl.solvers.allocation import allocation_of
from irsctl.solvers.scaling import normalise
from tests.support import oracles
from tests.support.large_surfaces import LOG_NOISE, solver_for

SURFACES = [
    {"elements": 1, "bits": 8},
    {"elements": 2, "bits": 6},
    {"elements": 4, "bits": 3},
    {"elements": 6, "bits": 2},
    {"elements": 12, "bits": 1},
    {"elements": 10, "states": [[-1.89, 75.4], [-3.19, -16.7]]},
    {"elements": 5, "states": [[-1, 0], [-3, 80], [-9, 100], [-2, 200], [-1, 300]]},
    {"elements": 6, "states": [[-6, 0], [0, 0], [-1, 180]]},  # on one line
    {"elements": 3, "states": [[-2, 10], [-2, 10]]},  # no choice at all
]


def normalised(h, cascaded):
    csi = np.concatenate((h[..., None], cascaded), axis=-1).astype(complex)
    return csi, normalise(csi, LOG_NOISE)


def terms(scheme, weights, price, peak):
    return Objective(scheme == "noma", tuple(map(float, weights)), price * math.log(2), float(peak))


def gains_under(patterns, h, cascaded, surface):
    u = oracles.reflections(surface)[patterns]
    return np.abs(h + (cascaded * u).sum(axis=-1)) ** 2 / oracles.NOISE_W


@pytest.mark.parametrize("surface", SURFACES, ids=str)
@pytest.mark.parametrize("direct_db", [-100, -np.inf])
def test_one_user_step_is_exact(surface, direct_db):
    h, cascaded = oracles.rayleigh_case(0, 100, surface["elements"], [direct_db] * 2, [-105] * 2)
    csi, log_scale = normalised(h, cascaded)
    solver, objective = solver_for(surface, True), terms("tdma", (1, 1), 1, 1)
    patterns = solver.choose_patterns(csi[:, None], log_scale[:, None], objective)
    best = oracles.all_gains(h, cascaded, oracles.reflections(surface)).max(axis=-1)
    assert gains_under(patterns, h, cascaded, surface) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("spread", [0, 1e-4, 1])
@pytest.mark.parametrize("surface", [{"bits": 1}, {"states": [[0, 0], [0, 180]]}], ids=str)
def test_one_user_step_is_exact_on_the_largest_surface_with_clustered_phases(surface, spread):
    rng = np.random.default_rng(0)
    cascaded = np.exp(1j * (1.5707 + spread * rng.normal(size=(1, 2, 4096))))
    h = np.full((1, 2), 3 + 0j)
    surface = surface | {"elements": 4096}
    objective = terms("tdma", (1, 1), 1, 1)
    csi, log_scale = normalised(h, cascaded)
    (patterns,) = solver_for(surface, True).choose_patterns(csi[None], log_scale[None], objective)
    for user, row in enumerate(cascaded[0]):
        # The best signs are those on one side of a line, so try a line just past every element.
        sides = np.sign((row * np.exp(-1j * (np.angle(row[:, None]) + np.pi / 2 + 1e-12))).real)
        best = np.abs(3 + np.outer([1, -1], sides @ row)).max()
        assert abs(3 + row @ (1 - 2.0 * patterns[user])) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("surface", SURFACES[:-1], ids=str)
@pytest.mark.parametrize("scheme", ["noma", "fdma"])
@pytest.mark.parametrize("block", [1, 5])
def test_two_user_search_matches_brute_force(surface, scheme, block):
    solver, reflection = solver_for(surface), oracles.reflections(surface)
    found = best = floor = 0.0
    settings = [((1, 1.5), 12, -100), ((1, 1.5), 12, -140), ((1, 2.5), 1.5, -100)]
    for seed, (weights, price, direct_db) in enumerate(settings):
        arguments = surface["elements"], [direct_db, direct_db - 10], [-99, -109]
        h, cascaded = oracles.rayleigh_case(seed, 100, *arguments)
        csi, log_scale = normalised(h, cascaded)
        floor += oracles.floor_value(scheme, h, cascaded, reflection, weights, price, 0.2)
        for start in range(0, len(h), block):
            part = slice(start, start + block)
            objective = terms(scheme, weights, price, 0.2)
            (pattern,) = solver.choose_patterns(csi[None, part], log_scale[None, part], objective)
            chosen = gains_under(pattern, h[part], cascaded[part], surface)[..., None]
            every = oracles.all_gains(h[part], cascaded[part], reflection)
            if block == 1:
                every = oracles.pareto_front(every)
            found += oracles.state_value(scheme, chosen, weights, price, 0.2).sum()
            best += oracles.state_value(scheme, every, weights, price, 0.2).sum(axis=0).max()
    assert 0.999 <= found / best <= 1 + 1e-6
    assert floor < 0.95 * best


def allocation_for(gain, objective):
    scaled = normalised(np.sqrt([gain]) * 1e-6, np.zeros((1, len(gain), 1)))
    no_choice = np.ones(1, complex), np.zeros((1, 1), np.uint8)
    return allocation_of(*scaled, LOG_NOISE, *no_choice, objective)


def allocate(scheme, gain, weights, price, peak):
    outcome = allocation_for(gain, terms(scheme, weights, price, peak))
    return outcome, np.dot(weights, outcome.rate) - price * sum(outcome.power_w)


def numerical_optimum(scheme, gain, weights, price, peak):
    def loss(x, canceller):
        total, split, share = x
        power = peak * total * np.array([split, 1 - split])
        if scheme == "noma":
            other = 1 - canceller
            sinr = gain * power
            decoding = gain.min()  # both users must decode the other user's signal
            sinr[other] = decoding * power[other] / (1 + decoding * power[canceller])
            rate = np.log2(1 + sinr)
        else:
            shares = np.array([share, 1 - share])
            rate = shares * np.log2(1 + gain * power / shares)
        return price * power.sum() - weights @ rate

    bounds = [(0, 1), (0, 1), (1e-9, 1 - 1e-9)]
    return -min(
        minimize(loss, (0.9, s, s), (canceller,), "SLSQP", bounds=bounds, tol=1e-12).fun
        for s in (0.01, 0.5, 0.99)
        for canceller in ((0, 1) if scheme == "noma" else (0,))
    )


@pytest.mark.parametrize("scheme", ["noma", "fdma"])
def test_power_rules_match_a_numerical_optimiser(scheme):
    rng = np.random.default_rng(0)
    both_served = 0
    for trial in range(150):
        gain = 10 ** rng.uniform(0, 3, 2)
        price, peak = 10 ** rng.uniform(-1.5, 0.7), rng.uniform(0.2, 2)
        # Mostly near the weights at which the users tie, where sharing happens.
        weights = 1 / np.log1p(gain * peak) * rng.uniform(0.9, 1.1, 2) if trial % 5 else np.ones(2)
        weights /= weights.min()
        outcome, value = allocate(scheme, gain, weights, price, peak)
        assert min(outcome.power_w) >= 0
        assert sum(outcome.power_w) <= peak * (1 + 1e-15)
        reference = numerical_optimum(scheme, gain, weights, price, peak)
        assert reference - 1e-9 <= value <= reference + 1e-4
        both_served += min(outcome.power_w) > 0
    assert both_served > 20


def test_oma_shares_the_state_where_the_papers_five_candidates_fall_short():
    outcome, value = allocate("fdma", (1000, 10), (1, 2.9), 0.1, 1)
    assert value == pytest.approx(10.1873, abs=1e-4)
    assert (outcome.share[0], outcome.power_w[0]) == pytest.approx((0.522, 0.286), abs=1e-3)
