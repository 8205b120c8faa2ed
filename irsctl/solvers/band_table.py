"""A rate table over a band, where each user sends one codeword.

Water-filling gives what each row would cost each user alone, and `rate_table` chooses by that.
Under NOMA the choice is then tried on the real subcarriers. Units are as in `band`.
"""

import math

from irsctl.solvers import band as bands
from irsctl.solvers.band import Band, is_present
from irsctl.solvers.compiler import helper, inlined
from irsctl.solvers.one_user import sort_by
from irsctl.solvers.problem import (
    COLUMN,
    GAIN,
    LEAST_SINR,
    NATS,
    NEEDS,
    POWER,
    RATE,
    SHARE,
    SLOPE,
    WEIGHT,
    set_stacking,
)
from irsctl.solvers.rate_table import choose_rows
from irsctl.solvers.two_users import NO_GAIN

# The planes of `Band.spare`.
_NOISE, _LOG_NOISE, _OTHERS, _BEST_POWER, _BEST_SHARE, _KEYS = range(6)
# Rows of a user's own, beyond those that `rate_table` works in.
_DEPTH, _BEST_COLUMN, _BEST_RATE = 16, 17, 18
_MOST_SWEEPS, _MOST_CHOICES = 1000, 24
# Times the peak. Real subcarriers may need less than their model, and a search trusts a cheap one.
_FIRST_ALLOWANCE, _SURELY_FITS = 1.3, 0.5


@helper
def _price_rows(band: Band, k: int) -> None:
    """Fill a user's NEEDS, and their water levels, for the SHARE that it has of each subcarrier."""
    table, cells, top = band.problem.table, band.cells, band.problem.top
    noise, log_noise = band.spare[_NOISE, k], band.spare[_LOG_NOISE, k]
    levels, whole, log_level = NEEDS + cells.shape[2] + k, 0.0, math.inf
    for f in range(len(cells)):
        whole += cells[f, SHARE, k]
    for m in range(top if whole > 0.0 else 0, 0, -1):
        nats, last = math.log1p(table[LEAST_SINR, m]) * whole, -1.0
        while True:  # the level only falls, and leaves ever fewer subcarriers under water
            wet = logs = noises = 0.0
            for f in range(len(cells)):
                share = cells[f, SHARE, k] if log_noise[f] < log_level else 0.0
                wet, logs = wet + share, logs + share * log_noise[f]
                noises += share * noise[f]
            if wet == last:
                break
            last, log_level = wet, min((nats + logs) / wet, log_level)
        table[levels, m] = math.exp(log_level)
        table[NEEDS + k, m] = (table[levels, m] * wet - noises) / whole
    table[NEEDS + k, 0] = table[levels, 0] = 0.0
    middle = (top + 1) // 2
    band.problem.users[GAIN, k] = table[LEAST_SINR, middle] / table[NEEDS + k, middle]


@inlined
def _poured(band: Band, k: int, f: int, column: int) -> float:
    level = band.problem.table[NEEDS + band.cells.shape[2] + k, column]
    return float(max(level - band.spare[_NOISE, k, f], 0.0))


@helper
def _spread_slopes(band: Band) -> None:
    """Share each user's slope out over its subcarriers, as its power is."""
    users, cells = band.problem.users, band.cells
    for k in range(cells.shape[2]):
        column = max(int(users[COLUMN, k]), 1)
        factor = users[SLOPE, k] * users[GAIN, k] / band.problem.table[NEEDS + k, column]
        for f in range(len(cells)):
            cells[f, SLOPE, k] = factor * _poured(band, k, f, column) * band.spare[_NOISE, k, f]


@helper
def _least_nats(band: Band, place: int, floor: float, depth: float) -> tuple[float, float]:
    """Return the nats of a user's water-filling at its worst decoder, and their slope in depth."""
    order, users, noise = band.problem.order, band.problem.users, band.spare[_NOISE]
    k, least, least_slope = order[place], math.inf, 0.0
    for j in order[: place + 1]:
        nats = excess = slope = 0.0
        for f in range(noise.shape[1] if users[COLUMN, j] else 0):
            others = band.spare[_OTHERS, k, f]
            power = depth - (noise[k, f] + others - floor)
            if power > 0.0:
                heard = noise[j, f] + others
                nats, excess = bands.compound(nats, excess, power / heard)
                slope += 1.0 / (heard + power)
        if users[COLUMN, j] and nats + math.log1p(excess) < least:
            least, least_slope = nats + math.log1p(excess), slope
    return least, least_slope


