"""The full fit: a path for each group, to one receiver's readings, of which some may be wild."""

import itertools

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import stdtrit

from irsctl.estimation.fitting import combined, fit_coherently, starts, varying_share
from irsctl.estimation.readings import Readings
from irsctl.estimation.robust import (
    LARGEST,
    NEPER_DB,
    RIVALS,
    Amplitudes,
    Estimate,
    Solution,
    descend,
    regrets_db,
)
from irsctl.model.channel import Complex, Patterns, Real

KNEE = 0.1  # errors count in dB down to this share of the median amplitude
_MOST_STARTS = 4
_FLOOR_PRICE, _HIDDEN_PRICE = 2.0, 5.0  # the fall in cost that a floor must bring; one of any size
_NORMAL = 1.2  # normal errors are so much wider than the scale of Student's t that fits them
_SOUND_DB = 0.05  # an earlier fit that is expected to lose less needs no rival from a new start
_WORTH_OF_PHASES = 3.0  # a fit to phases can bear about so many times the noise power


def fit_groups(
    reflection: Complex, patterns: Patterns, readings: Readings, earlier: Estimate | None = None
) -> Estimate:
    """Fit readings under patterns (P, G). `earlier` is a fit to some of them."""
    if not readings.vary:
        level = np.nanmax(readings.amplitudes, initial=0)
        channel = np.array([level] + [0] * patterns.shape[1], np.complex128)
        return Estimate(channel, "groups", np.zeros(len(patterns), bool))
    problem, found = GroupProblem(reflection, patterns, readings), []
    usable, confirmed = readings.ordinary(), readings.confirmed()
    if earlier is not None and earlier.model == "groups" and earlier.channel[1:].any():
        found.append(problem.solve(earlier.channel, earlier.floor))
        estimate = problem.estimate(problem.plainest(found[0]))
        # A false minimum can be as sure of itself, but misses by more than the noise.
        fits = found[0].noise * NEPER_DB < max(3 * readings.noise_db, 0.02)
        if fits and estimate.loss_db < _SOUND_DB and not (estimate.wild & confirmed).any():
            return estimate
        usable &= confirmed | ~estimate.wild
    power = np.minimum(readings.amplitudes[usable] / problem.scale, LARGEST) ** 2 + 1e-24
    reflections, floor = reflection[patterns[usable]], 0.9 * np.percentile(power, 2)
    # The weakest readings may be the receiver's own noise, so every other start takes them off.
    above = np.maximum(power - floor, 1e-24)
    tries = (starts(reflections, power), 0.0), (starts(reflections, above), floor**0.5)
    for guesses, under in itertools.islice(itertools.cycle(tries), _MOST_STARTS):
        solution = problem.solve(next(guesses) * problem.scale, under * problem.scale)
        found = sorted([*found, solution], key=lambda fit: fit.cost)
        best, *others = found
        agree = others and others[0].cost - best.cost < 0.02 * len(power)
        if agree or best.noise * NEPER_DB < max(1.2 * readings.noise_db, 0.02):
            break
    return problem.estimate(problem.plainest(found[0]))


def fit_floor(
    reflection: Complex, patterns: Patterns, readings: Readings, earlier: Estimate, floor: float
) -> Estimate:
    """Fit again, also from a start where noise of amplitude `floor` is part of the direct path."""
    problem = GroupProblem(reflection, patterns, readings, any_floor=True)
    centre = reflection.mean()
    mean = earlier.channel[0] + centre * earlier.channel[1:].sum()
    share = np.sqrt(max(1 + (earlier.floor**2 - floor**2) / (abs(mean) ** 2 or 1.0), 0.1))
    cascaded = earlier.channel[1:] / share  # so that it beats against the rest as strongly
    start = np.append(mean * share - centre * cascaded.sum(), cascaded)
    found = problem.solve(start, floor), problem.solve(earlier.channel, earlier.floor)
    return problem.estimate(problem.plainest(min(found, key=lambda fit: fit.cost), _HIDDEN_PRICE))


