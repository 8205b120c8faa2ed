"""Sounding in rounds where each probe is answered with a frequency response."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from irsctl.errors import ConvexSolveFailed
from irsctl.estimation.probes import orthogonal_probes, random_probes
from irsctl.estimation.responses import ResponseFit, band_power, fit_responses
from irsctl.estimation.sounding import Outcome, Planner, Sounding, by_user
from irsctl.estimation.survey import Probing
from irsctl.model.channel import Complex, Measured, Patterns, Real

_SPARE_PROBES = 6
_ENOUGH_DB = 0.1  # the expected loss that ends the probing
_RATE_NOISE, _FEWEST_READINGS, _MOST_READINGS = 0.01, 3, 15  # the first is a share of the power
_CLEARLY_DB, _MOST_MISS_DB = 0.2, 1.5
_MOST_VALUES = 1 << 25  # in a round's readings


class _Trial(NamedTuple):
    """Patterns (1 or K, G); each user's |e|^2 under its own, (K, F); and the model's miss, (K,)."""

    patterns: Patterns
    gains: Real
    miss_db: Real


class BandSounding(Sounding):
    _planned = 0

    @property
    def probes_left(self) -> int:
        return 0 if self._round is None else self._planned + _FEWEST_READINGS

    def _run_round(self, planner: Planner) -> Probing[Outcome]:
        self._patterns: list[Patterns] = []
        self._values: list[Complex] = []
        fits = yield from self._survey_band()
        model = np.array([fit.channel for fit in fits])
        # The model stands in for readings that were missed, or are wild.
        patterns, states = np.array(self._patterns), self._setting.reflection
        levels = np.array([fit.level for fit in fits])
        expected = model[:, None, :, 0] + states[patterns] @ model[..., 1:].mT
        gains = np.abs(np.where(np.isnan(levels), expected, levels)).swapaxes(0, 1) ** 2
        probe, failed = patterns[self._best(planner, gains)], False
        try:
            wanted = planner.patterns_for(model)
        except ConvexSolveFailed:
            wanted, failed = probe, True
        choice = modelled = yield from self._measure(wanted, fits)
        # The best of many noisy readings flatters its probe, so it must win again, and clearly.
        margin = 10 ** (_CLEARLY_DB / 10)
        if self._best(planner, np.vstack((modelled.gains[None] * margin, gains))).any():
            rival = yield from self._measure(probe, fits)
            wins = (
                self._best(planner, np.array([modelled.gains * margin, rival.gains]))[:, None] > 0
            )
            choice = modelled._replace(
                patterns=np.where(wins, rival.patterns, modelled.patterns),
                gains=np.where(wins, rival.gains, modelled.gains),
            )
        silent = ~np.nan_to_num(self._values).any(axis=2)
        figures = {
            "round_probes": len(self._patterns),
            "model_error_db": [round(np.nan_to_num(fit.error_db).item(), 3) for fit in fits],
            "uses_phase": [True] * len(fits),
            "model": "groups",
            "missing": silent.sum(axis=0).tolist(),
            "outliers": [int(fit.wild.sum()) for fit in fits],
            "gain_step_db": [0.0] * len(fits),
        }
        doubts = by_user(list(map(_doubts, fits, modelled.miss_db)))
        fell_back = failed or not np.array_equal(choice.patterns, wanted)
        measured = Measured(choice.patterns, choice.gains, solver_failed=failed)
        return Outcome(model, measured, fell_back, figures, doubts)

    def _survey_band(self) -> Probing[list[ResponseFit]]:
        """Start with the fewest probes that a steady phase needs, and go on while more may help."""
        setting, rng = self._setting, np.random.default_rng(self._number)
        groups, states = setting.groups, setting.reflection
        yield from self._show(orthogonal_probes(groups, states))
        most = round(2 * setting.probes_per_group * groups) + 10 * _SPARE_PROBES
        most = min(most, _MOST_VALUES // self._values[0].size)
        wanted = _SPARE_PROBES
        while True:
            yield from self._show(random_probes(wanted, groups, len(states), rng))
            patterns, values = np.array(self._patterns), np.array(self._values)
            fits = [fit_responses(patterns, own, states) for own in values.swapaxes(0, 1)]
            wanted = min(max(len(patterns) * 2 // 3, 3 * _SPARE_PROBES), most - len(patterns))
            if wanted < _SPARE_PROBES or not any(map(_needs_more, fits)):
                return fits

    def _show(self, patterns: Iterable[Patterns]) -> Probing[None]:
        self._planned = len(patterns := list(patterns))
        for pattern in patterns:
            self._values.append((yield pattern))
            self._patterns.append(pattern)
            self._planned -= 1

    def _best(self, planner: Planner, gains: Real) -> Patterns:
        """Return the best row of |e|^2, (P, K, F), for each of the decision's patterns."""
        if self._setting.pattern_per_user:
            # With one user's gains for all, any objective ranks the rows as that user would.
            users = gains.shape[1]
            return np.array([planner.best_of(gains[:, [user] * users]) for user in range(users)])
        return np.array([planner.best_of(gains)])

    def _measure(self, patterns: Patterns, fits: list[ResponseFit]) -> Probing[_Trial]:
        """Read each pattern as often as the noise asks for."""
        states, under = self._setting.reflection, np.resize(patterns, (len(fits), len(patterns.T)))
        expected = [fit.under(states[own]) for fit, own in zip(fits, under, strict=True)]
        noise = max(f.noise / (band_power(e) or 1) for f, e in zip(fits, expected, strict=True))
        first, times = (
            len(self._values),
            np.clip(noise / _RATE_NOISE, _FEWEST_READINGS, _MOST_READINGS),
        )
        yield from self._show(np.unique(patterns, axis=0).repeat(int(times), axis=0))
        shown, values = np.array(self._patterns[first:]), np.array(self._values[first:])
        found = [
            _response(fit, values[(shown == under[user]).all(axis=1), user], expected[user])
            for user, fit in enumerate(fits)
        ]
        return _Trial(patterns, np.abs([e for e, _ in found]) ** 2, np.array([m for _, m in found]))


