"""The one way in to the power rules, which picks the rule and settles who is served at all.

A state that stands alone leaves out users with next to no channel, and with `drop` those whose
minimums do not fit. It makes them absent, with no weight and no minimum, and calls the rule for one
set of users after another.
"""

import math
from typing import NamedTuple

from irsctl.model.channel import Real
from irsctl.solvers.band import OWN_RATE, Band
from irsctl.solvers.band import RATE as BAND_RATE
from irsctl.solvers.band_sic import shannon_band_rule
from irsctl.solvers.band_table import band_table_rule
from irsctl.solvers.compiler import helper, inlined
from irsctl.solvers.powers import shannon_rule
from irsctl.solvers.problem import (
    ADMISSION_ROWS,
    COLUMN,
    GAIN,
    LEFT_OUT,
    MINIMUM,
    POWER,
    RATE,
    SLOPE,
    WEIGHT,
    Problem,
)
from irsctl.solvers.rate_table import table_rule
from irsctl.solvers.residual import residual_rule

_NEGLIGIBLE = 1e-10  # as an SNR, and against the strongest user
_MET = 1 - 1e-7
# Sets to try. The first is more than eight users can need.
_CALLS, _BAND_CALLS, _ROUGH_CALLS = 256, 64, 24

_OWN_WEIGHT, _OWN_MINIMUM, _MEAN_GAIN, _REACH = range(ADMISSION_ROWS, ADMISSION_ROWS + 4)
# By place in the queue of those who may be dropped: the user, and the set that outdoes it.
_QUEUE, _BETTERS = ADMISSION_ROWS + 4, ADMISSION_ROWS + 5


class _Walk(NamedTuple):
    """A walk through sets of users. A set has a bit for each place in the queue."""

    everyone: int
    trial: int
    best: int
    best_value: float
    calls: int  # left; 0 for the one that gives the answer, and -1 after it


@inlined
def _size(members: int) -> int:
    size = 0
    while members:
        members, size = members & (members - 1), size + 1
    return size


@inlined
def _has_faint(gains: Real, peak: float) -> bool:
    weakest = math.inf
    for k in range(len(gains)):
        weakest = min(weakest, gains[k])
    return weakest * peak < _NEGLIGIBLE


@helper
def _begin(problem: Problem, gains: Real, calls: int, is_flat: bool) -> _Walk:
    """Leave out the negligible, and queue up the rest, the easiest to serve first."""
    users, strongest, queued = problem.users, 0.0, 0
    for k in range(len(gains)):
        strongest = max(strongest, gains[k])
    for k in range(len(gains)):
        users[_OWN_WEIGHT, k], users[_OWN_MINIMUM, k] = users[WEIGHT, k], users[MINIMUM, k]
        is_owed = problem.max_min or users[MINIMUM, k] > 0.0
        if is_owed and gains[k] < _NEGLIGIBLE * min(strongest, 1.0 / problem.peak):
            users[WEIGHT, k] = users[MINIMUM, k] = 0.0
        elif problem.drop and users[MINIMUM, k] > 0.0:
            users[_REACH, k] = math.log1p(gains[k] * problem.peak) / users[MINIMUM, k]
            place, queued = queued, queued + 1
            while place and users[_REACH, int(users[_QUEUE, place - 1])] < users[_REACH, k]:
                users[_QUEUE, place] = users[_QUEUE, place - 1]
                place -= 1
            users[_QUEUE, place] = k
    for place in range(queued):
        k, betters = int(users[_QUEUE, place]), 0
        for earlier in range(place if is_flat else 0):
            j = int(users[_QUEUE, earlier])
            lead = (users[WEIGHT, j] - users[WEIGHT, k]) * (-1.0 if problem.max_min else 1.0)
            if gains[j] >= gains[k] and users[MINIMUM, j] <= users[MINIMUM, k] and lead >= 0.0:
                betters |= 1 << earlier
        users[_BETTERS, place] = betters
    everyone = (1 << queued) - 1
    return _Walk(everyone, everyone, 0, -1.0, calls if queued else 0)


@helper
def _following(users: Real, queued: int, chosen: int, start: int, size: int) -> int:
    """Return the next set of at least `size`, depth first, or 0 after the last.

    It adds to `chosen` from the place `start` on, or else gives the last of them up. Nobody is
    taken without those who outdo it, as swapping the two could only gain. All have been tried.
    """
    while True:
        trial = chosen
        for place in range(start, queued):
            if not int(users[_BETTERS, place]) & ~trial:
                trial |= 1 << place
                if size <= _size(trial) < queued:
                    return trial
        if not chosen:
            return 0
        while not chosen >> (start - 1):
            start -= 1
        chosen ^= 1 << (start - 1)


@helper
def _seat(users: Real, queued: int, members: int) -> bool:
    """Make the rest of the queue absent; return whether anyone at all is present."""
    for place in range(queued):
        k, seated = int(users[_QUEUE, place]), members >> place & 1
        users[WEIGHT, k] = users[_OWN_WEIGHT, k] * seated
        users[MINIMUM, k] = users[_OWN_MINIMUM, k] * seated
    weights = 0.0
    for k in range(users.shape[1]):
        weights += users[WEIGHT, k]
    return weights > 0.0


