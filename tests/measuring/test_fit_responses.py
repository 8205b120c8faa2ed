"""`irsctl fit` on complex logs and analysers' sweeps, and `irsctl solve` on what it finds."""

import warnings

import numpy as np
import pytest
import scipy.io
from scipy.signal import convolve2d
from typer.testing import CliRunner

from irsctl import fit, solve
from irsctl.cli import fit as fit_command
from irsctl.cli import solve as solve_command
from irsctl.cli.main import app
from irsctl.errors import BadInput
from tests.support.bands import off_grid, packets
from tests.support.harness import write_config

RNG = np.random.default_rng(0)
PATTERNS = RNG.integers(2, size=(24, 6), dtype=np.uint8)
CHANNEL = np.array([off_grid(user, "rising", 6)[::13] for user in range(2)])  # (K, F, 1 + N)
VALUES = CHANNEL[..., 0] + np.einsum("pn,kfn->pkf", 1 - 2.0 * PATTERNS, CHANNEL[..., 1:])
HERTZ = 3.5e9 + 5e6 * np.arange(4)
SYSTEM = {"users": 1, "noise_dbm": -90, "average_power_dbm": 20, "peak_power_dbm": 20}


@pytest.fixture
def irsctl(tmp_path, monkeypatch):
    for command in fit_command, solve_command:
        monkeypatch.setattr(command, "interrupt_on_signals", lambda: None)
    monkeypatch.chdir(tmp_path)
    np.savetxt("book.csv", PATTERNS, "%d", ",")

    def run(command, *arguments, surface=None, status=0, **system):
        tables = {"system": SYSTEM | system, "surface": {"bits": 1} | (surface or {"elements": 6})}
        config = str(write_config(tmp_path / "c.toml", tables))
        arguments = [command, *arguments, "-c", config, "-o", f"{command}.npz"]
        shown = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert shown.exit_code == status, shown.output
        with np.load(f"{command}.npz") as result:
            return dict(result) | {"said": shown.output}

    return run


def assert_channel(result, expected):
    found = np.concatenate((result["h"][0, ..., None], result["cascaded"][0]), axis=-1)
    assert found.shape == expected.shape
    assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()
    assert not result["poorly_determined"].any()


def save_table(names, values):
    header = ",".join([*(f"s{n}" for n in range(6)), *names])
    rows = (",".join(map(str, [*p, *v.tolist()])) for p, v in zip(PATTERNS, values, strict=True))
    with open("log.csv", "w") as file:
        file.write("\n".join([header, *rows, ""]))


def test_complex_logs_are_read_in_each_form_and_feed_solve(irsctl):
    np.savez("log.npz", patterns=PATTERNS, channel=VALUES[..., 0])
    assert_channel(irsctl("fit", "log.npz"), CHANNEL[:, 0])
    np.savez("log.npz", patterns=PATTERNS, channel=VALUES[:, 0])
    assert_channel(irsctl("fit", "log.npz", subcarriers=4), CHANNEL[:1])
    save_table(["channel_re", "channel_im"], VALUES[:, 1, :1].copy().view(float))
    assert_channel(irsctl("fit", "log.csv"), CHANNEL[1:, 0])
    save_table([f"channel_{k}_{f}" for f in range(4) for k in range(2)], VALUES.mT.reshape(24, -1))
    assert_channel(irsctl("fit", "log.csv"), CHANNEL)
    scipy.io.savemat("log.mat", {"patterns": PATTERNS.T, "channel": VALUES, "frequency_hz": HERTZ})
    assert_channel(irsctl("fit", "log.mat", "--band", "3.505:3.51"), CHANNEL[:, 1:3])
    assert_channel(irsctl("fit", "log.mat", "--plot", "fit.png"), CHANNEL)
    solved = irsctl("solve", "fit.npz", users=2, subcarriers=4)
    true = CHANNEL[..., 0] + CHANNEL[..., 1:] @ (1 - 2.0 * solved["patterns"][0, 0])
    assert solved["gain_db"][0] == pytest.approx(10 * np.log10(np.mean(abs(true) ** 2, axis=1)))


