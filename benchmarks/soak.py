"""A long run through link faults, bad messages and kills, in simulation.

python -m benchmarks.soak [--states N] [--kills K]

The kills fall in the first half of the states. One daemon decides all of the second half, so that
a leak has time to show. The exit status is 1 if any check fails.
"""

import argparse
import bisect
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import zlib
from array import array
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import orjson
import psutil
import zmq

from sim_backend.board import BoardProcess, BoardSpec
from tests.support import fault_run, oracles
from tests.support.harness import IRSCTL, PATIENCE_S, Command, binary_csi, make_config, write_config

ELEMENTS, BITS = 8, 1  # so that a pattern packs into one byte
AVERAGE_W, PEAK_W, BURST_STATES = 0.1, 10**2.3 / 1e3, 100
BLOCK, BLOCKS_IN_FLIGHT = 500, 4
# The pattern then changes in a few per cent of the states, and the link's round trips leave time
# for millions of them. Each state still fades by a factor of its own.
COHERENT_STATES = 25
MOST_GROWTH = 0.05
# An idle board is asked four times a second whether it still holds its pattern.
NOTICED_WITHIN_NS = 500_000_000


class PowerWindows:
    """The most that any run of consecutive decisions spent above its averages, in averages."""

    def __init__(self) -> None:
        self.worst = self.highest_w = self._current = 0.0

    def add(self, power_w: float) -> None:
        self._current = max(self._current + (power_w - AVERAGE_W) / AVERAGE_W, 0.0)
        self.worst, self.highest_w = max(self.worst, self._current), max(self.highest_w, power_w)


class Latches:
    """What the board really held, and when."""

    def __init__(self, board: BoardProcess) -> None:
        self._board, self._times, self._held = board, [0], [[0] * ELEMENTS]

    def update(self) -> None:
        for latch in self._board.latches():
            self._times.append(latch.time_ns)
            self._held.append([latch.packed[0] >> bit & 1 for bit in reversed(range(ELEMENTS))])

    def judge(self, pattern: list[int], time_ns: int) -> str:
        place = bisect.bisect(self._times, time_ns) - 1
        if place > 1000:
            del self._times[: place - 10], self._held[: place - 10]
            place = 10
        if self._held[place] == pattern:
            return "confirmed"
        # A board that restarts just after its acknowledgement drops to all zeros unannounced.
        restarted = not any(self._held[place]) and self._held[place - 1] == pattern
        recent = time_ns - self._times[place] < NOTICED_WITHIN_NS
        return "overtaken by a restart" if restarted and recent else "false confirmations"


