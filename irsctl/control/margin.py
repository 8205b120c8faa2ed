"""The rate that is safe to send at: a margin on each user's gain, learnt from later CSI.

Shannon's rates are lowered once the powers are chosen. A table's rows are chosen for lower gains.
"""

import bisect
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from irsctl.model.channel import LONGEST_DELAY_NS, Channel, Complex, Csi, Real
from irsctl.model.plan import Allocation, PerUser, Plan, Radio, Subcarriers
from irsctl.model.rates import band_rates, decibels, least_sinr
from irsctl.model.response import combined

_LEAST_KEPT, _OUTAGES_KEPT = 500, 50
_MOST_WAITING = 4096
_FIRST_STEP_DB, _LEAST_STEP_DB, _MOST_BACKOFF_DB = 3.0, 0.3, 40.0
_AIM, _LONG_IDLE = 0.9, 200
_LONG_GAP = 2.5  # times the usual one; the CSI around it says little of the time within


class _Waiting(NamedTuple):
    """A plan, the time of its CSI, and the time for which its rates must hold."""

    plan: Plan
    measured_ns: int
    due_ns: int


class _Shortfalls:
    """By how much a user's amplitude lately fell short, and the margin that covers enough of it."""

    def __init__(self, outage: float) -> None:
        self._outage, self._most = outage, max(_LEAST_KEPT, round(_OUTAGES_KEPT / outage))
        self._in_turn: deque[tuple[float, float]] = deque()
        self._by_size: list[float] = []
        self._planned: list[float] = []
        self.margin = math.inf

    def add(self, shortfall: float, planned: float) -> None:
        self._in_turn.append((shortfall, planned))
        bisect.insort(self._by_size, shortfall)
        bisect.insort(self._planned, planned)
        if len(self._in_turn) > self._most:
            shortfall, planned = self._in_turn.popleft()
            del self._by_size[bisect.bisect_left(self._by_size, shortfall)]
            del self._planned[bisect.bisect_left(self._planned, planned)]
        # The next one is as likely to take any of the places among them, or the one above them.
        # Decisions that a margin leaves no rate cannot fail, so without them it must widen again.
        beyond, before = math.floor(self._outage * (len(self._planned) + 1)), math.inf
        while 0 < beyond < before:
            self.margin, before = max(self._by_size[-beyond], 0.0), beyond
            sent = len(self._planned) - bisect.bisect(self._planned, self.margin)
            beyond = max(math.floor(self._outage * (sent + 1)), 1)


class _Backoff:
    """The dB by which a user's gain is lowered before its row is chosen.

    As in a modem's outer loop, a failure raises it and a success lowers it, by steps that balance
    at just under the outage.
    """

    def __init__(self, outage: float) -> None:
        self._odds, self._unseen = _AIM * outage / (1 - _AIM * outage), math.ceil(1 / outage)
        self._failures = self._idle = 0
        self.db = 0.0

    @property
    def is_learnt(self) -> bool:
        return self._unseen <= 0

    def add(self, got_through: bool | None) -> None:
        """None is for a decision that sent the user nothing, perhaps because of this backoff."""
        self._idle = self._idle + 1 if got_through is None else 0
        self._unseen -= got_through is not None
        step_db = max(_FIRST_STEP_DB / (1 + self._failures), _LEAST_STEP_DB)
        if got_through or self._idle > _LONG_IDLE:
            self.db = max(self.db - step_db * self._odds, 0.0)
        elif got_through is not None:
            self.db, self._failures = min(self.db + step_db, _MOST_BACKOFF_DB), self._failures + 1


