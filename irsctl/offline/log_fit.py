"""One receiver's channel from a saved log, and how far its best pattern can be trusted.

The fits and their judgement are those of sounding. A log cannot be probed further, and its patterns
may be any, so the model is chosen, and its error found, by leaving out stretches of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from irsctl.errors import BadInput
from irsctl.estimation.fitting import combined, decibels, on_one_thread
from irsctl.estimation.groups import fit_groups, fit_in_phase
from irsctl.estimation.readings import (
    MOST_LATE,
    Mask,
    Readings,
    kinds_of,
    level_db,
    tidy,
    without_step,
)
from irsctl.estimation.robust import Estimate
from irsctl.estimation.trust import faults_in, held_out, shortfall
from irsctl.estimation.waves import (
    FAILS_DB,
    FEW_PROBES,
    Aperture,
    WaveFit,
    WaveSearch,
    unexplained_loss_db,
)
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.layout import Indices
from irsctl.model.phase_states import PhaseStates
from irsctl.solvers.fast import one_user_optima
from irsctl.text import counted

FOLDS = 5
_CLEARLY_BETTER = 0.9  # the full model's error over the linear one's, in most folds
_MOST_DISAGREEMENT_DB, _MOST_REACH = 1.0, 2.0
_MOST_ERROR_DB, _MOST_UNEXPLAINED = 4.0, 0.7  # the second is a share of the readings' spread
_FEWEST_PATTERNS, _MOST_FOR_WAVES = 20, 500  # to fit waves or to find lateness; readings
_FEWEST_REFERENCES, _MOST_REFITS = 5, 4


@dataclass(frozen=True)
class ReceiverFit:
    """Levels are gains in dB; G counts the groups that the probes switch separately.

    Attributes:
        estimate: the fit to all readings.
        readings: as they were put right.
        measured_db: of the readings that are neither missing nor wild, shape (P,).
        held_out_db: each one's level by a fit that saw neither its pattern nor its stretch of
            the log, shape (P,).
        optimum: the model's best pattern, shape (G,), and `optimum_db` its level.
        probe: the pattern that read highest, shape (G,), and `probe_db` its mean reading.
        gains: whether the folds' fits, too, put the optimum above that probe.
        faults: what is wrong with the readings.
        doubts: why the best pattern is poorly determined, if it is.
    """

    estimate: Estimate
    readings: Readings
    measured_db: Real
    held_out_db: Real
    optimum: Patterns
    optimum_db: float
    probe: Patterns
    probe_db: float
    gains: bool
    faults: list[str]
    doubts: list[str]
    untested: int = 0  # readings that were fitted, but that the others cannot predict

    @property
    def trusted(self) -> bool:
        """Whether the model's optimum is a safer choice than the best probe."""
        return self.gains and not self.doubts

    @property
    def best(self) -> Patterns:
        return self.optimum if self.trusted else self.probe

    @property
    def repairs(self) -> list[str]:
        """Say what was wrong with the readings, but has been put right."""
        repairs, step_db = [], self.readings.step_db
        if wild := self.readings.heard.sum() - len(self.measured_db) - self.untested:
            repairs.append(f"left out {counted(int(wild), 'reading')} far from the model")
        if step_db:
            repairs.append(
                f"its gain stepped by {step_db:+.1f} dB; the channel is for the later gain"
            )
        return repairs

    @property
    def error_db(self) -> float:
        return _rms(self.held_out_db - self.measured_db)

    @property
    def drift_db(self) -> float:
        """How far the readings rise against the model through the log; 0 unless that is clear."""
        misses = self.measured_db - self.held_out_db
        if len(misses) < 30:
            return 0.0
        rise = float(np.polyfit(np.linspace(0, 1, len(misses)), misses, 1)[0])
        return rise if abs(rise) > max(2 * self.error_db, 0.02) else 0.0


class _Validated(NamedTuple):
    """A fit to all readings, those to all but one fold, and |e| by the latter, shape (P,)."""

    readings: Readings
    estimate: Estimate
    folds: list[Estimate]
    predicted: Real

    @property
    def unexplained(self) -> float:
        return 1 - held_out(self.estimate, self.readings, self.predicted).explained


