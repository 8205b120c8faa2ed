"""The link and the native driver, through a pty, against a board that misbehaves."""

import errno
import os
import termios
import tty
from contextlib import closing
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from firmware_protocol.frames import Frame, encode_frame
from firmware_protocol.messages import Kind
from irsctl.surface import link as link_module
from irsctl.surface import native
from irsctl.surface.driver import CannotOpen, NoReply
from irsctl.surface.serial_port import SerialPort
from irsctl.surface.waiting import Waiter
from tests.support.live_board import greeted, opened
from tests.support.scripted_board import ScriptedBoard

A, B, C = np.random.default_rng(0).integers(8, size=(3, 30), dtype=np.uint8)


@pytest.fixture
def board(resources):
    return resources.enter_context(closing(ScriptedBoard()))


@pytest.fixture
def link(resources, board, tmp_path, monkeypatch):
    monkeypatch.setattr(link_module, "IDLE_CHECK_S", 1e6)
    (tmp_path / "port").symlink_to(board.port)
    surface = {"driver": "native", "port": str(tmp_path / "port"), "timeout_ms": 300}
    link = resources.enter_context(opened(surface | {"elements": 30, "bits": 3})).boards[0].link
    assert link.show(A)
    assert kinds(board) == [Kind.HELLO, Kind.WRITE_0, Kind.READ_LATCHED]
    return link


def kinds(board):
    seen, board.commands = board.commands, []
    return [command.kind for command in seen]


def test_an_unchanged_pattern_is_not_sent_again(link, board):
    assert link.show(A.copy())
    assert kinds(board) == []
    assert board.pattern == A.tolist()


def test_a_stored_pattern_is_shown_by_a_short_command(link, board):
    assert link.show(B, following=C)
    assert board.pattern == B.tolist()
    assert link.show(C)
    assert board.pattern == C.tolist()
    assert link.show(B, following=C)
    assert kinds(board) == [Kind.STORE_1, Kind.WRITE_0, Kind.SHOW_1, Kind.SHOW_0]


def test_an_echo_of_the_command_is_no_acknowledgement(link, board):
    board.faults.append(encode_frame)
    assert link.show(B)
    assert board.pattern == B.tolist()
    assert link.counts.retries == 1


def test_a_late_acknowledgement_is_not_credited_to_a_newer_pattern(link, board):
    assert link.show(B)
    stale = encode_frame(Frame(Kind.ACK, board.commands[-1].seq))
    board.script = lambda command: stale
    assert not link.show(C)
    assert not link.confirmed
    assert link.acknowledged.tolist() == B.tolist()


def test_a_pattern_latched_unheard_is_replaced_by_the_acknowledged_one(link, board):
    board.script = lambda command: board.obey(command)[:0]
    assert not link.show(B)
    assert board.pattern == B.tolist()
    board.script = board.obey
    link.restore()
    assert link.confirmed
    assert board.pattern == A.tolist()


def test_an_announced_reboot_restores_even_an_unchanged_pattern(link, board):
    board.reboot()
    assert link.show(A)
    assert board.pattern == A.tolist()
    assert link.counts.reboots == 1


def test_a_damaged_announcement_prompts_a_check(link, board):
    board.reboot(announce=False)
    board.say(b"\0noise\0")
    assert link.show(A)
    assert board.pattern == A.tolist()


def test_a_silent_reboot_is_noticed_by_the_next_command(link, board):
    board.reboot(announce=False)
    assert link.show(B)
    assert board.pattern == B.tolist()
    assert link.counts.reboots == 1


def test_a_reboot_between_the_two_patterns_of_a_state_restores_both(link, board):
    board.faults += [board.obey, lambda command: board.board.start()]
    assert link.show(B, following=C)
    assert board.pattern == B.tolist()
    assert kinds(board)[2:5] == [Kind.HELLO, Kind.STORE_1, Kind.WRITE_0]


