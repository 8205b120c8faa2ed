"""The parts of the paper's method, one by one."""

import numpy as np
import pytest

from irsctl import Controller, solve
from irsctl.offline.cutting_planes import Cut, by_ellipsoids
from irsctl.solvers import relaxation
from irsctl.solvers.allocation import POWERS, RATES, VALUE, allocation_table
from irsctl.solvers.exhaustive import ExhaustiveSolver
from irsctl.solvers.paper_powers import five_candidates, paper_rule
from irsctl.solvers.relaxation import Service, Srocr
from irsctl.solvers.srocr import PhaseStep, nearest_states
from tests.solvers.test_solver import SURFACES, gains_under, normalised, terms
from tests.support import oracles
from tests.support.harness import make_config

SMALL = {"elements": 6, "bits": 2}
H, CASCADED = oracles.rayleigh_case(0, 4, 6, [-110, -115], [-110, -115])


@pytest.mark.parametrize("scheme", ["noma", "fdma"])
@pytest.mark.parametrize("weights", [(1, 1), (1, 2.9), (1.3, 1)])
@pytest.mark.parametrize("price", [0.1, 3])
def test_the_papers_power_rules_are_optimal(scheme, weights, price):
    gains = 10 ** np.random.default_rng(0).uniform(-1, 4, (2000, 2))
    gains[:3] = [0, 0], [5, 0], [5, 5]
    best = oracles.state_value(scheme, gains[..., None], weights, price, 1)[:, 0]
    for rule in paper_rule, allocation_table:
        table = rule(gains, terms(scheme, weights, price, 1))
        assert table[:, VALUE] == pytest.approx(best, abs=1e-5)
        assert table[:, RATES] @ weights - price * table[:, POWERS].sum(1) == pytest.approx(
            best, abs=1e-5
        )


def test_the_five_candidates_alone_miss_a_shared_state():
    gains, objective = np.array([[1000.0, 10]]), terms("fdma", (1, 2.9), 0.1, 1)
    assert five_candidates(gains, objective)[0, VALUE] == pytest.approx(9.9324, abs=1e-4)
    assert paper_rule(gains, objective)[0, VALUE] == pytest.approx(10.1873, abs=1e-4)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_ellipsoid_method_finds_a_kink_on_the_boundary(size):
    target = np.array([-2.0, 3, 0.01])[:size]

    def oracle(x):
        if x.min() < 0:
            return Cut(-x.min(), -np.eye(size)[x.argmin()], inside=False)
        return Cut(np.abs(x - target).sum(), np.sign(x - target), inside=True)

    point, value = by_ellipsoids(oracle, np.zeros(size), np.full(size, 1e4), 1e-9)
    assert value == pytest.approx(2, rel=1e-8)
    assert point == pytest.approx(target.clip(0), abs=1e-7)


@pytest.mark.parametrize("surface", SURFACES, ids=str)
def test_quantisation_is_to_the_nearest_state_on_the_circle(surface):
    reflection = oracles.reflections(surface)
    phases = np.exp(1j * np.linspace(-7, 7, 5000))
    distance = np.abs(np.angle(phases[:, None] / reflection))
    chosen = distance[np.arange(len(phases)), nearest_states(phases, reflection)]
    assert chosen == pytest.approx(distance.min(axis=1))


def test_tdma_alignment_adds_the_amplitudes():
    csi, _ = normalised(H, CASCADED)
    u = PhaseStep(oracles.reflections(SMALL), 6, quantised=False).align(csi)
    assert np.abs(csi[..., 0] + (csi[..., 1:] * u).sum(-1)) == pytest.approx(np.abs(csi).sum(-1))


@pytest.mark.parametrize("canceller", [None, 0, 1])
@pytest.mark.parametrize("snr", [1e-9, 1, 1e3])
def test_srocr_nears_the_best_continuous_phases(canceller, snr):
    h, cascaded = oracles.rayleigh_case(2, 1, 3, [0, 0], [0, 0])
    csi = np.concatenate((h[..., None], cascaded), axis=-1).astype(complex)
    power, share = np.array([0.3, 0.7]), np.array([0.4, 0.6] if canceller is None else [1, 1])
    service = Service(np.array([1, 1.5]), power, share, canceller)

    def value(gains):
        noise = share + [canceller == 1, canceller == 0] * gains * power[::-1]
        rates = share * np.log1p(gains * power / noise) @ service.weight
        ordered = canceller is None or gains[..., canceller] >= 0.98 * gains[..., 1 - canceller]
        return rates * ordered

    u = Srocr(3).adjust(csi, np.full((1, 2), snr), service, np.ones(3))
    assert np.abs(u) == pytest.approx(1)
    grid = oracles.all_gains(h[0], cascaded[0], oracles.reflections({"bits": 5})).T
    values = value(snr * oracles.NOISE_W * grid)
    best = values.max()
    assert max(values[0], values.mean()) < 0.95 * best  # all zero, and at random
    assert value(snr * np.abs(h[0] + cascaded[0] @ u) ** 2) >= 0.97 * best


