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
_AT_ONCE = 1 << 19  # elements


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


class CoupledChannels(NamedTuple):
    """K channels of a surface with two states.

    Attributes:
        gains: linear amplitude gains, shape (K, F, 1 + N).
        tables: for each, an element's u in all its surroundings, shape (K, *SURROUNDINGS).
    """

    gains: Complex
    tables: Complex
    layout: Layout

    def responses(self, patterns: Patterns) -> Complex:
        """Return e, shape (P, K, F), under patterns (P, N). It is quicker if they are alike."""
        from scipy.sparse import csr_array  # slow to import

        tables, paths = self.tables.reshape(len(self.tables), -1), self.gains[..., 1:]
        first, step = surroundings(patterns[:1], self.layout)[0], _AT_ONCE // paths.shape[-1] + 1
        base = self.gains[..., 0] + (paths @ tables[:, first, None])[..., 0]
        found = np.tile(base, (len(patterns), 1, 1))
        for start in range(0, len(patterns), step):
            index = surroundings(patterns[start : start + step], self.layout)
            place = np.nonzero(index != first)
            for user, table in enumerate(tables):
                changes = table[index[place]] - table[first[place[1]]]
                found[start : start + step, user] += (
                    csr_array((changes, place), index.shape) @ paths[user].T
                )
        return found