@helper
def _comparable(problem: Problem, rates: Real, value: float) -> float:
    """Under max-min the value is the sum rate, which ranks only one set's own allocations."""
    if not problem.max_min:
        return value
    worst, weights = math.inf, 0.0
    for k in range(len(rates)):
        weights += problem.users[_OWN_WEIGHT, k]
        if problem.users[WEIGHT, k] > 0.0:
            worst = min(worst, rates[k] / problem.users[WEIGHT, k])
    return worst * weights + 1e-7 * value


@helper
def _advance(problem: Problem, walk: _Walk, rates: Real, value: float) -> _Walk:
    """Take in the rule's answer, and seat the users for its next call, if there is to be one."""
    users, (everyone, trial, best, best_value, calls) = problem.users, walk
    fits, queued, following = True, _size(everyone), 0
    for k in range(len(rates)):
        fits = fits and rates[k] >= users[MINIMUM, k] * _MET
    if calls == 0 or (fits and trial == everyone):
        return _Walk(everyone, trial, trial if calls else best, best_value, -1)
    if fits:
        value = _comparable(problem, rates, value)
        if _size(trial) > _size(best) or value > best_value:
            best, best_value = trial, value
    if calls > 1:
        chosen = start = 0
        if trial != everyone:  # which is tried first of all
            while trial >> start:
                start += 1
            chosen = trial if fits else trial ^ (1 << (start - 1))
        following = _following(users, queued, chosen, start, _size(best))
    if not following:
        if best == trial:
            return _Walk(everyone, trial, best, best_value, -1)
        following, calls = best, 1
    # If nobody is left, the nearest one stands in, so that the rule still fills every row.
    while not _seat(users, queued, following):
        following = 1
    return _Walk(everyone, following, best, best_value, calls - 1)


@helper
def _finish(problem: Problem, walk: _Walk, rates: Real, value: float) -> tuple[float, float]:
    """Bring everyone back. Returns the value, and the factor that it and its slopes took."""
    users, factor = problem.users, 1.0
    for k in range(len(rates)):
        factor *= LEFT_OUT if users[WEIGHT, k] < users[_OWN_WEIGHT, k] else 1.0
    if walk.trial != walk.best:  # a faint value leads to the patterns that come nearest
        reach = users[_REACH, int(users[_QUEUE, 0])]
        value, factor = reach / (1.0 + reach), factor * LEFT_OUT
        for k in range(len(rates)):
            rates[k] = users[POWER, k] = users[COLUMN, k] = 0.0
    elif problem.drop and factor < 1.0:
        value = _comparable(problem, rates, value)
    for k in range(len(rates)):
        users[WEIGHT, k], users[MINIMUM, k] = users[_OWN_WEIGHT, k], users[_OWN_MINIMUM, k]
    return value * factor, factor


@inlined
def _narrow_rule(problem: Problem, rough: bool) -> float:
    if problem.top:
        return table_rule(problem, rough)
    if problem.residual:
        return residual_rule(problem, problem.price, problem.peak, rough)
    return shannon_rule(problem, rough)


@inlined
def _band_rule(band: Band, rough: bool) -> float:
    return band_table_rule(band, rough) if band.problem.top else shannon_band_rule(band, rough)


@helper
def allocate(problem: Problem, rough: bool) -> float:
    """Find the optimum for the gains in `problem`, and return its value.

    A `rough` answer may start from the last. Its value is good to 1e-4, which does for a search.
    """
    users, walk = problem.users, _Walk(0, 0, 0, 0.0, -1)
    if problem.price <= 0.0 and (problem.drop or _has_faint(users[GAIN], problem.peak)):
        walk = _begin(problem, users[GAIN], _ROUGH_CALLS if rough else _CALLS, True)
        rough = rough and not walk.everyone  # rough rates cannot tell who fits
    while True:
        value = _narrow_rule(problem, rough)
        if walk.calls < 0:
            return value
        walk = _advance(problem, walk, users[RATE], value)
        if walk.calls < 0:
            break
    value, factor = _finish(problem, walk, users[RATE], value)
    for k in range(users.shape[1]):
        users[SLOPE, k] *= factor
    return value


@helper
def allocate_band(band: Band, rough: bool) -> float:
    """As `allocate`, for the gains in `band`. Unless `rough`, the answer is fit to send."""
    problem, cells, walk = band.problem, band.cells, _Walk(0, 0, 0, 0.0, -1)
    if problem.price <= 0.0:
        gains = problem.users[_MEAN_GAIN]
        for k in range(len(gains)):
            total = 0.0
            for f in range(len(cells)):
                total += cells[f, GAIN, k]
            gains[k] = total / len(cells)
        if problem.drop or _has_faint(gains, problem.peak):
            walk = _begin(problem, gains, _ROUGH_CALLS if rough else _BAND_CALLS, False)
            rough = rough and not walk.everyone
    while True:
        value = _band_rule(band, rough)
        if walk.calls < 0:
            return value
        walk = _advance(problem, walk, band.totals[BAND_RATE], value)
        if walk.calls < 0:
            break
    value, factor = _finish(problem, walk, band.totals[BAND_RATE], value)
    for f in range(len(cells)):
        for k in range(cells.shape[2]):
            cells[f, SLOPE, k] *= factor
            if walk.trial != walk.best:
                cells[f, POWER, k] = cells[f, OWN_RATE, k] = 0.0
    return value