class Soak:
    def __init__(self, folder: Path, resources: ExitStack, fault_scale: float) -> None:
        self.counts: Counter[str] = Counter()
        self.power = PowerWindows()
        self.usage: list[tuple[int, int]] = []  # of the last daemon: memory, descriptors
        self._folder, self._rng, self._seq = folder, np.random.default_rng(0), 0
        faults = fault_run.chances(of_bytes=4e-4 * fault_scale, of_board=1e-4 * fault_scale)
        port = str(folder / "port")
        spec = BoardSpec(elements=ELEMENTS, bits=BITS, faults=faults, fault_s=0.06, link=port)
        self._board = resources.enter_context(closing(BoardProcess(spec, report_latches=True)))
        self._latches = Latches(self._board)
        self._context = resources.enter_context(zmq.Context())
        self._context.linger = 0
        self._csi, self._decisions = f"ipc://{folder}/csi", f"ipc://{folder}/decisions"
        surface = {"driver": "native", "port": port, "baud": spec.baud, "timeout_ms": 20}
        config = make_config(
            system={"min_rate": 1.0, "burst_states": BURST_STATES},
            surface=surface | {"elements": ELEMENTS, "bits": BITS},
            csi={"socket": "pull", "bind": self._csi, "overload": "queue"},
            decisions={"bind": self._decisions},
            state={"file": str(folder / "state")},
        )
        self._config = write_config(folder / "soak.toml", config)
        self._saved = 0  # a count of states that the state file is known to have reached

    def live(self, recording: Path, states: int, *, killed: bool) -> array:
        """Run one daemon for at least so many states; return its decisions' checksums."""
        with ExitStack() as stack:
            daemon = stack.enter_context(self._start(recording))
            feed = stack.enter_context(self._context.socket(zmq.PUSH))
            reader = stack.enter_context(self._context.socket(zmq.SUB))
            reader.rcvtimeo = PATIENCE_S * 1000
            reader.subscribe(b"")
            feed.connect(self._csi)
            reader.connect(self._decisions)
            status = orjson.loads(reader.recv())
            first_index, process = status["states"], psutil.Process(daemon.process.pid)
            self.counts["bad resumptions"] += first_index < self._saved
            self.counts["bad resumptions"] += bool(daemon.events("state file"))
            seen, sent, bad, self.usage = array("L"), 0, 0, []
            while len(seen) < states:
                while sent - len(seen) < BLOCK * BLOCKS_IN_FLIGHT and (killed or sent < states):
                    count = BLOCK if killed else min(BLOCK, states - sent)
                    block = self._block(count)
                    if self._rng.random() < 0.2 or not sent:
                        feed.send(self._spoil(block))
                        bad += 1
                    feed.send(block)
                    sent += count
                    self.usage.append((process.memory_info().rss, process.num_fds()))
                status = self._read(reader, seen, first_index) or status
            self.counts["bad messages"] += bad
            if killed:
                self._saved = self._states_on_disk()
                daemon.process.send_signal(signal.SIGKILL)
                self.counts["kills"] += 1
                while reader.poll(200):
                    status = self._read(reader, seen, first_index) or status
            else:
                while status["states"] < first_index + states:
                    status = self._read(reader, seen, first_index) or status
                self.counts["bad messages not counted"] += abs(bad - status["rejected"])
            for key in "updates", "retries", "failures", "reboots":
                self.counts[f"link {key}"] += status["link"][key]
            return seen

    def _start(self, recording: Path) -> Command:
        while True:
            while not self._board.port:  # unplugged by a fault
                time.sleep(0.01)
            daemon = Command("run", "--config", self._config, "--record", recording)
            while daemon.process.poll() is None and not daemon.events("ready"):
                self._latches.update()
                time.sleep(0.02)
            if daemon.process.poll() is None:
                return daemon
            # A port that vanishes at the greeting ends the start, as a wrong setting would.
            with daemon:
                daemon.finish()
            self.counts["starts without a port"] += 1
            assert "surface.port" in daemon.lines[-1], daemon.lines

    def _states_on_disk(self) -> int:
        file = self._folder / "state"
        if not file.exists():
            return 0
        return orjson.loads(file.read_bytes().splitlines()[1])["checkpoint"]["states"]

    def _block(self, count: int) -> bytes:
        rng, channels = self._rng, -(-count // COHERENT_STATES)
        case = oracles.rayleigh_case(self._seq, channels, ELEMENTS, [-100, -104], [-108, -108])
        h, cascaded = (np.repeat(part, COHERENT_STATES, axis=0)[:count] for part in case)
        # Deep fades save power up, and the good states after them want it all at once.
        fading = rng.uniform(0.8, 1.2, count) * rng.choice([1, 1, 1, 0.03])
        message = binary_csi(h * fading[:, None], cascaded * fading[:, None, None], self._seq)
        self._seq += count
        return message

    def _spoil(self, block: bytes) -> bytes:
        not_finite = block[:-4] + np.float32("nan").tobytes()
        choices = b"", block[:-1], not_finite, self._rng.bytes(99), b'{"seq": 1', b"IRSC\2" + block
        return choices[self._rng.integers(len(choices))]

    def _read(self, reader: zmq.Socket, seen: array, first_index: int) -> dict | None:
        """Check the messages that are waiting, and return the last status among them."""
        frames, status = [reader.recv()], None
        time.sleep(0.005)  # waking for each message would cost more than deciding it
        try:
            while True:
                frames.append(reader.recv(zmq.DONTWAIT))
        except zmq.Again:
            self._latches.update()  # the board reports a latch before it acknowledges it
        for frame in frames:
            message = orjson.loads(frame)
            if message["type"] == "status":
                status = message
                self.counts["file errors"] += any(
                    status[key]["error"] for key in ("recording", "state_file")
                )
                continue
            self.counts["decisions out of order"] += message["index"] != first_index + len(seen)
            seen.append(zlib.crc32(frame))
            self.power.add(sum(message["power_w"]))
            verdict = message["surface"]
            if verdict == "confirmed":
                verdict = self._latches.judge(message["patterns"][0], message["time_ns"])
            self.counts[verdict] += 1
        return status


def check_replay(recording: Path, published: array, *, killed: bool) -> Counter[str]:
    """Compare what `irsctl replay` prints with what the daemon published, byte for byte."""
    command = [*IRSCTL, "replay", recording]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as replay:
        replayed = array("L", (zlib.crc32(line[:-1]) for line in replay.stdout))
        summary = replay.stderr.read().decode()
    recording.unlink()
    differing = sum(ours != theirs for ours, theirs in zip(replayed, published, strict=False))
    missing = max(len(published) - len(replayed), 0)
    failed = (
        replay.returncode != 0 or ("cut short" in summary) != killed or (missing and not killed)
    )
    if failed:
        print(summary, file=sys.stderr)
    return Counter(
        {
            "replayed": len(replayed),
            "replayed otherwise": differing,
            "failed replays": int(bool(failed)),
            "unrecorded at kills": missing,
        }
    )


def soak(states: int, kills: int, fault_scale: float = 1.0) -> tuple[dict[str, float], list[str]]:
    """Return the figures, and the names of those that fail their check."""
    shares = np.random.default_rng(1).uniform(0.5, 1.5, kills)
    lives = [int(share * states / 2 / shares.sum()) + 1 for share in shares]
    lives.append(states - sum(lives))
    with ExitStack() as resources:
        folder = Path(resources.enter_context(tempfile.TemporaryDirectory()))
        run = Soak(folder, resources, fault_scale)
        pool, replays = resources.enter_context(ThreadPoolExecutor(1)), []
        for life, count in enumerate(lives):
            recording, killed = folder / f"{life}.irsrec", life < kills
            published = run.live(recording, count, killed=killed)
            run.counts["decisions"] += len(published)
            replays.append(pool.submit(check_replay, recording, published, killed=killed))
            print(f"run {life + 1} of {len(lives)}: {dict(+run.counts)}", file=sys.stderr)
        for replay in replays:
            run.counts.update(replay.result())
    # Medians, as a state file's draft or a lost port changes the count for a moment.
    tenth = max(len(run.usage) // 10, 3)
    (memory, descriptors), (memory_after, descriptors_after) = (
        map(statistics.median_low, zip(*part, strict=True))
        for part in (run.usage[tenth : 2 * tenth], run.usage[-tenth:])
    )
    must_be_zero = (
        *("false confirmations", "replayed otherwise", "failed replays", "bad resumptions"),
        *("decisions out of order", "bad messages not counted", "file errors"),
    )
    figures = {
        **dict.fromkeys(must_be_zero, 0),
        **run.counts,
        "worst window, in averages above its own": run.power.worst,
        "highest power, W": run.power.highest_w,
        "memory early, MiB": memory / 2**20,
        "memory late, MiB": memory_after / 2**20,
        "descriptors early": descriptors,
        "descriptors late": descriptors_after,
    }
    limits = dict.fromkeys(must_be_zero, 0) | {
        "worst window, in averages above its own": BURST_STATES,
        "highest power, W": PEAK_W,
        "memory late, MiB": (1 + MOST_GROWTH) * memory / 2**20,
        "descriptors late": max(count for _, count in run.usage[: 2 * tenth]),
    }
    return figures, [name for name, limit in limits.items() if figures[name] > limit]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--states", type=int, default=5_000_000)
    parser.add_argument("--kills", type=int, default=20)
    options = parser.parse_args()
    if options.kills < 0 or options.states < 10_000 + 2 * options.kills:
        parser.error("expected 0 or more kills, and 10000 states more than twice as many")
    start_s = time.monotonic()
    figures, failed = soak(options.states, options.kills)
    print("| Figure | Value |\n|---|---|")
    for name, value in (figures | {"seconds": round(time.monotonic() - start_s)}).items():
        print(f"| {name} | {round(value, 6):,}{' FAILED' if name in failed else ''} |")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