def floor_in_disguise(
    reflection: Complex, estimate: Estimate, low: float, high: float, chance: float
) -> float:
    """Return how much of the direct path's amplitude may be the receiver's noise, or 0.

    With two states, noise reads just like a direct path at right angles to all the groups'. So no
    fit can prove it, but independent paths only line up so well with probability `chance`.

    Args:
        low, high: |e| under the weakest pattern, and under its opposite.
    """
    channel = estimate.channel
    mean = channel[0] + reflection.mean() * channel[1:].sum()
    level = np.hypot(abs(mean), estimate.floor)
    steps = (channel[1:] * np.diff(reflection) / 2 * np.exp(-1j * np.angle(mean))).real / level
    low, high = (low / level) ** 2, (high / level) ** 2
    along, across = ((high - low) / 4) ** 2, (high + low) / 2 - 1 - ((high - low) / 4) ** 2
    count = min(3 * (steps @ steps) ** 2 / (steps**4).sum(), len(steps))  # of those that matter
    if not across > steps @ steps * stdtrit(count, chance / 2) ** 2:
        return 0.0
    return float(level * np.sqrt(across / (along + across)))


def fit_in_phase(reflection: Complex, patterns: Patterns, readings: Readings) -> Estimate:
    """As `fit_groups` for two states, if each switch adds a fixed step of amplitude.

    It has half the unknowns, and none that only the curvature of the readings shows.
    """
    if not readings.vary:
        return fit_groups(reflection, patterns, readings)
    usable = readings.ordinary()
    amplitudes, centre = readings.amplitudes[usable], patterns[usable].mean(axis=0)
    design = np.column_stack((np.ones(len(amplitudes)), patterns[usable] - centre))
    level, *steps = np.linalg.lstsq(design, amplitudes)[0]
    # With real states and a real start, no slope leads off the real axis.
    problem = GroupProblem(np.array([0, 1 + 0j]), patterns, readings)
    start = np.array([level - centre @ steps, *steps], np.complex128)
    found = problem.estimate(problem.solve(start, None))
    cascaded = found.channel[1:] / (reflection[1] - reflection[0])
    channel = np.append(found.channel[0] - reflection[0] * cascaded.sum(), cascaded)
    return found._replace(channel=channel, model="linear")


def with_phases_if_better(
    by_powers: Estimate, reflections: Complex, values: Complex, readings: Readings
) -> Estimate:
    """Plain noise harms both fits alike, but a wandering phase harms only the coherent one.

    Args:
        reflections, values: u for each probe and group, shape (P, G), and the measured e, (P,).
    """
    kept, paths = readings.heard & ~by_powers.wild, len(by_powers.channel)
    if readings.late or readings.step_db or kept.sum() <= 2 * paths:
        return by_powers
    scale = np.abs(values[kept]).max()
    fit = fit_coherently(reflections, np.where(kept, values / scale, np.nan))
    misfit = fit.predict(reflections, np.arange(float(len(values)))) - values / scale
    power_misfit = (np.abs(combined(by_powers.channel, reflections)) - np.abs(values)) / scale
    # Each is the variance of one real number, allowing for the unknowns that were fitted.
    noise = np.linalg.norm(misfit[kept]) ** 2 / (2 * (kept.sum() - paths))
    power_noise = np.linalg.norm(power_misfit[kept]) ** 2 / (kept.sum() - 2 * paths + 1)
    if noise > _WORTH_OF_PHASES * power_noise:
        return by_powers
    spread = scale * np.sqrt(noise / kept.sum()) / reflections.std()
    errors = np.random.default_rng(0).normal(scale=spread, size=(RIVALS, 2 * paths))
    channel = scale * fit.channel
    losses_db = regrets_db(channel, channel + errors.view(np.complex128), np.unique(reflections))
    explained = 1 - 2 * noise / max(np.var(combined(fit.channel, reflections)) + 2 * noise, 1e-30)
    return by_powers._replace(
        channel=channel,
        model="phases",
        floor=0.0,
        loss_db=float(losses_db.mean()),
        loss_spread_db=float(losses_db.std()),
        explained=max(by_powers.explained, explained - paths / kept.sum()),
    )


