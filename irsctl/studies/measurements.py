"""What a point of a study is, as tasks to run and a way to add their answers up."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from irsctl.config import Config, load_config
from irsctl.model.channel import Real
from irsctl.studies.tasks import Runner, Task

_BATCHES = 100
_MOBILITY_BATCHES = 10  # each pays for an unscored block
_STATES_PER_TASK = 100_000
_PILOT_STATES, _PILOT_BLOCKS, _PILOT_COEFFICIENTS = 10_000, 10, 1 << 21
DELAYS_MS = (0.1, 0.3, 1.0, 3.0, 10.0)

# Under "random" the surface shows a new random pattern in each state.
SurfaceUse = Literal["optimised", "random", "absent"]


@dataclass(frozen=True)
class Estimate:
    """Sums over independent batches of states, or None where the minimum rates are out of reach.

    The columns are: states, sum rate, each user's rate (all bit/s/Hz), and power (watts).
    """

    batches: Real | None
    discarded_solves: int = 0

    def means(self) -> Real:
        assert self.batches is not None
        totals = self.batches.sum(axis=0)
        return np.asarray(totals[1:] / totals[0])

    def sum_rate(self, less: "Estimate | None" = None) -> tuple[float, float] | None:
        """Return the mean and its 95% half-width; or those of the difference on the same states."""
        from scipy.special import stdtrit

        if self.batches is None or (less is not None and less.batches is None):
            return None
        counts, sums = self.batches[:, 0], self.batches[:, 1]
        if less is not None and less.batches is not None:
            sums = sums - less.batches[:, 1]
        mean, size = sums.sum() / counts.sum(), len(counts)
        if size < 2:
            return mean, math.nan
        error = math.sqrt(((sums - mean * counts) ** 2).sum() * size / (size - 1)) / counts.sum()
        return mean, float(stdtrit(size - 1, 0.975) * error)


class Measurement(Protocol):
    @property
    def states(self) -> int: ...

    def plan(self) -> Task:
        """Return the task that must be done first."""

    def parts(self, plan: Any) -> list[Task]:
        """Return the remaining tasks, given the answer to the first."""

    def estimate(self, plan: Any, parts: list[Any]) -> Estimate: ...


def config_of(tables: str) -> Config:
    return load_config(json.loads(tables))


def _spans(config: Config, states: int, batches: int) -> list[dict[str, int]]:
    """Cut states into tasks of whole batches of whole blocks, alike for every adjustment."""
    block = config.system.block_states
    batch = math.ceil(min(states / batches, _STATES_PER_TASK) / block) * block
    length = max(_STATES_PER_TASK // batch, 1) * batch
    starts = range(0, states, length)
    return [{"first": i, "count": min(length, states - i), "batch": batch} for i in starts]


def pilot_states(config: Config, states: int) -> int:
    """Return on how many of the states the multipliers are found."""
    affordable = _PILOT_COEFFICIENTS // (config.surface.element_count + 1)
    wanted = min(max(_PILOT_STATES, states // 100), affordable) * 2 // max(config.system.users, 2)
    return min(states, max(wanted, _PILOT_BLOCKS * config.system.states_per_pattern))


@dataclass(frozen=True)
class Optimum:
    """The fast solver's optimum over independent states. `tables` is a configuration as JSON."""

    tables: str
    states: int
    surface: SurfaceUse = "optimised"

    def plan(self) -> Task:
        pilot = pilot_states(config_of(self.tables), self.states)
        return Task.of("learn", tables=self.tables, surface=self.surface, states=pilot)

    def parts(self, plan: Any) -> list[Task]:
        return [
            Task.of("score", tables=self.tables, surface=self.surface, plan=plan, **span)
            for span in (_spans(config_of(self.tables), self.states, _BATCHES) if plan else ())
        ]

    def estimate(self, plan: Any, parts: list[Any]) -> Estimate:
        return Estimate(np.concatenate(parts) if plan else None)


@dataclass(frozen=True)
class Solved:
    """What the configured solver gives on a few states, at the end or after one iteration."""

    tables: str
    states: int
    quantised: bool = True
    iteration: int = -1

    def plan(self) -> Task:
        arguments = {"tables": self.tables, "states": self.states, "quantised": self.quantised}
        return Task.of("solve_whole", **arguments)

    def parts(self, plan: Any) -> list[Task]:
        return []

    def estimate(self, plan: Any, parts: list[Any]) -> Estimate:
        batches = plan["steps"][min(self.iteration, len(plan["steps"]) - 1)]
        return Estimate(np.array(batches) if batches else None, plan["discarded_solves"])


@dataclass(frozen=True)
class Realised:
    """What moving users really get from the online controller, over a link with a delay."""

    tables: str
    states: int
    doppler_hz: float
    delay_ms: float

    def plan(self) -> Task:
        return Optimum(self.tables, self.states).plan()  # says whether the rates are within reach

    def parts(self, plan: Any) -> list[Task]:
        motion = {"doppler_hz": self.doppler_hz, "delays_ms": DELAYS_MS}
        spans = _spans(config_of(self.tables), self.states, _MOBILITY_BATCHES) if plan else []
        return [Task.of("score_moving", tables=self.tables, **motion, **span) for span in spans]

    def estimate(self, plan: Any, parts: list[Any]) -> Estimate:
        return Estimate(np.concatenate(parts)[:, DELAYS_MS.index(self.delay_ms)] if plan else None)


def measure(runner: Runner, measurements: Sequence[Measurement]) -> dict[Measurement, Estimate]:
    plans = runner.run([m.plan() for m in measurements], "solving")
    parts = {m: m.parts(plan) for m, plan in zip(measurements, plans, strict=True)}
    runner.run([task for tasks in parts.values() for task in tasks], "scoring")
    return {
        m: m.estimate(plan, runner.run(parts[m], "scoring"))
        for m, plan in zip(measurements, plans, strict=True)
    }
