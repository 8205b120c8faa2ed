"""Who is served under per-state constraints: users with no channel, and `shortfall = "drop"`."""

import itertools

import numpy as np
import pytest

from irsctl import Controller, solve
from irsctl.assembly import make_solver
from irsctl.config import load_config
from irsctl.model.plan import Objective, Radio
from irsctl.offline.problem import FadingStates
from irsctl.solvers.allocation import POWERS, RATES, SHARES, VALUE, allocation_table
from irsctl.solvers.fast import FastSolver
from irsctl.solvers.scaling import normalise
from tests.support import bands, many_users, oracles, serving
from tests.support.harness import make_config
from tests.support.rounds import sound

SCHEMES = "noma", "tdma", "fdma"
ONE_BIT = np.array([1, -1])
DROP = {"constraints": "per-state", "shortfall": "drop"}
pytestmark = pytest.mark.filterwarnings("ignore:.*cannot carry")


def row_of(scheme, gains, weights, least, max_min, *, drop=False):
    aim = tuple(weights), 0.0, 1.0, tuple(least), max_min, scheme == "tdma", Radio(drop=drop)
    return allocation_table(gains[None].copy(), Objective(scheme == "noma", *aim))[0]


def configured(cascaded, **system):
    surface = {"elements": cascaded.shape[-1], "bits": 1}
    return make_config(system={"users": cascaded.shape[1]} | system, surface=surface)


