"""Gains and rates for arrays of states. The last axis is the K users."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Real
from irsctl.model.response import combined

Order = NDArray[np.int8]
Sent = NDArray[np.bool_]


def power_gains(csi: Complex, reflections: Complex) -> Real:
    """Return |e_k|^2, shape (..., K), for states (..., K, 1 + N) and u (..., 1 or K, N)."""
    received = combined(csi, reflections)
    return np.asarray(received.real**2 + received.imag**2)


def sic_order(gains: Real) -> Order:
    """Return the users in decoding order: the weakest first, and on a tie the higher number."""
    return np.argsort(-gains, axis=-1, kind="stable")[..., ::-1].astype(np.int8)


def interference_w(power_w: Real, order: Order, residual: float = 0.0) -> Real:
    """Return what each user cannot cancel: the power of the users after it in `order`, and a
    `residual` share of that of the users before it.
    """
    place, users = np.argsort(order, axis=-1), range(order.shape[-1])
    heard = ((place[..., [k]] > place) + residual * (place[..., [k]] < place) for k in users)
    return np.asarray(sum(power_w[..., [k]] * part for k, part in zip(users, heard, strict=True)))


def decibels(ratio: Real) -> Real:
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(ratio))


def _decoders(
    gains: Real, power_w: Real, share: Real, order: Order | None, residual: float, sent: Sent
) -> Iterator[Real]:
    """Yield every signal's SINR at one user after another; infinite where it need not decode it.

    Under NOMA, each user who is `sent` something decodes the signals before its own in `order`.
    """
    if order is None:
        yield gains * power_w / np.maximum(share, 1e-300)
        return
    place, others_w = np.argsort(order, axis=-1), interference_w(power_w, order, residual)
    for user in range(gains.shape[-1]):
        gain, own = gains[..., [user]], place[..., [user]]
        decodes = (own == place) | ((own > place) & sent[..., [user]])
        yield np.where(decodes, gain * power_w / (1 + gain * others_w), np.inf)


def least_sinr(
    gains: Real, power_w: Real, share: Real, order: Order | None, residual: float
) -> Real:
    """Return the least SINR at which anyone must decode each user's signal, from gains per watt."""
    heard = _decoders(gains, power_w, share, order, residual, power_w > 0)
    return np.asarray(reduce(np.minimum, heard))


def codeword_sinr(
    gains: Real, power_w: Real, share: Real, order: Order | None, residual: float
) -> Real:
    """Return the flat SINR, (..., K), that gives each user's worst decoder as high a rate.

    The arrays are (..., K, F). Under NOMA, `order` (..., K) holds for the whole band.
    """
    density, share, sent = power_w.mT * gains.shape[-1], share.mT, power_w.max(axis=-1) > 0
    order = None if order is None else order[..., None, :]
    heard = _decoders(gains.mT, density, share, order, residual, sent[..., None, :])
    nats = reduce(np.minimum, ((share * np.log1p(sinr)).sum(axis=-2) for sinr in heard))
    return np.asarray(np.expm1(nats / np.maximum(share.sum(axis=-2), 1e-300)))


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
