"""The band's power rules with absent users and with a peak for each slot, and its joint search."""

import itertools

import numpy as np
import pytest

from irsctl import Controller, solve
from irsctl.model.plan import Objective, Radio
from irsctl.solvers.allocation import VALUE, allocation_table, band_tables
from tests.support import oracles
from tests.support.bands import convex_optimum, gains_of, multipath, rates_of
from tests.support.harness import make_config


def objective_of(scheme, weights, price, least, max_min):
    noma, tdma = scheme == "noma", scheme == "tdma"
    return Objective(noma, tuple(weights), price, 1.0, tuple(least), max_min, tdma)


@pytest.mark.parametrize("scheme", ["noma", "tdma", "fdma"])
def test_a_user_with_no_weight_and_no_minimum_is_absent(scheme):
    rng = np.random.default_rng(0)
    goals = (0.5, 0, False), (0, 0, False), (0, 0, True), (0, 1, False), (0, 1, True), (0, 9, False)
    for users, place, (price, load, max_min) in itertools.product((1, 3), (0, 1), goals):
        gains = 30 * rng.exponential(size=(5, users, 6))
        gains[4] = 0
        weights, least = rng.uniform(0.5, 2, users), load * rng.uniform(0.5, 1.5, users)
        table, band = band_tables(gains, objective_of(scheme, weights, price, least, max_min))
        ghost = gains[:, 0] * [[0], [1], [1 + 1e-9], [1e9], [0]]
        weights, least = np.insert(weights, place, 0), np.insert(least, place, 0)
        joined, haunted = band_tables(
            np.insert(gains, place, ghost, axis=1),
            objective_of(scheme, weights, price, least, max_min),
        )
        assert not haunted.power_w[:, place].any()
        assert scheme == "noma" or not haunted.share[:, place].any()
        assert (table[:4, 0] > 0).all()
        assert joined[:, 0] == pytest.approx(table[:, 0], rel=1e-9)
        assert np.delete(haunted.rate, place, axis=1) == pytest.approx(band.rate, abs=1e-9)


def test_noma_gives_users_with_one_channel_what_ofdma_does():
    rng = np.random.default_rng(3)
    for _ in range(20):
        gains = (rng.exponential(size=(1, 1, 5)) * 10 ** rng.uniform(-1, 2)).repeat(8, axis=1)
        least = 0.3 * rng.random(8) * np.log2(1 + gains.mean()) / 8 * (rng.random(8) < 0.8)
        goal = 10 ** rng.uniform(-1, 1, 8), 0, least, False
        noma, fdma = (allocation_table(gains, objective_of(s, *goal)) for s in ("noma", "fdma"))
        assert noma[0, VALUE] == pytest.approx(fdma[0, VALUE], rel=2e-3)


