"""The best powers and shares for K users' gains, at Shannon's rates and with perfect SIC.

Units are as in `problem`, and docs/method.md explains the rules.
"""

import math

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Real
from irsctl.solvers.compiler import helper, inlined
from irsctl.solvers.problem import (
    GAIN,
    MINIMUM,
    OWN_ROWS,
    POWER,
    RATE,
    RENT,
    SHARE,
    SLOPE,
    WEIGHT,
    Problem,
    rank,
    uncancelled,
)
from irsctl.solvers.two_users import NO_GAIN, Pair, split, surplus, water_level

_NOISE, _LAYER, _EXTRA, _LEVEL = range(OWN_ROWS, OWN_ROWS + 4)
# Under OMA, the powers and shares last tried on either side of the budget.
_UNDER, _OVER = OWN_ROWS + 4, OWN_ROWS + 6

_LEAST_SNR = 1e-100
_SETTLED, _ROUGHLY_SETTLED = 1e-9, 0.02
_MOST_STEPS = 200


@inlined
def is_pair(problem: Problem) -> bool:
    return (
        len(problem.order) == 2
        and problem.price > 0.0
        and problem.top == 0
        and not problem.residual
    )


@inlined
def pair_of(problem: Problem, first: int, second: int) -> Pair:
    w0, w1 = problem.users[WEIGHT, first], problem.users[WEIGHT, second]
    peak = min(problem.peak, problem.slot_peak)
    return Pair(problem.noma, w0, w1, problem.price, peak, problem.slot_peak)


@inlined
def first_leader(weight: Real, noise: Real) -> int:
    """Return who values the first layer of power most. At depth z that is w / (noise + z)."""
    leader = 0
    for k in range(len(weight)):
        if weight[k] * noise[leader] > weight[leader] * noise[k]:
            leader = k
    return leader


@inlined
def next_leader(
    weight: Real, noise: Real, leader: int, start: float, depth: float
) -> tuple[int, float]:
    """Return who overtakes the leader between `start` and `depth`, and where; or -1 and `depth`."""
    heir, end = -1, depth
    for k in range(len(weight)):
        lead = weight[k] - weight[leader]
        gap = weight[leader] * noise[k] - weight[k] * noise[leader]
        if lead > 0.0 and gap < end * lead:
            heir, end = k, max(gap / lead, start)
    return heir, end


@inlined
def _stack_layers(users: Real, depth: float) -> float:
    """Give each layer of power, up to `depth`, to the user who values it most.

    The noises are in _LAYER. Two users' values cross at most once, so this walks along their upper
    envelope. Fills POWER with each user's layers and _EXTRA with their rate, and returns the value
    of one more watt.
    """
    weight, noise = users[WEIGHT], users[_LAYER]
    for k in range(len(weight)):
        users[POWER, k] = users[_EXTRA, k] = 0.0
    start, leader = 0.0, first_leader(weight, noise)
    while True:
        heir, end = next_leader(weight, noise, leader, start, depth)
        users[POWER, leader] = end - start
        users[_EXTRA, leader] = math.log1p((end - start) / (noise[leader] + start))
        if heir < 0:
            return float(weight[leader] / (noise[leader] + depth))
        start, leader = end, heir


@inlined
def _noma_at_price(users: Real, price: float, peak: float) -> float:
    depth = 0.0
    for k in range(users.shape[1]):
        users[_LAYER, k] = 1.0 / max(users[GAIN, k], NO_GAIN)
        if users[GAIN, k] > NO_GAIN:
            depth = max(depth, users[WEIGHT, k] / price - users[_LAYER, k])
    depth = min(depth, peak)
    _stack_layers(users, depth)
    value = -price * depth
    for k in range(users.shape[1]):
        users[SHARE, k], users[SLOPE, k] = 1.0, 0.0
        gain, weight, power = users[GAIN, k], users[WEIGHT, k], users[POWER, k]
        if power > 0.0:
            noise = 1.0 + gain * uncancelled(users, k, 0.0)
            value += weight * users[_EXTRA, k]
            users[SLOPE, k] = weight * power / noise / (noise + gain * power)
    return value


@helper
def _best_user(users: Real, price: float, peak: float) -> int:
    """Return the user with the most value by itself; if none has any, the one nearest to it."""
    best, best_value = 0, -1.0
    for k in range(users.shape[1]):
        gain, weight = users[GAIN, k], users[WEIGHT, k]
        power = min(water_level(gain, weight, price), peak)
        value = surplus(gain, weight, price, power) if power > 0.0 else 0.0
        nearer = weight * gain > users[WEIGHT, best] * users[GAIN, best]
        if value > best_value or (value == best_value and nearer):
            best, best_value = k, value
    return best


