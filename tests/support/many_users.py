"""Independent answers for any number of users. Nothing here imports the product."""

import numpy as np
from scipy.optimize import minimize

from tests.support.oracles import NOISE_W


def fading(seed, states, users, elements, direct_db=-115, element_db=-118, spread_db=10):
    """Return Rayleigh states in which each user is weaker than the one before."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(states, users, elements + 1, 2)) @ [1, 1j] / np.sqrt(2)
    values *= 10 ** (np.linspace(0, -spread_db, users)[:, None] / 20)
    return values[..., 0] * 10 ** (direct_db / 20), values[..., 1:] * 10 ** (element_db / 20)


def gains_of(decision, h, cascaded, reflection):
    u = reflection[np.asarray(decision.patterns)]
    return np.abs(h + (cascaded * u).sum(axis=-1)) ** 2


def rates_of(decision, h, cascaded, reflection):
    """Under NOMA, a signal must be decoded by its own user and by all who cancel it."""
    gain = gains_of(decision, h, cascaded, reflection) / NOISE_W
    power, share = np.array(decision.power_w), np.array(decision.share)
    if decision.scheme != "noma":
        assert share.sum() <= 1 + 1e-9
        return share * np.log2(1 + gain * power / np.where(share > 0, share, 1))
    order, rate = list(decision.sic_order), np.zeros(len(gain))
    assert sorted(order) == list(range(len(gain)))
    for place, user in enumerate(order):
        worst, rest = gain[order[place:]].min(), power[order[place + 1 :]].sum()
        rate[user] = np.log2(1 + worst * power[user] / (1 + worst * rest))
    return rate


def _power_for(noma, gain, rate, share):
    """Return the least power that gives these rates."""
    if not noma:
        return (share * (2 ** np.minimum(rate / share, 200) - 1) / gain).sum()
    total = 0.0
    for user in np.argsort(-gain):
        total += (2 ** rate[user] - 1) * (total + 1 / gain[user])
    return total


def numerical_optimum(noma, gain, peak, gain_of, least=0.0, direction=None):
    """Maximise `gain_of(rates, power, t)` by SLSQP, with rates >= least and >= t * direction."""
    count = len(gain)
    direction = np.zeros(count) if direction is None else np.asarray(direction)

    def power(x):
        return _power_for(noma, gain, x[:count], x[count:-1])

    constraints = [
        {"type": "ineq", "fun": lambda x: np.log(peak / max(power(x), 1e-30))},
        {"type": "ineq", "fun": lambda x: x[:count] - x[-1] * direction},
        {"type": "eq", "fun": lambda x: x[count:-1].sum() - 1},
    ]
    floors = np.broadcast_to(least, count)
    bounds = [(floor, 30) for floor in floors] + [(1e-6, 1)] * count + [(0, 100)]
    best = -np.inf
    for favoured in range(-1, count):
        share = (1 + 20 * (np.arange(count) == favoured)) / (count + 20 * (favoured >= 0))
        start = np.concatenate((floors + 0.01 * share, share, [0]))
        found = minimize(
            lambda x: -gain_of(x[:count], power(x), x[-1]),
            start,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"ftol": 1e-11, "maxiter": 200},
        )
        x = found.x
        if power(x) <= peak * (1 + 1e-7) and (x[:count] >= x[-1] * direction - 1e-8).all():
            best = max(best, -found.fun)
    return best
