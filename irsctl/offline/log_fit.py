"""One receiver's channel from a saved log, and how far its best pattern can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.estimation.fitting import combined, decibels, on_one_thread, retrieve
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.phase_states import PhaseStates
from irsctl.solvers.fast import one_user_optima

FOLDS = 5
_LAST_FIT = 4  # the fit to all probes tries every start, which takes about as long as so many folds
_AS_GOOD = 1.1  # a fit whose loss is within this factor of the best
_CLEARLY_BETTER = 0.9  # the full model's error over the linear one's, in most folds
_MOST_DISAGREEMENT_DB, _MOST_REACH = 1.0, 2.0
_MOST_ERROR_DB, _MOST_UNEXPLAINED = 4.0, 0.7  # the second is a share of the readings' spread


@dataclass(frozen=True)
class ReceiverFit:
    """Levels are gains in dB; G counts the groups that the probes switch separately.

    Attributes:
        channel: linear amplitude gains, shape (1 + G,).
        measured_db: shape (P,).
        held_out_db: each probe's level by a fit that saw neither its pattern nor its stretch of
            the log, shape (P,).
        linear: whether every path was taken as in phase with the direct one.
        optimum: the model's best pattern, shape (G,), and `optimum_db` its level.
        rival_db: the lowest and highest level that other good fits give that pattern.
        probe: the pattern that read highest, shape (G,), and `probe_db` its mean reading.
        gains: whether the other good fits, too, put the optimum above that probe.
        reach: how far a typical pattern is from the probes' centre, relative to a typical probe.
    """

    channel: Complex
    measured_db: Real
    held_out_db: Real
    linear: bool
    optimum: Patterns
    optimum_db: float
    rival_db: tuple[float, float]
    probe: Patterns
    probe_db: float
    gains: bool
    reach: float

    @property
    def trusted(self) -> bool:
        """Whether the model's optimum is a safer choice than the best probe."""
        return self.gains and not self.doubts()

    @property
    def best(self) -> Patterns:
        return self.optimum if self.trusted else self.probe

    @property
    def error_db(self) -> float:
        return float(np.sqrt(np.mean((self.held_out_db - self.measured_db) ** 2)))

    @property
    def drift_db(self) -> float:
        """How far the readings rise against the model through the log; 0 unless that is clear."""
        misses = self.measured_db - self.held_out_db
        rise = float(np.polyfit(np.linspace(0, 1, len(misses)), misses, 1)[0])
        return rise if len(misses) >= 30 and abs(rise) > max(2 * self.error_db, 0.02) else 0.0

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


class _Fold(NamedTuple):
    """A fit to the rest of the log, and how it predicts the probes that it left out."""

    channel: Complex
    predicted_db: Real
    error_db: float


