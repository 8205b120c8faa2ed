"""One receiver's channel from complex readings, narrowband or wide, and how far to trust it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from irsctl.estimation.band import Band, likely_bands
from irsctl.estimation.fitting import find_drift, on_one_thread, rms_error_db
from irsctl.estimation.packets import Alignment, turns_from, without
from irsctl.estimation.readings import Mask, kinds_of
from irsctl.estimation.trust import UNCHANGED
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.layout import Indices

_FEWEST_TESTS, _MOST_LEVERAGE = 3, 0.8
_FEWEST_FOR_TURNS = 3  # subcarriers; a phase and a slope would take all the phases of two
_WILD = 25  # times the median miss, in power
_RIVALS = 8
# Shares of the power that the surface adds: a miss that needs no other model; one too large.
_SMALL_MISS, _LARGE_MISS = 0.05, 0.25
_MOST_LOSS_DB = 0.25


class ResponseFit(NamedTuple):
    """Powers are per subcarrier, as linear gains.

    Attributes:
        channel: shape (F, 1 + G); zeros on null subcarriers.
        model: "phases" if these are steady or drift evenly; "turned" if each has a turn.
        level: the readings without their turns, shape (P, F); NaN where missed or wild.
        expected: each by a fit that saw no reading of its pattern, likewise; NaN if there is none.
        wild: shape (P,).
        miss: the mean power of the difference of these two; NaN if no reading could be left out.
        noise: the power of what is white across the band in one reading; 0 if F is too small.
        misfit: the part of the miss that is clearly not such noise, over `varying`.
        varying: the power that the surface adds under a random pattern.
        evidence: the power that the probes change, over what errors alone would give.
        loss_db: what its strongest pattern is expected to lose against the true one.
        unseen: how many combinations of the groups' paths the probes say nothing about.
        space: orthonormal responses that hold the groups' paths, shape (R, F).
    """

    channel: Complex
    model: str
    level: Complex
    expected: Complex
    wild: Mask
    miss: float = math.nan
    noise: float = 0.0
    misfit: float = 0.0
    varying: float = 0.0
    evidence: float = 0.0
    loss_db: float = 0.0
    unseen: int = 0
    space: Complex = np.zeros((0, 0), np.complex128)
    band: Band | None = None

    @property
    def tested(self) -> Mask:
        return ~np.isnan(self.expected[:, 0])

    @property
    def error_db(self) -> float:
        """The RMS error in the band's power, on readings that were left out."""
        if not self.tested.any():
            return math.nan
        expected, measured = (band_power(own[self.tested]) for own in (self.expected, self.level))
        return rms_error_db(expected + self.noise, measured)

    @property
    def holds(self) -> bool:
        """Whether it predicts readings, noise and all, so well that nothing else need be tried."""
        return bool(self.varying and self.miss <= _SMALL_MISS * self.varying and not self.unseen)

    @property
    def fails(self) -> bool:
        """Whether the readings are at fault, and not merely too few or too noisy."""
        # Turns can settle where they are wrong, and then make up for much of a wrong channel.
        most = _SMALL_MISS if self.model == "turned" else _LARGE_MISS
        unexplained = self.evidence < 2 or self.misfit > most
        return not self.varying or (unexplained and not math.isnan(self.miss))

    def doubts(self) -> list[str]:
        if not self.varying:
            return [UNCHANGED]
        if math.isnan(self.miss):
            return ["no reading can be left out to test the fit; add some random patterns"]
        if self.fails:
            return [
                "no one channel explains the readings; look for a moving channel, a changing "
                "gain, readings out of step with their patterns, or too few random patterns"
            ]
        if self.unseen:
            return ["the probes cannot tell some groups from others"]
        if self.loss_db > _MOST_LOSS_DB:
            return [
                f"errors in the readings may put the pattern {self.loss_db:.1f} dB below the best"
            ]
        return []

    def under(self, reflections: Complex) -> Complex:
        """Return e, shape (F,), for u of shape (G,)."""
        return np.asarray(self.channel[:, 0] + self.channel[:, 1:] @ reflections)

    def aligned(self, readings: Complex, expected: Complex) -> Complex:
        """Return further readings, shape (P, F), turned to match a response, (F,)."""
        live, turned = self.channel.any(axis=1), readings.copy()
        if self.model == "turned" and self.band:
            turns = turns_from(expected[None, live], readings[:, live], self.band)
            turned[:, live] = without(turns, readings[:, live], self.band)
            return turned
        return np.asarray(turned * np.exp(-1j * np.angle(readings @ expected.conj()))[:, None])


def band_power(responses: Complex) -> Real:
    """Return the mean power over the last axis."""
    return np.asarray(np.vecdot(responses, responses).real / responses.shape[-1])


