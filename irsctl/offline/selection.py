"""Choosing one of several candidate patterns for each state.

The dual settles all but a few states, where it mixes candidates. With only a handful of states
those few matter, and the best candidate for one may be optimal at no multipliers at all.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Real
from irsctl.model.plan import Objective
from irsctl.offline.dual import Dual, allocate, response_of, solve_dual
from irsctl.offline.problem import Goal, Workers
from irsctl.solvers import allocation as tables
from irsctl.solvers.allocation import VALUE, Indices, PowerRule

CLOSE_ENOUGH = 1e-4
_TRIALS_TIMES_USERS = 80  # a trial takes longer with more users
_MOVES_CONSIDERED = 300
_GOLDEN_RATIO = (5**0.5 - 1) / 2

Setting = TypeVar("Setting", np.uint8, np.complex128)


class Choice(NamedTuple):
    rows: Indices  # one per state
    dual: Dual
    settled: bool = False  # no change of one or two states can help


class Pool(Generic[Setting]):
    """Candidates as rows: the state that owns one, its gains per watt, and its patterns or u.

    The first S rows are one for each state, in order.
    """

    def __init__(
        self, gains: Real, settings: NDArray[Setting], rule: PowerRule, workers: Workers
    ) -> None:
        self.states, self._rule, self._workers = len(gains), rule, workers
        self.owner: Indices = np.arange(len(gains))
        self.gains = gains
        self.settings: NDArray[Setting] = settings

    def add(self, owner: Indices, gains: Real, settings: NDArray[Setting]) -> None:
        self.owner = np.concatenate((self.owner, owner))
        self.gains = np.concatenate((self.gains, gains))
        self.settings = np.concatenate((self.settings, settings))

    def values(self, objective: Objective) -> Real:
        return self.table(objective)[:, VALUE]

    def best(self, objective: Objective) -> Indices:
        return tables.best_rows(self.table(objective), self.owner, self.states)

    def relax(self, goal: Goal) -> Dual:
        """Solve as if a state could be split between its candidates, which gives an upper bound."""
        return solve_dual(response_of(self.gains, self.owner, self._rule, self._workers), goal)

    def choose(self, rows: Indices, goal: Goal) -> Choice:
        """Solve with one of these rows for each state."""
        return Choice(rows, allocate(self.gains[rows], self._rule, goal, self._workers))

    def table(self, objective: Objective) -> Real:
        return self._workers.rows(
            lambda part: self._rule(self.gains[part], objective), len(self.gains)
        )


def interleave(fractions: list[float], positions: Indices) -> Indices:
    """Give each position one of the options, spread evenly in these proportions."""
    edges = np.cumsum(fractions)
    return np.asarray(np.searchsorted(edges[:-1], _places(positions) * edges[-1]))


def fractions_giving(counts: Indices) -> list[float]:
    """Return fractions with which `interleave` gives each option just so many first positions."""
    places = np.sort(_places(np.arange(counts.sum())))
    edges = np.concatenate(([0], (places[:-1] + places[1:]) / 2, [1]))
    return list(np.diff(edges[counts.cumsum()], prepend=0).tolist())


def _places(positions: Indices) -> Real:
    return np.asarray((0.5 + positions * _GOLDEN_RATIO) % 1)


def round_off(pool: Pool[Setting], goal: Goal, relaxed: Dual) -> Choice:
    """Turn the relaxed solution into a choice, sharing the mixed states out among its parts."""
    mix = relaxed.mix or [(1.0, relaxed.objective)]
    parts = np.array([pool.best(objective) for _, objective in mix])
    mixed = np.flatnonzero((parts != parts[0]).any(axis=0))
    rows = parts[0].copy()
    rows[mixed] = parts[interleave([f for f, _ in mix], np.arange(len(mixed))), mixed]
    return pool.choose(rows, goal)


def refine(pool: Pool[Setting], goal: Goal, relaxed: Dual, best: Choice) -> Choice:
    """Change one or two states at a time while that helps.

    Any multipliers bound the value of any choice, so those of the choices tried so far say which
    change to try next, and when none can help.
    """
    points = [relaxed.objective, best.dual.objective]
    values = [pool.values(objective) for objective in points]
    for _ in range(_TRIALS_TIMES_USERS // len(goal.min_rates)):
        if best.dual.gap_to(relaxed.value) <= CLOSE_ENOUGH:
            return best._replace(settled=True)
        offsets = np.array([goal.offset(objective) for objective in points])
        rows, bound = _most_promising(pool.owner, np.array(values), offsets, best.rows)
        if best.dual.gap_to(bound) <= CLOSE_ENOUGH:
            return best._replace(settled=True)
        trial = pool.choose(rows, goal)
        points.append(trial.dual.objective)
        values.append(pool.values(trial.dual.objective))
        best = max(best, trial, key=lambda choice: choice.dual.value)
    return best


def _most_promising(
    owner: Indices, values: Real, offsets: Real, rows: Indices
) -> tuple[Indices, float]:
    """Return the neighbour of `rows` whose lowest bound is the highest, and that bound."""
    changes = (values - values[:, rows[owner]]) / len(rows)
    others = np.setdiff1d(np.arange(len(owner)), rows)
    moves = others[np.argsort(-changes[0, others], kind="stable")[:_MOVES_CONSIDERED]]
    if len(moves) == 0:
        return rows, -np.inf
    base = values[:, rows].mean(axis=1) + offsets
    # Entry (i, j) makes both moves; where they are for one state, only move i.
    apart = owner[moves][:, None] != owner[moves]
    bounds = np.full(apart.shape, np.inf)
    for start, change in zip(base, changes[:, moves], strict=True):
        bounds = np.minimum(bounds, start + change[:, None] + apart * change)
    first, second = moves[list(np.unravel_index(bounds.argmax(), bounds.shape))]
    moved = rows.copy()
    moved[owner[second]] = second
    moved[owner[first]] = first
    return moved, float(bounds.max())
