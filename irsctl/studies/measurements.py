"""What a point of a study is, as tasks to run and a way to add their answers up."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from irsctl.config import Config, load_config
from irsctl.model.channel import Real
from irsctl.studies.tasks import Runner, Task

_BATCHES = 100
_MOBILITY_BATCHES = 10  # each pays for an unscored block
_STATES_PER_TASK = 100_000
_PILOT_STATES, _PILOT_BLOCKS, _PILOT_COEFFICIENTS = 10_000, 10, 1 << 21

# Under "random" the surface shows a new random pattern in each state; under "zero", always state 0.
SurfaceUse = Literal["optimised", "random", "zero", "absent"]
Interval = tuple[float, float]  # a mean, and its 95% half-width


class Control(NamedTuple):
    """How the online controller serves moving users."""

    use: Literal["dynamic", "one-time", "random"]
    predicts: bool = False


CONTROLS = (
    *(Control("dynamic"), Control("dynamic", True)),
    *(Control("one-time"), Control("one-time", True)),
    Control("random"),
)


@dataclass(frozen=True)
class Estimate:
    """Sums over independent batches of states, or None where the minimum rates are out of reach.

    Attributes:
        batches: the columns are states, sum rate, each user's rate (all bit/s/Hz), and watts.
        deliveries: for moving users' goodputs and outages, each batch's count and sum.
    """

    batches: Real | None
    discarded_solves: int = 0
    deliveries: dict[str, Real] = field(default_factory=dict)

    def means(self) -> Real:
        assert self.batches is not None
        totals = self.batches.sum(axis=0)
        return np.asarray(totals[1:] / totals[0])

    def sum_rate(self, less: "Estimate | None" = None) -> Interval | None:
        """Return the sum rate, or its difference from another on the same states."""
        if self.batches is None or (less is not None and less.batches is None):
            return None
        counts, sums = self.batches[:, 0], self.batches[:, 1]
        if less is not None and less.batches is not None:
            sums = sums - less.batches[:, 1]
        return _interval(counts, sums)

    def delivery(self, name: str) -> Interval | None:
        known = name in self.deliveries and self.deliveries[name][:, 0].any()
        return _interval(*self.deliveries[name].T) if known else None


def _interval(counts: Real, sums: Real) -> Interval:
    from scipy.special import stdtrit

    mean, size = sums.sum() / counts.sum(), len(counts)
    if size < 2:
        return mean, math.nan
    error = math.sqrt(((sums - mean * counts) ** 2).sum() * size / (size - 1)) / counts.sum()
    return mean, float(stdtrit(size - 1, 0.975) * error)


class Measurement(Protocol):
    @property
    def states(self) -> int: ...

    @property
    def kind(self) -> str:
        """What its sum rate is: "lagrangian", "achieved" by the plans, or "realised" later."""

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
    affordable = _PILOT_COEFFICIENTS // (config.size.coefficients // config.system.users)
    wanted = min(max(_PILOT_STATES, states // 100), affordable) * 2 // max(config.system.users, 2)
    return min(states, max(wanted, _PILOT_BLOCKS * config.system.states_per_pattern))


@dataclass(frozen=True)
class Optimum:
    """The fast solver's optimum over independent states. `tables` is a configuration as JSON.

    Attributes:
        unplanned_db: a residual of SIC under which that optimum is then judged.
    """

    tables: str
    states: int
    surface: SurfaceUse = "optimised"
    unplanned_db: float | None = None

    @property
    def kind(self) -> str:
        return "achieved" if config_of(self.tables).per_state else "lagrangian"

    def plan(self) -> Task:
        pilot = pilot_states(config_of(self.tables), self.states)
        return Task.of("learn", tables=self.tables, surface=self.surface, states=pilot)

    def parts(self, plan: Any) -> list[Task]:
        case = {"tables": self.tables, "surface": self.surface, "unplanned_db": self.unplanned_db}
        return [
            Task.of("score", plan=plan, **case, **span)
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
    surface: SurfaceUse = "optimised"
    kind = "achieved"

    def plan(self) -> Task:
        arguments = {"tables": self.tables, "states": self.states, "quantised": self.quantised}
        return Task.of("solve_whole", surface=self.surface, **arguments)

    def parts(self, plan: Any) -> list[Task]:
        return []

    def estimate(self, plan: Any, parts: list[Any]) -> Estimate:
        batches = plan["steps"][min(self.iteration, len(plan["steps"]) - 1)]
        return Estimate(np.array(batches) if batches else None, plan["discarded_solves"])


@dataclass(frozen=True)
class Realised:
    """What moving users get from the online controller, whose decisions take effect late."""

    tables: str
    states: int
    doppler_hz: float
    delay_ms: float
    control: Control = CONTROLS[0]
    kind = "realised"

    def plan(self) -> Task:
        """Find out whether the minimum rates are within reach."""
        tables, use = json.loads(self.tables), self.control.use
        tables["system"]["adjustment"] = "one-time" if use == "one-time" else "dynamic"
        surface: SurfaceUse = "random" if use == "random" else "optimised"
        return Optimum(json.dumps(tables, sort_keys=True), self.states, surface).plan()

    def parts(self, plan: Any) -> list[Task]:
        """All controls share these tasks, as drawing the channel costs more than one of them."""
        motion = {"doppler_hz": self.doppler_hz, "delay_ms": self.delay_ms}
        spans = _spans(config_of(self.tables), self.states, _MOBILITY_BATCHES) if plan else []
        return [Task.of("score_moving", tables=self.tables, **motion, **span) for span in spans]

    def estimate(self, plan: Any, parts: list[Any]) -> Estimate:
        if not plan:
            return Estimate(None)
        batches = [batch[CONTROLS.index(self.control)] for part in parts for batch in part]
        sums = {name: np.array([batch[name] for batch in batches]) for name in batches[0]}
        return Estimate(sums.pop("rates"), deliveries=sums)


def measure(runner: Runner, measurements: Sequence[Measurement]) -> dict[Measurement, Estimate]:
    plans = runner.run([m.plan() for m in measurements], "solving")
    parts = {m: m.parts(plan) for m, plan in zip(measurements, plans, strict=True)}
    runner.run([task for tasks in parts.values() for task in tasks], "scoring")
    return {
        m: m.estimate(plan, runner.run(parts[m], "scoring"))
        for m, plan in zip(measurements, plans, strict=True)
    }
