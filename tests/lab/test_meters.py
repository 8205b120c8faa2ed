"""The meters, against scripted instruments, programs and sample streams on loopback."""

import contextlib
import json
import re
import socket
import subprocess
import sys
import threading
import time
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest
import zmq

from irsctl import ConfigError
from irsctl.config import load_config
from irsctl.meter import MeterError
from irsctl.meter import sampler as sampler_module
from irsctl.meter.sampler import Sampler
from irsctl.model.readings import to_dbm
from tests.support import echo_plugin
from tests.support.debian_gnuradio import GNURADIO_PYTHON, needs_gnuradio
from tests.support.harness import free_address, make_config, write_config

ROOT = Path(__file__).parents[2]
HANG_UP = object()


def power_of(sampler):
    return to_dbm(sampler.take(), 0).round(9)


@pytest.fixture
def meter(resources, tmp_path, monkeypatch):
    """Return a sampler for two receivers."""
    monkeypatch.setattr(sampler_module, "_RECONNECT_S", 0)

    def make(**keys):
        config = load_config(write_config(tmp_path / "lab.toml", make_config(meter=keys)))
        return resources.enter_context(contextlib.closing(Sampler(config, None)))

    return make


@pytest.fixture
def instrument(resources):
    """Return a resource whose nth query gets the nth of `answers`, and the lines that it heard."""

    def start(*answers):
        listener, heard, script = socket.create_server(("127.0.0.1", 0)), [], iter(answers)

        def talk(client):
            for line in client.makefile():
                heard.append(line.strip())
                answer = next(script) if "?" in line else ()
                if answer is HANG_UP:
                    return
                for part in [answer] if isinstance(answer, str) else answer:
                    client.sendall(f"{part}\n".encode())

        def serve():
            while True:
                try:
                    client = listener.accept()[0]
                except OSError:
                    return
                with client, contextlib.suppress(OSError, StopIteration):
                    talk(client)

        threading.Thread(target=serve, daemon=True).start()
        resources.callback(listener.close)
        resources.callback(listener.shutdown, socket.SHUT_RDWR)
        return f"TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET", heard

    return start


def test_scpi_sets_up_once_and_averages_fresh_readings_in_milliwatts(meter, instrument):
    resource, heard = instrument('+0,"No error"', "1;-1.0E+01,-30\r", "1;-2.0E+01, -30")
    setup, query = ["INIT:CONT OFF", "SYST:ERR?"], "INIT;*OPC?;:FETC?"
    keys = {"setup": setup, "query": query, "average": 2, "offset_db": 3}
    sampler = meter(driver="scpi", resource=resource, **keys)
    assert power_of(sampler) == pytest.approx([10 * np.log10(0.055) + 3, -27])
    assert (heard, sampler.notes) == ([*setup, query, query], [])


