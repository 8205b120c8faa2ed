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
from irsctl.model.plan import ROUNDING_MARGIN, Objective, Radio
from irsctl.solvers.scaling import linear_scales, normalise, per_watt, shapes_under

Result = TypeVar("Result")

# A smaller share of the rows is done sooner than a thread wakes.
_LEAST_ROWS = 1024


class Workers:
    """The threads start when they are first needed, and end with this object."""

    def __init__(self, count: int) -> None:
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
_COEFFICIENTS_AT_ONCE = 1 << 18
# Under max-min the sum rate counts this much, so that power which cannot help the worst is used.
_TIE_BREAK = 1e-6
MET = 1 - 1e-9  # of a minimum rate, but for rounding


@dataclass(frozen=True)
class Goal:
    """Maximise the rates' *worth*: their sum under `base_weights`, plus their `fair_worth`.

    Missing the minimums costs `penalty` times the share missed, so there is a best answer even when
    they are out of reach. Arrays have shape (K,), and rates are means, in bit/s/Hz.

    Attributes:
        rate_bounds: more than each user could get.
    """

    noma: bool
    average_w: float
    peak_w: float
    min_rates: Real
    rate_bounds: Real
    priorities: Real
    max_min: bool = False
    tdma: bool = False
    radio: Radio = Radio()  # noqa: RUF009, a tuple

    @property
    def can_blend(self) -> bool:
        """Whether a state can be given the mean of any two allocations' rates."""
        return not (self.radio.mcs or self.radio.residual)

    @property
    def base_weights(self) -> Real:
        """The weight of each rate before any multiplier is added."""
        return np.full(len(self.priorities), _TIE_BREAK) if self.max_min else self.priorities

    @property
    def penalty(self) -> float:
        bounds = self.rate_bounds if self.max_min else self.priorities * self.rate_bounds
        return _PENALTY_FACTOR * max(float(bounds.sum()), 1e-200)

    @property
    def fair_rates(self) -> Real:
        """Under max-min, rates in proportion to the priorities and out of reach; otherwise 0."""
        return self.priorities * float((self.rate_bounds / self.priorities).min()) * self.max_min

    def fair_worth(self, rates: Real) -> float:
        """Return, under max-min, the sum rate if all did as badly as the worst; otherwise 0."""
        return float((rates / self.priorities).min() * self.priorities.sum() * self.max_min)

    def worth_of(self, rates: Real) -> float:
        return float(rates @ self.base_weights) + self.fair_worth(rates)

    def reach_of(self, rates: Real) -> float:
        """Return the share of the minimums that these rates give; 1 if they are met."""
        owed = self.min_rates > 0
        reach = float((rates[owed] / self.min_rates[owed]).min(initial=1.0))
        return 1.0 if reach >= MET else reach

    def rungs(self) -> tuple[Real, Real]:
        """Return rates to owe the users, shape (J, K), from the minimums up, and what each earns.

        Under max-min one more user rises above its minimum at each rung. Otherwise there is one.
        """
        if not self.max_min:
            return self.min_rates[None], np.zeros(1)
        top = (self.fair_rates / self.priorities).min()
        levels = np.unique(np.append(np.minimum(self.min_rates / self.priorities, top), top))
        owed = np.maximum(levels[:, None] * self.priorities, self.min_rates)
        return owed, levels * self.priorities.sum()

    def objective(self, price: float, weights: Real) -> Objective:
        """Return what each state maximises, for lambda in bit/s/Hz per watt and weights (K,)."""
        nats = max(price * math.log(2), 1e-280)
        listed = tuple(weights.tolist())
        return Objective(self.noma, listed, nats, self.peak_w, (), False, self.tdma, self.radio)

    def per_state(self, scale: float = 1.0) -> Objective:
        """Return the objective of a state that meets the goal alone, with the minimums scaled."""
        weights, least = tuple(self.priorities.tolist()), tuple((scale * self.min_rates).tolist())
        power_w = self.average_w * ROUNDING_MARGIN
        return Objective(
            self.noma, weights, 0.0, power_w, least, self.max_min, self.tdma, self.radio
        )

    def offset(self, objective: Objective) -> float:
        """Return what the dual function adds to the states' mean value."""
        rungs, earned = self.rungs()
        owed = ((objective.weights - self.base_weights) * rungs).sum(axis=1) - earned
        return float(objective.price / math.log(2) * self.average_w - owed.min())

    def stretched(self, proportions: Real) -> Self:
        """Return the goal of giving the users as much as possible, in these proportions."""
        proportions = proportions / proportions.max()
        wanted, even = proportions > 0, np.ones(len(proportions))
        factor = max((self.rate_bounds[wanted] / proportions[wanted]).min(), 1e-200)
        return replace(self, min_rates=factor * proportions, priorities=even, max_min=False)


