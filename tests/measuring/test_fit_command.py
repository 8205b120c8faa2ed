"""`irsctl fit`, on logs that the tests make."""

import numpy as np
import pytest
from typer.testing import CliRunner

from irsctl import Bench, solve
from irsctl.cli import fit as fit_command
from irsctl.cli import solve as solve_command
from irsctl.cli.main import app
from irsctl.config import load_config
from irsctl.config.loading import load_fit_config
from irsctl.config.sim import ReadingsTable
from irsctl.errors import BadInput
from irsctl.estimation.validation import drift_db
from irsctl.files.patterns import read_pattern, to_hex
from irsctl.model.readings import Readings, from_dbm
from irsctl.offline.fitting import fit_all
from sim_backend.receiver import Receiver
from tests.support import oracles
from tests.support.harness import make_config, write_config
from tests.support.scenes import (
    CARRIER_GHZ,
    FAULTS,
    STATES,
    WAVELENGTH,
    best_dbm,
    few_paths,
    loss_db,
    scattered,
)

SURFACE = {"elements": 12, "bits": None, "states": [[-5.1, -170], [-2.5, -40]]}
REFLECTION = oracles.reflections(SURFACE)
RNG = np.random.default_rng(0)
RANDOM = RNG.integers(2, size=(150, 12), dtype=np.uint8)
UNSEEN = RNG.integers(2, size=(50, 12), dtype=np.uint8)
# The second receiver has no direct path.
H, CASCADED = (a[0] for a in oracles.rayleigh_case(3, 1, 12, [-60, -400], [-70, -75]))


def level_db(patterns, h=H, cascaded=CASCADED):
    return 20 * np.log10(np.abs(h + REFLECTION[patterns] @ cascaded.T))


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.setattr(fit_command, "interrupt_on_signals", lambda: None)

    def run(patterns, *options, surface=SURFACE, users=(0, 1), noise_db=0.05, follows=1):
        noise = np.random.default_rng(1).normal(scale=noise_db, size=(len(patterns), len(users)))
        power_dbm = 7 + level_db(patterns * follows)[:, users] + noise
        np.savez(tmp_path / "log.npz", patterns=patterns, power_dbm=power_dbm)
        config = make_config(surface=surface, csi={"probe_power_dbm": 7})
        used = {name: config[name] for name in ("surface", "csi")}
        files = tmp_path / "log.npz", "-c", write_config(tmp_path / "c.toml", used)
        arguments = ["fit", *files, "-o", tmp_path / "out.npz", *options]
        shown = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        with np.load(tmp_path / "out.npz") as result:
            return shown, dict(result), config

    return run


def test_the_fit_predicts_unseen_patterns_and_names_the_best(fit, tmp_path):
    shown, result, config = fit(RANDOM, "--plot", tmp_path / "fit.png")
    predicted = level_db(UNSEEN, result["h"][0], result["cascaded"][0])
    assert np.abs(predicted - level_db(UNSEEN)).mean() < 0.05
    assert result["error_db"] == pytest.approx([0.055, 0.055], abs=0.025)
    assert "warning" not in shown.stderr
    surface = load_config(config).surface
    for user, line in enumerate(shown.stdout.splitlines()[-2:]):
        pattern = read_pattern([line.split()[-1]], None, surface)
        assert pattern.tolist() == read_pattern([str(tmp_path / "out.npz")], user, surface).tolist()
        best = oracles.best_two_state_gain(H[user], CASCADED[user], REFLECTION)
        assert level_db(pattern)[user] == pytest.approx(10 * np.log10(best), abs=0.02)
    solution = solve(result["h"], result["cascaded"], config)
    assert solution.patterns[0, 0].tolist() == result["patterns"][0].tolist()
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("receivers", [[0], [0, 1, 0]])
def test_the_result_feeds_solve_for_as_many_users(fit, tmp_path, monkeypatch, receivers):
    monkeypatch.setattr(solve_command, "interrupt_on_signals", lambda: None)
    _, channels, config = fit(RANDOM, users=receivers)
    config["system"] |= {"users": len(receivers), "min_rate": 0}
    files = tmp_path / "out.npz", "-c", write_config(tmp_path / "c.toml", config)
    arguments = map(str, ["solve", *files, "-o", tmp_path / "best.npz"])
    shown = CliRunner().invoke(app, list(arguments), catch_exceptions=False).stdout
    with np.load(tmp_path / "best.npz") as result:
        assert result["rate"].shape == (1, len(receivers))
        assert result["patterns"][0, 0].tolist() == channels["patterns"][0].tolist()
    several = len(receivers) > 1
    assert [word in shown for word in ("NOMA", "minimum", "User 2")] == [several] * 3


