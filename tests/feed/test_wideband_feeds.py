"""Subcarriers on the wire, in GNU Radio's feeds, and in the simulator."""

import struct

import numpy as np
import pytest

from irsctl import ConfigError
from irsctl.config import load_config
from irsctl.config.sim import SimTable
from irsctl.daemon.recent import Stillness
from irsctl.errors import BadMessage
from irsctl.feed.csi_format import CsiMessage, NativeDecoder, encode_csi, queue_length
from irsctl.feed.inbox import decoder_for
from irsctl.model.channel import Size
from sim_backend.fading import FadingChannel
from sim_backend.judge import realised_rates
from sim_backend.testbed import csi_frame
from tests.support.bands import rates_of
from tests.support.gnuradio_frames import PDU, TAGGED, VALUES, entry, pdu, tagged
from tests.support.harness import json_csi, make_config

SIZE = Size(users=2, elements=3, subcarriers=5)
STATES = VALUES[:80].reshape(2, 2, 5, 4)


def version_2(states, subcarriers=5, reserved=0):
    sizes = states.shape[1], states.shape[-1] - 1, len(states), subcarriers, reserved
    return struct.pack("<4sBBHIHHQQ", b"IRSC", 2, *sizes, 7, 9) + states.tobytes()


def as_json(state):
    return json_csi(state[..., 0], state[..., 1:])


def decoded(frame, size=SIZE):
    return NativeDecoder(size).decode([frame]).states


def test_both_forms_carry_subcarriers():
    for states in STATES, STATES[:1]:
        assert np.array_equal(decoded(version_2(states)), states)
        assert encode_csi(CsiMessage(7, 9, states)) == version_2(states)
    assert csi_frame(STATES[0], 7, 9) == version_2(STATES[:1])
    assert np.array_equal(decoded(as_json(STATES[0])), STATES[:1])
    for state in STATES[0, :1], STATES[0, 0]:  # one user needs no axis
        assert np.array_equal(decoded(as_json(state), Size(1, 3, 5)), STATES[:1, :1])
    narrow = STATES[:, :, 0]
    assert np.array_equal(decoded(version_2(narrow, 1), Size(2, 3)), narrow)


@pytest.mark.parametrize("users", [1, 2])
@pytest.mark.parametrize(("sent", "configured"), [(5, 1), (5, 4), (1, 5), (2, 1), (1, 2)])
def test_another_count_is_refused_with_both_and_the_key(users, sent, configured):
    states = STATES[:1, :users, slice(sent) if sent > 1 else 0]
    cause = f"CSI for {sent} subcarriers?, but system.subcarriers = {configured}"
    for frame in version_2(states, sent), encode_csi(CsiMessage(0, 0, states)), as_json(states[0]):
        with pytest.raises(BadMessage, match=cause):
            decoded(frame, Size(users, 3, configured))


def test_other_faults_are_named():
    spoilt = STATES.copy()
    spoilt[1, 0, 3, 2] = np.nan
    for frame, size, cause in (
        (version_2(spoilt), SIZE, r"cascaded\[0\]\[3\]\[1\] in state 1 is not finite"),
        (version_2(STATES, reserved=1), SIZE, "reserved is 1"),
        (version_2(STATES)[:-8], SIZE, "wrong size"),
        (as_json(STATES[0, 0]), Size(1, 3), "set system.subcarriers = 5"),
        (as_json(STATES[0, :1]), SIZE, "1 user, but system.users = 2"),
    ):
        with pytest.raises(BadMessage, match=cause):
            decoded(frame, size)


def test_queues_shorten_as_states_grow():
    assert queue_length(Size(2, 4096)) == 1000
    assert queue_length(Size(1, 2046, 4096)) == 4


def test_prediction_is_refused_where_its_past_states_would_not_fit():
    config = make_config(system={"subcarriers": 1021}, surface={"elements": 256})
    load_config(config)
    with pytest.raises(ConfigError, match="at most 1020 with 2 users, 256 elements and csi"):
        load_config(config | {"csi": {"predict_ms": 5}})


