"""The OpenSourceRIS driver, and the strictness of the model that it is tested against."""

import numpy as np
import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

from irsctl import ConfigError
from irsctl.surface import link as link_module
from irsctl.surface.inspection import identity_of
from irsctl.surface.opensourceris import OwedReplies
from sim_backend.firmware import OpenSourceRis, Restart
from tests.support import fault_run
from tests.support.harness import PATIENCE_S
from tests.support.live_board import greeted, maintain_until

SET = b"!0x" + b"8001" * 16 + b"\n"
BANNER = (
    b"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.:   0\n"
    b"Row count: 16\nColumn count: 16\n\n#READY!\n"
)
PATIENT = {"timeout_ms": 200, "retries": 3}


@pytest.mark.parametrize(
    ("firmware", "chunks", "replies"),
    [
        ("1.0", [SET, b"?pattern\n"], b"#OK\n#0X" + b"8001" * 16 + b"\n"),
        ("1.0", [b"?Vext\n", b"?SerialNo\n", b"!Reset\n"], b"#09.14 V\n"),
        ("1.1", [b"?SerialNo\n", b"!BT-Key=123456\n"], b"#SerNo:   0\n#OK\n"),
        ("1.1", [SET[:-1] + b"\r\n"], b""),
        ("1.1", [SET[:-2] + b"\n", SET[:-1] + b"0\n", SET[:-2] + b"G\n"], b""),
        ("1.1", [SET[:20], SET, SET], b"#OK\n"),  # the first after half a line is lost
        ("1.1", [SET[:-1], b"\n"], b"#OK\n"),  # a lone LF executes it
        ("1.1", [SET[:-1], b"\r\n", b"?Vext\n"], b"#09.14 V\n"),
        ("1.1", [b"noise\n" + SET], b"#OK\n"),
        ("1.1", [b"!" + b"A" * 129, SET], b"#OK\n"),  # overflow has closed the line
        ("1.1", [SET + b"\n", SET + b"?Vext\n"], b"#OK\n"),  # bytes behind a command
    ],
)
def test_the_model_parses_as_the_firmware_does(firmware, chunks, replies):
    model = OpenSourceRis(firmware, lambda packed: None)
    assert b"".join(map(model.receive, chunks)) == replies


def test_the_model_announces_its_start_and_can_be_reset():
    model = OpenSourceRis("1.1", lambda packed: None)
    assert model.start() == BANNER
    with pytest.raises(Restart):
        model.receive(b"!Reset\n")
    assert b"1.0\nSerial no.: 0\n" in OpenSourceRis("1.0", lambda packed: None).start()


def overhear(board):
    heard, receive = [], board.model.receive
    board.model.receive = lambda data: (heard.append(data), receive(data))[1]
    return heard


@pytest.mark.parametrize("read_back", [True, False])
def test_element_r_c_is_bit_255_minus_16r_minus_c(plug_in, read_back):
    board = plug_in("opensourceris")
    pattern = np.zeros((16, 16), np.uint8)
    pattern[0, 0] = pattern[2, 5] = 1
    with greeted(board.keys | {"timeout_ms": 1000, "read_back": read_back}) as surface:
        heard = overhear(board)
        assert surface.show(pattern.ravel())
    assert heard == [b"!0x%064X\n" % (1 << 255 | 1 << 255 - 37)] + [b"?Pattern\n"] * read_back
    assert board.model.overruns == 0


def test_half_a_line_left_by_another_program_is_not_executed(plug_in):
    board = plug_in("opensourceris")
    with serial.Serial(board.keys["port"], 115200) as port:
        port.write(SET[:-1])
    with greeted(board.keys | PATIENT) as surface:
        assert surface.boards[0].cause is None
    assert set(board.latches) == {bytes(32)}


def test_a_digit_changed_on_the_way_is_caught_although_the_board_says_ok(plug_in):
    board = plug_in("opensourceris")
    with greeted(board.keys | PATIENT) as surface:
        board.faults.for_commands.append(lambda data: [(0, data.replace(b"F", b"E", 1))])
        assert surface.show(np.ones(256, np.uint8))
    assert board.latches[-2:] == [b"\xef" + b"\xff" * 31, b"\xff" * 32]