@helper
def _serve_pair(problem: Problem, first: int, second: int) -> float:
    """Allocate to these two alone, who may be one and the same."""
    users = problem.users
    best = split(users[GAIN, first], users[GAIN, second], pair_of(problem, first, second))
    for k in range(users.shape[1]):
        users[POWER, k] = users[SHARE, k] = users[SLOPE, k] = 0.0
    users[POWER, first] += best.p0
    users[POWER, second] += best.p1
    users[SLOPE, first] += best.slope0
    users[SLOPE, second] += best.slope1
    users[SHARE, first] += best.share0
    users[SHARE, second] += 1.0 if problem.noma else 1.0 - best.share0
    return best.value


@helper
def _oma_at_price(problem: Problem) -> float:
    """Start with the best user alone, and swap in whoever is best at the price that it implies."""
    users, slot_peak = problem.users, problem.slot_peak
    first = second = _best_user(users, problem.price, min(problem.peak, slot_peak))
    value = _serve_pair(problem, first, second)
    for _ in range(_MOST_STEPS):
        served = first if users[POWER, first] > 0.0 else second
        if users[POWER, served] >= users[SHARE, served] * slot_peak * (1 - 1e-9):
            # A slot at its limit does not tell the price. Of two who mix, only one can be.
            served = second if users[POWER, second] > 0.0 else first
        price = problem.price
        if users[POWER, served] > 0.0:
            level = users[POWER, served] / users[SHARE, served]
            price = max(price, users[WEIGHT, served] / (1.0 / users[GAIN, served] + level))
        rival = _best_user(users, price, slot_peak)
        if rival in (first, second):
            break
        with_first, with_second = _serve_pair(problem, first, rival), -math.inf
        if second != first:
            with_second = _serve_pair(problem, second, rival)
        if max(with_first, with_second) <= value:
            return _serve_pair(problem, first, second)
        first, second = first if with_first >= with_second else second, rival
        value = _serve_pair(problem, first, second)
    return value


@inlined
def _noma_power(
    users: Real, order: NDArray[np.int64], floor: float, row: int, t: float
) -> tuple[float, float, float]:
    """Give each user the rate max(floor * its minimum, t * users[row]), from the strongest down.

    Fills RATE, POWER and, with the SINR, _LEVEL. Returns the power, and the slopes in t of the
    power and of the sum rate.
    """
    total = power_slope = rate_slope = 0.0
    for k in order:
        rate, rising = floor * users[MINIMUM, k], 0.0
        if t * users[row, k] >= rate:
            rate, rising = t * users[row, k], users[row, k]
        sinr, noise = math.expm1(rate), total + users[_NOISE, k]
        users[RATE, k], users[_LEVEL, k], users[POWER, k] = rate, sinr, sinr * noise
        power_slope = (1.0 + sinr) * (power_slope + rising * noise)
        total, rate_slope = total + sinr * noise, rate_slope + rising
    return total, power_slope, rate_slope


@helper
def _noma_ceiling(users: Real, order: NDArray[np.int64], peak: float, row: int) -> float:
    """Return a t that is too much for the rates t * users[row], but does not overflow."""
    t, wanted = math.inf, 0.0
    for place in range(len(order) - 1, -1, -1):  # the weaker ones get no more than this one could
        wanted += users[row, order[place]]
        if wanted > 0.0:
            t = min(t, math.log1p(peak / users[_NOISE, order[place]]) / wanted)
    return t


@helper
def _noma_stretch(
    users: Real, order: NDArray[np.int64], peak: float, floor: float, row: int, t: float
) -> float:
    """Lower t in `_noma_power` until the power fits; return the sum rate's slope in the power."""
    # The log of the power is convex in the log of t, so Newton's method comes down steadily.
    for _ in range(_MOST_STEPS):
        total, power_slope, rate_slope = _noma_power(users, order, floor, row, t)
        if total <= peak * (1.0 + 1e-12) or power_slope <= 0.0:
            break
        t *= math.exp(math.log(peak / total) * total / (power_slope * t))
    return rate_slope / power_slope if power_slope > 0.0 else 0.0


