"""Rounds of sounding, against testbeds that are plain functions."""

import itertools

import numpy as np
import pytest

from irsctl.config import load_config
from irsctl.estimation.designs import orthogonal_probes, random_probes
from tests.support import oracles
from tests.support.harness import make_config
from tests.support.rounds import sound

BOARD = {"elements": None, "bits": None, "shape": [16, 16], "group": [8, 1]}
BOARD["states"] = [[-5.11, -170.1], [-1.82, 9.3]]


class Bench:
    """A still channel, with `distort(e, probe number)` between it and the readings."""

    def __init__(self, source, seed=0, direct_db=-105, surface=BOARD, **system):
        tables = make_config(system={"scheme": "tdma"} | system, surface=surface)
        self.config = load_config(tables | {"csi": {"source": f"sounding-{source}"}})
        self.reflection = oracles.reflections(tables["surface"])
        elements = self.config.surface.element_count
        h, cascaded = oracles.rayleigh_case(seed, 1, elements, [direct_db] * 2, [-130, -133])
        self.h, self.cascaded = h[0].astype(complex), cascaded[0].astype(complex)
        self.rng, self.probed = np.random.default_rng(seed), []

    def received(self, pattern):
        return self.h + self.cascaded @ self.reflection[pattern]

    def run(self, distort=lambda e, number: e, noise_db=0.1):
        def measure(pattern):
            self.probed.append(pattern)
            error = self.rng.normal(scale=noise_db, size=(2, 2)) @ [1, 1j]
            e = distort(self.received(pattern) * 10 ** (error / 20), len(self.probed))
            return np.abs(e) + 0j if self.config.csi.source == "sounding-power" else e

        self.decision, self.status, self.model = sound(self.config, measure)
        return self

    def losses_db(self):
        grouped = self.cascaded.reshape(2, 2, 8, 16).sum(axis=2).reshape(2, 32)
        best = np.array([*map(oracles.best_two_state_gain, self.h, grouped, [self.reflection] * 2)])
        floors = oracles.unsearched(self.h[None], grouped[None], self.reflection)
        assert (best / np.abs(floors) ** 2).max(axis=-1).min() > 10**0.1, "no search is needed"
        found = [abs(self.received(self.decision.patterns[k])[k]) ** 2 for k in range(2)]
        return 10 * np.log10(best / found)


def test_the_oracle_agrees_with_brute_force():
    h, cascaded = oracles.rayleigh_case(1, 1, 10, [-125] * 2, [-130] * 2)
    reflection = oracles.reflections(BOARD)
    every = reflection[np.array(list(itertools.product((0, 1), repeat=10)))]
    best = (np.abs(h[0, 0] + every @ cascaded[0, 0]) ** 2).max()
    assert oracles.best_two_state_gain(h[0, 0], cascaded[0, 0], reflection) / best == pytest.approx(
        1
    )


@pytest.mark.parametrize("groups", [*range(1, 70), 99, 256, 1024])
def test_orthogonal_probes_are_orthogonal_and_few(groups):
    probes = orthogonal_probes(groups, np.array([1, 1j, -1, -1j]))
    design = np.column_stack((np.ones(len(probes)), 1 - probes.astype(float)))
    np.testing.assert_array_equal(design.T @ design, len(probes) * np.eye(1 + groups))
    assert len(probes) <= groups + 8


def test_few_groups_get_every_pattern():
    assert len(np.unique(random_probes(20, 2, 4, np.random.default_rng(0)), axis=0)) == 16


@pytest.mark.parametrize("direct_db", [-95, -110, -400])
@pytest.mark.parametrize("seed", range(2))
def test_powers_alone_find_the_best_grouped_pattern(seed, direct_db):
    bench = Bench("power", seed, direct_db).run()
    assert len(bench.probed) == bench.status["round_probes"] <= 1.1 * (4 * 32 + 10)
    assert bench.losses_db().max() < 0.5
    assert 0.01 < min(bench.status["model_error_db"]) <= max(bench.status["model_error_db"]) < 3
    blocks = np.reshape(bench.probed, (-1, 2, 8, 16))
    assert (blocks == blocks[:, :, :1]).all()


