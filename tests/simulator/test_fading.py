"""The simulated channel against closed forms and the reference cases."""

import numpy as np
import pytest
from scipy.special import j0

from irsctl.config.sim import SimTable
from sim_backend.fading import FadingChannel
from tests.support import oracles


def draw(count, interval_s=1.0, method="at", **settings):
    channel = FadingChannel(SimTable(**settings), 30, 30)
    return np.array([getattr(channel, method)(i * interval_s, i) for i in range(count)])


def power_db(values, axis):
    return 10 * np.log10(np.mean(np.abs(values) ** 2, axis=axis))


@pytest.mark.parametrize("doppler_hz", [None, 37.0])
def test_the_defaults_have_the_papers_path_loss_and_rician_factor(doppler_hz):
    states = draw(3000, doppler_hz=doppler_hz)
    direct_m, hop_m = np.hypot([80, 105], [10, 20]), np.hypot([10, 35], [10, 20])
    assert power_db(states[..., 0], 0) == pytest.approx(-30 - 35 * np.log10(direct_m), abs=0.3)
    cascaded_db = -60 - 22 * np.log10(70) - 28 * np.log10(hop_m)
    assert power_db(states[..., 1:], (0, 2)) == pytest.approx(cascaded_db, abs=0.1)
    assert power_db(oracles.load_case("paper")[1], (0, 2)) == pytest.approx(cascaded_db, abs=0.1)
    steady_db = power_db(states[..., 1:].mean(axis=0), 1) - cascaded_db
    assert steady_db == pytest.approx(20 * np.log10(10**0.3 / (1 + 10**0.3)), abs=0.2)
    assert (power_db(states[..., :1].mean(axis=0), 1) < power_db(states[..., 0], 0) - 20).all()


@pytest.mark.parametrize("lag", [1, 3, 6, 10])
def test_doppler_follows_clarkes_autocorrelation(lag):
    h = draw(8000, 0.002, doppler_hz=30)[:, 0, 0]
    correlation = np.mean(h[lag:] * h[:-lag].conj()).real / np.mean(np.abs(h) ** 2)
    assert correlation == pytest.approx(j0(2 * np.pi * 30 * 0.002 * lag), abs=0.05)


def test_blockage_weakens_the_direct_paths_for_its_part_of_the_period():
    ratio = draw(8, blockage_db=[20, 0], blocked_fraction=0.25, blockage_period_s=4) / draw(8)
    assert ratio[:, 0, 0] == pytest.approx([1, 1, 1, 0.1] * 2)
    assert np.allclose(ratio[:, 1], 1)
    assert np.allclose(ratio[:, 0, 1:], 1)


def test_estimation_error_has_the_stated_power():
    truth = draw(2000)
    error = draw(2000, method="estimate", estimation_error_db=-10) - truth
    assert power_db(error, 0) - power_db(truth, 0) == pytest.approx(np.full((2, 31), -10), abs=0.6)


def test_the_seed_fixes_the_channel():
    assert (draw(3, seed=1) == draw(3, seed=1)).all()
    assert (draw(3, seed=1) != draw(3, seed=2)).all()


def test_independent_states_in_bulk_have_the_same_law_and_do_not_depend_on_the_request():
    settings = SimTable(blockage_db=[20, 0], blocked_fraction=0.25)
    channel = FadingChannel(settings, 4, 4)
    bulk = channel.independent(0, 20_000)
    singly = np.array([channel.at(state / 20, state) for state in range(20_000)])
    power = (np.abs(singly) ** 2).mean(axis=0)
    assert (np.abs(bulk) ** 2).mean(axis=0) / power == pytest.approx(1, rel=0.06)
    assert np.abs((bulk - singly).mean(axis=0) / np.sqrt(power)).max() < 0.03
    assert np.array_equal(channel.independent(1001, 300), bulk[1001:1301])
    larger = FadingChannel(settings, 9, 9).independent(0, 200)
    assert np.array_equal(larger[..., :5], bulk[:200])


@pytest.mark.parametrize("users", [1, 3, 16])
def test_by_default_any_number_of_users_stands_where_the_surface_matters(users):
    sim = SimTable().for_users(users)
    channel = FadingChannel(sim, 30, 30)
    x, y = np.transpose(sim.user_positions)
    direct_db = -30 - 35 * np.log10(np.hypot(x, y))
    cascaded_db = -60 - 22 * np.log10(70) - 28 * np.log10(np.hypot(x - 70, y))
    for states in channel.independent(0, 2000), np.array([channel.at(0, i) for i in range(2000)]):
        assert power_db(states[..., 0], 0) == pytest.approx(direct_db, abs=0.4)
        assert power_db(states[..., 1:], (0, 2)) == pytest.approx(cascaded_db, abs=0.1)
        assert (power_db(np.abs(states[..., 1:]).sum(axis=2), 0) > direct_db).all()
        likeness = np.abs(np.corrcoef(states[..., 0].T)) - np.eye(users)
        assert likeness.max() < 0.1
    assert len(set(np.round(np.arctan2(y, x - 70), 1))) == users
