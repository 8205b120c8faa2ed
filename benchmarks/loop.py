"""The running daemon beside a bare relay, and beside what its wire allows.

python -m benchmarks.loop
"""

import itertools
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import zmq

from benchmarks.rows import Row, at_least, at_most, print_rows
from benchmarks.solver import GEOMETRIES
from firmware_protocol.frames import BITS_PER_WIRE_BYTE, max_frame_bytes
from firmware_protocol.packing import packed_size
from irsctl import Client
from sim_backend.fading import FadingChannel
from tests.support.harness import Command, binary_csi, run_irsctl, served_config, write_config

STATES, LEARNING_STATES, TURNS, TURN_STATES = 1000, 3000, 40, 250
QUEUED = {"socket": "pull", "overload": "queue"}
# Geometry, elements, bits, a minimum that binds, [csi], and targets for the median and the p99.
LATENCY_CASES = [
    ("paper", 30, 3, 2.0, {"overload": "latest"}, 1.5, 3),
    ("paper", 30, 3, 2.0, QUEUED, 1.5, 3),
    ("blocked", 256, 1, 5.0, {"overload": "latest"}, 1.5, 5),
]
WIRE_SECONDS, WIRE_TURNS = 4, 3


def frames_of(geometry: str, elements: int) -> list[bytes]:
    states = FadingChannel(GEOMETRIES[geometry], elements, elements).independent(0, STATES)
    return [binary_csi(s[None, :, 0], s[None, :, 1:], seq) for seq, s in enumerate(states)]


class Testbed:
    """Plain sockets at the far end of a daemon or a relay."""

    def __init__(self, config: dict, resources: ExitStack) -> None:
        context = zmq.Context()
        resources.callback(context.destroy, linger=0)
        self._pushes = config["csi"].get("socket") == "pull"
        self.feed = context.socket(zmq.PUSH if self._pushes else zmq.XPUB)
        self._reader = context.socket(zmq.SUB)
        self.feed.rcvtimeo = self._reader.rcvtimeo = 60_000
        self._reader.subscribe(b'{"type":"decision"')
        self._reader.connect(config["decisions"]["bind"])
        self.feed.bind(config["csi"]["connect"])

    def await_connection(self) -> None:
        self.feed.poll(60_000, zmq.POLLOUT) if self._pushes else self.feed.recv()

    def await_decision(self) -> None:
        self._reader.recv()

    def round_trips_s(self, frames: Iterator[bytes], count: int) -> list[float]:
        times = []
        for frame in itertools.islice(frames, count):
            start = time.perf_counter()
            self.feed.send(frame)
            self._reader.recv()
            times.append(time.perf_counter() - start)
        return times


@contextmanager
def daemon(**tables: dict) -> Iterator[tuple[Testbed, dict]]:
    config = served_config(**tables)
    with ExitStack() as resources:
        path = Path(resources.enter_context(tempfile.TemporaryDirectory()), "config.toml")
        testbed = Testbed(config, resources)
        command = resources.enter_context(Command("run", "--config", write_config(path, config)))
        command.await_event("ready")
        testbed.await_connection()
        Client(config).close()  # by which time our reader has joined too
        yield testbed, config


@contextmanager
def relay(csi: dict) -> Iterator[Testbed]:
    config = served_config(csi=dict(csi))
    addresses = config["csi"]["connect"], config["decisions"]["bind"], csi.get("socket", "sub")
    with ExitStack() as resources:
        testbed = Testbed(config, resources)
        process = subprocess.Popen([sys.executable, "-m", "benchmarks.relay", *addresses])
        resources.enter_context(process)
        resources.callback(process.terminate)
        testbed.await_connection()
        yield testbed


def round_trips_in_turn(sides: dict[Testbed, list[bytes]], turns: int = TURNS) -> list[list[float]]:
    """Send each side its frames, a few at a time and in turn; return each side's times."""
    streams = {side: itertools.cycle(frames) for side, frames in sides.items()}
    for side, stream in streams.items():
        side.round_trips_s(stream, LEARNING_STATES)
    times: dict[Testbed, list[float]] = {side: [] for side in sides}
    for _, (side, stream) in itertools.product(range(turns), streams.items()):
        times[side] += side.round_trips_s(stream, TURN_STATES)
    return list(times.values())


def latency_rows() -> Iterator[Row]:
    for geometry, elements, bits, min_rate, csi, *targets in LATENCY_CASES:
        tables = {"system": {"min_rate": min_rate}, "csi": dict(csi)}
        surface, frames = {"elements": elements, "bits": bits}, frames_of(geometry, elements)
        with daemon(surface=surface, **tables) as (ours, _), relay(csi) as floor:
            both = round_trips_in_turn({ours: frames, floor: frames})
        case = f"N = {elements}, L = {bits}" + (", pull and queue" if csi == QUEUED else "")
        for (name, percent), target in zip((("median", 50), ("p99", 99)), targets, strict=True):
            us, floor_us = (np.percentile(times, percent) * 1e6 for times in both)
            measure = f"CSI to decision over a bare loop, {case}, {name}"
            yield at_most(f"{measure} ({us:.0f} and {floor_us:.0f} µs)", target, us / floor_us)


def _updates_hz(baud: int, count: int) -> float:
    """Return how many patterns a second the daemon latches, with a state always waiting."""
    surface = {"elements": 256, "bits": 3, "baud": baud}
    tables = {"system": {"min_rate": 5.0}, "sim": {"wire_time": True}}
    stream = itertools.cycle(frames_of("blocked", 256))
    with daemon(surface=surface, **tables) as (testbed, config), Client(config) as client:
        updates = -client.status()["link"]["updates"]
        client.close()  # a second reader would take the time of a core
        for frame in itertools.islice(stream, 4):
            testbed.feed.send(frame)
        testbed.await_decision()
        seconds = sum(testbed.round_trips_s(stream, count))
        with Client(config) as client:
            updates += client.status()["link"]["updates"]
    if updates < count + 4:
        raise RuntimeError("some patterns were not sent, so the rate would be too high")
    return count / seconds


def _surface_test_hz(baud: int, count: int) -> float:
    config = served_config(surface={"elements": 256, "bits": 3, "baud": baud})
    with tempfile.TemporaryDirectory() as folder:
        path = write_config(Path(folder, "config.toml"), config | {"sim": {"wire_time": True}})
        report = run_irsctl("surface", "test", "--config", path, "--updates", count).stdout
    return float(re.search(r"Updates per second\s+([\d.]+)", report)[1])


def wire_rows() -> Iterator[Row]:
    exchange_bits = BITS_PER_WIRE_BYTE * (max_frame_bytes(packed_size(256, 3)) + max_frame_bytes(0))
    allowed_hz = 115_200 / exchange_bits
    measure = f"Updates a second over the {allowed_hz:.0f} that 115,200 baud allows, N = 256, L = 3"
    yield at_least(
        measure, 0.9, _updates_hz(115_200, round(WIRE_SECONDS * allowed_hz)) / allowed_hz
    )
    run = 921_600, round(WIRE_SECONDS * 921_600 / exchange_bits / 2)
    turns = np.array([(_updates_hz(*run), _surface_test_hz(*run)) for _ in range(WIRE_TURNS)])
    ours, bare = np.median(turns, axis=0)
    measure = f"Updates a second over `surface test`, 921,600 baud ({ours:.0f} and {bare:.0f})"
    yield at_least(measure, 0.95, ours / bare)


if __name__ == "__main__":
    print_rows(itertools.chain(latency_rows(), wire_rows()))
