"""What every driver must do, through a real pty or socket, against a strict board."""

import threading
from types import SimpleNamespace

import pytest

from irsctl.surface import link as link_module
from irsctl.surface import native
from irsctl.surface.inspection import pattern_of
from tests.support import echo_plugin, fault_run
from tests.support.arduino import Arduino
from tests.support.harness import PATIENCE_S
from tests.support.live_board import ARDUINOS, KINDS, await_recovery, greeted, maintain_until

TIMEOUT_S = 0.12
# A busy machine can add a timeout of its own to those of a test.
KEYS = {"timeout_ms": TIMEOUT_S * 1e3, "retries": 3}


class _InThread:
    """Stands for the `sim` driver's own process, whose insides a test could not see."""

    def __init__(self, board):
        self._board = board

    port = property(lambda self: self._board.port)

    def is_running(self):
        return True

    def close(self):
        pass


@pytest.fixture(params=KINDS | ARDUINOS)
def start_board(request, plug_in, tmp_path, monkeypatch):
    echo_plugin.install_example(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("irsctl.surface.surface.BOOT_WITHIN_S", PATIENCE_S)  # for a busy host

    def start(**spec):
        board = plug_in(request.param, **spec)
        monkeypatch.setattr(native, "BoardProcess", lambda spec: _InThread(board))
        return board

    return start


@pytest.fixture
def rig(start_board, resources, monkeypatch):
    """A surface showing pattern `a`, with no idle checks to take a test's faults."""
    monkeypatch.setattr(link_module, "IDLE_CHECK_S", 1e6)
    board = start_board()
    surface = resources.enter_context(greeted(board.keys | KEYS))
    a, b, c = board.random_patterns(3)
    assert surface.show(a)
    counts = surface.boards[0].link.counts
    return SimpleNamespace(board=board, surface=surface, counts=counts, a=a, b=b, c=c)


def test_a_confirmed_pattern_is_on_the_board(rig):
    for pattern in rig.board.random_patterns(20):
        assert rig.surface.show(pattern)
        assert rig.board.pattern == rig.surface.acknowledged.tolist() == pattern.tolist()


def test_an_unchanged_pattern_is_not_sent_again(rig):
    latches = len(rig.board.latches)
    assert rig.surface.show(rig.a.copy())
    assert (len(rig.board.latches), rig.counts.updates) == (latches, 1)


def test_greeting_and_reading_change_no_element(start_board):
    board = start_board()
    (pattern,) = board.random_patterns(1)
    with greeted(board.keys | KEYS) as surface:
        assert surface.show(pattern)
    board.server.boot_on_opening_s = 0  # as with a capacitor on the reset pin
    with greeted(board.keys | KEYS) as surface:
        held = pattern_of(surface.boards[0])
    assert board.pattern == pattern.tolist()
    if board.keys["driver"] in ("openris", "echo"):
        assert held is None
    else:
        assert held.tolist() == pattern.tolist()


def test_a_second_pattern_is_acknowledged_before_the_first_is_confirmed(rig):
    board = rig.board
    assert rig.surface.show(rig.b, following=rig.c)
    assert board.pattern == rig.b.tolist()
    stores = board.keys["driver"] in ("native", "sim")
    assert (rig.c.tolist() in map(board.states, board.latches)) != stores
    assert rig.surface.show(rig.c)
    assert board.pattern == rig.c.tolist()


def _flip(data):
    place = len(data) // 2
    return [(0, data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])]


DAMAGE = {
    "lost": lambda data: [],
    "cut short": lambda data: [(0, data[:-2])],
    "corrupted": _flip,
    "late": lambda data: [(1.3 * TIMEOUT_S, data)],
}


@pytest.mark.parametrize(
    ("side", "damage"),
    [("command", "lost"), ("command", "cut short"), ("reply", "corrupted"), ("reply", "late")],
)
def test_one_fault_is_made_good_within_the_same_update(rig, side, damage):
    faults = rig.board.faults
    (faults.for_commands if side == "command" else faults.for_replies).append(DAMAGE[damage])
    assert rig.surface.show(rig.b)
    assert rig.board.pattern == rig.b.tolist()
    assert rig.counts.failures == 0
    assert rig.counts.retries >= 1 or damage == "late"  # a slow machine may not see it as late
    if damage == "corrupted" and rig.board.keys["driver"] != "echo":
        assert rig.counts.bad_frames >= 1


