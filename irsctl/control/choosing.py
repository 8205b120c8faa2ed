"""The search for patterns as the controller runs it: on groups, in its time, and without fail."""

import numpy as np

from irsctl.config import Config
from irsctl.control.searches import make_search
from irsctl.errors import ConvexSolveFailed
from irsctl.model.channel import USERS, Complex, Patterns, Real
from irsctl.solvers.fast import FastSolver
from irsctl.solvers.powers import PlainTerms

# Nanoseconds that a search may take, and steps; 0 is no limit.
Limits = tuple[int, int]


class PatternChooser:
    """
    Attributes:
        patterns: the last choice, per element, shape (1 or 2, N).
        failed: the last search gave no pattern, so the one before it was kept.
        failures: how often that has happened.
    """

    def __init__(self, config: Config) -> None:
        self._search, self._grouping = make_search(config), config.surface.grouping()
        count = USERS if config.system.pattern_per_user else 1
        self.patterns: Patterns = np.tile(config.surface.resting_pattern(), (count, 1))
        self.failed, self.failures = False, 0

    @property
    def discarded_solves(self) -> int:
        """How many convex solves failed or were inaccurate, and so were not used."""
        return getattr(self._search, "discarded_solves", 0)

    def choose(self, block: Complex, log_scale: Real, terms: PlainTerms, limits: Limits) -> int:
        """Search for normalised states, (B, 2, 1 + N); return the step that a limit ended it at."""
        search, grouping, steps = self._search, self._grouping, 0
        if grouping is not None:
            block = grouping.reduce(block)
        try:
            if isinstance(search, FastSolver):
                patterns, steps = search.search(
                    block, log_scale, terms, budget_ns=limits[0], most_steps=limits[1]
                )
            else:
                patterns = search.choose_patterns(block[None], log_scale[None], terms)[0]
        except ConvexSolveFailed:
            self.failed, self.failures = True, self.failures + 1
        else:
            self.failed = False
            self.patterns = patterns if grouping is None else grouping.expand(patterns)
        return steps
