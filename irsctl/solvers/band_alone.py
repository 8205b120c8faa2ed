"""The powers across a band for a state that must meet the minimum rates, or be fair, by itself.

Newton's method finds the weights at which the rule at a price gives every user what it is owed.
Units are as in `band`.
"""

import math

import numpy as np

from irsctl.model.channel import Real
from irsctl.solvers.band import (
    BASE,
    FAINT,
    FLOOR,
    MOST_STEPS,
    NOISE,
    RATE,
    RISE,
    SINR,
    TRIED_WEIGHT,
    Band,
    at_price,
    is_present,
    respond,
    settle,
    worth_of,
)
from irsctl.solvers.compiler import helper, inlined
from irsctl.solvers.problem import GAIN, MINIMUM, POWER, SHARE, WEIGHT, rank
from irsctl.solvers.two_users import NO_GAIN

# The rows of `newton`, whose columns are the users' multipliers and then the price.
_POINT, _START, _GRADIENT, _STEP = range(4)

_LEAST_SNR = 1e-5  # below it, rates are shared out as if a user had this much
_LEAST_GAP = 1 + 1e-4  # between two users' noises, so that a tie is split smoothly
_FIRST_BARRIER, _BARRIER_STEP = 0.03, 8.0
_SETTLED, _ROUGHLY_SETTLED = 2e-6, 1e-3


@helper
def _dual(band: Band, barrier: float) -> float:
    """Return the smoothed dual function at _POINT, and fill in its gradient and Hessian."""
    totals, hessian, peak = band.totals, band.hessian, band.problem.peak
    point, gradient, count = band.newton[_POINT], band.newton[_GRADIENT], totals.shape[1]
    claim = 0.0
    for k in range(count):
        totals[TRIED_WEIGHT, k] = totals[BASE, k] + point[k]
        claim += totals[RISE, k] * point[k]
    value, power, _ = respond(band, 1.0 / point[count], barrier)
    # The log of the claim fixes the multipliers' common scale, which is otherwise free.
    t, mean = 1.0 / claim if claim > 0.0 else 0.0, 1.0 / len(band.cells)
    value += point[count] * peak + (math.log(t) if t > 0.0 else 0.0)
    for i in range(count + 1):
        rise = t * totals[RISE, i] if i < count else 0.0
        gradient[i] = totals[RATE, i] - totals[FLOOR, i] - rise if i < count else peak - power
        if point[i] > 0.0:
            value -= barrier * math.log(point[i]) + (
                point[i] * totals[FLOOR, i] if i < count else 0
            )
        # From here on, each variable is in units of itself.
        gradient[i] = gradient[i] * point[i] - barrier * (point[i] > 0.0)
        for j in range(i + 1):
            among = rise * t * totals[RISE, j] if i < count else 0.0
            hessian[i, j] = (hessian[i, j] * mean + among) * point[i] * point[j]
        hessian[i, i] += barrier
    return float(value)


