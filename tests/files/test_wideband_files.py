"""Files of channels with an axis of subcarriers, and `irsctl solve` on them."""

import itertools

import numpy as np
import pytest

from irsctl import solve
from irsctl.cli.solve import channel_options
from irsctl.errors import BadInput
from irsctl.files.channels import read_channels
from irsctl.model.channel import Size
from tests.support.harness import call_irsctl, make_config, write_config
from tests.support.saving import ARRAY_FORMATS, save_arrays

RANDOM = np.random.default_rng(6)
H, G, R = (
    1e-3 * RANDOM.normal(size=(*shape, 2)) @ [1, 1j]
    for shape in [(5, 2, 4), (5, 4, 3), (5, 2, 4, 3)]
)
CASCADED = R.conj() * G[:, None]
CSI = np.concatenate([H[..., None], CASCADED], axis=3)
WIDE, NAMES = Size(2, 3, 4), ("states", "users", "subcarriers", "elements")


def read(path, size=WIDE, names=None, axes=None, users=None, **options):
    return read_channels([path], size, channel_options(names, axes, users, **options)).csi


def same(found, expected=CSI):
    np.testing.assert_allclose(found, expected, rtol=1e-14, strict=True)


@pytest.fixture
def saved(tmp_path):
    def save(csi=None, **arrays):
        arrays = arrays or {"h": csi[..., 0], "cascaded": csi[..., 1:]}
        np.savez(tmp_path / "band.npz", **arrays)
        return tmp_path / "band.npz"

    return save


@pytest.fixture
def table(tmp_path):
    def save(header, rows):
        lines = [header] * bool(header) + [",".join(map(str, row)) for row in rows]
        (tmp_path / "band.csv").write_text("\n".join(lines) + "\n")
        return tmp_path / "band.csv"

    return save


@pytest.mark.parametrize("name", ARRAY_FORMATS)
def test_every_format_holds_a_band_whole_or_in_hops(tmp_path, name):
    same(read(save_arrays(tmp_path, name, h=H, cascaded=CASCADED)))
    same(read(save_arrays(tmp_path, name, h=H.T, g=G.T, r=R.T)))


def test_axes_may_come_in_any_order(saved):
    for order in itertools.permutations(range(4)):
        path = saved(h=H.transpose([i for i in order if i < 3]), c=CASCADED.transpose(order))
        same(read(path, names=["cascaded=c"], axes=",".join(NAMES[i] for i in order)))
        if 0 in (order[0], order[-1]):
            same(read(path, names=["cascaded=c"]))


def test_states_and_one_user_need_no_axis(saved):
    same(read(saved(CSI[0])), CSI[:1])
    same(read(saved(h=H, g=G[0], r=R))[0], CSI[0])
    same(read(saved(CSI[:, 0]), Size(1, 3, 4)), CSI[:, :1])
    same(read(saved(CSI[0, 0]), Size(1, 3, 4)), CSI[:1, :1])
    same(read(saved(CSI), Size(1, 3, 4), users="1"), CSI[:, 1:])
    path = saved(h0=H[:, 0], h1=H[:, 1], c0=CASCADED[:, 0], c1=CASCADED[:, 1])
    same(read(path, names=["h=h0,h1", "cascaded=c0,c1"]))
    path = saved(np.stack([0 * CSI, *[CSI] * 5], axis=3))
    same(read(path, antenna=1))


def test_equal_lengths_are_not_guessed_at(saved):
    same(read(saved(CSI[:4])), CSI[:4])  # as documented
    with pytest.raises(BadInput, match="ambiguous"):
        read(saved(h=H[:4].T, cascaded=CASCADED[:4].T))
    path = saved(CSI[0].swapaxes(0, 1))  # which four narrowband states look like too
    with pytest.raises(BadInput, match=r"1 subcarrier, but system\.subcarriers = 4"):
        read(path)
    same(read(path, axes="subcarriers,users,elements"), CSI[:1])


