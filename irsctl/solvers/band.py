"""The best powers and shares across a band of F subcarriers, at a price for power.

Here a subcarrier's power is F times its watts, and its gain is over the noise of the whole band.
The band's power and rates are then plain means of narrowband ones. Rates are in nats.
docs/method.md explains the rules.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Real
from irsctl.solvers.compiler import LANES64, allocating, helper, inlined
from irsctl.solvers.powers import first_leader, next_leader
from irsctl.solvers.problem import (
    GAIN,
    MINIMUM,
    POWER,
    SHARE,
    SLOPE,
    WEIGHT,
    Problem,
    rank,
    uncancelled,
)
from irsctl.solvers.two_users import NO_GAIN

# Further rows of a subcarrier. The caller fills GAIN; a rule fills POWER, SHARE and SLOPE.
NOISE, SINR, OTHER_POWER, _OTHER_SHARE, _CELL_ROWS = 0, 1, 6, 7, 8
# `settle` leaves each subcarrier's own rate here.
OWN_RATE = SINR
# The rows of `totals`. A user's weight is BASE plus a multiplier; it is owed FLOOR + t RISE.
RATE, TRIED_WEIGHT, BASE, FLOOR, RISE, BED, DEPTH, _EXCESS, _PART = range(9)
_NEWTON_ROWS, _SPECTRA = 9, 10

MOST_STEPS = 60
FAINT = 1e-30


class Band(NamedTuple):
    """A `Problem` over F subcarriers, with room to work in."""

    problem: Problem
    tdma: bool
    cells: Real  # (F, _CELL_ROWS, K)
    orders: NDArray[np.int64]  # (F, K), the strongest first
    totals: Real  # (9, K)
    newton: Real  # (_NEWTON_ROWS, K + 1); this and the next two are for `band_dual`
    hessian: Real  # (K + 1, K + 1), its lower half
    spectra: Real  # (_SPECTRA, K, F or a few more)
    spare: Real  # (6, K, F), for `band_table` and `band_sic`


@allocating
def new_band(problem: Problem, tdma: bool, subcarriers: int) -> Band:
    users, is_ideal = len(problem.order), not (problem.top or problem.residual or problem.one_order)
    return Band(
        problem,
        tdma,
        np.empty((subcarriers, _CELL_ROWS, users), np.float64),
        np.empty((subcarriers, users), np.int64),
        np.empty((_PART + 1, users), np.float64),
        np.zeros((_NEWTON_ROWS, users + 1), np.float64),
        np.empty((users + 1, users + 1), np.float64),
        np.empty((_SPECTRA, users, subcarriers + -subcarriers % LANES64), np.float64),
        np.empty((0 if is_ideal else 6, users, subcarriers), np.float64),
    )


@inlined
def is_present(band: Band, user: int) -> bool:
    return bool(band.problem.users[WEIGHT, user] + band.problem.users[MINIMUM, user] > 0.0)


@inlined
def slot_peak_of(band: Band) -> float:
    return band.problem.slot_peak if band.tdma else math.inf


@inlined
def peak_of(band: Band) -> float:
    """Slots that each keep to their peak keep the total to it too."""
    return min(band.problem.peak, slot_peak_of(band))


@inlined
def compound(rate: float, excess: float, sinr: float) -> tuple[float, float]:
    """Add log(1 + sinr) to rate + log(1 + excess). Multiplying spares nearly all logarithms."""
    excess += sinr + excess * sinr
    return (rate + math.log(excess), 0.0) if excess > 1e50 else (rate, excess)


@inlined
def _finish_rates(band: Band) -> float:
    """Bring in what `compound` has put by; return the weighted sum."""
    totals, worth = band.totals, 0.0
    for k in range(totals.shape[1]):
        totals[RATE, k] += math.log1p(totals[_EXCESS, k])
        worth += totals[TRIED_WEIGHT, k] * totals[RATE, k]
    return worth


@helper
def _superpose(band: Band, level: float) -> tuple[float, float, float]:
    """`respond` under NOMA, with sums in place of means."""
    weight, rate, excess = band.totals[TRIED_WEIGHT], band.totals[RATE], band.totals[_EXCESS]
    count, power, steepness = len(weight), 0.0, 0.0
    for f in range(len(band.cells)):
        cell = band.cells[f]
        noise, start, depth = cell[NOISE], 0.0, 0.0
        for k in range(count):
            cell[POWER, k], cell[SLOPE, k], cell[SHARE, k] = 0.0, 0.0, 1.0
            depth = max(depth, weight[k] * level - noise[k])
        k = first_leader(weight, noise) if depth > 0.0 else -1
        while k >= 0:
            heir, end = next_leader(weight, noise, k, start, depth)
            sinr, top = (end - start) / (noise[k] + start), 1.0 / (noise[k] + end)
            cell[POWER, k] = end - start
            cell[SLOPE, k] = weight[k] * sinr * noise[k] * (noise[k] * top)
            rate[k], excess[k] = compound(rate[k], excess[k], sinr)
            if heir < 0:
                steepness += weight[k]
            start, k = end, heir
        power += depth
    return _finish_rates(band) - power / level, power, steepness


@inlined
def _surplus(weight: float, level: float, noise: float) -> float:
    sinr = weight * level / noise - 1.0
    return weight * (math.log1p(sinr) - sinr / (1.0 + sinr))


@helper
def _divide(band: Band, level: float) -> tuple[float, float, float]:
    """`respond` under OFDMA, with sums in place of means. It spares logarithms."""
    cells, weight, price = band.cells, band.totals[TRIED_WEIGHT], 1.0 / level
    rate, excess, power, steepness = band.totals[RATE], band.totals[_EXCESS], 0.0, 0.0
    for f in range(len(cells)):
        winner, w, noise = -1, 0.0, math.inf
        for k in range(len(weight)):
            cells[f, POWER, k] = cells[f, SHARE, k] = cells[f, SLOPE, k] = 0.0
            rival, own = weight[k], cells[f, NOISE, k]
            if rival * level <= own or (rival <= w and own * w >= noise * rival):
                continue
            plainly = winner < 0 or (rival >= w and own * w <= noise * rival)
            if plainly or _surplus(rival, level, own) > _surplus(w, level, noise):
                winner, w, noise = k, rival, own
        if winner >= 0:
            poured = w * level - noise
            cells[f, POWER, winner], cells[f, SHARE, winner] = poured, 1.0
            cells[f, SLOPE, winner] = poured * noise * price
            rate[winner], excess[winner] = compound(rate[winner], excess[winner], poured / noise)
            power, steepness = power + poured, steepness + w
    return _finish_rates(band) - power * price, power, steepness


@helper
def _take_turns(band: Band, level: float) -> tuple[float, float, float]:
    """`respond` under TDMA, with sums in place of means."""
    cells, totals, price = band.cells, band.totals, 1.0 / level
    winner, best, best_rate, best_power, steepness, worth = -1, 0.0, 0.0, 0.0, 0.0, price
    for k in range(totals.shape[1]):
        weight, bed, depth = totals[TRIED_WEIGHT, k], totals[BED, k], totals[DEPTH, k]
        rate = excess = power = on = 0.0
        is_free = weight * level - bed <= depth
        # The depth may be below the rounding of the noise.
        water, below = (weight * level, 0.0) if is_free else (depth, bed)
        for f in range(len(cells)):
            poured = cells[f, POWER, k] = max(water - (cells[f, NOISE, k] - below), 0.0)
            rate, excess = compound(rate, excess, poured / cells[f, NOISE, k])
            power, on = power + poured, on + (poured > 0.0)
        if power > 0.0:
            rate += math.log1p(excess) if excess < 1.0 else math.log(1.0 + excess)
            if winner < 0 or weight * rate - price * power > best:
                winner, best, best_rate, best_power = k, weight * rate - price * power, rate, power
                steepness = on * weight * is_free
                worth = price if is_free else weight / (bed + depth)
    for k in range(totals.shape[1]):
        share = 1.0 * (k == winner)
        totals[RATE, k] = share * best_rate
        for f in range(len(cells)):
            cells[f, SHARE, k] = share
            cells[f, POWER, k] *= share
            cells[f, SLOPE, k] = cells[f, POWER, k] * cells[f, NOISE, k] * worth
    return best, best_power, steepness


@helper
def respond(band: Band, level: float) -> tuple[float, float, float]:
    """Allocate with no peak on the total, at a price of 1 / `level`.

    Returns the surplus over the price, the power, and its slope in the level.
    """
    count, mean = band.totals.shape[1], 1.0 / len(band.cells)
    for k in range(count):
        band.totals[RATE, k] = band.totals[_EXCESS, k] = 0.0
    if band.problem.noma:
        surplus, power, steepness = _superpose(band, level)
    elif band.tdma:
        surplus, power, steepness = _take_turns(band, level)
    else:
        surplus, power, steepness = _divide(band, level)
    for k in range(count):
        band.totals[RATE, k] *= mean
    return surplus * mean, power * mean, steepness * mean


@helper
def find_depths(cells: Real, totals: Real, slot_peak: float) -> None:
    """Fill DEPTH with the most water that may stand on each user's BED, its least NOISE."""
    for k in range(cells.shape[2]):
        bed, depth = totals[BED, k], slot_peak * len(cells)
        totals[DEPTH, k] = math.inf
        while depth < totals[DEPTH, k]:  # each round leaves more subcarriers dry
            totals[DEPTH, k], volume, wet = depth, slot_peak * len(cells), 0
            for f in range(len(cells)):
                if cells[f, NOISE, k] - bed <= depth:
                    volume, wet = volume + (cells[f, NOISE, k] - bed), wet + 1
            depth = volume / wet


