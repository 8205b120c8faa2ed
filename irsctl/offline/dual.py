"""The optimal powers for given gains: the multipliers first, and then a feasible mix.

For two users these are problems (P1.2) and (P2.3) of the paper.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from irsctl.model.channel import Real
from irsctl.model.plan import ROUNDING_MARGIN, Objective
from irsctl.model.rates import band_rates, noma_powers, noma_rates, oma_rates, sic_order
from irsctl.offline.cutting_planes import Cut, by_centres, by_ellipsoids
from irsctl.offline.problem import Goal, Workers
from irsctl.solvers import allocation as tables
from irsctl.solvers.allocation import PAGE_STATES, POWERS, RATES, SHARES, VALUE, Indices, PowerRule

_TOLERANCE = 1e-7
_MOST_FOR_ELLIPSOIDS = 3  # multipliers
_SHORTFALL_IGNORED = 3e-7
# So that rounding leaves the rates above their minimums, not below.
_AIM_ABOVE = 1 + _SHORTFALL_IGNORED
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
        worth: what those rates are worth to the goal.
        value: that, less the goal's penalty.
    """

    objective: Objective
    mix: list[tuple[float, Objective]]
    sum_rate: float
    reach: float
    worth: float
    value: float

    def gap_to(self, higher: float) -> float:
        """Return how far `value` is below `higher`, relative to what is being maximised."""
        penalised = self.worth - self.value
        shortfall = 1 - self.reach
        size = penalised * self.reach / shortfall if shortfall else self.worth
        return (higher - self.value) / max(size, 1e-300)


def solve_dual(respond: Response, goal: Goal) -> Dual:
    # The variables are lambda * average, and each multiplier times its user's highest rung. So all
    # are in bit/s/Hz.
    (rungs, earned), penalty, base_weights = goal.rungs(), goal.penalty, goal.base_weights
    users = np.flatnonzero(rungs[-1] > 0)
    units, rungs = _aim(rungs[-1, users], goal), rungs[:, users] / rungs[-1, users]
    axes, at_minimums = np.eye(1 + len(users)), np.append(0, rungs[0])
    tried: list[Objective] = []
    answers: list[Real] = []

    def objective_at(point: Real) -> Objective:
        weights = base_weights.copy()
        weights[users] += point[1:] / units
        return goal.objective(point[0] / goal.average_w, weights)

    def oracle(point: Real) -> Cut:
        if (lowest := point.min()) < 0:
            return Cut(-lowest, -axes[point.argmin()], inside=False)
        owed = (rungs * point[1:]).sum(axis=1)
        if owed[0] > penalty:
            return Cut(owed[0] - penalty, at_minimums, inside=False)
        tried.append(objective_at(point))
        answers.append(answer := respond(tried[-1]))
        rung, spare_power = (earned - owed).argmax(), 1 - answer[POWERS].sum() / goal.average_w
        slope = np.concatenate(([spare_power], answer[RATES][users] / units - rungs[rung]))
        return Cut(answer[VALUE] + point[0] - owed[rung] + earned[rung], slope, inside=True)

    high = np.full(len(axes), 1.001 * penalty)
    if len(axes) <= _MOST_FOR_ELLIPSOIDS:
        best, _ = by_ellipsoids(oracle, 0 * high, high, _TOLERANCE)
    else:
        walls = np.vstack((-axes, axes, at_minimums))
        limits = np.concatenate((0 * high, high, [penalty * (1 - 1e-9)]))
        best, _ = by_centres(oracle, walls, limits, 1e-6 * high / len(axes), 10 * _TOLERANCE)
    rates, power_w = np.array(answers)[:, RATES], np.array(answers)[:, POWERS].sum(axis=1)
    fractions, reach = best_mix(rates, power_w / goal.average_w, goal)
    weighted = float(fractions @ (rates * base_weights).sum(axis=1))
    worth = weighted + goal.fair_worth(fractions @ rates)
    mix = [(float(fractions[i]), tried[i]) for i in np.flatnonzero(fractions)]
    sum_rate = float(fractions @ rates.sum(axis=1))
    return Dual(objective_at(best), mix, sum_rate, reach, worth, worth - penalty * (1 - reach))


def _aim(rates: Real, goal: Goal) -> Real:
    return np.asarray(np.maximum(rates, 1e-16 * goal.penalty) * _AIM_ABOVE)


def best_mix(rates: Real, power: Real, goal: Goal) -> tuple[Real, float]:
    """Return a fraction for each answer, and the reach. Powers are relative to their limit."""
    count, gain = len(rates), (rates * goal.base_weights).sum(axis=1)
    # After the fractions come, under max-min, the share of the fair rates that all get, and last
    # the reach. That is maximised first, and then held.
    targets = [goal.fair_rates] * goal.max_min + [goal.min_rates]
    met = [rates[:, owed > 0] / _aim(owed[owed > 0], goal) for owed in targets]
    shares = np.eye(len(targets)).repeat([part.shape[1] for part in met], axis=0)
    limits = np.zeros((2 + len(shares), count + len(targets)))
    limits[0, :count], limits[1, :count], limits[2:, count:] = 1, power, shares
    limits[2:, :count] = -np.minimum(np.hstack(met).T, _LARGEST_COEFFICIENT)
    gain = np.append(gain, [goal.fair_rates.sum()] * goal.max_min + [0])
    reach_alone = np.append(np.zeros(len(gain) - 1), 1)

    def maximise(gain: Real, least_reach: float) -> Real | None:
        bounds = [(0.0, 1.0)] * (len(gain) - 1) + [(least_reach, 1.0)]
        for method, tolerance in ("highs-ds", 1e-9), ("highs-ipm", 1e-9), ("highs-ds", 1e-7):
            options = {"primal_feasibility_tolerance": tolerance, "presolve": False}
            options["dual_feasibility_tolerance"] = tolerance
            ceilings = [1, 1, *[0] * len(shares)]
            result = linprog(-gain, limits, ceilings, bounds=bounds, method=method, options=options)
            if result.success:
                return np.asarray(result.x)
        return None

    widest = maximise(reach_alone, 0.0) if goal.min_rates.any() else reach_alone
    if widest is None:
        raise RuntimeError("the linear programme that makes the powers feasible failed")
    best = maximise(gain / max(gain.max(), 1e-300), min(widest[-1], 1.0) * (1 - 1e-9))
    fractions = np.maximum((widest if best is None else best)[:count], 0)
    fractions /= max(fractions.sum(), fractions @ power, 1)
    reach = float((fractions @ met[-1]).min(initial=1.0))
    return fractions, 1.0 if reach > 1 - _SHORTFALL_IGNORED else reach


