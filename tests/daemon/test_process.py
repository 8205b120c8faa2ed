"""Starting and stopping."""

import os
import signal
import socket
from contextlib import closing

import psutil
import pytest

from irsctl import Client
from tests.support import oracles
from tests.support.harness import PATIENCE_S, served_config
from tests.support.scripted_board import ScriptedBoard

H, CASCADED = oracles.load_case("paper")


def assert_stops_cleanly(command, number=signal.SIGTERM, children=1):
    started = psutil.Process(command.process.pid).children(recursive=True)
    assert len(started) == children
    assert command.stop(number) == (0, "")
    assert not any(child.is_running() for child in started)


def refusal(command):
    assert command.finish() == (2, "")
    return command.lines[-1]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_daemon_amid_hours_of_work(serve, number):
    daemon = serve(sim={"wire_time": True}, surface={"baud": 1200})
    for _ in range(40):
        daemon.client.send(H, CASCADED)
    daemon.client.receive()
    assert_stops_cleanly(daemon.command, number)


def test_a_signal_ends_the_daemon_while_it_compiles(launch, tmp_path):
    command = launch("run", served_config(), env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    command.await_event("loading kernels")
    assert_stops_cleanly(command)
    assert not command.events("ready")


def test_the_simulated_board_does_not_outlive_a_killed_daemon(serve):
    command = serve().command
    (child,) = psutil.Process(command.process.pid).children()
    command.stop(signal.SIGKILL)  # returns once the child has closed the standard error they share
    psutil.wait_procs([child], PATIENCE_S / 30)
    assert not child.is_running() or child.status() == psutil.STATUS_ZOMBIE


def test_a_client_carries_on_after_the_daemon_restarts(serve, launch):
    daemon = serve()
    daemon.client.send(H[0], CASCADED[0])
    daemon.client.receive()
    daemon.command.stop()
    launch("run", daemon.config).await_event("ready")
    daemon.client.status()
    daemon.client.send(H[1], CASCADED[1])
    assert daemon.client.receive().seq == 1


@pytest.mark.parametrize(
    ("tables", "complaint"),
    [
        ({"system": {"peak_power_dbm": 19}}, "system.peak_power_dbm = 19"),
        ({"surface": {"driver": None}}, 'surface.driver is missing; expected "sim" or "native"'),
        ({"surface": {"driver": "native"}}, "surface.port is missing"),
        ({"surface": {"driver": "native", "port": "/no/tty"}}, '"/no/tty" cannot be used: no such'),
        ({"surface": {"driver": "native", "port": "/dev/null"}}, "not a serial port"),
        ({"decisions": {"bind": "ipc:///no/such/socket"}}, "No such file or directory"),
    ],
)
def test_a_bad_setting_exits_with_2(launch, tables, complaint):
    assert complaint in refusal(launch("run", served_config(**tables)))


@pytest.mark.parametrize("table", ["csi", "decisions"])
def test_a_tcp_address_in_use_exits_with_2(launch, table):
    config = served_config(csi={"binds": True})
    address = config[table]["bind"]
    with socket.create_server(("127.0.0.1", int(address.rpartition(":")[2]))):
        complaint = refusal(launch("run", config))
    assert f'{table}.bind = "{address}" cannot be used: Address already in use' in complaint


def test_an_ipc_address_is_reused_only_when_its_owner_is_gone(serve, launch, tmp_path):
    daemon = serve(decisions={"bind": f"ipc://{tmp_path}/d"})
    assert "Address already in use" in refusal(launch("run", daemon.config))
    daemon.command.stop(signal.SIGKILL)
    launch("run", daemon.config)
    with Client(daemon.config) as client:
        assert client.status()["states"] == 0


def test_an_ipc_address_never_deletes_a_file(launch, tmp_path):
    (tmp_path / "notes").write_text("keep")
    config = served_config(decisions={"bind": f"ipc://{tmp_path}/notes"})
    assert "File exists" in refusal(launch("run", config))
    assert (tmp_path / "notes").read_text() == "keep"


def test_a_port_held_by_another_daemon_exits_with_2(serve, launch, resources):
    surface = {"driver": "native", "port": resources.enter_context(closing(ScriptedBoard())).port}
    serve(surface=surface)
    complaint = refusal(launch("run", served_config(surface=surface)))
    assert "another program has the port open; stop that program" in complaint
