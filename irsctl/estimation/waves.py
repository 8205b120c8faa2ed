"""The fit of a few waves to one receiver's powers, or to its phases too where those hold.

Each next wave is sought on a grid of tilts and curvatures, and then all are refined together.
Powers have many false minima, so several fits grow side by side. What the best one leaves over is
taken for diffuse scatter, and a wave that such scatter would explain as well is dropped.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.estimation.aperture import SHAPE, Aperture, Waves
from irsctl.estimation.cleaning import Series
from irsctl.estimation.fit import SAMPLES, Fit
from irsctl.estimation.robust import LARGEST, NEPER_DB, Amplitudes, Solution, descend
from irsctl.estimation.scatter import Linearised, Scatter
from irsctl.model.channel import Complex, Real
from irsctl.model.readings import Mask, level_db

FEW_PROBES, FEW_WITH_PHASES = 200, 120  # the full fit is used wherever it takes no more readings
_MOST_WAVES, _READINGS_PER_WAVE = 12, 18
_KEPT, _BRANCHES, _FIRST_BRANCHES, _VARIANTS, _BEAMS = 3, 3, 10, 10, 12
# The fall in cost that a further wave must bring, and a further term; and all, to be beyond doubt.
_WAVE_PRICE, _TERM_PRICE, _PROOF = 13.0, 6.0, 8.0
_LEANING = 4.0  # the log odds of a wave, against scatter that would explain as much
_KNEE = 3.0  # scatter outweighs the receiver's error up to so many times the paths' RMS sum
_MOST_PULL = 5.0  # of one reading on a new wave, in units of the noise
_NEXT_SHARE = 0.1  # of the errors' variance, that a new wave is expected to explain
_WORTH_OF_PHASES = 1.7  # they are used unless they widen the errors so many times
_DWARFING = 12.0  # beside a mean path so strong, a beam that only adds power would hardly show
_DRIFT = 0.3  # radians, by which a fit to powers may misjudge the phase's turn over all readings
_SMALL_STEP = 1e-4


class _Rival(NamedTuple):
    """A local best fit. Its `price` is its cost, and that of its waves and terms."""

    waves: Waves
    solution: Solution
    price: float

    @property
    def size(self) -> int:
        return len(self.waves.terms)


class Findings(NamedTuple):
    """The `detail` of a fit of waves.

    Attributes:
        scale: about the RMS sum of the paths that switch, which is the unit of the waves.
        by_powers, by_phases: rival fits to go on from, the best first; none of the latter unless
            the phases hold.
        proven: whether the readings show any wave beyond doubt.
        swing: how far random patterns move the readings, against their noise.
        rivals: the gains of the next best fits, each of shape (T, 1 + G).
        leads: paths, shape (L, G), that may well be there too: the scatter's, and then waves.
    """

    scale: float
    by_powers: list[Waves]
    by_phases: list[Waves]
    proven: bool
    swing: float
    rivals: list[Complex]
    leads: Complex


def fit_waves(
    aperture: Aperture,
    series: Series,
    reflection: Complex,
    earlier: Fit | None = None,
    *,
    anew: bool = True,
) -> Fit:
    """With an aperture, a `Model`. Its `loss_db` includes the paths that the waves leave out.

    Args:
        anew: seek other waves too, and do not only bring the earlier ones up to date.
    """
    heard = series.amplitudes[series.heard]
    scale = float(np.ptp(np.percentile(heard, [20, 70])) * 1.4 or np.ptp(heard))
    by_powers, by_phases, proven = list[Waves](), list[Waves](), False
    if earlier and earlier.model == "waves":
        scale, by_powers, by_phases, proven, *_ = earlier.detail
    proven &= not anew  # a few more readings must not undo what ended the survey
    search = _Search(aperture, reflection, series, scale)
    rivals = search.run(by_powers, anew=anew)
    if series.coherent and series.values.shape[1] == 1:
        steady = _without_drift(series, search.received(rivals[0].waves)[:, 0])
        phased = _Search(aperture, reflection, series, scale, steady)
        others = phased.run(by_phases, anew=anew)
        if others[0].solution.noise < _WORTH_OF_PHASES * rivals[0].solution.noise:
            fit = phased.fit(others, proven=proven)
            by_powers = [rival.waves for rival in rivals]
            detail = fit.detail._replace(by_powers=by_powers, by_phases=fit.detail.by_powers)
            return fit._replace(detail=detail)
    return search.fit(rivals, proven=proven)


def uses_phase(fit: Fit) -> bool:
    """Return whether a fit is of waves, and to the readings' phases."""
    return fit.model == "waves" and bool(fit.detail.by_phases)


