"""A base station and its users' receivers, which obey the daemon. See docs/modem.md.

    python3 station.py CONFIG RADIOS_ADDRESS [--channels 20]    # with the Python that has GNU Radio

For each channel it answers the daemon's probes, sends one frame as the decision says, and prints a
line of JSON: the decision, and each user's packets sent and passed.
"""

import argparse
import json
import sys
import time
import tomllib
from typing import NamedTuple

import numpy as np
import phy
import zmq
from radios import SAMPLE_RATE_HZ, Radios

PROBE_PACKETS = 2
NOMA_FRAME_MS = 500
LEAD_NS = 50_000_000  # a timed burst must reach the radio so much earlier
MOST_SKIPS = 5


class Slot(NamedTuple):
    """A part of the frame: its samples, its signals in SIC order, and their payloads."""

    span: slice
    signals: list[phy.Signal]
    packets: list[np.ndarray]


def watts(dbm: float) -> float:
    return 10 ** (dbm / 10 - 3)


def plan_slots(decision: dict, frame: int, guard: int, rng: np.random.Generator) -> list[Slot]:
    """Fill a frame of so many samples. A TDMA slot starts with a guard, for the switch."""
    if decision["scheme"] == "noma":
        turns, guard = [(decision["sic_order"], 1.0)], 0
    else:
        turns = [([user], share) for user, share in enumerate(decision["share"])]
    slots, elapsed = [], 0.0
    for users, share in turns:
        signals = [
            phy.Signal(user, phy.MCS[row], decision["power_w"][user] / share)
            for user in users
            if (row := decision["mcs"][user]) is not None
        ]
        start, count = (
            round(elapsed * frame) + guard,
            int(share * frame - guard) // phy.PACKET_SAMPLES,
        )
        if signals and count > 0:
            span = slice(start, start + count * phy.PACKET_SAMPLES)
            slots.append(Slot(span, signals, [phy.payloads(s.mcs, count, rng) for s in signals]))
        elapsed += share
    return slots


def count_passed(heard: np.ndarray, slots: list[Slot], cancel: bool = True) -> list[int]:
    """Run each user's receiver, and count the packets that pass their CRC and are those sent."""
    passed = [0] * len(heard)
    for span, signals, packets in slots:
        for (user, _, _), sent in zip(signals, packets, strict=True):
            got = phy.receive(heard[user, span], signals, user, cancel)
            passed[user] = sum(np.array_equal(got.get(i), own) for i, own in enumerate(sent))
    return passed


class Station:
    def __init__(self, config: dict, radios: Radios, guard_ms: float) -> None:
        system, context = config["system"], zmq.Context.instance()
        if [rate for _, rate in system["mcs"]] != [round(mcs.rate, 4) for mcs in phy.MCS]:
            sys.exit("system.mcs does not have the rows of phy.MCS; run measure.py")
        self._answers, self._messages = context.socket(zmq.PUSH), context.socket(zmq.SUB)
        self._answers.linger, self._messages.rcvtimeo = 0, 60_000
        self._answers.connect(config["csi"]["bind"])
        self._messages.connect(config["decisions"]["bind"])
        self._messages.subscribe(b"")
        self._radios, self._rng = radios, np.random.default_rng(0)
        self._probe_w = watts(config["csi"]["probe_power_dbm"])
        self._probe = phy.probe(self._probe_w, PROBE_PACKETS)
        self._noise_w, self._noises = watts(system["noise_dbm"]), []
        is_tdma = system["scheme"] == "tdma"
        self._frame_ns = round(1e6 * (system["tdma_frame_ms"] if is_tdma else NOMA_FRAME_MS))
        self._hold_ns = round(config["sounding"]["interval_s"] * 1e9)
        self._frame = round(self._frame_ns * SAMPLE_RATE_HZ / 1e9)
        self._guard = round(guard_ms * SAMPLE_RATE_HZ / 1e3)
        if self._frame > 256 * phy.PACKET_SAMPLES or system["scheme"] == "fdma":
            sys.exit("this modem sends NOMA or TDMA, with up to 256 packets in a frame")
        self._message = self._next_message()

    def sound(self) -> dict:
        """Answer probes until a decision comes, and return it."""
        while self._message["type"] == "probe":
            heard = self._radios.exchange(self._probe)
            gains, noise = zip(*(phy.read_probe(own, self._probe_w) for own in heard), strict=True)
            self._noises = [*self._noises[-99:], noise]
            # Scaled so that each receiver's measured noise is the daemon's noise_dbm.
            channel = gains * np.sqrt(self._noise_w / np.mean(self._noises, axis=0))
            pairs = [[gain.real, gain.imag] for gain in channel.tolist()]
            self._answers.send_json({"probe": self._message["probe"], "channel": pairs})
            self._message = self._next_message()
        return self._message

    def serve(self, decision: dict) -> dict | None:
        """Send one frame, and return the counts; None if the surface would not be held for it."""
        slots, sent = plan_slots(decision, self._frame, self._guard, self._rng), {}
        burst = np.zeros(self._frame, complex)
        for span, signals, packets in slots:
            burst[span] = phy.transmit(signals, packets)
            sent |= {signal.user: len(packets[0]) for signal in signals}
        # The surface's frames count from the decision's time, until the next round.
        frames = (time.time_ns() + LEAD_NS - decision["time_ns"]) // self._frame_ns + 1
        is_in_time = (frames + 1) * self._frame_ns <= self._hold_ns
        is_held = is_in_time and decision["surface"] == "confirmed"
        if is_held:
            heard = self._radios.exchange(burst, decision["time_ns"] + frames * self._frame_ns)
        self._message = self._next_message()
        if not is_held or self._message["type"] != "probe":  # the board was lost or came back
            return None
        passed = {"surface": count_passed(heard, slots)}
        if decision["scheme"] == "noma":
            passed["no_sic"] = count_passed(heard, slots, cancel=False)
        # A round starts with all-off, and the daemon holds that until the probe is answered.
        if not any(self._message["pattern"]):
            passed["all_off"] = count_passed(self._radios.exchange(burst), slots)
        return {
            "decision": decision,
            "sent": [sent.get(user, 0) for user in range(len(heard))],
            "passed": passed,
            "goodput_per_packet": [
                0 if row is None else 8 * phy.MCS[row].payload_bytes / self._frame
                for row in decision["mcs"]
            ],
        }

    def _next_message(self) -> dict:
        while (message := self._messages.recv_json())["type"] not in ("probe", "decision"):
            pass
        return message


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config", type=argparse.FileType("rb"))
    parser.add_argument("radios")
    parser.add_argument("--channels", type=int, default=20)
    parser.add_argument(
        "--guard-ms", type=float, default=10, help="before each TDMA slot's packets"
    )
    options = parser.parse_args()
    radios = Radios(zmq.Context.instance(), options.radios)
    station = Station(tomllib.load(options.config), radios, options.guard_ms)
    for _ in range(options.channels):
        for _ in range(MOST_SKIPS):
            if result := station.serve(station.sound()):
                break
            print("skipped a decision that did not hold for a whole frame", file=sys.stderr)
        else:
            sys.exit("no decision holds; check the board, or raise sounding.interval_s")
        print(json.dumps(result), flush=True)
        radios.next_channel()


if __name__ == "__main__":
    try:
        main()
    except zmq.Again:
        sys.exit("the daemon or the radios have been silent for a minute")
