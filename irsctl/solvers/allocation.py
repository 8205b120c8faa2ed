"""The power rules as Python calls them: for one state, and for tables of many gains at once."""

import math
from collections.abc import Callable
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import MAX_USERS, Complex, Patterns, Real, make
from irsctl.model.plan import Allocation, Objective, Subcarriers
from irsctl.solvers.band import RATE, new_band, settle
from irsctl.solvers.band_alone import allocate_band
from irsctl.solvers.compiler import helper, inlined, kernel
from irsctl.solvers.powers import (
    GAIN,
    POWER,
    SHARE,
    Problem,
    allocate,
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
    return unpacked(figures, objective.noma)


def _band_allocation(
    shapes: Real, log_scale: Real, log_noise: float, objective: Objective
) -> Allocation:
    gains = per_watt(shapes, log_scale)
    (row,), (power_w,), (share,) = band_tables(gains, objective)
    figures, shape = tuple(row.tolist()), (shapes[0].sum(axis=1) / shapes.shape[2]).tolist()
    scales = zip(shape, log_scale[0].tolist(), strict=True)
    logs = [math.log(mean) + scale if mean else -math.inf for mean, scale in scales]
    return Allocation(
        figures[VALUE] * _LN2,
        figures[POWERS],
        figures[SHARES],
        figures[RATES],
        tuple(math.exp(min(log, 500.0)) for log in logs),
        tuple((log + log_noise) * _DB_PER_NEPER for log in logs),
        None,
        Subcarriers(gains[0], power_w, share),
    )


def band_tables(gains: Real, objective: Objective) -> tuple[Real, Real, Real]:
    """Return `allocation_table` for gains (M, K, F), and watts and shares of that shape too."""
    gains, (power_w, share) = np.ascontiguousarray(gains), np.empty((2, *gains.shape))
    return _band_table(gains, packed(objective), objective.tdma, power_w, share), power_w, share


def figure_count(users: int) -> int:
    return 6 * users + 1


_FIELDS = {
    figure_count(users): itemgetter(-1, *(slice(i * users, (i + 1) * users) for i in range(6)))
    for users in range(1, MAX_USERS + 1)
}


def unpacked(figures: Real, noma: bool) -> Allocation:
    """Return what `write_figures` left."""
    flat = tuple(figures.tolist())
    value, power_w, share, rate, gain, gain_db, order = _FIELDS[len(flat)](flat)
    order = tuple(map(int, order)) if noma else None
    return make(Allocation, (value, power_w, share, rate, gain, gain_db, order, None))


def allocation_table(gains: Real, objective: Objective) -> Real:
    """The fast solver's `PowerRule`."""
    if gains.ndim == 3:
        gains, unwanted = np.ascontiguousarray(gains), np.empty((0, 0, 0))
        return _band_table(gains, packed(objective), objective.tdma, unwanted, unwanted)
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
    figures[-1] = allocate(problem, np.bool_(False))
    rank(users[GAIN], problem.order)
    for k in range(count):
        power, share, log_gain, rate = users[POWER, k], users[SHARE, k], figures[4 * count + k], 0.0
        if power > 0.0:
            noise = uncancelled(users, k) if problem.noma else 0.0
            rate = _capacity(log_gain, noise + power / share) - _capacity(log_gain, noise)
        figures[k], figures[count + k], figures[2 * count + k] = power, share, share * rate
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
    return allocate(problem, np.bool_(False))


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
                noise = share + (gain * uncancelled(users, k) if problem.noma else 0.0)
                sums[page, 1 + 3 * k] += power
                sums[page, 2 + 3 * k] += share * math.log1p(gain * power / noise) * _BITS_PER_NAT
    return sums


@kernel
def _band_table(gains: Real, objective: Real, tdma: bool, power_w: Real, share: Real) -> Real:
    """Unless they are empty, fill `power_w` and `share` too."""
    states, count, subcarriers = gains.shape
    band = new_band(new_problem(objective, count), tdma, subcarriers)
    table, cells = np.zeros((states, 1 + 3 * count)), band.cells
    for i in range(states):
        for k in range(count):
            for f in range(subcarriers):
                cells[f, GAIN, k] = gains[i, k, f]
        allocate_band(band, np.bool_(False))
        table[i, VALUE] = settle(band) * _BITS_PER_NAT
        for k in range(count):
            for f in range(subcarriers):
                watts = cells[f, POWER, k] / subcarriers
                table[i, 1 + 3 * k] += watts
                table[i, 3 + 3 * k] += cells[f, SHARE, k]
                if len(power_w):
                    power_w[i, k, f], share[i, k, f] = watts, cells[f, SHARE, k]
            table[i, 2 + 3 * k] = band.totals[RATE, k] * _BITS_PER_NAT
            table[i, 3 + 3 * k] /= subcarriers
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
