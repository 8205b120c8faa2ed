"""What the tasks compute. Their answers are JSON, and batches are as in `Estimate`."""

import math
from typing import Any

import numpy as np

from irsctl.assembly import check_size, make_ideal_loop, make_solver
from irsctl.config import Config
from irsctl.model.channel import Channel, Real
from irsctl.model.plan import Objective, source_of
from irsctl.offline.design import Design
from irsctl.offline.dual import Dual, blend
from irsctl.offline.problem import FadingStates, Goal
from irsctl.offline.selection import interleave
from irsctl.offline.solving import designer
from irsctl.solvers.allocation import POWERS, RATES, VALUE, allocation_table
from irsctl.solvers.solver import Solver
from irsctl.studies.measurements import SurfaceUse, config_of
from sim_backend.fading import FadingChannel
from sim_backend.judge import realised_rates, reflection_table

_COEFFICIENTS_AT_ONCE = 1 << 16


def channel_of(config: Config, **changes: float) -> FadingChannel:
    elements = config.surface.element_count
    columns = config.surface.layout().shape[1]
    return FadingChannel(config.sim.model_copy(update=changes), elements, columns)


def _draw(config: Config, surface: SurfaceUse, part: slice) -> FadingStates:
    csi = channel_of(config).independent(part.start, part.stop - part.start)
    csi[..., 1:] *= surface != "absent"
    states = FadingStates.normalised_in_place(csi, config)
    if surface == "random":  # its paths join the direct one, and leave nothing to choose
        reflection, bits = states.phase_states.reflection, np.random.PCG64(config.sim.seed)
        bits.advance(part.start * states.elements)
        drawn = np.random.Generator(bits).random((len(states), 1, states.elements))
        u = reflection[(drawn * len(reflection)).astype(int)]
        states.csi[..., 0] += (states.csi[..., 1:] * u).sum(axis=-1)
        states.csi[..., 1:] = 0
    return states


def _from_json(listed: list[Any]) -> Objective:
    noma, weights, price, peak_w, min_rates, *flags = listed
    return Objective(noma, tuple(weights), price, peak_w, tuple(min_rates), *flags)


def learn(tables: str, surface: SurfaceUse, states: int) -> dict[str, Any] | None:
    """Return the multipliers for the first states, or None if the rates are out of reach."""
    config = config_of(tables)
    pilot = _draw(config, surface, slice(0, states))
    goal = pilot.goal(config)
    design = designer(pilot, config)(goal)
    if design.dual.reach < 1:
        return None
    # A state that chooses its own pattern must do so at the multipliers of its powers.
    is_dynamic = config.system.adjustment == "dynamic"
    objective = design.policy[0][1] if is_dynamic else design.dual.objective
    return {"objective": objective, "offset": goal.offset(objective), "policy": design.policy}


def highest_common_rate(tables: str, states: int) -> float:
    config = config_of(tables)
    pilot = _draw(config, "optimised", slice(0, states))
    goal = pilot.goal(config).stretched(np.ones(config.system.users))
    return float(goal.min_rates[0] * designer(pilot, config)(goal).dual.reach)


def score(
    tables: str, surface: SurfaceUse, plan: dict[str, Any], first: int, count: int, batch: int
) -> list[list[float]]:
    """Stream states through fixed multipliers.

    The sum rate is the Lagrangian, so a slight miss of a constraint is charged at its multiplier.
    """
    config = config_of(tables)
    search, block = make_solver(config), config.system.states_per_pattern
    at_once = max(_COEFFICIENTS_AT_ONCE // (config.surface.element_count + 1) // block, 1) * block
    policy = [(share, _from_json(objective)) for share, objective in plan["policy"]]
    sums = np.zeros((-(-count // batch), 3 + config.system.users))
    for start in range(first, first + count, at_once):
        part = slice(start, min(start + at_once, first + count))
        table = allocation_table(
            _gains(config, surface, search, policy, part), _from_json(plan["objective"])
        )
        rows = _rows(table[:, VALUE] + plan["offset"], table)
        np.add.at(sums, (np.arange(part.start, part.stop) - first) // batch, rows)
    return list(sums.tolist())


def _gains(
    config: Config,
    surface: SurfaceUse,
    search: Solver,
    policy: list[tuple[float, Objective]],
    part: slice,
) -> Real:
    if config.system.adjustment == "dynamic":
        states = _draw(config, surface, part)
        blocks = states.csi[:, None], states.log_scale[:, None]
        return states.gains(search.choose_patterns(*blocks, policy[0][1]))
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


def solve_whole(tables: str, states: int, quantised: bool) -> dict[str, Any]:
    """Run the configured solver; return batches for each step of SROCR, or for the result."""
    config = config_of(tables)
    check_size(config)
    drawn = _draw(config, "optimised", slice(0, states))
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


_LEARNING_STATES = 2000


def score_moving(
    tables: str, doppler_hz: float, delays_ms: list[float], first: int, count: int, batch: int
) -> list[list[list[float]]]:
    """Run the online controller on moving users; return sums of shape (batches, delays, 3 + K).

    As in the daemon, a decision waits for the link only when it brings a new pattern.
    """
    config = config_of(tables)
    loop, block = make_ideal_loop(config), config.system.block_states
    reflection = reflection_table(config.surface.state_bits, config.surface.measured_states)
    held = b""
    sums = np.zeros((math.ceil(count / batch), len(delays_ms), 3 + config.system.users))
    for number, start in enumerate(range(first, first + count, batch)):
        # New scatterers make the batches independent. Each starts with a block that is not scored.
        seed = int(np.random.default_rng([config.sim.seed, start]).integers(1 << 62))
        channel = channel_of(config, doppler_hz=doppler_hz, seed=seed)
        unscored = block * (1 if number else math.ceil(_LEARNING_STATES / block))
        for state in range(start - unscored, min(start + batch, first + count)):
            time_s = state / config.sim.rate_hz
            decision = loop.decide(Channel(channel.estimate(time_s, state), state))
            changed, held = decision.patterns.tobytes() != held, decision.patterns.tobytes()
            if state < start:
                continue
            message = {name: getattr(decision, name) for name in decision.__slots__}
            for column, delay_ms in enumerate(delays_ms):
                if changed or column == 0:
                    late = channel.at(time_s + changed * delay_ms / 1e3, state)
                    received = late[:, 0] + (late[:, 1:] * reflection[decision.patterns]).sum(
                        axis=1
                    )
                    gain = np.abs(received) ** 2 / config.system.noise_w
                    rates = realised_rates(message, gain.tolist())
                sums[number, column] += 1, sum(rates), *rates, sum(decision.power_w)
    return list(sums.tolist())
