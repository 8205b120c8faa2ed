"""The model of complex readings, narrowband or wide: least squares over the delays that matter."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from irsctl.estimation.band import Band, likely_bands
from irsctl.estimation.cleaning import FALSE_ALARM, Series
from irsctl.estimation.fit import Fit, constant_fit
from irsctl.estimation.packets import Alignment, find_drift, offsets_from, without
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.layout import Indices
from irsctl.model.readings import Mask, band_power, level_db
from irsctl.model.response import combined

_FEWEST_TESTS, _MOST_LEVERAGE = 3, 0.8
_FEWEST_FOR_OFFSETS = 3  # subcarriers; a phase and a slope would take all the phases of two
_OUTLYING, _MOST_PASSES = 25, 4  # times the median miss, in power; fits without more outliers
_SAMPLES = 8
# Shares of the power that the surface adds: a miss that needs no other model; one too large.
_SMALL_MISS, _LARGE_MISS = 0.05, 0.25
_COLOURED = 0.3  # the correlation between the misses of neighbouring subcarriers
_LEAST_EVIDENCE = 2  # the power that the probes change, over what errors alone would give
_WORTH_OF_PHASES = 3.0  # a fit to phases can bear about so many times the noise power


class Packets(NamedTuple):
    """The `detail` of a fit to complex readings. Powers are per subcarrier, as linear gains.

    Attributes:
        level: the readings without their offsets, shape (P, F); NaN where missed or outlying.
        space: orthonormal responses that hold the groups' paths, shape (R, F).
        miss: the mean power by which held-out readings are missed; NaN if there are none.
        noise: the power of what is white across the band in one reading; 0 if F is too small.
        varying: the power that the surface adds under a random pattern.
    """

    level: Complex
    space: Complex
    band: Band
    miss: float
    noise: float
    varying: float


def fit_responses(
    series: Series,
    reflection: Complex,
    earlier: Fit | None = None,
    reflections: Complex | None = None,
) -> Fit:
    """A `Model`: "phases" if these are steady or drift evenly, and else "turned".

    Args:
        reflections: each group's mean u in each probe, shape (P, G), if its elements differ.
    """
    reflections = reflection[series.patterns] if reflections is None else reflections
    shape, rows = series.values.shape, np.flatnonzero(series.heard)
    if not series.varies:
        return constant_fit(series, reflection)
    live = np.asarray(series.values[rows].any(axis=0))
    values, outliers = series.values[rows][:, live], np.zeros(shape[0], bool)
    scale = float(np.median(np.abs(values).max(axis=1))) or float(np.abs(values).max())
    values = values / scale
    bands = likely_bands(values, np.flatnonzero(live), len(live), series.hertz)
    for passes in range(1, _MOST_PASSES + 1):
        design = _Design(reflections[rows], series.kinds[rows], reflection)
        fit = _best_fit(design, values, rows, bands)
        if passes == _MOST_PASSES or not (far := fit.outliers).any():
            break
        outliers[rows[far]], rows, values = True, rows[~far], values[~far]

    def widened(part: Complex, axis: int) -> Complex:
        """Put the null subcarriers back."""
        whole = np.zeros((*np.delete(part.shape, axis), len(live)), np.complex128)
        whole[..., live] = np.moveaxis(part, axis, -1)
        return np.moveaxis(whole, -1, axis)

    assert fit.samples is not None
    assert fit.held_out is not None
    own, power = fit.detail, scale**2 * live.mean()
    level, held_out = np.full(shape, np.nan, np.complex128), np.full(shape[0], np.nan)
    level[rows], held_out[rows] = scale * widened(own.level, 1), scale * fit.held_out
    powers = power * own.miss, power * own.noise, power * own.varying
    return fit._replace(
        gains=scale * widened(fit.gains, 0),
        samples=scale * widened(fit.samples, 1),
        outliers=outliers,
        held_out=held_out * np.sqrt(live.mean()),
        detail=Packets(level, widened(own.space, 1), own.band, *powers),
    )


def phases_hold(fit: Fit) -> bool:
    """Return whether it predicts complex readings so well that nothing else need be tried."""
    packets = fit.detail
    return bool(packets and packets.miss <= _SMALL_MISS * packets.varying and fit.reach < math.inf)


def better_of(by_phases: Fit, by_powers: Fit, series: Series) -> Fit:
    """Plain noise harms both fits of one subcarrier alike, but a wandering phase only the first."""
    kept, paths = series.heard & ~by_powers.outliers & ~by_phases.outliers, len(by_phases.gains.T)
    if kept.sum() <= 2 * paths or not by_phases.detail:
        return by_phases
    patterns, scale = series.patterns[kept], series.amplitudes[kept].max()
    misses = (by_phases.response(patterns) - by_phases.detail.level[kept]) / scale
    power_misses = (by_powers.predict(patterns) - series.amplitudes[kept]) / scale
    # Each is the variance of one real number, allowing for the unknowns that were fitted.
    noise = np.linalg.norm(misses) ** 2 / (2 * (kept.sum() - paths))
    power_noise = np.linalg.norm(power_misses) ** 2 / (kept.sum() - 2 * paths + 1)
    return by_powers if noise > _WORTH_OF_PHASES * power_noise else by_phases


def measured_gains(fit: Fit, series: Series, pattern: Patterns) -> Real:
    """Return |e|^2, shape (F,), under a pattern (G,); by the model if it gave no reading."""
    rows, subcarriers = series.agreeing(series.rows_of(pattern)), series.values.shape[1]
    expected = fit.response(pattern)
    if subcarriers == 1:
        return np.square([series.under(pattern) if len(rows) else float(fit.predict(pattern))])
    if not (len(rows) and fit.detail):
        return np.asarray(np.abs(expected) ** 2)
    live, packets, band = fit.gains.any(axis=1), series.values[rows], fit.detail.band
    packets, expected = packets[:, live], expected[live]
    if fit.model == "turned":
        packets = without(offsets_from(expected[None], packets, band), packets, band)
    else:
        packets = packets * np.exp(-1j * np.angle(packets @ expected.conj()))[:, None]
    # Noise would pass for gain, so the model is corrected only by what noise cannot explain.
    miss, gains = packets.mean(axis=0) - expected, np.zeros(subcarriers)
    noise_share = fit.detail.noise / len(rows) / (band_power(miss) * live.mean() or 1)
    gains[live] = np.abs(expected + miss * max(1 - noise_share, 0)) ** 2
    return gains


class _Design:
    """Reflections (P, G) as their mean, and the singular vectors of the rest.

    Attributes:
        basis: orthonormal, shape (P, 1 + U); the first column is constant.
    """

    def __init__(self, reflections: Complex, kinds: Indices, states: Complex) -> None:
        self.kinds = np.unique(kinds, return_inverse=True)[1]
        self.reflections, self.states, self.centre = reflections, states, reflections.mean(axis=0)
        left, widths, axes = np.linalg.svd(reflections - self.centre, full_matrices=False)
        seen = widths > 1e-6 * np.abs(reflections).max()
        self.widths, self._axes = widths[seen], axes[seen]
        self.basis = np.column_stack((np.full(len(left), len(left) ** -0.5), left[:, seen]))
        self.leverage: Real = (np.abs(self.basis) ** 2).sum(axis=1)
        self.spare = len(left) - self.basis.shape[1]

    def channel(self, weights: Complex) -> Complex:
        """Return the channel, shape (F, 1 + G), for the basis's weights, (1 + U, F)."""
        paths = self._axes.conj().T @ (weights[1:] / self.widths[:, None])
        return np.column_stack((weights[0] * self.basis[0, 0] - self.centre @ paths, paths.T))

    def weights(self, level: Complex) -> Complex:
        return np.asarray(self.basis.conj().T @ level)

    def misses(self, level: Complex) -> Complex:
        return np.asarray(level - self.basis @ self.weights(level))

    def shrinkage(self, weights: Complex, noise: Real | float) -> Real:
        """Return Wiener's gains, (U, R), if all groups' paths have the same power in a column."""
        excess = np.maximum((np.abs(weights) ** 2 - noise).sum(axis=0), 0)
        signal = np.outer(self.widths**2 / (self.widths**2).sum(), excess)
        return np.asarray(signal / (signal + noise + 1e-300))

    def firm_basis(self, level: Complex) -> Complex:
        """Return a basis under which offsets gain nothing by inflating the paths."""
        noise = band_power(self.misses(level)).sum() / max(self.spare, 1)
        powers = np.sqrt(band_power(self.weights(level)[1:]))[:, None] + 0j
        return np.asarray(self.basis * np.sqrt(np.append(1, self.shrinkage(powers, noise / 4))))


