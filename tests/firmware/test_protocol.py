"""The serial codec, and the simulated board's side of the protocol."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_protocol.frames import (
    Frame,
    FrameDecoder,
    encode_frame,
    max_frame_bytes,
    stuff,
    unstuff,
)
from firmware_protocol.messages import Kind, Refusal
from firmware_protocol.packing import pack_states, unpack_states
from sim_backend.firmware import NativeFirmware

long_runs = st.builds(lambda n, tail: b"\xff" * n + tail, st.integers(240, 520), st.binary())
payloads = st.binary(max_size=64) | long_runs
frames = st.builds(Frame, st.integers(0, 255), st.integers(0, 65535), payloads)


def fed(data, chunk):
    decoder = FrameDecoder()
    return [f for i in range(0, len(data), chunk) for f in decoder.feed(data[i : i + chunk])]


@pytest.mark.parametrize(
    ("data", "encoded"),
    [
        (b"", b"\x01"),
        (b"\x00", b"\x01\x01"),
        (b"\x11\x22\x00\x33", b"\x03\x11\x22\x02\x33"),
        (b"\x07" * 254, b"\xff" + b"\x07" * 254 + b"\x01"),
        (b"\x07" * 254 + b"\x00", b"\xff" + b"\x07" * 254 + b"\x01\x01"),
    ],
)
def test_cobs(data, encoded):
    assert (stuff(data), unstuff(encoded)) == (encoded, data)


def test_cobs_accepts_a_full_last_run_without_its_closing_code():
    assert unstuff(b"\xff" + b"\x07" * 254) == b"\x07" * 254


@given(st.lists(frames, max_size=5), st.sampled_from([1, 3, 10**6]))
def test_frames_arrive_whole_or_in_pieces(sent, chunk):
    assert fed(b"".join(map(encode_frame, sent)), chunk) == sent
    assert all(len(encode_frame(f)) <= max_frame_bytes(len(f.payload)) for f in sent)


@given(frames, frames, st.data(), st.sampled_from([1, 10**6]))
def test_damage_costs_only_the_frame_that_it_hits(hit, following, data, chunk):
    wire = bytearray(encode_frame(hit))
    place = data.draw(st.integers(1, len(wire) - 2))
    damage = data.draw(st.sampled_from(["flip", "lose", "cut"]))
    if damage == "flip":
        wire[place] ^= data.draw(st.integers(1, 255))
    else:
        del wire[place : place + 1 if damage == "lose" else None]
    # Losing the code that closes a full run leaves another spelling of the same frame.
    assert fed(bytes(wire) + encode_frame(following), chunk) in ([following], [hit, following])


@given(st.binary(max_size=300), frames, st.binary(max_size=20))
def test_a_frame_is_found_amid_noise(before, frame, after):
    assert fed(before + encode_frame(frame) + after, 7) == [frame]


def test_every_single_bit_error_is_caught_and_counted():
    wire = encode_frame(Frame(Kind.WRITE_0, 513, bytes(range(12))))
    for bit in range(8, 8 * len(wire) - 8):
        decoder = FrameDecoder()
        assert decoder.feed((int.from_bytes(wire) ^ 1 << bit).to_bytes(len(wire))) == []
        assert decoder.bad_frames >= 1


def test_endless_noise_is_not_kept():
    decoder = FrameDecoder()
    for _ in range(100):
        decoder.feed(b"\x55" * 10_000)
    assert len(decoder.partial) < 5000
    assert decoder.feed(encode_frame(Frame(1, 2))) == [Frame(1, 2)]
    assert decoder.bad_frames == 1


@given(st.integers(1, 8), st.data())
def test_states_are_packed_most_significant_bit_first(bits, data):
    states = data.draw(st.lists(st.integers(0, 2**bits - 1), min_size=1, max_size=70))
    digits = "".join(f"{state:0{bits}b}" for state in states)
    digits += "0" * (-len(digits) % 8)
    packed = pack_states(np.array(states, np.uint8), bits)
    assert packed == int(digits, 2).to_bytes(len(digits) // 8)
    assert unpack_states(packed, len(states), bits).tolist() == states


def test_packing_refuses_what_does_not_fit():
    with pytest.raises(ValueError, match="state 4 does not fit in 2 bits"):
        pack_states(np.array([0, 4], np.uint8), 2)
    with pytest.raises(ValueError, match="1 bytes do not hold 5 states"):
        unpack_states(b"\0", 5, 2)


@pytest.mark.parametrize("bits", range(1, 9))
def test_a_256_element_update_has_at_most_12_bytes_of_overhead(bits):
    packed = pack_states(np.full(256, 2**bits - 1, np.uint8), bits)
    assert len(encode_frame(Frame(Kind.WRITE_0, 0x0101, packed))) - 32 * bits <= 12


@pytest.mark.parametrize("chunk", [1, 1000])
def test_the_board_holds_the_conversation_in_the_docs(chunk):
    page = (Path(__file__).parents[2] / "docs" / "serial-protocol.md").read_text()
    lines = re.findall(r"^(host|board) +((?:[0-9a-f]{2} )+) ", page, re.MULTILINE)
    host, said = (
        bytes.fromhex("".join(h for s, h in lines if s == side)) for side in ("host", "board")
    )
    latches = []
    board = NativeFirmware(5, 3, latches.append)
    answers = [board.start(), *map(board.answer, fed(host, chunk))]
    assert b"".join(answers) == said
    shown = [unpack_states(packed, 5, 3).tolist() for packed in latches]
    assert shown == [[0] * 5, [0, 5, 3, 7, 1], [2, 2, 2, 2, 2]]


def answer(board, command):
    (frame,) = FrameDecoder().feed(board.answer(command))
    return frame


@pytest.mark.parametrize(
    ("command", "refusal"),
    [
        (Frame(0x7F, 11), Refusal.UNKNOWN_KIND),
        (Frame(Kind.WRITE_0, 11, b"\xff"), Refusal.WRONG_LENGTH),
        (Frame(Kind.PING, 11, b"\xff"), Refusal.WRONG_LENGTH),
        (Frame(Kind.SHOW_1, 11), Refusal.EMPTY_SLOT),
        (Frame(Kind.READ_0, 11), Refusal.EMPTY_SLOT),
        (Frame(Kind.WRITE_0, 9, b"\xff\xfe"), Refusal.OUT_OF_ORDER),
    ],
)
def test_refused_commands_change_nothing(command, refusal):
    latches = []
    board = NativeFirmware(5, 3, latches.append)
    assert answer(board, command).payload == bytes([Refusal.NOT_GREETED])
    board.answer(Frame(Kind.HELLO, 10))
    assert answer(board, command) == Frame(Kind.REFUSED, command.seq, bytes([refusal]))
    assert latches == []


def test_sequence_numbers_wrap_and_stored_patterns_read_back():
    board = NativeFirmware(5, 3, lambda packed: None)
    board.answer(Frame(Kind.HELLO, 65535))
    assert answer(board, Frame(Kind.STORE_1, 0, b"\x12\x34")) == Frame(Kind.ACK, 0)
    assert answer(board, Frame(Kind.READ_1, 1)) == Frame(Kind.PATTERN, 1, b"\x12\x34")
    assert answer(board, Frame(Kind.READ_LATCHED, 2)) == Frame(Kind.PATTERN, 2, b"\0\0")