@inlined
def _noma_alone(problem: Problem) -> float:
    """Fill RATE, POWER and SLOPE, the last as watts saved; return the value of one more watt."""
    users, order, peak = problem.users, problem.order, problem.peak
    rank(users[GAIN], order)
    t = _noma_ceiling(users, order, peak, MINIMUM)
    needed = _noma_power(users, order, 1.0, MINIMUM, 0.0)[0] if t >= 1.0 else math.inf
    if needed >= peak:
        marginal = _noma_stretch(users, order, peak, 0.0, MINIMUM, min(t, 1.0))
        if not problem.max_min:  # from the slope of the plain sum to that of the weighted one
            plain = weighted = 0.0
            for k in order:
                plain += users[MINIMUM, k]
                weighted += users[MINIMUM, k] * users[WEIGHT, k]
            marginal *= weighted / plain
    elif problem.max_min:
        t = _noma_ceiling(users, order, peak, WEIGHT)
        marginal = _noma_stretch(users, order, peak, 1.0, WEIGHT, t)
    else:
        # Above the minimums lies another broadcast channel, with larger noises (Jindal and
        # Goldsmith, "Capacity and optimal power allocation for fading broadcast channels with
        # minimum rates", 2003).
        growth, noise, before = 1.0, 0.0, 0.0
        for k in order:
            growth *= 1.0 + users[_LEVEL, k]
        for k in order:
            noise += (users[_NOISE, k] - before) * growth
            users[_LAYER, k], before = noise, users[_NOISE, k]
            growth /= 1.0 + users[_LEVEL, k]
        marginal = _stack_layers(users, peak - needed)
        for k in order:
            users[_EXTRA, k] += users[MINIMUM, k]
        _noma_power(users, order, 0.0, _EXTRA, 1.0)
    growth = 1.0
    for place in range(len(order) - 1, -1, -1):
        k = order[place]
        users[SHARE, k], users[SLOPE, k] = 1.0, users[_LEVEL, k] * users[_NOISE, k] * growth
        growth *= 1.0 + users[_LEVEL, k]
    return marginal


@inlined
def _efficiency(y: float) -> float:
    """Return the x at which (x - 1) e^x + 1 = y, within 1e-4; an error costs only its square."""
    if y < 1.0:
        root = math.sqrt(2.0 * y)
        x = root / (1.0 + root / 3.0)
        if root < 1e-3:
            return x
    else:  # 1 + W((y - 1) / e), with Winitzki's approximation of Lambert's W
        log = math.log1p((y - 1.0) / math.e)
        x = 1.0 + log * (1.0 - math.log1p(log) / (2.0 + log))
    error = 1.0 - (1.0 + (y - 1.0) * math.exp(-x)) / x
    return x - error / (1.0 - 0.5 * error * (x + 1.0) / x)  # one step of Halley's method


@inlined
def _oma_fill(users: Real, max_min: bool, slot_peak: float, rent: float) -> tuple[float, float]:
    """Share the whole state out, where all of it is worth `rent` watts.

    That sets each user's nats per unit of time. Fills RATE, SHARE and POWER, and returns the power
    and the value of one more watt.
    """
    count, speed, level, cost = users.shape[1], users[_EXTRA], users[_LEVEL], users[_LAYER]
    busy, best = 0.0, 0
    for k in range(count):
        speed[k] = _efficiency(rent / users[_NOISE, k])
        level[k] = math.expm1(speed[k]) * users[_NOISE, k]
        cost[k] = level[k] + users[_NOISE, k]  # of one more nat, in watts
        if level[k] > slot_peak:  # then that nat can only come from more time
            speed[k], level[k] = math.log1p(slot_peak / users[_NOISE, k]), slot_peak
            cost[k] = (rent + slot_peak) / speed[k]
        busy += users[MINIMUM, k] / speed[k]
        if users[WEIGHT, k] * cost[best] > users[WEIGHT, best] * cost[k]:
            best = k
    floor, row, t = 1.0, WEIGHT, 0.0
    if busy >= 1.0:
        floor, row, t = 0.0, MINIMUM, 1.0 / busy
    elif max_min:
        t = math.inf
        for _ in range(count):  # each round holds more users at their minimums
            left, pace = 1.0, 0.0
            for k in range(count):
                if t * users[WEIGHT, k] < users[MINIMUM, k]:
                    left -= users[MINIMUM, k] / speed[k]
                else:
                    pace += users[WEIGHT, k] / speed[k]
            if left >= t * pace:
                break
            t = left / pace
    total = gained = spent = 0.0
    for k in range(count):
        rate, rising = floor * users[MINIMUM, k], 0.0
        if t > 0.0 and t * users[row, k] >= rate:
            rate, rising = t * users[row, k], users[row, k]
        elif t == 0.0 and k == best:
            rate, rising = rate + (1.0 - busy) * speed[k], 1.0
        users[RATE, k], users[SHARE, k] = rate, rate / speed[k]
        users[POWER, k] = users[SHARE, k] * level[k]
        total, spent = total + users[POWER, k], spent + rising * cost[k]
        gained += rising if max_min else rising * users[WEIGHT, k]
    return total, gained / max(spent, 1e-300)


