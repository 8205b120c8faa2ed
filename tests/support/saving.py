"""Writing arrays and tables in the ways that people save them."""

import codecs

import h5py
import numpy as np
import scipy.io


def cell(arrays):
    """Return what is saved as a MATLAB cell. A dictionary is saved as a struct."""
    cells = np.empty(len(arrays), object)
    for place, array in enumerate(arrays):
        cells[place] = array
    return cells


def _store(group, name, values):
    if isinstance(values, dict):
        item, kind = group.create_group(name), "struct"
        for field, value in values.items():
            _store(item, field, value)
    else:
        values, kind = np.asarray(values), "double"
        if values.dtype == object:
            store = group.file.require_group("#refs#")
            links = [_store(store, str(len(store)), value).ref for value in values]
            values, kind = np.array(links, h5py.ref_dtype), "cell"
        elif values.dtype.kind == "U":
            codes = [[*map(ord, text)] for text in np.atleast_1d(values)]
            values, kind = np.array(codes, np.uint16), "char"
        elif values.dtype.kind == "c":
            values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
        item = group.create_dataset(name, data=np.atleast_2d(values).T)
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def save_mat73(path, arrays):
    """Write what MATLAB does: HDF5 after a header, with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            _store(file, name, values)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


ARRAY_FORMATS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "v6.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_mat73,
}


MAT_FORMATS = [name for name in ARRAY_FORMATS if name.endswith(".mat")]


def save_arrays(folder, name="plain.npz", **arrays):
    ARRAY_FORMATS[name](folder / name, arrays)
    return folder / name


def as_text(rows, separator=",", end="\n", cell="{}"):
    return "".join(separator.join(map(cell.format, row)) + end for row in rows)


def save_text(folder, content, name="file.csv"):
    content = content if isinstance(content, str | bytes) else as_text(content)
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


TEXT_FORMS = {
    "commas": as_text,
    "tabs": lambda rows: as_text(rows, "\t"),
    "spaces": lambda rows: as_text(rows, "  "),
    "semicolons and decimal commas": lambda rows: as_text(rows, ";").replace(".", ","),
    "tabs and decimal commas": lambda rows: as_text(rows, "\t").replace(".", ","),
    "quoted decimal commas": lambda rows: as_text(rows, cell='"{}"').replace(".", ","),
    "a trailing separator": lambda rows: as_text(rows, ";", ";\n"),
    "CRLF and a mark": lambda rows: as_text(rows, end="\r\n").encode("utf-8-sig"),
    "CR": lambda rows: as_text(rows, end="\r"),
    "CRCRLF": lambda rows: as_text(rows, end="\r\r\n"),
    "no last line end": lambda rows: as_text(rows)[:-1],
    "UTF-16": lambda rows: as_text(rows, "\t", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda rows: codecs.BOM_UTF16_BE + as_text(rows).encode("utf-16-be"),
    "a code page": lambda rows: ("# 20 °C\n" + as_text(rows)).encode("cp1252"),
    "a title": lambda rows: "sep=,\nRun 7, room 12\n\n" + as_text(rows),
    "comments": lambda rows: "% a\n" + as_text(rows[:3]) + "# 1,2\n" + as_text(rows[3:]),
    "empty rows": lambda rows: ",,,\n" + as_text(rows, end="\n\n,,\n"),
    "typographic signs": lambda rows: as_text(rows).replace("-", "\u2212").replace("1", "\uff11"),
}
