"""Independent answers for rate tables and imperfect SIC, and the cases held to them."""

import itertools

import numpy as np
from scipy.optimize import brentq, linprog

from irsctl.model.phase_states import uniform_states
from irsctl.model.plan import Objective, Radio
from irsctl.solvers.allocation import POWERS, RATES, allocation_table
from irsctl.solvers.fast import FastSolver
from irsctl.solvers.scaling import normalise

# Uneven on purpose: the fourth row is a bargain, and the fifth is not.
MCS = ((-1.0, 0.5), (3.0, 1.0), (6.5, 1.5), (7.5, 2.0), (14.0, 2.4), (17.0, 4.0))


def least_powers(gains, sinr, order, residual):
    """Return the powers that give these SINRs in this decoding order, or None. It is linear."""
    count, place = len(gains), np.argsort(order)
    heard = (place[None] > place[:, None]) + residual * (place[None] < place[:, None])
    weakest = [
        min(gains[j] for j in range(count) if j == k or (place[j] > place[k] and sinr[j]))
        for k in range(count)
    ]
    if np.abs(np.linalg.eigvals(coupling := sinr[:, None] * heard)).max() > 1 - 1e-9:
        return None
    return np.linalg.solve(np.eye(count) - coupling, sinr / np.array(weakest))


def superposed(gains, mcs, residual, every_order=False):
    """Return the rates (C, K) and least total powers (C,) of every choice of rows that works."""
    sinr = np.array([0, *(10 ** (db / 10) for db, _ in mcs)])
    rate, users, found = np.array([0, *(r for _, r in mcs)]), range(len(gains)), []
    orders = list(itertools.permutations(users)) if every_order else [np.argsort(gains)]
    for rows in map(list, itertools.product(range(len(rate)), repeat=len(gains))):
        powers = (least_powers(gains, sinr[rows], order, residual) for order in orders)
        if totals := [power.sum() for power in powers if power is not None]:
            found.append([*rate[rows], min(totals)])
    return np.array(found)[:, :-1], np.array(found)[:, -1]


def score(rates, power_w, objective):
    """Return the share of the minimums that is met, and the objective in bit/s/Hz."""
    least = np.array(objective.min_rates or np.zeros(np.shape(rates)[-1]))
    met = np.min(np.where(least > 0, rates / np.maximum(least, 1e-99), 1), axis=-1).clip(max=1)
    if objective.max_min:
        return met, np.min(rates / np.array(objective.weights), axis=-1)
    return met, rates @ np.array(objective.weights) - objective.price / np.log(2) * power_w


def best_superposed(gains, objective, every_order=False):
    rates, power_w = superposed(gains, objective.radio.mcs, objective.radio.residual, every_order)
    fits = power_w <= objective.peak_w
    return max(zip(*score(rates[fits], power_w[fits], objective), strict=True))


def best_in_turn(needs, objective):
    """Return the best `score` under OMA: a linear programme for each choice of rows.

    `needs`, shape (K, rows), is the power that each row takes each user while it is served.
    """
    count, rate = len(needs), np.array([r for _, r in objective.radio.mcs])
    weights, best = np.array(objective.weights), (0.0, 0.0)
    least = np.array(objective.min_rates or np.zeros(count))
    for rows in map(list, itertools.product(range(len(rate)), repeat=count)):
        need, own = needs[range(count), rows], rate[rows]
        allowed = need <= objective.radio.slot_peak_w
        if (~allowed & (least > 0)).any():
            continue
        load = max((least / own).sum(), (least / own) @ need / objective.peak_w)
        if load > 1:
            best = max(best, (1 / load, -np.inf))
            continue
        limits = np.array([[*np.ones(count), 0], [*need / objective.peak_w, 0]])
        gain = np.append(weights * own - objective.price / np.log(2) * need, 0)
        if objective.max_min:
            limits = np.vstack((limits, np.column_stack((-np.diag(own), weights))))
            gain = np.eye(count + 1)[-1]
        bounds = [
            *zip(least / own, allowed * 1.0, strict=True),
            (0, None if objective.max_min else 0),
        ]
        found = linprog(-gain, limits, [1, 1, *[0] * (len(limits) - 2)], bounds=bounds)
        best = max(best, (1.0, -found.fun))
    return best


def sinrs(gains, power_w, share, order, residual):
    """Return the least SINR at which each signal is decoded, step by step as a receiver would."""
    if order is None:
        return np.array(
            [g * p / s if p else 0.0 for g, p, s in zip(gains, power_w, share, strict=True)]
        )
    least = np.where(np.array(power_w) > 0, np.inf, 0.0)
    for place, receiver in enumerate(order):
        left = np.array(power_w, float)
        for user in order[: place + 1] if power_w[receiver] else ():
            others = left.sum() - left[user]
            least[user] = min(least[user], left[user] / (1 / gains[receiver] + others))
            left[user] *= residual
    return least