def test_probes_that_switch_few_elements_get_a_warning(fit):
    sparse = np.uint8(np.random.default_rng(2).random((150, 12)) < 0.1)
    shown, result, _ = fit(sparse, users=[0])
    assert (shown.exit_code, result["h"].shape) == (0, (1, 1))
    assert result["poorly_determined"].all()
    assert "poorly determined: the probes are too alike" in shown.stderr
    assert (sparse == result["patterns"]).all(axis=1).any()
    assert not (sparse == result["model_patterns"]).all(axis=1).any()
    probe, model, best = (line.split()[-1] for line in shown.stdout.splitlines()[-7::3])
    assert probe == best == to_hex(result["patterns"][0], 1) != model


def fitted(patterns, level_db, surface=None, **options):
    patterns = np.uint8(patterns)
    config = load_fit_config({"surface": surface or {"elements": patterns.shape[1], "bits": 1}})
    readings = Readings(patterns, from_dbm(np.array(level_db)[:, None], 0), coherent=False)
    return fit_all(readings, ["0"], config, **options)["0"]


def test_a_greedy_log_never_gives_less_than_its_best_probe():
    rng = np.random.default_rng(3)
    steps = 0.01 * np.exp(2j * np.pi * rng.random(32))

    def true_db(pattern):
        return 20 * np.log10(abs(1 + pattern @ steps))

    patterns = []
    for sign in -1, 1:
        kept = np.zeros(32, np.uint8)
        for flip in np.eye(32, dtype=np.uint8):
            patterns.append(kept ^ flip)
            kept = max(kept, kept ^ flip, key=lambda pattern: sign * true_db(pattern))
    readings = true_db(np.array(patterns)) + rng.normal(scale=0.01, size=64)
    steps_done = []
    fit = fitted(patterns, readings, progress=steps_done.append)
    assert (fit.fit.model, fit.recommends_model) == ("linear", False)
    assert fit.best.tolist() == patterns[readings.argmax()].tolist()
    assert fit.optimum_db == pytest.approx(true_db(fit.optimum), abs=0.1)
    assert np.all(np.diff(steps_done) > 0)
    assert len(steps_done) > 3


def test_a_sweep_that_determines_no_model_keeps_its_best_beam():
    surface = {"shape": [16, 16], "bits": 1, "carrier_ghz": 5.53, "pitch_mm": [20, 13]}
    with Bench({"surface": surface | {"driver": "sim"}, "meter": {"driver": "sim"}}) as bench:
        sweep = bench.sweep([bench.steer(-30, azimuth) for azimuth in range(-60, 61, 5)])
    fit = fitted(sweep.patterns[:, :16], sweep.power_dbm[:, 0])
    assert fit.best.tolist() == sweep.patterns[sweep.best, :16].tolist()


def test_rows_that_are_alike_do_not_flatter_the_error():
    # Ten settings are each held for a stretch, with an offset that no channel explains.
    rng = np.random.default_rng(4)
    setting = np.repeat(np.arange(10), 15)
    patterns = np.hstack([RANDOM[:, :6], np.eye(10)[setting, 1:]])
    steady = RANDOM[:, :6] @ rng.normal(scale=0.2, size=6) + rng.normal(scale=0.01, size=150)
    assert fitted(patterns, steady).fit.error_db < 0.03
    offsets = rng.normal(scale=0.4, size=10)
    assert fitted(patterns, steady + offsets[setting]).fit.error_db > 0.7 * offsets.std()


def test_drift_is_found():
    steady = RANDOM[:, :6] @ np.linspace(-0.3, 0.2, 6) + RNG.normal(scale=0.02, size=150)
    assert drift_db(*fitted(RANDOM[:, :6], steady)[:2]) == 0
    drifting = fitted(RANDOM[:, :6], steady + np.linspace(0, 0.5, 150))
    assert drift_db(*drifting[:2]) + drifting.series.drift_db == pytest.approx(0.5, rel=0.3)


def test_readings_that_are_mostly_noise_get_a_warning(fit):
    shown, result, _ = fit(RANDOM, users=[0], noise_db=20)
    assert result["poorly_determined"].all()
    assert "does not change the readings" in shown.stderr


