"""A channel as a direct path and a few plane or spherical waves, fitted to powers.

A wave's phase across the surface is a polynomial of degree two, so neither the antennas' places
nor the exact pitch need be known. Each next wave is sought on a grid of tilts and curvatures, and
then all are refined together. Powers have many false minima, so several fits grow side by side.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from irsctl.estimation.cleaning import Series
from irsctl.estimation.fit import SAMPLES, Fit
from irsctl.estimation.robust import (
    LARGEST,
    NEPER_DB,
    Amplitudes,
    Solution,
    descend,
)
from irsctl.estimation.search import aligned_patterns
from irsctl.model.channel import Complex, Real
from irsctl.model.geometry import Geometry
from irsctl.model.layout import Grouping

MOST_WAVES = 5
FEW_PROBES = 200  # the full fit is used wherever it takes no more
HOLDS_DB, FAILS_DB = 0.4, 0.7  # what the paths that the waves leave out may cost
_SHAPE = 5  # a wave's tilt in x and y, its curvature, and its two astigmatisms
_PER_WAVE = 2 + _SHAPE  # after its amplitude
_NEAREST = 3.5  # the grid reaches antennas this many of the surface's radii away
_CURVATURE_STEP = 3.0  # radians at the corner; half of it costs a tenth of a wave's power
_LARGEST_GRID = 1 << 16
_KEPT, _BRANCHES, _FIRST_BRANCHES = 5, 3, 10
_PRICE = 22.0  # the fall in cost that a further wave must bring, to be more than noise
_SMALL_STEP = 1e-4
_KNEE = 3.0  # scatter outweighs the receiver's error up to so many times the paths' RMS sum


class Aperture:
    """The waves that a surface can tell apart. Lengths are in units of its radius."""

    def __init__(self, geometry: Geometry, grouping: Grouping | None) -> None:
        self.grouping = grouping
        radius = np.linalg.norm(geometry.positions, axis=1).max()
        x, y = geometry.positions.T / radius
        terms = np.array([x, y, -(x**2 + y**2), x**2 - y**2, 2 * x * y])
        self.terms = terms - terms.mean(axis=1, keepdims=True)  # (5, N)
        wavenumber = 2 * np.pi * radius / geometry.wavelength
        self._lines, self._places = zip(
            *(np.unique(axis.round(9), return_inverse=True) for axis in (x, y)), strict=True
        )
        self._tilts = [_tilts(line, wavenumber) for line in self._lines]
        most = _LARGEST_GRID // math.prod(map(len, self._tilts))
        curved = wavenumber / _NEAREST
        self._curvatures = _CURVATURE_STEP * np.arange(
            max(min(round(curved / _CURVATURE_STEP) + 1, most), 1)
        )
        self.precision = 1 / np.array([1e3, 1e3, curved / 2, curved / 8, curved / 8]) ** 2

    def scan(self, values: Complex) -> NDArray[np.complex64]:
        """Return the sums of values, (..., N), times each wave on the grid, (..., C, X, Y)."""
        bent = values[..., None, :] * np.exp(1j * self._curvatures[:, None] * self.terms[2])
        spread = np.zeros((*bent.shape[:-1], *map(len, self._lines)), np.complex64)
        spread[..., self._places[0], self._places[1]] = bent
        across, up = (
            np.exp(1j * np.outer(tilts, line - line[places].mean())).astype(np.complex64)
            for tilts, line, places in zip(self._tilts, self._lines, self._places, strict=True)
        )
        return np.asarray(across @ spread @ up.T)

    def peaks(self, score: NDArray[np.floating], count: int) -> list[tuple[tuple[int, ...], Real]]:
        """Return the place and the wave's shape at the highest peaks of a score, (C, X, Y)."""
        best = score.max(axis=0)
        tops = np.argwhere(best >= maximum_filter(best, 3, mode="wrap"))
        found: list[tuple[tuple[int, ...], Real]] = []
        for x, y in tops[np.argsort(-best[tuple(tops.T)], kind="stable")[:count]]:
            bend = score[:, x, y].argmax()
            shape = [self._tilts[0][x], self._tilts[1][y], self._curvatures[bend], 0, 0]
            found.append(((int(bend), x, y), np.array(shape)))
        return found


def fit_waves(
    aperture: Aperture,
    series: Series,
    reflection: Complex,
    earlier: Fit | None = None,
    *,
    anew: bool = True,
) -> Fit:
    """With an aperture, a `Model`. Its `detail` lists the `WaveFit`s found, the best first.

    Args:
        anew: seek other waves too, and do not only bring the earlier ones up to date.
    """
    search = _WaveSearch(aperture, reflection, series)
    known = earlier.detail if earlier and earlier.model == "waves" else []
    found = search.search(known[:_KEPT]) if anew or not known else search.refine(known[:3])
    return search.fit(found[0])._replace(detail=found)


