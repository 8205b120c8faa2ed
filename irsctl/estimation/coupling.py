"""Learning, from complex readings, how an element's neighbours change its reflection.

Those that hold the other state *pull* on it, each ring of them with its own complex weight, and its
reflection is a polynomial in that pull, one for each of the two states. The weights and the
polynomials are all fitted, so no law of distance or of circuits is assumed.
"""

import math

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array, vstack

from irsctl.estimation.fit import Fit
from irsctl.model.channel import Complex, Patterns
from irsctl.model.coupling import SURROUNDINGS, surroundings
from irsctl.model.layout import Indices, Layout

_DEGREE, _RINGS = 5, len(SURROUNDINGS) - 1
# Before any reading, the rings pull alike and to no effect; and how far off each unknown may be.
_START = np.r_[np.full(_RINGS, 1 / _RINGS), np.zeros(2 * _DEGREE)] + 0j
_SPREAD = np.r_[np.full(_RINGS, 0.1), np.tile(2.0 / np.arange(1, _DEGREE + 1), 2)]
_SHAPES = 8  # of the band's responses; more would add time, and little else
_MOST_STEPS = 20
_AT_ONCE = 1 << 20  # elements


def _table(unknowns: Complex, states: Complex) -> tuple[Complex, Complex]:
    """Return u in all surroundings, and its slope in the unknowns: (S,) and (S, unknowns)."""
    own, *counts = np.indices(SURROUNDINGS).reshape(len(SURROUNDINGS), -1)
    shares, unit = np.transpose(counts) / np.max(counts, axis=1), (states[1] - states[0]) / 2
    pull, series = shares @ unknowns[:_RINGS], unknowns[_RINGS:].reshape(2, -1)[own].T
    level = legendre.legval(2 * pull - 1, series, tensor=False)
    rise = level + 2 * pull * legendre.legval(2 * pull - 1, legendre.legder(series), tensor=False)
    terms = pull[:, None] * legendre.legvander(2 * pull - 1, _DEGREE - 1)
    slope = np.hstack(
        [rise[:, None] * shares, *(terms * (own == each)[:, None] for each in (0, 1))]
    )
    return states[own] + unit * pull * level, unit * slope


class Neighbourhoods:
    """How many of each group's elements are in each of the surroundings, in each probe.

    Args:
        patterns: shape (P, N).
        group_of: each element's group, shape (N,); negative for one that is in none.
    """

    def __init__(self, patterns: Patterns, layout: Layout, group_of: Indices) -> None:
        members = np.argsort(group_of, kind="stable")[np.sum(group_of < 0) :]
        sizes, parts = np.bincount(group_of[members]), []
        self._shape, step = (len(patterns), len(sizes)), _AT_ONCE // len(group_of) + 1
        for start in range(0, len(patterns), step):
            index = surroundings(patterns[start : start + step], layout)[:, members]
            ends = np.append(0, np.tile(sizes, len(index)).cumsum()).astype(np.int32)
            shares = np.tile(1 / np.repeat(sizes, sizes), len(index))
            shape = len(ends) - 1, math.prod(SURROUNDINGS)
            part = csr_array((shares, index.ravel().astype(np.int32), ends), shape)
            part.sum_duplicates()
            parts.append(part.copy())
        self._shares = vstack(parts, "csr")

    def means(self, table: Complex) -> Complex:
        """Return each group's mean, shape (P, G, ...), of a table (surroundings, ...)."""
        return np.asarray(self._shares @ table).reshape(*self._shape, *table.shape[1:])


def learn_coupling(around: Neighbourhoods, fit: Fit) -> Complex | None:
    """Return the flat table of reflections, or None unless it explains clearly more than `fit`."""
    states, kept = fit.reflection, ~np.isnan(fit.detail.level[:, 0])
    shapes = np.linalg.svd(fit.gains[:, 1:].T, full_matrices=False)[2][: len(fit.detail.space)]
    values = fit.detail.level[kept] @ shapes[:_SHAPES].conj().T
    values = (values - values.mean(axis=0)) / np.abs(values).max(initial=1e-300)
    spare = (len(values) - fit.gains.shape[1]) * values.shape[1] - len(_START)
    if spare < 2 * len(_START):
        return None

    def solved(unknowns: Complex) -> tuple[float, Complex, Complex, Complex]:
        """The paths are linear, so each table that is tried gets its own best ones."""
        design = around.means(_table(unknowns, states)[0])[kept]
        left, widths, axes = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)
        seen = widths > 1e-6 * widths[0]
        weights = (left := left[:, seen]).conj().T @ values
        misses, paths = (
            values - left @ weights,
            axes[seen].conj().T @ (weights / widths[seen, None]),
        )
        return float(np.linalg.norm(misses) ** 2), misses, left, paths

    unknowns, (cost, misses, left, paths) = _START, solved(_START)
    if cost < 1e-12 * np.linalg.norm(values) ** 2:
        return None
    # Errors that follow the signal crowd into a few shapes, and would pass for an effect there.
    values /= np.linalg.norm(misses, axis=0) + 1e-3 * cost**0.5
    before, misses, left, paths = solved(_START)
    cost = before
    for _ in range(_MOST_STEPS):
        slope = (paths.T @ around.means(_table(unknowns, states)[1]))[kept].reshape(len(values), -1)
        slope = (slope - slope.mean(axis=0) - left @ (left.conj().T @ slope)).reshape(
            misses.size, -1
        )
        price, adjoint = cost / spare / _SPREAD**2, slope.conj().T
        downhill = adjoint @ misses.ravel() - price * (unknowns - _START)
        step = np.linalg.solve(adjoint @ slope + np.diag(price), downhill)
        for share in 1, 0.5, 0.2, 0.05:
            found = solved(tried := unknowns + share * step)
            penalty = price @ (np.abs(tried - _START) ** 2 - np.abs(unknowns - _START) ** 2)
            if (gain := cost - found[0] - penalty) > 0:
                unknowns, (cost, misses, left, paths) = tried, found
                break
        if gain < cost / spare:
            break
    # By chance alone, each unknown would take one reading's noise off the misses.
    clearly = before - cost > 5 * len(unknowns) * cost / spare
    return _table(unknowns, states)[0] if clearly else None
