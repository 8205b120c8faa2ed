"""A block of states in float32 lanes, and the passes over its elements that a search is made of.

An *aim* holds a complex factor per row. *Projecting* gives each element the state u that maximises
Re(u sum_r aim_r c_rn). Single precision only steers the search: no reported figure comes from it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.phase_states import PhaseStates
from irsctl.solvers.compiler import (
    LANES,
    LaneArray,
    Lanes,
    allocating,
    differing,
    helper,
    if_above,
    inlined,
    load,
    spread,
    store,
    total,
)
from irsctl.solvers.scaling import power_of

_REAL, _IMAG, _STATE, _PROPOSED = range(4)
_PULL, _HALF_POWER = 2, 3


class Block(NamedTuple):
    """B states as R = KB rows, row Ki + k being user k in state i, and the pattern that is held.

    The elements come in C chunks of LANES, padded with zeros. Each row has sum_n |c_n|^2 <= 1.
    """

    cascaded: LaneArray  # (C, R, 2, LANES), real and imaginary parts of c
    direct: Complex  # (R,), h
    scale: Real  # (R,), gain per watt of a row with |e| = 1
    held: LaneArray  # (C, 4, LANES), both parts of u, its state, and a proposed state
    combined: Complex  # (R,), e under the held pattern
    factors: NDArray[np.float32]  # (R, 3), both parts of the aim, and the value's slope in |e|^2
    choices: NDArray[np.float32]  # (any, 4), both parts of u, its state, and |u|^2 / 2
    halving: bool  # whether choices after the first are turns by ever smaller angles instead


@allocating
def new_block(rows: int, elements: int, phase_states: PhaseStates) -> Block:
    """Return a block whose states are still to be filled in."""
    reflection, hull = phase_states.reflection, phase_states.hull
    count, states = len(hull), len(reflection)
    halving = phase_states.uniform and states > 2
    if halving:
        count = 1
        while 1 << count <= states:
            count += 1
    choices = np.empty((count, 4), np.float32)
    for j in range(count):
        u, state = reflection[hull[j]], float(hull[j])
        if halving:  # from halfway between the middle states, each turn settles one bit
            state = states / (2 << j) - (0.0 if j else 0.5)
            angle = 2.0 * math.pi * state / states
            u = complex(math.cos(angle), math.sin(angle))
        choices[j, _REAL], choices[j, _IMAG] = u.real, u.imag
        choices[j, _STATE], choices[j, _HALF_POWER] = state, 0.5 * power_of(u)
    chunks = (elements + LANES - 1) // LANES
    return Block(
        np.empty((chunks, rows, 2, LANES), np.float32),
        np.empty(rows, np.complex128),
        np.empty(rows, np.float64),
        np.empty((chunks, 4, LANES), np.float32),
        np.empty(rows, np.complex128),
        np.empty((rows, 3), np.float32),
        choices,
        halving,
    )


@helper
def fill_row(block: Block, r: int, row: Complex, scale: float) -> None:
    """Take in a row (h, c_0, ...), shape (1 + N,), whose gain per watt is scale |e|^2."""
    # The floor keeps h within the range of float32. Elements below it cannot change a gain.
    power = max(1e-28 * power_of(row[0]), 1e-200)
    for n in range(1, len(row)):
        power += power_of(row[n])
    factor = 1.0 / math.sqrt(power)
    block.direct[r], block.scale[r] = row[0] * factor, scale * power
    cascaded = block.cascaded
    for part in range(2):
        store(cascaded, (len(cascaded) - 1, r, part), spread(0.0))
    for chunk in range(len(cascaded)):
        source, parts = row[1 + chunk * LANES :][:LANES], cascaded[chunk, r]
        for lane in range(len(source)):
            parts[_REAL, lane] = source[lane].real * factor
            parts[_IMAG, lane] = source[lane].imag * factor


@inlined
def _target(block: Block, chunk: int) -> tuple[Lanes, Lanes]:
    """Return both parts of sum_r aim_r c_rn."""
    real = imag = spread(0.0)
    for r in range(len(block.direct)):
        x, y = load(block.cascaded, (chunk, r, _REAL)), load(block.cascaded, (chunk, r, _IMAG))
        a, b = block.factors[r, _REAL], block.factors[r, _IMAG]
        real, imag = real + x * a - y * b, imag + x * b + y * a
    return real, imag


@inlined
def _choose(block: Block, real: Lanes, imag: Lanes, square: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return both parts and the state of the u that maximises Re(u t) + square |u|^2 / 2."""
    choices = block.choices
    x, y = spread(choices[0, _REAL]), spread(choices[0, _IMAG])
    state = spread(choices[0, _STATE])
    if block.halving:
        for j in range(1, len(choices)):
            ahead, cosine = x * imag + y * real, choices[j, _REAL]
            sine = if_above(ahead, 0.0, -choices[j, _IMAG], choices[j, _IMAG])
            state = state + if_above(ahead, 0.0, -choices[j, _STATE], choices[j, _STATE])
            x, y = x * cosine - y * sine, x * sine + y * cosine
    else:
        best = spread(0.0)
        for j in range(1, len(choices)):
            a, b = choices[j, _REAL], choices[j, _IMAG]
            score = square * (choices[j, _HALF_POWER] - choices[0, _HALF_POWER])
            score = score + real * (a - choices[0, _REAL]) - imag * (b - choices[0, _IMAG])
            x, y = if_above(score, best, a, x), if_above(score, best, b, y)
            state = if_above(score, best, choices[j, _STATE], state)
            best = if_above(score, best, score, best)
    return x, y, state


