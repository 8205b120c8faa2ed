"""The power rules as Python calls them: for one state, and for tables of many gains at once."""

import math
from collections.abc import Callable
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import MAX_USERS, Complex, Patterns, Real, make
from irsctl.model.plan import Allocation, Objective, Subcarriers
from irsctl.model.rates import Order, decibels
from irsctl.solvers.admission import allocate, allocate_band
from irsctl.solvers.band import OWN_RATE, RATE, new_band
from irsctl.solvers.compiler import helper, inlined, kernel
from irsctl.solvers.problem import (
    BITS,
    COLUMN,
    GAIN,
    POWER,
    SHARE,
    Problem,
    new_problem,
    packed,
    rank,
    uncancelled,
)
from irsctl.solvers.scaling import combine, per_watt, power_of, search_scale, shapes_under

# The columns of an allocation table: the value, and then three for each user. Rates and the value
# are in bit/s/Hz, powers in watts.
VALUE, POWERS, RATES, SHARES = 0, slice(1, None, 3), slice(2, None, 3), slice(3, None, 3)
PAGE_STATES = 128

Indices = NDArray[np.int64]
# From gains per watt, shape (M, K, [F]), to the best allocation for each, shape (M, 1 + 3K).
PowerRule = Callable[[Real, Objective], Real]

_LN2 = math.log(2.0)
_BITS_PER_NAT, _DB_PER_NEPER = 1 / _LN2, 10 / math.log(10.0)


def allocation_of(
    csi: Complex,
    log_scale: Real,
    log_noise: float,
    reflection: Complex,
    patterns: Patterns,
    objective: Objective,
) -> Allocation:
    """Allocate for one normalised state (1, K, [F,] 1 + N) with scales (1, K) under (1 or K, N)."""
    if csi.ndim == 4:
        shapes = shapes_under(csi, reflection, patterns[None])
        return _band_allocation(shapes, log_scale, log_noise, objective)
    figures = np.empty(figure_count(csi.shape[1]))
    _allocate(csi, log_scale, log_noise, reflection, patterns, packed(objective), figures)
    return unpacked(figures, objective)


def _band_allocation(
    shapes: Real, log_scale: Real, log_noise: float, objective: Objective
) -> Allocation:
    (row,), bands = band_tables(per_watt(shapes, log_scale), objective)
    band, radio = bands.of_state(0), objective.radio
    figures, shape = tuple(row.tolist()), (shapes[0].sum(axis=1) / shapes.shape[2]).tolist()
    scales = zip(shape, log_scale[0].tolist(), strict=True)
    logs = [math.log(mean) + scale if mean else -math.inf for mean, scale in scales]
    rate, share = figures[RATES], figures[SHARES]
    one_order = band.order is not None and radio.one_order
    if radio.mcs:
        sinr_db = tuple(decibels(band.codeword_sinr(radio.residual)).tolist())
    else:
        sinr_db = tuple(
            _flat_sinr_db(r / s) if r else -math.inf for r, s in zip(rate, share, strict=True)
        )
    return Allocation(
        figures[VALUE] * _LN2,
        figures[POWERS],
        share,
        rate,
        tuple(math.exp(min(log, 500.0)) for log in logs),
        tuple((log + log_noise) * _DB_PER_NEPER for log in logs),
        tuple(band.order[0].tolist()) if band.order is not None and one_order else None,
        band,
        sinr_db,
        radio.rows_of(rate, share) if radio.mcs else None,
    )


def _flat_sinr_db(bits: float) -> float:
    return (bits * _LN2 + math.log(-math.expm1(-bits * _LN2))) * _DB_PER_NEPER


def band_tables(gains: Real, objective: Objective) -> tuple[Real, Subcarriers]:
    """Return `allocation_table` for gains (M, K, F), and the M states' subcarriers."""
    gains, cells = np.ascontiguousarray(gains), np.empty((3, *gains.shape))
    orders = np.empty((len(gains) * objective.noma, *gains.shape[:0:-1]), np.int8)
    table = _band_table(gains, packed(objective), objective.tdma, cells, orders)
    power_w, share, rate = cells
    band = Subcarriers(gains, power_w, share, rate, orders if objective.noma else None)
    return table, band.with_rates(objective.radio) if objective.radio.mcs else band


