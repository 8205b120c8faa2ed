"""`irsctl.solve`: from states and a configuration to a feasible solution."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import ROUND_FLOOR, Context
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl.assembly import check_size, make_solver
from irsctl.config import Config, ConfigSource, load_config
from irsctl.config.advice import LEAST_SHARE, idle_settings, slot_over_peak, slots_may_pass_the_peak
from irsctl.errors import BadInput, RateOutOfReach
from irsctl.model.channel import Complex, Patterns, Real, join_states
from irsctl.model.plan import PerUser, left_out, share_of_minimums
from irsctl.model.rates import sic_order
from irsctl.model.response import ChannelModel, coupled_model, require_shape
from irsctl.offline.coupled import MOST_GROUPS, CoupledCascade, refine
from irsctl.offline.design import Design, PatternSearch, Progress, StopReason
from irsctl.offline.dual import Dual, allocate, band_table, blend, blend_band
from irsctl.offline.dynamic import design_per_user, design_shared
from irsctl.offline.one_time import design_one_time
from irsctl.offline.problem import FadingStates, Goal, Workers
from irsctl.solvers.allocation import (
    POWERS,
    RATES,
    SHARES,
    VALUE,
    PowerRule,
    allocation_table,
    band_tables,
)
from irsctl.solvers.paper_powers import paper_rule
from irsctl.text import counted


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A decision for each of S states, as in a `Decision`, and how they were found.

    Attributes:
        patterns: state indices, shape (S, 1, N); under dynamic TDMA (S, K, N).
        power_w: watts, shape (S, K).
        share: fraction of the time or band, shape (S, K); ones under NOMA.
        rate: bit/s/Hz, shape (S, K).
        sic_user: the user that cancels all others, shape (S,); -1 unless narrowband NOMA.
        sic_order: the users in decoding order, shape (S, K); likewise.
        gain_db: |e|^2 under each user's pattern, shape (S, K).
        subcarrier_power_w, subcarrier_share: with F > 1 subcarriers, shape (S, K, F).
        subcarrier_sic_order: with F > 1 under NOMA, shape (S, F, K).
        power_price: the multiplier lambda of the average power, in bit/s/Hz per watt.
        rate_weights: per user, its priority plus the multiplier of its minimum rate; under max-min,
            the multiplier of its rate. Both are NaN under per-state constraints.
        trace: the mean sum rate after each iteration; NaN while the minimum rates were not met.
        stop_reason: "converged", "no improvement" or "iteration limit".
        discarded_solves: convex solves that failed or were inaccurate, and so were not used.
        min_rate_scale: under per-state constraints, the least share of its minimum that any user
            gets, from 0 to 1, shape (S,).
        left_out: under per-state constraints, who is owed a rate and gets none, shape (S, K).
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
    sic_order: NDArray[np.int8] = field(default_factory=lambda: np.empty((0, 0), np.int8))
    gain_db: Real = field(default_factory=lambda: np.empty((0, 0)))
    subcarrier_power_w: Real | None = None
    subcarrier_share: Real | None = None
    subcarrier_sic_order: NDArray[np.int8] | None = None
    min_rate_scale: Real | None = None
    left_out: NDArray[np.bool_] | None = None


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


def caveats(solution: Solution, config: Config, *, coupled: bool = False) -> list[str]:
    """Return what the user of a solution must be warned of."""
    found = [str(advice) for advice in idle_settings(config, "solve")]
    if slots_may_pass_the_peak(config.system):
        power_w, share = solution.power_w.ravel(), solution.share.ravel()
        worst = (power_w / np.where(share > LEAST_SHARE, share, np.inf)).argmax()
        if advice := slot_over_peak((power_w[worst],), (share[worst],), config.system.peak_power_w):
            found.append(str(advice))
    if coupled and config.surface.group_count > MOST_GROUPS:
        found.append(f"with over {MOST_GROUPS} groups, only the rates allow for coupling")
    if count := solution.discarded_solves:
        found.append(f"{count} convex solves failed or were inaccurate; they were not used")
    if solution.left_out is None:
        return found
    total, min_rates = counted(len(solution.rate), "state"), np.array(config.system.min_rates)
    if count := _short(np.where(solution.left_out, min_rates, solution.rate), min_rates):
        whose = "those of the users served" if solution.left_out.any() else "all"
        problem = f"{count} of {total} cannot carry the minimum rates"
        found.append(f"{problem}; there, {whose} are scaled down alike")
    for user, count in enumerate(solution.left_out.sum(axis=0).tolist()):
        if count:
            problem = f"{count} of {total} cannot carry user {user}"
            found.append(f"{problem}; there, it is left out and gets no rate")
    return found


def _shortfalls(rates: Real, goal: Goal) -> dict[str, Any]:
    rows, least = rates.tolist(), tuple(goal.min_rates.tolist())
    return {
        "min_rate_scale": np.array([share_of_minimums(row, least) for row in rows]),
        "left_out": np.array([left_out(row, least, max_min=goal.max_min) for row in rows]),
    }


def _short(rates: Real, min_rates: Real) -> int:
    return int((rates < min_rates * (1 - 1e-6)).any(axis=1).sum())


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
        _refine(design, coupled, states, goal, config)
    gains, band = design.gains, dict[str, Any]()
    if states.wide:
        found = band_tables(gains, goal.per_state())[1][1:3] if per_state else None
        power_w, share = found or blend_band(gains, goal, design.dual)
        table = band_table(gains, power_w, share, noma=goal.noma)
        band = {"subcarrier_power_w": power_w, "subcarrier_share": share}
        band |= {"subcarrier_sic_order": sic_order(gains.mT).copy()} if goal.noma else {}
        gains = gains.mean(axis=2)
    elif per_state:
        table = allocation_table(gains, goal.per_state())
    else:
        table = blend(gains, _rule(config), goal, design.dual)
    grouping = config.surface.grouping()
    patterns = design.patterns if grouping is None else grouping.expand(design.patterns)
    ordered = goal.noma and not states.wide
    order = sic_order(gains) if ordered else np.full(gains.shape, -1, np.int8)
    with np.errstate(divide="ignore"):
        gain_db = 10 * (np.log10(gains) + math.log10(config.system.noise_w))
    return Solution(
        patterns=np.ascontiguousarray(patterns),
        power_w=table[:, POWERS].copy(),
        share=table[:, SHARES].copy(),
        rate=table[:, RATES].copy(),
        sic_user=order[:, -1].copy(),
        power_price=design.dual.objective.price / math.log(2),
        rate_weights=design.dual.objective.weights,
        trace=np.array([step.sum_rate if step.reach == 1 else np.nan for step in design.trace]),
        stop_reason=design.stop_reason,
        discarded_solves=design.discarded_solves,
        sic_order=order,
        gain_db=gain_db,
        **band,
        **(_shortfalls(table[:, RATES], goal) if per_state else {}),
    )


def _refine(
    design: Design, coupled: ChannelModel, states: FadingStates, goal: Goal, config: Config
) -> None:
    def per_watt(gains: Real) -> Real:
        return np.ascontiguousarray(gains / config.system.noise_w).reshape(-1, *config.size.links)

    def worth(gains: Real) -> Real:
        return allocation_table(per_watt(gains), goal.per_state())[:, VALUE]

    patterns, gains = refine(coupled, config.surface.grouping(), design.patterns[0], worth)
    design.patterns, design.gains = patterns[None], per_watt(gains)
    if config.system.constraints == "average":
        design.dual = allocate(design.gains, allocation_table, goal, states.workers)
        design.trace = [design.dual]
        if design.dual.reach < 1:
            raise _out_of_reach(design, lambda _: design, allocation_table, goal, states.workers)


def _rule(config: Config) -> PowerRule:
    return paper_rule if config.system.solver == "srocr" else allocation_table


def _each_state(states: FadingStates, goal: Goal, config: Config, progress: Progress) -> Design:
    search, objective = PatternSearch(make_solver(config), progress), goal.per_state()
    find = search.per_block if config.system.adjustment == "dynamic" else search.one_time
    patterns = find(states, config.system.states_per_pattern, objective, 1)
    gains = states.gains(patterns)
    table = allocation_table(gains, objective)
    sum_rate = float(table[:, RATES].sum(axis=1).mean())
    reach = 1 - _short(table[:, RATES], goal.min_rates) / len(states)
    no_multipliers = objective._replace(price=math.nan, weights=(math.nan,) * states.users)
    dual = Dual(no_multipliers, [], sum_rate, reach, math.nan, math.nan)
    discarded = search.solver.discarded_solves
    return Design(patterns, gains, dual, [dual], "converged", [], discarded)


def _on_average(states: FadingStates, goal: Goal, config: Config, progress: Progress) -> Design:
    rule, design_for = _rule(config), designer(states, config, progress)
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
    return design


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
    if len(set(wanted)) == 1:
        asked, note, common = f"{wanted[0]:g}", "", highest(stretched, even)[0]
    else:
        asked, common = str(wanted), highest(design_for(goal.stretched(even)), even)[0]
        note = f"; in the proportions asked for, {highest(stretched, goal.min_rates)}"
    problem = f"system.min_rate = {asked} is out of reach"
    remedy = f"the highest common rate that can be met is {common:g} bit/s/Hz{note}"
    return RateOutOfReach(f"{problem}: {remedy}", common)