def test_a_decoding_order_that_no_phases_give_is_left_out():
    csi = np.array([[[1, 0.1], [0.1, 0.01]]], complex)
    srocr = Srocr(1)
    service = Service(np.ones(2), np.ones(2), np.ones(2), canceller=1)
    assert srocr.adjust(csi, np.ones((1, 2)), service, np.ones(1)) is None
    assert srocr.discarded == 0


def test_the_trace_rises_and_ends_at_the_result():
    config = make_config(system={"solver": "srocr", "min_rate": 0.5}, surface=SMALL)
    solution = solve(H, CASCADED, config)
    assert (np.diff(solution.trace) >= 0).all()
    assert solution.trace[-1] == pytest.approx(solution.rate.sum(axis=1).mean(), rel=1e-5)
    assert solution.trace[-1] > 1.2 * solution.trace[0]
    assert solution.stop_reason in ("converged", "no improvement")
    assert solution.discarded_solves == 0


def test_a_failed_solve_gives_no_result(monkeypatch):
    monkeypatch.setitem(relaxation.SCS_SETTINGS, "max_iters", 3)
    with pytest.raises(RuntimeError, match="SCS failed or was inaccurate"):
        solve(H, CASCADED, make_config(system={"solver": "srocr"}, surface=SMALL))


def test_solves_that_fail_along_the_way_are_reported(monkeypatch):
    run_scs, calls = relaxation.Relaxation._run_scs, []

    def every_third_cut_short(self, warm, settings):
        calls.append(warm and len(calls) % 3 == 2)  # a state's first solves are cold
        return run_scs(self, warm, settings | {"max_iters": 3} if calls[-1] else settings)

    monkeypatch.setattr(relaxation.Relaxation, "_run_scs", every_third_cut_short)
    with pytest.warns(RuntimeWarning, match="convex solves failed or were inaccurate"):
        solution = solve(H, CASCADED, make_config(system={"solver": "srocr"}, surface=SMALL))
    assert solution.discarded_solves == sum(calls) > 0


@pytest.mark.parametrize("surface", [*SURFACES[2:7], {"elements": 17, "bits": 1}], ids=str)
@pytest.mark.parametrize("block", [1, 2])
def test_exhaustive_search_is_exact(surface, block):
    reflection, elements = oracles.reflections(surface), surface["elements"]
    h, cascaded = oracles.rayleigh_case(3, block, elements, [-105, -112], [-105, -112])
    csi, log_scale = normalised(h, cascaded)
    search, objective = (
        ExhaustiveSolver(reflection, elements, False),
        terms("noma", (1, 1.5), 9, 0.2),
    )
    (pattern,) = search.choose_patterns(csi[None], log_scale[None], objective)

    def value(gains):
        return oracles.state_value("noma", gains, (1, 1.5), 9, 0.2).sum(axis=0).max()

    found = value(gains_under(pattern, h, cascaded, surface)[..., None])
    assert found == pytest.approx(value(oracles.all_gains(h, cascaded, reflection)), rel=1e-9)


@pytest.mark.parametrize("solver", ["srocr", "exhaustive"])
@pytest.mark.parametrize("system", [{}, {"scheme": "tdma"}, {"adjustment": "one-time"}], ids=str)
def test_the_controller_takes_any_scale_with_any_solver(solver, system):
    config = make_config(system=system | {"solver": solver, "block_states": 2}, surface=SMALL)
    controller = Controller(config)
    for scale in 0, 1e-200, 1, 1e200, 1:
        decision = controller.decide(
            H[0].astype(complex) * scale, CASCADED[0].astype(complex) * scale
        )
        assert np.isfinite([*decision.rate, *decision.power_w]).all()
        assert (sum(decision.rate) > 0) == (scale >= 1) or scale == 1