def figure_count(users: int) -> int:
    return 7 * users + 1


_FIELDS = {
    figure_count(users): itemgetter(-1, *(slice(i * users, (i + 1) * users) for i in range(7)))
    for users in range(1, MAX_USERS + 1)
}


def unpacked(figures: Real, objective: Objective) -> Allocation:
    """Return what `write_figures` left."""
    flat, radio = tuple(figures.tolist()), objective.radio
    value, power_w, share, rate, gain, gain_db, order, sinr_db = _FIELDS[len(flat)](flat)
    order = tuple(map(int, order)) if objective.noma else None
    mcs = None
    if radio.mcs:
        mcs = radio.rows_of(rate, share)
    return make(Allocation, (value, power_w, share, rate, gain, gain_db, order, None, sinr_db, mcs))


def allocation_table(gains: Real, objective: Objective) -> Real:
    """The fast solver's `PowerRule`."""
    if gains.ndim == 3:
        unwanted = np.empty((3, 0, 0, 0)), np.empty((0, 0, 0), np.int8)
        gains = np.ascontiguousarray(gains)
        return _band_table(gains, packed(objective), objective.tdma, *unwanted)
    return _sums(gains, np.arange(len(gains) + 1), 1, packed(objective))


def best_sums(gains: Real, bounds: Indices, objective: Objective) -> Real:
    """Return the sum of the states' best allocations for each page, shape (pages, 1 + 3K).

    State i chooses, as `best_rows` does, among `gains[bounds[i] : bounds[i + 1]]`.
    """
    return _sums(gains, bounds, PAGE_STATES, packed(objective))


def mean_power(gains: Real, objective: Objective) -> float:
    """Return the mean total power in watts that states with these gains, (S, K, [F]), take."""
    if gains.ndim == 3:
        return float(allocation_table(gains, objective)[:, POWERS].sum() / len(gains))
    return _mean_power(gains, packed(objective))


@inlined
def _listed_rate(problem: Problem, user: int) -> float:
    """Return the bit/s/Hz of a user's row, which nats would not give back to the last digit."""
    return float(problem.table[BITS, int(problem.users[COLUMN, user])])


@helper
def _capacity(log_gain: float, power: float) -> float:
    """Return log2(1 + gain * power), also where the gain is beyond the float range."""
    if power <= 0.0:
        return 0.0
    log_snr = log_gain + math.log(power)
    return (max(log_snr, 0.0) + math.log1p(math.exp(-abs(log_snr)))) / _LN2


@helper
def write_figures(
    state: Complex,
    log_scale: Real,
    log_noise: float,
    reflection: Complex,
    patterns: Patterns,
    problem: Problem,
    figures: Real,
) -> None:
    """Fill `figures` with the fields of an `Allocation` that are per user, and then its value."""
    users, count = problem.users, len(state)
    for k in range(count):
        shape = power_of(combine(state[k], reflection, patterns[min(k, len(patterns) - 1)]))
        users[GAIN, k] = search_scale(log_scale, k) * shape
        figures[4 * count + k] = log_scale[k] + math.log(shape)
    figures[-1] = allocate(problem, False)
    rank(users[GAIN], problem.order)
    for k in range(count):
        power, share, log_gain, rate = users[POWER, k], users[SHARE, k], figures[4 * count + k], 0.0
        log_sinr = -math.inf
        if power > 0.0:
            noise = uncancelled(users, k, problem.residual) if problem.noma else 0.0
            floor = _capacity(log_gain, noise)
            rate = share * (_capacity(log_gain, noise + power / share) - floor)
            log_sinr = log_gain + math.log(power / share) - floor * _LN2
        figures[k], figures[count + k] = power, share
        figures[2 * count + k] = share * _listed_rate(problem, k) if problem.top else rate
        figures[6 * count + k] = log_sinr * _DB_PER_NEPER
        figures[3 * count + k] = users[GAIN, k]
        figures[4 * count + k] = (log_gain + log_noise) * _DB_PER_NEPER
        figures[5 * count + k] = problem.order[count - 1 - k]


