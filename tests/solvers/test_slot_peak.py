"""`peak_per = "slot"` for narrowband TDMA, against a conic solver."""

import math

import numpy as np
import pytest

from irsctl import Controller, solve
from irsctl.model.plan import Objective, Radio
from irsctl.solvers.allocation import POWERS, RATES, SHARES, allocation_table
from tests.support import many_users, oracles
from tests.support.harness import make_config
from tests.support.serving import slotted_optimum


@pytest.mark.parametrize("goal", ["price", "sum-rate", "max-min"])
def test_powers_match_a_conic_solver(goal):
    rng, binding = np.random.default_rng(0), 0
    for trial in range(25):
        users, slot_peak = 1 + trial // 5, (1, 1.0001, 1.05, 1.3, 2)[trial % 5]
        gain = 10 ** rng.uniform(-1, 3, (1, users))
        weights = rng.uniform(0.9, 1.1, users) / np.log1p(gain[0])
        least = rng.uniform(0.1, 1, users) * np.log2(1 + gain[0]) * rng.choice([1, 3]) / users
        price = 10 ** rng.uniform(-2, -0.3) * (goal == "price")
        least *= not price
        free = Objective(
            False, tuple(weights), price * math.log(2), 1.0, tuple(least), goal == "max-min", True
        )
        (row,) = allocation_table(gain, free._replace(radio=Radio(slot_peak_w=slot_peak)))
        rate, power = row[RATES], row[POWERS].sum()
        assert (row[POWERS] <= row[SHARES] * slot_peak * (1 + 1e-14)).all()
        assert power <= 1 + 1e-14
        assert row[SHARES].sum() == pytest.approx(1)

        def net(rate, power, _=None, weights=weights, price=price):
            return weights @ rate - price * power

        if (rate < least).any():
            value, aim = (rate / least).min(), (lambda rate, power, t: t, 0, least)
        elif goal == "max-min":
            value, aim = (rate / weights).min(), (lambda rate, power, t: t, least, weights)
        else:
            value, aim = net(rate, power), (net, least)
        assert value == pytest.approx(slotted_optimum(gain, 1, slot_peak, *aim), 1e-5, 1e-7)
        (row,) = allocation_table(gain, free)
        binding += (row[POWERS] > 1.001 * slot_peak * row[SHARES]).any()
    assert binding >= 10


def configured(**system):
    system = {"users": 3, "scheme": "tdma", "peak_power_dbm": 20.5, "min_rate": 0.8} | system
    return make_config(system=system, surface={"elements": 16, "bits": 1})


H, CASCADED = many_users.fading(0, 300, 3, 16, element_db=-112, spread_db=15)
PEAK_W = 10**-0.95


def test_solve_keeps_the_limit_and_is_optimal():
    free, found = (solve(H[:8], CASCADED[:8], configured(peak_per=p)) for p in ("state", "slot"))
    assert (free.power_w > 1.05 * PEAK_W * free.share).any()
    assert (found.power_w <= PEAK_W * found.share).all()
    gain, peaks = 10 ** (found.gain_db / 10) / oracles.NOISE_W, (oracles.AVERAGE_W, PEAK_W)
    best = slotted_optimum(gain, peaks, PEAK_W, lambda rates, *_: np.ones(3) @ rates, 0.8)
    assert found.rate.sum(axis=1).mean() == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(
    "system", [{}, {"constraints": "per-state"}, {"adjustment": "one-time"}], ids=str
)
def test_the_controller_keeps_the_limit(system):
    for peak_per in "state", "slot":
        decide = Controller(configured(peak_per=peak_per, **system)).decide
        sent, share = np.array([(d.power_w, d.share) for d in map(decide, H, CASCADED)]).swapaxes(
            0, 1
        )
        assert (sent <= PEAK_W * share).all() == (peak_per == "slot")
