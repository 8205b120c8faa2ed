"""Age of decisions, memory and time to stop, when CSI outruns a 115200-baud link under `latest`.

python -m benchmarks.overload
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zmq

from tests.support import oracles
from tests.support.harness import Command, binary_csi, served_config, write_config

RATES_HZ = (100, 2000, 20_000)  # the link takes about 300 updates a second
SECONDS = 20


def measure(rate_hz: int, folder: Path) -> tuple[float, float, float, float]:
    """Return the median and p99 age in ms, final over early memory, and seconds to stop."""
    config = served_config(
        system={"min_rate": 2},
        surface={"baud": 115200},
        sim={"wire_time": True},
        csi={"overload": "latest"},
    )
    h, cascaded = oracles.load_case("paper")
    bodies = [binary_csi(h[[i]], cascaded[[i]]) for i in range(len(h))]
    with (
        Command("run", "--config", write_config(folder / "config.toml", config)) as daemon,
        zmq.Context() as context,
        context.socket(zmq.PUB) as feed,
        context.socket(zmq.SUB) as reader,
    ):
        feed.linger = 0
        feed.bind(config["csi"]["connect"])
        reader.subscribe(b"")
        reader.connect(config["decisions"]["bind"])
        reader.recv()
        process, memory = psutil.Process(daemon.process.pid), []
        ages_ms, sent, start = [], 0, time.monotonic()
        while (elapsed := time.monotonic() - start) < SECONDS:
            while sent < elapsed * rate_hz:
                body = bodies[sent % len(bodies)]
                stamp = sent.to_bytes(8, "little") + time.time_ns().to_bytes(8, "little")
                feed.send(body[:16] + stamp + body[32:])
                sent += 1
            if reader.poll(1) and (message := reader.recv_json())["type"] == "decision":
                ages_ms.append((message["time_ns"] - message["csi_time_ns"]) / 1e6)
            if elapsed > len(memory) + 2:
                memory.append(process.memory_info().rss)
        start = time.monotonic()
        daemon.process.terminate()
        daemon.process.wait()
        stop_s = time.monotonic() - start
    return *np.percentile(ages_ms, (50, 99)), memory[-1] / memory[0], stop_s


def main() -> None:
    print("| States/s | Median age, ms | p99, ms | Median / first row | Memory growth | Stop, s |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        rows = [(rate_hz, *measure(rate_hz, Path(folder))) for rate_hz in RATES_HZ]
    for rate_hz, median, p99, memory, stop_s in rows:
        ages = f"{median:.1f} | {p99:.1f} | {median / rows[0][1]:.1f}"
        print(f"| {rate_hz} | {ages} | {memory - 1:.1%} | {stop_s:.1f} |")


if __name__ == "__main__":
    main()
