"""The best pattern, by trying every one."""

from collections.abc import Iterator

import numpy as np

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.plan import Objective
from irsctl.model.rates import pareto_front
from irsctl.solvers.allocation import VALUE, Indices, allocation_table
from irsctl.solvers.scaling import per_watt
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
        if csi.ndim == 3 or not self._pattern_per_user:
            return self._patterns(np.array(self._best(csi, log_scale, objective))), 0
        # Over a band, a user's best pattern depends on its power.
        own = enumerate(objective.each_alone())
        best = [self._best(csi[:, [k]], log_scale[:, [k]], aim)[0] for k, aim in own]
        return self._patterns(np.array(best)), 0

    def trade_offs(self, state: Complex) -> Patterns:
        return self._patterns(self._front(state)[0])

    def _best(self, block: Complex, log_scale: Real, objective: Objective) -> list[int]:
        runs, by_gain = self._all_gains(block), self._pattern_per_user and block.ndim == 3
        if block.shape[:-1] == (1, 2):  # the value rises with either gain: the best is on the front
            numbers, gains = self._front(block[0])
            runs = iter([(numbers, gains[:, None])])
        leaders, scores = [], []
        for numbers, gains in runs:
            if by_gain:
                score = gains[:, 0]
            else:
                scales = np.tile(log_scale, (len(gains), 1))
                rows = per_watt(gains.reshape(-1, *gains.shape[2:]), scales)
                value = allocation_table(rows, objective)[:, VALUE].reshape(len(gains), -1)
                nearness = (rows.swapaxes(1, -1) * objective.weights).reshape(len(gains), -1)
                total = value.sum(axis=1)
                if objective.radio.drop:  # a product counts those left out in all the states
                    total = np.exp(np.log(np.maximum(value, 1e-300)).mean(axis=1))
                score = np.column_stack((total, nearness.max(axis=1)))
            leaders.append(numbers[score.argmax(axis=0)])
            scores.append(score.max(axis=0))
        best = [leaders[run][column] for column, run in enumerate(np.argmax(scores, axis=0))]
        if by_gain:
            return best
        # If nobody is served under any pattern, favour the user who is nearest to it.
        return best[:1] if np.max(scores, axis=0)[0] > 0 else best[1:]

    def _front(self, state: Complex) -> tuple[Indices, Real]:
        numbers, kept = [], []
        for run, gains in self._all_gains(state[None]):
            rows = pareto_front(gains[:, 0])
            numbers.append(run[rows])
            kept.append(gains[rows, 0])
        gains = np.concatenate(kept)
        rows = pareto_front(gains)
        return np.concatenate(numbers)[rows], gains[rows]

    def _all_gains(self, block: Complex) -> Iterator[tuple[Indices, Real]]:
        """Yield runs of patterns: their numbers, and |e|^2 of shape (patterns, B, K, [F])."""
        states, split = len(self._reflection), self._elements
        rows = block[:, 0, ..., 0].size
        while split and states ** (self._elements - split + 1) * rows <= _GAINS_AT_ONCE:
            split -= 1
        tails = self._sums(block[..., 1 + split :]) + block[..., 0]
        for run, head in enumerate(np.ndindex((states,) * split)):
            combined = tails + (block[..., 1 : 1 + split] * self._reflection[list(head)]).sum(-1)
            yield run * len(tails) + np.arange(len(tails)), combined.real**2 + combined.imag**2

    def _sums(self, cascaded: Complex) -> Complex:
        """Return sum_n u_n c_n for every pattern of these elements, shape (patterns, B, K, [F])."""
        sums = np.zeros((1, *cascaded.shape[:-1]), np.complex128)
        for n in reversed(range(cascaded.shape[-1])):
            terms = np.multiply.outer(self._reflection, cascaded[None, ..., n])
            sums = (terms + sums).reshape(-1, *sums.shape[1:])
        return sums

    def _patterns(self, numbers: Indices) -> Patterns:
        digits = np.unravel_index(numbers, (len(self._reflection),) * self._elements)
        return np.stack(digits, axis=-1).astype(np.uint8)
