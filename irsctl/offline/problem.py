"""The states and the constraints of an offline problem, and the threads that work on them."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np

from irsctl.config import Config
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.phase_states import PhaseStates
from irsctl.model.plan import Objective
from irsctl.solvers.scaling import linear_scales, normalise, shapes_under

Result = TypeVar("Result")

# A smaller share of the rows is done sooner than a thread wakes.
_LEAST_ROWS = 1024


class Workers:
    """The threads start when they are first needed, and end with this object."""

    def __init__(self, count: int = 1) -> None:
        self._count, self._threads = count, ThreadPoolExecutor(count)

    def each(self, work: Callable[[slice], Result], parts: Sequence[slice]) -> Iterator[Result]:
        """Yield the results in order. The caller only waits, and so can be interrupted at once."""
        return self._threads.map(work, parts)

    def rows(self, work: Callable[[slice], Real], count: int, weight: int = 1) -> Real:
        """Split `count` rows, each as costly as `weight` plain ones, and join their results."""
        shares = max(min(self._count, count, count * weight // _LEAST_ROWS), 1)
        edges = [count * share // shares for share in range(shares + 1)]
        mine, *others = (slice(*ends) for ends in pairwise(edges))
        pending = [self._threads.submit(work, part) for part in others]
        first = work(mine)
        if not pending:
            return first
        return np.concatenate([first, *(future.result() for future in pending)])


_PENALTY_FACTOR = 1e4
_STATES_AT_ONCE = 4096


@dataclass(frozen=True)
class Goal:
    """Maximise the mean sum rate, less `penalty` times the share by which the minimums are missed.

    So there is a best answer even when the minimum rates are out of reach.
    """

    noma: bool
    average_w: float
    peak_w: float
    min_rates: Real  # (2,), bit/s/Hz
    rate_bounds: Real  # (2,), more than each user could get

    @property
    def penalty(self) -> float:
        return _PENALTY_FACTOR * max(float(self.rate_bounds.sum()), 1e-200)

    def objective(self, price: float, weights: Real) -> Objective:
        """Return the per-state objective, for lambda in bit/s/Hz per watt and weights (2,)."""
        nats = max(price * math.log(2), 1e-280)
        return Objective(self.noma, tuple(weights.tolist()), nats, self.peak_w)

    def offset(self, objective: Objective) -> float:
        """Return what the dual function adds to the states' mean value."""
        (w0, w1), price = objective.weights, objective.price
        owed = (w0 - 1) * self.min_rates[0] + (w1 - 1) * self.min_rates[1]
        return float(price / math.log(2) * self.average_w - owed)

    def stretched(self, proportions: Real) -> Self:
        """Return the goal of giving the users as much as possible, in these proportions."""
        proportions = proportions / proportions.max()
        wanted = proportions > 0
        factor = max((self.rate_bounds[wanted] / proportions[wanted]).min(), 1e-200)
        return replace(self, min_rates=factor * proportions)


@dataclass(frozen=True)
class States:
    """Normalised channels (S, 2, 1 + N), their scales (S, 2), and the surface that acts on them.

    `workers` are the threads for all work on them.
    """

    csi: Complex
    log_scale: Real
    phase_states: PhaseStates
    workers: Workers

    @classmethod
    def taking(cls, csi: Complex, config: Config, threads: int = 1) -> Self:
        """Take over `csi`, shape (S, 2, 1 + N). From here on, each group counts as one element."""
        if grouping := config.surface.grouping():
            parts = np.array_split(csi, -(-len(csi) // _STATES_AT_ONCE))
            csi = np.concatenate([grouping.reduce(part) for part in parts])
        workers, log_noise = Workers(threads), math.log(config.system.noise_w)
        log_scale = workers.rows(lambda part: normalise(csi[part], log_noise), len(csi))
        return cls(csi, log_scale, config.surface.phase_states(), workers)

    def __len__(self) -> int:
        return len(self.csi)

    def __getitem__(self, part: slice) -> Self:
        return replace(self, csi=self.csi[part], log_scale=self.log_scale[part])

    @property
    def elements(self) -> int:
        return int(self.csi.shape[2]) - 1

    @property
    def scale(self) -> Real:
        return linear_scales(self.log_scale)

    def gains(self, patterns: Patterns) -> Real:
        """Return gains per watt, shape (S, 2), under patterns of shape (S, 1 or 2, N)."""
        if patterns.shape[::2] != (len(self), self.elements):  # the kernel checks no index
            raise ValueError(f"patterns of shape {patterns.shape} for states {self.csi.shape}")

        def gains_of(part: slice) -> Real:
            held = np.ascontiguousarray(patterns[part])
            return self[part].scale * shapes_under(
                self.csi[part], self.phase_states.reflection, held
            )

        return self.workers.rows(gains_of, len(self))

    def norms(self, exponent: int) -> Real:
        """Return the sum of |coefficient| ** exponent for each user, shape (S, 2)."""
        parts = [slice(i, i + _STATES_AT_ONCE) for i in range(0, len(self), _STATES_AT_ONCE)]
        sums = self.workers.each(lambda p: (np.abs(self.csi[p]) ** exponent).sum(axis=-1), parts)
        return np.concatenate(list(sums))

    def goal(self, config: Config) -> Goal:
        system = config.system
        # No state can take more than the whole budget, and a tighter peak keeps the sums in scale.
        peak_w = min(system.peak_power_w, len(self) * system.average_power_w)
        largest = max(np.abs(self.phase_states.reflection).max(), 1.0)
        bounds = np.log1p(self.scale * (largest * self.norms(1)) ** 2 * peak_w).mean(axis=0)
        min_rates, noma = np.array(system.min_rates, np.float64), system.scheme == "noma"
        return Goal(noma, system.average_power_w, peak_w, min_rates, 1.01 * bounds / math.log(2))
