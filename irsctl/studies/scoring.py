"""What the tasks compute. Their answers are JSON, and batches are as in `Estimate`."""

import itertools
import json
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.assembly import check_size, make_ideal_loop, make_solver
from irsctl.config import Config, load_config
from irsctl.control.loop import LateTestbed, Loop
from irsctl.model.channel import Channel, Real
from irsctl.model.plan import Objective, Radio, source_of
from irsctl.model.rates import sic_order
from irsctl.model.response import combined
from irsctl.offline.design import NEAR_THE_BOUND, Design
from irsctl.offline.dual import Dual, best_mix, blend
from irsctl.offline.problem import FadingStates, Goal
from irsctl.offline.selection import interleave
from irsctl.offline.solving import designer
from irsctl.solvers.allocation import POWERS, RATES, VALUE, allocation_table
from irsctl.solvers.solver import Solver
from irsctl.studies.measurements import CONTROLS, Control, SurfaceUse, config_of
from sim_backend.fading import FadingChannel
from sim_backend.judge import Modem, Score, realised_rates, reflection_table

_Rows = slice | NDArray[np.bool_]
_COEFFICIENTS_AT_ONCE = 1 << 17
_TILTS = 0.0, 0.03, 0.3
_LEARNING_STATES, _SETTLING_STATES = 2000, 20


def channel_of(config: Config, **changes: float) -> FadingChannel:
    elements = config.surface.element_count
    columns = config.surface.layout().shape[1]
    sim = config.sim.model_copy(update=changes)
    return FadingChannel(sim, elements, columns, config.system.subcarriers)


def _draw(config: Config, surface: SurfaceUse, part: slice) -> FadingStates:
    csi = channel_of(config).independent(part.start, part.stop - part.start)
    csi[..., 1:] *= surface != "absent"
    states = FadingStates.normalised_in_place(csi, config)
    if surface == "optimised":
        return states
    # The fixed paths join the direct one, and leave one element that reflects nothing.
    reflection, bits = states.phase_states.reflection, np.random.PCG64(config.sim.seed)
    bits.advance(part.start * states.elements)
    drawn = np.random.Generator(bits).random((len(states), states.elements))
    u = reflection[(drawn * len(reflection)).astype(int) * (surface == "random")]
    received = combined(states.csi, np.expand_dims(u, tuple(range(1, states.csi.ndim - 1))))
    return replace(states, csi=np.stack((received, np.zeros_like(received)), axis=-1))


def _from_json(listed: list[Any]) -> Objective:
    noma, weights, price, peak_w, min_rates, max_min, tdma, (mcs, *radio) = listed
    found = Radio(tuple(map(tuple, mcs)), *radio)
    return Objective(noma, tuple(weights), price, peak_w, tuple(min_rates), max_min, tdma, found)


def learn(tables: str, surface: SurfaceUse, states: int) -> dict[str, Any] | None:
    """Return the multipliers for the first states, or None if the rates are out of reach.

    Under a rate table whole sets of states tie at any one set of multipliers, so there is also a
    `mix` of objectives, from which each user's rate and the power come.
    """
    config = config_of(tables)
    pilot = _draw(config, surface, slice(0, states))
    goal = pilot.goal(config)
    if config.per_state:
        return {"objective": goal.per_state(), "policy": [(1.0, goal.per_state())]}
    design = designer(pilot, config)(goal)
    if design.dual.reach < 1:
        return None
    # A state that chooses its own pattern must do so at the multipliers of its powers.
    is_dynamic = config.system.adjustment == "dynamic"
    objective = design.policy[0][1] if is_dynamic else design.dual.objective
    plan = {"objective": objective, "offset": goal.offset(objective), "policy": design.policy}
    if goal.radio.mcs and is_dynamic:
        relaxed = next(dual for dual in design.trace if dual.objective == objective)
        plan["mix"] = _searched_mix(pilot, make_solver(config), goal, relaxed)
    elif goal.radio.mcs:
        plan["mix"] = design.dual.mix
    return plan


def _searched_mix(
    pilot: FadingStates, search: Solver, goal: Goal, dual: Dual
) -> list[tuple[float, Objective]]:
    """Return objectives that meet the limits if states take them in turn, each with its own search.

    The dual's mix may not: it had the patterns of many searches to choose from.
    """
    best, tried, means = dual.objective, list[Objective](), list[Real]()
    for tilt in _TILTS:
        weights = best.weights * (1 + tilt * np.eye(pilot.users))
        tilted = [best._replace(weights=tuple(row)) for row in weights.tolist()]
        tilted.append(best._replace(price=best.price * (1 + tilt)))
        for objective in tilted if tilt else [best, *(part for _, part in dual.mix)]:
            gains = _dynamic_gains(pilot, search, objective, slice(None))
            tried.append(objective)
            means.append(allocation_table(gains, objective).mean(axis=0))
        rates, power_w = np.array(means)[:, RATES], np.array(means)[:, POWERS].sum(axis=1)
        shares, reach = best_mix(rates, power_w / goal.average_w, goal)
        if reach == 1 and goal.worth_of(shares @ rates) >= (1 - NEAR_THE_BOUND) * dual.worth:
            break
    return [(float(shares[i]), tried[i]) for i in np.flatnonzero(shares)]


