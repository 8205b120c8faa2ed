"""The fast solver as Python sees it: patterns for states, then powers and rates for patterns."""

import gc
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import USERS, Complex, Csi, Patterns, Real
from irsctl.model.phase_states import PhaseStates, uniform_states
from irsctl.model.plan import PerUser
from irsctl.solvers.compiler import helper, kernel
from irsctl.solvers.one_user import align, new_sweep
from irsctl.solvers.powers import PlainTerms, Terms, allocate, mean_power
from irsctl.solvers.scaling import combine, normalise, power_of, search_scales
from irsctl.solvers.search import allow, find_shared_pattern, stopped_at

_LN2 = math.log(2.0)
_PlainOutcome = tuple[PerUser, PerUser, PerUser, PerUser]


class Outcome(NamedTuple):
    """What patterns give on one state: watts, bit/s/Hz, and gains per watt, for each user."""

    power_w: PerUser
    share: PerUser
    rate: PerUser
    gain: PerUser


class Slot(NamedTuple):
    """One state as `FastSolver.decide` leaves it, until the next call with this slot."""

    csi: Complex  # (2, 1 + N), normalised
    log_scale: Real  # (2,)
    patterns: Patterns  # (1 or 2, N)
    as_blocks: tuple[Complex, Real, Patterns]  # the same memory, as one block of one state


class FastSolver:
    """Solves single states, or blocks of them, for given multipliers.

    Except for `decide`, channels come normalised, as `channels.normalise` leaves them.
    """

    def __init__(self, phase_states: PhaseStates, pattern_per_user: bool) -> None:
        self._phase_states = phase_states
        self._pattern_count = USERS if pattern_per_user else 1

    def choose_patterns(self, csi: Complex, log_scale: Real, terms: PlainTerms) -> Patterns:
        """Return patterns (U, 1 or 2, N) for U blocks (U, B, 2, 1 + N) with scales (U, B, 2)."""
        return self._run(csi, log_scale, terms, 0, 0)[0]

    def search(
        self,
        csi: Complex,
        log_scale: Real,
        terms: PlainTerms,
        *,
        budget_ns: int = 0,
        most_steps: int = 0,
    ) -> tuple[Patterns, int]:
        """Return patterns (1 or 2, N) for one block (B, 2, 1 + N) with scales (B, 2), and `steps`.

        Once `budget_ns` has passed, the patterns are the best so far and `steps` is above 0. Given
        as `most_steps`, with no budget, it yields the same patterns and steps again. 0 is no limit.
        The users' own optima are always found, so a pattern per user is never cut short.
        """
        patterns, steps = self._run(csi[None], log_scale[None], terms, budget_ns, most_steps)
        return patterns[0], steps

    def new_slot(self, elements: int) -> Slot:
        """Return arrays for `decide` to write to. Each thread needs its own."""
        csi, log_scale = np.zeros((1, 1, USERS, 1 + elements), complex), np.zeros((1, 1, USERS))
        patterns = np.zeros((1, self._pattern_count, elements), np.uint8)
        return Slot(csi[0, 0], log_scale[0, 0], patterns[0], (csi, log_scale, patterns))

    def decide(
        self,
        state: Csi,
        log_noise: float,
        terms: PlainTerms,
        slot: Slot,
        budget_ns: int = 0,
        most_steps: int = 0,
    ) -> tuple[Outcome, int]:
        """Do `normalise`, `search` and `allocate` in one call, with the same result to the bit.

        `state` is finite, of shape (2, 1 + N), and is only read. Returns the outcome and `steps`.
        """
        slot.csi[...] = state
        csi, log_scale, patterns = slot.as_blocks
        reflection, hull, handover, uniform = self._phase_states
        outcome, steps = _choose_patterns(
            csi,
            log_scale,
            reflection,
            hull,
            handover,
            uniform,
            terms,
            patterns,
            int(budget_ns),
            int(most_steps),
            True,
            log_noise,
        )
        return Outcome(*outcome), steps

    def allocate(
        self, csi: Complex, log_scale: Real, patterns: Patterns, terms: PlainTerms
    ) -> Outcome:
        """Return the best powers for one state (2, 1 + N) with scales (2,), under `patterns`."""
        return Outcome(*_allocate(csi, log_scale, self._phase_states.reflection, patterns, terms))

    def _run(
        self, csi: Complex, log_scale: Real, terms: PlainTerms, budget_ns: int, most_steps: int
    ) -> tuple[Patterns, int]:
        patterns = np.empty((len(csi), self._pattern_count, csi.shape[3] - 1), np.uint8)
        options = int(budget_ns), int(most_steps), False, 0.0
        _, steps = _choose_patterns(csi, log_scale, *self._phase_states, terms, patterns, *options)
        return patterns, steps