@pytest.mark.parametrize("fault", ["late", "missing", "0 dBm", "-127 dBm", "jumps", "step"])
def test_faulty_readings_are_put_right_and_named(fault):
    channel, patterns = scattered(1, -10, 12), RANDOM[:100]
    receiver = Receiver(ReadingsTable(**FAULTS[fault](channel, 1)), 0, 0.1, 1)
    received = channel[0] + STATES[patterns] @ channel[1:]
    fit = fitted(patterns, [receiver.power_dbm(e)[0] for e in received[:, None]])
    assert loss_db(channel, fit.best) < 0.1 < 1 < loss_db(channel, patterns[0])
    assert fit.probe_db < best_dbm(channel) + 0.5
    assert (fit.fit.error_db < 0.3, [doubt.code for doubt in fit.doubts]) == (
        True,
        ["late"] * (fault == "late"),
    )
    named = {
        "late": "",
        "missing": "",
        "step": "stepped by -6.",
        "jumps": "far from the model",
    }.get(fault, "no signal")
    assert named in "".join(fit.notes)


def test_a_doubted_fit_spares_a_good_one(fit, tmp_path):
    good = fit(RANDOM, users=[0])[1]
    for _ in range(2):
        assert not fit(RANDOM, users=[0], follows=0)[1]["trusted"]
    assert np.array_equal(np.load(tmp_path / "out.earlier.npz")["cascaded"], good["cascaded"])


@pytest.mark.parametrize("noise_db", [0, 0.1])
def test_readings_that_do_not_follow_the_surface_fail_the_command(fit, noise_db):
    shown, result, _ = fit(RANDOM, users=[0], noise_db=noise_db, follows=0)
    assert (shown.exit_code, result["poorly_determined"].all()) == (1, True)
    assert "the surface does not change the readings" in shown.stderr


@pytest.mark.parametrize(("scatter_db", "probes"), [(-20, 60), (20, 60), (20, 220)])
def test_waves_fit_a_short_log_where_they_hold(scatter_db, probes, monkeypatch):
    monkeypatch.setattr("irsctl.estimation.validation.MOST_LATE", 0)  # saves three more fits
    corner = np.flatnonzero((np.indices((16, 16)) < 8).all(axis=0))
    channel = few_paths(0, -30, scatter_db=scatter_db)[np.r_[0, 1 + corner]]
    small = {
        "shape": [8, 8],
        "bits": 1,
        "carrier_ghz": CARRIER_GHZ,
        "pitch_mm": [500 * WAVELENGTH] * 2,
    }
    patterns = np.random.default_rng(0).integers(2, size=(probes, 64))
    readings = 20 * np.log10(abs(channel[0] + STATES[patterns] @ channel[1:]))
    fit = fitted(patterns, readings, small)
    assert fit.fit.model == ("waves" if probes < 64 else "groups")
    if scatter_db > 0 and probes < 64:
        assert "a few waves leave out" in fit.doubts[0].sentence
    else:
        assert loss_db(channel, fit.best) < 0.3


def test_elements_that_the_log_cannot_tell_apart_are_kept_together(fit):
    patterns = np.repeat(RANDOM[:60, :6], 2, axis=1)
    patterns[:, 0] = 1
    shown, result, _ = fit(patterns, users=[0, 0, 1])
    best = result["patterns"]
    assert result["cascaded"].shape == (1, 3, 12)
    assert (best[:, 0] == 1).all()
    assert (best[:, 2::2] == best[:, 3::2]).all()
    assert "surface.stuck" in shown.stderr
    assert "surface.group" in shown.stderr


@pytest.mark.parametrize(
    ("patterns", "options", "cause"),
    [
        (RANDOM[:10], (), "10 different patterns cannot determine"),
        (RANDOM[[0] * 30], (), "all its patterns are the same"),
        (RANDOM, ("--plot", "fit.txt"), r"ends in \.png, \.pdf or \.svg"),
        (RANDOM, ("--out", "fit.mat"), r"ends in \.npz"),
    ],
)
def test_what_cannot_be_fitted_is_refused_and_nothing_written(
    fit, tmp_path, patterns, options, cause
):
    with pytest.raises(BadInput, match=cause):
        fit(patterns, *options)
    assert not (tmp_path / "out.npz").exists()
