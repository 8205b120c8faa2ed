"""Users of very different strengths, under the controller and under `solve`."""

import numpy as np

from irsctl import solve
from irsctl.assembly import make_ideal_loop
from irsctl.config import load_config
from irsctl.model.channel import Channel
from tests.support.harness import make_config

STATES, ELEMENTS = 500, 4


def fading(snr_db):
    """Return states (S, K, 1 + N) with these mean SNRs under a random pattern."""
    shape = STATES, len(snr_db), 1 + ELEMENTS, 2
    values = np.random.default_rng(0).normal(size=shape) @ [1, 1j] / np.sqrt(2 + 2 * ELEMENTS)
    return values * 10 ** ((np.array(snr_db)[:, None] - 110) / 20)


def configured(users, **system):
    return make_config(system={"users": users} | system, surface={"elements": ELEMENTS, "bits": 1})


def optimum(csi, **system):
    return solve(csi[..., 0], csi[..., 1:], configured(csi.shape[1], **system)).rate.mean(axis=0)


def new_loop(users, **system):
    return make_ideal_loop(load_config(configured(users, **system)))


def mean_rate(loop, csi, states):
    rng = np.random.default_rng(loop.controller.states)
    order = np.concatenate([rng.permutation(STATES) for _ in range(states // STATES)])
    return np.mean([loop.decide(Channel(csi[state])).rate for state in order], axis=0)
