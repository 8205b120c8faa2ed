"""The search for the least received power.

A null is the small difference of large terms, so its depth is the model's error and not the
model's own least power. After a round of sounding, each further probe is therefore the pattern of
least *expected* power, the model's uncertainty included, and its reading goes back into the fit.
That keeps the probes a few flips apart, among groups whose paths are known by then.
"""

from collections.abc import Container
from typing import cast

import numpy as np
from scipy.optimize import least_squares

from irsctl.estimation.fitting import on_one_thread
from irsctl.estimation.sounding import Sounding
from irsctl.estimation.survey import Probing
from irsctl.model.channel import Channel, Complex, Measured, Patterns, Reading, Real
from irsctl.model.layout import Grouping

NEAR_PROBES = 40
_CONTENDERS = 3
_PATH_ERROR = 0.2  # of a typical group's path, before any reading
_READING_ERROR = 0.04  # of the amplitude: 0.35 dB
_CAUTION = 0.2  # the variance's weight in the expected power; below 1, as a probe also teaches
_MOST_MOVES = 384
_STARTS = 4


class NullPlanner:
    """A `Planner` for the least total power of all users."""

    def __init__(self, reflection: Complex) -> None:
        self._reflection, self._rng = reflection, np.random.default_rng(0)

    def patterns_for(self, model: Complex) -> Patterns:
        reflection, rng = self._reflection, self._rng
        model = model / (np.abs(model).max() or 1.0)
        moments = model.T @ model.conj()
        against_direct = (moments[1:, :1] * reflection).real.argmin(axis=1)
        starts = [against_direct, *rng.integers(len(reflection), size=(_STARTS, len(moments) - 1))]
        found = np.array([_descend(moments, reflection, start, (), rng) for start in starts])
        powers = np.abs(_terms(reflection, found) @ model.T) ** 2
        return found[[self.best_of(powers)]]

    def best_of(self, gains: Real) -> int:
        return int(gains.sum(axis=1).argmin())


class NullSearch:
    """An `Estimator` that deepens the null at which `sounding`, with a `NullPlanner`, ends."""

    def __init__(self, sounding: Sounding, reflection: Complex, grouping: Grouping | None) -> None:
        self._sounding, self._reflection, self._grouping = sounding, reflection, grouping
        self._patterns: list[Patterns] = []
        self._amplitudes: list[Real] = []
        self._search: Probing[Channel] | None = None
        self._probe: Patterns
        self._left = NEAR_PROBES + _CONTENDERS

    @property
    def probes_left(self) -> int:
        return self._left + (0 if self._search else self._sounding.probes_left)

    def next_probe(self) -> Patterns:
        return self._expand(self._probe) if self._search else self._sounding.next_probe()

    @on_one_thread
    def update(self, measurement: Reading) -> Channel | None:
        probe, grouping = self.next_probe(), self._grouping
        self._patterns.append(grouping.contract(probe) if grouping else probe)
        self._amplitudes.append(np.abs(measurement.values))
        try:
            if self._search is not None:
                self._left -= 1
                self._probe = self._search.send(measurement.values)
            elif channel := self._sounding.update(measurement):
                self._search = self._deepen(channel)
                self._probe = next(self._search)
        except StopIteration as end:
            self._search, self._patterns, self._amplitudes = None, [], []
            self._left = NEAR_PROBES + _CONTENDERS
            return cast(Channel, end.value)
        return None

    def status(self) -> dict[str, object]:
        return self._sounding.status()

    def doubts(self) -> list[str]:
        return self._sounding.doubts()

    def _expand(self, patterns: Patterns) -> Patterns:
        return self._grouping.expand(patterns) if self._grouping else patterns

    def _deepen(self, channel: Channel) -> Probing[Channel]:
        reflection, grouping, rng = self._reflection, self._grouping, np.random.default_rng(0)
        model = np.asarray(channel.gains, np.complex128)
        model = grouping.reduce(model) if grouping else model
        terms, amplitudes = _terms(reflection, np.array(self._patterns)), np.array(self._amplitudes)
        beliefs = [
            _Belief(row, terms, heard) for row, heard in zip(model, amplitudes.T, strict=True)
        ]
        scale = max(belief.scale for belief in beliefs)
        for _ in range(NEAR_PROBES):
            moments = np.sum([b.moments(rng) * (b.scale / scale) ** 2 for b in beliefs], axis=0)
            tried = {pattern.tobytes() for pattern in self._patterns}
            pattern = _descend(moments, reflection, self._patterns[self._ranked()[0]], tried, rng)
            values = yield pattern
            for belief, value in zip(beliefs, values, strict=True):
                belief.add(_terms(reflection, pattern), abs(value))

        # The least of many noisy readings flatters its probe, so it must win once more.
        contenders = self._ranked()[:_CONTENDERS]
        for index in contenders:
            yield self._patterns[index]
        gains = np.array(self._amplitudes) ** 2
        first, again = gains[contenders], gains[-len(contenders) :]
        gains = np.nan_to_num((np.fmin(first, again) + np.fmax(first, again)) / 2)
        best = int(gains.sum(axis=1).argmin())
        model = np.array([belief.mean * belief.scale for belief in beliefs])
        measured = Measured(self._expand(self._patterns[contenders[best]][None]), gains[best])
        return channel._replace(
            gains=grouping.spread(model) if grouping else model, measured=measured
        )

    def _ranked(self) -> list[int]:
        return list(np.argsort(np.sum(np.square(self._amplitudes), axis=1), kind="stable"))


