"""`irsctl.solve`: from states and a configuration to a feasible solution."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from decimal import ROUND_FLOOR, Context
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsctl.assembly import check_size, make_solver
from irsctl.config import Config, ConfigSource, load_config
from irsctl.errors import BadInput, RateOutOfReach
from irsctl.model.channel import Complex, Patterns, Real, join_states
from irsctl.model.plan import Objective
from irsctl.model.response import ChannelModel, coupled_model, require_shape
from irsctl.offline.coupled import CoupledCascade, refine
from irsctl.offline.design import NEAR_THE_BOUND, Design, PatternSearch, Progress
from irsctl.offline.dual import Dual, allocate
from irsctl.offline.dynamic import design_per_user, design_shared
from irsctl.offline.one_time import design_one_time
from irsctl.offline.problem import FadingStates, Goal
from irsctl.offline.rounding import Search, round_states
from irsctl.offline.solution import Solution, caveats, power_rule, short_states, solution_of
from irsctl.solvers.allocation import (
    RATES,
    VALUE,
    allocation_table,
)


def solve(
    h: ArrayLike,
    cascaded: ArrayLike,
    config: ConfigSource,
    *,
    coupling: Mapping[str, Any] | None = None,
) -> Solution:
    """Return the best decisions that meet the powers and the minimum rates over these states.

    Args:
        h: direct channels, shape (S, K), linear amplitude gains.
        cascaded: channels via each element, shape (S, K, N), linear amplitude gains.
        config: a TOML file, or a mapping of the same tables; [system] and [surface] are used.
        coupling: a saved fit, as `numpy.load` gives it, whose coupling the result is to allow for.
            That of a result of `fit` comes along with its `cascaded`.

    With `system.subcarriers` = F above 1, the shapes are (S, K, F) and (S, K, F, N).

    Raises RateOutOfReach if the minimum rates cannot be met. Under per-state constraints it warns
    instead, and the result's `min_rate_scale` and `left_out` say what each state gave.
    """
    config = load_config(config)
    csi, coupled, lost = join_states(h, cascaded, config.size), None, []
    if coupling is not None:
        coupled = coupled_model(coupling, config.size, config.surface.layout())
    elif isinstance(cascaded, CoupledCascade) and not (coupled := cascaded.model_for(csi)):
        lost = ["these channels were changed after their fit, so its coupling is left out"]
    solution = solve_states(csi, config, coupled=coupled)
    for caveat in lost + caveats(solution, config, coupled=bool(coupled)):
        warnings.warn(caveat, RuntimeWarning, stacklevel=2)
    return solution


def solve_states(
    csi: Complex,
    config: Config,
    progress: Progress = lambda *_: None,
    coupled: ChannelModel | None = None,
) -> Solution:
    """Solve checked states, shape (S, K, [F,] 1 + N), which are overwritten.

    `coupled` is a better model of the only state, for which the solution is then refined.
    """
    check_size(config)
    if coupled and coupled.coupling:
        if config.surface.state_count != 2 or len(csi) > 1:
            raise BadInput("the coupling is for one state of a surface with two phase states")
        require_shape(coupled.coupling.layout.shape, config.surface.layout())
    states = FadingStates.normalised_in_place(csi, config, len(os.sched_getaffinity(0)))
    goal, per_state = states.goal(config), config.system.constraints == "per-state"
    design = (_each_state if per_state else _on_average)(states, goal, config, progress)
    if coupled is not None:
        design = _refined(design, coupled, states, goal, config)
    return solution_of(design, goal, config)


def _rounded(design: Design, goal: Goal, search: Search | None, aim: Goal | None = None) -> Design:
    """Return the design as it can be sent. Its dual is for the `aim`, by default the goal."""
    if goal.can_blend:
        return design
    found = round_states(design.gains, aim or goal, design.dual, search)
    patterns, gains = design.patterns.copy(), design.gains.copy()
    for state, (own, own_gains) in found.patterns.items():
        patterns[state], gains[state] = own, own_gains[0]
    reach, worth = goal.reach_of(found.rates), goal.worth_of(found.rates)
    dual = design.dual._replace(sum_rate=float(found.rates.sum()), reach=reach, worth=worth)
    is_far = worth < design.dual.worth * (1 - NEAR_THE_BOUND) and design.stop_reason == "converged"
    stop_reason = "no improvement" if is_far else design.stop_reason
    changes: dict[str, Any] = {"dual": dual, "trace": [*design.trace, dual], "rounded": found}
    return replace(design, patterns=patterns, gains=gains, stop_reason=stop_reason, **changes)


def _state_search(states: FadingStates, config: Config) -> Search | None:
    """A one-time pattern comes from another block, so no state may choose its own."""
    if config.system.adjustment != "dynamic" and len(states) > 1:
        return None
    solver = make_solver(config)

    def search(state: int, objective: Objective) -> tuple[Patterns, Real]:
        one = states[state : state + 1]
        patterns = solver.search(one.csi, one.log_scale, objective)[0]
        return patterns, one.gains(patterns[None])

    return search


def _refined(
    design: Design, coupled: ChannelModel, states: FadingStates, goal: Goal, config: Config
) -> Design:
    def per_watt(gains: Real) -> Real:
        return np.ascontiguousarray(gains / config.system.noise_w).reshape(-1, *config.size.links)

    def worth(gains: Real) -> Real:
        return allocation_table(per_watt(gains), goal.per_state())[:, VALUE]

    patterns, gains = refine(coupled, config.surface.grouping(), design.patterns[0], worth)
    design.patterns, design.gains = patterns[None], per_watt(gains)
    if config.system.constraints == "per-state":
        return design
    design.dual = allocate(design.gains, allocation_table, goal, states.workers)
    design.trace = [design.dual]
    return _within_reach(design, lambda _: design, states, goal, config, None)


def _each_state(states: FadingStates, goal: Goal, config: Config, progress: Progress) -> Design:
    search, objective = PatternSearch(make_solver(config), progress), goal.per_state()
    find = search.per_block if config.system.adjustment == "dynamic" else search.one_time
    patterns = find(states, config.system.states_per_pattern, objective, 1)
    gains = states.gains(patterns)
    table = allocation_table(gains, objective)
    sum_rate = float(table[:, RATES].sum(axis=1).mean())
    reach = 1 - short_states(table[:, RATES], goal.min_rates) / len(states)
    no_multipliers = objective._replace(price=math.nan, weights=(math.nan,) * states.users)
    dual = Dual(no_multipliers, [], sum_rate, reach, math.nan, math.nan)
    discarded = search.solver.discarded_solves
    return Design(patterns, gains, dual, [dual], "converged", [], discarded)


def _on_average(states: FadingStates, goal: Goal, config: Config, progress: Progress) -> Design:
    design_for = designer(states, config, progress)
    search = None if goal.can_blend else _state_search(states, config)
    return _within_reach(design_for(goal), design_for, states, goal, config, search)


def _within_reach(
    design: Design,
    design_for: Callable[[Goal], Design],
    states: FadingStates,
    goal: Goal,
    config: Config,
    search: Search | None,
) -> Design:
    """Return `design` or another that meets the minimum rates. Raises RateOutOfReach."""

    def for_aim(design: Design, aim: Goal) -> Design:
        dual = allocate(design.gains, power_rule(config), aim, states.workers)
        return replace(design, dual=dual, trace=[dual])

    def highest(design: Design, proportions: Real) -> list[float]:
        limit = goal.stretched(proportions)
        rates = limit.min_rates * _rounded(for_aim(design, limit), limit, search).dual.reach
        # Rounded down, with room to spare, so that a figure can be used as it is printed.
        return [float(Context(4, ROUND_FLOOR).create_decimal(r)) for r in rates * (1 - 1e-6)]

    # The dual aims a little above each minimum, which a table's row may give exactly.
    enough = 1.0 if goal.can_blend else 1 - 1e-4
    if design.dual.reach >= enough and (design := _rounded(design, goal, search)).dual.reach == 1:
        return design
    # This design depends only on the minimums' proportions, so what it reaches can be promised.
    stretched = design_for(limit := goal.stretched(goal.min_rates))
    if (mixed := for_aim(stretched, goal)).dual.reach >= enough:
        if (design := _rounded(mixed, goal, search)).dual.reach == 1:
            return design
        if (design := _rounded(for_aim(stretched, limit), goal, search, limit)).dual.reach == 1:
            return design
    wanted, even = goal.min_rates.tolist(), np.ones(len(goal.min_rates))
    if len(set(wanted)) == 1:
        asked, note, common = f"{wanted[0]:g}", "", highest(stretched, even)[0]
    else:
        asked, common = str(wanted), highest(design_for(goal.stretched(even)), even)[0]
        note = f"; in the proportions asked for, {highest(stretched, goal.min_rates)}"
    if config.system.solver == "srocr":
        note += '; that is by srocr, and solver = "fast" may reach more'
    problem = f"system.min_rate = {asked} is out of reach"
    remedy = f"the highest common rate that can be met is {common:g} bit/s/Hz{note}"
    raise RateOutOfReach(f"{problem}: {remedy}", common)


def designer(
    states: FadingStates, config: Config, progress: Progress = lambda *_: None
) -> Callable[[Goal], Design]:
    """Return the configured way of solving."""
    system = config.system
    if system.solver == "srocr":
        from irsctl.offline.alternation import Alternation  # cvxpy is slow to import

        return Alternation(states, system, progress).run
    search = PatternSearch(make_solver(config), progress)
    if system.adjustment == "one-time":
        return partial(design_one_time, states, search, system.block_states)
    return partial(design_per_user if system.pattern_per_user else design_shared, states, search)
