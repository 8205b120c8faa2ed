"""What the ways of solving have in common: their result, and a search over many blocks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from irsctl.model.channel import Patterns, Real
from irsctl.model.plan import Objective, source_of
from irsctl.offline.dual import Dual
from irsctl.offline.problem import FadingStates
from irsctl.offline.rounding import Rounded
from irsctl.solvers.solver import Solver

StopReason = Literal["converged", "no improvement", "iteration limit"]
# Told the iteration, from 1, and the fraction of it that is done.
Progress = Callable[[int, float], None]
# A result this near to its upper bound has converged.
NEAR_THE_BOUND = 5e-3


@dataclass
class Design:
    """Patterns (S, 1 or K, N), their gains per watt (S, K, [F]), and the best powers for those.

    Attributes:
        trace: the solution after each iteration.
        policy: the objectives that the patterns were searched with, and each one's share of blocks.
        rounded: what each state follows, once a mix that cannot be blended has been rounded.
    """

    patterns: Patterns
    gains: Real
    dual: Dual
    trace: list[Dual]
    stop_reason: StopReason
    policy: list[tuple[float, Objective]] = field(default_factory=list)
    discarded_solves: int = 0
    rounded: Rounded | None = None


@dataclass(frozen=True)
class PatternSearch:
    """Runs a solver over all the states of a file, on their workers."""

    solver: Solver
    progress: Progress = lambda *_: None

    def per_block(
        self, states: FadingStates, size: int, objective: Objective, iteration: int
    ) -> Patterns:
        """Return patterns (blocks, 1 or K, N) for each whole block of `size` states."""
        blocks = len(states) // size
        csi = states.csi[: blocks * size].reshape(blocks, size, *states.csi.shape[1:])
        log_scale = states.log_scale[: blocks * size].reshape(csi.shape[:3])
        step = self.solver.blocks_at_once(csi[0].size)
        parts = [slice(i, i + step) for i in range(0, blocks, step)]
        found = []
        for patterns in states.workers.each(
            lambda part: self.solver.choose_patterns(csi[part], log_scale[part], objective), parts
        ):
            found.append(patterns)
            self.progress(iteration, len(found) / len(parts))
        return np.concatenate(found)

    def one_time(
        self, states: FadingStates, size: int, objective: Objective, iteration: int
    ) -> Patterns:
        """Return patterns (S, 1, N), each block's from its `source_of`. The last may be short."""
        block_of = np.arange(len(states)) // size
        found = [self.per_block(states[source_of(0, size)], 1, objective, iteration)]
        if last := int(block_of[-1]):
            sources = states[source_of(1, size).start : source_of(last, size).stop]
            found.append(self.per_block(sources, size, objective, iteration))
        return np.concatenate(found)[block_of]
