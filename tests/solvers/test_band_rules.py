"""The band's power rules with absent users, and with a peak for each slot."""

import itertools

import numpy as np
import pytest

from irsctl.model.plan import Objective
from irsctl.solvers.allocation import band_tables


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
