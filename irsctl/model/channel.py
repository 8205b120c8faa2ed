"""Channels: their array types, and checks on the ones that users hand in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl.errors import BadInput
from irsctl.text import counted

MAX_USERS = 16
LONGEST_DELAY_NS = 10**10  # from CSI to its decision; a longer one comes of clocks that differ

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Patterns = NDArray[np.uint8]
# Shape (..., K, 1 + N), linear amplitude gains: index 0 is h_k, the rest are c_kn.
Csi = NDArray[np.complex64] | Complex


class Reading(NamedTuple):
    """The answer to a probe: each user's e, shape (K,), or |e| if a power was measured."""

    values: Complex
    time_ns: int = 0


class Measured(NamedTuple):
    """Patterns, shape (1 or K, N), that were chosen by trying them, and each user's |e|^2, (K,)."""

    patterns: Patterns
    gains: Real
    solver_failed: bool = False


class Channel(NamedTuple):
    """One channel realisation, as an estimator hands it to the controller.

    Attributes:
        gains: linear amplitude gains, shape (K, 1 + N).
        seq: its number.
        time_ns: Unix time of the measurement; 0 if unknown.
        measured: for a sounded channel, whose decision stands until the next round.
        sent, ahead_ns: for a predicted channel, the measured gains, and how much later it is for.
    """

    gains: Csi
    seq: int = 0
    time_ns: int = 0
    measured: Measured | None = None
    sent: Csi | None = None
    ahead_ns: int = 0


def wrong_users(found: int, users: int) -> str:
    return f"CSI for {counted(found, 'user')}, but system.users = {users}"


def join_csi(h: ArrayLike, cascaded: ArrayLike, users: int, elements: int) -> Complex:
    """Check h, shape (..., K), and cascaded, shape (..., K, N), and join them as `Csi`.

    One user's single state may be a number and a row. A matrix is always a state's users, so that
    CSI for several of them is never taken for several states.
    """
    direct, reflected = np.asarray(h, np.complex128), np.asarray(cascaded, np.complex128)
    if direct.shape != (users,) or reflected.shape != (users, elements):
        if users == 1:
            direct, reflected = np.atleast_1d(direct), np.atleast_2d(reflected)
        if direct.shape[-1:] != (users,):
            found = wrong_users(direct.shape[-1] if direct.ndim else 1, users)
            raise ValueError(f"h has shape {direct.shape}, whose last axis is users: {found}")
        if reflected.shape != (expected := (*direct.shape, elements)):
            raise ValueError(f"cascaded has shape {reflected.shape}; expected {expected}")
    csi = np.concatenate((direct[..., None], reflected), -1)
    if np.count_nonzero(np.isfinite(csi)) < csi.size:  # far quicker than `all`
        require_finite(csi)
    return csi


def require_finite(csi: Csi) -> None:
    """Raise ValueError, naming the first place, if a value is NaN or infinite."""
    finite = np.isfinite(csi)
    if not finite.all():
        *state, user, column = np.unravel_index(np.argmin(finite), csi.shape)
        name = f"h[{user}]" if column == 0 else f"cascaded[{user}][{column - 1}]"
        where = f" in state {state[0]}" if state else ""
        raise ValueError(f"{name}{where} is not finite")


MAX_COEFFICIENTS = 1 << 27  # 2 GiB once read
LARGEST_AMPLITUDE = float(np.finfo(np.float32).max)


def join_states(h: ArrayLike, cascaded: ArrayLike, users: int, elements: int) -> Complex:
    """Check h (S, K) and cascaded (S, K, N), and return a new array (S, K, 1 + N) of both."""
    direct, reflected = as_numbers("h", h), as_numbers("cascaded", cascaded)
    if users == 1 and direct.ndim < 2:  # the axis of users may be left out
        direct = direct.reshape(-1, 1)
    if users == 1 and reflected.ndim in (1, 2):
        reflected = np.atleast_2d(reflected)[:, None]
    check_shapes(direct.shape, reflected.shape, users, elements)
    check_values("h", direct)
    check_values("cascaded", reflected)
    csi = np.empty((len(direct), users, 1 + elements), np.complex128)
    csi[..., 0], csi[..., 1:] = direct, reflected
    return csi


def as_numbers(name: str, values: ArrayLike) -> NDArray[np.inexact]:
    if np.ma.is_masked(values):
        raise BadInput(f"{name} has masked values; expected a number in every place")
    try:
        array = np.asarray(values)
    except ValueError:
        raise BadInput(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "iufc":
        raise BadInput(f"{name} holds values of type {array.dtype}; expected numbers")
    return array if array.dtype.kind in "fc" else array.astype(np.float64)


def check_shapes(
    direct: tuple[int, ...], reflected: tuple[int, ...], users: int, elements: int
) -> None:
    if len(direct) != 2 or direct[1] != users or direct[0] == 0:
        other = len(direct) == 2 and direct[1] != users
        why = f": {wrong_users(direct[1], users)}" if other else ", with 1 or more states"
        raise BadInput(f"h has shape {direct}; expected (states, {users}){why}")
    if reflected != (*direct, elements):
        why = f"for the {direct[0]} states of h and surface.elements = {elements}"
        raise BadInput(f"cascaded has shape {reflected}; expected {(*direct, elements)}, {why}")
    check_state_count("h", direct[0], users, elements)


def check_state_count(name: str, states: int, users: int, elements: int) -> None:
    if states > (most := MAX_COEFFICIENTS // (users * (1 + elements))):
        raise BadInput(f"{name} has {states} states; the limit is {most} with {elements} elements")


def check_values(
    name: str, values: NDArray[np.inexact], where: NDArray[np.bool_] | None = None
) -> None:
    largest = np.float32(LARGEST_AMPLITUDE)
    usable = (np.abs(values.real) <= largest) & (np.abs(values.imag) <= largest)
    if where is not None:
        usable |= ~where
    if not usable.all():
        place = np.unravel_index(np.argmin(usable), values.shape)
        fault = "beyond the limit of 3.4e38" if np.isfinite(values[place]) else "not finite"
        raise BadInput(f"{name}[{', '.join(map(str, place))}] = {values[place]} is {fault}")