class _Belief:
    """One user's paths as a Gaussian over their real parts and then their imaginary parts.

    A reading far from the null is linear in the model's error, and is taken in once. One near it
    leaves the phase open, so those are fitted together, anew each time.

    Attributes:
        mean: shape (1 + G,), in units of `scale`, a typical group's path.
    """

    def __init__(self, model: Complex, terms: Complex, amplitudes: Real) -> None:
        self.scale = float(np.sqrt(np.mean(np.abs(model[1:]) ** 2))) or 1.0
        model, amplitudes, size = model / self.scale, amplitudes / self.scale, len(model)
        predicted = terms @ model
        heard = np.isfinite(amplitudes)
        unsure = _PATH_ERROR * np.sqrt(size)
        far = heard & (np.minimum(np.abs(predicted), amplitudes) > unsure)
        spread = _READING_ERROR * (amplitudes[far] + unsure)
        slopes = (
            _real_rows(terms[far] * np.exp(-1j * np.angle(predicted[far, None]))) / spread[:, None]
        )
        variance = np.tile(np.append(size, np.ones(size - 1)), 2) * _PATH_ERROR**2 / 2
        self._covariance = np.linalg.inv(np.diag(1 / variance) + slopes.T @ slopes)
        step = self._covariance @ (slopes.T @ ((amplitudes - np.abs(predicted))[far] / spread))
        self.mean = self._centre = model + step[:size] + 1j * step[size:]
        self._terms, self._amplitudes = list[Complex](), list[float]()
        self._errors = np.zeros(0)
        if heard.any():
            nearest = np.nanargmin(amplitudes)
            if not far[nearest]:
                self.add(terms[nearest], amplitudes[nearest] * self.scale)

    def add(self, terms: Complex, amplitude: float) -> None:
        if np.isfinite(amplitude):
            self._terms.append(terms)
            self._amplitudes.append(amplitude / self.scale)

    def moments(self, rng: np.random.Generator) -> Complex:
        """Fit, and return M, shape (1 + G, 1 + G): terms r are expected to give r M conj(r)."""
        covariance, size = self._fit(rng) if self._terms else self._covariance, len(self.mean)
        (real, mixed), (other, imaginary) = (
            np.hsplit(half, 2) for half in np.vsplit(covariance, 2)
        )
        doubt = (real + imaginary + 1j * (other - mixed))[:size]
        return np.asarray(np.outer(self.mean, self.mean.conj()) + _CAUTION * doubt)

    def _fit(self, rng: np.random.Generator) -> Real:
        """Set `mean` from the readings near the null, and return the covariance around it."""
        terms, amplitudes, size = np.array(self._terms), np.array(self._amplitudes), len(self.mean)
        spread = _READING_ERROR * amplitudes + 1e-3
        # Each reading's e, real and imaginary part in turn. A new reading only extends `root`.
        rows = np.stack((_real_rows(terms), _real_rows(-1j * terms)), axis=1).reshape(-1, 2 * size)
        shared = rows @ self._covariance
        root = np.linalg.cholesky(shared @ rows.T + 1e-8 * np.eye(len(rows)))
        base, mixing = terms @ self._centre, root[::2] + 1j * root[1::2]

        def residuals(errors: Real) -> Real:
            return np.append((np.abs(base + mixing @ errors) - amplitudes) / spread, errors)

        def slopes(errors: Real) -> Real:
            turn = np.exp(-1j * np.angle(base + mixing @ errors)) / spread
            return np.vstack(((turn[:, None] * mixing).real, np.eye(len(errors))))

        so_far = np.pad(self._errors, (0, len(rows) - len(self._errors)))
        starts = so_far, rng.normal(size=len(rows))
        fits = [
            least_squares(residuals, start, slopes, method="lm", max_nfev=40) for start in starts
        ]
        self._errors = min(fits, key=lambda fit: fit.cost).x
        step = shared.T @ np.linalg.solve(root.T, self._errors)
        self.mean = self._centre + step[:size] + 1j * step[size:]
        along = _real_rows(terms * np.exp(-1j * np.angle(terms @ self.mean))[:, None])
        shared = along @ self._covariance
        learnt = shared.T @ np.linalg.solve(shared @ along.T + np.diag(spread**2), shared)
        return np.asarray(self._covariance - learnt)


