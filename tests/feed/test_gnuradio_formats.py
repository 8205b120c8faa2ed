"""GNU Radio's streams and PDUs, and the keys that describe them."""

import contextlib
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from irsctl.config import load_config
from irsctl.errors import BadMessage, ConfigError
from irsctl.feed.gnuradio.pdu import PduDecoder
from irsctl.feed.gnuradio.pmt import MAX_DEPTH, MAX_VALUES, PmtReader
from irsctl.feed.gnuradio.stream import stream_decoder
from irsctl.feed.inbox import decoder_for
from irsctl.model.channel import Size
from tests.support.gnuradio_frames import (
    CAPTURES,
    PDU,
    STATES,
    STREAM,
    TABLES,
    TAGGED,
    VALUES,
    entry,
    pdu,
    symbol,
    tagged,
    uniform,
)
from tests.support.harness import binary_csi, make_config

WITH_NAN = np.where(np.arange(len(VALUES)) == 7, np.nan, VALUES).astype(np.complex64)


def make_decoder(csi, **changes):
    return decoder_for(load_config(make_config(csi=csi | changes)).csi, Size(2, 2))


def outcomes(decoder, frames):
    """Return the numbers of the states read, once checked against STATES, and the rejections."""
    numbers, causes = [], []
    for frame in frames:
        try:
            message = decoder.decode(frame if isinstance(frame, list) else [frame])
        except BadMessage as error:
            causes.append(str(error))
            continue
        if message is not None:
            read = range(message.seq, message.seq + len(message.states))
            assert np.array_equal(message.states, STATES[read])
            numbers += read
    return numbers, causes


@pytest.mark.parametrize("name", sorted(CAPTURES.keys() - {"pdu, metadata"}))
def test_recorded_frames_give_the_states_that_were_sent(name):
    assert outcomes(make_decoder(TABLES[name]), CAPTURES[name]) == (list(range(6)), [])


def test_a_pdu_takes_seq_and_time_from_its_metadata():
    messages = list(map(make_decoder(PDU).decode, CAPTURES["pdu, metadata"]))
    assert [message[:2] for message in messages] == [(100 + n, 10**18 + n) for n in (0, 1, 3)]
    assert np.array_equal(np.concatenate([message.states for message in messages]), STATES[:6])


def test_the_built_frames_match_the_recorded_ones():
    assert [pdu(STATES[0])] == CAPTURES["pdu"][0]
    assert [tagged(32, VALUES[32:36])] == CAPTURES["split, tags"][-1]


@pytest.mark.parametrize(
    ("version", "one_plus_2j"),
    [
        ("3.8.0.0", "3FF0000000000000 4000000000000000"),
        ("v3.8.5.0-5-g982205bd", "3FF0000000000000 4000000000000000"),
        ("3.9.0.0", "40000000 3F800000"),
        ("3.10.4.0", "40000000 3F800000"),
        ("3.10.5", "3F800000 40000000"),
        ("3.10.12.0", "3F800000 40000000"),
    ],
)
def test_each_version_has_its_layout(version, one_plus_2j):
    vector = uniform(0x0A, 6, bytes.fromhex(one_plus_2j) * 6)
    code = b"\x07" if version == "3.8.0.0" else b"\x09"
    metadata = entry(b"taps", vector, code) + entry(b"seq", b"\x03\0\0\0\x09", code) + b"\x06"
    decoder = make_decoder(PDU, gnuradio_version=version)
    message = decoder.decode([b"\x07" + metadata + vector])
    assert (message.seq, message.states.tolist()) == (9, [[[1 + 2j] * 3] * 2])
    assert outcomes(make_decoder(PDU, gnuradio_version=version), CAPTURES["pdu, c64"])[1] == []

    floats = uniform(0x08, 2, bytes.fromhex(one_plus_2j))
    decoder = make_decoder(TAGGED, vlen=6, gnuradio_version=version)
    assert outcomes(decoder, [tagged(0, STATES[0], [vector, floats])]) == ([0], [])


CUTS = st.lists(st.tuples(st.integers(1, 14), st.booleans()), min_size=1, max_size=30)


def pieces(cuts, vlen, first=0):
    """Yield the index and values of each frame that is not lost."""
    for items, lost in cuts:
        if not lost:
            yield first, VALUES[first * vlen : (first + items) * vlen]
        first += items


