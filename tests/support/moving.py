"""Channels that move, and what the core makes of them, scored by the simulator's judge."""

import numpy as np

from irsctl import Controller
from irsctl.config.sim import SimTable
from sim_backend.fading import FadingChannel
from sim_backend.judge import Modem, Score, realised_rates, reflection_table
from tests.support.harness import make_config

DELAY_MS, NOISE_W, LEARNING_STATES = 5.0, 1e-12, 300
QUARTER_WAVE_HZ = 0.25 / (DELAY_MS / 1e3)
# How far the direct paths are down, in dB, for users 4 and 8 m from the surface.
DIRECT_PATHS = {"weak": 30, "strong": 0}


class _StillTransmitter(FadingChannel):
    """The hop to the surface keeps its first value, so only the users move."""

    def _scatter(self, time_s, state):
        scatter, first_hop = super()._scatter(time_s, state), slice(self.users, self.users + 30)
        scatter[:, first_hop] = self.__dict__.setdefault("_first", scatter[:, first_hop].copy())
        return scatter


def fading(seed, direct, doppler_hz=QUARTER_WAVE_HZ, users=2, both_hops=False, rician_db=-100):
    """Return a channel of 30 elements whose CSI has errors at -20 dB."""
    sim = SimTable(
        seed=seed,
        user_positions=[[73, 3], [76, -5]][:users],
        blockage_db=DIRECT_PATHS[direct],
        doppler_hz=doppler_hz,
        estimation_error_db=-20,
        rician_db=rician_db,
    )
    return (FadingChannel if both_hops else _StillTransmitter)(sim, 30, 30)


def feed(channel, states, gap_ms=1.0, uneven=False, delay_ms=DELAY_MS):
    """Return each state's time, its CSI, and the true channel when its decision takes effect.

    In an uneven feed each time is off by up to 40% of the gap, and a fifth of the states are lost.
    """
    times_s, rng = np.arange(1, 2 * states) * gap_ms / 1e3, np.random.default_rng(states)
    if uneven:
        times_s += rng.uniform(-0.4, 0.4, len(times_s)) * gap_ms / 1e3
        times_s = times_s[rng.random(len(times_s)) > 0.2]
    return [
        (round(t * 1e9), channel.estimate(t, state), channel.at(t + delay_ms / 1e3, state))
        for state, t in enumerate(times_s[:states])
    ]


def without_delay(channel, states):
    """Return the same feed, but with CSI that is measured just as the decision takes effect."""
    return [
        (time_ns, channel.estimate(time_ns / 1e9 + DELAY_MS / 1e3, state), true)
        for state, (time_ns, _, true) in enumerate(states)
    ]


def scored(states, predict_ms=0, learning=LEARNING_STATES, **system):
    """Decide a feed, and return the judge's score of all but its first states."""
    system |= {"users": len(states[0][1])}
    controller = Controller(make_config(system=system, csi={"predict_ms": predict_ms}))
    score, reflection = Score(), reflection_table(3, None)
    modem = Modem(system.get("mcs"), system.get("sic_residual_db"))
    for number, (time_ns, csi, true) in enumerate(states):
        decision = controller.decide(csi[:, 0], csi[:, 1:], time_ns=time_ns)
        if number >= learning:
            received = true[:, 0] + (true[:, 1:] * reflection[decision.patterns]).sum(axis=1)
            message = {name: getattr(decision, name) for name in decision.__slots__}
            gains = (np.abs(received) ** 2 / NOISE_W).tolist()
            score.add(message, realised_rates(message, gains, modem))
    return score


def sum_rate(score):
    return sum(score.mean(score.realised_total))