@inlined
def _oma_alone(problem: Problem, rough: bool) -> float:
    """As `_noma_alone`. The power rises with the rent, so find the rent at which it fits."""
    users, peak, count = problem.users, min(problem.peak, problem.slot_peak), len(problem.order)
    at, settled = users[RENT, 0], _ROUGHLY_SETTLED if rough else _SETTLED
    least_slope, longest = 0.05, 50.0
    if problem.slot_peak < math.inf:  # the power levels off as the slots reach their limit
        least_slope, longest, settled = 1e-9, 4.0, max(0.1 * settled, _SETTLED)
    if not rough or at != at:  # start where the strongest user alone would be
        snr = 0.0
        for k in range(count):
            snr = max(snr, peak / users[_NOISE, k] * (users[WEIGHT, k] > 0.0))
        at = math.log(peak * (math.log1p(snr) * (1 + 1 / snr) - 1.0 if snr > 1e-3 else snr / 2))
    low, high, under, over = -math.inf, math.inf, 0.0, 0.0
    slope, last, last_excess = 0.8, math.nan, math.nan
    for _ in range(_MOST_STEPS):
        total, marginal = _oma_fill(users, problem.max_min, problem.slot_peak, math.exp(at))
        excess = math.log(total / peak)
        if abs(excess) <= settled:
            at -= excess / max(slope, 0.05)
            break
        if excess > 0.0:
            high, over, side = at, total, _OVER
        else:
            low, under, side = at, total, _UNDER
        for k in range(count):
            users[side, k], users[side + 1, k] = users[POWER, k], users[SHARE, k]
        if high - low <= settled:  # the power jumps where two users tie for what is left
            part = (peak - under) / (over - under)
            for k in range(count):
                users[POWER, k] = (1 - part) * users[_UNDER, k] + part * users[_OVER, k]
                users[SHARE, k] = (1 - part) * users[_UNDER + 1, k] + part * users[_OVER + 1, k]
                snr = users[POWER, k] / max(users[SHARE, k] * users[_NOISE, k], 1e-300)
                users[RATE, k] = users[SHARE, k] * math.log1p(snr)
            break
        stalled = abs(excess) > 0.5 * abs(last_excess)
        if at != last and last == last:
            slope = max((excess - last_excess) / (at - last), least_slope)
        last, last_excess = at, excess
        at -= min(max(excess / slope, -longest), longest)
        if (stalled or not low < at < high) and high - low < math.inf:
            at = 0.5 * (low + high)
    users[RENT, 0] = at
    for k in range(count):  # the ratio is 1 below the slots' limit
        ratio = users[_LAYER, k] / (users[_LEVEL, k] + users[_NOISE, k])
        users[SLOPE, k] = users[POWER, k] * ratio
    return marginal


@inlined
def _alone(problem: Problem, rough: bool) -> float:
    """Allocate for a state that must meet the minimum rates by itself.

    The value is the weighted sum of the rates, or their plain sum under max-min. Either rises with
    the share of the minimums that is met, and goes on rising beyond.
    """
    users, peak = problem.users, problem.peak
    for k in range(users.shape[1]):
        users[_NOISE, k] = 1.0 / max(users[GAIN, k], _LEAST_SNR / peak)
    marginal = _noma_alone(problem) if problem.noma else _oma_alone(problem, rough)
    value = total = 0.0
    for k in range(users.shape[1]):
        value += users[RATE, k] * (1.0 if problem.max_min else users[WEIGHT, k])
        total += users[POWER, k]
    if rough:  # for the little power by which it is still off
        value += marginal * total * math.log(min(peak, problem.slot_peak) / total)
    for k in range(users.shape[1]):
        users[SLOPE, k] *= marginal * users[_NOISE, k]
        users[POWER, k] *= min(peak / total, 1.0) if users[GAIN, k] > NO_GAIN else 0.0
    return value


@inlined
def shannon_rule(problem: Problem, rough: bool) -> float:
    if problem.price <= 0.0:
        return _alone(problem, rough)
    if is_pair(problem):
        return _serve_pair(problem, 0, 1)
    if problem.noma:
        return _noma_at_price(problem.users, problem.price, problem.peak)
    return _oma_at_price(problem)
