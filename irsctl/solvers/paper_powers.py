"""The paper's power rules: list the candidates, and take the one of the highest value."""

import numpy as np

from irsctl.model.channel import Real
from irsctl.model.plan import Objective
from irsctl.model.rates import noma_rates, oma_rates, sic_order
from irsctl.solvers import allocation as tables

_NO_GAIN = 1e-250


def paper_rule(gains: Real, objective: Objective) -> Real:
    """A `PowerRule`: Proposition 1, or the five candidates and the shared state that they miss."""
    if not objective.price:  # the paper has no rule for a state that stands alone
        return tables.allocation_table(gains, objective)
    if objective.noma:
        return proposition_1(gains, objective)
    table = five_candidates(gains, objective)
    at_peak = np.flatnonzero(_water_levels(gains, objective).max(axis=1) > objective.peak_w)
    exact = tables.allocation_table(gains[at_peak], objective)
    shared = exact[:, tables.POWERS].min(axis=1) > 0
    table[at_peak[shared]] = exact[shared]
    return table


def proposition_1(gains: Real, objective: Objective) -> Real:
    """Return the allocation table under NOMA, for gains per watt of shape (M, 2)."""
    (w0, w1), peak = objective.weights, objective.peak_w
    order = sic_order(gains)
    swap = order[:, 1:] == 1
    level = _water_levels(gains, objective)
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
    return _best(power, noma_rates(gains, power, order), np.ones(power.shape), objective)


def five_candidates(gains: Real, objective: Objective) -> Real:
    """Return the allocation table under OMA by the paper's rule, which never shares a state."""
    peak = objective.peak_w
    level = _water_levels(gains, objective).clip(0, peak)
    share = np.array([[0.0, 1], [0, 1], [1, 0], [0, 1], [1, 0]])[:, None, :]
    full = np.full_like(level, peak)
    power = share * np.array([0 * level, full, full, level, level])
    shares = np.broadcast_to(share, power.shape)
    return _best(power, oma_rates(gains, power, share), shares, objective)


def _water_levels(gains: Real, objective: Objective) -> Real:
    level = np.array(objective.weights) / objective.price - 1 / np.maximum(gains, _NO_GAIN)
    return np.where(gains > _NO_GAIN, level, 0.0)


def _best(power: Real, rate: Real, share: Real, objective: Objective) -> Real:
    """Return the table of the best candidates, which lie along the first axis."""
    (w0, w1), price = objective.weights, objective.price
    value = w0 * rate[..., 0] + w1 * rate[..., 1] - price / np.log(2) * power.sum(axis=-1)
    best = value.argmax(axis=0), np.arange(value.shape[1])
    table = np.empty((value.shape[1], 1 + 3 * power.shape[-1]))
    table[:, tables.VALUE], table[:, tables.SHARES] = value[best], share[best]
    table[:, tables.POWERS], table[:, tables.RATES] = power[best], rate[best]
    return table
