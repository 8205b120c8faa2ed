"""What `irsctl watch --web` costs the loop. It needs Chromium, and takes under a minute.

python -m benchmarks.watching
"""

import itertools
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import numpy as np
import psutil

from benchmarks.loop import LEARNING_STATES, daemon, frames_of
from tests.support.browser import open_browser
from tests.support.harness import Command

TURNS, TURN_S, RATE_HZ = 6, 2.0, 1000
SURFACE = {"elements": None, "shape": [16, 16], "bits": 1, "carrier_ghz": 28, "pitch_mm": [5, 5]}
# It asks as the page does, and so stands for a browser on another host.
FETCH = """
import sys, time, urllib.request
while urllib.request.urlopen(sys.argv[1] + "view.json").read():
    time.sleep(0.5)
"""


def start_watchers(address: str, resources: ExitStack) -> dict[str, list[psutil.Process]]:
    """Return the processes that run in each case."""
    watch = resources.enter_context(Command("watch", "--web", "--address", address, "--bind", "0"))
    url, server = watch.process.stdout.readline().split()[1], psutil.Process(watch.process.pid)
    fetcher = resources.enter_context(subprocess.Popen([sys.executable, "-c", FETCH, url]))
    resources.callback(fetcher.kill)
    browser = resources.enter_context(open_browser())
    browser.get(url)
    time.sleep(3)
    chromium = psutil.Process(browser.service.process.pid).children(recursive=True)
    return {
        "Nobody": [],
        "The server, asked twice a second": [server, psutil.Process(fetcher.pid)],
        "The server and Chromium": [server, *chromium],
    }


def main() -> None:
    frames = itertools.cycle(frames_of("blocked", 256))
    with ExitStack() as resources:
        testbed, config = resources.enter_context(daemon(surface=SURFACE, system={"min_rate": 5.0}))
        testbed.round_trips_s(frames, LEARNING_STATES)
        cases = start_watchers(config["decisions"]["bind"], resources)
        everyone = set(itertools.chain(*cases.values()))
        resources.callback(_run_only, everyone, everyone)
        times, cpu_s = {name: [] for name in cases}, dict.fromkeys(cases, 0.0)
        for _, (name, running) in itertools.product(range(TURNS), cases.items()):
            _run_only(running, everyone)
            cpu_s[name] -= _cpu_s(running)
            end_s = time.monotonic() + TURN_S
            while (start_s := time.monotonic()) < end_s:
                times[name] += testbed.round_trips_s(frames, 1)
                time.sleep(max(start_s + 1 / RATE_HZ - time.monotonic(), 0))
            cpu_s[name] += _cpu_s(running)
    print("| Watching | Median, µs | p99, µs | Watchers' share of a core |\n|---|---|---|---|")
    for name, taken in times.items():
        median, p99 = np.percentile(taken, (50, 99)) * 1e6
        print(f"| {name} | {median:.0f} | {p99:.0f} | {cpu_s[name] / TURNS / TURN_S:.0%} |")


def _run_only(running, everyone) -> None:
    for process in everyone:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(signal.SIGCONT if process in running else signal.SIGSTOP)


def _cpu_s(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes if process.is_running())


if __name__ == "__main__":
    main()