def in_slots(gains, slot_peak, *goal):
    """Return the rates, the total power and the strongest slot's, under TDMA."""
    objective = objective_of("tdma", *goal)._replace(radio=Radio(slot_peak_w=slot_peak))
    _, (_, (power_w,), (share,), *_) = band_tables(gains[None], objective)
    assert not power_w[share == 0].any()
    strongest = (power_w.sum(axis=1) / np.maximum(share[:, 0], 1e-300)).max()
    assert power_w.sum() <= 1 + 1e-12
    assert strongest <= slot_peak * (1 + 1e-13)
    return rates_of(gains, power_w, share, None), power_w.sum(), strongest


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_peak_for_each_slot_matches_a_conic_solver():
    rng, clipped = np.random.default_rng(1), np.zeros(3)
    for users, slot_peak, load in itertools.product((2, 4), (0.7, 1, 1.3), (0.8, 3)):
        gains = rng.exponential(size=(users, 5)) * np.geomspace(0.3, 30, users)[:, None]
        alone = np.log2(1 + gains).mean(axis=1)
        weights, least = rng.uniform(0.9, 1.1, users) / alone, load * alone / users

        def best(worth, gains=gains, slot_peak=slot_peak, **claims):
            return convex_optimum("tdma", gains, 1, worth, slot_peak=slot_peak, **claims)

        goals = [(weights, price, least, fair) for price, fair in [(0.01, 0), (0, 0), (0, 1)]]
        (priced, power, _), (rates, *_), (fair, *_) = (
            in_slots(gains, slot_peak, *g) for g in goals
        )
        clipped += [in_slots(gains, np.inf, *goal)[2] > 1.05 * slot_peak for goal in goals]
        per_watt = 0.01 / np.log(2)
        optimum = best(lambda r, p, t, w=weights, price=per_watt: w @ r - price * p)
        assert weights @ priced - per_watt * power == pytest.approx(optimum, rel=1e-6)
        if (scale := best(lambda r, p, t: t, rise=least)) < 1:
            assert [*rates, *fair] == pytest.approx([*scale * least] * 2, rel=1e-4)
            continue
        assert (np.minimum(rates, fair) >= least).all()
        optimum = best(lambda r, p, t, w=weights: w @ r, least=least)
        assert weights @ rates == pytest.approx(optimum, rel=1e-4)
        optimum = best(lambda r, p, t: t, least=least, rise=weights)
        assert (fair / weights).min() == pytest.approx(optimum, rel=1e-4)
    assert clipped.min() >= 6


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e-6, 1, 1e12, 1e100])
def test_no_gains_take_a_slot_past_its_peak_or_leave_the_power_unspent(scale):
    rng = np.random.default_rng(2)
    for slot_peak in [1, 2] * 10:
        gains = scale * rng.exponential(size=(3, 9)) * 10 ** rng.uniform(-6, 0, (3, 1))
        gains[:, 1:][rng.random((3, 8)) < 0.3] = 0
        for goal in (1e-280, [0] * 3, 0), (0, [1] * 3, 0), (0, [0, 1, 0], 1), (0, [0] * 3, 1):
            assert in_slots(gains, slot_peak, [1, 2, 3], *goal)[1] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("constraints", ["average", "per-state"])
def test_decisions_over_a_band_keep_each_slot_to_the_peak(constraints):
    h, cascaded = multipath(0, 12, 2, 4, 8, direct_db=-124)
    system = {
        "subcarriers": 4,
        "scheme": "tdma",
        "objective": "max-min",
        "constraints": constraints,
    }
    system |= {"average_power_dbm": 30, "peak_power_dbm": 30}
    strongest = []
    for peak_per in "state", "slot":
        config = make_config(
            system=system | {"peak_per": peak_per}, surface={"elements": 8, "bits": 1}
        )
        controller = Controller(config)
        decisions = [controller.decide(*state) for state in [*zip(h, cascaded, strict=True)] * 20]
        found = [solve(h, cascaded, config), *decisions]
        strongest.append(
            max((np.array(d.power_w) / np.maximum(d.share, 1e-300)).max() for d in found)
        )
    assert strongest[0] > 1.05
    assert 0.999 < strongest[1] <= 1


@pytest.mark.parametrize("scheme", ["noma", "fdma"])
@pytest.mark.parametrize(("max_min", "least"), [(True, 0), (False, 0.8), (False, 9)])
def test_a_search_that_must_serve_everyone_matches_brute_force(scheme, max_min, least):
    h, cascaded = multipath(1, 8, 3, 4, 8, taps=3)
    reflection = oracles.reflections({"bits": 1})
    every = np.array(list(itertools.product(range(2), repeat=8)))[:, None]
    objective = objective_of(scheme, [1] * 3, 0, [least] * 3, max_min)
    system = {"users": 3, "subcarriers": 4, "scheme": scheme, "min_rate": least, "switch_margin": 0}
    system |= {"constraints": "per-state", "objective": "max-min" if max_min else "sum-rate"}
    system |= {"average_power_dbm": 30, "peak_power_dbm": 30}
    controller = Controller(make_config(system=system, surface={"elements": 8, "bits": 1}))
    states = list(zip(h, cascaded, strict=True))
    values = np.array(
        [allocation_table(gains_of(every, *s, reflection), objective)[:, VALUE] for s in states]
    )
    best = values.max(axis=1).sum()
    assert values.mean(axis=1).sum() < 0.9 * best
    assert sum(sum(controller.decide(*state).rate) for state in states) >= 0.998 * best
