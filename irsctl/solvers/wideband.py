"""Patterns for a band of F subcarriers.

A user's F rows of coefficients are mixes of a few: one for each delay tap. The search projects
onto those few, as the narrowband one does onto users. docs/method.md explains it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.phase_states import PhaseStates
from irsctl.model.plan import Objective
from irsctl.solvers.admission import allocate_band
from irsctl.solvers.band import Band, new_band
from irsctl.solvers.band_dual import set_coarse
from irsctl.solvers.compiler import (
    LANES,
    LaneArray,
    allocating,
    helper,
    inlined,
    kernel,
    load,
    spread,
    store,
    total,
    vectorised,
)
from irsctl.solvers.one_user import align, new_sweep
from irsctl.solvers.problem import GAIN, MINIMUM, SLOPE, Problem, new_problem, packed
from irsctl.solvers.projection import (
    Block,
    aim_along,
    hold,
    hold_element,
    new_block,
    project,
    screen,
    try_proposal,
    write_mix,
)
from irsctl.solvers.scaling import power_of, search_scale
from irsctl.solvers.search import (
    STRIDES,
    Allowance,
    Field,
    allow,
    keep_better,
    rank_starts,
    run_out,
    stopped_at,
    turn,
    unit_against,
)
from irsctl.solvers.solver import NO_LIMITS, Limits, Solver

_COEFFICIENTS_AT_ONCE = 1 << 16
_MOST_TAPS, _SAMPLE = 64, 128  # the taps are found from so many subcarriers
_LEFT_OVER = 1e-3  # of a user's reflected power, which the taps need not explain
_FAINT_TAP = 4e-3  # of the strongest; two such in a row are taken for noise
_MOST_ROUNDS, _PROGRESS = 20, 1 + 1e-4
_FIRST_STEPS, _LATER_STEPS, _SWEEPS = 3, 2, 2
_DAMPING, _OVERSHOOT, _MIXED = 0.1, 0.15, 2.0
# Where a state must serve several users, their weights swing with the pattern.
_JOINT_DAMPING, _JOINT_OVERSHOOT, _JOINTLY_MIXED, _JOINT_STARTS = 0.5, 0.8, 4.0, 24
_MORE_STARTS, _SMALL_SURFACE = 6, 64  # starts for each finalist, beyond one for each user


class WidebandSolver(Solver):
    """The fast solver for channels (..., K, F, 1 + N)."""

    def __init__(self, phase_states: PhaseStates, pattern_per_user: bool) -> None:
        self._phase_states, self._pattern_per_user = phase_states, pattern_per_user

    def search(
        self, csi: Complex, log_scale: Real, objective: Objective, limits: Limits = NO_LIMITS
    ) -> tuple[Patterns, int]:
        # A large surface's local optima lie closer together, and each step on it takes longer.
        is_easy = len(csi) == 1 and csi.shape[3] > 1 + _SMALL_SURFACE and objective.price > 0
        return self._search(csi, log_scale, objective, limits, 1 if is_easy else 3)

    def choose_patterns(self, csi: Complex, log_scale: Real, objective: Objective) -> Patterns:
        """Offline there is time to search more widely."""
        finalists = 6 if csi.shape[1] == 1 else 3
        blocks = zip(csi, log_scale, strict=True)
        return np.array([self._search(*b, objective, NO_LIMITS, finalists)[0] for b in blocks])

    def _search(
        self, csi: Complex, log_scale: Real, objective: Objective, limits: Limits, finalists: int
    ) -> tuple[Patterns, int]:
        aims = objective.each_alone() if self._pattern_per_user else [objective]
        patterns = np.empty((len(aims), csi.shape[3] - 1), np.uint8)
        given = csi, log_scale, np.array([packed(aim) for aim in aims]), aims[0].tdma, patterns
        reflection, hull, handover, uniform = self._phase_states
        return patterns, _search(*given, finalists, *limits, reflection, hull, handover, uniform)

    def blocks_at_once(self, coefficients: int) -> int:
        return max(_COEFFICIENTS_AT_ONCE // coefficients, 1)


class Taps(NamedTuple):
    """G links, each one user in one state, whose e is `direct` plus a mix of a block's R rows.

    The subcarriers come in C chunks of LANES, padded with zeros, after the real or imaginary part.
    """

    first: NDArray[np.int64]  # (G + 1,), where each link's rows begin
    mixing: LaneArray  # (R, 2, C, LANES)
    direct: LaneArray  # (G, 2, C, LANES)
    combined: LaneArray  # (G, 2, C, LANES), e, and after `_gradient` e times its pull
    flat: NDArray[np.float32]  # (G, 2, C LANES), the same values
    scale: Real  # (G,), gain per watt where |e| = 1
    pull: Real  # (G, F), the value's slope in |e|^2


@vectorised
def _to_lanes(values: Complex, real: NDArray[np.float32], imag: NDArray[np.float32]) -> None:
    for n in range(len(values)):
        real[n], imag[n] = values[n].real, values[n].imag
    for n in range(len(values), len(real)):
        real[n] = imag[n] = 0.0


@inlined
def _dot(first: LaneArray, i: int, second: LaneArray, j: int) -> complex:
    """Return the sum of first[i] conj(second[j]), for arrays (any, 2, chunks, LANES)."""
    xa = yb = ya = xb = spread(0.0)
    for chunk in range(first.shape[2]):
        x, y = load(first, (i, 0, chunk)), load(first, (i, 1, chunk))
        a, b = load(second, (j, 0, chunk)), load(second, (j, 1, chunk))
        xa, yb, ya, xb = xa + x * a, yb + y * b, ya + y * a, xb + x * b
    return complex(total(xa + yb), total(ya - xb))


@helper
def _mix(into: LaneArray, i: int, base: LaneArray, j: int, rows: LaneArray, by: Complex) -> None:
    """Set into[i] to base[j] plus the first rows, each times its factor in `by`."""
    for chunk in range(into.shape[2]):
        real, imag = load(base, (j, 0, chunk)), load(base, (j, 1, chunk))
        crossed_real = crossed_imag = spread(0.0)
        for r in range(len(by)):
            x, y, z = load(rows, (r, 0, chunk)), load(rows, (r, 1, chunk)), by[r]
            real, imag = real + x * z.real, imag + y * z.real
            crossed_real, crossed_imag = crossed_real + y * z.imag, crossed_imag + x * z.imag
        store(into, (i, 0, chunk), real - crossed_real)
        store(into, (i, 1, chunk), imag + crossed_imag)


@helper
def _find_taps(
    rows: LaneArray, left: Real, spare: Complex, basis: LaneArray, mixing: NDArray[np.float32]
) -> int:
    """Fill `basis` with orthonormal rows, and `mixing`, (any, 2, F or more), with how they mix to
    give the F `rows`; return how many. This is Gram-Schmidt, on the row that is least explained.
    """
    whole = strongest = 0.0
    for f in range(len(rows)):
        left[f] = _dot(rows, f, rows, f).real
        whole += left[f]
    rest, faint = whole, 0
    for tap in range(len(spare)):
        pivot = len(rows) - 1
        for f in range(len(rows)):
            pivot = f if left[f] > left[pivot] else pivot
        for r in range(tap):
            spare[r] = -complex(mixing[r, 0, pivot], mixing[r, 1, pivot])
        _mix(basis, tap, rows, pivot, basis, spare[:tap])
        factor, taken = 1.0 / math.sqrt(max(_dot(basis, tap, basis, tap).real, 1e-36)), 0.0
        for part in range(2):
            for chunk in range(basis.shape[2]):
                store(basis, (tap, part, chunk), load(basis, (tap, part, chunk)) * factor)
        for f in range(mixing.shape[2]):
            along = _dot(rows, f, basis, tap) if f < len(rows) else 0.0j
            mixing[tap, 0, f], mixing[tap, 1, f] = along.real, along.imag
            left[f], taken = left[f] - power_of(along), taken + power_of(along)
        rest, strongest = rest - taken, max(strongest, taken)
        faint = faint + 1 if taken <= _FAINT_TAP * strongest else 0
        if rest <= _LEFT_OVER * whole or faint == 2:
            return tap + 1
    return len(spare)


@allocating
def _new_taps(
    csi: Complex, log_scale: Real, first_user: int, users: int, phase_states: PhaseStates
) -> tuple[Taps, Block]:
    """Reduce these users' links in normalised states (B, K, F, 1 + N)."""
    links, subcarriers, elements = len(csi) * users, csi.shape[2], csi.shape[3] - 1
    across, along = (subcarriers + LANES - 1) // LANES, (elements + LANES - 1) // LANES
    most = min(subcarriers, elements, _MOST_TAPS)
    sampled = min(subcarriers, _SAMPLE)
    rows = np.empty((sampled, 2, along * LANES), np.float32)
    basis = np.empty((links * most, 2, along, LANES), np.float32)
    mixing = np.empty((links * most, 2, across * LANES), np.float32)
    direct = np.zeros((links, 2, across * LANES), np.float32)
    flat = np.empty((links, 2, across * LANES), np.float32)
    first, scale = np.empty(links + 1, np.int64), np.empty(links, np.float64)
    left, spare = np.empty(across * LANES, np.float64), np.empty(most, np.complex128)
    lanes, first[0] = rows.reshape((sampled, 2, along, LANES)), 0
    for link in range(links):
        state, user, row = link // users, first_user + link % users, first[link]
        given = csi[state, user]
        for f in range(subcarriers):
            direct[link, 0, f], direct[link, 1, f] = given[f, 0].real, given[f, 0].imag
        for i in range(sampled):  # the strongest in each stretch of the band, so never a null
            chosen, strongest = 0, -1.0
            for f in range(i * subcarriers // sampled, (i + 1) * subcarriers // sampled):
                power = power_of(given[f, 1 + i % elements]) + 1e-9 * power_of(given[f, 0])
                chosen, strongest = (f, power) if power > strongest else (chosen, strongest)
            _to_lanes(given[chosen, 1:], rows[i, 0], rows[i, 1])
        first[link + 1] = row + _find_taps(lanes, left, spare, basis[row:], mixing[row:])
        for f in range(subcarriers if sampled < subcarriers else 0):
            _to_lanes(given[f, 1:], rows[0, 0], rows[0, 1])
            for r in range(row, first[link + 1]):
                part = _dot(lanes, 0, basis, r)
                mixing[r, 0, f], mixing[r, 1, f] = part.real, part.imag
        scale[link] = search_scale(log_scale[state], user)
    block = new_block(first[links], elements, phase_states)
    for r in range(first[links]):
        block.direct[r] = 0.0
        for side in range(2):
            for chunk in range(along):
                store(block.cascaded, (chunk, r, side), load(basis, (r, side, chunk)))
    taps = Taps(
        first,
        mixing.reshape((links * most, 2, across, LANES)),
        direct.reshape((links, 2, across, LANES)),
        flat.reshape((links, 2, across, LANES)),
        flat,
        scale,
        np.empty((links, subcarriers), np.float64),
    )
    return taps, block


@inlined
def _mixing(taps: Taps, r: int, f: int) -> complex:
    chunk, lane = divmod(f, LANES)
    return complex(np.float64(taps.mixing[r, 0, chunk, lane]), taps.mixing[r, 1, chunk, lane])


@helper
def _evaluate(taps: Taps, band: Band, sums: Complex) -> float:
    """Return the value where the block's rows sum to `sums`, shape (R,); fill `taps.pull`."""
    value, cells, flat, users = 0.0, band.cells, taps.flat, band.cells.shape[2]
    for base in range(0, len(taps.scale), users):
        for k in range(users):
            link = base + k
            start, end = taps.first[link], taps.first[link + 1]
            _mix(taps.combined, link, taps.direct, link, taps.mixing[start:end], sums[start:end])
            for f in range(len(cells)):
                x, y = np.float64(flat[link, 0, f]), np.float64(flat[link, 1, f])
                cells[f, GAIN, k] = taps.scale[link] * (x * x + y * y)
        value += allocate_band(band, True)
        for k in range(users):
            for f in range(len(cells)):
                taps.pull[base + k, f] = cells[f, SLOPE, k] * taps.scale[base + k]
    return value


@helper
def _gradient(taps: Taps, aim: Complex, pull: Real) -> complex:
    """Fill `aim`, shape (R,), with the gradient in the rows' sums after `_evaluate`, and `pull`,
    unless empty, with the slopes in their squares. Returns the direct paths' part.
    """
    largest, direct = 1e-300, 0.0j
    for link in range(len(taps.pull)):
        for f in range(taps.pull.shape[1]):
            largest = max(largest, taps.pull[link, f])
    factor = 1.0 / largest
    for link in range(len(taps.pull)):
        for f in range(taps.pull.shape[1]):
            weight = taps.pull[link, f] * factor
            taps.flat[link, 0, f] *= weight
            taps.flat[link, 1, f] *= weight
        direct += _dot(taps.direct, link, taps.combined, link)
        for r in range(taps.first[link], taps.first[link + 1]):
            aim[r] = _dot(taps.mixing, r, taps.combined, link)
            if len(pull):
                pull[r] = 0.0
                for f in range(taps.pull.shape[1]):
                    pull[r] += taps.pull[link, f] * factor * power_of(_mixing(taps, r, f))
    return direct


@helper
def _length(values: Complex) -> float:
    square = 1e-300
    for r in range(len(values)):
        square += power_of(values[r])
    return math.sqrt(square)


@inlined
def _is_joint(problem: Problem) -> bool:
    is_owed = problem.max_min
    for k in range(len(problem.order)):
        is_owed |= problem.users[MINIMUM, k] > 0.0
    return is_owed and problem.price <= 0.0 and len(problem.order) > 1 and not problem.top


@helper
def _steer(aim: Complex, gradient: Complex, first: NDArray[np.int64], is_joint: bool) -> None:
    """As in the narrowband search: the links' sizes are damped, and their directions overshoot."""
    whole = _length(gradient)
    damping, overshoot = (_JOINT_DAMPING, _JOINT_OVERSHOOT) if is_joint else (_DAMPING, _OVERSHOOT)
    for link in range(len(first) - 1):
        old, new = aim[first[link] : first[link + 1]], gradient[first[link] : first[link + 1]]
        old_size, new_size = _length(old), _length(new)
        ahead, behind = (1.0 + overshoot) / new_size, overshoot / old_size
        for r in range(len(old)):
            old[r] = ahead * new[r] - behind * old[r]
        factor = (damping * old_size + (1.0 - damping) * new_size / whole) / _length(old)
        for r in range(len(old)):
            old[r] *= factor


@helper
def _line_up(aims: Complex, taps: Taps, users: int, mixed: float) -> None:
    """Aim each start at one subcarrier of one user, and then of several, in one state."""
    states, subcarriers = len(taps.scale) // users, taps.pull.shape[1]
    for start in range(len(aims)):
        for k in range(users):
            # Beyond each user's own start, about `mixed` more users count in a mix.
            chance = 1.0 if k == start % users else (start >= users) * mixed / users
            if (start + 1) * STRIDES[k] % 1.0 >= chance:
                continue
            link, strongest = users * (start * states // len(aims)) + k, 0.0
            for draw in range(3):  # the strongest of a few, which passes over nulls and fades
                f = int((start * STRIDES[16 + k] + draw * STRIDES[0]) % 1.0 * subcarriers)
                power = 0.0
                for r in range(taps.first[link], taps.first[link + 1]):
                    power += power_of(_mixing(taps, r, f))
                if power > strongest:
                    h = taps.direct[link, :, f // LANES, f % LANES]
                    factor = unit_against(complex(np.float64(h[0]), h[1]))
                    factor *= turn((start >= users) * start * STRIDES[31 - k])
                    for r in range(taps.first[link], taps.first[link + 1]):
                        aims[start, r] = factor * _mixing(taps, r, f) / math.sqrt(power * users)
                    strongest = power


@helper
def _polish(
    taps: Taps,
    block: Block,
    band: Band,
    reflection: Complex,
    allowance: Allowance,
    spare: Complex,
    pull: Real,
) -> float:
    """Change one element at a time while that raises the value; return the value."""
    value = _evaluate(taps, band, block.combined)
    _gradient(taps, spare, pull)
    aim_along(block, spare, pull)
    for _ in range(_MOST_ROUNDS):
        before = value
        for chunk in range(len(block.held)):
            promising, n = screen(block, chunk), chunk * LANES
            while promising:
                if promising & 1:
                    if run_out(allowance):
                        return value
                    state = try_proposal(block, n, reflection, spare)
                    moved_value = _evaluate(taps, band, spare)
                    if moved_value > value:
                        value = moved_value
                        hold_element(block.held, n, float(state), reflection[state])
                        for r in range(len(spare)):
                            block.combined[r] = spare[r]
                        _gradient(taps, spare, pull[:0])
                        aim_along(block, spare, pull)
                promising, n = promising >> 1, n + 1
        if value <= before * _PROGRESS:
            break
    return value


@allocating
def _find_pattern(
    taps: Taps,
    block: Block,
    band: Band,
    phase_states: PhaseStates,
    allowance: Allowance,
    finalists: int,
    best: Patterns,
) -> None:
    users, rows, reflection = band.cells.shape[2], len(block.direct), phase_states.reflection
    is_joint, steps = _is_joint(band.problem), _FIRST_STEPS
    running = (
        (users + _JOINT_STARTS) * finalists // 3 if is_joint else (users + _MORE_STARTS) * finalists
    )
    field = Field(
        np.zeros((running, rows), np.complex128),
        np.empty((running, rows), np.complex128),
        np.empty(running, np.float64),
        np.empty(running, np.int64),
    )
    spare, pull = np.empty(rows, np.complex128), np.empty(rows, np.float64)
    _line_up(field.aims, taps, users, _JOINTLY_MIXED if is_joint else _MIXED)
    set_coarse(band, is_joint)
    for start in range(running):
        field.order[start], field.values[start] = start, -math.inf
    project(block, field.aims[0])
    best_value = keep_better(block, -1.0, -math.inf, best)  # in case the time is up already
    while running > finalists:
        for place in range(running):
            start = field.order[place]
            for _ in range(steps):
                if run_out(allowance):
                    return
                project(block, field.aims[start])
                value = _evaluate(taps, band, block.combined)
                if value > field.values[start]:
                    best_value = keep_better(block, value, best_value, best)
                    field.values[start] = value
                    for r in range(rows):
                        field.best_aims[start, r] = field.aims[start, r]
                _gradient(taps, spare, pull[:0])
                _steer(field.aims[start], spare, taps.first, is_joint)
        running = min(rank_starts(field.order, field.values, running), max(running // 2, finalists))
        steps = _LATER_STEPS

    set_coarse(band, False)
    best_value = -math.inf if is_joint else best_value
    sweep, trial = new_sweep(len(best), phase_states), np.empty(len(best), np.uint8)
    target = np.empty(1 + len(best), np.complex128)
    for place in range(running):
        project(block, field.best_aims[field.order[place]])
        for _ in range(_SWEEPS):
            if run_out(allowance):
                return
            before = _evaluate(taps, band, block.combined)
            best_value = keep_better(block, before, best_value, best)
            target[0] = _gradient(taps, spare, pull[:0])
            aim_along(block, spare, pull[:0])
            write_mix(block, target)
            align(target, phase_states, sweep, trial)
            hold(block, trial, reflection)
            value = _polish(taps, block, band, reflection, allowance, spare, pull)
            best_value = keep_better(block, value, best_value, best)
            if value <= before * _PROGRESS:
                break


@kernel
def _search(
    csi: Complex,
    log_scale: Real,
    objectives: Real,
    tdma: bool,
    patterns: Patterns,
    finalists: int,
    budget_ns: int,
    most_steps: int,
    reflection: Complex,
    hull: NDArray[np.int64],
    handover: Real,
    uniform: bool,
) -> int:
    """Fill each of `patterns` for its objective; return the step that was refused."""
    allowance, users = allow(budget_ns, most_steps), csi.shape[1] // len(patterns)
    phase_states = PhaseStates(reflection, hull, handover, uniform)
    for i in range(len(patterns)):
        band = new_band(new_problem(objectives[i], users), tdma, csi.shape[2])
        taps, block = _new_taps(csi, log_scale, i, users, phase_states)
        _find_pattern(taps, block, band, phase_states, allowance, finalists, patterns[i])
    return stopped_at(allowance)
