"""The pattern that maximises |h + sum_n u_n c_n|, exactly.

For a target direction, each element takes the state that projects furthest along it. That choice
changes at finitely many directions, so sweeping through them in order meets the optimum.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.phase_states import PhaseStates
from irsctl.solvers.compiler import allocating, helper, vectorised
from irsctl.solvers.scaling import power_of

_CHANGES_PER_BUCKET = 6
_TURNS_PER_RADIAN = 0.5 / math.pi
# arctan(r) / r in turns, as a polynomial in r^2 over [0, 1], highest power first.
_ARCTAN_SERIES = tuple(
    np.polynomial.Chebyshev.interpolate(
        lambda s: np.arctan(np.sqrt(s)) / np.sqrt(s) * _TURNS_PER_RADIAN, 10, domain=(0, 1)
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .tolist()
)


class Sweep(NamedTuple):
    """Work arrays for the K changes that a sweep meets, in about K / 6 buckets."""

    changes: Complex  # (K,), what each adds to the sum
    keys: Real  # (K,), how far into the sweep it comes, from 0 to 1
    sums: Complex  # (buckets + 1,), the sum on entering each bucket, and at the end
    links: NDArray[np.int64]  # (2K + buckets,)


@allocating
def new_sweep(elements: int, phase_states: PhaseStates) -> Sweep:
    count = elements * (1 if phase_states.uniform else len(phase_states.hull))
    buckets = count // _CHANGES_PER_BUCKET + 4  # so that none turns by more than a right angle
    return Sweep(
        np.empty(count, np.complex128),
        np.empty(count, np.float64),
        np.empty(buckets + 1, np.complex128),
        np.empty(2 * count + buckets, np.int64),
    )


@vectorised
def _turns(z: complex) -> float:
    """Return the angle of z in turns, within 1e-10. Unlike atan2, a loop of these vectorises."""
    x, y = abs(z.real), abs(z.imag)
    ratio = min(x, y) / max(max(x, y), 1e-300)
    series = 0.0
    for coefficient in _ARCTAN_SERIES:
        series = series * (ratio * ratio) + coefficient
    angle = series * ratio
    angle = 0.25 - angle if y > x else angle
    angle = 0.5 - angle if z.real < 0.0 else angle
    return -angle if z.imag < 0.0 else angle


@helper
def sort_by(order: NDArray[np.int64], count: int, keys: Real) -> None:
    """Sort the first `count` indices by their keys: Shell's method, or insertion if few."""
    gap = 1
    while gap < count // 9:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, count):
            moving, place = order[i], i
            while place >= gap and keys[order[place - gap]] > keys[moving]:
                order[place] = order[place - gap]
                place -= gap
            order[place] = moving
        gap //= 3


@helper
def _best_cut(start: complex, sweep: Sweep, arc: float) -> float:
    """Return the cut that maximises |start + the changes whose keys are at most the cut|.

    Over the sweep, the changes' direction turns evenly through `arc` radians.
    """
    changes, keys, sums, links = sweep
    count, buckets = len(keys), len(sums) - 1
    # Each bucket is a linked list.
    order, earlier, latest = links[:count], links[count : 2 * count], links[2 * count :]
    for bucket in range(buckets):
        sums[bucket + 1], latest[bucket] = 0.0, -1
    for i in range(count):
        # Unsigned, which spares the test for a negative index.
        place = min(np.uint64(np.int64(keys[i] * buckets)), np.uint64(buckets - 1))
        sums[place + np.uint64(1)] += changes[i]
        earlier[i], latest[place] = latest[place], i
    sums[0], highest = start, power_of(start)
    for bucket in range(buckets):
        sums[bucket + 1] += sums[bucket]
        highest = max(highest, power_of(sums[bucket + 1]))

    # The sums trace a convex curve. Within a bucket it strays from its chord by at most
    # tan(turn / 2) / 2 of the chord's length, so few buckets can hold the best and need sorting.
    bulge, to_reach = 0.32 * arc / buckets, math.sqrt(highest) * (1.0 - 1e-14)
    best, cut = power_of(start), -1.0
    for bucket in range(buckets):
        total, chord = sums[bucket], sums[bucket + 1] - sums[bucket]
        needed = max(to_reach - bulge * (abs(chord.real) + abs(chord.imag)), 0.0)
        if max(power_of(total), power_of(sums[bucket + 1])) < needed * needed:
            continue
        size, i = np.int64(0), latest[bucket]
        while i >= 0:
            order[size], i = i, earlier[i]
            size += 1
        sort_by(order, int(size), keys)
        for step in range(size):
            total += changes[order[step]]
            key = keys[order[step]]
            if power_of(total) > best and (step + 1 == size or keys[order[step + 1]] > key):
                best, cut = power_of(total), key
    return cut


@vectorised
def _list_uniform(
    row: Complex, reflection: Complex, pattern: Patterns, changes: Complex, keys: Real
) -> complex:
    # Advancing all elements by one state only rotates their sum, so the best direction lies
    # within half a state of h, and each element changes once on the way.
    states, direct = len(reflection), _turns(row[0])
    for n in range(len(pattern)):
        position = (direct - _turns(row[n + 1])) * states
        below = np.floor(position)
        keys[n] = 1.0 - (position - below)
        pattern[n] = np.int32(below) & (states - 1)
    total: complex = row[0]
    advance = reflection[1] - 1.0
    for n in range(len(pattern)):
        term = reflection[pattern[n]] * row[n + 1]
        total += term
        changes[n] = advance * term
    return total


@vectorised
def _advance(pattern: Patterns, keys: Real, cut: float, states: int) -> None:
    for n in range(len(pattern)):
        pattern[n] = (pattern[n] + (keys[n] <= cut)) & (states - 1)


@helper
def _list_measured(
    row: Complex, phase_states: PhaseStates, corner: Patterns, changes: Complex, keys: Real
) -> complex:
    reflection, hull, handover = phase_states.reflection, phase_states.hull, phase_states.handover
    corners = len(hull)
    total: complex = row[0]
    for n in range(len(corner)):
        base = _turns(row[n + 1]) + handover[0]
        base -= np.floor(base)
        unwrapped = 0
        for j in range(corners):
            direction = base + (handover[j] - handover[0])
            unwrapped += direction < 1.0
            keys[n * corners + j] = direction if direction < 1.0 else min(direction - 1.0, base)
            edge = reflection[hull[j + 1 if j + 1 < corners else 0]] - reflection[hull[j]]
            changes[n * corners + j] = edge * row[n + 1]
        corner[n] = unwrapped if unwrapped < corners else 0
        total += reflection[hull[corner[n]]] * row[n + 1]
    return total


@helper
def align(row: Complex, phase_states: PhaseStates, sweep: Sweep, pattern: Patterns) -> None:
    """Fill `pattern`, shape (N,), with the optimum for a row (h, c_0, ...), shape (1 + N,)."""
    hull, corners, keys = phase_states.hull, len(phase_states.hull), sweep.keys
    if phase_states.uniform:
        start = _list_uniform(row, phase_states.reflection, pattern, sweep.changes, keys)
        _advance(pattern, keys, _best_cut(start, sweep, 2.0 * math.pi / corners), corners)
        return
    start = _list_measured(row, phase_states, pattern, sweep.changes, keys)
    cut = _best_cut(start, sweep, 2.0 * math.pi)
    for n in range(len(pattern)):
        corner = np.int64(pattern[n])
        for j in range(corners):
            corner += keys[n * corners + j] <= cut
        pattern[n] = hull[corner - corners if corner >= corners else corner]
