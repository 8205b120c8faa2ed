"""`irsctl.solve`: from states and a configuration to a feasible solution."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl.assembly import check_size, make_solver
from irsctl.config import Config, ConfigSource, load_config
from irsctl.errors import RateOutOfReach
from irsctl.model.channel import Complex, Patterns, Real, join_states
from irsctl.model.plan import PerUser
from irsctl.model.rates import sic_order
from irsctl.offline.design import BulkSearch, Design, Progress, StopReason
from irsctl.offline.dual import allocate, blend
from irsctl.offline.dynamic import design_per_user, design_shared
from irsctl.offline.one_time import design_one_time
from irsctl.offline.problem import Goal, States, Workers
from irsctl.solvers.allocation import POWERS, RATES, SHARES, PowerRule, allocation_table
from irsctl.solvers.paper_powers import paper_rule


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A decision for each of S states, as in a `Decision`, and how they were found.

    Attributes:
        patterns: state indices, shape (S, 1, N); under dynamic TDMA (S, 2, N).
        power_w: watts, shape (S, 2).
        share: fraction of the time or band, shape (S, 2); ones under NOMA.
        rate: bit/s/Hz, shape (S, 2).
        sic_user: the user that cancels, shape (S,); -1 under TDMA and FDMA.
        power_price: the multiplier lambda of the average power, in bit/s/Hz per watt.
        rate_weights: per user, 1 plus the multiplier of its minimum rate.
        trace: the mean sum rate after each iteration; NaN while the minimum rates were not met.
        stop_reason: "converged", "no improvement" or "iteration limit".
        discarded_solves: convex solves that failed or were inaccurate, and so were not used.
    """

    patterns: Patterns
    power_w: Real
    share: Real
    rate: Real
    sic_user: NDArray[np.int8]
    power_price: float
    rate_weights: PerUser
    trace: Real
    stop_reason: StopReason
    discarded_solves: int


def solve(h: ArrayLike, cascaded: ArrayLike, config: ConfigSource) -> Solution:
    """Return the best decisions that meet the powers and the minimum rates over these states.

    Args:
        h: direct channels, shape (S, 2), linear amplitude gains.
        cascaded: channels via each element, shape (S, 2, N), linear amplitude gains.
        config: a TOML file, or a mapping of the same tables; [system] and [surface] are used.

    Raises RateOutOfReach if the minimum rates cannot be met.
    """
    config = load_config(config)
    solution = solve_states(
        join_states(h, cascaded, config.system.users, config.surface.element_count), config
    )
    if solution.discarded_solves:
        warnings.warn(discarded_note(solution), RuntimeWarning, stacklevel=2)
    return solution


def discarded_note(solution: Solution) -> str:
    count = solution.discarded_solves
    return f"{count} convex solves failed or were inaccurate; they were not used"


def solve_states(csi: Complex, config: Config, progress: Progress = lambda *_: None) -> Solution:
    """Solve checked states, shape (S, 2, 1 + N), which are overwritten."""
    check_size(config)
    states = States.taking(csi, config, len(os.sched_getaffinity(0)))
    goal = states.goal(config)
    rule: PowerRule = paper_rule if config.system.solver == "srocr" else allocation_table
    design_for = designer(states, config, progress)
    design = design_for(goal)
    if design.dual.reach < 1:
        # This design depends only on the minimums' proportions, so what it reaches can be promised.
        design = design_for(goal.stretched(goal.min_rates))
        design.dual = allocate(design.gains, rule, goal, states.workers)
        design.trace = [design.dual]
    if design.dual.reach < 1:
        refusal = _out_of_reach(design, design_for, rule, goal, states.workers)
        if config.system.solver == "srocr":
            caveat = 'that is by srocr, and solver = "fast" may reach more'
            raise RateOutOfReach(f"{refusal}; {caveat}", refusal.common_rate)
        raise refusal
    table = blend(design.gains, rule, goal, design.dual)
    grouping = config.surface.grouping()
    patterns = design.patterns if grouping is None else grouping.expand(design.patterns)
    return Solution(
        patterns=np.ascontiguousarray(patterns),
        power_w=table[:, POWERS].copy(),
        share=table[:, SHARES].copy(),
        rate=table[:, RATES].copy(),
        sic_user=sic_order(design.gains)[:, -1] if goal.noma else np.full(len(csi), -1, np.int8),
        power_price=design.dual.objective.price / math.log(2),
        rate_weights=design.dual.objective.weights,
        trace=np.array([step.sum_rate if step.reach == 1 else np.nan for step in design.trace]),
        stop_reason=design.stop_reason,
        discarded_solves=design.discarded_solves,
    )


def designer(
    states: States, config: Config, progress: Progress = lambda *_: None
) -> Callable[[Goal], Design]:
    """Return the configured way of solving."""
    system = config.system
    if system.solver == "srocr":
        from irsctl.offline.alternation import Alternation  # cvxpy is slow to import

        return Alternation(states, system, progress).run
    bulk = BulkSearch(make_solver(config), progress)
    if system.adjustment == "one-time":
        return lambda goal: design_one_time(states, goal, bulk, system.block_states)
    design = design_per_user if system.pattern_per_user else design_shared
    return lambda goal: design(states, goal, bulk)


def _out_of_reach(
    stretched: Design,
    design_for: Callable[[Goal], Design],
    rule: PowerRule,
    goal: Goal,
    workers: Workers,
) -> RateOutOfReach:
    def highest(design: Design, proportions: Real) -> list[float]:
        limit = goal.stretched(proportions)
        rates = limit.min_rates * allocate(design.gains, rule, limit, workers).reach
        # Rounded down, with room to spare, so that a figure can be used as it is printed.
        return [float(Context(4, ROUND_FLOOR).create_decimal(r)) for r in rates * (1 - 1e-6)]

    wanted, even = goal.min_rates.tolist(), np.ones(len(goal.min_rates))
    if wanted[0] == wanted[1]:
        asked, note, common = f"{wanted[0]:g}", "", highest(stretched, even)[0]
    else:
        asked, common = str(wanted), highest(design_for(goal.stretched(even)), even)[0]
        note = f"; in the proportions asked for, {highest(stretched, goal.min_rates)}"
    problem = f"system.min_rate = {asked} is out of reach"
    remedy = f"the highest common rate that can be met is {common:g} bit/s/Hz{note}"
    return RateOutOfReach(f"{problem}: {remedy}", common)
