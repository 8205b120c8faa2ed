"""Warnings of settings that cannot apply, and of TDMA slots above the peak."""

import tomllib
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from irsctl import Controller, solve
from irsctl.config import load_config
from irsctl.config.advice import idle_settings
from irsctl.lab.templates import BOARDS, METERS, configuration
from tests.support import oracles
from tests.support.harness import call_irsctl, make_config, write_config

USES = "daemon", "controller", "solve"
SOUNDED = {"csi": {"source": "sounding-power"}}
H, CASCADED = (array[:20] for array in oracles.load_case("paper"))
# User 1's short slot carries its minimum only with far more than the average power.
CLIPPING = {"scheme": "tdma", "constraints": "per-state", "peak_power_dbm": 20, "min_rate": 0.3}


@pytest.mark.parametrize(
    ("key", "uses", "system", "tables"),
    [
        ("system.outage", USES[2:], {"outage": 0.1}, {}),
        ("system.time_budget_us", USES[2:], {"time_budget_us": 50}, {}),
        ("system.time_budget_us", USES, {"time_budget_us": 50, "scheme": "tdma"}, {}),
        ("system.time_budget_us", USES[::2], {"time_budget_us": 50}, SOUNDED),
        ("system.switch_margin", USES[2:], {"switch_margin": 0.1}, {}),
        ("system.burst_states", USES[2:], {"burst_states": 0}, {}),
        ("system.burst_states", USES, {"burst_states": 5, "constraints": "per-state"}, {}),
        ("csi.predict_ms", USES[2:], {}, {"csi": {"predict_ms": 2}}),
        ("system.sic_residual_db", (), {"sic_residual_db": -20}, {}),
        ("system.sic_residual_db", USES, {"sic_residual_db": -20, "scheme": "fdma"}, {}),
        ("system.sic_residual_db", USES, {"sic_residual_db": -20, "users": 1}, {}),
        ("system.peak_per", (), {"peak_per": "slot", "scheme": "tdma"}, {}),
        ("system.peak_per", USES, {"peak_per": "slot"}, {}),
        ("system.shortfall", USES, {"shortfall": "drop", "min_rate": 1}, {}),
        ("system.shortfall", USES[1:], {"shortfall": "drop", "min_rate": 1}, SOUNDED),
        ("system.shortfall", USES, {"shortfall": "drop", "constraints": "per-state"}, {}),
        ("system.block_states", USES, {"block_states": 10}, {}),
        ("system.block_states", (), {"block_states": 10, "adjustment": "one-time"}, {}),
        ("system.adjustment", USES[:1], {"adjustment": "one-time"}, SOUNDED),
        ("system.constraints", USES[:1], {"constraints": "average"}, SOUNDED),
        ("system.tdma_frame_ms", USES[:1], {"tdma_frame_ms": 10}, {}),
        ("sounding.mode", USES[:1], {}, {"sounding": {"mode": "track"}}),
        ("sounding.mode", (), {}, {"sounding": {"mode": "track"}} | SOUNDED),
        ("[meter]", USES[:1], {}, {"meter": {"driver": "sim"}, "csi": {"source": "cascaded"}}),
    ],
)
def test_a_setting_is_named_just_where_it_cannot_apply(key, uses, system, tables):
    config = load_config(make_config(system=system, **tables))
    for use in USES:
        named = [advice.cause.split()[0] for advice in idle_settings(config, use)]
        assert named == [key] * (use in uses)


def test_the_files_that_we_write_get_no_warning():
    shipped = list(Path(__file__).parents[2].glob("configs/*.toml"))
    written = [tomllib.loads(configuration(*parts, "a")) for parts in product(BOARDS, METERS)]
    assert shipped
    for source, use in product(shipped + written, USES):
        assert idle_settings(load_config(source), use) == []


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    assert all((w.category, w.filename) == (RuntimeWarning, __file__) for w in caught)
    return result, [str(w.message) for w in caught if "cannot carry" not in str(w.message)]


def test_python_and_the_command_warn_alike(tmp_path):
    config = make_config(system={"peak_per": "slot"})
    expected = 'a setting has no effect: system.peak_per needs system.scheme = "tdma"'
    assert warnings_of(lambda: Controller(config))[1] == [expected]
    assert warnings_of(lambda: solve(H, CASCADED, config))[1] == [expected]
    np.savez(tmp_path / "in.npz", h=H, cascaded=CASCADED)
    path = write_config(tmp_path / "c.toml", config)
    result = call_irsctl("solve", tmp_path / "in.npz", "-c", path, "--out", tmp_path / "out.npz")
    assert (result.returncode, result.stderr.count(f"warning: {expected}")) == (0, 1)


@pytest.mark.parametrize(
    ("change", "count"), [({}, 1), ({"peak_per": "slot"}, 0), ({"peak_power_dbm": 50}, 0)]
)
def test_a_slot_above_the_peak_is_named_once(change, count):
    config = make_config(system=CLIPPING | change)
    controller, peak_w = Controller(config), load_config(config).system.peak_power_w
    online = warnings_of(lambda: [controller.decide(*x) for x in zip(H, CASCADED, strict=True)])
    for results, found in online, warnings_of(lambda: [solve(H, CASCADED, config)]):
        excess = np.ravel([r.power_w - peak_w * np.array(r.share) for r in results])
        assert ((excess > 1e-6).sum() > 1) == count
        assert ['system.peak_per = "slot"' in text for text in found] == [True] * count


def test_the_daemon_warns_once_of_each(serve):
    daemon = serve(system=CLIPPING, sounding={"mode": "track"})
    for state in zip(H, CASCADED, strict=True):
        daemon.client.send(*state)
        daemon.client.receive()
    daemon.command.stop()
    (idle,), (slot,) = map(daemon.command.events, ("a setting has no effect", "a TDMA slot"))
    assert idle["cause"].startswith("sounding.mode needs sounding")
    assert 'system.peak_per = "slot"' in slot["remedy"]