@helper
def _combine(block: Block) -> None:
    cascaded, held = block.cascaded, block.held
    for r in range(0, len(block.direct), 2):
        other = min(r + 1, len(block.direct) - 1)  # two at a time keep the processor busy
        real0 = imag0 = real1 = imag1 = spread(0.0)
        for chunk in range(len(held)):
            a, b = load(held, (chunk, _REAL)), load(held, (chunk, _IMAG))
            x, y = load(cascaded, (chunk, r, _REAL)), load(cascaded, (chunk, r, _IMAG))
            real0, imag0 = real0 + x * a - y * b, imag0 + x * b + y * a
            x, y = load(cascaded, (chunk, other, _REAL)), load(cascaded, (chunk, other, _IMAG))
            real1, imag1 = real1 + x * a - y * b, imag1 + x * b + y * a
        block.combined[r] = block.direct[r] + complex(total(real0), total(imag0))
        block.combined[other] = block.direct[other] + complex(total(real1), total(imag1))


@helper
def linearise(block: Block, pull: Real) -> None:
    """Aim along the gradient of a value that has these slopes in |e|^2 at the held pattern."""
    for r in range(len(pull)):
        aim = pull[r] * block.combined[r].conjugate()
        block.factors[r, _REAL], block.factors[r, _IMAG] = aim.real, aim.imag
        block.factors[r, _PULL] = pull[r]


@helper
def aim_along(block: Block, aim: Complex, pull: Real) -> None:
    """As `linearise`, given the gradient itself. `pull` may be empty unless `screen` follows."""
    for r in range(len(aim)):
        block.factors[r, _REAL], block.factors[r, _IMAG] = aim[r].real, aim[r].imag
    for r in range(len(pull)):
        block.factors[r, _PULL] = pull[r]


@helper
def project(block: Block, aim: Complex) -> None:
    """Hold the pattern that `aim`, shape (R,), gives."""
    for r in range(len(aim)):
        block.factors[r, _REAL], block.factors[r, _IMAG] = aim[r].real, aim[r].imag
    for chunk in range(len(block.held)):
        real, imag = _target(block, chunk)
        x, y, state = _choose(block, real, imag, spread(0.0))
        store(block.held, (chunk, _REAL), x)
        store(block.held, (chunk, _IMAG), y)
        store(block.held, (chunk, _STATE), state)
    _combine(block)


