"""What is decided for a channel, and the rates that it gives."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Patterns, Real

Scheme = Literal["noma", "tdma", "fdma"]
SurfaceState = Literal["confirmed", "unknown"]
PerUser = tuple[float, ...]


@dataclass(slots=True, kw_only=True, eq=False)
class Decision:
    """Patterns, powers and the rates that they give on one state's CSI.

    Attributes:
        seq: the number of the state.
        scheme: the multiple-access scheme.
        patterns: state indices, shape (1, N); under dynamic TDMA (2, N), one per user.
        power_w: mean power over the state, per user, in watts.
        share: fraction of the time or band, per user; (1, 1) under NOMA.
        sic_user: the user that cancels the other's signal; None under TDMA and FDMA.
        rate: per user, in bit/s/Hz.
        surface: whether the surface acknowledged the patterns; None without a daemon.
        solver_failed: the convex solver gave no answer, so these are the previous patterns.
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


def power_gains(csi: Complex, reflections: Complex) -> Real:
    """Return |e_k|^2, shape (..., 2), for states (..., 2, 1 + N) and u (..., 1 or 2, N)."""
    combined = csi[..., 0] + np.einsum("...n,...n->...", csi[..., 1:], reflections)
    return np.asarray(combined.real**2 + combined.imag**2)


def cancelling_user(gains: Real) -> NDArray[np.int8]:
    """Return the user that cancels under NOMA: the stronger, and user 0 on a tie."""
    return np.asarray(gains[..., 1] > gains[..., 0], np.int8)


def noma_rates(gains: Real, power_w: Real, canceller: NDArray[np.int8] | int) -> Real:
    """Return bit/s/Hz, shape (..., 2), from gains per watt and powers of that shape."""
    interfered = np.asarray(canceller)[..., None] != np.arange(2)
    sinr = gains * power_w / (1 + interfered * gains * power_w[..., ::-1])
    return np.asarray(np.log1p(sinr) / np.log(2))


def oma_rates(gains: Real, power_w: Real, share: Real) -> Real:
    """Return bit/s/Hz, shape (..., 2), from gains per watt, powers and shares of that shape."""
    return np.asarray(share * np.log1p(gains * power_w / np.maximum(share, 1e-30)) / np.log(2))


def pareto_front(gains: Real) -> NDArray[np.int64]:
    """Return the rows of `gains`, shape (M, 2), that no other row beats for both users."""
    g0, g1 = gains.T
    pivot = gains[np.argmax(g0 / max(g0.max(), 1e-300) * g1)]  # rules most out without a sort
    rows = np.flatnonzero((g0 >= pivot[0]) | (g1 >= pivot[1]))
    rows = rows[np.lexsort((-g1[rows], -g0[rows]))]
    best_before = np.concatenate(([-1.0], np.maximum.accumulate(g1[rows])[:-1]))
    return np.asarray(rows[g1[rows] > best_before])