@on_one_thread
def fit_receiver(
    patterns: Patterns,
    gain_db: Real,
    phase_states: PhaseStates,
    aperture: Aperture | None = None,
    progress: Callable[[float], None] = lambda done: None,
) -> ReceiverFit:
    """Fit gains in dB, shape (P,) with NaN for none, under patterns (P, G), in the log's order.

    Raises BadInput if there are too few.
    """
    amplitudes, kinds = 10 ** (gain_db / 20), kinds_of(patterns)
    log = _Log(patterns, kinds, ~np.isnan(gain_db), phase_states.reflection, aperture)
    references = _references(kinds)
    found = log.fit(tidy(amplitudes, kinds, references, 0), progress)
    # Most logs repeat no reference, so a fault shows by the fit being far better without it.
    best = stepped = found
    for _ in range(0 if found.readings.step_db else _MOST_REFITS):
        if (readings := without_step(stepped.readings, stepped.predicted)) is None:
            break
        stepped = log.fit(readings)
        best = min(best, stepped, key=lambda each: each.unexplained)
    for late in range(1, MOST_LATE + 1):
        readings = tidy(amplitudes, kinds, references, late)
        if best.unexplained > 0.5 and readings.heard.sum() > _FEWEST_PATTERNS and readings.vary:
            best = min(best, log.fit(readings), key=lambda each: each.unexplained)
    clearly = best.unexplained < min(found.unexplained, 1) / 3
    return _judged(best if clearly else found, patterns, phase_states)


def _references(kinds: Indices) -> Indices:
    """Return the rows of the pattern that the log comes back to most often, if it does."""
    returns = np.bincount(kinds[np.diff(kinds, prepend=-1) != 0])
    return np.flatnonzero((kinds == returns.argmax()) & (returns.max() >= _FEWEST_REFERENCES))


