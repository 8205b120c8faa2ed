"""Patterns by name, in hex, and in files as people save them."""

import io
import json
import pickle

import numpy as np
import pytest
from scipy.io import savemat

from irsctl import ConfigError
from irsctl.config.surface import SurfaceTable
from irsctl.files.patterns import read_pattern

GRID = np.array([[1, 0, 0, 0], [0, 1, 1, 1], [1, 1, 0, 0]])
ONE_BIT = SurfaceTable(shape=[3, 4], bits=1)
TWO_PANELS = SurfaceTable(bits=1, panels=[{"shape": [2, 4]}, {"shape": [2, 4], "rotation": 180}])


def rows(separator, cell="{}", end="\n"):
    return "".join(separator.join(map(cell.format, row)) + end for row in GRID)


def saved(save, *arrays, **named):
    save(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


def from_file(tmp_path, data, index=None, table=ONE_BIT):
    (tmp_path / "p").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_pattern([str(tmp_path / "p")], index, table).tolist()


@pytest.mark.parametrize("word", ["0x87c", "!0x87C0", "!0X87C", "0X87c0", "#0X87C", " 0x87c\r\n"])
def test_hex_in_every_spelling(word):
    assert read_pattern([word], None, ONE_BIT).tolist() == GRID.ravel().tolist()


def test_hex_packs_several_bits_as_the_serial_protocol_does():
    table = SurfaceTable(elements=5, bits=3)
    assert read_pattern(["0x15f2"], None, table).tolist() == [0, 5, 3, 7, 1]


def test_hex_is_for_the_whole_surface_or_for_each_panel_in_its_own_order():
    assert np.flatnonzero(read_pattern(["0x8080"], None, TWO_PANELS)).tolist() == [0, 8]
    assert np.flatnonzero(read_pattern(["!0x80", "!0x80"], None, TWO_PANELS)).tolist() == [0, 15]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("off", "0000 0000"),
        ("ON", "2222 2222"),
        ("checker", "0202 2020"),
        ("rows", "0000 2222"),
        ("columns", "0202 0202"),
        ("corner", "2200 0000"),
        ("ramp", "0123 0123"),
    ],
)
def test_named_patterns(name, expected):
    pattern = read_pattern([name], None, SurfaceTable(shape=[2, 4], bits=2))
    assert "".join(map(str, pattern)) == expected.replace(" ", "")


FILES = {
    "spaces": rows(" "),
    "commas": rows(", "),
    "digits": rows(""),
    "tabs and a trailing one": rows("\t", end="\t\n"),
    "semicolons and decimal commas": rows(";", "{},0"),
    "quoted": rows(",", '"{}"'),
    "quoted decimal commas": rows(",", '"{},0"'),
    "full-width digits": rows(",").replace("1", "\uff11"),
    "CR": rows(",", end="\r"),
    "CRLF and a mark": rows(",", end="\r\n").encode("utf-8-sig"),
    "UTF-16": rows("\t").encode("utf-16"),
    "code page": ("# 20 °C\n" + rows(",")).encode("cp1252"),
    "title, header and empty rows": "Pattern 7\nsep=,\na,b,c,d\n,,,\n" + rows(",", end="\n\n"),
    "one line": ",".join(map(str, GRID.ravel())),
    "one column": "state\n" + "\n".join(map(str, GRID.ravel())),
    "JSON": json.dumps(GRID.tolist()),
    "indented JSON": json.dumps(GRID.tolist(), indent=2),
    "savetxt": saved(np.savetxt, GRID),
    "npy": saved(np.save, GRID.astype(bool)),
    "npz": saved(np.savez, patterns=GRID.reshape(1, 1, 12)),
    "mat": saved(savemat, {"best": GRID}),
    "mat among others": saved(savemat, {"run": {"patterns": GRID.ravel(), "power": -50}}),
    "hex in mat": saved(savemat, {"pattern": "0x87C"}),
    "labelled hex": "# was 0xFFF\n!0x87c [1]\n",
    "hex in JSON": '{"id": "3", "hex": "0x87C"}',
}


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(tmp_path, name):
    assert from_file(tmp_path, FILES[name]) == GRID.ravel().tolist()


@pytest.mark.parametrize(
    "data",
    [
        "0x000\n0x87c\n",
        json.dumps({"all": [{"hex": "0x000"}, {"hex": "0x87c"}]}),
        json.dumps([[0] * 12, GRID.ravel().tolist()]),
        saved(np.save, [0 * GRID.ravel(), GRID.ravel()]),
        saved(np.save, [0 * GRID, GRID]),
        saved(savemat, {"patterns": np.dstack([0 * GRID, GRID])}),
    ],
    ids=range(6),
)
def test_one_of_several_patterns_must_be_chosen(tmp_path, data):
    assert from_file(tmp_path, data, index=1) == GRID.ravel().tolist()
    for index in None, 2:
        with pytest.raises(ConfigError, match="choose with --index, from 0 to 1"):
            from_file(tmp_path, data, index)


BAD_FILES = {
    "line 2: 2 hex digits; 12 elements with bits = 1 take": "title\n0x87",
    '"g", at digit 3, is not a hex digit': "0x87g",
    "bits are set beyond the last element": "0x087c",
    "2 hex patterns; expected one": "0x87c 0x87c",
    "line 2: hex digits without 0x": "0x87c\n" + "f" * 64,
    "holds 4 x 3 numbers; expected a grid of 3 x 4": saved(np.savetxt, GRID.T),
    "holds 4 x 4 numbers": "0,1,2,3\n" + rows(","),
    'line 1: "O" is not a state': "1,O,0,0\n" + rows(","),
    "line 2: an empty cell is not a state": "1,0,0,0\n0,,1,1\n1,1,0,0",
    "line 3: 3 states, after 4 above": rows(",")[:-3],
    "row 0, column 0 has 2; states are 0 to 1": saved(np.savetxt, GRID + 1),
    "row 0, column 1 has -1": saved(np.save, 2 * GRID - 1),
    "has 0.5": saved(np.save, GRID / 2),
    'line 1: "#DIV/0!" is not a state': "#DIV/0!,0,0,0\n" + rows(","),
    'line 1: "NaN" is not a state': "NaN,NaN,NaN,NaN\n" + rows(","),
    "holds no pattern": "",
    "it holds no pattern; expected hex": "1" * 10**6 + "x",
    "an array of complex128": saved(np.save, GRID * 1j),
    "values of type object": saved(np.save, GRID.astype(object)),
    "not an .npz, .mat or text file": pickle.dumps(GRID),
    "no array named patterns": saved(np.savez, h=GRID, g=GRID),
    ".npz file is cut short or damaged": saved(np.savez, patterns=GRID)[:-30],
    "more than 4 MiB": b"0" * (2**22 + 1),
    "the limit for a pattern file": saved(np.savez_compressed, patterns=np.zeros(2**23, bool)),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_a_bad_file_says_why(tmp_path, message):
    with pytest.raises(ConfigError) as error:
        from_file(tmp_path, BAD_FILES[message])
    assert message in str(error.value)


def test_a_word_that_is_nothing_lists_the_names():
    with pytest.raises(ConfigError, match=r'"\\u001bchess": no such file.* checker'):
        read_pattern(["\x1bchess"], None, ONE_BIT)