def test_a_board_that_reads_back_another_pattern_is_never_confirmed(link, board):
    board.reboot()
    board.script = lambda command: board.obey(command._replace(payload=command.payload[::-1]))
    assert not link.show(B)
    assert "reads back another pattern" in str(link.fault)


def test_a_port_is_reopened_when_its_symlink_names_another_device(link, board, resources, tmp_path):
    board.script = lambda command: b""
    assert not link.show(B)
    replugged = resources.enter_context(closing(ScriptedBoard()))
    (tmp_path / "port").unlink()
    (tmp_path / "port").symlink_to(replugged.port)
    assert link.show(B)
    assert replugged.pattern == B.tolist()
    assert (link.counts.failures, link.counts.reconnections) == (1, 1)


def test_a_missing_permission_names_the_remedy(board, resources):
    os.chmod(board.port, 0)
    if os.geteuid() == 0:  # root may open anything
        os.seteuid(65534)
        resources.callback(os.seteuid, 0)
    with pytest.raises(CannotOpen, match=r"permission denied; .*`sudo usermod -aG \w+ \$USER`"):
        SerialPort(board.port, 9600).open()


def test_writing_to_a_stalled_peer_ends(resources):
    master, slave = os.openpty()
    resources.callback(os.close, master)
    resources.callback(os.close, slave)
    port = resources.enter_context(closing(SerialPort(os.ttyname(slave), 4_000_000)))
    port.open()
    with pytest.raises(NoReply, match="takes no more bytes"):
        port.write(bytes(1 << 17), 0.1, Waiter())


@pytest.mark.parametrize("kind", ["native", "opensourceris"])
def test_another_programs_settings_are_undone_within_the_update(plug_in, kind):
    board = plug_in(kind)
    first, second = board.random_patterns(2)
    meddler = os.open(board.port, os.O_RDWR | os.O_NOCTTY)  # later, only root could
    with greeted(board.keys | {"retries": 3}) as surface:
        assert surface.show(first)
        settings = termios.tcgetattr(meddler)
        settings[tty.ISPEED] = settings[tty.OSPEED] = termios.B9600
        settings[tty.LFLAG] |= termios.ICANON | termios.ECHO
        termios.tcsetattr(meddler, termios.TCSANOW, settings)
        os.close(meddler)
        assert surface.show(second)
        assert surface.boards[0].link.counts.retries >= 1
    assert board.pattern == second.tolist()


def can_open(path):
    """Return whether a program that is not root's, and asks for no lock, gets in."""
    os.chmod(path, 0o666)
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        os.close(os.open(path, os.O_RDWR | os.O_NOCTTY))
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        return False
    finally:
        os.seteuid(user)
    return True


def test_other_programs_are_kept_out_while_the_port_is_ours(link, board):
    assert not can_open(board.port)
    link.driver.close()
    assert can_open(board.port)


def test_a_simulated_port_is_free_again_after_its_host_is_killed(plug_in):
    board = plug_in("native")
    port = SerialPort(board.port, 115200)
    port.open()
    board.do("tidy")
    assert not can_open(board.port)
    port._serial.close()  # as the system does
    board.do("tidy")
    assert can_open(board.port)


def test_a_silent_board_is_restarted_ever_more_rarely_and_then_left_alone(link, board, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(native, "time", SimpleNamespace(monotonic=lambda: clock.now))
    greetings = []

    def greet():
        greetings.append(clock.now)
        raise NoReply("no answer")

    monkeypatch.setattr(link.driver, "_greet", greet)
    for clock.now in np.arange(0, 120, 0.125):
        with pytest.raises(NoReply, match="no answer"):
            link.driver.connect()
    pauses = [(start, end - start) for start, end in pairwise(greetings) if end - start > 0.125]
    assert [int(start) for start, _ in pauses] == [2, 7, 17, 34, 105]
    assert [seconds - 0.125 for _, seconds in pauses] == [1.5, 1.5, 1.5, 10, 1.5]