@helper
def at_price(band: Band, rough: bool) -> float:
    """Raise the price until the power fits the peak, and mix where two choices tie."""
    cells, weight = band.cells, band.totals[TRIED_WEIGHT]
    price, peak = band.problem.price, peak_of(band)
    keenest, where, who = 0.0, 0, 0
    for k in range(len(weight)):
        weight[k] = band.problem.users[WEIGHT, k]
        for f in range(len(cells)):
            cells[f, NOISE, k] = 1.0 / max(cells[f, GAIN, k], NO_GAIN)
            if weight[k] * cells[f, GAIN, k] > keenest:
                keenest, where, who = weight[k] * cells[f, GAIN, k], f, k
    slot_peak = slot_peak_of(band)
    for k in range(len(weight)):
        band.totals[BED, k] = cells[0, NOISE, k]
        for f in range(len(cells) if slot_peak < math.inf else 0):
            band.totals[BED, k] = min(band.totals[BED, k], cells[f, NOISE, k])
    find_depths(cells, band.totals, slot_peak)
    if keenest <= max(price, 1e3 * NO_GAIN) or peak <= 0.0:
        # Nobody is served. A faint value still leads a search to the patterns that come nearest.
        respond(band, 1e-300)
        cells[where, SLOPE, who] = FAINT * weight[who] / max(price, keenest, NO_GAIN)
        return float(cells[where, SLOPE, who] * cells[where, GAIN, who] * rough)
    top = 1.0 / price if price > 0.0 else math.inf
    low, low_power, low_worth = 1.0 / keenest, 0.0, 0.0
    high, high_power, high_worth = math.inf, 0.0, 0.0
    level, bound = min(low + 4.0 * peak / weight[who], top), keenest * peak
    for _ in range(MOST_STEPS):
        surplus, power, steepness = respond(band, level)
        if level >= top and power <= peak:
            return surplus
        bound = min(bound, surplus + peak / level)
        if abs(power - peak) <= peak * (1e-2 if rough else 1e-12):
            return bound - price * peak
        if power > peak:
            high, high_power, high_worth = level, power, surplus + power / level
        else:
            low, low_power, low_worth = level, power, surplus + power / level
        level = level + (peak - power) / steepness if steepness > 0.0 else 2.0 * level
        if high < math.inf:
            tie = (high_worth - low_worth) / (high_power - low_power)
            if low_worth + tie * (peak - low_power) >= bound * (1 - (1e-5 if rough else 1e-12)):
                break
            level = level if low < level < high else 1.0 / tie
            level = level if low < level < high else 0.5 * (low + high)
        elif level <= low:  # the power is below the rounding of the noise
            level = 2.0 * low
        level = min(level, top)
    if high < math.inf and not (rough and power > 0.0):
        part = (peak - low_power) / (high_power - low_power)
        respond(band, low)
        for f in range(len(cells)):
            for k in range(len(weight)):
                cells[f, OTHER_POWER, k] = cells[f, POWER, k] * (low_power > 0.0)
                cells[f, _OTHER_SHARE, k] = cells[f, SHARE, k]
        respond(band, high)
        for f in range(len(cells)):
            for k in range(len(weight)):
                for row, other in (POWER, OTHER_POWER), (SHARE, _OTHER_SHARE):
                    cells[f, row, k] = part * cells[f, row, k] + (1 - part) * cells[f, other, k]
    return bound - price * peak