@helper
def _pour_one(band: Band, place: int, most: float) -> float:
    """Water-fill a user over the others' powers until all can decode it; return how far it moved.

    That is infinite if it would take a depth beyond `most`.
    """
    problem, cells, k = band.problem, band.cells, band.problem.order[place]
    noise, others, floor = band.spare[_NOISE, k], band.spare[_OTHERS, k], math.inf
    for f in range(len(cells)):
        others[f] = 0.0
        for other in range(len(problem.order)):
            part = 1.0 if other < place else problem.residual * (other > place)
            others[f] += part * cells[f, POWER, problem.order[other]]
        floor = min(floor, noise[f] + others[f])
    sinr = problem.table[LEAST_SINR, int(problem.users[COLUMN, k])]
    before = problem.users[_DEPTH, k]
    wanted, low, high = math.log1p(sinr) * len(cells), 0.0, math.inf
    depth = max(before, sinr * floor)
    for _ in range(200):  # Newton's method, falling back on bisection
        nats, slope = _least_nats(band, place, floor, depth)
        if abs(nats - wanted) <= 1e-9 * wanted:
            break
        low, high = (depth, high) if nats < wanted else (low, depth)
        if low > most:
            return math.inf
        depth, ceiling = depth + (wanted - nats) / slope, min(high, 10 * low or high)
        if not low < depth < ceiling:
            depth = min(0.5 * (low + high), ceiling)
    for f in range(len(cells)):
        cells[f, POWER, k] = max(depth - (noise[f] + others[f] - floor), 0.0)
    problem.users[_DEPTH, k] = depth
    return float(abs(depth - before) / depth)


@inlined
def _total_power(band: Band) -> float:
    total = 0.0
    for f in range(len(band.cells)):
        for k in range(band.cells.shape[2]):
            total += band.cells[f, POWER, k]
    return total / len(band.cells)


@helper
def _pour(band: Band, rough: bool) -> float:
    """Fill NOMA's POWER for the chosen columns; return it, or infinity past the peak."""
    problem, cells = band.problem, band.cells
    for k in range(cells.shape[2]):
        problem.users[_DEPTH, k] = 0.0
        for f in range(len(cells)):
            cells[f, POWER, k] = 0.0
    for _ in range(_MOST_SWEEPS):  # a residual makes each user's need depend on all the others'
        moved = 0.0
        for place in range(cells.shape[2]):
            if problem.users[COLUMN, problem.order[place]]:
                moved = max(moved, _pour_one(band, place, problem.peak * len(cells)))
        total = _total_power(band)
        if moved == math.inf or total > problem.peak * (1.0 + 1e-13):
            break
        if moved <= (1e-3 if rough else 1e-6) or not problem.residual:
            return total
    return math.inf


@helper
def _deal_out(band: Band) -> None:
    """Give each user its SHARE of the band, on the subcarriers where it is furthest ahead."""
    users, cells, log_noise = band.problem.users, band.cells, band.spare[_LOG_NOISE]
    free, keys, ranked = band.spare[_OTHERS, 0], band.spare[_KEYS, 0], band.orders[:, 0]
    for f in range(len(cells)):
        free[f] = 1.0
    for k in range(cells.shape[2]):
        for f in range(len(cells)):
            cells[f, SHARE, k], ranked[f], keys[f] = 0.0, f, math.inf
            for j in range(k + 1, cells.shape[2]):  # those who still choose, each against its mean
                if users[SHARE, j] > 0.0:
                    keys[f] = min(keys[f], log_noise[j, f] + math.log(users[GAIN, j]))
            keys[f] = log_noise[k, f] - (keys[f] if keys[f] < math.inf else 0.0)
            keys[f] += 1e4 * (cells[f, GAIN, k] <= NO_GAIN)
        sort_by(ranked, len(cells), keys)
        wanted = users[SHARE, k] * len(cells)
        for f in ranked:
            cells[f, SHARE, k] = taken = min(free[f], wanted)
            free[f], wanted = free[f] - taken, wanted - taken


@helper
def _give_to_the_best(band: Band) -> None:
    """Give each subcarrier to the user who would make most of it, at an even power."""
    problem, cells = band.problem, band.cells
    for f in range(len(cells)):
        winner, best = -1, 0.0
        for k in range(cells.shape[2]):
            nats, cells[f, SHARE, k] = math.log1p(cells[f, GAIN, k] * problem.peak), 0.0
            own = problem.users[WEIGHT, k] * (
                min(nats, problem.table[NATS, problem.top]) + 1e-6 * nats
            )
            winner, best = (k, own) if own > best else (winner, best)
        if winner >= 0:
            cells[f, SHARE, winner] = 1.0


@helper
def _pin_shares(band: Band) -> None:
    """Take the users' shares, and their needs, from the subcarriers that they hold."""
    for k in range(band.cells.shape[2]):
        share = 0.0
        for f in range(len(band.cells)):
            share += band.cells[f, SHARE, k]
        band.problem.users[SHARE, k] = share / len(band.cells)
        _price_rows(band, k)


