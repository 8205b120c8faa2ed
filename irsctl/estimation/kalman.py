"""An extended Kalman filter on one user's gains, from the amplitudes and phases of probes."""

import cmath
import math
from collections import deque

import numpy as np

from irsctl.estimation.robust import NEPER_DB
from irsctl.estimation.search import aligned_patterns, losses_db, path_weights
from irsctl.model.channel import Complex, Patterns, Real

# Process noise is the share of a channel's power that is new after one `check_s`.
_FIRST_PROCESS_NOISE, _PROCESS_NOISE_RANGE, _PROCESS_NOISE_STEP = 5e-4, (1e-6, 2e-2), 0.05
# Reading noise is the variance of an amplitude, as a share of its power.
_FIRST_READING_NOISE, _READING_NOISE_RANGE, _READING_NOISE_STEP = 4e-3, (1e-5, 0.1), 0.02
# Phase noise is the variance of the step that a receiver's own phase takes between probes, in rad².
_FIRST_PHASE_NOISE, _PHASE_NOISE_RANGE, _PHASE_NOISE_STEP = 1e-3, (1e-6, math.pi), 0.1
_MOST_USEFUL_PHASE_NOISE = 0.05
_FIRST_ERROR = 0.1  # variance, as a share of a gain's power
_DIRECT_FORGETTING = 0.2  # of the process noise, at which a direct path's earlier power decays
_DOMINANT_SHARE = 0.3  # of all paths' power, from which a direct path counts as strong
_SCORE_READINGS = 50  # over which the score's mean square is taken
_OUTLIER_SIGMAS, _OPTIMISM_SIGMAS = 3.0, 2.5
_LEAST_DIFFERENCE = 0.2  # the share of groups in which an alternative pattern differs
_LEAST_FALL = 0.2  # of |e|, for a test probe to count
_MOST_PHASE_VARIANCE = 0.1  # rad², beyond which a rotation is no longer small
# The loss is smoothed over about 150 probes, of which about a sixth are far from the pattern.
_COST_STEP, _ERROR_STEP, _REGRET_STEP = 1 / 150, 1 / 30, 0.4
_PROBES_PER_REGRET, _DRAWS = 48, 12
_PEAK_PROBES = 150  # for which its peak is held, so that a doubt does not flicker


