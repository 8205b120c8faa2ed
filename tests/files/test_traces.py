"""An analyser's sweep, in each form that Touchstone allows and that analysers export."""

import numpy as np
import pytest

from irsctl.errors import BadInput
from irsctl.files.options import LogOptions, PairFormat
from irsctl.files.sweeps import read_sweeps
from irsctl.files.touchstone import read_touchstone

HERTZ = np.array([5.7e9, 5.8e9, 5.9e9])
S21 = np.array([0.01 + 0.02j, -0.02 + 0.005j, 0.003 - 0.03j])
PARTS = {"hz": HERTZ, "ghz": HERTZ / 1e9, "re": S21.real, "im": S21.imag, "mag": abs(S21)}
PARTS |= {"db": 20 * np.log10(abs(S21)), "deg": np.angle(S21, deg=True), "rad": np.angle(S21)}


def rows(form, which=range(3)):
    return "".join(form.format(**{k: v[n] for k, v in PARTS.items()}) + "\n" for n in which)


def read(folder, ending, text, **options):
    (folder / f"0.{ending}").write_text(text)
    return read_sweeps([folder], LogOptions(**options), [])


RI, DB = rows("{hz} 0 0 {re} {im} 0 0 0 0"), rows("{hz} 0 0 {db} {deg} -inf 0 0 0")
VERSION_2 = "[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] 2\n[Number of Frequencies] 3\n"
FIELDFOX = "! DATA Freq,S21\n! FREQ UNIT GHz\n! DATA UNIT {}\nBEGIN\n{}END\n"
FORMS = {
    "any order.s2p": "# r 50 S RI Hz ! units\n" + RI,
    "omitted.s2p": "# Hz DB R 50\n" + DB,
    "all omitted.s2p": "#\n" + rows("{ghz} 0 0 {mag} {deg} 0 0 0 0"),
    "second option line.s2p": "# Hz RI\n# GHz MA\n" + RI,
    "unused.s2p": "# Hz S RI\n" + rows("{hz} 9.91e37 1.#QNAN {re} {im} nan -nan(ind) 0 0"),
    "decimal commas.s2p": ("# Hz S RI R 50.0\n" + RI).replace(".", ","),
    "noise.s2p": "# Hz S RI\n" + RI + "5.9e9 0.7 0.64 69 0.38\n6e9 2.7 0.46 -33 0.4\n",
    "falling.s2p": "# Hz S RI\n" + "".join(RI.splitlines(True)[::-1]),
    "information.ts": VERSION_2
    + "[Two-Port Data Order] 12_21\n[Reference]\n50\n50\n[Begin Information]\n1 2\n"
    + "[Number of Ports] 3\n[End Information]\n[Network Data]\n"
    + rows("{hz} 0 0 0\n0 {re} {im} 0 0")
    + "[Noise Data]\n4e9 0.7 0.64 69 19\n[End]\n",
    "blocks.csv": FIELDFOX.format("dB", rows("{ghz},{db}"))
    + FIELDFOX.format("deg", rows("{ghz},{deg}")),
    "one block.csv": FIELDFOX.replace("S21", "S21 Magnitude,S21 Phase").format(
        "dB", rows("{ghz},{db},{deg}")
    ),
    "channels.csv": f"BEGIN CH1\nFreq(Hz),S21(MAG)\n{rows('{hz},{mag}')}END\n"
    + f"BEGIN CH2\nFreq(GHz),S21(RAD),S11(DB)\n{rows('{ghz},{rad},0')}END\n",
    "segments.csv": "".join(
        f"BEGIN\nFreq(Hz),S21(REAL),S21(IMAG)\n{rows('{hz},{re},{im}', own)}END\n"
        for own in ([0, 1], [2])
    ),
    "prefixed.csv": "freq,ReS21,ImS21\n" + rows("{hz},{re},{im}"),
    "prefixed in lower case.csv": "f/GHz,angs21,dbs21\n" + rows("{ghz},{deg},{db}"),
    "simulator.csv": '"Freq [GHz]","re(S(2,1)) []","im(S(2,1)) []"\n' + rows("{ghz},{re},{im}"),
    "no trace's name.csv": "Frequency (Hz),Imag,Real\n" + rows("{hz},{im},{re}"),
    "complex cells.csv": "freq,S21\n" + rows("{hz},{re}{im:+}i"),
    "unused.csv": "freq,S11 re,S11 im,S21 re,S21 im\n" + rows("{hz},,NaN,{re},{im}"),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_same_sweep(tmp_path, name):
    sweeps = read(tmp_path, name.partition(".")[2], FORMS[name])
    assert sweeps.hertz == pytest.approx(HERTZ, rel=1e-12)
    assert sweeps.channels["S21"][0] == pytest.approx(S21, rel=1e-12)


@pytest.mark.parametrize("ports", [1, 2, 3, 11])
@pytest.mark.parametrize("order", ["21_12", "12_21"])
@pytest.mark.parametrize("triangle", ["Full", "Upper", "Lower"])
def test_each_entry_of_a_matrix_finds_its_place(tmp_path, ports, order, triangle):
    text = f"[Version] 2.0\n# Hz S RI\n[Number of Ports] {ports}\n[Two-Port Data Order] {order}\n"
    text += f"[Matrix Format] {triangle}\n[Network Data]\n1e9"
    expected, numbers = {}, range(1, ports + 1)
    for row in numbers:
        own = {"Full": numbers, "Upper": numbers[row - 1 :], "Lower": numbers[:row]}[triangle]
        text += "".join(f" {row} {column}" for column in own) + "\n"
        for column in own:
            turned = (triangle, ports, order) == ("Full", 2, "21_12")
            expected[(column, row) if turned else (row, column)] = complex(row, column)
            if triangle != "Full":
                expected[column, row] = complex(row, column)
    names = {f"S{a}{'_' * (max(a, b) > 9)}{b}": value for (a, b), value in expected.items()}
    channels = read(tmp_path, "ts", text, channel=tuple(names)).channels
    assert {name: values.item() for name, values in channels.items()} == names


@pytest.mark.parametrize(
    ("head", "values", "reflected"),
    [  # 50 ohms in series pass 2/3 and reflect 1/3; across the line, they reflect -1/3
        ("# Hz Y RI R 50", [1, -1, -1, 1], 1 / 3),
        ("# Hz Z RI R 50", [1, 1, 1, 1], -1 / 3),
        ("[Version] 2.0\n# Hz Y RI R 50", [0.02, -0.02, -0.02, 0.02], 1 / 3),
        ("[Version] 2.0\n# Hz H RI R 1\n[Reference] 50 50", [50, -1, 1, 0], 1 / 3),
        ("[Version] 2.0\n# Hz G RI R 50", [0.02, 1, -1, 0], -1 / 3),
    ],
)
def test_other_parameters_become_those_of_scattering(head, values, reflected):
    _, matrices = read_touchstone(f"{head}\n1 {' '.join(f'{value} 0' for value in values)}\n", 2)
    assert matrices[0] == pytest.approx(np.array([[reflected, 2 / 3], [2 / 3, reflected]]))


@pytest.mark.parametrize(
    ("pairs", "cells"), [("ri", "{re}, {im}"), ("db", "{db}, {deg}"), ("ma", "{mag}, {deg}")]
)
@pytest.mark.parametrize("head", ['"# Trace 1"\nFrequency, Formatted Data, Formatted Data\n', ""])
def test_an_unnamed_pair_needs_its_option(tmp_path, head, pairs, cells):
    text = head + rows("{hz}, " + cells)
    with pytest.raises(BadInput, match="--pairs ri"):
        read(tmp_path, "csv", text)
    assert read(tmp_path, "csv", text, pairs=PairFormat(pairs)).channels["S21"][0] == pytest.approx(
        S21
    )


@pytest.mark.parametrize(
    ("ending", "text", "cause"),
    [
        ("s2p", "# Hz S RI\n" + rows("{hz} {re} {im}"), "line 3 does not fit"),
        ("s2p", "# Hz S RI\n" + RI[:-5], "last point has 7 of 9"),
        ("s2p", "# Hz S RI MA\n" + RI, 'option line has "ma"'),
        ("s2p", "# Hz S RI\n" + RI.replace("-0.02", "nan"), "point 2 of S21 is not finite"),
        ("s2p", "# Hz S RI\n" + RI.replace("-0.02", "9.91e37"), "point 2 of S21 is not finite"),
        ("ts", "# Hz S RI\n" + RI, "Number of Ports"),
        ("ts", VERSION_2 + rows("{hz} 0 0 1 1 0 0 0 0", [0, 1]), "says that it has 3"),
        ("csv", "Frequency,Data,Data\n" + rows("{hz},{db},0"), "no phase"),
        ("csv", FORMS["blocks.csv"].replace("5.8,", "5.85,", 1), "different frequencies"),
    ],
)
def test_a_sweep_that_is_not_whole_is_refused(tmp_path, ending, text, cause):
    with pytest.raises(BadInput, match=cause):
        read(tmp_path, ending, text, pairs=PairFormat.DB)
