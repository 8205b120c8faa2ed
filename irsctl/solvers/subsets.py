"""One pattern for as many users as fit, from searches for one set of users after another.

No slope leads a search towards a user who is left out. But for a given set, the value with scaled
minimums rises smoothly until they fit, and on beyond.
"""

import math
from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.plan import Objective, Users
from irsctl.solvers.allocation import RATES, VALUE, allocation_table
from irsctl.solvers.compiler import kernel, now_ns
from irsctl.solvers.scaling import per_watt, shapes_under
from irsctl.solvers.solver import NO_LIMITS, Limits, Solver

_MOST_TRIES = 6  # sets of one size
_IN_DOUBT = 8  # users around the last that fits; the easier ones are always in, the harder never
_STEPS_A_SEARCH = 1 << 23  # the steps that are reported also say which search was cut short

_Search = Callable[[Complex, Real, Objective, Limits], tuple[Patterns, int]]


@kernel
def _clock_ns() -> int:
    return now_ns()


class SubsetSolver(Solver):
    """Adds `Radio.drop` to a solver that finds one pattern for all users."""

    def __init__(self, solver: Solver, reflection: Complex) -> None:
        self._solver, self._reflection = solver, reflection
        _clock_ns()  # compiled before the first state

    def search(
        self, csi: Complex, log_scale: Real, objective: Objective, limits: Limits = NO_LIMITS
    ) -> tuple[Patterns, int]:
        return _Contest(csi, log_scale, objective, self._reflection).run(
            self._solver.search, limits
        )

    def choose_patterns(self, csi: Complex, log_scale: Real, objective: Objective) -> Patterns:
        if not _may_drop(objective):
            return self._solver.choose_patterns(csi, log_scale, objective)

        def search(block: Complex, scales: Real, aim: Objective, _: Limits) -> tuple[Patterns, int]:
            return self._solver.choose_patterns(block[None], scales[None], aim)[0], 0

        blocks = zip(csi, log_scale, strict=True)
        contests = (_Contest(*block, objective, self._reflection) for block in blocks)
        return np.array([contest.run(search, NO_LIMITS)[0] for contest in contests])

    def trade_offs(self, state: Complex) -> Patterns | None:
        return self._solver.trade_offs(state)

    def blocks_at_once(self, coefficients: int) -> int:
        return max(self._solver.blocks_at_once(coefficients) // 16, 1)


def _may_drop(objective: Objective) -> bool:
    return objective.radio.drop and not objective.price and any(objective.min_rates)


class _Contest:
    """The patterns found for one block. A set names only users who have a minimum."""

    def __init__(
        self, csi: Complex, log_scale: Real, objective: Objective, reflection: Complex
    ) -> None:
        self._csi, self._log_scale, self._reflection = csi, log_scale, reflection
        self._objective, self._radio = objective, objective.radio._replace(drop=False)
        self._claimants = tuple(k for k, least in enumerate(objective.min_rates) if least)
        self._others = tuple(k for k in range(csi.shape[1]) if k not in self._claimants)
        self._found: dict[Users, Patterns] = {}  # by all the users searched for
        self._best = np.empty((0, 0), np.uint8)
        self._merit = -1.0, 0.0  # the mean number served, and then the value
        self._served: Users = ()

    def run(self, search: _Search, limits: Limits) -> tuple[Patterns, int]:
        if not _may_drop(self._objective):
            return search(self._csi, self._log_scale, self._objective, limits)
        (budget_ns, most_steps), (_, weights, _, _, least, *_) = limits, self._objective
        deadline_ns = _clock_ns() + budget_ns
        last, last_steps = divmod(most_steps, _STEPS_A_SEARCH)
        for users, competes in self._searches():
            steps, number = 0, len(self._found)
            if users not in self._found:
                aim = self._objective._replace(
                    weights=tuple(weights[k] for k in users),
                    min_rates=tuple(least[k] for k in users),
                    radio=self._radio,
                )
                left_ns = budget_ns and max(deadline_ns - _clock_ns(), 1)
                block = self._csi.take(users, axis=1), self._log_scale.take(users, axis=1)
                limit = left_ns, last_steps if number == last else 0
                self._found[users], steps = search(*block, aim, limit)
            if competes:
                self._judge(self._found[users])
            if steps:
                return self._best, number * _STEPS_A_SEARCH + steps
        return self._best, 0

    def _gains(self, patterns: Patterns) -> Real:
        shapes = shapes_under(self._csi, self._reflection, patterns[None])
        return per_watt(shapes, self._log_scale)

    def _judge(self, patterns: Patterns) -> None:
        table = allocation_table(self._gains(patterns), self._objective)
        served = (table[:, RATES][:, self._claimants] > 0).sum(axis=0).tolist()
        if (merit := (sum(served) / len(table), table[:, VALUE].mean())) > self._merit:
            self._best, self._merit = patterns, merit
            counts = zip(self._claimants, served, strict=True)
            self._served = tuple(k for k, count in counts if 2 * count >= len(table))

    def _searches(self) -> Iterator[tuple[Users, bool]]:
        """Yield whom to search for, and whether that pattern competes."""
        tried: set[Users] = set()

        def attempt(chosen: Users) -> Iterator[tuple[Users, bool]]:
            """Whoever the best pattern then serves gets one of their own too."""
            while chosen not in tried and (chosen or self._others):
                tried.add(chosen)
                yield tuple(sorted(chosen + self._others)), True
                chosen = self._served

        yield from attempt(self._claimants)
        if self._merit[0] == len(self._claimants):
            return
        everyone = range(self._csi.shape[1])
        yield from (((k,), False) for k in everyone)
        own = self._gains(np.concatenate([self._found[k,] for k in everyone]))
        own = own.swapaxes(0, 1).reshape(len(everyone), -1)
        size = 0
        while size <= self._merit[0] < len(self._claimants):
            size = math.floor(self._merit[0]) + 1
            for chosen, _ in self._prospects(size, own, tried, by_value=False):
                yield from attempt(chosen)
                if self._merit[0] >= size:
                    break
        for chosen, bound in self._prospects(max(size - 1, 1), own, tried, by_value=True):
            if bound > self._merit[1] or len(self._csi) > 1:
                yield from attempt(chosen)
        if not self._served:  # the pattern that comes nearest
            yield from attempt(tuple(self._easiest_first(own)[:1]))

    def _easiest_first(self, own: Real) -> list[int]:
        capacity = np.log1p(own.mean(axis=1) * self._objective.peak_w)
        return sorted(self._claimants, key=lambda k: -capacity[k] / self._objective.min_rates[k])

    def _prospects(
        self, size: int, own: Real, tried: set[Users], *, by_value: bool
    ) -> list[tuple[Users, float]]:
        """Return the most promising new sets of a size, each with a bound on its value.

        They are judged as if all their users had their `own` best gains at once, (K, any).
        """
        queue, least = self._easiest_first(own), np.array(self._objective.min_rates)
        sure = max(min(size - _IN_DOUBT // 2, len(queue) - _IN_DOUBT), 0)
        choices = combinations(queue[sure : sure + _IN_DOUBT], size - sure)
        sets = [s for rest in choices if (s := tuple(sorted((*queue[:sure], *rest)))) not in tried]
        if not sets:
            return []
        members = np.zeros((len(sets), len(own)))
        np.put_along_axis(members, np.array(sets), 1.0, axis=1)
        # Rates in proportion to the minimums show how much room a set has.
        weights = tuple(np.where(least > 0, least, 1.0).tolist())
        stretch = self._objective._replace(
            weights=weights, min_rates=(), max_min=True, radio=self._radio
        )

        def room(gains: Real) -> Real:
            rates = allocation_table(members * gains, stretch)[:, RATES] / weights
            return np.asarray(np.where(members > 0, rates, np.inf).min(axis=1))

        score = most_room = room(own.max(axis=1))
        if own.shape[1] > 1:
            score = room(own.mean(axis=1))
        fitting = np.flatnonzero(most_room >= 1 - 1e-6)
        bounds = np.full(len(sets), math.inf)
        if by_value and len(fitting):
            members[:, self._others] = 1.0
            rows = members[fitting] * own.max(axis=1)
            score = bounds
            bounds[fitting] = allocation_table(rows, self._objective)[:, VALUE]
        ranked = fitting[np.argsort(-score[fitting], kind="stable")[:_MOST_TRIES]]
        return [(sets[i], float(bounds[i])) for i in ranked]