def highest_common_rate(tables: str, states: int) -> float:
    config = config_of(tables)
    pilot = _draw(config, "optimised", slice(0, states))
    goal = pilot.goal(config).stretched(np.ones(config.system.users))
    return float(goal.min_rates[0] * designer(pilot, config)(goal).dual.reach)


def score(
    tables: str,
    surface: SurfaceUse,
    plan: dict[str, Any],
    first: int,
    count: int,
    batch: int,
    unplanned_db: float | None = None,
) -> list[list[float]]:
    """Stream states through fixed multipliers.

    Under average constraints the sum rate is the Lagrangian, which charges a miss of a constraint
    at its multiplier. Where each state is to give equal rates, all count as the lowest.
    `unplanned_db` is a residual that narrowband NOMA meets, and was not planned for.
    """
    config = config_of(tables)
    search, block = make_solver(config), config.system.states_per_pattern
    at_once = max(_COEFFICIENTS_AT_ONCE // config.size.coefficients // block, 1) * block
    best = _from_json(plan["objective"])
    policy, mix = (
        [(share, _from_json(objective)) for share, objective in plan.get(key, ())]
        for key in ("policy", "mix")
    )
    sums = np.zeros((-(-count // batch), 3 + config.system.users))
    for start in range(first, first + count, at_once):
        part = slice(start, min(start + at_once, first + count))
        numbers = np.arange(part.start, part.stop)
        if config.system.adjustment == "dynamic":
            gains_for = partial(_dynamic_gains, _draw(config, surface, part), search)
        else:
            gains_for = partial(_held_gains, _one_time_gains(config, surface, search, policy, part))
        gains = gains_for(best, slice(None))
        table = allocation_table(gains, best)
        value = table[:, VALUE] + plan.get("offset", 0.0)
        picks = interleave([share for share, _ in mix], numbers) if mix else numbers[:0]
        for pick in np.unique(picks):
            own, objective = picks == pick, mix[pick][1]
            gains[own] = gains_for(objective, own)
            table[own] = allocation_table(gains[own], objective)
        if unplanned_db is not None:
            rates = _judged(gains, table, Modem(config.system.mcs, unplanned_db))
            value -= (table[:, RATES] - rates) @ best.weights
            table[:, RATES] = rates
        if config.per_state:
            rates = table[:, RATES]
            value = rates.min(axis=1) * rates.shape[1] if best.max_min else rates.sum(axis=1)
        np.add.at(sums, (numbers - first) // batch, _rows(value, table))
    return list(sums.tolist())


def _judged(gains: Real, table: Real, modem: Modem) -> Real:
    """Return the rates, (S, K), that the simulator's judge finds in NOMA's powers."""
    sent = zip(table[:, POWERS].tolist(), sic_order(gains).tolist(), strict=True)
    whole = {"scheme": "noma", "share": [1.0] * gains.shape[1]}
    decisions = (whole | {"power_w": power_w, "sic_order": order} for power_w, order in sent)
    return np.array(
        [realised_rates(*pair, modem) for pair in zip(decisions, gains.tolist(), strict=True)]
    )


def _dynamic_gains(states: FadingStates, search: Solver, objective: Objective, rows: _Rows) -> Real:
    own = replace(states, csi=states.csi[rows], log_scale=states.log_scale[rows])
    return own.gains(search.choose_patterns(own.csi[:, None], own.log_scale[:, None], objective))


def _held_gains(gains: Real, _: Objective, rows: _Rows) -> Real:
    return gains[rows]


def _one_time_gains(
    config: Config,
    surface: SurfaceUse,
    search: Solver,
    policy: list[tuple[float, Objective]],
    part: slice,
) -> Real:
    size = config.system.block_states
    lead = max(part.start - size, 0)
    states = _draw(config, surface, slice(lead, part.stop))
    numbers = np.arange(part.start // size, -(-part.stop // size))
    patterns = []
    for number, pick in zip(numbers, interleave([s for s, _ in policy], numbers), strict=True):
        origin = source_of(number, size)
        source = states[origin.start - lead : origin.stop - lead]
        patterns += [
            search.choose_patterns(source.csi[None], source.log_scale[None], policy[pick][1])
        ]
    held = np.repeat(np.concatenate(patterns), size, axis=0)[: part.stop - part.start]
    return states[part.start - lead :].gains(held)


def solve_whole(tables: str, surface: SurfaceUse, states: int, quantised: bool) -> dict[str, Any]:
    """Run the configured solver; return batches for each step of SROCR, or for the result."""
    config = config_of(tables)
    check_size(config)
    drawn = _draw(config, surface, slice(0, states))
    goal, size = drawn.goal(config), config.system.states_per_pattern
    if config.system.solver == "srocr":
        from irsctl.offline.alternation import Alternation

        alternation = Alternation(drawn, config.system, lambda *_: None, quantised=quantised)
        design: Design = alternation.run(goal)
        steps = list(zip(alternation.gains_trace, design.trace, strict=True))
    else:
        design = designer(drawn, config)(goal)
        steps = [(design.gains, design.dual)]
    return {
        "steps": [_batches(gains, dual, goal, size) for gains, dual in steps],
        "discarded_solves": design.discarded_solves,
    }


def _batches(gains: Real, dual: Dual, goal: Goal, size: int) -> list[list[float]] | None:
    if dual.reach < 1:
        return None
    table = blend(gains, allocation_table, goal, dual)
    # A state's part in the optimum is its Lagrangian, which therefore gives the spread.
    value = allocation_table(gains, dual.objective)[:, VALUE]
    rows = _rows(value - value.mean() + table[:, RATES].sum(axis=1).mean(), table)
    return list(np.add.reduceat(rows, np.arange(0, len(rows), size)).tolist())


def _rows(sum_rate: Real, table: Real) -> Real:
    power_w = table[:, POWERS].sum(axis=1)
    return np.column_stack((np.ones(len(table)), sum_rate, table[:, RATES], power_w))


def _late_loop(tables: str, control: Control, delay_ms: float) -> Loop[Channel]:
    changed = json.loads(tables) | {"csi": {"predict_ms": delay_ms * control.predicts}}
    changed["system"]["adjustment"] = "one-time" if control.use == "one-time" else "dynamic"
    config = load_config(changed)
    surface, rng = config.surface, np.random.default_rng(config.sim.seed)
    grouping = surface.grouping()

    def at_random() -> Any:
        held = rng.integers(0, surface.state_count, (1, surface.group_count), np.uint8)
        return (grouping.expand(held) if grouping else held)[0]

    testbed = LateTestbed(delay_ms, at_random if control.use == "random" else None)
    return make_ideal_loop(config, testbed)


def score_moving(
    tables: str, doppler_hz: float, delay_ms: float, first: int, count: int, batch: int
) -> list[list[dict[str, list[float]]]]:
    """Run the control loop on moving users; return sums for each batch and each of `CONTROLS`.

    Every decision is judged on the channel `delay_ms` after its CSI, whether or not its pattern
    is new, so that all controls work from CSI of the same age.
    """
    config = config_of(tables)
    loops = [_late_loop(tables, control, delay_ms) for control in CONTROLS]
    reflection = reflection_table(config.surface.state_bits, config.surface.measured_states)
    modem = Modem(config.system.mcs, config.system.sic_residual_db)
    block, ticks = config.system.block_states, itertools.count(1)
    sums: list[list[dict[str, list[float]]]] = []
    for start in range(first, first + count, batch):
        # New scatterers make the batches independent. Their first states are not scored.
        seed = int(np.random.default_rng([config.sim.seed, start]).integers(1 << 62))
        channel = channel_of(config, doppler_hz=doppler_hz, seed=seed)
        unscored = _SETTLING_STATES if sums else min(_LEARNING_STATES, count)
        scores = [(Score(), Score()) for _ in loops]
        end = min(start + batch, first + count)
        for state in range(start - math.ceil(unscored / block) * block, end):
            time_s, clock_s = state / config.sim.rate_hz, next(ticks) / config.sim.rate_hz
            csi = Channel(channel.estimate(time_s, state), state, round(clock_s * 1e9))
            decisions = [loop.take(csi) for loop in loops]
            if state >= start:
                late = channel.at(time_s + delay_ms / 1e3, state) / config.system.noise_w**0.5
                for decision, (stated, safe) in zip(decisions, scores, strict=True):
                    assert decision is not None
                    e = combined(late, reflection[decision.patterns])
                    message = {name: getattr(decision, name) for name in decision.__slots__}
                    realised = realised_rates(message, (np.abs(e) ** 2).tolist(), modem)
                    safe.add(message, realised)
                    stated.add(message | {"safe_rate": None}, realised)
        sums.append([_sums_of(*pair) for pair in scores])
    return sums


def _sums_of(stated: Score, safe: Score) -> dict[str, list[float]]:
    rates = stated.realised_total or []
    sums = {"rates": [stated.decided, sum(rates), *rates, stated.power_total_w]}
    for prefix, score in ("", stated), ("safe_", safe):
        sums[f"{prefix}goodput"] = [score.decided, score.goodput_total]
        sums[f"{prefix}outage"] = [score.transmissions, score.outages]
    return sums
