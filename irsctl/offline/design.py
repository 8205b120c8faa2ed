"""What the ways of solving have in common: their result, and a search over many blocks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from irsctl.model.channel import Patterns, Real
from irsctl.model.plan import Objective
from irsctl.offline.dual import Dual
from irsctl.offline.problem import States
from irsctl.solvers.solver import Solver

StopReason = Literal["converged", "no improvement", "iteration limit"]
# Told the iteration, from 1, and the fraction of it that is done.
Progress = Callable[[int, float], None]


@dataclass
class Design:
    """Patterns (S, 1 or 2, N), their gains per watt (S, 2), and the best powers for those.

    Attributes:
        trace: the solution after each iteration.
        policy: the objectives that the patterns were searched with, and each one's share of blocks.
    """

    patterns: Patterns
    gains: Real
    dual: Dual
    trace: list[Dual]
    stop_reason: StopReason
    policy: list[tuple[float, Objective]] = field(default_factory=list)
    discarded_solves: int = 0


@dataclass(frozen=True)
class BulkSearch:
    search: Solver
    progress: Progress = lambda *_: None

    def per_block(
        self, states: States, size: int, objective: Objective, iteration: int
    ) -> Patterns:
        """Return patterns (blocks, 1 or 2, N) for each whole block of `size` states."""
        blocks = len(states) // size
        csi = states.csi[: blocks * size].reshape(blocks, size, *states.csi.shape[1:])
        log_scale = states.log_scale[: blocks * size].reshape(csi.shape[:3])
        step = self.search.blocks_at_once(csi[0].size)
        parts = [slice(i, i + step) for i in range(0, blocks, step)]
        found = []
        for patterns in states.workers.each(
            lambda part: self.search.choose_patterns(csi[part], log_scale[part], objective), parts
        ):
            found.append(patterns)
            self.progress(iteration, len(found) / len(parts))
        return np.concatenate(found)

    def one_time(self, states: States, size: int, objective: Objective, iteration: int) -> Patterns:
        """Return patterns (blocks, 1, N), each from its `source_of`. The last may be short."""
        first = self.per_block(states[:1], 1, objective, iteration)
        if len(states) <= size:
            return first
        return np.concatenate((first, self.per_block(states[:-1], size, objective, iteration)))
