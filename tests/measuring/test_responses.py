"""The fit to complex readings, against channels that the tests make."""

import numpy as np
import pytest

from tests.support.bands import ORDERS, off_grid, packets
from tests.support.rounds import fit_packets

STATES = np.array([0.9, -0.7 + 0.3j])
GROUPS = 16
RANDOM = np.random.default_rng(0).integers(2, size=(72, GROUPS), dtype=np.uint8)
UNSEEN = np.random.default_rng(1).integers(2, size=(50, GROUPS), dtype=np.uint8)


def under(channel, patterns):
    return channel[:, 0] + STATES[patterns] @ channel[:, 1:].T


def error(fit, channel):
    """Return the RMS error in |e| on unseen patterns, over the spread that they give it."""
    found, true = np.abs(under(fit.gains, UNSEEN)), np.abs(under(channel, UNSEEN))
    return np.linalg.norm(found - true) / np.linalg.norm(true - true.mean(axis=0))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("direct", "taps"), [(1, 5), (0, 5), (5, 5), (0, 1)])
def test_it_fits_through_each_packets_phase_and_slope(order, direct, taps):
    channel = off_grid(2, order, GROUPS, direct, taps)
    values = packets(3, under(channel, RANDOM), order, snr_db=40)
    fit, doubts = fit_packets(RANDOM, values, STATES)
    assert (fit.model, doubts) == ("turned", [])
    assert error(fit, channel) < 0.06
    assert fit.error_db < 0.1
    assert not fit.gains[~channel.any(axis=1)].any()


@pytest.mark.parametrize("order", ORDERS)
def test_short_delays_beat_least_squares_on_each_subcarrier(order):
    channel = off_grid(4, order, GROUPS)
    values = packets(5, under(channel, RANDOM), order, snr_db=5, turned=False)
    plain = np.linalg.lstsq(np.c_[np.ones(len(RANDOM)), STATES[RANDOM]], values)[0].T
    fit, _ = fit_packets(RANDOM, values, STATES)
    ours, theirs = (np.linalg.norm((own - channel)[:, 1:]) for own in (fit.gains, plain))
    assert ours < theirs / 2
    # The stated miss is that on new readings.
    fresh = packets(6, under(channel, UNSEEN), order, snr_db=5, turned=False)
    missed = np.mean(np.abs(fresh - under(fit.gains, UNSEEN)) ** 2)
    assert 0.8 < fit.detail.miss / missed < 1.6


def test_subcarriers_in_no_order_are_fitted_if_steady_or_if_their_frequencies_are_given():
    channel, shuffle = off_grid(4, "rising", GROUPS), np.random.default_rng(0).permutation(52)
    for turned, hertz, good in (
        (False, None, True),
        (True, 1e5 * shuffle, True),
        (True, None, False),
    ):
        values = packets(5, under(channel, RANDOM), "rising", 40, turned)[:, shuffle]
        fit, doubts = fit_packets(RANDOM, values, STATES, hertz)
        assert (error(fit, channel[shuffle]) < 0.05, not doubts) == (good, good)


def test_missed_and_wild_packets_and_a_frequency_offset_do_no_harm():
    channel = off_grid(4, "rising", GROUPS)
    values = packets(5, under(channel, RANDOM), "rising", 40)
    values[3], values[9, 7], values[20] = np.nan, np.nan, 3 * values[20]
    fit, doubts = fit_packets(RANDOM, values, STATES)
    assert (np.flatnonzero(fit.outliers).tolist(), doubts) == ([20], [])
    assert error(fit, channel) < 0.05
    drifting = under(channel[:1], RANDOM) * np.exp(2.1j * np.arange(len(RANDOM)))[:, None]
    assert np.allclose(fit_packets(RANDOM, drifting, STATES)[0].gains / channel[:1], 1)


@pytest.mark.parametrize(
    "fault", ["late", "moving", "gains", "few", "none spare", "noise", "still"]
)
def test_it_doubts_what_it_cannot_fit(fault):
    channel, rng = off_grid(4, "rising", GROUPS), np.random.default_rng(0)
    true = under(channel, RANDOM)
    true = {
        "late": np.roll(true, 1, axis=0),
        "moving": np.vstack((true[:36], under(off_grid(5, "rising", GROUPS), RANDOM[36:]))),
        "gains": true * 10 ** rng.uniform(-0.5, 0.5, (len(true), 1)),
        "few": true[:20],
        "none spare": true[:17],
        "noise": 0 * true + true[0],
    }.get(fault)
    values = np.ones((72, 52), complex) if true is None else packets(5, true, "rising", 30)
    assert fit_packets(RANDOM[: len(values)], values, STATES)[1]