def test_scpi_not_a_number_is_asked_again_and_then_left_out(meter, instrument):
    resource, _ = instrument("9.91E+37,-50", "-40,-50", *["-41,-9.9E37"] * 3)
    sampler = meter(driver="scpi", resource=resource)
    assert power_of(sampler) == pytest.approx([-40, -50])
    assert power_of(sampler) == pytest.approx([-41, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    "script",
    [
        [(), ("-11,-11", "-40,-41")],  # late, and passed on to the next connection by a bridge
        [HANG_UP, "-40,-41"],
        ["garbage", "-40,-41"],
    ],
)
def test_after_a_fault_scpi_is_set_up_again_and_in_step(meter, instrument, script):
    resource, heard = instrument(*script, *["-50,-51"] * 3)
    sampler = meter(driver="scpi", resource=resource, setup=["*CLS"], timeout_ms=1000)
    assert [power_of(sampler).tolist() for _ in range(2)] == [[-40, -41], [-50, -51]]
    assert heard[:4] == ["*CLS", "READ?"] * 2


def test_an_answer_that_scpi_did_not_ask_for_never_counts(meter, instrument):
    resource, _ = instrument("-40,-41\n-11,-11", "-50,-51")
    sampler = meter(driver="scpi", resource=resource, timeout_ms=1000)
    assert [power_of(sampler).tolist() for _ in range(2)] == [[-40, -41], [-50, -51]]


@pytest.mark.parametrize(
    ("answer", "keys", "cause"),
    [
        ((), {"timeout_ms": 20}, "got no answer in time"),
        ("-40", {}, "1 number, [-40.0], but system.users is 2"),
        ("\x1b[2Jbusy", {}, r'"\u001b[2Jbusy"; expected powers'),
        ("-40," * 2000, {}, "over 4096 bytes"),
        ('-113,"Undefined header"', {"setup": ["SYST:ERR?"]}, "reports -113"),
    ],
    ids=range(5),
)
def test_a_lasting_scpi_fault_is_named(meter, instrument, answer, keys, cause):
    with pytest.raises(MeterError, match=re.escape(cause)):
        meter(driver="scpi", resource=instrument(answer)[0], retries=0, **keys).take()


def test_an_absent_instrument_and_a_query_that_starts_no_sweep_are_named(meter):
    resource = f"TCPIP::127.0.0.1::{free_address().rpartition(':')[2]}::SOCKET"
    sampler = meter(driver="scpi", resource=resource, query="CALC:MARK:Y?")
    assert "starts no sweep" in sampler.notes[0]
    with pytest.raises(MeterError, match="refused"):
        sampler.take()


def shell(script):
    return {"driver": "command", "command": ["sh", "-c", script]}


@pytest.mark.parametrize(
    "output", ["-40.5,-50", "-40.5 dBm\\r\\n-50dBm\\r\\n", " -4.05e1\\t-50 \\n", "-40.5; -50"]
)
def test_a_command_may_print_its_powers_in_any_usual_way(meter, output):
    assert power_of(meter(**shell(f"printf -- '{output}'"))) == pytest.approx([-40.5, -50])


def test_a_command_runs_beside_the_configuration_and_with_no_shell(meter, tmp_path):
    (script := tmp_path / "rssi.sh").write_text('#!/bin/sh\necho "$1" >argument; echo -3 null\n')
    script.chmod(0o755)
    power = power_of(meter(driver="command", command=["./rssi.sh", "$HOME; *"]))
    assert power == pytest.approx([-3, np.nan], nan_ok=True)
    assert (tmp_path / "argument").read_text() == "$HOME; *\n"


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo -1 -2; echo no card >&2; exit 3", 'status 3: "no card"'),
        ("true", "expected powers"),
        ("echo -40,5 -50,5", "4 numbers"),
        ("yes", "more than 64 KiB"),
    ],
)
def test_a_failing_command_is_named(meter, script, cause):
    with pytest.raises(MeterError, match=cause):
        meter(**shell(script)).take()


def test_a_command_that_hangs_is_ended_with_its_children(meter, tmp_path):
    with pytest.raises(MeterError, match="did not end within 1 s"):
        meter(**shell("sleep 100 & echo $! >pid; wait"), timeout_ms=1000, retries=0).take()
    with contextlib.suppress(psutil.NoSuchProcess):
        child = psutil.Process(int((tmp_path / "pid").read_text()))
        while child.status() != psutil.STATUS_ZOMBIE:  # the test's time-out ends a failure
            time.sleep(0.01)


@pytest.fixture
def sink(resources):
    """Return the address of a PUB sink that sends `frames()` over and over."""

    def start(frames):
        address, stop = free_address(), threading.Event()

        def send():
            with zmq.Context() as context, context.socket(zmq.PUB) as publisher:
                publisher.linger = 0
                publisher.bind(address)
                while not stop.is_set():
                    begun = frames()
                    stop.wait(0.02)
                    publisher.send_multipart(begun)

        thread = threading.Thread(target=send)
        thread.start()
        resources.callback(thread.join)
        resources.callback(stop.set)
        return address

    return start


