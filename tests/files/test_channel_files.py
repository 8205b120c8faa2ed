"""The files of channels that `solve` reads."""

import itertools
import os
import pickle
import re
import subprocess
import zipfile

import h5py
import numpy as np
import pytest

from irsctl.cli.solve import channel_options
from irsctl.errors import BadInput
from irsctl.files import limits, tables
from irsctl.files.channels import read_channels
from irsctl.model.channel import Size
from tests.support.harness import IRSCTL, make_config, write_config
from tests.support.saving import (
    ARRAY_FORMATS,
    MAT_FORMATS,
    TEXT_FORMS,
    as_text,
    cell,
    save_arrays,
    save_text,
)

STATES, ELEMENTS = 5, 3
RANDOM = np.random.default_rng(5)
H, G, R = (
    1e-4 * RANDOM.normal(size=(*shape, 2)) @ [1, 1j]
    for shape in [(STATES, 2), (STATES, ELEMENTS), (STATES, 2, ELEMENTS)]
)
CASCADED = R.conj() * G[:, None]
CSI = np.concatenate([H[..., None], CASCADED], axis=2)
PAIRS = list(np.ndindex(STATES, 2))


def parts(*values):
    return [part for value in np.hstack(values) for part in (value.real, value.imag)]


def heads(*names):
    return [f"{name}_{part}" for name in names for part in ("re", "im")]


ROWS = [
    ["state", "user", *heads("h", "c0", "c1", "c2")],
    *([s, k, *parts(CSI[s, k])] for s, k in PAIRS),
]


def read(path, names=None, axes=None, users=None, count=2, **options):
    paths = path if isinstance(path, list) else [path]
    return read_channels(
        paths, Size(count, ELEMENTS), channel_options(names, axes, users, **options)
    )


def refusal(path, **options):
    with pytest.raises(BadInput) as error:
        read(path, **options)
    return str(error.value)


def assert_channels(states, expected=CSI):
    np.testing.assert_allclose(states.csi, expected, rtol=1e-14)


@pytest.mark.parametrize("name", ARRAY_FORMATS)
@pytest.mark.parametrize(
    "arrays",
    [
        {"h": H, "cascaded": CASCADED},
        {"h": H.T, "cascaded": CASCADED.T},
        {"h": H.T, "cascaded": CASCADED.transpose(1, 2, 0)},
        {"h": H, "g": G, "r": R},
        {"H": H.T, "G": G.T, "R": R.T, "comment": np.array(["text"])},
    ],
    ids=range(5),
)
def test_arrays_in_every_format_and_order(tmp_path, name, arrays):
    assert_channels(read(save_arrays(tmp_path, name, **arrays)))


def test_other_names_are_asked_for_and_the_reading_is_reported(tmp_path):
    path = save_arrays(tmp_path, hd=H, bs_ris=G[0], ris_ue=R)
    assert "the file has hd, bs_ris, ris_ue. Give --name h=NAME" in refusal(path)
    states = read(path, ["h=hd", "g=bs_ris,r=ris_ue"])
    assert_channels(states, np.concatenate([H[..., None], R.conj() * G[0]], axis=2))
    assert "5 states; users 0 and 1 of 2; cascaded = conj(r) g" in states.reading
    assert not read(path, ["h=none", "g=bs_ris", "r=ris_ue"]).csi[..., 0].any()


def test_ambiguous_axes_need_the_option(tmp_path):
    path = save_arrays(tmp_path, h=H[:2].T, cascaded=CASCADED[:2].transpose(1, 2, 0))
    assert "ambiguous; give --axes" in refusal(path)
    assert_channels(read(path, axes="users,elements,states"), CSI[:2])


def test_a_pair_is_picked_from_many_users_however_weak(tmp_path):
    many = (1e-3 * CSI.reshape(10, -1)).astype(np.complex64)
    path = save_arrays(tmp_path, h=many[:, 0], cascaded=many[:, 1:])
    assert "10 users in 1 state, but system.users = 2; change it, or pick" in refusal(path)
    assert "--users takes 0 to 9" in refusal(path, users="0,10")
    assert np.array_equal(read(path, users="7,2").csi, many[None, [7, 2]])


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_as_people_save_it(tmp_path, form):
    assert_channels(read(save_text(tmp_path, TEXT_FORMS[form](ROWS))))