def _terms(reflection: Complex, patterns: Patterns) -> Complex:
    """Return what multiplies the direct path and each group's, shape (..., 1 + G)."""
    return np.insert(reflection[patterns], 0, 1, axis=-1)


def _real_rows(terms: Complex) -> Real:
    """Return the rows that give Re(terms @ x) from x's real and then imaginary parts."""
    return np.concatenate((terms.real, -terms.imag), axis=-1)


def _descend(
    moments: Complex,
    reflection: Complex,
    start: Patterns,
    tried: Container[bytes],
    rng: np.random.Generator,
) -> Patterns:
    """Change one or two groups at a time while that lowers r M conj(r), to a pattern not tried."""
    pattern, states = start.astype(np.uint8), len(reflection)
    moves = np.arange(len(pattern) * (states - 1))
    while True:
        some = moves if len(moves) <= _MOST_MOVES else rng.choice(moves, _MOST_MOVES, replace=False)
        group = some // (states - 1)
        state = (pattern[group] + 1 + some % (states - 1)) % states
        change, terms = reflection[state] - reflection[pattern[group]], _terms(reflection, pattern)
        pull = moments @ terms.conj()
        between = (np.outer(change, change.conj()) * moments[np.ix_(group + 1, group + 1)]).real
        single = 2 * (change * pull[group + 1]).real + np.diagonal(between)
        rise = single + single[:, None] + 2 * between
        rise[group == group[:, None]] = np.inf
        np.fill_diagonal(rise, single)
        must_move, least_fall = pattern.tobytes() in tried, 1e-9 * (abs(terms @ pull) + 1)
        while True:
            pair = list(np.unravel_index(rise.argmin(), rise.shape))
            if rise[*pair] >= (np.inf if must_move else -least_fall):
                return pattern
            moved = pattern.copy()
            moved[group[pair]] = state[pair]
            if moved.tobytes() not in tried:
                pattern = moved
                break
            rise[*pair] = np.inf