def test_iq_counts_no_sample_from_before_the_reading(meter, sink):
    amplitude = [1.0]

    def stream(scale):
        return lambda: [(scale * amplitude[0] * 1j ** np.arange(100)).astype("<c8").tobytes()]

    sampler = meter(driver="iq", connect=[sink(stream(1)), sink(stream(0.1))], samples=150)
    for power_db in 0, -60, -20, -80:
        amplitude[0] = 10 ** (power_db / 20)
        assert power_of(sampler) == pytest.approx([power_db, power_db - 20], abs=1e-3)


def test_iq_reads_real_frames_with_tags_and_a_key(meter, sink):
    captures = json.loads((ROOT / "tests/data/gnuradio/3.10.5.1.json").read_text())
    firsts = [list(map(bytes.fromhex, captures[name][0])) for name in ("whole, tags", "whole, key")]
    addresses = [sink(frames.copy) for frames in firsts]
    expected = 10 * np.log10(np.mean((1e-6 * np.arange(1, 13)) ** 2))
    assert power_of(meter(driver="iq", connect=addresses, samples=12)) == pytest.approx(
        [expected] * 2
    )


@needs_gnuradio
def test_iq_follows_a_real_flowgraph(meter):
    addresses, pipe = [free_address(), free_address()], subprocess.PIPE
    command = [GNURADIO_PYTHON, "-I", ROOT / "tests/support/gnuradio_receiver.py", *addresses]
    sampler = meter(driver="iq", connect=addresses, offset_db=-30, timeout_ms=30_000)
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as flowgraph:
        for power_db in 0, -60, -20, -80, 0:
            print(10 ** (power_db / 20), file=flowgraph.stdin, flush=True)
            assert "set\n" in flowgraph.stdout  # after any log lines
            assert power_of(sampler) == pytest.approx([power_db - 30, power_db - 50], abs=0.01)


def test_iq_names_a_silent_stream_and_one_of_another_type(meter, sink):
    with pytest.raises(MeterError, match="nothing came from"):
        meter(driver="iq", connect=[free_address(), free_address()], timeout_ms=20).take()
    with pytest.raises(MeterError, match="12 bytes; expected complex"):
        meter(driver="iq", connect=[sink(lambda: [bytes(12)]), free_address()]).take()


def test_the_documented_plug_in_works_and_its_slips_are_meter_errors(meter, tmp_path, monkeypatch):
    page = (ROOT / "docs/meters.md").read_text().partition("## Writing a meter")[2]
    source, project = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    ((group, drivers),) = tomllib.loads(project)["project"]["entry-points"].items()
    echo_plugin.install(tmp_path, "file_meter", drivers, source, group)
    monkeypatch.syspath_prepend(tmp_path)
    sampler = meter(driver="file", options={"path": str(tmp_path / "level")})
    with pytest.raises(MeterError, match="FileNotFoundError"):
        sampler.take()
    (tmp_path / "level").write_text("-61 -62\n")
    assert power_of(sampler) == pytest.approx([-61, -62])
    del sys.modules["file_meter"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"driver": "visa"}, 'expected "scpi" or "iq" or "command" or "sim"'),
        ({"driver": "scpi"}, "meter.resource is missing"),
        ({"driver": "scpi", "resource": "analyser"}, "expected a VISA resource"),
        ({"driver": "scpi", "resource": "ASRL1", "query": "A\nB?"}, "one line"),
        ({"driver": "sim", "query": "FETC?"}, "only scpi reads"),
        ({"driver": "iq", "connect": "tcp://127.0.0.1:1"}, "one address per user"),
        ({"driver": "command", "command": "./rssi.sh"}, "a list of the program"),
        ({"driver": "command", "command": ["echo -40"]}, "no shell"),
    ],
)
def test_bad_settings_are_named(meter, keys, cause):
    with pytest.raises(ConfigError, match=cause):
        meter(**keys)