def test_a_spreadsheets_bracketed_negatives_are_never_read_as_positive(irsctl):
    parts = VALUES[:, 1, :1].copy().view(float)
    cells = np.where(parts < 0, np.char.mod("(%r)", -parts.astype(object)), parts.astype(str))
    save_table(["channel_re", "channel_im"], cells)
    with pytest.raises(BadInput, match="not a number"):
        irsctl("fit", "log.csv")


@pytest.mark.parametrize(
    ("channel", "system", "cause"),
    [
        (VALUES.real, {}, "expected complex gains"),
        (VALUES[:23], {}, "with 24 probes"),
        (VALUES.mT, {"subcarriers": 4}, "system.subcarriers = 4"),
        (np.ones((24, 52), complex), {}, "set system.subcarriers"),
        (VALUES * np.nan, {}, "no readings"),
    ],
)
def test_a_channel_of_the_wrong_kind_is_refused(irsctl, channel, system, cause):
    np.savez("log.npz", patterns=PATTERNS, channel=channel)
    with pytest.raises(BadInput, match=cause):
        irsctl("fit", "log.npz", **system)


def test_an_element_that_never_switches_does_not_keep_powers_from_being_fitted():
    turned = VALUES[:, :1, 0] * np.exp(2j * np.pi * np.random.default_rng(0).random((24, 1)))
    patterns = np.column_stack((PATTERNS, np.zeros(24, np.uint8)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = fit(patterns, turned, {"surface": {"elements": 7, "bits": 1}})
    assert any("only powers" in str(warning.message) for warning in caught)
    found = result.h[0, 0] + (1 - 2.0 * patterns) @ result.cascaded[0, 0]
    assert abs(found) == pytest.approx(abs(turned[:, 0]), rel=0.02)


def test_a_narrowband_log_whose_phases_wander_is_fitted_by_its_powers(irsctl):
    turned = VALUES[:, :1, 0] * np.exp(2j * np.pi * np.random.default_rng(0).random((24, 1)))
    np.savez("log.npz", patterns=PATTERNS, channel=turned)
    result = irsctl("fit", "log.npz")
    assert "only powers" in result["said"]
    found = result["h"][0, 0] + (1 - 2.0 * PATTERNS) @ result["cascaded"][0, 0]
    assert abs(found) == pytest.approx(abs(turned[:, 0]), rel=0.02)
    np.savez("log.npz", patterns=PATTERNS, channel=np.roll(VALUES, 1, axis=0))
    assert not irsctl("fit", "log.npz", status=1)["trusted"]


def in_db(e):
    return 20 * np.log10(abs(e)), np.angle(e, deg=True)


# Each is its file's name, head, row for a frequency and a gain, and foot.
FORMS = [
    ("{}.s2p", "! x\n# Hz S RI R 50", lambda f, e: [f, 1, 0, e.real, e.imag, 0, 0, 1, 0], " ", ""),
    ("v2_{:03}.S2P", "# GHz S DB R 50", lambda f, e: [f / 1e9, 0, 0, *in_db(e), *[0] * 4], " ", ""),
    (
        "{}.csv",
        "!CSV A.01.01\n\nBEGIN CH1_DATA\nFreq(Hz),S34(DB),S34(DEG),S43(DB),S43(DEG)",
        lambda f, e: [f, 0, 0, *in_db(e)],
        ",",
        "END\n",
    ),
    (
        "p{}.csv",
        "freq[MHz];re:Trc1_S21;im:Trc1_S21;",
        lambda f, e: [f / 1e6, e.real, e.imag, ""],
        ";",
        "",
    ),
]


def save_sweeps(folder, form, first=1):
    name, head, row, mark, foot = form
    folder.mkdir()
    for number, sweep in enumerate(VALUES[:, 0], first):
        rows = (mark.join(map(str, row(*point))) for point in zip(HERTZ, sweep, strict=True))
        (folder / name.format(number)).write_text("\n".join([head, *rows, foot]))


@pytest.mark.parametrize(("form", "first"), [*zip(FORMS, [0, 1, 1, 0], strict=True)])
def test_sweeps_meet_their_patterns_by_number(irsctl, tmp_path, form, first):
    save_sweeps(tmp_path / "rx", form, first)
    result = irsctl("fit", "rx", "--codebook", "book.csv")
    assert_channel(result, CHANNEL[:1])
    assert result["frequency_hz"] == pytest.approx(HERTZ)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda rx: (rx / "10.s2p").unlink(), "no sweep for 10"),
        (lambda rx: (rx / "24.s2p").unlink(), "--first-index"),
        (lambda rx: (rx / "24.s2p").rename(rx / "25.s2p"), "uses index 25"),
        (lambda rx: (rx / "24.s2p").rename(rx / "09.s2p"), "both for pattern 9"),
        (lambda rx: (rx / "24.s2p").rename(rx / "9 (2).s2p"), "name all files alike"),
        (lambda rx: (rx / "3.s2p").write_text("# Hz S RI\n1 0 0 0 0 0 0 0 0\n"), "has 1 point"),
        (lambda rx: (rx / "3.s2p").write_text("# Hz S RI\n1 0 0 x\n"), "3.s2p: not a whole"),
    ],
)
def test_gaps_duplicates_and_damage_are_named(irsctl, tmp_path, damage, cause):
    save_sweeps(tmp_path / "rx", FORMS[0])
    damage(tmp_path / "rx")
    with pytest.raises(BadInput, match=cause):
        irsctl("fit", "rx", "--codebook", "book.csv")


