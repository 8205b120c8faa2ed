"""What is asked of one channel realisation, and what is planned and decided for it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from irsctl.model.channel import Patterns, Real
from irsctl.model.rates import Order, sic_order

Scheme = Literal["noma", "tdma", "fdma"]
SurfaceState = Literal["confirmed", "unknown"]
PerUser = tuple[float, ...]
Users = tuple[int, ...]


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

    def each_alone(self) -> list["Objective"]:
        """Return what each user's pattern is for, in a TDMA slot of its own."""
        alone = self._replace(min_rates=(), max_min=False, tdma=True)
        return [alone._replace(weights=(weight,)) for weight in self.weights]


class Subcarriers(NamedTuple):
    """Shapes (K, F): |e|^2 over the whole band's noise, per watt; watts; and shares of the time."""

    gain: Real
    power_w: Real
    share: Real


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
    subcarriers: Subcarriers | None = None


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
        """Return what the surface must show, in turn. There is at least one."""
        patterns = self.patterns
        if len(patterns) == 1:
            return [Slot(patterns[0], 1.0, None)]
        shares = enumerate(self.allocation.share)
        return [Slot(patterns[user], share, user) for user, share in shares if share > 0]

    def decision(self, seq: int, scheme: Scheme, surface: SurfaceState | None) -> "Decision":
        _, power_w, share, rate, _, gain_db, order, band = self.allocation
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
        )
        if band is not None:
            decision.subcarrier_power_w, decision.subcarrier_share = band.power_w, band.share
            if scheme == "noma":
                decision.subcarrier_sic_order = np.ascontiguousarray(sic_order(band.gain.T))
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
        subcarrier_sic_order: with F > 1 under NOMA, shape (F, K), in place of `sic_order`.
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


def source_of(block: int, block_states: int) -> slice:
    """Return the states that a one-time block's pattern comes from: those of the block before.

    The first block has only its own first state to go by.
    """
    return slice((block - 1) * block_states, block * block_states) if block else slice(0, 1)


def share_of_minimums(rate: PerUser, min_rates: PerUser) -> float:
    """Return how much of all the minimum rates is given, from 0 to 1."""
    return min([1.0, *(r / least for r, least in zip(rate, min_rates, strict=True) if least)])
