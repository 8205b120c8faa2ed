"""False confirmations in a long run of faults, and the time to recover from a replug.

python -m benchmarks.faults [UPDATES]
"""

import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from irsctl import Client
from tests.support import fault_run, oracles
from tests.support.harness import Command, served_config, write_config
from tests.support.live_board import LiveBoard

BOARDS = ("native", "c-firmware", "opensourceris", "openris")
FAULTS = fault_run.chances(of_bytes=0.002, of_board=0.0005)
REPLUGS = 10


def count_false(kind: str, updates: int, folder: Path, **keys: object) -> int:
    with closing(LiveBoard(kind, folder / "port", **fault_run.SPEC)) as board:
        outcomes, counts = fault_run.run_with_faults(board, FAULTS, updates, **keys)
        name = ", ".join([kind, *(f"{key} = {value}".lower() for key, value in keys.items())])
        cells = board.faults.counts.total(), counts.retries, *outcomes.values()
        print(f"| {name} | {' | '.join(f'{cell:,}' for cell in cells)} |", flush=True)
    return outcomes["false"]


def replug_times(kind: str, boot_s: float, folder: Path) -> list[float]:
    """Return the seconds from plugging in to the daemon's next confirmed decision."""
    with closing(LiveBoard(kind, folder / "port", wire_time=True, boot_s=boot_s)) as board:
        defaults = {"elements": None, "bits": None, "timeout_ms": None}
        config = served_config(surface=defaults | board.keys)
        h, cascaded = oracles.rayleigh_case(0, 2, board.spec.elements, [-100] * 2, [-120] * 2)
        path = write_config(folder / "config.toml", config)
        with Command("run", "--config", path), Client(config) as client:

            def decide_until(surface: str) -> None:
                state = 0
                while True:
                    client.send(h[state], cascaded[state])
                    if client.receive().surface == surface:
                        return
                    state = 1 - state
                    time.sleep(0.01)

            times = []
            decide_until("confirmed")
            for replug in range(REPLUGS):
                board.do("unplug")
                decide_until("unknown")
                time.sleep(0.2 + 0.013 * replug)  # to meet the daemon's retries at every phase
                start = time.monotonic()
                board.do("plug")
                decide_until("confirmed")
                times.append(time.monotonic() - start)
            return times


def main() -> None:
    updates = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print("| Board | Faults | Retries | Confirmed | Unknown | False |")
        print("|---|---|---|---|---|---|")
        false = sum(count_false(kind, updates, folder) for kind in BOARDS)
        # This row shows that the run can fail, and what the read-back is for.
        count_false("opensourceris", updates // 10, folder, read_back=False)

        print(f"\n| Board | Boot, s | Replug to confirmed, longest of {REPLUGS}, s |")
        print("|---|---|---|")
        for kind, boot_s in ("native", 0), ("native", 2), ("opensourceris", 0), ("openris", 0):
            longest = max(replug_times(kind, boot_s, folder))
            boot = "0.53" if kind == "opensourceris" else boot_s
            print(f"| {kind} | {boot} | {longest:.2f} |", flush=True)
    sys.exit(1 if false else 0)


if __name__ == "__main__":
    main()
