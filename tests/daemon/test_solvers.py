"""The slow solvers in the daemon and the controller, and all solvers on groups."""

import itertools

import numpy as np
import pytest

from irsctl import Controller, solve
from irsctl.solvers import relaxation
from tests.support.harness import make_config, status_when


def channels(states, elements):
    values = np.random.default_rng(5).normal(size=(states, 2, 1 + elements, 2)) @ [1e-5, 1e-5j]
    return values[..., 0], values[..., 1:]


def best_gains(h, cascaded, patterns):
    reflection = np.where(np.array(patterns) == 1, -1, 1)
    return (np.abs(h[..., None] + cascaded @ reflection.T) ** 2).max(axis=-1)


@pytest.mark.parametrize(("solver", "elements"), [("srocr", 12), ("exhaustive", 20)])
def test_a_slow_solver_serves_and_says_that_it_falls_behind(serve, solver, elements):
    daemon = serve(system={"solver": solver}, surface={"elements": elements, "bits": 1})
    for h, cascaded in zip(*channels(200, elements), strict=True):
        daemon.client.send(h, cascaded)
    decision = daemon.client.receive(timeout_s=60)
    assert (decision.surface, decision.solver_failed) == ("confirmed", False)
    assert sum(decision.rate) > 0
    status = status_when(daemon.client, lambda status: not status["solver"]["keeping_up"])
    assert status["solver"]["name"] == solver
    assert daemon.command.await_event("solver cannot keep up")["solver"] == solver


def test_a_search_that_would_never_end_is_refused_before_the_daemon_starts(launch):
    command = launch("run", make_config(system={"solver": "exhaustive"}))
    assert command.finish()[0] == 2
    assert str(8**30) in "".join(command.lines)


def test_a_failed_convex_solve_keeps_the_pattern_and_says_so(monkeypatch):
    config = make_config(system={"solver": "srocr"}, surface={"elements": 4, "bits": 2})
    controller, (h, cascaded) = Controller(config), channels(3, 4)
    solved = controller.decide(h[0], cascaded[0])
    with monkeypatch.context() as patch:
        patch.setitem(relaxation.SCS_SETTINGS, "max_iters", 3)
        kept = controller.decide(h[1], cascaded[1])
    assert (solved.solver_failed, kept.solver_failed) == (False, True)
    assert kept.patterns.tolist() == solved.patterns.tolist()
    assert not controller.decide(h[2], cascaded[2]).solver_failed


@pytest.mark.parametrize("solver", ["fast", "exhaustive"])
def test_solve_finds_the_best_grouped_pattern_around_a_stuck_element(solver):
    surface = {"elements": None, "shape": [8, 4], "bits": 1, "group": [8, 1], "stuck": [[0, 1, 1]]}
    h, cascaded = channels(5, 32)
    config = make_config(system={"solver": solver, "scheme": "tdma"}, surface=surface)
    found = solve(h, cascaded, config).patterns
    allowed = np.tile(list(itertools.product((0, 1), repeat=4)), 8)
    allowed[:, 1] = 1
    assert {p.tobytes() for p in found.reshape(-1, 32)} <= {p.tobytes() for p in np.uint8(allowed)}
    reached = np.abs(h + (cascaded * np.where(found == 1, -1, 1)).sum(axis=-1)) ** 2
    np.testing.assert_allclose(reached, best_gains(h, cascaded, allowed))
