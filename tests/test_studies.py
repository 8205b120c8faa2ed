"""`irsctl study` as a process, locally and on a real Dask cluster."""

import csv
import json
import math
import os
import select
import signal
import sqlite3
import subprocess
import sys

import numpy as np
import psutil
import pytest
from matplotlib.image import imread
from scipy.integrate import quad
from scipy.special import j0

from irsctl import solve
from irsctl.config.sim import SimTable
from irsctl.studies import catalogue
from irsctl.studies.measurements import Estimate, Optimum, Realised
from irsctl.studies.tasks import code_version, perform
from sim_backend.fading import FadingChannel
from tests.harness import IRSCTL, PATIENCE_S, call_irsctl, free_address, make_config, write_config

NAMES = ["convergence", "adjustment", "dynamic", "min-rate", "one-time", "elements", "position"]
NAMES += ["bits", "mobility"]
SEVERAL_TASKS = 400_000  # states; each measurement is cut into tasks of 100,000
SMALL = make_config(system={"min_rate": 1, "block_states": 20}, surface={"elements": 2, "bits": 2})


def arguments(folder, name, *more, config=SMALL):
    folder.mkdir(exist_ok=True)
    path = write_config(folder / "config.toml", config)
    return [*IRSCTL, "study", name, "--config", path, "--out", folder, *map(str, more)]


def study(*given, **options):
    result = subprocess.run(arguments(*given, **options), capture_output=True, text=True)
    assert "Traceback" not in result.stderr
    assert "Warning" not in result.stderr
    return result


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def measure(measurement):
    def answer(task):
        return json.loads(perform(task, code_version()))

    plan = answer(measurement.plan())
    return measurement.estimate(plan, [answer(task) for task in measurement.parts(plan)])


def test_every_study_gives_a_table_and_a_picture(tmp_path):
    result = study(tmp_path, "all", "--states", 100, "--srocr-states", 2)
    assert result.returncode == 0, result.stderr
    for name in NAMES:
        assert imread(tmp_path / f"{name}.png").std() > 0.05
        rows = rows_of(tmp_path / f"{name}.csv")
        assert {row["feasible"] for row in rows} >= {"true"}
        for row in rows:
            assert (
                bool(row["sum_rate"]) == bool(row["sum_rate_ci95"]) == (row["feasible"] == "true")
            )
            if row["sum_rate"] and name != "mobility":
                assert min(float(row["rate_0"]), float(row["rate_1"])) >= 0.9 * (name != "min-rate")
    noma = [row for row in rows_of(tmp_path / "min-rate.csv") if row["series"] == "NOMA, dynamic"]
    assert [row["feasible"] for row in noma] == ["true"] * (len(noma) - 1) + ["false"]
    assert np.diff([float(row["sum_rate"]) for row in noma[:-1]]).max() <= 1e-4
    assert "overtakes" in result.stdout


def test_the_users_study_orders_the_schemes_above_a_random_pattern(tmp_path, monkeypatch):
    monkeypatch.setattr(catalogue, "_USERS", (1, 4))
    config = make_config(system={"objective": "max-min"}, surface={"elements": 8, "bits": 1})
    options = "--out", tmp_path, "--states", 40, "--workers", 1
    result = call_irsctl(
        "study", "users", "-c", write_config(tmp_path / "c.toml", config), *options
    )
    assert result.returncode == 0, result.stderr
    rows = rows_of(tmp_path / "users.csv")
    rate = np.reshape([float(row["sum_rate"]) for row in rows], (2, 4, 2))  # panel, series, users
    assert (rate[:, :2] >= 0.9999 * rate[:, 2:3]).all()  # NOMA and TDMA can do all that FDMA can
    assert (rate[:, 3] < 0.7 * rate[:, 0]).all()
    assert (rate[1, :, 1:] < rate[0, :, 1:]).all()
    for row in rows:
        assert sum(bool(row[f"rate_{user}"]) for user in range(4)) == int(row["x"])


def test_an_equal_rate_point_is_what_solve_gives_for_four_users():
    config = make_config(system={"users": 4, "objective": "max-min"})
    csi = FadingChannel(SimTable().for_users(4), 30, 30).independent(0, 200)
    expected = 4 * solve(csi[..., 0], csi[..., 1:], config).rate.mean(axis=0).min()
    assert measure(Optimum(json.dumps(config), 200)).sum_rate()[0] == pytest.approx(expected, 1e-3)


@pytest.mark.parametrize("users", [1, 3])
def test_moving_users_are_scored_one_by_one(users):
    config = json.dumps(make_config(system={"users": users}, surface={"elements": 2}))
    total, *rates, _ = measure(Realised(config, 100, 1.0, 1.0)).means()
    assert (len(rates), sum(rates)) == (users, pytest.approx(total))


@pytest.mark.parametrize(
    ("name", "system", "complaint"),
    [
        ("point", {"objective": "max-min"}, 'system.objective = "max-min" cannot be studied'),
        ("bits", {"constraints": "per-state"}, 'system.constraints = "per-state" cannot'),
        ("dynamic", {"priority": [1, 2]}, "system.priority = [1.0, 2.0] cannot"),
        ("all", {"users": 3}, "system.users = 3 is not allowed in convergence or one-time"),
    ],
)
def test_a_setting_that_a_study_cannot_honour_is_refused(tmp_path, name, system, complaint):
    config = write_config(tmp_path / "config.toml", make_config(system=system))
    result = call_irsctl("study", name, "--config", config, "--out", tmp_path / "out")
    assert result.returncode == 2
    assert complaint in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("system", [{}, {"scheme": "fdma"}, {"adjustment": "one-time"}], ids=str)
