"""Channels: their array types, and checks on the ones that users hand in."""

import math
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl.errors import BadInput
from irsctl.text import counted

_FEW_VALUES = 8192  # BLAS would wake its threads for many more
MAX_USERS, MAX_SUBCARRIERS = 16, 4096
LONGEST_DELAY_NS = 10**10  # from CSI to its decision; a longer one comes of clocks that differ

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Patterns = NDArray[np.uint8]
# Shape (..., K, [F,] 1 + N), linear amplitude gains: index 0 is h_k, the rest are c_kn. Here and
# wherever it is in brackets, the axis of subcarriers is absent when there is only one.
Csi = NDArray[np.complex64] | Complex
_Array = TypeVar("_Array", bound=NDArray[Any])


# Makes a named tuple from all its fields in a third of the usual time, for each decision's path.
make = tuple.__new__


class Reading(NamedTuple):
    """The answer to a probe: each user's e, shape (K, F), or |e| if a power was measured."""

    values: Complex
    time_ns: int = 0


class Measured(NamedTuple):
    """Patterns, shape (1 or K, N), that were chosen by trying them, and their |e|^2, (K, [F])."""

    patterns: Patterns
    gains: Real
    solver_failed: bool = False


class Channel(NamedTuple):
    """One channel realisation, as an estimator hands it to the controller.

    Attributes:
        gains: linear amplitude gains, shape (K, [F,] 1 + N).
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


class Size(NamedTuple):
    users: int
    elements: int
    subcarriers: int = 1

    @property
    def links(self) -> tuple[int, ...]:
        """The shape of one state's h: (K, [F])."""
        return (self.users,) if self.subcarriers == 1 else (self.users, self.subcarriers)

    @property
    def state(self) -> tuple[int, ...]:
        """The shape of one state's `Csi`."""
        return *self.links, 1 + self.elements

    @property
    def coefficients(self) -> int:
        return self.users * self.subcarriers * (1 + self.elements)


def without_lone_subcarrier(array: _Array, axis: int) -> _Array:
    """Drop the axis of subcarriers if there is only one, as the controller and users have it."""
    return cast(_Array, array.squeeze(axis)) if array.shape[axis] == 1 else array


def wrong_users(found: int, users: int) -> str:
    return f"CSI for {counted(found, 'user')}, but system.users = {users}"


def wrong_subcarriers(found: int, subcarriers: int) -> str:
    return f"CSI for {counted(found, 'subcarrier')}, but system.subcarriers = {subcarriers}"


