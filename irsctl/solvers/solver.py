"""What the controller and the offline methods ask of a way of finding patterns."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from irsctl.model.channel import Complex, Csi, Patterns, Real
from irsctl.model.plan import Objective, Plan

# The nanoseconds that a search may take, and its steps; 0 is no limit.
Limits = tuple[int, int]
NO_LIMITS: Limits = 0, 0
# From one state's finite gains, shape (K, 1 + N), straight to its plan.
Shortcut = Callable[[Csi, Objective, Limits], Plan]


class Solver(Protocol):
    """Finds one pattern for all K users, or one for each. Its N elements switch separately.

    Channels come as `scaling.normalise` leaves them; over a wide band, an axis of F subcarriers
    follows that of the users. Either method may raise ConvexSolveFailed.
    """

    @property
    def discarded_solves(self) -> int:
        """How many convex solves failed or were inaccurate, and so were not used."""
        return 0

    def search(
        self, csi: Complex, log_scale: Real, objective: Objective, limits: Limits = NO_LIMITS
    ) -> tuple[Patterns, int]:
        """Return patterns (1 or K, N) for one block (B, K, 1 + N) with scales (B, K), and `steps`.

        If a limit ended the search, the patterns are the best so far and `steps` is above 0. Given
        as the limit, `steps` yields the same patterns again. A solver may ignore the limits.
        """

    def choose_patterns(self, csi: Complex, log_scale: Real, objective: Objective) -> Patterns:
        """Return patterns (U, 1 or K, N) for U blocks (U, B, K, 1 + N) with scales (U, B, K)."""
        blocks = zip(csi, log_scale, strict=True)
        return np.array([self.search(*block, objective)[0] for block in blocks])

    def trade_offs(self, state: Complex) -> Patterns | None:
        """Return all patterns (C, N) that none beats for both users in (2, 1 + N), if known."""
        return None

    def blocks_at_once(self, coefficients: int) -> int:
        """Return how many blocks of this size to give `choose_patterns` and still stay prompt."""
        return 1

    def shortcut(self, users: int, elements: int, log_noise: float) -> Shortcut | None:
        """Return a quicker way to what `search` and `allocation_of` give, if there is one."""
        return None
