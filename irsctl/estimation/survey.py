"""Probing a surface's groups, and fitting each user's channel to the readings."""

from collections.abc import Generator
from typing import TypeVar

import numpy as np

from irsctl.estimation.fitting import combined, fit_coherently, retrieve, rms_error_db
from irsctl.estimation.probes import orthogonal_probes, random_probes
from irsctl.model.channel import Complex, Patterns, Real

_Result = TypeVar("_Result")
# Yields a pattern per group, shape (G,), and is sent each user's e under it, (K,); or |e|.
Probing = Generator[Patterns, Complex, _Result]

_SPARE_PROBES = 4
_HELD_OUT_POWERS, _HELD_OUT_CHANNELS = 4, 3
# Phases are trusted while the error stays under this share of what the surface adds.
_TOLERATED_ERROR = 0.05
_WORTH_OF_PHASES = 3.0  # a fit to phases can bear about so many times the noise power


class Survey:
    """The probes of one round, their readings, and the users' channels fitted to them.

    Run `by_power` or `by_channel` once, and `read` for further probes.

    Attributes:
        channels: the fit, linear amplitude gains, shape (K, 1 + G).
        error_db: per user, the RMS error in power on probes that were left out of the fit.
        coherent: per user, whether the fit uses the readings' phases.
        planned: how many more probes are certain to come.
    """

    def __init__(
        self, users: int, reflection: Complex, groups: int, rng: np.random.Generator
    ) -> None:
        self._users, self._reflection, self._groups, self._rng = users, reflection, groups, rng
        self._patterns: list[Patterns] = []
        self._readings: list[Complex] = []
        self.channels = np.zeros((users, 1 + groups), np.complex128)
        self.error_db, self.coherent = [0.0] * users, [False] * users
        self.planned = 0

    @property
    def patterns(self) -> Patterns:
        """Shape (P, G)."""
        return np.array(self._patterns)

    @property
    def gains(self) -> Real:
        """The measured |e|^2, shape (P, K)."""
        return np.asarray(np.abs(self._readings) ** 2)

    def read(self, pattern: Patterns) -> Probing[Real]:
        """Probe a pattern, shape (G,), and return |e|^2, shape (K,)."""
        self._readings.append((yield pattern))
        self._patterns.append(pattern)
        self.planned = max(self.planned - 1, 0)
        return np.asarray(np.abs(self._readings[-1]) ** 2)

    def predict(self, pattern: Patterns) -> Real:
        """Return the model's |e|^2, shape (K,)."""
        return np.abs([combined(row, self._reflection[pattern]) for row in self.channels]) ** 2

    def by_power(self, probes_per_group: float) -> Probing[None]:
        yield from self._fill_up(probes_per_group)
        for user in range(self._users):
            self.error_db[user] = self._power_error_db(user)
            self.refit(user)

    def by_channel(self, probes_per_group: float) -> Probing[None]:
        """Use the readings' phases if they hold up; else go on probing, and use their powers."""
        probes = orthogonal_probes(self._groups, self._reflection)
        for number, pattern in enumerate(probes):
            yield from self.read(pattern)
            # Repeats after one probe, some and all of them show a drift of any size.
            if number in (0, len(probes) // 3, len(probes) - 1):
                strongest = np.sqrt(self.gains).prod(axis=1).argmax()
                yield from self.read(self._patterns[strongest])
        yield from self._read_random(_HELD_OUT_CHANNELS)
        doubtful = [
            user for user in range(self._users) if not self._fit_phases(user, _HELD_OUT_CHANNELS)
        ]
        if doubtful:
            yield from self._fill_up(probes_per_group)
        for user in doubtful:
            if not self._fit_phases(user, _HELD_OUT_POWERS):
                self._use_powers_if_better(user)

    def refit(self, user: int, *, thoroughly: bool = False) -> None:
        """Fit one user's channel to all powers so far."""
        fits = retrieve(self._reflections(), self.gains[:, user], every_start=thoroughly)
        self.channels[user] = fits[0].channel

    def _use_powers_if_better(self, user: int) -> None:
        """Plain noise harms both fits alike, but a wandering phase harms only the coherent one."""
        reflections, readings = self._reflections(), np.array(self._readings)[:, user]
        probes, paths, scale = len(readings), 1 + self._groups, np.abs(readings).max()
        coherent = fit_coherently(reflections, readings / scale)
        coherent_misfit = coherent.predict(reflections, np.arange(float(probes))) - readings / scale
        by_powers = retrieve(reflections, self.gains[:, user])[0].channel
        power_misfit = (np.abs(combined(by_powers, reflections)) - np.abs(readings)) / scale
        # Each is the variance of one real number, allowing for the unknowns that were fitted.
        coherent_noise = np.linalg.norm(coherent_misfit) ** 2 / (2 * (probes - paths))
        power_noise = np.linalg.norm(power_misfit) ** 2 / (probes - 2 * paths + 1)
        if coherent_noise > _WORTH_OF_PHASES * power_noise:
            self.channels[user], self.coherent[user] = by_powers, False
            self.error_db[user] = self._power_error_db(user)

    def _reflections(self) -> Complex:
        return self._reflection[self.patterns]

    def _read_random(self, count: int) -> Probing[None]:
        self.planned = count
        for pattern in random_probes(count, self._groups, len(self._reflection), self._rng):
            yield from self.read(pattern)

    def _fill_up(self, probes_per_group: float) -> Probing[None]:
        wanted = round(probes_per_group * self._groups) + _SPARE_PROBES + _HELD_OUT_POWERS
        yield from self._read_random(max(wanted - len(self._patterns), _HELD_OUT_POWERS))

    def _power_error_db(self, user: int) -> float:
        reflections, gains, kept = self._reflections(), self.gains[:, user], -_HELD_OUT_POWERS
        channel = retrieve(reflections[:kept], gains[:kept])[0].channel
        return rms_error_db(np.abs(combined(channel, reflections[kept:])) ** 2, gains[kept:])

    def _fit_phases(self, user: int, held_out: int) -> bool:
        """Fit one user's complex readings, and return whether the model predicts the last ones."""
        reflections, readings = self._reflections(), np.array(self._readings)[:, user]
        scale = np.abs(readings).max() or 1.0
        readings, order, kept = readings / scale, np.arange(float(len(readings))), -held_out
        fit = fit_coherently(reflections[:kept], readings[:kept])
        predicted = fit.predict(reflections, order)
        error = np.mean(np.abs(predicted - readings)[kept:] ** 2)
        self.error_db[user] = rms_error_db(*np.abs([predicted[kept:], readings[kept:]]) ** 2)
        self.channels[user] = scale * fit_coherently(reflections, readings).channel
        self.coherent[user] = True
        varying = np.var(combined(fit.channel, reflections))
        return bool(error <= max(_TOLERATED_ERROR * varying, 1e-12))
