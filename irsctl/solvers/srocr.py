"""The paper's phase step, and its alternation for one block at given multipliers."""

from dataclasses import dataclass, field

import numpy as np

from irsctl.errors import ConvexSolveFailed
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.plan import Objective
from irsctl.model.rates import power_gains
from irsctl.solvers import allocation as tables
from irsctl.solvers.paper_powers import paper_rule
from irsctl.solvers.relaxation import USERS, Service, Srocr
from irsctl.solvers.scaling import linear_scales
from irsctl.solvers.solver import NO_LIMITS, Limits, Solver

# Common rotations tried before rounding, in steps between states. A weak direct path leaves the
# phases free to turn together, and with few bits the rounding loss depends on how they are turned.
_ROTATIONS = np.array([0, 1, -1, 2, -2, 3, -3, 4]) / 8


def nearest_states(phases: Complex, reflection: Complex) -> Patterns:
    """Return the states nearest on the circle to `phases`, of any shape."""
    order = np.argsort(np.angle(reflection), kind="stable")
    angles = np.angle(reflection)[order]
    borders = (angles + np.append(angles[1:], angles[0] + 2 * np.pi)) / 2
    turned = (np.angle(phases) - angles[0]) % (2 * np.pi) + angles[0]
    return np.asarray(order[np.searchsorted(borders, turned) % len(order)], np.uint8)


@dataclass
class Block:
    """States that get one pattern, shape (B, 2, 1 + N), with gains per watt of `scale` |e|^2.

    `phases_for` keeps the phases for serving one user alone, which no power changes.
    """

    csi: Complex
    scale: Real  # (B, 2)
    phases_for: dict[int, Complex | None] = field(default_factory=dict)
    solved: bool = False

    def gains(self, reflections: Complex) -> Real:
        return self.scale * power_gains(self.csi, reflections)

    def value(self, reflections: Complex, objective: Objective) -> float:
        return float(paper_rule(self.gains(reflections), objective)[:, tables.VALUE].sum())


class PhaseStep:
    """Works on reflections u, which are the surface's states unless `quantised` is off."""

    def __init__(self, reflection: Complex, elements: int, *, quantised: bool = True) -> None:
        self.srocr = Srocr(elements)
        self._reflection, self._quantised = reflection, quantised
        self._amplitude = np.abs(reflection).mean()  # the relaxation knows only one
        self._rotations = np.exp(2j * np.pi * _ROTATIONS / len(reflection))

    def random_start(self, shape: tuple[int, ...]) -> Complex:
        return self._realise(np.exp(2j * np.pi * np.random.default_rng(0).random(shape)))

    def states_of(self, reflections: Complex) -> Patterns:
        order = np.argsort(self._reflection)
        places = np.searchsorted(self._reflection[order], reflections)
        return np.asarray(order[np.minimum(places, len(order) - 1)], np.uint8)

    def align(self, csi: Complex) -> Complex:
        """Return u, shape (S, 2, N), that puts each user's paths in phase with its direct one."""
        phases = np.exp(1j * (np.angle(csi[..., :1]) - np.angle(csi[..., 1:])))
        best = self._realise(phases)
        for rotation in self._rotations[1:]:
            other = self._realise(rotation * phases)
            better = power_gains(csi, other) > power_gains(csi, best)
            best = np.where(better[..., None], other, best)
        return best

    def propose(
        self, block: Block, objective: Objective, current: Complex, table: Real | None = None
    ) -> list[Complex]:
        """Return up to four candidates, each of shape (N,).

        `table` holds the block's allocations under `current`; by default, the best for `objective`.
        """
        gains = block.gains(current)
        services = _services(
            paper_rule(gains, objective) if table is None else table, gains, objective
        )
        found = [self._adjust(block, service, current) for service in services]
        candidates = [reflections for reflections in found if reflections is not None]
        block.solved |= bool(candidates)
        if not block.solved:
            raise ConvexSolveFailed("SCS failed or was inaccurate on every relaxation of a state")
        return candidates

    def improve(self, block: Block, objective: Objective, current: Complex) -> Complex:
        """Return the best of `current` and the candidates for it."""
        candidates = [current, *self.propose(block, objective, current)]
        return max(candidates, key=lambda reflections: block.value(reflections, objective))

    def _adjust(self, block: Block, service: Service, current: Complex) -> Complex | None:
        user, alone = int(service.power_w.argmax()), service.power_w.min() == 0
        phases = block.phases_for.get(user) if alone else None
        if phases is None:
            csi = block.csi * np.append(1, np.full(len(current), self._amplitude))
            phases = self.srocr.adjust(csi, block.scale, service, np.exp(1j * np.angle(current)))
        if alone:
            block.phases_for[user] = phases
        if phases is None:
            return None
        roundings = [self._realise(rotation * phases) for rotation in self._rotations]
        return max(roundings, key=lambda u: (service.rates(block.gains(u)) @ service.weight).sum())

    def _realise(self, phases: Complex) -> Complex:
        if self._quantised:
            return self._reflection[nearest_states(phases, self._reflection)]
        return np.asarray(self._amplitude * phases)