def test_gnu_radio_feeds_carry_subcarriers():
    def decoder(table, size=SIZE):
        return decoder_for(load_config(make_config(csi=table)).csi, size)

    for vlen in 1, 4, 20, 40:
        stream = decoder(TAGGED | {"vlen": vlen})
        assert np.array_equal(stream.decode([tagged(0, VALUES[:80])]).states, STATES)
    assert np.array_equal(decoder(PDU).decode([pdu(VALUES[:80])]).states, STATES)
    with pytest.raises(ConfigError, match=r"1 subcarrier, but system\.subcarriers = 5"):
        decoder(TAGGED | {"vlen": 8})
    with pytest.raises(ConfigError, match=r"52 subcarriers, but system\.subcarriers = 1"):
        decoder(TAGGED | {"vlen": 416}, Size(2, 3))
    for table, frame in (PDU, pdu(VALUES[:32])), (TAGGED | {"vlen": 40}, tagged(0, VALUES[:32])):
        with pytest.raises(BadMessage, match=r"4 subcarriers, but system\.subcarriers = 5"):
            decoder(table).decode([frame])
    says_five = entry(b"subcarriers", b"\x03\0\0\0\x05") + b"\x06"
    with pytest.raises(BadMessage, match=r"5 subcarriers, but system\.subcarriers = 1"):
        decoder(PDU, Size(2, 3)).decode([pdu(VALUES[:40], says_five)])


def test_a_band_is_still_whatever_phase_and_slope_its_packets_get():
    rng, still, fading = np.random.default_rng(0), Stillness(), Stillness()
    channel = FadingChannel(SimTable(), 8, 8, 30)
    for state in range(300):
        turns = rng.random() + rng.random() * np.arange(30)
        still.add(channel.at(0, 0) * np.exp(2j * np.pi * turns)[:, None])
        fading.add(channel.at(0, state))
    assert still.is_still()
    assert not fading.is_still()


@pytest.mark.parametrize("doppler_hz", [None, 20])
def test_the_middle_of_the_band_is_the_narrowband_channel(doppler_hz):
    sim = SimTable(doppler_hz=doppler_hz, seed=4, blockage_db=9, blocked_fraction=0.5)
    narrow, wide = FadingChannel(sim, 6, 3), FadingChannel(sim, 6, 3, 9)
    np.testing.assert_allclose(wide.at(7, 3)[:, 4], narrow.at(7, 3))
    np.testing.assert_allclose(wide.independent(120, 20)[:, :, 4], narrow.independent(120, 20))
    assert not np.allclose(wide.at(7, 3)[:, 0], narrow.at(7, 3), atol=0, rtol=0.1)
    flat = FadingChannel(sim.model_copy(update={"delay_spread_ns": 0}), 6, 3, 9)
    np.testing.assert_allclose(flat.at(7, 3), narrow.at(7, 3)[:, None].repeat(9, axis=1))


def test_multipath_has_the_narrowband_power_and_the_stated_delays():
    sim = SimTable(rician_db=-100, delay_spread_ns=80, bandwidth_mhz=3.2)
    states = FadingChannel(sim, 2, 2, 32).independent(0, 6000)
    narrow = np.mean(np.abs(FadingChannel(sim, 2, 2).independent(0, 6000)) ** 2, axis=0)
    np.testing.assert_allclose(np.mean(np.abs(states) ** 2, axis=0) / narrow[:, None], 1, atol=0.12)
    # Over a small step, the correlation turns by the mean delay and falls by its spread.
    for path, hops in (0, 1), (1, 2):
        low, high = states[:, :, 14, path], states[:, :, 17, path]
        alike = np.vdot(low, high) / np.linalg.norm(low) / np.linalg.norm(high)
        per_ns = 2 * np.pi * 0.3e-3
        assert np.sqrt(1 - abs(alike) ** 2) / per_ns == pytest.approx(80 * hops**0.5, rel=0.05)
        assert -np.angle(alike) / per_ns == pytest.approx(92 * hops, rel=0.1)  # late, not early


def test_every_subcarrier_fades_by_clarkes_model():
    channel = FadingChannel(SimTable(rician_db=-100, doppler_hz=50), 400, 20, 4)
    now, later = (channel.at(time_s, 0)[0, :, 1:] for time_s in (0, 0.003))
    alike = (now.conj() * later).sum(axis=1).real / (np.abs(now) ** 2).sum(axis=1)
    np.testing.assert_allclose(alike, 0.790**2, atol=0.1)  # J0(2 pi 50 0.003), for each hop


@pytest.mark.parametrize("scheme", ["noma", "fdma"])
def test_the_judge_scores_each_subcarrier(scheme):
    rng = np.random.default_rng(1)
    gains, power_w = rng.exponential(30, (2, 4, 6))
    share, order = rng.dirichlet([1] * 4, 6).T, None
    if scheme == "noma":  # in an order that the true channel does not bear out
        share, order = np.ones((4, 6)), rng.permuted(np.tile(np.arange(4), (6, 1)), axis=1)
    decision = {"scheme": scheme, "subcarrier_power_w": power_w, "subcarrier_share": share}
    found = realised_rates(decision | {"subcarrier_sic_order": order}, gains.tolist())
    assert found == pytest.approx(rates_of(gains, power_w, share, order))
