"""Test patterns."""

import numpy as np

from irsctl.model.channel import Patterns
from irsctl.model.layout import Layout

NAMES = ("off", "on", "checker", "rows", "columns", "corner", "ramp", "random")


def named_pattern(name: str, layout: Layout, states: int) -> Patterns:
    """Return shape (N,). Marked elements take the middle state, which opposes state 0."""
    row, column = layout.row, layout.column
    if name == "ramp":
        return (column % states).astype(np.uint8)
    if name == "random":
        return np.random.default_rng(0).integers(states, size=len(row), dtype=np.uint8)
    marked = {
        "off": row < 0,
        "on": row >= 0,
        "checker": (row + column) % 2 == 1,
        "rows": row % 2 == 1,
        "columns": column % 2 == 1,
        # Not square, so that every turn or mirroring shows.
        "corner": (row < layout.shape[0] / 4) & (column < layout.shape[1] / 2),
    }[name]
    return np.where(marked, states // 2, 0).astype(np.uint8)
