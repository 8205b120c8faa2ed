"""The steps from probes to a decision, between which the daemon drives the surface."""

from collections.abc import Callable

import numpy as np

from irsctl.config import Config
from irsctl.errors import ConvexSolveFailed
from irsctl.estimation.sounding import Verdict, run_round
from irsctl.model.channel import USERS, Complex, Patterns, Real
from irsctl.model.plan import Decision, power_gains
from irsctl.sounding.planning import Planner


class SoundingControl:
    """For each round: `sound`, `plan`, `plan_for` if the surface did not follow, and `commit`.

    Patterns that go in or out here are per element.
    """

    def __init__(self, config: Config) -> None:
        self._config, self._planner = config, Planner(config)
        self._grouping = config.surface.grouping()
        self.rounds = self.fallbacks = self.solver_failures = self.discarded_solves = 0
        self._planner.compile_kernels()

    def retarget(self, config: Config) -> None:
        """Take on new targets. A round under way keeps the old ones for its pattern only."""
        self._config, self._planner = config, Planner(config)

    def sound(self, measure: Callable[[Patterns], Complex]) -> Verdict:
        """Run a round. `measure` gives each user's e, or |e|, for a pattern of shape (N,)."""
        return run_round(self._config, lambda groups: measure(self._expand(groups)), self.rounds)

    def plan(self, verdict: Verdict) -> Decision:
        return self._decide(verdict, self._expand(verdict.choice.patterns), verdict.choice.gains)

    def plan_for(self, verdict: Verdict, held: Patterns) -> Decision:
        """Plan on the model, for a surface that holds one pattern, shape (N,)."""
        decision = self.plan_held(self.channels(verdict), held)
        decision.solver_failed = verdict.solver_failed
        return decision

    def plan_held(self, channels: Complex, held: Patterns) -> Decision:
        """Plan on a model, shape (2, 1 + N), for a surface that holds one pattern, shape (N,)."""
        count = USERS if self._config.system.pattern_per_user else 1
        return self._plan_on(channels, np.tile(held, (count, 1)))

    def plan_unmeasured(self, channels: Complex, held: Patterns) -> Decision:
        """Plan on a model alone, with no probe to check it; keep `held` if the solver fails."""
        groups = self._grouping.reduce(channels) if self._grouping else channels
        try:
            return self._plan_on(channels, self._expand(self._planner.design(groups).patterns[0]))
        except ConvexSolveFailed:
            decision = self.plan_held(channels, held)
            decision.solver_failed = True
            return decision

    def commit(self, verdict: Verdict) -> int:
        """Count the round, and return how many came before it."""
        self.fallbacks += verdict.fell_back
        self.solver_failures += verdict.solver_failed
        self.discarded_solves += verdict.discarded_solves
        self.rounds += 1
        return self.rounds - 1

    def channels(self, verdict: Verdict) -> Complex:
        """Return the model as a state, shape (2, 1 + N); a group's path is shared out evenly."""
        return self._grouping.spread(verdict.channels) if self._grouping else verdict.channels

    def _expand(self, patterns: Patterns) -> Patterns:
        return self._grouping.expand(patterns) if self._grouping else np.ascontiguousarray(patterns)

    def _plan_on(self, channels: Complex, patterns: Patterns) -> Decision:
        reflections = self._config.surface.phase_states().reflection[patterns[[0, -1]]]
        return self._planner.decide(patterns, power_gains(channels, reflections), self.rounds)

    def _decide(self, verdict: Verdict, patterns: Patterns, gains: Real) -> Decision:
        decision = self._planner.decide(patterns, gains, self.rounds)
        decision.solver_failed = verdict.solver_failed
        return decision