class _Log:
    """Its patterns, shape (P, G), in folds; and the models that so many can determine."""

    def __init__(
        self,
        patterns: Patterns,
        kinds: Indices,
        heard: Mask,
        reflection: Complex,
        aperture: Aperture | None,
    ) -> None:
        self._patterns, self._reflection = patterns, reflection
        distinct, groups = np.unique(kinds[heard]), patterns.shape[1]
        few = _FEWEST_PATTERNS <= len(distinct) < 3.5 * groups and 4 * groups > FEW_PROBES
        self._aperture, self._fits_groups = aperture if few else None, len(distinct) > groups
        if not (self._aperture or self._fits_groups):
            raise BadInput(
                f"{len(distinct)} different patterns cannot determine {groups} groups of elements; "
                f"log about {4 * groups} random ones, or switch larger groups"
            )
        # Neighbours in a log are often alike, and drift together, so a fold is one stretch of it.
        # Repeats of a pattern share a fold, or they would predict each other.
        folds = min(FOLDS if len(distinct) > 8 * groups else 2 * FOLDS, len(distinct))
        fold_of = np.minimum(np.searchsorted(distinct, kinds) * folds // len(distinct), folds - 1)
        self._outs = [fold_of == fold for fold in range(folds)]

    def fit(
        self, readings: Readings, progress: Callable[[float], None] = lambda done: None
    ) -> _Validated:
        if not (self._aperture and readings.vary):
            return self._by_groups(readings, progress)
        share = 0.5 if self._fits_groups else 1
        waves = self._by_waves(readings, lambda done: progress(share * done))
        if not self._fits_groups or _left_out_db(waves, self._reflection) <= FAILS_DB:
            return waves
        groups = self._by_groups(readings, lambda done: progress((1 + done) / 2))
        return min(groups, waves, key=lambda found: found.unexplained)

    def _by_waves(self, readings: Readings, progress: Callable[[float], None]) -> _Validated:
        def search(some: Readings, earlier: list[WaveFit]) -> tuple[Estimate, WaveFit]:
            assert self._aperture is not None
            some = _without(some, some.heard.cumsum() > _MOST_FOR_WAVES)
            searching = WaveSearch(self._aperture, self._reflection, self._patterns, some)
            best = searching.search(earlier)[0]
            return searching.estimate(best), best

        folds, fits = list[Estimate](), list[WaveFit]()
        for out in self._outs:
            progress(len(folds) / (len(self._outs) + 1))
            rest = _without(readings, out)
            estimate, fit = search(rest if rest.vary else readings, [])
            folds.append(estimate)
            fits.append(fit)
        predicted = self._predicted(folds)
        estimate = held_out(search(readings, fits)[0], readings, predicted)
        return _Validated(readings, estimate, folds, predicted)

    def _by_groups(self, readings: Readings, progress: Callable[[float], None]) -> _Validated:
        states, outs = self._reflection, self._outs
        fully = partial(fit_groups, states, self._patterns)
        linearly = partial(fit_in_phase, states, self._patterns)

        def error_db(estimate: Estimate, out: Mask) -> float:
            predicted = np.where(out, estimate.predict(states[self._patterns]), np.nan)
            heard = readings.heard[out].any()
            return held_out(estimate, readings, predicted).error_db if heard else 0.0

        two_states = len(states) == 2 and states[0] != states[1]
        simple = [linearly(_without(readings, out)) for out in outs] if two_states else []
        full, ties = [], 0
        for fold, out in enumerate(outs):
            progress(fold / (len(outs) + 1))
            full.append(fully(_without(readings, out)))
            if simple:
                ties += error_db(full[fold], out) > _CLEARLY_BETTER * error_db(simple[fold], out)
            if 2 * ties >= len(outs):
                return _Validated(readings, linearly(readings), simple, self._predicted(simple))
        start = min(full, key=partial(error_db, out=readings.heard))
        return _Validated(readings, fully(readings, start), full, self._predicted(full))

    def _predicted(self, folds: list[Estimate]) -> Real:
        predicted = np.empty(len(self._patterns))
        for out, estimate in zip(self._outs, folds, strict=True):
            predicted[out] = estimate.predict(self._reflection[self._patterns[out]])
        return predicted


def _without(readings: Readings, rows: Mask) -> Readings:
    return readings._replace(amplitudes=np.where(rows, np.nan, readings.amplitudes))


def _left_out_db(found: _Validated, reflection: Complex) -> float:
    """Return what the paths that a fit of waves lacks would cost its best pattern."""
    pairs, noise_db = found.readings.beside(found.predicted), found.readings.noise_db
    return unexplained_loss_db(found.estimate.channel, reflection, *pairs, noise_db)


def _judged(found: _Validated, patterns: Patterns, phase_states: PhaseStates) -> ReceiverFit:
    readings, estimate, folds, predicted = found
    reflection, kinds = phase_states.reflection, readings.kinds
    kept = readings.heard & (~estimate.wild | readings.confirmed())
    top = readings.amplitudes[kept].max() or 1.0

    def in_db(amplitudes: Real) -> Real:
        return np.asarray(level_db(top) + decibels((amplitudes / top) ** 2, 1.0))

    held_out_db, measured_db = map(in_db, _without(readings, ~kept).beside(predicted))
    most_db = min(_MOST_ERROR_DB, _MOST_UNEXPLAINED * measured_db.std())
    misses = _rms(held_out_db - measured_db) > most_db
    # So poor a fit to so few readings may well disown a sweep's best beam.
    if misses and estimate.model != "waves" and kept.sum() <= 3 * patterns.shape[1]:
        kept = readings.heard
        held_out_db, measured_db = map(in_db, readings.beside(predicted))
    _, firsts, which = np.unique(kinds[kept], return_index=True, return_inverse=True)
    distinct = patterns[kept][firsts]
    mean_db = np.bincount(which, measured_db) / np.bincount(which)
    optimum, probe = best_pattern(estimate.channel, phase_states), distinct[mean_db.argmax()]
    pair = reflection[np.array([optimum, probe])]
    own, *by_fold = (in_db(np.abs(combined(fit.channel, pair))) for fit in (estimate, *folds))
    # One fold that ends in a false minimum says nothing about the fit to all the probes.
    spread_db = np.ptp([own[0], *np.sort(np.array(by_fold)[:, 0])[1:-1]])
    gains = min([own @ [1, -1], *np.sort(np.array(by_fold) @ [1, -1])[1:]]) >= 0

    shown = np.flatnonzero((patterns == optimum).all(axis=1)).tolist()
    faults, of_use = faults_in(readings, estimate, readings.under(shown))
    doubts = []
    if estimate.model != "waves":
        doubts += _too_alike(reflection[distinct], reflection)
    elif (left_out_db := _left_out_db(found, reflection)) > FAILS_DB:
        doubts.append(f"the paths that a few waves leave out may cost {left_out_db:.1f} dB")
    if not of_use or (misses and estimate.model != "waves"):
        doubts.append(
            "the model explains little of the readings; look for failed readings, a moving "
            "channel, or patterns out of step with their powers"
        )
    if spread_db > _MOST_DISAGREEMENT_DB:
        doubts.append(f"other good fits put its power over a range of {spread_db:.1f} dB")
    return ReceiverFit(
        estimate=estimate,
        readings=readings,
        measured_db=measured_db,
        held_out_db=held_out_db,
        optimum=optimum,
        optimum_db=float(own[0]),
        probe=probe,
        probe_db=float(mean_db.max()),
        gains=bool(gains),
        faults=faults,
        doubts=doubts or shortfall(readings, estimate),
    )


def _rms(values: Real) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else math.nan


def _too_alike(probes: Complex, reflection: Complex) -> list[str]:
    random = np.random.default_rng(0).choice(reflection, (200, probes.shape[1]))
    if math.isinf(reach := _reach(probes, random)):
        return ["the probes cannot tell some groups from others"]
    distance = f"most patterns lie {reach:.1f} times as far out"
    return [f"the probes are too alike, as {distance}"] if reach > _MOST_REACH else []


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
