"""`irsctl.fit`, on logs in which a model must not overrule what was measured."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from irsctl import fit
from irsctl.files.patterns import to_hex
from tests.support.harness import call_irsctl, write_config
from tests.support.scenes import STATES, scattered

LOGS = Path(__file__).parents[1] / "data" / "logs"
SQUARE = {"shape": [10, 10], "bits": 3, "pitch_mm": [28.28, 28.28], "carrier_ghz": 5.3}
ROW = {"elements": 16, "bits": 1}
RANDOM = np.random.default_rng(0).integers(2, size=(100, 16))


def fitted(patterns, readings, surface=ROW):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = fit(patterns, readings, {"surface": surface})
    return result, "\n".join(str(warning.message) for warning in caught)


def power_dbm(patterns, seed=1, floor_mw=0):
    channel, noise = (
        scattered(seed, -10, 16),
        np.random.default_rng(seed).normal(size=len(patterns)),
    )
    return (
        10 * np.log10(abs(channel[0] + STATES[patterns] @ channel[1:]) ** 2 + floor_mw) + noise / 10
    )


def test_it_gives_what_the_command_saves(tmp_path):
    readings = np.column_stack([power_dbm(RANDOM, seed) for seed in (1, 2)])
    np.savez(tmp_path / "log.npz", patterns=RANDOM, power_dbm=readings)
    config = write_config(tmp_path / "c.toml", {"surface": ROW})
    call_irsctl("fit", tmp_path / "log.npz", "-c", config, "-o", tmp_path / "fit.npz")
    result, saved = fit(RANDOM, readings, config), np.load(tmp_path / "fit.npz")
    for name in "h", "cascaded", "patterns", "error_db", "floor_dbm", "best_probe_dbm":
        np.testing.assert_allclose(getattr(result, name), saved[name], rtol=1e-6)
    assert result.best_probe_dbm == pytest.approx(readings.max(axis=0), abs=0.1)
    assert np.isnan(result.floor_dbm).all()


@pytest.mark.parametrize(
    ("patterns", "readings", "cause"),
    [
        (RANDOM[:, :15], np.zeros(100), r"expected \(probes, 16\)"),
        (2 * RANDOM, np.zeros(100), "holds 2; states are 0 to 1"),
        (RANDOM, np.zeros(99), "with 100 probes"),
        (RANDOM, np.zeros((100, 2, 3)), r"expected \(probes, receivers\)"),
        (RANDOM, np.ones((100, 52), complex), "up to 16 receivers"),
        (RANDOM, ["-60"] * 100, "expected numbers"),
        (RANDOM, np.full(100, complex(np.inf)), "not finite"),
        (RANDOM, np.full(100, np.nan), "no readings"),
    ],
)
def test_bad_arrays_are_refused_with_the_cause(patterns, readings, cause):
    with pytest.raises(ValueError, match=cause):
        fitted(patterns, readings)


def test_a_sweeps_main_beam_is_kept_and_any_name_is_drawn(tmp_path):
    log, config = tmp_path / "log.csv", write_config(tmp_path / "c.toml", {"surface": SQUARE})
    log.write_text((LOGS / "main_beam.csv").read_text().replace("power_dbm", "rx$_$1"))
    outputs = "-o", tmp_path / "fit.npz", "--plot", tmp_path / "fit.svg"
    shown = call_irsctl("fit", log, "-c", config, "--power", 2, *outputs)
    assert (shown.returncode, np.load(outputs[1])["best_probe_dbm"]) == (0, pytest.approx([-69.63]))
    assert "Receiver rx$_$1" in outputs[3].read_text()


def test_no_step_is_claimed_where_one_pattern_reads_alike_on_both_sides():
    readings = power_dbm(patterns := np.vstack((RANDOM, RANDOM[:1])))
    readings[50:] -= 4
    assert "its gain stepped by -4." in (said := fitted(patterns, readings)[1]) or "by -3.9" in said
    assert "supposes" in fitted(patterns[:-1], readings[:-1])[1]
    readings[-1] += 4
    result, said = fitted(patterns, readings)
    assert ("stepped" in said, result.best_probe_dbm) == (False, pytest.approx([readings.max()]))


def test_a_noise_floor_is_stated():
    floors = [fitted(RANDOM, power_dbm(RANDOM, seed, 1e-7))[0].floor_dbm[0] for seed in range(3)]
    assert floors == pytest.approx([-70] * 3, abs=0.5)


def test_a_beam_is_found_above_a_floor():
    log = np.load(LOGS / "floor.npz")
    result, _ = fitted(log["patterns"], log["power_dbm"], SQUARE)
    received = np.exp(2j * np.pi * result.patterns[0] / 8) @ log["true_cascaded"]
    assert (result.floor_dbm[0], 20 * np.log10(abs(received))) == pytest.approx(
        (-85, -63.2), abs=0.2
    )


def test_a_constant_with_noise_is_not_trusted():
    for seed in range(4):
        noise = np.random.default_rng(seed).normal(scale=5e-5, size=(24, 1, 11, 2)) @ [1, 1j]
        result, said = fitted(RANDOM[:24, :8], 0.2 + 0.1j + noise, {"elements": 8, "bits": 1})
        assert (result.trusted, "does not change the readings" in said) == (False, True)


def test_subcarriers_that_hold_a_constant_are_left_out_and_named():
    log = np.load(LOGS / "first_word.npz")
    result, said = fitted(log["patterns"], log["channel"])
    assert said == "left out the subcarriers that hold a constant: 0, 1"
    assert (to_hex(result.patterns[0], 1), result.cascaded[0, 0, :2].any()) == ("0xD316", False)
