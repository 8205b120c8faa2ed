"""One whole allocation for each state, where the dual's mix of several cannot be sent.

Under a rate table or a residual, the mean of two allocations is none. Most states get the same
from every part of the mix. The rest take the parts in turn, and an integer programme over a few
states then restores the limits.
"""

import itertools
import math
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint, milp

from irsctl.model.channel import Patterns, Real
from irsctl.model.plan import ROUNDING_MARGIN, Objective
from irsctl.offline.dual import Dual
from irsctl.offline.problem import MET, Goal
from irsctl.solvers.allocation import POWERS, RATES, Indices, allocation_table

# From a state's number and an objective to the patterns (1 or K, N) for it, and their gains.
Search = Callable[[int, Objective], tuple[Patterns, Real]]

_FREE_STATES, _POLISHED_STATES, _FEW_STATES = 40, 8, 12
_MOST_COMBINATIONS, _MOST_COLUMNS, _MOST_SHARES, _MOST_NODES = 1000, 500, 300, 200
_LONGEST_S = 3.0  # HiGHS can stay within one node for ever
_TOLERANCE = 1e-5  # above the integer programme's own
_FACTORS = 0.25, 0.5, 0.7, 0.85, 0.95, 1.05, 1.2, 1.5, 2.0, 4.0
_STRETCHES = 1.1, 1.03, 1.0, 0.99, 0.97, 0.94, 0.9, 0.8
_NEAR = 0.997
_DEAR, _CHEAP = 1e100, 1e-200  # prices at which nothing is sent but the minimums, and all that fits
_STANDARD_OUTPUT = threading.Lock()


class Rounded(NamedTuple):
    """State i follows `objectives[picks[i]]`, and has other patterns if it is in `patterns`.

    Attributes:
        rates: the mean for each user, in bit/s/Hz.
    """

    objectives: list[Objective]
    picks: Indices
    patterns: dict[int, tuple[Patterns, Real]]
    rates: Real


def _outcomes(gains: Real, objective: Objective) -> Real:
    """Return the total power and then the rates, shape (S, 1 + K)."""
    table = allocation_table(gains, objective)
    return np.column_stack((table[:, POWERS].sum(axis=1), table[:, RATES]))


