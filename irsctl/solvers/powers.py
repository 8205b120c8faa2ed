"""The best powers for given gains: maximise w0 R0 + w1 R1 - price (p0 + p1) under a peak.

Gains are |e_k|^2 / noise, per watt. Rates here are in nats, so `price` is lambda ln 2.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Real
from irsctl.solvers.compiler import helper, kernel

# Below this a channel carries nothing, and its inverse would near the end of the float range.
_NO_GAIN = 1e-250


class Terms(NamedTuple):
    """The objective of one state. `peak` is in watts and `price`, above 0, in nats per watt."""

    noma: bool
    w0: float
    w1: float
    price: float
    peak: float


# Terms as a plain tuple, which numba takes from Python far faster than a named one.
PlainTerms = tuple[bool, float, float, float, float]


class Allocation(NamedTuple):
    """Powers in watts, user 0's share under OMA, and the value's slope in each gain."""

    value: float
    p0: float
    p1: float
    share0: float
    slope0: float
    slope1: float


@helper
def _water_level(gain: float, weight: float, price: float) -> float:
    return max(weight / price - 1.0 / gain, 0.0) if gain > _NO_GAIN else 0.0


@helper
def _surplus(gain: float, weight: float, price: float, power: float) -> float:
    return weight * math.log1p(gain * power) - price * power


@helper
def _noma(g0: float, g1: float, terms: Terms) -> Allocation:
    strong_is_0 = g0 >= g1
    gs, go = (g0, g1) if strong_is_0 else (g1, g0)
    ws, wo = (terms.w0, terms.w1) if strong_is_0 else (terms.w1, terms.w0)
    price = terms.price
    total = min(max(_water_level(gs, ws, price), _water_level(go, wo, price)), terms.peak)
    ps = total
    if wo > ws and go > _NO_GAIN:
        ps = min(max((ws / go - wo / gs) / (wo - ws), 0.0), total)
    po = total - ps
    value = ws * math.log1p(gs * ps) - price * total
    slope_s = ws * ps / (1.0 + gs * ps)
    slope_o = 0.0
    if po > 0.0:
        interference = 1.0 + go * ps
        value += wo * math.log1p(go * po / interference)
        slope_o = wo * po / interference / (1.0 + go * total)
    if strong_is_0:
        return Allocation(value, ps, po, 1.0, slope_s, slope_o)
    return Allocation(value, po, ps, 1.0, slope_o, slope_s)


@helper
def _oma_at(g0: float, g1: float, terms: Terms, p0: float, p1: float, share0: float) -> Allocation:
    value = -terms.price * (p0 + p1)
    slope0 = slope1 = 0.0
    if p0 > 0.0:
        snr = g0 * p0 / share0
        value += terms.w0 * share0 * math.log1p(snr)
        slope0 = terms.w0 * p0 / (1.0 + snr)
    if p1 > 0.0:
        snr = g1 * p1 / (1.0 - share0)
        value += terms.w1 * (1.0 - share0) * math.log1p(snr)
        slope1 = terms.w1 * p1 / (1.0 + snr)
    return Allocation(value, p0, p1, share0, slope0, slope1)


@helper
def _lead_of_user_0(g0: float, g1: float, terms: Terms, price: float) -> tuple[float, float, float]:
    """Return by how much user 0 alone beats user 1 alone at a price, and both water levels."""
    level0, level1 = _water_level(g0, terms.w0, price), _water_level(g1, terms.w1, price)
    lead = _surplus(g0, terms.w0, price, level0) - _surplus(g1, terms.w1, price, level1)
    return lead, level0, level1


@helper
def _oma_shared(g0: float, g1: float, terms: Terms) -> tuple[float, float]:
    """Return user 0's share and power when the users split the peak; (0, 0) if they should not.

    They mix at the price where they tie. The levels must lie on both sides of the peak, which
    confines that price between the users' marginal values at the peak.
    """
    marginal0 = terms.w0 / (1.0 / g0 + terms.peak)
    marginal1 = terms.w1 / (1.0 / g1 + terms.peak)
    low, high = max(min(marginal0, marginal1), terms.price), max(marginal0, marginal1)
    if low >= high:
        return 0.0, 0.0
    lead, level0, level1 = _lead_of_user_0(g0, g1, terms, low)
    if lead * _lead_of_user_0(g0, g1, terms, high)[0] >= 0.0:
        return 0.0, 0.0
    price, lead_at_low = low, lead
    for _ in range(60):  # Newton's method, falling back on bisection
        newton = price + lead / (level0 - level1)
        if abs(newton - price) <= 1e-10 * price:
            break
        price = newton if low < newton < high else 0.5 * (low + high)
        lead, level0, level1 = _lead_of_user_0(g0, g1, terms, price)
        if lead * lead_at_low > 0.0:
            low = price
        else:
            high = price
    share0 = (terms.peak - level1) / (level0 - level1)
    return share0, min(share0 * level0, terms.peak)


@helper
def _oma(g0: float, g1: float, terms: Terms) -> Allocation:
    w0, w1, price, peak = terms.w0, terms.w1, terms.price, terms.peak
    level0, level1 = _water_level(g0, w0, price), _water_level(g1, w1, price)
    best = _oma_at(g0, g1, terms, min(level0, peak), 0.0, 1.0)
    other = _oma_at(g0, g1, terms, 0.0, min(level1, peak), 0.0)
    if other.value > best.value or (other.value == best.value and w1 * g1 > w0 * g0):
        best = other
    # Sharing pays only if the peak binds and the weaker user has the larger weight.
    if max(level0, level1) > peak and min(level0, level1) > 0.0 and (g0 > g1) == (w0 < w1):
        share0, p0 = _oma_shared(g0, g1, terms)
        if 0.0 < share0 < 1.0:
            shared = _oma_at(g0, g1, terms, p0, peak - p0, share0)
            if shared.value > best.value:
                best = shared
    return best


@helper
def allocate(g0: float, g1: float, terms: Terms) -> Allocation:
    """Return the optimal allocation. Under NOMA the stronger user cancels; user 0 on a tie."""
    return _noma(g0, g1, terms) if terms.noma else _oma(g0, g1, terms)


@kernel
def mean_power(gains: Real, noma: bool, w0: float, w1: float, price: float, peak: float) -> float:
    """Return the mean total power in watts that states with these gains, shape (S, 2), take."""
    terms = Terms(noma, w0, w1, price, peak)
    total = 0.0
    for i in range(len(gains)):
        allocation = allocate(gains[i, 0], gains[i, 1], terms)
        total += allocation.p0 + allocation.p1
    return total / len(gains)


# The columns of an allocation table. Rates and the value are in bit/s/Hz, powers in watts.
VALUE, POWER_0, POWER_1, RATE_0, RATE_1, SHARE_0 = range(6)
POWERS, RATES = slice(POWER_0, POWER_1 + 1), slice(RATE_0, RATE_1 + 1)
COLUMNS = 6
PAGE_STATES = 128

Indices = NDArray[np.int64]
# From gains per watt, shape (M, 2), to the best allocation for each, shape (M, COLUMNS).
PowerRule = Callable[[Real, PlainTerms], Real]

_BITS_PER_NAT = 1 / math.log(2.0)


@helper
def _add_row(g0: float, g1: float, allocation: Allocation, noma: bool, row: Real) -> None:
    value, p0, p1, share0, _, _ = allocation
    band0, band1 = (1.0, 1.0) if noma else (share0, 1.0 - share0)
    noise0 = band0 + (g0 * p1 if noma and g0 < g1 else 0.0)
    noise1 = band1 + (g1 * p0 if noma and g0 >= g1 else 0.0)
    row[VALUE] += value * _BITS_PER_NAT
    row[POWER_0] += p0
    row[POWER_1] += p1
    row[SHARE_0] += share0
    row[RATE_0] += band0 * math.log1p(g0 * p0 / noise0) * _BITS_PER_NAT if p0 > 0 else 0.0
    row[RATE_1] += band1 * math.log1p(g1 * p1 / noise1) * _BITS_PER_NAT if p1 > 0 else 0.0


@kernel
def allocation_table(gains: Real, terms: PlainTerms) -> Real:
    """The fast solver's `PowerRule`."""
    objective, table = Terms(*terms), np.zeros((len(gains), COLUMNS))
    for i in range(len(gains)):
        g0, g1 = gains[i, 0], gains[i, 1]
        _add_row(g0, g1, allocate(g0, g1, objective), objective.noma, table[i])
    return table


@kernel
def best_sums(gains: Real, bounds: Indices, terms: PlainTerms) -> Real:
    """Return the sum of the states' best allocations for each page, shape (pages, COLUMNS).

    State i chooses, as `best_rows` does, among `gains[bounds[i] : bounds[i + 1]]`.
    """
    objective, states = Terms(*terms), len(bounds) - 1
    sums = np.zeros(((states + PAGE_STATES - 1) // PAGE_STATES, COLUMNS))
    for state in range(states):
        held = bounds[state]
        best = allocate(gains[held, 0], gains[held, 1], objective)
        for row in range(held + 1, bounds[state + 1]):
            other = allocate(gains[row, 0], gains[row, 1], objective)
            if other.value * _BITS_PER_NAT > best.value * _BITS_PER_NAT:
                held, best = row, other
        _add_row(gains[held, 0], gains[held, 1], best, objective.noma, sums[state // PAGE_STATES])
    return sums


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
