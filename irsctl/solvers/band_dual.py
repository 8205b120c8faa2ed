"""The multipliers at which a band gives every user its claim: FLOOR + t RISE.

A barrier method minimises the dual function, with ties softened. A search does that for every
pattern, so this works on LANES64 subcarriers at once. Units are as in `band`.
"""

import math

from irsctl.model.channel import Real
from irsctl.solvers.band import (
    BASE,
    BED,
    DEPTH,
    FLOOR,
    MOST_STEPS,
    NOISE,
    RATE,
    RISE,
    SINR,
    TRIED_WEIGHT,
    Band,
    find_depths,
    is_present,
    peak_of,
    slot_peak_of,
)
from irsctl.solvers.compiler import (
    LANES64,
    decay64,
    helper,
    if_above,
    inlined,
    load64,
    log64,
    spread64,
    store64,
    total,
)
from irsctl.solvers.problem import GAIN, POWER, SHARE, SLOPE
from irsctl.solvers.two_users import NO_GAIN

# The kinds of claim: in proportion to the weights, to the minimums, or beyond the minimums.
FAIR, MINIMUMS, BEYOND = range(3)
# The rows of `newton`, whose columns are the users' multipliers and then the price. A user's reach
# is its rate if it were alone on a flat band. From _KEPT on are the last answers of each kind.
_POINT, _START, _GRADIENT, _STEP, _REACH, _IS_COARSE, _KEPT = range(7)
# The rows of `spectra`. Nats and power are what a user has while it holds a subcarrier, and _WET
# is whether they follow the price. Under TDMA, the means of those three lie _MEANS rows further on.
_NOISE, _SHARE, _MEAN_POWER, _SHARED_NATS, _NATS, _POURED, _WET = range(7)
_MEANS = 3
# Under NOMA, where a user's layer begins and ends, and whose comes next.
_BOTTOM, _TOP, _HEIR = _SHARE, _POURED, _WET
# For `set_noises` alone.
_GAIN, _PLACE, _TRUE_NOISE = _SHARE, _POURED, _WET

_LEAST_SNR = 1e-5  # below it, rates are shared out as if a user had this much
_LEAST_GAP = 1e-4  # between two users' noises under NOMA, so that a tie is split smoothly
_FIRST_BARRIER, _BARRIER_STEP, _LAST_BARRIER = 0.03, 8.0, 1e-6
# Where rough answers stop, and coarse ones. A barrier pushes rates away from their minimums, and so
# misleads a search sooner where those count.
_ROUGH_FAIR, _COARSE_FAIR, _ROUGH_BARRIER, _COARSE_BARRIER = 2e-3, 0.1, 3e-4, 3e-3


@inlined
def set_coarse(band: Band, is_coarse: bool) -> None:
    """Let rough answers be rougher still. Their values then compare only with each other."""
    band.newton[_IS_COARSE, 0] = is_coarse


@inlined
def fitted_last(band: Band, kind: int) -> bool:
    return bool(0.0 < band.newton[_KEPT + kind, -1] < math.inf)


