"""What is asked of one channel realisation, and what is planned and decided for it."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from irsctl.model.channel import Patterns, Real
from irsctl.model.rates import Order, codeword_sinr, least_sinr

Scheme = Literal["noma", "tdma", "fdma"]
SurfaceState = Literal["confirmed", "unknown"]
PerUser = tuple[float, ...]
Users = tuple[int, ...]
Rows = tuple[int | None, ...]
# Keeps the power limits true however a reader rounds when adding the powers up.
ROUNDING_MARGIN = 1.0 - 1e-12


class Radio(NamedTuple):
    """What the transmitter and the receivers can do. By default, all that the paper assumes.

    Attributes:
        mcs: rising rows of the least SINR in dB and bit/s/Hz; none for Shannon's rates.
        residual: the share of a cancelled signal's power that stays as noise.
        slot_peak_w: the limit on power / share under TDMA.
        drop: a state that stands alone serves as many users in full as fit, and no others.
        one_order: under NOMA, a whole band has one decoding order.
    """

    mcs: tuple[tuple[float, float], ...] = ()
    residual: float = 0.0
    slot_peak_w: float = math.inf
    drop: bool = False
    one_order: bool = False

    def rows_of(self, rate: PerUser, share: PerUser) -> Rows:
        """Return the rows that give these rates in these shares."""
        rows: list[int | None] = []
        for whole, part in zip(rate, share, strict=True):
            row, least = 0, whole * (1 - 1e-9)
            while self.mcs[row][1] * part < least:
                row += 1
            rows.append(row if whole else None)
        return tuple(rows)

    def rates_at(self, sinr: Real) -> Real:
        """Return the bit/s/Hz that can be sent at these SINRs, which are not in dB."""
        if not self.mcs:
            return np.asarray(np.log1p(sinr) / math.log(2))
        least_db, rates = np.array([(-np.inf, 0.0), *self.mcs]).T
        return np.asarray(rates[np.searchsorted(10 ** (least_db / 10), sinr, "right") - 1])


class Objective(NamedTuple):
    """What a solver maximises in one state, with a total power of at most `peak_w` watts.

    With a `price` above 0, in nats per watt, that is sum_k weights_k R_k - price * power. With none
    the state stands alone: it spends `peak_w`, and gives `min_rates`, in bit/s/Hz, or else as large
    a share of them all as it can. What is left raises the weighted sum or, with `max_min`, the
    lowest R_k / weights_k. With `tdma`, users take turns at a wide band as a whole.
    """

    noma: bool
    weights: PerUser
    price: float
    peak_w: float
    min_rates: PerUser = ()
    max_min: bool = False
    tdma: bool = False
    radio: Radio = Radio()

    def each_alone(self) -> list["Objective"]:
        """Return what each user's pattern is for, in a TDMA slot of its own."""
        alone = self._replace(min_rates=(), max_min=False, tdma=True)
        return [alone._replace(weights=(weight,)) for weight in self.weights]


class Subcarriers(NamedTuple):
    """Shapes (..., K, F), and for `order` (..., F, K).

    Attributes:
        gain: |e|^2 over the whole band's noise, per watt.
        share: of the time.
        rate: each subcarrier's own, in bit/s/Hz.
        order: the users in decoding order; None under TDMA and FDMA.
    """

    gain: Real
    power_w: Real
    share: Real
    rate: Real
    order: Order | None

    def of_state(self, state: int) -> "Subcarriers":
        gain, power_w, share, rate, order = self
        order = None if order is None else order[state]
        return Subcarriers(gain[state], power_w[state], share[state], rate[state], order)

    def with_rates(self, radio: Radio) -> "Subcarriers":
        """Work `rate` out from the rest."""
        gain, power_w, share, _, order = self
        density = power_w.mT * gain.shape[-1]
        sinr = least_sinr(gain.mT, density, share.mT, order, radio.residual).mT
        return self._replace(rate=np.ascontiguousarray(share * radio.rates_at(sinr)))

    def codeword_sinr(self, residual: float) -> Real:
        """Return each user's flat SINR of equal rate, (..., K), if the band has one order."""
        order = None if self.order is None else self.order[..., 0, :]
        return codeword_sinr(self.gain, self.power_w, self.share, order, residual)


class Allocation(NamedTuple):
    """What given patterns are worth on one state, with the best powers. Named as in `Decision`.

    Attributes:
        value: the objective, in nats.
        gain: |e|^2 over the noise, per watt; over a wide band, its mean.
    """

    value: float
    power_w: PerUser
    share: PerUser
    rate: PerUser
    gain: PerUser
    gain_db: PerUser
    sic_order: Users | None
    subcarriers: Subcarriers | None
    sinr_db: PerUser
    mcs: Rows | None


class Slot(NamedTuple):
    """A stretch in which the surface holds one pattern, shape (N,), for one user or for all."""

    pattern: Patterns
    share: float
    user: int | None