def unmodelled_loss_db(fit: Fit, series: Series, noise_db: float) -> float:
    """Return what the best pattern would lose, if held-out misses beyond the noise are paths."""
    assert fit.held_out is not None
    (channel,), reflection, (predicted, measured) = (
        fit.gains,
        fit.reflection,
        series.beside(fit.held_out),
    )
    switched = np.linalg.norm(channel[1:]) * reflection.std()
    if not switched or not len(measured):
        return math.inf
    weights = 1 / ((predicted / switched) ** 2 + _KNEE**2)
    squares = weights * np.minimum(np.abs(measured - predicted) / switched, LARGEST) ** 2
    squares = np.minimum(squares, 20 * np.median(squares))  # three standard deviations
    own = weights @ (noise_db / NEPER_DB * predicted / switched) ** 2
    missing = 2 * max(squares.sum() - own, 0) / weights.sum()  # of the power that switches
    best = abs(fit.response(aligned_patterns(channel, reflection)[0])[0])
    share = max(1 - abs(channel[0] + reflection.mean() * channel[1:].sum()) / best, 0)
    return float(NEPER_DB * np.log1p(share * (np.sqrt(1 + missing) - 1)))


def _tilts(line: Real, wavenumber: float) -> Real:
    """Return phase slopes, two to a beam's width, for elements at these places along one axis."""
    if len(line) == 1:
        return np.zeros(1)
    gaps = np.diff(line)
    steepest = 2.1 * wavenumber  # both antennas graze the surface, whose pitch is 5% wrong
    if np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), atol=0.01):
        steepest = min(steepest, np.pi / gaps.min())  # steeper ones look the same
    count = math.ceil(steepest * (np.ptp(line) + gaps.min()) / np.pi - 1e-6)
    return np.linspace(-steepest, steepest, 2 * count, endpoint=False)


class WaveFit(NamedTuple):
    """
    Attributes:
        channel: linear amplitude gains, shape (1 + G,).
        solution: its unknowns are the mean path, each wave's, and the floor, in units of `scale`.
    """

    channel: Complex
    solution: Solution
    scale: float

    @property
    def waves(self) -> int:
        return _count(self.solution.unknowns)


def _count(unknowns: Real) -> int:
    return len(unknowns) // _PER_WAVE


def _price(solution: Solution) -> float:
    return solution.cost + _PRICE * _count(solution.unknowns)