def response_of(gains: Real, owner: Indices, rule: PowerRule, workers: Workers) -> Response:
    """Each state takes the best of its candidates, which have gains per watt, (M, K, [F]).

    `owner`, shape (M,), holds each candidate's state, and every state has one.
    """
    firsts = np.append(0, np.cumsum(np.bincount(owner)))
    states, weight = len(firsts) - 1, math.prod(gains.shape[2:])

    def by_table(objective: Objective) -> Real:
        table = workers.rows(lambda part: rule(gains[part], objective), len(gains), weight)
        return np.asarray(table[tables.best_rows(table, owner, states)].mean(axis=0))

    if rule is not tables.allocation_table or gains.ndim == 3:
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


def allocate(gains: Real, rule: PowerRule, goal: Goal, workers: Workers) -> Dual:
    """Solve for gains per watt, shape (S, K, [F])."""
    return solve_dual(response_of(gains, np.arange(len(gains)), rule, workers), goal)


def blend(gains: Real, rule: PowerRule, goal: Goal, dual: Dual) -> Real:
    """Return one allocation per state that is at least as good as the dual's mix, as a table.

    OMA rates are concave in powers and shares, so those are averaged. Under NOMA the power needed
    is convex in the rates, so the rates are averaged and the powers follow.
    """
    if gains.ndim == 3:
        return band_table(gains, *blend_band(gains, goal, dual), noma=goal.noma)
    table = np.zeros((len(gains), 1 + 3 * gains.shape[1]))
    for fraction, objective in dual.mix:
        table += fraction * rule(gains, objective)
    order = sic_order(gains)
    power = noma_powers(gains, table[:, RATES], order) if goal.noma else table[:, POWERS]
    power *= (goal.peak_w / np.maximum(power.sum(axis=1), goal.peak_w))[:, None]
    power *= ROUNDING_MARGIN * goal.average_w / max(power.sum(axis=1).mean(), goal.average_w)
    table[:, POWERS] = power
    if goal.noma:
        table[:, SHARES] = 1
        table[:, RATES] = noma_rates(gains, power, order)
    else:
        # The last user with any power takes what the others leave; if none has any, the strongest.
        served = power > 0
        last = np.where(served.any(axis=1), served.cumsum(axis=1).argmax(axis=1), order[:, -1])
        is_last = np.arange(gains.shape[1]) == last[:, None]
        others = table[:, SHARES].clip(0, 1) * (served & ~is_last)
        table[:, SHARES] = others + is_last * np.maximum(1 - others.sum(axis=1, keepdims=True), 0)
        if (slot_peak_w := goal.radio.slot_peak_w) < math.inf:  # a small remainder rounds badly
            power = table[:, POWERS] = np.minimum(power, slot_peak_w * table[:, SHARES])
        table[:, RATES] = oma_rates(gains, power, table[:, SHARES])
    return table


def blend_band(gains: Real, goal: Goal, dual: Dual) -> tuple[Real, Real]:
    """As `blend`, for gains (S, K, F); return watts and shares of that shape."""
    power, share, rates = np.zeros((3, *gains.shape))
    order, count = sic_order(gains.mT), gains.shape[2]
    for fraction, objective in dual.mix:
        _, part_power, part_share, *_ = tables.band_tables(gains, objective)[1]
        power, share = power + fraction * part_power, share + fraction * part_share
        if goal.noma:
            rates += fraction * noma_rates(gains.mT, count * part_power.mT, order).mT
    if goal.noma:
        power, share = noma_powers(gains.mT, rates.mT, order).mT / count, np.ones_like(share)
    else:  # a user who sends nothing on a subcarrier, or under TDMA at all, leaves it to the rest
        served = (power > 0).any(axis=2, keepdims=True) if goal.tdma else power > 0
        share = np.where(served.any(axis=1, keepdims=True), share * served, share + 1e-300)
        share /= share.sum(axis=1, keepdims=True)
    power *= (goal.peak_w / np.maximum(power.sum(axis=(1, 2)), goal.peak_w))[:, None, None]
    power *= ROUNDING_MARGIN * goal.average_w / max(power.sum() / len(power), goal.average_w)
    return np.ascontiguousarray(power), share


def band_table(gains: Real, power_w: Real, share: Real, *, noma: bool) -> Real:
    """Return the allocation table, but for its values, of arrays (S, K, F)."""
    table = np.zeros((len(gains), 1 + 3 * gains.shape[1]))
    table[:, POWERS], table[:, SHARES] = power_w.sum(axis=2), share.mean(axis=2)
    table[:, RATES] = band_rates(gains, power_w, share, sic_order(gains.mT) if noma else None)
    return table
