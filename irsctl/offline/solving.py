"""`irsctl.solve`: from states and a configuration to a feasible solution."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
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
from irsctl.model.plan import Objective, PerUser, Radio, Subcarriers, left_out, share_of_minimums
from irsctl.model.rates import Order, decibels, least_sinr, sic_order
from irsctl.model.response import ChannelModel, coupled_model, require_shape
from irsctl.offline.coupled import MOST_GROUPS, CoupledCascade, refine
from irsctl.offline.design import NEAR_THE_BOUND, Design, PatternSearch, Progress, StopReason
from irsctl.offline.dual import Dual, allocate, band_table, blend, blend_band
from irsctl.offline.dynamic import design_per_user, design_shared
from irsctl.offline.one_time import design_one_time
from irsctl.offline.problem import FadingStates, Goal
from irsctl.offline.rounding import Search, round_states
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
        sic_user: the user that cancels all others, shape (S,); -1 if there is no one order.
        sic_order: the users in decoding order, shape (S, K); likewise.
        gain_db: |e|^2 under each user's pattern, shape (S, K).
        sinr_db: the least SINR at which anyone must decode each user's signal, shape (S, K).
        mcs: with `system.mcs`, the row to send with, or -1 for none; shape (S, K).
        subcarrier_power_w, subcarrier_share, subcarrier_rate: with F > 1, shape (S, K, F).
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
    sinr_db: Real = field(default_factory=lambda: np.empty((0, 0)))
    mcs: NDArray[np.int16] | None = None
    subcarrier_rate: Real | None = None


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
        design = _refined(design, coupled, states, goal, config)
    table, band = _allocations(design, goal, config)
    gains = design.gains.mean(axis=2) if states.wide else design.gains
    grouping = config.surface.grouping()
    patterns = design.patterns if grouping is None else grouping.expand(design.patterns)
    order = sic_order(gains) if goal.noma and band is None else None
    if band is not None and band.order is not None and goal.radio.one_order:
        order = band.order[:, 0].copy()
    sinr_db, mcs = _signals(gains, table, band, order, goal.radio)
    order = np.full(gains.shape, -1, np.int8) if order is None else order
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
        sinr_db=sinr_db,
        mcs=mcs,
        subcarrier_power_w=band.power_w if band else None,
        subcarrier_share=band.share if band else None,
        subcarrier_rate=band.rate if band else None,
        subcarrier_sic_order=band.order if band else None,
        **(_shortfalls(table[:, RATES], goal) if per_state else {}),
    )


def _allocations(design: Design, goal: Goal, config: Config) -> tuple[Real, Subcarriers | None]:
    """Return what each state is sent, as a table and, over a band, for each subcarrier."""
    gains, objectives, picks = design.gains, [goal.per_state()], np.zeros(1, np.int64)
    if design.rounded:
        objectives, picks = design.rounded.objectives, design.rounded.picks
    elif config.system.constraints == "average" and gains.ndim == 2:
        return blend(gains, _rule(config), goal, design.dual), None
    elif config.system.constraints == "average":
        power_w, share = blend_band(gains, goal, design.dual)
        order = sic_order(gains.mT).copy() if goal.noma else None
        band = Subcarriers(gains, power_w, share, share, order).with_rates(goal.radio)
        return band_table(gains, power_w, share, noma=goal.noma), band
    table, bands = np.empty((len(gains), 1 + 3 * gains.shape[1])), list[Any]()
    for pick in np.unique(picks):
        part = picks == pick if len(picks) > 1 else slice(None)
        if gains.ndim == 2:
            table[part] = allocation_table(gains[part], objectives[pick])
        else:
            table[part], found = band_tables(gains[part], objectives[pick])
            bands = bands or [
                a if a is None else np.empty((len(gains), *a.shape[1:]), a.dtype) for a in found
            ]
            for whole, own in zip(bands, found, strict=True):
                if whole is not None:
                    whole[part] = own
    return table, Subcarriers(*bands) if bands else None


def _signals(
    gains: Real, table: Real, band: Subcarriers | None, order: Order | None, radio: Radio
) -> tuple[Real, NDArray[np.int16] | None]:
    """Return `sinr_db` and `mcs`."""
    own_rate = table[:, RATES] / np.maximum(table[:, SHARES], 1e-300)
    if not radio.mcs:
        return decibels(np.expm1(own_rate * math.log(2))), None
    if band is None:
        sinr = least_sinr(gains, table[:, POWERS], table[:, SHARES], order, radio.residual)
    else:
        sinr = band.codeword_sinr(radio.residual)
    rows = np.searchsorted([0.0, *(rate for _, rate in radio.mcs)], own_rate * (1 - 1e-9)) - 1
    return decibels(sinr), rows.astype(np.int16)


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
        dual = allocate(design.gains, _rule(config), aim, states.workers)
        return replace(design, dual=dual, trace=[dual])

    def highest(design: Design, proportions: Real) -> list[float]:
        limit = goal.stretched(proportions)
        rates = limit.min_rates * _rounded(for_aim(design, limit), limit, search).dual.reach
        # Rounded down, with room to spare, so that a figure can be used as it is printed.
        return [float(Context(4, ROUND_FLOOR).create_decimal(r)) for r in rates * (1 - 1e-6)]

    if design.dual.reach == 1 and (design := _rounded(design, goal, search)).dual.reach == 1:
        return design
    # This design depends only on the minimums' proportions, so what it reaches can be promised.
    stretched = design_for(limit := goal.stretched(goal.min_rates))
    for aim in [goal] if goal.can_blend else [goal, limit]:
        if (design := _rounded(for_aim(stretched, aim), goal, search, aim)).dual.reach == 1:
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
