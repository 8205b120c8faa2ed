"""The daemon under a service manager: notifications, SIGHUP, `--check` and the unit."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from irsctl import Client
from tests.support import oracles
from tests.support.harness import IRSCTL, PATIENCE_S, served_config, write_config
from tests.support.recorded import Daemon, changed, irsctl

H, CASCADED = oracles.load_case("paper")
UNIT = Path(__file__).parents[2] / "configs" / "irsctl.service"
HANG_AT_THE_FIRST_STATE = """
import threading
from irsctl.control.controller import Controller
from irsctl.logs import log
Controller.propose = lambda *_: (log.info("hanging"), threading.Event().wait())
"""


class Manager:
    """systemd's end of the notification socket."""

    def __init__(self, address, resources):
        self._socket = resources.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self._socket.bind(address.replace("@", "\0"))
        self.env = os.environ | {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "200000"}

    def next(self):
        self._socket.settimeout(PATIENCE_S)
        return self._socket.recv(999).decode()

    def next_news(self):
        while (message := self.next()) == "WATCHDOG=1":
            pass
        return message

    def drain(self):
        self._socket.setblocking(False)
        messages = []
        with contextlib.suppress(BlockingIOError):
            while True:
                messages.append(self._socket.recv(999).decode())
        return messages

    def await_pings(self):
        self.drain()
        assert [self.next() for _ in range(3)] == ["WATCHDOG=1"] * 3


def test_sighup_reloads_the_targets_and_a_bad_file_changes_nothing(tmp_path, resources):
    manager, config = Manager(str(tmp_path / "notify"), resources), served_config()
    daemon = resources.enter_context(Daemon(tmp_path / "c.toml", config, env=manager.env))
    daemon.await_event("loading kernels")
    daemon.process.send_signal(signal.SIGHUP)  # while it starts
    assert manager.next() == "READY=1"
    assert manager.next_news().startswith("RELOADING=1\nMONOTONIC_USEC=")
    assert manager.next_news() == "READY=1"
    assert not daemon.await_event("targets reloaded")["changed"]

    daemon.reload(
        changed(config, average_power_dbm=10, peak_power_dbm=10, min_rate=1, scheme="tdma")
    )
    assert daemon.await_event("changed settings need a restart")["keys"] == ["system.scheme"]
    assert "peak_power_dbm" in daemon.reload(changed(config, peak_power_dbm=0), "reload f")["cause"]
    status = daemon.status_when(lambda status: status["min_rate"] == [1, 1])
    assert (status["scheme"], status["state_file"]) == ("noma", None)
    resources.enter_context(Client(config)).send(H[:50], CASCADED[:50])
    assert 0.009 < max(sum(decision["power_w"]) for decision in daemon.decisions(50)) <= 0.01
    manager.drain()
    daemon.process.terminate()
    assert manager.next_news() == "STOPPING=1"
    assert daemon.stop(signal.SIGHUP) == (0, "")
    assert all(line.startswith("{") for line in daemon.lines), daemon.lines


@pytest.mark.parametrize("source", ["cascaded", "sounding-channel"])
def test_the_watchdog_is_fed_until_the_loop_hangs(tmp_path, resources, plug_in, source):
    board, manager = plug_in("native"), Manager(f"@{tmp_path}", resources)
    config = served_config(surface=board.keys, csi={"source": source}, sounding={"timeout_s": 0.1})
    (tmp_path / "sitecustomize.py").write_text(HANG_AT_THE_FIRST_STATE)
    paths = filter(None, [str(tmp_path), os.environ.get("PYTHONPATH"), str(UNIT.parents[1])])
    env = manager.env | {"PYTHONPATH": os.pathsep.join(paths)}
    daemon = resources.enter_context(Daemon(tmp_path / "c.toml", config, env=env))
    assert manager.next() == "READY=1"
    manager.await_pings()  # the testbed is silent
    board.do("unplug")
    daemon.await_event("surface unknown")
    manager.await_pings()
    if source == "cascaded":
        client = resources.enter_context(Client(config))
        client.send(H[0], CASCADED[0])
        daemon.await_event("hanging")
        client.status(), client.status(), manager.drain()
        client.status(), client.status()
        assert manager.drain() == []


def test_control_goes_on_when_the_log_cannot_be_written(tmp_path):
    config = served_config()
    command = [*IRSCTL, "run", "--config", write_config(tmp_path / "c.toml", config)]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as daemon:
        daemon.stderr.close()
        try:
            with Client(config, timeout_s=PATIENCE_S) as client:
                client.send(H[0], CASCADED[0])
                assert client.receive().seq == 0
        finally:
            daemon.terminate()
    assert daemon.returncode == 0


def test_check_touches_nothing(tmp_path):
    state, path = tmp_path / "state", tmp_path / "c.toml"
    state.write_text("damaged")
    surface = {"driver": "native", "port": str(tmp_path / "absent")}
    write_config(path, served_config(surface=surface, state={"file": str(state)}))
    result = irsctl("run", "--check", "--config", path, "--record", tmp_path / "run.irsrec")
    assert (result.returncode, result.stdout) == (0, f"{path} is valid\n")
    assert "state file would be set aside" in result.stderr
    assert sorted(tmp_path.iterdir()) == [path, state]

    for tables, complaint in (
        ({"surface": {"driver": "native"}}, "surface.port is missing"),
        ({"state": {"file": str(path)}}, "it is an input of this command"),
    ):
        result = irsctl("run", "--check", "--config", write_config(path, served_config(**tables)))
        assert (result.returncode, complaint in result.stderr) == (2, True)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/irsctl/bin/irsctl", sys.executable))
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (result.returncode, UNIT.name in result.stderr) == (0, False), result.stderr