def _parts(csi: Complex) -> list[slice]:
    step = max(_COEFFICIENTS_AT_ONCE // csi[0].size, 1)
    return [slice(i, i + step) for i in range(0, len(csi), step)]


@dataclass(frozen=True)
class FadingStates:
    """Normalised channels (S, K, [F,] 1 + N), their scales (S, K), and the surface's states.

    `workers` are the threads for all work on them.
    """

    csi: Complex
    log_scale: Real
    phase_states: PhaseStates
    workers: Workers

    @classmethod
    def normalised_in_place(cls, csi: Complex, config: Config, threads: int = 1) -> Self:
        """Overwrite `csi`, (S, K, [F,] 1 + N). From here on, each group counts as one element."""
        if grouping := config.surface.grouping():
            csi = np.concatenate([grouping.reduce(csi[part]) for part in _parts(csi)])
        workers, log_noise = Workers(threads), math.log(config.system.noise_w)
        log_scale = workers.rows(lambda part: normalise(csi[part], log_noise), len(csi))
        return cls(csi, log_scale, config.surface.phase_states(), workers)

    def __len__(self) -> int:
        return len(self.csi)

    def __getitem__(self, part: slice) -> Self:
        return replace(self, csi=self.csi[part], log_scale=self.log_scale[part])

    @property
    def users(self) -> int:
        return int(self.csi.shape[1])

    @property
    def elements(self) -> int:
        return int(self.csi.shape[-1]) - 1

    @property
    def wide(self) -> bool:
        return self.csi.ndim == 4

    @property
    def scale(self) -> Real:
        return linear_scales(self.log_scale)

    def gains(self, patterns: Patterns) -> Real:
        """Return gains per watt, shape (S, K, [F]), under patterns of shape (S, 1 or K, N)."""
        if patterns.shape[::2] != (len(self), self.elements):  # the kernel checks no index
            raise ValueError(f"patterns of shape {patterns.shape} for states {self.csi.shape}")

        def gains_of(part: slice) -> Real:
            held = np.ascontiguousarray(patterns[part])
            shapes = shapes_under(self.csi[part], self.phase_states.reflection, held)
            return per_watt(shapes, self.log_scale[part])

        return self.workers.rows(gains_of, len(self))

    def norms(self, exponent: int) -> Real:
        """Return the sum of |coefficient| ** exponent on each user's best subcarrier, (S, K)."""

        def norms_of(part: slice) -> Real:
            sums = (np.abs(self.csi[part]) ** exponent).sum(axis=-1)
            return np.asarray(sums.max(axis=-1) if self.wide else sums)

        return np.concatenate(list(self.workers.each(norms_of, _parts(self.csi))))

    def first_guess(self, goal: Goal) -> Objective:
        """Return even weights, and a price at which a typical state takes the average power."""
        gain = (self.scale * self.norms(2)).max(axis=1).mean()
        return goal.objective(gain / (1 + gain * goal.average_w), goal.priorities)

    def goal(self, config: Config) -> Goal:
        system = config.system
        # No state can take more than the whole budget, and a tighter peak keeps the sums in scale.
        peak_w = min(system.peak_power_w, len(self) * system.average_power_w)
        largest = max(np.abs(self.phase_states.reflection).max(), 1.0)
        bounds = np.log1p(self.scale * (largest * self.norms(1)) ** 2 * peak_w).mean(axis=0)
        bounds, radio = bounds / math.log(2), config.radio
        if radio.mcs:  # which need not keep below Shannon's rates
            bounds = np.full(self.users, radio.mcs[-1][1])
        if radio.mcs or radio.residual:  # the powers are then sent just as the rules give them
            peak_w *= ROUNDING_MARGIN
        return Goal(
            noma=system.scheme == "noma",
            average_w=system.average_power_w,
            peak_w=peak_w,
            min_rates=np.array(system.min_rates, np.float64),
            rate_bounds=1.01 * bounds,
            priorities=np.array(system.priorities, np.float64),
            max_min=system.objective == "max-min",
            tdma=system.scheme == "tdma",
            radio=radio._replace(one_order=radio.one_order and bool(radio.mcs)),  # no safe rates
        )
