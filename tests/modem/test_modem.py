"""The example's modem in GNU Radio, with the real daemon and a simulated board."""

import os
import re
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest

from examples.modem import air, run
from irsctl.config import load_config
from irsctl.simulation.mockup import radio_of
from sim_backend.board import Latch
from tests.support.debian_gnuradio import GNURADIO_PYTHON, needs_gnuradio

CONFIG = run.HERE / "modem.toml"
SYSTEM = tomllib.loads(CONFIG.read_text())["system"]


def run_example(*options, python=GNURADIO_PYTHON):
    command, env = [sys.executable, run.__file__, *options], {"GNURADIO_PYTHON": python}
    return subprocess.run(command, env=os.environ | env, capture_output=True, text=True)


@needs_gnuradio
@pytest.mark.parametrize("scheme", ["noma", "tdma"])
def test_packets_sent_as_decided_pass_their_crc(scheme, capsys):
    # The times suit a busy host. The daemon's noise is not the air's, so it must be measured.
    keys = {"scheme": scheme, "tdma_frame_ms": 800, "interval_s": 2.5, "noise_dbm": -110}
    results = run.run_loop(GNURADIO_PYTHON, CONFIG, ["--channels=2", "--guard-ms=120"], **keys)
    sent = np.array([result["sent"] for result in results])
    passed = {
        case: sum(np.array(r["passed"][case]) for r in results) for case in results[0]["passed"]
    }
    assert sent.shape == (2, 2)
    assert sent.min() >= 10
    assert (passed["surface"] >= 0.9 * sent.sum(axis=0)).all()
    assert (passed["all_off"] <= 0.1 * sent.sum(axis=0)).all()

    decisions = [result["decision"] for result in results]
    assert decisions[0]["patterns"] != decisions[1]["patterns"]
    for result, decision in zip(results, decisions, strict=True):
        if scheme == "noma":
            first, last = decision["sic_order"]
            assert result["passed"]["no_sic"][last] == 0
            assert result["passed"]["no_sic"][first] == result["passed"]["surface"][first]
        else:
            assert decision["patterns"][0] != decision["patterns"][1]
        # All that is lost of the stated rate is the guard, and less than a packet.
        each = np.array(result["goodput_per_packet"])
        lost = (decision["rate"] - result["sent"] * each) / each - (scheme == "tdma") * 120 / 11.2
        assert ((lost > -0.01) & (lost < 1.01)).all()

    run.print_rows("label", results, "surface")
    rows = [line[24:].split() for line in capsys.readouterr().out.splitlines()]
    assert [list(map(int, row[:4])) for row in rows] == [
        [user, 2, sent[:, user].sum(), passed["surface"][user]] for user in range(2)
    ]


@needs_gnuradio
def test_the_committed_table_is_what_the_modem_measures():
    result = run_example("--measure", "--rows", "3", "--packets", "16")
    assert result.returncode == 0, result.stderr
    measured = tomllib.loads(result.stdout[result.stdout.index("sic_residual_db") :])
    ((least_db, rate),), (committed_db, committed_rate) = measured["mcs"], SYSTEM["mcs"][3]
    assert rate == committed_rate
    assert -1.5 <= least_db - committed_db <= 0.25  # so few packets pass at a lower SINR
    # The transmitter's distortion is white, and 48 of the 64 carriers are used.
    residual_db = air.DISTORTION_DB + 10 * np.log10(48 / 64)
    assert measured["sic_residual_db"] == pytest.approx(residual_db, abs=0.3)
    assert SYSTEM["sic_residual_db"] == pytest.approx(residual_db, abs=0.3)


def test_each_sample_passes_through_the_pattern_of_its_time():
    config = load_config(CONFIG)
    latches = [Latch(10**9, b"\xaa" * 8), Latch(2 * 10**9, b"\x55" * 8)]  # all -1, then all j
    heard = air.Air(config, SimpleNamespace(latches=latches.copy)).carry(np.full(3000, 1e3), 1, 1e3)
    paths = radio_of(config).channel.at(0, 0)
    expected = paths[:, :1] + paths[:, 1:].sum(axis=1, keepdims=True) * [1, -1, 1j]
    gains = heard.reshape(2, 3, 1000)[..., 20:].mean(axis=2)
    assert gains / gains[:, :1] == pytest.approx(expected / expected[:, :1], rel=0.01)


def test_the_radio_side_knows_nothing_of_irsctl():
    for name in "station", "phy", "radios", "measure":
        source = (run.HERE / f"{name}.py").read_text()
        imported = set(re.findall(r"(?m)^\s*(?:from|import) (\w+)", source))
        assert imported - sys.stdlib_module_names <= {"numpy", "zmq", "gnuradio", "phy", "radios"}


def test_without_gnu_radio_it_says_how_to_install_it(tmp_path):
    result = run_example(python=str(tmp_path / "python"))
    assert result.returncode == 1
    assert "apt-get install --no-install-recommends gnuradio" in result.stderr