def test_split_and_doubled_replies_do_no_harm(rig):
    def byte_by_byte(data):
        return [(place * 1e-4, bytes([byte])) for place, byte in enumerate(data)]

    rig.board.faults.for_replies.extend([byte_by_byte, lambda data: [(0, data * 2)]] * 2)
    for pattern in rig.b, rig.c:
        assert rig.surface.show(pattern)
        assert rig.board.pattern == pattern.tolist()


def test_replies_may_end_with_cr_lf(rig):
    driver = rig.board.keys["driver"]

    def as_lines(data):
        text = data.replace(b"\n", b"\r\n") if driver == "opensourceris" else data + b"\r\n"
        return [(0, text[:-1]), (1e-3, text[-1:])]

    rig.board.faults.for_replies.extend([as_lines] * 100)
    for pattern in rig.b, rig.c:
        assert rig.surface.show(pattern)
        assert rig.board.pattern == pattern.tolist()
    assert rig.counts.bad_frames == 0


def test_a_late_acknowledgement_is_not_credited_to_a_newer_pattern(rig):
    link, faults = rig.surface.boards[0].link, rig.board.faults
    link._retries = 0
    faults.for_replies.append(lambda data: [(1.6 * TIMEOUT_S, data)])
    link.show(rig.b)
    faults.for_commands.extend([DAMAGE["lost"]] * 100)
    for _ in range(2):
        assert not link.show(rig.c)
    assert link.acknowledged.tolist() != rig.c.tolist()


def test_a_stalled_board_is_unknown_and_costs_no_more_waiting(rig):
    rig.board.do("stall")
    assert not rig.surface.show(rig.b)
    assert rig.surface.boards[0].cause
    retries = rig.counts.retries
    assert not any(rig.surface.show(rig.c) for _ in range(5000))  # else ten minutes of timeouts
    assert (rig.counts.retries, rig.counts.failures) == (retries, 1)
    rig.board.do("stall", 0)
    await_recovery(rig.surface)
    assert rig.board.pattern == rig.surface.acknowledged.tolist() == rig.a.tolist()


@pytest.mark.parametrize("announced", [True, False])
def test_after_a_reboot_an_unchanged_pattern_is_restored(rig, monkeypatch, announced):
    board, announces = rig.board, rig.board.keys["driver"] not in ("openris", "echo")
    if not (announced and announces):
        monkeypatch.setattr(link_module, "IDLE_CHECK_S", 0.01)
        assert rig.surface.show(rig.b)
        board.faults.for_replies.extend([DAMAGE["lost"]] * announces)
    wanted = board.pattern
    board.do("reboot")
    assert not any(board.pattern)
    maintain_until(rig.surface, lambda: board.pattern == wanted)
    if announced and announces:
        assert rig.counts.reboots == 1


def test_a_replugged_board_is_confirmed_again(rig):
    assert rig.surface.confirmed
    rig.board.do("unplug")
    assert not rig.surface.show(rig.b)
    assert not rig.surface.confirmed
    rig.board.do("plug")
    await_recovery(rig.surface)
    assert rig.board.pattern == rig.a.tolist()
    assert rig.counts.reconnections >= 1
    assert rig.surface.show(rig.b)


def test_a_board_that_boots_slowly_after_opening_is_waited_for(start_board):
    board = start_board(boot_s=0.3)
    (pattern,) = board.random_patterns(1)
    with greeted(board.keys | {"timeout_ms": 30}) as surface:
        counts = surface.boards[0].link.counts
        assert (counts.retries, counts.failures, counts.reboots) == (0, 0, 0)
        maintain_until(surface, lambda: surface.show(pattern))
    assert board.pattern == pattern.tolist()


def test_no_false_confirmation_in_a_seeded_run_of_faults(start_board):
    board = start_board(**fault_run.SPEC)
    chances = fault_run.chances(0.015, 0.01)
    if isinstance(board.model, Arduino):  # seconds of emulation each, and tested above
        del chances["rebooted"], chances["unplugged"]
    outcomes, counts = fault_run.run_with_faults(board, chances, 250)
    assert outcomes["false"] == 0
    assert outcomes["confirmed"] > 50
    assert counts.retries > 5


def test_a_spare_job_runs_once_and_on_the_owners_thread(rig):
    threads = []
    rig.surface.waiter.spare_job = lambda: threads.append(threading.current_thread())
    assert rig.surface.show(rig.b)
    assert rig.surface.show(rig.c)
    assert threads == [threading.current_thread()]
