"""Patterns as bit streams: element 0 first, most significant bit first, zeros to fill."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_BITS_OF_A_DIGIT = 5
_DIGITS = b"0123456789abcdefghijklmnopqrstuv".ljust(256, b"!")


def packed_size(elements: int, bits: int) -> int:
    return (elements * bits + 7) // 8


def packer(elements: int, bits: int) -> Callable[[NDArray[np.uint8]], bytes]:
    """Return `pack_states` for patterns of one size, with its arithmetic done beforehand."""
    size, base = packed_size(elements, bits), 1 << bits
    filling = 8 * size - elements * bits

    def by_numpy(states: NDArray[np.uint8]) -> bytes:
        if states.max() >= base:
            raise ValueError(f"state {states.max()} does not fit in {bits} bits")
        return np.packbits(np.unpackbits(states).reshape(-1, 8)[:, 8 - bits :]).tobytes()

    def as_digits(states: NDArray[np.uint8]) -> bytes:  # many times quicker
        try:  # the zeros keep a start such as 0b from passing for a prefix
            number = int(b"00" + states.tobytes().translate(_DIGITS), base)
        except ValueError:
            return by_numpy(states)
        return (number << filling).to_bytes(size)

    return as_digits if bits <= _BITS_OF_A_DIGIT else by_numpy


def pack_states(states: NDArray[np.uint8], bits: int) -> bytes:
    """Pack state indices, shape (N,), each below 2**bits."""
    return packer(len(states), bits)(states)


def unpack_states(payload: bytes, elements: int, bits: int) -> NDArray[np.uint8]:
    """Return the state indices in `payload`, shape (elements,)."""
    if len(payload) != packed_size(elements, bits):
        raise ValueError(f"{len(payload)} bytes do not hold {elements} states of {bits} bits")
    stream = np.unpackbits(np.frombuffer(payload, np.uint8), count=elements * bits)
    return np.packbits(stream.reshape(elements, bits), axis=1)[:, 0] >> np.uint8(8 - bits)
