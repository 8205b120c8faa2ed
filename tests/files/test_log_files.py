"""The logs of patterns and powers that `fit` reads, and their codebooks."""

import json
import re

import numpy as np
import pytest

from irsctl.config.surface import SurfaceTable
from irsctl.errors import BadInput
from irsctl.files import limits, tables
from irsctl.files.logs import LogOptions, read_log
from irsctl.files.options import PowerUnit, ProbeAxis
from irsctl.files.patterns import read_pattern
from irsctl.model.layout import Layout, Placement
from tests.support.saving import (
    ARRAY_FORMATS,
    MAT_FORMATS,
    TEXT_FORMS,
    as_text,
    cell,
    save_arrays,
    save_text,
)

RANDOM = np.random.default_rng(5)
BOOK = np.unpackbits(np.array([[0x80], [0x41], [0x3C], [0xF2], [0x07]], np.uint8), axis=1)
INDICES = np.array(list(np.ndindex(5, 5)))[:20]
PATTERNS = BOOK[INDICES].reshape(20, 16)
POWER = RANDOM.uniform(-70, -40, (20, 2)).round(3)
STATE_NAMES = [f"s{n}" for n in range(16)]


def in_hex(pattern, prefix="0x"):
    return prefix + np.packbits(pattern).tobytes().hex()


def table(names, cells, power_names=("rx0_dbm", "rx1_dbm"), power=POWER):
    return [[*names, *power_names], *([*c, *p] for c, p in zip(cells, power, strict=True))]


STATE_ROWS = table(STATE_NAMES, PATTERNS)
HEX = [[in_hex(pattern)] for pattern in PATTERNS]
HEX_ROWS = table(["pattern"], HEX)
INDEX_ROWS = table(["PatternRIS0", "PatternRIS1"], INDICES)


def read(*paths, elements=16, count=2, **options):
    return read_log(paths, elements, count, LogOptions(**options))


def refusal(*paths, **options):
    with pytest.raises(BadInput) as error:
        read(*paths, **options)
    return str(error.value)


def assert_log(log, patterns=PATTERNS, power=POWER):
    assert (log.readings.patterns.dtype, log.readings.coherent) == (np.uint8, False)
    np.testing.assert_array_equal(log.readings.patterns, patterns)
    np.testing.assert_allclose(power_dbm(log), power, rtol=1e-12)
    assert len(set(log.receivers)) == log.readings.values.shape[1]


def power_dbm(log):
    return 20 * np.log10(abs(log.readings.values[..., 0]))


@pytest.fixture
def codebook(tmp_path):
    return save_text(tmp_path, BOOK, "book.csv")


@pytest.mark.parametrize("name", ARRAY_FORMATS)
def test_arrays_of_states_hex_and_indices(tmp_path, name, codebook):
    def saved(patterns, power):
        return save_arrays(tmp_path, name, patterns=patterns, power_dbm=power)

    assert_log(read(saved(PATTERNS, POWER)))
    assert_log(read(saved(PATTERNS.T.astype(float), POWER.T)))
    assert_log(read(saved(PATTERNS.astype(bool), POWER[:, 0])), power=POWER[:, :1])
    assert_log(read(saved(np.ravel(HEX), POWER)))
    assert_log(read(saved(INDICES + 1.0, POWER), codebook=codebook, probe_axis=ProbeAxis.FIRST))


def test_square_arrays_need_the_axis_unless_they_are_as_documented(tmp_path):
    path = save_arrays(tmp_path, x=PATTERNS[:16].T, y_dbm=POWER[:16].T)
    names = {"patterns": ["x"], "power": ["y_dbm"]}
    assert "Give --patterns NAME" in refusal(path)
    assert "ambiguous; give --probe-axis" in refusal(path, **names)
    assert_log(read(path, **names, probe_axis=ProbeAxis.LAST), PATTERNS[:16], POWER[:16])
    log = read(save_arrays(tmp_path, patterns=PATTERNS[:16], power_dbm=POWER[:16]))
    assert_log(log, PATTERNS[:16], POWER[:16])