@helper
def _newton_step(hessian: Real, gradient: Real, least: float, step: Real) -> None:
    """Solve by Cholesky's method, in place. No pivot is truly below `least`."""
    size = len(step)
    for i in range(size):
        step[i] = -gradient[i]
        for j in range(i + 1):
            rest = hessian[i, j]
            for m in range(j):
                rest -= hessian[i, m] * hessian[j, m]
            if j < i:
                hessian[i, j] = rest / hessian[j, j]
                step[i] -= hessian[i, j] * step[j]
            else:
                hessian[i, i] = math.sqrt(max(rest, least, 1e-15 * hessian[i, i]))
        step[i] /= hessian[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            step[i] -= hessian[j, i] * step[j]
        step[i] /= hessian[i, i]


@helper
def _centre(band: Band, barrier: float) -> None:
    """Minimise `_dual`. It has sharp bends, so each step is cut back by bisection on its slope."""
    point, start = band.newton[_POINT], band.newton[_START]
    gradient, step = band.newton[_GRADIENT], band.newton[_STEP]
    value = _dual(band, barrier)
    for _ in range(MOST_STEPS):
        _newton_step(band.hessian, gradient, barrier, step)
        largest, first_slope, low, high = 0.0, 0.0, 0.0, 1.0
        for i in range(len(point)):
            start[i], largest = point[i], max(largest, abs(gradient[i]))
            first_slope += gradient[i] * step[i]
            high = min(high, 0.9 / -step[i]) if step[i] < 0.0 else high
        if largest <= 0.5 * barrier or not first_slope < 0.0:
            return
        before, length = value, high
        for attempt in range(MOST_STEPS):
            for i in range(len(point)):
                point[i] = start[i] * (1.0 + length * step[i])
            value, slope = _dual(band, barrier), 0.0
            for i in range(len(point)):
                slope += gradient[i] * step[i] / (1.0 + length * step[i])
            if not (slope <= -0.5 * first_slope and value <= before + 1e-12 * (1 + abs(before))):
                high = length
            elif attempt and slope < 0.5 * first_slope:
                low = length
            else:
                break
            length = 0.5 * (low + high)
        else:  # the bend is finer than rounding
            return


@helper
def _power_for(band: Band, t: float) -> tuple[float, float]:
    """Stretch each user's nats in SINR to what it is owed; return the power and its slope in t."""
    totals, total, total_slope = band.totals, 0.0, 0.0
    for f in range(len(band.cells)):
        cell, below, below_slope = band.cells[f], 0.0, 0.0
        for k in band.orders[f]:
            power = slope = 0.0
            if cell[SINR, k] > 0.0 and cell[SHARE, k] > 0.0:
                part, noise = cell[SINR, k] / totals[RATE, k], cell[NOISE, k] + below
                sinr = math.expm1(min(part * (totals[FLOOR, k] + t * totals[RISE, k]), 600.0))
                power = cell[SHARE, k] * sinr * noise
                slope = cell[SHARE, k] * (1.0 + sinr) * part * totals[RISE, k] * noise
                slope += sinr * below_slope
            cell[POWER, k], total, total_slope = power, total + power, total_slope + slope
            if band.problem.noma:
                below, below_slope = below + power, below_slope + slope
    return total / len(band.cells), total_slope / len(band.cells)


@helper
def _meet_claims(band: Band, settled: float) -> float:
    """Maximise the BASE-weighted sum, or else t, with each rate at least FLOOR + t RISE.

    The multipliers say how to spread each rate over the band. The rates are then stretched to
    just what is owed and just the peak. Returns t, or -1 if the floors did not fit.
    """
    cells, totals, peak, point = band.cells, band.totals, band.problem.peak, band.newton[_POINT]
    count, price, has_base = totals.shape[1], 0.3 / peak, False
    for k in range(count):
        point[k] = math.inf
        for f in range(len(cells)):
            point[k] = min(point[k], cells[f, NOISE, k] + peak)
        price = max(price, 2.0 * totals[BASE, k] / point[k])
        has_base |= totals[BASE, k] > 0.0
    for k in range(count):
        is_owed = totals[FLOOR, k] + totals[RISE, k] > 0.0
        point[k] = price * point[k] - totals[BASE, k] if is_owed else 0.0
    point[count], barrier = price, _FIRST_BARRIER
    while barrier > settled / _BARRIER_STEP:
        _centre(band, barrier)
        barrier /= _BARRIER_STEP

    t = math.inf
    for k in range(count):
        for f in range(len(cells)):
            cells[f, SINR, k] = math.log1p(cells[f, SINR, k])
        spare = max(totals[RATE, k] - totals[FLOOR, k], 0.0)
        totals[RISE, k] = spare if has_base else totals[RISE, k]
        t = min(t, spare / totals[RISE, k]) if spare > 0.0 and totals[RISE, k] > 0.0 else t
    t = t if t < math.inf else 0.0
    for _ in range(MOST_STEPS):
        power, slope = _power_for(band, t)
        if abs(power - peak) <= 1e-11 * peak or not slope > 0.0:
            break
        t = max(t + math.log(peak / power) * power / slope, 0.1 * t)
    for k in range(count):
        totals[RATE, k] = (totals[FLOOR, k] + t * totals[RISE, k]) * (totals[RATE, k] > 0.0)
    return t if power <= peak * (1 + 1e-10) else -1.0


@helper
def _set_noises(band: Band) -> None:
    cells, peak = band.cells, band.problem.peak
    for k in range(cells.shape[2]):
        strongest = 0.0
        for f in range(len(cells)):
            strongest = max(strongest, cells[f, GAIN, k])
        boost = max(_LEAST_SNR / (peak * max(strongest, NO_GAIN)), 1.0)
        for f in range(len(cells)):
            gain = cells[f, GAIN, k] if strongest > NO_GAIN else NO_GAIN
            cells[f, SINR, k] = max(gain * boost, 1e-100 / peak)
    for f in range(len(cells)):
        rank(cells[f, SINR], band.orders[f])
        least = 0.0
        for k in band.orders[f]:
            cells[f, NOISE, k] = max(1.0 / cells[f, SINR, k], least)
            if band.problem.noma and is_present(band, k):
                least = cells[f, NOISE, k] * _LEAST_GAP


@helper
def _raise_in_proportion(band: Band, claims: Real, held_below: float, settled: float) -> float:
    """Give t times the `claims`, (K,), but their minimums to those short at t = `held_below`."""
    users, totals = band.problem.users, band.totals
    for k in range(users.shape[1]):
        held = held_below * claims[k] < users[MINIMUM, k]
        totals[BASE, k], totals[FLOOR, k] = 0.0, users[MINIMUM, k] * held
        totals[RISE, k] = claims[k] * (not held)
    return _meet_claims(band, settled)


@inlined
def _short_of_minimums(band: Band) -> int:
    short = 0
    for k in range(band.totals.shape[1]):
        short += band.totals[RATE, k] < band.problem.users[MINIMUM, k]
    return short


@helper
def band_alone(band: Band, rough: np.bool_) -> float:
    """As in `powers`: the minimums or the largest share of them, and then the objective.

    It leaves each user's nats in RATE.
    """
    users, totals, settled = (
        band.problem.users,
        band.totals,
        _ROUGHLY_SETTLED if rough else _SETTLED,
    )
    count, max_min, t, huge = users.shape[1], band.problem.max_min, 0.0, 1e200
    present = 0
    for k in range(count):
        present += is_present(band, k)
    if max_min and present > 1:
        _set_noises(band)
        t = _raise_in_proportion(band, users[WEIGHT], huge, settled)
        value = worth_of(band)
    else:
        value = at_price(band, rough)
        if not rough:
            settle(band)
        worth = weights = 0.0
        for k in range(count):
            worth, weights = worth + users[WEIGHT, k] * totals[RATE, k], weights + users[WEIGHT, k]
        for k in range(count if rough and worth > 0.0 else 0):  # as if it had spent just the peak
            totals[RATE, k] *= value / worth
        value /= weights if max_min and weights > 0.0 else 1.0
    if present <= 1 or not _short_of_minimums(band):
        return value
    _set_noises(band)
    if _raise_in_proportion(band, users[MINIMUM], huge, settled) <= 1.0 + settled:
        return worth_of(band)
    if max_min:
        for _ in range(count):  # each round holds more users at their minimums
            t = _raise_in_proportion(band, users[WEIGHT], t, settled)
            if t < 0.0 or not _short_of_minimums(band):
                break
    else:
        for k in range(count):
            totals[BASE, k] = users[WEIGHT, k] / max(value, FAINT)
            totals[FLOOR, k], totals[RISE, k] = users[MINIMUM, k], 0.0
        t = _meet_claims(band, settled)
    if t < 0.0 or _short_of_minimums(band):
        _raise_in_proportion(band, users[MINIMUM], huge, settled)
    return worth_of(band)