def _services(table: Real, gains: Real, objective: Objective) -> list[Service]:
    """Return the block's mean powers and shares, and the same with the users' roles swapped.

    Under NOMA that is the other decoding order. Without the swap, whoever is served under the
    random start would be served for good.
    """
    noma, peak = objective.noma, objective.peak_w
    weight, power = np.array(objective.weights), table[:, tables.POWERS].mean(axis=0)
    active = table[:, tables.POWERS].sum(axis=1) > 0
    if active.any():
        share_0 = table[active, tables.SHARES][:, 0].mean()
    else:  # with no power every pattern is optimal, and the state would never get any
        share_0, power = 1.0, np.array([peak, 0.0])
    share = np.ones(USERS) if noma else np.array([share_0, 1 - share_0])
    canceller = int(gains.sum(axis=0).argmax())
    weights = [(weight, weight)]
    if not objective.price and (shared := table[:, tables.POWERS].min(axis=1) > 0).any():
        # These hold only near the present phases, so the priorities are tried as well.
        implied = _implied_weights(table[shared], gains[shared], noma)
        weights.append((implied, implied[::-1] if noma else implied))
    return [
        service
        for as_is, swapped in weights
        for service in (
            Service(as_is, power, share, canceller if noma else None),
            Service(swapped, power[::-1], share[::-1], 1 - canceller if noma else None),
        )
    ]


def _implied_weights(table: Real, gains: Real, noma: bool) -> Real:
    """Return the weights under which these allocations, which serve both users, would be best.

    A state that stands alone has no multipliers, so its minimum rates act on the phases through
    these. At the optimum one more watt, worth w / (1 / g + level), is worth the same to both users.
    """
    power = table[:, tables.POWERS]
    if noma:
        level = np.take_along_axis(power, gains.argmax(axis=1)[:, None], axis=1)
    else:
        level = power / table[:, tables.SHARES]
    weights = 1 / gains + level
    return np.asarray((weights / weights.mean(axis=1, keepdims=True)).mean(axis=0))


CONVERGENCE_THRESHOLD = 1e-2  # the paper's, taken as relative
MAX_ITERATIONS = 10


class SrocrSolver(Solver):
    """For two users. Raises ConvexSolveFailed rather than return a pattern it did not solve."""

    def __init__(self, reflection: Complex, elements: int, pattern_per_user: bool) -> None:
        self._pattern_per_user = pattern_per_user
        self._step = PhaseStep(reflection, elements)
        self._start = self._step.random_start((elements,))

    @property
    def discarded_solves(self) -> int:
        return self._step.srocr.discarded

    def search(
        self, csi: Complex, log_scale: Real, objective: Objective, limits: Limits = NO_LIMITS
    ) -> tuple[Patterns, int]:
        if self._pattern_per_user:
            return self._step.states_of(self._step.align(csi[:1])[0]), 0
        block = Block(csi, linear_scales(log_scale))
        return self._step.states_of(self._alternate(block, objective)[None]), 0

    def _alternate(self, block: Block, objective: Objective) -> Complex:
        current = self._start
        for _ in range(MAX_ITERATIONS):
            before, current = (
                block.value(current, objective),
                self._step.improve(block, objective, current),
            )
            if block.value(current, objective) <= before * (1 + CONVERGENCE_THRESHOLD):
                break
        return current
