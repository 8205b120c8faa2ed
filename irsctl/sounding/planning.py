"""Patterns and powers for one round. A round's decision is held for long, so unlike a fading
state's it must meet the average power and the minimum rates by itself.
"""

import math
from typing import NamedTuple

import numpy as np

from irsctl.config import Config
from irsctl.control.searches import make_search
from irsctl.model.channel import USERS, Complex, Patterns, Real
from irsctl.model.plan import Decision
from irsctl.offline.design import Design
from irsctl.offline.dual import allocate, blend, shares
from irsctl.offline.problem import Goal, States, Workers
from irsctl.offline.solving import designer
from irsctl.solvers.powers import POWERS, RATES, VALUE, PlainTerms, allocation_table
from irsctl.solvers.scaling import normalise_all

_SHORTLIST = 3


class Choice(NamedTuple):
    patterns: Patterns  # (1 or 2, G)
    gains: Real  # (2,), the measured |e|^2 of each user under its pattern


class Planner:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._phase_states = config.surface.phase_states()
        self._workers = Workers()

    def compile_kernels(self) -> None:
        """Solve a made-up round, so that nothing is compiled during a real one."""
        system, groups = self._config.system, self._config.surface.group_count
        fast = self._config.model_copy(
            update={"system": system.model_copy(update={"solver": "fast"})}
        )
        channels = np.exp(1j * np.arange(USERS * (1 + groups)) ** 2).reshape(USERS, -1)
        Planner(fast).design(channels * math.sqrt(system.noise_w / system.average_power_w))
        if system.solver != "fast":
            make_search(self._config)

    def design(self, channels: Complex) -> Design:
        """Solve for the groups' channels, shape (2, 1 + G). Raises ConvexSolveFailed."""
        csi = channels[None].copy()
        log_scale = normalise_all(csi, math.log(self._config.system.noise_w))
        states = States(csi, log_scale, self._phase_states, self._workers)
        return designer(states, self._config)(states.goal(self._config))

    def best_of(self, patterns: Patterns, gains: Real, terms: PlainTerms | None) -> Choice:
        """Return the best among probes (P, G) with measured gains (P, 2).

        `terms`, the multipliers of the model's solution, help to draw up a shortlist.
        """
        own = gains.argmax(axis=0)
        if self._config.system.pattern_per_user:
            return Choice(patterns[own], gains.max(axis=0))
        shortlist = {*own, gains.min(axis=1).argmax()}
        if terms is not None:
            value = allocation_table(self._per_watt(gains), terms)[:, VALUE]
            shortlist |= {*np.argsort(-value)[:_SHORTLIST]}
        choices = (Choice(patterns[[row]], gains[row]) for row in sorted(shortlist))
        return max(choices, key=lambda choice: self.merit(choice.gains))

    def merit(self, gains: Real) -> tuple[float, float]:
        """Return the share of the minimum rates that gains (2,) allow, and then the sum rate."""
        per_watt = self._per_watt(gains[None])
        dual = allocate(per_watt, allocation_table, self._goal(per_watt), self._workers)
        return dual.reach, dual.sum_rate

    def decide(self, patterns: Patterns, gains: Real, seq: int) -> Decision:
        """Return the best powers for patterns per element under which |e|^2 is `gains`, (2,)."""
        per_watt = self._per_watt(gains[None])
        goal = self._goal(per_watt)
        dual = allocate(per_watt, allocation_table, goal, self._workers)
        table = blend(per_watt, allocation_table, goal, dual)
        return Decision(
            seq=seq,
            scheme=self._config.system.scheme,
            patterns=patterns,
            power_w=tuple(table[0, POWERS].tolist()),
            share=tuple(shares(table, noma=goal.noma)[0].tolist()),
            sic_user=int(gains[1] > gains[0]) if goal.noma else None,
            rate=tuple(table[0, RATES].tolist()),
        )

    def _per_watt(self, gains: Real) -> Real:
        return np.ascontiguousarray(gains / self._config.system.noise_w)

    def _goal(self, per_watt: Real) -> Goal:
        system = self._config.system
        power_w = system.average_power_w
        bounds = 1.01 * np.log1p(per_watt.reshape(USERS) * power_w) / math.log(2)
        min_rates = np.array(system.min_rates, np.float64)
        return Goal(system.scheme == "noma", power_w, power_w, min_rates, bounds)
