"""NOMA's powers when a share of each cancelled signal stays as noise, at Shannon's rates.

With that share e and a total power T, an SINR s needs just the power that perfect SIC needs for
s' = (1 - e) s / (1 + e s) against the noise (n + e T) / (1 - e). Units are as in `problem`.
"""

import math

from irsctl.solvers.compiler import helper, inlined
from irsctl.solvers.powers import first_leader, next_leader
from irsctl.solvers.problem import (
    GAIN,
    MINIMUM,
    OWN_ROWS,
    POWER,
    RATE,
    SHARE,
    SLOPE,
    WEIGHT,
    Problem,
    rank,
)
from irsctl.solvers.two_users import NO_GAIN

# For `least_power`: each user's SINR, and the power that it would need with no interference.
SINR, NEED = OWN_ROWS, OWN_ROWS + 1
_NOISE, _FLOOR, _LAYER, _PULL, _BEST = range(OWN_ROWS + 2, OWN_ROWS + 7)
_LEAST_ROOM = 1e-3


@helper
def least_power(problem: Problem, residual: float) -> float:
    """Return the total power that gives each user its SINR, or infinity if none does."""
    users, stacked, growth = problem.users, 0.0, 1.0
    for k in problem.order:
        if users[NEED, k] > 0.0:
            part = (1.0 - residual) / (1.0 + residual * users[SINR, k])
            factor = 1.0 + part * users[SINR, k]
            stacked, growth = stacked * factor + part * users[NEED, k], growth * factor
    return stacked / (1.0 - residual * growth) if residual * growth < 1.0 else math.inf


@helper
def write_powers(problem: Problem, residual: float, total: float) -> None:
    """Fill POWER, given `least_power`."""
    users, stronger = problem.users, 0.0
    for k in problem.order:
        sinr, heard = users[SINR, k], residual * total + (1.0 - residual) * stronger
        users[POWER, k] = (users[NEED, k] + sinr * heard) / (1.0 + residual * sinr)
        stronger += users[POWER, k]


@helper
def write_slopes(problem: Problem, residual: float, marginal: float) -> None:
    """Fill SLOPE with the power that more gain would save, times what a watt is worth."""
    users, growth = problem.users, 1.0
    for place in range(len(problem.order) - 1, -1, -1):
        k = problem.order[place]
        part = (1.0 - residual) / (1.0 + residual * users[SINR, k])
        users[SLOPE, k] = part * users[NEED, k] * growth / max(users[GAIN, k], NO_GAIN)
        growth *= 1.0 + part * users[SINR, k]
    for k in problem.order:
        users[SLOPE, k] *= marginal / max(1.0 - residual * growth, _LEAST_ROOM)


@helper
def _power_at(problem: Problem, floor: float, row: int, t: float) -> float:
    """Give each user the rate max(floor * its minimum, t * users[row]); return the power."""
    users = problem.users
    for k in problem.order:
        users[SINR, k] = math.expm1(max(floor * users[MINIMUM, k], t * users[row, k]))
        users[NEED, k] = users[SINR, k] * users[_NOISE, k]
    return least_power(problem, problem.residual)


@helper
def _stretch(problem: Problem, peak: float, floor: float, row: int, steps: int) -> None:
    """Leave the highest t in `_power_at` that fits the peak."""
    users, high, wanted = problem.users, math.inf, 0.0
    for k in problem.order:
        if users[row, k] > 0.0:
            high = min(high, math.log1p(peak / users[_NOISE, k]) / users[row, k])
            wanted += 1.0
    low = 0.0
    for _ in range(steps if wanted else 0):
        middle = 0.5 * (low + high)
        fits = _power_at(problem, floor, row, middle) <= peak
        low, high = (middle, high) if fits else (low, middle)
    _power_at(problem, floor, row, low)


@helper
def _layer(problem: Problem, total: float) -> None:
    """Fill SINR: the floors, and the rest of the power in layers under the weights in _PULL."""
    users, residual = problem.users, problem.residual
    needed, growth, noise, before = 0.0, 1.0, 0.0, 0.0
    for k in problem.order:
        growth *= 1.0 + users[_FLOOR, k]
    for k in problem.order:  # as in `powers`, the floors leave a channel with larger noises
        own = (users[_NOISE, k] + residual * total) / (1.0 - residual)
        needed += users[_FLOOR, k] * (own + needed)
        noise += (own - before) * growth
        users[_LAYER, k], users[SINR, k], before = noise, users[_FLOOR, k], own
        growth /= 1.0 + users[_FLOOR, k]
    weight, layer = users[_PULL], users[_LAYER]
    start, k = 0.0, first_leader(weight, layer) if needed < total else -1
    while k >= 0:
        heir, end = next_leader(weight, layer, k, start, total - needed)
        users[SINR, k] += (1.0 + users[SINR, k]) * (end - start) / (layer[k] + start)
        start, k = end, heir
    for k in problem.order:
        room = 1.0 - residual * (1.0 + users[SINR, k])
        most = total / users[_NOISE, k]
        users[SINR, k] = min(users[SINR, k] / room, most) if room > 0.0 else most
        users[NEED, k] = users[SINR, k] * users[_NOISE, k]