@helper
def _keep(band: Band, back: bool) -> None:
    """Put an allocation by, or fetch it `back`."""
    users, cells, spare = band.problem.users, band.cells, band.spare
    for k in range(cells.shape[2]):
        for own, kept in (COLUMN, _BEST_COLUMN), (RATE, _BEST_RATE):
            users[own if back else kept, k] = users[kept if back else own, k]
        for f in range(len(cells)):
            for own, kept in (POWER, _BEST_POWER), (SHARE, _BEST_SHARE):
                if back:
                    cells[f, own, k] = spare[kept, k, f]
                else:
                    spare[kept, k, f] = cells[f, own, k]


@helper
def _spend_the_rest(band: Band) -> None:
    """Raise all the powers alike, as a margin."""
    cells, total = band.cells, _total_power(band)
    for k in range(cells.shape[2] * (total > 0.0)):
        power = share = 1e-300
        for f in range(len(cells)):
            power, share = power + cells[f, POWER, k], share + cells[f, SHARE, k]
        factor = min(band.problem.peak / total, band.problem.slot_peak * share / power)
        for f in range(len(cells)):
            cells[f, POWER, k] *= factor


@helper
def _start(band: Band) -> None:
    """Price every row for every user, with the whole band."""
    cells, used = band.cells, 0.0
    for f in range(len(cells)):
        strongest = 0.0
        for k in range(cells.shape[2]):
            band.spare[_NOISE, k, f] = 1.0 / max(cells[f, GAIN, k], NO_GAIN)
            band.spare[_LOG_NOISE, k, f] = math.log(band.spare[_NOISE, k, f])
            strongest = max(strongest, cells[f, GAIN, k] * is_present(band, k))
            cells[f, SHARE, k] = 1.0
        used += strongest > NO_GAIN
    set_stacking(band.problem, max(used, 1.0) / len(cells))
    _pin_shares(band)


@inlined
def _modelled_power(band: Band) -> float:
    total = 0.0
    for k in range(band.cells.shape[2]):
        total += band.problem.users[POWER, k]
    return total


@helper
def _superpose(band: Band, rough: bool) -> float:
    """A choice that does not fit the real subcarriers is followed by the best cheaper one."""
    problem, step = band.problem, 0
    limit = _FIRST_ALLOWANCE * problem.peak
    while True:
        value, modelled = choose_rows(problem, limit, True, rough), _modelled_power(band)
        if rough and modelled <= _SURELY_FITS * problem.peak:
            return value
        total = _pour(band, rough)
        if total < math.inf:
            return value if rough else value + problem.price * (modelled - total)
        step += 1
        limit = modelled * (1.0 - 1e-9 if step <= 8 else 0.8 if step < _MOST_CHOICES else 1e-200)


@helper
def _fill_own(band: Band, k: int, pinned: bool) -> None:
    """Water-fill a user's POWER over its own part of the band."""
    users, cells, total = band.problem.users, band.cells, 1e-300
    for f in range(len(cells)):
        cells[f, SHARE, k] = cells[f, SHARE, k] if pinned else users[SHARE, k]
        cells[f, POWER, k] = cells[f, SHARE, k] * _poured(band, k, f, int(users[COLUMN, k]))
        total += cells[f, POWER, k] / len(cells)
    for f in range(len(cells)):  # at a low SINR the two sums round apart
        cells[f, POWER, k] *= users[POWER, k] / total


@helper
def _divide(band: Band) -> float:
    """Users first take turns at the whole band. OFDMA then deals the subcarriers out in those
    shares, twice more in the shares that this allows, and once to whoever is best on each.
    """
    problem, cells, best = band.problem, band.cells, -math.inf
    for attempt in range(1 if band.tdma else 5):
        if attempt == 4:
            _give_to_the_best(band)
        elif attempt:
            if attempt > 1:  # with a little in hand, as the needs will move again
                choose_rows(problem, problem.peak * (1.02 - 0.02 * attempt), False, False)
            _deal_out(band)
        if attempt:
            _pin_shares(band)
        value = choose_rows(problem, problem.peak, attempt > 0, False)
        if value > best:
            best = value
            for k in range(cells.shape[2]):
                _fill_own(band, k, attempt > 0)
            _keep(band, False)
    _keep(band, True)
    return best


@helper
def band_table_rule(band: Band, rough: bool) -> float:
    """As `rate_table.table_rule`. To a search, OFDMA is only taking turns."""
    problem = band.problem
    _start(band)
    if problem.noma:
        value = _superpose(band, rough)
    else:
        value = choose_rows(problem, problem.peak, False, True) if rough else _divide(band)
    if rough:
        _spread_slopes(band)
    elif problem.price <= 0.0:
        _spend_the_rest(band)
    for k in range(band.cells.shape[2]):
        band.totals[bands.RATE, k] = problem.users[RATE, k]
        for f in range(0 if rough else len(band.cells)):
            band.orders[f, k] = problem.order[k]
    return value
