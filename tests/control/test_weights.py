"""The controller gives each user what `solve` owes it, however unequal the users are."""

import numpy as np
import pytest

from tests.support.unequal import fading, mean_rate, new_loop, optimum

TABLE = [[-1, 0.5], [3, 1.0], [10, 2.0], [19, 4.5]]


def settled_rate(csi, learning=3000, scored=4000, **system):
    loop = new_loop(csi.shape[1], **system)
    mean_rate(loop, csi, learning)
    rate = mean_rate(loop, csi, scored)
    assert not any(loop.controller.policy.at_best_effort)
    return rate


@pytest.mark.parametrize(
    ("scheme", "snr_db", "priority", "min_rate"),
    [
        ("noma", (20, 10), [1000, 1], [2, 2]),
        ("tdma", (20, 10), [1000, 0.001], [0, 0.01]),
        ("fdma", (30, -40), [1000, 0.001], [0, 4e-4]),
        ("noma", (30, 0, -40), [0.001, 1000, 1], [3, 0, 2e-4]),
    ],
)
def test_minimums_are_met_against_any_priority(scheme, snr_db, priority, min_rate):
    csi, system = fading(snr_db), {"scheme": scheme, "priority": priority}
    assert (optimum(csi, **system) < 0.1 * np.array(min_rate)).any()  # so a minimum binds
    best, rate = (find(csi, **system, min_rate=min_rate) for find in (optimum, settled_rate))
    assert (rate >= 0.98 * np.array(min_rate)).all()
    assert rate @ priority >= 0.98 * best @ priority


@pytest.mark.parametrize(
    ("scheme", "snr_db", "priority"),
    [
        ("noma", (30, -40), [1, 1]),
        ("tdma", (30, -40), [0.001, 1000]),
        ("fdma", (30, 0, -40), [1000, 1, 0.001]),
    ],
)
def test_max_min_spans_any_gap(scheme, snr_db, priority):
    csi, system = fading(snr_db), {"scheme": scheme, "priority": priority, "objective": "max-min"}
    level = (optimum(csi, **system) / priority).min()
    assert (settled_rate(csi, **system) / priority).min() >= 0.98 * level


@pytest.mark.parametrize("fade", [0, 1e-4])
@pytest.mark.parametrize("objective", ["sum-rate", "max-min"])
def test_an_unreachable_minimum_is_reported_and_soon_forgotten(objective, fade):
    csi, system = fading((20, 10)), {"objective": objective, "min_rate": [0, 2]}
    system["priority"] = [1000, 1]
    loop = new_loop(2, **system)
    during = mean_rate(loop, csi * [[1], [fade]], 3000)
    assert loop.controller.policy.at_best_effort[1]
    assert during[0] > 2 or (objective == "max-min" and fade)  # which asks to favour the worst
    mean_rate(loop, csi, 2000)
    rate = mean_rate(loop, csi, 2000)
    assert not any(loop.controller.policy.at_best_effort)
    assert (rate >= 0.98 * optimum(csi, **system)).all()


def test_a_user_who_is_served_in_rare_bursts_gets_its_minimum_and_no_more():
    csi, system = fading((-24, -39)), {"peak_power_dbm": 40}
    min_rate = 0.6 * optimum(csi[:, 1:], **system)[0]
    rate = settled_rate(csi, 4000, 12_000, **system, min_rate=[0, min_rate])
    assert rate[1] == pytest.approx(min_rate, rel=0.05)
    assert rate.sum() >= 0.8 * optimum(csi, **system, min_rate=[0, min_rate]).sum()


@pytest.mark.parametrize(
    ("system", "expected"),
    [({"min_rate": [0, 1.5], "priority": [1000, 1]}, (3, 1.5)), ({"objective": "max-min"}, 2.25)],
)
def test_users_who_tie_at_a_tables_top_row_share_the_time(system, expected):
    rate = settled_rate(fading((70, 65)), 1500, 2000, scheme="tdma", mcs=TABLE, **system)
    assert rate == pytest.approx(expected, rel=0.02)


def test_a_minimum_above_the_top_row_is_out_of_reach_at_once():
    loop = new_loop(2, mcs=TABLE, min_rate=[1, 4.6])
    assert loop.controller.policy.at_best_effort == (False, True)
