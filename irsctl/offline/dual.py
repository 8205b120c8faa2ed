"""The optimal powers for given gains: multipliers by the ellipsoid method, then a feasible mix.

These are problems (P1.2) and (P2.3) of the paper.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from irsctl.model.channel import Real
from irsctl.model.plan import Objective
from irsctl.model.rates import noma_rates, oma_rates, sic_order
from irsctl.offline.problem import Goal, Workers
from irsctl.solvers import allocation as tables
from irsctl.solvers.allocation import PAGE_STATES, POWERS, RATES, SHARES, VALUE, Indices, PowerRule

_MAX_STEPS = 3000


class Cut(NamedTuple):
    """At a point inside the set: the function and a subgradient. Outside: the violation instead."""

    value: float
    slope: Real
    inside: bool


def minimise(
    oracle: Callable[[Real], Cut], low: Real, high: Real, tolerance: float
) -> tuple[Real, float]:
    """Return the best point and its value, for a minimum in the box from `low` to `high`.

    It stops once that value is proven to be within the relative `tolerance` of the minimum.
    """
    size = len(low)
    centre = (low + high) / 2
    # The ellipsoid is centre + axes @ ball. Updating this factor keeps it positive definite.
    axes = np.diag((high - low) / 2 * math.sqrt(size))
    best, best_value, lower_bound = centre, math.inf, -math.inf
    for _ in range(_MAX_STEPS):
        value, slope, inside = oracle(centre)
        direction = slope @ axes
        reach = math.hypot(*direction)
        depth = value
        if inside:
            if value < best_value:
                best, best_value = centre, value
            lower_bound = max(lower_bound, value - reach)
            if best_value - lower_bound <= tolerance * abs(best_value):
                break
            depth = value - best_value
        if depth >= reach:  # nothing better is left
            break
        direction, depth = direction / reach, depth / reach
        step = (1 + size * depth) / (size + 1)
        moved = axes @ direction
        centre = centre - step * moved
        along = size * (1 - depth) / (size + 1)
        across = size * math.sqrt((1 - depth**2) / (size**2 - 1)) if size > 1 else 0.0
        axes = across * axes + (along - across) * np.outer(moved, direction)
    return best, best_value


_TOLERANCE = 1e-7
_SHORTFALL_IGNORED = 3e-7
_AIM_ABOVE = (
    1 + _SHORTFALL_IGNORED
)  # so that rounding leaves the rates above their minimums, not below
_LARGEST_COEFFICIENT = 1e6

# From a per-state objective to the mean row of the allocation table that maximises it.
Response = Callable[[Objective], Real]


class Dual(NamedTuple):
    """With finitely many states no single objective meets the constraints, but `mix` does.

    Attributes:
        objective: the objective at the best multipliers.
        mix: objectives, each with the fraction of every state in which it applies.
        sum_rate: what the mix gives, in bit/s/Hz.
        reach: the share of the minimum rates that it gives; 1 if they are met.
        value: the goal's objective.
    """

    objective: Objective
    mix: list[tuple[float, Objective]]
    sum_rate: float
    reach: float
    value: float

    def gap_to(self, higher: float) -> float:
        """Return how far `value` is below `higher`, relative to what is being maximised."""
        penalised = self.sum_rate - self.value
        shortfall = 1 - self.reach
        size = penalised * self.reach / shortfall if shortfall else self.sum_rate
        return (higher - self.value) / max(size, 1e-300)


def solve_dual(respond: Response, goal: Goal) -> Dual:
    # The variables are lambda * average and delta_k * min_rate_k, all in bit/s/Hz.
    users = np.flatnonzero(goal.min_rates > 0)
    min_rates = np.maximum(goal.min_rates[users], 1e-16 * goal.penalty) * _AIM_ABOVE
    axes = np.eye(1 + len(users))
    tried: list[Objective] = []
    answers: list[Real] = []

    def objective_at(point: Real) -> Objective:
        weights = np.ones(len(goal.min_rates))
        weights[users] += point[1:] / min_rates
        return goal.objective(point[0] / goal.average_w, weights)

    def oracle(point: Real) -> Cut:
        if (lowest := point.min()) < 0:
            return Cut(-lowest, -axes[point.argmin()], inside=False)
        if (owed := point[1:].sum()) > goal.penalty:
            return Cut(owed - goal.penalty, 1 - axes[0], inside=False)
        tried.append(objective_at(point))
        answers.append(answer := respond(tried[-1]))
        spare_power = 1 - answer[POWERS].sum() / goal.average_w
        slope = np.concatenate(([spare_power], answer[RATES][users] / min_rates - 1))
        return Cut(answer[VALUE] + point[0] - owed, slope, inside=True)

    high = np.full(len(axes), 1.001 * goal.penalty)
    best, _ = minimise(oracle, 0 * high, high, _TOLERANCE)
    table = np.array(answers)
    sum_rates = table[:, RATES].sum(axis=1)
    fractions, reach = _best_mix(
        sum_rates,
        table[:, POWERS].sum(axis=1) / goal.average_w,
        table[:, RATES][:, users] / min_rates,
    )
    sum_rate = float(fractions @ sum_rates)
    mix = [(float(fractions[i]), tried[i]) for i in np.flatnonzero(fractions)]
    return Dual(objective_at(best), mix, sum_rate, reach, sum_rate - goal.penalty * (1 - reach))


def _best_mix(sum_rates: Real, power: Real, rates: Real) -> tuple[Real, float]:
    """Return a fraction for each answer, and the reach. Powers and rates are relative to limits."""
    count, users = rates.shape
    # The last variable is the reach. It is maximised first, and then held.
    limits = np.zeros((2 + users, count + 1))
    limits[0, :count], limits[1, :count] = 1, power
    limits[2:, :count], limits[2:, count] = -np.minimum(rates.T, _LARGEST_COEFFICIENT), 1

    def maximise(gain: Real, least_reach: float) -> Real | None:
        bounds = [(0.0, 1.0)] * count + [(least_reach, 1.0)]
        for method, tolerance in ("highs-ds", 1e-9), ("highs-ipm", 1e-9), ("highs-ds", 1e-7):
            options = {"primal_feasibility_tolerance": tolerance, "presolve": False}
            options["dual_feasibility_tolerance"] = tolerance
            ceilings = [1, 1, *[0] * users]
            result = linprog(-gain, limits, ceilings, bounds=bounds, method=method, options=options)
            if result.success:
                return np.asarray(result.x)
        return None

    widest = maximise(np.append(np.zeros(count), 1), 0.0) if users else np.eye(count + 1)[-1]
    if widest is None:
        raise RuntimeError("the linear programme that makes the powers feasible failed")
    gain = np.append(sum_rates / max(sum_rates.max(), 1e-300), 0)
    best = maximise(gain, min(widest[-1], 1.0) * (1 - 1e-9))
    fractions = np.maximum((widest if best is None else best)[:count], 0)
    fractions /= max(fractions.sum(), fractions @ power, 1)
    reach = float((fractions @ rates).min(initial=1.0))
    return fractions, 1.0 if reach > 1 - _SHORTFALL_IGNORED else reach


def response_of(gains: Real, owner: Indices, rule: PowerRule, workers: Workers) -> Response:
    """Each state takes the best of its candidates, which have gains per watt of shape (M, 2).

    `owner`, shape (M,), holds each candidate's state, and every state has one.
    """
    firsts = np.append(0, np.cumsum(np.bincount(owner)))
    states = len(firsts) - 1

    def by_table(objective: Objective) -> Real:
        table = rule(gains, objective)
        return np.asarray(table[tables.best_rows(table, owner, states)].mean(axis=0))

    if rule is not tables.allocation_table:
        return by_table
    in_order = gains[np.argsort(owner, kind="stable")]

    def by_pages(objective: Objective) -> Real:
        def sums(pages: slice) -> Real:
            bounds = firsts[pages.start * PAGE_STATES : pages.stop * PAGE_STATES + 1]
            return tables.best_sums(in_order, bounds, objective)

        # Pages are added in one order, however the threads share them.
        pages = workers.rows(sums, -(-states // PAGE_STATES), PAGE_STATES)
        return np.asarray(pages.sum(axis=0) / states)

    return by_pages


# Keeps both power limits true however a reader rounds when adding up.
_ROUNDING_MARGIN = 1 - 1e-12


def allocate(gains: Real, rule: PowerRule, goal: Goal, workers: Workers) -> Dual:
    """Solve for gains per watt, shape (S, 2)."""
    return solve_dual(response_of(gains, np.arange(len(gains)), rule, workers), goal)


def blend(gains: Real, rule: PowerRule, goal: Goal, dual: Dual) -> Real:
    """Return one allocation per state that is at least as good as the dual's mix, as a table.

    OMA rates are concave in powers and shares, so those are averaged. Under NOMA the power needed
    is convex in the rates, so the rates are averaged and the powers follow.
    """
    table = np.zeros((len(gains), 1 + 3 * gains.shape[1]))
    for fraction, objective in dual.mix:
        table += fraction * rule(gains, objective)
    order = sic_order(gains)
    canceller = order[:, -1]
    power = _noma_powers(gains, table[:, RATES], canceller == 0) if goal.noma else table[:, POWERS]
    power *= (goal.peak_w / np.maximum(power.sum(axis=1), goal.peak_w))[:, None]
    power *= _ROUNDING_MARGIN * goal.average_w / max(power.sum(axis=1).mean(), goal.average_w)
    table[:, POWERS] = power
    if goal.noma:
        table[:, SHARES] = 1
        table[:, RATES] = noma_rates(gains, power, order)
    else:
        alone = np.where(power.max(axis=1) > 0, power[:, 0] > 0, canceller == 0)
        first = np.where(power.min(axis=1) > 0, table[:, SHARES][:, 0].clip(0, 1), alone)
        table[:, SHARES] = np.column_stack((first, 1 - first))
        table[:, RATES] = oma_rates(gains, power, table[:, SHARES])
    return table


def _noma_powers(gains: Real, rates: Real, first_cancels: np.ndarray) -> Real:
    sinr = np.expm1(rates * np.log(2))
    alone = sinr / np.maximum(gains, 1e-300)
    interfered = np.column_stack((~first_cancels, first_cancels))
    return np.asarray(alone + interfered * sinr * alone[:, ::-1])
