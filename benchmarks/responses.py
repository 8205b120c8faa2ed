"""The fit to complex readings, through a random phase and slope on each packet.

python -m benchmarks.responses [CHANNELS]
"""

import itertools
import sys

import numpy as np

from irsctl.estimation.search import strongest_pattern
from irsctl.model.readings import band_power
from tests.support import bands
from tests.support.rounds import fit_packets

GROUPS, STATES = 32, np.array([1, -1 + 0j])


def trial(seed, probes, snr_db, turned):
    """Return the losses in dB of the fit's and a random pattern, and whether the fit is doubted."""
    kinds = list(itertools.product([5, 1, 12], [0, 1, 5], bands.ORDERS))
    taps, direct, order = kinds[seed % len(kinds)]
    channel = bands.off_grid(seed, order, GROUPS, direct, taps)
    patterns = np.random.default_rng(seed).integers(2, size=(probes, GROUPS), dtype=np.uint8)

    def under(chosen):
        return channel[:, 0] + STATES[chosen] @ channel[:, 1:].T

    values = bands.packets(seed, under(patterns), order, snr_db, turned)
    fit, doubts = fit_packets(patterns, values, STATES)
    chosen = [strongest_pattern(own, STATES) for own in (channel, fit.gains)]
    best, found, random = 10 * np.log10(band_power(under(np.array([*chosen, patterns[0]]))))
    return max(best - found, 0), best - random, bool(doubts)


def main(count=36):
    print("turned  probes  SNR  doubted  of the rest: mean loss, worst  random pattern")
    for turned, probes, snr_db in (False, 70, 10), (True, 70, 30), (True, 140, 30), (True, 140, 10):
        loss, random, doubted = np.transpose(
            [trial(n, probes, snr_db, turned) for n in range(count)]
        )
        kept = loss[doubted == 0]
        print(
            f"{turned!s:6}  {probes:6}  {snr_db:3}  {doubted.sum():7.0f}  "
            f"{kept.mean():22.2f}  {kept.max():5.2f}  {random.mean():14.2f}"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
