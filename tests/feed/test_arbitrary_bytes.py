"""Seeded property tests: whatever bytes come, a decoder gives a valid value or its own error."""

import contextlib
import json
import os
import struct
import tty

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_protocol.frames import Frame, FrameDecoder, encode_frame, stuff, unstuff
from firmware_protocol.messages import Kind
from irsctl.errors import BadMessage
from irsctl.feed.csi_format import decode_csi
from irsctl.feed.probes import READING_KEYS, decode_answer
from irsctl.model.channel import Size
from irsctl.surface.driver import DriverSettings, LinkError
from irsctl.surface.native import NativeDriver
from irsctl.surface.opensourceris import OpenSourceRisDriver
from tests.support.scripted_board import ScriptedBoard

NUMBERS = st.floats() | st.integers(-(2**70), 2**70)
VALUES = st.recursive(
    NUMBERS | st.none() | st.booleans() | st.text(max_size=4), st.lists, max_leaves=4
)
COUNTERS = st.integers(0, 2**64) | VALUES


def pair_of(items):
    return st.lists(items, min_size=2, max_size=2)


def documents(**keys):
    return st.fixed_dictionaries(keys).map(lambda document: json.dumps(document).encode())


def decoded(decode, *arguments):
    """Return the value, or None after checking that the refusal is fit for a log."""
    try:
        return decode(*arguments)
    except BadMessage as error:
        cause = str(error)
    assert cause.isprintable()
    assert len(cause) < 300
    return None


PAIRS = pair_of(pair_of(NUMBERS))
HEADER = struct.pack("<4sBBHII", b"IRSC", 1, 2, 2, 1, 0)
BYTES = st.builds(bytes.__add__, st.sampled_from([b"", b"{", b'{"', b"IRSC", HEADER]), st.binary())


@given(
    BYTES
    | st.binary(min_size=64, max_size=64).map(HEADER.__add__)
    | documents(seq=COUNTERS, h=PAIRS | VALUES, cascaded=pair_of(PAIRS))
)
def test_csi(frame):
    if message := decoded(decode_csi, frame, Size(2, 2)):
        assert message.states.shape == (1, 2, 3)
        assert np.isfinite(message.states).all()
        assert 0 <= message.seq < 2**64


@pytest.mark.parametrize("source", READING_KEYS)
@given(
    BYTES | documents(probe=COUNTERS, channel=PAIRS | VALUES, power_dbm=pair_of(NUMBERS) | VALUES)
)
def test_answers_to_probes(source, frame):
    if answer := decoded(decode_answer, frame, source, 2, -100):
        assert type(answer.probe) is int
        assert answer.reading.shape == (2,)
        missed = np.isnan(answer.reading)
        assert np.isfinite(np.abs(answer.reading[~missed]) ** 2 / 1e-33).all()
        if missed.any():
            given = json.dumps(json.loads(frame)[READING_KEYS[source]])
            assert any(word in given for word in ("null", "NaN", "-Infinity"))


@given(st.binary(max_size=600))
def test_byte_stuffing(data):
    assert len(unstuff(data) or b"") <= len(data)
    assert b"\0" not in stuff(data)
    assert unstuff(stuff(data)) == data


@given(st.lists(st.binary(max_size=100), max_size=6))
def test_serial_noise_gives_no_frame_however_it_is_cut(chunks):
    whole, pieces = FrameDecoder(), FrameDecoder()
    assert whole.feed(b"".join(chunks)) == []
    assert not [frame for chunk in chunks for frame in pieces.feed(chunk)]
    assert whole.bad_frames == pieces.bad_frames


def settings_for(port, elements, bits, timeout_s):
    size = {"elements": elements, "bits": bits, "shape": (1, elements)}
    return DriverSettings(
        **size, port=port, host=None, baud=921600, timeout_s=timeout_s, options={}
    )


@given(st.integers(0, 2), st.integers(Kind.ACK, Kind.BOOTED + 1), st.binary(max_size=14))
def test_a_native_board_may_answer_anything_in_a_valid_frame(step, kind, payload):
    with contextlib.closing(ScriptedBoard()) as board:
        board.faults = [board.obey] * step
        board.faults.append(lambda command: encode_frame(Frame(kind, command.seq, payload)))
        driver = NativeDriver(settings_for(board.port, 30, 3, 10))
        with contextlib.closing(driver), contextlib.suppress(LinkError):
            driver.connect()
            assert driver.read().shape == (30,)
            driver.show(np.ones(30, np.uint8))
            assert step != 2 or kind == Kind.ACK


WORDS = [b"\n", b"\r", b"#OK", b"#0X", b"F" * 64, b"#12.00 V", b"#SerNo: 1", b"READY!"]


@settings(max_examples=50)
@given(st.lists(st.sampled_from(WORDS) | st.binary(max_size=20), max_size=12))
def test_no_text_from_an_opensourceris_board_confirms_a_pattern_that_it_does_not_hold(parts):
    board, port = os.openpty()
    tty.setraw(port)
    driver = OpenSourceRisDriver(settings_for(os.ttyname(port), 256, 1, 0.002), read_back=True)
    try:
        driver._port.open()
        write = driver._port.write
        # Answered in this thread, so that the timeout can be short.
        driver._port.write = lambda *sent: (write(*sent), os.write(board, b"".join(parts) + b"\n"))
        for _ in range(2):
            with pytest.raises(LinkError):
                driver.show(np.arange(256, dtype=np.uint8) % 2)
    finally:
        driver.close()
        os.close(board)
        os.close(port)