@pytest.mark.parametrize(
    ("csi", "size"),
    [
        (CSI, Size(2, 3)),
        (CSI[:1], Size(2, 3)),
        (CSI[:1, :, :2], Size(2, 3)),
        (CSI[0], Size(2, 3)),
        (CSI[:, :1], Size(1, 3)),
        (CSI[:1, :1], Size(1, 3)),
        (CSI[:, 0], Size(1, 3)),
        (CSI[0, :1], Size(1, 3)),
        (CSI, Size(2, 3, 5)),
        (CSI[:, :, 0], WIDE),
        (CSI[:4, :, 0], WIDE),
        (CSI[0, :, 0], WIDE),
        (CSI[:, 0, 0], Size(1, 3, 4)),
    ],
)
def test_another_band_is_refused_by_its_key(saved, csi, size):
    hops = {"h": csi[..., 0], "g": np.ones((size.subcarriers, 3)), "r": csi[..., 1:]}
    for arrays in {"h": csi[..., 0], "cascaded": csi[..., 1:]}, hops:
        with pytest.raises(BadInput, match=r"system\.subcarriers"):
            read(saved(**arrays), size)


def test_a_table_numbers_its_subcarriers_in_a_column(table):
    places = [*np.ndindex(5, 2, 4)]
    rows = [[s, k, (-2, -1, 1, 2)[f], *CSI[s, k, f]] for s, k, f in places]
    path = table("state,user,Subcarrier,h,c0,c1,c2", rows[::-1])
    same(read(path))
    for size in Size(2, 3), Size(2, 3, 5):
        cause = rf"4 subcarriers, but system\.subcarriers = {size.subcarriers}"
        with pytest.raises(BadInput, match=cause):
            read(path, size)
    with pytest.raises(BadInput, match="no value for state 4, user 1, subcarrier 3"):
        read(table("state,user,subcarrier,h,c0,c1,c2", rows[:-1]))

    sweeps = [[5.2e9 + 312500.5 * f, *CSI[s, 0, f]] for s, k, f in places if k == 0]
    path = table("Frequency (Hz),h,c0,c1,c2", sweeps)
    same(read(path, Size(1, 3, 4)), CSI[:, :1])
    with pytest.raises(BadInput, match=r"4 subcarriers, but system\.subcarriers = 1"):
        read(path, Size(1, 3))
    hopping = table("state,freq,h,c0,c1,c2", [[s, *row] for s, row in enumerate(sweeps)])
    assert read(hopping, Size(1, 3)).shape == (20, 1, 4)
    with pytest.raises(BadInput, match=r"system\.subcarriers = 4"):
        read(table("h,c0,c1,c2", CSI[0, 0]), Size(1, 3, 4))
    same(read(table("", CSI.reshape(10, -1)), axes=",".join(NAMES)))


@pytest.mark.parametrize(("scheme", "subcarriers"), [("noma", 4), ("fdma", 4), ("noma", 1)])
def test_solve_writes_the_keys_that_apply(saved, tmp_path, scheme, subcarriers):
    csi = CSI if subcarriers > 1 else CSI[:, :, 0]
    system = {"scheme": scheme, "subcarriers": subcarriers}
    config, out = make_config(system=system, surface={"elements": 3}), tmp_path / "out.npz"
    path = write_config(tmp_path / "config.toml", config)
    done = call_irsctl("solve", saved(csi), "--config", path, "--out", out)
    assert done.returncode == 0, done.stderr
    assert ("4 subcarriers" in done.stdout) == (subcarriers > 1)
    expected = vars(solve(csi[..., 0], csi[..., 1:], config))
    with np.load(out) as result:
        assert {*result} - {"version"} == {key for key, v in expected.items() if v is not None}
        assert ("subcarrier_sic_order" in result) == ((scheme, subcarriers) == ("noma", 4))
        for key in {*result} - {"version"}:
            np.testing.assert_array_equal(result[key], expected[key])
