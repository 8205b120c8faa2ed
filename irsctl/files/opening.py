"""Opening an input by what it holds, whatever its name ends in."""

import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.arrays import ArrayFile, Mat5File, open_mat73, open_npz
from irsctl.text import decode_text

_MAT5_MARKS = (b"\x00\x01IM", b"\x01\x00MI")
_MAT73_MARKS = (b"\x00\x02IM", b"\x02\x00MI")
_OCTAVE = "in Octave's own format; save it with save -v7"
_OTHER_FORMATS = {
    b"\x93NUMPY": "a single .npy array; save named arrays with numpy.savez",
    b"\x89HDF": "HDF5 without MATLAB's header; save it as .npz, or with save -v7 or -v7.3",
    b"# Created by Octave": _OCTAVE,
    b"Octave-1-": _OCTAVE,
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or other document; save it as CSV",
}
_EXPECTED = {
    ".npz": "not a whole .npz file; expected one saved by numpy.savez",
    ".mat": "not a whole v5 or v7.3 .mat file; expected one saved with save -v7 or -v7.3",
}


@contextmanager
def open_input(path: Path) -> Iterator[ArrayFile | str]:
    """Yield the arrays of an `.npz` or `.mat` file, or the decoded text of any other."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise BadInput("cannot read it: it is not a regular file")
    limits.require(status.st_size, limits.ARRAY_FILE_BYTES, "bytes")
    with path.open("rb") as file:
        start = file.read(128)
        file.seek(0)
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with open_npz(path) as archive:
                yield archive
        elif start[124:] in _MAT5_MARKS:
            yield Mat5File(file)
        elif start[124:] in _MAT73_MARKS or start.startswith(b"MATLAB 7.3 MAT-file"):
            with open_mat73(path) as arrays:
                yield arrays
        else:
            _refuse_other_formats(start, path.suffix.lower())
            limits.require(status.st_size, limits.TEXT_BYTES, "bytes of text")
            yield _as_text(file.read(limits.TEXT_BYTES))


def _refuse_other_formats(start: bytes, suffix: str) -> None:
    for mark, fault in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise BadInput(fault)
    if suffix in _EXPECTED:
        raise BadInput(_EXPECTED[suffix])


def _as_text(data: bytes) -> str:
    text = decode_text(data)
    if sum(c < " " and c not in "\t\n\f\x1b" for c in text[:256]) > 4:
        raise BadInput("not an .npz, .mat or text file")
    return text
