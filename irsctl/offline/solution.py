"""What `solve` returns: from a design to what each state is sent, and what to warn of."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.config import Config
from irsctl.config.advice import LEAST_SHARE, advice_on, slot_over_peak, slots_may_pass_the_peak
from irsctl.model.channel import Patterns, Real
from irsctl.model.plan import PerUser, Radio, Subcarriers
from irsctl.model.rates import Order, decibels, least_sinr, sic_order
from irsctl.offline.coupled import MOST_GROUPS
from irsctl.offline.design import Design, StopReason
from irsctl.offline.dual import band_table, blend, blend_band
from irsctl.offline.problem import Goal
from irsctl.solvers.allocation import (
    POWERS,
    RATES,
    SHARES,
    PowerRule,
    allocation_table,
    band_tables,
)
from irsctl.solvers.paper_powers import paper_rule
from irsctl.text import counted


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A decision for each of S states, as in a `Decision`, and how they were found.

    Attributes:
        patterns: state indices, shape (S, 1, N); under dynamic TDMA (S, K, N).
        power_w: watts, shape (S, K).
        share: fraction of the time or band, shape (S, K); ones under NOMA.
        rate: bit/s/Hz, shape (S, K).
        sic_user: the user that cancels all others, shape (S,); -1 if there is no one order.
        sic_order: the users in decoding order, shape (S, K); likewise.
        gain_db: |e|^2 under each user's pattern, shape (S, K).
        sinr_db: the least SINR at which anyone must decode each user's signal, shape (S, K).
        mcs: with `system.mcs`, the row to send with, or -1 for none; shape (S, K).
        subcarrier_power_w, subcarrier_share, subcarrier_rate: with F > 1, shape (S, K, F).
        subcarrier_sic_order: with F > 1 under NOMA, shape (S, F, K).
        power_price: the multiplier lambda of the average power, in bit/s/Hz per watt.
        rate_weights: per user, its priority plus the multiplier of its minimum rate; under max-min,
            the multiplier of its rate. Both are NaN under per-state constraints.
        trace: the mean sum rate after each iteration; NaN while the minimum rates were not met.
        stop_reason: "converged", "no improvement" or "iteration limit".
        discarded_solves: convex solves that failed or were inaccurate, and so were not used.
        min_rate_scale: under per-state constraints, the least share of its minimum that any user
            gets, from 0 to 1, shape (S,).
        left_out: under per-state constraints, who is owed a rate and gets none, shape (S, K).
    """

    patterns: Patterns
    power_w: Real
    share: Real
    rate: Real
    sic_user: NDArray[np.int8]
    power_price: float
    rate_weights: PerUser
    trace: Real
    stop_reason: StopReason
    discarded_solves: int
    sic_order: NDArray[np.int8] = field(default_factory=lambda: np.empty((0, 0), np.int8))
    gain_db: Real = field(default_factory=lambda: np.empty((0, 0)))
    subcarrier_power_w: Real | None = None
    subcarrier_share: Real | None = None
    subcarrier_sic_order: NDArray[np.int8] | None = None
    min_rate_scale: Real | None = None
    left_out: NDArray[np.bool_] | None = None
    sinr_db: Real = field(default_factory=lambda: np.empty((0, 0)))
    mcs: NDArray[np.int16] | None = None
    subcarrier_rate: Real | None = None


def caveats(solution: Solution, config: Config, *, coupled: bool = False) -> list[str]:
    """Return what the user of a solution must be warned of."""
    found = [str(advice) for advice in advice_on(config, "solve")]
    if slots_may_pass_the_peak(config.system):
        power_w, share = solution.power_w.ravel(), solution.share.ravel()
        worst = (power_w / np.where(share > LEAST_SHARE, share, np.inf)).argmax()
        if advice := slot_over_peak((power_w[worst],), (share[worst],), config.system.peak_power_w):
            found.append(str(advice))
    if coupled and config.surface.group_count > MOST_GROUPS:
        found.append(f"with over {MOST_GROUPS} groups, only the rates allow for coupling")
    if count := solution.discarded_solves:
        found.append(f"{count} convex solves failed or were inaccurate; they were not used")
    if solution.left_out is None:
        return found
    total, min_rates = counted(len(solution.rate), "state"), np.array(config.system.min_rates)
    if count := short_states(np.where(solution.left_out, min_rates, solution.rate), min_rates):
        whose = "those of the users served" if solution.left_out.any() else "all"
        problem = f"{count} of {total} cannot carry the minimum rates"
        found.append(f"{problem}; there, {whose} are scaled down alike")
    for user, count in enumerate(solution.left_out.sum(axis=0).tolist()):
        if count:
            problem = f"{count} of {total} cannot carry user {user}"
            found.append(f"{problem}; there, it is left out and gets no rate")
    return found