@helper
def set_noises(band: Band) -> None:
    """Take in the gains. Fills the cells' NOISE, the `orders`, and what `find_depths` does."""
    cells, spectra, peak = band.cells, band.spectra, peak_of(band)
    count, width, least = spectra.shape[1], spectra.shape[2], 1e-100 / peak
    for k in range(count):
        strongest, whole = 0.0, spread64(0.0)
        store64(spectra, (_GAIN, k, width - LANES64), whole)
        for f in range(len(cells)):
            spectra[_GAIN, k, f], strongest = cells[f, GAIN, k], max(strongest, cells[f, GAIN, k])
        for f in range(0 if strongest > NO_GAIN else len(cells)):
            spectra[_GAIN, k, f] = NO_GAIN
        boost = max(_LEAST_SNR / (peak * max(strongest, NO_GAIN)), 1.0) * is_present(band, k)
        for f in range(0, width, LANES64):
            gain = load64(spectra, (_GAIN, k, f)) * boost
            gain = if_above(gain, least, gain, least)
            place, whole = spread64(0.0), whole + gain
            for j in range(k if band.problem.noma else 0):
                is_ahead = if_above(gain, load64(spectra, (_GAIN, j, f)), 1.0, 0.0)
                store64(spectra, (_PLACE, j, f), load64(spectra, (_PLACE, j, f)) + is_ahead)
                place = place - is_ahead
            store64(spectra, (_GAIN, k, f), gain)
            store64(spectra, (_PLACE, k, f), place + k)
            store64(spectra, (_TRUE_NOISE, k, f), spread64(1.0) / gain)
        band.newton[_REACH, k] = math.log1p(total(whole) * peak / len(cells))
    for k in range(count):
        for f in range(0, width, LANES64):
            noise, place = load64(spectra, (_TRUE_NOISE, k, f)), load64(spectra, (_PLACE, k, f))
            for j in range(count if band.problem.noma else 0):
                behind = place - load64(spectra, (_PLACE, j, f))
                floor = load64(spectra, (_TRUE_NOISE, j, f)) * (behind * _LEAST_GAP + 1.0)
                noise = if_above(behind, 0.0, if_above(floor, noise, floor, noise), noise)
            store64(spectra, (_NOISE, k, f), noise)
        bed = math.inf
        for f in range(len(cells)):
            cells[f, NOISE, k], bed = spectra[_NOISE, k, f], min(bed, spectra[_NOISE, k, f])
            band.orders[f, int(spectra[_PLACE, k, f])] = k
        band.totals[BED, k] = bed
    find_depths(cells, band.totals, slot_peak_of(band))


@inlined
def _bend(hessian: Real, i: int, j: int, slope_i: float, slope_j: float, ease: float) -> None:
    """Add the curvature of a boundary that moves between variables i and j."""
    hessian[i, i] += ease * slope_i * slope_i
    hessian[j, j] += ease * slope_j * slope_j
    hessian[max(i, j), min(i, j)] -= ease * slope_i * slope_j


@helper
def _superpose(spectra: Real, totals: Real, hessian: Real, level: float) -> tuple[float, float]:
    """Return the sums of the surplus and the power under NOMA, and fill in RATE and the Hessian.

    A user's layer lies above where it overtakes all of lower weight, and below where any of higher
    weight overtakes it. Each boundary between the same two bends the surplus alike.
    """
    weight, count, width, zero = (
        totals[TRIED_WEIGHT],
        spectra.shape[1],
        spectra.shape[2],
        spread64(0.0),
    )
    for k in range(count):
        for f in range(0, width, LANES64):
            store64(spectra, (_BOTTOM, k, f), zero)
            store64(
                spectra, (_TOP, k, f), spread64(weight[k] * level) - load64(spectra, (_NOISE, k, f))
            )
            store64(spectra, (_HEIR, k, f), spread64(count))
    for i in range(count):
        for other in range(i):
            k, j = (other, i) if weight[other] <= weight[i] else (i, other)
            reach = weight[k] / max(weight[j] - weight[k], 1e-14 * weight[k], 1e-300)
            for f in range(0, width, LANES64):
                noise, top = load64(spectra, (_NOISE, k, f)), load64(spectra, (_TOP, k, f))
                tie = (load64(spectra, (_NOISE, j, f)) - noise) * reach - noise
                heir, bottom = load64(spectra, (_HEIR, k, f)), load64(spectra, (_BOTTOM, j, f))
                store64(spectra, (_HEIR, k, f), if_above(top, tie, j, heir))
                store64(spectra, (_TOP, k, f), if_above(top, tie, tie, top))
                store64(spectra, (_BOTTOM, j, f), if_above(tie, bottom, tie, bottom))
    worth, power = 0.0, zero
    for k in range(count):
        rate = zero
        for f in range(0, width, LANES64):
            bottom = load64(spectra, (_BOTTOM, k, f))
            poured = load64(spectra, (_TOP, k, f)) - bottom
            poured = if_above(poured, 0.0, poured, 0.0)
            nats = log64(poured / (load64(spectra, (_NOISE, k, f)) + bottom) + 1.0)
            store64(
                spectra, (_HEIR, k, f), if_above(poured, 0.0, load64(spectra, (_HEIR, k, f)), -1.0)
            )
            store64(spectra, (_POURED, k, f), poured)
            store64(spectra, (_NATS, k, f), nats)
            rate, power = rate + nats, power + poured
        totals[RATE, k] = total(rate)
        worth += weight[k] * totals[RATE, k]
        for j in range(count + 1):
            if j == k or (j < count and weight[j] < weight[k]):
                continue
            borders = zero
            for f in range(0, width, LANES64):
                away = load64(spectra, (_HEIR, k, f)) - j
                borders = borders + if_above(away * away, 0.5, 0.0, 1.0)
            ease, slope = total(borders) * weight[k], level
            if ease > 0.0:
                if j < count:
                    ease *= weight[j] / max(weight[j] - weight[k], 1e-14 * weight[k])
                    slope = 1.0 / weight[j]
                _bend(hessian, k, j, 1.0 / weight[k], slope, ease)
    return worth - total(power) / level, total(power)


