"""The offline optimum, against reference values, brute force and a numerical optimiser."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize

from irsctl import ConfigError, Controller, RateOutOfReach, solve
from tests.support import oracles, quality
from tests.support.harness import make_config

SCHEMES = "noma", "tdma", "fdma"
SMALL = {"elements": 6, "bits": 2}


def checked(h, cascaded, surface, **system):
    """Solve, verify the result from its patterns and powers alone, and return the sum rate."""
    config = make_config(system=system, surface={"bits": None} | surface)
    solution, system = solve(h, cascaded, config), config["system"]
    scheme, reflection = system.get("scheme", "noma"), oracles.reflections(surface)
    count = 1 + (scheme == "tdma" and "adjustment" not in system)
    assert solution.patterns.shape == (len(h), count, cascaded.shape[2])
    for i in range(len(h)):
        names = "patterns", "power_w", "share", "sic_user"
        state = SimpleNamespace(scheme=scheme, **{n: getattr(solution, n)[i] for n in names})
        rates = oracles.rates_of(state, h[i].astype(complex), cascaded[i], reflection)
        assert solution.rate[i] == pytest.approx(rates, rel=1e-7, abs=1e-12)
    assert (solution.sic_user == -1).all() == (scheme != "noma")
    assert solution.share.sum(axis=1) == pytest.approx(2 if scheme == "noma" else 1)
    assert min(solution.power_w.min(), solution.share.min()) >= 0
    power = solution.power_w.sum(axis=1)
    assert power.max() <= 10 ** (system["peak_power_dbm"] / 10 - 3)
    assert power.mean() <= oracles.AVERAGE_W
    assert (solution.rate.mean(axis=0) >= np.array(system.get("min_rate", 0)) * (1 - 1e-9)).all()
    return solution.rate.sum(axis=1).mean()


def common_rate(h, cascaded, surface, **system):
    with pytest.raises(RateOutOfReach) as refusal:
        checked(h, cascaded, surface, **({"min_rate": 1000} | system))
    assert f"that can be met is {refusal.value.common_rate:g} bit/s/Hz" in str(refusal.value)
    return refusal.value.common_rate


@pytest.mark.parametrize(("name", "scheme"), [r for r in quality.RUNS if "peak" not in r[0]])
def test_reaches_the_offline_optimum(name, scheme):
    case = quality.CASES[name]
    found = checked(*case.states(), case.surface, **case.tables(scheme)["system"])
    # Only the dynamic reference values are upper bounds; the others come from weaker searches.
    ceiling = 1.0002 if case.known and scheme != "one-time" else 1.005
    assert 0.9995 <= found / case.optimum(scheme) <= ceiling


def best_allocation(scheme, gains, min_rate):
    """Return the best sum rate for fixed gains (S, 2) by SLSQP, or 0 if there is none."""
    strong = gains.argmax(axis=1)[:, None] == np.arange(2)

    def rates(x):
        power, share = oracles.AVERAGE_W * x[:, :2], np.column_stack((x[:, 2], 1 - x[:, 2]))
        if scheme == "noma":
            return np.log2(1 + gains * power / (1 + ~strong * gains * power[:, ::-1])).mean(axis=0)
        return (share * np.log2(1 + gains * power / share)).mean(axis=0)

    def slack(x):
        x = x.reshape(-1, 3)
        total = x[:, :2].sum(axis=1)
        peak = oracles.PEAK_W / oracles.AVERAGE_W
        return np.concatenate(([1 - total.mean()], peak - total, rates(x) - min_rate))

    result = minimize(
        lambda x: -rates(x.reshape(-1, 3)).sum(),
        np.tile([0.3, 0.3, 0.5], len(gains)),
        method="SLSQP",
        bounds=[(0, 2), (0, 2), (1e-7, 1 - 1e-7)] * len(gains),
        constraints={"type": "ineq", "fun": slack},
        tol=1e-10,
    )
    return -result.fun if slack(result.x).min() > -1e-7 else 0.0


@pytest.mark.parametrize("scheme", ["noma", "fdma"])
@pytest.mark.parametrize(("states", "elements", "seed"), [(1, 6, 0), (1, 6, 1), (2, 3, 0)])
def test_a_handful_of_states_matches_trying_every_combination(scheme, states, elements, seed):
    surface = {"elements": elements, "bits": 2}
    h, cascaded = oracles.rayleigh_case(seed, states, elements, [-130] * 2, [-108, -112])
    min_rate = 0.9 * common_rate(h, cascaded, surface, scheme=scheme)
    fronts = oracles.pareto_front(oracles.all_gains(h, cascaded, oracles.reflections(surface)))
    choices = itertools.product(*(np.unique(front.T, axis=0) for front in fronts))
    best = max(best_allocation(scheme, np.array(gains), min_rate) for gains in choices)
    for solver in "fast", "exhaustive":
        found = checked(h, cascaded, surface, scheme=scheme, min_rate=min_rate, solver=solver)
        assert found == pytest.approx(best, rel=5e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("surface", "states"),
    [
        ({"elements": 4, "bits": 3}, 6),
        (SMALL, 6),
        ({"elements": 6, "bits": 1}, 6),
        ({"elements": 5, "states": [[-1, 0], [-5, 100], [-2, 230]]}, 3),
    ],
    ids=str,
)
def test_fast_and_srocr_against_exhaustive(surface, states, scheme):
    h, cascaded = oracles.load_case("blocked")  # the paper's direct paths hide so few elements
    problem = h[:states], cascaded[:states, :, : surface["elements"]], surface
    system = {"scheme": scheme, "min_rate": 0.7 * common_rate(*problem, scheme=scheme)}
    best = checked(*problem, solver="exhaustive", **system)
    assert 0.998 <= checked(*problem, solver="fast", **system) / best <= 1.0002
    assert 0.9 <= checked(*problem, solver="srocr", **system) / best <= 1.0002
    for floor in oracles.unsearched(*problem[:2], oracles.reflections(surface)):
        assert checked(floor, 0 * problem[1], surface, scheme=scheme) < 0.9 * best


@pytest.mark.parametrize("solver", ["fast", "exhaustive", "srocr"])
def test_one_time_patterns_come_from_the_block_before(solver):
    # Three blocks, the last one short. Each has a channel of its own, which only user 0 hears.
    h, cascaded = oracles.rayleigh_case(0, 3, 6, [-110, -300], [-110, -300])
    h, cascaded = np.repeat(h, 4, axis=0)[:10], np.repeat(cascaded, 4, axis=0)[:10]
    system = {"adjustment": "one-time", "block_states": 4, "solver": solver}
    patterns = solve(h, cascaded, make_config(system=system, surface=SMALL)).patterns[:, 0]
    reflection = oracles.reflections(SMALL)
    best = oracles.all_gains(h, cascaded, reflection)[:, 0].max(axis=-1) * oracles.NOISE_W
    for state, source in enumerate([0] * 8 + [4] * 2):
        gain = abs(h[source, 0] + cascaded[source, 0] @ reflection[patterns[state]]) ** 2
        assert gain == pytest.approx(best[source], rel=1e-5)


def test_one_time_shares_whole_blocks_between_users_that_no_pattern_serves_together():
    h, cascaded = (np.concatenate([array] * 3) for array in oracles.load_case("blocked"))
    system = {"adjustment": "one-time", "min_rate": 1.5}
    # Alone, and at constant power, the users get 5.87 and 3.52.
    time_shared = 1.5 + 5.87 * (1 - 1.5 / 3.52)
    assert checked(h, cascaded, {"elements": 30, "bits": 3}, **system) >= 0.99 * time_shared


@pytest.mark.parametrize(("scheme", "solver"), [*itertools.product(SCHEMES, ["fast", "srocr"])])
def test_the_highest_common_rate_has_its_closed_form(scheme, solver):
    h, cascaded = np.full((1, 2), 1e-5), np.zeros((1, 2, 6))  # an SNR of 10 for both
    found = common_rate(h, cascaded, SMALL, scheme=scheme, solver=solver, min_rate=[2, 50])
    assert found == math.floor(math.log2(11) / 2 * 1000) / 1000


@pytest.mark.parametrize("system", [{}, {"scheme": "fdma"}, {"adjustment": "one-time"}], ids=str)
@pytest.mark.parametrize("states", [1, 3, 250])
def test_the_highest_common_rate_can_be_met_and_little_more(system, states):
    h, cascaded = (array[:states] for array in oracles.load_case("blocked"))
    problem = h, cascaded, {"elements": 30, "bits": 3}
    highest = common_rate(*problem, **system)
    assert checked(*problem, min_rate=highest, **system) >= 2 * highest
    assert common_rate(*problem, min_rate=1.02 * highest, **system) == highest


def test_a_channel_that_never_changes_is_time_shared():
    h, cascaded = (np.repeat(array[:1], 200, axis=0) for array in oracles.load_case("blocked"))
    problem = h, cascaded, {"elements": 30, "bits": 3}
    tdma = checked(*problem, scheme="tdma", min_rate=1.5)
    assert checked(*problem, scheme="fdma", min_rate=1.5) >= 0.998 * tdma


@pytest.mark.parametrize("solver", ["fast", "exhaustive", "srocr"])
@pytest.mark.parametrize("scale", [0, 1e-150, 1e-9, 1e30])
def test_extreme_scales(solver, scale):
    h, cascaded = (
        a.astype(complex) for a in oracles.rayleigh_case(0, 3, 6, [-100] * 2, [-110] * 2)
    )
    h[1, 0] = cascaded[1, 0] = h[2] = 0
    found = checked(h * scale, cascaded * scale, SMALL, solver=solver)
    best = oracles.all_gains(h, cascaded, oracles.reflections(SMALL)).max(axis=(1, 2)) * scale**2
    at_even_power = np.log1p(best * oracles.AVERAGE_W).mean() / math.log(2)
    assert found >= (0.9 * at_even_power if scale > 1e-100 else 0)
    if scale == 0:
        assert common_rate(h * 0, cascaded * 0, SMALL, solver=solver) == 0


def test_the_multipliers_are_the_slopes_of_the_optimum():
    h, cascaded = oracles.load_case("paper")

    def optimum(**changes):
        return solve(h, cascaded, make_config(system={"min_rate": 2.0} | changes))

    def slope(key, low, high):
        return (optimum(**{key: high}).trace[-1] - optimum(**{key: low}).trace[-1]) / (high - low)

    solution = optimum()
    assert solution.rate_weights == pytest.approx((1, 1 - slope("min_rate", 1.98, 2.02)), rel=0.01)
    per_watt = slope("average_power_dbm", 19.9, 20.1) * 10 / math.log(10) / oracles.AVERAGE_W
    assert solution.power_price == pytest.approx(per_watt, rel=0.01)


@pytest.mark.parametrize(
    ("solver", "surface", "complaint"),
    [
        ("exhaustive", {}, r"8\^30 = 1237940039285380274899124224 patterns"),
        ("exhaustive", {"elements": 4096, "bits": 8}, r"256\^4096 = about 1.4e\+9864 patterns"),
        ("srocr", {"elements": 257}, "257 elements: it takes at most 256"),
    ],
)
def test_hopeless_searches_are_refused(solver, surface, complaint):
    config = make_config(system={"solver": solver}, surface=surface)
    with pytest.raises(ConfigError, match=complaint):
        solve(np.ones((1, 2)), np.ones((1, 2, config["surface"]["elements"])), config)
    with pytest.raises(ConfigError, match=complaint):
        Controller(config)