class Plan(NamedTuple):
    """Patterns, shape (1, N) or one for each user, and the powers that go with them.

    Attributes:
        search_steps: the step at which the time budget ended the search; 0 if it did not.
    """

    patterns: Patterns
    allocation: Allocation
    search_steps: int = 0
    solver_failed: bool = False
    safe_rate: PerUser | None = None

    def slots(self) -> list[Slot]:
        """Return what the surface must show, in turn. There is at least one.

        Time that the shares leave idle comes last, under the last slot's pattern.
        """
        patterns = self.patterns
        if len(patterns) == 1:
            return [Slot(patterns[0], 1.0, None)]
        shares = enumerate(self.allocation.share)
        slots = [Slot(patterns[user], share, user) for user, share in shares if share > 0]
        return slots or [Slot(patterns[0], 1.0, None)]

    def decision(self, seq: int, scheme: Scheme, surface: SurfaceState | None) -> "Decision":
        _, power_w, share, rate, _, gain_db, order, band, sinr_db, mcs = self.allocation
        decision = Decision(
            seq=seq,
            scheme=scheme,
            patterns=self.patterns,
            power_w=power_w,
            share=share,
            sic_user=order[-1] if order else None,
            rate=rate,
            surface=surface,
            solver_failed=self.solver_failed,
            sic_order=order,
            gain_db=gain_db,
            safe_rate=self.safe_rate,
            sinr_db=sinr_db,
            mcs=mcs,
        )
        if band is not None:
            decision.subcarrier_power_w, decision.subcarrier_share = band.power_w, band.share
            decision.subcarrier_rate, decision.subcarrier_sic_order = band.rate, band.order
        return decision

    def without(self, users: Users) -> "Plan":
        """Return what was applied if these users' slots were not shown.

        They got no rate that we can vouch for. Their power was sent all the same.
        """
        rate = tuple(0.0 if k in users else r for k, r in enumerate(self.allocation.rate))
        return self._replace(allocation=self.allocation._replace(rate=rate))


@dataclass(slots=True, kw_only=True, eq=False)
class Decision:
    """Patterns, powers and the rates that they give on one state's CSI, for K users.

    Attributes:
        seq: the number of the state.
        scheme: the multiple-access scheme.
        patterns: state indices, shape (1, N); under dynamic TDMA (K, N), one per user.
        power_w: mean power over the state, per user, in watts.
        share: fraction of the time or band, per user; all 1 under NOMA.
        sic_user: the user that cancels all others' signals; None under TDMA and FDMA.
        rate: per user, in bit/s/Hz.
        surface: whether the surface acknowledged the patterns; None without a daemon.
        solver_failed: the convex solver gave no answer, so these are the previous patterns.
        sic_order: under NOMA, the users in the order in which their signals are decoded.
        gain_db: per user, |e|^2 under its pattern. None only from a daemon that does not send it.
        safe_rate: with `system.outage`, what the real channel falls short of no more often.
        subcarrier_power_w, subcarrier_share: with F > 1 subcarriers, shape (K, F). `power_w` is
            the sum of the one, and `share` and `rate` are means over the band.
        subcarrier_sic_order: with F > 1 under NOMA, shape (F, K). `sic_order` is then None,
            unless a rate table or `system.outage` gives the whole band one order.
        sinr_db: per user, the least SINR at which anyone must decode its signal; over a band, the
            flat one of equal rate. None only from a daemon that does not send it.
        mcs: with `system.mcs`, per user, the row to send with, or None if it is sent nothing.
        subcarrier_rate: with F > 1, each subcarrier's own bit/s/Hz, shape (K, F).
    """

    seq: int
    scheme: Scheme
    patterns: Patterns
    power_w: PerUser
    share: PerUser
    sic_user: int | None
    rate: PerUser
    surface: SurfaceState | None = None
    solver_failed: bool = False
    sic_order: Users | None = None
    gain_db: PerUser | None = None
    safe_rate: PerUser | None = None
    subcarrier_power_w: Real | None = None
    subcarrier_share: Real | None = None
    subcarrier_sic_order: Order | None = None
    sinr_db: PerUser | None = None
    mcs: Rows | None = None
    subcarrier_rate: Real | None = None


def source_of(block: int, block_states: int) -> slice:
    """Return the states that a one-time block's pattern comes from: those of the block before.

    The first block has only its own first state to go by.
    """
    return slice((block - 1) * block_states, block * block_states) if block else slice(0, 1)


def share_of_minimums(rate: PerUser, min_rates: PerUser) -> float:
    """Return how much of all the minimum rates is given, from 0 to 1."""
    share = min([1.0, *(r / least for r, least in zip(rate, min_rates, strict=True) if least)])
    return 1.0 if share >= 1 - 1e-6 else share


def share_of_the_served(rate: PerUser, min_rates: PerUser) -> float:
    """As `share_of_minimums`, for the users who get any rate."""
    owed = tuple(least if r else 0.0 for r, least in zip(rate, min_rates, strict=True))
    return share_of_minimums(rate, owed)


def left_out(rate: PerUser, min_rates: PerUser, *, max_min: bool) -> tuple[bool, ...]:
    """Return, per user, whether a state that stands alone owed it a rate and gave it none."""
    return tuple(not r and (max_min or least > 0) for r, least in zip(rate, min_rates, strict=True))
