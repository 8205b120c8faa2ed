"""The fast solver on large surfaces, under a time budget, in one call, and on several threads."""

import os
from itertools import pairwise

import numpy as np
import pytest

from irsctl import solve
from irsctl.model.plan import Objective
from irsctl.solvers import fast
from irsctl.solvers.allocation import allocation_of
from tests.support import oracles
from tests.support.harness import make_config
from tests.support.large_surfaces import (
    LOG_NOISE,
    SURFACES,
    TERMS,
    as_blocks,
    share_of_many_starts,
    solver_for,
)
from tests.support.many_starts import GEOMETRIES, OBJECTIVE, draw, value_of

each_surface = pytest.mark.parametrize("surface", SURFACES.values(), ids=SURFACES)


@each_surface
@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize(("elements", "blocks", "size"), [(256, 3, 1), (1024, 1, 1), (256, 1, 4)])
def test_large_surfaces_match_a_search_with_many_starts(surface, geometry, elements, blocks, size):
    assert 0.999 <= share_of_many_starts(geometry, elements, surface, blocks, size) <= 1.001
    states, reflection = draw(geometry, elements, blocks * size), oracles.reflections(surface)
    patterns = solver_for(surface).choose_patterns(*as_blocks(states, size), TERMS)[:, 0]
    found = sum(map(value_of, np.split(states, blocks), reflection[patterns]))
    floor = oracles.floor_value("noma", states[..., 0], states[..., 1:], reflection, *OBJECTIVE)
    assert floor < 0.9 * found


NEARLY_FLAT = {"states": [[0, 0], [-6.020599913279, 60], [0, 120], [-3, 250]]}


@pytest.mark.parametrize("surface", [*SURFACES.values(), NEARLY_FLAT], ids=str)
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_one_user_step_is_exact_where_it_skips_buckets(surface, geometry):
    states, reflection = draw(geometry, 50, 10), oracles.reflections(surface)
    solver = solver_for(surface | {"elements": 50}, pattern_per_user=True)
    patterns = solver.choose_patterns(*as_blocks(states), TERMS)
    gaps = (reflection[:, None] - reflection)[~np.eye(len(reflection), dtype=bool)]
    for row, pattern in zip(states.reshape(-1, 51), patterns.reshape(-1, 50), strict=True):
        # Try a direction just past each one at which two states of an element tie.
        aims = np.exp(-1j * (np.unique(np.angle(np.outer(row[1:], gaps))) + np.pi / 2 + 1e-9))
        tried = (aims[:, None, None] * np.outer(row[1:], reflection)).real.argmax(axis=-1)
        best = np.abs(row[0] + reflection[tried] @ row[1:]).max()
        assert abs(row[0] + reflection[pattern] @ row[1:]) == pytest.approx(best, rel=1e-12, abs=0)


@each_surface
@pytest.mark.parametrize("size", [1, 3])
def test_a_search_can_stop_at_any_step_and_is_never_the_worse_for_going_on(surface, size):
    states, solver = draw("blocked", 250, size), solver_for(surface | {"elements": 250})
    (csi,), (log_scale,) = as_blocks(states, size)
    whole, steps = solver.search(csi, log_scale, TERMS)
    assert steps == 0
    assert np.array_equal(whole, solver.choose_patterns(csi[None], log_scale[None], TERMS)[0])
    values = []
    for most_steps in range(1, 10_000):
        patterns, steps = solver.search(csi, log_scale, TERMS, (0, most_steps))
        values.append(value_of(states, oracles.reflections(surface)[patterns[0]]))
        if steps == 0:
            break
        assert steps == most_steps
    assert np.array_equal(patterns, whole)
    assert len(values) > 30
    assert values[-1] > values[0]
    assert all(later >= earlier * (1 - 1e-6) for earlier, later in pairwise(values))


@pytest.mark.parametrize(("elements", "size"), [(4096, 1), (256, 100)])
def test_steps_repeat_what_a_budget_gave(elements, size):
    solver = solver_for({"elements": elements, "bits": 1})
    (csi,), (log_scale,) = as_blocks(draw("blocked", elements, size), size)
    stops = []
    for budget_ns in 1, *(2**power for power in range(15, 24)), 2**63 - 1:
        patterns, steps = solver.search(csi, log_scale, TERMS, (budget_ns, 0))
        again, same_steps = solver.search(csi, log_scale, TERMS, (0, steps))
        assert np.array_equal(again, patterns)
        assert same_steps == steps
        stops.append(steps)
    assert stops[0] > 0
    assert stops[-1] == 0


@each_surface
@pytest.mark.parametrize("scheme", ["noma", "tdma", "fdma"])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_one_call_equals_the_separate_calls_to_the_bit(surface, scheme, dtype):
    solver = solver_for(surface | {"elements": 37}, pattern_per_user=scheme == "tdma")
    shortcut, reflection = solver.shortcut(2, 37, LOG_NOISE), solver._phase_states.reflection
    objective = Objective(scheme == "noma", (1.0, 1.3), 4.0, 0.2)
    states = draw("blocked", 37, 100).astype(dtype)
    states[0], states[1, 1], states[2, 0] = 0, states[1, 0], 0
    states.flags.writeable = False
    for i, scaled in enumerate(zip(*as_blocks(states), strict=True)):
        limits = 0, i % 2 * i
        patterns, steps = solver.search(*scaled, objective, limits)
        allocation = allocation_of(*scaled, LOG_NOISE, reflection, patterns, objective)
        plan = shortcut(states[i], objective, limits)
        assert (plan.allocation, plan.search_steps) == (allocation, steps)
        assert np.array_equal(plan.patterns, patterns)
    assert len(fast._search.signatures) == 1


@pytest.mark.parametrize("scale", [1e-130, 1e-30, 1e30, 1e100])
@pytest.mark.parametrize("size", [1, 5])
def test_the_search_is_as_good_at_any_scale_that_the_powers_make_up_for(scale, size):
    states, solver = draw("blocked", 256, 20), solver_for({"elements": 256, "bits": 2})
    scaled = TERMS._replace(price=TERMS.price * scale, peak_w=TERMS.peak_w / scale)
    values = []
    for factor, terms in (1.0, TERMS), (scale**0.5, scaled):
        patterns = solver.choose_patterns(*as_blocks(states * factor, size), terms)[:, 0]
        values.append(sum(map(value_of, np.split(states, 20 // size), 1j**patterns)))
    assert values[1] == pytest.approx(values[0], rel=1e-5)


@pytest.mark.parametrize("adjustment", ["dynamic", "one-time"])
def test_solve_gives_the_same_on_any_number_of_threads(adjustment, monkeypatch):
    states = draw("paper", 4, 3300)
    system = {"min_rate": 1.7, "adjustment": adjustment, "block_states": 300}
    config = make_config(system=system, surface={"elements": 4})
    solutions = []
    for cores in 1, 3:
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cores=cores: range(cores))
        solutions.append(vars(solve(states[..., 0], states[..., 1:], config)))
    np.testing.assert_equal(*solutions)