def codeword_sinrs(gains, power_w, share, order, residual):
    """Return the flat SINR of equal rate at each signal's worst decoder, for arrays (K, F)."""
    density, nats = power_w * gains.shape[1], np.zeros(len(gains))
    if order is None:
        for user in np.flatnonzero(power_w.sum(axis=1)):
            on = share[user] > 0
            snr = gains[user, on] * density[user, on] / share[user, on]
            nats[user] = share[user, on] @ np.log1p(snr) / share[user].sum()
        return np.expm1(nats)
    nats[power_w.any(axis=1)] = np.inf
    for place, receiver in enumerate(order):
        left = density.copy()
        for user in order[: place + 1] if power_w[receiver].any() else ():
            others = left.sum(axis=0) - left[user]
            sinr = gains[receiver] * left[user] / (1 + gains[receiver] * others)
            nats[user] = min(nats[user], np.log1p(sinr).mean())
            left[user] *= residual
    return np.expm1(nats)


def water_filled(gains, sinr):
    """Return the least mean power with which subcarriers (F,) equal a flat channel of this SINR."""
    noise = 1 / np.maximum(gains, 1e-200)

    def excess(level):
        return np.log(np.maximum(np.exp(level) / noise, 1)).mean() - np.log1p(sinr)

    return np.maximum(np.exp(brentq(excess, -80, 80, xtol=1e-13)) - noise, 0).mean()


def best_at_even_power(gains, objective):
    """Return the best `score` of NOMA codewords, in any order, with even powers over the band."""
    sinr = np.array([0, *(10 ** (db / 10) for db, _ in objective.radio.mcs)])
    rate, best = np.array([0, *(r for _, r in objective.radio.mcs)]), (0.0, 0.0)
    used, users = gains.any(axis=0), range(len(gains))
    for order in itertools.permutations(users):
        for rows in map(list, itertools.product(range(len(rate)), repeat=len(gains))):
            if score(rate[rows], 0, objective) <= best:
                continue
            power = sinr[rows] / gains.max(axis=1)
            for _ in range(300):  # a standard interference function, which rises to the least
                spread = np.outer(power, used / used.sum())
                got = codeword_sinrs(gains, spread, None, order, objective.radio.residual)
                step = (sinr[rows] + 1e-99) / (got + 1e-99)
                if (power := power * step).sum() > 4 * objective.peak_w or step.max() < 1 + 1e-5:
                    break
            if step.max() < 1 + 1e-5 and power.sum() <= objective.peak_w:
                best = max(best, score(rate[rows], power.sum(), objective))
    return best


# The keys of an `Objective`: a price in nats per watt, the minimum rates, and max-min.
AIMS = {
    "at a price": (0.3, 0.0, False),
    "per-state": (0.0, 0.0, False),
    "minimums": (0.0, 0.5, False),
    "max-min": (0.0, 0.0, True),
}


def objective_for(scheme, aim, weights, **radio):
    price, least, max_min = AIMS[aim]
    owed = () if price else (least,) * len(weights)
    fields = tuple(weights), price, 1.0, owed, max_min, scheme == "tdma", Radio(**radio)
    return Objective(scheme == "noma", *fields)


def share_of_brute_force(seed, users, scheme, aim, elements=10):
    """Return the search's value over the best of all one-bit patterns, and a random pattern's."""
    rng, states = np.random.default_rng([seed, users]), uniform_states(1)
    state = rng.normal(size=(users, 1 + elements, 2)) @ [1, 1j]
    state *= 10 ** rng.uniform(-0.6, 0.2, (users, 1))
    residual = 0.01 * (scheme == "noma")
    objective = objective_for(scheme, aim, rng.uniform(1, 2, users), mcs=MCS, residual=residual)
    signs = np.array(list(itertools.product((1, -1), repeat=elements)))
    table = allocation_table(np.abs(state[:, 0] + signs @ state[:, 1:].T) ** 2, objective)
    met, values = score(table[:, RATES], table[:, POWERS].sum(axis=1), objective)
    values = np.where(met < 1, 0, values) if met.max() == 1 else met
    csi = state[None].copy()
    (pattern,), _ = FastSolver(states, False).search(csi, normalise(csi, 0.0), objective)
    found = values[pattern @ (1 << np.arange(elements))[::-1]]
    return (found / values.max(), values.mean() / values.max()) if values.max() > 0 else (1.0, 1.0)
