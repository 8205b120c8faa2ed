"""The paper's power rules: list the candidates, and take the one of the highest value."""

import numpy as np

from irsctl.model.channel import Real
from irsctl.model.plan import cancelling_user, noma_rates, oma_rates
from irsctl.solvers import powers as tables
from irsctl.solvers.powers import PlainTerms

_NO_GAIN = 1e-250


def paper_rule(gains: Real, terms: PlainTerms) -> Real:
    """A `PowerRule`: Proposition 1, or the five candidates and the shared state that they miss."""
    noma, *_, peak = terms
    if noma:
        return proposition_1(gains, terms)
    table = five_candidates(gains, terms)
    at_peak = np.flatnonzero(_water_levels(gains, terms).max(axis=1) > peak)
    exact = tables.allocation_table(gains[at_peak], terms)
    shared = exact[:, tables.POWERS].min(axis=1) > 0
    table[at_peak[shared]] = exact[shared]
    return table


def proposition_1(gains: Real, terms: PlainTerms) -> Real:
    """Return the allocation table under NOMA, for gains per watt of shape (M, 2)."""
    _, w0, w1, _, peak = terms
    canceller = cancelling_user(gains)
    swap = (canceller == 1)[:, None]
    level = _water_levels(gains, terms)
    level_s, level_o = np.where(swap, level[:, ::-1], level).T
    zero, full = np.zeros(len(gains)), np.full(len(gains), peak)
    candidates = [(zero, zero), (zero, full), (full, zero)]
    candidates += [(zero, level_o.clip(0, peak)), (level_s.clip(0, peak), zero)]
    if w0 != w1:  # equal weights have no stationary point, and a corner is optimal
        g0, g1 = np.maximum(gains, _NO_GAIN).T
        split = ((w1 / g0 - w0 / g1) / (w0 - w1)).clip(0, peak)
        candidates += [(split, peak - split), (split, level_o.clip(split, peak) - split)]
    ordered = np.array(candidates).transpose(0, 2, 1)
    power = np.where(swap, ordered[..., ::-1], ordered)
    return _best(power, noma_rates(gains, power, canceller), np.ones(power.shape[:2]), terms)


def five_candidates(gains: Real, terms: PlainTerms) -> Real:
    """Return the allocation table under OMA by the paper's rule, which never shares a state."""
    peak = terms[-1]
    level = _water_levels(gains, terms).clip(0, peak)
    share = np.array([[0.0, 1], [0, 1], [1, 0], [0, 1], [1, 0]])[:, None, :]
    full = np.full_like(level, peak)
    power = share * np.array([0 * level, full, full, level, level])
    share_0 = np.broadcast_to(share[..., 0], power.shape[:2])
    return _best(power, oma_rates(gains, power, share), share_0, terms)


def _water_levels(gains: Real, terms: PlainTerms) -> Real:
    _, w0, w1, price, _ = terms
    level = np.array([w0, w1]) / price - 1 / np.maximum(gains, _NO_GAIN)
    return np.where(gains > _NO_GAIN, level, 0.0)


def _best(power: Real, rate: Real, share_0: Real, terms: PlainTerms) -> Real:
    """Return the table of the best candidates, which lie along the first axis."""
    _, w0, w1, price, _ = terms
    value = w0 * rate[..., 0] + w1 * rate[..., 1] - price / np.log(2) * power.sum(axis=-1)
    best = value.argmax(axis=0), np.arange(value.shape[1])
    table = np.empty((value.shape[1], tables.COLUMNS))
    table[:, tables.VALUE], table[:, tables.SHARE_0] = value[best], share_0[best]
    table[:, tables.POWERS], table[:, tables.RATES] = power[best], rate[best]
    return table
