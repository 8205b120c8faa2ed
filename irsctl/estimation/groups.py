"""The full model of powers: a path for each group, fitted to readings that may hold outliers."""

import itertools

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import stdtrit

from irsctl.estimation.cleaning import Series
from irsctl.estimation.fit import KNEE, SAMPLES, Fit, constant_fit
from irsctl.estimation.retrieval import starts, varying_share
from irsctl.estimation.robust import LARGEST, NEPER_DB, Amplitudes, Solution, descend
from irsctl.model.channel import Complex, Real
from irsctl.model.response import combined

_MOST_STARTS = 4
_FLOOR_PRICE, _HIDDEN_PRICE = 2.0, 5.0  # the fall in cost that a floor must bring; one of any size
_MOST_FOR_ANY_PATHS = 4
_NORMAL = 1.2  # normal errors are so much wider than the scale of Student's t that fits them
_SOUND_DB = 0.05  # an earlier fit that is expected to lose less needs no new start


def fit_groups(series: Series, reflection: Complex, earlier: Fit | None = None) -> Fit:
    """A `Model`."""
    if not series.varies or not np.ptp(series.amplitudes[series.heard]):
        return constant_fit(series, reflection)
    problem, found = _Problem(series, reflection), []
    usable, confirmed = series.ordinary(), series.confirmed()
    if earlier is not None and earlier.model == "groups" and earlier.gains[0, 1:].any():
        found.append(problem.solve(earlier.gains[0], earlier.floor))
        fit = problem.fit(problem.plainest(found[0]))
        # A false minimum can be as sure of itself, but misses by more than the noise.
        fits = found[0].noise * NEPER_DB < max(3 * series.noise_db, 0.02)
        if fits and fit.loss_db < _SOUND_DB and not (fit.outliers & confirmed).any():
            return fit
        usable &= confirmed | ~fit.outliers
    power = np.minimum(series.amplitudes[usable] / problem.scale, LARGEST) ** 2 + 1e-24
    reflections, floor = reflection[series.patterns[usable]], 0.9 * np.percentile(power, 2)
    # The weakest readings may be the receiver's own noise, so every other start takes them off.
    above = np.maximum(power - floor, 1e-24)
    tries = (starts(reflections, power), 0.0), (starts(reflections, above), floor**0.5)
    for guesses, under in itertools.islice(itertools.cycle(tries), _MOST_STARTS):
        solution = problem.solve(next(guesses) * problem.scale, under * problem.scale)
        found = sorted([*found, solution], key=lambda each: each.cost)
        best, *others = found
        agree = others and others[0].cost - best.cost < 0.02 * len(power)
        if agree or best.noise * NEPER_DB < max(1.2 * series.noise_db, 0.02):
            break
    return problem.fit(problem.plainest(found[0]))


def can_show_floor(reflection: Complex, groups: int) -> bool:
    """With two states and few groups, some other paths always read just like a floor."""
    return len(reflection) > 2 or groups > _MOST_FOR_ANY_PATHS


def fit_floor(series: Series, earlier: Fit, floor: float) -> Fit:
    """Fit again, also from a start where noise of amplitude `floor` is part of the direct path."""
    problem, (channel,) = _Problem(series, earlier.reflection, any_floor=True), earlier.gains
    centre = earlier.reflection.mean()
    mean = channel[0] + centre * channel[1:].sum()
    share = np.sqrt(max(1 + (earlier.floor**2 - floor**2) / (abs(mean) ** 2 or 1.0), 0.1))
    cascaded = channel[1:] / share  # so that it beats against the rest as strongly
    start = np.append(mean * share - centre * cascaded.sum(), cascaded)
    found = problem.solve(start, floor), problem.solve(channel, earlier.floor)
    return problem.fit(problem.plainest(min(found, key=lambda each: each.cost), _HIDDEN_PRICE))


def floor_in_disguise(fit: Fit, low: float, high: float, chance: float) -> float:
    """Return how much of the direct path's amplitude may be the receiver's noise, or 0.

    With two states, noise reads just like a direct path at right angles to all the groups'. So no
    fit can prove it, but independent paths only line up so well with probability `chance`.

    Args:
        low, high: |e| under the weakest pattern, and under its opposite.
    """
    (channel,), reflection = fit.gains, fit.reflection
    mean = channel[0] + reflection.mean() * channel[1:].sum()
    level = np.hypot(abs(mean), fit.floor)
    steps = (channel[1:] * np.diff(reflection) / 2 * np.exp(-1j * np.angle(mean))).real / level
    low, high = (low / level) ** 2, (high / level) ** 2
    along, across = ((high - low) / 4) ** 2, (high + low) / 2 - 1 - ((high - low) / 4) ** 2
    count = min(3 * (steps @ steps) ** 2 / (steps**4).sum(), len(steps))  # of those that matter
    if not across > steps @ steps * stdtrit(count, chance / 2) ** 2:
        return 0.0
    return float(level * np.sqrt(across / (along + across)))


