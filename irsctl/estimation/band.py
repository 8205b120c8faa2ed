"""Where a band's subcarriers lie, and the few delays that its responses are made of."""

from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, next_fast_len

from irsctl.model.channel import Complex, Real
from irsctl.model.layout import Indices

_MOST_ROWS, _MOST_DELAYS = 256, 512
_WIDEST = 8  # times the number of subcarriers: the grid that given frequencies may span


class Band(NamedTuple):
    """`places` are the subcarriers' frequencies in steps from the lowest, shape (F,)."""

    places: Indices

    @property
    def span(self) -> int:
        return int(self.places.max()) + 1

    @property
    def detuning(self) -> Real:
        """From the middle of the band, in widths of it."""
        return np.asarray((self.places - self.places.mean()) / self.span)

    def by_delay(self, rows: Complex, fineness: int) -> Complex:
        """Return rows (P, F) at D even delays. Delay d is a slope of -2 pi d span / D radians."""
        grid = np.zeros((len(rows), next_fast_len(fineness * self.span)), np.complex128)
        grid[:, self.places] = rows
        return np.asarray(ifft(grid, norm="forward", overwrite_x=True))

    def profiles(self, rows: Complex) -> Real:
        """Return the power at each delay, (P, D), on a scale at which white noise keeps its own."""
        taper = np.sin(np.pi * (self.places + 1) / (self.span + 1)) ** 2
        return np.abs(self.by_delay(rows * (taper / np.linalg.norm(taper)), 2)) ** 2

    def noise_in(self, rows: Complex) -> float:
        """Return the power of what is white in rows (P, F): that at the quietest delays."""
        quiet = np.percentile(self.profiles(_some(rows)).mean(axis=0), 25)
        # Of noise alone, the quartile lies below the mean, and the more so with fewer rows.
        count = min(len(rows), _MOST_ROWS)
        return float(quiet / (1 - 1 / (9 * count) - 0.6745 / np.sqrt(9 * count)) ** 3)

    def signal_space(self, rows: Complex, noise: float) -> Complex:
        """Return orthonormal responses, (R, F), that hold what rows (P, F) have above the noise."""
        if len(self.places) <= 2:
            return np.eye(len(self.places), dtype=np.complex128)
        excess = self.profiles(rows).mean(axis=0) - noise
        delays = np.flatnonzero(excess > 3 * noise / np.sqrt(len(rows)))
        delays = delays[np.argsort(-excess[delays])[:_MOST_DELAYS]]
        paths = np.exp(-2j * np.pi * np.outer(delays, self.places) / len(excess))
        weighted = paths * np.sqrt(excess[delays, None] / len(excess))
        _, strengths, space = np.linalg.svd(weighted, full_matrices=False)
        space = space[strengths**2 > 0.01 * noise]
        # What no short delays explain, as in a shuffled band, may still be common to all.
        rest = rows - rows @ space.conj().T @ space
        _, strengths, others = np.linalg.svd(rest, full_matrices=False)
        edge = 1.1 * np.sqrt(noise) * np.sqrt(rows.shape).sum()
        return np.vstack((space, others[strengths > edge]))


def likely_bands(rows: Complex, live: Indices, count: int, hertz: Real | None) -> list[Band]:
    """Return where the `live` ones of `count` subcarriers may lie, the likeliest first.

    Receivers list them by frequency or in an FFT's order, with or without the one at the centre.
    The right order gives responses, shape (P, live), their shortest spread of delays.
    """
    if hertz is not None and len(live) > 1:
        steps = (hertz[live] - hertz[live].min()) / np.diff(np.sort(hertz[live])).min()
        even = np.abs(steps - steps.round()).max() < 0.05 and steps.max() < _WIDEST * count
        return [Band(steps.round().astype(np.int64) if even else steps.argsort().argsort())]
    orders = [np.arange(count), np.fft.ifftshift(np.arange(count))]
    # Null subcarriers guard the band's edges, and so show where these are.
    ends = [int(np.isin(np.roll(np.argsort(order), 1)[:3], live).any()) for order in orders]
    if ends[0] != ends[1]:
        orders = [orders[ends[0]]]
    centred = not np.isin(np.argsort(orders[0])[count // 2], live) and len(orders) == 1
    orders += [order + (order >= count // 2) for order in orders if count % 2 == 0 and not centred]
    distinct = dict.fromkeys(tuple(order[live] - order[live].min()) for order in orders)

    def spread(band: Band) -> float:
        profiles = band.profiles(_some(rows))
        return float(np.log(profiles + 1e-5 * profiles.mean() + 1e-300).mean())

    return sorted((Band(np.array(places)) for places in distinct), key=spread)


def _some(rows: Complex) -> Complex:
    return rows[:: -(-len(rows) // _MOST_ROWS)]
