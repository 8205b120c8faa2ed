"""The forward model: what is received under a pattern, e = h + sum_n u_n c_n. Nothing is
conjugated.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from irsctl.errors import BadInput
from irsctl.model.channel import Complex, Csi, Patterns, Size, as_numbers, check_values
from irsctl.model.coupling import SURROUNDINGS, Coupling, surroundings
from irsctl.model.layout import Indices, Layout

COUPLED_ARRAYS = "coupled_gains", "coupling", "coupling_shape"
_AT_ONCE = 1 << 19  # elements


def combined(gains: Csi, reflections: Complex) -> Complex:
    """Return e, shape (...), for gains (..., 1 + N) and u (..., N), which broadcast."""
    return np.asarray(gains[..., 0] + np.einsum("...n,...n->...", gains[..., 1:], reflections))


class ChannelModel:
    """One realisation of a channel through a surface.

    Attributes:
        gains: linear amplitude gains, shape (..., 1 + N); with coupling, (K, F, 1 + N).
        reflection: u per phase state, shape (M,).
    """

    def __init__(
        self, gains: Complex, reflection: Complex, coupling: Coupling | None = None
    ) -> None:
        self.gains, self.reflection, self.coupling = gains, reflection, coupling

    def response(self, patterns: Patterns) -> Complex:
        """Return e under each of patterns (P, N), shape (P, ...); or under one, (N,)."""
        rows, links = np.atleast_2d(patterns), self.gains.shape[:-1]
        if self.coupling is None:
            paths = self.gains.reshape(-1, self.gains.shape[-1])
            received = paths[:, 0] + self.reflection[rows] @ paths[:, 1:].T
        else:
            received = self._coupled_response(rows, self.coupling)
        return np.asarray(received.reshape((*patterns.shape[:-1], *links)))

    @cached_property
    def _distinct_paths(self) -> tuple[Complex, Indices]:
        """A group's elements share a path, so there may be far fewer paths than elements."""
        numbers: dict[bytes, int] = {}
        paths = np.ascontiguousarray(np.moveaxis(self.gains[..., 1:], -1, 0))
        path_of = np.array([numbers.setdefault(own.tobytes(), len(numbers)) for own in paths])
        return paths[np.unique(path_of, return_index=True)[1]], path_of

    def _coupled_response(self, patterns: Patterns, coupling: Coupling) -> Complex:
        """It is quicker if the patterns are alike, as only changes from the first are summed."""
        from scipy.sparse import csr_array  # slow to import

        (tables, layout), (paths, path_of) = coupling, self._distinct_paths
        first, step = surroundings(patterns[:1], layout)[0], _AT_ONCE // len(patterns.T) + 1
        received = np.tile(self.gains[..., 0], (len(patterns), 1, 1))
        for start in range(0, len(patterns), step):
            index = surroundings(patterns[start : start + step], layout)
            rows, changed = np.nonzero(index != first)
            places, shape = (rows, path_of[changed]), (len(index), len(paths))
            for user, table in enumerate(tables.reshape(len(tables), -1)):
                sums = np.zeros(len(paths), np.complex128)
                np.add.at(sums, path_of, table[first])
                steps = table[index[rows, changed]] - table[first[changed]]
                changes, own = csr_array((steps, places), shape), paths[:, user]
                received[start : start + step, user] += sums @ own + changes @ own
        return received


def coupled_model(
    saved: Mapping[str, Any], size: Size, layout: Layout, users: Sequence[int] | None = None
) -> ChannelModel | None:
    """Return the model in a fit's saved arrays, if they have one. Raises BadInput."""
    if not all(name in saved for name in COUPLED_ARRAYS):
        return None
    gains, tables, shape = (as_numbers(name, saved[name]) for name in COUPLED_ARRAYS)
    require_shape(tuple(shape.ravel()), layout)
    chosen = list(users or range(size.users))
    expected = (size.subcarriers, 1 + size.elements), SURROUNDINGS
    for name, values, own in zip(COUPLED_ARRAYS, (gains, tables), expected, strict=False):
        if values.shape[1:] != own or len(values) <= max(chosen):
            raise BadInput(f"{name} has shape {values.shape}; expected {own} for each user")
        check_values(name, values)
    gains, tables = gains[chosen].astype(np.complex128), tables[chosen].astype(np.complex128)
    among_alike = tables[0].reshape(2, -1)[:, 0]
    return ChannelModel(gains, among_alike, Coupling(tables, layout))


def require_shape(fitted: tuple[float, ...], layout: Layout) -> None:
    if fitted != layout.shape:
        found = "x".join(f"{length:g}" for length in fitted)
        raise BadInput(f"its coupling is for a surface of {found}; set surface.shape to match")