TABLES = {
    "a row per state": [
        heads("h0", "c0_0", "c0_1", "c0_2", "h1", "c1_0", "c1_1", "c1_2"),
        *(parts(*state) for state in CSI),
    ],
    "a row per element, from 1": [
        ["State", "User", "Element", *heads("h", "g", "r")],
        *(
            [s + 1, k + 1, n + 1, *parts(H[s, k], G[s, n], R[s, k, n])]
            for s, k, n in np.ndindex(R.shape)
        ),
    ],
    "complex cells": [
        ["user", "h", "c0", "c1", "c2"],
        *([k, *(f"{z:.17g}".replace("j", "i") for z in CSI[s, k])] for s, k in PAIRS),
    ],
    "reversed": [row[::-1] for row in [ROWS[0], *ROWS[:0:-1]]],
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_in_every_layout(tmp_path, name):
    assert_channels(read(save_text(tmp_path, TABLES[name])))


def test_a_table_with_no_header_needs_its_axes(tmp_path):
    np.savetxt(path := tmp_path / "bare.csv", CSI.reshape(STATES, -1), delimiter=",")
    assert "--axes" in refusal(path)
    assert_channels(read(path, axes="states,users,elements"))


@pytest.mark.parametrize("torn", [ROWS[4][:5], ["#REF!", *ROWS[4][1:]], ROWS[4] + ROWS[4]])
def test_a_torn_row_takes_its_state_with_it(tmp_path, torn):
    states = read(save_text(tmp_path, [*ROWS[:4], torn, *ROWS[5:]]))
    assert_channels(states, CSI[[0, 2, 3, 4]])
    assert "skipped line 5" in states.warnings[0]
    assert states.warnings[1].endswith("incomplete: 1")


def test_real_values_get_a_warning(tmp_path):
    (warning,) = read(save_arrays(tmp_path, h=abs(H), cascaded=abs(CASCADED))).warnings
    assert "no value has an imaginary part" in warning


BAD_TEXT = {
    "cannot be matched up": [row[1:] for row in [*ROWS[:3], ROWS[3][:4], *ROWS[4:]]],
    "has no value for state 4, user 1": ROWS[:-1],
    "give different h for the same state and user": [*ROWS, [0, 0, *ROWS[2][2:]]],
    "expected surface.elements = 3": [row[:-2] for row in ROWS],
    "exactly one real and one imaginary part": [row[:-1] for row in ROWS],
    'line 2, column c2_im: "nan" is not finite': [ROWS[0], [*ROWS[1][:-1], "nan"], *ROWS[2:]],
    '"\\u001b[2Jx"': [["\x1b[2Jx", "y"], [1, 2]],
    "no rows of values": "",
    "not an .npz, .mat or text file": pickle.dumps(CSI),
}


@pytest.mark.parametrize("message", BAD_TEXT)
def test_a_bad_table_says_why(tmp_path, message):
    assert message in refusal(save_text(tmp_path, BAD_TEXT[message]))


def test_objects_are_never_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    assert "type object" in refusal(save_arrays(tmp_path, h=[Marker()], cascaded=CASCADED))
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("name", MAT_FORMATS)
def test_structs_and_cells(tmp_path, name):
    def saved(**arrays):
        return save_arrays(tmp_path, name, **arrays)

    assert_channels(read(saved(run={"h": H, "hops": {"g": G, "r": R}, "note": "text"})))
    assert_channels(read(saved(h=cell(H), cascaded=cell(CASCADED))))
    assert_channels(read(saved(states=cell([{"h": c[:, 0], "cascaded": c[:, 1:]} for c in CSI]))))
    twice = saved(old={"h": 2 * H}, new={"h": H}, cascaded=CASCADED, odd=cell([H, G]))
    assert "old.h" in refusal(twice)
    assert_channels(read(twice, ["h=new.h"]))
    assert "uneven cell" in refusal(twice, names=["h=odd"])


def test_no_damaged_byte_of_a_struct_does_harm(tmp_path):
    data = save_arrays(
        tmp_path, "v6.mat", a={"h": cell(H[0]), "cascaded": CASCADED[0]}
    ).read_bytes()
    refused = 0
    for place, byte in itertools.product(range(128, len(data), 4), (0, 14, 99)):
        try:
            read(save_text(tmp_path, data[:place] + bytes([byte]) + data[place + 1 :], "x.mat"))
        except BadInput:
            refused += 1
    assert refused > 100


def test_cells_that_hold_themselves_are_refused(tmp_path, monkeypatch):
    path = save_arrays(tmp_path, "v73.mat", h=cell(H), cascaded=CASCADED)
    with h5py.File(path, "r+") as file:
        file["h"][0, 0] = file["h"].ref
    monkeypatch.setattr(limits, "STRUCT_BYTES", 20_000)
    assert "too large" in refusal(path)


@pytest.mark.parametrize(
    ("roles", "h", "g", "r"),
    [
        ("r", H, G, R),
        ("none", H, G, R.conj()),
        ("H,r", H.conj(), G, R),
        ("g", H, G.conj(), R.conj()),
    ],
)
def test_each_convention_gives_its_owners_channel(tmp_path, roles, h, g, r):
    path = save_arrays(tmp_path, h=h, g=g, r=r)
    states = read(path, conjugate=roles)
    assert_channels(states)
    assert states.warnings == []
    (warning,) = read(path).warnings
    assert all(text in warning for text in ("conj(r) u g", "--conjugate none", "--conjugate h,r"))


def test_a_cascaded_channel_is_conjugated_only_when_asked(tmp_path):
    path = save_arrays(tmp_path, h=H, cascaded=CASCADED)
    assert read(path).warnings == []
    assert_channels(read(path, conjugate="h,cascaded"), CSI.conj())
    assert "--conjugate names r" in refusal(path, conjugate="r")


def test_arrays_split_over_files_and_users(tmp_path):
    paths = [tmp_path / f"{name}.npy" for name in "hgr"]
    for path, array in zip(paths, (H, G, R), strict=True):
        np.save(path, array)
    assert_channels(read(paths))
    each = {f"{n}{k}": a[:, k].T for n, a in (("h", H), ("r", R)) for k in (0, 1)}
    path = save_arrays(tmp_path, "v7.mat", g=G.T, **each)
    assert_channels(read(path, ["h=h0,h1,r=r0,r1"]))
    assert "one array for each user" in refusal(path, names=["h=h0", "r=r0,r1"])
    formats = "v6.mat", "plain.npz"
    paths = [save_arrays(tmp_path, formats[k], h=H[:, k], c=CASCADED[:, k]) for k in (0, 1)]
    assert_channels(read(paths, ["h=v6.h,plain.h", "cascaded=v6.c,plain.c"]))


def test_an_axis_of_antennas_is_named_and_one_is_picked(tmp_path):
    scale = np.arange(1, 5)
    h, g, cascaded = (np.multiply.outer(a, scale) for a in (H, G, CASCADED))
    path = save_arrays(tmp_path, "v7.mat", h=h.T, g=g.transpose(1, 2, 0), r=R.T)
    assert "4 transmit antennas, and one is served; pick it with --antenna" in refusal(path)
    assert "from 0 to 3" in refusal(path, antenna=4)
    assert_channels(read(path, antenna=2), 3 * CSI)
    path = save_arrays(tmp_path, h=h, cascaded=cascaded)
    assert "--axes states,users,elements,antennas or" in refusal(path, antenna=2)
    assert_channels(read(path, axes="states,users,elements,antennas", antenna=2), 3 * CSI)


@pytest.mark.parametrize("count", [1, 4, 16])
def test_any_number_of_users(tmp_path, count):
    csi = RANDOM.normal(size=(STATES, count, 1 + ELEMENTS, 2)) @ [1, 1j]
    rows = [ROWS[0], *([s, k, *parts(csi[s, k])] for s, k in np.ndindex(STATES, count))]
    arrays = save_arrays(tmp_path, h=csi[..., 0], cascaded=csi[..., 1:])
    for path in arrays, save_text(tmp_path, rows):
        assert_channels(read(path, count=count), csi)
        assert_channels(read(path, count=1, users=str(count - 1)), csi[:, -1:])
        assert re.search(f"{count} users? in 5 states, but system.users = 2", refusal(path))
        assert "--users names 1 user, but system.users = 2" in refusal(path, users="0")


def test_one_user_needs_no_axis_unless_it_may_be_a_pair(tmp_path):
    one = CSI[:, :1]
    for arrays in (
        {"h": H[:, 0], "cascaded": CASCADED[:, 0]},
        {"h": H.T[0], "g": G.T, "r": R.T[:, 0]},
    ):
        assert_channels(read(save_arrays(tmp_path, "v7.mat", **arrays), count=1), one)
    assert_channels(
        read(save_text(tmp_path, [row[2:] for row in [ROWS[0], *ROWS[1::2]]]), count=1), one
    )
    assert_channels(
        read(save_arrays(tmp_path, h=H[0, 0], cascaded=CASCADED[0, 0]), count=1), one[:1]
    )
    pair = save_arrays(tmp_path, h=H[:2, 0], cascaded=CASCADED[:2, 0])
    assert "2 users in 1 state, but system.users = 1" in refusal(pair, count=1)
    assert_channels(read(pair, axes="states,elements", count=1), one[:2])


@pytest.mark.parametrize("name", TABLES)
def test_a_large_table_is_judged_by_its_ends(tmp_path, monkeypatch, name):
    monkeypatch.setattr(tables, "_GLANCE_BYTES", 64)
    path = save_text(tmp_path, as_text(TABLES[name] + TABLES[name][1:] * 9).encode("utf-16"))
    assert len(read(path).csi) in (STATES, 10 * STATES)
    monkeypatch.delattr(tables.TextFile, "text")
    with pytest.raises(BadInput, match=r"expected surface\.elements = 4"):
        read_channels([path], Size(2, 4))


@pytest.mark.parametrize("name", ARRAY_FORMATS)
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    data = save_arrays(tmp_path, name, h=H, cascaded=CASCADED).read_bytes()
    for length in range(0, len(data) - 8, len(data) // 20):
        assert name in refusal(save_text(tmp_path, data[:length], name))


def test_huge_shapes_are_refused_unread(tmp_path):
    path = save_arrays(tmp_path, "v73.mat", h=H)
    with h5py.File(path, "r+") as file:
        file.create_dataset("cascaded", (3, 2, 10**11), "f8", chunks=True)
    assert "too large" in refusal(path)
    path = save_arrays(tmp_path, h=H)
    with zipfile.ZipFile(path, "a") as archive, archive.open("cascaded.npy", "w") as member:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**11, 2, 3)}
        np.lib.format.write_array_header_1_0(member, header)
    assert "cut short" in refusal(path)