@helper
def _fill_water(spectra: Real, totals: Real, level: float, subcarriers: int) -> None:
    """Give each user every subcarrier, up to its own water level."""
    for k in range(spectra.shape[1]):
        wanted, most = totals[TRIED_WEIGHT, k] * level, totals[BED, k] + totals[DEPTH, k]
        water, is_free = spread64(min(wanted, most)), 1.0 * (wanted <= most)
        rate = power = flooded = spread64(0.0)
        for f in range(0, spectra.shape[2], LANES64):
            noise = load64(spectra, (_NOISE, k, f))
            poured, wet = (
                if_above(water, noise, water - noise, 0.0),
                if_above(water, noise, is_free, 0.0),
            )
            nats = log64(poured / noise + 1.0)
            store64(spectra, (_NATS, k, f), nats)
            store64(spectra, (_POURED, k, f), poured)
            store64(spectra, (_WET, k, f), wet)
            rate, power, flooded = rate + nats, power + poured, flooded + wet
        store64(spectra, (_NATS + _MEANS, k, 0), spread64(total(rate) / subcarriers))
        store64(spectra, (_POURED + _MEANS, k, 0), spread64(total(power) / subcarriers))
        store64(spectra, (_WET + _MEANS, k, 0), spread64(total(flooded) / subcarriers))


@helper
def _share_out(
    spectra: Real, totals: Real, hessian: Real, level: float, softness: float, tdma: bool
) -> tuple[float, float]:
    """As `_superpose` under OMA, by a soft maximum. Under TDMA, every lane is the whole band."""
    weight, count, zero = totals[TRIED_WEIGHT], spectra.shape[1], spread64(0.0)
    width, row = (LANES64, _MEANS) if tdma else (spectra.shape[2], 0)
    price, hardness, surplus, power, scatter = 1.0 / level, 1.0 / softness, zero, zero, zero
    for f in range(0, width, LANES64):
        best = whole = mean = zero
        for k in range(count):
            own = load64(spectra, (_NATS + row, k, f)) * weight[k] - (weight[k] <= 0.0) * 1e3
            own = own - load64(spectra, (_POURED + row, k, f)) * price
            store64(spectra, (_SHARE, k, f), own)
            best = if_above(own, best, own, best)
        for k in range(count):
            part = decay64((load64(spectra, (_SHARE, k, f)) - best) * hardness)
            store64(spectra, (_SHARE, k, f), part)
            whole, mean = whole + part, mean + part * load64(spectra, (_POURED + row, k, f))
        factor = spread64(1.0) / whole
        for k in range(count):
            store64(spectra, (_SHARE, k, f), load64(spectra, (_SHARE, k, f)) * factor)
        store64(spectra, (_MEAN_POWER, 0, f), mean * factor)
        surplus, power = surplus + best + log64(whole) * softness, power + mean * factor
    for k in range(count):
        rate = wet = alone = across = zero
        for f in range(0, width, LANES64):
            share, nats = load64(spectra, (_SHARE, k, f)), load64(spectra, (_NATS + row, k, f))
            more = load64(spectra, (_POURED + row, k, f)) - load64(spectra, (_MEAN_POWER, 0, f))
            shared = share * nats
            store64(spectra, (_SHARED_NATS, k, f), shared)
            rate, wet = rate + shared, wet + share * load64(spectra, (_WET + row, k, f))
            alone, across = alone + shared * (nats - shared), across + shared * more
            scatter = scatter + share * more * more
        totals[RATE, k] = total(rate)
        if weight[k] > 0.0:
            _bend(hessian, k, count, 1.0 / weight[k], level, total(wet) * weight[k])
        hessian[k, k] += total(alone) * hardness
        hessian[count, k] -= total(across) * hardness
        for j in range(k):
            both = zero
            for f in range(0, width, LANES64):
                both = both + load64(spectra, (_SHARED_NATS, k, f)) * load64(
                    spectra, (_SHARED_NATS, j, f)
                )
            hessian[k, j] -= total(both) * hardness
    hessian[count, count] += total(scatter) * hardness
    return total(surplus), total(power)


