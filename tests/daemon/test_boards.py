"""The running daemon on laboratory boards, on several panels, and through faults."""

import threading
import tomllib
from pathlib import Path

import numpy as np
import pytest

from irsctl import ConfigError
from irsctl.surface import surface as surface_module
from tests.simulator.test_simulator import table_rows
from tests.support import oracles
from tests.support.harness import PATIENCE_S, free_address, served_config, status_when
from tests.support.live_board import greeted
from tests.support.quality import decide_all

UNSIZED = {"elements": None, "bits": None}
AT_5_875_GHZ = oracles.reflections({"states": [[-1.89, 75.4], [-3.19, -16.7]]})


def states(count, elements):
    return zip(*oracles.rayleigh_case(0, count, elements, [-110, -112], [-125, -128]), strict=True)


def decide(client, state):
    client.send(*state)
    return client.receive()


def test_tdma_is_confirmed_only_once_a_one_pattern_board_has_acknowledged_both(serve, plug_in):
    board = plug_in("opensourceris")
    system = {"scheme": "tdma", "min_rate": 2.2, "peak_power_dbm": 20}
    daemon = serve(system=system, surface=UNSIZED | board.keys | {"carrier_ghz": 5.875})
    assert daemon.command.events("this board needs a whole update")
    shared = 0
    for state in states(300, 256):
        before = len(board.latches)
        decision = decide(daemon.client, state)
        latched = list(map(board.states, board.latches[before:]))
        served = [decision.patterns[k].tolist() for k in (0, 1) if decision.share[k] > 0]
        assert decision.surface == "confirmed"
        assert all(pattern in latched for pattern in served)
        assert decision.rate == pytest.approx(oracles.rates_of(decision, *state, AT_5_875_GHZ))
        shared += len(served) - 1
    assert shared > 0


def test_one_failed_panel_is_named_and_does_not_stop_the_others(serve, plug_in):
    left, right = plug_in("opensourceris"), plug_in("opensourceris-1.0")
    panels = [
        {"name": "left", "port": left.keys["port"]},
        {"name": "right", "port": right.keys["port"], "rotation": 180},
    ]
    daemon = serve(surface=UNSIZED | {"driver": "opensourceris", "panels": panels})
    assert daemon.command.events("rates assume lossless states")
    client, coming = daemon.client, states(20, 512)

    def halves():
        return np.hstack([np.reshape(left.pattern, (16, 16)), held_right]).ravel().tolist()

    def assert_follows(surface):
        state = next(coming)
        decision = decide(client, state)
        assert decision.surface == surface
        assert decision.rate == pytest.approx(oracles.rates_of(decision, *state, np.array([1, -1])))
        return decision.patterns[0].tolist()

    pattern = assert_follows("confirmed")
    held_right = np.reshape(right.pattern[::-1], (16, 16))
    assert pattern == halves()

    right.do("unplug")
    for _ in range(5):
        before = left.pattern
        assert assert_follows("unknown") == halves()
        assert left.pattern != before
    status = client.status()
    assert status["link"]["fault"].startswith("right: no such port")
    assert [(p["name"], p["surface"]) for p in status["panels"]] == [
        ("left", "confirmed"),
        ("right", "unknown"),
    ]
    assert daemon.command.await_event("surface unknown")["panel"] == "right"

    right.do("plug")
    status_when(client, lambda status: status["surface"] == "confirmed")
    assert right.pattern[::-1] == held_right.ravel().tolist()
    right.faults.for_commands.append(lambda data: [(0, data.replace(b"0", b"1"))])
    right.faults.for_replies.append(lambda data: [(0, b"noise\n" + data)])
    assert_follows("confirmed")
    counted = client.status()["panels"]
    for count in "retries", "bad_frames", "reconnections":
        assert counted[1][count] > counted[0][count]
    assert daemon.command.await_event("surface confirmed again")["panel"] == "right"


def test_panels_are_updated_at_the_same_time(plug_in):
    boards = [plug_in("native") for _ in range(3)]
    panels = [{"port": board.keys["port"], "shape": [5, 6]} for board in boards]
    keys = {"driver": "native", "bits": 3, "baud": 115200, "timeout_ms": 10_000, "retries": 0}
    together = threading.Barrier(3, timeout=PATIENCE_S)

    def wait_for_the_others(data):
        together.wait()
        return [(0, data)]

    with greeted(keys | {"panels": panels}) as surface:
        for board in boards:
            board.faults.for_commands.append(wait_for_the_others)
        assert surface.show(np.tile(np.repeat(np.arange(1, 4, dtype=np.uint8), 6), 5))
    assert [set(board.pattern) for board in boards] == [{1}, {2}, {3}]


