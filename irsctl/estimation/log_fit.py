"""One receiver's channel from a saved log, and how far its best pattern can be trusted."""

from dataclasses import dataclass

import numpy as np

from irsctl.errors import BadInput
from irsctl.estimation.fitting import combined, decibels, on_one_thread, retrieve
from irsctl.model.channel import USERS, Complex, Patterns, Real
from irsctl.model.phase_states import PhaseStates
from irsctl.solvers.fast import one_user_optima

FOLDS = 5
_AS_GOOD = 1.1  # a fit whose loss is within this factor of the best
_MOST_DISAGREEMENT_DB, _MOST_REACH = 1.0, 2.0
_MOST_ERROR_DB, _MOST_UNEXPLAINED = 4.0, 0.7  # the second is a share of the readings' spread


@dataclass(frozen=True)
class ReceiverFit:
    """Levels are gains in dB; G counts the groups that the probes switch separately.

    Attributes:
        channel: linear amplitude gains, shape (1 + G,).
        measured_db: shape (P,).
        held_out_db: each probe's level by a fit that never saw its pattern, shape (P,).
        best: the model's best pattern, shape (G,), and `best_db` its level.
        rival_db: the lowest and highest level that other good fits give that pattern.
        reach: how far a typical pattern is from the probes' centre, relative to a typical probe.
    """

    channel: Complex
    measured_db: Real
    held_out_db: Real
    best: Patterns
    best_db: float
    rival_db: tuple[float, float]
    reach: float

    @property
    def error_db(self) -> float:
        return float(np.sqrt(np.mean((self.held_out_db - self.measured_db) ** 2)))

    def doubts(self) -> list[str]:
        """Say why the best pattern is poorly determined, if it is."""
        doubts, spread_db = [], self.rival_db[1] - self.rival_db[0]
        if np.isinf(self.reach):
            doubts.append("the probes cannot tell some groups from others")
        elif self.reach > _MOST_REACH:
            distance = f"most patterns lie {self.reach:.1f} times as far out"
            doubts.append(f"the probes are too alike, as {distance}")
        if self.error_db > min(_MOST_ERROR_DB, _MOST_UNEXPLAINED * self.measured_db.std()):
            doubts.append(
                "the model explains little of the readings; look for failed readings, a moving "
                "channel, or patterns out of step with their powers"
            )
        if spread_db > _MOST_DISAGREEMENT_DB:
            doubts.append(f"other good fits put its power over a range of {spread_db:.1f} dB")
        return doubts


@on_one_thread
def fit_receiver(patterns: Patterns, level_db: Real, phase_states: PhaseStates) -> ReceiverFit:
    """Fit gains in dB, shape (P,), under patterns (P, G). Raises BadInput if there are too few."""
    reflections, top_db = phase_states.reflection[patterns], level_db.max()
    power = 10 ** ((level_db - top_db) / 10)
    distinct, which = np.unique(patterns, axis=0, return_inverse=True)
    if len(distinct) <= (groups := patterns.shape[1]):
        raise BadInput(
            f"{len(distinct)} different patterns cannot determine {groups} groups of elements; "
            f"log about {4 * groups} random ones, or switch larger groups"
        )

    def levels_db(channel: Complex, under: Complex) -> Real:
        return np.asarray(top_db + decibels(np.abs(combined(channel, under)) ** 2, 1.0))

    fits = retrieve(reflections, power, every_start=True)
    rivals = [fit.channel for fit in fits if fit.loss <= _AS_GOOD * fits[0].loss]
    # Repeats of a pattern share a fold, or they would predict each other.
    folds = min(FOLDS if len(distinct) > 8 * groups else 2 * FOLDS, len(distinct))
    rng = np.random.default_rng(0)
    fold_of = (rng.permutation(len(distinct)) % folds)[which]
    held_out_db, by_fold = np.empty(len(power)), []
    for fold in range(folds):
        out = fold_of == fold
        by_fold.append(retrieve(reflections[~out], power[~out])[0].channel)
        held_out_db[out] = levels_db(by_fold[-1], reflections[out])

    best = best_pattern(fits[0].channel, phase_states)
    under_best = phase_states.reflection[best][None]
    # One fold that ends in a false minimum says nothing about the fit to all the probes.
    fold_db = np.sort([levels_db(channel, under_best)[0] for channel in by_fold])
    rival_db = [levels_db(channel, under_best)[0] for channel in rivals] + [*fold_db[1:-1]]
    return ReceiverFit(
        fits[0].channel * 10 ** (top_db / 20),
        level_db,
        held_out_db,
        best,
        float(rival_db[0]),
        (float(min(rival_db)), float(max(rival_db))),
        _reach(
            phase_states.reflection[distinct], rng.choice(phase_states.reflection, (200, groups))
        ),
    )


def best_pattern(channel: Complex, phase_states: PhaseStates) -> Patterns:
    """Return the pattern, shape (G,), that gives most power on a channel of shape (1 + G,)."""
    rows = np.tile(channel / (np.abs(channel).max() or 1.0), (USERS, 1))
    return np.asarray(one_user_optima(rows, phase_states)[0])


def _reach(probes: Complex, patterns: Complex) -> float:
    """Return the RMS Mahalanobis distance of `patterns` from `probes`, over the probes' own."""
    centre = probes.mean(axis=0)
    _, widths, axes = np.linalg.svd(probes - centre, full_matrices=False)
    along, seen = (patterns - centre) @ axes.conj().T, widths > 1e-9 * widths[0]
    if np.abs(along[:, ~seen]).max(initial=0) > 1e-6:
        return np.inf
    squares = np.abs(along[:, seen] / widths[seen]) ** 2
    return float(np.sqrt(squares.mean() * len(probes)))