def fit_in_phase(series: Series, reflection: Complex, earlier: Fit | None = None) -> Fit:
    """A `Model` for two states, in which each switch adds a fixed step of amplitude.

    It has half the unknowns, and none that only the curvature of the readings shows.
    """
    if not series.varies:
        return constant_fit(series, reflection)
    usable = series.ordinary()
    patterns, centre = series.patterns[usable], series.patterns[usable].mean(axis=0)
    design = np.column_stack((np.ones(len(patterns)), patterns - centre))
    level, *steps = np.linalg.lstsq(design, series.amplitudes[usable])[0]
    # With real states and a real start, no slope leads off the real axis.
    problem = _Problem(series, np.array([0, 1 + 0j]))
    fit = problem.fit(problem.solve(np.array([level - centre @ steps, *steps], complex), None))
    cascaded = fit.gains[0, 1:] / (reflection[1] - reflection[0])
    gains = np.append(fit.gains[0, 0] - reflection[0] * cascaded.sum(), cascaded)[None]
    return fit._replace(model="linear", gains=gains, reflection=reflection, samples=None)


class _Problem:
    """Its unknowns are the probes' mean e and each group's path, in units of `scale`.

    Args:
        any_floor: allow a floor as strong as the readings, and not only as the paths that switch.
    """

    def __init__(self, series: Series, reflection: Complex, *, any_floor: bool = False) -> None:
        self._reflection, self._heard = reflection, series.heard
        heard, ordinary = series.amplitudes[self._heard], series.amplitudes[series.ordinary()]
        self.scale = float(np.median(heard) or heard.max())
        self._readings = Amplitudes(
            np.minimum(heard / self.scale, LARGEST),
            series.censored[self._heard],
            KNEE,
            series.noise_db / NEPER_DB / 2,
        )
        reflections, groups = reflection[series.patterns[self._heard]], series.patterns.shape[1]
        self._centre = reflections.mean(axis=0)
        self._spread = float(np.sqrt((np.abs(reflections - self._centre) ** 2).mean())) or 1.0
        design = np.column_stack((np.ones(len(heard)), (reflections - self._centre) / self._spread))
        self._slope = (design[..., None] * [1, 1j]).reshape(len(heard), -1)
        power = np.minimum(ordinary / self.scale, LARGEST) ** 2 + 1e-12
        power = power[: 4 * groups + 8]  # later probes are aimed, and vary more
        noise = min(2 * series.noise_db / NEPER_DB, 0.8 * power.std() / power.mean()) ** 2
        varying = max(varying_share(power / power.mean(), noise) * power.mean(), 1e-8)
        self._floor = 0.05 * np.sqrt(varying)
        self._precision = np.r_[1e-6, 1e-6, np.full(2 * groups, 2 * groups), 3] / varying
        if any_floor:
            self._precision[-1] = 1 / power.mean()
        self._spare = max(1 - 2 * groups / len(heard), 0.3)

    def solve(self, channel: Complex, floor: float | None = 0.0) -> Solution:
        """Descend from a channel, shape (1 + G,), and a floor; None keeps that at 0."""
        paths = np.append(combined(channel, self._centre), channel[1:] * self._spread) / self.scale
        under = 0.0 if floor is None else max(floor / self.scale, self._floor)
        start = np.append(paths.view(np.float64), under)
        return descend(self._model, start, self._precision, self._readings, self._spare, 30)

    def plainest(self, solution: Solution, price: float = _FLOOR_PRICE) -> Solution:
        """Drop a floor that the readings do not show, as it takes from a strong direct path."""
        bare = self.solve(self.channel(solution.unknowns), None)
        if not can_show_floor(self._reflection, len(self._centre)):
            return bare
        return bare if bare.cost < solution.cost + price else solution

    def channel(self, unknowns: Real) -> Complex:
        paths = self.scale * unknowns[:-1].view(np.complex128)
        cascaded = paths[1:] / self._spread
        return np.append(paths[0] - cascaded @ self._centre, cascaded)

    def fit(self, solution: Solution) -> Fit:
        unknowns, outliers = solution.unknowns, np.zeros(len(self._heard), bool)
        outliers[self._heard], kept = solution.outliers, ~solution.outliers
        information = solution.information(self._precision)
        # A common phase changes nothing, so it is held.
        rotation = np.append((1j * unknowns[:-1].view(np.complex128)).view(np.float64), 0)
        information += (
            np.outer(rotation, rotation)
            * information.diagonal().mean()
            / (rotation @ rotation + 1e-30)
        )
        information.flat[:: len(rotation) + 1] *= 1 + 1e-9
        root = cholesky(information, lower=True, check_finite=False)
        # To first order, a fit without one probe misses it by its error over 1 - its leverage.
        leverage = (solve_triangular(root, solution.rows.T, lower=True) ** 2).sum(axis=0)
        left_out = np.mean(solution.errors[kept] ** 2) / np.mean(1 - leverage[kept]) ** 2
        levels = np.arcsinh(self._readings.values[kept] / KNEE)
        draws = np.random.default_rng(0).normal(scale=_NORMAL, size=(len(rotation), SAMPLES))
        draws = solve_triangular(root, draws, lower=True, trans="T").T
        fit = Fit(
            "groups",
            self.channel(unknowns)[None],
            self._reflection,
            outliers,
            floor=solution.floor * self.scale,
            error_db=float(NEPER_DB * np.sqrt(left_out)),
            explained=float(1 - left_out / levels.var()) if np.ptp(levels) else 0.0,
        )
        return fit.with_samples(np.array([[self.channel(unknowns + draw)] for draw in draws]))

    def _model(self, unknowns: Real) -> tuple[Complex, Complex]:
        return self._slope @ unknowns, self._slope
