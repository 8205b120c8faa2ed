"""Mutual coupling: an element's reflection also depends on the states of those around it."""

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


class CoupledChannels:
    """K channels of a surface with two states.

    Attributes:
        gains: linear amplitude gains, shape (K, F, 1 + N).
        tables: for each, an element's u in all its surroundings, shape (K, *SURROUNDINGS).
    """

    def __init__(self, gains: Complex, tables: Complex, layout: Layout) -> None:
        self.gains, self.tables, self._layout = gains, tables, layout
        # A group's elements share a path, so there may be far fewer paths than elements.
        numbers: dict[bytes, int] = {}
        paths = np.ascontiguousarray(np.moveaxis(gains[..., 1:], -1, 0))
        self._path_of = np.array([numbers.setdefault(own.tobytes(), len(numbers)) for own in paths])
        self._paths = paths[np.unique(self._path_of, return_index=True)[1]]

    def responses(self, patterns: Patterns) -> Complex:
        """Return e, shape (P, K, F), under patterns (P, N). It is quicker if they are alike."""
        from scipy.sparse import csr_array  # slow to import

        first, step = surroundings(patterns[:1], self._layout)[0], _AT_ONCE // len(patterns.T) + 1
        found = np.tile(self.gains[..., 0], (len(patterns), 1, 1))
        for start in range(0, len(patterns), step):
            index = surroundings(patterns[start : start + step], self._layout)
            rows, changed = np.nonzero(index != first)
            place, shape = (rows, self._path_of[changed]), (len(index), len(self._paths))
            for user, table in enumerate(self.tables.reshape(len(self.tables), -1)):
                sums, paths = np.zeros(len(self._paths), np.complex128), self._paths[:, user]
                np.add.at(sums, self._path_of, table[first])
                changes = csr_array(
                    (table[index[rows, changed]] - table[first[changed]], place), shape
                )
                found[start : start + step, user] += sums @ paths + changes @ paths
        return found