def _needs_more(fit: ResponseFit) -> bool:
    # A fit that takes the phase to be steady cannot tell from few probes that it merely is not.
    rough = not fit.holds and len(fit.level) < 2 * len(fit.channel.T) + 2 * _SPARE_PROBES
    return bool(fit.varying and (rough or fit.doubts() or fit.loss_db > _ENOUGH_DB))


def _response(fit: ResponseFit, readings: Complex, expected: Complex) -> tuple[Complex, float]:
    """Return e, shape (F,), from readings (P, F), and its dB above the model; NaN for none.

    Noise would pass for gain, so the model is corrected only by what noise cannot explain.
    """
    live = fit.channel.any(axis=1)
    readings = np.where(live, readings, 0)
    readings = readings[~np.isnan(readings).any(axis=1) & readings.any(axis=1)]
    if not len(readings):
        return expected, math.nan
    powers = band_power(readings)
    usual = np.abs(np.log10(powers / np.sort(powers)[(len(powers) - 1) // 2])) < 0.3
    miss = fit.aligned(readings[usual], expected).mean(axis=0) - expected
    found = expected + miss * max(1 - fit.noise / usual.sum() / (band_power(miss) or 1), 0)
    return found, float(
        10 * np.log10((band_power(found) + 1e-300) / (band_power(expected) + 1e-300))
    )


def _doubts(fit: ResponseFit, miss_db: float) -> list[str]:
    lost = np.isnan(fit.level[:, 0]) & ~fit.wild
    if lost.mean() > 0.8:
        return [f"{lost.sum()} of the {len(lost)} readings are missing"]
    if doubts := fit.doubts():
        return doubts
    if math.isnan(miss_db):
        return ["the chosen pattern gave no reading"]
    return [
        f"the chosen pattern reads {miss_db:+.1f} dB against the model; the channel may have "
        "moved, or surface.states may be wrong"
    ] * (abs(float(miss_db)) > _MOST_MISS_DB)