@on_one_thread
def fit_receiver(
    patterns: Patterns,
    level_db: Real,
    phase_states: PhaseStates,
    progress: Callable[[float], None] = lambda done: None,
) -> ReceiverFit:
    """Fit gains in dB, shape (P,), under patterns (P, G), in the order that they were logged.

    Raises BadInput if there are too few.
    """
    reflections, top_db = phase_states.reflection[patterns], level_db.max()
    power = 10 ** ((level_db - top_db) / 10)
    distinct, firsts, which = np.unique(patterns, axis=0, return_index=True, return_inverse=True)
    if len(distinct) <= (groups := patterns.shape[1]):
        raise BadInput(
            f"{len(distinct)} different patterns cannot determine {groups} groups of elements; "
            f"log about {4 * groups} random ones, or switch larger groups"
        )

    def levels_db(channel: Complex, under: Complex) -> Real:
        return np.asarray(top_db + decibels(np.abs(combined(channel, under)) ** 2, 1.0))

    # Neighbours in a log are often alike, and drift together, so a fold is one stretch of it.
    # Repeats of a pattern share a fold, or they would predict each other.
    folds = min(FOLDS if len(distinct) > 8 * groups else 2 * FOLDS, len(distinct))
    fold_of = (firsts.argsort().argsort() * folds // len(distinct))[which]

    def validated(channel: Complex, out: NDArray[np.bool_]) -> _Fold:
        predicted_db = levels_db(channel, reflections[out])
        return _Fold(channel, predicted_db, np.sqrt(np.mean((predicted_db - level_db[out]) ** 2)))

    states, outs = phase_states.reflection, [fold_of == fold for fold in range(folds)]
    simple = []
    if len(states) == 2 and states[0] != states[1]:
        simple = [validated(_fit_linearly(patterns[~o], power[~o], states), o) for o in outs]
    full, ties, linear = [], 0, False
    for fold, out in enumerate(outs):
        progress(fold / (folds + _LAST_FIT))
        full.append(validated(retrieve(reflections[~out], power[~out])[0].channel, out))
        ties += bool(simple) and full[fold].error_db > _CLEARLY_BETTER * simple[fold].error_db
        if linear := bool(2 * ties >= folds):
            break
    chosen, held_out_db = simple if linear else full, np.empty(len(power))
    for out, result in zip(outs, chosen, strict=True):
        held_out_db[out] = result.predicted_db
    if linear:
        rivals = [_fit_linearly(patterns, power, states)]
    else:
        fits = retrieve(
            reflections,
            power,
            every_start=True,
            progress=lambda done: progress((folds + _LAST_FIT * done) / (folds + _LAST_FIT)),
        )
        rivals = [fit.channel for fit in fits if fit.loss <= _AS_GOOD * fits[0].loss]

    optimum = best_pattern(rivals[0], phase_states)
    mean_db = np.bincount(which, level_db) / np.bincount(which)
    probe = distinct[mean_db.argmax()]
    pair = phase_states.reflection[np.array([optimum, probe])]
    by_rival = np.array([levels_db(channel, pair) for channel in rivals])
    by_fold = np.array([levels_db(fold.channel, pair) for fold in chosen])
    # One fold that ends in a false minimum says nothing about the fit to all the probes.
    rival_db = [*by_rival[:, 0], *np.sort(by_fold[:, 0])[1:-1]]
    gain_db = [*by_rival @ [1, -1], *np.sort(by_fold @ [1, -1])[1:]]
    random = np.random.default_rng(0).choice(phase_states.reflection, (200, groups))
    return ReceiverFit(
        channel=rivals[0] * 10 ** (top_db / 20),
        measured_db=level_db,
        held_out_db=held_out_db,
        linear=linear,
        optimum=optimum,
        optimum_db=float(rival_db[0]),
        rival_db=(float(min(rival_db)), float(max(rival_db))),
        probe=probe,
        probe_db=float(mean_db.max()),
        gains=bool(min(gain_db) >= 0),
        reach=_reach(phase_states.reflection[distinct], random),
    )


def _fit_linearly(patterns: Patterns, power: Real, states: Complex) -> Complex:
    """Return the channel, shape (1 + G,), on which each switch adds a fixed step of amplitude.

    It has half the full model's unknowns, and none that only the curvature of the readings shows.
    """
    amplitude, centre = np.sqrt(power), patterns.mean(axis=0)
    weight = 1 / np.sqrt(power + 0.01 * np.median(power))  # so that errors count in dB
    design = np.column_stack((np.ones(len(power)), patterns - centre)) * weight[:, None]
    steps = np.linalg.lstsq(design, amplitude * weight)[0]
    cascaded = steps[1:] / (states[1] - states[0])
    return np.append(steps[0] - centre @ steps[1:] - states[0] * cascaded.sum(), cascaded)


def best_pattern(channel: Complex, phase_states: PhaseStates) -> Patterns:
    """Return the pattern, shape (G,), that gives most power on a channel of shape (1 + G,)."""
    rows = channel[None] / (np.abs(channel).max() or 1.0)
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