class _WaveSearch:
    """Attributes:
    scale: about the RMS sum of the paths that switch, which is the unit of its amplitudes.
    """

    def __init__(self, aperture: Aperture, reflection: Complex, series: Series) -> None:
        self._aperture, self._reflection, self._heard = aperture, reflection, series.heard
        self._patterns, self._noise = series.patterns[self._heard], series.noise_db / NEPER_DB
        heard = series.amplitudes[self._heard]
        self.scale = float(np.ptp(np.percentile(heard, [20, 70])) * 1.4 or np.ptp(heard))
        values = np.minimum(heard / self.scale, LARGEST)
        self.readings = Amplitudes(values, series.censored[self._heard], _KNEE)
        grouping, elements = aperture.grouping, aperture.terms.shape[1]
        self._centre = np.full(elements, reflection.mean())
        if grouping:  # a stuck element never leaves its own state
            low, high = grouping.expand(
                np.arange(2, dtype=np.uint8)[:, None].repeat(grouping.count, 1)
            )
            self._centre[low == high] = reflection[low[low == high]]
        shown = grouping.expand(self._patterns) if grouping else self._patterns
        design = reflection[shown] - self._centre
        self._norm = float(np.sqrt((np.abs(design) ** 2).sum(axis=1).mean())) or 1.0
        self._design = (design / self._norm).astype(np.complex64)
        self._factors = np.vstack((np.ones(elements), 1j * aperture.terms)).astype(np.complex64)
        self._seen: NDArray[np.float32] | None = None

    def refine(self, earlier: list[WaveFit]) -> list[WaveFit]:
        """Return fits to fewer readings, brought up to date, the best first."""
        return self._ranked([self._descend(self._rescaled(fit), 12) for fit in earlier])

    def search(self, earlier: list[WaveFit]) -> list[WaveFit]:
        """Return distinct fits with any number of waves, the best first."""
        self._seen = np.array([np.abs(self._aperture.scan(row)) ** 2 for row in self._design])
        known = [fit.solution for fit in self.refine(earlier)]
        if known:  # a wave that was found early may be wrong, or its own mirror image
            known += [self._descend(start, 8) for start in self._variants(known[0].unknowns)]
        level = [self._descend(np.array([np.median(self.readings.values), 0, 0]), 3)]
        found = level.copy()
        for count in range(1, MOST_WAVES + 1):
            branches = _FIRST_BRANCHES if count == 1 else _BRANCHES
            grown = [
                self._descend(start, 6) for fit in level for start in self._grow(fit, branches)
            ]
            grown += [fit for fit in known if _count(fit.unknowns) == count]
            level = self._distinct(grown)
            level[0] = self._descend(level[0].unknowns, 12)
            found += level
            if count >= 3 and _count(min(found, key=_price).unknowns) < count:
                break
        return self._ranked(found)

    def fit(self, fit: WaveFit) -> Fit:
        """Return a fit's channel, with as much of the diffuse scatter as the readings show."""
        solution, reflection = fit.solution, self._reflection
        outliers = np.zeros(len(self._heard), bool)
        outliers[self._heard] = solution.outliers
        samples = self._samples(fit, SAMPLES, np.random.default_rng(0))
        predicted = np.sqrt(np.abs(solution.received) ** 2 + solution.floor**2 + 1e-12)
        width = np.hypot(predicted, _KNEE)
        own = (self._noise * predicted / width) ** 2
        scatter = 2 * max(solution.noise**2 - own.mean(), 0) / np.mean(width**-2.0)
        design = reflection[self._patterns] - reflection.mean()
        slope = design * (solution.received.conj() / (predicted * width))[:, None]
        prior = scatter / 2 / max((np.abs(design) ** 2).sum(axis=1).mean(), 1e-30)
        # What the waves' own unknowns have taken up, scatter cannot show.
        free = np.linalg.qr(solution.slope, mode="complete")[0][:, solution.slope.shape[1] :]
        slope, errors = free.T @ slope, np.where(solution.outliers, 0, solution.errors) @ free
        spread = prior * (slope @ slope.conj().T).real + (free.T * own) @ free
        spread += 0.2 * solution.noise**2 * np.eye(len(spread))
        diffuse = self.scale * prior * np.linalg.solve(spread, errors) @ slope.conj()
        channel = fit.channel + np.append(-reflection.mean() * diffuse.sum(), diffuse)
        bare = Fit("waves", fit.channel[None], reflection, outliers, solution.floor * self.scale)
        return bare.with_samples(samples[:, None])._replace(gains=channel[None])

    def _samples(self, fit: WaveFit, count: int, rng: np.random.Generator) -> Complex:
        """Return channels, shape (count, 1 + G), whose waves the readings allow as well."""
        unknowns = fit.solution.unknowns
        information = fit.solution.information(self._precision(unknowns))
        rotation = np.zeros(len(unknowns))  # a common phase changes nothing, so it is held
        for at in 0, *range(2, len(unknowns) - 1, _PER_WAVE):
            rotation[at : at + 2] = -unknowns[at + 1], unknowns[at]
        information += np.outer(rotation, rotation) * 1e4
        values, axes = np.linalg.eigh(information)
        draws = rng.normal(size=(count, len(values))) / np.sqrt(np.maximum(values, 1)) @ axes.T
        # To first order, like the draws. Where two waves are alike, a whole step would leave the
        # curved valley of fits, for channels that the readings rule out.
        near = np.array([self._channel(unknowns + _SMALL_STEP * draw) for draw in draws])
        return np.asarray(fit.channel + (near - fit.channel) / _SMALL_STEP)

    def _rescaled(self, fit: WaveFit) -> Real:
        unknowns = fit.solution.unknowns.copy()
        for amplitudes in unknowns[:2], _waves(unknowns)[:, :2], unknowns[-1:]:
            amplitudes *= fit.scale / self.scale
        return unknowns

    def _ranked(self, solutions: list[Solution]) -> list[WaveFit]:
        ordered = sorted(solutions, key=_price)
        return [WaveFit(self._channel(fit.unknowns), fit, self.scale) for fit in ordered]

    def _distinct(self, solutions: list[Solution]) -> list[Solution]:
        kept: list[Solution] = []
        for fit in sorted(solutions, key=_price):
            if all(np.std(fit.errors - other.errors) > 0.3 * fit.noise for other in kept):
                kept.append(fit)
            if len(kept) == _KEPT:
                break
        return kept

    def _variants(self, unknowns: Real) -> list[Real]:
        variants, count = [], _count(unknowns)
        for wave in range(count):
            if count > 1:
                variants.append(np.delete(unknowns, 2 + wave * _PER_WAVE + np.arange(_PER_WAVE)))
            mirrored = unknowns.copy()
            row, direct = _waves(mirrored)[wave], complex(*unknowns[:2])
            main = self._design[np.unravel_index(np.abs(self._design).argmax(), self._design.shape)]
            amplitude = complex(*row[:2]).conjugate() * np.exp(2j * np.angle(direct / main))
            row[:2], row[2:] = (amplitude.real, amplitude.imag), -row[2:]
            variants.append(mirrored)
        return variants

    def _grow(self, fit: Solution, branches: int) -> list[Real]:
        """Return starts with one more wave: where it beats against the rest, or adds power."""
        assert self._seen is not None
        aperture, head, starts = self._aperture, fit.unknowns[:-1], []
        predicted = np.sqrt(np.abs(fit.received) ** 2 + fit.floor**2 + 1e-12)
        slope = fit.received.conj() / (predicted * np.hypot(predicted, _KNEE))
        pull = aperture.scan((fit.weights * fit.errors * slope).astype(np.complex64) @ self._design)
        stiffness = self._sum_seen(fit.weights * np.abs(slope) ** 2 / 2)
        stiffness += 0.01 * stiffness.mean() + 1e-30
        for place, shape in aperture.peaks(np.abs(pull) ** 2 / stiffness, branches):
            amplitude = pull[place].conjugate() / stiffness[place]
            floor = max(fit.floor**2 - abs(amplitude) ** 2, 0.01) ** 0.5
            starts.append(np.r_[head, amplitude.real, amplitude.imag, shape, floor])
        if _count(fit.unknowns) == 0:
            mean = self._sum_seen(np.full(len(predicted), 1 / len(predicted)))
            excess = self._sum_seen(fit.errors - fit.errors.mean()) / (mean + 0.01 * mean.mean())
            for _, shape in aperture.peaks(excess, 2 * branches):
                direct = max(np.median(self.readings.values) ** 2 - 0.7, 0.05) ** 0.5
                starts.append(np.r_[direct, 0, 0.5, 0.4, shape, 0.5])
        return starts

    def _sum_seen(self, weights: Real) -> NDArray[np.float32]:
        assert self._seen is not None
        return np.tensordot(weights.astype(np.float32), self._seen, 1)

    def _precision(self, unknowns: Real) -> Real:
        waves = [1.0, 1.0, *self._aperture.precision] * _count(unknowns)
        return np.array([1e-6, 1e-6, *waves, 1.0])

    def _descend(self, start: Real, steps: int) -> Solution:
        spare = 1 - min(len(start) / len(self._design), 0.5)
        fit = descend(self._model, start, self._precision(start), self.readings, spare, steps)
        # Fits with different numbers of waves are compared by their plain likelihood.
        probes, prior = len(self._design), self._precision(start) @ fit.unknowns**2 / 2
        return fit._replace(cost=(fit.cost - prior) / spare + probes * np.log(spare) / 2 + prior)

    def _model(self, unknowns: Real) -> tuple[Complex, Complex]:
        waves, probes = unknowns[2:].reshape(-1, _PER_WAVE), len(self._design)
        phases = (waves[:, 2:] @ self._aperture.terms).astype(np.float32)
        columns = (np.cos(phases) + 1j * np.sin(phases))[:, None] * self._factors
        sums = (self._design @ columns.reshape(-1, phases.shape[1]).T).reshape(
            probes, -1, 1 + _SHAPE
        )
        amplitudes = waves[:, 0] + 1j * waves[:, 1]
        slope = np.empty((probes, len(unknowns)), np.complex128)
        slope[:, :2] = 1, 1j
        own = slope[:, 2:].reshape(probes, -1, _PER_WAVE)
        own[..., 0], own[..., 1] = sums[..., 0], 1j * sums[..., 0]
        own[..., 2:] = sums[..., 1:] * amplitudes[:, None]
        return complex(*unknowns[:2]) + sums[..., 0] @ amplitudes, slope

    def _channel(self, unknowns: Real) -> Complex:
        waves, grouping = _waves(unknowns), self._aperture.grouping
        amplitudes = (waves[:, 0] + 1j * waves[:, 1]) / self._norm
        cascaded = amplitudes @ np.exp(1j * waves[:, 2:] @ self._aperture.terms)
        channel = self.scale * np.append(complex(*unknowns[:2]) - cascaded @ self._centre, cascaded)
        return grouping.reduce(channel) if grouping else channel


def _waves(unknowns: Real) -> Real:
    """Return a view with a row for each wave."""
    return unknowns[2:-1].reshape(-1, _PER_WAVE)