def usable(values: Complex) -> tuple[Mask, Mask]:
    """Return which of readings (P, F) are whole, and which subcarriers are not null."""
    missed = np.isnan(values)
    heard = ~missed & (values != 0)
    live = np.asarray(heard.any(axis=0))
    return np.asarray(heard.any(axis=1) & ~(missed & live).any(axis=1)), live


@on_one_thread
def fit_responses(
    patterns: Patterns,
    values: Complex,
    states: Complex,
    hertz: Real | None = None,
    reflections: Complex | None = None,
) -> ResponseFit:
    """Fit readings of e, shape (P, F), in the order that they were taken; NaN where missed.

    Args:
        patterns: shape (P, G); with `reflections`, they only tell which probes are the same.
        states: u per phase state, shape (M,).
        hertz: the subcarriers' frequencies, if they are known.
        reflections: each group's mean u in each probe, shape (P, G), if its elements differ.
    """
    reflections, kinds = (
        states[patterns] if reflections is None else reflections,
        kinds_of(patterns),
    )
    heard, live = usable(values)
    channel = np.zeros((values.shape[1], 1 + reflections.shape[1]), np.complex128)
    level, expected = np.full((2, *values.shape), np.nan, np.complex128)
    wild, own = np.zeros(len(values), bool), values[heard][:, live]
    if len(own) < 2 or np.abs(own - own[0]).max() <= 1e-9 * np.abs(own).max():
        channel[live, 0] = own[:1].sum(axis=0)
        level[heard] = np.nan_to_num(values[heard])
        return ResponseFit(channel, "phases", level, expected, wild)
    rows, scale = np.flatnonzero(heard), float(np.median(np.abs(own).max(axis=1)))
    own = own / scale
    bands = likely_bands(own, np.flatnonzero(live), len(live), hertz)
    fit = _best_fit(_Probes(reflections[rows], kinds[rows], states), own, rows, bands)
    for _ in range(3):
        if not (far := fit.wild).any():
            break
        wild[rows[far]], rows, own = True, rows[~far], own[~far]
        fit = _best_fit(_Probes(reflections[rows], kinds[rows], states), own, rows, bands)
    channel[live] = scale * fit.channel
    for whole, part in (level, fit.level), (expected, fit.expected):
        whole[rows[~np.isnan(part[:, 0])]] = 0
        whole[np.ix_(rows, live)] = scale * part
    space = np.zeros((len(fit.space), len(live)), np.complex128)
    space[:, live], power = fit.space, scale**2 * live.mean()
    return fit._replace(
        channel=channel,
        level=level,
        expected=expected,
        wild=wild,
        space=space,
        miss=power * fit.miss,
        noise=power * fit.noise,
        varying=power * fit.varying,
    )


class _Probes:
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

    def trust(self, weights: Complex, noise: Real | float) -> Real:
        """Return Wiener's gains, (U, R), if all groups' paths have the same power in a column."""
        excess = np.maximum((np.abs(weights) ** 2 - noise).sum(axis=0), 0)
        signal = np.outer(self.widths**2 / (self.widths**2).sum(), excess)
        return np.asarray(signal / (signal + noise + 1e-300))

    def firm_basis(self, level: Complex) -> Complex:
        """Return a basis under which turns gain nothing by inflating the paths."""
        noise = band_power(self.misses(level)).sum() / max(self.spare, 1)
        powers = np.sqrt(band_power(self.weights(level)[1:]))[:, None] + 0j
        return np.asarray(self.basis * np.sqrt(np.append(1, self.trust(powers, noise / 4))))


def _best_fit(probes: _Probes, values: Complex, order: Indices, bands: list[Band]) -> ResponseFit:
    main = values @ np.linalg.svd(values[:200], full_matrices=False)[2][0].conj()
    drift = find_drift(probes.basis, main, order) if probes.spare > 1 else 0.0
    level = values * np.exp(-1j * drift * order)[:, None]
    misses = probes.misses(level)
    steady = _judged(probes, level, misses, bands[0], *_each_left_out(probes, level, misses))
    if not _may_have_turns(probes, level, misses, bands[0]):
        return steady
    turns, band = _find_turns(probes, values, bands)
    level = without(turns, values, band)
    free = _judged(probes, level, probes.misses(level), band, *_folds_left_out(probes, level, band))
    return free._replace(model="turned") if free.miss < 0.8 * steady.miss else steady


def _is_noise(misses: Complex, band: Band) -> bool:
    """Return whether misses (P, F) are white across the band, as those of a wrong fit are not."""
    ordered = misses[:, band.places.argsort()]
    alike = np.abs((ordered[:, 1:] * ordered[:, :-1].conj()).mean(axis=1)).sum()
    return bool(alike < min(1.1 / np.sqrt(len(band.places)), 0.2) * band_power(misses).sum())


def _is_exact(misses: Complex, level: Complex) -> bool:
    return bool(band_power(misses).sum() < 1e-10 * band_power(level).sum())