class GroupProblem:
    """Its unknowns are the probes' mean e and each group's path, in units of `scale`.

    Args:
        any_floor: allow a floor as strong as the readings, and not only as the paths that switch.
    """

    def __init__(
        self,
        reflection: Complex,
        patterns: Patterns,
        readings: Readings,
        *,
        any_floor: bool = False,
    ) -> None:
        self._reflection, self._heard = reflection, readings.heard
        heard, ordinary = readings.amplitudes[self._heard], readings.amplitudes[readings.ordinary()]
        self.scale = float(np.median(heard) or heard.max())
        self._readings = Amplitudes(
            np.minimum(heard / self.scale, LARGEST),
            readings.bound[self._heard],
            KNEE,
            readings.noise_db / NEPER_DB / 2,
        )
        reflections, groups = reflection[patterns[self._heard]], patterns.shape[1]
        self._centre = reflections.mean(axis=0)
        self._spread = float(np.sqrt((np.abs(reflections - self._centre) ** 2).mean())) or 1.0
        design = np.column_stack((np.ones(len(heard)), (reflections - self._centre) / self._spread))
        self._slope = (design[..., None] * [1, 1j]).reshape(len(heard), -1)
        power = np.minimum(ordinary / self.scale, LARGEST) ** 2 + 1e-12
        power = power[: 4 * groups + 8]  # later probes are aimed, and vary more
        noise = min(2 * readings.noise_db / NEPER_DB, 0.8 * power.std() / power.mean()) ** 2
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
        return bare if bare.cost < solution.cost + price else solution

    def channel(self, unknowns: Real) -> Complex:
        paths = self.scale * unknowns[:-1].view(np.complex128)
        cascaded = paths[1:] / self._spread
        return np.append(paths[0] - cascaded @ self._centre, cascaded)

    def estimate(self, solution: Solution) -> Estimate:
        unknowns, wild = solution.unknowns, np.zeros(len(self._heard), bool)
        wild[self._heard], kept = solution.wild, ~solution.wild
        information = solution.information(self._precision)
        # A common phase changes nothing, so it is held.
        turn = np.append((1j * unknowns[:-1].view(np.complex128)).view(np.float64), 0)
        information += np.outer(turn, turn) * information.diagonal().mean() / (turn @ turn + 1e-30)
        information.flat[:: len(turn) + 1] *= 1 + 1e-9
        root = cholesky(information, lower=True, check_finite=False)
        # To first order, a fit without one probe misses it by its error over 1 - its leverage.
        leverage = (solve_triangular(root, solution.rows.T, lower=True) ** 2).sum(axis=0)
        left_out = np.mean(solution.errors[kept] ** 2) / np.mean(1 - leverage[kept]) ** 2
        levels = np.arcsinh(self._readings.values[kept] / KNEE)
        draws = np.random.default_rng(0).normal(scale=_NORMAL, size=(len(turn), RIVALS))
        draws = solve_triangular(root, draws, lower=True, trans="T").T
        channel = self.channel(unknowns)
        rivals = np.array([self.channel(unknowns + draw) for draw in draws])
        losses_db = regrets_db(channel, rivals, self._reflection)
        return Estimate(
            channel=channel,
            model="groups",
            wild=wild,
            error_db=float(NEPER_DB * np.sqrt(left_out)),
            explained=float(1 - left_out / levels.var()) if np.ptp(levels) else 0.0,
            loss_db=float(losses_db.mean()),
            loss_spread_db=float(losses_db.std()),
            floor=solution.floor * self.scale,
        )

    def _model(self, unknowns: Real) -> tuple[Complex, Complex]:
        return self._slope @ unknowns, self._slope
