"""What the running daemon does to a board, and says about it."""

from contextlib import closing

import numpy as np
import psutil
import pytest

from firmware_protocol.frames import Frame, encode_frame
from firmware_protocol.messages import Identity, Kind
from firmware_protocol.packing import unpack_states
from tests.support import oracles
from tests.support.harness import served_config, status_when
from tests.support.quality import decide_all
from tests.support.scripted_board import ScriptedBoard

H, CASCADED = oracles.load_case("paper")
EIGHT_PHASES = oracles.reflections({"bits": 3})


@pytest.fixture
def board(resources):
    return resources.enter_context(closing(ScriptedBoard()))


def native(board, **keys):
    return {"driver": "native", "port": board.port} | keys


def decide(client, state):
    client.send(H[state], CASCADED[state])
    return client.receive()


def test_the_board_holds_each_pattern_when_its_decision_arrives(serve, board):
    client = serve(surface=native(board)).client
    for state in range(50):
        decision = decide(client, state)
        assert (decision.surface, decision.patterns.tolist()) == ("confirmed", [board.pattern])


def test_tdma_latches_the_served_users_patterns_in_order(serve, board):
    latched = []
    board.board._on_latch = lambda packed: latched.append(unpack_states(packed, 30, 3).tolist())
    system = {"scheme": "tdma", "min_rate": 2.2, "peak_power_dbm": 20}
    decisions = decide_all(serve(system=system, surface=native(board)).client, H, CASCADED)
    served = [d.patterns[k].tolist() for d in decisions for k in (0, 1) if d.share[k] > 0]
    board.wait_for(lambda: latched[-1] == served[-1])
    assert latched == [[0] * 30, *served]
    shared = len(served) - len(decisions)
    assert shared > 10
    sent = [command.kind for command in board.commands]
    assert sent.count(Kind.STORE_1) == sent.count(Kind.SHOW_1) == shared


@pytest.mark.parametrize("scheme", ["noma", "tdma"])
def test_without_acknowledgement_powers_are_planned_for_the_last_pattern(serve, board, scheme):
    board.script = lambda command: b""
    daemon = serve(system={"scheme": scheme}, surface=native(board, timeout_ms=200))

    def assert_planned_for(held, state):
        decision = decide(daemon.client, state)
        assert decision.surface == "unknown"
        assert decision.patterns.tolist() == [held] * (2 if scheme == "tdma" else 1)
        expected = oracles.rates_of(decision, H[state], CASCADED[state], EIGHT_PHASES)
        assert decision.rate == pytest.approx(expected)
        assert sum(decision.rate) > 0
        assert daemon.client.status()["surface"] == "unknown"

    assert_planned_for([0] * 30, 0)
    assert "no answer" in daemon.command.await_event("surface unknown")["cause"]
    board.script = board.obey
    status_when(daemon.client, lambda status: status["surface"] == "confirmed")
    assert decide(daemon.client, 1).surface == "confirmed"
    board.script = lambda command: b""
    assert_planned_for(board.pattern, 2)


def test_an_idle_link_is_checked_and_a_silent_reboot_repaired(serve, board):
    client = serve(surface=native(board)).client
    pattern = decide(client, 0).patterns[0].tolist()
    board.reboot(announce=False)
    board.wait_for(lambda: board.pattern == pattern)
    assert client.status()["link"]["reboots"] == 1
    board.close()
    assert status_when(client, lambda status: status["link"]["fault"])["surface"] == "unknown"


def test_a_fault_that_passes_at_once_is_logged_all_the_same(serve, board):
    daemon = serve(surface=native(board, retries=0))
    board.faults.append(lambda command: encode_frame(Frame(Kind.REFUSED, command.seq, b"\2")))
    decide(daemon.client, 0)
    assert "UNKNOWN_KIND" in daemon.command.await_event("surface unknown")["cause"]
    daemon.command.await_event("surface confirmed again")


def test_status_goes_on_while_the_loop_waits_for_the_board(serve, board):
    client = serve(surface=native(board, timeout_ms=10_000, retries=10)).client
    board.script = lambda command: b""
    client.send(H[0], CASCADED[0])
    assert [client.status()["states"] for _ in range(3)] == [0, 0, 0]


@pytest.mark.parametrize(
    ("identity", "complaint"),
    [
        (Identity(1, 3, 64), "surface.elements = 30, but the board reports 64"),
        (Identity(1, 1, 30), "surface.bits = 3, but the board reports 1"),
        (Identity(2, 3, 30), "the board speaks protocol 2; irsctl speaks 1"),
    ],
)
def test_the_greeting_is_checked_against_the_configuration(launch, board, identity, complaint):
    board.script = lambda command: encode_frame(
        Frame(Kind.IDENTITY, command.seq, identity.encode())
    )
    command = launch("run", served_config(surface=native(board)))
    assert command.finish()[0] == 2
    assert complaint in command.lines[-1]


def test_a_simulated_board_that_dies_is_replaced(serve):
    daemon = serve()
    (child,) = psutil.Process(daemon.command.process.pid).children()
    child.kill()
    status_when(daemon.client, lambda s: s["link"]["reconnections"] and s["surface"] == "confirmed")
    assert decide(daemon.client, 0).surface == "confirmed"


@pytest.mark.parametrize(("elements", "bits"), [(1, 1), (4096, 8)])
def test_the_smallest_and_largest_surfaces_work_with_wire_time(serve, elements, bits):
    surface = {"elements": elements, "bits": bits}
    h, cascaded = oracles.rayleigh_case(0, 4, elements, [-100, -105], [-130, -135])
    client = serve(surface=surface, sim={"wire_time": True}).client
    for i, decision in enumerate(decide_all(client, h, cascaded)):
        assert decision.surface == "confirmed"
        expected = oracles.rates_of(decision, h[i], cascaded[i], oracles.reflections(surface))
        np.testing.assert_allclose(decision.rate, expected, atol=1e-6)
