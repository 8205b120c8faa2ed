"""The OpenRIS driver, and the fragility of the model that it is tested against."""

import re
import socket
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from irsctl import ConfigError
from irsctl.config.surface import SurfaceTable
from irsctl.surface.openris import encode_tile
from sim_backend.firmware import HangUp, OpenRis, ServerExit
from tests.support.harness import PATIENCE_S, free_address
from tests.support.live_board import await_recovery, greeted, opened

ZEROS = b"01" + b" ".join([b"0"] * 512)


@given(st.integers(1, 3), st.binary(min_size=32, max_size=32))
def test_every_message_is_well_formed(tile, packed):
    message = encode_tile(tile, np.unpackbits(np.frombuffer(packed, np.uint8)), "both")
    assert len(message) == 1025
    assert re.fullmatch(rb"0%d(([01] ){31}[01];){15}([01] ){31}[01]" % tile, message)


@pytest.mark.parametrize(
    ("tile", "pattern"),
    [(0, [0] * 256), (4, [0] * 256), (1, [0] * 255), (1, [2] * 256), (1, [0] * 255 + [10])],
)
def test_what_would_be_malformed_is_refused(tile, pattern):
    with pytest.raises(ValueError, match="tile"):
        encode_tile(tile, np.array(pattern, np.uint8), "both")


@pytest.mark.parametrize(
    ("polarisation", "on"), [("both", [0, 1]), ("first", [0]), ("second", [1])]
)
def test_an_element_sets_the_digits_of_its_tile_line_and_polarisation(plug_in, polarisation, on):
    board = plug_in("openris")
    pattern = np.zeros((16, 32), np.uint8)
    pattern[2, 16 + 5] = 1
    keys = {"tiles": 2, "polarisation": polarisation, "timeout_ms": 5000}
    with greeted(board.keys | keys) as surface:
        assert surface.show(pattern.ravel())
    ones = [[k for k, digit in enumerate(tile) if digit == "1"] for tile in board.model.digits]
    assert ones == [[], [32 * 5 + 2 * (15 - 2) + p for p in on], []]


def test_placed_tiles_share_one_connection_and_only_changed_ones_are_sent(plug_in):
    board = plug_in("openris")
    panels = [{"tile": 3}, {"tile": 1, "position": [16, 0]}]
    pattern = np.zeros((32, 16), np.uint8)
    with greeted(board.keys | {"tiles": None, "panels": panels, "timeout_ms": 5000}) as surface:
        assert surface.show(pattern.ravel())
        before, pattern[:16] = len(board.latches), 1
        assert surface.show(pattern.ravel())
    assert [set(tile) for tile in board.model.digits] == [{"0"}, {"0"}, {"1"}]
    assert len(board.latches) == before + 1


@pytest.mark.parametrize(
    ("message", "outcome"),
    [
        (ZEROS, b"a"),
        (ZEROS[:-1], b""),
        (ZEROS[:-1] + b" ", HangUp),
        (ZEROS[:-1] + b"\n", ServerExit),
        (ZEROS[:-1] + b"x", ServerExit),
        (b"04" + ZEROS[2:], ServerExit),
    ],
    ids=range(6),
)
def test_the_model_answers_as_the_server_does(message, outcome):
    model = OpenRis(0, lambda packed: None)
    if isinstance(outcome, bytes):
        assert model.receive(message) == outcome
    else:
        with pytest.raises(outcome):
            model.receive(message)


def test_the_model_exits_when_a_connection_is_reset(plug_in):
    board = plug_in("openris")
    with socket.create_connection(("127.0.0.1", board.keys["port"]), PATIENCE_S) as client:
        client.sendall(ZEROS)
        client.recv(1, socket.MSG_PEEK)  # closing with it unread resets the connection
    board.wait_for(lambda: board.failure)
    assert isinstance(board.failure, ServerExit)
    board.failure = None


def test_closing_with_a_reply_unread_leaves_the_server_running(plug_in):
    board = plug_in("openris")
    first, second = board.random_patterns(2)
    with greeted(board.keys | {"timeout_ms": 5000}) as surface:
        assert surface.show(first)
        board.server.call(lambda: board.server._end.write(b"a"))
        board.do("stall", 0)
    with greeted(board.keys | {"timeout_ms": 5000}) as surface:
        assert surface.show(second)


def test_a_refusal_is_followed_by_a_new_connection(plug_in):
    board = plug_in("openris")
    with greeted(board.keys | {"timeout_ms": 5000}) as surface:
        board.faults.for_commands.append(lambda data: [(0, data[:-1] + b" ")])
        assert surface.show(board.random_patterns(1)[0])
        counts = surface.boards[0].link.counts
    assert (counts.retries, counts.bad_frames, counts.reconnections) == (1, 1, 1)


def test_a_server_held_by_another_client_is_explained_and_waited_for(plug_in, monkeypatch):
    monkeypatch.setattr("irsctl.surface.surface.BOOT_WITHIN_S", 0.5)
    board = plug_in("openris")
    keys = board.keys | {"timeout_ms": 50, "retries": 0}
    other = socket.create_connection(("127.0.0.1", board.keys["port"]))
    with closing(other), greeted(keys) as surface:
        assert not surface.show(board.random_patterns(1)[0])
        assert "one client at a time, so close any other" in surface.boards[0].cause
        # By now the server's queue is full, and a further connection times out.
        with pytest.raises(ConfigError, match="another client holds"), greeted(keys):
            pass
        other.close()
        await_recovery(surface)
    assert not any(map(any, board.latches))


def test_a_set_that_failed_behind_another_client_is_never_latched(plug_in, monkeypatch):
    monkeypatch.setattr("irsctl.surface.surface.BOOT_WITHIN_S", 0)
    board = plug_in("openris")
    confirmed, refused = board.random_patterns(2)
    with greeted(board.keys | {"timeout_ms": 5000}) as holder:
        assert holder.show(confirmed)
        with opened(board.keys | {"timeout_ms": 50}) as latecomer:
            assert not latecomer.show(refused)
            assert "another client holds" in latecomer.boards[0].cause
    with greeted(board.keys | {"timeout_ms": 5000}) as surface:  # its turn follows the latecomer's
        assert surface.boards[0].cause is None
    assert board.pattern == confirmed.tolist()


@pytest.mark.parametrize(
    ("keys", "states"),
    [
        ({"carrier_ghz": 3.5}, [[-2.2, 41], [-0.9, 240]]),
        ({"carrier_ghz": 3.5, "states": [[0, 0], [0, 90]]}, [[0, 0], [0, 90]]),
        ({"carrier_ghz": 3.3}, None),
        ({}, None),
    ],
)
def test_the_published_states_are_picked_at_their_own_carrier_only(keys, states):
    assert SurfaceTable(driver="openris", **keys).measured_states == states


def test_an_address_with_no_server_is_a_bad_setting():
    keys = {"driver": "openris", "host": "127.0.0.1", "port": int(free_address().split(":")[2])}
    with pytest.raises(ConfigError, match=r"Connection refused.*start its server"), greeted(keys):
        pass
