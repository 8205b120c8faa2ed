"""The power rules for rate tables and imperfect SIC, against brute force."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

from irsctl.solvers.allocation import POWERS, RATES, SHARES, allocation_table, band_tables
from tests.support import radios
from tests.support.radios import AIMS, MCS, objective_for, score

each_aim = pytest.mark.parametrize("aim", AIMS)


def share_of(best, table, objective):
    """Return how much of the `best` score a row of an allocation table has."""
    met, value = score(table[RATES], table[POWERS].sum(), objective)
    assert table[POWERS].sum() <= 1 + 1e-12
    if best[0] < 1:
        return met / best[0] if best[0] else 1.0
    return (met > 1 - 1e-9) * value / best[1] if best[1] > 0 else 1.0


def carried(sinr):
    return np.array([max([0, *(rate for db, rate in MCS if s >= 10 ** (db / 10))]) for s in sinr])


def band(rng, users, subcarriers=12):
    """Four taps, and null subcarriers at one edge."""
    taps = rng.normal(size=(users, 4, 2)) @ [1, 1j] * [1, 0.7, 0.5, 0.3]
    gains = np.abs(np.fft.fft(taps, subcarriers)) ** 2 * 10 ** rng.uniform(0, 1.8, (users, 1))
    return gains * (np.arange(subcarriers) > 1)


@each_aim
def test_superposed_rows_are_the_best_of_every_row_and_order(aim):
    rng = np.random.default_rng(0)
    for users, residual in (1, 0), (2, 0), (2, 0.01), (2, 0.2), (3, 0.01), (3, 0.001):
        gains = 10 ** rng.uniform(0, 2.5, users)
        objective = objective_for("noma", aim, rng.uniform(1, 2, users), mcs=MCS, residual=residual)
        (found,) = allocation_table(gains[None], objective)
        best = radios.best_superposed(gains, objective, every_order=users < 3)
        assert 0.9999 < share_of(best, found, objective) < 1.0001
        sinr = radios.sinrs(gains, found[POWERS], None, np.argsort(gains), residual)
        assert (carried(sinr) >= found[RATES]).all()


def test_rounding_shannons_rates_down_falls_well_short():
    gains, plain = np.array([200.0, 20.0]), objective_for("noma", "max-min", (1, 1))
    (rounded,) = allocation_table(gains[None], plain)
    (chosen,) = allocation_table(
        gains[None], objective_for("noma", "max-min", (1, 1), mcs=MCS, residual=0.01)
    )
    assert carried(radios.sinrs(gains, rounded[POWERS], None, [1, 0], 0.01)).min() == 1
    assert chosen[RATES].min() == 2


@each_aim
def test_rows_taken_in_turn_match_a_linear_programme_for_every_row(aim):
    rng = np.random.default_rng(1)
    for users, slot_peak in (1, math.inf), (2, math.inf), (2, 1.5):
        gains, weights = 10 ** rng.uniform(0, 1.8, users), rng.uniform(1, 2, users)
        objective = objective_for("tdma", aim, weights, mcs=MCS, slot_peak_w=slot_peak)
        (found,) = allocation_table(gains[None], objective)
        needs = np.outer(1 / gains, [10 ** (db / 10) for db, _ in MCS])
        assert 0.9999 < share_of(radios.best_in_turn(needs, objective), found, objective) < 1.0001
        sinr = radios.sinrs(gains, found[POWERS], found[SHARES], None, 0)
        assert (carried(sinr) * found[SHARES] >= found[RATES]).all()
        assert found[SHARES].sum() <= 1 + 1e-12
        assert (sinr / gains <= slot_peak * (1 + 1e-12)).all()


def test_a_user_who_cannot_reach_the_lowest_row_costs_the_others_nothing():
    gains = np.array([[300.0, 0.1, 30.0]])
    for aim in "minimums", "max-min":
        (three,) = allocation_table(gains, objective_for("noma", aim, (1, 1, 1), mcs=MCS))
        (two,) = allocation_table(gains[:, ::2].copy(), objective_for("noma", aim, (1, 1), mcs=MCS))
        assert three[RATES].tolist() == [two[RATES][0], 0, two[RATES][1]]
        assert two[RATES].min() >= 0.5


@pytest.mark.parametrize("scheme", ["noma", "fdma"])
def test_many_users_and_rows_come_near_shannons_rates(scheme):
    """A table of 200 rows with no gap to Shannon's rates loses only its steps."""
    fine = tuple((10 * math.log10(2**rate - 1), rate) for rate in np.arange(1, 201) / 20)
    gains, weights = np.geomspace(3, 300, 8)[None], np.geomspace(2.5, 1, 8)
    for aim in AIMS:
        plain, tabled = (objective_for(scheme, aim, weights, mcs=mcs) for mcs in ((), fine))
        (ideal,), (found,) = allocation_table(gains, plain), allocation_table(gains, tabled)
        best = score(ideal[RATES], ideal[POWERS].sum(), plain)
        assert (
            (0.9 if best[0] < 1 or aim == "max-min" else 0.99) < share_of(best, found, plain) <= 1
        )


