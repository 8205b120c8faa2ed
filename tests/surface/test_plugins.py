"""Drivers from other packages: finding them, and surviving their slips."""

import os
import sys

import numpy as np
import pytest

from irsctl import Client, ConfigError
from irsctl.config import load_config
from irsctl.surface import link as link_module
from tests.support import echo_plugin, oracles
from tests.support.harness import make_config, served_config
from tests.support.live_board import await_recovery, greeted

SOURCE = """
import threading
from irsctl.surface import Driver

release = threading.Event()

class Faulty(Driver):
    def __init__(self, settings):
        super().__init__(settings)
        self.fault = settings.options["fault"]

    def connect(self):
        pass

    def show(self, pattern):
        if pattern.any():
            if self.fault == "hangs":
                release.wait()
            elif self.fault == "raises":
                raise OSError("\\x1b[2Jbroken")
            elif self.fault == "returns":
                return False
        pattern[:] = 0

    def close(self):
        pass
"""
ONES = np.ones(4, np.uint8)


@pytest.fixture
def faulty(tmp_path, monkeypatch):
    drivers = {"faulty": "faulty:Faulty", "absent": "absent:Driver", "odd": "builtins:repr"}
    echo_plugin.install(tmp_path, "faulty", drivers, SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    yield {"driver": "faulty", "elements": 4, "bits": 1, "timeout_ms": 1}
    sys.modules.pop("faulty", None)


def test_the_daemon_runs_the_documented_example(launch, plug_in, tmp_path, monkeypatch):
    echo_plugin.install_example(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    board = plug_in("plugin")
    config = served_config(surface=board.keys)
    launch("run", config, env=os.environ | {"PYTHONPATH": str(tmp_path)}).await_event("ready")
    h, cascaded = oracles.load_case("paper")
    with Client(config) as client:
        client.send(h[0], cascaded[0])
        decision = client.receive()
    assert (decision.surface, decision.patterns.tolist()) == ("confirmed", [board.pattern])


def test_an_unknown_driver_is_answered_with_those_installed(faulty):
    with pytest.raises(ConfigError, match=r'"openris" or "absent" or "faulty" or "odd"'):
        load_config(make_config(surface={"driver": "falty"}))


@pytest.mark.parametrize(
    ("driver", "cause"),
    [
        ("absent", "absent:Driver raised ModuleNotFoundError"),
        ("odd", "builtins:repr is not an irsctl.surface.Driver"),
        ("faulty", "faulty:Faulty raised KeyError: 'fault'"),
    ],
)
def test_a_driver_that_cannot_be_made_is_a_bad_setting(faulty, driver, cause):
    with pytest.raises(ConfigError, match=cause), greeted(faulty | {"driver": driver}):
        pass


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("raises", "OSError: \\u001b[2Jbroken"),
        ("returns", "show() returned false; it must return None"),
    ],
)
def test_a_slip_confirms_nothing(faulty, fault, cause):
    with greeted(faulty | {"options": {"fault": fault}}) as surface:
        assert not surface.show(ONES)
        assert cause in surface.boards[0].cause


def test_a_driver_that_hangs_holds_nothing_up(faulty, monkeypatch):
    monkeypatch.setattr(link_module, "_SLACK_S", 0.2)
    with greeted(faulty | {"options": {"fault": "hangs"}}) as surface:
        await_recovery(surface)
        assert not any(surface.show(ONES) for _ in range(1000))
        assert "the driver has not returned" in surface.boards[0].cause
        sys.modules["faulty"].release.set()
        await_recovery(surface)
        assert surface.acknowledged.tolist() == [1] * 4  # whatever the driver did to its copy
