"""Mutual coupling: an element's reflection also depends on the states of those around it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Patterns
from irsctl.model.layout import Layout

# Steps in rows and columns, with all their signs: beside, above, diagonal, and the next nearest.
_RINGS = tuple(
    sorted(
        {(row * up, column * right) for row, column in steps for up in (1, -1) for right in (1, -1)}
    )
    for steps in ([(0, 1)], [(1, 0)], [(1, 1)], [(0, 2), (2, 0), (1, 2), (2, 1)])
)
_REACH = 2
# An element's surroundings: its own state of two, and how many in each ring have the other one.
SURROUNDINGS = (2, *(len(ring) + 1 for ring in _RINGS))


def surroundings(patterns: Patterns, layout: Layout) -> NDArray[np.int16]:
    """Return each element's flat index into `SURROUNDINGS`, for patterns of shape (P, N)."""
    (rows, columns), edge = layout.shape, _REACH
    signs = np.zeros((rows + 2 * edge, columns + 2 * edge, len(patterns)), np.int8)  # 0: no element
    signs[layout.row + edge, layout.column + edge] = 2 * patterns.T.astype(np.int8) - 1

    def shifted(row: int, column: int) -> NDArray[np.int8]:
        return signs[edge + row : edge + row + rows, edge + column : edge + column + columns]

    index, other = (shifted(0, 0) > 0).astype(np.int16), -shifted(0, 0)
    for ring in _RINGS:
        index *= len(ring) + 1
        index += sum((shifted(*step) == other).view(np.int8) for step in ring)
    return index[layout.row, layout.column].T


class Coupling(NamedTuple):
    """For each user, an element's u in all its surroundings, shape (K, *SURROUNDINGS)."""

    tables: Complex
    layout: Layout