BAD_ARRAYS = {
    "same number of probes": (PATTERNS, POWER[1:]),
    "a pattern has 15 values": (PATTERNS[:, 1:], POWER),
    "-1 is not a state": (-PATTERNS.astype(int), POWER),
    "0.5 is not a state": (PATTERNS / 2, POWER),
    "nan is not a state": (PATTERNS * np.nan, POWER),
    "complex128; expected powers": (PATTERNS, POWER * 1j),
    "holds no readings": (PATTERNS, POWER * [1, np.nan]),
    "type object": (PATTERNS.astype(object), POWER),
}


@pytest.mark.parametrize("message", BAD_ARRAYS)
def test_bad_arrays_say_why(tmp_path, message):
    patterns, power = BAD_ARRAYS[message]
    assert message in refusal(save_arrays(tmp_path, patterns=patterns, power_dbm=power))


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_as_people_save_it(tmp_path, form):
    write = TEXT_FORMS[form]
    for rows in STATE_ROWS, STATE_ROWS[1:], HEX_ROWS, HEX_ROWS[1:]:
        assert_log(read(save_text(tmp_path, write(rows))))
    book = save_text(tmp_path, write(BOOK), "book.csv")
    assert_log(read(save_text(tmp_path, write(INDEX_ROWS)), codebook=book))


