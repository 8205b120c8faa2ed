"""The best pattern, by trying every one."""

from collections.abc import Iterator

import numpy as np

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.plan import Objective
from irsctl.model.rates import pareto_front
from irsctl.solvers.allocation import VALUE, Indices, allocation_table
from irsctl.solvers.scaling import linear_scales
from irsctl.solvers.solver import NO_LIMITS, Limits, Solver

_GAINS_AT_ONCE = 1 << 16


class ExhaustiveSolver(Solver):
    """Patterns are numbered, element 0 being the leading digit."""

    def __init__(self, reflection: Complex, elements: int, pattern_per_user: bool) -> None:
        self._reflection, self._elements = reflection, elements
        self._pattern_per_user = pattern_per_user

    def search(
        self, csi: Complex, log_scale: Real, objective: Objective, limits: Limits = NO_LIMITS
    ) -> tuple[Patterns, int]:
        return self._patterns(np.array(self._best(csi, log_scale, objective))), 0

    def trade_offs(self, state: Complex) -> Patterns:
        """Return every pattern, shape (C, N), that is not beaten for both users in (2, 1 + N)."""
        return self._patterns(self._front(state)[0])

    def _best(self, block: Complex, log_scale: Real, objective: Objective) -> list[int]:
        scale = linear_scales(log_scale)
        if len(block) == 1:  # the value rises with either gain, so the best is on the front
            numbers, gains = self._front(block[0])
            if self._pattern_per_user:
                return list(numbers[gains.argmax(axis=0)])
            value = allocation_table(gains * scale, objective)[:, VALUE]
            if value.max() <= 0:  # nobody is served; favour the user who is nearest to it
                value = (gains * scale * objective.weights).max(axis=1)
            return [numbers[value.argmax()]]
        best, best_value = 0, -np.inf
        for first, gains in self._all_gains(block):
            table = allocation_table((gains * scale).reshape(-1, block.shape[1]), objective)
            value = table[:, VALUE].reshape(len(gains), -1).sum(axis=1)
            if value.max() > best_value:
                best, best_value = first + int(value.argmax()), value.max()
        return [best]

    def _front(self, state: Complex) -> tuple[Indices, Real]:
        numbers, kept = [], []
        for first, gains in self._all_gains(state[None]):
            rows = pareto_front(gains[:, 0])
            numbers.append(first + rows)
            kept.append(gains[rows, 0])
        gains = np.concatenate(kept)
        rows = pareto_front(gains)
        return np.concatenate(numbers)[rows], gains[rows]

    def _all_gains(self, block: Complex) -> Iterator[tuple[int, Real]]:
        """Yield runs of patterns: the first one's number, and |e|^2 of shape (patterns, B, 2)."""
        states, split = len(self._reflection), self._elements
        while split and states ** (self._elements - split + 1) * len(block) <= _GAINS_AT_ONCE:
            split -= 1
        tails = self._sums(block[..., 1 + split :]) + block[..., 0]
        for run, head in enumerate(np.ndindex((states,) * split)):
            combined = tails + (block[..., 1 : 1 + split] * self._reflection[list(head)]).sum(-1)
            yield run * len(tails), combined.real**2 + combined.imag**2

    def _sums(self, cascaded: Complex) -> Complex:
        """Return sum_n u_n c_n for every pattern of these elements, shape (patterns, B, 2)."""
        sums = np.zeros((1, *cascaded.shape[:2]), np.complex128)
        for n in reversed(range(cascaded.shape[2])):
            objective = self._reflection[:, None, None, None] * cascaded[..., n]
            sums = (objective + sums).reshape(-1, *sums.shape[1:])
        return sums

    def _patterns(self, numbers: Indices) -> Patterns:
        digits = np.unravel_index(numbers, (len(self._reflection),) * self._elements)
        return np.stack(digits, axis=-1).astype(np.uint8)