def test_a_point_is_what_solve_gives_on_the_same_states(system):
    config = make_config(system={"min_rate": 1.8} | system)
    csi = FadingChannel(SimTable(), 30, 30).independent(0, 4950)
    expected = solve(csi[..., 0], csi[..., 1:], config).rate.sum(axis=1).mean()
    assert measure(Optimum(json.dumps(config), 4950)).sum_rate()[0] == pytest.approx(expected, 1e-4)


def mean_over_rayleigh(function):
    return quad(lambda x: function(x) * math.exp(-x), 0, 60)[0]


TWINS = make_config(
    system={"peak_power_dbm": 20},
    surface={"elements": 1, "bits": 1},
    sim={"user_positions": [[100, 0], [100, 0]]},  # a mean SNR of 10
)


def test_streamed_states_give_the_closed_form_within_the_interval():
    exact = mean_over_rayleigh(lambda x: math.log2(1 + 10 * x) * 2 * (1 - math.exp(-x)))
    mean, half_width = measure(Optimum(json.dumps(TWINS), 450_000, surface="absent")).sum_rate()
    assert abs(mean - exact) < 1.5 * half_width < 0.006


def test_the_intervals_cover_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    covered = 0
    for _ in range(2000):
        sums = np.column_stack((np.full(6, 50), rng.normal(150, 7, 6)))
        mean, half_width = Estimate(sums).sum_rate()
        covered += abs(mean - 3) <= half_width
    assert 1870 <= covered <= 1930


def test_a_decision_that_comes_after_the_channel_has_decorrelated_gets_the_blind_rate():
    config = TWINS | {"sim": TWINS["sim"] | {"surface_position": [0, 10_000]}}
    doppler_hz = 2.4048 / (2 * math.pi) / 1e-3
    assert j0(2 * math.pi * doppler_hz * 1e-3) == pytest.approx(0, abs=1e-4)
    config["surface"] = {"elements": 4, "bits": 3}  # so that nearly every pattern is new
    late, _ = measure(Realised(json.dumps(config), 5000, doppler_hz, 1.0)).sum_rate()
    assert late == pytest.approx(mean_over_rayleigh(lambda x: math.log2(1 + 10 * x)), rel=0.03)


def finished_tasks(folder):
    with sqlite3.connect(folder / "progress.sqlite") as database:
        return database.execute("SELECT COUNT(*) FROM answers_v1").fetchone()[0]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    assert study(folder, "point", "--states", SEVERAL_TASKS).returncode == 0
    return folder


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_study_resumes_and_leaves_no_worker(tmp_path, undisturbed, number):
    command = arguments(tmp_path, "point", "--states", SEVERAL_TASKS, "--workers", 1)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any(line.startswith("scoring") for line in process.stderr)
        workers = [os.pidfd_open(child.pid) for child in psutil.Process(process.pid).children()]
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
    assert workers
    for worker in workers:
        assert select.select([worker], [], [], PATIENCE_S)[0]
        os.close(worker)
    kept = finished_tasks(tmp_path)
    assert 0 < kept < finished_tasks(undisturbed)
    assert not (tmp_path / "point.csv").exists()
    assert f"reused {kept} finished" in study(tmp_path, "point", "--states", SEVERAL_TASKS).stderr
    assert (tmp_path / "point.csv").read_bytes() == (undisturbed / "point.csv").read_bytes()


def test_another_seed_reuses_nothing(tmp_path):
    tables = []
    for seed in 0, 1:
        assert "reused" not in study(tmp_path, "point", "--states", 100, "--seed", seed).stderr
        tables.append(rows_of(tmp_path / "point.csv")[0]["sum_rate"])
    assert tables[0] != tables[1]


def test_dask_gives_identical_numbers(tmp_path, resources, undisturbed):
    from distributed import Client

    def start(*words):
        command = [sys.executable, "-m", "dask", *words, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", free_address().removeprefix("tcp://")]
        process = resources.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        resources.callback(process.kill)

    address = free_address()
    start("scheduler", "--port", address.rpartition(":")[2])
    for _ in range(2):
        start("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", tmp_path)
    with Client(address, timeout=PATIENCE_S) as client:
        client.wait_for_workers(2, PATIENCE_S)
        assert (
            study(tmp_path, "point", "--states", SEVERAL_TASKS, "--scheduler", address).returncode
            == 0
        )
        assert study(tmp_path, "convergence", "--scheduler", address).returncode == 0
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(executed.values()) > 0
    assert sum(executed.values()) == finished_tasks(tmp_path)
    assert study(undisturbed, "convergence").returncode == 0
    for name in "point.csv", "convergence.csv":
        assert (tmp_path / name).read_bytes() == (undisturbed / name).read_bytes()


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        (["speed"], 'no study "speed"; expected convergence, adjustment'),
        (["point", "--states", 0], "--states"),
        (["point", "--scheduler", "tcp://127.0.0.1:port"], "--scheduler"),
    ],
)
def test_bad_arguments_get_exit_2(tmp_path, given, complaint):
    result = study(tmp_path, *given)
    assert result.returncode == 2
    assert complaint in result.stderr