ALPHABETICAL = np.argsort(STATE_NAMES)
TABLES = {
    "hex per board": table("ab", [[in_hex(p[:8], "!0x"), in_hex(p[8:], "!0X")] for p in PATTERNS]),
    "boards in a cell": table("a", [[f"{in_hex(p[:8])} {in_hex(p[8:])}"] for p in PATTERNS]),
    "bare hex": table(["hex"], [[in_hex(p, "")] for p in PATTERNS]),
    "digits": table(["pattern"], [["".join(map(str, p))] for p in PATTERNS]),
    "lists": table(["pattern"], [[f'"{p.tolist()}"'] for p in PATTERNS]),
    "alphabetical": table(np.sort(STATE_NAMES), PATTERNS[:, ALPHABETICAL]),
    "reversed": [row[::-1] for row in STATE_ROWS],
    "states per board": table([f"{b}{n}" for b in "ab" for n in range(8)], PATTERNS),
    "pandas": table(["", *range(16)], [[n, *p] for n, p in enumerate(PATTERNS)]),
    "other columns": table(["time", "ok", *STATE_NAMES], [[0.5, 1, *p] for p in PATTERNS]),
    "milliwatts": table("a", HEX, ["P1 (mW)", "P2 (mW)"], 10 ** (POWER / 10)),
    "watts": table("a", HEX, ["rx1_W", "rx2_W"], 10 ** (POWER / 10 - 3)),
    "a semicolon in a cell": table(["az ; el", "a"], [[f"{n} ; -3", *HEX[n]] for n in range(20)]),
    "the same without a header": [[*HEX[n], *POWER[n], "a;b"] for n in range(20)],
    "an appended run": HEX_ROWS[:9] + HEX_ROWS[:1] + HEX_ROWS[9:],
    "a row per receiver": [
        ["receiver", "pattern", "rssi"],
        *([k + 9, *HEX[n], POWER[n, k]] for n in range(20) for k in (1, 0)),
    ],
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_in_every_layout(tmp_path, name):
    assert_log(read(save_text(tmp_path, TABLES[name])))


@pytest.mark.parametrize("values", [(1, -1), (0, 180), (360, -180), (0, 3.1416)])
def test_states_given_as_phases(tmp_path, values):
    spelt = np.array(values)[PATTERNS]
    lists = table(["pattern"], [[f'"{p.tolist()}"'] for p in spelt])
    columns = table(STATE_NAMES, spelt)
    texts = [
        save_text(tmp_path, r, f"{n}.csv") for n, r in enumerate([columns, columns[1:], lists])
    ]
    for path in *texts, save_arrays(tmp_path, patterns=spelt, power_dbm=POWER):
        assert_log(log := read(path))
        assert f"{values[1]:.4g} as state 1" in str(log.notes)
        assert re.search("--states gives each state's value|3.1416", refusal(path, ideal=False))
        assert_log(read(path, states=values[::-1]), 1 - PATTERNS)


@pytest.mark.parametrize("numbers", [1 << np.arange(16), np.arange(16) * 4096 + 300])
def test_hex_without_leading_zeros_is_told_from_a_torn_word(tmp_path, numbers):
    patterns, words = numbers[:, None] >> np.arange(16)[::-1] & 1, [*map(hex, numbers)]
    unpadded = save_text(tmp_path, table("a", np.c_[words], power=POWER[:16]), "hex.csv")
    for path in unpadded, save_arrays(tmp_path, patterns=words, power_dbm=POWER[:16]):
        assert_log(read(path), patterns, POWER[:16])
    path = save_text(tmp_path, "hex,rssi\n0x8001,-50\n0x8,-51\n0x8002,-52\n0x8003,-53\n")
    assert power_dbm(read(path)).ravel() == pytest.approx([-50, -52, -53], rel=1e-12)
    assert "cannot be read" in refusal(unpadded, elements=20)


@pytest.mark.parametrize("name", ARRAY_FORMATS)
def test_patterns_as_grids(tmp_path, name):
    layout, grids = Layout([Placement((2, 8))]), PATTERNS.reshape(20, 2, 8)
    for stack in grids, grids.transpose(1, 2, 0):
        path = save_arrays(tmp_path, name, patterns=stack, power_dbm=POWER)
        assert_log(read(path, layout=layout))
        assert "row by row" in str(read(path).notes)
        assert "expected grids of 8 x 2" in refusal(path, layout=Layout([Placement((8, 2))]))


@pytest.mark.parametrize("name", MAT_FORMATS)
def test_an_analysers_results_in_structs_and_cells(tmp_path, name):
    s21 = 10 ** ((POWER - 7) / 20) * np.exp(1j * POWER)
    for cells in PATTERNS.reshape(20, 4, 4), np.ravel(HEX):
        arrays = {"patterns": {"rand": cell(cells)}, "results": {"rand": {"S21": s21}}}
        path = save_arrays(tmp_path, name, **arrays)
        assert_log(log := read(path, sent_dbm=7), power=POWER - 7)
    assert "if they are frequencies" in str(log.notes)
    assert_log(read(path, sent_dbm=7, power=["S21[1]"]), power=POWER[:, 1:] - 7)


def test_an_analysers_table_is_a_gain(tmp_path):
    names = ["S11(DB)", "S21(DB)", "S21(DEG)"]
    path = save_text(tmp_path, table("a", HEX, names, POWER[:, [1, 0, 1]]))
    assert_log(read(path, sent_dbm=7), power=POWER[:, :1])
    assert "give --power" in refusal(save_text(tmp_path, table("a", HEX, ["S21 dB", "S12 dB"])))


def test_a_sweep_of_one_pattern_is_called_that(tmp_path):
    touchstone = save_text(tmp_path, "# Hz S DB R 50\n5e9 -12 10 -50 0 -50 0 -13 20\n", "a.S2P")
    for path in touchstone, save_text(tmp_path, "Freq(Hz),S21(DB)\n5e9,-50\n6e9,-51\n"):
        assert "a sweep over frequency under one pattern" in refusal(path)


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_a_large_log_is_judged_by_its_ends(tmp_path, monkeypatch, form):
    monkeypatch.setattr(tables, "_GLANCE_BYTES", 512)
    path = save_text(tmp_path, TEXT_FORMS[form](HEX_ROWS + HEX_ROWS[1:] * 9))
    assert_log(read(path), np.tile(PATTERNS, (10, 1)), np.tile(POWER, (10, 1)))
    monkeypatch.delattr(tables.TextFile, "text")
    assert "4 hex digits; 32 elements" in refusal(path, elements=32)
    monkeypatch.setattr(limits, "PROBES", 150)
    assert "the limit is 150" in refusal(path)


def test_columns_by_name_number_and_range(tmp_path):
    log = read(save_text(tmp_path, STATE_ROWS), patterns=["s15:S8,1:8"], power=["18", "rx0_dbm"])
    assert_log(log, np.hstack([PATTERNS[:, :7:-1], PATTERNS[:, :8]]), POWER[:, ::-1])
    assert log.receivers == ["rx1_dbm", "rx0_dbm"]


def test_hex_of_several_bits(tmp_path):
    path = save_text(tmp_path, "pattern,rssi\n0x15f2,-50\n0xe000,-51\n")
    assert_log(read(path, elements=5, count=8), [[0, 5, 3, 7, 1], [7, 0, 0, 0, 0]], [[-50], [-51]])
    assert "line 2: 7 is not a state" in refusal(path, elements=5, count=6)


def test_boards_go_where_the_surface_command_puts_them(tmp_path, codebook):
    surface = SurfaceTable(bits=1, panels=[{"shape": [2, 4]}, {"shape": [2, 4], "rotation": 180}])
    words = [[in_hex(p[:8]), in_hex(p[8:])] for p in PATTERNS]
    placed = [read_pattern(pair, None, surface) for pair in words]
    layout = surface.layout()
    assert_log(read(save_text(tmp_path, table("ab", words)), layout=layout), placed)
    assert_log(read(save_text(tmp_path, INDEX_ROWS), layout=layout, codebook=codebook), placed)


@pytest.mark.parametrize("sent", [np.full(20, 10), np.arange(20) - 30])
def test_a_power_column_may_be_the_transmitters(tmp_path, sent):
    path = save_text(tmp_path, table("a", HEX, ["Power", "Result"], np.c_[sent, POWER[:, 0]]))
    assert "column Power may be the transmit power); give --power" in refusal(path)
    log = read(path, power=["Result"])
    assert_log(log, power=POWER[:, :1])
    assert ("column Power runs from -30 to -11" in str(log.notes)) == (sent[0] < 0)


def test_positive_readings_need_their_unit(tmp_path):
    path = save_text(tmp_path, table("a", HEX, ["rx0", "rx1"], 10 ** (POWER / 10)))
    assert "give --power-unit" in refusal(path)
    assert_log(read(path, power_unit=PowerUnit.MW))


@pytest.mark.parametrize(
    ("name", "milliwatts"),
    [
        ("rx_power_uW", 1e-3),
        ("Received power (\N{MICRO SIGN}W)", 1e-3),
        ("power microwatts", 1e-3),
        ("P [nW]", 1e-6),
        ("P_pW", 1e-9),
        ("RxPowermW", 1),
        ("POWER_MW", 1),
        ("PowerW", 1e3),
        ("power (watts)", 1e3),
    ],
)
def test_a_linear_unit_is_read_with_its_prefix(tmp_path, name, milliwatts):
    path = save_text(tmp_path, table("a", HEX, [name], 10 ** (POWER[:, :1] / 10) / milliwatts))
    assert_log(read(path), power=POWER[:, :1])


@pytest.mark.parametrize(
    "name",
    [
        *("Level (dB\N{MICRO SIGN}V)", "Level (dBmV)", "leveldBuV", "P (dBm/Hz)", "P (mV)"),
        *("S21_re", "path_loss_db", "PoweruW", "P (fW)", "P (\N{REPLACEMENT CHARACTER}W)"),
    ],
)
def test_what_is_no_power_in_a_known_unit_is_refused(tmp_path, name):
    path = save_text(tmp_path, table("a", HEX, [name], -POWER[:, :1]))
    assert "say what it holds with --power-unit" in refusal(path, power=["2"])


def test_plain_decibels_are_not_taken_for_dbm_in_silence(tmp_path):
    negative = save_text(tmp_path, table("a", HEX, ["Level (dB)"], POWER[:, :1]))
    assert "to be in dBm" in str(read(negative).notes)
    positive = save_text(tmp_path, table("a", HEX, ["Level (dB)"], -POWER[:, :1]))
    assert "give --power-unit" in refusal(positive)


def test_boards_on_a_wide_surface_need_their_places(tmp_path, codebook):
    layout = Layout([Placement((2, 8), (0, 0), 0, False)])
    tall = Layout([Placement((8, 2), (0, 0), 0, False)])
    path = save_text(tmp_path, INDEX_ROWS)
    assert_log(read(path, codebook=codebook, layout=layout))
    assert_log(read(path, codebook=codebook, layout=tall))
    square = Layout([Placement((4, 4), (0, 0), 0, False)])
    assert "[[surface.panels]]" in refusal(path, codebook=codebook, layout=square)


def test_torn_rows_are_skipped_and_named(tmp_path):
    lines = as_text(HEX_ROWS).splitlines()
    lines[3:5] = lines[3][:9] + lines[4], lines[3][9:]
    lines[8] = lines[8][:4] + lines[8][6:]
    lines[9] = "#N/A" + lines[9][6:]
    log = read(save_text(tmp_path, "Title\n" + "\n".join(lines)[:-4]))
    kept = np.setdiff1d(range(20), [2, 3, 7, 8, 19])
    assert_log(log, PATTERNS[kept], POWER[kept])
    skipped = [note.split(": ")[1] for note in log.notes if ": skipped" in note]
    assert skipped == [f"skipped line {n}" for n in (5, 6, 10, 11, 22)]


def test_failed_readings_are_nan(tmp_path):
    cells, expected = POWER.astype(object), POWER.copy()
    cells[:4, 1], expected[:4, 1] = ["", "NaN", "-inf", -999], np.nan
    log = read(save_text(tmp_path, table("a", HEX, power=cells)))
    assert_log(log, power=expected)
    assert log.notes[-1] == "receiver rx1_dbm has no reading for 4 of 20 probes"


def test_files_are_joined_on_the_pattern_and_repeats_are_kept(tmp_path):
    near = save_text(tmp_path, "hex,rssi\n0x1,-1\n0x2,-2\n0x1,-3\n0x3,-4\n", "near.csv")
    far = save_arrays(tmp_path, patterns=["0x4", "0x1", "0x2", "0x1"], power_dbm=[-5, -6, -7, -8])
    log = read(near, far, elements=1, count=16)
    power = [[-1, -6], [-2, -7], [-3, -8], [-4, np.nan], [np.nan, -5]]
    assert_log(log, [[1], [2], [1], [3], [4]], power)
    assert log.receivers == ["near", "plain"]
    assert "given twice" in refusal(near, near)


def test_names_are_safe_to_print(tmp_path):
    rows = [["rx", "hex", "rssi"], *(["\x1b[2J\x9b", *row[:2]] for row in HEX_ROWS[1:]), ["\a", 1]]
    log = read(save_text(tmp_path, rows, "\x1b.csv"))
    assert log.receivers == ["\\u001b[2J\\u009b"]
    assert all(note.isprintable() for note in log.notes)


BAD_TABLES = {
    "--codebook if they are indices": INDEX_ROWS,
    "the states of 16 elements": [row[1:] for row in STATE_ROWS],
    "line 2: 2 is not a state; they are 0 to 1": table(STATE_NAMES, PATTERNS + 1),
    "20 of 20 rows cannot be read; line 2: 2 hex digits": table("a", [["0x12"]] * 20),
    "column Power may be the transmit power": table("a", HEX, ["Power"], [[10]] * 20),
    "columns Power, Wynik": table("a", HEX, ["Power", "Wynik"]),
    "no column holds received powers": table("a", HEX, ["tx_power", "time"]),
    "is in doubt; give --patterns": table([f"c{n % 4}r{n // 4}" for n in range(16)], PATTERNS),
    "near, Near look alike": "rx,hex,rssi\nnear,0x0001,-50\nNear,0x0002,-51\n",
    "puts the columns in another order": [*HEX_ROWS, HEX_ROWS[0][::-1]],
}


@pytest.mark.parametrize("message", BAD_TABLES)
def test_a_bad_table_says_why(tmp_path, message):
    assert message in refusal(save_text(tmp_path, BAD_TABLES[message]))


NUMBERED = list(enumerate(BOOK))[::-1]
CODEBOOKS = {
    "hex": [[in_hex(p, "!0x")] for p in BOOK],
    "labelled hex": [[f"{in_hex(p, '!0x')} [{n}]"] for n, p in NUMBERED],
    "IDs": [["ID", "name", "hex"], *([n, "stripe", in_hex(p)] for n, p in NUMBERED)],
    "IDs and no header": [[n, *p] for n, p in NUMBERED],
    "pandas": [range(8), *BOOK],
    "JSON lists": json.dumps(BOOK.tolist()),
    "JSON keys": json.dumps({n: in_hex(p) for n, p in NUMBERED}),
    "JSON objects": json.dumps({"all": [{"ID": f"{n}", "HEX": in_hex(p)} for n, p in NUMBERED]}),
}


@pytest.mark.parametrize("name", CODEBOOKS)
def test_codebooks_in_text(tmp_path, name):
    book = save_text(tmp_path, CODEBOOKS[name], "book")
    assert_log(read(save_text(tmp_path, INDEX_ROWS), codebook=book))


@pytest.mark.parametrize("name", ARRAY_FORMATS)
def test_codebooks_in_arrays(tmp_path, name):
    for book in BOOK, BOOK.T, np.array([in_hex(p) for p in BOOK]):
        path = save_arrays(tmp_path, name, stripes=book)
        assert_log(read(save_text(tmp_path, INDEX_ROWS), codebook=path))


def test_the_first_index_is_never_guessed(tmp_path):
    log = save_text(tmp_path, table(["beam1", "beam2"], INDICES + 1))
    longer = save_text(tmp_path, [*BOOK, BOOK[0]], "book.csv")
    assert "give --first-index 0 or --first-index 1" in refusal(log, codebook=longer)
    assert_log(read(log, codebook=longer, first_index=1))


BAD_CODEBOOKS = {
    "uses index 4, but this codebook has 4 patterns": BOOK[:4],
    "line 3: it has 7 cells": [*BOOK[:2], BOOK[2][1:], *BOOK[2:]],
    'line 1: column 1 holds "#REF!"': [["#REF!", *BOOK[0][1:]], *BOOK],
    'line 1: column 1 holds "O"': [["O", *BOOK[0][1:]], *BOOK],
    "stands for 8 elements": PATTERNS,
    'the ID "1" is repeated': "id,hex\n1,0x01\n1,0x02\n",
    "the same key twice": '{"0": "0x01", "0": "0x02"}',
    "entry 1: 3 hex digits": '["0x01", "0x002"]',
}


@pytest.mark.parametrize("message", BAD_CODEBOOKS)
def test_a_bad_codebook_says_why(tmp_path, message):
    book = save_text(tmp_path, BAD_CODEBOOKS[message], "book")
    assert message in refusal(save_text(tmp_path, INDEX_ROWS), codebook=book)


@pytest.mark.parametrize("limit", ["PROBES", "RECEIVERS", "LOG_STATES"])
def test_logs_have_limits(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    arrays = save_arrays(tmp_path, patterns=PATTERNS, power_dbm=POWER)
    for path in arrays, save_text(tmp_path, HEX_ROWS):
        assert refusal(path).endswith("the limit is 1")