def test_the_run_of_faults_sees_false_confirmations_without_the_read_back(plug_in):
    board = plug_in("opensourceris")
    receive = board.model.receive
    board.model.receive = lambda data: receive(data.replace(b"F", b"E", 1))
    outcomes, _ = fault_run.run_with_faults(board, {}, 20, read_back=False)
    assert outcomes["false"] > 0


def test_without_the_read_back_replies_held_up_for_long_are_still_not_credited(plug_in):
    board = plug_in("opensourceris", fault_s=0.05)
    faults = {"late": 0.15, "lost": 0.1}
    outcomes, _ = fault_run.run_with_faults(board, faults, 40, read_back=False)
    assert outcomes["false"] == 0


@pytest.mark.parametrize("moment", ["idle", "before OK", "after OK", "after the read-back"])
def test_the_banner_is_noticed_at_any_moment(plug_in, monkeypatch, moment):
    monkeypatch.setattr(link_module, "IDLE_CHECK_S", 1e6)
    board = plug_in("opensourceris")
    (pattern,) = board.random_patterns(1)

    def reboot(reply):
        banner = board.model.start()
        pieces = [banner, reply] if moment == "before OK" else [reply + banner[:9], banner[9:]]
        return [(0.002 * place, piece) for place, piece in enumerate(pieces)]

    with greeted(board.keys | PATIENT) as surface:
        if moment != "idle":
            board.faults.for_replies.extend([None] * (moment == "after the read-back") + [reboot])
        assert surface.show(pattern)
        if moment == "idle":
            board.do("reboot")
        counts = surface.boards[0].link.counts
        maintain_until(surface, lambda: counts.reboots and board.pattern == pattern.tolist())
        assert counts.reboots == 1


def test_a_pattern_changed_over_bluetooth_is_put_back(plug_in):
    board = plug_in("opensourceris")
    (pattern,) = board.random_patterns(1)
    with greeted(board.keys | PATIENT) as surface:
        assert surface.show(pattern)
        board.model.receive(SET)
        maintain_until(surface, lambda: board.pattern == pattern.tolist())
    assert bytes.fromhex("8001" * 16) in board.latches


@pytest.mark.parametrize("firmware", ["1.0", "1.1"])
def test_the_firmware_is_told_without_a_reset(plug_in, firmware):
    board = plug_in("opensourceris", firmware=firmware)
    with greeted(board.keys | PATIENT) as surface:
        identity = identity_of(surface.boards[0])
    assert (identity["Firmware"][:3], identity["External supply"]) == (firmware, "9.14 V")
    assert len(board.latches) == 1


def test_a_board_that_does_not_tell_its_supply_recovers_too(plug_in):
    board = plug_in("opensourceris")
    receive = board.model.receive
    board.model.receive = lambda data: b"" if data == b"?Vext\n" else receive(data)
    with greeted(board.keys | {"timeout_ms": 30}) as surface:
        board.faults.for_replies.extend([None, lambda data: []])
        maintain_until(surface, lambda: surface.show(np.ones(256, np.uint8)))
    assert not board.faults.for_replies
    assert all(board.pattern)


def test_a_board_of_another_size_is_refused(plug_in):
    board = plug_in("opensourceris", model=lambda *given: OpenSourceRis("1.1", given[-1], rows=12))
    with (
        pytest.raises(ConfigError, match=r"reports 192 elements, but .* has 256; flash"),
        greeted(board.keys | {"timeout_ms": PATIENCE_S * 10}),
    ):
        pass


@given(st.lists(st.tuples(st.sampled_from("abc"), st.booleans(), st.integers(0, 2)), max_size=30))
def test_no_reply_is_on_its_way_once_none_is_owed(commands):
    owed, on_the_way = OwedReplies(), []
    for kind, lost, arrivals in commands:
        owed.expect(kind)
        on_the_way += [] if lost else [kind]
        for reply in on_the_way[:arrivals]:
            assert owed.settle(reply)
        del on_the_way[:arrivals]
        assert owed or not on_the_way


def test_two_answered_queries_settle_any_silence():
    owed = OwedReplies()
    owed.expect("set")
    for _ in range(1000):
        owed.expect(owed.most_telling("pv"))
    for _ in range(2):
        owed.expect(query := owed.most_telling("pv"))
        owed.settle(query)
    assert not owed