@contextmanager
def _without_stray_lines() -> Iterator[None]:
    """HiGHS 1.12 prints a line of debugging whatever its options. Pass on all else."""
    with _STANDARD_OUTPUT, tempfile.TemporaryFile() as caught:
        kept = os.dup(1)
        os.dup2(caught.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(kept, 1)
            caught.seek(0)
            with open(kept, "wb") as output:
                output.writelines(line for line in caught if not line.startswith(b"HighsMip"))


def _least_power_for(rates: Real, goal: Goal) -> Objective:
    return goal.objective(_DEAR, goal.priorities)._replace(min_rates=tuple(rates.tolist()))


class _Rounding:
    def __init__(self, gains: Real, goal: Goal, dual: Dual) -> None:
        self._gains, self._goal, self._dual = gains, goal, dual
        self._budget_w = len(gains) * goal.average_w * ROUNDING_MARGIN
        fractions = np.array([fraction for fraction, _ in dual.mix])
        fractions = np.append(fractions, max(1 - fractions.sum(), 0))
        self._objectives = [*(part for _, part in dual.mix), goal.objective(_DEAR, goal.priorities)]
        parts = np.array([_outcomes(gains, objective) for objective in self._objectives])
        self._mixed = np.tensordot(fractions, parts, 1)
        self._units = np.maximum(self._mixed.mean(axis=0), 1e-300)
        self._picks = np.full(len(gains), fractions.argmax())
        misses = (parts - self._mixed) / self._units
        self._doubt = np.abs(misses[fractions.argmax()]).sum(axis=1)
        error = misses[fractions.argmax(), self._doubt <= 1e-6].sum(axis=0)
        for state in np.flatnonzero(self._doubt > 1e-6):  # each makes up for those before it
            errors = error + misses[:, state]
            self._picks[state] = pick = np.where(fractions > 0, (errors**2).sum(1), np.inf).argmin()
            error = errors[pick]
        self._held = parts[self._picks, np.arange(len(gains))]
        self._patterns: dict[int, tuple[Patterns, Real]] = {}

    def result(self) -> Rounded:
        rates = self._held[:, 1:].mean(axis=0)
        return Rounded(self._objectives, self._picks, self._patterns, rates)

    def _merit(self, totals: Real) -> tuple[float, float, float]:
        """Return the share of the minimums that is met, the worth, and the power saved."""
        goal, rates = self._goal, totals[1:] / len(self._held)
        reach = -1.0 if totals[0] > self._budget_w * (1 + 1e-13) else goal.reach_of(rates)
        return reach, float(f"{goal.worth_of(rates):.10g}"), -totals[0]

    def is_far_from_the_bound(self) -> bool:
        reach, worth, _ = self._merit(self._held.sum(axis=0))
        if self._dual.reach < 1:
            return reach < _NEAR * self._dual.reach
        return reach < 1 or worth < _NEAR * self._dual.worth

    def _follow(self, state: int, objective: Objective, outcome: Real) -> None:
        self._picks[state], self._held[state] = len(self._objectives), outcome
        self._objectives.append(objective)

    def free_states(self) -> Indices:
        """Return those that the mix splits, and then those that a little more or less changes."""
        change, gains, best = 1e6 * (self._doubt > 1e-6), self._gains, self._dual.objective
        for factor in 0.8, 0.95, 1.05, 1.25:
            moved = _outcomes(gains, best._replace(price=best.price * factor))
            change += (np.abs(moved - self._held) / self._units).sum(axis=1).clip(max=1)
        shuffled = np.random.default_rng(0).permutation(len(gains))
        return shuffled[np.argsort(-change[shuffled], kind="stable")][:_FREE_STATES]

    def _nearby(self) -> Iterator[Objective]:
        goal, best = self._goal, self._dual.objective
        yield from list(self._objectives)
        for factor in _FACTORS:
            yield best._replace(price=best.price * factor)
            yield best._replace(price=_CHEAP, peak_w=min(goal.average_w * factor, goal.peak_w))
            for user in range(len(best.weights) * (len(best.weights) > 1)):
                weights = [w * (factor if k == user else 1) for k, w in enumerate(best.weights)]
                yield best._replace(weights=tuple(weights))
        rates, users = [0.0, *(rate for _, rate in goal.radio.mcs)], len(best.weights)
        is_few = goal.noma and len(self._gains) <= _FEW_STATES
        if is_few and 1 < len(rates) ** users <= _MOST_COMBINATIONS:
            for choice in itertools.product(rates, repeat=users):
                yield _least_power_for(np.array(choice), goal)

    def _candidates(self, free: Indices) -> list[list[tuple[Objective, Real]]]:
        """Return each state's unbeaten outcomes that the multipliers value most."""
        gains = self._gains[free]
        shared = [(objective, _outcomes(gains, objective)) for objective in self._nearby()]
        found, best, most = [], self._dual.objective, max(_MOST_COLUMNS // len(free), 30)
        multipliers = np.array([best.price / math.log(2), *best.weights])
        for place, state in enumerate(free):
            own = [(objective, outcomes[place]) for objective, outcomes in shared]
            for stretch in _STRETCHES if self._doubt[state] > 1e-6 else ():
                objective = _least_power_for(stretch * self._mixed[state, 1:], self._goal)
                own.append((objective, _outcomes(gains[[place]], objective)[0]))
            gives = np.array([outcome for _, outcome in own])
            gives[:, 0] *= -1
            gives, first = np.unique(gives, axis=0, return_index=True)
            is_beaten = (gives[:, None] <= gives).all(axis=2).sum(axis=1) > 1
            values = (gives @ multipliers)[~is_beaten]
            kept = first[~is_beaten][np.argsort(-values, kind="stable")[:most]]
            found.append([own[index] for index in kept])
        return found

    def _programme(
        self, free: Indices, owner: Indices, outcomes: Real, rivals: Indices | None = None
    ) -> Real | None:
        """Return how much of its state each column takes, if that can be found.

        A column is an outcome (C, 1 + K) for `free[owner]`, and takes all of it or nothing. Given
        `rivals`, it may take any share, but of the columns with one such number only one is used.
        """
        goal, count, columns = self._goal, len(self._gains), len(owner)
        fixed = self._held.sum(axis=0) - self._held[free].sum(axis=0)
        unit = max(float(self._units[1:].sum()), 1e-3 * float(goal.rate_bounds.max()))
        switches, room = (0, 0.0) if rivals is None else (columns, _TOLERANCE)
        limits: list[LinearConstraint] = []

        def limit(own: Real, most: ArrayLike, switch: ArrayLike = 0, ends: ArrayLike = 0) -> None:
            """The two `ends` are the level that max-min raises, and the share of the minimums."""
            more = (
                np.broadcast_to(switch, (len(own), switches)),
                np.broadcast_to(ends, (len(own), 2)),
            )
            limits.append(LinearConstraint(np.hstack((own, *more)), ub=most))

        owned, power = (
            1.0 * (owner == np.arange(len(free))[:, None]),
            outcomes[:, 0] / goal.average_w,
        )
        rates, given = outcomes[:, 1:].T / unit, fixed[1:] / unit
        limit(owned, 1)
        limit(power[None], (self._budget_w - fixed[0]) / goal.average_w * (1 - room))
        limit(-rates, given, ends=np.outer(goal.priorities / goal.priorities.sum(), [1, 0]))
        limit(-rates, given, ends=np.outer(count * goal.min_rates / unit, [0, 1 + room]))
        if rivals is not None:
            groups = 1.0 * (rivals == np.unique(rivals)[:, None])
            limit(owned * power, goal.peak_w / goal.average_w * (1 - room))
            limit(np.eye(columns), 0, -np.eye(columns))
            limit(0 * groups, 1, groups)
        worth = np.r_[
            goal.base_weights / goal.priorities.max() @ rates, [0] * switches, goal.max_min, 0
        ]
        is_whole = np.r_[np.zeros(switches), np.ones(columns), 0, 0]
        gap = min(2e-4 * count / len(free), 1.0)
        options = {"mip_rel_gap": gap, "node_limit": _MOST_NODES, "time_limit": _LONGEST_S}
        for gain, least_reach in (worth, 1.0), (np.eye(1, len(worth), len(worth) - 1)[0], 0.0):
            low, high = np.zeros(len(worth)), np.ones(len(worth))
            low[-1], high[-2] = least_reach, np.inf
            with _without_stray_lines():
                found = milp(
                    -gain,
                    integrality=is_whole,
                    bounds=(low, high),
                    constraints=limits,
                    options=options,
                )
            if found.x is not None:
                return np.asarray(found.x[:columns])
        return None

    def restore_limits(self, free: Indices) -> None:
        """Give each free state one of its candidates."""
        candidates = self._candidates(free)
        owner = np.repeat(np.arange(len(free)), [len(own) for own in candidates])
        listed = list(itertools.chain(*candidates))
        taken = self._programme(free, owner, np.array([outcome for _, outcome in listed]))
        if taken is not None:
            for state in free:
                self._send_nothing(state)
            for index in np.flatnonzero(taken > 0.5):
                self._follow(free[owner[index]], *listed[index])

    def share_out(self) -> None:
        """Under OMA, choose every state's rows and shares at once, and keep them if better."""
        goal, gains, columns = self._goal, self._gains, []
        states, users = np.arange(len(gains)), range(len(goal.priorities))
        for user, row in itertools.product(users, goal.radio.mcs):
            alone = goal.objective(_CHEAP, np.eye(len(users))[user])
            alone = alone._replace(peak_w=1e6 * goal.peak_w, radio=goal.radio._replace(mcs=(row,)))
            for state, outcome in enumerate(_outcomes(gains, alone)):
                columns += [(state, user, *outcome)] * bool(outcome[1 + user] >= row[1] * MET)
        listed = np.array(columns).reshape(-1, 3 + len(users))
        (owner, served), outcomes = listed[:, :2].astype(np.int64).T, listed[:, 2:]
        taken = (
            self._programme(states, owner, outcomes, owner * len(users) + served)
            if columns
            else None
        )
        if taken is not None:
            rates = ((owner == states[:, None]) * taken * (taken > 1e-8)) @ outcomes[:, 1:]
            objectives = [_least_power_for(own * (1 - 1e-7), goal) for own in rates]
            found = [_outcomes(gains[[state]], objectives[state])[0] for state in states]
            if self._merit(np.sum(found, axis=0)) > self._merit(self._held.sum(axis=0)):
                self._patterns.clear()
                for state in range(len(gains)):
                    self._follow(state, objectives[state], found[state])

    def _send_nothing(self, state: int) -> None:
        nothing = self._goal.objective(_DEAR, self._goal.priorities)
        self._follow(state, nothing, np.zeros(self._held.shape[1]))

    def _best_reply(self, gains: Real, others: Real) -> tuple[Objective, Real]:
        """Return the best allocation for one state, (1, K, [F]), given the others' totals."""
        goal, count = self._goal, len(self._gains)
        spare_w = min(max(self._budget_w - others[0], 1e-30 * goal.average_w), goal.peak_w)

        def owing(rates: Real, price: float) -> tuple[Objective, Real]:
            owed = np.maximum(count * rates - others[1:], 0) * (count * rates * MET > others[1:])
            objective = goal.objective(price, goal.priorities)
            objective = objective._replace(peak_w=spare_w, min_rates=tuple(owed.tolist()))
            objective = objective if goal.radio.mcs else objective._replace(price=0.0)
            return objective, _outcomes(gains, objective)[0]

        best = owing(goal.min_rates, _DEAR if goal.max_min else _CHEAP)
        is_met = self._merit(others + best[1])[0] == 1
        low, high = 0.0, 1.0
        for _ in range(0 if is_met and not goal.max_min else 30):
            level = (low + high) / 2
            rates = (
                np.maximum(level * goal.fair_rates, goal.min_rates)
                if is_met
                else level * goal.min_rates
            )
            tried = owing(rates, _DEAR)
            if (others[1:] + tried[1][1:] >= count * rates * MET).all():
                low, best = level, tried
            else:
                high = level
        return best

    def polish(self, state: int, search: Search | None) -> bool:
        """Let one state use all that the others leave; return whether that helped."""
        before = self._held.sum(axis=0)
        others, patterns = before - self._held[state], self._patterns.get(state)
        objective, outcome = self._best_reply(
            patterns[1] if patterns else self._gains[[state]], others
        )
        if search is not None:
            aim = objective._replace(price=0.0)
            if self._goal.max_min or self._merit(others + outcome)[0] < 1:
                claims = np.maximum(aim.min_rates, 1e-9)
                aim = aim._replace(weights=tuple(claims.tolist()), min_rates=(), max_min=True)
            rival = search(state, aim)
            reply = self._best_reply(rival[1], others)
            if self._merit(others + reply[1]) > self._merit(others + outcome):
                patterns, (objective, outcome) = rival, reply
        new, old = self._merit(others + outcome), self._merit(before)
        if new > old:
            self._follow(state, objective, outcome)
            self._patterns |= {state: patterns} if patterns else {}
        return new[:2] > old[:2]

    def keep_to_the_budget(self) -> None:
        """The programme has a tolerance, and the power limit has none."""
        while self._held[:, 0].sum() > self._budget_w * (1 + 1e-13):
            state = int(self._held[:, 0].argmax())
            if not self.polish(state, None):
                self._send_nothing(state)


def round_states(gains: Real, goal: Goal, dual: Dual, search: Search | None = None) -> Rounded:
    """Return whole allocations near the dual's mix, for gains per watt (S, K, [F]).

    Given a `search`, a few states may change their patterns too.
    """
    rounding = _Rounding(gains, goal, dual)
    free = rounding.free_states()
    rounding.restore_limits(free)
    rounding.keep_to_the_budget()
    columns = len(gains) * len(goal.priorities) * len(goal.radio.mcs)
    may_share_out = not goal.noma and len(gains) > 1 and columns <= _MOST_SHARES
    for _ in range(4):
        helped = [rounding.polish(state, search) for state in free[:_POLISHED_STATES].tolist()]
        if may_share_out and rounding.is_far_from_the_bound():
            rounding.share_out()
        elif not any(helped):
            break
        may_share_out = False
    return rounding.result()
