"""Which rule finds the powers for a problem. A user with no weight and no minimum is absent."""

import numpy as np

from irsctl.solvers.band import Band, at_price, settle
from irsctl.solvers.band_alone import band_alone
from irsctl.solvers.compiler import inlined
from irsctl.solvers.powers import shannon_rule
from irsctl.solvers.problem import Problem


@inlined
def narrow_rule(problem: Problem, rough: np.bool_) -> float:
    return shannon_rule(problem, rough)


@inlined
def band_rule(band: Band, rough: np.bool_) -> float:
    value = at_price(band, rough) if band.problem.price > 0.0 else band_alone(band, rough)
    return value if rough else settle(band)