@inlined
def worth_of(band: Band) -> float:
    worth, problem = 0.0, band.problem
    for k in range(len(problem.order)):
        is_plain = problem.max_min and problem.price <= 0.0
        worth += band.totals[RATE, k] * (1.0 if is_plain else problem.users[WEIGHT, k])
    return worth


@helper
def _fill_time(band: Band) -> None:
    """Give all of a subcarrier's time to those with power, or else to the one nearest to it."""
    cells, share, count = band.cells, band.totals[_PART], band.totals.shape[1]
    width = len(cells) if band.tdma else 1
    for first in range(0, len(cells), width):
        total, keenest, nearest = 0.0, -1.0, 0
        for k in range(count):
            share[k] = 0.0
            for f in range(first, first + width):
                share[k] = cells[f, SHARE, k] if cells[f, POWER, k] > 0.0 else share[k]
                keenness = band.problem.users[WEIGHT, k] * cells[f, GAIN, k]
                if keenness > keenest and is_present(band, k):
                    keenest, nearest = keenness, k
            total += share[k]
        for k in range(count):
            for f in range(first, first + width):
                cells[f, SHARE, k] = share[k] / total if total > 0.0 else 1.0 * (k == nearest)


@helper
def settle(band: Band) -> float:
    """Make an allocation fit to send, work its RATE out from the true gains; return its value."""
    cells, problem, total = band.cells, band.problem, 0.0
    for f in range(len(cells)):
        for k in range(cells.shape[2]):
            is_sent = cells[f, GAIN, k] > NO_GAIN and cells[f, POWER, k] > 0.0
            cells[f, POWER, k] = cells[f, POWER, k] if is_sent else 0.0
            total += cells[f, POWER, k] / len(cells)
    factor = problem.peak / total if total > problem.peak else 1.0
    for f in range(len(cells) if factor < 1.0 else 0):
        for k in range(cells.shape[2]):
            cells[f, POWER, k] *= factor
    if not problem.noma:
        _fill_time(band)
    clipped, slot_peak = 0.0, slot_peak_of(band)
    for k in range(cells.shape[2] if slot_peak < math.inf else 0):
        own, most = 0.0, slot_peak * cells[0, SHARE, k]
        for f in range(len(cells)):
            own += cells[f, POWER, k] / len(cells)
        for f in range(len(cells) if own > most else 0):
            cells[f, POWER, k] *= most / own
        clipped += max(own - most, 0.0)
    for k in range(cells.shape[2]):
        rate = 0.0
        for f in range(len(cells)):
            gain, power, share = cells[f, GAIN, k], cells[f, POWER, k], cells[f, SHARE, k]
            cells[f, OWN_RATE, k] = 0.0
            if power > 0.0:
                others = uncancelled(cells[f], k, problem.residual) if problem.noma else 0.0
                cells[f, OWN_RATE, k] = share * math.log1p(gain * power / (share + gain * others))
                rate += cells[f, OWN_RATE, k]
        band.totals[RATE, k] = rate / len(cells)
    for f in range(len(cells) if problem.noma else 0):
        rank(cells[f, GAIN], band.orders[f])
    return worth_of(band) - problem.price * total * factor + problem.price * clipped