def _may_have_turns(probes: _Probes, level: Complex, misses: Complex, band: Band) -> bool:
    subcarriers = level.shape[1]
    if subcarriers < _FEWEST_FOR_TURNS or probes.spare < max(len(level) // 5, 2 * _FEWEST_TESTS):
        return False
    if _is_exact(misses, level) or _is_noise(misses, band):
        return False
    missed, fitted = band_power(misses).sum(), level - misses
    if band_power(fitted).sum() / probes.basis.shape[1] < 5 * missed / probes.spare:
        return True  # the steady fit is little more than chance, and no guide
    level, fitted = (own[:: len(own) // 256 | 1] for own in (level, fitted))
    turned = without(turns_from(fitted, level, band), level, band)
    missed = band_power(level - fitted).sum()
    return bool(band_power(turned - fitted).sum() < (1 - 1 / subcarriers) * missed / 2)


def _find_turns(probes: _Probes, packets: Complex, bands: list[Band]) -> tuple[Real, Band]:
    found: list[tuple[float, Real, Band]] = []

    def tries() -> Iterator[tuple[Real, Band]]:
        for guess in Alignment(probes.basis, packets, bands[0]).guesses(probes.reflections):
            yield guess, bands[0]
            if len(costs := sorted(each[0] for each in found)) > 1 and costs[1] < 1.001 * costs[0]:
                break
        cost, turns, _ = min(found, key=lambda each: each[0])
        expected = without(turns, packets, bands[0])
        for band in bands[1:] if cost < _LARGE_MISS * band_power(packets).sum() else ():
            yield turns_from(expected, packets, band), band

    for guess, band in tries():
        turns = Alignment(probes.basis, packets, band).settle(guess)
        firm = probes.firm_basis(without(turns, packets, band))
        turns = Alignment(firm, packets, band).descend(turns, 200)
        misses = probes.misses(without(turns, packets, band))
        found.append((band_power(misses).sum(), turns, band))
        if _is_exact(misses, packets) or _is_noise(misses, band):
            break
    return min(found, key=lambda each: each[0])[1:]


def _each_left_out(
    probes: _Probes, level: Complex, misses: Complex
) -> tuple[Complex, Real, list[Complex]]:
    """Return what least squares expects of each reading without those of its pattern.

    With it come the factors by which noise is larger in these misses, shape (P,), and no rivals.
    """
    kinds = probes.kinds
    leverage = np.bincount(kinds)[kinds] * probes.leverage
    # Where the others barely determine a reading, its miss is their noise, many times over.
    third = np.sort(leverage[np.unique(kinds, return_index=True)[1]])[:_FEWEST_TESTS][-1]
    if third > 0.999:  # only repeats can test the fit
        kinds, leverage = np.arange(len(kinds)), probes.leverage
    spare = np.where(leverage <= min(max(third, _MOST_LEVERAGE), 0.999), 1 - leverage, np.nan)
    order = kinds.argsort()
    sums = np.add.reduceat(misses[order], np.flatnonzero(np.diff(kinds[order], prepend=-1)))
    factor = probes.leverage / spare
    return level - misses - sums[kinds] * factor[:, None], 1 + factor, []


def _folds_left_out(
    probes: _Probes, level: Complex, band: Band
) -> tuple[Complex, Real, list[Complex]]:
    """As `_each_left_out`, by folds whose turns are fitted anew, and with a rival from each."""
    kinds, expected = probes.kinds, np.empty_like(level)
    folds, rivals = min(5 if probes.spare > 3 * len(probes.widths) else 10, kinds.max() + 1), []
    whole = probes.channel(probes.weights(level))
    for out in (kinds % folds == fold for fold in range(folds)):
        rest, packets = _Probes(probes.reflections[~out], kinds[~out], probes.states), level[~out]
        alignment = Alignment(rest.firm_basis(packets), packets, band)
        turns = alignment.descend(np.zeros((len(packets), 2)), 60)
        channel = rest.channel(rest.weights(without(turns, packets, band)))
        response = channel[:, 0] + probes.reflections[out] @ channel[:, 1:].T
        response = without(-turns_from(response, level[out], band), response, band)
        # A packet's own turn takes one complex number's worth from its miss.
        expected[out] = level[out] + (response - level[out]) / np.sqrt(1 - 1 / level.shape[1])
        rivals.append(np.sqrt(folds - 1) * (channel - whole))  # the jackknife's errors
    share = probes.leverage.mean() * folds / (folds - 1)
    return expected, np.full(len(level), 1 / max(1 - share, 0.05)), rivals


def _judged(
    probes: _Probes,
    level: Complex,
    misses: Complex,
    band: Band,
    expected: Complex,
    inflation: Real,
    errors: list[Complex],
) -> ResponseFit:
    weights = probes.weights(level)
    subcarriers, least = level.shape[1], 1e-24 * band_power(level).mean()
    left = band_power(misses).sum() / probes.spare if probes.spare else 0.0
    white = 0.0
    if subcarriers >= 8:
        white = band.noise_in(misses) * len(level) / probes.spare if probes.spare else 0.0
        white = min(white, left) if probes.spare else band.noise_in(weights[1:])
    space = band.signal_space(weights[1:], max(white or left, least))
    paths, noise = weights[1:] @ space.conj().T, np.full(len(space), max(white, least))
    if probes.spare:
        seen = (np.abs(misses @ space.conj().T) ** 2).sum(axis=0)
        noise = (seen + 4 * left) / (probes.spare + 4) + least
    # One subcarrier has nothing to tell noise by, and neither has a fit with no reading to spare.
    trust = probes.trust(paths, noise) if subcarriers > 1 and probes.spare else np.ones(paths.shape)
    channel = probes.channel(np.vstack((weights[:1], trust * paths @ space)))
    if not errors:
        draws = np.random.default_rng(0).normal(size=(_RIVALS, *paths.shape, 2)) @ [1, 1j]
        draws *= np.sqrt(trust * noise / 2)
        errors = [probes.channel(np.vstack((0 * weights[:1], draw @ space))) for draw in draws]
    else:
        errors = [(error.T @ space.conj().T * trust.mean(axis=0) @ space).T for error in errors]

    missed = band_power(expected - level) / inflation
    tested, varying = ~np.isnan(missed), np.var(probes.states) * band_power(channel[:, 1:].T).sum()
    miss = float((missed * inflation)[tested].mean()) if tested.any() else math.nan
    excess = np.mean(missed[tested] - 1.3 * white) if tested.any() else 0.0
    common = level.mean(axis=0)
    return ResponseFit(
        channel=channel,
        model="phases",
        level=level,
        expected=np.where(
            tested[:, None], common + (expected - common) @ space.conj().T @ space, np.nan
        ),
        wild=_wild(missed, level),
        miss=miss,
        noise=float(white),
        misfit=float(excess / max(varying, least)) if white else 0.0,
        varying=float(max(varying, least)),
        evidence=float((np.abs(paths) ** 2 / noise).mean(axis=0).max(initial=0)),
        loss_db=_regret_db(channel, errors, probes.states),
        unseen=len(probes.centre) - len(probes.widths),
        space=space,
        band=band,
    )


def _wild(missed: Real, level: Complex) -> Mask:
    """Return the readings that miss by far more than most, and by much of their own size."""
    if np.count_nonzero(~np.isnan(missed)) < 20:
        return np.zeros(len(missed), bool)
    typical, sizes = np.nanmedian(missed), band_power(level)
    least = max(_WILD * typical, np.nanmax(missed) / _WILD)
    return np.asarray(missed > np.maximum(least, 0.1 * np.minimum(sizes, np.median(sizes))))


def strongest_pattern(channel: Complex, states: Complex, start: Patterns | None = None) -> Patterns:
    """Return a pattern, shape (G,), with much power over the band of a channel (F, 1 + G)."""
    if start is None:
        shapes = np.linalg.svd(channel, full_matrices=False)[0].T[:2]
        aims = np.vstack([shapes * 1j ** (turn / 4) for turn in range(16)])
    else:
        response = channel[:, 0] + channel[:, 1:] @ states[start]
        aims = response * np.exp(0.2j * np.arange(-3, 4))[:, None]
    for _ in range(8):
        pulls = aims.conj() @ channel[:, 1:]
        patterns = (pulls[..., None] * states).real.argmax(axis=-1).astype(np.uint8)
        aims = channel[:, 0] + states[patterns] @ channel[:, 1:].T
    pattern, paths = patterns[band_power(aims).argmax()], channel[:, 1:]
    sizes = (np.abs(paths) ** 2).sum(axis=0)[:, None]
    for _ in pattern:  # single changes, as a group's own path holds it to its state above
        steps = states - states[pattern, None]
        pulls = (channel[:, 0] + paths @ states[pattern]).conj() @ paths
        gains = 2 * (pulls[:, None] * steps).real + sizes * np.abs(steps) ** 2
        group, state = np.unravel_index(gains.argmax(), gains.shape)
        if gains[group, state] <= 0:
            break
        pattern[group] = state
    return np.asarray(pattern)


def _regret_db(channel: Complex, errors: list[Complex], states: Complex) -> float:
    chosen, losses = strongest_pattern(channel, states), []
    for rival in (channel + error for error in errors):
        pair = states[np.array([strongest_pattern(rival, states, chosen), chosen])]
        best, got = band_power(rival[:, 0] + pair @ rival[:, 1:].T) + 1e-300
        losses.append(max(10 * np.log10(best / got), 0))
    return float(np.mean(losses))
