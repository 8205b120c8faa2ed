"""The paper's geometry and fading, with Doppler, blockage and estimation error."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complex128]

_SCATTERERS = 32
# Separate random streams, so that turning one effect on leaves the others as they were.
_STATES, _PATHS, _ESTIMATES, _PAGES = range(4)
_PAGE_STATES = 128


class Propagation(Protocol):
    """Where everyone stands and how the paths fade: keys of [sim], as in docs/simulator.md."""

    seed: int
    surface_position: list[float]
    user_positions: list[list[float]]
    loss_at_1m_db: float
    exponent_direct: float
    exponent_to_surface: float
    exponent_from_surface: float
    rician_db: float
    doppler_hz: float | None
    blockage_db: float | list[float]
    blocked_fraction: float
    blockage_period_s: float
    estimation_error_db: float | None


class Channel(Protocol):
    """What a testbed needs of a channel; see `FadingChannel`."""

    users: int

    def at(self, time_s: float, state: int) -> Complex: ...

    def estimate(self, time_s: float, state: int) -> Complex: ...


class FadingChannel:
    """K users' channels, as arrays of shape (K, 1 + N): h_k, then c_kn = conj(r_kn) g_n.

    They are linear amplitude gains. The surface's columns lie along the x axis, half a wavelength
    apart. Every path and element scatters independently.
    """

    def __init__(self, settings: Propagation, elements: int, columns: int) -> None:
        self._settings, self.users = settings, len(settings.user_positions)
        surface = complex(*settings.surface_position)
        users = np.array([complex(*position) for position in settings.user_positions])
        hops = np.array([-surface, *(users - surface)])  # from the surface to: base station, users
        exponents = [settings.exponent_to_surface] + self.users * [settings.exponent_from_surface]
        hop_gain = self._amplitude(np.abs(hops), np.array(exponents))[:, None]
        self._direct_gain = self._amplitude(np.abs(users), np.array(settings.exponent_direct))

        rician = 10 ** (settings.rician_db / 10)
        column = np.arange(elements) % columns
        steering = np.exp(1j * np.pi * np.outer(np.cos(np.angle(hops)), column))
        steering[1:] = steering[1:].conj()  # the users' hops are conjugated again in c_kn
        self._line_of_sight = hop_gain * np.sqrt(rician / (1 + rician)) * steering
        self._scatter_gain = hop_gain * np.sqrt(1 / (1 + rician))
        self._element_gain = hop_gain[0] * hop_gain[1:]

        self._paths = self.users + (1 + self.users) * elements
        rng = np.random.default_rng([settings.seed, _PATHS])
        if settings.doppler_hz is not None:
            # Clarke's model: one scatterer in each equal sector around every path.
            sectors = np.arange(_SCATTERERS) + rng.random((self._paths, _SCATTERERS))
            self._shift_hz = settings.doppler_hz * np.cos(np.pi * sectors / _SCATTERERS)
            self._start_turns = rng.random(sectors.shape)
        self._estimates = np.random.default_rng([settings.seed, _ESTIMATES])

    def at(self, time_s: float, state: int) -> Complex:
        """Return the true channel. It fades with `time_s` under Doppler, else with `state`."""
        scatter, users = self._scatter(time_s, state), self.users
        hops = self._line_of_sight + self._scatter_gain * scatter[users:].reshape(1 + users, -1)
        direct = self._direct_now(time_s) * scatter[:users]
        return np.concatenate((direct[:, None], hops[1:].conj() * hops[0]), axis=1)

    def estimate(self, time_s: float, state: int) -> Complex:
        """Return the channel as the testbed measures it."""
        channel = self.at(time_s, state)
        if self._settings.estimation_error_db is not None:
            error = _gaussian(self._estimates, channel.size).reshape(channel.shape)
            error[:, 0] *= self._direct_now(time_s)
            error[:, 1:] *= self._element_gain
            channel += 10 ** (self._settings.estimation_error_db / 20) * error
        return channel

    def independent(self, first: int, count: int) -> Complex:
        """Return true, independent states `first` onwards, shape (count, K, 1 + N).

        A state depends only on its number and the seed, and surfaces of any size see the same
        direct paths. Each state is blocked by chance, with probability `blocked_fraction`.
        """
        pages = range(first // _PAGE_STATES, (first + count - 1) // _PAGE_STATES + 1)
        states = np.concatenate([self._page(number) for number in pages])
        return states[first % _PAGE_STATES :][:count]

    def _page(self, number: int) -> Complex:
        settings, users, elements = self._settings, self.users, self._line_of_sight.shape[1]
        rng = np.random.default_rng([settings.seed, _PAGES, number])
        blocked = rng.random((_PAGE_STATES, 1)) < settings.blocked_fraction
        loss = 10 ** (-np.asarray(settings.blockage_db) * blocked / 20)
        direct = self._direct_gain * loss * _gaussian(rng, users * _PAGE_STATES).reshape(-1, users)
        scatter = _gaussian(rng, (1 + users) * elements * _PAGE_STATES)
        scatter = scatter.reshape(elements, 1 + users, -1).T
        hops = self._line_of_sight + self._scatter_gain * scatter
        page = np.empty((_PAGE_STATES, users, 1 + elements), np.complex128)
        page[..., 0], page[..., 1:] = direct, hops[:, 1:].conj() * hops[:, :1]
        return page

    def _amplitude(
        self, distance_m: NDArray[np.float64], exponent: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        # The path-loss law starts at its reference distance of 1 m.
        gain = 10 ** (-self._settings.loss_at_1m_db / 10) * np.maximum(distance_m, 1.0) ** -exponent
        return np.asarray(np.sqrt(gain))

    def _direct_now(self, time_s: float) -> NDArray[np.float64]:
        settings = self._settings
        if time_s / settings.blockage_period_s % 1 < 1 - settings.blocked_fraction:
            return self._direct_gain
        return np.asarray(self._direct_gain * 10 ** (-np.asarray(settings.blockage_db) / 20))

    def _scatter(self, time_s: float, state: int) -> Complex:
        """Return a unit-power Rayleigh coefficient for every path."""
        if self._settings.doppler_hz is None:
            rng = np.random.default_rng([self._settings.seed, _STATES, state])
            return _gaussian(rng, self._paths)
        turns = self._start_turns + self._shift_hz * time_s
        # Within one turn, float32 is exact enough, and its sine is many times faster.
        angle = (turns - np.floor(turns)).astype(np.float32) * np.float32(2 * np.pi)
        total = np.cos(angle).sum(axis=1) + 1j * np.sin(angle).sum(axis=1)
        return np.asarray(total / np.sqrt(_SCATTERERS), dtype=np.complex128)


def _gaussian(rng: np.random.Generator, size: int) -> Complex:
    return rng.normal(scale=np.sqrt(0.5), size=2 * size).view(np.complex128)
