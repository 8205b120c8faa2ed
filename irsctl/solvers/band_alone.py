"""The powers across a band for a state that must meet the minimum rates, or be fair, by itself.

`band_dual` finds the weights at which the rule at a price gives every user what it is owed.
Units are as in `band`.
"""

import math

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
    peak_of,
    settle,
    slot_peak_of,
    worth_of,
)
from irsctl.solvers.band_dual import (
    BEYOND,
    FAIR,
    MINIMUMS,
    find_multipliers,
    fitted_last,
    set_noises,
)
from irsctl.solvers.compiler import helper, inlined
from irsctl.solvers.problem import MINIMUM, POWER, SHARE, WEIGHT

_SETTLED, _ROUGHLY_SETTLED = 2e-6, 1e-3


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
def _stretch_time(cells: Real, totals: Real, peak: float) -> float:
    """Stretch each user's slot to what it is owed, at the same strength; return the largest t."""
    time_left, power_left, time_slope, power_slope = 1.0, peak, 1e-300, 1e-300
    for k in range(cells.shape[2]):
        if totals[RATE, k] > 0.0:
            time, power = cells[0, SHARE, k] / totals[RATE, k], 0.0
            for f in range(len(cells)):
                power += cells[f, POWER, k] / (len(cells) * totals[RATE, k])
            time_left -= time * totals[FLOOR, k]
            time_slope += time * totals[RISE, k]
            power_left -= power * totals[FLOOR, k]
            power_slope += power * totals[RISE, k]
    t = min(time_left / time_slope, power_left / power_slope)
    for k in range(cells.shape[2]):
        owed = totals[FLOOR, k] + max(t, 0.0) * totals[RISE, k]
        factor = owed / totals[RATE, k] if totals[RATE, k] > 0.0 else 0.0
        for f in range(len(cells)):
            cells[f, POWER, k] *= factor
            cells[f, SHARE, k] *= factor
    return t


@helper
def _meet_claims(band: Band, kind: int, rough: bool) -> float:
    """Maximise the BASE-weighted sum, or else t, with each rate at least FLOOR + t RISE.

    The multipliers say how to spread each rate over the band. The rates are then stretched to
    just what is owed and just the peak. Returns t, which is negative if the floors did not fit.
    """
    totals, peak, count = band.totals, peak_of(band), band.totals.shape[1]
    worth, cost, has_base = find_multipliers(band, kind, rough), 0.0, False
    for k in range(count):
        has_base |= totals[BASE, k] > 0.0
    for k in range(count):
        spare = totals[RATE, k] - totals[FLOOR, k]
        totals[RISE, k] = max(spare, 0.0) if has_base else totals[RISE, k]
        worth += totals[TRIED_WEIGHT, k] * spare
        cost += totals[TRIED_WEIGHT, k] * totals[RISE, k]
    # At the multipliers' prices, what is left over buys this. A search needs no more.
    t = worth / cost if cost > 0.0 else -1.0 * (worth < 0.0)
    if not rough and slot_peak_of(band) < math.inf:
        t = _stretch_time(band.cells, totals, peak)
    elif not rough:
        t = max(t, 0.0)
        for _ in range(MOST_STEPS):
            power, slope = _power_for(band, t)
            if abs(power - peak) <= 1e-11 * peak or not slope > 0.0:
                break
            t = max(t + math.log(peak / power) * power / slope, 0.1 * t)
        t = t if power <= peak * (1 + 1e-10) else -1.0
    for k in range(count):
        owed = totals[FLOOR, k] + max(t, 0.0) * totals[RISE, k]
        totals[RATE, k] = owed if rough or totals[RATE, k] > 0.0 else 0.0
    return t


@helper
def _raise_in_proportion(band: Band, kind: int, held_below: float, rough: bool) -> float:
    """Give t times the claims, but their minimums to those short at t = `held_below`."""
    users, totals = band.problem.users, band.totals
    for k in range(users.shape[1]):
        claim = users[MINIMUM if kind == MINIMUMS else WEIGHT, k]
        held = held_below * claim < users[MINIMUM, k]
        totals[BASE, k], totals[FLOOR, k] = 0.0, users[MINIMUM, k] * held
        totals[RISE, k] = claim * (not held)
    return _meet_claims(band, kind, rough)


@inlined
def _short_of_minimums(band: Band) -> int:
    short = 0
    for k in range(band.totals.shape[1]):
        short += band.totals[RATE, k] < band.problem.users[MINIMUM, k]
    return short


@helper
def band_alone(band: Band, rough: bool) -> float:
    """As in `powers`: the minimums or the largest share of them, and then the objective.

    It leaves each user's nats in RATE.
    """
    users, totals = band.problem.users, band.totals
    settled = _ROUGHLY_SETTLED if rough else _SETTLED
    count, max_min, t, huge = users.shape[1], band.problem.max_min, 0.0, 1e200
    present = 0
    for k in range(count):
        present += is_present(band, k)
    if max_min and present > 1:
        set_noises(band)
        t = _raise_in_proportion(band, FAIR, huge, rough)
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
    if not max_min:
        set_noises(band)
    will_fit = rough and fitted_last(band, BEYOND)  # if not, that shows below
    if not will_fit and _raise_in_proportion(band, MINIMUMS, huge, rough) <= 1.0 + settled:
        return worth_of(band)
    if max_min:
        for _ in range(count):  # each round holds more users at their minimums
            t = _raise_in_proportion(band, BEYOND, t, rough)
            if t < 0.0 or not _short_of_minimums(band):
                break
    else:
        for k in range(count):
            totals[BASE, k] = users[WEIGHT, k] / max(value, FAINT)
            totals[FLOOR, k], totals[RISE, k] = users[MINIMUM, k], 0.0
        t = _meet_claims(band, BEYOND, rough)
    if t < 0.0 or _short_of_minimums(band):
        _raise_in_proportion(band, MINIMUMS, huge, rough)
    return worth_of(band)
