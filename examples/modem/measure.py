"""Measures the modem's rate table and SIC residual, and prints them as lines of [system].

    python3 measure.py RADIOS_ADDRESS [--packets 400]    # with the Python that has GNU Radio

It sends to user 0 through a still channel, and sets each SINR by the transmit power.
"""

import argparse
import math
import sys

import numpy as np
import phy
import zmq
from radios import Radios

MOST_LOST, STEP_DB = 0.01, 0.25
PROBE_W = 1.0
INTERFERENCE = 9  # against the noise
RESIDUAL_SNR = 1000


class Link:
    def __init__(self, radios: Radios) -> None:
        self._radios, self._rng = radios, np.random.default_rng(0)
        gain, noise = phy.read_probe(radios.exchange(phy.probe(PROBE_W, 200))[0], PROBE_W)
        self._noise_w = noise / abs(gain) ** 2  # the transmit power that gives an SNR of 1

    def threshold_db(self, mcs: phy.Mcs, other: phy.Mcs | None, packets: int) -> float:
        """Return the least SINR that loses at most 1%, beneath noise or mostly another signal."""
        shannon_db = 10 * math.log10(2 ** (mcs.bits * mcs.code_rate) - 1)
        other_w = INTERFERENCE * self._noise_w if other else 0
        for step in range(math.floor(shannon_db / STEP_DB), round(40 / STEP_DB)):
            power_w = 10 ** (step * STEP_DB / 10) * (self._noise_w + other_w)
            signals = [phy.Signal(0, mcs, power_w)]
            if self._carries(signals + [phy.Signal(1, other, other_w)] * bool(other), packets):
                return step * STEP_DB
        sys.exit(f"{mcs} fails at any SINR; take it out of phy.MCS")

    def residual_db(self) -> float:
        """Return what is left of a strong signal after its subtraction, less the noise."""
        signal = phy.Signal(0, phy.MCS[1], RESIDUAL_SNR * self._noise_w)
        points = phy.equalise(self._send([signal], 100), signal.power_w)
        left_w = np.mean(np.abs(phy.subtract(points, signal)) ** 2) - self._noise_w
        return 10 * math.log10(max(left_w / signal.power_w, 1e-5))  # less is lost in the noise

    def _carries(self, signals: list[phy.Signal], packets: int) -> bool:
        sent = lost = 0
        while sent < packets and lost <= MOST_LOST * packets:
            count = min(max(sent, 8), 100, packets - sent)  # a hopeless SINR shows in a few
            lost += count - len(phy.receive(self._send(signals, count), signals, 0))
            sent += count
        return lost <= MOST_LOST * packets

    def _send(self, signals: list[phy.Signal], count: int) -> np.ndarray:
        packets = [phy.payloads(signal.mcs, count, self._rng) for signal in signals]
        return self._radios.exchange(phy.transmit(signals, packets))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("radios")
    parser.add_argument("--packets", type=int, default=400, help="that a threshold must carry")
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(phy.MCS)))
    options = parser.parse_args()
    link = Link(Radios(zmq.Context.instance(), options.radios))
    print(f"sic_residual_db = {link.residual_db():.1f}")
    print("mcs = [  # the worst of the thresholds beneath noise, QPSK and 64-QAM")
    for mcs in (phy.MCS[row] for row in options.rows):
        others = None, phy.MCS[1], phy.MCS[-1]
        found = [link.threshold_db(mcs, other, options.packets) for other in others]
        row = f"[{max(found):.2f}, {mcs.rate:.4f}],"
        print(f"    {row:16}  # {mcs}: {', '.join(f'{db:.2f}' for db in found)}", flush=True)
    print("]")


if __name__ == "__main__":
    main()
