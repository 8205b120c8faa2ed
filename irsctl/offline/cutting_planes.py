"""Two ways to minimise a convex function, with kinks, from its values and subgradients."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irsctl.model.channel import Real

_MAX_STEPS = 3000
_MAX_NEWTON_STEPS = 50
_STRIDES = 0.6 ** np.arange(10)
_CAUTION = 0.5  # how far inside its model `by_centres` stays; 0 would be Kelley's method


class Cut(NamedTuple):
    """At a point inside the set: the function and a subgradient. Outside: the violation instead."""

    value: float
    slope: Real
    inside: bool


def by_ellipsoids(
    oracle: Callable[[Real], Cut], low: Real, high: Real, tolerance: float
) -> tuple[Real, float]:
    """Return the best point and its value, for a minimum in the box from `low` to `high`.

    This is the paper's method. Its steps are cheap, but their number grows as the size squared.
    It stops once that value is proven to be within the relative `tolerance` of the minimum.
    """
    size = len(low)
    centre = (low + high) / 2
    # The ellipsoid is centre + axes @ ball. Updating this factor keeps it positive definite.
    axes = np.diag((high - low) / 2 * math.sqrt(size))
    best, best_value, lower_bound = centre, math.inf, -math.inf
    for _ in range(_MAX_STEPS):
        value, slope, inside = oracle(centre)
        direction = slope @ axes
        reach = math.hypot(*direction)
        depth = value
        if inside:
            if value < best_value:
                best, best_value = centre, value
            lower_bound = max(lower_bound, value - reach)
            if best_value - lower_bound <= tolerance * abs(best_value):
                break
            depth = value - best_value
        if depth >= reach:  # nothing better is left
            break
        direction, depth = direction / reach, depth / reach
        step = (1 + size * depth) / (size + 1)
        moved = axes @ direction
        centre = centre - step * moved
        along = size * (1 - depth) / (size + 1)
        across = size * math.sqrt((1 - depth**2) / (size**2 - 1)) if size > 1 else 0.0
        axes = across * axes + (along - across) * np.outer(moved, direction)
    return best, best_value


def by_centres(
    oracle: Callable[[Real], Cut], walls: Real, limits: Real, start: Real, tolerance: float
) -> tuple[Real, float]:
    """As `by_ellipsoids`, where `walls @ point < limits`. That set is bounded, and holds `start`.

    It keeps every cut, and asks next at a point on the central path of the linear programme that
    they form, so its steps grow only about as the size. Values should scale as the points do.
    """
    size, unit = len(start), limits.max()
    # The last variable is a height above every cut.
    rows, limits = np.column_stack((walls, np.zeros(len(walls)))), limits / unit
    point, barrier = np.append(start / unit, -math.inf), 1.0
    best, best_value = start, math.inf
    for _ in range(_MAX_STEPS):
        value, slope, _ = oracle(point[:-1] * unit)
        if (value := value / unit) < best_value:
            best, best_value = point[:-1] * unit, value
        rows = np.vstack((rows, np.append(slope, -1)))
        limits = np.append(limits, slope @ point[:-1] - value)
        point[-1] = max(point[-1], value + max(barrier, min(value - point[-1], 1.0) / size))
        while True:
            point = _centre(rows, limits, point, barrier)
            gap = best_value - point[-1]
            if gap + len(rows) * barrier <= max(tolerance * abs(best_value), 1e-13):
                return best, best_value * unit
            barrier = max(_CAUTION * gap / size, barrier / 4)
            if gap > 0:
                break
    return best, best_value * unit


def _centre(rows: Real, limits: Real, point: Real, barrier: float) -> Real:
    """Take Newton's steps down point[-1] - barrier * sum(log(limits - rows @ point))."""
    for _ in range(_MAX_NEWTON_STEPS):
        scaled = rows / np.maximum(limits - rows @ point, 1e-100)[:, None]
        gradient = scaled.sum(axis=0)
        gradient[-1] += 1 / barrier
        inverse = np.linalg.inv(np.linalg.qr(scaled, mode="r"))  # the Hessian would lose digits
        step = -inverse @ (gradient @ inverse)
        used = scaled @ step  # the share of each slack that a whole step takes
        strides = _STRIDES * 0.95 / max(used.max(), 0.2)
        costs = strides * step[-1] / barrier - np.log1p(-np.outer(strides, used)).sum(axis=1)
        point = point + strides[costs.argmin()] * step
        if used @ used < 0.5:
            break
    return point
