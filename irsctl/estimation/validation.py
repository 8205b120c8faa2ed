"""Fitting a saved log, which cannot be probed further, and whose patterns may be any.

So the model is chosen, and its error found, by leaving out stretches of the log. Few logs repeat a
reference, so a fault also shows by the fit being far better without it.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from irsctl.estimation.aperture import Aperture
from irsctl.estimation.cleaning import AGREEMENT_DB, LEAST_STEP_DB, MOST_LATE, Series
from irsctl.estimation.fit import Fit, Model
from irsctl.estimation.groups import fit_groups, fit_in_phase
from irsctl.estimation.trust import may_fall_short
from irsctl.estimation.waves import FEW_PROBES, fit_waves
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.readings import Mask, level_db

Progress = Callable[[float], None]

_FOLDS = 5
_CLEARLY_BETTER = 0.9  # the full model's error over the linear one's, in most folds
_MOST_ERROR_DB, _MOST_UNEXPLAINED = 4.0, 0.7  # the second is a share of the readings' spread
_FEWEST_PATTERNS, _MOST_FOR_WAVES = 20, 500  # to fit waves or to find lateness; readings
_MOST_REFITS, _LEAST_SIDE = 4, 8  # for a step; the readings that it needs on each side
_FLATTERY = 4  # standard deviations
_RANGE_DB = 120.0  # levels further below the highest count as equal, so that a null is finite


def suits_waves(patterns: int, groups: int) -> bool:
    return _FEWEST_PATTERNS <= patterns < 3.5 * groups and 4 * groups > FEW_PROBES


def fit_powers(
    series: Series,
    reflection: Complex,
    aperture: Aperture | None = None,
    progress: Progress = lambda done: None,
) -> Fit:
    """Return the fit of whichever model predicts best. It needs more patterns than groups, or
    an aperture and a log that `suits_waves`.
    """
    distinct, groups = np.unique(series.kinds[series.heard]), series.patterns.shape[1]
    # Neighbours in a log are often alike, and drift together, so a fold is one stretch of it.
    # Repeats of a pattern share a fold, or they would predict each other.
    count = min(_FOLDS if len(distinct) > 8 * groups else 2 * _FOLDS, len(distinct))
    fold_of = np.searchsorted(distinct, series.kinds) * count // max(len(distinct), 1)
    folds = [np.minimum(fold_of, count - 1) == fold for fold in range(count)]
    if not series.varies:
        return fit_groups(series, reflection)
    if not (aperture and suits_waves(len(distinct), groups)):
        return _by_groups(series, reflection, folds, progress)
    share = 0.5 if len(distinct) > groups else 1
    waves = _by_waves(aperture, series, reflection, folds, lambda done: progress(share * done))
    if len(distinct) <= groups or not may_fall_short(waves):
        return waves
    full = _by_groups(series, reflection, folds, lambda done: progress((1 + done) / 2))
    return max(full, waves, key=lambda fit: fit.explained)


def with_repairs(
    cleaned: Callable[[int | None], Series], first: Fit, refit: Callable[[Series], Fit]
) -> tuple[Series, Fit, list[str]]:
    """Return the readings and their fit, after a shift or a step that clearly helps it, and notes.

    Args:
        cleaned: gives the readings, taken to come so many probes late, or as they show.
        first: the fit to the latter.
    """

    def unexplained(series: Series, fit: Fit) -> float:
        return 1.0 if fit.held_out is None else 1 - fit.tested(series, fit.held_out).explained

    found: list[tuple[Series, Fit, list[str]]] = [(series := cleaned(None), fit := first, [])]
    total_db = 0.0
    for _ in range(0 if series.step_db or fit.held_out is None else _MOST_REFITS):
        row, step_db = _clearest_step(series, fit)
        if abs(total_db := total_db + step_db) <= LEAST_STEP_DB or abs(step_db) < 0.05:
            break
        series = series.scaled(
            np.where(np.arange(len(series.kinds)) < row, 10 ** (step_db / 20), 1)
        )
        if (note := _about_step(series, row, total_db)) is None:
            break
        found.append((series, fit := refit(series), [note]))
    for late in range(1, 0 if series.late else MOST_LATE + 1):
        if min(unexplained(*each[:2]) for each in found) <= 0.5:
            break
        if (shifted := cleaned(late)).varies and shifted.heard.sum() > _FEWEST_PATTERNS:
            found.append((shifted, refit(shifted), []))
    best = min(found, key=lambda each: unexplained(*each[:2]))
    clearly = unexplained(*best[:2]) < min(unexplained(*found[0][:2]), 1) / 3
    return best if clearly else found[0]


def beats_probe(series: Series, fit: Fit, optimum: Patterns, predicted: float, row: int) -> bool:
    """Return whether a pattern (G,) of a predicted |e| is a safer choice than that of this row."""
    means, pair = series.means(), np.array([series.patterns[row], optimum])
    is_repeat = series.heard & (np.bincount(series.kinds, series.heard)[series.kinds] > 1)
    misses_db = np.abs(level_db(series.amplitudes) - level_db(means))[is_repeat]
    # The highest of many readings flatters its probe, but only by as much as they are noisy.
    noise_db = min(2 * np.median(misses_db), fit.error_db) if len(misses_db) else fit.error_db
    least_db = level_db(means[row]) - _FLATTERY * noise_db
    if fit.uses_phase and fit.detail:  # the model lacks the noise that each packet has
        predicted = math.sqrt(predicted**2 + fit.detail.noise)
    leads = sorted(float(np.diff(part.predict(pair))[0]) for part in fit.parts)
    reads_lower = level_db(series.under(optimum)) < level_db(means[row]) - AGREEMENT_DB
    return bool(
        level_db(predicted) >= least_db and min(leads[1:], default=0) >= 0 and not reads_lower
    )


def held_out_levels(series: Series, fit: Fit) -> tuple[Real, Real]:
    """Return the predicted and the measured gains in dB, of the held-out readings that count."""
    if fit.held_out is None:
        return np.zeros(0), np.zeros(0)
    pairs = series.without(fit.outliers & ~series.confirmed()).beside(fit.held_out)
    levels = level_db(np.array(pairs))
    predicted, measured = np.maximum(levels, levels[1].max(initial=-np.inf) - _RANGE_DB)
    return predicted, measured


def drift_db(series: Series, fit: Fit) -> float:
    """Return how far the readings rise against the model through the log; 0 unless clearly."""
    predicted, measured = held_out_levels(series, fit)
    if len(misses := measured - predicted) < 30:
        return 0.0
    rise = float(np.polyfit(np.linspace(0, 1, len(misses)), misses, 1)[0])
    return rise if abs(rise) > max(2 * np.sqrt(np.mean(misses**2)), 0.02) else 0.0


def _by_waves(
    aperture: Aperture, series: Series, reflection: Complex, folds: list[Mask], progress: Progress
) -> Fit:
    def model(series: Series, reflection: Complex, earlier: Fit | None = None) -> Fit:
        some = series.without(series.heard.cumsum() > _MOST_FOR_WAVES)
        return fit_waves(aperture, some, reflection, earlier)

    parts: list[Fit] = []
    for fold in folds:
        progress(len(parts) / (len(folds) + 1))
        parts.append(_without(fold, model, series, reflection))
    starts = parts[0].detail._replace(by_powers=[part.detail.by_powers[0] for part in parts])
    fit = model(series, reflection, parts[0]._replace(detail=starts))
    return _validated(fit, parts, folds, series)


def _by_groups(series: Series, reflection: Complex, folds: list[Mask], progress: Progress) -> Fit:
    def error_db(fit: Fit, rows: Mask) -> float:
        predicted = np.where(rows, fit.predict(series.patterns), np.nan)
        return float(np.nan_to_num(fit.tested(series, predicted).error_db))

    two_states = len(reflection) == len(set(reflection)) == 2
    simple = [_without(fold, fit_in_phase, series, reflection) for fold in folds * two_states]
    full, ties = list[Fit](), 0
    for number, fold in enumerate(folds):
        progress(number / (len(folds) + 1))
        full.append(_without(fold, fit_groups, series, reflection))
        if simple:
            ties += error_db(full[-1], fold) > _CLEARLY_BETTER * error_db(simple[number], fold)
        if 2 * ties >= len(folds):
            fit, parts = fit_in_phase(series, reflection), simple
            break
    else:
        start = min(full, key=partial(error_db, rows=series.heard))
        fit, parts = fit_groups(series, reflection, start), full
    fit = _validated(fit, parts, folds, series)
    spread_db = held_out_levels(series, fit)[1].std()
    misfit = fit.error_db > min(_MOST_ERROR_DB, _MOST_UNEXPLAINED * spread_db)
    return fit._replace(
        misfit=bool(misfit), reach=_reach(series.patterns[series.heard], reflection)
    )


def _without(fold: Mask, model: Model, series: Series, reflection: Complex) -> Fit:
    rest = series.without(fold)
    return model(rest if rest.varies else series, reflection)


def _validated(fit: Fit, parts: list[Fit], folds: list[Mask], series: Series) -> Fit:
    """Return a fit with the figures that follow from those to all but each fold."""
    held_out = np.empty(len(series.kinds))
    for fold, part in zip(folds, parts, strict=True):
        held_out[fold] = part.predict(series.patterns[fold])
    fit = fit.tested(series, held_out)
    best = fit.best_pattern()
    own, *others = level_db(np.array([each.predict(best) for each in (fit, *parts)]))
    predicted, measured = held_out_levels(series, fit)
    return fit._replace(
        error_db=float(np.sqrt(np.mean((predicted - measured) ** 2))),
        # One fold that ends in a false minimum says nothing about the fit to all the probes.
        disagreement_db=float(np.ptp([own, *np.sort(others)[1:-1]])),
        parts=parts,
    )


def _reach(patterns: Patterns, reflection: Complex) -> float:
    """Return the RMS Mahalanobis distance of random patterns from these, over their own."""
    probes = reflection[np.unique(patterns, axis=0)]
    random = np.random.default_rng(0).choice(reflection, (200, probes.shape[1]))
    centre = probes.mean(axis=0)
    _, widths, axes = np.linalg.svd(probes - centre, full_matrices=False)
    along, seen = (random - centre) @ axes.conj().T, widths > 1e-9 * widths[0]
    if np.abs(along[:, ~seen]).max(initial=0) > 1e-6:
        return math.inf
    return float(np.sqrt(np.mean(np.abs(along[:, seen] / widths[seen]) ** 2) * len(probes)))


def _clearest_step(series: Series, fit: Fit) -> tuple[int, float]:
    """Return the row from which readings lie clearly higher against the fit, and by what dB."""
    assert fit.held_out is not None
    expected = np.where(fit.outliers, fit.predict(series.patterns), fit.held_out)
    rows = np.flatnonzero(series.heard & (series.censored == 0) & ~np.isnan(expected))
    if len(rows) < 4 * _LEAST_SIDE:
        return 0, 0.0
    misses = level_db(series.amplitudes[rows]) - level_db(expected[rows])
    tamed = np.clip(misses, *np.percentile(misses, [10, 90]))
    before = np.arange(_LEAST_SIDE, len(rows) - _LEAST_SIDE)
    sums = np.cumsum(tamed - tamed.mean())[before - 1]
    clarity = np.abs(sums) * np.sqrt(len(rows) / (before * (len(rows) - before)))
    if clarity.max() <= 4 * tamed.std():
        return 0, 0.0
    at = before[clarity.argmax()]
    return int(rows[at]), float(np.median(misses[at:]) - np.median(misses[:at]))


def _about_step(series: Series, row: int, step_db: float) -> str | None:
    """Say what is known of a step before this row; None if a measurement rules it out."""
    levels, heard = level_db(series.as_read), np.flatnonzero(series.heard)
    earlier = dict(zip(series.kinds[heard[heard < row]], levels[heard[heard < row]], strict=True))
    across = [
        levels[at] - earlier[series.kinds[at]]
        for at in heard[heard >= row]
        if series.kinds[at] in earlier
    ]
    found = f"its gain stepped by {step_db:+.1f} dB"
    if not across:
        return (
            f"the fit supposes that {found} after {row} readings, and is for the later gain; "
            "no pattern was read on both sides to prove that"
        )
    is_shown = abs(np.median(across) - step_db) < abs(step_db) / 2
    return f"{found} after {row} readings; the fit is for the later gain" if is_shown else None
