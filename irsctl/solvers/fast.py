"""The fast solver as Python sees it."""

import functools
import gc

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Csi, Patterns, Real, make
from irsctl.model.phase_states import PhaseStates, uniform_states
from irsctl.model.plan import Objective, Plan, Radio
from irsctl.solvers.allocation import (
    allocation_of,
    allocation_table,
    figure_count,
    mean_power,
    unpacked,
    write_figures,
)
from irsctl.solvers.compiler import kernel, unchecked
from irsctl.solvers.one_user import align, new_sweep
from irsctl.solvers.problem import new_problem, pack_into, packed
from irsctl.solvers.scaling import normalise, normalise_state, per_watt, shapes_under
from irsctl.solvers.search import allow, find_shared_pattern, stopped_at
from irsctl.solvers.solver import NO_LIMITS, Limits, Shortcut, Solver
from irsctl.solvers.wideband import WidebandSolver

_COEFFICIENTS_AT_ONCE = 1 << 16
_ONE_USER = Objective(False, (1.0,), 1.0, 1.0)


class FastSolver(Solver):
    """The users' own optima are always found, so a pattern per user is never cut short."""

    def __init__(self, phase_states: PhaseStates, pattern_per_user: bool) -> None:
        self._pattern_per_user = pattern_per_user
        self._phase_states = phase_states

    def search(
        self, csi: Complex, log_scale: Real, objective: Objective, limits: Limits = NO_LIMITS
    ) -> tuple[Patterns, int]:
        states, users, width = csi.shape
        patterns = np.empty((users if self._pattern_per_user else 1, width - 1), np.uint8)
        return patterns, self._search_blocks(csi, log_scale, states, objective, patterns, limits)

    def choose_patterns(self, csi: Complex, log_scale: Real, objective: Objective) -> Patterns:
        blocks, states, users, width = csi.shape
        patterns = np.empty((blocks, users if self._pattern_per_user else 1, width - 1), np.uint8)
        csi, log_scale = csi.reshape(-1, users, width), log_scale.reshape(-1, users)
        rows = patterns.reshape(-1, width - 1)
        self._search_blocks(csi, log_scale, states, objective, rows, NO_LIMITS)
        return patterns

    def blocks_at_once(self, coefficients: int) -> int:
        return max(_COEFFICIENTS_AT_ONCE // coefficients, 1)

    def shortcut(self, users: int, elements: int, log_noise: float) -> Shortcut:
        compile_kernels(tables=False)
        return _OneCall(self._phase_states, self._pattern_per_user, users, elements, log_noise).plan

    def _search_blocks(
        self,
        csi: Complex,
        log_scale: Real,
        size: int,
        objective: Objective,
        patterns: Patterns,
        limits: Limits,
    ) -> int:
        (budget_ns, most_steps), aim, no_figures = limits, packed(objective), np.empty(0)
        given = csi, log_scale, size, aim, patterns, budget_ns, most_steps, no_figures, 0.0
        reflection, hull, handover, uniform = self._phase_states
        return _search(*given, reflection, hull, handover, uniform)


class _OneCall:
    """Normalises, searches and allocates in one call of a kernel, and keeps its arrays."""

    def __init__(
        self, phase_states: PhaseStates, per_user: bool, users: int, elements: int, log_noise: float
    ) -> None:
        self._phase_states, self._log_noise = phase_states, log_noise
        self._csi = np.zeros((1, users, 1 + elements), np.complex128)
        self._log_scale, self._figures = np.zeros((1, users)), np.zeros(figure_count(users))
        self._radio: Radio | None = None
        self._objective = np.zeros(0)
        self._shape = users if per_user else 1, elements

    def __setstate__(self, state: dict[str, object]) -> None:
        compile_kernels(tables=False)  # it may have been sent to another process
        self.__dict__.update(state)

    def plan(self, gains: Csi, objective: Objective, limits: Limits) -> Plan:
        self._csi[0] = gains
        if objective.radio is self._radio:
            pack_into(self._objective, objective)
        else:
            self._radio, self._objective = objective.radio, packed(objective)
        patterns = np.empty(self._shape, np.uint8)
        reflection, hull, handover, uniform = self._phase_states
        steps = unchecked(_search)(
            self._csi,
            self._log_scale,
            1,
            self._objective,
            patterns,
            limits[0],
            limits[1],
            self._figures,
            self._log_noise,
            reflection,
            hull,
            handover,
            uniform,
        )
        return make(Plan, (patterns, unpacked(self._figures, objective), steps, False, None))


def one_user_optima(rows: Complex, phase_states: PhaseStates) -> Patterns:
    """Return the best pattern, shape (R, N), for each of R rows (R, 1 + N) of moderate size."""
    states = np.ascontiguousarray(rows, np.complex128)[:, None, None]
    solver = FastSolver(phase_states, pattern_per_user=True)
    return solver.choose_patterns(states, np.zeros(states.shape[:3]), _ONE_USER)[:, 0]


def fast_solver(phase_states: PhaseStates, pattern_per_user: bool, *, wide: bool) -> Solver:
    return (WidebandSolver if wide else FastSolver)(phase_states, pattern_per_user)


@functools.cache
def compile_kernels(*, tables: bool, wide: bool = False) -> None:
    """Compile what a controller calls, or load it from the cache. One signature serves all sizes.

    `tables` adds the kernels that compare given patterns, which take a moment more.
    """
    collecting = gc.isenabled()
    gc.disable()  # numba makes many objects and little garbage
    try:
        csi = np.ones((1, 1, 2, 2) if wide else (1, 1, 2), np.complex128)
        phase_states, log_scale = uniform_states(1), normalise(csi, 0.0)
        patterns, _ = fast_solver(phase_states, False, wide=wide).search(csi, log_scale, _ONE_USER)
        allocation_of(csi, log_scale, 0.0, phase_states.reflection, patterns, _ONE_USER)
        if not wide:
            mean_power(log_scale, _ONE_USER)
        if tables:
            shapes = shapes_under(csi, phase_states.reflection, patterns[None])
            allocation_table(per_watt(shapes, log_scale), _ONE_USER)
    finally:
        if collecting:
            gc.enable()


@kernel
def _search(
    csi: Complex,
    log_scale: Real,
    block_states: int,
    objective: Real,
    patterns: Patterns,
    budget_ns: int,
    most_steps: int,
    figures: Real,
    log_noise: float,
    reflection: Complex,
    hull: NDArray[np.int64],
    handover: Real,
    uniform: bool,
) -> int:
    """Fill `patterns` with one or K rows for each block; return the step that was refused.

    With room for `figures`, there is one state, which is normalised first and allocated after. One
    kernel serves both uses, as a second would compile the whole search again.
    """
    allowance = allow(budget_ns, most_steps)
    if len(figures):
        normalise_state(csi[0], log_scale[0], log_noise)
    phase_states = PhaseStates(reflection, hull, handover, uniform)
    blocks, users, elements = len(csi) // block_states, csi.shape[1], patterns.shape[1]
    shared = len(patterns) == blocks and users * block_states > 1
    own, problem = np.empty((users, elements), np.uint8), new_problem(objective, users)
    sweep = new_sweep(elements, phase_states)
    for i in range(blocks):
        start, end = i * block_states, (i + 1) * block_states
        for user in range(users):
            best = own[user] if shared else patterns[i * users + user]
            align(csi[end - 1, user], phase_states, sweep, best)
        if shared:
            states, scales = csi[start:end], log_scale[start:end]
            find_shared_pattern(
                states, scales, phase_states, problem, allowance, sweep, own, patterns[i]
            )
    if len(figures):
        write_figures(csi[0], log_scale[0], log_noise, reflection, patterns, problem, figures)
    return stopped_at(allowance)
