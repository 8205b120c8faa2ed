"""An `Objective` as the kernels take it.

Gains are |e_k|^2 / noise, per watt, and a user's *noise* is the inverse of its gain. Rates are in
nats. Each rule also gives the value's slope in every gain, which steers the search for a pattern.
"""

import functools
import math
import struct
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import MAX_USERS, Real
from irsctl.model.plan import Objective, Radio
from irsctl.solvers.compiler import allocating, helper, inlined

# The rows of a problem's `users`. The caller fills GAIN, and a rule POWER, SHARE and SLOPE. With a
# rate table, a residual or no price, it fills RATE too, and with a table its COLUMN there. The rows
# from OWN_ROWS on are the rule's.
WEIGHT, MINIMUM, GAIN, POWER, SHARE, SLOPE, RATE, COLUMN, OWN_ROWS = range(9)
# These outlast a rule: the last log rent under OMA, and the first of the rows for `admission`.
RENT, ADMISSION_ROWS, _ROWS = 19, 20, 26
# The rows of `table`. Column 0 stands for sending nothing, and column m for `mcs[m - 1]`.
# NEXT is the column that then gives most for its power. `set_stacking` fills the three after it.
LEAST_SINR, NATS, BITS, NEXT, HEARD, PART, GROWTH, BEAM = range(8)
# After the BEAM's rows, each user has one for the power that each column would take it alone, and
# two to work in.
NEEDS = BEAM + 7
_BEAM_WIDTH = 1100  # every choice for two users among 32 rows

# The value shrinks by this for each user who is left out, so no pattern gains by losing one.
LEFT_OUT = 1e-15
# So that rounding leaves a rate above its minimum, not below.
NATS_TO_AIM_AT = math.log(2.0) * (1 + 1e-8)
_SINR_TO_AIM_AT = 1 + 1e-5  # CSI may have travelled in single precision
_DOUBLES = [struct.Struct(f"{count}d") for count in range(5 + 2 * MAX_USERS)]


class Problem(NamedTuple):
    """Named as in `Objective` and `Radio`, with room to work in."""

    noma: bool
    max_min: bool
    price: float
    peak: float
    users: Real  # (_ROWS, K)
    order: NDArray[np.int64]  # (K,), the strongest first, after `rank`
    drop: bool
    one_order: bool
    residual: float
    slot_peak: float
    top: int  # the table's last column; 0 if there is none
    table: Real  # to be left alone if there is none


def packed(objective: Objective) -> Real:
    """Return an objective as one array, which a kernel takes far faster than a named tuple."""
    array = _blank(len(objective.weights), objective.radio).copy()
    pack_into(array, objective)
    return array


@functools.lru_cache(maxsize=64)
def _blank(users: int, radio: Radio) -> Real:
    mcs, *limits = radio
    rows = (figure for row in mcs for figure in row)
    return np.array([*[0.0] * (4 + 2 * users), *limits, *rows, len(mcs)], np.float64)


def pack_into(array: Real, objective: Objective) -> None:
    """Change what `packed` gave for the same radio. Minimums count only where there is no price."""
    noma, weights, price, peak_w, min_rates, max_min, _, _ = objective
    layout = _DOUBLES[4 + len(weights) + len(min_rates)]
    layout.pack_into(array.data, 0, noma, max_min, price, peak_w, *weights, *min_rates)


@allocating
def new_problem(objective: Real, count: int) -> Problem:
    """Unpack an objective for `count` users."""
    radio, top = 4 + 2 * count, int(objective[-1])
    if len(objective) != radio + 5 + 2 * top:
        raise ValueError("the objective is for another number of users")
    users, order = np.empty((_ROWS, count), np.float64), np.empty(count, np.int64)
    for k in range(count):
        users[WEIGHT, k] = objective[4 + k]
        users[MINIMUM, k] = objective[4 + count + k] * NATS_TO_AIM_AT
    users[RENT, 0] = math.nan
    table = np.empty((NEEDS + 3 * count, _BEAM_WIDTH), np.float64) if top else users
    noma, max_min, price, peak = objective[0] > 0, objective[1] > 0, objective[2], objective[3]
    residual, slot_peak = objective[radio] if noma and count > 1 else 0.0, objective[radio + 1]
    drop, one_order = objective[radio + 2] > 0, noma and objective[radio + 3] > 0
    problem = Problem(
        noma, max_min, price, peak, users, order, drop, one_order, residual, slot_peak, top, table
    )
    if top:
        table[LEAST_SINR, 0] = table[NATS, 0] = table[BITS, 0] = 0.0
        for m in range(1, top + 1):
            table[LEAST_SINR, m] = 10.0 ** (objective[radio + 2 + 2 * m] / 10) * _SINR_TO_AIM_AT
            table[BITS, m] = objective[radio + 3 + 2 * m]
            table[NATS, m] = table[BITS, m] * math.log(2.0)
        for m in range(top - 1, -1, -1):  # along the table's concave hull
            n = m + 1
            while n < top and _yield(table, m, n) < _yield(table, n, int(table[NEXT, n])):
                n = int(table[NEXT, n])
            table[NEXT, m] = n
        set_stacking(problem, 1.0)
    return problem


@inlined
def as_ideal(problem: Problem, noma: bool) -> Problem:
    """Return the same problem with no residual, under NOMA or under OMA."""
    return Problem(noma, *problem[1:8], 0.0, *problem[9:])


@inlined
def _yield(table: Real, low: int, high: int) -> float:
    more = table[LEAST_SINR, high] - table[LEAST_SINR, low]
    return float((table[NATS, high] - table[NATS, low]) / more)


@helper
def set_stacking(problem: Problem, used: float) -> None:
    """Work out how signals stack under NOMA, if this share of the band can be `used`.

    A column needs HEARD watts for each watt of interference. In `residual.least_power` its own
    need counts by PART, and it multiplies the power of the stronger users by GROWTH.
    """
    table, residual = problem.table, problem.residual
    for m in range(problem.top + 1):
        sinr = table[LEAST_SINR, m] * problem.noma
        if used < 1.0:
            sinr = math.expm1(min(math.log1p(sinr) / used, 40.0))
        table[HEARD, m], table[PART, m] = sinr, (1.0 - residual) / (1.0 + residual * sinr)
        table[GROWTH, m] = 1.0 + table[PART, m] * sinr


@helper
def rank(gains: Real, order: NDArray[np.int64]) -> None:
    """Fill `order` with the strongest user first, and on a tie the lower number."""
    for k in range(len(order)):
        place = k
        while place and gains[order[place - 1]] < gains[k]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = k


@inlined
def uncancelled(users: Real, user: int, residual: float) -> float:
    """Return the power that interferes with a user under NOMA: that of those who `rank` higher,
    and a `residual` share of the others'.
    """
    total, own = 0.0, users[GAIN, user]
    for k in range(users.shape[1]):
        if users[GAIN, k] > own or (users[GAIN, k] == own and k < user):
            total += users[POWER, k]
        elif residual > 0.0 and k != user:
            total += residual * users[POWER, k]
    return total