def _without_drift(series: Series, predicted: Complex) -> Complex:
    """Return the heard e less a steady rotation, against a prediction that may be conjugated."""
    values, order = series.values[series.heard, 0], np.flatnonzero(series.heard)
    products = np.zeros((2, len(series.heard)), np.complex128)
    products[:, order] = np.exp(1j * np.angle(values)) * [predicted.conj(), predicted]
    points = 256 * products.shape[1]
    turns = np.abs(np.fft.fft(products, points)).max(axis=0).argmax() / points
    return np.asarray(values * np.exp(-2j * np.pi * turns * order))


class _Search:
    """Fits the heard readings, in units of `scale`. It uses their phases if it is given `values`.

    A complex reading then counts as two amplitudes: those of e plus a known offset, chosen so that
    the one shows a miss along the reading, and the other a miss across it.
    """

    def __init__(
        self,
        aperture: Aperture,
        reflection: Complex,
        series: Series,
        scale: float,
        values: Complex | None = None,
    ) -> None:
        self._aperture, self._reflection, self._series = aperture, reflection, series
        self._scale, self._coherent = scale, values is not None
        self._rows = np.flatnonzero(series.heard)
        self._rng = np.random.default_rng(len(self._rows))
        levels = np.minimum(series.amplitudes[self._rows] / scale, LARGEST)
        censored, self._offsets = series.censored[self._rows], np.zeros((1, 1), np.complex128)
        self._mean = complex(np.median(levels))
        if values is not None:
            values = levels * np.exp(1j * np.angle(values))
            self._mean = complex(np.median(values.real), np.median(values.imag))
            levels = np.maximum(levels, _KNEE)
            targets = np.outer([1, 1j], levels * np.exp(1j * np.angle(values)))
            self._offsets = (targets - values).reshape(-1, 1)
            self._rows, levels = np.tile(self._rows, 2), np.tile(levels, 2)
            censored = np.append(censored, 0 * censored)
        self._times = (self._rows / len(series.heard) - 0.5)[:, None] * self._coherent
        self._readings = Amplitudes(levels, censored, _KNEE)
        # Each error per neper of the receiver's noise. In a null, other noise takes over.
        noisiness = series.amplitudes[self._rows] / scale / np.hypot(levels, _KNEE)
        self._noisiness = np.clip(noisiness, 0.2, 1)
        grouping, elements = aperture.grouping, aperture.terms.shape[1]
        self._centre, shown = np.full(elements, reflection.mean()), series.patterns[self._rows]
        if grouping:  # a stuck element never leaves its own state
            low, high = grouping.expand(np.indices((2, grouping.count), np.uint8)[0])
            self._centre[low == high] = reflection[low[low == high]]
            shown = grouping.expand(shown)
        design = reflection[shown] - self._centre
        self._norm = float(np.sqrt((np.abs(design) ** 2).sum(axis=1).mean())) or 1.0
        self._design = (design / self._norm).astype(np.complex64)
        self._factors = np.vstack((np.ones(elements), 1j * aperture.terms)).astype(np.complex64)
        self._bare = self._descend(Waves(np.array([self._mean])), 3)

    def received(self, waves: Waves) -> Complex:
        """Return each reading's e by each term, shape (P, T)."""
        return np.asarray(waves.means + self._design @ waves.paths(self._aperture).T)

    def run(self, earlier: list[Waves], *, anew: bool) -> list[_Rival]:
        """Return distinct fits of at least one wave, the best first."""
        found = _distinct([self._descend(waves, 12) for waves in earlier[:_KEPT]])
        if found and not anew:
            return found
        if found and found[0].size > 1:  # a wave that was found early may be wrong
            best = found[0].waves
            starts = [start for wave in range(found[0].size) for start in self._moved(best, wave)]
            starts += [best.without(wave) for wave in range(found[0].size)]
            picks = self._rng.permutation(len(starts))[:_VARIANTS]
            found += [self._descend(starts[pick], 6) for pick in picks]
        known = _distinct(found)[0].size if found else 0
        first = known if known > 2 else 0  # so few are as quickly sought again
        level = _distinct([rival for rival in found if rival.size == first] or [self._bare])
        most = np.clip(len(self._rows) // _READINGS_PER_WAVE, 1, _MOST_WAVES)
        for count in range(first + 1, most + 1):
            starts = self._grown(level[0], _BRANCHES if count > 1 else _FIRST_BRANCHES)
            starts += [start for rival in level[1:] for start in self._grown(rival, 1)]
            grown = [self._descend(start, 5) for start in starts]
            level = _distinct(grown + [rival for rival in found if rival.size == count])
            level[0] = self._descend(level[0].waves, 12)
            moved = self._moved(level[0].waves, count - 1) if count > 1 else []
            level = _distinct(level + [self._descend(start, 6) for start in moved])
            found += level
            if _distinct(found)[0].size < count:
                break
        return _distinct(found, 2 * _KEPT)

    def fit(self, rivals: list[_Rival], *, proven: bool) -> Fit:
        """Return the first, less any waves that are only scatter, with the scatter that shows."""
        best = self._pruned(rivals[0])
        waves, kept = best.waves, ~best.solution.outliers
        posterior = self._scatter(best, kept).given(self._linearised(best, kept))
        shapes = waves.unpacked(np.zeros_like(waves.packed()))._replace(
            shapes=np.ones_like(waves.shapes)
        )
        quantiles = (np.arange(SAMPLES) + 0.5) / SAMPLES
        draws = [posterior.sample(quantile, shapes.packed(), self._rng) for quantile in quantiles]
        step, diffuse = posterior.mean()
        gains, *samples = (self._shifted(waves, *each) for each in [(step, diffuse), *draws])
        outliers = np.isin(np.arange(len(self._series.heard)), self._rows[~kept])
        fit = Fit("waves", gains, self._reflection, outliers, best.solution.floor * self._scale)
        fit = fit.with_samples(np.array(samples))
        random = self._rng.integers(len(self._reflection), size=(60, gains.shape[1] - 1))
        levels_db = level_db(fit.predict(random.astype(np.uint8)))
        proven |= rivals[0].price < self._bare.price - _PROOF
        if not proven:  # if noise can mimic such a wave, it can as well hide one
            gain_db = float(level_db(fit.predict(fit.best_pattern())) - levels_db.mean())
            fit = fit._replace(loss_db=max(fit.loss_db, gain_db))
        noise_db = NEPER_DB * np.sqrt(posterior.chances @ posterior.variances)
        others = [rival.waves for rival in rivals if rival is not best]
        others = [other for other in others if len(other.terms) <= best.size + 1]
        leads = np.vstack((waves.means.conj() @ diffuse, self._leads(best)))
        findings = Findings(
            self._scale,
            [waves, *others],
            [],
            proven,
            float(levels_db.std() / noise_db),
            [self._gains(other.means, other.paths(self._aperture)) for other in others],
            self._gains(np.zeros(len(leads), np.complex128), leads)[:, 1:],
        )
        return fit._replace(detail=findings)

    def _pruned(self, full: _Rival) -> _Rival:
        """Aimed probes are alike, so that a peak in the scatter seems far more than chance."""
        kept = ~full.solution.outliers
        scatter, ladder, evidence = self._scatter(full, kept), [full], []
        while True:
            rival = ladder[-1]
            posterior = scatter.given(self._linearised(rival, kept))
            evidence.append(posterior.evidence + _LEANING * rival.size)
            if rival.size == 1 or evidence[-1] < max(evidence) - _PROOF:
                return ladder[np.argmax(evidence)]
            weakest = int(np.abs(rival.waves.amplitudes).argmin())
            ladder.append(self._descend(rival.waves.without(weakest), 8))

    def _scatter(self, rival: _Rival, kept: Mask) -> Scatter:
        beats = self._slopes(rival)[0] * _shares(rival.waves) / self._noisiness[:, None]
        power = float(np.linalg.norm(rival.waves.amplitudes) ** 2)
        design = self._design[kept].astype(np.complex128)
        return Scatter(beats[kept], design, power, self._series.noise_db / NEPER_DB)

    def _linearised(self, rival: _Rival, kept: Mask) -> Linearised:
        solution, noisiness = rival.solution, self._noisiness
        errors, slope = solution.errors / noisiness, solution.slope / noisiness[:, None]
        return Linearised(errors[kept], slope[kept], self._precision(rival.waves))

    def _slopes(self, rival: _Rival) -> tuple[Complex, Real]:
        """Return the predictions' slope in each term's e, shape (P, T), and in the power, (P,)."""
        turns = np.exp(1j * rival.waves.drift * self._times)
        received = self.received(rival.waves) + self._offsets / turns
        predicted = np.hypot(np.linalg.norm(received, axis=1), rival.waves.floor) + 1e-6
        in_power = 0.5 / (predicted * np.hypot(predicted, _KNEE))
        return 2 * received.conj() * in_power[:, None], in_power

    @cached_property
    def _seen(self) -> tuple[NDArray[np.complex64], NDArray[np.float32]]:
        """The square of each reading's e by each wave on the grid, and its power; (P, C X Y)."""
        squares = np.array([self._aperture.scan(row).ravel() ** 2 for row in self._design])
        return squares, np.abs(squares)

    def _candidates(self, rival: _Rival) -> tuple[Real, Complex]:
        """Return the log odds and the amplitude of one more wave, each of shape (T + 1, C, X, Y).

        In each of the T terms it beats against the rest. In a new one, it only adds power.
        """
        (squares, powers), solution = self._seen, rival.solution
        pulls = np.clip(solution.errors / solution.noise, -_MOST_PULL, _MOST_PULL)
        in_terms, in_power = self._slopes(rival)
        beats = (in_terms.T / solution.noise).astype(np.complex64)
        pull = self._aperture.scan((beats * pulls) @ self._design).reshape(len(beats), -1)
        # Least squares for a complex amplitude, of which a beam shows only one phase.
        weights = np.abs(beats) ** 2
        even = weights @ powers + 2 / _NEXT_SHARE * weights.mean(axis=1, keepdims=True) + 1e-9
        odd = beats**2 @ squares
        determinant = even**2 - np.abs(odd) ** 2
        amplitudes = (2 * (even * pull - odd * pull.conj()) / determinant).conj()
        gains, volumes = (amplitudes * pull).real, np.sqrt(determinant)
        if not self._coherent:
            slope = (powers - 1) * (in_power / solution.noise).astype(np.float32)[:, None]
            pull = np.maximum((pulls - pulls.mean()).astype(np.float32) @ slope, 0)
            stiffness = np.einsum("pw,pw->w", slope, slope) + 1e-30
            amplitudes = np.vstack((amplitudes, np.sqrt(pull / stiffness)))
            gains, volumes = (
                np.vstack((gains, pull**2 / stiffness)),
                np.vstack((volumes, stiffness)),
            )
        odds = (gains - np.log(volumes / volumes.mean(axis=1, keepdims=True))) / 2
        shape = -1, *self._aperture.log_prior.shape
        return odds.reshape(shape), amplitudes.reshape(shape)

    def _grown(self, rival: _Rival, branches: int) -> list[Waves]:
        """Return starts with one more wave."""
        (odds, amplitudes), waves, starts = self._candidates(rival), rival.waves, []
        terms = len(waves.means)
        likeliest = odds[:terms].argmax(axis=0)
        for place, shape in self._aperture.peaks(odds[:terms].max(axis=0), branches):
            term = int(likeliest[place])
            starts.append(waves.plus(amplitudes[term, *place], shape, term))
        if self._coherent:
            return starts
        if rival.size:
            peaks = self._aperture.peaks(odds[-1], branches)
            return starts + [waves.plus(amplitudes[-1, *at], shape, terms) for at, shape in peaks]
        # The first wave may be most of the power, which was all taken for the mean path so far.
        rest = Waves(np.sqrt([max(abs(self._mean) ** 2 - 0.7, 0.05) + 0j]), floor=0.8)
        peaks = self._aperture.peaks(odds[-1], 2 * branches)
        return starts + [rest.plus(0.5 + 0.4j, shape, 0) for _, shape in peaks]

    def _moved(self, waves: Waves, wave: int) -> list[Waves]:
        """Return starts in which a wave beats as before, but mirrored or in another term."""
        term, shape, rest = waves.terms[wave], waves.shapes[wave], waves.without(wave)
        mean, starts = waves.means[term], []
        beat = waves.amplitudes[wave] * np.exp(-1j * np.angle(mean))
        if len(rest.means) < len(waves.means):  # it was alone, so its mean path goes along
            for other in self._rng.permutation(len(rest.means))[:2]:
                means, phase = rest.means.copy(), np.exp(1j * np.angle(rest.means[other]))
                means[other] = np.hypot(abs(means[other]), abs(mean)) * phase
                joined = rest._replace(means=means).plus(beat * phase, shape, other)
                starts.append(joined._replace(floor=waves.floor))
            return starts
        state = self._design.flat[np.abs(self._design).argmax()]
        mirrored = beat.conjugate() * np.exp(1j * (np.angle(mean) - 2 * np.angle(state)))
        starts.append(rest.plus(mirrored, -shape, term))
        if not self._coherent:
            means = np.append(rest.means, abs(mean) / 2)
            means[term] *= np.sqrt(3 / 4)
            starts.append(rest._replace(means=means).plus(beat, shape, len(rest.means)))
        return starts

    def _leads(self, rival: _Rival) -> Complex:
        """Return waves drawn by their odds, shape (L, N), each turned to add to the mean path."""
        odds, amplitudes = self._candidates(rival)
        means, leads = np.append(rival.waves.means, 1), []
        if np.linalg.norm(rival.waves.means) > _DWARFING:
            odds = odds[: len(rival.waves.means)]
        drawn = odds + self._aperture.log_prior + self._rng.gumbel(size=odds.shape)
        for place, shape in self._aperture.peaks(drawn.max(axis=0), _BEAMS):
            term = drawn[:, *place].argmax()
            phase = self._rng.normal(np.angle(amplitudes[term, *place] * means[term].conj()), 0.4)
            leads.append(np.exp(1j * (phase + shape @ self._aperture.terms)))
        return np.array(leads)

    def _precision(self, waves: Waves) -> Real:
        means, amplitudes = np.full(2 * len(waves.means), 1e-6), np.ones(2 * len(waves.terms))
        shapes = np.tile(self._aperture.precision, len(waves.terms))
        return np.concatenate((means, amplitudes, shapes, [_DRIFT**-2, 1.0]))

    def _descend(self, start: Waves, steps: int) -> _Rival:
        precision, count, members = self._precision(start), len(self._rows), start.members

        def forward(unknowns: Real) -> tuple[Complex, Complex]:
            waves = start.unpacked(unknowns)
            phases = (waves.shapes @ self._aperture.terms).astype(np.float32)
            columns = (np.cos(phases) + 1j * np.sin(phases))[:, None] * self._factors
            sums = self._design @ columns.reshape(-1, phases.shape[1]).T
            sums = sums.reshape(count, -1, 1 + SHAPE)
            offsets = self._offsets / np.exp(1j * waves.drift * self._times)
            received = waves.means + offsets + (sums[..., 0] * waves.amplitudes) @ members
            # To `descend`, all terms are one real e of their power.
            level = np.sqrt(np.vecdot(received, received).real) + 1e-30
            along = received / level[:, None]
            own = along[:, waves.terms]
            in_gains = np.hstack((along, own * sums[..., 0].conj()))
            in_shapes = ((own.conj() * waves.amplitudes)[..., None] * sums[..., 1:]).real
            in_gains = np.ascontiguousarray(in_gains).view(np.float64)
            in_drift = (along[:, :1].conj() * offsets).imag * self._times
            return level, np.hstack((in_gains, in_shapes.reshape(count, -1), in_drift))

        if self._coherent:  # noise that has a phase adds no floor
            start = start._replace(floor=0.0)
        spare = 1 - min(len(precision) / count, 0.5)
        solution = descend(forward, start.packed(), precision, self._readings, spare, steps)
        # Fits of different sizes are compared by their plain likelihood. With few readings to
        # spare, a wave explains more by chance.
        prior = precision @ solution.unknowns**2 / 2
        cost = (solution.cost - prior) / spare + count * np.log(spare) / 2 + prior
        price = _WAVE_PRICE * len(start.terms) / spare**2 + _TERM_PRICE * len(start.means)
        return _Rival(start.unpacked(solution.unknowns), solution, cost + price)

    def _shifted(self, waves: Waves, step: Real, diffuse: Complex) -> Complex:
        """Return gains after a step in the unknowns, with the scatter's paths.

        The step is taken to first order, as it was found. Where two waves are alike, a whole one
        would leave the curved valley of fits, for channels that the readings rule out.
        """
        near, paths = (
            waves.unpacked(waves.packed() + _SMALL_STEP * step),
            waves.paths(self._aperture),
        )
        paths += (near.paths(self._aperture) - paths) / _SMALL_STEP
        means = waves.means + waves.unpacked(step).means
        return self._gains(means, paths + _shares(waves)[:, None] * diffuse)

    def _gains(self, means: Complex, paths: Complex) -> Complex:
        """Return linear amplitude gains, shape (T, 1 + G), whose mean power is the terms' sum."""
        cascaded, grouping = paths / self._norm, self._aperture.grouping
        gains = np.column_stack((means - cascaded @ self._centre, cascaded))
        gains *= self._scale * np.sqrt(len(gains))
        return grouping.reduce(gains) if grouping else gains


def _shares(waves: Waves) -> Real:
    """Return each term's part in the scatter's amplitude, shape (T,), by the power of its waves."""
    powers = np.abs(waves.amplitudes) ** 2 @ waves.members + 1e-30
    return np.asarray(np.sqrt(powers / powers.sum()))


def _distinct(rivals: list[_Rival], most: int = _KEPT) -> list[_Rival]:
    """Return the best, but none that misses the readings just as a better one does."""
    kept: list[_Rival] = []
    for rival in sorted(rivals, key=lambda rival: rival.price):
        errors, least = rival.solution.errors, 0.3 * rival.solution.noise
        if len(kept) < most and all(np.std(errors - own.solution.errors) > least for own in kept):
            kept.append(rival)
    return kept
