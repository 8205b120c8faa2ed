"""The task that runs the online controller on moving users, and scores it late."""

import math

import numpy as np

from irsctl.assembly import make_ideal_loop
from irsctl.model.channel import Channel
from irsctl.studies.measurements import config_of
from irsctl.studies.optimum import channel_of
from sim_backend.judge import realised_rates, reflection_table

_LEARNING_STATES = 2000


def score(
    tables: str, doppler_hz: float, delays_ms: list[float], first: int, count: int, batch: int
) -> list[list[list[float]]]:
    """Return sums as in `Estimate`, shape (batches, delays, 5).

    As in the daemon, a decision waits for the link only when it brings a new pattern.
    """
    config = config_of(tables)
    loop, block = make_ideal_loop(config), config.system.block_states
    reflection = reflection_table(config.surface.state_bits, config.surface.measured_states)
    held = b""
    sums = np.zeros((math.ceil(count / batch), len(delays_ms), 5))
    for number, start in enumerate(range(first, first + count, batch)):
        # New scatterers make the batches independent. Each starts with a block that is not scored.
        seed = int(np.random.default_rng([config.sim.seed, start]).integers(1 << 62))
        channel = channel_of(config, doppler_hz=doppler_hz, seed=seed)
        unscored = block * (1 if number else math.ceil(_LEARNING_STATES / block))
        for state in range(start - unscored, min(start + batch, first + count)):
            time_s = state / config.sim.rate_hz
            decision = loop.decide(Channel(channel.estimate(time_s, state), state))
            changed, held = decision.patterns.tobytes() != held, decision.patterns.tobytes()
            if state < start:
                continue
            message = {name: getattr(decision, name) for name in decision.__slots__}
            for column, delay_ms in enumerate(delays_ms):
                if changed or column == 0:
                    late = channel.at(time_s + changed * delay_ms / 1e3, state)
                    received = late[:, 0] + (late[:, 1:] * reflection[decision.patterns]).sum(
                        axis=1
                    )
                    gain = np.abs(received) ** 2 / config.system.noise_w
                    rates = realised_rates(message, gain.tolist())
                sums[number, column] += 1, sum(rates), *rates, sum(decision.power_w)
    return list(sums.tolist())