@pytest.mark.parametrize("band", [(), (4,)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_user_with_no_channel_changes_nothing_for_the_rest(scheme, band):
    rng, goals = np.random.default_rng(0), ((1, False), (9, False), (0, True), (1, True))
    for (load, max_min), place, drop in itertools.product(goals, (0, 2), (False, True)):
        gains, weights = 100 * rng.exponential(size=(3, *band)), rng.uniform(0.5, 2, 3)
        least = load * rng.uniform(0.5, 1, 3)
        alone = row_of(scheme, gains, weights, least, max_min, drop=drop)
        aim = np.insert(weights, place, 1), np.insert(least, place, load), max_min
        dead, faint, weak = (
            row_of(scheme, np.insert(gains, place, gain, axis=0), *aim, drop=drop)
            for gain in (0, 1e-11, 1e-9)
        )
        for row in dead, faint:
            assert row[POWERS][place] == 0
            assert np.delete(row[RATES], place) == pytest.approx(alone[RATES], rel=1e-6)
        if not drop:  # above the threshold it slows all, but no pattern may gain by nulling it
            assert weak[RATES].sum() < 1e-3 * alone[RATES].sum()
            assert weak[VALUE] > dead[VALUE] > 0


@pytest.mark.parametrize(("band", "counts"), [((), (1, 2, 3, 5, 8, 8)), ((3,), (1, 3, 4))])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("max_min", [False, True])
def test_drop_serves_the_best_of_the_largest_sets(scheme, max_min, band, counts):
    rng, dropped = np.random.default_rng(1), []
    for users, even in itertools.product(counts, (False, True)):
        gains = (10 ** rng.uniform(-0.5, 2.5, users) * rng.exponential(size=(*band, users))).T
        weights = np.ones(users) if even else 10 ** rng.uniform(-0.5, 0.5, users)
        least = np.full(users, 2) if even else rng.uniform(0.5, 4, users) * (np.arange(users) != 2)

        def merit(rates, weights):
            if not len(rates):
                return 0, 0
            return len(rates), (rates / weights).min() if max_min else rates @ weights

        best = 0, 0
        for chosen in map(np.array, itertools.product((False, True), repeat=users)):
            if chosen.any() and least[~chosen].all():
                rates = row_of(scheme, gains[chosen], weights[chosen], least[chosen], max_min)[
                    RATES
                ]
                if (rates >= least[chosen]).all():
                    best = max(best, merit(rates, weights[chosen]))
        row = row_of(scheme, gains, weights, least, max_min, drop=True)
        served = row[RATES] >= least
        assert merit(row[RATES][served], weights[served]) == pytest.approx(best, rel=1e-5)
        assert not row[POWERS][~served].any()
        assert row[VALUE] > 0
        assert scheme == "noma" or row[SHARES].sum() == pytest.approx(1)
        dropped.append(users - best[0])
    assert max(dropped) >= 2


def test_of_sixteen_equal_users_the_strongest_are_served():
    gains, least = np.random.default_rng(0).permutation(np.geomspace(1, 1e3, 16)), np.ones(16)
    served = row_of("noma", gains, least, least, False, drop=True)[RATES] >= 1
    needed = np.cumsum(0.5 ** np.arange(16) / np.sort(gains)[::-1]) * 2.0 ** np.arange(16)
    assert 4 < served.sum() == (needed <= 1).sum() < 12
    assert gains[served].min() > gains[~served].max()


@pytest.mark.parametrize("users", [3, 5])
def test_the_pattern_lets_in_as_many_users_as_any_could(users):
    h, cascaded = many_users.fading(users, 20, users, 11, element_db=-106)
    least = np.linspace(1.3, 0.7, users) * 7.5 / users
    found = solve(h, cascaded, configured(cascaded, min_rate=least.tolist(), **DROP))
    gains = oracles.all_gains(h, cascaded, ONE_BIT).mT
    most, off = (
        [serving.most_served_by_noma(state, least, oracles.AVERAGE_W) for state in tried]
        for tried in (gains, gains[:, :1])
    )
    assert (found.rate >= least).sum(axis=1).tolist() == most
    assert np.array_equal(found.left_out, found.rate < least)
    assert np.array_equal(found.min_rate_scale, ~found.left_out.any(axis=1))
    assert sum(off) + 10 < sum(most) < 20 * users


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("system", [{}, {"adjustment": "one-time", "block_states": 2}], ids=str)
@pytest.mark.parametrize(("shortfall", "loss"), [("scale", 0), ("drop", 0.01)])
def test_the_pattern_suits_the_users_who_are_served(scheme, system, shortfall, loss):
    h, cascaded = many_users.fading(0, 4, 3, 32, element_db=-110)
    system = system | DROP | {"scheme": scheme, "shortfall": shortfall, "min_rate": 0.5}
    two = solve(h[:, 1:], cascaded[:, 1:], configured(cascaded[:, 1:], **system))
    h[:, 0], cascaded[:, 0] = loss * h[:, 0], loss * cascaded[:, 0]
    with pytest.warns(RuntimeWarning, match="4 of 4 states cannot carry user 0"):
        three = solve(h, cascaded, configured(cascaded, **system))
    assert three.rate.sum() == pytest.approx(two.rate.sum(), rel=0.01)
    assert np.array_equal(three.left_out, np.insert(two.left_out, 0, True, axis=1))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_band_drops_the_user_who_does_not_fit(scheme):
    (h,), (cascaded,) = bands.multipath(0, 1, 3, 8, 8)
    system = {"scheme": scheme, "subcarriers": 8, "min_rate": [0.3, 9, 0.3]} | DROP
    decision = Controller(configured(cascaded[None], **system)).decide(h, cascaded)
    gains = bands.gains_of(decision.patterns, h, cascaded, ONE_BIT)
    sent = decision.subcarrier_power_w, decision.subcarrier_share, decision.subcarrier_sic_order
    assert (bands.rates_of(gains, *sent) >= 0.3).tolist() == [True, False, True]
    assert decision.power_w[1] == 0


@pytest.mark.parametrize("scheme", SCHEMES)
def test_sounding_drops_too_and_nothing_is_sent_if_nobody_fits(scheme):
    (h,), (cascaded,) = many_users.fading(0, 1, 2, 8, element_db=-105)
    for least, served in ([20, 1], [False, True]), (20, [False, False]):
        tables = configured(cascaded[None], scheme=scheme, shortfall="drop", min_rate=least)
        config = load_config(tables | {"csi": {"source": "sounding-channel"}})
        decision, *_ = sound(config, lambda pattern: h + cascaded @ ONE_BIT[pattern])
        assert np.greater(decision.power_w, 0).tolist() == served
        if any(served):
            best = oracles.all_gains(h, cascaded, ONE_BIT)[1].max()
            assert decision.rate[1] == pytest.approx(np.log2(1 + oracles.AVERAGE_W * best))


@pytest.mark.parametrize(("shortfall", "loss"), [("scale", 0), ("drop", 0.01)])
def test_no_switch_margin_excuses_failing_one_more_user(shortfall, loss):
    system = DROP | {"shortfall": shortfall, "min_rate": [0, 1, 1], "switch_margin": 1}
    # User 1 just fits with the element on its side, and just fails with it against.
    h, cascaded = np.array([1e-8, 1, loss]) * 1e-11**0.5, np.array([[0], [1e-9], [0]])
    controller = Controller(configured(cascaded[None], **system))
    for side in 1, -1:
        assert controller.decide(h, side * cascaded).rate[1] >= 1


def test_on_a_large_surface_searching_set_by_set_lets_more_users_in():
    h, cascaded = many_users.fading(0, 40, 6, 64)
    config = load_config(configured(cascaded, scheme="fdma", **DROP))
    states = FadingStates.normalised_in_place(np.dstack((h, cascaded)), config)
    aim = Objective(False, (1.0,) * 6, 0.0, 0.2, (1.5,) * 6, radio=Radio(drop=True))

    def served(solver):
        patterns = solver.choose_patterns(states.csi[:, None], states.log_scale[:, None], aim)
        return (allocation_table(states.gains(patterns), aim)[:, RATES] >= 1.5).sum(axis=1)

    gained = served(make_solver(config)) - served(FastSolver(states.phase_states, False))
    assert (gained.min(), gained.max()) == (0, 1)


def test_a_search_that_the_budget_ended_can_be_repeated():
    h, cascaded = many_users.fading(0, 1, 6, 64)
    solver = make_solver(load_config(configured(cascaded, **DROP)))
    csi = np.concatenate((h[..., None], cascaded), axis=-1)
    aim = Objective(True, (1.0,) * 6, 0.0, 0.1, (1.0,) * 6, radio=Radio(drop=True))
    given, cut = (csi, normalise(csi, np.log(oracles.NOISE_W)), aim), set()
    for budget_ns in np.geomspace(1, 1e7, 40).astype(int).tolist():
        patterns, steps = solver.search(*given, (budget_ns, 0))
        again, same_steps = solver.search(*given, (0, steps))
        assert (again.tolist(), same_steps) == (patterns.tolist(), steps)
        cut.add(steps)
    assert max(cut) < 1 << 32  # as a recording holds it
    assert len(cut) > 1