@each_aim
def test_a_residual_at_shannons_rates_beats_a_dense_random_search(aim):
    rng = np.random.default_rng(2)
    for users, residual in (2, 0.001), (2, 0.03), (3, 0.01), (3, 0.3):
        gains, weights = np.sort(10 ** rng.uniform(0.5, 3, users)), np.linspace(2, 1, users)
        objective = objective_for("noma", aim, weights, residual=residual)
        (found,) = allocation_table(gains[None], objective)
        sinr = radios.sinrs(gains, found[POWERS], None, range(users), residual)
        assert found[RATES] == pytest.approx(np.log2(1 + sinr))
        tried = (
            10 ** rng.uniform(-4, 0, (30_000, users)) * (rng.random((30_000, users)) > 0.1) + 1e-30
        )
        tried *= np.minimum(rng.uniform(0, 3, (30_000, 1)), 1) / tried.sum(axis=1, keepdims=True)
        so_far = tried.cumsum(axis=1)
        others = so_far[:, -1:] - so_far + residual * (so_far - tried)
        scores = score(np.log2(1 + tried / (1 / gains + others)), so_far[:, -1], objective)
        assert 0.9999 < share_of(max(zip(*scores, strict=True)), found, objective) < 1.1


@pytest.mark.parametrize("scheme", ["noma", "tdma", "fdma"])
def test_a_codeword_over_a_band_can_be_decoded_by_all_who_must(scheme):
    rng, shares = np.random.default_rng(3), []
    for aim in AIMS:
        gains, residual = band(rng, 2), 0.01 * (scheme == "noma")
        objective = objective_for(scheme, aim, (1, 1.3), mcs=MCS, residual=residual, one_order=True)
        (found,), cells = band_tables(gains[None], objective)
        _, power_w, share, _, orders = cells.of_state(0)
        order = None if orders is None else orders[0]
        assert (orders == order).all() if scheme == "noma" else share.sum(axis=0).max() < 1 + 1e-12
        sinr = radios.codeword_sinrs(gains, power_w, share, order, residual)
        assert (carried(sinr) * found[SHARES] >= found[RATES] - 1e-12).all()
        assert not power_w[:, :2].any()
        if scheme == "noma":
            best = radios.best_at_even_power(gains, objective)
        else:
            needs = [[radios.water_filled(own, 10 ** (db / 10)) for db, _ in MCS] for own in gains]
            best = radios.best_in_turn(np.array(needs), objective)
        shares.append(share_of(best, found, objective))
    assert min(shares) > 0.9999
    if scheme != "noma":  # only OFDMA can beat taking turns at the whole band
        assert (max(shares) > 1.01) == (scheme == "fdma")


@each_aim
def test_a_residual_over_a_band_leaves_little_for_a_local_search(aim):
    gains = band(np.random.default_rng(4), 2, 6) + 1e-9
    objective = objective_for("noma", aim, (1, 1.3), residual=0.02)
    (found,), cells = band_tables(gains[None], objective)

    def rates(watts):
        density = 6 * watts[:12].reshape(2, 6)
        others = density[::-1] * np.where(gains > gains[::-1], 0.02, 1)
        return np.log2(1 + density / (1 / gains + others)).mean(axis=1)

    def room(x):  # the last variable is the level that max-min raises
        owed = np.maximum(objective.min_rates or 0, x[-1] * np.array(objective.weights))
        return np.append(rates(x) - owed - 1e-7, 1 - x[:12].sum())

    def loss(x):
        return -x[-1] if objective.max_min else -score(rates(x), x[:12].sum(), objective)[1]

    start = np.append(cells.power_w, 0)
    assert found[RATES] == pytest.approx(rates(start))
    limits = {"type": "ineq", "fun": room}
    best = minimize(loss, start, bounds=[(0, 20)] * 13, constraints=limits, method="SLSQP")
    assert share_of((1, -best.fun), found, objective) > 0.99
    _, ideal = band_tables(gains[None], objective_for("noma", aim, (1, 1.3)))
    assert score(rates(start), start.sum(), objective) >= score(
        rates(ideal.power_w.ravel()), ideal.power_w.sum(), objective
    )


@each_aim
@pytest.mark.parametrize("scheme", ["noma", "fdma"])
def test_the_search_finds_the_best_pattern_for_a_table(scheme, aim):
    cases = [(seed, 2 + seed % 2, scheme, aim, 8) for seed in range(8)]
    ours, random = np.mean([radios.share_of_brute_force(*case) for case in cases], axis=0)
    assert ours > 0.99
    assert random < 0.8
