"""`solve` for any number of users, under every objective and kind of constraint."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from irsctl import RateOutOfReach, solve
from irsctl.config import load_config
from tests.support import oracles
from tests.support.harness import call_irsctl, make_config, write_config
from tests.support.rounds import sound

LN2 = np.log(2)


def fading(states, users, elements, seed=0):
    """Return Rayleigh states in which the last user is 10 dB weaker than the first."""
    values = np.random.default_rng(seed).normal(size=(states, users, elements + 1, 2)) @ [1, 1j]
    values *= 10 ** (np.linspace(-110, -120, users)[:, None] / 20)
    return values[..., 0], values[..., 1:]


def configured(cascaded, bits, **system):
    surface = {"elements": cascaded.shape[2], "bits": bits}
    return make_config(system={"users": cascaded.shape[1]} | system, surface=surface)


def checked(h, cascaded, bits=1, **system):
    """Solve, and verify the result from its patterns and powers alone."""
    config = configured(cascaded, bits, **system)
    found, system = solve(h, cascaded, config), config["system"]
    u = oracles.reflections({"bits": bits})[found.patterns]
    received = np.abs(h + (cascaded * u).sum(axis=-1)) ** 2
    assert found.gain_db == pytest.approx(10 * np.log10(received), abs=1e-4)
    gain, power, share = received / oracles.NOISE_W, found.power_w, found.share
    if system.get("scheme", "noma") == "noma":
        assert np.array_equal(found.sic_order, gain.argsort(axis=1))
        heard = ((gain[:, None, :] > gain[:, :, None]) * power[:, None, :]).sum(axis=2)
        rate = np.log2(1 + gain * power / (1 + gain * heard))
    else:
        assert (found.sic_order == -1).all()
        assert share.sum(axis=1) == pytest.approx(1)
        rate = share * np.log2(1 + gain * power / np.where(share > 0, share, 1))
    assert found.rate == pytest.approx(rate, rel=1e-6, abs=1e-12)
    assert np.array_equal(found.sic_user, found.sic_order[:, -1])
    assert min(power.min(), share.min()) >= 0
    average_w, peak_w = (10 ** (system[f"{k}_power_dbm"] / 10 - 3) for k in ("average", "peak"))
    assert power.sum(axis=1).mean() <= average_w
    if "constraints" in system:
        assert power.sum(axis=1).max() <= average_w
    else:
        assert power.sum(axis=1).max() <= peak_w
        assert (rate.mean(axis=0) >= np.array(system.get("min_rate", 0)) * (1 - 1e-6)).all()
    return found


def sum_rate(solution):
    return solution.rate.sum(axis=1).mean()


@pytest.mark.parametrize(
    ("name", "dbm", "min_rate", "optima"),
    [("one", 15, 0, [4.553] * 3), ("four", 30, 1.7, [8.805, 8.314, 8.314])],
)
def test_reaches_the_reference_values(name, dbm, min_rate, optima):
    system = {"average_power_dbm": dbm, "peak_power_dbm": dbm + 3, "min_rate": min_rate}
    for scheme, optimum in zip(("noma", "tdma", "fdma"), optima, strict=True):
        found = checked(*oracles.load_case(name), 2, scheme=scheme, **system)
        assert sum_rate(found) == pytest.approx(optimum, rel=1e-3)
        assert found.stop_reason == "converged"
    for floor in oracles.unsearched(*oracles.load_case(name), oracles.reflections({"bits": 2})):
        spared = checked(floor, 0 * floor[..., None], **system | {"min_rate": 0})
        assert sum_rate(spared) < 0.7 * min(optima)


@pytest.mark.parametrize("scheme", ["noma", "tdma", "fdma"])
def test_sixteen_users_come_near_a_bound_from_every_pattern(scheme):
    h, cascaded = fading(200, 16, 4)
    found = checked(h, cascaded, scheme=scheme, min_rate=0.15, peak_power_dbm=50)
    # Any multipliers bound the optimum. The peak is too high to matter.
    weights, price = np.array(found.rate_weights)[:, None], found.power_price
    gains = oracles.all_gains(h, cascaded, oracles.reflections({"bits": 1}))
    if scheme == "noma":
        depths = np.append(0, np.geomspace(1e-5, weights.max() / price / LN2, 200))
        layers = (
            (weights * np.log2((1 + gains * b) / (1 + gains * a))).max(axis=1) - price * (b - a)
            for a, b in itertools.pairwise(depths)
        )
        values = sum(np.maximum(layer, 0) for layer in layers)
    else:
        power = np.maximum(weights / price / LN2 - 1 / gains, 0)
        values = (weights * np.log2(1 + gains * power) - price * power).max(axis=1)
    offset = price * oracles.AVERAGE_W - 0.15 * (weights - 1).sum()
    assert 0.995 <= sum_rate(found) / (values.max(axis=1).mean() + offset) <= 1.001
    assert values[:, 0].mean() + offset < 0.9 * sum_rate(found)  # one pattern throughout


def best_worth(noma, gains, priority, min_rate, max_min):
    """Return the best weighted sum or worst weighted rate for gains (S, K), by SLSQP."""

    def slack(x):
        rate, share = x[:-1].reshape(2, *gains.shape)
        power = (share * (2 ** np.minimum(rate / share, 50) - 1) / gains).sum(axis=1)
        if noma:
            power, every = 0, np.arange(len(gains))
            for user in np.argsort(-gains).T:
                power = power + (2 ** rate[every, user] - 1) * (power + 1 / gains[every, user])
        spare = [1 - power.mean() / oracles.AVERAGE_W], 1 - power / oracles.PEAK_W
        ahead = rate.mean(axis=0) - min_rate, rate.mean(axis=0) - x[-1] * priority
        return np.concatenate((*spare, *ahead, 1 - share.sum(axis=1)))

    def loss(x):
        return -x[-1] if max_min else -x[: gains.size].reshape(gains.shape).mean(axis=0) @ priority

    start = np.concatenate((np.full(gains.size, 0.1), np.full(gains.size, 0.3), [0]))
    bounds = [(0, 9)] * gains.size + [(1e-4, 1)] * gains.size + [(0, 9)]
    limits = {"type": "ineq", "fun": slack}
    result = minimize(loss, start, method="SLSQP", bounds=bounds, constraints=limits, tol=1e-9)
    assert slack(result.x).min() > -1e-5
    return -result.fun


@pytest.mark.parametrize("scheme", ["noma", "fdma"])
@pytest.mark.parametrize("objective", ["sum-rate", "max-min"])
@pytest.mark.parametrize(
    ("priority", "min_rate"), [([1, 2], [0, 0]), ([2, 1], [0, 0.7]), ([1, 3, 2], [0.8, 0, 0.2])]
)
def test_priorities_and_max_min_match_a_numerical_optimiser(scheme, objective, priority, min_rate):
    h, cascaded = fading(3, len(priority), 1, seed=2)
    h, system = 2 * h, {"objective": objective, "priority": priority, "min_rate": min_rate}
    rates = checked(h, 0 * cascaded, scheme=scheme, **system).rate.mean(axis=0)
    gains, max_min = np.abs(h) ** 2 / oracles.NOISE_W, objective == "max-min"
    best = best_worth(scheme == "noma", gains, np.array(priority), np.array(min_rate), max_min)
    assert ((rates / priority).min() if max_min else rates @ priority) == pytest.approx(best, 1e-3)


def test_max_min_still_serves_the_others_when_one_user_has_no_channel():
    h, cascaded = fading(10, 3, 4)
    h[:, 1] = cascaded[:, 1] = 0
    config = configured(cascaded, 1, objective="max-min", min_rate=[0.5, 0, 0.5])
    assert solve(h, cascaded, config).rate.mean(axis=0)[[0, 2]].min() >= 0.5


@pytest.mark.parametrize("users", [1, 3])
@pytest.mark.parametrize("system", [{}, {"adjustment": "one-time", "block_states": 5}], ids=str)
def test_the_rates_that_a_refusal_names_can_be_met(users, system):
    states = fading(20, users, 6)
    with pytest.raises(RateOutOfReach) as refusal:
        checked(*states, min_rate=list(range(9, 9 + users)), **system)
    checked(*states, min_rate=refusal.value.common_rate, **system)
    if users > 1:
        listed = str(refusal.value).partition("in the proportions asked for, ")[2]
        checked(*states, min_rate=[float(r) for r in listed.strip("[]").split(",")], **system)


@pytest.mark.filterwarnings("ignore:.*(cannot carry|convex solves)")
@pytest.mark.parametrize("scheme", ["noma", "tdma", "fdma"])
@pytest.mark.parametrize(("users", "solver", "share"), [(3, "fast", 0.99), (2, "srocr", 0.9)])
@pytest.mark.parametrize("system", [{"objective": "max-min"}, {"min_rate": 1.0}], ids=str)
def test_per_state_searches_against_exhaustive(scheme, users, solver, share, system):
    states = fading(4, users, 5, seed=1)
    system = system | {"scheme": scheme, "constraints": "per-state"}
    best = sum_rate(checked(*states, 2, solver="exhaustive", **system))
    assert share * best <= sum_rate(checked(*states, 2, solver=solver, **system)) <= best + 1e-6
    for floor in oracles.unsearched(*states, oracles.reflections({"bits": 2})):
        assert sum_rate(checked(floor, 0 * states[1], 2, **system)) < 0.8 * best


@pytest.mark.parametrize("users", [1, 3])
def test_exhaustive_search_gives_the_max_min_rate_of_the_best_pattern(users):
    h, cascaded = fading(3, users, 7)
    system = {"objective": "max-min", "constraints": "per-state", "solver": "exhaustive"}
    sinr = 2 ** checked(h, cascaded, **system).rate[:, :1] - 1
    power = 0
    for gain in -np.sort(-oracles.all_gains(h, cascaded, [1, -1]), axis=1).swapaxes(0, 1):
        power = power + sinr * (power + 1 / gain)
    assert power.min(axis=1) == pytest.approx(oracles.AVERAGE_W)


@pytest.mark.parametrize("system", [{}, {"scheme": "fdma"}, {"adjustment": "one-time"}], ids=str)
def test_states_that_cannot_carry_the_minimums_scale_them_and_warn(system, tmp_path):
    h, cascaded = fading(10, 3, 8)
    h[[2, 7]], cascaded[[2, 7]] = h[[2, 7]] / 100, cascaded[[2, 7]] / 100
    least, warning = [0.02, 0.01, 0.004], "2 of 10 states cannot carry the minimum rates"
    system = system | {"constraints": "per-state", "min_rate": least}
    with pytest.warns(RuntimeWarning, match=warning):
        met = checked(h, cascaded, **system).rate / least
    assert np.flatnonzero(met.min(axis=1) < 1).tolist() == [2, 7]
    assert met[[2, 7]] == pytest.approx(met[[2, 7], :1].repeat(3, axis=1))
    np.savez(tmp_path / "states.npz", h=h, cascaded=cascaded)
    config = write_config(tmp_path / "c.toml", configured(cascaded, 1, **system))
    result = call_irsctl("solve", tmp_path / "states.npz", "-c", config, "-o", tmp_path / "r.npz")
    assert (result.returncode, warning in result.stderr) == (0, True)
    with np.load(tmp_path / "r.npz") as file:
        assert file["sic_order"].shape == file["gain_db"].shape == (10, 3)
        assert file["min_rate_scale"] == pytest.approx(met.min(axis=1).clip(max=1))
        assert file["left_out"].tolist() == [[False] * 3] * 10
    assert f"met in 8 of 10 states; the lowest min_rate_scale is {met.min():.6g}" in result.stdout


def two_beams(states, scatter=0.0):
    """Return states of 256 elements, with weak direct paths and users in different directions."""
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(256), 16)
    slopes = rng.uniform(-np.pi, np.pi, (2, 2, 1))
    still, moving = (rng.normal(size=(n, 2, 257, 2)) @ [1, 1j] / 2**0.5 for n in (1, states))
    beams = np.exp(1j * (slopes[:, 0] * column + slopes[:, 1] * row))
    cascaded = beams + 0.2 * still[..., 1:] + scatter * moving[..., 1:]
    h = still[..., 0] + scatter * moving[..., 0]
    return h * 10 ** (-125 / 20), cascaded * 10 ** (np.array([[-136], [-140]]) / 20)


ONE_TIME = {"adjustment": "one-time", "block_states": 10, "min_rate": 2}


@pytest.mark.parametrize("scheme", ["noma", "tdma", "fdma"])
def test_one_time_matches_dynamic_on_a_single_state(scheme):
    dynamic = checked(*two_beams(1), scheme=scheme.replace("tdma", "fdma"), min_rate=2)
    one_time = checked(*two_beams(1), scheme=scheme, **ONE_TIME)
    assert sum_rate(one_time) == pytest.approx(sum_rate(dynamic), rel=1e-9)
    alone = checked(*two_beams(1), scheme=scheme, constraints="per-state", **ONE_TIME)
    assert sum_rate(dynamic) >= 0.9999 * sum_rate(alone)


@pytest.mark.parametrize("scheme", ["noma", "fdma"])
@pytest.mark.parametrize(("states", "scatter"), [(5, 0), (30, 0), (10, 0.5), (30, 0.5)])
def test_a_few_blocks_do_as_well_as_one_compromise_held_throughout(scheme, states, scatter):
    h, cascaded = two_beams(states, scatter)
    pattern = checked(h[:1], cascaded[:1], scheme=scheme, min_rate=2).patterns[0, 0]
    held = h + cascaded @ (1 - 2.0 * pattern), np.zeros((states, 2, 1))
    found = checked(h, cascaded, scheme=scheme, **ONE_TIME)
    assert sum_rate(found) >= 0.99 * sum_rate(checked(*held, scheme=scheme, min_rate=2))
    if found.stop_reason == "converged":
        assert sum_rate(found) >= 0.995 * np.nanmax(found.trace)


@pytest.mark.parametrize("scheme", ["tdma", "fdma"])
def test_one_time_sounding_reaches_the_optimum_of_its_state(scheme):
    h, cascaded = two_beams(1)
    tables = configured(cascaded, 1, scheme=scheme, **ONE_TIME)
    config = load_config(tables | {"csi": {"source": "sounding-channel"}})
    decision, *_ = sound(config, lambda pattern: h[0] + cascaded[0] @ (1 - 2.0 * pattern))
    rates = oracles.rates_of(decision, h[0], cascaded[0], np.array([1, -1]))
    assert rates.min() >= 2 - 1e-6
    assert rates.sum() >= 0.995 * sum_rate(checked(h, cascaded, scheme="fdma", min_rate=2))