def _best_fit(design: _Design, values: Complex, order: Indices, bands: list[Band]) -> Fit:
    main = values @ np.linalg.svd(values[:200], full_matrices=False)[2][0].conj()
    drift = find_drift(design.basis, main, order) if design.spare > 1 else 0.0
    level = values * np.exp(-1j * drift * order)[:, None]
    misses = design.misses(level)
    steady = _with_figures(
        design, level, misses, bands[0], _LARGE_MISS, *_each_left_out(design, level, misses)
    )
    if not _may_have_offsets(design, level, misses, bands[0]):
        return steady
    offsets, band = _find_offsets(design, values, bands)
    level = without(offsets, values, band)
    # Offsets can settle where they are wrong, and then make up for much of a wrong channel.
    free = _with_figures(
        design,
        level,
        design.misses(level),
        band,
        _SMALL_MISS,
        *_folds_left_out(design, level, band),
    )
    return free._replace(model="turned") if free.detail.miss < 0.8 * steady.detail.miss else steady


def _is_noise(misses: Complex, band: Band) -> bool:
    """Return whether misses (P, F) are white across the band, as those of a wrong fit are not."""
    ordered = misses[:, band.places.argsort()]
    alike = np.abs((ordered[:, 1:] * ordered[:, :-1].conj()).mean(axis=1)).sum()
    return bool(alike < min(1.1 / np.sqrt(len(band.places)), 0.2) * band_power(misses).sum())