@given(CUTS, st.sampled_from([1, 2, 3, 6]), st.booleans())
def test_a_stream_may_be_cut_anywhere(cuts, vlen, pass_tags):
    cuts = [(items, False) for items, _ in cuts]
    decoder = make_decoder(TAGGED if pass_tags else STREAM, vlen=vlen, socket="pull")
    frames = [tagged(*p) if pass_tags else p[1].tobytes() for p in pieces(cuts, vlen)]
    assert outcomes(decoder, frames) == (list(range(sum(n for n, _ in cuts) * vlen // 6)), [])


@given(CUTS, st.sampled_from([1, 2, 3, 6]), st.integers(0, 50))
def test_late_joins_and_lost_frames_cost_only_the_states_that_they_touch(cuts, vlen, first):
    sent = list(pieces([(1, False), (1, False), *cuts], vlen, first))
    arrived = np.isin(STATES, np.concatenate([values for _, values in sent])).all(axis=(1, 2))
    frames = [tagged(*piece) for piece in sent]
    assert outcomes(make_decoder(TAGGED, vlen=vlen), frames) == (list(*arrived.nonzero()), [])


@pytest.mark.parametrize(("configured", "real"), [(1, 6), (6, 1), (3, 2), (2, 3)])
@pytest.mark.parametrize("after_a_right_run", [False, True])
def test_a_wrong_vlen_under_tags_gives_no_state(configured, real, after_a_right_run):
    decoder = make_decoder(TAGGED, vlen=configured)
    if after_a_right_run:
        right = [tagged(*piece) for piece in pieces([(6, False)] * 2, configured, 600)]
        assert outcomes(decoder, right)[0]
    frames = [tagged(*piece) for piece in pieces([(12, False)] * 5, real, first=1)]
    numbers, causes = outcomes(decoder, frames)
    assert (numbers, len(causes)) == ([], 4)
    assert f"vlen is not csi.vlen = {configured}" in causes[0]


def test_a_restart_drops_the_unfinished_state():
    frames = [tagged(0, VALUES[:16]), tagged(0, VALUES[:8]), tagged(8, VALUES[8:12])]
    assert outcomes(make_decoder(TAGGED, vlen=1), frames) == ([0, 1, 0, 1], [])


@pytest.mark.parametrize("csi", [STREAM, TAGGED], ids=["bare", "tagged"])
def test_a_value_that_is_not_finite_leaves_the_boundary_in_place(csi):
    sent = [(start, WITH_NAN[start : start + 8]) for start in (0, 8, 16)]
    frames = [tagged(*piece) if csi is TAGGED else piece[1].tobytes() for piece in sent]
    numbers, causes = outcomes(make_decoder(csi, vlen=1, socket="pull"), frames)
    assert (numbers, causes) == ([0, 2, 3], ["cascaded[0][0] in state 0 is not finite"])


def test_a_torn_frame_under_tags_costs_only_its_own_states():
    frames = [tagged(start, VALUES[start : start + 8]) for start in range(0, 32, 8)]
    frames[1] = frames[1][:-3]
    numbers, causes = outcomes(make_decoder(TAGGED, vlen=1), frames)
    assert (numbers, len(causes)) == ([0, 3, 4], 1)


def test_a_torn_frame_stops_a_bare_split_stream_until_the_next_connection():
    decoder = make_decoder(TABLES["split"])
    frames = [VALUES[:8].tobytes(), VALUES[8:16].tobytes()[:-3], VALUES[16:40].tobytes()]
    numbers, causes = outcomes(decoder, frames)
    assert numbers == [0]
    assert causes[1].startswith("alignment was lost by a malformed frame")
    decoder.start_connection(certain=True)
    assert outcomes(decoder, [VALUES[:12].tobytes()]) == ([0, 1], [])


def test_bare_samples_may_start_like_a_tag_header():
    for rest in bytes(45), VALUES[:6].tobytes()[3:]:
        frame = b"\xf0\x5f\x01" + rest
        assert make_decoder(TABLES["whole"]).decode([frame]).states.tobytes() == frame


ONE = STATES[0]
NESTED = b"\x0c\0\0\0\x01"
BAD_MESSAGES = [
    ("whole", [b""], "empty"),
    ("whole", [ONE.tobytes()[:-8]], "40 bytes of samples are not whole items of csi.vlen = 6"),
    ("whole", [b"csi\n" * 99, ONE.tobytes()], r"key b'(csi\\n){10}', but csi.key is not set"),
    ("whole", [b"", b"", ONE.tobytes()], "3 frames"),
    ("whole", [tagged(0, ONE)], "set csi.pass_tags = true"),
    ("whole", [tagged(0, ONE, [symbol(b"x" * 13)])], "set csi.pass_tags = true"),
    ("whole", [binary_csi(STATES[:1, :, 0], STATES[:1, :, 1:])], "irsctl's own format"),
    ("whole, key", [ONE.tobytes()], "no key, but csi.key is b'csi'"),
    ("whole, key", [b"csi2", ONE.tobytes()], "the key b'csi2'"),
    ("whole, tags", [ONE.tobytes()], "expected a tag header"),
    ("whole, tags", [tagged(0, ONE)[:18]], "expected a tag header"),
    ("whole, tags", [tagged(0, ONE[:0])], "0 bytes of samples"),
    ("whole, tags", [struct.pack("<HBQQ", 0x5FF0, 1, 0, 2**64 - 1)], "truncated PMT"),
    ("whole, tags", [tagged(0, ONE, [b"\x0e"])], "unknown PMT type 0x0e at byte 31"),
    ("pdu", [b""], "empty"),
    ("pdu", [b"csi", pdu(ONE)], "2 frames"),
    ("pdu", [ONE.tobytes()], "expected a PDU"),
    ("pdu", [pdu(ONE)[:-1]], "truncated PMT"),
    ("pdu", [pdu(ONE) + bytes(48)], "48 bytes follow the PDU; is csi.gnuradio_version"),
    ("pdu", [pdu(VALUES[:7])], "7 values; expected 6 per state"),
    ("pdu", [pdu(VALUES[:0])], "0 values"),
    ("pdu", [pdu(WITH_NAN[:12], entry(b"seq", b"\x0b" + b"\xff" * 7 + b"\xfe\x06"))], "not finite"),
    ("pdu", [b"\x07\x06" + uniform(0x08, 12, bytes(48))], "not a complex vector"),
    ("pdu", [b"\x07\x06" + uniform(0x0C, 0, b"")], "unknown kind 0x0c"),
    ("pdu", [b"\x07\x06" + uniform(0x0A, 2**32 - 1, b"")], "truncated PMT"),
    ("pdu", [pdu(ONE, symbol(b"x"))], "neither a dictionary nor nil"),
    ("pdu", [pdu(ONE, b"\x07\x00\x06")], "neither a dictionary nor nil"),
    ("pdu", [pdu(ONE, entry(b"seq", b"\x03\xff\xff\xff\xff\x06"))], "PDU's seq must be"),
    ("pdu", [pdu(ONE, entry(b"seq", b"\x07\x00\x03\0\0\0\x01\x06"))], "PDU's seq must be"),
    ("pdu", [pdu(ONE, entry(b"time_ns", b"\x00\x06"))], "PDU's time_ns must be"),
    ("pdu", [pdu(ONE, NESTED * MAX_DEPTH + b"\x06")], "nested more than 32 deep"),
    ("pdu", [b"\x07" * 100_000], "nested more than 32 deep"),
    ("pdu", [b"\x07\x08\xff\xff\xff\xff" + bytes(MAX_VALUES)], "more than 100000 PMT values"),
]


@pytest.mark.parametrize(
    ("name", "frames", "cause"), BAD_MESSAGES, ids=[f"{m[0]}: {m[2]}" for m in BAD_MESSAGES]
)
def test_a_bad_message_is_refused_with_its_cause_and_the_next_is_read(name, frames, cause):
    decoder = make_decoder(TABLES[name])
    with pytest.raises(BadMessage, match=cause):
        decoder.decode(frames)
    assert outcomes(decoder, CAPTURES[name]) == (list(range(6)), [])


@pytest.mark.parametrize("name", ["whole", "pdu"])
def test_oversized_frames_are_refused_unread(name):
    with pytest.raises(BadMessage, match="over the limit of 64 MiB"):
        make_decoder(TABLES[name]).decode([bytes(66 << 20)])


def test_a_long_dictionary_is_not_too_deep():
    metadata = entry(b"k", b"\x00") * 5000 + b"\x06"
    assert outcomes(make_decoder(PDU), [pdu(ONE, metadata)]) == ([0], [])


# Uniformly random bytes would mostly stop at the first type code.
BYTES = st.binary() | st.lists(st.integers(0, 14), max_size=80).map(bytes)


@given(BYTES, st.sampled_from([(3, 8, 0), (3, 10, 5)]))
def test_any_bytes_give_a_refusal_or_a_pmt_that_needs_every_byte_read(data, release):
    reader = PmtReader(data, release)
    try:
        reader.read()
    except BadMessage:
        return
    assert 0 < reader.position <= len(data)
    with pytest.raises(BadMessage, match="truncated"):
        PmtReader(data[: reader.position - 1], release).read()


@pytest.mark.parametrize("name", ["split", "split, tags", "whole, tags", "pdu", "pdu, metadata"])
@given(place=st.floats(0, 1), removed=st.integers(0, 9), inserted=BYTES)
def test_any_edit_gives_finite_states_or_a_refusal(name, place, removed, inserted):
    decoder, ((frame,), *rest) = make_decoder(TABLES[name]), CAPTURES[name]
    at = round(place * len(frame))
    for frames in [frame[:at] + inserted + frame[at + removed :]], *rest:
        with contextlib.suppress(BadMessage):
            if message := decoder.decode(frames):
                assert message.states.shape[1:] == (2, 3)
                assert np.isfinite(message.states).all()
                assert 0 <= message.seq < 2**64


@pytest.mark.parametrize(
    ("csi", "problem"),
    [
        ({"vlen": 6}, 'csi.vlen = 6 is not allowed; .* csi.format = "irsctl"'),
        (PDU | {"pass_tags": True}, "csi.pass_tags = true is not allowed"),
        (PDU | {"key": "csi"}, 'csi.key = "csi" is not allowed'),
        (PDU | {"gnuradio_version": None}, "csi.gnuradio_version is missing"),
        (PDU | {"gnuradio_version": "3.10"}, "gnuradio-config-info"),
        (PDU | {"gnuradio_version": 3.1}, "gnuradio-config-info"),
        (PDU | {"gnuradio_version": "3.7.13"}, "from 3.8.0"),
        (STREAM, "csi.vlen is missing"),
        (STREAM | {"vlen": 0}, "csi.vlen = 0"),
        (STREAM | {"vlen": 4}, "expected 6, the values in a state of 2 elements, or a divisor"),
        (STREAM | {"vlen": 12}, "expected 6"),
        (STREAM | {"vlen": 1}, "no other way to know where a state starts"),
        (STREAM | {"vlen": 6, "pass_tags": True}, "csi.gnuradio_version is missing"),
        (STREAM | {"vlen": 6, "max_age_ms": 5}, "carries no time"),
        (STREAM | {"vlen": 6, "key": "csi", "socket": "pull"}, "only a PUB sink has a key"),
        (TAGGED | {"vlen": 1, "bind": "tcp://127.0.0.1:5555"}, "several senders could mix"),
    ],
)
def test_settings_that_would_need_a_guess_are_refused(csi, problem):
    with pytest.raises(ConfigError, match=problem):
        make_decoder(csi)


@pytest.mark.parametrize("users", [1, 3, 16])
def test_any_number_of_users_is_read_and_another_is_refused_with_both_counts(users):
    values, expected = VALUES[: 6 * users], VALUES[: 6 * users].reshape(2, users, 3)

    def stream(vlen):
        table = load_config(make_config(csi=TAGGED | {"vlen": vlen})).csi
        return stream_decoder(table, Size(users, 2))

    for vlen in 1, 3, 3 * users:
        assert np.array_equal(stream(vlen).decode([tagged(0, values)]).states, expected)
    with pytest.raises(ConfigError, match=f"system.users = {users}; this is a state of 2 users"):
        stream(6)

    pdus = PduDecoder(Size(users, 2), (3, 10, 5))
    assert np.array_equal(pdus.decode([pdu(values)]).states, expected)
    says_two = entry(b"users", b"\x03\0\0\0\x02") + b"\x06"
    with pytest.raises(BadMessage, match=f"2 users, but system.users = {users}"):
        pdus.decode([pdu(values, says_two)])
    if users > 1:
        with pytest.raises(BadMessage, match=f"2 users, but system.users = {users}"):
            pdus.decode([pdu(VALUES[:6])])
        with pytest.raises(BadMessage, match=f"2 users, but system.users = {users}"):
            stream(3 * users).decode([tagged(0, VALUES[:6])])