def _shortfalls(rates: Real, goal: Goal) -> dict[str, Any]:
    """As `share_of_minimums` and `left_out`, for what may be millions of states, (S, K)."""
    owed = goal.min_rates > 0
    scale = (rates[:, owed] / goal.min_rates[owed]).min(axis=1, initial=1.0)
    return {
        "min_rate_scale": np.where(scale >= 1 - 1e-6, 1.0, scale),
        "left_out": (rates == 0) & (owed | goal.max_min),
    }


def short_states(rates: Real, min_rates: Real) -> int:
    return int((rates < min_rates * (1 - 1e-6)).any(axis=1).sum())


def power_rule(config: Config) -> PowerRule:
    return paper_rule if config.system.solver == "srocr" else allocation_table


def solution_of(design: Design, goal: Goal, config: Config) -> Solution:
    table, band = _allocations(design, goal, config)
    gains = design.gains.mean(axis=2) if band else design.gains
    grouping = config.surface.grouping()
    patterns = design.patterns if grouping is None else grouping.expand(design.patterns)
    order = sic_order(gains) if goal.noma and band is None else None
    if band is not None and band.order is not None and goal.radio.one_order:
        order = band.order[:, 0].copy()
    sinr_db, mcs = _signals(gains, table, band, order, goal.radio)
    order = np.full(gains.shape, -1, np.int8) if order is None else order
    with np.errstate(divide="ignore"):
        gain_db = 10 * (np.log10(gains) + math.log10(config.system.noise_w))
    return Solution(
        patterns=np.ascontiguousarray(patterns),
        power_w=table[:, POWERS].copy(),
        share=table[:, SHARES].copy(),
        rate=table[:, RATES].copy(),
        sic_user=order[:, -1].copy(),
        power_price=design.dual.objective.price / math.log(2),
        rate_weights=design.dual.objective.weights,
        trace=np.array([step.sum_rate if step.reach == 1 else np.nan for step in design.trace]),
        stop_reason=design.stop_reason,
        discarded_solves=design.discarded_solves,
        sic_order=order,
        gain_db=gain_db,
        sinr_db=sinr_db,
        mcs=mcs,
        subcarrier_power_w=band.power_w if band else None,
        subcarrier_share=band.share if band else None,
        subcarrier_rate=band.rate if band else None,
        subcarrier_sic_order=band.order if band else None,
        **(_shortfalls(table[:, RATES], goal) if config.system.constraints == "per-state" else {}),
    )


def _allocations(design: Design, goal: Goal, config: Config) -> tuple[Real, Subcarriers | None]:
    """Return what each state is sent, as a table and, over a band, for each subcarrier."""
    gains, objectives, picks = design.gains, [goal.per_state()], np.zeros(1, np.int64)
    if design.rounded:
        objectives, picks = design.rounded.objectives, design.rounded.picks
    elif config.system.constraints == "average" and gains.ndim == 2:
        return blend(gains, power_rule(config), goal, design.dual), None
    elif config.system.constraints == "average":
        power_w, share = blend_band(gains, goal, design.dual)
        order = sic_order(gains.mT).copy() if goal.noma else None
        band = Subcarriers(gains, power_w, share, share, order).with_rates(goal.radio)
        return band_table(gains, power_w, share, noma=goal.noma), band
    table, bands = np.empty((len(gains), 1 + 3 * gains.shape[1])), list[Any]()
    for pick in np.unique(picks):
        part = picks == pick if len(picks) > 1 else slice(None)
        if gains.ndim == 2:
            table[part] = allocation_table(gains[part], objectives[pick])
        else:
            table[part], found = band_tables(gains[part], objectives[pick])
            bands = bands or [
                a if a is None else np.empty((len(gains), *a.shape[1:]), a.dtype) for a in found
            ]
            for whole, own in zip(bands, found, strict=True):
                if whole is not None:
                    whole[part] = own
    return table, Subcarriers(*bands) if bands else None


def _signals(
    gains: Real, table: Real, band: Subcarriers | None, order: Order | None, radio: Radio
) -> tuple[Real, NDArray[np.int16] | None]:
    """Return `sinr_db` and `mcs`."""
    own_rate = table[:, RATES] / np.maximum(table[:, SHARES], 1e-300)
    if not radio.mcs:
        return decibels(np.expm1(own_rate * math.log(2))), None
    if band is None:
        sinr = least_sinr(gains, table[:, POWERS], table[:, SHARES], order, radio.residual)
    else:
        sinr = band.codeword_sinr(radio.residual)
    rows = np.searchsorted([0.0, *(rate for _, rate in radio.mcs)], own_rate * (1 - 1e-9)) - 1
    return decibels(sinr), rows.astype(np.int16)