def test_stuck_elements_count_as_stuck_even_with_no_acknowledgement(serve, plug_in):
    board = plug_in("native")
    client = serve(surface=board.keys | {"stuck": [[0, 4, 7]]}).client
    board.do("unplug")
    decision = decide(client, next(states(1, 30)))
    assert (decision.surface, decision.patterns.tolist()) == ("unknown", [[0] * 4 + [7] + [0] * 25])


def test_every_state_gets_a_decision_through_every_fault(serve):
    chances = dict.fromkeys(("lost", "corrupted", "split", "late", "duplicated"), 0.02)
    chances |= dict.fromkeys(("stalled", "rebooted", "unplugged"), 0.02)
    faults = chances | {"duration_ms": 100, "slow_boot_ms": 50}
    client = serve(surface={"timeout_ms": 20}, sim={"faults": faults}).client
    h, cascaded = (array[:200] for array in oracles.load_case("paper"))
    seen = set()

    def has_met_faults(status):
        decisions = decide_all(client, h, cascaded)
        for decision, state in zip(decisions, zip(h, cascaded, strict=True), strict=True):
            expected = oracles.rates_of(decision, *state, oracles.reflections({"bits": 3}))
            assert decision.rate == pytest.approx(expected, abs=1e-6)
            seen.add(decision.surface)
        return len(seen) == 2 and all(status["link"][c] for c in ("retries", "reconnections"))

    assert status_when(client, has_met_faults)["states"] >= 200


def example(name, folder):
    """Return an example's tables, on this test's own ports and a still channel."""
    tables = tomllib.loads((Path(__file__).parents[2] / "configs" / f"{name}.toml").read_text())
    surface = UNSIZED | tables["surface"]
    for index, board in enumerate(surface.get("panels", [surface])):
        board["port"] = str(folder / f"port{index}")
    if surface["driver"] == "openris":
        surface |= {"host": "127.0.0.1", "port": int(free_address().split(":")[2])}
        surface["polarisation"] = "second"
    sim = tables["sim"] | {"doppler_hz": 0, "faults": {}, "blockage_db": 40, "rate_hz": 100}
    return served_config(system=tables["system"], surface=surface, sim=sim)


def scored(launch, simulated, driven):
    simulator = launch("sim", simulated, "--states", 60)
    simulator.await_event("ready")
    launch("run", driven | {"csi": driven["csi"] | {"overload": "latest"}})
    status, output = simulator.finish()
    assert status == 0
    return table_rows(output)["Simulated"]


@pytest.mark.parametrize("name", ["native", "opensourceris", "openris", "panels"])
def test_each_example_realises_its_planned_rates_on_the_simulator(launch, tmp_path, name):
    config = example(name, tmp_path)
    row = scored(launch, config, config)
    assert row["realised"] == pytest.approx(row["planned"], abs=0.002)
    assert row["planned"] > 3


def test_a_panel_mounted_otherwise_than_configured_shows_as_lost_rate(launch, tmp_path):
    config = example("opensourceris", tmp_path)
    turned = config | {"surface": config["surface"] | {"panels": [{"rotation": 90}]}}
    row = scored(launch, turned, config)
    assert row["realised"] < 0.85 * row["planned"]


def test_the_simulator_serves_only_on_loopback(launch):
    surface = UNSIZED | {"driver": "openris", "host": "not..a..host"}
    command = launch("sim", served_config(surface=surface))
    assert command.finish()[0] == 2
    assert "a loopback address for the simulated board" in command.lines[-1]


@pytest.mark.parametrize(("kind", "baud"), [("native", 921600), ("opensourceris", 9600)])
def test_a_wrong_baud_rate_exits_with_the_right_one(plug_in, monkeypatch, kind, baud):
    monkeypatch.setattr(surface_module, "BOOT_WITHIN_S", 0)
    keys = plug_in(kind).keys | {"baud": baud, "retries": 0, "timeout_ms": 300}
    remedy = f"answers at 115200 baud, not at {baud}; set surface.baud = 115200"
    with pytest.raises(ConfigError, match=remedy), greeted(keys):
        pass
