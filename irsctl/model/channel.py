"""Channels: their array types, and checks on the ones that users hand in."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl.errors import BadInput

USERS = 2

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Patterns = NDArray[np.uint8]
# Shape (..., 2, 1 + N), linear amplitude gains: index 0 is h_k, the rest are c_kn.
Csi = NDArray[np.complex64] | Complex


def join_csi(h: ArrayLike, cascaded: ArrayLike, elements: int) -> Complex:
    """Check h, shape (..., 2), and cascaded, shape (..., 2, N), and join them as `Csi`."""
    direct = np.asarray(h, dtype=np.complex128)
    reflected = np.asarray(cascaded, dtype=np.complex128)
    if direct.shape[-1:] != (USERS,):
        raise ValueError(f"h has shape {direct.shape}; its last axis must be the {USERS} users")
    expected = (*direct.shape, elements)
    if reflected.shape != expected:
        raise ValueError(f"cascaded has shape {reflected.shape}; expected {expected}")
    csi = np.concatenate((direct[..., None], reflected), axis=-1)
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


def join_states(h: ArrayLike, cascaded: ArrayLike, elements: int) -> Complex:
    """Check h (S, 2) and cascaded (S, 2, N), and return a new array (S, 2, 1 + N) of both."""
    direct, reflected = as_numbers("h", h), as_numbers("cascaded", cascaded)
    check_shapes(direct.shape, reflected.shape, elements)
    check_values("h", direct)
    check_values("cascaded", reflected)
    csi = np.empty((len(direct), USERS, 1 + elements), np.complex128)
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


def check_shapes(direct: tuple[int, ...], reflected: tuple[int, ...], elements: int) -> None:
    if len(direct) != 2 or direct[1] != USERS or direct[0] == 0:
        raise BadInput(f"h has shape {direct}; expected (states, {USERS}), with 1 or more states")
    if reflected != (*direct, elements):
        why = f"for the {direct[0]} states of h and surface.elements = {elements}"
        raise BadInput(f"cascaded has shape {reflected}; expected {(*direct, elements)}, {why}")
    check_state_count("h", direct[0], elements)


def check_state_count(name: str, states: int, elements: int) -> None:
    if states > (most := MAX_COEFFICIENTS // (USERS * (1 + elements))):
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