def _is_coloured(misses: Complex, band: Band) -> bool:
    """Return whether neighbouring subcarriers miss alike throughout, as noise does not."""
    ordered = misses[:, band.places.argsort()]
    alike = abs(np.vdot(ordered[:, :-1], ordered[:, 1:]))
    return bool(alike > _COLOURED * np.linalg.norm(misses) ** 2)


def _is_exact(misses: Complex, level: Complex) -> bool:
    return bool(band_power(misses).sum() < 1e-10 * band_power(level).sum())


def _may_have_offsets(design: _Design, level: Complex, misses: Complex, band: Band) -> bool:
    subcarriers = level.shape[1]
    if subcarriers < _FEWEST_FOR_OFFSETS or design.spare < max(len(level) // 5, 2 * _FEWEST_TESTS):
        return False
    if _is_exact(misses, level) or _is_noise(misses, band):
        return False
    missed, fitted = band_power(misses).sum(), level - misses
    if band_power(fitted).sum() / design.basis.shape[1] < 5 * missed / design.spare:
        return True  # the steady fit is little more than chance, and no guide
    level, fitted = (own[:: len(own) // 256 | 1] for own in (level, fitted))
    shifted = without(offsets_from(fitted, level, band), level, band)
    missed = band_power(level - fitted).sum()
    return bool(band_power(shifted - fitted).sum() < (1 - 1 / subcarriers) * missed / 2)


def _find_offsets(design: _Design, packets: Complex, bands: list[Band]) -> tuple[Real, Band]:
    found: list[tuple[float, Real, Band]] = []

    def tries() -> Iterator[tuple[Real, Band]]:
        for guess in Alignment(design.basis, packets, bands[0]).guesses(design.reflections):
            yield guess, bands[0]
            if len(costs := sorted(each[0] for each in found)) > 1 and costs[1] < 1.001 * costs[0]:
                break
        cost, offsets, _ = min(found, key=lambda each: each[0])
        expected = without(offsets, packets, bands[0])
        for band in bands[1:] if cost < _LARGE_MISS * band_power(packets).sum() else ():
            yield offsets_from(expected, packets, band), band

    for guess, band in tries():
        offsets = Alignment(design.basis, packets, band).settle(guess)
        firm = design.firm_basis(without(offsets, packets, band))
        offsets = Alignment(firm, packets, band).descend(offsets, 200)
        misses = design.misses(without(offsets, packets, band))
        found.append((band_power(misses).sum(), offsets, band))
        if _is_exact(misses, packets) or _is_noise(misses, band):
            break
    return min(found, key=lambda each: each[0])[1:]


def _each_left_out(
    design: _Design, level: Complex, misses: Complex
) -> tuple[Complex, Real, list[Complex]]:
    """Return what least squares expects of each reading without those of its pattern.

    With it come the factors by which noise is larger in these misses, shape (P,), and no errors.
    """
    kinds = design.kinds
    leverage = np.bincount(kinds)[kinds] * design.leverage
    # Where the others barely determine a reading, its miss is their noise, many times over.
    third = np.sort(leverage[np.unique(kinds, return_index=True)[1]])[:_FEWEST_TESTS][-1]
    if third > 0.999:  # only repeats can test the fit
        kinds, leverage = np.arange(len(kinds)), design.leverage
    spare = np.where(leverage <= min(max(third, _MOST_LEVERAGE), 0.999), 1 - leverage, np.nan)
    order = kinds.argsort()
    sums = np.add.reduceat(misses[order], np.flatnonzero(np.diff(kinds[order], prepend=-1)))
    factor = design.leverage / spare
    return level - misses - sums[kinds] * factor[:, None], 1 + factor, []


def _folds_left_out(
    design: _Design, level: Complex, band: Band
) -> tuple[Complex, Real, list[Complex]]:
    """As `_each_left_out`, by folds whose offsets are fitted anew, and with the error of each."""
    kinds, expected = design.kinds, np.empty_like(level)
    folds, errors = min(5 if design.spare > 3 * len(design.widths) else 10, kinds.max() + 1), []
    whole = design.channel(design.weights(level))
    for out in (kinds % folds == fold for fold in range(folds)):
        rest, packets = _Design(design.reflections[~out], kinds[~out], design.states), level[~out]
        alignment = Alignment(rest.firm_basis(packets), packets, band)
        offsets = alignment.descend(np.zeros((len(packets), 2)), 60)
        channel = rest.channel(rest.weights(without(offsets, packets, band)))
        response = combined(channel, design.reflections[out, None])
        response = without(-offsets_from(response, level[out], band), response, band)
        # A packet's own offsets take one complex number's worth from its miss.
        expected[out] = level[out] + (response - level[out]) / np.sqrt(1 - 1 / level.shape[1])
        errors.append(np.sqrt(folds - 1) * (channel - whole))  # the jackknife's errors
    share = design.leverage.mean() * folds / (folds - 1)
    return expected, np.full(len(level), 1 / max(1 - share, 0.05)), errors


def _with_figures(
    design: _Design,
    level: Complex,
    misses: Complex,
    band: Band,
    most_miss: float,
    expected: Complex,
    inflation: Real,
    errors: list[Complex],
) -> Fit:
    weights = design.weights(level)
    subcarriers, least = level.shape[1], 1e-24 * band_power(level).mean()
    left = band_power(misses).sum() / design.spare if design.spare else 0.0
    white = 0.0
    if subcarriers >= 8:
        white = band.noise_in(misses) * len(level) / design.spare if design.spare else 0.0
        white = min(white, left) if design.spare else band.noise_in(weights[1:])
    space = band.signal_space(weights[1:], max(white or left, least))
    paths, noise = weights[1:] @ space.conj().T, np.full(len(space), max(white, least))
    if design.spare:
        seen = (np.abs(misses @ space.conj().T) ** 2).sum(axis=0)
        noise = (seen + 4 * left) / (design.spare + 4) + least
    # One subcarrier has nothing to tell noise by, and neither has a fit with no reading to spare.
    shrinkage = (
        design.shrinkage(paths, noise) if subcarriers > 1 and design.spare else np.ones(paths.shape)
    )
    channel = design.channel(np.vstack((weights[:1], shrinkage * paths @ space)))
    if not errors:
        draws = np.random.default_rng(0).normal(size=(_SAMPLES, *paths.shape, 2)) @ [1, 1j]
        draws *= np.sqrt(shrinkage * noise / 2)
        errors = [design.channel(np.vstack((0 * weights[:1], draw @ space))) for draw in draws]
    else:
        errors = [(error.T @ space.conj().T * shrinkage.mean(axis=0) @ space).T for error in errors]

    missed = band_power(expected - level) / inflation
    tested, varying = ~np.isnan(missed), np.var(design.states) * band_power(channel[:, 1:].T).sum()
    miss = float((missed * inflation)[tested].mean()) if tested.any() else math.nan
    excess = np.mean(missed[tested] - 1.3 * white) if tested.any() else 0.0
    varying, common = float(max(varying, least)), level.mean(axis=0)
    expected = common + (expected - common) @ space.conj().T @ space
    held_out = np.sqrt(band_power(expected) + white)
    misses_db = level_db(held_out[tested]) - level_db(np.sqrt(band_power(level[tested])))
    evidence = (np.abs(paths) ** 2 / noise).mean(axis=0).max(initial=0)
    unexplained = evidence < _LEAST_EVIDENCE or (white and excess > most_miss * varying)
    follows = _follows_patterns(design, weights, misses)
    return Fit(
        "phases",
        channel,
        design.states,
        _outliers(missed, level),
        held_out=np.where(tested, held_out, np.nan),
        error_db=float(np.sqrt(np.mean(misses_db**2))) if tested.any() else math.nan,
        explained=float(follows),
        misfit=bool(unexplained and tested.any()) if follows else _is_coloured(misses, band),
        reach=math.inf if len(design.widths) < len(design.centre) else 1.0,
        detail=Packets(level, space, band, miss, float(white), varying),
    ).with_samples(channel + np.array(errors))


def _follows_patterns(design: _Design, weights: Complex, misses: Complex) -> bool:
    """Return whether the patterns account for more of the readings than noise would."""
    noise = band_power(misses.T) * len(misses)  # on each subcarrier
    if not (design.spare and noise.any()):
        return True
    parts = 2 * noise.sum() ** 2 / (noise @ noise)  # the real numbers in a reading that count
    ratio = band_power(weights[1:]).mean() / (noise.mean() / design.spare)
    return bool(fdtrc(parts * len(design.widths), parts * design.spare, ratio) < FALSE_ALARM)


def _outliers(missed: Real, level: Complex) -> Mask:
    """Return the readings that miss by far more than most, and by much of their own size."""
    if np.count_nonzero(~np.isnan(missed)) < 20:
        return np.zeros(len(missed), bool)
    typical, sizes = np.nanmedian(missed), band_power(level)
    least = max(_OUTLYING * typical, np.nanmax(missed) / _OUTLYING)
    return np.asarray(missed > np.maximum(least, 0.1 * np.minimum(sizes, np.median(sizes))))
