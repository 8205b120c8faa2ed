"""Independent answers for a wide band. Nothing here imports the product."""

import itertools

import numpy as np

from tests.support.oracles import NOISE_W


def multipath(seed, states, users, subcarriers, elements, taps=4, direct_db=-118, rays=False):
    """Return h (S, K, F) and cascaded (S, K, F, N) of taps that fade by 2 dB each.

    With `rays`, each tap is one plane wave across the elements; otherwise it is Rayleigh.
    """
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(states, users, taps, 1 + elements, 2)) @ [1, 1j] / np.sqrt(2)
    if rays:
        steps = rng.random((states, users, taps, 1)) * np.arange(elements)
        values[..., 1:] = values[..., 1:2] * np.exp(2j * np.pi * steps)
    profile = 10 ** (-0.1 * np.arange(taps))
    values *= (profile / np.linalg.norm(profile))[:, None]
    values *= 10 ** (np.linspace(0, -6, users)[:, None, None] / 20)
    waves = np.exp(-2j * np.pi * np.outer(np.arange(subcarriers), np.arange(taps)) / subcarriers)
    csi = waves @ values
    return csi[..., 0] * 10 ** (direct_db / 20), csi[..., 1:] * 10 ** (-120 / 20) * (32 / elements)


def gains_of(patterns, h, cascaded, reflection):
    """Return |e|^2 over the whole band's noise, shape (..., K, F)."""
    u = reflection[np.asarray(patterns)][..., None, :]
    return np.abs(h + (cascaded * u).sum(axis=-1)) ** 2 / NOISE_W


def rates_of(gains, power_w, share, order):
    """Return one state's rates. Under NOMA, all who cancel a signal must decode it too."""
    users, count = gains.shape
    gains, rate = gains * count, np.zeros(users)  # each subcarrier has its part of the noise
    if order is None:
        assert (share.sum(axis=0) <= 1 + 1e-9).all()
        return (share * np.log2(1 + gains * power_w / np.where(share > 0, share, 1))).mean(axis=1)
    assert (share == 1).all()
    for f, place in itertools.product(range(count), range(users)):
        user, later = order[f, place], order[f, place + 1 :]
        worst = gains[order[f, place:], f].min()
        rate[user] += np.log2(1 + worst * power_w[user, f] / (1 + worst * power_w[later, f].sum()))
    return rate / count


def convex_optimum(scheme, gains, peak, worth, least=0.0, rise=0.0, slot_peak=None):
    """Maximise `worth(rates, power, t)` by a conic solver, with rates >= least and >= t * rise."""
    import cvxpy as cp

    (users, count), t = gains.shape, cp.Variable()
    if scheme == "noma":
        nats, power = cp.Variable((count, users), nonneg=True), 0
        order = np.argsort(-gains.T, axis=1)
        noise = np.take_along_axis(1 / gains.T, order, axis=1)
        ranked = cp.reshape(nats[np.arange(count).repeat(users), order.ravel()], order.shape, "C")
        grown = cp.exp(ranked @ np.tril(np.ones((users, users))))
        power = cp.sum(cp.multiply(np.diff(noise, prepend=0), grown)) - noise[:, -1].sum()
        power, rates, limits = power / count, cp.sum(nats, axis=0) / count / np.log(2), []
    else:
        sent = cp.Variable((users, count), nonneg=True)
        share = cp.Variable((users, 1 if scheme == "tdma" else count), nonneg=True)
        spread = share @ np.ones((1, count)) if scheme == "tdma" else share
        nats = -cp.rel_entr(spread, spread + cp.multiply(gains, sent))
        power, rates = cp.sum(sent) / count, cp.sum(nats, axis=1) / count / np.log(2)
        limits = [cp.sum(share, axis=0) <= 1]
        if slot_peak is not None:
            limits.append(cp.sum(sent, axis=1) / count <= slot_peak * share[:, 0])
    limits += [power <= peak, rates >= least, rates >= t * rise, t >= 0, t <= 1e3]
    return cp.Problem(cp.Maximize(worth(rates, power, t)), limits).solve(cp.CLARABEL)


_CENTRED, _FFT = np.arange(52) - 26, np.fft.fftfreq(64, 1 / 64)
# Each subcarrier's frequency in steps, or NaN for a null one.
ORDERS = {
    "rising": _CENTRED,
    "no centre": _CENTRED + (_CENTRED >= 0),
    "fft": np.fft.ifftshift(_CENTRED),
    "nulls": np.where((_FFT != 0) & (abs(_FFT) <= 26), _FFT, np.nan),
}


def off_grid(seed, order, groups, direct=1, taps=5):
    """Return a channel (F, 1 + G) of paths whose delays are no whole numbers of samples."""
    rng = np.random.default_rng(seed)
    delays = rng.uniform(0, 4, taps)
    paths = rng.normal(size=(taps, 1 + groups, 2)) @ [1e-5, 1e-5j] * np.exp(-delays / 4)[:, None]
    paths[:, 0] *= direct * np.sqrt(groups)
    return np.nan_to_num(np.exp(-2j * np.pi * np.outer(ORDERS[order], delays) / 64)) @ paths


def packets(seed, responses, order, snr_db, turned=True):
    """Add noise to responses (P, F), and to each a phase and up to two samples of delay."""
    rng, steps, count = np.random.default_rng(seed), ORDERS[order], len(responses)
    spread = np.sqrt(np.mean(np.abs(responses) ** 2) / 2) * 10 ** (-snr_db / 20)
    noisy = responses + rng.normal(scale=spread, size=(*responses.shape, 2)) @ [1, 1j]
    turns = rng.random((count, 1)) + rng.uniform(-2, 2, (count, 1)) * steps / 64
    return noisy * np.nan_to_num(np.exp(2j * np.pi * turns * turned))
