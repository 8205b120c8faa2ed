"""The one way in to the power rules, which settles who is served at all."""

import numpy as np

from irsctl.solvers.band import Band
from irsctl.solvers.compiler import helper
from irsctl.solvers.problem import Problem
from irsctl.solvers.rules import band_rule, narrow_rule


@helper
def allocate(problem: Problem, rough: np.bool_) -> float:
    """Find the optimum for the gains in `problem`, and return its value.

    A `rough` answer may start from the last. Its value is good to 1e-4, which does for a search.
    It is no plain `bool`, for each value of which numba would compile all this again.
    """
    return narrow_rule(problem, rough)


@helper
def allocate_band(band: Band, rough: np.bool_) -> float:
    """As `allocate`, for the gains in `band`. Unless `rough`, the answer is fit to send."""
    return band_rule(band, rough)