@pytest.mark.parametrize("limit", ["TEXT_BYTES", "LINES", "LINE_CHARACTERS", "COLUMNS", "CELLS"])
def test_text_has_limits(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 5)
    assert refusal(save_text(tmp_path, ROWS)).endswith("the limit is 5")


def test_the_command_solves_a_table_and_reports_on_it(tmp_path):
    text = as_text([*ROWS, ["[bold]\x1b[31m", *ROWS[1][1:]]], ";").replace(".", ",")
    path = save_text(tmp_path, text.encode("utf-16"))
    config = write_config(tmp_path / "c.toml", make_config(surface={"elements": ELEMENTS}))
    command = [*IRSCTL, "solve", path, "--config", config, "--out", tmp_path / "r.npz"]
    done = subprocess.run([*command, "--users", "1,0"], capture_output=True, text=True)
    assert done.returncode == 0
    assert "users 1 and 0 of 2" in done.stderr
    assert 'skipped line 12: column state holds "[bold]\\u001b[31m"' in done.stderr
    with np.load(tmp_path / "r.npz") as result:
        assert result["rate"].shape == (STATES, 2)
    assert subprocess.run([*command, "--axes", "up"], capture_output=True).returncode == 2


def test_an_odd_type_of_number_is_not_converted(tmp_path):
    path = save_arrays(tmp_path, "v73.mat", h=H)
    odd = np.dtype({"names": ["real", "imag"], "formats": ["f8", "f8"], "itemsize": 24})
    with h5py.File(path, "r+") as file:
        file.create_dataset("cascaded", CASCADED.T.shape, odd)
    assert "its type of number is damaged" in refusal(path)
