"""Independent answers for who can be served, and for slots with a peak. It imports no product."""

import itertools

import numpy as np


def slotted_optimum(gain, peak, slot_peak, worth, least=0.0, rise=0.0):
    """Maximise `worth(rates, mean power, t)` under TDMA, over states with gains (S, K).

    The mean rates are at least `least` and t * `rise`. `peak` is a state's, or that and the mean's.
    """
    import cvxpy as cp

    sent, share = (cp.Variable(gain.shape, nonneg=True) for _ in range(2))
    nats, t = -cp.rel_entr(share, share + cp.multiply(gain, sent)), cp.Variable(nonneg=True)
    rates, power = cp.sum(nats, axis=0) / len(gain) / np.log(2), cp.sum(sent) / len(gain)
    limits = [cp.sum(share, axis=1) <= 1, cp.sum(sent, axis=1) <= np.max(peak)]
    limits += [sent <= slot_peak * share, power <= np.min(peak)]
    limits += [rates >= least, rates >= t * rise, t <= 1e3]
    return cp.Problem(cp.Maximize(worth(rates, power, t)), limits).solve(cp.CLARABEL)


def most_served_by_noma(gains, least, power_w):
    """Return the most minimums that fit under any of the gains (P, K)."""
    order = np.argsort(-gains, axis=1)
    noise, most = 1 / np.take_along_axis(gains, order, axis=1), 0
    for chosen in itertools.product((0, 1), repeat=len(least)):
        sinr, needed = (2 ** (np.multiply(chosen, least)) - 1)[order], 0
        for place in range(len(least)):
            needed = needed + sinr[:, place] * (needed + noise[:, place])
        most = max(most, sum(chosen) * (needed.min() <= power_w))
    return most