def one_user_optima(rows: Complex, phase_states: PhaseStates) -> Patterns:
    """Return the best pattern, (R, N), for each of an even number of scaled rows, (R, 1 + N)."""
    pairs = np.ascontiguousarray(rows).reshape(-1, 1, USERS, rows.shape[1])
    unused = np.zeros(pairs.shape[:3]), (False, 1.0, 1.0, 1.0, 1.0)
    patterns = FastSolver(phase_states, pattern_per_user=True).choose_patterns(pairs, *unused)
    return patterns.reshape(len(rows), -1)


def compile_kernels() -> None:
    """Compile every kernel, or load it from the cache. One signature serves all sizes."""
    collecting = gc.isenabled()
    gc.disable()  # numba makes many objects and little garbage
    try:
        _call_every_kernel()
    finally:
        if collecting:
            gc.enable()


def _call_every_kernel() -> None:
    csi, log_scale = np.ones((1, USERS, 2), np.complex128), np.zeros((1, USERS))
    terms = True, 1.0, 1.0, 1.0, 1.0
    solver = FastSolver(uniform_states(1), pattern_per_user=False)
    normalise(csi[0], log_scale[0], 0.0)
    patterns = solver.choose_patterns(csi[None], log_scale[None], terms)
    solver.allocate(csi[0], log_scale[0], patterns[0], terms)
    mean_power(np.ones((1, USERS)), *terms)


@kernel
def _choose_patterns(
    csi: Complex,
    log_scale: Real,
    reflection: Complex,
    hull: NDArray[np.int64],
    handover: Real,
    uniform: bool,
    terms: PlainTerms,
    patterns: Patterns,
    budget_ns: int,
    most_steps: int,
    raw: bool,
    log_noise: float,
) -> tuple[_PlainOutcome, int]:
    """Fill `patterns`, and return an outcome and the step at which the search was stopped.

    If `raw`, there is one state, which is normalised first; otherwise the outcome is zero. One
    kernel serves both uses, as a second would compile the whole search again.
    """
    allowance = allow(budget_ns, most_steps)
    phase_states = PhaseStates(reflection, hull, handover, uniform)
    if raw:
        normalise(csi[0, 0], log_scale[0, 0], log_noise)
    shared, own = patterns.shape[1] == 1, np.empty((2, patterns.shape[2]), np.uint8)
    sweep = new_sweep(patterns.shape[2], phase_states)
    for i in range(len(csi)):
        for user in range(2):
            align(csi[i, -1, user], phase_states, sweep, own[user] if shared else patterns[i, user])
        if shared:
            find_shared_pattern(
                csi[i],
                log_scale[i],
                phase_states,
                Terms(*terms),
                allowance,
                sweep,
                own,
                patterns[i, 0],
            )
    outcome: _PlainOutcome = (0.0, 0.0), (0.0, 0.0), (0.0, 0.0), (0.0, 0.0)
    if raw:
        outcome = _allocate(csi[0, 0], log_scale[0, 0], reflection, patterns[0], terms)
    return outcome, stopped_at(allowance)


@helper
def _capacity(log_gain: float, power: float) -> float:
    """Return log2(1 + gain * power), also where the gain is beyond the float range."""
    if power <= 0.0:
        return 0.0
    log_snr = log_gain + math.log(power)
    return (max(log_snr, 0.0) + math.log1p(math.exp(-abs(log_snr)))) / _LN2


@kernel
def _allocate(
    csi: Complex, log_scale: Real, reflection: Complex, patterns: Patterns, terms: PlainTerms
) -> _PlainOutcome:
    shape0 = power_of(combine(csi[0], reflection, patterns[0]))
    shape1 = power_of(combine(csi[1], reflection, patterns[-1]))
    scale0, scale1 = search_scales(log_scale[0], log_scale[1])
    g0, g1 = scale0 * shape0, scale1 * shape1
    log_g0, log_g1 = log_scale[0] + math.log(shape0), log_scale[1] + math.log(shape1)
    objective = Terms(*terms)
    _, p0, p1, share0, _, _ = allocate(g0, g1, objective)
    if objective.noma:
        share = 1.0, 1.0
        if g0 >= g1:
            rate = _capacity(log_g0, p0), _capacity(log_g1, p0 + p1) - _capacity(log_g1, p0)
        else:
            rate = _capacity(log_g0, p0 + p1) - _capacity(log_g0, p1), _capacity(log_g1, p1)
    else:
        share = share0, 1.0 - share0
        rate = (
            share[0] * _capacity(log_g0, p0 / share[0]) if p0 > 0.0 else 0.0,
            share[1] * _capacity(log_g1, p1 / share[1]) if p1 > 0.0 else 0.0,
        )
    return (p0, p1), share, rate, (g0, g1)
