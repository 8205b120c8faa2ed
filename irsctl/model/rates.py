"""Gains and rates for arrays of states. The last axis is the K users."""

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Real
from irsctl.model.response import combined

Order = NDArray[np.int8]


def power_gains(csi: Complex, reflections: Complex) -> Real:
    """Return |e_k|^2, shape (..., K), for states (..., K, 1 + N) and u (..., 1 or K, N)."""
    received = combined(csi, reflections)
    return np.asarray(received.real**2 + received.imag**2)


def sic_order(gains: Real) -> Order:
    """Return the users in decoding order: the weakest first, and on a tie the higher number."""
    return np.argsort(-gains, axis=-1, kind="stable")[..., ::-1].astype(np.int8)


def interference_w(power_w: Real, order: Order) -> Real:
    """Return the power that each user cannot cancel: that of the users after it in `order`."""
    place = np.argsort(order, axis=-1)
    users = range(order.shape[-1])
    return np.asarray(sum(power_w[..., [k]] * (place[..., [k]] > place) for k in users))


def noma_rates(gains: Real, power_w: Real, order: Order) -> Real:
    """Return bit/s/Hz from gains per watt, powers and the decoding order."""
    sinr = gains * power_w / (1 + gains * interference_w(power_w, order))
    return np.asarray(np.log1p(sinr) / np.log(2))


def noma_powers(gains: Real, rates: Real, order: Order) -> Real:
    """Return the watts that give these rates: the inverse of `noma_rates`."""
    sinr = np.expm1(rates * np.log(2))
    power_w = np.take_along_axis(sinr / np.maximum(gains, 1e-300), order, axis=-1)
    sinr, stronger_w = np.take_along_axis(sinr, order, axis=-1), np.zeros(gains.shape[:-1])
    for place in reversed(range(order.shape[-1])):
        power_w[..., place] += sinr[..., place] * stronger_w
        stronger_w += power_w[..., place]
    return np.take_along_axis(power_w, np.argsort(order, axis=-1), axis=-1)


def oma_rates(gains: Real, power_w: Real, share: Real) -> Real:
    """Return bit/s/Hz from gains per watt, powers and shares."""
    return np.asarray(share * np.log1p(gains * power_w / np.maximum(share, 1e-30)) / np.log(2))


def band_rates(gains: Real, power_w: Real, share: Real, order: Order | None) -> Real:
    """Return bit/s/Hz, (..., K), from arrays (..., K, F) and, under NOMA, orders (..., F, K)."""
    gains, density = gains.mT, power_w.mT * gains.shape[-1]
    if order is None:
        return np.asarray(oma_rates(gains, density, share.mT).mean(axis=-2))
    return np.asarray(noma_rates(gains, density, order).mean(axis=-2))


def pareto_front(gains: Real) -> NDArray[np.int64]:
    """Return the rows of `gains`, shape (M, 2), that no other row beats for both users."""
    g0, g1 = gains.T
    pivot = gains[np.argmax(g0 / max(g0.max(), 1e-300) * g1)]  # rules most out without a sort
    rows = np.flatnonzero((g0 >= pivot[0]) | (g1 >= pivot[1]))
    rows = rows[np.lexsort((-g1[rows], -g0[rows]))]
    best_before = np.concatenate(([-1.0], np.maximum.accumulate(g1[rows])[:-1]))
    return np.asarray(rows[g1[rows] > best_before])