def wrong_rows(rows: int, size: Size) -> str:
    """Say what a state of so many rows of 1 + N values may be, for a feed that gives no shape."""
    users, _, subcarriers = size
    causes = []
    if rows % subcarriers == 0 and rows // subcarriers <= MAX_USERS:
        causes.append(wrong_users(rows // subcarriers, users))
    if rows % users == 0:
        causes.append(wrong_subcarriers(rows // users, subcarriers))
    keys = f"system.users = {users} and system.subcarriers = {subcarriers}"
    return ", or ".join(causes) or f"CSI whose users times subcarriers are {rows}, but {keys}"


def _wrong_links(found: tuple[int, ...], size: Size) -> str:
    """Say why a shape does not end in `size.links`."""
    if size.subcarriers > 1:
        if len(found) < 2 or found[-1] != size.subcarriers:
            return wrong_subcarriers(found[-1] if len(found) > 1 else 1, size.subcarriers)
        return wrong_users(found[-2], size.users)
    why = wrong_users(found[-1] if found else 1, size.users)
    may_be_band = len(found) > 1 and found[-2] == size.users
    return (
        why + f"; if those are subcarriers, set system.subcarriers = {found[-1]}"
        if may_be_band
        else why
    )


def join_csi(h: ArrayLike, cascaded: ArrayLike, size: Size) -> Complex:
    """Check h, shape (..., K, [F]), and cascaded, (..., K, [F,] N), and join them as `Csi`.

    One user's single state may lack the axis of users. With that axis, it is always a state's
    users, so that CSI for several of them is never taken for several states.
    """
    direct, reflected = np.asarray(h, np.complex128), np.asarray(cascaded, np.complex128)
    users, elements, subcarriers = size
    if subcarriers > 1 or direct.shape != (users,) or reflected.shape != (users, elements):
        axes = len(size.links)
        if users == 1:
            direct = direct[None] if direct.ndim == axes - 1 else direct
            reflected = reflected[None] if reflected.ndim == axes else reflected
        if direct.shape[-axes:] != size.links:
            last = "axis is users" if axes == 1 else "axes are users and subcarriers"
            found = _wrong_links(direct.shape, size)
            raise ValueError(f"h has shape {direct.shape}, whose last {last}: {found}")
        if reflected.shape != (expected := (*direct.shape, elements)):
            raise ValueError(f"cascaded has shape {reflected.shape}; expected {expected}")
    csi = np.concatenate((direct[..., None], reflected), -1)
    if csi.size > _FEW_VALUES or not np.vdot(csi, csi).real < math.inf:  # quicker than `isfinite`
        require_finite(csi, wide=subcarriers > 1)
    return csi


def require_finite(csi: Csi, *, wide: bool = False) -> None:
    """Raise ValueError, naming the first place, if a value is NaN or infinite."""
    finite = np.isfinite(csi)
    if not finite.all():
        *place, column = np.unravel_index(np.argmin(finite), csi.shape)
        state, link = place[: -1 - wide], "".join(f"[{i}]" for i in place[-1 - wide :])
        name = f"h{link}" if column == 0 else f"cascaded{link}[{column - 1}]"
        where = f" in state {state[0]}" if state else ""
        raise ValueError(f"{name}{where} is not finite")


MAX_COEFFICIENTS = 1 << 27  # 2 GiB once read
LARGEST_AMPLITUDE = float(np.finfo(np.float32).max)


def join_states(h: ArrayLike, cascaded: ArrayLike, size: Size) -> Complex:
    """Check h (S, K, [F]) and cascaded (S, K, [F,] N), and return a new `Csi` of both."""
    direct, reflected = as_numbers("h", h), as_numbers("cascaded", cascaded)
    axes = len(size.links)
    if size.users == 1 and axes - 1 <= direct.ndim <= axes:  # the axis of users may be left out
        direct = direct.reshape(-1, 1, *direct.shape[direct.ndim - axes + 1 :])
    if size.users == 1 and axes <= reflected.ndim <= axes + 1:
        reflected = reflected.reshape(-1, 1, *reflected.shape[-axes:])
    check_shapes(direct.shape, reflected.shape, size)
    check_values("h", direct)
    check_values("cascaded", reflected)
    csi = np.empty((len(direct), *size.state), np.complex128)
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


def check_shapes(direct: tuple[int, ...], reflected: tuple[int, ...], size: Size) -> None:
    if direct[1:] != size.links or direct[0] == 0:
        why = ", with 1 or more states"
        if len(direct) in (2, 3) and direct[1] != size.users:
            why = f": {wrong_users(direct[1], size.users)}"
        elif len(direct) in (2, 3) and direct[1:] != size.links and direct[2:] != (1,):
            why = f": {wrong_subcarriers((*direct, 1)[2], size.subcarriers)}"
        expected = ", ".join(map(str, size.links))
        raise BadInput(f"h has shape {direct}; expected (states, {expected}){why}")
    if reflected != (wanted := (*direct, size.elements)):
        why = f"for the {direct[0]} states of h and surface.elements = {size.elements}"
        raise BadInput(f"cascaded has shape {reflected}; expected {wanted}, {why}")
    check_state_count("h", direct[0], size)


def check_state_count(name: str, states: int, size: Size) -> None:
    if states > (most := MAX_COEFFICIENTS // size.coefficients):
        band = f" and {size.subcarriers} subcarriers" * (size.subcarriers > 1)
        limit = f"the limit is {most} with {size.elements} elements{band}"
        raise BadInput(f"{name} has {states} states; {limit}")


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
