"""Opening an input by what it holds, whatever its name ends in."""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from irsctl.errors import BadInput
from irsctl.files import arrays, limits
from irsctl.files.arrays import ArrayFile
from irsctl.files.tables import TextFile

_ZIP_MARKS, _NPY_MARK = (b"PK\x03\x04", b"PK\x05\x06"), b"\x93NUMPY"
_MAT5_MARKS = (b"\x00\x01IM", b"\x01\x00MI")
_MAT73_MARKS = (b"\x00\x02IM", b"\x02\x00MI")
_OCTAVE = "in Octave's own format; save it with save -v7"
_OTHER_FORMATS = {
    b"\x89HDF": "HDF5 without MATLAB's header; save it as .npz, or with save -v7 or -v7.3",
    b"# Created by Octave": _OCTAVE,
    b"Octave-1-": _OCTAVE,
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or other document; save it as CSV",
}
_BY_ENDING = {
    ".npz": "not a whole .npz file; expected one saved by numpy.savez",
    ".mat": "not a whole v5 or v7.3 .mat file; expected one saved with save -v7 or -v7.3",
    ".s[0-9]+p": f"a Touchstone file, which is {limits.ONE_SWEEP}",
}


def is_array_file(path: Path) -> bool:
    """Whether it is a regular file that starts as NumPy's or MATLAB's do."""
    if not os.path.isfile(path):
        return False
    with path.open("rb") as file:
        start = file.read(128)
    return start.startswith((*_ZIP_MARKS, _NPY_MARK)) or start[124:] in _MAT5_MARKS + _MAT73_MARKS


@contextmanager
def open_input(path: Path) -> Iterator[ArrayFile | TextFile]:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise BadInput("cannot read it: it is not a regular file")
    limits.require(status.st_size, limits.ARRAY_FILE_BYTES, "bytes")
    with path.open("rb") as file, content_of(file, path) as content:
        yield content


@contextmanager
def content_of(file: IO[bytes], path: Path) -> Iterator[ArrayFile | TextFile]:
    """Yield the arrays of a NumPy or MATLAB file, or the text of any other."""

    start, size = file.read(128), file.seek(0, os.SEEK_END)
    file.seek(0)
    if start.startswith(_ZIP_MARKS):
        yield ArrayFile(arrays.npz_arrays(file))
    elif start.startswith(_NPY_MARK):
        yield ArrayFile({path.stem: arrays.npy_array(path.stem, lambda: file, size)})
    elif start[124:] in _MAT5_MARKS:
        yield ArrayFile(arrays.Mat5File(file).arrays())
    elif start[124:] in _MAT73_MARKS or start.startswith(b"MATLAB 7.3 MAT-file"):
        import h5py

        with arrays.reporting_damage("this .mat file"):
            root = h5py.File(file, "r")
        with root:
            yield ArrayFile(arrays.Mat73File(root).arrays())
    else:
        faults = [fault for mark, fault in _OTHER_FORMATS.items() if start.startswith(mark)]
        faults += [f for end, f in _BY_ENDING.items() if re.fullmatch(end, path.suffix.lower())]
        if faults:
            raise BadInput(faults[0])
        yield TextFile(file, size)
