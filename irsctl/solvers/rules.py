"""Which rule finds the powers for a problem. A user with no weight and no minimum is absent."""

from irsctl.solvers.band import Band
from irsctl.solvers.band_sic import shannon_band_rule
from irsctl.solvers.band_table import band_table_rule
from irsctl.solvers.compiler import inlined
from irsctl.solvers.powers import shannon_rule
from irsctl.solvers.problem import Problem
from irsctl.solvers.rate_table import table_rule
from irsctl.solvers.residual import residual_rule


@inlined
def narrow_rule(problem: Problem, rough: bool) -> float:
    if problem.top:
        return table_rule(problem, rough)
    if problem.residual:
        return residual_rule(problem, problem.price, problem.peak, rough)
    return shannon_rule(problem, rough)


@inlined
def band_rule(band: Band, rough: bool) -> float:
    return band_table_rule(band, rough) if band.problem.top else shannon_band_rule(band, rough)