class RateMargin:
    """Until it has seen 1 / `outage` of a user's decisions through, that user's safe rate is 0.

    Over a wide band, one code spans the subcarriers, so the margin is a share of the rate itself.

    Args:
        reflection: u per phase state, shape (M,).
    """

    def __init__(
        self, outage: float, users: int, noise_w: float, reflection: Complex, radio: Radio
    ) -> None:
        self._radio = radio
        self._users = [_Shortfalls(outage) for _ in range(users)]
        self._backoffs = [_Backoff(outage) for _ in range(users)]
        self._reflection, self._per_watt = reflection, noise_w**-0.5
        self._waiting: deque[_Waiting] = deque(maxlen=_MOST_WAITING)
        self._last: Csi | None = None
        self._last_ns, self._usual_gap_ns = 0, 0.0

    def cautious(self, gains: Csi) -> Csi:
        """Return the gains, shape (K, [F,] 1 + N), to plan for."""
        if not self._radio.mcs:
            return gains
        factors = np.array([10 ** (-backoff.db / 20) for backoff in self._backoffs])
        return np.asarray(gains * factors.reshape(-1, *[1] * (gains.ndim - 1)))

    def secured(self, plan: Plan) -> Plan:
        """Return a plan for `cautious` gains with its safe rates, and stated for the true ones."""
        allocation = plan.allocation
        if not self._radio.mcs:
            return Plan(*plan[:4], self._safe_rate(allocation))
        backoff_db = np.array([backoff.db for backoff in self._backoffs])
        planned = allocation.subcarriers.gain if allocation.subcarriers else allocation.gain
        sinr = self._sinr(allocation, (np.transpose(planned) * 10 ** (backoff_db / 10)).T)
        allocation = allocation._replace(
            gain_db=tuple((allocation.gain_db + backoff_db).tolist()),
            sinr_db=tuple(decibels(sinr).tolist()),
        )
        rates = zip(allocation.rate, self._backoffs, strict=True)
        safe_rate = tuple(rate * backoff.is_learnt for rate, backoff in rates)
        return plan._replace(allocation=allocation, safe_rate=safe_rate)

    def _sinr(self, allocation: Allocation, gains: Real) -> Real:
        """Return the least SINR, (K,), at which each codeword is heard under gains (K, [F])."""
        if allocation.subcarriers is not None:
            return allocation.subcarriers._replace(gain=gains).codeword_sinr(self._radio.residual)
        order = None if allocation.sic_order is None else np.array(allocation.sic_order, np.int8)
        sent = np.array(allocation.power_w), np.array(allocation.share)
        return least_sinr(gains, *sent, order, self._radio.residual)

    def _safe_rate(self, allocation: Allocation) -> PerUser:
        """Return bit/s/Hz for the same powers, if each amplitude is less by its margin."""
        _, power_w, share, rate, gain, _, order, band, _, _ = allocation
        if band is not None:
            margins = (min(user.margin, 1.0) for user in self._users)
            return tuple(r * (1 - margin) for r, margin in zip(rate, margins, strict=True))
        safe, later_w, total_w = [0.0] * len(rate), 0.0, sum(power_w)
        for user in reversed(order or range(len(rate))):
            if rate[user] > 0 and (left := math.sqrt(gain[user]) - self._users[user].margin) > 0:
                others_w = later_w + self._radio.residual * max(
                    total_w - later_w - power_w[user], 0
                )
                sinr = power_w[user] / (share[user] / left / left + others_w or math.inf)
                safe[user] = min(share[user] * math.log2(1 + sinr), rate[user])
            if order:
                later_w += power_w[user]
        return tuple(safe)

    def review(self, channel: Channel, plan: Plan, in_force_ns: int) -> None:
        """Hold the plans that are now due against this channel's CSI, and let its own wait."""
        sent, now_ns = channel.gains if channel.sent is None else channel.sent, channel.time_ns
        waiting, gap_ns = self._waiting, now_ns - self._last_ns
        if self._last is None or gap_ns < 0:
            waiting.clear()
        else:
            is_long = gap_ns > _LONG_GAP * self._usual_gap_ns > 0
            usual_ns = self._usual_gap_ns or gap_ns
            self._usual_gap_ns = usual_ns + (min(gap_ns, 4 * usual_ns) - usual_ns) / 8
            while waiting and waiting[0].due_ns <= now_ns:
                old, measured_ns, due_ns = waiting.popleft()
                if is_long:
                    continue
                # Its own CSI would flatter a pattern, which was fitted to the errors in that too.
                back = (now_ns - due_ns) / gap_ns if measured_ns < self._last_ns < now_ns else 0.0
                self._score(old, (sent, 1 - min(back, 1.0)), (self._last, min(back, 1.0)))
        delay_ns = in_force_ns - now_ns if in_force_ns - now_ns <= LONGEST_DELAY_NS else 0
        kept = plan._replace(patterns=plan.patterns.copy())  # the caller may change a decision's
        waiting.append(_Waiting(kept, now_ns, now_ns + max(channel.ahead_ns, delay_ns)))
        self._last, self._last_ns = sent, now_ns

    def _score(self, plan: Plan, *around: tuple[Csi, float]) -> None:
        """`around` is the CSI on each side of the plan's time, and how much it counts."""
        _, power_w, _, _, gain, _, order, band, _, _ = plan.allocation
        reflections = self._reflection[plan.patterns]
        found: Real = np.zeros(around[0][0].shape[:-1])
        reflections = reflections if band is None else reflections[:, None]
        with np.errstate(all="ignore"):
            for csi, part in around:
                if part:
                    found += part * np.abs(combined(csi, reflections))
            if self._radio.mcs:
                return self._score_rows(plan.allocation, (found * self._per_watt) ** 2)
            if band is not None:
                return self._score_band(plan.allocation, band, (found * self._per_watt) ** 2)
        amplitudes, weakest = found.tolist(), math.inf
        for user in reversed(order or range(len(gain))):
            if power_w[user] > 0:
                # Under NOMA every later user must decode this one's signal too.
                weakest = min(weakest, amplitudes[user]) if order else amplitudes[user]
                if math.isfinite(shortfall := math.sqrt(gain[user]) - weakest * self._per_watt):
                    self._users[user].add(shortfall, math.sqrt(gain[user]))

    def _score_rows(self, allocation: Allocation, gains: Real) -> None:
        heard_db = decibels(self._sinr(allocation, gains)).tolist()
        for backoff, row, db in zip(self._backoffs, allocation.mcs or (), heard_db, strict=True):
            backoff.add(None if row is None else db >= self._radio.mcs[row][0])

    def _score_band(self, allocation: Allocation, band: Subcarriers, gains: Real) -> None:
        stated, order = allocation.rate, band.order
        if allocation.sic_order is not None:
            carried = self._radio.rates_at(self._sinr(allocation, gains)).tolist()
        else:
            if order is not None:  # only in a recording of version 3 or earlier
                backwards = np.take_along_axis(gains.T, order[:, ::-1], axis=1)
                weakest = np.minimum.accumulate(backwards, axis=1)
                np.put_along_axis(gains.T, order[:, ::-1], weakest, axis=1)
            carried = band_rates(gains, band.power_w, band.share, order).tolist()
        for user, rate, found in zip(self._users, stated, carried, strict=True):
            if rate > 0 and math.isfinite(found):
                user.add(1 - found / rate, 1.0)
