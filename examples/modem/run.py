"""Runs the simulated air, the daemon and the station together, and prints what got through.

    python run.py [--channels 20] [--measure]    # with the Python that has irsctl

GNURADIO_PYTHON names the Python that has GNU Radio, if that is not found.
"""

import argparse
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
INSTALL = """The modem needs GNU Radio 3.10 and pyzmq, under Python 3.11 or later. On Debian 12:

    sudo apt-get install --no-install-recommends gnuradio

If you have it elsewhere, set GNURADIO_PYTHON to its Python."""
UNUSED_KEYS = {"noma": ["peak_per", "tdma_frame_ms"], "tdma": ["sic_residual_db"]}
CASES = {"surface": "with the surface", "no_sic": "  cancellation off", "all_off": "  sent all-off"}


def gnuradio_python() -> str:
    named = os.environ.get("GNURADIO_PYTHON")
    for python in filter(shutil.which, [named] if named else ["/usr/bin/python3", "python3"]):
        trial = [python, "-c", "import tomllib, zmq, gnuradio.gr"]
        if subprocess.run(trial, capture_output=True).returncode == 0:
            return python
    sys.exit(INSTALL)


def write_config(source: Path, path: Path, **keys: object) -> Path:
    """Copy the configuration with addresses of its own, and these keys; None drops one."""
    text, folder = source.read_text(), path.parent
    for key, value in (keys | {"port": f"{folder}/surface"}).items():
        line = "" if value is None else f"{key} = {json.dumps(value)}"
        text = re.sub(rf"(?m)^{key} *=.*", line, text)
    path.write_text(re.sub(r'"tcp://.*:(\d+)"', rf'"ipc://{folder}/\1"', text))
    return path


@contextmanager
def running(*arguments: object, quiet: bool = False) -> Iterator[None]:
    """Keep a Python program running, from when it says that it is ready. Pass on its complaints."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as process:

        def relay(until_ready: bool = False) -> bool:
            for line in process.stderr:
                if until_ready and (line == "ready\n" or '"ready"' in line):
                    return True
                if '"info"' not in line and not (quiet and '"warning"' in line):
                    sys.stderr.write(line)
            return False

        relaying = threading.Thread(target=relay)
        try:
            if not relay(until_ready=True):
                sys.exit(f"{' '.join(command)} did not start")
            relaying.start()
            yield
        finally:
            process.send_signal(signal.SIGTERM)
            if relaying.is_alive():
                relaying.join()


@contextmanager
def simulated_air(source: Path) -> Iterator[tuple[Path, str]]:
    """Yield a folder for the run, and the radios' address."""
    with tempfile.TemporaryDirectory(prefix="irsctl-modem-") as name:
        folder, address = Path(name), f"ipc://{name}/air"
        with running(HERE / "air.py", write_config(source, folder / "air.toml"), address):
            yield folder, address


def run_loop(
    python: str, source: Path, options: list[str], scheme: str, **keys: object
) -> list[dict]:
    """Return the station's result for each channel, with these keys changed for the daemon."""
    keys |= {"scheme": scheme} | dict.fromkeys(UNUSED_KEYS[scheme])
    with simulated_air(source) as (folder, address):
        config = write_config(source, folder / "daemon.toml", **keys)
        with running("-m", "irsctl", "run", "--config", config, quiet=keys.get("driver") == "sim"):
            command = [python, HERE / "station.py", config, address, *options]
            station = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if station.returncode:
        sys.exit("the station failed")
    # GNU Radio may log to standard output too.
    return [json.loads(line) for line in station.stdout.splitlines() if line.startswith("{")]


def print_rows(label: str, results: list[dict], case: str) -> None:
    sent = np.sum([result["sent"] for result in results], axis=0)
    passed = np.array([result["passed"][case] for result in results])
    goodput = np.mean(passed * [result["goodput_per_packet"] for result in results], axis=0)
    stated = np.mean([result["decision"]["rate"] for result in results], axis=0)
    served = np.count_nonzero([result["sent"] for result in results], axis=0)
    for user, good in enumerate(passed.sum(axis=0)):
        share = f"{good / sent[user]:.1%}" if sent[user] else "-"
        figures = f"{served[user]:8} {sent[user]:6} {good:6} {share:>7} {stated[user]:7.3f}"
        print(f"{'' if user else label:24} {user:4} {figures} {goodput[user]:8.3f}", flush=True)


def compare(python: str, source: Path, options: list[str]) -> None:
    print("The air is simulated. Rates are in bit/s/Hz, as means over the channels.")
    print("Each of the four runs takes a few seconds a channel, after any compiling.\n")
    print(f"{'':24} user   served   sent passed   share  stated  goodput", flush=True)
    for scheme in "noma", "tdma":
        results = run_loop(python, source, options, scheme)
        for case, label in CASES.items():
            if case in results[0]["passed"]:
                print_rows(f"{scheme.upper() * (case == 'surface'):4} {label}", results, case)
        # This daemon has a board of its own, out of the air, so the one in the air stays all-off.
        # It rightly warns that its surface does nothing, and is kept quiet.
        results = run_loop(python, source, options, scheme, driver="sim", shape=[1, 1])
        print_rows(f"{scheme.upper()} planned for all-off", results, "surface")


def main() -> None:
    usage = "Other options, such as --channels, go to station.py or measure.py."
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], epilog=usage)
    parser.add_argument("--config", type=Path, default=HERE / "modem.toml")
    parser.add_argument("--measure", action="store_true", help="measure the rate table instead")
    own, options = parser.parse_known_args()
    python = gnuradio_python()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if not own.measure:
        return compare(python, own.config, options)
    with simulated_air(own.config) as (_, address):
        sys.exit(subprocess.run([python, HERE / "measure.py", address, *options]).returncode)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("interrupted")