@pytest.mark.parametrize("pull", [0, 0.12])
def test_coupling_is_learnt_only_where_it_is_and_solve_allows_for_it(irsctl, pull):
    """Here a neighbour's state leaks into an element's phase, and a column has one path."""
    surface, paths = {"shape": [6, 10], "group": [6, 1]}, off_grid(3, "rising", 10, direct=0.2)

    def true(patterns):
        signs = 1 - 2.0 * patterns.reshape(-1, 6, 10)
        around = [convolve2d(own, [[0, 1, 0], [1, 0, 1], [0, 1, 0]], "same") for own in signs]
        degree = convolve2d(np.ones((6, 10)), [[0, 1, 0], [1, 0, 1], [0, 1, 0]], "same")
        sums = np.exp(0.5j * np.pi * (signs + pull * (around - degree * signs))).mean(axis=1)
        return paths[:, 0] + sums @ paths[:, 1:].T

    rng = np.random.default_rng(1)
    columns = np.tile(rng.integers(2, size=(150, 10)), 6)
    patterns = (columns ^ (rng.random((150, 60)) < 0.5 * rng.random((150, 1)))).astype(np.uint8)
    channel = packets(2, true(patterns), "rising", 30, turned=False)[:, None]
    np.savez("log.npz", patterns=patterns, channel=channel)
    fitted = irsctl("fit", "log.npz", surface=surface)
    assert ("coupling" in fitted) == bool(pull)
    assert (fitted["cascaded"][..., :10] == fitted["cascaded"][..., 50:]).all()
    solved = irsctl("solve", "fit.npz", surface=surface, subcarriers=52)
    every = np.tile(np.arange(1024)[:, None] >> np.arange(10) & 1, 6)
    levels, (got,) = (
        10 * np.log10(np.mean(abs(true(own)) ** 2, axis=1)) for own in (every, solved["patterns"])
    )
    assert got > levels.max() - 0.2 > np.median(levels) + 2
    assert solved["gain_db"][0, 0] == pytest.approx(got, abs=0.1)

    config = {"system": SYSTEM | {"subcarriers": 52}, "surface": surface | {"bits": 1}}
    with warnings.catch_warnings(action="ignore"):
        result = fit(patterns, channel, config)
    for solution in (
        solve(result.h, result.cascaded, config),
        solve(fitted["h"], fitted["cascaded"], config, coupling=np.load("fit.npz")),
    ):
        assert solution.gain_db == pytest.approx(solved["gain_db"], abs=1e-6)
    if pull:
        with pytest.warns(RuntimeWarning, match="its coupling is left out"):
            plain = solve(result.h, result.cascaded[:], config)
        assert abs(plain.gain_db - solved["gain_db"]) > 0.1