@allocating
def preview(block: Block, aim: Complex) -> None:
    """Fill `combined` as `project` would, for a block of two rows, in one pass and no stores."""
    cascaded, zero = block.cascaded, spread(0.0)
    a0, b0, a1, b1 = aim[0].real, aim[0].imag, aim[1].real, aim[1].imag
    real0 = imag0 = real1 = imag1 = zero
    for chunk in range(len(cascaded)):
        x0, y0 = load(cascaded, (chunk, 0, _REAL)), load(cascaded, (chunk, 0, _IMAG))
        x1, y1 = load(cascaded, (chunk, 1, _REAL)), load(cascaded, (chunk, 1, _IMAG))
        real, imag = x0 * a0 - y0 * b0 + x1 * a1 - y1 * b1, x0 * b0 + y0 * a0 + x1 * b1 + y1 * a1
        a, b, _ = _choose(block, real, imag, zero)
        real0, imag0 = real0 + x0 * a - y0 * b, imag0 + x0 * b + y0 * a
        real1, imag1 = real1 + x1 * a - y1 * b, imag1 + x1 * b + y1 * a
    block.combined[0] = block.direct[0] + complex(total(real0), total(imag0))
    block.combined[1] = block.direct[1] + complex(total(real1), total(imag1))


@helper
def write_target(block: Block, pull: Real, target: Complex) -> None:
    """Fill `target`, shape (1 + N,), with the one-user problem that `linearise` stands for.

    Afterwards the block holds no pattern.
    """
    linearise(block, pull)
    target[0] = 0.0
    for r in range(len(pull)):
        target[0] += pull[r] * block.combined[r].conjugate() * block.direct[r]
    write_mix(block, target)


@inlined
def write_mix(block: Block, target: Complex) -> None:
    """Fill all but the first of `target` with sum_r aim_r c_rn. The block then holds no pattern."""
    parts = block.held
    for chunk in range(len(block.held)):
        real, imag = _target(block, chunk)
        store(parts, (chunk, _REAL), real)
        store(parts, (chunk, _IMAG), imag)
    for n in range(len(target) - 1):
        chunk, lane = n // LANES, n % LANES
        target[n + 1] = complex(parts[chunk, _REAL, lane], parts[chunk, _IMAG, lane])


@inlined
def hold_element(held: LaneArray, n: int, state: float, u: complex) -> None:
    """Change a block's held pattern, leaving `combined` to the caller."""
    chunk, lane = n // LANES, n % LANES
    held[chunk, _REAL, lane], held[chunk, _IMAG, lane] = u.real, u.imag
    held[chunk, _STATE, lane] = state


@helper
def hold(block: Block, pattern: Patterns, reflection: Complex) -> None:
    """Hold `pattern`, shape (N,)."""
    for part in range(3):
        store(block.held, (len(block.held) - 1, part), spread(0.0))
    for n in range(len(pattern)):
        hold_element(block.held, n, float(pattern[n]), reflection[pattern[n]])
    _combine(block)


@helper
def write_pattern(block: Block, pattern: Patterns) -> None:
    """Fill `pattern`, shape (N,), with the held one."""
    for n in range(len(pattern)):
        pattern[n] = np.int32(block.held[n // LANES, _STATE, n % LANES])


@allocating
def screen(block: Block, chunk: int) -> int:
    """Return a bit for each lane whose element, changed alone, raises the linearised value."""
    held, square = block.held, spread(0.0)
    for r in range(len(block.direct)):
        x, y = load(block.cascaded, (chunk, r, _REAL)), load(block.cascaded, (chunk, r, _IMAG))
        square = square + (x * x + y * y) * block.factors[r, _PULL]
    # The element's own part of each e is taken out of the aim.
    real, imag = _target(block, chunk)
    real = real - square * load(held, (chunk, _REAL))
    imag = imag + square * load(held, (chunk, _IMAG))
    state = load(held, (chunk, _STATE))
    proposed = if_above(square, 0.0, _choose(block, real, imag, square)[2], state)
    store(held, (chunk, _PROPOSED), proposed)
    return differing(proposed, state)


@allocating
def try_proposal(block: Block, n: int, reflection: Complex, combined: Complex) -> int:
    """Return the state that `screen` proposed for an element, and fill in the e that it gives."""
    held, cascaded, chunk, lane = block.held, block.cascaded, n // LANES, n % LANES
    state = int(held[chunk, _PROPOSED, lane])
    change = reflection[state] - reflection[int(held[chunk, _STATE, lane])]
    for r in range(len(combined)):
        c = complex(cascaded[chunk, r, _REAL, lane], cascaded[chunk, r, _IMAG, lane])
        combined[r] = block.combined[r] + change * c
    return state