@pytest.mark.parametrize("direct_db", [-95, -400])
@pytest.mark.parametrize("turn", [0, 0.004, -0.3, 2.5])
def test_channels_need_about_one_probe_per_group_under_a_steady_drift(turn, direct_db):
    bench = Bench("channel", 3, direct_db).run(lambda e, n: e * np.exp(1j * turn * n), 0.03)
    assert len(bench.probed) <= 32 + 13
    assert bench.losses_db().max() < 0.05
    assert bench.status["uses_phase"] == [True, True]


def test_exact_readings_give_the_channel_with_the_states_applied_once():
    bench = Bench("channel", surface={"elements": 7, "bits": None, "states": BOARD["states"]})
    channels = bench.run(noise_db=0).model.gains
    np.testing.assert_allclose(channels, np.column_stack((bench.h, bench.cascaded)), rtol=1e-9)


@pytest.mark.parametrize("step", [0.15, 3])
def test_a_wandering_phase_makes_it_fall_back_on_powers(step):
    phases = np.random.default_rng(0).normal(scale=step, size=200).cumsum()
    bench = Bench("channel", 4).run(lambda e, n: e * np.exp(1j * phases[n]))
    assert bench.status["uses_phase"] == [False, False]
    assert bench.losses_db().max() < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_plain_noise_is_not_taken_for_a_wandering_phase(seed):
    bench = Bench("channel", seed, -400)
    noise = np.random.default_rng(seed).normal(scale=6e-7, size=(1000, 2, 2)) @ [1, 1j]
    assert bench.run(lambda e, n: e + noise[n]).status["uses_phase"] == [True, True]


@pytest.mark.parametrize("scheme", ["noma", "tdma"])
def test_the_best_probe_is_used_when_the_model_misleads(scheme):
    bench = Bench("power", scheme=scheme, surface={"elements": 16, "bits": 1})
    # The surface obeys the model only under the probes; any later pattern reads 20 dB low.
    probes = 4 * 16 + 12

    def collapse(e, number):
        known = any(np.array_equal(bench.probed[-1], p) for p in bench.probed[:probes])
        return e if known else e / 10

    bench.run(collapse, noise_db=0)
    gains = np.abs([bench.received(pattern) for pattern in bench.probed[:probes]])
    user = int(np.argmax(bench.decision.power_w))
    assert bench.status["fallbacks"] == 1
    chosen = bench.decision.patterns[-user]
    assert abs(bench.received(chosen)[user]) == pytest.approx(gains.max())


@pytest.mark.parametrize("scheme", ["noma", "tdma", "fdma"])
@pytest.mark.parametrize("source", ["power", "channel"])
def test_one_round_meets_the_minimum_rates_and_the_average_power(source, scheme):
    surface = {"elements": 6, "bits": 2, "stuck": [[0, 2, 3]]}
    bench = Bench(source, 2, surface=surface, scheme=scheme, min_rate=0.4).run(noise_db=0)
    decision = bench.decision
    rates = oracles.rates_of(decision, bench.h, bench.cascaded, bench.reflection)
    np.testing.assert_allclose(decision.rate, rates, atol=1e-6)
    assert min(rates) > 0.3999
    assert 0.0999 < sum(decision.power_w) <= 0.1
    assert {pattern[2] for pattern in bench.probed} == {3}


@pytest.mark.parametrize("source", ["power", "channel"])
@pytest.mark.parametrize("scale", [0, 1e-200, 1e50])
def test_extreme_readings_and_unreachable_rates_give_a_finite_decision(source, scale):
    bench = Bench(source, surface={"elements": 2, "bits": 1}, scheme="noma", min_rate=1000)
    decision = bench.run(lambda e, number: e * scale).decision
    assert np.isfinite([*decision.rate, *bench.status["model_error_db"]]).all()
    assert 0 <= sum(decision.power_w) <= 0.1
