"""Slow imports, the kernel cache, and the wheel."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGES = "irsctl", "firmware_protocol", "sim_backend"


def python(*arguments, **options):
    result = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def copy_source(folder):
    for package in PACKAGES:
        shutil.copytree(ROOT / package, folder / package, ignore=shutil.ignore_patterns("__py*"))


def test_the_client_and_the_commands_start_without_numba():
    code = "import sys, irsctl.cli.main; from irsctl import Client; print('numba' in sys.modules)"
    assert python("-c", code) == "False\n"


def test_only_srocr_imports_cvxpy():
    code = """
import sys, irsctl, irsctl.daemon.process, irsctl.studies.scoring
for solver in "fast", "exhaustive", "srocr":
    system = dict(noise_dbm=0, average_power_dbm=0, peak_power_dbm=0, solver=solver)
    config = {"system": system, "surface": {"elements": 1, "bits": 1}}
    irsctl.Controller(config), irsctl.solve([[1, 2]], [[[1], [1]]], config)
    print("cvxpy" in sys.modules)
"""
    assert python("-c", code).split() == ["False", "False", "True"]


A_KERNEL = """
import numpy as np
from irsctl.solvers.scaling import linear_scales
print(linear_scales(np.zeros((1, 3))).sum(), len(linear_scales.stats.cache_hits))
"""


def test_the_kernel_cache_follows_changes_in_other_files(tmp_path):
    copy_source(tmp_path)
    assert [python("-c", A_KERNEL, cwd=tmp_path) for _ in range(2)] == ["3.0 0\n", "3.0 1\n"]
    with (tmp_path / "irsctl" / "solvers" / "powers.py").open("a") as other_file:
        other_file.write("# changed\n")
    assert python("-c", A_KERNEL, cwd=tmp_path) == "3.0 0\n"


def test_kernels_work_with_nowhere_to_cache_them(tmp_path):
    copy_source(tmp_path)
    blocker = tmp_path / "irsctl" / "solvers" / "__pycache__"
    blocker.touch()  # a file where folders should be stops even root
    env = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocker))
    assert python("-c", A_KERNEL, cwd=tmp_path, env=env) == "3.0 0\n"


def test_the_wheel_holds_all_of_the_source_and_the_command(tmp_path):
    copy_source(tmp_path)
    for name in "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, tmp_path)
    python("-c", "from setuptools.build_meta import build_wheel; build_wheel('.')", cwd=tmp_path)
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as wheel:
        names = wheel.namelist()
        (entry_points,) = [wheel.read(name) for name in names if name.endswith("entry_points.txt")]
    source = {str(p.relative_to(ROOT)) for name in PACKAGES for p in (ROOT / name).rglob("*.py")}
    assert {name for name in names if name.endswith(".py")} == source
    page = {str(path.relative_to(ROOT)) for path in ROOT.glob("irsctl/monitor/page/*")}
    assert {name for name in names if "/page/" in name} == page != set()
    assert b"irsctl = irsctl.__main__:main" in entry_points
