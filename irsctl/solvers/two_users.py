"""The best powers for two users at a price, in closed form: the paper's case, and the quickest.

It maximises w0 R0 + w1 R1 - price (p0 + p1) under a peak. Gains are |e_k|^2 / noise, per watt, and
rates are in nats. Under OMA no more than two users share a state, so more users build on this.
"""

import math
from typing import NamedTuple

from irsctl.solvers.compiler import helper

# Below this a channel carries nothing, and its inverse would near the end of the float range.
NO_GAIN = 1e-250


class Pair(NamedTuple):
    """An `Objective` with a price, for two users."""

    noma: bool
    w0: float
    w1: float
    price: float
    peak: float
    slot_peak: float  # on power / share, and no less than `peak`


class Split(NamedTuple):
    """Powers in watts, user 0's share under OMA, and the value's slope in each gain."""

    value: float
    p0: float
    p1: float
    share0: float
    slope0: float
    slope1: float


@helper
def water_level(gain: float, weight: float, price: float) -> float:
    return max(weight / price - 1.0 / gain, 0.0) if gain > NO_GAIN else 0.0


@helper
def surplus(gain: float, weight: float, price: float, power: float) -> float:
    return weight * math.log1p(gain * power) - price * power


@helper
def _noma(g0: float, g1: float, pair: Pair) -> Split:
    strong_is_0 = g0 >= g1
    gs, go = (g0, g1) if strong_is_0 else (g1, g0)
    ws, wo = (pair.w0, pair.w1) if strong_is_0 else (pair.w1, pair.w0)
    price = pair.price
    total = min(max(water_level(gs, ws, price), water_level(go, wo, price)), pair.peak)
    ps = total
    if wo > ws and go > NO_GAIN:
        ps = min(max((ws / go - wo / gs) / (wo - ws), 0.0), total)
    po = total - ps
    value = ws * math.log1p(gs * ps) - price * total
    slope_s = ws * ps / (1.0 + gs * ps)
    slope_o = 0.0
    if po > 0.0:
        interference = 1.0 + go * ps
        value += wo * math.log1p(go * po / interference)
        slope_o = wo * po / interference / (1.0 + go * total)
    if strong_is_0:
        return Split(value, ps, po, 1.0, slope_s, slope_o)
    return Split(value, po, ps, 1.0, slope_o, slope_s)


@helper
def _oma_at(g0: float, g1: float, pair: Pair, p0: float, p1: float, share0: float) -> Split:
    value = -pair.price * (p0 + p1)
    slope0 = slope1 = 0.0
    if p0 > 0.0:
        snr = g0 * p0 / share0
        value += pair.w0 * share0 * math.log1p(snr)
        slope0 = pair.w0 * p0 / (1.0 + snr)
    if p1 > 0.0:
        snr = g1 * p1 / (1.0 - share0)
        value += pair.w1 * (1.0 - share0) * math.log1p(snr)
        slope1 = pair.w1 * p1 / (1.0 + snr)
    return Split(value, p0, p1, share0, slope0, slope1)


@helper
def _lead_of_user_0(g0: float, g1: float, pair: Pair, price: float) -> tuple[float, float, float]:
    """Return by how much user 0 alone beats user 1 alone at a price, and both water levels."""
    level0 = min(water_level(g0, pair.w0, price), pair.slot_peak)
    level1 = min(water_level(g1, pair.w1, price), pair.slot_peak)
    lead = surplus(g0, pair.w0, price, level0) - surplus(g1, pair.w1, price, level1)
    return lead, level0, level1


@helper
def _oma_shared(g0: float, g1: float, pair: Pair) -> tuple[float, float]:
    """Return user 0's share and power when the users split the peak; (0, 0) if they should not.

    They mix at the price where they tie. The levels must lie on both sides of the peak, which
    confines that price between the users' marginal values at the peak.
    """
    marginal0 = pair.w0 / (1.0 / g0 + pair.peak)
    marginal1 = pair.w1 / (1.0 / g1 + pair.peak)
    low, high = max(min(marginal0, marginal1), pair.price), max(marginal0, marginal1)
    if low >= high or pair.slot_peak <= pair.peak:
        return 0.0, 0.0
    lead, level0, level1 = _lead_of_user_0(g0, g1, pair, low)
    if lead * _lead_of_user_0(g0, g1, pair, high)[0] >= 0.0:
        return 0.0, 0.0
    price, lead_at_low = low, lead
    for _ in range(60):  # Newton's method, falling back on bisection
        newton = price + lead / (level0 - level1)
        if abs(newton - price) <= 1e-10 * price:
            break
        price = newton if low < newton < high else 0.5 * (low + high)
        lead, level0, level1 = _lead_of_user_0(g0, g1, pair, price)
        if lead * lead_at_low > 0.0:
            low = price
        else:
            high = price
    share0 = (pair.peak - level1) / (level0 - level1)
    return share0, min(share0 * level0, pair.peak)


@helper
def _oma(g0: float, g1: float, pair: Pair) -> Split:
    w0, w1, price, peak = pair.w0, pair.w1, pair.price, pair.peak
    level0, level1 = water_level(g0, w0, price), water_level(g1, w1, price)
    best = _oma_at(g0, g1, pair, min(level0, peak), 0.0, 1.0)
    other = _oma_at(g0, g1, pair, 0.0, min(level1, peak), 0.0)
    if other.value > best.value or (other.value == best.value and w1 * g1 > w0 * g0):
        best = other
    # Sharing pays only if the peak binds and the weaker user has the larger weight.
    if max(level0, level1) > peak and min(level0, level1) > 0.0 and (g0 > g1) == (w0 < w1):
        share0, p0 = _oma_shared(g0, g1, pair)
        if 0.0 < share0 < 1.0:
            p1 = min(peak - p0, (1.0 - share0) * pair.slot_peak)
            shared = _oma_at(g0, g1, pair, p0, p1, share0)
            if shared.value > best.value:
                best = shared
    return best


@helper
def split(g0: float, g1: float, pair: Pair) -> Split:
    """Return the optimum. Under NOMA the stronger user cancels; user 0 on a tie."""
    return _noma(g0, g1, pair) if pair.noma else _oma(g0, g1, pair)
