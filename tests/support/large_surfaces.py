"""Scores the fast solver against `many_starts`, for the tests and `benchmarks.search_quality`."""

import math

import numpy as np

from irsctl.config import load_config
from irsctl.model.plan import Objective
from irsctl.solvers.fast import FastSolver
from irsctl.solvers.scaling import normalise
from tests.support import many_starts, oracles
from tests.support.harness import make_config

_WEIGHTS, _PRICE, _PEAK_W = many_starts.OBJECTIVE
TERMS = Objective(True, tuple(_WEIGHTS), _PRICE * math.log(2), _PEAK_W)
LOG_NOISE = math.log(oracles.NOISE_W)
SURFACES = {
    "1 bit": {"bits": 1},
    "3 bits": {"bits": 3},
    "measured states": {"states": many_starts.UNEVEN_STATES},
}


def solver_for(surface, pattern_per_user=False):
    table = load_config(make_config(surface={"bits": None} | surface)).surface
    return FastSolver(table.phase_states(), pattern_per_user=pattern_per_user)


def as_blocks(states, size=1):
    """Return states (S, K, 1 + N) as normalised blocks of `size`, and their scales."""
    csi = states.astype(complex)
    log_scale = normalise(csi, LOG_NOISE)
    return csi.reshape(-1, size, *csi.shape[1:]), log_scale.reshape(-1, size, csi.shape[1])


def share_of_many_starts(geometry, elements, surface, blocks, size=1):
    """Return the solver's mean value as a share of that of the slow search."""
    states = many_starts.draw(geometry, elements, blocks * size)
    solver, reflection = solver_for(surface | {"elements": elements}), oracles.reflections(surface)
    patterns = solver.choose_patterns(*as_blocks(states, size), TERMS)[:, 0]
    parts = np.split(states, blocks)
    found = sum(map(many_starts.value_of, parts, reflection[patterns]))
    return found / sum(many_starts.best_value(part, reflection) for part in parts)
