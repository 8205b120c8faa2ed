"""A slow search with many random starts, in plain numpy. Nothing here imports the product."""

import numpy as np

from irsctl.config.sim import SimTable
from sim_backend.fading import FadingChannel
from tests.support import oracles

GEOMETRIES = {
    "paper": SimTable(),
    "blocked": SimTable(user_positions=[[73, 3], [76, -5]], blockage_db=40),
}
UNEVEN_STATES = [[-1, 0], [-5, 100], [-2, 230]]
# Weights, lambda and peak at which NOMA serves both users in most states from N = 256 up.
OBJECTIVE = (1.0, 1.3), 17.0, oracles.PEAK_W


def draw(geometry, elements, count):
    """Return independent states, shape (count, 2, 1 + N)."""
    return FadingChannel(GEOMETRIES[geometry], elements, elements).independent(0, count)


def _value(combined, objective):
    """Return the NOMA value of each state, shape (B, C), for C candidates' e, (B, 2, C)."""
    return oracles.state_value("noma", np.abs(combined) ** 2 / oracles.NOISE_W, *objective)


def value_of(block, u, objective=OBJECTIVE):
    """Return the value of reflections (N,), summed over a block (B, 2, 1 + N)."""
    return _value((block[..., 0] + block[..., 1:] @ u)[..., None], objective).sum()


def best_value(block, reflection, objective=OBJECTIVE, starts=256, steps=12, finalists=4):
    """Return the highest value found for a block (B, 2, 1 + N) under one pattern."""
    rng = np.random.default_rng(0)
    direct, cascaded = block[..., :1], block[..., 1:].reshape(2 * len(block), -1)
    size = np.linalg.norm(cascaded, axis=1, keepdims=True)
    aims = rng.normal(size=(len(cascaded), starts, 2)) @ [1, 1j]
    values, best = np.full(starts, -np.inf), np.zeros((cascaded.shape[1], starts), complex)
    for _ in range(steps):
        aims /= np.linalg.norm(aims, axis=0) + 1e-300
        u = _furthest((cascaded / size).T @ aims, reflection)
        combined = direct + (cascaded @ u).reshape(len(block), 2, starts)
        value = _value(combined, objective)
        better = value.sum(axis=0) > values
        values[better], best[:, better] = value.sum(axis=0)[better], u[:, better]
        nudges = (1 + 1e-4 * np.eye(2))[..., None]
        rise = np.stack([_value(combined * nudge, objective) - value for nudge in nudges], axis=1)
        gradient = (rise / combined).reshape(aims.shape) * size
        aims += 1.5 * gradient / (np.linalg.norm(gradient, axis=0) + 1e-300)
    leaders = np.unique(values, return_index=True)[1][-finalists:]
    return max(_move_elements(block, best[:, i], reflection, objective) for i in leaders)


def _furthest(targets, reflection):
    """Return the u that maximises Re(u t) for every target t."""
    x, y = targets.real.astype(np.float32), targets.imag.astype(np.float32)
    state, highest = np.zeros(x.shape, np.uint8), np.full_like(x, -np.inf)
    for index, u in enumerate(reflection.astype(np.complex64)):
        score = x * u.real - y * u.imag
        state = np.maximum(state, (score > highest) * np.uint8(index))
        highest = np.maximum(highest, score)
    return reflection[state]


def _move_elements(block, u, reflection, objective):
    """Make the best change to one element until none helps; return the value."""
    value = value_of(block, u, objective)
    while True:
        combined = block[..., 0] + block[..., 1:] @ u
        changes = block[..., None, 1:] * (reflection[:, None] - u)
        values = _value(combined[..., None] + changes.reshape(len(block), 2, -1), objective).sum(0)
        if values.max() <= value * (1 + 1e-7):
            return value
        state, element = divmod(values.argmax(), len(u))
        value, u[element] = values.max(), reflection[state]