class ChannelFilter:
    """One user's gains, with the process noise and reading noise that it learns as it goes.

    Throughout, `paths` is 1 and then each group's reflection, shape (1 + G,), and the received
    field is e = paths @ gains.

    Args:
        gains: the direct path and then the groups, shape (1 + G,).
        reflection: of each state, shape (M,).
    """

    def __init__(self, gains: Complex, reflection: Complex) -> None:
        self._reflection = reflection
        self._scale = float(np.abs(gains[1:]).mean() or np.abs(gains[0]) or 1.0)
        self._gains = gains / self._scale
        self._state = _as_real(self._gains)  # the same memory
        size = len(self._state)
        self._covariance = np.zeros((size, size))
        self._variances = self._covariance.reshape(-1)[:: size + 1]  # a view of the diagonal
        self._direct_power = 0.0
        # Beside a strong direct path, powers show only the parts in phase with it. The parts in
        # quadrature are as large, and take their place as it turns.
        in_phase = np.sqrt(np.mean(self._gains[1:] ** 2))
        quadrature = _as_real(np.array([1j * in_phase]))
        self._covariance[2:, 2:] = np.kron(np.eye(len(gains) - 1), np.outer(quadrature, quadrature))
        self._variances += _FIRST_ERROR * self._mean_squares()
        self._sensitivity = np.zeros(size)  # of the state to the log of the process noise
        self._score_power = 0.1
        self._phase_offset = 0j  # the receiver's, as a unit phasor once it is known
        self._phase_noise = _FIRST_PHASE_NOISE
        self._reading_noise = _FIRST_READING_NOISE
        self.process_noise = _FIRST_PROCESS_NOISE
        self._rng = np.random.default_rng(0)
        self._probes = 0
        self._last_square_error = 0.0  # the latest innovation's square, less the reading noise
        self._far_square_error = 0.0  # its mean on far probes, over the pattern's power
        self._regret_db = 0.0
        self._losses_db = deque([0.0], maxlen=_PEAK_PROBES)
        self.probe_cost_db = 0.0

    @property
    def gains(self) -> Complex:
        return self._scale * self._gains

    @property
    def loss_db(self) -> float:
        """How far the surface has lately been below the best pattern, probes included."""
        return max(self._losses_db)

    def predict(self, intervals: float) -> None:
        """Let so many `check_s` pass."""
        renewed = min(self.process_noise * intervals, 0.5)
        mean_squares = self._mean_squares()
        direct_share = mean_squares[:2].sum() / (mean_squares.sum() or 1.0)
        powers_only = not self._phase_offset or self._phase_noise > _MOST_USEFUL_PHASE_NOISE
        # Beside a strong direct path, powers show only the groups' parts in phase with it.
        half_hidden = powers_only and direct_share > _DOMINANT_SHARE
        if half_hidden:
            # Their power is then underrated, so they would seem known, and go unprobed.
            mean_squares[2:] *= 1 + direct_share
        self._state *= math.sqrt(1 - renewed)
        self._covariance *= 1 - renewed
        self._variances += renewed * mean_squares
        self._direct_power = mean_squares[0] * (1 - _DIRECT_FORGETTING * renewed)
        if powers_only:
            phase_variance = self._fix_common_phase()
            if half_hidden:
                self._rotate_groups(phase_variance)

    def correct(self, paths: Complex, amplitude: float, most_db: float) -> bool:
        """Take in a reading of |e|. If it is an outlier and `most_db` off, only return False."""
        amplitude /= self._scale
        e = complex(paths @ self._gains)
        expected = abs(e)
        direction = paths.conj() * (e / expected if expected else 1)
        jacobian, quadrature = _as_real(direction), _as_real(1j * direction)
        cross_covariance = self._covariance @ jacobian
        model_variance = float(jacobian @ cross_covariance)
        quadrature_variance = float(quadrature @ self._covariance @ quadrature)
        # An error in quadrature lengthens e, which the Jacobian alone misses near a null.
        bias = math.sqrt(expected**2 + quadrature_variance) - expected
        bias_variance = 2 * bias**2
        power = expected**2 + model_variance + quadrature_variance
        noise = self._reading_noise * power + bias_variance
        innovation = amplitude - expected - bias
        variance = model_variance + noise + 1e-12

        limit, ratio = _OUTLIER_SIGMAS * math.sqrt(variance), 10 ** (most_db / 20)
        if abs(innovation) > limit and not expected / ratio < amplitude < expected * ratio:
            return False
        self._last_square_error = innovation**2 - noise
        innovation = _clip(innovation, (-limit, limit))
        kalman_gain = cross_covariance / variance
        self._state += innovation * kalman_gain
        self._covariance -= np.outer(cross_covariance, cross_covariance) / variance

        # Both noises climb the likelihood: a filter that is too slow keeps missing on one side.
        lag = float(jacobian @ self._sensitivity)
        self._sensitivity += (innovation * noise / variance / 2 - lag) * kalman_gain
        excess = innovation**2 / variance - 1
        self._adapt_process_noise((innovation * lag + excess * model_variance / 4) / variance)
        step = _READING_NOISE_STEP * excess * (noise - bias_variance) / variance
        self._reading_noise = _clip(self._reading_noise * math.exp(step), _READING_NOISE_RANGE)
        return True

    def correct_phase(self, paths: Complex, value: complex) -> None:
        """Take in the phase of a reading of e, for what the phase noise leaves it worth."""
        e = complex(paths @ self._gains)
        if not (value and e):
            return
        jacobian = _as_real(1j * (paths / e).conj())
        innovation = cmath.phase(value / e * self._phase_offset.conjugate())
        cross_covariance = self._covariance @ jacobian
        model_variance, phase_noise = float(jacobian @ cross_covariance), self._phase_noise
        variance = model_variance + self._reading_noise + phase_noise
        if self._phase_offset:
            excess = min(innovation**2 / variance, _OUTLIER_SIGMAS**2) - 1
            # The step is large while the innovations are, or a low noise would take long to rise.
            step = _PHASE_NOISE_STEP * excess * max(phase_noise / variance, 0.2)
            self._phase_noise = _clip(phase_noise * math.exp(step), _PHASE_NOISE_RANGE)

        is_outlier = innovation**2 > _OUTLIER_SIGMAS**2 * variance
        is_vague = max(phase_noise, model_variance) > _MOST_USEFUL_PHASE_NOISE
        if not self._phase_offset or is_outlier or is_vague:
            self._phase_offset = cmath.rect(1, cmath.phase(value / e))
            return
        # The receiver's step is the same as a rotation of all gains, which no power shows.
        rotation = _as_real(1j * self._gains)
        self._state += innovation * cross_covariance / variance
        self._phase_offset *= cmath.rect(1, innovation * phase_noise / variance)
        cross_covariance = cross_covariance + phase_noise * rotation
        added = phase_noise * np.outer(rotation, rotation)
        self._covariance += added - np.outer(cross_covariance, cross_covariance) / variance
        self._sensitivity -= float(jacobian @ self._sensitivity) * cross_covariance / variance

    def misses_fall(self, before: Complex, after: Complex, amplitude: float) -> bool:
        """Whether |e| shows less than half of a clear fall that the model expects between paths."""
        high, low = np.abs(np.array([before, after]) @ self.gains)
        least_fall = max(_LEAST_FALL, _OUTLIER_SIGMAS * math.sqrt(self._reading_noise))
        return bool(high - low > high * least_fall and amplitude > (high + low) / 2)

    def note_probe(self, held: Complex, paths: Complex, duty: float, is_far: bool) -> None:
        """Count towards `loss_db` the probe that `correct` has just taken in.

        Args:
            held: the paths of the decided pattern, which the probe stood in for.
            duty: the share of the time for which probes are shown.
            is_far: whether it differs enough from that pattern to put the model to the test.
        """
        usual, probed = np.abs(np.array([held, paths]) @ self._gains).tolist()
        if not (usual and probed):
            return
        cost_db = duty * NEPER_DB * math.log(usual / probed)
        self.probe_cost_db += _COST_STEP * (cost_db - self.probe_cost_db)
        if is_far:
            square_error = self._last_square_error / max(usual, probed) ** 2
            self._far_square_error += _ERROR_STEP * (square_error - self._far_square_error)
        self._probes += 1
        if self._probes % _PROBES_PER_REGRET == 0:
            self._regret_db += _REGRET_STEP * (self._expected_regret_db() - self._regret_db)
        # The regret trusts the covariance. The readings check it: a model that misses far patterns
        # by so much also misranks them by about that much.
        error_db = NEPER_DB * math.sqrt(max(self._far_square_error, 0))
        self._losses_db.append(max(self._regret_db, error_db) + self.probe_cost_db)

    def alternative(self, pattern: Patterns) -> Patterns | None:
        """Return a pattern far from this one, (G,), that may well be as good.

        Flips cannot tell the direct path from the others, so they miss that it has turned.
        """
        patterns = np.vstack((pattern, aligned_patterns(self._gains, self._reflection)))
        paths = path_weights(self._reflection, patterns)
        e = paths @ self._gains
        jacobians = _as_real(paths.conj() * np.exp(1j * np.angle(e))[:, None])
        jacobians -= jacobians[0]  # of each pattern's lead over this one
        sigma = np.sqrt(np.abs((jacobians @ self._covariance * jacobians).sum(axis=1)))
        is_far = (patterns != pattern).mean(axis=1) > _LEAST_DIFFERENCE
        upper_bound = (np.abs(e) + _OPTIMISM_SIGMAS * sigma) * is_far
        return patterns[upper_bound.argmax()] if upper_bound.max() > abs(e[0]) else None

    def changes(self, paths: Complex, steps: Complex) -> tuple[Real, Real]:
        """Return the mean and variance of the share of |e| that each step adds, shape (G, M).

        `steps` is the change in each group's reflection if it took each of the M states.
        """
        e = complex(paths @ self._gains) or 1.0
        mean = (steps * self._gains[1:, None] / e).real
        real, imag = (steps / e).real, (steps / e).imag
        real_variance, imag_variance = self._variances[2::2, None], self._variances[3::2, None]
        covariance = self._covariance.diagonal(1)[2::2, None]
        variance = real**2 * real_variance + imag**2 * imag_variance - 2 * real * imag * covariance
        return mean, variance

    def _expected_regret_db(self) -> float:
        """Return what the model's best pattern loses on channels drawn from the covariance."""
        size = len(self._state)
        jitter = 1e-6 * self._variances.max() + 1e-12  # the common phase has no variance
        root = np.linalg.cholesky(self._covariance + jitter * np.eye(size))
        errors = self._rng.normal(size=(_DRAWS, size)) @ root.T
        draws = self._gains + errors.view(np.complex128)
        return float(losses_db(self._gains[None], draws[:, None], self._reflection).mean())

    def _adapt_process_noise(self, score: float) -> None:
        """`score` is the slope of a reading's log-likelihood in the log of the process noise."""
        self._score_power += (score**2 - self._score_power) / _SCORE_READINGS
        step = _PROCESS_NOISE_STEP * score / math.sqrt(self._score_power + 1e-12)
        self.process_noise = _clip(self.process_noise * math.exp(step), _PROCESS_NOISE_RANGE)

    def _fix_common_phase(self) -> float:
        """Drop the variance of a common phase, and return it, in rad².

        No power shows it, so it would grow without end. It would then pass for variance of |e|,
        and the readings would seem to have no noise.
        """
        rotation = _as_real(1j * self._gains)
        norm = float(np.linalg.norm(rotation)) or 1.0
        rotation /= norm
        cross_covariance = self._covariance @ rotation
        variance = float(rotation @ cross_covariance)
        half = np.outer(cross_covariance - rotation * variance / 2, rotation)
        self._covariance -= half + half.T
        return _clip(variance / norm**2, (0, _MOST_PHASE_VARIANCE))

    def _rotate_groups(self, phase_variance: float) -> None:
        """Allow for an unknown rotation of the groups against the direct path, to second order.

        It carries their errors in quadrature, which powers hardly show, into the parts in phase.
        As a strong direct path fades it turns fast, and this outweighs the groups' own drift.
        """
        groups = self._covariance[2:, 2:]
        turned = np.empty_like(groups)  # the covariance of the errors times i
        turned[::2, ::2], turned[1::2, 1::2] = groups[1::2, 1::2], groups[::2, ::2]
        turned[::2, 1::2], turned[1::2, ::2] = -groups[1::2, ::2], -groups[::2, 1::2]
        kept = math.sqrt(1 - phase_variance)
        self._state[2:] *= kept
        self._covariance[2:] *= kept
        self._covariance[:, 2:] *= kept
        groups += phase_variance * turned

    def _mean_squares(self) -> Real:
        """Return each part's mean square: the same for all groups, and no less for the direct.

        A direct path that is in a fade moves as fast as it did before.
        """
        squares = self._state**2 + self._variances
        of_groups = squares[2:].sum() / (len(squares) - 2)
        mean_squares = np.full(len(squares), of_groups)
        mean_squares[:2] = max((squares[0] + squares[1]) / 2, of_groups, self._direct_power)
        return mean_squares


def _as_real(values: Complex) -> Real:
    """Return a view with real and imaginary parts in turn."""
    return values.view(np.float64)


def _clip(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])