@inlined
def _worth(problem: Problem, total: float) -> tuple[float, float, float]:
    """Return the weighted rates, their slope in the log of the power, and the weakest's noise."""
    users, residual = problem.users, problem.residual
    worth = slope = top_noise = 0.0
    write_powers(problem, residual, total)
    for k in problem.order:
        if users[POWER, k] > 0.0:
            sinr, top_noise = users[SINR, k], users[_NOISE, k]
            worth += users[WEIGHT, k] * math.log1p(sinr)
            slope += users[WEIGHT, k] * sinr / (1.0 + sinr) * users[NEED, k] / users[POWER, k]
    return worth, slope, top_noise


@helper
def _climb(problem: Problem, price: float, peak: float, rough: bool) -> None:
    """Leave the SINRs with the best weighted sum.

    A rate is convex in that of perfect SIC, so layers under its tangent climb, and there are
    several summits. The starts are each user alone, and the plain weights.
    """
    users, residual, count = problem.users, problem.residual, len(problem.order)
    best, deepest = -math.inf, 0.0
    for k in range(count):
        sinr = math.expm1(users[MINIMUM, k])
        users[_FLOOR, k] = (1.0 - residual) * sinr / (1.0 + residual * sinr)
        users[_BEST, k] = sinr
    for start in range(count + 1):
        total = deepest
        if start < count and users[WEIGHT, start] > 0.0:
            level = users[WEIGHT, start] / price - users[_NOISE, start] if price else peak
            total = min(level, peak)
            deepest = max(deepest, total)
        elif start < count:
            continue
        for k in range(count):
            users[_PULL, k] = users[WEIGHT, k] * (start in (k, count))
        is_brief, last = rough and start < count and count > 2, -math.inf
        for _ in range((1 if is_brief else 8 if rough else 200) * (total > 0.0)):
            _layer(problem, total)
            worth, slope, noise = _worth(problem, total)
            value = worth - price * total
            if value > best:
                best = value
                for k in range(count):
                    users[_BEST, k] = users[SINR, k]
            if abs(value - last) <= (1e-4 if rough else 1e-11) * worth:
                break
            last = value
            for k in range(count):
                users[_PULL, k] = users[WEIGHT, k] * (1.0 + residual * users[SINR, k])
            if price:  # as if the top layer alone took what is added
                level = (total + noise) * slope / (total * price) - noise
                total = min(max(level, 0.5 * total), peak)
    for k in range(count):
        users[SINR, k], users[NEED, k] = users[_BEST, k], users[_BEST, k] * users[_NOISE, k]


@helper
def residual_rule(problem: Problem, price: float, peak: float, rough: bool) -> float:
    """As `shannon_rule`, at this price and peak."""
    users, residual = problem.users, problem.residual
    rank(users[GAIN], problem.order)
    for k in problem.order:
        users[_NOISE, k], users[SHARE, k] = 1.0 / max(users[GAIN, k], NO_GAIN), 1.0
    is_short = price <= 0.0 and not _power_at(problem, 1.0, MINIMUM, 0.0) <= peak
    if is_short or problem.max_min:
        row = MINIMUM if is_short else WEIGHT
        _stretch(problem, peak, 1.0 - is_short, row, 20 if rough else 60)
    else:
        _climb(problem, price, peak, rough)
    total = min(least_power(problem, residual), peak)
    value, slope, _ = _worth(problem, total)
    write_slopes(problem, residual, slope / total if total > 0.0 else 0.0)
    spent = plain = 0.0
    for k in problem.order:
        users[RATE, k] = math.log1p(users[SINR, k])
        spent, plain = spent + users[POWER, k], plain + users[RATE, k]
    for k in problem.order:
        users[POWER, k] *= (peak / spent if spent > peak else 1.0) * (users[GAIN, k] > NO_GAIN)
    return plain if problem.max_min else value - price * total