@helper
def _dual(band: Band, barrier: float) -> tuple[float, float]:
    """Return the smoothed dual function at _POINT, or -inf if the floors cannot fit, and the power.

    It fills in both derivatives, which unlike the value include the barrier.
    """
    totals, hessian, spectra, peak = band.totals, band.hessian, band.spectra, peak_of(band)
    point, gradient, count = band.newton[_POINT], band.newton[_GRADIENT], totals.shape[1]
    claim, level, mean = 0.0, 1.0 / point[count], 1.0 / len(band.cells)
    for k in range(count):
        totals[TRIED_WEIGHT, k] = totals[BASE, k] + point[k]
        claim += totals[RISE, k] * point[k]
    for i in range(count + 1):
        for j in range(i + 1):
            hessian[i, j] = 0.0
    if band.problem.noma:
        value, power = _superpose(spectra, totals, hessian, level)
    else:
        _fill_water(spectra, totals, level, len(band.cells))
        value, power = _share_out(spectra, totals, hessian, level, barrier, band.tdma)
        mean = 1.0 / LANES64 if band.tdma else mean
    # The log of the claim fixes the multipliers' common scale, which is otherwise free.
    t, power = 1.0 / claim if claim > 0.0 else 0.0, power * mean
    value = value * mean + point[count] * peak
    for i in range(count + 1):
        rise, slack = 0.0, peak - power
        if i < count:
            totals[RATE, i] *= mean
            rise = t * totals[RISE, i]
            slack = totals[RATE, i] - totals[FLOOR, i] - rise
            value -= totals[TRIED_WEIGHT, i] * totals[FLOOR, i]
        # From here on, each variable is in units of itself.
        gradient[i] = slack * point[i] - barrier * (point[i] > 0.0)
        for j in range(i + 1):
            among = rise * t * totals[RISE, j] if i < count else 0.0
            hessian[i, j] = (hessian[i, j] * mean + among) * point[i] * point[j]
        hessian[i, i] += barrier
    if value < 0.0:  # it bounds what is left after the floors
        return -math.inf, power
    return value + (math.log(t) if t > 0.0 else 0.0), power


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
                hessian[i, j] = rest * hessian[j, j]
                step[i] -= hessian[i, j] * step[j]
            else:
                hessian[i, i] = 1.0 / math.sqrt(max(rest, least, 1e-15 * hessian[i, i]))
        step[i] *= hessian[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            step[i] -= hessian[j, i] * step[j]
        step[i] *= hessian[i, i]


@helper
def _minimise(
    band: Band, barrier: float, last: float, rough: bool, is_warm: bool
) -> tuple[float, bool]:
    """Follow the minimum of `_dual` from one barrier down to the `last`.

    It has sharp bends, so each step is cut back by bisection on its slope. Returns the power, and
    whether the floors fit.
    """
    point, start = band.newton[_POINT], band.newton[_START]
    gradient, step = band.newton[_GRADIENT], band.newton[_STEP]
    before = length = first_slope = low = high = 0.0
    # Where many users have one channel, a step may get past only one bend.
    steps, attempts, most_steps = 0, 0, MOST_STEPS * (1 if rough else 30)
    for i in range(len(step)):
        step[i] = 0.0
    while True:
        value, power = _dual(band, barrier)
        if value == -math.inf:
            return power, False
        largest, slope, growth = 0.0, 0.0, 1.0
        for i in range(len(point)):
            largest = max(largest, abs(gradient[i]))
            slope += gradient[i] * step[i] / (1.0 + length * step[i])
            growth *= 1.0 + length * step[i]
        if is_warm:  # the further off it is, the softer it must begin
            is_warm = False
            if barrier < min(0.1 * largest, _COARSE_FAIR):
                barrier = min(0.1 * largest, _COARSE_FAIR)
                continue
        is_lower = value - barrier * math.log(growth) <= before + 1e-12 * (1 + abs(before))
        is_far = not (is_lower and slope <= -0.5 * first_slope)
        is_near = attempts > 1 and slope < 0.5 * first_slope
        if 0 < attempts < MOST_STEPS and (is_far or is_near):
            low, high = (low, length) if is_far else (length, high)
            length, attempts = 0.5 * (low + high), attempts + 1
        else:
            _newton_step(band.hessian, gradient, barrier, step)
            before, first_slope, low, high, steps = value, 0.0, 0.0, 1.0, steps + 1
            for i in range(len(point)):
                start[i] = point[i]
                first_slope += gradient[i] * step[i]
                high = min(high, 0.9 / -step[i]) if step[i] < 0.0 else high
            # Too many attempts mean that a bend is finer than rounding.
            is_stuck = attempts == MOST_STEPS or steps > most_steps or not first_slope < 0.0
            if is_stuck or largest <= barrier * (1.0 if rough else 0.5):
                if barrier <= last:
                    return power, True
                barrier, steps, attempts = max(barrier / _BARRIER_STEP, last), 0, 0
                continue
            length, attempts = high, 1
        for i in range(len(point)):
            point[i] = start[i] * (1.0 + length * step[i])


@helper
def find_multipliers(band: Band, kind: int, rough: bool) -> float:
    """Maximise the BASE-weighted sum, or else t, after `set_noises`.

    It fills in RATE and the cells, with nats in SINR, and returns the worth of the power left over.
    A `rough` answer starts from the last of its `kind`.
    """
    cells, totals, spectra, peak = band.cells, band.totals, band.spectra, peak_of(band)
    point, kept, count = band.newton[_POINT], band.newton[_KEPT + kind], totals.shape[1]
    reach, price = band.newton[_REACH], 0.3 / peak
    is_warm = bool(rough) and fitted_last(band, kind)
    for k in range(count):
        price = max(price, 2.0 * totals[BASE, k] / (totals[BED, k] + peak))
        is_warm &= (kept[k] > 0.0) == (totals[FLOOR, k] + totals[RISE, k] > 0.0)
    for k in range(count):
        is_owed = totals[FLOOR, k] + totals[RISE, k] > 0.0
        cold = (price * (totals[BED, k] + peak) - totals[BASE, k]) * is_owed
        point[k] = kept[k] / reach[k] if is_warm else cold
    point[count] = kept[count] if is_warm else price
    last = _ROUGH_FAIR if kind == FAIR else _ROUGH_BARRIER
    if band.newton[_IS_COARSE, 0]:
        last = _COARSE_FAIR if kind == FAIR else _COARSE_BARRIER
    last = last if rough else _LAST_BARRIER
    power, fits = _minimise(
        band, last if is_warm else max(last, _FIRST_BARRIER), last, rough, is_warm
    )
    for k in range(count):
        kept[k] = point[k] * reach[k]
    kept[count] = point[count] * fits
    for k in range(count):
        for f in range(len(cells)):
            noise, poured = spectra[_NOISE, k, f], spectra[_POURED, k, f]
            share, floor = spectra[_SHARE, k, 0 if band.tdma else f], noise
            if band.problem.noma:
                share, floor = 1.0, noise + spectra[_BOTTOM, k, f]
            cells[f, SHARE, k], cells[f, POWER, k] = share, share * poured
            cells[f, SINR, k] = spectra[_NATS, k, f]
            worth = totals[TRIED_WEIGHT, k] * share * poured
            cells[f, SLOPE, k] = worth * (noise / floor) * (noise / (floor + poured))
    return float(point[count] * (peak - power))