@kernel
def _allocate(
    csi: Complex,
    log_scale: Real,
    log_noise: float,
    reflection: Complex,
    patterns: Patterns,
    objective: Real,
    figures: Real,
) -> None:
    problem = new_problem(objective, csi.shape[1])
    write_figures(csi[0], log_scale[0], log_noise, reflection, patterns, problem, figures)


@inlined
def _allocate_row(problem: Problem, gains: Real, row: int) -> float:
    for k in range(gains.shape[1]):
        problem.users[GAIN, k] = gains[row, k]
    return allocate(problem, False)


@kernel
def _sums(gains: Real, bounds: Indices, page_states: int, objective: Real) -> Real:
    count, states = gains.shape[1], len(bounds) - 1
    problem = new_problem(objective, count)
    users = problem.users
    sums = np.zeros(((states + page_states - 1) // page_states, 1 + 3 * count))
    for state in range(states):
        best, best_value = bounds[state], -math.inf
        for row in range(bounds[state], bounds[state + 1]):
            value = _allocate_row(problem, gains, row) * _BITS_PER_NAT
            if value > best_value:
                best, best_value = row, value
        if best != bounds[state + 1] - 1:
            _allocate_row(problem, gains, best)
        page = state // page_states
        sums[page, VALUE] += best_value
        for k in range(count):
            gain, power, share = users[GAIN, k], users[POWER, k], users[SHARE, k]
            sums[page, 3 + 3 * k] += share
            if power > 0.0:
                sums[page, 1 + 3 * k] += power
                if problem.top:
                    sums[page, 2 + 3 * k] += share * _listed_rate(problem, k)
                    continue
                others = uncancelled(users, k, problem.residual) if problem.noma else 0.0
                noise = share + gain * others
                sums[page, 2 + 3 * k] += share * math.log1p(gain * power / noise) * _BITS_PER_NAT
    return sums


@kernel
def _band_table(gains: Real, objective: Real, tdma: bool, found: Real, orders: Order) -> Real:
    """Unless they are empty, fill `found` with watts, shares and rates, and the `orders`."""
    states, count, subcarriers = gains.shape
    band = new_band(new_problem(objective, count), tdma, subcarriers)
    table, cells = np.zeros((states, 1 + 3 * count)), band.cells
    for i in range(states):
        for k in range(count):
            for f in range(subcarriers):
                cells[f, GAIN, k] = gains[i, k, f]
        table[i, VALUE] = allocate_band(band, False) * _BITS_PER_NAT
        for k in range(count):
            for f in range(subcarriers):
                watts = cells[f, POWER, k] / subcarriers
                table[i, 1 + 3 * k] += watts
                table[i, 3 + 3 * k] += cells[f, SHARE, k]
                if found.shape[1]:
                    found[0, i, k, f], found[1, i, k, f] = watts, cells[f, SHARE, k]
                    found[2, i, k, f] = cells[f, OWN_RATE, k] * _BITS_PER_NAT
                if len(orders):
                    orders[i, f, k] = band.orders[f, count - 1 - k]
            table[i, 2 + 3 * k] = band.totals[RATE, k] * _BITS_PER_NAT
            table[i, 3 + 3 * k] /= subcarriers
            if band.problem.top:
                table[i, 2 + 3 * k] = table[i, 3 + 3 * k] * _listed_rate(band.problem, k)
    return table


@kernel
def _mean_power(gains: Real, objective: Real) -> float:
    problem, total = new_problem(objective, gains.shape[1]), 0.0
    for row in range(len(gains)):
        _allocate_row(problem, gains, row)
        power = 0.0
        for k in range(gains.shape[1]):
            power += problem.users[POWER, k]
        total += power
    return total / len(gains)


@kernel
def best_rows(table: Real, owner: Indices, owners: int) -> Indices:
    """Return each owner's row of the highest value; the first of them on a tie."""
    best = np.empty(owners, np.int64)
    for i in range(owners):
        best[i] = -1
    for row in range(len(table)):
        held = best[owner[row]]
        if held < 0 or table[row, VALUE] > table[held, VALUE]:
            best[owner[row]] = row
    return best
