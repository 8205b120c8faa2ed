"""The daemon with a meter of its own, and the received power in its status."""

import socket

import numpy as np
import pytest

from irsctl.monitor.reading import Reading, problems
from irsctl.monitor.summary import other_facts
from tests.support import oracles
from tests.support.harness import PATIENCE_S, free_address, serve_instrument, status_when

H, CASCADED = (a[0].astype(complex) for a in oracles.rayleigh_case(7, 1, 5, [-80] * 2, [-80] * 2))


def test_it_sounds_with_an_instrument_that_comes_late_and_shows_the_power(
    plug_in, serve, resources
):
    board, port = plug_in("native", elements=5, bits=1), int(free_address().rpartition(":")[2])
    fade_db = np.zeros(1)

    def power_dbm(pattern):
        return 10 + 20 * np.log10(abs(H[0] + CASCADED[0] @ (1 - 2.0 * np.array(pattern))))

    daemon = serve(
        system={"users": 1},
        surface=board.keys,
        csi={"binds": True, "probe_power_dbm": 10},
        sounding={"interval_s": 1000, "check_s": 0.05},
        meter={"driver": "scpi", "resource": f"TCPIP::127.0.0.1::{port}::SOCKET", "retries": 0},
    )
    csi_port = int(daemon.config["csi"]["bind"].rpartition(":")[2])
    socket.create_server(("127.0.0.1", csi_port)).close()  # the daemon has left it alone
    status = status_when(daemon.client, lambda status: status["sounding"]["meter_fault"])
    assert "refused" in problems(Reading(**status))[0]

    serve_instrument(resources, lambda: power_dbm(board.pattern) - fade_db, port)
    decision = daemon.client.receive(timeout_s=PATIENCE_S)
    best_dbm = 10 + 10 * np.log10(oracles.best_two_state_gain(H[0], CASCADED[0], np.array([1, -1])))
    assert power_dbm(decision.patterns[0]) == pytest.approx(best_dbm)
    assert decision.gain_db == pytest.approx([best_dbm - 10], abs=1e-3)

    fade_db[0], gain_db = 2, best_dbm - 2 - power_dbm([0] * 5)
    faded = pytest.approx([best_dbm - 2], abs=0.01)
    status = status_when(daemon.client, lambda status: status["sounding"]["power_dbm"] == faded)
    assert status["sounding"]["gain_over_off_db"] == pytest.approx([gain_db], abs=0.01)
    assert problems(reading := Reading(**status)) == []
    shown = f"{best_dbm - 2:.1f} dBm, {gain_db:+.1f} dB over all-off"
    assert other_facts(reading)["Received"] == [shown]
    assert daemon.command.stop()[0] == 0


@pytest.mark.parametrize("mode", ["rounds", "track"])
def test_a_meter_that_goes_blank_is_not_healthy_and_gives_no_power(mode, serve):
    sounding = {"mode": mode, "interval_s": 1000, "check_s": 0.01}
    tables = {"surface": {"elements": 5, "bits": 1}, "csi": {"source": "sounding-power"}}
    client = serve(system={"users": 1}, sounding=sounding, **tables).client

    def answer(is_blank=False):
        probe, pattern = client.next_probe(timeout_s=PATIENCE_S)
        power_dbm = 20 * np.log10(abs(H[0] + CASCADED[0] @ (1 - 2.0 * pattern))) - 30
        client.answer(probe, power_dbm=None if is_blank else power_dbm)

    def status_after(readings):
        return status_when(client, lambda status: status["sounding"]["probes"] == readings)

    for _ in range(60):
        answer()
    assert "missing" not in (status := status_after(60))["doubt_codes"]
    assert status["sounding"]["power_dbm"][0] > -150
    for _ in range(3):
        answer(is_blank=True)
    status = status_after(63)
    assert (status["doubt_codes"][-1], status["sounding"]["power_dbm"]) == ("missing", [None])
    assert status["doubts"][-1] in problems(Reading(**status))
    answer()
    assert "missing" not in status_after(64)["doubt_codes"]


def test_a_round_that_hears_nothing_gives_no_power(serve):
    daemon = serve(
        system={"users": 1},
        surface={"elements": 5, "bits": 1},
        meter={"driver": "sim", "retries": 0},
        sim={"readings": {"missing": 1}},
    )
    status = status_when(daemon.client, lambda status: status["states"])
    assert status["sounding"]["power_dbm"] == status["sounding"]["gain_over_off_db"] == [None]
    assert "missing" in status["doubt_codes"]
