"""Patterns in hex: element 0 first, most significant bit first, zeros to fill."""

import re
from collections.abc import Sequence

import numpy as np

from firmware_protocol.packing import pack_states, packed_size, unpack_states
from irsctl.model.channel import Patterns
from irsctl.model.layout import Layout
from irsctl.text import quote

# All of the word, so that a slip in it is refused and not cut off.
HEX_WORD = re.compile(r"(?<![\w.])[!#]?0[xX](\w*)")


def to_hex(pattern: Patterns, bits: int) -> str:
    return "0x" + pack_states(pattern, bits).hex().upper()


def from_hex(words: Sequence[str], layout: Layout, bits: int) -> Patterns:
    """Return shape (N,), from the digits of the whole surface, or of each panel in its own order.

    Raises ValueError if they do not fit.
    """
    parts = layout.elements_of
    if len(words) == 1 and len(parts) > 1:
        parts = [np.arange(len(layout.row))]
    if len(words) != len(parts):
        each = f", or one for each of its {len(parts)} panels" if len(parts) > 1 else ""
        raise ValueError(f"{len(words)} hex patterns; expected one for the surface{each}")
    pattern = np.empty(len(layout.row), np.uint8)
    for digits, elements in zip(words, parts, strict=True):
        pattern[elements] = unpack_hex(digits, len(elements), bits)
    return pattern


def unpack_hex(digits: str, elements: int, bits: int) -> Patterns:
    """Return shape (elements,), from one word's digits. Raises ValueError if they do not fit."""
    if slip := re.search(r"[^0-9a-fA-F]", digits):
        raise ValueError(f"{quote(slip[0])}, at digit {slip.start() + 1}, is not a hex digit")
    fewest, most = -(-elements * bits // 4), 2 * packed_size(elements, bits)
    if len(digits) not in (fewest, most):
        raise ValueError(
            f"{len(digits)} hex digits; {elements} elements with bits = {bits} take {most}"
        )
    packed = bytes.fromhex(digits.ljust(most, "0"))
    pattern = unpack_states(packed, elements, bits)
    if pack_states(pattern, bits) != packed:
        raise ValueError("bits are set beyond the last element; the filling zeros go at the end")
    return pattern
