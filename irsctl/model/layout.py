"""Where a surface's elements lie, seen from the front, and which of them switch together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from irsctl.model.channel import Complex, Patterns

Indices = NDArray[np.int64]


class Placement(NamedTuple):
    """A panel is first mirrored left to right, if at all, and then turned.

    Attributes:
        shape: its own rows and columns, before it is turned.
        position: the surface's row and column of its top left element, after it is turned.
        rotation: degrees clockwise; 0, 90, 180 or 270.
    """

    shape: tuple[int, int]
    position: tuple[int, int] = (0, 0)
    rotation: int = 0
    mirror: bool = False

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def end(self) -> tuple[int, int]:
        """The first row below it and the first column to its right."""
        rows, columns = self.shape[::-1] if self.rotation % 180 else self.shape
        return self.position[0] + rows, self.position[1] + columns

    def overlaps(self, other: "Placement") -> bool:
        return all(
            self.position[axis] < other.end[axis] and other.position[axis] < self.end[axis]
            for axis in (0, 1)
        )


def bounding_shape(placements: Sequence[Placement]) -> tuple[int, int]:
    return max(p.end[0] for p in placements), max(p.end[1] for p in placements)


class Layout:
    """Numbers the N elements row by row across all panels, passing over empty places.

    Attributes:
        shape: the rows and columns of the grid around all panels.
        row, column: each element's place in that grid, shape (N,).
        elements_of: per panel, the surface's number for each of its elements, in its own order.
    """

    def __init__(self, placements: Sequence[Placement]) -> None:
        self.shape = bounding_shape(placements)
        places = [self._places(placement) for placement in placements]
        self._taken = np.sort(np.concatenate(places))
        self.row, self.column = np.divmod(self._taken, self.shape[1])
        self.elements_of: list[Indices] = [np.searchsorted(self._taken, p) for p in places]

    def element_at(self, row: int, column: int) -> int | None:
        if row >= self.shape[0] or column >= self.shape[1]:
            return None
        place = row * self.shape[1] + column
        element = int(np.searchsorted(self._taken, place))
        return element if element < len(self._taken) and self._taken[element] == place else None

    def blocks(self, rows: int, columns: int) -> Indices:
        """Return a number per element, shape (N,), that is the same within each such block."""
        return np.asarray(self.row // rows * self.shape[1] + self.column // columns)

    def _places(self, placement: Placement) -> Indices:
        own = np.arange(placement.size).reshape(placement.shape)
        seen = np.rot90(np.fliplr(own) if placement.mirror else own, -(placement.rotation // 90))
        row, column = np.indices(seen.shape) + np.reshape(placement.position, (2, 1, 1))
        places = np.empty(placement.size, np.int64)
        places[seen] = row * self.shape[1] + column
        return places


STUCK = -1


class Grouping:
    """Turns N elements into G groups for the optimiser, and its patterns back.

    Args:
        group_of: each element's group, 0 to G - 1, or STUCK; shape (N,). No group is empty.
        stuck_state: the state of each stuck element, shape (N,); the other entries are ignored.
        reflection: u per state, shape (M,).
    """

    def __init__(
        self, group_of: NDArray[np.int64], stuck_state: Patterns, reflection: Complex
    ) -> None:
        self.count = int(group_of.max()) + 1
        self.group_of, self._stuck_state = group_of, stuck_state
        self._stuck = group_of == STUCK
        # A stuck element is part of the direct path, which is column 0.
        column = np.concatenate(([0], group_of + 1))
        self._order = np.argsort(column, kind="stable")
        self._starts = np.searchsorted(column[self._order], np.arange(self.count + 1))
        factor = np.concatenate(([1], np.where(self._stuck, reflection[stuck_state], 1)))
        self._factor = factor[self._order]

    def reduce(self, csi: Complex) -> Complex:
        """Return channels per group, shape (..., 1 + G), from those per element, (..., 1 + N)."""
        terms = csi[..., self._order] * self._factor
        return np.ascontiguousarray(np.add.reduceat(terms, self._starts, axis=-1))

    def spread(self, channels: Complex) -> Complex:
        """Undo `reduce`, from (..., 1 + G) to (..., 1 + N): a group's elements share its path."""
        sizes = np.bincount(self.group_of[~self._stuck])
        cascaded = np.where(self._stuck, 0, (channels[..., 1:] / sizes)[..., self.group_of])
        return np.concatenate((channels[..., :1], cascaded), axis=-1)

    def contract(self, patterns: Patterns) -> Patterns:
        """Undo `expand`, from (..., N) to (..., G)."""
        return patterns[..., self._order[self._starts[1:]] - 1]

    def expand(self, patterns: Patterns) -> Patterns:
        """Return states per element, shape (..., N), from those per group, (..., G)."""
        states = np.where(self._stuck, self._stuck_state, patterns[..., self.group_of])
        return np.ascontiguousarray(states)
